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
from numpyro_dagmix._moves.chain import Chain, Tally
from numpyro_dagmix._moves.dags import score_families, update_graph
from numpyro_dagmix._moves.noise import Stream, below, substream
from numpyro_dagmix._moves.plan import Plan
from numpyro_dagmix._moves.rows import Extra, slot_sizes
from numpyro_dagmix._moves.steering import STEPS, Trip


class Scored(NamedTuple):
    """The outcome of the last round."""

    labels: Int[Array, " row"]
    parents: UInt32[Array, "slot child word"]
    sizes: Int[Array, " slot"]
    tally: Tally
    evidence: Score  # the log marginal likelihood
    gain: Float[Array, ""]  # in it, at the other strength
    heat: Score  # see `steering.settle`
    steered_size: Int[Array, ""]


_State = tuple[Scored, Members, blocked.Drawn]


def run_rounds(
    stream: Stream,
    target: Target,
    plan: Plan,
    clusters: Clusters,
    tally: Tally,
    chain: Chain,
    other_strength: Array,
    trip: Trip | None,
    leg: Array,
    extra: Extra,
) -> Scored:
    """The rounds of a sweep, or one leg of a trip. They read the same forwards and backwards.

    A chain that is not ready gets one long round for every slot instead.
    """
    codes, labels, parents, order, count, strength = clusters
    ready, concentration = chain.ready, chain.position.concentration
    slots, num_rows = len(order), len(labels)
    sizes = slot_sizes(labels, slots)
    lone_row = -jnp.log(real(target.graphs.levels)).sum()
    steered, least = integer(-1), integer(blocked.LEAST_SIZE)
    # The rounds cannot change how many clusters are large enough, so they may depend on it.
    rivals = ready & target.learn_labels & ((sizes >= least).sum() > 1)
    rounds = integer(1) if plan.rounds is None else jnp.where(rivals, plan.rounds, 1)
    if trip is not None:
        on_trip = leg < trip.legs
        steered, least = jnp.where(on_trip, trip.slot, -1), jnp.where(on_trip, trip.least, least)
        rounds = jnp.where(on_trip, STEPS + 1, rounds)

    def visit(noise: Stream, last: Array, index: Array, state: _State) -> _State:
        done, members, drawn = state
        occupied = index < count
        spare = count + below(substream(noise, 0), 0, slots - count)
        slot = at(order, jnp.where(occupied | ~ready, index, spare))
        size = at(done.sizes, slot)
        takes_part = (size >= least) | (slot == steered)
        # The DAG of one row or none follows the prior, so it has no use for the rows.
        needed = jnp.where(takes_part, size > 0, (size > 1) & (last | (steered < 0)))
        members = gather_members(
            members, target, target.twin, done.labels, num_rows * integer(needed), slot
        )
        proposals = jnp.minimum(plan.proposals, plan.proposals_a_row * jnp.minimum(size, 2**10))
        proposals = jnp.where(steered < 0, proposals, plan.proposals * integer(takes_part))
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
            joins = ~last & takes_part & blocked.tables_fit(target, graph.parents)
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

        if plan.rounds is None:
            return done, members, drawn
        log_odds = real(0) if trip is None else trip.log_odds(leg * STEPS + index)
        log_odds = jnp.where((steered >= 0) & ~last, log_odds, 0)
        held = blocked.Held(least, steered, log_odds, concentration)

        def redraw(state: tuple) -> tuple:
            draws = substream(noise, slots)
            return blocked.redraw_labels(draws, state[0], target, state[1], state[2], held, extra)

        drawn, labels, sizes = when(drawn.count > 1, redraw, (drawn, done.labels, done.sizes))
        # Kept apart from `sizes`, which is updated in place.
        size = at(sizes, steered)
        heat = done.heat.plus_float(log_odds * real(size - done.steered_size))
        return (
            done._replace(labels=labels, sizes=sizes, heat=heat, steered_size=size),
            members,
            drawn,
        )

    start = Scored(
        labels, parents, sizes, tally, zero_score(), real(0), zero_score(), at(sizes, steered)
    )
    scratch = empty_members(target, codes), blocked.nothing_drawn(target, slots)
    return loop(rounds, run_round, (start, *scratch))[0]
