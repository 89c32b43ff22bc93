"""Tables whose columns have names and types: in memory, Parquet, Stata, SPSS, SAS and R."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_dagmix._table.formats.content import optional, parsing
from numpyro_dagmix._table.source import FileOptions, SizeCheck, Source, chosen_part
from numpyro_dagmix._table.values import listed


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


def from_parquet(path: Path, options: FileOptions, check: SizeCheck) -> Source:
    parquet = optional("pyarrow.parquet", "parquet")
    with parsing("a Parquet file"):
        schema, num_rows = parquet.read_schema(path), parquet.read_metadata(path).num_rows
    labels = (schema.pandas_metadata or {}).get("index_columns", [])
    check([name for name in schema.names if name not in labels], num_rows)
    with parsing("a Parquet file"):
        frame = pd.read_parquet(path)
    # Outside pandas, an unordered dictionary is a way to store text and declares no levels.
    for field in schema if schema.pandas_metadata is None else ():
        if getattr(field.type, "ordered", None) is False:
            frame[field.name] = frame[field.name].astype(object)
    return from_pandas(frame, check)


def from_stata(path: Path, options: FileOptions, check: SizeCheck) -> Source:
    def reader() -> Any:
        return pd.read_stata(path, iterator=True, convert_categoricals=False, compression=None)

    with parsing("a Stata file"), reader() as file:
        names = list(file.variable_labels())
    check(names, 0)
    with parsing("a Stata file"), reader() as file:
        frame, sets = file.read(), file.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        used = dict(zip(names, getattr(file, "_lbllist", names), strict=True))
    source = from_pandas(frame, check)
    source.value_labels = {name: sets[used[name]] for name in names if used[name] in sets}
    if holed := [name for name in names if frame[name].hasnans]:
        with parsing("a Stata file"), reader() as file:
            kinds = file.read(columns=holed, convert_missing=True, convert_dates=False)
        for name in holed:
            _note_letters(source, name, {str(gap) for gap in kinds[name][frame[name].isna()]})
    return source


def _note_letters(source: Source, name: str, gaps: set[str]) -> None:
    if letters := sorted(gap for gap in gaps if gap.startswith(".") and gap != "."):
        source.column_notices[name] = (
            f"Column {name!r} has the lettered missing values {listed(letters)}, which were all "
            "read as missing. If one is an answer, such as 'does not apply', give it a code."
        )


def from_spss(path: Path, options: FileOptions, check: SizeCheck) -> Source:
    read = optional("pyreadstat", "spss").read_sav
    return _from_readstat(read, "an SPSS file", path, options, check)


def from_sas(path: Path, options: FileOptions, check: SizeCheck) -> Source:
    read = optional("pyreadstat", "sas").read_sas7bdat
    return _from_readstat(read, "a SAS file", path, options, check)


def from_sas_transport(path: Path, options: FileOptions, check: SizeCheck) -> Source:
    read = optional("pyreadstat", "sas").read_xport
    try:
        return _from_readstat(read, "a SAS transport file", path, options, check)
    except ValueError as error:
        if not isinstance(error.__cause__, UnicodeDecodeError):
            raise
    # The format has no record of its encoding.
    raise ValueError("its text is not UTF-8. Give encoding= (--encoding), such as 'cp1252'.")


def _from_readstat(
    read: Callable[..., Any], kind: str, path: Path, options: FileOptions, check: SizeCheck
) -> Source:
    with parsing(kind):
        _, about = read(str(path), metadataonly=True, encoding=options.encoding)
    check(about.column_names, about.number_rows or 0)
    with parsing(kind):
        frame, about = read(str(path), encoding=options.encoding)
    source = from_pandas(frame, check)
    source.value_labels = about.variable_value_labels
    return source


class _Labelled(NamedTuple):
    """A column that R's haven took from SPSS or Stata."""

    codes: np.ndarray
    labels: dict[Any, str]


def from_r(path: Path, options: FileOptions, check: SizeCheck) -> Source:
    rdata = optional("rdata", "r")
    # It warns of each R class that it has no constructor for, such as a tibble's.
    with parsing("an R file"), warnings.catch_warnings(action="ignore"):
        found = rdata.read_rds(
            path,
            constructor_dict=_r_classes(rdata.conversion.DEFAULT_CLASS_MAP),
            default_encoding=options.encoding or "utf-8",
            force_default_encoding=options.encoding is not None,
        )
    objects = found if isinstance(found, dict) else {"": found}
    names = [str(name) for name, value in objects.items() if getattr(value, "ndim", 0) == 2]
    names.sort(key=lambda name: not isinstance(objects[name], pd.DataFrame))
    if not names:
        raise ValueError("it holds no data frame. Save one with saveRDS(as.data.frame(x), ...).")
    name = names[0] if options.sheet is None else chosen_part(names, options.sheet, "data frame")
    source = from_memory(objects[name], check)
    source.value_labels = getattr(objects[name], "attrs", {}).get("value_labels", {})
    if len(names) > 1 and options.sheet is None:
        source.notices.append(
            f"The file holds the tables {listed(names)}, and {name!r} was read. Choose another "
            "with sheet= (--sheet)."
        )
    return source


def _r_classes(usual: Mapping[str, Any]) -> dict[str, Any]:
    """Without these, dates would pass for measurements and labelled columns for numbers."""

    def times(unit: str) -> Callable[..., Any]:
        return lambda values, _: pd.to_datetime(_floats(values), unit=unit, errors="coerce").array

    def labelled(codes: Any, attributes: Mapping[str, Any]) -> _Labelled:
        labels: Any = attributes.get("labels", ())
        names = labels.coords[labels.dims[0]].values if hasattr(labels, "coords") else ()
        pairs = zip(np.ravel(labels).tolist(), map(str, names), strict=False)
        if codes.dtype.kind in "if":
            codes, (low, high) = _floats(codes), attributes.get("na_range", (1, 0))
            gaps = np.isin(codes, attributes.get("na_values", ())) | (codes >= low) & (
                codes <= high
            )
            codes = np.where(gaps, np.nan, codes)
        return _Labelled(codes, dict(pairs))

    def factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
        # A level may be NA itself, and some writers give a gap the code 0.
        positions, levels = pd.factorize(np.array([None, *attributes["levels"]], object))
        ordered = "ordered" in attributes["class"]
        return pd.Categorical.from_codes(positions[np.ma.filled(codes, 0)], levels, ordered)

    def frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
        coded = {str(k): v for k, v in columns.items() if isinstance(v, _Labelled)}
        result = usual["data.frame"](
            {**columns, **{k: v.codes for k, v in coded.items()}}, attributes
        )
        result.attrs["value_labels"] = {name: column.labels for name, column in coded.items()}
        return result

    added = {"Date": times("D"), "POSIXct": times("s"), "haven_labelled": labelled}
    return {**usual, **added, "factor": factor, "ordered": factor, "data.frame": frame}


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
