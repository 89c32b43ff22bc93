"""Finding values among levels that are already fixed."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int8

from numpyro_dagmix._errors import suggestion
from numpyro_dagmix._table.columns.cells import Cells
from numpyro_dagmix._table.levels.cuts import intervals
from numpyro_dagmix._table.table import Column, Level
from numpyro_dagmix._table.values import (
    MISSING,
    brief,
    is_marked,
    is_null,
    listed,
    marker_keys,
    match_key,
    numbers,
    plain,
)

UNSEEN = -2


def level_position(column: Column, value: Any, argument: str) -> int:
    """Where a value stands among a column's levels. A number finds its interval in a cut column."""
    code = UNSEEN if is_null(value) else _find(column, [value], None)[0]
    if code < 0:
        shown = value if is_null(value) else plain(value)
        raise ValueError(
            f"{argument}: column {column.name!r} has no level {brief(shown)}. "
            f"{_advice(column, shown)}"
        )
    return code


def code_cells(column: Column, cells: Cells, decimal: str | None) -> Int8[np.ndarray, " row"]:
    if cells.declared:
        cells = cells.without(cells.counts() == 0)
    if cells.numeric and column.cuts is not None:
        codes = np.where(np.isfinite(cells.values), intervals(cells.values, column.cuts), UNSEEN)
        codes[cells.marked(column.missing)] = -1
    else:
        codes = np.array(_find(column, cells.values, decimal), dtype=int)
    unseen = np.flatnonzero(codes == UNSEEN)
    if len(unseen):
        value = plain(cells.values[unseen[0]])
        others = f" Other such values: {len(unseen) - 1:,}." if len(unseen) > 1 else ""
        raise ValueError(
            f"Column {column.name!r} has {brief(value)} in {cells.where(unseen[0])}, which is not "
            f"one of its levels. {_advice(column, value)} Correct the cell or leave it empty."
            f"{others}"
        )
    return cells.spread(codes)


def uncut_numbers(column: Column, cells: Cells, decimal: str | None) -> Float[np.ndarray, " row"]:
    """A cut column's cells as numbers, with NaN for a gap or an interval's label."""
    cells = cells.without(cells.marked(column.missing))
    if cells.numeric:
        return cells.spread_numbers(cells.values)
    parsed = numbers([_unpadded(value) for value in cells.plain_values()], decimal, column.name)
    return cells.spread_numbers(np.array(parsed, dtype=float))


def _find(column: Column, values: Sequence[Any] | np.ndarray, decimal: str | None) -> list[int]:
    """The code of each value: -1 if it marks a gap, and UNSEEN if it matches nothing."""
    exact = {level: code for code, level in enumerate(column.levels)}
    loose: dict[Level, int] = {}
    for level, code in exact.items():
        key = _key(column, plain(level))
        # A spelling that fits two levels finds neither.
        loose[key] = UNSEEN if key in loose else code
    markers = marker_keys(column.missing)

    def by_label(raw: Any) -> int:
        value = raw if isinstance(raw, str) and raw in exact else plain(raw)
        if value in exact:
            return exact[value]
        if value in MISSING or is_marked(value, markers):
            return -1
        if isinstance(value, float) and math.isnan(value):
            return -1
        return UNSEEN if _is_numeric(column, value) else loose.get(_key(column, value), UNSEEN)

    codes = [by_label(value) for value in values]
    rest = [place for place, code in enumerate(codes) if code == UNSEEN]
    parsed = numbers([_unpadded(plain(values[place])) for place in rest], decimal, column.name)
    for place, found in zip(rest, parsed, strict=True):
        if found is not None and column.cuts is None:
            codes[place] = loose.get(found, UNSEEN)
        elif found is not None and column.cuts is not None and math.isfinite(found):
            codes[place] = sum(found > cut for cut in column.cuts)
    return codes


def _is_numeric(column: Column, value: Level) -> bool:
    """Text with a decimal mark is read with the rest of its column, which shows the mark."""
    spelled = isinstance(value, str) and not isinstance(match_key(value), str | bool)
    return spelled and not isinstance(column.levels[0], str)


def _key(column: Column, value: Level) -> Level:
    if column.cuts is not None:
        return str(value).replace(" ", "").replace("≤", "<=")
    return match_key(_unpadded(value))


def _unpadded(value: Level) -> Level:
    """A spreadsheet turns the label 01 into the number 1."""
    padded = isinstance(value, str) and value.isascii() and value.isdigit()
    return (str(value).lstrip("0") or "0") if padded else value


def _advice(column: Column, value: Any) -> str:
    if column.cuts is not None:
        return f"Give a finite number, or one of {listed(column.levels)}."
    near = suggestion(value, column.levels) if isinstance(value, str) else ""
    levels = f"Its levels are {listed(column.levels, 20)}."
    return f"{levels} {near}" if near.startswith("Did") else levels
