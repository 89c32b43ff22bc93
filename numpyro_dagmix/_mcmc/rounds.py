"""Rounds of DAG moves in every cluster, with a blocked step for the labels between two rounds.

A large cluster's DAG and its members hold each other in place, so they drift faster when they take
many short turns. The paper's sampler makes only the last round.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from numpyro_dagmix._mcmc import scores
from numpyro_dagmix._mcmc.blocked_gibbs import Allocation, Entrants, blocked_step, no_entrants
from numpyro_dagmix._mcmc.counts import Clusters
from numpyro_dagmix._mcmc.dags import lone_row_score, update_graph
from numpyro_dagmix._mcmc.labels import RowTerms, slot_sizes
from numpyro_dagmix._mcmc.plan import Plan
from numpyro_dagmix._mcmc.state import Chain, Tally
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla.loops import at, fold, integer, loop, put, real, when
from numpyro_dagmix._xla.noise import Stream, below, substream, uniform


class MovedGraphs(NamedTuple):
    """Every slot's DAG, and what a round of DAG moves has found."""

    parents: UInt32[Array, "slot child word"]
    tally: Tally
    evidence: scores.Score  # the log marginal likelihood; complete only after the last round
    gain: Float[Array, ""]  # in the evidence, at the proposed strength
    members: scores.Members  # scratch space


class _Round(NamedTuple):
    """What the DAG moves of one round read and do not change."""

    stream: Stream
    clusters: Clusters
    rows: Allocation
    ready: Bool[Array, ""]  # the chain's
    last: Bool[Array, ""]
    other_strength: Float[Array, ""]


def run_rounds(
    stream: Stream,
    target: Target,
    plan: Plan,
    chain: Chain,
    clusters: Clusters,
    *,
    other_strength: Array,
    row_terms: RowTerms,
) -> tuple[Int[Array, " row"], Int[Array, " slot"], MovedGraphs]:
    """The labels, the slots' sizes and the DAGs, which are also scored at `other_strength`.

    The last round moves every cluster's DAG and one empty slot's. A chain that is not ready gets
    one long round for every slot instead.
    """
    slots, blocks, labels, rounds = len(clusters.order), plan.blocks, clusters.labels, integer(1)
    if blocks is not None:
        rounds += blocks.rounds * integer(chain.ready & target.learn_labels & (clusters.used > 1))

    def run_round(
        index: Array, graphs: MovedGraphs, rows: Allocation, scratch: Entrants | None
    ) -> tuple[MovedGraphs, Allocation, Entrants | None]:
        last = index == rounds - 1
        count = jnp.where(chain.ready, jnp.minimum(clusters.used + integer(last), slots), slots)
        other = jnp.where(last, other_strength, clusters.strength)
        given = _Round(substream(stream, "graphs", index), clusters, rows, chain.ready, last, other)
        graphs = graphs._replace(evidence=scores.zero_score())
        graphs = loop(count, partial(_move_graph, target, plan, given), graphs)
        if blocks is None or scratch is None:
            return graphs, rows, None
        step = partial(
            blocked_step,
            substream(stream, "blocked", index),
            target,
            blocks,
            patterns=graphs.members.patterns,
            clusters=clusters._replace(parents=graphs.parents),
            concentration=chain.position.concentration,
            row_terms=row_terms,
        )
        return graphs, *when(~last, lambda carried: step(*carried), (rows, scratch))

    def deal(carried: tuple[Array, Array]) -> tuple[Array, Array]:
        return scores.deal_labels(substream(stream, "deal"), target, carried[1], clusters.order)

    members = scores.empty_members(target, clusters.codes)
    graphs = MovedGraphs(clusters.parents, chain.tally, scores.zero_score(), real(0), members)
    counts = scores.count_patterns(target, labels, slots)
    rows = Allocation(counts, slot_sizes(target, labels, slots))
    scratch = None if blocks is None else no_entrants(target, slots)
    graphs, rows, _ = fold(rounds, run_round, graphs, rows, scratch)
    if blocks is not None:
        labels, _ = when(rounds > 1, deal, (labels, rows.pattern_counts))
    return labels, rows.sizes, graphs


def _count_proposals(plan: Plan, given: _Round, used: Array, size: Array, coin: Array) -> Array:
    """How many DAG proposals a slot of this size gets. `coin` is a uniform variate."""
    proposals = jnp.minimum(plan.proposals, plan.proposals_a_row * jnp.minimum(size, 2**10))
    proposals = jnp.where(used, proposals, plan.spare_proposals)
    proposals = jnp.where(given.ready, proposals, plan.first_proposals)
    if plan.blocks is None:
        return proposals
    chance = plan.blocks.graph_chance * jnp.minimum(real(size) / plan.blocks.sure_size, 1)
    return jnp.where(given.last, proposals, plan.proposals * (coin < chance))


def _move_graph(
    target: Target, plan: Plan, given: _Round, index: Array, graphs: MovedGraphs
) -> MovedGraphs:
    """Move the DAG of the index-th slot in use or, just past those, of a random empty slot."""
    clusters, choices = given.clusters, substream(given.stream, "choices", index)
    used = index < clusters.used
    spare = clusters.used + below(choices, 0, len(clusters.order) - clusters.used)
    slot = at(clusters.order, jnp.where(used | ~given.ready, index, spare))
    size = at(given.rows.sizes, slot)
    proposals = _count_proposals(plan, given, used, size, uniform(choices, 1))

    def update(graphs: MovedGraphs) -> MovedGraphs:
        # The DAG of one row or none follows the prior, so it has no use for the rows.
        patterns = target.num_patterns * integer(size > 1)
        members, graph = update_graph(
            substream(given.stream, "proposals", index),
            scores.list_members(graphs.members, given.rows.pattern_counts, slot, patterns),
            target,
            parents=at(graphs.parents, slot),
            strength=clusters.strength,
            mix=plan.mix,
            proposals=proposals,
            other_strength=given.other_strength,
        )
        # Weighted by rows: what happens in a tiny cluster concerns few subjects.
        weight, tally = real(size) / real(target.num_rows), graphs.tally
        for rate, events in ("accept_graph", graph.accepted), ("table_cap_rate", graph.capped):
            tally = tally.record(rate, weight * real(events), weight * real(proposals))
        parents = put(graphs.parents, graph.parents, slot)
        total = graphs.evidence.plus(graph.scores.total()).plus_float(lone_row_score(target, size))
        return MovedGraphs(parents, tally, total, graphs.gain + graph.gain, members)

    return when(given.last | (proposals > 0), update, graphs)
