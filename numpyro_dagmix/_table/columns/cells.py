"""A column as its distinct values, so that work in Python does not grow with the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int8, Integer, Shaped

from numpyro_dagmix._table.source import Source
from numpyro_dagmix._table.table import Level
from numpyro_dagmix._table.values import MISSING, is_marked, marker_keys, plain


@dataclass(frozen=True)
class Cells:
    name: str
    values: Shaped[np.ndarray, " value"]
    # -1 is a missing cell.
    positions: Integer[np.ndarray, " row"]
    source: Source
    # The values are a categorical's declared categories, in their order.
    declared: bool = False
    ordered: bool = False
    # In a frequency table, each subject's row in the source.
    rows: Integer[np.ndarray, " row"] | None = None

    @property
    def numeric(self) -> bool:
        return self.values.dtype.kind in "iuf"

    def plain_values(self) -> list[Level]:
        return self._plain

    @cached_property
    def _plain(self) -> list[Level]:
        return [plain(value) for value in self.values]

    def counts(self) -> Integer[np.ndarray, " value"]:
        return np.bincount(self.positions + 1, minlength=len(self.values) + 1)[1:]

    def without(self, dropped: Bool[np.ndarray, " value"]) -> "Cells":
        """The same column with some values made missing."""
        if not dropped.any():
            return self
        moved = np.append(np.where(dropped, -1, np.cumsum(~dropped) - 1), -1)
        return replace(self, values=self.values[~dropped], positions=moved[self.positions])

    def sorted(self) -> "Cells":
        order = np.argsort(self.values)
        moved = np.append(np.argsort(order), -1)
        return replace(self, values=self.values[order], positions=moved[self.positions])

    def repeated(self, rows: Integer[np.ndarray, " subject"]) -> "Cells":
        cells = replace(self, positions=self.positions[rows], rows=rows)
        return cells if self.declared else cells.without(cells.counts() == 0)

    def marked(self, markers: Sequence[str], defaults: bool = True) -> Bool[np.ndarray, " value"]:
        """Which values are the user's missing markers, or the usual ones."""
        keys = marker_keys(markers)
        if self.numeric:
            marks = np.array([float(k) for k in keys if not isinstance(k, str) or k in _INFINITE])
            return np.isin(self.values, like(marks, self.values))
        found = [(defaults and v in MISSING) or is_marked(v, keys) for v in self.plain_values()]
        return np.array(found, dtype=bool)

    def spread(self, codes: Sequence[int] | np.ndarray) -> Int8[np.ndarray, " row"]:
        """From a code for each value to a code for each row."""
        return np.append(codes, -1).astype(np.int8)[self.positions]

    def spread_numbers(self, numbers: np.ndarray) -> Float[np.ndarray, " row"]:
        return np.append(numbers.astype(float), np.nan)[self.positions]

    def where(self, value: int) -> str:
        """The first row that holds a value, for a message."""
        row = int(np.argmax(self.positions == value))
        row = row if self.rows is None else int(self.rows[row])
        label = self.source.index[row : row + 1].tolist()[0]
        if self.source.lines:
            return f"row {label!r} (line {self.source.lines[row]} of the file)"
        counted = isinstance(label, int) and label == row
        return f"row {label!r}" + (" (counting from 0)" if counted else "")


_INFINITE = ("inf", "-inf")


def like(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Points at the precision of the values, so that float32's 0.1 equals 0.1."""
    with np.errstate(over="ignore"):
        return points.astype(values.dtype) if values.dtype.kind == "f" else points


def distinct_cells(name: str, source: Source) -> Cells:
    data = source.columns[source.names.index(name)]
    if isinstance(data.dtype, pd.CategoricalDtype):
        declared = pd.Categorical(data)
        positions = declared.codes.astype(np.intp)
        return Cells(
            name, _as_array(declared.categories), positions, source, True, bool(declared.ordered)
        )
    if isinstance(data, np.ndarray) and not data.dtype.isnative:
        data = data.astype(data.dtype.newbyteorder("="))
    try:
        positions, values = pd.factorize(data)
    except (TypeError, NotImplementedError):
        raise ValueError(
            f"Column {name!r} holds lists or other nested values. Give each cell one value, or "
            "leave the column out with exclude= (--exclude)."
        ) from None
    cells = Cells(name, _as_array(values), positions, source)
    # Arrow and nullable floats can hold NaN beside their own null.
    return cells.without(np.asarray(pd.isna(cells.values)))


def _as_array(values: Any) -> np.ndarray:
    if values.dtype.kind in "iuf":
        return np.asarray(values)
    if values.dtype.kind in "mM":
        values = pd.Series(values)
    return np.asarray(values.astype(object))
