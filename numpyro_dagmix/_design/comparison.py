"""A study's question: as the user put it, and as it is settled against the table."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int, Int8

from numpyro_dagmix._design import censoring
from numpyro_dagmix._table.table import Column, Level, Table


@dataclass(frozen=True)
class Contrast:
    """A study's question as the user put it, in the arguments of `dm.estimate_effect`."""

    treatment: str
    outcome: str
    treated: Level | None = None
    control: Level | None = None
    outcome_level: Level | None = None
    after: str | Iterable[str] = ()
    outcome_type: str = "auto"
    time: str | None = None
    horizon: float | None = None
    units: str | None = None


@dataclass(frozen=True, eq=False)
class Comparison:
    """A study's question, settled against its table. The names are part of the file format."""

    treatment: str
    treated: Level
    control: Level
    outcome: str
    outcome_type: str
    outcome_level: Level | None  # whose probability is compared; None compares means
    levels: tuple[Level, ...]  # of an ordinal outcome, those that the arms show
    scores: tuple[float, ...]  # the levels' values; a numeric outcome's at a latent 0 and 1
    after: tuple[str, ...]
    arm: Int8[np.ndarray, " row"]  # 1 treated, 0 control, -1 neither
    # A number, a count, whether the event was seen, or a position in `scores`. NaN is not used.
    response: Float[np.ndarray, " row"]
    # Counts and times are grouped into levels, and each but the last ends at one of these.
    cuts: tuple[float, ...] = ()
    time: str | None = None
    follow_up: Float[np.ndarray, " row"] | None = None
    units: str | None = None
    unit: Int[np.ndarray, " row"] | None = None  # numbered from 0, in order of appearance

    def to_fields(self) -> dict[str, object]:
        """The fields by name, without what has been computed from them."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def horizon(self) -> float:
        """The time at which the risks of a survival outcome are compared."""
        return self.cuts[-1]

    @property
    def unit_of_rows(self) -> Int[np.ndarray, " row"]:
        """Each row's unit. Where no units were named, each row is one."""
        return np.arange(len(self.arm)) if self.unit is None else self.unit

    @property
    def used(self) -> Bool[np.ndarray, "2 row"]:
        """Each arm's rows that have an outcome, control first."""
        return (self.arm == np.arange(2)[:, None]) & ~np.isnan(self.response)

    @property
    def times(self) -> censoring.Times:
        """The follow-up of a survival outcome, in the rows that are used."""
        assert self.follow_up is not None
        used = self.used.any(0)
        return censoring.Times(self.follow_up[used], self.response[used] == 1, self.arm[used] == 1)

    @cached_property
    def observed(self) -> Float[np.ndarray, " row"]:
        """The outcome, in the units of the effect. For a censored one, a pseudo-observation."""
        if self.time is not None:
            found = self.response.copy()
            found[self.used.any(0)] = censoring.pseudo_outcomes(self.times, self.horizon).risk
            return found
        if self.outcome_type in ("numeric", "count"):
            return self.response
        return np.interp(self.response, np.arange(len(self.scores)), self.scores)

    @property
    def spread(self) -> float:
        return float(np.nanstd(self.observed))

    @property
    def quantity(self) -> str:
        if self.time is not None:
            event = "" if self.outcome_level in (1, "yes") else f" = {self.outcome_level}"
            return f"the risk of {self.outcome}{event} by {self.time} = {self.horizon:,g}"
        if self.outcome_level is not None:
            return f"the probability that {self.outcome} is {self.outcome_level}"
        if self.levels and not all(map(_is_quantity, self.levels)):
            return f"the mean level of {self.outcome}, from {self.levels[0]} to {self.levels[-1]},"
        return f"the mean of {self.outcome}"

    @property
    def setting(self) -> str:
        return f"setting {self.treatment} to {self.treated} rather than {self.control}"

    @property
    def label(self) -> str:
        """The contrast in a few words, to head a frame."""
        return f"{self.treatment}: {self.treated} against {self.control}"

    @property
    def description(self) -> str:
        return f"The change in {self.quantity} from {self.setting}."


def _is_quantity(level: Level) -> bool:
    return not isinstance(level, str | bool)


def values_of(
    column: Column, codes: Int8[np.ndarray, " row"], uncut: Float[np.ndarray, " row"] | None
) -> Float[np.ndarray, " row"]:
    """A column's numbers, uncut; or else the positions of its levels. NaN is a missing cell."""
    if uncut is not None:
        return uncut
    numeric = all(map(_is_quantity, column.levels))
    values = column.levels if numeric else range(len(column.levels))
    return np.append(np.array(values, float), np.nan)[codes]


def cells_of(table: Table, name: str) -> tuple[Column, Int8[np.ndarray, " row"]]:
    """A column of the table, and its codes."""
    place = table.names.index(name)
    return table.columns[place], table.codes[:, place]
