"""A blocked Gibbs step for the labels: draw the tables and weights, then every row at once.

It is vector work on the table's distinct rows, so it costs a fraction of a collapsed sweep. Only
clusters of some size take part, and the step is refused if one would fall below that size. That
keeps it exact, and leaves births and deaths to the collapsed sweep.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from numpyro_dagmix._model.members import CHUNK, Members, count_family, locate, padded_length
from numpyro_dagmix._model.scalar import at, chunks, integer, loop, put, real, take, when, window
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._moves.edges import table_cells
from numpyro_dagmix._moves.noise import Stream, log_gamma, substream, uniform
from numpyro_dagmix._moves.rows import Extra, slot_sizes

LEAST_SIZE = 3
LARGEST_TABLE = 2048  # a cluster with a larger one sits the step out
_LANES = np.arange(16, dtype=np.int32)


class Held(NamedTuple):
    """The terms of one step. A steered cluster has its weight held, and may have any size."""

    least: Int[Array, ""]
    slot: Int[Array, ""]  # -1 for none
    log_odds: Float[Array, ""]
    concentration: Float[Array, ""]


class Drawn(NamedTuple):
    """The clusters that take part, in the order they were entered."""

    slots: Int[Array, " entry"]
    count: Int[Array, ""]  # type: ignore[assignment]
    fits: Float[Array, "entry pattern"]  # log probability under the drawn tables
    variates: Float[Array, " cell"]  # scratch, as is `table`
    table: Float[Array, " cell"]


def nothing_drawn(target: Target, slots: int) -> Drawn:
    cells = jnp.zeros(LARGEST_TABLE + len(_LANES), jnp.float32)
    fits = jnp.zeros((slots, padded_length(len(target.twin))), jnp.float32)
    return Drawn(jnp.zeros(slots, jnp.int32), integer(0), fits, cells, cells)


def tables_fit(target: Target, parents: UInt32[Array, "child word"]) -> Bool[Array, ""]:
    def widest(child: Array, cells: Array) -> Array:
        return jnp.maximum(cells, table_cells(target.graphs, child, at(parents, child)))

    return loop(len(parents), widest, real(0)) <= LARGEST_TABLE


def enter_cluster(
    stream: Stream,
    drawn: Drawn,
    members: Members,
    target: Target,
    slot: Array,
    parents: UInt32[Array, "child word"],
    strength: Array,
) -> tuple[Drawn, Members]:
    """Draw the cluster's tables from their posterior, and score every pattern under them."""
    entry, levels = drawn.count, target.graphs.levels

    def add_family(child: Array, state: tuple[Drawn, Members]) -> tuple[Drawn, Members]:
        drawn, members = state
        family, num_levels = at(parents, child), at(levels, child)
        members, num_cells = count_family(members, target, child, family)
        pieces = chunks(num_cells, len(_LANES))

        def draw(piece: Array, variates: Array) -> Array:
            start = piece * len(_LANES)
            counts = window(members.table, _LANES.shape, start)
            shape = real(counts) + strength / real(num_cells)
            return put(variates, log_gamma(substream(stream, child * 256 + piece), shape), start)

        variates = loop(pieces, draw, drawn.variates)

        def normalise(piece: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            start = piece * len(_LANES)
            first = lax.div(jnp.minimum(start + _LANES, num_cells - 1), num_levels) * num_levels
            own = window(variates, _LANES.shape, start)
            top = loop(num_levels, lambda m, top: jnp.maximum(top, take(variates, first + m)), own)
            total = loop(
                num_levels,
                lambda m, total: total + jnp.exp(take(variates, first + m) - top),
                jnp.zeros_like(own),
            )
            # Zeroing the counts with something drawn from them keeps XLA from copying the table.
            counts = put(state[1], integer(own > jnp.finfo(jnp.float32).max), start)
            return put(state[0], own - top - jnp.log(total), start), counts

        table, counts = loop(pieces, normalise, (drawn.table, members.table))
        cells, _ = locate(
            members.cells, members.patterns, target.num_patterns, levels, child, family
        )

        def add(chunk: Array, fits: Array) -> Array:
            start = chunk * CHUNK
            so_far = jnp.where(child > 0, window(fits, (1, CHUNK), entry, start)[0], 0)
            return put(fits, so_far + take(table, window(cells, (CHUNK,), start)), entry, start)

        fits = loop(chunks(target.num_patterns, CHUNK), add, drawn.fits)
        drawn = drawn._replace(fits=fits, variates=variates, table=table)
        return drawn, members._replace(cells=cells, table=counts)

    drawn, members = loop(len(parents), add_family, (drawn, members))
    return drawn._replace(slots=put(drawn.slots, slot, entry), count=entry + 1), members


def weight_shape(sizes: Array) -> Array:
    """Under the Dirichlet process, occupied clusters' weights are Dirichlet(sizes)."""
    return real(sizes)


def redraw_labels(
    stream: Stream,
    drawn: Drawn,
    target: Target,
    labels: Int[Array, " row"],
    sizes: Int[Array, " slot"],
    held: Held,
    extra: Extra,
) -> tuple[Drawn, Int[Array, " row"], Int[Array, " slot"]]:
    """Reassign the rows of the entered clusters among them. With `extra`, no rows are twins."""
    num_rows, slots, count = len(labels), len(sizes), drawn.count
    padding = (0, padded_length(num_rows) - num_rows)
    steered = np.arange(slots) == held.slot
    shapes = jnp.where(steered, held.concentration, weight_shape(jnp.maximum(sizes, 1)))
    log_weights = log_gamma(substream(stream, 0), shapes)
    # The steered slot's own draw stands for the clusters not yet seen.
    everything = jnp.where(steered | (sizes > 0), jnp.exp(log_weights), 0).sum()
    log_weights = jnp.where(steered, jnp.log(everything) + held.log_odds, log_weights)
    entered = loop(count, lambda k, found: put(found, True, at(drawn.slots, k)), sizes < 0)
    by_slot = None if extra is None else jnp.pad(extra.T, [(0, 0), padding])

    def accumulate(chunk: Array, fits: Array) -> Array:
        """Turn the patterns' fits into cumulative weights."""
        start = chunk * CHUNK

        def log_weight(fits: Array, entry: Array) -> Array:
            slot = at(drawn.slots, entry)
            result = window(fits, (1, CHUNK), entry, start)[0] + at(log_weights, slot)
            return (
                result if by_slot is None else result + window(by_slot, (1, CHUNK), slot, start)[0]
            )

        lowest = jnp.full(CHUNK, -jnp.inf, jnp.float32)
        top = loop(count, lambda k, top: jnp.maximum(top, log_weight(fits, k)), lowest)

        def add(entry: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            fits = put(
                state[0], state[1] + jnp.exp(log_weight(state[0], entry) - top), entry, start
            )
            return fits, window(fits, (1, CHUNK), entry, start)[0]

        # Waiting on `top` orders its reads before the writes.
        return loop(count, add, (fits, jnp.where(top > jnp.inf, top, 0)))[0]

    fits = loop(chunks(target.num_patterns, CHUNK), accumulate, drawn.fits)
    twin, old, noise = jnp.pad(target.twin, padding), jnp.pad(labels, padding), substream(stream, 1)

    def choose(chunk: Array, proposed: Array) -> Array:
        start = chunk * CHUNK
        patterns, current = window(twin, (CHUNK,), start), window(old, (CHUNK,), start)

        def cumulative(entry: Array) -> Array:
            return take(fits.ravel(), entry * fits.shape[1] + patterns)

        point = uniform(noise, start + np.arange(CHUNK, dtype=np.int32)) * cumulative(count - 1)
        chosen = loop(
            count - 1,
            lambda k, chosen: jnp.where(point > cumulative(k), at(drawn.slots, k + 1), chosen),
            jnp.full(CHUNK, at(drawn.slots, 0)),
        )
        return put(proposed, jnp.where(take(entered, current), chosen, current), start)

    proposed = loop(chunks(num_rows, CHUNK), choose, jnp.zeros_like(old))[:num_rows]
    new_sizes = slot_sizes(proposed, slots)
    accept = (~entered | steered | (new_sizes >= held.least)).all()
    labels, sizes = when(accept, lambda _: (proposed, new_sizes), (labels, sizes))
    return drawn._replace(fits=fits), labels, sizes
