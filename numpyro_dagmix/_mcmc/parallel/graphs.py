"""Metropolis-Hastings updates of every slot's DAG, on counts from all devices.

Given the labels the slots are independent. They take turns on a CPU, and on an accelerator each
makes a proposal in every step. Both forms use the same noise, so they make the same moves.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from numpyro_dagmix._mcmc.dags import Parents, Proposal, propose
from numpyro_dagmix._mcmc.parallel import batched
from numpyro_dagmix._mcmc.parallel.batched import adopt, propose_at_once
from numpyro_dagmix._mcmc.parallel.shards import Grouped, Span, listed
from numpyro_dagmix._mcmc.parallel.tables import family_of, family_score, graph_scores
from numpyro_dagmix._mcmc.plan import ParallelPlan
from numpyro_dagmix._mcmc.scores import Score, log_prob_alone, zero_score
from numpyro_dagmix._mcmc.state import Tally
from numpyro_dagmix._model.target import GraphPrior, Target
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import at, fold, fused, integer, loop, put, real
from numpyro_dagmix._xla.noise import Stream, substream


class UpdatedGraphs(NamedTuple):
    parents: UInt32[Array, "slot child word"]
    evidence: Float[Array, ""]  # at the first strength
    gain: Float[Array, ""]  # from the first strength to the second
    tally: Tally
    counts: Array  # scratch


class _Walk(NamedTuple):
    turn: Int[Array, ""]
    parents: Parents
    scores: Score  # by (child, strength)
    accepted: Int[Array, ""]
    capped: Int[Array, ""]
    counts: Array


def _propose(
    stream: Stream, turn: Array, prior: GraphPrior, parents: Parents, mix: Array
) -> Proposal:
    edges = bitsets.size(parents).sum(dtype=jnp.int32)
    return propose(substream(stream, turn), prior, parents, edges, mix)


def _step_under_prior(
    stream: Stream, prior: GraphPrior, mix: Array, turn: Array, graph: Parents
) -> Parents:
    move = _propose(stream, turn, prior, graph, mix)

    def write(which: Array, graph: Parents) -> Parents:
        return put(graph, at(move.parents, which), at(move.columns, which))

    return loop(move.num_changed * integer(move.accepted(0)), write, graph)


def _walk_prior(
    stream: Stream, prior: GraphPrior, mix: Array, parents: Array, proposals: Int[Array, " slot"]
) -> Array:
    def walk(slot: Array, parents: Array) -> Array:
        step = partial(_step_under_prior, substream(stream, slot), prior, mix)
        return put(parents, loop(at(proposals, slot), step, at(parents, slot)), slot)

    return loop(len(parents), walk, parents)


def _propose_in_all(
    stream: Stream, turn: Array, prior: GraphPrior, parents: Array, mix: Array
) -> Proposal:
    streams = jax.vmap(lambda slot: substream(stream, slot, turn))(jnp.arange(len(parents)))
    return propose_at_once(streams, prior, parents, mix)


def _walk_prior_at_once(
    stream: Stream, prior: GraphPrior, mix: Array, parents: Array, proposals: Int[Array, " slot"]
) -> Array:
    def step(turn: Array, parents: Array) -> Array:
        move = _propose_in_all(stream, turn, prior, parents, mix)
        return adopt(parents, move.parents, move, (turn < proposals) & move.accepted(0))

    return loop(proposals.max(), step, parents)


def update_spare_graphs(
    stream: Stream, plan: ParallelPlan, target: Target, parents: Array, sizes: Array, ready: Array
) -> Array:
    """Move the DAGs of slots with one row or none. No DAG changes their fit, so the prior rules."""
    proposals = jnp.where(ready, plan.spare_proposals, plan.first_proposals) * integer(sizes < 2)
    in_turn = partial(fused, _walk_prior)
    return lax.platform_dependent(
        stream,
        target.graphs,
        plan.mix,
        parents,
        proposals,
        cpu=in_turn,
        default=_walk_prior_at_once,
    )


def _walk(
    stream: Stream,
    plan: ParallelPlan,
    target: Target,
    span: Span,
    strengths: Array,
    walk: _Walk,
) -> _Walk:
    move = fused(_propose, stream, walk.turn, target.graphs, walk.parents, plan.mix)

    def rescore(
        which: Array, counts: Array, graph: Parents, scores: Score
    ) -> tuple[Array, Parents, Score]:
        child, parents = at(move.columns, which), at(move.parents, which)
        family = family_of(target, child, parents)
        counts, score = family_score(plan, target, family, span, strengths, counts)
        return counts, put(graph, parents, child), scores.put(score, child)

    counts, parents, scores = fold(
        move.num_changed, rescore, walk.counts, walk.parents, walk.scores
    )
    gain = Score(*(part[:, 0] for part in scores.minus(walk.scores))).total().value()
    accept = move.accepted(gain)
    return _Walk(
        walk.turn + 1,
        jnp.where(accept, parents, walk.parents),
        Score(*(jnp.where(accept, *parts) for parts in zip(scores, walk.scores, strict=True))),
        walk.accepted + integer(accept),
        walk.capped + integer(move.capped),
        counts,
    )


def _walk_at_once(
    stream: Stream,
    plan: ParallelPlan,
    target: Target,
    grouped: Grouped,
    strengths: Array,
    tries: Int[Array, " slot"],
    walk: _Walk,
) -> _Walk:
    """`_walk` with a leading axis of slots. Each row counts in its own slot's two families."""
    move = _propose_in_all(stream, walk.turn, target.graphs, walk.parents, plan.mix)
    slots, active = len(tries), walk.turn < tries
    changed = (move.changed & active[:, None])[..., None]
    # A refused parent set can have a table of any size.
    parents = jnp.where(changed, move.parents, 0).reshape(2 * slots, -1)
    families = batched.families_of(target, move.columns.ravel(), parents)
    rows = jnp.arange(grouped.codes.shape[1])
    own = jnp.searchsorted(grouped.starts[1:], rows, side="right", method="compare_all")
    family = 2 * jnp.minimum(own, slots - 1) + jnp.arange(2)[:, None]
    cells = (families.strides[family] * grouped.codes.T).sum(-1, dtype=jnp.int32)
    entries = batched.Entries(family, jnp.where(own < slots, cells, -1))
    found = batched.family_scores(plan, target, families, entries, strengths)
    new = Score(*(part.reshape(slots, 2, -1) for part in found))
    old = Score(*(jnp.take_along_axis(part, move.columns[..., None], 1) for part in walk.scores))
    gains = (
        jnp.where(changed, part, 0)[..., 0].sum(1, dtype=part.dtype) for part in new.minus(old)
    )
    accept = active & move.accepted(Score(*gains).value())
    return _Walk(
        walk.turn + 1,
        adopt(walk.parents, move.parents, move, accept),
        Score(*(adopt(*parts, move, accept) for parts in zip(walk.scores, new, strict=True))),
        walk.accepted + accept.sum(dtype=jnp.int32),
        walk.capped + (move.capped & active).sum(dtype=jnp.int32),
        walk.counts,
    )


def _finish(done: UpdatedGraphs, parents: Array, walk: _Walk, tries: Array) -> UpdatedGraphs:
    first, second = (Score(*(part[..., k] for part in walk.scores)) for k in range(2))
    tally = done.tally.record("accept_graph", walk.accepted, tries)
    return UpdatedGraphs(
        parents,
        done.evidence + first.total().value(),
        done.gain + second.minus(first).total().value(),
        tally.record("table_cap_rate", walk.capped, tries),
        walk.counts,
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
) -> UpdatedGraphs:
    """Move the DAGs of clusters with two rows or more, at the first of the strengths."""
    order, count = listed(grouped.sizes > 1)
    tries = jnp.minimum(proposals, plan.proposals_a_row * jnp.minimum(grouped.sizes, proposals))
    tries *= integer(grouped.sizes > 1)

    def update(turn: Array, done: UpdatedGraphs) -> UpdatedGraphs:
        slot = at(order, turn)
        span, graph = grouped.span(slot), at(done.parents, slot)
        counts, scores = graph_scores(plan, target, graph, span, strengths, done.counts)
        step = partial(_walk, substream(stream, slot), plan, target, span, strengths)
        walk = _Walk(integer(0), graph, scores, integer(0), integer(0), counts)
        walk = loop(at(tries, slot), lambda _, walk: step(walk), walk)
        return _finish(done, put(done.parents, walk.parents, slot), walk, at(tries, slot))

    def at_once(done: UpdatedGraphs) -> UpdatedGraphs:
        def score(turn: Array, scores: Score) -> Score:
            slot = at(order, turn)
            graph, span = at(parents, slot), grouped.span(slot)
            return scores.put(batched.graph_scores(plan, target, graph, span, strengths), slot)

        scores = loop(count, score, zero_score(*parents.shape[:2], len(strengths)))
        step = partial(_walk_at_once, stream, plan, target, grouped, strengths, tries)
        walk = _Walk(integer(0), parents, scores, integer(0), integer(0), counts)
        walk = loop(tries.max(), lambda _, walk: step(walk), walk)
        return _finish(done, walk.parents, walk, tries.sum())

    singletons = real((grouped.sizes == 1).sum()) * log_prob_alone(target)
    start = UpdatedGraphs(parents, singletons, real(0), tally, counts)
    return lax.platform_dependent(start, cpu=partial(loop, count, update), default=at_once)
