"""A study's question: as the user put it, and as it is settled against the table."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int, Int8

from numpyro_dagmix._queries.roles.cells import is_quantity
from numpyro_dagmix._study.design import censoring
from numpyro_dagmix._table.table import Level

POPULATIONS = {"all": "Everyone", "treated": "The treated", "control": "The controls"}


@dataclass(frozen=True)
class StudyQuestion:
    """A study's question as the user put it, in the arguments of `dm.estimate_effect`."""

    treatment: str
    outcome: str
    treated: Level | None = None
    control: Level | None = None
    outcome_level: Level | None = None
    after: str | Iterable[str] = ()
    outcome_type: str = "auto"
    time: str | None = None
    horizon: float | datetime.timedelta | None = None
    units: str | None = None
    before: str | Iterable[str] = ()
    censored: Level | Iterable[Level] | None = None
    among: str | None = None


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
    before: tuple[str, ...] = ()  # columns that the user affirmed to be baseline
    among: str = "all"  # whose average leads
    competing_levels: tuple[Level, ...] = ()  # of the outcome: events that rule out this one
    competing: Bool[np.ndarray, " row"] | None = None  # whether one of those ended the follow-up
    # Where events compete, the follow-up that the model takes: see `censoring.censoring_complete`.
    completed_follow_up: Float[np.ndarray, " row"] | None = None
    # Each arm's scores, where `scores` would not serve both: see `arm_scores.own_scores`.
    own_scores: Float[np.ndarray, "2 level"] | None = None

    def to_fields(self) -> dict[str, object]:
        """The fields by name, without what has been computed from them."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def modelled(self) -> list[object]:
        """All that the sampler reads of the question, by which two runs are told apart."""
        found = [self.arm, self.response, self.scores, self.outcome_type, self.unit_of_rows]
        return [*found, self.cuts, *(x for x in (self.follow_up, self.competing) if x is not None)]

    @property
    def arm_scores(self) -> Float[np.ndarray, "2 level"]:
        """Each arm's scores, control first."""
        return np.tile(self.scores, (2, 1)) if self.own_scores is None else self.own_scores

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

    def rows_among(self, among: str) -> Bool[np.ndarray, " row"]:
        """The rows of one of POPULATIONS."""
        return np.ones(len(self.arm), bool) if among == "all" else self.arm == (among == "treated")

    @property
    def times(self) -> censoring.Times:
        """The follow-up of a survival outcome, in the rows that are used."""
        return self.times_of(self.used[0] | self.used[1])

    def times_of(
        self, rows: Bool[np.ndarray, " row"] | Int[np.ndarray, " taken"]
    ) -> censoring.Times:
        """The follow-up of a survival outcome, in some of the rows that are used."""
        assert self.follow_up is not None
        event, treated = self.response[rows] == 1, self.arm[rows] == 1
        competing = np.zeros_like(event) if self.competing is None else self.competing[rows]
        return censoring.Times(self.follow_up[rows], event, treated, competing)

    @property
    def modelled_follow_up(self) -> Float[np.ndarray, " row"]:
        """Until when the model takes each row to be at risk of the event."""
        completed = self.completed_follow_up
        return np.asarray(self.follow_up if completed is None else completed)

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
            risk = "cumulative incidence" if self.competing_levels else "risk"
            return f"the {risk} of {self.outcome}{event} by {self.time} = {self.horizon:,g}"
        if self.outcome_level is not None:
            return f"the probability that {self.outcome} is {self.outcome_level}"
        if self.levels and not all(map(is_quantity, self.levels)):
            return f"the mean level of {self.outcome}, from {self.levels[0]} to {self.levels[-1]},"
        return f"the mean of {self.outcome}"

    @property
    def raw_estimator(self) -> str:
        """The name of the curve of a time to an event that is made without the model."""
        return "Aalen-Johansen" if self.competing_levels else "Kaplan-Meier"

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


Contrast = StudyQuestion  # TEMPORARY, until the other files use the new name
