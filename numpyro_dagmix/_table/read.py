"""One reader for every kind of table, as a line of stages.

A file goes from bytes (`content`) to lines (`decoding`) and a grid of cells (`text`, `workbooks`),
and on to a header (`header`) and a body (`grid`). Data whose columns have names and types skips
those (`frames`, `packages`). Then each column is typed (`columns`), and given levels and codes
(`levels`).
"""

import io
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

import numpy as np

from numpyro_dagmix._asking import asking
from numpyro_dagmix._errors import warn
from numpyro_dagmix._table import (
    arff,
    decoding,
    doubts,
    frames,
    packages,
    subjects,
    text,
    workbooks,
)
from numpyro_dagmix._table.choices import Options, checked_options, find
from numpyro_dagmix._table.columns import distinct_cells, typed_column
from numpyro_dagmix._table.content import File, open_file
from numpyro_dagmix._table.grid import read_body
from numpyro_dagmix._table.header import find_header
from numpyro_dagmix._table.levels import Coded, code_column
from numpyro_dagmix._table.source import Source
from numpyro_dagmix._table.table import Level, Table, subtable
from numpyro_dagmix._words import keyword


class _ArrayLike(Protocol):
    def __array__(self) -> object: ...


class _LazyFrame(Protocol):
    def collect_schema(self) -> object: ...


# What `read_table` takes. Strings, open files, frames, dicts and lists are all iterable.
TableLike: TypeAlias = Table | os.PathLike[str] | Iterable[object] | _ArrayLike | _LazyFrame
Names: TypeAlias = str | int | Iterable[str | int]
_Value = TypeVar("_Value")
# Keys are names or positions. Their type is invariant, so a union would refuse a dict[str, ...].
ByColumn: TypeAlias = Mapping[Any, _Value]

_GRID_FORMATS = {"text": text.text_grid, "workbook": workbooks.sheet_grid}
_NAMED_FORMATS = {
    "ARFF": arff.from_arff,
    "Parquet": frames.from_parquet,
    "Stata": packages.from_stata,
    "R": packages.from_r,
    **dict.fromkeys(("SPSS", "SAS", "SAS transport"), packages.from_readstat),
}


def read_table(
    source: TableLike,
    *,
    columns: Names | None = None,
    exclude: Names | None = None,
    index: Names | None = None,
    rows: Literal["first", "last"] | ByColumn[Level | Iterable[Level]] | None = None,
    cuts: ByColumn[float | Sequence[float]] | None = None,
    categorical: Names | ByColumn[Sequence[Level] | None] | None = None,
    missing: Level | Iterable[Level] | ByColumn[Level | Iterable[Level]] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    header: int | Sequence[int] | Literal["auto"] | None = "auto",
    counts: str | int | None = None,
    weights: str | int | None = None,
    as_is: Names | None = None,
) -> Table:
    """Read a table and code each column as levels, ready for `fit`.

    A column's levels are its declared categories, or else its sorted values. Numbers with more
    than 20 distinct values keep their values, and have their thirds as levels, for a model that
    needs levels. Rows with missing cells are kept.

    Args:
        source: A pandas or Polars frame, a dict of columns, a 2-D array, or the path of a text,
            Excel, OpenDocument, Parquet, Stata, SPSS, SAS, R or ARFF file, which may be
            compressed. A `Table` is returned as it is.
        columns: The columns to keep, in order. By default, all.
        exclude: Columns to leave out.
        index: The column, or columns, whose values label the rows.
        rows: The rows to keep: those with these values, as in `{"visit": ["Week 12"]}`, or the
            `"first"` or `"last"` of each label of `index`. By default, all.
        cuts: Cut points by column, such as `{"age": [40, 65]}`. A value equal to a point lies in
            the interval below it.
        categorical: Columns whose values are levels as they stand, so that whole numbers are
            labels with no order; or a mapping from such columns to their levels, in order.
        missing: Markers of missing cells besides empty cells, `NA` and `?`: a list for all
            columns, or lists by column, among which the key `...` stands for all.
        encoding: The encoding of a text, Stata, SPSS, SAS or R file. By default, detected.
        separator: A text file's separator. By default, detected.
        decimal: The decimal mark, `"."` or `","`, for numbers such as 1,234 that fit both.
        sheet: A workbook's sheet, an R file's data frame or an archive's file, by name or by
            position from 0.
        header: The line that holds the columns' names, counting from 1, or `None` if no line
            does. A list gives a header's first and last lines. By default, detected.
        counts: In a frequency table, the column that says how many subjects share each row.
        weights: A column of survey weights. It is not modelled, and weights average effects.
        as_is: Columns that are just what they were read as, however they look. Such a column holds
            no codes, counts, weights or gaps, and its repeats do not tie rows together.

    Raises:
        ValueError: The table is empty, ambiguous or too large, or holds identifiers, free text
            or dates. The message names the cause and the option that settles it.
    """
    given = {name: value for name, value in locals().items() if name != "source"}
    options = checked_options(**given)
    table = _read(source, options)
    for notice in table.notices if table is not source else ():
        warn(notice)
    return table


def read_subjects(source: TableLike) -> Table:
    """As `read_table`, for a fit, which takes each row for one subject or else asks."""
    table = _read(source, Options())
    with asking() as ask:
        subjects.ask_about_rows(table, ask)
    for notice in table.notices if table is not source else ():
        warn(notice)
    return table


def read_quietly(source: TableLike, **options: object) -> Table:
    """As `read_table`, for a caller that gives the notices itself.

    Two more options name columns that are not coded, and so may hold anything: `set_aside`, and
    `units`, whose distinct values are numbered in `Table.numbers`.
    """
    return _read(source, checked_options(**options))


def _read(source: TableLike, options: Options) -> Table:
    if isinstance(source, Table):
        return _already_coded(source, options)
    data = open_source(source, options)
    try:
        return _coded_table(data, options)
    except ValueError as error:
        # Formulas that have no value may be the cause.
        if causes := [n for n in data.notices if n.kind == "formulas"]:
            raise ValueError("\n".join([*causes, str(error)])) from None
        raise


def open_source(source: object, options: Options) -> Source:
    """The named columns of a file or of data in memory, with their cells as they are."""
    if isinstance(source, str | os.PathLike | io.IOBase):
        with open_file(source, options) as file:
            data = _from_file(file)
        data.notices[:0] = file.notices
    else:
        for name in ("encoding", "separator", "sheet", "header"):
            if getattr(options, name) != getattr(Options(), name):
                raise ValueError(f"{keyword(name)} applies to files only.")
        data = frames.from_memory(source, options)
    return replace(data, decimal=options.decimal or data.decimal)


def _from_file(file: File) -> Source:
    kind, options = file.kind, file.options
    if kind not in (*_GRID_FORMATS, *_NAMED_FORMATS) or (
        kind == "text" and not decoding.is_text(file)
    ):
        unknown = " is unknown, and it is not a text table"
        what = unknown if kind == "text" else f", {kind}, is not supported"
        raise ValueError(
            f"its format{what}. Give CSV or other delimited text, or an Excel, OpenDocument, "
            "Parquet, Stata, SPSS, SAS, R or ARFF file, as it is or packed by gzip, zip, bz2 or xz."
        )
    if options.sheet is not None and kind not in ("workbook", "R"):
        raise ValueError(f"{keyword('sheet')} applies to workbooks, R files and zip archives only.")
    if kind in _NAMED_FORMATS:
        if options.header != "auto":
            raise ValueError(
                f"{keyword('header')} does not apply: {kind} files name their columns."
            )
        return _NAMED_FORMATS[kind](file)
    grid = _GRID_FORMATS[kind](file)
    header = find_header(grid, options.header)
    options.check_size(0, sum(map(bool, header.names)))
    file.check_length()
    return read_body(grid, header)


def _coded_table(data: Source, options: Options) -> Table:
    if not data.names or not len(data.index):
        raise ValueError(
            f"The table is empty: it has {len(data.index)} rows and {len(data.names)} columns. "
            "It needs at least one of each."
        )
    kept, labels = options.split(data)
    data.notices += dict.fromkeys(data.column_notices[n] for n in kept if n in data.column_notices)
    data.index = subjects.row_index(data, labels)
    chosen, amounts = subjects.chosen_rows(data, options), options.amounts(data.names)
    rows, index, weights = subjects.expand(data, chosen, amounts, len(kept))
    coded = _coded_columns(data, options, kept, rows)
    numbers = {part.column.name: part.numbers for part in coded if part.numbers is not None}
    numbers |= {name: subjects.unit_numbers(name, data, rows) for name in options.unit_column(data)}
    table = Table(
        codes=np.column_stack([part.codes for part in coded]),
        columns=tuple(replace(c, note="constant") if len(c.levels) == 1 else c for c, *_ in coded),
        index=index,
        left_out=tuple(name for name in dict.fromkeys(data.names) if name not in kept),
        index_columns=tuple(labels),
        encoding=options.encoding,
        decimal=data.decimal,
        weights=weights,
        numbers=numbers,
        ordered=tuple(part.column.name for part in coded if part.ordered),
        as_is=options.affirmed(data),
    )
    data.note("missing", *doubts.about_gaps(table))
    data.notices += subjects.about_rows(table, data, rows, "counts" in amounts)
    data.note("constant", *doubts.about_constants(table))
    return replace(table, notices=tuple(data.notices))


def _coded_columns(
    data: Source, options: Options, names: list[str], rows: subjects.Rows
) -> list[Coded]:
    """Type and code each column. One error names all the columns that cannot be modelled."""
    requests, coded, refused = options.requests(data.names), [], {}
    held = defaultdict[tuple[str, str], bool](bool)  # whether a marker occurs where it applies
    for name in names:
        cells = distinct_cells(name, data, requests[name])
        for marker in requests[name].missing:
            place = "the modelled columns" if marker in options.common_markers else repr(name)
            held[place, marker] |= bool(cells.holding([marker]).any())
        try:
            coded.append(code_column(typed_column(cells if rows is None else cells.repeated(rows))))
        except doubts.NotAVariable as reason:
            refused[name] = str(reason)
    if refused:
        raise ValueError(doubts.refusal(refused))
    data.note("missing", *doubts.about_markers([key for key, found in held.items() if not found]))
    return coded


def _already_coded(table: Table, options: Options) -> Table:
    # By identity, since an array of markers or names does not compare as one truth.
    given = (options.cuts, options.categorical, options.missing, options.rows)
    others = replace(options, set_aside=(), units=None, as_is=())
    if any(value is not None for value in given) or others != Options():
        raise ValueError(
            "This Table is already coded, so no option applies. Give the options when "
            "reading the original data, or read table.to_frame()."
        )
    if options.as_is:
        table = subjects.affirm(table, options.as_is)
    aside = {find(name, (*table.names, *table.left_out), "after") for name in options.set_aside}
    names = [name for name in table.names if name not in aside]
    return subtable(table, np.arange(len(table.codes)), names) if aside else table
