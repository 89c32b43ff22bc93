"""Starting a chain and moving it on. The kernels and `dm.fit` all come through here."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, UInt32

from numpyro_dagmix._mcmc.labels import RowTerms
from numpyro_dagmix._mcmc.parallel import sweep as parallel
from numpyro_dagmix._mcmc.parallel.shards import NOWHERE
from numpyro_dagmix._mcmc.plan import SUBSAMPLE, SUBSAMPLE_SWEEPS, ParallelPlan, Plan, make_plan
from numpyro_dagmix._mcmc.problem import Problem
from numpyro_dagmix._mcmc.state import Chain, empty_tally, summarise
from numpyro_dagmix._mcmc.sweep import advance
from numpyro_dagmix._model.target import Position, Target
from numpyro_dagmix._xla import devices, noise
from numpyro_dagmix._xla.loops import integer, real
from numpyro_dagmix._xla.noise import Stream, substream

# Chains start far apart: from random partitions into these numbers of clusters. None starts as one:
# spare clusters soon merge, while one dense graph can hide overlapping subgroups for a whole run.
STARTING_CLUSTERS = (2, 8, 3, 5)


class Record(NamedTuple):
    """One draw, with the slots as the sampler numbers them."""

    labels: Int[Array, " row"]
    parents: UInt32[Array, "slot child word"]
    imputed: Int[Array, " hole"]
    stats: dict[str, Array]


def device_for(plan: Plan | ParallelPlan) -> Any:
    """Where sweeps belong. Ask in the user's thread, and pass the answer to `devices.map_on`."""
    return devices.chosen_device() if isinstance(plan, ParallelPlan) else devices.scalar_device()


def runs_batched(plan: Plan | ParallelPlan) -> bool:
    """Whether chains run as one program under vmap, which only pays on an accelerator."""
    return isinstance(plan, ParallelPlan) and devices.on_accelerator()


def start_chain(problem: Problem, stream: Stream, turn: ArrayLike, padded: bool = False) -> Chain:
    """A dispersed first state. `turn` picks from STARTING_CLUSTERS. Padding gets any labels."""
    target = problem.padded_target if padded else problem.target
    groups = None if problem.groups is None else np.resize(problem.groups, len(target.pattern_of))
    prior = problem.choices.prior
    fixed = [prior.concentration, prior.strength]
    given = np.array([value if isinstance(value, float) else np.nan for value in fixed], np.float32)
    chain = _start(stream, target, turn, given, groups, problem.num_slots)
    if not problem.grows:
        return chain
    # Under vmap, chains take turns: the collapsed sampler's loops do not batch.
    with jax.default_device(devices.scalar_device()):
        return jax.custom_batching.sequential_vmap(partial(_from_subsample, problem))(stream, chain)


def _from_subsample(problem: Problem, stream: Stream, chain: Chain) -> Chain:
    """Run the collapsed sampler on rows of this chain's own, and leave the rest unlabelled.

    On a long table, true clusters seldom form and duplicates take about as many sweeps as there
    are rows to die. On a short one, both happen quickly.
    """
    stream = substream(stream, -3)
    rows, small, position = _subsample(substream(stream, -1), problem.target, chain.position)
    sweeps = SUBSAMPLE_SWEEPS
    plan = make_plan("collapsed", problem.rules, None, sweeps, False, SUBSAMPLE, SUBSAMPLE)
    found = transition(stream, small, plan, chain._replace(position=position), np.int32(sweeps))
    position = found[0].position
    labels = jnp.full_like(chain.position.labels, NOWHERE).at[rows].set(position.labels)
    position = position._replace(labels=labels, imputed=chain.position.imputed)
    return chain._replace(position=position, ready=jnp.bool_(True))


@jax.jit
def _subsample(
    stream: Stream, target: Target, position: Position
) -> tuple[Array, Target, Position]:
    """A random row from each stretch of the table. Missing cells borrow another row's value."""
    each = np.arange(SUBSAMPLE, dtype=np.int32)
    edges = np.linspace(0, len(target.pattern_of), SUBSAMPLE + 1).astype(np.int32)
    rows = edges[:-1] + noise.below(substream(stream, 0), each, np.diff(edges))
    codes = target.codes[:, rows]
    cells = np.arange(codes.size, dtype=np.int32).reshape(codes.shape)
    donors = noise.below(substream(stream, 1), cells, (codes >= 0).sum(1, keepdims=True))
    borrowed = jnp.take_along_axis(jnp.sort(codes, 1, descending=True), donors, 1)
    arrays: dict[str, Any] = {
        "codes": jnp.where(codes < 0, jnp.maximum(borrowed, 0), codes),
        "missing_cells": target.missing_cells[:0],
        "num_rows": integer(SUBSAMPLE),
        "num_patterns": integer(SUBSAMPLE),
        "log_gamma": jax.tree.map(lambda table: table[: SUBSAMPLE + 1], target.log_gamma),
    }
    arrays |= dict.fromkeys(("pattern_of", "examples"), each)
    position = position._replace(labels=position.labels[rows], imputed=position.imputed[:0])
    return integer(rows), replace(target, **arrays), position


@partial(jax.jit, static_argnums=5)
def _start(
    stream: Stream, target: Target, turn: Array, given: Array, groups: Array | None, slots: int
) -> Chain:
    stream = substream(stream, -1)  # sweeps use the names from 0 up
    count = jnp.array(STARTING_CLUSTERS, jnp.int32)[turn % len(STARTING_CLUSTERS)]
    rows, missing_cells = jnp.arange(len(target.pattern_of)), jnp.arange(len(target.missing_cells))
    labels = noise.below(substream(stream, 0), rows, jnp.minimum(count, max(slots // 2, 1)))
    levels = target.graphs.levels[target.missing_cells[:, 1]]
    imputed = noise.below(substream(stream, 1), missing_cells, levels)
    drawn = jnp.exp(
        np.arange(2, dtype=np.float32) + 0.5 * noise.normal(substream(stream, 2), np.arange(2))
    )
    concentration, strength = jnp.where(jnp.isnan(given), drawn, given)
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


@jax.jit
def transition(
    stream: Stream,
    target: Target,
    plan: Plan | ParallelPlan,
    chain: Chain,
    sweeps: Array,
    row_terms: RowTerms = None,
) -> tuple[Chain, Record]:
    """The state so many sweeps on, and its draw."""
    chain = chain._replace(tally=empty_tally())
    if isinstance(plan, ParallelPlan):
        chain, sizes = parallel.advance(stream, target, plan, chain, sweeps, row_terms)
    else:
        chain, sizes = advance(stream, target, plan, chain, sweeps, row_terms)
    return chain, record(target, chain, sizes)


def record(target: Target, chain: Chain, sizes: Int[Array, " slot"]) -> Record:
    labels, parents, _, _, imputed = chain.position
    stats = summarise(target, chain, sizes)
    # Every slot in use bars a new cluster, unless there is no row left to open one.
    limited = target.learn_labels & (len(parents) < target.num_rows)
    stats["slots_full"] = integer(limited & (stats.pop("most_clusters") == len(parents)))
    compact = jnp.int8 if len(parents) <= 128 else jnp.int16
    return Record(labels.astype(compact), parents, imputed.astype(jnp.int8), stats)
