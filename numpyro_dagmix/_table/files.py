"""Tables in files, by format."""

import gzip
import io
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from numpyro_dagmix._errors import suggestion
from numpyro_dagmix._files import MissingFileError
from numpyro_dagmix._table.frames import from_pandas
from numpyro_dagmix._table.grid import from_grid
from numpyro_dagmix._table.limits import MAX_TEXT_BYTES
from numpyro_dagmix._table.source import FileOptions, SizeCheck, Source
from numpyro_dagmix._table.text import from_text
from numpyro_dagmix._table.values import MISSING, listed, plain


class MissingExtra(ImportError, ValueError):
    """A format needs an optional package."""


def is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike | io.IOBase)


def from_file(source: Any, options: FileOptions, check: SizeCheck) -> Source:
    if isinstance(source, io.IOBase):
        return from_text(source.read(), options, check)
    path = Path(os.path.expanduser(source))
    if os.path.isdir(path):
        raise ValueError(f"{str(path)!r} is a folder. Give the path of a table's file.")
    if not os.path.exists(path):
        siblings = os.listdir(path.parent) if os.path.isdir(path.parent) else []
        near = suggestion(path.name, siblings)
        advice = near if near.startswith("Did") else "Check the path."
        raise MissingFileError(f"There is no file {str(source)!r}. {advice}")
    try:
        reader = _reader(path)
        if options.sheet is not None and reader is not _from_workbook:
            raise ValueError("sheet= (--sheet) applies to .xlsx workbooks only.")
        return reader(path, options, check)
    except MissingExtra:
        raise
    except (OSError, ValueError) as error:
        raise ValueError(f"Cannot read {str(source)!r}: {error}") from error


def _reader(path: Path) -> Callable[[Path, FileOptions, SizeCheck], Source]:
    suffix = path.suffix.lower()
    if suffix in (".xls", ".xlsb", ".ods", ".numbers", ".json", ".jsonl", ".rds", ".sas7bdat"):
        raise ValueError(f"{suffix} files are not supported. Save the table as .xlsx or .csv.")
    readers = {
        (".xlsx", ".xlsm"): _from_workbook,
        (".parquet", ".pq"): _from_parquet,
        (".dta",): _from_stata,
        (".sav", ".zsav"): _from_spss,
    }
    return next((read for endings, read in readers.items() if suffix in endings), _from_delimited)


def _optional(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise MissingExtra(
            f"This format needs the {extra!r} extra: pip install 'numpyro-dagmix[{extra}]'"
        ) from None


@contextmanager
def _parsing(kind: str) -> Iterator[None]:
    """Each library has its own exceptions for a damaged file."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(f"it is damaged, or is not {kind} ({error}).") from error


def _from_delimited(path: Path, options: FileOptions, check: SizeCheck) -> Source:
    size = path.stat().st_size
    if size <= MAX_TEXT_BYTES:
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            with _parsing("a gzip file"), gzip.open(io.BytesIO(data)) as stream:
                data = stream.read(MAX_TEXT_BYTES + 1)
        if len(data) <= MAX_TEXT_BYTES:
            return from_text(data, options, check)
    raise ValueError(
        f"it is over the limit of {MAX_TEXT_BYTES:,} bytes of text. Save it as Parquet, or pass "
        "a data frame."
    )


def _from_workbook(path: Path, options: FileOptions, check: SizeCheck) -> Source:
    openpyxl = _optional("openpyxl", "excel")
    with _parsing("an .xlsx workbook"), warnings.catch_warnings():
        # Its warnings are about styles, which play no part here.
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(path, read_only=True, data_only=True)
    with closing(book):
        notices: list[str] = []
        sheet = _choose_sheet(book.worksheets, options.sheet, notices)
        source = from_grid(enumerate(_sheet_rows(sheet), 1), 0, check, True, options.header)
    source.notices[:0] = notices
    return source


def _sheet_rows(sheet: Any) -> Iterator[list[Any]]:
    with _parsing("an .xlsx workbook"):
        # Some programs record a wrong size, which would cut the table short.
        sheet.reset_dimensions()
        for row in sheet.iter_rows(values_only=True):
            yield ["" if cell is None else cell for cell in row]


def _choose_sheet(sheets: list[Any], wanted: str | int | None, notices: list[str]) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        if isinstance(wanted, str) and wanted in titles:
            return sheets[titles.index(wanted)]
        if str(wanted).isdigit() and int(wanted) < len(sheets):
            return sheets[int(wanted)]
        raise ValueError(
            f"sheet= (--sheet): there is no sheet {wanted!r}. {suggestion(wanted, titles)}"
        )
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    used = [s for s in visible if any(cell != "" for row in _sheet_rows(s) for cell in row)]
    wide = [s for s in used if any(len(row) - row.count("") > 1 for row in _sheet_rows(s))]
    chosen = (wide or used or sheets)[0]
    if len(used) > 1:
        notices.append(
            f"The workbook has the sheets {listed(sheet.title for sheet in used)}, and "
            f"{chosen.title!r} was read. Choose another with sheet= (--sheet)."
        )
    return chosen


def _from_parquet(path: Path, options: FileOptions, check: SizeCheck) -> Source:
    parquet = _optional("pyarrow.parquet", "parquet")
    with _parsing("a Parquet file"):
        schema, num_rows = parquet.read_schema(path), parquet.read_metadata(path).num_rows
    labels = (schema.pandas_metadata or {}).get("index_columns", [])
    check([name for name in schema.names if name not in labels], num_rows)
    with _parsing("a Parquet file"):
        frame = pd.read_parquet(path)
    # Outside pandas, an unordered dictionary is a way to store text and declares no levels.
    for field in schema if schema.pandas_metadata is None else ():
        if getattr(field.type, "ordered", None) is False:
            frame[field.name] = frame[field.name].astype(object)
    return from_pandas(frame, check)


def _from_stata(path: Path, options: FileOptions, check: SizeCheck) -> Source:
    with _parsing("a Stata file"), pd.read_stata(path, iterator=True) as reader:
        names = list(reader.variable_labels())
    check(names, 0)
    with _parsing("a Stata file"), pd.read_stata(path, iterator=True) as reader:
        frame = reader.read(convert_categoricals=False)
        sets = reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        used = dict(zip(names, getattr(reader, "_lbllist", names), strict=True))
    return _labelled(frame, {name: sets.get(used[name], {}) for name in names}, check)


def _from_spss(path: Path, options: FileOptions, check: SizeCheck) -> Source:
    pyreadstat = _optional("pyreadstat", "spss")
    with _parsing("an SPSS file"):
        _, about = pyreadstat.read_sav(str(path), metadataonly=True, encoding=options.encoding)
    check(about.column_names, about.number_rows or 0)
    with _parsing("an SPSS file"):
        frame, about = pyreadstat.read_sav(str(path), encoding=options.encoding)
    return _labelled(frame, about.variable_value_labels, check)


def _labelled(frame: pd.DataFrame, labels: dict[str, dict[Any, str]], check: SizeCheck) -> Source:
    """Put value labels in place of codes, in the codes' order."""
    source = from_pandas(frame, check)
    for place, name in enumerate(source.names):
        if not labels.get(name):
            continue
        cells = source.columns[place]
        codes = sorted(set(cells.dropna().unique()) - {""})
        texts = {code: plain(labels[name][code]) for code in codes if code in labels[name]}
        if len(set(texts.values())) == len(codes):
            kept = {code: text for code, text in texts.items() if text not in MISSING}
            source.columns[place] = pd.Categorical(cells.map(kept), list(kept.values()), True)
        elif texts:
            pairs = listed(f"{plain(code)} = {text}" for code, text in texts.items())
            source.notices.append(
                f"Column {name!r} keeps its codes, since not each has a label of its own: {pairs}. "
                "Name any code that marks a gap in missing= (--missing)."
            )
    return source
