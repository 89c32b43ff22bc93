"""What every kind of input is turned into before it is coded."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

# Given the names and the row count, this refuses a table before its cells are read.
SizeCheck = Callable[[Sequence[str], int], None]


@dataclass
class Source:
    names: list[str]
    # One NumPy array or pandas array-like a column. They may be views of the user's data.
    columns: list[Any]
    index: pd.Index
    from_file: bool = False
    decimal: str | None = None
    notices: list[str] = field(default_factory=list)
    # Each row's line in a text file or worksheet.
    lines: Sequence[int] = ()


@dataclass(frozen=True)
class FileOptions:
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    header: int | str | None = "auto"
    # For a text file that is not Unicode, where `encoding` is not given.
    likely_encoding: str | None = None
