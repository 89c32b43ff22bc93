"""One reader for every kind of table.

A file goes from bytes to rows of cells (`formats`), to a header and a body (`layout`), to typed
columns (`columns`), and to levels and codes (`levels`).
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Int

from numpyro_dagmix._errors import warn
from numpyro_dagmix._table import doubts, subjects
from numpyro_dagmix._table.choices import Selection, as_list, checked_header, find, requests
from numpyro_dagmix._table.columns import (
    Request,
    distinct_cells,
    held_markers,
    subjects_of,
    typed_column,
)
from numpyro_dagmix._table.doubts import NotAVariable, refusal
from numpyro_dagmix._table.formats.files import from_file, is_file
from numpyro_dagmix._table.formats.statistical import from_memory
from numpyro_dagmix._table.levels import Coded, code_column
from numpyro_dagmix._table.source import FileOptions, SizeCheck, Source
from numpyro_dagmix._table.table import Column, Level, Table, subtable
from numpyro_dagmix._table.values import listed, plain, row_labels

Names = str | int | Iterable[str | int]
_THIRDS = "Numeric columns were cut into thirds"

TableLike = Any


def read_table(
    source: Any,
    *,
    columns: Names | None = None,
    exclude: Names | None = None,
    index: Names | None = None,
    cuts: Mapping[Any, float | Sequence[float]] | None = None,
    categorical: Names | Mapping[Any, Sequence[Level] | None] | None = None,
    missing: Level | Iterable[Level] | Mapping[Any, Level | Iterable[Level]] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    header: int | Sequence[int] | Literal["auto"] | None = "auto",
    counts: str | int | None = None,
    weights: str | int | None = None,
) -> Table:
    """Read a table and code each column as levels, ready for `fit`.

    A column's levels are its declared categories, or else its sorted values. Numbers with more
    than 20 distinct values are cut into thirds, with a warning. Rows with missing cells are kept.

    Args:
        source: A pandas or Polars frame, a dict of columns, a 2-D array, or the path of a text,
            Excel, OpenDocument, Parquet, Stata, SPSS, SAS, R or ARFF file, which may be
            compressed. A `Table` is returned as it is.
        columns: The columns to keep, in order. By default, all.
        exclude: Columns to leave out.
        index: The column, or columns, whose values label the rows.
        cuts: Cut points by column, such as `{"age": [40, 65]}`. A value equal to a point lies in
            the interval below it.
        categorical: Columns whose values are levels as they stand, or a mapping from such
            columns to their levels, in order.
        missing: Markers of missing cells besides empty cells, `NA` and `?`: a list for all
            columns, or lists by column.
        encoding: A text file's encoding. By default, detected.
        separator: A text file's separator. By default, detected.
        decimal: The decimal mark, `"."` or `","`, for numbers such as 1,234 that fit both.
        sheet: A workbook's sheet, an R file's data frame or an archive's file, by name or by
            position from 0.
        header: The line that holds the columns' names, counting from 1, or `None` if no line
            does. A list gives a header's first and last lines. By default, detected.
        counts: In a frequency table, the column that says how many subjects share each row.
        weights: A column of survey weights. It is not modelled, and weights average effects.

    Raises:
        ValueError: The table is empty, ambiguous or too large, or holds identifiers, free text
            or dates. The message names the cause and the option that settles it.
    """
    table = _read(
        source,
        Selection(_optional_list(columns), as_list(exclude), as_list(index), counts, weights),
        FileOptions(encoding, separator, decimal, sheet, checked_header(header)),
        cuts,
        categorical,
        missing,
    )
    for notice in table.notices if table is not source else ():
        warn(notice)
    return table


def read_quietly(
    source: Any,
    *,
    set_aside: Names = (),
    columns: Names | None = None,
    exclude: Names | None = None,
    index: Names | None = None,
    counts: str | int | None = None,
    weights: str | int | None = None,
    cuts: Any = None,
    categorical: Any = None,
    missing: Any = None,
    header: Any = "auto",
    **options: Any,
) -> Table:
    """As `read_table`, for a caller that uses the uncut numbers and gives the notices itself.

    The columns in `set_aside` are not coded, so they may hold anything.
    """
    chosen = _optional_list(columns), as_list(exclude), as_list(index)
    selection = Selection(*chosen, counts, weights, as_list(set_aside))
    file_options = FileOptions(header=checked_header(header), **options)
    table = _read(source, selection, file_options, cuts, categorical, missing)
    return replace(table, notices=tuple(n for n in table.notices if not n.startswith(_THIRDS)))


def _optional_list(names: Names | None) -> list[Any] | None:
    return None if names is None else as_list(names)


def _read(
    source: Any,
    selection: Selection,
    options: FileOptions,
    cuts: Any,
    categorical: Any,
    missing: Any,
) -> Table:
    if isinstance(source, Table):
        given = any(value is not None for value in (cuts, categorical, missing))
        return _already_coded(source, selection, given or options != FileOptions())
    data = open_source(source, options, selection.check)
    if not data.names or not len(data.index):
        raise ValueError(
            f"The table is empty: it has {len(data.index)} rows and {len(data.names)} columns. "
            "It needs at least one of each."
        )
    try:
        return _code_table(data, selection, options, cuts, categorical, missing)
    except ValueError as error:
        if not data.doubts:
            raise
        raise ValueError("\n".join([*data.doubts, str(error)])) from None


def _code_table(
    data: Source,
    selection: Selection,
    options: FileOptions,
    cuts: Any,
    categorical: Any,
    missing: Any,
) -> Table:
    kept, labels = selection.split(data)
    data.index = row_index(data, labels)
    data.notices += dict.fromkeys(data.column_notices[n] for n in kept if n in data.column_notices)
    rows, index, weights = subjects_of(data, selection.amounts(data.names), len(kept))
    asked = requests(data, cuts, categorical, missing, options.decimal)
    coded = _code_columns(data, {name: asked[name] for name in kept}, rows, missing)
    table = Table(
        np.ascontiguousarray(np.array([part.codes for part in coded]).T),
        tuple(replace(c, note="constant") if len(c.levels) == 1 else c for c, *_ in coded),
        index,
        weights=weights,
        left_out=tuple(name for name in dict.fromkeys(data.names) if name not in kept),
        _index_columns=tuple(labels),
        _encoding=options.encoding,
        _decimal=data.decimal,
        numbers={part.column.name: part.numbers for part in coded if part.numbers is not None},
        ordered=tuple(part.column.name for part in coded if part.ordered),
    )
    notices = [*data.notices, *doubts.about_gaps(kept, table.codes)]
    if rows is None:
        notices += subjects.about_labels(index) if labels else ()
        notices += [*subjects.about_repeats(data, labels), *subjects.about_counts(table)]
    else:
        notices += subjects.about_margins(table)
    if weights is None:
        notices += subjects.about_weights(table)
    return replace(table, notices=(*notices, *_summary(table.columns, asked, len(index))))


def _already_coded(table: Table, selection: Selection, has_options: bool) -> Table:
    if has_options or replace(selection, set_aside=()) != Selection(None, [], []):
        raise ValueError(
            "This Table is already coded, so no option applies. Give the options when "
            "reading the original data, or read table.to_frame()."
        )
    aside = {find(name, (*table.names, *table.left_out), "after") for name in selection.set_aside}
    names = [name for name in table.names if name not in aside]
    return subtable(table, np.arange(len(table.codes)), names) if aside else table


def open_source(source: Any, options: FileOptions, check: SizeCheck) -> Source:
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"decimal= (--decimal) must be '.' or ','; got {options.decimal!r}.")
    if is_file(source):
        data = from_file(source, options, check)
    else:
        for name in ("encoding", "separator", "sheet", "header"):
            if getattr(options, name) != getattr(FileOptions(), name):
                raise ValueError(f"{name}= (--{name}) applies to files only.")
        data = from_memory(source, check)
    data.decimal = options.decimal or data.decimal
    return data


def row_index(data: Source, labels: Sequence[str]) -> pd.Index:
    """The rows' labels: the named columns, or else the source's own index."""
    parts = []
    for name in labels:
        cells = data.columns[data.names.index(name)]
        part = row_labels(cells) if data.from_file else pd.Index(cells, copy=True).infer_objects()
        parts.append(part.rename(name))
    if len(parts) > 1:
        return pd.MultiIndex.from_arrays(parts)
    return parts[0] if parts else data.index


def _code_columns(
    data: Source, asked: dict[str, Request], rows: Int[np.ndarray, " subject"] | None, missing: Any
) -> list[Coded]:
    coded, refused = [], {}
    unused: dict[str, list[str]] = {}
    for name, request in asked.items():
        cells = distinct_cells(name, data)
        place = repr(name) if isinstance(missing, Mapping) else "the modelled columns"
        held = held_markers(cells, unused.setdefault(place, list(request.missing)))
        unused[place] = [marker for marker in unused[place] if marker not in held]
        try:
            typed = typed_column(cells if rows is None else cells.repeated(rows), request)
            coded.append(code_column(typed))
        except NotAVariable as reason:
            refused[name] = str(reason)
    if refused:
        raise ValueError(refusal(refused))
    data.notices.extend(doubts.about_markers(unused))
    return coded


def _summary(columns: Sequence[Column], asked: dict[str, Request], num_rows: int) -> list[str]:
    """One notice for all the columns that were cut, and one for all the constant ones."""
    notices = []
    cut = [
        f"{column.name!r} at {' and '.join(str(plain(point)) for point in column.cuts)}"
        for column in columns
        if column.cuts and asked[column.name].cuts is None
    ]
    if cut:
        notices.append(
            f"{_THIRDS}, at quantiles: {'; '.join(cut)}. Choose the "
            "points with cuts= (--cut COLUMN=a,b), or keep the values as levels with "
            "categorical= (--categorical)."
        )
    constant = [column.name for column in columns if len(column.levels) == 1]
    if num_rows == 1:
        notices.append("The table has a single row, so a fit says little more than the prior.")
    elif constant:
        notices.append(
            f"Constant columns are kept, but get no edges: {listed(constant, 30)}. Leave them out "
            "with exclude= (--exclude)."
        )
    return notices
