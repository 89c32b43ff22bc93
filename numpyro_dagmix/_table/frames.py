"""Tables whose columns have names and types: in memory and in Parquet files."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from numpyro_dagmix._table.choices import Options
from numpyro_dagmix._table.content import File, optional, parsing
from numpyro_dagmix._table.source import RawColumn, Source

if TYPE_CHECKING:
    import polars as pl


def from_memory(data: object, options: Options) -> Source:
    """The columns of a frame, a dict of columns, a list of rows or an array."""
    library = type(data).__module__.partition(".")[0]
    if isinstance(data, pd.DataFrame):
        options.check_size(*data.shape)
        columns = [cells for _, cells in data.items()]
        return Source(list(map(str, data.columns)), columns, data.index.copy(deep=True))
    if library == "polars" and hasattr(data, "lazy"):
        frame = data.lazy().collect()
        options.check_size(*frame.shape)
        return _from_mapping(frame.to_dict(), options)
    if library in ("pyarrow", "xarray") and hasattr(data, "to_pandas"):
        return from_memory(data.to_pandas(), options)
    if isinstance(data, Mapping):
        return _from_mapping(data, options)
    if isinstance(data, list | tuple):
        return _from_rows(data, options)
    if hasattr(data, "__array__"):
        return _from_array(data, options)
    raise ValueError(
        "The table must be a pandas or Polars data frame, a dict of columns, a 2-D array or the "
        f"path of a file; got {type(data).__name__}."
    )


def _from_mapping(data: Mapping[object, object], options: Options) -> Source:
    names = [str(name) for name in data]
    columns = [_as_column(str(name), cells) for name, cells in data.items()]
    num_rows = len(columns[0]) if columns else 0
    options.check_size(num_rows, len(names))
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


def is_column(cells: object) -> TypeGuard[Sequence[object]]:
    """Whether an object holds several cells, as a list or an array does and a string does not."""
    sized = isinstance(cells, Sized) and not isinstance(cells, str | bytes)
    return sized and getattr(cells, "shape", None) != ()


def _as_column(name: str, cells: object) -> RawColumn:
    if isinstance(cells, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return cells
    if type(cells).__module__.startswith("polars") and hasattr(cells, "to_frame"):
        return _from_polars(cells.to_frame().to_series())
    if is_column(cells) and isinstance(cells, Sequence):
        return _objects(cells)
    if isinstance(cells, Mapping):
        return pd.Series(cells, dtype=object)
    if (array := np.asanyarray(cells)).ndim != 1:
        raise ValueError(f"Column {name!r} must be a list or a 1-D array, with one cell a row.")
    return _unmasked(array)


def _from_polars(column: "pl.Series") -> RawColumn:
    import polars as pl

    if isinstance(column.dtype, pl.Enum):
        codes = column.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, column.dtype.categories.to_list(), True)
    if column.dtype.is_nested():
        return _objects(column.to_list())
    # A Polars categorical declares nothing: its categories are shared between columns.
    return (column.cast(pl.String) if column.dtype == pl.Categorical else column).to_numpy()


def _from_rows(rows: Sequence[object], options: Options) -> Source:
    records = [row for row in rows if isinstance(row, Mapping)]
    if len(records) == len(rows):
        names = dict.fromkeys(name for row in records for name in row)
        source = _from_mapping({n: [row.get(n) for row in records] for n in names}, options)
        return replace(source, index=pd.RangeIndex(len(rows)))
    lists: list[Sequence[object]] = []
    for row in rows:
        if not is_column(row) or isinstance(row, Mapping) or (lists and len(row) != len(lists[0])):
            raise ValueError(
                "A list must hold rows, either all dicts or all lists of one length; row "
                f"{len(lists)} (counting from 0) does not fit."
            )
        lists.append(row)
    return _from_mapping(dict(enumerate(zip(*lists, strict=True))), options)


def _from_array(data: ArrayLike, options: Options) -> Source:
    shape, fields = np.shape(data), getattr(getattr(data, "dtype", None), "names", None)
    if fields and len(shape) == 1:
        return _from_mapping({name: np.asanyarray(data)[name] for name in fields}, options)
    if len(shape) != 2:
        raise ValueError(f"The table must have two dimensions, rows by columns; got shape {shape}.")
    options.check_size(*shape)
    array = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    columns = [_unmasked(cells) for cells in array.T]
    return Source(list(map(str, range(shape[1]))), columns, pd.RangeIndex(shape[0]))


def _unmasked(cells: np.ndarray) -> np.ndarray:
    if np.ma.isMaskedArray(cells):
        return _objects(cells.tolist())
    # pandas cannot hash JAX's narrow floats.
    return cells.astype(np.float32) if "float" in cells.dtype.name and cells.itemsize < 4 else cells


def _objects(cells: Sequence[object]) -> np.ndarray:
    """Cells as they are: NumPy would turn [1, "a"] into text."""
    unboxed = (np.asarray(c)[()] if getattr(c, "shape", None) == () else c for c in cells)
    return np.fromiter(unboxed, dtype=object, count=len(cells))


def from_parquet(file: File) -> Source:
    parquet, path = optional("pyarrow.parquet", "parquet"), file.path()
    with parsing("a Parquet file"):
        schema, num_rows = parquet.read_schema(path), parquet.read_metadata(path).num_rows
    labels = (schema.pandas_metadata or {}).get("index_columns", [])
    file.options.check_size(num_rows, sum(name not in labels for name in schema.names))
    with parsing("a Parquet file"):
        frame = pd.read_parquet(path)
    # Outside pandas, an unordered dictionary is a way to store text and declares no levels.
    for field in schema if schema.pandas_metadata is None else ():
        if getattr(field.type, "ordered", None) is False:
            frame[field.name] = frame[field.name].astype(object)
    return from_memory(frame, file.options)
