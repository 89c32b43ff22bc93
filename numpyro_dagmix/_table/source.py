"""What every kind of input is turned into before it is coded."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from numpyro_dagmix._errors import suggestion

MAX_COLUMNS = 256
MAX_LEVELS = 100  # Codes are int8.
MAX_CELLS = 2_000_000_000
# The cells of a text file are held in memory until they are coded, at some ten bytes a cell.
MAX_BYTES = 2_000_000_000
# A worksheet is held whole, from its first cell to its last, at some 50 bytes a cell.
MAX_SHEET_CELLS = 100_000_000
# A column of numbers with more distinct values than this is a measurement.
MAX_NUMERIC_LEVELS = 20


def check_size(num_rows: int, num_columns: int) -> None:
    if num_columns > MAX_COLUMNS:
        raise ValueError(
            f"The table has {num_columns:,} columns, and the limit is {MAX_COLUMNS}. Choose some "
            "with columns= (--columns), or leave some out with exclude= (--exclude)."
        )
    if num_rows * num_columns > MAX_CELLS:
        raise ValueError(
            f"The table has {num_rows:,} rows by {num_columns} columns, and the limit is "
            f"{MAX_CELLS:,} cells. Take a sample of the rows, or choose fewer columns with "
            "columns= (--columns)."
        )


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"it is over the limit of {MAX_BYTES:,} bytes of text or unpacked data. Save it as "
            "Parquet, or pass a data frame."
        )


# Given the names and the row count, this refuses a table before its cells are read.
SizeCheck = Callable[[Sequence[str], int], None]
# "auto", None, the line of names, or exactly the lines that the header takes.
HeaderOption = str | int | tuple[int, ...] | None


@dataclass
class Source:
    names: list[str]
    # One NumPy array or pandas array-like a column. They may be views of the user's data.
    columns: list[Any]
    index: pd.Index
    from_file: bool = False
    decimal: str | None = None
    notices: list[str] = field(default_factory=list)
    # Notices of lines that may be no subjects. They also go with a refusal that they may explain.
    doubts: list[str] = field(default_factory=list)
    # Each row's line in a text file or worksheet.
    lines: Sequence[int] = ()
    separator: str | None = None
    # By column: the label of each code, and a notice that matters only if it is modelled.
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    column_notices: dict[str, str] = field(default_factory=dict)
    # The name in the file of each column that was numbered because it shares it.
    repeated: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class FileOptions:
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    header: HeaderOption = "auto"
    # For a text file that is not Unicode, where `encoding` is not given.
    likely_encoding: str | None = None


def chosen_part(names: Sequence[str], sheet: str | int, noun: str) -> str:
    """The one of a file's several tables that `sheet=` gives, by name or by position."""
    if sheet in names:
        return str(sheet)
    if str(sheet).isdecimal() and int(sheet) < len(names):
        return names[int(sheet)]
    raise ValueError(f"sheet= (--sheet): there is no {noun} {sheet!r}. {suggestion(sheet, names)}")
