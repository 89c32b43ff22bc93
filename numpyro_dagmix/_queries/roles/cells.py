"""One column of a table, as codes or as numbers."""

import numpy as np
from jaxtyping import Float, Int8

from numpyro_dagmix._table.table import Column, Level, Table
from numpyro_dagmix._table.values import spells_number


def is_quantity(level: Level) -> bool:
    """Whether a level is a number, and not a word or a truth value."""
    return not isinstance(level, str | bool)


def values_of(
    column: Column, codes: Int8[np.ndarray, " row"], uncut: Float[np.ndarray, " row"] | None
) -> Float[np.ndarray, " row"]:
    """A column's numbers, uncut; or else the positions of its levels. NaN is a missing cell."""
    if uncut is not None:
        return uncut
    numeric = all(map(is_quantity, column.levels))
    values = column.levels if numeric else range(len(column.levels))
    return np.append(np.array(values, float), np.nan)[codes]


def cells_of(table: Table, name: str) -> tuple[Column, Int8[np.ndarray, " row"]]:
    """A column of the table, and its codes."""
    place = table.names.index(name)
    return table.columns[place], table.codes[:, place]


def numbers_of(table: Table, name: str) -> Float[np.ndarray, " row"]:
    """The numbers of a column that was cut, or whose levels are numbers, if only as text."""
    column, codes = cells_of(table, name)
    if column.cuts is not None:
        return table.numbers[name]
    return np.append(np.array(column.levels, float), np.nan)[codes]


def holds_numbers(column: Column) -> bool:
    """Whether `numbers_of` can read the column."""
    return column.cuts is not None or all(map(spells_number, column.levels))
