"""Tables that are already in memory."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from numpyro_dagmix._table.source import SizeCheck, Source


def from_memory(data: Any, check: SizeCheck) -> Source:
    library = type(data).__module__.partition(".")[0]
    if isinstance(data, pd.DataFrame):
        return from_pandas(data, check)
    if library == "polars" and hasattr(data, "collect_schema"):
        return _from_polars(data.lazy().collect(), check)
    if library in ("pyarrow", "xarray") and hasattr(data, "to_pandas"):
        return from_memory(data.to_pandas(), check)
    if isinstance(data, Mapping):
        return _from_mapping(data, check)
    if isinstance(data, list | tuple):
        return _from_rows(data, check)
    if hasattr(data, "__array__"):
        return _from_array(data, check)
    raise ValueError(
        "The table must be a pandas or Polars data frame, a dict of columns, a 2-D array or the "
        f"path of a file; got {type(data).__name__}."
    )


def from_pandas(frame: pd.DataFrame, check: SizeCheck) -> Source:
    names = [str(name) for name in frame.columns]
    check(names, len(frame))
    columns = [frame.iloc[:, place] for place in range(len(names))]
    return Source(names, columns, frame.index.copy(deep=True))


def _from_polars(frame: Any, check: SizeCheck) -> Source:
    import polars as pl

    def convert(column: Any) -> Any:
        if column.dtype == pl.Enum:
            codes = column.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
            return pd.Categorical.from_codes(codes, column.dtype.categories.to_list(), True)
        if column.dtype.is_nested():
            return _objects(column.to_list())
        # A Polars categorical declares nothing: its categories are shared between columns.
        return (column.cast(pl.String) if column.dtype == pl.Categorical else column).to_numpy()

    check(frame.columns, frame.height)
    columns = [convert(column) for column in frame.get_columns()]
    return Source(list(frame.columns), columns, pd.RangeIndex(frame.height))


def _from_mapping(data: Mapping[Any, Any], check: SizeCheck) -> Source:
    names = [str(name) for name in data]
    columns = [_as_column(str(name), cells) for name, cells in data.items()]
    num_rows = len(columns[0]) if columns else 0
    check(names, num_rows)
    indexes = [cells.index for cells in columns if isinstance(cells, pd.Series)]
    for name, cells in zip(names, columns, strict=True):
        if len(cells) != num_rows:
            raise ValueError(
                f"Column {name!r} has {len(cells)} cells, but {names[0]!r} has {num_rows}. Give "
                "every column one cell a row, with None for a gap."
            )
        if isinstance(cells, pd.Series) and not cells.index.equals(indexes[0]):
            raise ValueError(
                f"Column {name!r} has another index than the columns before it. Align them "
                "first, for example with pandas.DataFrame(...)."
            )
    return Source(names, columns, indexes[0].copy() if indexes else pd.RangeIndex(num_rows))


def is_column(cells: Any) -> bool:
    sized = hasattr(cells, "__len__") and not isinstance(cells, str | bytes)
    return sized and getattr(cells, "shape", None) != ()


def _as_column(name: str, cells: Any) -> Any:
    if isinstance(cells, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return cells
    if type(cells).__module__.startswith("polars") and hasattr(cells, "to_frame"):
        return _from_polars(cells.to_frame(), lambda *_: None).columns[0]
    if is_column(cells) and isinstance(cells, Sequence):
        return _objects(cells)
    if isinstance(cells, Mapping):
        return pd.Series(cells, dtype=object)
    if np.ndim(cells) != 1:
        raise ValueError(f"Column {name!r} must be a list or a 1-D array, with one cell a row.")
    return _unmasked(np.asanyarray(cells))


def _from_rows(rows: Sequence[Any], check: SizeCheck) -> Source:
    if all(isinstance(row, Mapping) for row in rows):
        names = dict.fromkeys(name for row in rows for name in row)
        source = _from_mapping({name: [row.get(name) for row in rows] for name in names}, check)
        source.index = pd.RangeIndex(len(rows))
        return source
    for place, row in enumerate(rows):
        if not is_column(row) or isinstance(row, Mapping) or len(row) != len(rows[0]):
            raise ValueError(
                f"A list must hold rows, either all dicts or all lists of one length; row {place} "
                "(counting from 0) does not fit."
            )
    return _from_mapping(dict(enumerate(zip(*rows, strict=True))), check)


def _from_array(data: Any, check: SizeCheck) -> Source:
    shape = np.shape(data)
    fields = getattr(getattr(data, "dtype", None), "names", None)
    if fields and len(shape) == 1:
        return _from_mapping({name: data[name] for name in fields}, check)
    if len(shape) != 2:
        raise ValueError(f"The table must have two dimensions, rows by columns; got shape {shape}.")
    names = [str(place) for place in range(shape[1])]
    check(names, shape[0])
    array = data if np.ma.isMaskedArray(data) else np.asarray(data)
    return Source(names, [_unmasked(cells) for cells in array.T], pd.RangeIndex(shape[0]))


def _unmasked(cells: np.ndarray) -> np.ndarray:
    if np.ma.isMaskedArray(cells):
        return _objects(cells.tolist())
    # pandas cannot hash JAX's narrow floats.
    return cells.astype(np.float32) if "float" in cells.dtype.name and cells.itemsize < 4 else cells


def _objects(cells: Sequence[Any]) -> np.ndarray:
    """Cells as they are: NumPy would turn [1, "a"] into text."""
    unboxed = (np.asarray(c)[()] if getattr(c, "shape", None) == () else c for c in cells)
    return np.fromiter(unboxed, dtype=object, count=len(cells))
