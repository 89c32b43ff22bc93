"""Metropolis-Hastings updates of every slot's DAG, on counts from all devices."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from numpyro_dagmix._model import bitsets
from numpyro_dagmix._model.scalar import at, fused, integer, loop, put, real
from numpyro_dagmix._model.scores import Score
from numpyro_dagmix._model.target import GraphPrior, Target
from numpyro_dagmix._moves.chain import Tally
from numpyro_dagmix._moves.edges import Proposal, propose
from numpyro_dagmix._moves.noise import Stream, substream
from numpyro_dagmix._moves.parallel.plan import ParallelPlan
from numpyro_dagmix._moves.parallel.shards import Grouped, listed
from numpyro_dagmix._moves.parallel.tables import (
    Span,
    family_of,
    family_score,
    graph_scores,
    store,
)

Dag = UInt32[Array, "child word"]


class Graphs(NamedTuple):
    parents: UInt32[Array, "slot child word"]
    evidence: Float[Array, ""]  # at the first strength
    gain: Float[Array, ""]  # from the first strength to the second
    tally: Tally
    counts: Array  # scratch


class _Walk(NamedTuple):
    turn: Int[Array, ""]
    parents: Dag
    scores: Score  # by (child, strength)
    accepted: Int[Array, ""]
    capped: Int[Array, ""]
    counts: Array


def _propose(stream: Stream, turn: Array, prior: GraphPrior, parents: Dag, mix: Array) -> Proposal:
    edges = bitsets.size(parents).sum(dtype=jnp.int32)
    return propose(substream(stream, turn), prior, parents, edges, mix)


def _num_changed(move: Proposal) -> Array:
    return integer(move.changed).sum(dtype=jnp.int32)


def _walk_prior(
    stream: Stream, prior: GraphPrior, mix: Array, parents: Array, proposals: Int[Array, " slot"]
) -> Array:
    def walk(slot: Array, parents: Array) -> Array:
        def step(turn: Array, graph: Dag) -> Dag:
            move = _propose(substream(stream, slot), turn, prior, graph, mix)

            def adopt(which: Array, graph: Dag) -> Dag:
                return put(graph, at(move.parents, which), at(move.columns, which))

            return loop(_num_changed(move) * integer(move.threshold < move.log_ratio), adopt, graph)

        return put(parents, loop(at(proposals, slot), step, at(parents, slot)), slot)

    return loop(len(parents), walk, parents)


def update_spare_graphs(
    stream: Stream, plan: ParallelPlan, target: Target, parents: Array, sizes: Array, ready: Array
) -> Array:
    """No DAG changes the probability of one row or none, so such slots follow the prior."""
    proposals = jnp.where(ready, plan.spare_proposals, plan.first_proposals) * integer(sizes < 2)
    return fused(_walk_prior, stream, target.graphs, plan.mix, parents, proposals)


def _walk(
    stream: Stream,
    plan: ParallelPlan,
    target: Target,
    span: Span,
    strengths: Array,
    walk: _Walk,
) -> _Walk:
    move = fused(_propose, stream, walk.turn, target.graphs, walk.parents, plan.mix)

    def rescore(which: Array, state: tuple[Array, Dag, Score]) -> tuple[Array, Dag, Score]:
        child, parents = at(move.columns, which), at(move.parents, which)
        family = family_of(target, child, parents)
        counts, score = family_score(plan, target, family, span, strengths, state[0])
        return counts, put(state[1], parents, child), store(state[2], score, child)

    start = (walk.counts, walk.parents, walk.scores)
    counts, parents, scores = loop(_num_changed(move), rescore, start)
    gain = Score(*(part[:, 0] for part in scores.minus(walk.scores))).total().value()
    accept = move.valid & (move.threshold < move.log_ratio + gain)
    return _Walk(
        walk.turn + 1,
        jnp.where(accept, parents, walk.parents),
        Score(*(jnp.where(accept, *parts) for parts in zip(scores, walk.scores, strict=True))),
        walk.accepted + integer(accept),
        walk.capped + integer(move.capped),
        counts,
    )


def update_graphs(
    stream: Stream,
    plan: ParallelPlan,
    target: Target,
    grouped: Grouped,
    strengths: Float[Array, " 2"],
    proposals: Array,
    parents: Array,
    tally: Tally,
    counts: Array,
) -> Graphs:
    """The DAGs of clusters with two rows or more, at the first of the strengths."""
    order, count = listed(grouped.sizes > 1)

    def update(turn: Array, done: Graphs) -> Graphs:
        slot = at(order, turn)
        span = Span(grouped.codes, at(grouped.starts, slot), at(grouped.starts, slot + 1))
        graph, noise = at(done.parents, slot), substream(stream, slot)
        counts, scores = graph_scores(plan, target, graph, span, strengths, done.counts)
        size = jnp.minimum(at(grouped.sizes, slot), proposals)
        tries = jnp.minimum(proposals, plan.proposals_a_row * size)
        walk = _Walk(integer(0), graph, scores, integer(0), integer(0), counts)
        walk = loop(tries, lambda _, walk: _walk(noise, plan, target, span, strengths, walk), walk)
        first, second = (Score(*(part[:, k] for part in walk.scores)) for k in range(2))
        tally = done.tally.record("accept_graph", walk.accepted, tries)
        return Graphs(
            put(done.parents, walk.parents, slot),
            done.evidence + first.total().value(),
            done.gain + second.minus(first).total().value(),
            tally.record("table_cap_rate", walk.capped, tries),
            walk.counts,
        )

    singletons = -real((grouped.sizes == 1).sum()) * jnp.log(real(target.graphs.levels)).sum()
    return loop(count, update, Graphs(parents, singletons, real(0), tally, counts))
