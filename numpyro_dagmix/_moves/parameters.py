"""The mixing weights and the tables that a blocked step conditions on.

They are kept from round to round, and reflected. A Dirichlet vector is a set of Gamma variates
divided by their sum, and is independent of that sum. So the last round's proportions, scaled to
the sum of fresh variates, are Gamma variates too. Only cells that hold a row are treated so: the
others have no far side, and keep the fresh draw.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from numpyro_dagmix._model.members import CHUNK, Members, locate, padded_length, tabulate
from numpyro_dagmix._model.scalar import at, chunks, integer, loop, put, real, take, window
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._moves.edges import table_cells
from numpyro_dagmix._moves.holdings import Holdings
from numpyro_dagmix._moves.noise import Stream, log_gamma, substream
from numpyro_dagmix._moves.reflections import reflect_gamma

LARGEST_TABLE = 2048  # a cluster with a larger one sits the step out
_LANES = np.arange(16, dtype=np.int32)


class Drawn(NamedTuple):
    """The clusters that take part, in the order they were entered, and the parameters kept."""

    slots: Int[Array, " entry"]
    entered: Int[Array, ""]
    fits: Float[Array, "entry pattern"]  # log probability under the drawn tables
    log_weights: Float[Array, " slot"]
    tables: Float[Array, "slot child kept"]  # zero until drawn; a larger table is not kept
    families: UInt32[Array, "slot child word"]  # the parents that each was drawn for
    # Scratch space.
    variates: Float[Array, " cell"]
    fresh: Float[Array, " cell"]
    old: Float[Array, " cell"]
    table: Float[Array, " cell"]


def nothing_drawn(target: Target, slots: int) -> Drawn:
    cells = jnp.zeros(LARGEST_TABLE + len(_LANES), jnp.float32)
    width, words = target.graphs.allowed.shape
    return Drawn(
        jnp.zeros(slots, jnp.int32),
        integer(0),
        jnp.zeros((slots, padded_length(len(target.twin))), jnp.float32),
        jnp.full(slots, -jnp.inf, jnp.float32),
        jnp.zeros((slots, width, len(_LANES) * -(-target.region // len(_LANES))), jnp.float32),
        jnp.zeros((slots, width, words), jnp.uint32),
        *[cells] * 4,
    )


def weight_shape(sizes: Array) -> Array:
    """Under the Dirichlet process, occupied clusters' weights are Dirichlet(sizes)."""
    return real(sizes)


def move_weights(
    stream: Stream,
    log_weights: Float[Array, " slot"],
    sizes: Int[Array, " slot"],
    concentration: Array,
    steered: Array,
    odds: Array,
) -> Float[Array, " slot"]:
    """The slot `steered`, unless it is -1, has its log odds held at `odds`."""
    held = np.arange(len(sizes)) == steered
    moving, shapes = (sizes > 0) & ~held, weight_shape(jnp.maximum(sizes, 1))
    # The last draw stands for the clusters not yet seen.
    draws = jnp.exp(log_gamma(substream(stream, 0), jnp.concatenate([shapes, concentration[None]])))
    fresh, old = jnp.where(moving, draws[:-1], 0), jnp.where(moving, jnp.exp(log_weights), 0)
    mirrored = reflect_gamma(substream(stream, 1), old * (fresh.sum() / old.sum()), shapes)
    variates = jnp.where(old > 0, mirrored, fresh)
    free = jnp.log(variates / (variates.sum() + draws[-1] + 1e-30))
    return jnp.where(held, odds, free) - jnp.where(steered < 0, 0, jnp.log(1 + jnp.exp(odds)))


def tables_fit(target: Target, parents: UInt32[Array, "child word"]) -> Bool[Array, ""]:
    def widest(child: Array, cells: Array) -> Array:
        return jnp.maximum(cells, table_cells(target.graphs, child, at(parents, child)))

    return loop(len(parents), widest, real(0)) <= LARGEST_TABLE


class _Family(NamedTuple):
    slot: Int[Array, ""]
    child: Int[Array, ""]
    parents: UInt32[Array, " word"]
    levels: Int[Array, ""]
    cells: Int[Array, ""]


def _move_table(
    stream: Stream, drawn: Drawn, counts: Int[Array, " cell"], family: _Family, strength: Array
) -> tuple[Drawn, Int[Array, " cell"]]:
    """Leave a family's log probabilities in `drawn.table`, and its counts at zero."""
    slot, child, parents, levels, cells = family
    pieces = chunks(cells, len(_LANES))
    kept = (cells <= drawn.tables.shape[2]) & (at(drawn.families, slot, child) == parents).all()

    def part(array: Array, piece: Array) -> Array:
        return window(array, _LANES.shape, piece * len(_LANES))

    def shapes(piece: Array) -> Array:
        return real(part(counts, piece)) + strength / real(cells)

    def first_level(piece: Array) -> Array:
        return lax.div(jnp.minimum(piece * len(_LANES) + _LANES, cells - 1), levels) * levels

    def draw(piece: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start, used = piece * len(_LANES), part(counts, piece) > 0
        variates = put(state[0], log_gamma(substream(stream, 2 * piece), shapes(piece)), start)
        old = window(drawn.tables, (1, 1, len(_LANES)), slot, child, start)[0, 0]
        fresh = jnp.where(used, jnp.exp(part(variates, piece)), 0)
        return variates, put(state[1], fresh, start), put(state[2], jnp.where(used, old, 0), start)

    variates, fresh, old = loop(pieces, draw, (drawn.variates, drawn.fresh, drawn.old))

    def reflect(piece: Array, variates: Array) -> Array:
        first, own = first_level(piece), part(old, piece)

        def add(level: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            return sums[0] + take(fresh, first + level), sums[1] + take(old, first + level)

        fresh_sum, old_sum = loop(levels, add, (jnp.zeros_like(own), jnp.zeros_like(own)))
        noise = substream(stream, 2 * piece + 1)
        mirrored = jnp.log(reflect_gamma(noise, own * (fresh_sum / old_sum), shapes(piece)))
        result = jnp.where(own > 0, mirrored, part(variates, piece))
        return put(variates, result, piece * len(_LANES))

    variates = loop(pieces * integer(kept), reflect, variates)

    def normalise(piece: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start, first, own = piece * len(_LANES), first_level(piece), part(variates, piece)
        top = loop(levels, lambda m, top: jnp.maximum(top, take(variates, first + m)), own)
        total = loop(
            levels,
            lambda m, total: total + jnp.exp(take(variates, first + m) - top),
            jnp.zeros_like(own),
        )
        table = put(state[0], own - top - jnp.log(total), start)
        # Zeroing the counts with something drawn from them keeps XLA from copying the table.
        zeroed = put(state[1], integer(own > jnp.finfo(jnp.float32).max), start)
        return table, zeroed, put(state[2], jnp.exp(part(table, piece)), slot, child, start)

    table, counts, tables = loop(pieces, normalise, (drawn.table, counts, drawn.tables))
    # Waiting on the table orders the read of `families` before this write.
    parents += (at(table, 0) > 1).astype(jnp.uint32)
    drawn = drawn._replace(tables=tables, families=put(drawn.families, parents, slot, child))
    return drawn._replace(variates=variates, fresh=fresh, old=old, table=table), counts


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
    """Move the cluster's tables under their posterior, and score every pattern under them."""
    entry, levels, num_patterns = drawn.entered, target.graphs.levels, target.num_patterns

    def add_family(child: Array, state: tuple[Drawn, Members]) -> tuple[Drawn, Members]:
        drawn, members = state
        own = at(parents, child)
        cells, size = locate(members.cells, members.patterns, num_patterns, levels, child, own)
        counts = tabulate(members.table, cells, holdings, slot, num_patterns)
        family = _Family(slot, child, own, at(levels, child), size)
        drawn, counts = _move_table(substream(stream, child), drawn, counts, family, strength)

        def add(chunk: Array, fits: Array) -> Array:
            start = chunk * CHUNK
            so_far = jnp.where(child > 0, window(fits, (1, CHUNK), entry, start)[0], 0)
            terms = take(drawn.table, window(cells, (CHUNK,), start))
            return put(fits, so_far + terms, entry, start)

        fits = loop(chunks(num_patterns, CHUNK), add, drawn.fits)
        return drawn._replace(fits=fits), members._replace(cells=cells, table=counts)

    drawn, members = loop(len(parents), add_family, (drawn, members))
    return drawn._replace(slots=put(drawn.slots, slot, entry), entered=entry + 1), members
