"""Coding new rows as a fitted table was coded."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int8

from numpyro_dagmix._errors import suggestion, warn
from numpyro_dagmix._table.choices import Options, Request, closest, refuse_duplicates
from numpyro_dagmix._table.columns import (
    Cells,
    distinct_cells,
    in_days,
    labelled_cells,
    note_limits,
)
from numpyro_dagmix._table.frames import is_column
from numpyro_dagmix._table.levels import code_cells, uncut_numbers
from numpyro_dagmix._table.measurements import measured_values, split_measurement
from numpyro_dagmix._table.read import open_source
from numpyro_dagmix._table.source import Source
from numpyro_dagmix._table.subjects import row_index
from numpyro_dagmix._table.table import Column, Table

_Encoded = tuple[Int8[np.ndarray, "row column"], pd.Index, dict[str, Float[np.ndarray, " row"]]]


def encode_rows(table: Table, rows: object) -> tuple[Int8[np.ndarray, "row column"], pd.Index]:
    """The codes of new rows, with -1 for an unknown cell, and the rows' labels.

    Columns match by name, and an absent one is unknown throughout. An array has no names, so it
    must hold every column in the fitted order. A Series, or a dict of single values, is one row.
    """
    return _encode(table, table.columns, rows)[:2]


def encode_with_numbers(table: Table, rows: object) -> _Encoded:
    """As `encode_rows`, and the values of each numeric column, with NaN where none was given.

    A number that the fitted table lacks keeps its value, and takes the code of the nearest level.
    """
    columns = [_as_intervals(c) if c.name in table.ordered else c for c in table.columns]
    return _encode(table, columns, rows)


def _as_intervals(column: Column) -> Column:
    """A column of three or more rising numbers as one that is cut halfway between them."""
    if column.cuts is not None or any(isinstance(level, str | bool) for level in column.levels):
        return column
    values = np.array(column.levels, float)
    if len(values) < 3 or (np.diff(values) <= 0).any():
        return column
    return replace(column, cuts=tuple(((values[1:] + values[:-1]) / 2).tolist()))


def _encode(table: Table, columns: Sequence[Column], rows: object) -> _Encoded:
    data = _open_rows(table, rows)
    ignored = {*table.left_out, *(str(name) for name in table.index.names if name is not None)}
    ignored |= {copy for copy, name in data.repeated.items() if name in ignored}
    known = (*table.names, *ignored)
    data.names = [closest(name, known) for name in data.names]
    data.value_labels = {closest(name, known): texts for name, texts in data.value_labels.items()}
    unknown = [name for name in data.names if name not in table.names and name not in ignored]
    if unknown:
        raise ValueError(
            " ".join(
                f"The fitted table has no column {name!r}. {suggestion(name, table.names)}"
                for name in unknown[:5]
            )
            + " Rename or remove such columns in the new rows."
        )
    refuse_duplicates(data.names, table.names)
    if set(table.index_columns) <= set(data.names):
        data.index = row_index(data, table.index_columns)
    codes = np.full((len(data.index), len(table.columns)), -1, dtype=np.int8)
    uncut = {c.name: np.full(len(codes), np.nan) for c in columns if c.cuts is not None}
    data.decimal = data.decimal or table.decimal
    for place, column in enumerate(columns):
        if column.name in data.names:
            levels = () if table.columns[place].cuts else column.levels
            cells = distinct_cells(column.name, data, Request(missing=column.missing))
            cells = in_days(labelled_cells(cells, levels))
            if table.columns[place].cuts:
                cells = _with_measurements(column, cells)
            codes[:, place] = code_cells(column, cells)
            if column.cuts is not None:
                uncut[column.name] = uncut_numbers(column, cells)
    if isinstance(rows, Table):
        uncut |= {name: values for name, values in rows.numbers.items() if name in uncut}
    for notice in data.notices:
        warn(notice)
    return codes, data.index, uncut


def _with_measurements(column: Column, cells: Cells) -> Cells:
    """A cut column's cells with numbers in place of limits, and of numbers in the fitted unit."""
    if cells.numeric:
        return cells
    cells = cells.without(cells.marked(column.missing) | (cells.counts() == 0))
    intervals = [split_measurement(label) for label in column.levels]
    unit = intervals[0].unit if intervals[0] else ""
    parts = {
        place: part
        for place, value in enumerate(cells.plain_values)
        if (part := split_measurement(value))
        and (part.has_unit(unit) or not part.unit)
        and part not in intervals
    }
    if not any(part.unit or part.limit for part in parts.values()):
        return cells
    parsed = measured_values(list(parts.values()), cells.source.decimal, column.name)
    found = {place: value for place, value in zip(parts, parsed, strict=True) if value is not None}
    note_limits(cells, {place: value for place, value in found.items() if parts[place].limit})
    values = cells.values.copy()
    values[list(found)] = list(found.values())
    return replace(cells, values=values)


def _open_rows(table: Table, rows: object) -> Source:
    """New rows as a source. Columns that have no names take those of the fitted table."""
    positional = False
    if isinstance(rows, Table):
        _check_cuts(table, rows)
        rows = rows.to_frame()
    elif isinstance(rows, pd.Series):
        label = 0 if rows.name is None else rows.name
        rows = pd.DataFrame([rows.tolist()], columns=rows.index, index=[label], dtype=object)
    elif isinstance(rows, Mapping):
        # Single values are one row, or stand for every row beside a list.
        lengths = [len(value) for value in rows.values() if is_column(value)]
        if lengths:
            rows = {name: v if is_column(v) else [v] * lengths[0] for name, v in rows.items()}
        else:
            rows = [rows]
    elif isinstance(rows, list | tuple) and rows and not isinstance(rows[0], Mapping):
        positional, rows = True, rows if is_column(rows[0]) else [rows]
    elif hasattr(rows, "__array_namespace__") and is_column(rows):
        array = np.asanyarray(rows)
        if positional := not array.dtype.names:
            rows = array[None] if len(array) and not is_column(array[0]) else array
    data = open_source(rows, Options(columns=table.names, likely_encoding=table.encoding))
    if positional:
        if len(data.names) != len(table.columns):
            raise ValueError(
                f"The new rows have {len(data.names)} unnamed columns, but the fitted table has "
                f"{len(table.columns)}. Give them all, in order, or name them in a frame or a dict."
            )
        data.names = list(table.names)
    return data


def _check_cuts(table: Table, rows: Table) -> None:
    fitted = {column.name: column.cuts for column in table.columns}
    for column in rows.columns:
        if column.cuts and fitted.get(column.name, column.cuts) != column.cuts:
            raise ValueError(
                f"Column {column.name!r} of the new rows was cut at {column.cuts}, unlike the "
                "fitted table's. Pass the rows as a frame or a path, not through read_table."
            )
