"""A blocked Gibbs step for the labels: draw the weights and tables, then every row at once.

It is vector work on the table's distinct rows, so it costs a fraction of a collapsed sweep. Only
clusters whose drawn weight passes a threshold take part. That choice does not read the labels, so
the step stays exact. It is refused if it would empty a cluster, which leaves births and deaths to
the other moves.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Int8

from numpyro_dagmix._mcmc import dirichlet
from numpyro_dagmix._mcmc.counts import Clusters
from numpyro_dagmix._mcmc.labels import RowTerms
from numpyro_dagmix._mcmc.plan import BlockedRounds
from numpyro_dagmix._mcmc.scores import CHUNK, PatternCounts, padded_length
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla.loops import at, bump, chunks, fold, integer, loop, put, real, when, window
from numpyro_dagmix._xla.noise import Stream, binomial, gamma, substream, uniform


class Allocation(NamedTuple):
    """The labels, as how many rows of each pattern a slot holds."""

    pattern_counts: PatternCounts
    sizes: Int[Array, " slot"]


class Entrants(NamedTuple):
    """The clusters that take part in a step. Between steps this is only scratch space."""

    number: Int[Array, ""]
    slots: Int[Array, " entry"]
    fits: Float[Array, "entry pattern"]  # log probabilities under the drawn tables
    tables: dirichlet.JoinedTables  # of the latest entrant


def no_entrants(target: Target, slots: int) -> Entrants:
    fits = jnp.zeros((slots, padded_length(target.codes.shape[1])), jnp.float32)
    return Entrants(integer(0), jnp.zeros(slots, jnp.int32), fits, dirichlet.empty_tables(target))


def weight_shape(sizes: Array) -> Array:
    """Under the Dirichlet process, occupied clusters' weights are Dirichlet(sizes)."""
    return real(sizes)


def draw_weights(
    stream: Stream, sizes: Int[Array, " slot"], concentration: Array
) -> Float[Array, " slot"]:
    """The clusters' weights. What they leave of 1 belongs to the clusters not yet seen."""
    variates = gamma(stream, jnp.append(weight_shape(jnp.maximum(sizes, 1)), concentration))
    occupied = jnp.where(sizes > 0, variates[:-1], 0)
    return occupied / (occupied.sum() + variates[-1])


def blocked_step(
    stream: Stream,
    target: Target,
    blocks: BlockedRounds,
    rows: Allocation,
    scratch: Entrants,
    *,
    patterns: Int8[Array, "column pattern"],
    clusters: Clusters,
    concentration: Array,
    row_terms: RowTerms,
) -> tuple[Allocation, Entrants]:
    """The allocation after one step, and the scratch space. The clusters' labels are not read."""
    weights = draw_weights(substream(stream, "weights"), rows.sizes, concentration)
    # Small clusters cost as much as large ones and change sooner, so they take part less often.
    least = blocks.sure_size * uniform(substream(stream, "threshold"), 0)
    heavy = weights * real(target.num_rows) > jnp.maximum(least, blocks.least_size)

    def enter(slot: Array, entrants: Entrants) -> Entrants:
        noise, entry = substream(stream, "tables", slot), entrants.number
        held, parents = at(rows.pattern_counts, slot), at(clusters.parents, slot)
        tables = dirichlet.draw_tables(
            noise, entrants.tables, target, patterns, held, parents, clusters.strength
        )
        fits = dirichlet.score_patterns(entrants.fits, entry, tables, target)
        return Entrants(entry + 1, put(entrants.slots, slot, entry), fits, tables)

    def offer(index: Array, entrants: Entrants) -> Entrants:
        slot = at(clusters.order, index)
        joins = at(heavy, slot) & dirichlet.tables_fit(target, at(clusters.parents, slot))
        return when(joins, partial(enter, slot), entrants)

    offered = clusters.used * integer(heavy.sum() > 1)
    entrants = loop(offered, offer, scratch._replace(number=integer(0)))
    noise, log_weights = substream(stream, "rows"), jnp.log(weights)
    return redraw_counts(noise, target, rows, entrants, log_weights, row_terms)


def redraw_counts(
    stream: Stream,
    target: Target,
    rows: Allocation,
    entrants: Entrants,
    log_weights: Float[Array, " slot"],
    row_terms: RowTerms,
) -> tuple[Allocation, Entrants]:
    """Share the entrants' rows among them anew. With `row_terms`, a pattern is one row."""
    count, slots = entrants.number * integer(entrants.number > 1), entrants.slots
    num_chunks = chunks(target.num_patterns, CHUNK) * integer(count > 0)
    padding = (0, rows.pattern_counts.shape[1] - len(target.pattern_of))
    by_slot = None if row_terms is None else jnp.pad(row_terms.T, [(0, 0), padding])

    def share_out(chunk: Array, fits: Array, totals: Array) -> tuple[Array, Array]:
        """Turn these patterns' fits into cumulative weights, and those into numbers of rows."""
        start = chunk * CHUNK

        def part(array: Array, index: Array) -> Array:
            return window(array, (1, CHUNK), index, start)[0]

        def log_weight(fits: Array, entry: Array) -> Array:
            result = part(fits, entry) + at(log_weights, at(slots, entry))
            return result if by_slot is None else result + part(by_slot, at(slots, entry))

        def survey(entry: Array, top: Array, present: Array) -> tuple[Array, Array]:
            present += part(rows.pattern_counts, at(slots, entry))
            return jnp.maximum(top, log_weight(fits, entry)), present

        def accumulate(entry: Array, fits: Array, so_far: Array) -> tuple[Array, Array]:
            fits = put(fits, so_far + jnp.exp(log_weight(fits, entry) - top), entry, start)
            return fits, part(fits, entry)

        def give(fits: Array, totals: Array, entry: Array, share: Array) -> tuple[Array, Array]:
            return put(fits, share, entry, start), bump(totals, share.sum(dtype=jnp.int32), entry)

        def take_share(
            index: Array, fits: Array, totals: Array, left: Array
        ) -> tuple[Array, Array, Array]:
            """From the last entrant on, each passes some of the rows left to those before it."""
            entry = count - 1 - index
            chance = part(fits, entry - 1) / part(fits, entry)
            passed_on = binomial(substream(stream, chunk, index), left, chance)
            return *give(fits, totals, entry, left - passed_on), passed_on

        lowest = jnp.full(CHUNK, -jnp.inf, jnp.float32)
        top, present = fold(count, survey, lowest, jnp.zeros(CHUNK, jnp.int32))
        # The zeros wait for `top`, which orders its reads before the writes.
        weights, _ = fold(count, accumulate, fits, jnp.where(top > jnp.inf, top, 0))
        shares, totals, left = fold(count - 1, take_share, weights, totals, present)
        return give(shares, totals, integer(0), left)

    shares, totals = fold(num_chunks, share_out, entrants.fits, jnp.zeros_like(rows.sizes))
    emptied = (np.arange(len(totals)) < count) & (totals == 0)

    def adopt(entry: Array, rows: Allocation) -> Allocation:
        slot = at(slots, entry)

        def copy(chunk: Array, into: Array) -> Array:
            return put(into, window(shares, (1, CHUNK), entry, chunk * CHUNK), slot, chunk * CHUNK)

        sizes = put(rows.sizes, at(totals, entry), slot)
        return Allocation(loop(num_chunks, copy, rows.pattern_counts), sizes)

    return loop(count * integer(~emptied.any()), adopt, rows), entrants._replace(fits=shares)
