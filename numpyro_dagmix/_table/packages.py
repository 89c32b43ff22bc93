"""The files of statistical packages: Stata, SPSS, SAS and R."""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from numpyro_dagmix._errors import Notice
from numpyro_dagmix._table.content import File, optional, parsing
from numpyro_dagmix._table.decoding import about_guess
from numpyro_dagmix._table.frames import from_memory
from numpyro_dagmix._table.source import Source
from numpyro_dagmix._table.values import plain
from numpyro_dagmix._words import keyword, quoted

_Attributes = Mapping[str, np.ndarray]  # of an R object
_Constructor = Callable[..., object]  # from an R object's values and attributes

# The formats that show a number as a date or a time. The libraries convert only some of them.
_SAS_DATES = (
    r"(?:date(?:ampm|time)?|day|downame|dt(?:date|monyy|wkdatx|year|yyqc)|jul(?:day|ian)|pdjul[gi]"
    r"|(?:ddmmyy|mmddyy|yymmdd|mmyy|yymm|yyqr?)[bcdnps]?|monname|month|monyy|yymon|qtrr?|year"
    r"|week(?:dat[ex]|day|[uvw])|yyweek[uvw]|worddat[ex]|nengo|minguo|h(?:eb)?date|mdyampm"
    r"|time(?:ampm)?|tod|hhmm|hour|mmss|(?:[be]|is)8601[a-z]{2}|nl(?:dat|tim)[a-z]*"
    r"|[a-z]{3}df(?:dd|de|dn|dt|dwn|mn|my|wdx|wkx))[\d.]*"
)
_DATE_FORMATS = {
    "SAS": _SAS_DATES,
    "SAS transport": _SAS_DATES,
    "SPSS": r"(?:[aejs]?date|datetime|ymdhms|qyr|moyr|wkyr|[dm]?time)[\d.]*",
    "Stata": r"%-?(?:t[bcdwmqhy]|d).*",
}


def _date_formats(formats: Mapping[str, str | None], kind: str) -> dict[str, str]:
    """Those of the columns' formats that show dates or times, in a file of this kind."""
    pattern = re.compile(_DATE_FORMATS[kind], re.IGNORECASE)
    return {name: text for name, text in formats.items() if text and pattern.fullmatch(text)}


def from_stata(file: File) -> Source:
    """The columns and value labels of a Stata file. pyreadstat takes ten times as long."""
    # Up to Stata 13, a file keeps no record of its encoding.
    is_unicode = bool(re.match(rb"<stata_dta><header><release>1(?:1[89]|2)", file.head))
    encoding = file.options.checked_encoding()
    encoding = encoding or (None if is_unicode else file.options.likely_encoding)
    try:
        with warnings.catch_warnings():
            if encoding:  # pandas would go on in Latin-1
                warnings.simplefilter("error", UnicodeWarning)
            source = _read_stata(file, encoding)
    except ValueError as error:
        if encoding and isinstance(error.__cause__, UnicodeWarning | UnicodeDecodeError):
            raise ValueError(f"its text is not {encoding}. Check {keyword('encoding')}.") from None
        raise
    if not (encoding or is_unicode) and not (text := _all_text(source)).isascii():
        file.note(about_guess("Latin-1", text))
    return source


def _all_text(source: Source) -> str:
    """A source's names, labels and distinct cells of text, end to end."""
    labels = [text for given in source.value_labels.values() for text in given.values()]
    cells = [cell for c in source.columns if c.dtype.kind == "O" for cell in pd.unique(c)]
    return "".join(map(str, [*source.names, *labels, *cells]))


def _read_stata(file: File, encoding: str | None) -> Source:
    class Reader(StataReader):
        """A reader in the given encoding, for which pandas has no argument."""

        def _set_encoding(self) -> None:
            super()._set_encoding()
            self._encoding: str = encoding or self._encoding

    reader = partial(Reader, file.path(), convert_categoricals=False, compression=None)
    with parsing("a Stata file"), reader() as stata:
        names = list(stata.variable_labels())
    file.options.check_size(0, len(names))
    with parsing("a Stata file"), reader() as stata:
        frame, sets = stata.read(), stata.value_labels()
        # pandas has no public way to tell which set of labels a column uses, or its format.
        used = dict(zip(names, getattr(stata, "_lbllist", names), strict=True))
        formats = dict(zip(names, getattr(stata, "_fmtlist", ()), strict=False))
    source = from_memory(frame, file.options)
    source.date_formats = _date_formats(formats, file.kind)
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
        "SPSS": (partial(readstat.read_sav, user_missing=True), "an SPSS file"),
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
            advice = f"Give {keyword('encoding')}, such as 'cp1252'."
            raise ValueError(f"its text is not UTF-8. {advice}") from None
        raise
    labels = about.variable_value_labels
    notices: dict[str, Notice] = {}
    for name, ranges in about.missing_ranges.items():
        cells = frame[name].dropna()
        marked = np.any([cells.between(ends["lo"], ends["hi"]) for ends in ranges], axis=0)
        notices |= _about_user_missing(name, cells[marked].to_numpy(), labels.get(name, {}))
        frame[name] = cells[~marked]
    return replace(
        from_memory(frame, file.options),
        value_labels=labels,
        column_notices=notices,
        date_formats=_date_formats(about.original_variable_types, file.kind),
    )


def _about_user_missing(
    name: str, cells: np.ndarray, labels: Mapping[object, str]
) -> dict[str, Notice]:
    """By the column's name, a notice of these cells, whose codes the file defines as missing."""
    if not len(cells):
        return {}
    codes = [f"{plain(c)} = {labels[c]}" if c in labels else plain(c) for c in np.unique(cells)]
    text = (
        f"Column {name!r} has {quoted(codes)} in {len(cells):,} of its rows, which the file "
        "defines as missing, and which were read so. If one is an answer, such as 'does not "
        "apply', take it off the column's missing values in SPSS."
    )
    return {name: Notice(text, "missing")}


class _Labelled(NamedTuple):
    """A column that R's haven took from SPSS or Stata."""

    codes: np.ndarray
    labels: dict[object, str]
    user_missing: np.ndarray  # the cells whose codes are defined as missing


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
    # pandas would copy the attributes along with each column.
    labelled = getattr(objects[name], "attrs", {}).pop("labelled", {})
    source = from_memory(objects[name], options)
    for column, found in labelled.items():
        source.value_labels[column] = found.labels
        source.column_notices |= _about_user_missing(column, found.user_missing, found.labels)
    if len(names) > 1 and options.sheet is None:
        file.note(
            f"The file holds the tables {quoted(names)}, and {name!r} was read. Choose another "
            f"with {keyword('sheet')}."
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
        if codes.dtype.kind not in "if":
            return _Labelled(codes, dict(pairs), codes[:0])
        codes, (low, high) = _floats(codes), attributes.get("na_range", (1, 0))
        marked = np.isin(codes, attributes.get("na_values", ())) | (codes >= low) & (codes <= high)
        return _Labelled(np.where(marked, np.nan, codes), dict(pairs), codes[marked])

    def factor(codes: np.ndarray, attributes: _Attributes) -> pd.Categorical:
        # A level may be NA itself, and some writers give a gap the code 0.
        positions, levels = pd.factorize(np.array([None, *attributes["levels"]], object))
        ordered = "ordered" in attributes["class"]
        return pd.Categorical.from_codes(positions[np.ma.filled(codes, 0)], levels, ordered)

    def frame(columns: Mapping[str, object], attributes: _Attributes) -> pd.DataFrame:
        coded = {str(k): v for k, v in columns.items() if isinstance(v, _Labelled)}
        cells = {**columns, **{name: column.codes for name, column in coded.items()}}
        result: pd.DataFrame = usual["data.frame"](cells, attributes)
        result.attrs["labelled"] = coded
        return result

    added = {"Date": times("D"), "POSIXct": times("s"), "haven_labelled": labelled}
    return {**usual, **added, "factor": factor, "ordered": factor, "data.frame": frame}


def _floats(values: np.ndarray) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
