"""Refusing a total or a note at either end of a table, which would be modelled as a subject."""

import re
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from jaxtyping import Float

from numpyro_dagmix._table.likeness import Likeness, Row, Sample, is_answer, samples
from numpyro_dagmix._table.source import Source
from numpyro_dagmix._table.table import Level
from numpyro_dagmix._table.values import MISSING, as_number, plain
from numpyro_dagmix._words import keyword, quoted

_LAST_ROWS, _COMPARED_ROWS = 10, 100
_STATISTIC = re.compile(
    r"(?i)(?:(?:sub|grand )?totals?|sum|mean|average|avg|m[eé]dian[ae]?|s\.?d\.?|std|stdev|count)"
    r" ?(?::|\(.*\))?"
)


def refuse_totals(source: Source, first_is_subject: bool) -> None:
    """Refuse the first row or one of the last if it sums up others, and the last if it is alone."""
    lines, width = source.lines, len(source.names)
    numbers = cache(lambda c: _numbers(source.columns[c]))

    def rows(part: slice) -> list[Row]:
        cells = zip(*(column[part] for column in source.columns), strict=True)
        return [list(map(plain, row)) for row in cells]

    def refuse(at: int, row: Row) -> None:
        raise ValueError(
            f"line {lines[at]} looks like a total or a note ({quoted(filter(None, row), 4)}), not "
            "like a subject. Delete it, and any like it. If it is a subject, move it to the top, "
            f"and give the header's first and last lines, as in {keyword('header', [1, 1])}."
        )

    first, *below = rows(slice(_COMPARED_ROWS))
    if not first_is_subject and _sums_up(first, samples(below, width), lambda c: numbers(c)[1:]):
        refuse(0, first)
    start = max(0, len(lines) - _LAST_ROWS - _COMPARED_ROWS)
    tail = rows(slice(start, None))
    for at in range(max(2, len(lines) - _LAST_ROWS), len(lines)):
        row, above = tail[at - start], samples(tail[: at - start], width)
        if _sums_up(row, above, lambda c: numbers(c)[:at]):  # noqa: B023 (it is called at once)
            refuse(at, row)
    apart = lines[-1] - lines[-2] > float(np.median(np.diff(lines[start:])))
    if _fits_nowhere(row, above, apart):
        refuse(-1, row)


def _sums_up(row: Row, others: list[Sample], numbers: Callable[[int], np.ndarray]) -> bool:
    """Whether a row is named as a statistic, or its numbers are statistics of the other rows.

    `numbers` gives those rows' numbers in a column, by its position.
    """
    values = {c: value for c, cell in enumerate(row) if (value := as_number(cell)) is not None}
    words = [c for c, cell in enumerate(row) if c not in values and cell not in MISSING]
    fitting = [str(row[c]) for c in words if others[c].judge(row[c]) is Likeness.FITS]
    if _STATISTIC.fullmatch(next((str(cell) for cell in row if cell != ""), "")):
        # A total of amounts such as $12 has the look of one of them.
        return all(re.search(r"\d", word) for word in fitting)
    if fitting or not values or min(others[c].size for c in values) < 3:
        return False
    odd = sum(_stands_out(row[c], others[c]) for c in values)
    precise = sum(_decimals(row[c]) > 0 and row[c] not in others[c].counts for c in values)
    strange = any(others[c].judge(row[c]) is not Likeness.UNKNOWN for c in words)
    # One odd number in a row that is otherwise usual may match by chance.
    telling = odd > 1 or ((odd or precise + strange > 1) and (words or "" in row))
    return bool(telling) and all(_is_statistic(row[c], values[c], numbers(c)) for c in values)


def _is_statistic(cell: Level, value: float, column: Float[np.ndarray, " row"]) -> bool:
    """Whether a column's count, sum, mean or standard deviation rounds to a cell's number."""
    known = column[np.isfinite(column)]
    found = [len(column), np.sum(~np.isnan(column))]
    if len(known) > 1:
        found += [known.sum(), known.mean(), 100 * known.mean(), known.std(), known.std(ddof=1)]
    return bool(np.isclose(found, value, rtol=1e-9, atol=0.5 * 10.0 ** -_decimals(cell)).any())


def _fits_nowhere(row: Row, above: list[Sample], apart: bool) -> bool:
    """Whether a row is like none above it, as a footnote is, or a total that was typed."""
    fits = misfits = 0
    for cell, column in zip(row, above, strict=True):
        likeness = column.judge(cell)
        if likeness is Likeness.FITS and as_number(cell) is None:
            return False
        if likeness is Likeness.FITS and not _stands_out(cell, column):
            fits += 1
        elif cell not in MISSING and not is_answer(cell):
            spaces = max((str(other).count(" ") for other in column.counts), default=0)
            prose = str(cell).count(" ") > spaces and row.count("") == len(row) - 1
            # Among a few rows, any label or number may be new.
            new = likeness is not Likeness.UNKNOWN and column.size >= 10
            misfits += apart or prose or new or likeness is Likeness.WRONG_TYPE
    return misfits > 2 * fits


def _stands_out(cell: Level, column: Sample) -> bool:
    """Whether no subject is likely to have this number."""
    value = as_number(cell)
    if value is None or cell in column.counts or not column.numbers:
        return column.judge(cell) is Likeness.NEW
    whole = all(float(other).is_integer() for other in column.numbers)
    large = abs(value) > 1.5 * max(map(abs, column.numbers)) + 1
    return large or (whole and not float(value).is_integer())


def _numbers(column: np.ndarray) -> Float[np.ndarray, " row"]:
    """A column's numbers, with NaN for a gap and infinity for text."""
    positions, cells = pd.factorize(column)
    found = [np.nan if (v := plain(cell)) in MISSING else as_number(v) for cell in cells]
    return np.array([np.inf if value is None else value for value in found], float)[positions]


def _decimals(cell: Level) -> int:
    found = re.search(r"\d[.,](\d+)", str(cell))
    return len(found[1]) if found else 0
