"""`Source`, the named columns that every input becomes, and the limits on its size."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd

from numpyro_dagmix._errors import Notice, NoticeKind
from numpyro_dagmix._words import keyword

MAX_COLUMNS = 256
MAX_LEVELS = 100  # Codes are int8.
MAX_CELLS = 2_000_000_000
# The cells of a text file are held in memory until they are coded, at some ten bytes a cell.
MAX_BYTES = 2_000_000_000
# A worksheet is held whole, from its first cell to its last, at some 50 bytes a cell.
MAX_SHEET_CELLS = 100_000_000
# A column of numbers with more distinct values than this is a measurement.
MAX_NUMERIC_LEVELS = 20

# A column's cells as they came. They may be a view of the user's data.
RawColumn: TypeAlias = np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray


@dataclass
class Source:
    """A table's columns before they are typed, and the notices of its reading so far."""

    names: list[str]
    columns: list[RawColumn]
    index: pd.Index
    # Each row's line in a text file or worksheet. There "1" is a number, and elsewhere text.
    lines: Sequence[int] = ()
    numbered: bool = False  # whether `index` holds the rows' numbers, and not labels from the file
    separator: str | None = None
    decimal: str | None = None
    notices: list[Notice] = field(default_factory=list)
    # By column: the label of each code, and a notice that matters only if it is modelled.
    value_labels: dict[str, dict[object, str]] = field(default_factory=dict)
    column_notices: dict[str, Notice] = field(default_factory=dict)
    # The format of each column that a statistical package shows as dates or times.
    date_formats: dict[str, str] = field(default_factory=dict)
    # The name in the file of each column that was numbered because it shares it.
    repeated: dict[str, str] = field(default_factory=dict)

    def note(self, kind: NoticeKind, *texts: str) -> None:
        self.notices += [Notice(text, kind) for text in texts]


def check_size(num_rows: int, num_columns: int) -> None:
    if num_columns > MAX_COLUMNS:
        raise ValueError(
            f"The table has {num_columns:,} columns, and the limit is {MAX_COLUMNS}. Choose some "
            f"with {keyword('columns')}, or leave some out with {keyword('exclude')}."
        )
    if num_rows * num_columns > MAX_CELLS:
        raise ValueError(
            f"The table has {num_rows:,} rows by {num_columns} columns, and the limit is "
            f"{MAX_CELLS:,} cells. Take a sample of the rows, or choose fewer columns with "
            f"{keyword('columns')}."
        )


def check_unpacked(size: int, share: float) -> None:
    """Refuse a packed file that would be too long, given that this `share` of it gave `size`.

    Unpacking as far as the limit would take up to half a minute. The margin is the estimate's.
    """
    if size > MAX_BYTES / 40 and size > 0.95 * MAX_BYTES * share:
        raise ValueError(
            f"judged by its first part, it unpacks to near or over the limit of {MAX_BYTES:,} "
            "bytes. Unpack it to be sure, save it as Parquet, or pass a data frame."
        )


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"it is over the limit of {MAX_BYTES:,} bytes of text or unpacked data. Save it as "
            "Parquet, or pass a data frame."
        )
