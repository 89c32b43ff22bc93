"""Rounds of DAG moves for every cluster, with blocked draws of the labels between them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from numpyro_dagmix._model.counts import Clusters
from numpyro_dagmix._model.members import Members, empty_members, gather_members
from numpyro_dagmix._model.scalar import at, integer, loop, put, real, when
from numpyro_dagmix._model.scores import Score, zero_score
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._moves import blocked
from numpyro_dagmix._moves.chain import Tally
from numpyro_dagmix._moves.dags import score_families, update_graph
from numpyro_dagmix._moves.noise import Stream, below, substream
from numpyro_dagmix._moves.plan import Plan
from numpyro_dagmix._moves.rows import Extra, slot_sizes


class Scored(NamedTuple):
    """The outcome of the last round."""

    labels: Int[Array, " row"]
    parents: UInt32[Array, "slot child word"]
    sizes: Int[Array, " slot"]
    tally: Tally
    evidence: Score  # the log marginal likelihood
    gain: Float[Array, ""]  # in it, at the other strength


_State = tuple[Scored, Members, blocked.Drawn]


def run_rounds(
    stream: Stream,
    target: Target,
    plan: Plan,
    clusters: Clusters,
    tally: Tally,
    ready: Array,
    other_strength: Array,
    extra: Extra,
) -> Scored:
    """A chain that is not `ready` gets one long round for every slot instead."""
    codes, labels, parents, order, count, strength = clusters
    slots, num_rows = len(order), len(labels)
    sizes = slot_sizes(labels, slots)
    lone_row = -jnp.log(real(target.graphs.levels)).sum()
    # The rounds cannot change how many clusters are large enough, so they may depend on it.
    rivals = (sizes >= blocked.LEAST_SIZE).sum() > 1
    rounds = jnp.where(
        ready & target.learn_labels & rivals, 1 if plan.rounds is None else plan.rounds, 1
    )

    def visit(noise: Stream, last: Array, index: Array, state: _State) -> _State:
        done, members, drawn = state
        occupied = index < count
        spare = count + below(substream(noise, 0), 0, slots - count)
        slot = at(order, jnp.where(occupied | ~ready, index, spare))
        size = at(done.sizes, slot)
        # The DAG of one row or none follows the prior, with no need of the rows.
        needed = num_rows * integer(size > 1)
        members = gather_members(members, target, target.twin, done.labels, needed, slot)
        proposals = jnp.minimum(plan.proposals, plan.proposals_a_row * jnp.minimum(size, 2**10))
        proposals = jnp.where(occupied, proposals, plan.spare_proposals)
        proposals = jnp.where(ready, proposals, plan.first_proposals)
        members, graph = update_graph(
            substream(noise, 1),
            members,
            target,
            at(done.parents, slot),
            strength,
            plan.mix,
            proposals,
        )

        def compare(state: tuple[Members, Array]) -> tuple[Members, Array]:
            members, scores = score_families(state[0], target, graph.parents, other_strength)
            return members, state[1] + (scores.rest - graph.scores.rest).sum()

        members, gain = when(last & (other_strength != strength), compare, (members, done.gain))

        def enter(state: tuple[blocked.Drawn, Members]) -> tuple[blocked.Drawn, Members]:
            tables = substream(noise, 2)
            return blocked.enter_cluster(tables, *state, target, slot, graph.parents, strength)

        if plan.rounds is not None:
            joins = ~last & blocked.takes_part(target, graph.parents, size)
            drawn, members = when(joins, enter, (drawn, members))
        # Weighted by rows: what happens in a tiny cluster concerns few subjects.
        weight, tally = real(size) / num_rows, done.tally
        for rate, events in ("accept_graph", graph.accepted), ("table_cap_rate", graph.capped):
            tally = tally.record(rate, weight * real(events), weight * real(proposals))
        evidence = done.evidence.plus(graph.scores.total())
        done = done._replace(
            parents=put(done.parents, graph.parents, slot),
            tally=tally,
            evidence=evidence.plus_float(jnp.where(size == 1, lone_row, 0)),
            gain=gain,
        )
        return done, members, drawn

    def run_round(index: Array, state: _State) -> _State:
        noise, last = substream(stream, index), index == rounds - 1
        done, members, drawn = state
        visited = jnp.where(ready, jnp.minimum(count + integer(last), slots), slots)
        done, members, drawn = loop(
            visited,
            lambda k, state: visit(substream(noise, k), last, k, state),
            (done._replace(evidence=zero_score()), members, drawn._replace(count=integer(0))),
        )

        def redraw(state: tuple) -> tuple:
            return blocked.redraw_labels(
                substream(noise, slots), state[0], target, *state[1:], extra
            )

        if plan.rounds is not None:
            drawn, labels, sizes = when(drawn.count > 1, redraw, (drawn, done.labels, done.sizes))
            done = done._replace(labels=labels, sizes=sizes)
        return done, members, drawn

    start = Scored(labels, parents, sizes, tally, zero_score(), real(0))
    scratch = empty_members(target, codes), blocked.nothing_drawn(target, slots)
    return loop(rounds, run_round, (start, *scratch))[0]
