"""Rounds of DAG moves for every cluster, with blocked draws of the labels between them."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from numpyro_dagmix._model.counts import Clusters
from numpyro_dagmix._model.members import Members, empty_members, list_members
from numpyro_dagmix._model.scalar import at, integer, loop, put, real, when
from numpyro_dagmix._model.scores import Score, zero_score
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._moves import blocked
from numpyro_dagmix._moves.chain import Chain, Tally
from numpyro_dagmix._moves.dags import score_families, update_graph
from numpyro_dagmix._moves.holdings import Holdings, count_holdings, deal_labels
from numpyro_dagmix._moves.noise import Stream, below, substream, uniform
from numpyro_dagmix._moves.plan import Plan
from numpyro_dagmix._moves.rows import Extra, slot_sizes
from numpyro_dagmix._moves.steering import STEPS, Trip


class Scored(NamedTuple):
    """The outcome of the last round."""

    parents: UInt32[Array, "slot child word"]
    sizes: Int[Array, " slot"]
    tally: Tally
    evidence: Score  # the log marginal likelihood
    gain: Float[Array, ""]  # in it, at the other strength
    heat: Score  # see `steering.settle`
    steered_size: Int[Array, ""]


class _State(NamedTuple):
    done: Scored
    holdings: Holdings
    members: Members
    drawn: blocked.Drawn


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
) -> tuple[Int[Array, " row"], Scored]:
    """The rounds of a sweep, or one leg of a trip, which reads the same forwards and backwards.

    The last round of a sweep moves every DAG in full. A chain that is not ready gets one long
    round for every slot instead.
    """
    codes, labels, parents, order, count, strength = clusters
    ready, concentration, blocks = chain.ready, chain.position.concentration, plan.blocks
    slots, num_rows = len(order), len(labels)
    lone_row = -jnp.log(real(target.graphs.levels)).sum()
    steered, rounds = integer(-1), integer(1)
    if blocks is not None:
        rounds += blocks.rounds * integer(ready & target.learn_labels & (count > 1))
    if trip is not None:
        steered = jnp.where(leg < trip.legs, trip.slot, -1)
        rounds = jnp.where(leg < trip.legs, STEPS + 1, rounds)

    def move_graph(noise: Stream, last: Array, index: Array, state: _State) -> _State:
        done, holdings, members, _ = state
        occupied = index < count
        spare = count + below(substream(noise, 0), 0, slots - count)
        slot = at(order, jnp.where(occupied | ~ready, index, spare))
        size = at(done.sizes, slot)
        proposals = jnp.minimum(plan.proposals, plan.proposals_a_row * jnp.minimum(size, 2**10))
        proposals = jnp.where(occupied, proposals, plan.spare_proposals)
        proposals = jnp.where(ready, proposals, plan.first_proposals)
        if blocks is not None:
            share = jnp.where(slot == steered, 1, jnp.minimum(real(size) / blocks.sizes[1], 1))
            chosen = uniform(substream(noise, 0), 1) < blocks.graph_chance * share
            proposals = jnp.where(last & (steered < 0), proposals, plan.proposals * integer(chosen))

        def update(state: tuple[Scored, Members]) -> tuple[Scored, Members]:
            done, members = state
            # The DAG of one row or none follows the prior, so it has no use for the rows.
            patterns = target.num_patterns * integer(size > 1)
            members = list_members(members, partial(at, holdings, slot), patterns)
            graph_noise, start = substream(noise, 1), at(done.parents, slot)
            members, graph = update_graph(
                graph_noise, members, target, start, strength, plan.mix, proposals
            )

            def compare(state: tuple[Members, Array]) -> tuple[Members, Array]:
                members, scores = score_families(state[0], target, graph.parents, other_strength)
                return members, state[1] + (scores.rest - graph.scores.rest).sum()

            members, gain = when(last & (other_strength != strength), compare, (members, done.gain))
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
            return done, members

        done, members = when(last | (proposals > 0), update, (done, members))
        return state._replace(done=done, members=members)

    def move_labels(noise: Stream, log_odds: Array, state: _State) -> _State:
        assert blocks is not None
        done, holdings, members, drawn = state
        weights = blocked.draw_weights(
            substream(noise, 0), done.sizes, concentration, steered, log_odds
        )
        # Small clusters cost as much as large ones and change sooner, so they take part less often.
        least = jnp.maximum(blocks.sizes[0], blocks.sizes[1] * uniform(substream(noise, 1), 0))
        every = jnp.arange(slots, dtype=jnp.int32)
        heavy = (weights > jnp.log(least / num_rows)) | (every == steered)

        def offer(index: Array, state: tuple) -> tuple:
            slot = at(order, index)
            graph, tables = at(done.parents, slot), substream(noise, 3 + index)

            def enter(state: tuple) -> tuple:
                given = (target, holdings, slot, graph, strength)
                return blocked.enter_cluster(tables, state[0], state[1], *given)

            joins = at(heavy, slot)
            joins = when(joins, lambda _: blocked.tables_fit(target, graph), joins)
            return when(joins, enter, state)

        offered = count * integer(heavy.sum() > 1)
        drawn, members = loop(offered, offer, (drawn._replace(entered=integer(0)), members))

        def redraw(state: tuple) -> tuple:
            given = (target, state[1], state[2], weights, steered, extra)
            return blocked.redraw_holdings(substream(noise, 2), state[0], *given)

        drawn, holdings, sizes = when(drawn.entered > 1, redraw, (drawn, holdings, done.sizes))
        # Kept apart from `sizes`, which is updated in place.
        size = at(sizes, steered)
        change = jnp.where(steered < 0, 0, log_odds * real(size - done.steered_size))
        done = done._replace(sizes=sizes, heat=done.heat.plus_float(change), steered_size=size)
        return _State(done, holdings, members, drawn)

    def run_round(index: Array, state: _State) -> _State:
        noise, last = substream(stream, index), index == rounds - 1
        state = loop(
            jnp.where(ready, jnp.minimum(count + integer(last), slots), slots),
            lambda k, state: move_graph(substream(noise, k), last, k, state),
            state._replace(done=state.done._replace(evidence=zero_score())),
        )
        if blocks is None:
            return state
        log_odds = real(0) if trip is None else trip.log_odds(leg * STEPS + index)
        log_odds = jnp.where(steered < 0, 0, log_odds)
        return when(~last, partial(move_labels, substream(noise, slots), log_odds), state)

    sizes = slot_sizes(labels, slots)
    start = _State(
        Scored(parents, sizes, tally, zero_score(), real(0), zero_score(), at(sizes, steered)),
        count_holdings(target, labels, slots),
        empty_members(target, codes),
        blocked.nothing_drawn(target, slots),
    )
    done, holdings, _, _ = loop(rounds, run_round, start)
    if blocks is not None:
        noise = substream(stream, -1)
        labels, _ = when(
            rounds > 1,
            lambda state: deal_labels(noise, target, state[1], order),
            (labels, holdings),
        )
    return labels, done
