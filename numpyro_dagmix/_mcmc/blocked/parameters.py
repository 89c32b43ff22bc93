"""The mixing weights and the tables that a blocked step conditions on.

They are kept from round to round, and reflected. A Dirichlet vector is a set of Gamma variates
divided by their sum, and is independent of that sum. So the last round's proportions, scaled to
the sum of fresh variates, are Gamma variates too.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from numpyro_dagmix._mcmc.blocked.overrelaxation import overrelax_gamma
from numpyro_dagmix._mcmc.blocked.pattern_counts import PatternCounts
from numpyro_dagmix._mcmc.blocked.tables import Cells, empty_cells, most_cells, move_tables
from numpyro_dagmix._mcmc.counting.members import (
    CHUNK,
    Members,
    locate,
    name_members,
    padded_length,
    tabulate,
)
from numpyro_dagmix._mcmc.edges import table_cells
from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla.loops import (
    UNROLL,
    at,
    chunks,
    integer,
    loop,
    put,
    real,
    take,
    window,
)
from numpyro_dagmix._xla.noise import Stream, log_gamma, substream

_PIECE = np.arange(8, dtype=np.int32)  # cells of one family copied at once


class Drawn(NamedTuple):
    """The clusters that take part, in the order they were entered, and the parameters kept."""

    slots: Int[Array, " entry"]
    entered: Int[Array, ""]
    fits: Float[Array, "entry pattern"]  # log probability under the drawn tables
    log_weights: Float[Array, " slot"]
    tables: Float[Array, "slot child kept"]  # zero until drawn; a larger table is not kept
    families: UInt32[Array, "slot child word"]  # the parents that each was drawn for
    # Scratch space.
    cells: Cells
    places: Int[Array, " child_by_pattern"]  # a pattern's cell in each family


def nothing_drawn(target: Target, slots: int) -> Drawn:
    (width, words), length = target.graphs.allowed.shape, padded_length(len(target.pattern_of))
    return Drawn(
        jnp.zeros(slots, jnp.int32),
        integer(0),
        jnp.zeros((slots, length), jnp.float32),
        jnp.full(slots, -jnp.inf, jnp.float32),
        jnp.zeros((slots, width, len(_PIECE) * -(-target.region // len(_PIECE))), jnp.float32),
        jnp.zeros((slots, width, words), jnp.uint32),
        empty_cells(width),
        jnp.zeros(width * length, jnp.int32),
    )


def weight_shape(sizes: Array) -> Array:
    """Under the Dirichlet process, occupied clusters' weights are Dirichlet(sizes)."""
    return real(sizes)


def move_weights(
    stream: Stream,
    log_weights: Float[Array, " slot"],
    sizes: Int[Array, " slot"],
    concentration: Array,
) -> Float[Array, " slot"]:
    """The logs of the occupied slots' weights."""
    moving, shapes = sizes > 0, weight_shape(jnp.maximum(sizes, 1))
    # The last draw stands for the clusters not yet seen.
    draws = jnp.exp(log_gamma(substream(stream, 0), jnp.concatenate([shapes, concentration[None]])))
    fresh, old = jnp.where(moving, draws[:-1], 0), jnp.where(moving, jnp.exp(log_weights), 0)
    mirrored = overrelax_gamma(substream(stream, 1), old * (fresh.sum() / old.sum()), shapes)
    variates = jnp.where(old > 0, mirrored, fresh)
    return jnp.log(variates / (variates.sum() + draws[-1] + 1e-30))


def tables_fit(target: Target, parents: UInt32[Array, "child word"]) -> Bool[Array, ""]:
    def add(child: Array, cells: Array) -> Array:
        return cells + table_cells(target.graphs, child, at(parents, child))

    return loop(len(parents), add, real(0)) <= most_cells(len(parents))


def enter_cluster(
    stream: Stream,
    drawn: Drawn,
    members: Members,
    target: Target,
    pattern_counts: PatternCounts,
    slot: Array,
    parents: UInt32[Array, "child word"],
    strength: Array,
) -> tuple[Drawn, Members]:
    """Move the cluster's tables under their posterior, and score every pattern under them."""
    entry, num_patterns, length = drawn.entered, target.num_patterns, drawn.fits.shape[1]
    members, room = name_members(members, pattern_counts, slot, num_patterns), drawn.tables

    def lay_out(child: Array, state: tuple) -> tuple:
        cells, places, counts, first = state
        own, levels = at(parents, child), at(target.graphs.levels, child)
        given = members.patterns, num_patterns, target.graphs.levels, child, own
        places, size = locate(places, *given, child * length, first)

        def cells_from(member: Array) -> Array:
            return take(places, child * length + window(members.cells, (UNROLL,), member))

        kept = (size <= room.shape[2]) & (at(drawn.families, slot, child) == own).all()

        def describe(piece: Array, cells: Cells) -> Cells:
            start = piece * len(_PIECE)
            old = window(room, (1, 1, len(_PIECE)), slot, child, start)[0, 0]
            configurations = integer((real(start + _PIECE) + 0.5) / real(levels))
            fields = {
                "shapes": jnp.full(_PIECE.shape, prior_count(strength, real(size))),
                "levels": jnp.full(_PIECE.shape, levels),
                "firsts": first + configurations * levels,
                "old": jnp.where(kept, old, 0),
            }
            written = {k: put(getattr(cells, k), v, first + start) for k, v in fields.items()}
            return cells._replace(**written)

        cells = loop(chunks(size, len(_PIECE)), describe, cells)
        return cells, places, tabulate(counts, members, cells_from), first + size

    start = drawn.cells, drawn.places, members.table, integer(0)
    cells, places, counts, total = loop(len(parents), lay_out, start)
    cells, counts = move_tables(stream, cells, counts, total)

    def take_up(child: Array, state: tuple) -> tuple:
        fits, tables, families, first = state
        size = integer(table_cells(target.graphs, child, at(parents, child)))

        def keep(piece: Array, tables: Array) -> Array:
            start = piece * len(_PIECE)
            return put(tables, window(cells.fresh, _PIECE.shape, first + start), slot, child, start)

        def add(chunk: Array, fits: Array) -> Array:
            start = chunk * CHUNK
            so_far = jnp.where(child > 0, window(fits, (1, CHUNK), entry, start)[0], 0)
            terms = take(cells.logs, window(places, (CHUNK,), child * length + start))
            return put(fits, so_far + terms, entry, start)

        return (
            loop(chunks(num_patterns, CHUNK), add, fits),
            loop(chunks(size, len(_PIECE)), keep, tables),
            put(families, at(parents, child), slot, child),
            first + size,
        )

    before = drawn.fits, room, drawn.families, integer(0)
    fits, tables, families, _ = loop(len(parents), take_up, before)
    slots = put(drawn.slots, slot, entry)
    drawn = Drawn(slots, entry + 1, fits, drawn.log_weights, tables, families, cells, places)
    return drawn, members._replace(table=counts)
