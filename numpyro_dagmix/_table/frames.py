"""Tables whose columns have names and types: in memory, Parquet, Stata, SPSS, SAS and R."""

import warnings
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from numpyro_dagmix._errors import Notice
from numpyro_dagmix._table.choices import Options
from numpyro_dagmix._table.content import File, optional, parsing
from numpyro_dagmix._table.source import RawColumn, Source
from numpyro_dagmix._words import quoted

if TYPE_CHECKING:
    import polars as pl

_Attributes = Mapping[str, np.ndarray]  # of an R object
_Constructor = Callable[..., object]  # from an R object's values and attributes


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


def from_stata(file: File) -> Source:
    reader = partial(
        pd.read_stata, file.path(), iterator=True, convert_categoricals=False, compression=None
    )
    with parsing("a Stata file"), reader() as stata:
        names = list(stata.variable_labels())
    file.options.check_size(0, len(names))
    with parsing("a Stata file"), reader() as stata:
        frame, sets = stata.read(), stata.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        used = dict(zip(names, getattr(stata, "_lbllist", names), strict=True))
    source = from_memory(frame, file.options)
    source.value_labels = {name: sets[used[name]] for name in names if used[name] in sets}
    if holed := [name for name in names if frame[name].hasnans]:
        with parsing("a Stata file"), reader() as stata:
            kinds = stata.read(columns=holed, convert_missing=True, convert_dates=False)
    for name in holed:
        gaps = set(map(str, kinds[name][frame[name].isna()]))
        if letters := quoted(sorted(gap for gap in gaps if gap.startswith(".") and gap != ".")):
            source.column_notices[name] = Notice(
                f"Column {name!r} has the lettered missing values {letters}, which were all read "
                "as missing. If one is an answer, such as 'does not apply', give it a code.",
                "missing",
            )
    return source


def from_readstat(file: File) -> Source:
    """The columns and value labels of an SPSS, SAS or SAS transport file."""
    readstat = optional("pyreadstat", "spss" if file.kind == "SPSS" else "sas")
    reader, described = {
        "SPSS": (readstat.read_sav, "an SPSS file"),
        "SAS": (readstat.read_sas7bdat, "a SAS file"),
        "SAS transport": (readstat.read_xport, "a SAS transport file"),
    }[file.kind]
    read = partial(reader, str(file.path()), encoding=file.options.encoding)
    try:
        with parsing(described):
            _, about = read(metadataonly=True)
        file.options.check_size(about.number_rows or 0, len(about.column_names))
        with parsing(described):
            frame, about = read()
    except ValueError as error:
        # This format has no record of its encoding.
        if file.kind == "SAS transport" and isinstance(error.__cause__, UnicodeDecodeError):
            advice = "Give encoding= (--encoding), such as 'cp1252'."
            raise ValueError(f"its text is not UTF-8. {advice}") from None
        raise
    return replace(from_memory(frame, file.options), value_labels=about.variable_value_labels)


class _Labelled(NamedTuple):
    """A column that R's haven took from SPSS or Stata."""

    codes: np.ndarray
    labels: dict[object, str]


def from_r(file: File) -> Source:
    """The columns of the chosen data frame or matrix in an R file, or else of the first."""
    rdata, path, options = optional("rdata", "r"), file.path(), file.options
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
    name = names[0] if options.sheet is None else options.chosen_part(names, "data frame")
    source = from_memory(objects[name], options)
    source.value_labels = getattr(objects[name], "attrs", {}).get("value_labels", {})
    if len(names) > 1 and options.sheet is None:
        file.note(
            f"The file holds the tables {quoted(names)}, and {name!r} was read. Choose another "
            "with sheet= (--sheet)."
        )
    return source


def _r_classes(usual: Mapping[str, _Constructor]) -> dict[str, _Constructor]:
    """rdata's constructors, and others so that dates and labelled columns are not mere numbers."""

    def times(unit: str) -> _Constructor:
        return lambda values, _: pd.to_datetime(_floats(values), unit=unit, errors="coerce").array

    def labelled(codes: np.ndarray, attributes: _Attributes) -> _Labelled:
        labels = attributes.get("labels", np.empty(0))
        names = labels.to_series().index if hasattr(labels, "to_series") else ()
        pairs = zip(np.ravel(labels).tolist(), map(str, names), strict=False)
        if codes.dtype.kind in "if":
            codes, (low, high) = _floats(codes), attributes.get("na_range", (1, 0))
            marked = np.isin(codes, attributes.get("na_values", ()))
            codes = np.where(marked | ((codes >= low) & (codes <= high)), np.nan, codes)
        return _Labelled(codes, dict(pairs))

    def factor(codes: np.ndarray, attributes: _Attributes) -> pd.Categorical:
        # A level may be NA itself, and some writers give a gap the code 0.
        positions, levels = pd.factorize(np.array([None, *attributes["levels"]], object))
        ordered = "ordered" in attributes["class"]
        return pd.Categorical.from_codes(positions[np.ma.filled(codes, 0)], levels, ordered)

    def frame(columns: Mapping[str, object], attributes: _Attributes) -> pd.DataFrame:
        coded = {str(k): v for k, v in columns.items() if isinstance(v, _Labelled)}
        cells = {**columns, **{name: column.codes for name, column in coded.items()}}
        result: pd.DataFrame = usual["data.frame"](cells, attributes)
        result.attrs["value_labels"] = {name: column.labels for name, column in coded.items()}
        return result

    added = {"Date": times("D"), "POSIXct": times("s"), "haven_labelled": labelled}
    return {**usual, **added, "factor": factor, "ordered": factor, "data.frame": frame}


def _floats(values: np.ndarray) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
