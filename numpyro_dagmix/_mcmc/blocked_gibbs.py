"""A blocked Gibbs step for the labels: move the weights and tables, then every row at once.

It is vector work on the table's distinct rows, so it costs a fraction of a collapsed sweep. Only
clusters whose drawn weight passes a threshold take part. That choice does not read the labels, so
the step stays exact. It is refused if it would empty a cluster, which leaves births and deaths to
the other moves.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from numpyro_dagmix._mcmc import overrelaxation
from numpyro_dagmix._mcmc.counts import Clusters
from numpyro_dagmix._mcmc.labels import RowTerms
from numpyro_dagmix._mcmc.overrelaxation import MixtureParameters
from numpyro_dagmix._mcmc.plan import BlockedRounds
from numpyro_dagmix._mcmc.scores import CHUNK, Members, PatternCounts
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla.loops import at, bump, chunks, fold, integer, loop, put, real, when, window
from numpyro_dagmix._xla.noise import Stream, substream, uniform


class Allocation(NamedTuple):
    """The labels as counts of distinct rows, and the parameters under which they are redrawn."""

    pattern_counts: PatternCounts
    sizes: Int[Array, " slot"]
    parameters: MixtureParameters
    members: Members  # scratch space


def move_labels(
    stream: Stream,
    target: Target,
    blocks: BlockedRounds,
    clusters: Clusters,
    concentration: Array,
    row_terms: RowTerms,
    rows: Allocation,
) -> Allocation:
    """The allocation after one blocked step. The labels in `clusters` are not read."""
    weights = overrelaxation.move_weights(
        substream(stream, 0), rows.parameters.log_weights, rows.sizes, concentration
    )
    # Small clusters cost as much as large ones and change sooner, so they take part less often.
    least = jnp.maximum(blocks.least_size, blocks.sure_size * uniform(substream(stream, 1), 0))
    heavy = weights[:-1] > jnp.log(least / real(target.num_rows))

    def enter(index: Array, rows: Allocation) -> Allocation:
        slot, noise = at(clusters.order, index), substream(stream, 3 + index)
        (counts, sizes, parameters, members), graph = rows, at(clusters.parents, slot)
        parameters, members = overrelaxation.enter_cluster(
            noise, parameters, members, target, counts, slot, graph, clusters.strength
        )
        return Allocation(counts, sizes, parameters, members)

    def offer(index: Array, rows: Allocation) -> Allocation:
        slot = at(clusters.order, index)
        graph, joins = at(clusters.parents, slot), at(heavy, slot)
        joins = when(joins, lambda _: overrelaxation.tables_fit(target, graph), joins)
        return when(joins, partial(enter, index), rows)

    start = rows.parameters._replace(entered=integer(0), log_weights=weights)
    rows = loop(clusters.used * integer(heavy.sum() > 1), offer, rows._replace(parameters=start))
    redraw = partial(redraw_counts, substream(stream, 2), target, row_terms)
    return when(rows.parameters.entered > 1, redraw, rows)


def redraw_counts(
    stream: Stream, target: Target, row_terms: RowTerms, rows: Allocation
) -> Allocation:
    """Share the entered clusters' rows among them anew. With `row_terms`, a pattern is one row."""
    pattern_counts, sizes, parameters, _ = rows
    count, slots = parameters.entered, parameters.slots
    num_chunks = chunks(target.num_patterns, CHUNK)
    padding = (0, pattern_counts.shape[1] - len(target.pattern_of))
    by_slot = None if row_terms is None else jnp.pad(row_terms.T, [(0, 0), padding])

    def share_out(chunk: Array, fits: Array, totals: Array) -> tuple[Array, Array]:
        """Turn these patterns' fits into cumulative weights, and those into numbers of rows."""
        start = chunk * CHUNK

        def part(array: Array, index: Array) -> Array:
            return window(array, (1, CHUNK), index, start)[0]

        def log_weight(fits: Array, entry: Array) -> Array:
            result = part(fits, entry) + at(parameters.log_weights, at(slots, entry))
            return result if by_slot is None else result + part(by_slot, at(slots, entry))

        def survey(entry: Array, top: Array, present: Array) -> tuple[Array, Array]:
            present += part(pattern_counts, at(slots, entry))
            return jnp.maximum(top, log_weight(fits, entry)), present

        def accumulate(entry: Array, fits: Array, so_far: Array) -> tuple[Array, Array]:
            fits = put(fits, so_far + jnp.exp(log_weight(fits, entry) - top), entry, start)
            return fits, part(fits, entry)

        def give(fits: Array, totals: Array, entry: Array, share: Array) -> tuple[Array, Array]:
            return put(fits, share, entry, start), bump(totals, share.sum(dtype=jnp.int32), entry)

        def take_share(
            index: Array, fits: Array, totals: Array, old: Array, new: Array
        ) -> tuple[Array, Array, Array, Array]:
            """Each cluster passes rows on to those before it, as it did in the old counts."""
            entry, noise = count - 1 - index, substream(stream, chunk * len(sizes) + index)
            old_left = old - part(pattern_counts, at(slots, entry))
            passed_on = part(fits, entry - 1) / part(fits, entry)
            left = overrelaxation.overrelax_binomial(noise, old, old_left, new, passed_on)
            return *give(fits, totals, entry, new - left), old_left, left

        lowest = jnp.full(CHUNK, -jnp.inf, jnp.float32)
        top, present = fold(count, survey, lowest, jnp.zeros(CHUNK, jnp.int32))
        # The zeros wait for `top`, which orders its reads before the writes.
        weights, _ = fold(count, accumulate, fits, jnp.where(top > jnp.inf, top, 0))
        shares, totals, _, left = fold(count - 1, take_share, weights, totals, present, present)
        return give(shares, totals, integer(0), left)

    shares, totals = fold(num_chunks, share_out, parameters.fits, jnp.zeros_like(sizes))
    emptied = (np.arange(len(sizes)) < count) & (totals == 0)

    def adopt(entry: Array, pattern_counts: Array, sizes: Array) -> tuple[Array, Array]:
        slot = at(slots, entry)

        def copy(chunk: Array, into: Array) -> Array:
            return put(into, window(shares, (1, CHUNK), entry, chunk * CHUNK), slot, chunk * CHUNK)

        return loop(num_chunks, copy, pattern_counts), put(sizes, at(totals, entry), slot)

    new_counts, new_sizes = fold(count * integer(~emptied.any()), adopt, pattern_counts, sizes)
    return Allocation(new_counts, new_sizes, parameters._replace(fits=shares), rows.members)
