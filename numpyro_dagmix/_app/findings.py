"""The results of a fit, an effect or a study in plain words, for the report and the terminal."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_dagmix._errors import DagmixWarning
from numpyro_dagmix._posterior.answers import ALLOWED_ERRORS
from numpyro_dagmix._posterior.effects import identification
from numpyro_dagmix._posterior.effects.effect import Effect, draws_of
from numpyro_dagmix._posterior.effects.regression import MATERIAL, average_traces
from numpyro_dagmix._posterior.fit import Fit
from numpyro_dagmix._posterior.study import Study
from numpyro_dagmix._posterior.summaries import subgroups
from numpyro_dagmix._run.posterior import StudyPosterior, posterior_of
from numpyro_dagmix._words import counted, first_few, printable

SHOWN_MODIFIERS, SHOWN_LEVELS, LIKELY = 3, 12, 0.9
ESTIMATORS = {"model": "This model", "doubly_robust": "Doubly robust", "unadjusted": "Unadjusted"}


def percent(probability: float) -> str:
    """A probability in words that never claim certainty, which finitely many draws cannot show."""
    if probability > 0.99:
        return "over 99%"
    return "under 1%" if probability < 0.01 else f"{probability:.0%}"


def points(difference: float) -> str:
    """A difference of probabilities in percentage points, with its sign."""
    return f"{100 * difference:+.1f}" if abs(difference) >= 0.0005 else "0.0"


def shorten(text: object, most: int) -> str:
    """One line of at most so many letters. It is cut in the middle, as names differ at the end."""
    line, tail = printable(text), most // 3
    return line if len(line) <= most else f"{line[: most - tail - 1]}…{line[-tail:]}"


class Row(NamedTuple):
    """One line of a table of effects."""

    name: str
    size: int
    summary: pd.Series  # with the estimate first, and `lower`, `upper` and `p_positive`
    heading: str = ""  # of the rows from this one on
    subgroup: int | None = None

    @property
    def estimate(self) -> float:
        return self.summary.iloc[0]


class Findings:
    """What is reported of a fit's subgroups and graphs. The subclasses add an effect."""

    title, template = "Subgroups and their graphs", "fit.html"
    effect: Effect | Study | None = None
    rows: Sequence[Row] = ()  # the table of effects, with everyone's first
    unit, ratio = "percentage points", False
    decimals = 1  # of the effects in that unit

    def __init__(self, fit: Fit, notes: Sequence[str] = (), study: Study | None = None) -> None:
        self.fit, self.notes, self.posterior = fit, notes, posterior_of(fit)
        self.result = fit if study is None else study
        self.diagnostics = self.result.diagnostics()
        self.subgroups = subgroups.subgroup_draws(self.posterior)
        self.listed = range(min(self.subgroups.count, subgroups.MOST_LISTED))

    def answer(self) -> list[str]:
        """The sentences that open the report, with the headline first."""
        return [subgroups.count(self.subgroups)]

    def summary(self) -> str:
        """What the terminal shows above the table of effects."""
        facts = [f"{name}: {text}." for name, text in subgroups.facts(self.subgroups)]
        details = [f"  {line}" for line in facts + subgroups.doubts(self.subgroups)]
        caption = [] if self.effect is None else ["", self.effect.description]
        return "\n".join(["", *self.answer(), *details, *caption])

    def checked(self) -> list[str]:
        """What the terminal shows of any check that does not rest on the model."""
        return []

    def warnings(self) -> list[str]:
        """Every reason for care but the verdict on the chains."""
        return list(dict.fromkeys([*self.result.warnings, *self.fit.table.notices]))

    def number(self, value: float) -> str:
        """An effect as text, in `unit`."""
        return f"{value:.2f}" if self.ratio else points(value)

    def interval(self, row: Row) -> str:
        """A row's 95% interval as text, in `unit`."""
        return f"{self.number(row.summary['lower'])} to {self.number(row.summary['upper'])}"

    def _subgroup_rows(self, effects: pd.DataFrame, heading: str = "") -> list[Row]:
        """A row for each listed subgroup, with its expected number of subjects."""
        sizes = self.subgroups.membership.sum(0).round().astype(int).tolist()
        return [
            Row(f"Subgroup {k}", sizes[k], effects.iloc[k], "" if k else heading, k)
            for k in self.listed
        ]

    def _headline(self, action: str, quantity: str, shrunk: bool = False) -> str:
        """The average effect in a sentence. `shrunk` is whether the prior pulls it to none."""
        row, null = self.rows[0], float(self.ratio)
        amount = "a factor of " * self.ratio + self.number(row.estimate)
        amount += f" {self.unit}" if self.unit == Findings.unit else ""
        amount += f" (95% interval {self.interval(row)})"
        if not row.summary["lower"] <= null <= row.summary["upper"]:
            verb = "raises" if row.summary["lower"] > null else "lowers"
            return f"On average, {action} {verb} {quantity}: a change of {amount}."
        if shrunk:
            return (
                f"This fit cannot say how much {action} changes {quantity}: its prior on graphs "
                f"shrinks the estimate towards no effect, to {amount}."
            )
        return f"No clear effect on average: {action} changes {quantity} by {amount}."


class EffectFindings(Findings):
    """What is reported of an effect through a fit's graphs, beside that of `one_group` if given."""

    effect: Effect

    def __init__(self, effect: Effect, one_group: Effect | None, notes: Sequence[str] = ()) -> None:
        super().__init__(Fit(posterior_of(effect)), notes)
        self.effect, self.one_group, self.draws = effect, one_group, draws_of(effect)
        table, question = self.fit.table, self.draws.question
        causes = " and ".join(table.names[c] for c in np.flatnonzero(question.treatments))
        self.title = f"The effect of {causes} on {table.names[question.outcome]}"
        if self.draws.ratio:
            self.unit, self.ratio = "ratio of probabilities", True
        self.by_subgroup = effect.by_subgroup()
        self.rows = [Row("Everyone", len(table.codes), effect.average().iloc[0])]
        if self.subgroups.count > 1:
            self.rows += self._subgroup_rows(self.by_subgroup)
        if one_group is not None:
            self.rows += [Row("One-group model", len(table.codes), one_group.average().iloc[0])]

    def answer(self) -> list[str]:
        if self.effect.direction == "excluded":
            return [
                "The constraints allow no path from the treatment to the outcome, so there is no "
                "effect by assumption: the data were not asked.",
                *super().answer(),
            ]
        table, question = self.fit.table, self.draws.question
        shrunk = identification.shrinkage_warnings(
            self.posterior, question.contrasted, question.outcome, self.effect.p_no_path
        )
        action, event = f"setting {question.settings(table, 'to')}", question.event(table)
        headline = self._headline(action, f"the probability that {event}", bool(shrunk))
        differences = [self._differences()] if self.subgroups.count > 1 else []
        return [headline, *super().answer(), *differences]

    def _differences(self) -> str:
        """A sentence on whether the subgroups with the least and the greatest effect differ."""
        centres = self.by_subgroup.iloc[self.listed, 0].to_numpy()
        low, high = pair = np.argsort(centres, kind="stable")[[0, -1]]
        least, greatest = self.draws.pooled(self.subgroups.parts()[..., pair]).value
        gaps = (greatest - least)[self.subgroups.held[:, pair].all(1)]
        ends = (
            f"from {self.number(centres[low])} in subgroup {low} to "
            f"{self.number(centres[high])} in subgroup {high}"
        )
        # The two are the extremes of many pairs, which a Bonferroni correction allows for.
        if len(gaps) and np.quantile(gaps, 0.025 / math.comb(len(centres), 2)) > 0:
            return (
                f"The effect differs between subgroups, {ends}; the probability that it is higher "
                f"in subgroup {high} is {percent((gaps > 0).mean())}."
            )
        return f"The subgroups' effects range {ends}, but the data do not clearly tell them apart."

    def warnings(self) -> list[str]:
        found = [*super().warnings(), *self.effect.warnings]
        found += identification.adjustment_warnings(self.posterior, self.draws.question)
        # Only that model's effect is shown, so it is no matter if its chains differ on an edge.
        errors = draws_of(self.one_group).subgroup_averages().error if self.one_group else 0
        if not np.all(errors <= ALLOWED_ERRORS["effects"]):
            found.append("The one-group model did not converge, so that comparison is rough.")
        return list(dict.fromkeys(found))


class StudyFindings(Findings):
    """What is reported of a study: its effects, what changes them, and its checks."""

    template = "study.html"
    effect: Study

    def __init__(self, study: Study) -> None:
        super().__init__(study.mixture, study=study)
        internals = posterior_of(study)
        assert isinstance(internals, StudyPosterior)
        self.asked, self.trace = internals.comparison, average_traces(internals)["average"]
        self.effect, self.modifiers, average = study, study.modifiers(), study.average().iloc[0]
        with warnings.catch_warnings(action="ignore", category=DagmixWarning):
            self.checks = study.checks()  # whose warnings are among the study's own
        self.title = f"The effect of {self.asked.treatment} on {self.asked.outcome}"
        self._factor = 100
        if self.asked.outcome_level is None:
            self._factor, self.unit = 1, f"units of {self.asked.outcome}"
        # Enough for two digits of the average's uncertainty.
        self.decimals = max(1 - math.floor(math.log10(self._factor * average["sd"] or 1)), 0)
        self.material = self.plain(MATERIAL * self.asked.spread)

        self.rows = [Row("Everyone", len(self.fit.table.codes), average)]
        if self.subgroups.count > 1:
            doubt = "" if self.diagnostics.settled["subgroups"] else "; these have not settled"
            self.rows += self._subgroup_rows(study.subgroups().effect(), f"By subgroup{doubt}")
        for name in self.modifiers.index[:SHOWN_MODIFIERS]:
            self.rows += self._level_rows(name)
        size, estimates = self.checks.arms["rows"].sum(), self.checks.estimates
        self.check_rows = {k: Row(name, size, estimates.loc[k]) for k, name in ESTIMATORS.items()}

    def plain(self, value: float) -> str:
        """A value in `unit`, with no plus sign."""
        # Adding 0 turns a rounded -0.0 into 0.0.
        return f"{round(self._factor * value, self.decimals) + 0:,.{self.decimals}f}"

    def number(self, value: float) -> str:
        return "+" * bool(round(self._factor * value, self.decimals) > 0) + self.plain(value)

    def answer(self) -> list[str]:
        sign = "%" * (self._factor == 100)
        treated, control = (
            f"{self.plain(arm['mean'])}{sign} among the {counted(arm['rows'], 'subject')} "
            f"with {self.asked.treatment} = {arm['level']}"
            for _, arm in self.checks.arms[::-1].iterrows()
        )
        weighted = ", with the survey weights" * (self.fit.table.weights is not None)
        raw = f"The raw {'rate' if sign else 'mean'} was {treated}, and {control}{weighted}."
        chances = self.modifiers["probability"].items()
        likely = [f"{name} (probability {percent(p)})" for name, p in chances if p > LIKELY]
        varies = "No baseline column clearly changes the effect."
        if likely:
            varies = f"The effect varies with {first_few(likely, 5)}."
        return [self._headline(self.asked.setting, self.asked.quantity), f"{raw} {varies}"]

    def summary(self) -> str:
        return "\n".join([*self.answer(), ""])

    def checked(self) -> list[str]:
        row = self.check_rows["doubly_robust"]
        estimate = f"{self.number(row.estimate)} ({self.interval(row)})"
        return [f"Doubly robust check, made without the model: {estimate}."]

    def _level_rows(self, name: str) -> list[Row]:
        """A row for each of a baseline column's commonest levels, unless it has only one."""
        table, found = self.fit.table, self.effect.by(name)
        codes = table.codes[:, table.names.index(name)]
        sizes = np.unique(codes[codes >= 0], return_counts=True)[1]
        chance = percent(self.modifiers["probability"][name])
        heading = f"By {name}: probability {chance} that it changes the effect"
        if len(sizes) > SHOWN_LEVELS:
            heading += f"; the {SHOWN_LEVELS} commonest of {len(sizes)} levels"
        shown = np.sort(np.argsort(-sizes, kind="stable")[:SHOWN_LEVELS])
        rows = [Row(str(found.index[k]), sizes[k], found.iloc[k]) for k in shown]
        return [rows[0]._replace(heading=heading), *rows[1:]] if len(rows) > 1 else []
