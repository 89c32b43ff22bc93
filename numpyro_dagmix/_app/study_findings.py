"""A study's results in plain sentences, for the report and the terminal."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_dagmix._app.findings import Findings, percent
from numpyro_dagmix._app.style import INK, colour
from numpyro_dagmix._design.comparison import Comparison
from numpyro_dagmix._posterior.effects.checks import Checks
from numpyro_dagmix._posterior.effects.regression import MATERIAL
from numpyro_dagmix._posterior.fit import Fit
from numpyro_dagmix._posterior.study import Study
from numpyro_dagmix._words import counted, first_few


class Entry(NamedTuple):
    name: str
    size: int
    summary: pd.Series  # whose first value is the estimate
    heading: str = ""  # of the rows from this one on
    ink: str = INK


class Row(NamedTuple):
    name: str
    size: int
    heading: str
    ink: str
    estimate: str
    interval: str
    p_positive: float
    bar: list[float]  # where no effect, the estimate and its two ends lie, on a scale to 100


def forest(entries: list[Entry], number: Callable[[float], str], ratio: bool = False) -> list[Row]:
    if not entries:
        return []
    summaries = [entry.summary for entry in entries]
    values = np.array([[ratio, s.iloc[0], s["lower"], s["upper"]] for s in summaries], float)
    places = np.nan_to_num(np.log(values) if ratio else values)
    bars = (4 + 92 * (places - places.min()) / (np.ptp(places) or 1)).round(1).tolist()
    return [
        Row(
            name,
            size,
            heading,
            ink,
            number(centre),
            f"{number(lower)} to {number(upper)}",
            summary["p_positive"],
            bar,
        )
        for (name, size, summary, heading, ink), (_, centre, lower, upper), bar in zip(
            entries, values, bars, strict=True
        )
    ]


def fit_rows(findings: Findings) -> list[Row]:
    entries = [
        Entry(name, size, row, ink=colour(place - 1) if name.startswith("Subgroup") else INK)
        for place, (name, size, row) in enumerate(findings.estimates())
    ]
    return forest(entries, findings.number, findings.ratio)


SHOWN_MODIFIERS, SHOWN_LEVELS, LIKELY = 3, 12, 0.9
CHECKED = {
    "average": "Average effect",
    "average_treated": "Among the treated",
    "average_control": "Among the controls",
}
ESTIMATORS = {"model": "This model", "doubly_robust": "Doubly robust", "unadjusted": "Unadjusted"}


@dataclass(frozen=True)
class StudyFindings:
    effect: Study
    notes: list[str] = field(default_factory=list)

    @property
    def fit(self) -> Fit:
        return self.effect.mixture

    @cached_property
    def mixture(self) -> Findings:
        return Findings(self.fit, notes=self.notes)

    @property
    def comparison(self) -> Comparison:
        return self.effect._posterior.comparison

    @property
    def checks(self) -> Checks:
        return self.effect._checks

    @cached_property
    def modifiers(self) -> pd.DataFrame:
        return self.effect.modifiers()

    @cached_property
    def average(self) -> pd.Series:
        return self.effect.average().iloc[0]

    @property
    def _factor(self) -> int:
        return 1 if self.comparison.outcome_level is None else 100

    @property
    def unit(self) -> str:
        return "percentage points" if self._factor == 100 else f"units of {self.comparison.outcome}"

    @cached_property
    def decimals(self) -> int:
        """Enough for two digits of the average's uncertainty."""
        return max(1 - math.floor(math.log10(self._factor * self.average["sd"] or 1)), 0)

    def plain(self, value: float) -> str:
        # Adding 0 turns a rounded -0.0 into 0.0.
        return f"{round(self._factor * value, self.decimals) + 0:,.{self.decimals}f}"

    def number(self, value: float) -> str:
        return "+" * bool(round(self._factor * value, self.decimals) > 0) + self.plain(value)

    @property
    def material(self) -> str:
        return self.plain(MATERIAL * self.comparison.spread)

    def headline(self) -> str:
        row, asked = self.average, self.comparison
        amount = self.number(row["mean"]) + " percentage points" * (self._factor == 100)
        amount += f" (95% interval {self.number(row['lower'])} to {self.number(row['upper'])})"
        if row["lower"] <= 0 <= row["upper"]:
            return (
                f"No clear effect on average: {asked.setting} changes {asked.quantity} by {amount}."
            )
        verb = "raises" if row["lower"] > 0 else "lowers"
        return f"On average, {asked.setting} {verb} {asked.quantity}: a change of {amount}."

    def raw_rates(self) -> str:
        sign = "%" * (self._factor == 100)
        treated, control = (
            f"{self.plain(arm['mean'])}{sign} among the {counted(arm['rows'], 'subject')} "
            f"with {self.comparison.treatment} = {arm['level']}"
            for _, arm in self.checks.arms[::-1].iterrows()
        )
        weighted = ", with the survey weights" * (self.fit.table.weights is not None)
        return f"The raw {'rate' if sign else 'mean'} was {treated}, and {control}{weighted}."

    def who_benefits(self) -> str:
        chances = self.modifiers["probability"]
        if (likely := chances[chances > LIKELY]).empty:
            return "No baseline column clearly changes the effect."
        listed = first_few((f"{name} (probability {percent(p)})" for name, p in likely.items()), 5)
        return f"The effect varies with {listed}."

    def _level_entries(self, name: str) -> list[Entry]:
        table, found = self.fit.table, self.effect.by(name)
        codes = table.codes[:, table.names.index(name)]
        sizes = np.unique(codes[codes >= 0], return_counts=True)[1]
        chance = percent(self.modifiers["probability"][name])
        heading = f"By {name}: probability {chance} that it changes the effect"
        if len(sizes) > SHOWN_LEVELS:
            heading += f"; the {SHOWN_LEVELS} commonest of {len(sizes)} levels"
        shown = np.sort(np.argsort(-sizes, kind="stable")[:SHOWN_LEVELS])
        entries = [Entry(str(found.index[k]), sizes[k], found.iloc[k]) for k in shown]
        return [entries[0]._replace(heading=heading), *entries[1:]] if len(entries) > 1 else []

    def rows(self) -> list[Row]:
        entries = [Entry("Everyone", len(self.fit.table.codes), self.average)]
        if (subgroups := self.mixture.subgroups).count > 1:
            effects, sizes = self.effect.subgroups().effect(), subgroups.sizes
            settled = self.effect.diagnostics().settled["subgroups"]
            heading = "By subgroup" + "; these have not settled" * (not settled)
            entries += [
                Entry(f"Subgroup {k}", sizes[k], effects.iloc[k], heading * (k == 0), colour(k))
                for k in subgroups.listed
            ]
        for name in self.modifiers.index[:SHOWN_MODIFIERS]:
            entries += self._level_entries(name)
        return forest(entries, self.number)

    def check_rows(self) -> list[Row]:
        size, estimates = self.checks.arms["rows"].sum(), self.checks.estimates
        return forest(
            [Entry(v, size, estimates.loc[k]) for k, v in ESTIMATORS.items()], self.number
        )

    def sensitivity(self) -> str:
        values = self.checks.e_value
        interval = "The interval holds no effect already."
        if values["interval"] > 1:
            interval = f"A ratio of {values['interval']:.2f} would move the interval to no effect."
        return (
            "If the treatment was not randomised, a hidden confounder would have to be tied to "
            f"both it and the outcome by a risk ratio of {values['estimate']:.2f} to explain the "
            f"estimate away: that is the E-value. {interval}"
        )

    def overlap(self) -> str:
        low, high = self.checks.overlap["lowest"].min(), self.checks.overlap["highest"].max()
        if low == high:
            return "The baseline columns do not predict who was treated, as in a randomised trial."
        span = f"{percent(low)} to {percent(high)}"
        return f"Given the baseline columns, the chance of treatment runs from {span}."

    def reading(self) -> str:
        asked = self.comparison
        order = f", with the levels {' · '.join(map(str, asked.levels))}" * bool(asked.levels)
        return (
            f"The treatment is {asked.treatment}. The outcome, {asked.outcome}, is taken as "
            f"{asked.outcome_type}{order}. The baseline columns are below. Numbers are cut into "
            "levels for the subgroups and graphs only: the effect uses them uncut."
        )

    def warnings(self) -> list[str]:
        return list(dict.fromkeys(self.effect.warnings))
