"""One sweep of the mixture with shared columns.

There is one DAG. A column is shared, with one set of parameters on all its parents, or it differs:
then each cluster keeps each of those parents with a chance of a half, and has its own parameters.
The chance that a column differs has a uniform prior. Choosing the columns that cluster goes back to
Raftery and Dean (2006).

Given the labels and the DAG, all else sums out in closed form, so the moves of the DAG and
split-merge need nothing more. The sweep computes in float64, but its state is float32.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._mcmc import hyperparameters
from numpyro_dagmix._mcmc.labels import RowTerms
from numpyro_dagmix._mcmc.shared.birth_death import propose_birth_or_death
from numpyro_dagmix._mcmc.shared.context import (
    Context,
    Grouping,
    SlotTerms,
    log_likelihood_of_terms,
)
from numpyro_dagmix._mcmc.shared.graph import move_graph, slot_graphs
from numpyro_dagmix._mcmc.shared.labels import move_labels
from numpyro_dagmix._mcmc.shared.missing import filled, move_cells
from numpyro_dagmix._mcmc.shared.plan import Entries, SharedPlan
from numpyro_dagmix._mcmc.shared.portions import Portion
from numpyro_dagmix._mcmc.shared.regrouping import is_accepted
from numpyro_dagmix._mcmc.shared.split_merge import propose_split_or_merge
from numpyro_dagmix._mcmc.shared.trials import pass_or_trial
from numpyro_dagmix._mcmc.state import Chain, Sharing, summarise
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla import noise
from numpyro_dagmix._xla.loops import at, fused, integer, long_sum, loop, real, take, when
from numpyro_dagmix._xla.noise import Stream, substream, uniform
from numpyro_dagmix._xla.precision import in_double_precision

Sizes = Int[Array, " slot"]


class _State(NamedTuple):
    chain: Chain
    sizes: Sizes


def run_sweeps(
    stream: Stream, target: Target, plan: SharedPlan, chain: Chain, sweeps: Array, terms: RowTerms
) -> tuple[Chain, Sizes]:
    """The chain after one sweep or more, and the sizes of its slots. This needs float64."""

    def sweep(_: Array, state: _State) -> _State:
        step = state.chain.step
        is_trial = target.learn_count & (step >= plan.trials[0]) & (step < plan.trials[1])
        one_pass = partial(_one_pass, substream(stream, step), target, plan, terms)
        log_evidence = partial(_log_evidence, target, terms)
        chain, sizes = pass_or_trial(is_trial, one_pass, log_evidence, state)
        return _State(chain.finished_sweep(), sizes)

    # A kernel's rows are not padded, as the plan's are.
    rows = len(chain.position.labels)
    padding = 0, plan.cells.codes.shape[1] - rows
    terms = None if terms is None else jnp.pad(terms.T, [(0, 0), padding])
    chain = _with_labels(chain, jnp.pad(chain.position.labels, padding, constant_values=-1))
    no_sizes = jnp.zeros(len(chain.position.parents), jnp.int32)
    chain, sizes = loop(sweeps, sweep, _State(chain, no_sizes))
    return _with_labels(chain, chain.position.labels[:rows]), sizes


def _one_pass(
    stream: Stream,
    target: Target,
    plan: SharedPlan,
    terms: SlotTerms,
    number: Int[Array, ""],
    forced: Bool[Array, ""],
    state: _State,
) -> _State:
    """The state after every update has been made once.

    A sweep is one such pass or, in a trial, several, which have a `number` from 0. A pass that is
    `forced` proposes a split or merge, and accepts it whatever its ratio.
    """
    stream, chain = substream(stream, number), state.chain
    chances = _draw_chances(substream(stream, "chances"), plan, chain)
    portion = Portion.of(target.num_rows, plan.axis)
    run = portion.together
    cells = plan.cells if plan.gaps is None else fused(filled, target, plan, chain.position.imputed)
    context = Context(target, plan, portion, cells, terms, chain.position.strength, chances)
    chain = run(_update_labels, substream(stream, "labels"), context, chain)
    if plan.gaps is not None:
        chain, cells = run(_update_missing_cells, substream(stream, "cells"), context, chain)
        context = context._replace(cells=cells)
    chain = run(_open_or_close_a_cluster, substream(stream, "clusters"), context, chain, forced)
    proposals = _graph_proposals(plan, chain.step, number, forced)
    chain, sizes = run(
        _update_graph_and_hyperparameters, substream(stream, "graph"), context, chain, proposals
    )
    return _State(chain, sizes)


def _log_evidence(target: Target, terms: SlotTerms, state: _State) -> Float[Array, ""]:
    """One state's estimate of the log evidence of its mode.

    The overlap counts a second time, for what the labels' entropy still misses. Without that and
    the graph's entropy, trials would favour merges.
    """
    (chain, sizes), sharing = state, _sharing(state.chain)
    log_joint = summarise(target, chain, sizes)["log_joint"]
    of_terms = log_likelihood_of_terms(target, terms, chain.position.labels)
    of_graph = sharing.differs.sum()  # its entropy gains about a nat for each column that differs
    return of_terms + log_joint + sharing.hidden_entropy + sharing.overlap + of_graph


advance = in_double_precision(run_sweeps)


def _with_labels(chain: Chain, labels: Int[Array, " row"]) -> Chain:
    return chain._replace(position=chain.position._replace(labels=labels))


def _sharing(chain: Chain) -> Sharing:
    assert chain.sharing is not None
    return chain.sharing


def sharing_shapes(differing: Array, width: int) -> Float[Array, " 2"]:
    """The Beta posterior of the chances that a column is shared and that it differs."""
    return real(jnp.stack([width - differing, differing])) + 1


def _draw_chances(stream: Stream, plan: SharedPlan, chain: Chain) -> Float[Array, " 2"]:
    """The log chances that a column is shared and that it differs. In the opening, all differ."""
    differs = _sharing(chain).differs
    logs = noise.log_gamma(stream, sharing_shapes(differs.sum(dtype=jnp.int32), len(differs)))
    logs -= jnp.logaddexp(logs[0], logs[1])
    return jnp.where(chain.step < plan.opening, jnp.array([-jnp.inf, 0], jnp.float32), logs)


def _update_labels(stream: Stream, context: Context, chain: Chain) -> Chain:
    may_empty = context.target.learn_count & (chain.leniency(context.plan.warmup) > 0)
    labels, surprise, overlap = move_labels(stream, context, chain, may_empty)
    sharing = _sharing(chain)._replace(hidden_entropy=surprise + overlap, overlap=overlap)
    return _with_labels(chain, labels)._replace(sharing=sharing)


def _update_missing_cells(stream: Stream, context: Context, chain: Chain) -> tuple[Chain, Entries]:
    cells, imputed, entropy = move_cells(stream, context, chain)
    sharing = _sharing(chain)
    sharing = sharing._replace(hidden_entropy=sharing.hidden_entropy + real(entropy))
    return chain._replace(position=chain.position._replace(imputed=imputed), sharing=sharing), cells


def _open_or_close_a_cluster(
    stream: Stream, context: Context, chain: Chain, forced: Bool[Array, ""]
) -> Chain:
    """Split-merge, or else birth-death. XLA compiles the ratio once for both.

    This leaves the slots' DAGs out of date, until the graph's update draws them anew.
    """
    target, plan, position, sharing = context.target, context.plan, chain.position, _sharing(chain)
    of_chance = substream(stream, "chance")
    of_move = substream(stream, "move")
    of_birth = substream(stream, "birth-death")
    labels, alpha, slots = position.labels, position.concentration, len(position.parents)

    free = target.learn_count & (chain.step > plan.opening)
    births = free & (chain.leniency(plan.warmup) == 0) & (uniform(of_chance, 1) < plan.birth_chance)
    splits = forced | (free & ~births & (uniform(of_chance, 0) < plan.split_chance))
    proposal = propose_split_or_merge(of_move, context, labels, sharing.graph, slots, alpha, splits)
    proposal = when(
        births, lambda _: propose_birth_or_death(of_birth, context, labels, slots, alpha), proposal
    )
    proposal = proposal._replace(log_ratio=jnp.where(forced, jnp.inf, proposal.log_ratio))
    accepted = is_accepted(of_move, context, sharing.graph, slots, labels, proposal)

    tally = chain.tally.record("accept_split_merge", accepted & splits, splits)
    tally = tally.record("accept_birth_death", accepted & births, births)
    entropy = sharing.hidden_entropy + jnp.where(accepted, proposal.entropy, 0)
    return _with_labels(chain, jnp.where(accepted, proposal.labels, labels))._replace(
        tally=tally, sharing=sharing._replace(hidden_entropy=entropy)
    )


def _graph_proposals(
    plan: SharedPlan, step: Int[Array, ""], number: Int[Array, ""], forced: Bool[Array, ""]
) -> Int[Array, ""]:
    """How many are made in the pass that has this `number` within its sweep."""
    usual = plan.proposals * plan.graph_every * integer((step + number) % plan.graph_every == 0)
    proposals = jnp.where(forced | (step == plan.opening), plan.first_proposals, usual)
    return proposals * integer(step >= plan.opening)


def _update_graph_and_hyperparameters(
    stream: Stream, context: Context, chain: Chain, proposals: Int[Array, ""]
) -> tuple[Chain, Sizes]:
    target, plan, sharing = context.target, context.plan, _sharing(chain)
    of_graph = substream(stream, "graph")
    of_strength = substream(stream, "strength")
    of_concentration = substream(stream, "concentration")
    clusters = Grouping.of(context, chain.position.labels, len(chain.position.parents))
    other = hyperparameters.propose_strength(of_strength, target, plan, chain)
    rescored = (chain.step % plan.strength_every == 0) & (other != context.strength)
    strengths = jnp.stack([context.strength, jnp.where(rescored, other, context.strength)])
    graph, scores = move_graph(of_graph, context, clusters, sharing.graph, proposals, strengths)

    tally = chain.tally.record("accept_graph", graph.accepted, proposals)
    tally = tally.record("table_cap_rate", graph.capped, proposals)
    evidence, count = long_sum(scores.log_evidence[0]), clusters.groups.number
    chain = chain._replace(tally=tally.saw_clusters(count), log_evidence=real(evidence))
    gain = real(long_sum(scores.log_evidence[1]) - evidence)
    update = partial(hyperparameters.update_strength, of_strength, target, plan)
    chain = when(rescored, lambda chain: update(chain, other, gain), chain)
    chain = hyperparameters.update_concentration(of_concentration, target, chain, count)

    # The columns that differ and the subsets were drawn at each strength, along with the scores.
    moved = rescored & (chain.position.strength == other)
    scores = jax.tree.map(lambda each: at(each, moved), scores)
    parents = slot_graphs(context, clusters, graph.parents, scores.kept)
    chain = chain._replace(
        position=chain.position._replace(parents=parents),
        sharing=sharing._replace(graph=graph.parents, differs=scores.differs),
    )
    return chain, take(clusters.sizes, clusters.group_of_slot)
