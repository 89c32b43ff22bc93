"""A blocked Gibbs step for the labels: draw the weights and tables, then every row at once.

It is vector work on the table's distinct rows, so it costs a fraction of a collapsed sweep. Only
clusters whose drawn weight passes a threshold take part. That choice does not read the labels, so
the step stays exact. It is refused if it would empty a cluster, which leaves births and deaths to
the other moves.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from numpyro_dagmix._model.members import CHUNK, Members, locate, padded_length, tabulate
from numpyro_dagmix._model.scalar import at, bump, chunks, integer, loop, put, real, take, window
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._moves.edges import table_cells
from numpyro_dagmix._moves.holdings import Holdings
from numpyro_dagmix._moves.noise import Stream, binomial, log_gamma, substream
from numpyro_dagmix._moves.rows import Extra

LARGEST_TABLE = 2048  # a cluster with a larger one sits the step out
_LANES = np.arange(16, dtype=np.int32)


class Drawn(NamedTuple):
    """The clusters that take part, in the order they were entered."""

    slots: Int[Array, " entry"]
    entered: Int[Array, ""]
    fits: Float[Array, "entry pattern"]  # log probability under the drawn tables
    variates: Float[Array, " cell"]  # scratch, as is `table`
    table: Float[Array, " cell"]


def nothing_drawn(target: Target, slots: int) -> Drawn:
    cells = jnp.zeros(LARGEST_TABLE + len(_LANES), jnp.float32)
    fits = jnp.zeros((slots, padded_length(len(target.twin))), jnp.float32)
    return Drawn(jnp.zeros(slots, jnp.int32), integer(0), fits, cells, cells)


def weight_shape(sizes: Array) -> Array:
    """Under the Dirichlet process, occupied clusters' weights are Dirichlet(sizes)."""
    return real(sizes)


def draw_weights(
    stream: Stream, sizes: Int[Array, " slot"], concentration: Array, steered: Array, odds: Array
) -> Float[Array, " slot"]:
    """Log mixing weights. The slot `steered`, unless it is -1, has its log odds held at `odds`."""
    held = np.arange(len(sizes)) == steered
    # The last draw stands for the clusters not yet seen.
    shapes = jnp.concatenate([weight_shape(jnp.maximum(sizes, 1)), concentration[None]])
    draws = log_gamma(stream, shapes)
    free = jnp.where((sizes > 0) & ~held, draws[:-1], -jnp.inf)
    free -= jnp.log(jnp.exp(free).sum() + jnp.exp(draws[-1]) + 1e-30)
    return jnp.where(held, odds, free) - jnp.where(steered < 0, 0, jnp.log(1 + jnp.exp(odds)))


def tables_fit(target: Target, parents: UInt32[Array, "child word"]) -> Bool[Array, ""]:
    def widest(child: Array, cells: Array) -> Array:
        return jnp.maximum(cells, table_cells(target.graphs, child, at(parents, child)))

    return loop(len(parents), widest, real(0)) <= LARGEST_TABLE


def enter_cluster(
    stream: Stream,
    drawn: Drawn,
    members: Members,
    target: Target,
    holdings: Holdings,
    slot: Array,
    parents: UInt32[Array, "child word"],
    strength: Array,
) -> tuple[Drawn, Members]:
    """Draw the cluster's tables from their posterior, and score every pattern under them."""
    entry, levels, num_patterns = drawn.entered, target.graphs.levels, target.num_patterns

    def add_family(child: Array, state: tuple[Drawn, Members]) -> tuple[Drawn, Members]:
        drawn, members = state
        family, num_levels = at(parents, child), at(levels, child)
        cells, num_cells = locate(
            members.cells, members.patterns, num_patterns, levels, child, family
        )
        counts = tabulate(members.table, cells, holdings, slot, num_patterns)
        pieces = chunks(num_cells, len(_LANES))

        def draw(piece: Array, variates: Array) -> Array:
            start = piece * len(_LANES)
            shape = real(window(counts, _LANES.shape, start)) + strength / real(num_cells)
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

        table, counts = loop(pieces, normalise, (drawn.table, counts))

        def add(chunk: Array, fits: Array) -> Array:
            start = chunk * CHUNK
            so_far = jnp.where(child > 0, window(fits, (1, CHUNK), entry, start)[0], 0)
            return put(fits, so_far + take(table, window(cells, (CHUNK,), start)), entry, start)

        fits = loop(chunks(num_patterns, CHUNK), add, drawn.fits)
        drawn = drawn._replace(fits=fits, variates=variates, table=table)
        return drawn, members._replace(cells=cells, table=counts)

    drawn, members = loop(len(parents), add_family, (drawn, members))
    return drawn._replace(slots=put(drawn.slots, slot, entry), entered=entry + 1), members


def redraw_holdings(
    stream: Stream,
    drawn: Drawn,
    target: Target,
    holdings: Holdings,
    sizes: Int[Array, " slot"],
    log_weights: Float[Array, " slot"],
    steered: Array,
    extra: Extra,
) -> tuple[Drawn, Holdings, Int[Array, " slot"]]:
    """Share the entered clusters' rows among them. With `extra`, no rows are twins."""
    count, num_chunks = drawn.entered, chunks(target.num_patterns, CHUNK)
    padding = (0, holdings.shape[1] - len(target.twin))
    by_slot = None if extra is None else jnp.pad(extra.T, [(0, 0), padding])

    def share_out(chunk: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Turn these patterns' fits into chances, and the chances into numbers of rows."""

        def part(array: Array, index: Array) -> Array:
            return window(array, (1, CHUNK), index, chunk * CHUNK)[0]

        def log_weight(fits: Array, entry: Array) -> Array:
            slot = at(drawn.slots, entry)
            result = part(fits, entry) + at(log_weights, slot)
            return result if by_slot is None else result + part(by_slot, slot)

        def survey(entry: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            top = jnp.maximum(found[0], log_weight(state[0], entry))
            return top, found[1] + part(holdings, at(drawn.slots, entry))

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

        def take_share(index: Array, state: tuple[Array, Array, Array]) -> tuple:
            fits, totals, rows = state
            entry, noise = count - 1 - index, substream(stream, chunk * len(sizes) + index)
            passed_on = part(fits, entry - 1) / part(fits, entry)
            left = binomial(noise, rows * integer(entry > 0), passed_on)
            fits = put(fits, real(rows - left), entry, chunk * CHUNK)
            return fits, bump(totals, (rows - left).sum(dtype=jnp.int32), entry), left

        return loop(count, take_share, (fits, state[1], rows))[:2]

    fits, totals = loop(num_chunks, share_out, (drawn.fits, jnp.zeros_like(sizes)))
    emptied = (np.arange(len(sizes)) < count) & (totals == 0) & (drawn.slots != steered)

    def adopt(entry: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        slot = at(drawn.slots, entry)

        def copy(chunk: Array, holdings: Array) -> Array:
            rows = window(fits, (1, CHUNK), entry, chunk * CHUNK)
            return put(holdings, rows, slot, chunk * CHUNK)

        return loop(num_chunks, copy, state[0]), put(state[1], at(totals, entry), slot)

    holdings, sizes = loop(count * integer(~emptied.any()), adopt, (holdings, sizes))
    return drawn._replace(fits=fits), holdings, sizes
