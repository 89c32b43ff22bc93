"""Over-relaxation (Adler 1981; Neal 1998): a variate moves to the far side of its law.

Gibbs steps cross a narrow ridge of the posterior as a random walk. When the labels and the
parameters are both reflected in turn, successive steps keep their direction. Each reflection is
reversible, and leaves its law as it was.

The weights and tables of a blocked step are kept from round to round, and reflected. A Dirichlet
vector is a set of Gamma variates divided by their sum, and is independent of that sum. So the last
round's proportions, scaled to the sum of fresh variates, are Gamma variates too.

Each distinct row's counts go to the opposite quantile of their binomial law. For float32's sake,
equal rows are grouped by 100 at most, and a count stops six standard deviations and five rows above
its mean, which cuts less than 1e-7 of its law.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from numpyro_dagmix._mcmc import scores
from numpyro_dagmix._mcmc.dags import Parents, table_cells
from numpyro_dagmix._mcmc.scores import CHUNK, UNROLL, Members, PatternCounts
from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla.loops import T, at, chunks, fold, integer, loop, put, real, take, window
from numpyro_dagmix._xla.noise import Stream, log_gamma, substream, uniform

Counts = Int[Array, " draw"]
Floats = Float[Array, " draw"]
_LANES = np.arange(48, dtype=np.int32)  # cells drawn at once, of any families
_PIECE = np.arange(8, dtype=np.int32)  # cells of one family copied at once
# A cluster sits the blocked step out if its tables have more cells than these, in all.
_BASE_CELLS, _CELLS_A_COLUMN, _MOST_CELLS = 4096, 64, MAX_TABLE_CELLS - len(_LANES)


def log_mirror_ratio(offset: Array, mode: Array) -> Array:
    """A Gamma variate is mode * (1 + offset) ** 3. Its log density at -offset, less that here."""
    square = offset * offset
    series = offset * square * square * (1 / 5 + square * (1 / 7 + square / 9))
    closed = jnp.log((1 + offset) / (1 - offset)) / 2 - offset * (1 + square / 3)
    return -6 * mode * jnp.where(square < 1 / 16, series, closed)


def overrelax_gamma(stream: Stream, variates: Floats, shape: Floats) -> Floats:
    """A Metropolis step on the cube roots, whose law is nearly symmetric. Shapes are 1 or more."""
    mode = shape - 1 / 3
    offset = jnp.exp(jnp.log(variates / mode) / 3) - 1
    noise = uniform(stream, np.arange(len(shape), dtype=np.int32))
    accept = (offset < 1) & (jnp.log(noise) < log_mirror_ratio(offset, mode))
    return jnp.where(accept, mode * (1 - offset) ** 3, variates)


def opposite_quantile(below: Array, mass: Array, noise: Array) -> Array:
    """The quantile opposite to a uniform point between `below` and `below + mass`."""
    return 1 - below - mass * noise


def overrelax_binomial(
    stream: Stream, trials: Counts, wins: Counts, new_trials: Counts, chance: Floats
) -> Counts:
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

    def climb(count: Array, below: Array, mass: Array) -> tuple[Array, Array]:
        passed = count < seen
        return below + mass * passed, jnp.where(passed, next_mass(mass, count, trials), mass)

    below, mass = fold(seen.max(), climb, jnp.zeros_like(odds), jnp.exp(real(trials) * log_common))
    noise = uniform(stream, np.arange(len(trials), dtype=np.int32))
    quantile = opposite_quantile(below, mass, noise)

    def search(count: Array, found: Array, left: Array, mass: Array) -> tuple[Array, Array, Array]:
        return found + integer(left > mass), left - mass, next_mass(mass, count, new_trials)

    # Rounding can carry a quantile past either end. These limits cut less than 1e-7 of the law.
    mean = real(new_trials) * (1 - common)
    most = jnp.minimum(new_trials, integer(mean + 6 * jnp.sqrt(mean)) + 5)
    left, mass = jnp.maximum(quantile, 3e-8), jnp.exp(real(new_trials) * log_common)
    found = jnp.minimum(fold(most.max(), search, jnp.zeros_like(wins), left, mass)[0], most)
    return jnp.where(flipped, new_trials - found, found)


class Cells(NamedTuple):
    """One cluster's tables. They lie end to end, so that small ones fill a vector."""

    shapes: Float[Array, " cell"]  # the prior's counts
    levels: Int[Array, " cell"]
    firsts: Int[Array, " cell"]  # the cell of the same configuration and the first level
    old: Float[Array, " cell"]  # last round's probabilities, or zero
    # Results and scratch space.
    fresh: Float[Array, " cell"]
    variates: Float[Array, " cell"]
    logs: Float[Array, " cell"]


def move_tables(
    stream: Stream, cells: Cells, counts: Int[Array, " cell"], total: Array
) -> tuple[Cells, Int[Array, " cell"]]:
    """Reflect the first `total` cells. Gives them in `fresh` and `logs`, and the counts zeroed.

    Only cells that hold a row are reflected: the others have no far side, and keep a fresh draw.
    """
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

    def draw(piece: Array, variates: Array, fresh: Array, old: Array) -> tuple[Array, Array, Array]:
        start, used = piece * len(_LANES), part(counts, piece) > 0
        variates = put(variates, log_gamma(substream(stream, 2 * piece), shapes(piece)), start)
        fresh = put(fresh, jnp.where(used, jnp.exp(part(variates, piece)), 0), start)
        return variates, fresh, put(old, jnp.where(used, part(old, piece), 0), start)

    variates, fresh, old = fold(pieces, draw, cells.variates, cells.fresh, cells.old)
    zeros = jnp.zeros(_LANES.shape, jnp.float32)

    def reflect(piece: Array, variates: Array) -> Array:
        def add(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            fresh_sum, old_sum = sums
            return fresh_sum + read(fresh, index, 0), old_sum + read(old, index, 0)

        fresh_sum, old_sum = over_levels(piece, add, (zeros, zeros))
        own, noise = part(old, piece), substream(stream, 2 * piece + 1)
        mirrored = jnp.log(overrelax_gamma(noise, own * (fresh_sum / old_sum), shapes(piece)))
        result = jnp.where(own > 0, mirrored, part(variates, piece))
        return put(variates, result, piece * len(_LANES))

    variates = loop(pieces, reflect, variates)

    def normalise(
        piece: Array, logs: Array, counts: Array, fresh: Array
    ) -> tuple[Array, Array, Array]:
        start, own = piece * len(_LANES), part(variates, piece)
        top = over_levels(piece, lambda i, top: jnp.maximum(top, read(variates, i, -np.inf)), own)
        total = over_levels(
            piece, lambda i, total: total + jnp.exp(read(variates, i, -np.inf) - top), zeros
        )
        logs = put(logs, own - top - jnp.log(total), start)
        # Zeroing the counts with something drawn from them keeps XLA from copying the table.
        zeroed = put(counts, integer(own > jnp.finfo(jnp.float32).max), start)
        return logs, zeroed, put(fresh, jnp.exp(part(logs, piece)), start)

    logs, counts, fresh = fold(pieces, normalise, cells.logs, counts, fresh)
    return cells._replace(old=old, fresh=fresh, variates=variates, logs=logs), counts


class MixtureParameters(NamedTuple):
    """The weights and tables on which a blocked step conditions."""

    slots: Int[Array, " entry"]  # of the clusters that take part, in the order they were entered
    entered: Int[Array, ""]  # how many those are
    fits: Float[Array, "entry pattern"]  # log probability under the drawn tables
    log_weights: Float[Array, " slot+1"]  # the last is that of all the clusters not yet seen
    tables: Float[Array, "slot child kept"]  # zero until drawn; a larger table is not kept
    families: UInt32[Array, "slot child word"]  # the parents that each was drawn for
    # Scratch space.
    cells: Cells
    places: Int[Array, " child_by_pattern"]  # a pattern's cell in each family


def no_parameters(target: Target, slots: int) -> MixtureParameters:
    """Room for the parameters, before any is drawn."""
    (width, words), length = target.graphs.allowed.shape, scores.padded_length(len(target.examples))
    kept = target.region + -target.region % len(_PIECE)
    most = min(_BASE_CELLS + _CELLS_A_COLUMN * width, _MOST_CELLS)
    floats = jnp.zeros(most + len(_LANES), jnp.float32)
    return MixtureParameters(
        slots=jnp.zeros(slots, jnp.int32),
        entered=integer(0),
        fits=jnp.zeros((slots, length), jnp.float32),
        log_weights=jnp.full(slots + 1, -jnp.inf, jnp.float32),
        tables=jnp.zeros((slots, width, kept), jnp.float32),
        families=jnp.zeros((slots, width, words), jnp.uint32),
        cells=Cells(floats, integer(floats), integer(floats), *[floats] * 4),
        places=jnp.zeros(width * length, jnp.int32),
    )


def weight_shape(sizes: Array) -> Array:
    """Under the Dirichlet process, occupied clusters' weights are Dirichlet(sizes)."""
    return real(sizes)


def move_weights(
    stream: Stream, log_weights: Array, sizes: Int[Array, " slot"], concentration: Array
) -> Float[Array, " slot+1"]:
    """The log weights with the occupied slots' reflected, and the unseen clusters' drawn afresh."""
    occupied = jnp.append(sizes > 0, False)
    shapes = jnp.append(weight_shape(jnp.maximum(sizes, 1)), concentration)
    draws = jnp.exp(log_gamma(substream(stream, 0), shapes))
    fresh, old = jnp.where(occupied, draws, 0), jnp.where(occupied, jnp.exp(log_weights), 0)
    mirrored = overrelax_gamma(substream(stream, 1), old * (fresh.sum() / old.sum()), shapes)
    variates = jnp.where(old > 0, mirrored, put(fresh, draws[-1], len(sizes)))
    return jnp.log(variates / (variates.sum() + 1e-30))


def tables_fit(target: Target, parents: Parents) -> Bool[Array, ""]:
    """Whether a cluster with this DAG has few enough cells to take part in a blocked step."""

    def add(child: Array, cells: Array) -> Array:
        return cells + table_cells(target.graphs, child, at(parents, child))

    most = jnp.minimum(_BASE_CELLS + _CELLS_A_COLUMN * target.num_columns, _MOST_CELLS)
    return loop(target.num_columns, add, real(0)) <= most


def enter_cluster(
    stream: Stream,
    parameters: MixtureParameters,
    members: Members,
    target: Target,
    pattern_counts: PatternCounts,
    slot: Array,
    parents: Parents,
    strength: Array,
) -> tuple[MixtureParameters, Members]:
    """Move the cluster's tables under their posterior, and score every pattern under them."""
    slots, entry, fits, log_weights, tables, families, cells, places = parameters
    patterns, length, levels = target.num_patterns, fits.shape[1], target.graphs.levels
    members = scores.find_members(members, pattern_counts, slot, patterns)

    def lay_out(
        child: Array, cells: Cells, places: Array, counts: Array, first: Array
    ) -> tuple[Cells, Array, Array, Array]:
        family, own_levels = at(parents, child), at(levels, child)
        places, size = scores.locate(
            places, members.patterns, patterns, levels, child, family, child * length, first
        )
        kept = (size <= tables.shape[2]) & (at(families, slot, child) == family).all()

        def cells_from(member: Array) -> Array:
            return take(places, child * length + window(members.cells, (UNROLL,), member))

        def describe(piece: Array, cells: Cells) -> Cells:
            start, shape = piece * len(_PIECE), prior_count(strength, real(size))
            old = window(tables, (1, 1, len(_PIECE)), slot, child, start)[0, 0]
            configurations = integer((real(start + _PIECE) + 0.5) / real(own_levels))
            return cells._replace(
                shapes=put(cells.shapes, jnp.full(_PIECE.shape, shape), first + start),
                levels=put(cells.levels, jnp.full(_PIECE.shape, own_levels), first + start),
                firsts=put(cells.firsts, first + configurations * own_levels, first + start),
                old=put(cells.old, jnp.where(kept, old, 0), first + start),
            )

        cells = loop(chunks(size, len(_PIECE)), describe, cells)
        return cells, places, scores.tabulate(counts, members, cells_from), first + size

    def take_up(
        child: Array, fits: Array, tables: Array, families: Array, first: Array
    ) -> tuple[Array, Array, Array, Array]:
        size = integer(table_cells(target.graphs, child, at(parents, child)))

        def keep(piece: Array, tables: Array) -> Array:
            start = piece * len(_PIECE)
            return put(tables, window(cells.fresh, _PIECE.shape, first + start), slot, child, start)

        def add(chunk: Array, fits: Array) -> Array:
            start = chunk * CHUNK
            so_far = jnp.where(child > 0, window(fits, (1, CHUNK), entry, start)[0], 0)
            terms = take(cells.logs, window(places, (CHUNK,), child * length + start))
            return put(fits, so_far + terms, entry, start)

        fits = loop(chunks(patterns, CHUNK), add, fits)
        tables = loop(chunks(size, len(_PIECE)), keep, tables)
        return fits, tables, put(families, at(parents, child), slot, child), first + size

    width, zero = target.num_columns, integer(0)
    cells, places, counts, total = fold(width, lay_out, cells, places, members.table, zero)
    cells, counts = move_tables(stream, cells, counts, total)
    fits, tables, families, _ = fold(width, take_up, fits, tables, families, zero)
    slots = put(slots, slot, entry)
    moved = MixtureParameters(slots, entry + 1, fits, log_weights, tables, families, cells, places)
    return moved, members._replace(table=counts)
