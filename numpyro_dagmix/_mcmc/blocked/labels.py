"""A blocked step for the labels: move the weights and tables, then every row at once.

It is vector work on the table's distinct rows, so it costs a fraction of a collapsed sweep. Only
clusters whose drawn weight passes a threshold take part. That choice does not read the labels, so
the step stays exact. It is refused if it would empty a cluster, which leaves births and deaths to
the other moves.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from numpyro_dagmix._mcmc.blocked.overrelaxation import overrelax_binomial
from numpyro_dagmix._mcmc.blocked.parameters import Drawn, enter_cluster, move_weights, tables_fit
from numpyro_dagmix._mcmc.blocked.pattern_counts import PatternCounts
from numpyro_dagmix._mcmc.counting.counts import Clusters
from numpyro_dagmix._mcmc.counting.members import CHUNK, Members
from numpyro_dagmix._mcmc.labels import Extra
from numpyro_dagmix._mcmc.plan import Blocks
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla.loops import at, bump, chunks, integer, loop, put, real, when, window
from numpyro_dagmix._xla.noise import Stream, substream, uniform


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
    extra: Extra,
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
        return redraw_counts(substream(stream, 2), drawn, target, pattern_counts, sizes, extra)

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
    extra: Extra,
) -> tuple[Drawn, PatternCounts, Int[Array, " slot"]]:
    """Share the entered clusters' rows among them anew. With `extra`, no rows are twins."""
    count, num_chunks = drawn.entered, chunks(target.num_patterns, CHUNK)
    padding = (0, pattern_counts.shape[1] - len(target.pattern_of))
    by_slot = None if extra is None else jnp.pad(extra.T, [(0, 0), padding])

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
