"""A time to an event, with its censoring, any competing events and its horizon.

The model sees the time grouped into levels, of which the last is to be free of the event at the
horizon. Estimates without the model use the pseudo-outcomes of `censoring`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from numpyro_dagmix._asking import Ambiguity
from numpyro_dagmix._errors import Notice, positive_number
from numpyro_dagmix._files import Json
from numpyro_dagmix._queries.roles import follow_up as roles
from numpyro_dagmix._queries.roles.cells import cells_of, holds_numbers, numbers_of
from numpyro_dagmix._queries.roles.meanings import choose_endings
from numpyro_dagmix._study.design import censoring, nuisance
from numpyro_dagmix._study.design.asked import StudyQuestion
from numpyro_dagmix._study.design.censoring import LEAST_CHANCE, Times, aalen_johansen
from numpyro_dagmix._study.design.comparison import (
    Comparison,
    FurtherMeasure,
    Mask,
    Positions,
    Vector,
)
from numpyro_dagmix._study.outcomes.reading import OutcomeColumn, group_ends, some_rows
from numpyro_dagmix._study.regression.outcome import Response
from numpyro_dagmix._table.table import Level, Table
from numpyro_dagmix._table.values import days_of, is_duration
from numpyro_dagmix._words import counted, keyword, quoted

STILL_FOLLOWED = 0.2  # of each arm, at the default horizon
# Times may be missing in so much greater a share of the events, or of the other rows.
MOST_UNEVEN_GAPS = 0.2
LEAST_EVENTS = 10  # from which their pattern within units is no chance
PERIODS = ("minutes", "hours", "days", "weeks", "months", "years")


@dataclass(frozen=True, eq=False, kw_only=True)
class Survival(Comparison):
    """The `response` is whether the event was seen, and `outcome_level` is the event's level."""

    outcome_type = "survival"

    time: str
    follow_up: Vector
    cuts: tuple[float, ...]  # at which each level but the last ends
    competing_levels: tuple[Level, ...] = ()  # of the outcome: events that rule out this one
    competing: Mask | None = None  # whether one of those ended the follow-up
    # Where events compete, the follow-up that the model takes: see `censoring.censoring_complete`.
    completed_follow_up: Vector | None = None
    # Of each of `Times.endings`, given the baseline columns and beside the row's arm's.
    hazards: Float[np.ndarray, "3 used"] | None = None

    @classmethod
    def of(cls, comparison: Comparison) -> "Survival":
        """The comparison itself, for a question that only a time to an event can answer."""
        if not isinstance(comparison, Survival):
            raise ValueError(
                f"Survival curves need a time to an event: give {keyword('time')} to "
                "estimate_effect."
            )
        return comparison

    @property
    def horizon(self) -> float:
        """The time at which risks are compared."""
        return self.cuts[-1]

    @property
    def times(self) -> Times:
        """The follow-up of the rows that are used."""
        return self.times_of(self.used[0] | self.used[1])

    def times_of(self, rows: Mask | Positions) -> Times:
        """The follow-up of some of the rows that are used."""
        event, treated = self.response[rows] == 1, self.arm[rows] == 1
        competing = np.zeros_like(event) if self.competing is None else self.competing[rows]
        return Times(self.follow_up[rows], event, treated, competing)

    # Before sampling.

    @classmethod
    def read(cls, source: OutcomeColumn) -> Json:
        table, asked, arms, unit = source.table, source.asked, source.arms, source.unit
        time, column, codes = str(asked.time), source.column, source.codes
        if asked.outcome_type not in ("auto", "binary"):
            raise ValueError(
                f"With {keyword('time')}, the outcome says whether the event was seen, so leave "
                f"{keyword('outcome_type')} out."
            )
        if column.cuts is not None:
            raise ValueError(
                f"With {keyword('time')}, the outcome says whether the event was seen, but "
                f"{column.name!r} holds many numbers. Name the column of events as the outcome, "
                f"and the times in {keyword('time')}."
            )
        treated, control = arms.values()
        known = treated | control
        follow_up = np.where(known, _times(table, time, known), np.nan)
        seen = np.unique(codes[known]).tolist()
        level, rivals = choose_endings(
            column, seen, asked.outcome_level, asked.censored, source.ask
        )
        event, competing = codes == level, np.isin(codes, rivals)
        _require_even_gaps(time, follow_up[known], (event | competing)[known])
        used = ~np.isnan(follow_up)
        if unit is not None:
            _refuse_intervals(asked, follow_up[used], event[used], unit[used])
        horizon = _horizon(asked, {arm: follow_up[rows & used] for arm, rows in arms.items()})
        times = Times(follow_up[used], event[used], treated[used], competing[used])
        when, masses = aalen_johansen(times).drops(horizon)
        if not len(when):
            raise ValueError(
                f"No event was seen by {time} = {horizon:,g}, so no effect can be estimated. Give "
                f"a later {keyword('horizon')}, or check {keyword('outcome_level')}."
            )
        cuts = (*group_ends(when, masses, when)[:-1].tolist(), horizon)
        return {
            "outcome_level": column.levels[level],
            "scores": (*[1.0] * len(cuts), 0.0),
            "response": np.where(used, event, np.nan),
            "cuts": cuts,
            "time": time,
            "follow_up": follow_up,
            "competing_levels": tuple(column.levels[place] for place in rivals),
            "competing": competing & used if rivals else None,
        }

    @property
    def outcome_columns(self) -> tuple[str, ...]:
        return self.outcome, self.time

    def notices(self, asked: StudyQuestion) -> list[Notice]:
        if asked.horizon is not None:
            return []
        chosen = (
            f"No horizon was given, so risks are compared at {self.time} = {self.horizon:,g}, when "
            f"{STILL_FOLLOWED:.0%} or more of each arm were still followed. Choose one with "
            f"{keyword('horizon')}."
        )
        return [Notice(chosen)]

    def doubts(self, baseline: Table) -> Iterator[Ambiguity]:
        return roles.about_entry(baseline, self.follow_up, self.before)

    def other_endpoints(self, baseline: Table) -> list[str]:
        return roles.other_endpoints(baseline, self.follow_up, self.response == 1)

    def prepared(self, rows: nuisance.Rows) -> Self:
        times, horizon, completed = self.times, self.horizon, None
        until, endings = np.minimum(times.follow_up, horizon), times.endings(horizon)
        hazards = np.array([nuisance.relative_hazards(rows, until, ended) for ended in endings])
        if self.competing is not None:
            completed = np.full(len(self.arm), np.nan)
            completed[self.used.any(0)] = censoring.censoring_complete(times, horizon, hazards[1])
        return replace(self, hazards=hazards, completed_follow_up=completed)

    # For the model.

    def modelled(self) -> list[object]:
        return [*super().modelled(), self.cuts, self.follow_up, self.times.competing]

    def latent_response(self) -> Response:
        """An event is at the level of its time, and a censored time at any later one.

        As in the actuarial life table, censoring is rounded to a cut: to the next one, if most of
        that level's events had come by then.
        """
        time = self.follow_up if self.completed_follow_up is None else self.completed_follow_up
        cuts, curve, event = np.array(self.cuts), aalen_johansen(self.times), self.response == 1
        edges = np.append(1, curve.at(cuts))
        outlived = np.searchsorted(-(edges[:-1] + edges[1:]) / 2, -curve.at(time))
        level = np.searchsorted(cuts, time)
        lowest, highest = np.where(event, level, outlived), np.where(event, level, len(cuts))
        return self._between(lowest, highest, -np.diff(edges, append=0), by_arm=True)

    # The measures of the effect.

    @property
    def measures(self) -> tuple[str, ...]:
        return (*super().measures, "restricted_mean")

    def scores_of(self, measure: str) -> Float[np.ndarray, " level"]:
        if measure == "restricted_mean":
            return censoring.mean_times(self.times, np.array(self.cuts))
        return super().scores_of(measure)

    @property
    def curve_scores(self) -> list[Float[np.ndarray, " level"]]:
        """For each cut, the scores whose mean is the chance of being free of the event then."""
        return list(np.triu(np.ones((len(self.cuts), len(self.scores))), 1))

    @cached_property
    def _plain(self) -> censoring.PseudoOutcomes:
        return censoring.pseudo_outcomes(self.times, self.horizon)

    @cached_property
    def _adjusted(self) -> censoring.PseudoOutcomes:
        return censoring.pseudo_outcomes(self.times, self.horizon, self.hazards)

    @cached_property
    def observed(self) -> Vector:
        """Each row's pseudo-outcome of the risk."""
        found = self.response.copy()
        found[self.used.any(0)] = self._plain.risk
        return found

    def plain_outcomes(self, measure: str) -> Float[np.ndarray, " used"]:
        return self._plain.restricted_mean if measure == "restricted_mean" else self._plain.risk

    def adjusted_outcomes(self, measure: str) -> Float[np.ndarray, " used"]:
        found = self._adjusted
        return found.restricted_mean if measure == "restricted_mean" else found.risk

    def raw_mean(self, rows: Mask, weights: Float[np.ndarray, " taken"], measure: str) -> float:
        when, masses = aalen_johansen(self.times_of(rows), weights).drops(self.horizon)
        if measure == "restricted_mean":
            return float(self.horizon - masses @ (self.horizon - when))
        return float(masses.sum())

    @property
    def event_rows(self) -> Mask:
        return (self.response == 1) & (self.follow_up <= self.horizon)

    def check_warnings(self) -> list[Notice]:
        if not self._adjusted.bounded.any():
            return []
        text = (
            f"Some subjects had under a {LEAST_CHANCE:.0%} chance of being followed as long as "
            "they were, so the doubly robust check bounds their weights, and the risks rest on few "
            f"subjects. Give an earlier {keyword('horizon')}."
        )
        return [Notice(text, "answer")]

    def observed_variables(self) -> dict[str, np.ndarray]:
        return {"outcome": self.response, "time": self.follow_up}

    # In words.

    @property
    def event_name(self) -> str:
        """The event, with its level unless that is plain."""
        plain = self.outcome_level in (1, "yes")
        return self.outcome if plain else f"{self.outcome} = {self.outcome_level}"

    @property
    def raw_estimator(self) -> str:
        """The name of the curve that is made without the model."""
        return "Aalen-Johansen" if self.competing_levels else "Kaplan-Meier"

    @property
    def further_measure(self) -> FurtherMeasure:
        unit = self.time if self.time.casefold() in PERIODS else f"units of {self.time}"
        meaning = f"The mean time free of {self.event_name} up to then"
        return FurtherMeasure("restricted_mean", "restricted mean", meaning, unit)

    @property
    def quantity(self) -> str:
        risk = "cumulative incidence" if self.competing_levels else "risk"
        return f"the {risk} of {self.event_name} by {self.time} = {self.horizon:,g}"

    @property
    def noun(self) -> str:
        return "risk"

    @property
    def raw_noun(self) -> str:
        return f"risk, by {self.raw_estimator},"

    @property
    def how_read(self) -> str:
        rivals = " or ".join(map(str, self.competing_levels))
        return (
            f"The outcome is a time to an event: {self.time} is the follow-up, {self.outcome} = "
            f"{self.outcome_level} marks the event, {rivals and f'{rivals} competes with it, '}and "
            "any other level marks censoring."
        )

    @property
    def about_measures(self) -> str:
        return (
            f"Raw risks are by {self.raw_estimator}. The restricted mean is the mean time free of "
            f"the event, up to {self.time} = {self.horizon:,g}."
        )

    @property
    def assumptions(self) -> dict[str, str]:
        return {
            "Independent censoring": "Given the treatment and the baseline columns, those whose "
            "follow-up ends are at the same risk as those who are still followed."
        }

    def remarks(self, weights: Vector, as_text: Callable[[float], str]) -> list[str]:
        """How often any competing events came, since an arm with more of them has fewer at risk."""
        if not self.competing_levels:
            return []
        risks = []
        for rows in self.used[::-1]:
            times = self.times_of(rows)
            swapped = times._replace(event=times.competing, competing=times.event)
            risks.append(aalen_johansen(swapped, weights[rows]).drops(self.horizon)[1].sum())
        return [
            f"A subject with {self.outcome} = {' or '.join(map(str, self.competing_levels))} can "
            "no longer have the event, and counts as free of it. By then that befell "
            f"{as_text(risks[0])} of the treated and {as_text(risks[1])} of the controls."
        ]


def _times(table: Table, time: str, wanted: Mask) -> Float[np.ndarray, " row"]:
    """The column of times, which in the `wanted` rows must be numbers from 0."""
    if not holds_numbers(column := cells_of(table, time)[0]):
        raise ValueError(
            f"{keyword('time')}: {time!r} holds {quoted(column.levels, 5)}, which are not all "
            "numbers. Give each subject's time from the start to the event or to censoring."
        )
    times = numbers_of(table, time)
    if (negative := wanted & (times < 0)).any():
        raise ValueError(
            f"{keyword('time')}: {time!r} is negative in {some_rows(table, negative)}. A time "
            "counts from the start of follow-up. Correct them, or name their code in "
            f"{keyword('missing')}."
        )
    return times


def _require_even_gaps(time: str, follow_up: Float[np.ndarray, " row"], ended: Mask) -> None:
    """Refuse times that are lacking according to the outcome, as "days to death" is."""
    if ended.all() or not ended.any():
        return
    # Survivors are given a 0 as often as a blank, while an event may well come on day 0.
    lacking = np.isnan(follow_up) | (~ended & (follow_up == 0))
    excess = lacking[~ended].mean() - lacking[ended].mean()
    rows = ~ended if excess > 0 else ended
    if abs(excess) > MOST_UNEVEN_GAPS and np.nanmax(follow_up, initial=0) > 0:
        raise ValueError(
            f"{keyword('time')}: {time!r} is lacking in {lacking[rows].sum():,} of the "
            f"{counted(int(rows.sum()), 'row')} {'without' if excess > 0 else 'with'} an event, "
            "so the risks cannot be estimated. Every subject's follow-up is needed, the "
            "survivors' too: give the time to the event, or else to the last contact."
        )


def _refuse_intervals(
    asked: StudyQuestion,
    follow_up: Float[np.ndarray, " row"],
    event: Mask,
    unit: Int[np.ndarray, " row"],
) -> None:
    """Refuse units whose rows are the stretches of one follow-up, so that only the last can end."""
    times = pd.Series(follow_up).groupby(unit)
    several = (times.transform("nunique") > 1).to_numpy()
    earlier = follow_up < times.transform("max").to_numpy()
    if np.sum(event & several) >= LEAST_EVENTS and not np.any(event & earlier):
        raise ValueError(
            f"The rows of each {asked.units!r} are intervals of one follow-up: an event is only "
            f"ever in the row with the latest {asked.time!r}. Give one row for each subject, with "
            "its baseline values, its last time and whether the event came then."
        )


def _horizon(asked: StudyQuestion, arms: dict[Level, Float[np.ndarray, " row"]]) -> float:
    """The time by which risks are compared, from each arm's times of follow-up."""
    followed = {
        arm: float(np.quantile(times, 1 - STILL_FOLLOWED, method="lower")) if len(times) else 0.0
        for arm, times in arms.items()
    }
    if not followed[shortest := min(followed, key=followed.__getitem__)]:
        raise ValueError(
            f"{keyword('time')}: {asked.time!r} is 0 or missing in most rows of the arm "
            f"{asked.treatment} = {shortest!r}, so there is no follow-up. Give each subject's "
            "time from the start to the event or to censoring."
        )
    if (horizon := asked.horizon) is None:
        return followed[shortest]
    horizon = positive_number(days_of([horizon])[0] if is_duration(horizon) else horizon, "horizon")
    shortest = min(arms, key=lambda arm: arms[arm].max())
    if horizon > (last := arms[shortest].max()):
        raise ValueError(
            f"{keyword('horizon')}: {horizon:,g} is past the follow-up of the arm "
            f"{asked.treatment} = {shortest!r}, which ends at {asked.time} = {last:,g}. The data "
            "say nothing of later risks, so give a horizon no later than that."
        )
    return horizon
