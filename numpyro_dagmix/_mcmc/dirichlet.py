"""Draw a cluster's tables from their posterior, Equation 12, and score every pattern under them.

The tables of all its families lie end to end, so that small ones fill a vector of Gamma variates.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Int8

from numpyro_dagmix._mcmc import scores
from numpyro_dagmix._mcmc.dags import Parents, table_cells
from numpyro_dagmix._mcmc.scores import CHUNK
from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla.loops import at, chunks, fold, integer, loop, put, real, take, window
from numpyro_dagmix._xla.noise import Stream, log_gamma, substream

_LANES = np.arange(48, dtype=np.int32)  # cells drawn at once, of any families
_PIECE = np.arange(8, dtype=np.int32)  # cells of one family described at once
# Tables are not drawn for a cluster that has more cells than these, in all.
_BASE_CELLS, _CELLS_A_COLUMN, _MOST_CELLS = 4096, 64, MAX_TABLE_CELLS - len(_LANES)


class JoinedTables(NamedTuple):
    """Scratch space for one cluster's tables."""

    places: Int[Array, " child_by_pattern"]  # a pattern's cell in each family
    counts: Int[Array, " any_cell"]  # all zero between uses
    pseudo: Float[Array, " cell"]  # the prior's counts
    levels: Int[Array, " cell"]  # of the child
    firsts: Int[Array, " cell"]  # the cell of the same configuration and the first level
    variates: Float[Array, " cell"]  # logs of Gamma variates
    logs: Float[Array, " cell"]  # of the drawn probabilities


def empty_tables(target: Target) -> JoinedTables:
    width, rows = target.codes.shape
    cells = min(_BASE_CELLS + _CELLS_A_COLUMN * width, _MOST_CELLS) + len(_LANES)
    floats, whole = jnp.zeros(cells, jnp.float32), jnp.zeros(cells, jnp.int32)
    places = jnp.zeros(width * scores.padded_length(rows), jnp.int32)
    counts = jnp.zeros(1 << (cells - 1).bit_length(), jnp.int32)
    return JoinedTables(places, counts, floats, whole, whole, floats, floats)


def tables_fit(target: Target, parents: Parents) -> Bool[Array, ""]:
    """Whether a cluster with this DAG has few enough cells for `draw_tables`."""

    def add(child: Array, cells: Array) -> Array:
        return cells + table_cells(target.graphs, child, at(parents, child))

    most = jnp.minimum(_BASE_CELLS + _CELLS_A_COLUMN * target.num_columns, _MOST_CELLS)
    return loop(target.num_columns, add, real(0)) <= most


def draw_tables(
    stream: Stream,
    tables: JoinedTables,
    target: Target,
    patterns: Int8[Array, "column pattern"],
    held: Int[Array, " pattern"],
    parents: Parents,
    strength: Array,
) -> JoinedTables:
    """The drawn tables of a cluster that has this DAG, and holds so many rows of each pattern."""
    count, levels = target.num_patterns, target.graphs.levels

    def lay_out(child: Array, tables: JoinedTables, first: Array) -> tuple[JoinedTables, Array]:
        family, origin = at(parents, child), child * len(held)
        places, size = scores.locate(
            tables.places, patterns, count, levels, child, family, origin=origin, first_cell=first
        )
        counts = scores.tabulate(tables.counts, places, held, count, origin=origin)
        tables = tables._replace(places=places, counts=counts)
        return _describe(tables, first, size, at(levels, child), strength), first + size

    tables, total = fold(target.num_columns, lay_out, tables, integer(0))
    return _draw_dirichlet(stream, tables, total)


def _describe(
    tables: JoinedTables, first: Array, size: Array, levels: Array, strength: Array
) -> JoinedTables:
    """Enter the prior and the shape of a table that has `size` cells, from the cell `first` on."""
    pseudo = prior_count(strength, real(size))

    def describe(piece: Array, tables: JoinedTables) -> JoinedTables:
        start = piece * len(_PIECE)
        configurations = integer((real(start + _PIECE) + 0.5) / real(levels))
        return tables._replace(
            pseudo=put(tables.pseudo, jnp.full(_PIECE.shape, pseudo), first + start),
            levels=put(tables.levels, jnp.full(_PIECE.shape, levels), first + start),
            firsts=put(tables.firsts, first + configurations * levels, first + start),
        )

    return loop(chunks(size, len(_PIECE)), describe, tables)


def posterior_shapes(counts: Int[Array, " lane"], pseudo: Float[Array, " lane"]) -> Array:
    return real(counts) + pseudo


def _draw_dirichlet(stream: Stream, tables: JoinedTables, total: Array) -> JoinedTables:
    """The first `total` cells' Gamma variates, each over the sum of its configuration's."""
    pieces = chunks(total, len(_LANES))

    def part(array: Array, piece: Array, outside: float) -> Array:
        start = piece * len(_LANES)
        return jnp.where(start + _LANES < total, window(array, _LANES.shape, start), outside)

    def draw(piece: Array, variates: Array) -> Array:
        # A large shape is seldom rejected, so spare lanes do not prolong the draw.
        shapes = posterior_shapes(part(tables.counts, piece, 0), part(tables.pseudo, piece, 1e3))
        return put(variates, log_gamma(substream(stream, piece), shapes), piece * len(_LANES))

    variates = loop(pieces, draw, tables.variates)

    def normalise(piece: Array, logs: Array, counts: Array) -> tuple[Array, Array]:
        levels, firsts = part(tables.levels, piece, 1), part(tables.firsts, piece, 0)

        def add_level(level: Array, top: Array, sums: Array) -> tuple[Array, Array]:
            variate = take(variates, firsts + jnp.minimum(level, levels - 1))
            higher = jnp.maximum(top, variate)
            term = jnp.where(level < levels, jnp.exp(variate - higher), 0)
            return higher, sums * jnp.exp(top - higher) + term

        own, start = part(variates, piece, 0), piece * len(_LANES)
        top, sums = fold(levels.max(), add_level, own, jnp.zeros_like(own))
        # The zeros wait for the variates, which orders the reads of the counts before the writes.
        return put(logs, own - top - jnp.log(sums), start), put(counts, top > jnp.inf, start)

    logs, counts = fold(pieces, normalise, tables.logs, tables.counts)
    return tables._replace(counts=counts, variates=variates, logs=logs)


def score_patterns(
    fits: Float[Array, "entry pattern"], entry: Array, tables: JoinedTables, target: Target
) -> Float[Array, "entry pattern"]:
    """`fits` with each pattern's log probability under the drawn tables in row `entry`."""

    def score_chunk(chunk: Array, fits: Array) -> Array:
        start = chunk * CHUNK

        def add(child: Array, sums: Array) -> Array:
            places = window(tables.places, (CHUNK,), child * fits.shape[1] + start)
            return sums + take(tables.logs, places)

        return put(fits, loop(target.num_columns, add, jnp.zeros(CHUNK, jnp.float32)), entry, start)

    return loop(chunks(target.num_patterns, CHUNK), score_chunk, fits)
