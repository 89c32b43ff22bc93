"""A blocked step for the labels: move the weights and tables, then every row at once.

It is vector work on the table's distinct rows, so it costs a fraction of a collapsed sweep. Only
clusters whose drawn weight passes a threshold take part. That choice does not read the labels, so
the step stays exact. It is refused if it would empty a cluster, which leaves births and deaths to
the other moves.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from numpyro_dagmix._mcmc.counts import Clusters
from numpyro_dagmix._mcmc.dags import lone_row_score, score_families, update_graph
from numpyro_dagmix._mcmc.labels import RowTerms, slot_sizes
from numpyro_dagmix._mcmc.overrelaxation import (
    Drawn,
    enter_cluster,
    move_weights,
    nothing_drawn,
    overrelax_binomial,
    tables_fit,
)
from numpyro_dagmix._mcmc.plan import Blocks, Plan
from numpyro_dagmix._mcmc.scores import (
    CHUNK,
    Members,
    PatternCounts,
    Score,
    count_patterns,
    deal_labels,
    empty_members,
    list_members,
    zero_score,
)
from numpyro_dagmix._mcmc.state import Chain, Tally
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla.loops import at, bump, chunks, integer, loop, put, real, when, window
from numpyro_dagmix._xla.noise import Stream, below, substream, uniform


class Blocked(NamedTuple):
    """What the step changes. `members` serves as scratch space."""

    pattern_counts: PatternCounts
    sizes: Int[Array, " slot"]
    drawn: Drawn
    members: Members


def move_labels(
    stream: Stream,
    target: Target,
    blocks: Blocks,
    clusters: Clusters,
    concentration: Array,
    row_terms: RowTerms,
    state: Blocked,
) -> Blocked:
    """The labels are those of `state`, not of `clusters`."""
    pattern_counts, sizes, drawn, members = state
    weights = move_weights(substream(stream, 0), drawn.log_weights, sizes, concentration)
    # Small clusters cost as much as large ones and change sooner, so they take part less often.
    least = jnp.maximum(blocks.sizes[0], blocks.sizes[1] * uniform(substream(stream, 1), 0))
    heavy = weights > jnp.log(least / real(target.num_rows))

    def offer(index: Array, state: tuple[Drawn, Members]) -> tuple[Drawn, Members]:
        slot = at(clusters.order, index)
        graph, noise = at(clusters.parents, slot), substream(stream, 3 + index)

        def enter(state: tuple[Drawn, Members]) -> tuple[Drawn, Members]:
            return enter_cluster(
                noise, *state, target, pattern_counts, slot, graph, clusters.strength
            )

        joins = at(heavy, slot)
        joins = when(joins, lambda _: tables_fit(target, graph), joins)
        return when(joins, enter, state)

    def redraw(state: tuple) -> tuple:
        drawn, pattern_counts, sizes = state
        return redraw_counts(substream(stream, 2), drawn, target, pattern_counts, sizes, row_terms)

    drawn = drawn._replace(entered=integer(0), log_weights=weights)
    drawn, members = loop(clusters.used * integer(heavy.sum() > 1), offer, (drawn, members))
    drawn, pattern_counts, sizes = when(drawn.entered > 1, redraw, (drawn, pattern_counts, sizes))
    return Blocked(pattern_counts, sizes, drawn, members)


def redraw_counts(
    stream: Stream,
    drawn: Drawn,
    target: Target,
    pattern_counts: PatternCounts,
    sizes: Int[Array, " slot"],
    row_terms: RowTerms,
) -> tuple[Drawn, PatternCounts, Int[Array, " slot"]]:
    """Share the entered clusters' rows among them anew. With `extra`, no rows are twins."""
    count, num_chunks = drawn.entered, chunks(target.num_patterns, CHUNK)
    padding = (0, pattern_counts.shape[1] - len(target.pattern_of))
    by_slot = None if row_terms is None else jnp.pad(row_terms.T, [(0, 0), padding])

    def share_out(chunk: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Turn these patterns' fits into chances, and the chances into numbers of rows."""

        def part(array: Array, index: Array) -> Array:
            return window(array, (1, CHUNK), index, chunk * CHUNK)[0]

        def log_weight(fits: Array, entry: Array) -> Array:
            slot = at(drawn.slots, entry)
            result = part(fits, entry) + at(drawn.log_weights, slot)
            return result if by_slot is None else result + part(by_slot, slot)

        def survey(entry: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            top = jnp.maximum(found[0], log_weight(state[0], entry))
            return top, found[1] + part(pattern_counts, at(drawn.slots, entry))

        lowest = jnp.full(CHUNK, -jnp.inf, jnp.float32)
        top, rows = loop(count, survey, (lowest, jnp.zeros(CHUNK, jnp.int32)))

        def accumulate(entry: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            fits = put(
                state[0],
                state[1] + jnp.exp(log_weight(state[0], entry) - top),
                entry,
                chunk * CHUNK,
            )
            return fits, part(fits, entry)

        # Waiting on `top` orders its reads before the writes.
        fits = loop(count, accumulate, (state[0], jnp.where(top > jnp.inf, top, 0)))[0]

        def give(fits: Array, totals: Array, entry: Array, rows: Array) -> tuple[Array, Array]:
            fits = put(fits, real(rows), entry, chunk * CHUNK)
            return fits, bump(totals, rows.sum(dtype=jnp.int32), entry)

        def take_share(index: Array, state: tuple[Array, Array, Array, Array]) -> tuple:
            """Each cluster passes rows on to those before it, as it did in the old counts."""
            fits, totals, old, rows = state
            entry, noise = count - 1 - index, substream(stream, chunk * len(sizes) + index)
            old_left = old - part(pattern_counts, at(drawn.slots, entry))
            passed_on = part(fits, entry - 1) / part(fits, entry)
            left = overrelax_binomial(noise, old, old_left, rows, passed_on)
            return *give(fits, totals, entry, rows - left), old_left, left

        fits, totals, _, rows = loop(count - 1, take_share, (fits, state[1], rows, rows))
        return give(fits, totals, integer(0), rows)

    fits, totals = loop(num_chunks, share_out, (drawn.fits, jnp.zeros_like(sizes)))
    emptied = (np.arange(len(sizes)) < count) & (totals == 0)

    def adopt(entry: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        slot = at(drawn.slots, entry)

        def copy(chunk: Array, pattern_counts: Array) -> Array:
            rows = window(fits, (1, CHUNK), entry, chunk * CHUNK)
            return put(pattern_counts, rows, slot, chunk * CHUNK)

        return loop(num_chunks, copy, state[0]), put(state[1], at(totals, entry), slot)

    pattern_counts, sizes = loop(count * integer(~emptied.any()), adopt, (pattern_counts, sizes))
    return drawn._replace(fits=fits), pattern_counts, sizes


class Scored(NamedTuple):
    """The outcome of the last round."""

    parents: UInt32[Array, "slot child word"]
    tally: Tally
    evidence: Score  # the log marginal likelihood
    gain: Float[Array, ""]  # in it, at the other strength


class _Round(NamedTuple):
    target: Target
    plan: Plan
    clusters: Clusters  # as they were before the first round
    ready: Bool[Array, ""]
    last: Bool[Array, ""]
    other_strength: Float[Array, ""]


_State = tuple[Scored, Blocked]


def _num_proposals(noise: Array, round_: _Round, slot: Array, size: Array, used: Array) -> Array:
    plan = round_.plan
    proposals = jnp.minimum(plan.proposals, plan.proposals_a_row * jnp.minimum(size, 2**10))
    proposals = jnp.where(used, proposals, plan.spare_proposals)
    proposals = jnp.where(round_.ready, proposals, plan.first_proposals)
    if plan.blocks is None:
        return proposals
    share = jnp.minimum(real(size) / plan.blocks.sizes[1], 1)
    chosen = noise < plan.blocks.graph_chance * share
    return jnp.where(round_.last, proposals, plan.proposals * integer(chosen))


def _move_graph(stream: Stream, round_: _Round, index: Array, state: _State) -> _State:
    """The DAG of the index-th slot in use; or, just past those, of a random empty slot."""
    target, plan, clusters, ready, last, other_strength = round_
    (done, rows), strength, choices = state, clusters.strength, substream(stream, 0)
    used = index < clusters.used
    spare = clusters.used + below(choices, 0, len(clusters.order) - clusters.used)
    slot = at(clusters.order, jnp.where(used | ~ready, index, spare))
    size = at(rows.sizes, slot)
    proposals = _num_proposals(uniform(choices, 1), round_, slot, size, used)

    def update(state: tuple[Scored, Members]) -> tuple[Scored, Members]:
        done, members = state
        # The DAG of one row or none follows the prior, so it has no use for the rows.
        patterns = target.num_patterns * integer(size > 1)
        members = list_members(members, rows.pattern_counts, slot, patterns)
        noise, start = substream(stream, 1), at(done.parents, slot)
        members, graph = update_graph(noise, members, target, start, strength, plan.mix, proposals)

        def compare(state: tuple[Members, Array]) -> tuple[Members, Array]:
            members, scores = score_families(state[0], target, graph.parents, other_strength)
            return members, state[1] + (scores.rest - graph.scores.rest).sum()

        members, gain = when(last & (other_strength != strength), compare, (members, done.gain))
        # Weighted by rows: what happens in a tiny cluster concerns few subjects.
        weight, tally = real(size) / real(target.num_rows), done.tally
        for rate, events in ("accept_graph", graph.accepted), ("table_cap_rate", graph.capped):
            tally = tally.record(rate, weight * real(events), weight * real(proposals))
        lone_row = lone_row_score(target, size)
        done = done._replace(
            parents=put(done.parents, graph.parents, slot),
            tally=tally,
            evidence=done.evidence.plus(graph.scores.total()).plus_float(lone_row),
            gain=gain,
        )
        return done, members

    done, members = when(last | (proposals > 0), update, (done, rows.members))
    return done, rows._replace(members=members)


def run_rounds(
    stream: Stream,
    target: Target,
    plan: Plan,
    clusters: Clusters,
    tally: Tally,
    chain: Chain,
    other_strength: Array,
    row_terms: RowTerms,
) -> tuple[Int[Array, " row"], Int[Array, " slot"], Scored]:
    """The labels, the slots' sizes and the rest, after the rounds of a sweep.

    The last round moves every DAG in full. A chain that is not ready gets one long round for every
    slot instead.
    """
    ready, blocks, slots = chain.ready, plan.blocks, len(clusters.order)
    rounds = integer(1)
    if blocks is not None:
        rounds += blocks.rounds * integer(ready & target.learn_labels & (clusters.used > 1))

    def relabel(noise: Stream, state: _State) -> _State:
        assert blocks is not None
        done, rows = state
        now, concentration = clusters._replace(parents=done.parents), chain.position.concentration
        return done, move_labels(noise, target, blocks, now, concentration, row_terms, rows)

    def run_round(index: Array, state: _State) -> _State:
        noise, last = substream(stream, index), index == rounds - 1
        round_ = _Round(target, plan, clusters, ready, last, other_strength)
        state = loop(
            jnp.where(ready, jnp.minimum(clusters.used + integer(last), slots), slots),
            lambda k, state: _move_graph(substream(noise, k), round_, k, state),
            (state[0]._replace(evidence=zero_score()), state[1]),
        )
        if blocks is None:
            return state
        return when(~last, partial(relabel, substream(noise, slots)), state)

    labels, sizes = clusters.labels, slot_sizes(clusters.labels, slots)
    done = Scored(clusters.parents, tally, zero_score(), real(0))
    scratch = nothing_drawn(target, slots), empty_members(target, clusters.codes)
    rows = Blocked(count_patterns(target, labels, slots), sizes, *scratch)
    done, rows = loop(rounds, run_round, (done, rows))
    if blocks is not None:
        noise = substream(stream, -1)
        labels, _ = when(
            rounds > 1,
            lambda state: deal_labels(noise, target, state[1], clusters.order),
            (labels, rows.pattern_counts),
        )
    return labels, rows.sizes, done
