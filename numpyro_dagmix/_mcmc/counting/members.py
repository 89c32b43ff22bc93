"""One cluster's rows with identical ones merged, and the counts of a family over them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int, Int8

from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import (
    UNROLL,
    at,
    bump,
    chunks,
    integer,
    loop,
    put,
    take,
    window,
)

# Patterns in one vector operation. LLVM unrolls a shorter loop, and then fails to vectorise it.
CHUNK = 96
# For each byte, the places of its set bits, and then of the others.
_BITS = np.arange(8, dtype=np.int32)
_SET_BITS = np.argsort(~np.arange(256)[:, None] >> _BITS & 1, kind="stable").astype(np.int32)


class Members(NamedTuple):
    """A pattern is a distinct row of the table, and a member is a pattern in this cluster."""

    patterns: Int8[Array, "column pattern"]
    codes: Int8[Array, "column member"]
    weights: Int[Array, " member"]  # zero from `length` to the next multiple of UNROLL
    length: Int[Array, ""]
    size: Int[Array, ""]  # the sum of the weights
    # Scratch space.
    cells: Int[Array, " member"]
    listed: Int[Array, " entry"]
    table: Int[Array, " cell"]  # all zero between uses, as is `totals`
    totals: Int[Array, " configuration"]


def padded_length(num_rows: int) -> int:
    return CHUNK * -(-(num_rows + UNROLL) // CHUNK)


def _columns_at(
    into: Int8[Array, "column chosen"], codes: Int8[Array, "column row"], rows: Array, count: Array
) -> Int8[Array, "column chosen"]:
    def copy_chunk(chunk: Array, into: Array) -> Array:
        chosen = window(rows, (CHUNK,), chunk * CHUNK)

        def copy(column: Array, into: Array) -> Array:
            values = take(codes.ravel(), column * codes.shape[1] + chosen)
            return put(into, values, column, chunk * CHUNK)

        return loop(len(codes), copy, into)

    return loop(chunks(count, CHUNK), copy_chunk, into)


def empty_members(target: Target, codes: Int8[Array, "column row"]) -> Members:
    """`codes` is the table with its missing cells filled in."""
    width, rows = target.codes.shape
    length = padded_length(rows)
    blank = jnp.zeros((width, length), jnp.int8)
    examples = jnp.pad(target.examples, (0, length - rows))
    return Members(
        patterns=_columns_at(blank, codes, examples, target.num_patterns),
        codes=blank,
        weights=jnp.zeros(length, jnp.int32),
        length=integer(0),
        size=integer(0),
        cells=jnp.zeros(length, jnp.int32),
        listed=jnp.zeros(2 * length + CHUNK, jnp.int32),
        table=jnp.zeros(MAX_TABLE_CELLS, jnp.int32),
        totals=jnp.zeros(MAX_TABLE_CELLS // 2, jnp.int32),
    )


def list_members(
    members: Members, weights: Int[Array, "choice pattern"], choice: Array, num_patterns: Array
) -> Members:
    """Collect those of the first patterns that have some weight."""
    members = name_members(members, weights, choice, num_patterns)
    codes = _columns_at(members.codes, members.patterns, members.cells, members.length)
    return members._replace(codes=codes)


def name_members(
    members: Members, weights: Int[Array, "choice pattern"], choice: Array, num_patterns: Array
) -> Members:
    """`list_members` without the codes. The members' patterns are left in `cells`."""

    def keep(chunk: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (chosen, count), start = state, chunk * len(_BITS)
        present = window(weights, (1, len(_BITS)), choice, start)[0] > 0
        byte = (integer(present & (start + _BITS < num_patterns)) << _BITS).sum(dtype=jnp.int32)
        chosen = put(chosen, start + at(jnp.asarray(_SET_BITS), byte), count)
        return chosen, count + lax.population_count(byte)

    chosen, count = loop(chunks(num_patterns, len(_BITS)), keep, (members.cells, integer(0)))

    def weigh(chunk: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        start = chunk * CHUNK
        found = take(weights.ravel(), choice * weights.shape[1] + window(chosen, (CHUNK,), start))
        found = jnp.where(start + np.arange(CHUNK, dtype=np.int32) < count, found, 0)
        return put(state[0], found, start), state[1] + found.sum(dtype=jnp.int32)

    kept, size = loop(chunks(count, CHUNK), weigh, (members.weights, integer(0)))
    return members._replace(weights=kept, length=count, size=size, cells=chosen)


def locate(
    cells: Int[Array, " row"],
    codes: Int8[Array, "column row"],
    count: Array,
    levels: Int[Array, " column"],
    child: Array,
    parents: bitsets.Set,
    origin: ArrayLike = 0,
    first_cell: ArrayLike = 0,
) -> tuple[Int[Array, " row"], Int[Array, ""]]:
    """Each row's cell in a family's table, with the child varying fastest, and the table's size.

    They are written from `origin` on, and numbered from `first_cell`.
    """

    def add_column(cells: Array, column: Array, stride: Array, first: bool) -> Array:
        def add(chunk: Array, cells: Array) -> Array:
            start = chunk * CHUNK
            values = integer(window(codes, (1, CHUNK), column, start)[0])
            so_far = first_cell if first else window(cells, (CHUNK,), origin + start)
            return put(cells, so_far + stride * values, origin + start)

        return loop(chunks(count, CHUNK), add, cells)

    def add_parent(parent: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        cells, stride = state
        return add_column(cells, parent, stride, False), stride * at(levels, parent)

    start = (add_column(cells, child, integer(1), True), at(levels, child))
    return bitsets.for_each(parents, add_parent, start)


def count_family(
    members: Members, target: Target, child: Array, parents: bitsets.Set
) -> tuple[Members, Int[Array, ""]]:
    """Fill `table` with the family's counts, and give its size. The caller must zero it again."""
    levels = target.graphs.levels
    cells, size = locate(members.cells, members.codes, members.length, levels, child, parents)
    table = tabulate(members.table, members, partial(window, cells, (UNROLL,)))
    return members._replace(cells=cells, table=table), size


def tabulate(
    table: Int[Array, " cell"], members: Members, cells_from: Callable[[Array], Array]
) -> Int[Array, " cell"]:
    """Add the members' weights to their cells, which `cells_from` gives UNROLL at a time."""

    def add(chunk: Array, table: Array) -> Array:
        places = cells_from(chunk * UNROLL)
        amounts = window(members.weights, (UNROLL,), chunk * UNROLL)
        for lane in range(UNROLL):
            # The mask changes nothing, but lets the compiler drop its bounds check.
            table = bump(table, amounts[lane], places[lane] & (MAX_TABLE_CELLS - 1))
        return table

    return loop(chunks(members.length, UNROLL), add, table)
