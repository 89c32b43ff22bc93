"""The BDeu marginal likelihood of one column given its parents."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Int8

from numpyro_dagmix._model import bitsets
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._model.scalar import (
    after,
    at,
    bump,
    chunks,
    integer,
    loop,
    put,
    real,
    take,
    window,
)
from numpyro_dagmix._model.target import LogGamma, Target

ROWS_AT_ONCE, CELLS_AT_ONCE = 32, 16


class Score(NamedTuple):
    """A log probability, `whole + rest`. Differences stay accurate however large the two are."""

    whole: Int[Array, "*batch"]
    rest: Float[Array, "*batch"]

    def plus(self, other: "Score") -> "Score":
        return Score(self.whole + other.whole, self.rest + other.rest)

    def minus(self, other: "Score") -> "Score":
        return Score(self.whole - other.whole, self.rest - other.rest)

    def plus_float(self, term: Float[Array, "*batch"]) -> "Score":
        rest = self.rest + term
        return Score(self.whole + integer(rest), rest - real(integer(rest)))

    def value(self) -> Float[Array, "*batch"]:
        return real(self.whole) + self.rest


def zero_score(*shape: int) -> Score:
    return Score(jnp.zeros(shape, jnp.int32), jnp.zeros(shape, jnp.float32))


def _log_gamma_step(count: Array, pseudo: Array) -> Array:
    """log Gamma(count + pseudo) - log Gamma(count) for count >= 1, without cancellation."""

    def stirling(x: Array) -> Array:
        inverse = 1 / x
        square = inverse * inverse
        return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260)))

    # Stirling's series is good to float32 from 3 up, so step there first.
    shifted = count + 2
    growth = 1 + pseudo / shifted
    # Restoring what rounding `growth` lost gives log1p from the logarithm, which vectorises.
    log_growth = jnp.log(growth) + (pseudo - (growth * shifted - shifted)) / (growth * shifted)
    ratio = pseudo / shifted
    series = ratio * (1 - ratio * (1 / 2 - ratio * (1 / 3 - ratio * (1 / 4 - ratio / 5))))
    log_growth = jnp.where(ratio < 0.05, series, log_growth)
    steps = (1 + pseudo / count) * (1 + pseudo / (count + 1))
    return (
        (shifted - 0.5) * log_growth
        + pseudo * (jnp.log(shifted + pseudo) - 1)
        + (stirling(shifted + pseudo) - stirling(shifted))
        - jnp.log(steps)
    )


def log_rising(counts: Int[Array, "*batch"], pseudo: Array, table: LogGamma) -> Score:
    """log Gamma(pseudo + count) - log Gamma(pseudo), for each count."""
    step = _log_gamma_step(real(jnp.maximum(counts, 1)), pseudo)
    log_gamma_pseudo = _log_gamma_step(real(1), pseudo) - jnp.log(pseudo)
    rest = take(table.fraction, counts) + step - log_gamma_pseudo
    return Score(take(table.whole, counts), jnp.where(counts > 0, rest, 0))


class Members(NamedTuple):
    """One cluster's distinct rows, and the scratch space for scoring them."""

    codes: Int8[Array, "column member"]
    weights: Int[Array, " member"]
    count: Int[Array, ""]
    size: Int[Array, ""]  # the sum of the weights
    rows: Int[Array, " member"]
    place: Int[Array, " twin"]  # valid only where `rows` points back
    cells: Int[Array, " member"]
    table: Int[Array, " cell"]  # all zero between scores
    touched: Int[Array, " entry"]


def empty_members(target: Target) -> Members:
    width, rows = target.codes.shape
    length = ROWS_AT_ONCE * (-(-rows // ROWS_AT_ONCE) | 1)
    vector = jnp.zeros(length, jnp.int32)
    return Members(
        jnp.zeros((width, length), jnp.int8),
        vector,
        integer(0),
        integer(0),
        vector,
        vector,
        vector,
        jnp.zeros(MAX_TABLE_CELLS * 2, jnp.int32),
        jnp.zeros(2 * length + CELLS_AT_ONCE, jnp.int32),
    )


def gather_members(
    members: Members,
    codes: Int8[Array, "column row"],
    twin: Int[Array, " row"],
    labels: Int[Array, " row"],
    num_rows: Array,
    slot: Array,
) -> Members:
    """Collect the rows of one slot from among the first `num_rows`, merging twins."""

    def select(row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, size = state
        return put(chosen, row, size), size + integer(at(labels, row) == slot)

    chosen, size = loop(num_rows, select, (members.cells, integer(0)))

    def claim(index: Array, place: Array) -> Array:
        return put(place, index, at(twin, at(chosen, index)))

    # The last twin to claim a place stands for them all.
    place = loop(size, claim, members.place)
    tallies = loop(size, lambda index, weights: put(weights, 0, index), members.rows)
    tallies = loop(size, lambda i, t: bump(t, 1, at(place, at(twin, at(chosen, i)))), tallies)

    def keep(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, weights, count = state
        weight = at(tallies, index)
        rows = put(rows, at(chosen, index), count)
        return rows, put(weights, weight, count), count + integer(weight > 0)

    rows, weights, count = loop(size, keep, (members.touched, members.weights, integer(0)))

    def copy(index: Array, local: Array) -> Array:
        return put(local, window(codes, (len(codes), 1), 0, at(rows, index)), 0, index)

    local = loop(count, copy, members.codes)
    return Members(local, weights, count, size, tallies, place, chosen, members.table, rows)


def family_score(
    members: Members, target: Target, child: Array, parents: bitsets.Set, strength: Array
) -> tuple[Members, Score]:
    """log m(X_child | X_parents). The cost follows the members, not the size of the table."""
    levels = at(target.graphs.levels, child)
    num_chunks = chunks(members.count, ROWS_AT_ONCE)

    def add_column(cells: Array, column: Array, stride: Array, keep: int) -> Array:
        def add(chunk: Array, cells: Array) -> Array:
            start = chunk * ROWS_AT_ONCE
            values = integer(window(members.codes, (1, ROWS_AT_ONCE), column, start)[0])
            return put(cells, keep * window(cells, (ROWS_AT_ONCE,), start) + stride * values, start)

        return loop(num_chunks, add, cells)

    def add_parent(parent: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        cells, stride = state
        return add_column(cells, parent, stride, 1), stride * at(target.graphs.levels, parent)

    cells = add_column(members.cells, child, integer(1), 0)
    cells, num_cells = bitsets.for_each(parents, add_parent, (cells, levels))

    def tally(state: tuple[Array, Array, Array], entry: Array, weight: Array) -> tuple:
        table, touched, used = state
        table = bump(table, weight, entry)
        return table, put(touched, entry, used), used + integer(at(table, entry) == weight)

    def count_cell(index: Array, state: tuple) -> tuple:
        return tally(state, at(cells, index), at(members.weights, index))

    state = loop(members.count, count_cell, (members.table, members.touched, integer(0)))
    used_cells = state[2]

    # The configurations' totals go after the cells.
    def read_cell(index: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        cell = at(state[1], index)
        total = num_cells + jax.lax.div(cell, levels)
        return put(found[0], total, index), put(found[1], at(state[0], cell), index)

    totals, spare = loop(used_cells, read_cell, (cells, members.rows))
    table, touched, used = loop(
        used_cells, lambda index, state: tally(state, at(totals, index), at(spare, index)), state
    )
    pseudo = strength / real(num_cells)

    def add_terms(chunk: Array, score: Score) -> Score:
        index = chunk * CELLS_AT_ONCE + np.arange(CELLS_AT_ONCE, dtype=np.int32)
        entries = window(touched, (CELLS_AT_ONCE,), chunk * CELLS_AT_ONCE)
        counts = jnp.where(index < used, take(table, entries), 0)
        is_cell = index < used_cells
        terms = log_rising(counts, pseudo * real(jnp.where(is_cell, 1, levels)), target.log_gamma)
        whole, rest = (jnp.where(is_cell, part, -part).sum(dtype=part.dtype) for part in terms)
        return score.plus(Score(whole, rest))

    score = loop(chunks(used, CELLS_AT_ONCE), add_terms, zero_score())
    # Waiting on the score orders the reads before the writes; XLA would copy the table otherwise.
    table = loop(after(score.rest, used), lambda i, t: put(t, 0, at(touched, i)), table)
    return members._replace(cells=totals, rows=spare, table=table, touched=touched), score
