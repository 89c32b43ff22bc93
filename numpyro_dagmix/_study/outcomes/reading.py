"""The outcome's column before its kind is known, and what the kinds share in reading it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int, Int8

from numpyro_dagmix._asking import Ask
from numpyro_dagmix._queries.roles.cells import (
    cells_of,
    holds_numbers,
    numbers_of,
    values_of,
)
from numpyro_dagmix._study.design.asked import StudyQuestion
from numpyro_dagmix._table.levels import level_position
from numpyro_dagmix._table.table import Column, Level, Table
from numpyro_dagmix._words import counted, first_few, keyword, quoted

MOST_CUTS = 16  # of counts and of times


@dataclass(frozen=True, eq=False)
class OutcomeColumn:
    """A question's outcome as the table holds it, in the rows of the two arms."""

    table: Table
    asked: StudyQuestion
    # Each arm's rows whose outcome is known, the treated first.
    arms: dict[Level, Bool[np.ndarray, " row"]]
    unit: Int[np.ndarray, " row"] | None
    ask: Ask

    @property
    def column(self) -> Column:
        return cells_of(self.table, self.asked.outcome)[0]

    @cached_property
    def codes(self) -> Int8[np.ndarray, " row"]:
        """The column's codes, with -1 in any other row."""
        known = np.any(list(self.arms.values()), 0)
        return np.where(known, cells_of(self.table, self.asked.outcome)[1], -1)

    def in_arms(self, values: np.ndarray) -> Float[np.ndarray, " row"]:
        """The values, with NaN in any other row."""
        return np.where(self.codes < 0, np.nan, values)

    @property
    def by_level(self) -> bool:
        """Whether rows are told apart by their levels, and not by the numbers that were cut."""
        column, named = self.column, self.asked.outcome_level is not None
        return column.cuts is None or column.has_given_cuts or named

    @property
    def keys(self) -> np.ndarray:
        """What tells each row's outcome from another's: see `by_level`."""
        if self.by_level:
            return self.codes
        return values_of(self.column, self.codes, self.table.numbers.get(self.asked.outcome))

    @cached_property
    def seen(self) -> np.ndarray:
        """The distinct `keys` in the arms."""
        return np.unique(self.keys[self.codes >= 0])

    def named_level(self) -> int | None:
        """The position of any `outcome_level`. An outcome that does not vary is refused."""
        named = self.asked.outcome_level
        level = None if named is None else level_position(self.column, named, "outcome_level")
        if len(self.seen) < 2:
            raise self._no_effect("has one value only")
        if level is not None and level not in self.seen:
            raise self._no_effect(f"is never {named!r}")
        return level

    def amounts(self, kind: str) -> Float[np.ndarray, " row"]:
        """The uncut numbers of an outcome whose effect is on its mean."""
        if self.asked.outcome_level is not None:
            raise ValueError(
                f"A {kind} outcome's effect is on its mean, so leave {keyword('outcome_level')} "
                "out."
            )
        if not holds_numbers(column := self.column):
            raise ValueError(
                f"{keyword('outcome_type')}: {column.name!r} holds {quoted(column.levels)}, which "
                f"are not numbers. Leave {keyword('outcome_type')} out."
            )
        numbers = self.in_arms(numbers_of(self.table, column.name))
        if np.nanmin(numbers) == np.nanmax(numbers):
            raise self._no_effect("has one value only")
        return numbers

    def _no_effect(self, fault: str) -> ValueError:
        return ValueError(
            f"The outcome {self.asked.outcome!r} {fault} in the two arms, so no effect on it can "
            "be estimated. Choose an outcome that varies."
        )


def some_rows(table: Table, chosen: Bool[np.ndarray, " row"]) -> str:
    """How many rows are chosen, and the first ten labels. It is for errors, never for notices."""
    labels = table.index[chosen]
    more = f" and {len(labels) - 10:,} more" if len(labels) > 10 else ""
    return f"{counted(len(labels), 'row')} ({first_few(map(str, labels[:10]), 10)}{more})"


def group_ends(
    values: Float[np.ndarray, " value"],
    masses: Float[np.ndarray, " value"],
    scale: Float[np.ndarray, " value"],
) -> Float[np.ndarray, " cut"]:
    """The upper ends of up to MOST_CUTS groups of rising values. No group is empty.

    They are even on the mean of two scales, the cumulated mass and `scale`. So a group has neither
    most of the rows, nor values that differ widely.
    """
    if len(values) <= MOST_CUTS:
        return values
    place = (np.cumsum(masses) / masses.sum() + scale / scale[-1]) / 2
    group = np.minimum(np.ceil(MOST_CUTS * place), MOST_CUTS)
    return values[np.diff(group, append=np.inf) > 0]
