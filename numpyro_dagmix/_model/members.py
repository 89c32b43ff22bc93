"""One cluster's rows with identical ones merged, and the counts of a family over them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int, Int8

from numpyro_dagmix._model import bitsets
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._model.scalar import (
    UNROLL,
    at,
    bump,
    chunks,
    integer,
    loop,
    put,
    take,
    unrolled,
    window,
)
from numpyro_dagmix._model.target import Target

CHUNK = 48  # patterns handled by one vector operation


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


def gather_members(
    members: Members,
    target: Target,
    twin: Int[Array, " row"],
    labels: Int[Array, " row"],
    num_rows: Array,
    slot: Array,
) -> Members:
    """Collect the rows of one slot from among the first `num_rows`."""
    num_patterns = target.num_patterns * integer(num_rows > 0)

    def clear(chunk: Array, tallies: Array) -> Array:
        return put(tallies, jnp.zeros(CHUNK), chunk * CHUNK)

    def tally(row: Array, tallies: Array) -> Array:
        return bump(tallies, integer((at(labels, row) == slot) & (row < num_rows)), at(twin, row))

    tallies = unrolled(num_rows, tally, loop(chunks(num_patterns, CHUNK), clear, members.listed))
    return list_members(members, partial(at, tallies), num_patterns)._replace(listed=tallies)


def list_members(
    members: Members, weight_of: Callable[[Array], Array], num_patterns: Array
) -> Members:
    """Collect those of the first patterns that have some weight."""

    def keep(pattern: Array, state: tuple) -> tuple:
        chosen, weights, count, size = state
        weight = weight_of(pattern)
        chosen, weights = put(chosen, pattern, count), put(weights, weight, count)
        return chosen, weights, count + integer(weight > 0), size + weight

    start = (members.cells, members.weights, integer(0), integer(0))
    chosen, weights, count, size = loop(num_patterns, keep, start)
    return members._replace(
        codes=_columns_at(members.codes, members.patterns, chosen, count),
        weights=put(weights, jnp.zeros(UNROLL), count),
        length=count,
        size=size,
        cells=chosen,
    )


def locate(
    cells: Int[Array, " row"],
    codes: Int8[Array, "column row"],
    count: Array,
    levels: Int[Array, " column"],
    child: Array,
    parents: bitsets.Set,
) -> tuple[Int[Array, " row"], Int[Array, ""]]:
    """Each row's cell in a family's table, with the child varying fastest, and the table's size."""

    def add_column(cells: Array, column: Array, stride: Array, keep: int) -> Array:
        def add(chunk: Array, cells: Array) -> Array:
            start = chunk * CHUNK
            values = integer(window(codes, (1, CHUNK), column, start)[0])
            return put(cells, keep * window(cells, (CHUNK,), start) + stride * values, start)

        return loop(chunks(count, CHUNK), add, cells)

    def add_parent(parent: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        cells, stride = state
        return add_column(cells, parent, stride, 1), stride * at(levels, parent)

    start = (add_column(cells, child, integer(1), 0), at(levels, child))
    return bitsets.for_each(parents, add_parent, start)


def count_family(
    members: Members, target: Target, child: Array, parents: bitsets.Set
) -> tuple[Members, Int[Array, ""]]:
    """Fill `table` with the family's counts, and give its size. The caller must zero it again."""
    levels = target.graphs.levels
    cells, size = locate(members.cells, members.codes, members.length, levels, child, parents)

    table = tabulate(members.table, cells, members.weights[None], integer(0), members.length)
    return members._replace(cells=cells, table=table), size


def tabulate(
    table: Int[Array, " cell"],
    cells: Int[Array, " row"],
    weights: Int[Array, "choice row"],
    choice: Array,
    count: Array,
) -> Int[Array, " cell"]:
    """Add the weights to their cells, for `count` rows rounded up to a multiple of UNROLL."""

    def add(chunk: Array, table: Array) -> Array:
        places = window(cells, (UNROLL,), chunk * UNROLL)
        amounts = window(weights, (1, UNROLL), choice, chunk * UNROLL)[0]
        for lane in range(UNROLL):
            # The mask changes nothing, but lets the compiler drop its bounds check.
            table = bump(table, amounts[lane], places[lane] & (MAX_TABLE_CELLS - 1))
        return table

    return loop(chunks(count, UNROLL), add, table)
