"""Setting a problem up for sampling: the sampler that its chains share, and their first states."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from numpyro_dagmix._mcmc.padding import pad_target
from numpyro_dagmix._mcmc.parallel.shards import NOWHERE
from numpyro_dagmix._mcmc.plan import SUBSAMPLE, SUBSAMPLE_SWEEPS, ParallelPlan, Plan, make_plan
from numpyro_dagmix._mcmc.problem import Problem
from numpyro_dagmix._mcmc.shared.plan import SharedPlan
from numpyro_dagmix._mcmc.state import Chain, Sharing, empty_tally
from numpyro_dagmix._mcmc.transition import Sampler, State, Term, term_stream, transition
from numpyro_dagmix._model.target import Position, Target
from numpyro_dagmix._xla import devices, noise
from numpyro_dagmix._xla.loops import integer, real
from numpyro_dagmix._xla.noise import Stream, substream

# Chains start far apart: from random partitions into these numbers of clusters. None starts as one:
# spare clusters soon merge, while one dense graph can hide overlapping subgroups for a whole run.
# Spare clusters do a term little harm, so chains with a term start with more.
STARTING_CLUSTERS, CLUSTERS_WITH_A_TERM = (2, 8, 3, 5), (4, 8, 3, 6)
# With shared columns, few merges are made in warm-up, so the starts cover the likeliest numbers.
CLUSTERS_WITH_SHARING = 2, 6, 3, 4
# On a long table's subsample, true clusters seldom form, and growth drops the spare ones.
CLUSTERS_ON_A_SUBSAMPLE = 5, 8
_START, _SUBSAMPLE = -1, -3  # substreams; sweeps take those from 0 up


def make_sampler(problem: Problem, warmup: int, term: Term | None = None) -> Sampler:
    """The sampler of the mixture alone, or of the mixture with a term."""
    plan = problem.plan(warmup)
    if term is not None and isinstance(plan, Plan):
        # Blocked rounds serve the slow drift of large clusters, which a term hardly follows.
        plan = plan._replace(blocks=None)
    if term is not None and isinstance(plan, SharedPlan):
        # A term's answers do not wait for the directions of edges, which most proposals serve.
        plan = replace(plan, proposals=plan.proposals // 3)
    return Sampler(problem.target, plan, term)


def padded(sampler: Sampler) -> Sampler:
    """The sampler on arrays of standard sizes, whose compiled sweep other tables share.

    The parallel sampler's cost follows the arrays' length, so its table stays as it is.
    """
    if isinstance(sampler.plan, ParallelPlan):
        return sampler
    columns = sampler.term is not None and isinstance(sampler.plan, Plan)
    return sampler._replace(target=pad_target(sampler.target, columns))


def start(
    problem: Problem, sampler: Sampler, stream: Stream, turn: ArrayLike, undivided: bool = False
) -> State:
    """A dispersed first state. Padding gets any labels.

    `turn` picks the number of clusters, unless the chain is to start `undivided`, as one.
    """
    target, prior, term = sampler.target, problem.choices.prior, sampler.term
    groups = None if problem.groups is None else np.resize(problem.groups, len(target.pattern_of))
    values = [prior.concentration, prior.strength]
    fixed = np.array(
        [value if isinstance(value, float) else np.nan for value in values], np.float32
    )
    counts = np.array(_starting_counts(problem, term is not None, undivided), np.int32)
    chain = _random_chain(stream, target, counts, turn, fixed, groups, problem.num_slots)
    if given := problem.choices.num_subgroups:  # no cluster may be empty
        labels = jnp.asarray(chain.position.labels).at[:given].set(np.arange(given, dtype=np.int32))
        chain = chain._replace(position=chain.position._replace(labels=labels))
    if isinstance(sampler.plan, SharedPlan):
        chain = _as_latent_classes(target, sampler.plan, chain)
    if problem.grows:
        with jax.default_device(devices.scalar_device()):
            chain = _from_subsample(problem, substream(stream, _SUBSAMPLE), chain)
    if term is None:
        return State(chain)
    return State(chain, term.init(substream(term_stream(stream), _START), chain.position.labels))


def _starting_counts(problem: Problem, with_term: bool, undivided: bool) -> tuple[int, ...]:
    """The numbers of clusters with which chains start in turn."""
    if given := problem.choices.num_subgroups:
        return (given,) * len(STARTING_CLUSTERS)
    if undivided:
        return (1,) * len(STARTING_CLUSTERS)
    if problem.grows:
        return CLUSTERS_ON_A_SUBSAMPLE
    if problem.shares:
        return CLUSTERS_WITH_SHARING
    return CLUSTERS_WITH_A_TERM if with_term else STARTING_CLUSTERS


@jax.jit
def _as_latent_classes(target: Target, plan: SharedPlan, chain: Chain) -> Chain:
    """The chain for the model with shared columns, of which none is shared yet."""
    in_numbers = plan.numeric[target.missing_cells[:, 1]]
    imputed = real(jnp.where(in_numbers, 0, chain.position.imputed))  # 0 is a column's mean score
    sharing = Sharing(target.graphs.required, jnp.ones_like(plan.numeric), real(0), real(0))
    return chain._replace(position=chain.position._replace(imputed=imputed), sharing=sharing)


def _from_subsample(problem: Problem, stream: Stream, chain: Chain) -> Chain:
    """Run the collapsed sampler on rows of this chain's own, and leave the rest unlabelled.

    On a long table, true clusters seldom form and duplicates take about as many sweeps as there
    are rows to die. On a short one, both happen quickly.
    """
    rows, small, position = _subsample(substream(stream, -1), problem.target, chain.position)
    sweeps = SUBSAMPLE_SWEEPS
    plan = make_plan("collapsed", problem.rules, None, sweeps, False, SUBSAMPLE, SUBSAMPLE)
    settled, _ = transition(
        stream, Sampler(small, plan), State(chain._replace(position=position)), sweeps
    )
    position = settled.mixture.position
    labels = jnp.full_like(chain.position.labels, NOWHERE).at[rows].set(position.labels)
    position = position._replace(labels=labels, imputed=chain.position.imputed)
    return chain._replace(position=position, ready=jnp.bool_(True))


@jax.jit
def _subsample(
    stream: Stream, target: Target, position: Position
) -> tuple[Array, Target, Position]:
    """A random row from each equal part of the table. Missing cells borrow another row's value."""
    each = np.arange(SUBSAMPLE, dtype=np.int32)
    edges = np.linspace(0, len(target.pattern_of), SUBSAMPLE + 1).astype(np.int32)
    rows = edges[:-1] + noise.below(substream(stream, 0), each, np.diff(edges))
    codes = target.codes[:, rows]
    cells = np.arange(codes.size, dtype=np.int32).reshape(codes.shape)
    donors = noise.below(substream(stream, 1), cells, (codes >= 0).sum(1, keepdims=True))
    borrowed = jnp.take_along_axis(jnp.sort(codes, 1, descending=True), donors, 1)
    small = replace(
        target,
        codes=jnp.where(codes < 0, jnp.maximum(borrowed, 0), codes),
        missing_cells=target.missing_cells[:0],
        pattern_of=integer(each),
        examples=integer(each),
        num_rows=integer(SUBSAMPLE),
        num_patterns=integer(SUBSAMPLE),
        log_gamma=jax.tree.map(lambda table: table[: SUBSAMPLE + 1], target.log_gamma),
    )
    position = position._replace(labels=position.labels[rows], imputed=position.imputed[:0])
    return integer(rows), small, position


@partial(jax.jit, static_argnames="slots")
def _random_chain(
    stream: Stream,
    target: Target,
    counts: Int[Array, " start"],
    turn: Int[Array, ""],
    fixed: Float[Array, " 2"],
    groups: Int[Array, " row"] | None,
    slots: int,
) -> Chain:
    """Random labels and cells, and the least DAGs. `fixed` has alpha and a, or NaN to draw them."""
    stream, count = substream(stream, _START), counts[turn % len(counts)]
    rows, missing_cells = jnp.arange(len(target.pattern_of)), jnp.arange(len(target.missing_cells))
    labels = noise.below(substream(stream, 0), rows, jnp.minimum(count, max(slots // 2, 1)))
    levels = target.graphs.levels[target.missing_cells[:, 1]]
    imputed = noise.below(substream(stream, 1), missing_cells, levels)
    drawn = jnp.exp(
        np.arange(2, dtype=np.float32) + 0.5 * noise.normal(substream(stream, 2), np.arange(2))
    )
    concentration, strength = jnp.where(jnp.isnan(fixed), drawn, fixed)
    required = target.graphs.required
    parents = jnp.broadcast_to(required, (slots, *required.shape))
    return Chain(
        Position(labels if groups is None else groups, parents, concentration, strength, imputed),
        step=integer(0),
        ready=jnp.bool_(False),
        tuner=jnp.zeros(2, jnp.float32),
        tally=empty_tally(),
        log_evidence=real(0),
    )
