"""Over-relaxation (Adler 1981; Neal 1998): a variate moves to the far side of its law.

Gibbs steps cross a narrow ridge of the posterior as a random walk. When the labels and the
parameters are both reflected in turn, successive steps keep their direction. Each reflection is
reversible, and leaves its law as it was.

Reflecting one cluster's tables. They lie end to end, so that small ones fill a vector.

Only cells that hold a row are reflected: the others have no far side, and keep a fresh draw.

The mixing weights and the tables that a blocked step conditions on.

They are kept from round to round, and reflected. A Dirichlet vector is a set of Gamma variates
divided by their sum, and is independent of that sum. So the last round's proportions, scaled to
the sum of fresh variates, are Gamma variates too.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from numpyro_dagmix._mcmc.dags import table_cells
from numpyro_dagmix._mcmc.scores import (
    CHUNK,
    Members,
    PatternCounts,
    locate,
    name_members,
    padded_length,
    tabulate,
)
from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla.loops import UNROLL, T, at, chunks, integer, loop, put, real, take, window
from numpyro_dagmix._xla.noise import Stream, log_gamma, substream, uniform


def log_mirror_ratio(offset: Array, mode: Array) -> Array:
    """A Gamma variate is mode * (1 + offset) ** 3. Its log density at -offset, less that here."""
    square = offset * offset
    series = offset * square * square * (1 / 5 + square * (1 / 7 + square / 9))
    closed = jnp.log((1 + offset) / (1 - offset)) / 2 - offset * (1 + square / 3)
    return -6 * mode * jnp.where(square < 1 / 16, series, closed)


def overrelax_gamma(
    stream: Stream, variates: Float[Array, " draw"], shape: Float[Array, " draw"]
) -> Float[Array, " draw"]:
    """A Metropolis step on the cube roots, whose law is nearly symmetric. Shapes are 1 or more."""
    mode = shape - 1 / 3
    offset = jnp.exp(jnp.log(variates / mode) / 3) - 1
    noise = uniform(stream, np.arange(len(shape), dtype=np.int32))
    accept = (offset < 1) & (jnp.log(noise) < log_mirror_ratio(offset, mode))
    return jnp.where(accept, mode * (1 - offset) ** 3, variates)


def opposite_quantile(below: Array, mass: Array, noise: Array) -> Array:
    """Of a uniform point in the step from `below` to `below + mass`."""
    return 1 - below - mass * noise


def overrelax_binomial(
    stream: Stream,
    trials: Int[Array, " draw"],
    wins: Int[Array, " draw"],
    new_trials: Int[Array, " draw"],
    chance: Float[Array, " draw"],
) -> Int[Array, " draw"]:
    """Wins in `new_trials`, at the quantile opposite to that of `wins` in `trials`.

    Trials are at most `target.MOST_EQUAL_ROWS`, which keeps every mass in float32's range.
    """
    # Count the rarer outcome, which takes fewer steps.
    flipped: Bool[Array, " draw"] = chance > 0.5
    common = jnp.where(flipped, chance, 1 - chance)
    odds, log_common = (1 - common) / common, jnp.log(common)
    seen = jnp.where(flipped, trials - wins, wins)

    def next_mass(mass: Array, count: Array, trials: Array) -> Array:
        return mass * odds * real(trials - count) * (1 / real(count + 1))

    def climb(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        below, mass = state
        passed = count < seen
        return below + mass * passed, jnp.where(passed, next_mass(mass, count, trials), mass)

    start = jnp.zeros_like(chance), jnp.exp(real(trials) * log_common)
    noise = uniform(stream, np.arange(len(trials), dtype=np.int32))
    quantile = opposite_quantile(*loop(seen.max(), climb, start), noise)

    def search(count: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        found, left, mass = state
        return found + integer(left > mass), left - mass, next_mass(mass, count, new_trials)

    # Rounding can carry a quantile past either end. These limits cut less than 1e-7 of the law.
    mean = real(new_trials) * (1 - common)
    most = jnp.minimum(new_trials, integer(mean + 6 * jnp.sqrt(mean)) + 5)
    first = (
        jnp.zeros_like(wins),
        jnp.maximum(quantile, 3e-8),
        jnp.exp(real(new_trials) * log_common),
    )
    found = jnp.minimum(loop(most.max(), search, first)[0], most)
    return jnp.where(flipped, new_trials - found, found)


_LANES = np.arange(48, dtype=np.int32)  # cells drawn at once, of any families


class Cells(NamedTuple):
    shapes: Float[Array, " cell"]  # the prior's counts
    levels: Int[Array, " cell"]
    firsts: Int[Array, " cell"]  # the cell of the same configuration and the first level
    old: Float[Array, " cell"]  # last round's probabilities, or zero
    # Results and scratch space.
    fresh: Float[Array, " cell"]
    variates: Float[Array, " cell"]
    logs: Float[Array, " cell"]


# A cluster sits the blocked step out if its tables have more cells than these, in all.
_BASE_CELLS, _CELLS_A_COLUMN, _MOST_CELLS = 4096, 64, MAX_TABLE_CELLS - len(_LANES)


def empty_cells(width: int) -> Cells:
    most = min(_BASE_CELLS + _CELLS_A_COLUMN * width, _MOST_CELLS)
    floats = jnp.zeros(most + len(_LANES), jnp.float32)
    return Cells(floats, integer(floats), integer(floats), *[floats] * 4)


def move_tables(
    stream: Stream, cells: Cells, counts: Int[Array, " cell"], total: Array
) -> tuple[Cells, Int[Array, " cell"]]:
    """Leave the probabilities in `fresh`, their logs in `logs`, and the counts at zero."""
    pieces = chunks(total, len(_LANES))

    def part(array: Array, piece: Array) -> Array:
        return window(array, _LANES.shape, piece * len(_LANES))

    def inside(piece: Array) -> Array:
        return piece * len(_LANES) + _LANES < total

    def shapes(piece: Array) -> Array:
        # A large shape is seldom rejected, so spare lanes do not prolong the draw.
        return jnp.where(inside(piece), real(part(counts, piece)) + part(cells.shapes, piece), 1e3)

    def over_levels(piece: Array, body: Callable[[Array, T], T], start: T) -> T:
        """Fold over each cell's configuration. `body` gets -1 in a lane that has run out."""
        levels = jnp.where(inside(piece), part(cells.levels, piece), 0)
        firsts = part(cells.firsts, piece)
        return loop(
            levels.max(), lambda m, x: body(jnp.where(m < levels, firsts + m, -1), x), start
        )

    def read(array: Array, index: Array, otherwise: float) -> Array:
        return jnp.where(index < 0, otherwise, take(array, jnp.maximum(index, 0)))

    def draw(piece: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start, used = piece * len(_LANES), part(counts, piece) > 0
        variates = put(state[0], log_gamma(substream(stream, 2 * piece), shapes(piece)), start)
        fresh = jnp.where(used, jnp.exp(part(variates, piece)), 0)
        old = jnp.where(used, part(state[2], piece), 0)
        return variates, put(state[1], fresh, start), put(state[2], old, start)

    variates, fresh, old = loop(pieces, draw, (cells.variates, cells.fresh, cells.old))
    zeros = jnp.zeros(_LANES.shape, jnp.float32)

    def reflect(piece: Array, variates: Array) -> Array:
        def add(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            return sums[0] + read(fresh, index, 0), sums[1] + read(old, index, 0)

        fresh_sum, old_sum = over_levels(piece, add, (zeros, zeros))
        own, noise = part(old, piece), substream(stream, 2 * piece + 1)
        mirrored = jnp.log(overrelax_gamma(noise, own * (fresh_sum / old_sum), shapes(piece)))
        result = jnp.where(own > 0, mirrored, part(variates, piece))
        return put(variates, result, piece * len(_LANES))

    variates = loop(pieces, reflect, variates)

    def normalise(piece: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start, own = piece * len(_LANES), part(variates, piece)
        top = over_levels(piece, lambda i, top: jnp.maximum(top, read(variates, i, -np.inf)), own)
        total = over_levels(
            piece, lambda i, total: total + jnp.exp(read(variates, i, -np.inf) - top), zeros
        )
        logs = put(state[0], own - top - jnp.log(total), start)
        # Zeroing the counts with something drawn from them keeps XLA from copying the table.
        zeroed = put(state[1], integer(own > jnp.finfo(jnp.float32).max), start)
        return logs, zeroed, put(state[2], jnp.exp(part(logs, piece)), start)

    logs, counts, fresh = loop(pieces, normalise, (cells.logs, counts, fresh))
    return cells._replace(old=old, fresh=fresh, variates=variates, logs=logs), counts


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

    most = jnp.minimum(_BASE_CELLS + _CELLS_A_COLUMN * target.num_columns, _MOST_CELLS)
    return loop(target.num_columns, add, real(0)) <= most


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
    cells, places, counts, total = loop(target.num_columns, lay_out, start)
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
    fits, tables, families, _ = loop(target.num_columns, take_up, before)
    slots = put(drawn.slots, slot, entry)
    drawn = Drawn(slots, entry + 1, fits, drawn.log_weights, tables, families, cells, places)
    return drawn, members._replace(table=counts)
