"""A table of integer codes, with what it takes to decode them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Int8

Level = str | int | float | bool


@dataclass(frozen=True)
class Column:
    """How one column was read."""

    name: str
    levels: tuple[Level, ...]
    cuts: tuple[float, ...] | None = None
    note: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A coded table. `codes` index each column's levels, and -1 is a missing cell."""

    codes: Int8[np.ndarray, "row column"]
    columns: tuple[Column, ...]
    index: pd.Index

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @property
    def num_levels(self) -> tuple[int, ...]:
        return tuple(len(column.levels) for column in self.columns)
