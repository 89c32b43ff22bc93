"""The BDeu marginal likelihood of a column given its parents, counted over distinct rows.

Equal rows are exchangeable, so moves can work on how many rows of each pattern a slot holds, at a
cost that follows the distinct rows. Labels are dealt out again afterwards.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, Int8

from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._model.target import LogGamma, Target
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import at, bump, chunks, fold, integer, loop, put, real, take, window
from numpyro_dagmix._xla.noise import Stream, below

# Patterns in one vector operation. LLVM unrolls a shorter loop, and then fails to vectorise it.
CHUNK = 96
UNROLL = 8  # members counted in one turn of a loop, which costs more than a load and a store
CELLS_AT_ONCE = 16  # whose log Gamma terms are worked out together
# For each byte, the places of its set bits, and then of the others.
_BITS = np.arange(8, dtype=np.int32)
_SET_BITS = np.argsort(~np.arange(256)[:, None] >> _BITS & 1, kind="stable").astype(np.int32)
PatternCounts = Int[Array, "slot pattern"]


class Members(NamedTuple):
    """One cluster's members: the patterns, or distinct rows, of which it holds some rows."""

    patterns: Int8[Array, "column pattern"]
    width: Int[Array, ""]  # the columns that are not padding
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


def _copy_rows(
    into: Array, codes: Array, width: ArrayLike, rows: Array, count: Array
) -> Int8[Array, "column chosen"]:
    """`into` with `codes[:width, rows[:count]]` at its start."""

    def copy_chunk(chunk: Array, into: Array) -> Array:
        chosen = window(rows, (CHUNK,), chunk * CHUNK)

        def copy(column: Array, into: Array) -> Array:
            values = take(codes.ravel(), column * codes.shape[1] + chosen)
            return put(into, values, column, chunk * CHUNK)

        return loop(width, copy, into)

    return loop(chunks(count, CHUNK), copy_chunk, into)


def empty_members(target: Target, codes: Int8[Array, "column row"]) -> Members:
    """A cluster of no rows, for a table whose missing cells are filled in as in `codes`."""
    width, rows = target.codes.shape
    length = padded_length(rows)
    blank = jnp.zeros((width, length), jnp.int8)
    examples = jnp.pad(target.examples, (0, length - rows))
    return Members(
        patterns=_copy_rows(blank, codes, target.num_columns, examples, target.num_patterns),
        width=integer(target.num_columns),
        codes=blank,
        weights=jnp.zeros(length, jnp.int32),
        length=integer(0),
        size=integer(0),
        cells=jnp.zeros(length, jnp.int32),
        listed=jnp.zeros(2 * length + CHUNK, jnp.int32),
        table=jnp.zeros(MAX_TABLE_CELLS, jnp.int32),
        totals=jnp.zeros(MAX_TABLE_CELLS // 2, jnp.int32),
    )


def list_members(members: Members, counts: PatternCounts, slot: Array, patterns: Array) -> Members:
    """The slot's members among the first so many `patterns`, with their weights and codes."""

    def keep(chunk: Array, chosen: Array, count: Array) -> tuple[Array, Array]:
        start = chunk * len(_BITS)
        present = window(counts, (1, len(_BITS)), slot, start)[0] > 0
        byte = (integer(present & (start + _BITS < patterns)) << _BITS).sum(dtype=jnp.int32)
        chosen = put(chosen, start + at(jnp.asarray(_SET_BITS), byte), count)
        return chosen, count + lax.population_count(byte)

    def weigh(chunk: Array, weights: Array, size: Array) -> tuple[Array, Array]:
        start = chunk * CHUNK
        found = take(counts.ravel(), slot * counts.shape[1] + window(chosen, (CHUNK,), start))
        found = jnp.where(start + np.arange(CHUNK, dtype=np.int32) < count, found, 0)
        return put(weights, found, start), size + found.sum(dtype=jnp.int32)

    chosen, count = fold(chunks(patterns, len(_BITS)), keep, members.cells, integer(0))
    weights, size = fold(chunks(count, CHUNK), weigh, members.weights, integer(0))
    codes = _copy_rows(members.codes, members.patterns, members.width, chosen, count)
    return members._replace(codes=codes, weights=weights, length=count, size=size, cells=chosen)


def locate(
    cells: Int[Array, " row"],
    codes: Int8[Array, "column row"],
    count: Array,
    levels: Int[Array, " column"],
    child: Array,
    parents: bitsets.Set,
    *,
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


def tabulate(
    table: Int[Array, " cell"],
    cells: Int[Array, " row"],
    weights: Int[Array, " row"],
    count: Array,
    origin: ArrayLike = 0,
) -> Int[Array, " cell"]:
    """The table with the first `count` weights added at their cells, which start at `origin`.

    The table's length is a power of two.
    """

    def add(chunk: Array, table: Array) -> Array:
        places = window(cells, (UNROLL,), origin + chunk * UNROLL)
        amounts = window(weights, (UNROLL,), chunk * UNROLL)
        for lane in range(UNROLL):
            # The mask changes nothing, but lets the compiler drop its bounds check.
            table = bump(table, amounts[lane], places[lane] & (len(table) - 1))
        return table

    return loop(chunks(count, UNROLL), add, table)


def count_patterns(target: Target, labels: Int[Array, " row"], slots: int) -> PatternCounts:
    """How many rows of each pattern have each label."""

    def add(row: Array, pattern_counts: Array) -> Array:
        return bump(pattern_counts, 1, at(labels, row), at(target.pattern_of, row))

    return loop(target.num_rows, add, jnp.zeros((slots, padded_length(len(labels))), jnp.int32))


def deal_labels(
    stream: Stream, target: Target, pattern_counts: PatternCounts, order: Int[Array, " slot"]
) -> tuple[Int[Array, " row"], PatternCounts]:
    """Labels with these counts, each arrangement equally likely. This uses the counts up."""
    pattern_of, rows = target.pattern_of, target.num_rows

    def count(row: Array, totals: Array) -> Array:
        return bump(totals, 1, at(pattern_of, row))

    def deal(row: Array, labels: Array, counts: Array, left: Array) -> tuple[Array, Array, Array]:
        pattern = at(pattern_of, row)

        def unfinished(search: tuple[Array, Array]) -> Array:
            index, rank = search
            return (rank >= 0) & (index < len(order))

        def look_further(search: tuple[Array, Array]) -> tuple[Array, Array]:
            index, rank = search
            return index + 1, rank - at(counts, at(order, index + 1), pattern)

        start = integer(-1), below(stream, row, at(left, pattern))
        index, _ = lax.while_loop(unfinished, look_further, start)
        slot = at(order, index)
        taken = -integer(index >= 0)  # waits for the search, so that nothing is copied
        return put(labels, slot, row), bump(counts, -1, slot, pattern), bump(left, taken, pattern)

    totals = loop(rows, count, jnp.zeros_like(pattern_of))
    return fold(rows, deal, jnp.full_like(pattern_of, -1), pattern_counts, totals)[:2]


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

    def at(self, index: Array) -> "Score":
        return Score(at(self.whole, index), at(self.rest, index))

    def put(self, score: "Score", index: Array) -> "Score":
        return Score(put(self.whole, score.whole, index), put(self.rest, score.rest, index))

    def total(self) -> "Score":
        return Score(self.whole.sum(dtype=jnp.int32), self.rest.sum())

    def value(self) -> Float[Array, "*batch"]:
        return real(self.whole) + self.rest


def zero_score(*shape: int) -> Score:
    return Score(jnp.zeros(shape, jnp.int32), jnp.zeros(shape, jnp.float32))


def log_prob_alone(target: Target) -> Float[Array, ""]:
    """Equation 17: the log probability of a row in a cluster of its own."""
    return -jnp.log(real(target.graphs.levels)).sum()


def log_beta(target: Target, left: Array, right: Array) -> Score:
    """The log of the Beta function at two counts."""
    table = Score(*target.log_gamma)
    return table.at(left).plus(table.at(right)).minus(table.at(left + right))


def _log_gamma_step(count: Array, pseudo: Array) -> Array:
    """log Gamma(count + pseudo) - log Gamma(count) for count >= 1, without cancellation."""

    def stirling(x: Array) -> Array:
        inverse = 1 / x
        square = inverse * inverse
        return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260)))

    # Stirling's series is good to float32 from 3 up, so step there first.
    shifted = count + 2
    ratio = pseudo / shifted
    series = ratio * (1 - ratio * (1 / 2 - ratio * (1 / 3 - ratio * (1 / 4 - ratio / 5))))
    log_growth = jnp.where(ratio < 0.05, series, jnp.log(1 + ratio))  # log1p does not vectorise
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


def family_score(
    members: Members, target: Target, child: Array, parents: bitsets.Set, strength: Array
) -> tuple[Members, Score]:
    """log m(X_child | X_parents). The cost follows the members, not the size of the table."""
    levels = at(target.graphs.levels, child)
    cells, num_cells = locate(
        members.cells, members.codes, members.length, target.graphs.levels, child, parents
    )
    table = tabulate(members.table, cells, members.weights, members.length)
    # Move the counts to a list, which leaves the tables at zero. Visit the cells or the members,
    # whichever are fewer; a cell that is visited twice gives a harmless zero.
    by_cell = num_cells <= members.length
    listed_cells = jnp.minimum(num_cells, members.length)
    listed_totals = jnp.where(by_cell, lax.div(num_cells, levels), members.length)

    def list_cell(
        index: Array, listed: Array, table: Array, totals: Array
    ) -> tuple[Array, Array, Array]:
        cell = jnp.where(by_cell, index, at(cells, index))
        listed = put(listed, at(table, cell), index)
        count = at(listed, index)
        return listed, bump(table, -count, cell), bump(totals, count, lax.div(cell, levels))

    def list_total(index: Array, listed: Array, totals: Array) -> tuple[Array, Array]:
        row = jnp.where(by_cell, index, lax.div(at(cells, index), levels))
        listed = put(listed, at(totals, row), listed_cells + index)
        return listed, bump(totals, -at(listed, listed_cells + index), row)

    listed, table, totals = fold(listed_cells, list_cell, members.listed, table, members.totals)
    listed, totals = fold(listed_totals, list_total, listed, totals)
    pseudo, used = prior_count(strength, real(num_cells)), listed_cells + listed_totals

    def add_terms(chunk: Array, sums: Score) -> Score:
        index = chunk * CELLS_AT_ONCE + np.arange(CELLS_AT_ONCE, dtype=np.int32)
        counts = jnp.where(index < used, window(listed, (CELLS_AT_ONCE,), chunk * CELLS_AT_ONCE), 0)
        is_cell = index < listed_cells
        terms = log_rising(counts, pseudo * real(jnp.where(is_cell, 1, levels)), target.log_gamma)
        return sums.plus(Score(*(jnp.where(is_cell, part, -part) for part in terms)))

    sums = loop(chunks(used, CELLS_AT_ONCE), add_terms, zero_score(CELLS_AT_ONCE))
    return members._replace(cells=cells, listed=listed, table=table, totals=totals), sums.total()
