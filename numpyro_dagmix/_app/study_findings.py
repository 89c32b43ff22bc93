"""The results of a study in plain words, for the report and the terminal."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_dagmix._api.study import Study
from numpyro_dagmix._app import study_tables
from numpyro_dagmix._app.findings import Findings, Row, percent, serious
from numpyro_dagmix._app.study_tables import Scale
from numpyro_dagmix._errors import DagmixWarning, is_number, suggestion
from numpyro_dagmix._queries.roles.cells import cells_of
from numpyro_dagmix._study.design.adjustment import large_adjustment
from numpyro_dagmix._study.design.baseline import readings
from numpyro_dagmix._study.design.comparison import POPULATIONS, Comparison
from numpyro_dagmix._study.design.overlap import NOTABLE_EXTREME, supported_average
from numpyro_dagmix._study.effects.regression import AMONG, MATERIAL, among, row_weights
from numpyro_dagmix._study.effects.robust import robust_scores
from numpyro_dagmix._study.effects.targeting import SIGNS, Rule
from numpyro_dagmix._table.choices import closest, find
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import counted, first_few, keyword, listed

SHOWN_MODIFIERS, SHOWN_LEVELS, LIKELY = 3, 12, 0.9
IMBALANCE = 0.1  # in standard deviations, the usual bound
ESTIMATORS = {"model": "This model", "doubly_robust": "Doubly robust", "unadjusted": "Unadjusted"}


def _how_to_get_a_rule() -> str:
    either = " or ".join(keyword("better", way) for way in SIGNS)
    return f"For a rule of whom to treat, say which outcome is wanted, with {either}."


class Request(NamedTuple):
    """What the user asks of a study's report, in the arguments of `dm.write_report`."""

    among: str | None = None  # by default, the study's own
    by: Sequence[str] = ()
    better: str | None = None
    cost: float = 0

    def checked(self, baseline: Table, asked: Comparison) -> "Request":
        """The request with its columns named as in the table, if the study can meet it."""
        if self.among not in (None, *AMONG):
            raise ValueError(f"among={self.among!r} is unknown. {suggestion(self.among, AMONG)}")
        if self.better not in (None, *SIGNS):
            raise ValueError(f"better={self.better!r} is unknown. {suggestion(self.better, SIGNS)}")
        if not is_number(self.cost) or not 0 <= self.cost < math.inf:
            raise ValueError(f"cost must be a finite number, 0 or more; got {self.cost!r}.")
        if self.cost and self.better is None:
            raise ValueError(f"{keyword('cost')} is for a rule. {_how_to_get_a_rule()}")
        if self.cost >= 1 and asked.outcome_level is not None:
            raise ValueError(
                f"{keyword('cost')} is a difference of probabilities, so {self.cost:g} can never "
                f"be gained. For {self.cost:g} percentage points, give {self.cost / 100:g}."
            )
        for name in self.by:
            if closest(name, (*baseline.names, *baseline.left_out)) in baseline.left_out:
                advice = suggestion("", baseline.names)
                raise ValueError(f"{keyword('by')}: {name!r} is not a baseline column. {advice}")
        names = [find(name, baseline.names, keyword("by")) for name in self.by]
        return self._replace(among=self.among or asked.among, by=tuple(dict.fromkeys(names)))


class Targeting(NamedTuple):
    """What held-out rows show of whom to treat."""

    differs: bool  # whether the effect clearly differs between subjects
    test: str  # the test of that in words, or else why there is none
    advice: str = ""  # in the library's terms, for a reader who gets no rule
    rule: Rule | None = None
    aim: str = ""
    tree: str = ""  # the rule itself, with a line for each branch
    value: str = ""


class StudyFindings(Findings):
    """What is reported of a study: its effects, what changes them, and its checks."""

    template = "study.html"
    effect: Study

    def __init__(self, study: Study, request: Request) -> None:
        self.study = study_tables.posterior_of_study(study)
        self.asked = asked = self.study.comparison
        self.request = request = request.checked(self.study.baseline, asked)
        self.among = str(request.among)
        super().__init__(study.mixture, study=study)
        self.table, self.mixture_rows = self.study.baseline, self.study.mixture_rows
        self.effect, self.modifiers = study, study.modifiers()
        with warnings.catch_warnings(action="ignore", category=DagmixWarning):
            self.checks = study.checks()  # whose warnings are among the study's own
        self.title = f"The effect of {asked.treatment} on {asked.outcome}"
        self.noun = "subject" if asked.units is None else "row"
        self.arm_names = study_tables.arm_names(asked)
        self.readings = readings(self.table)
        self.settled = self.diagnostics.settled["subgroups"]

        sd = study.average(self.among)["sd"].item()
        self.scale = Scale.of(self.unit, sd, 100)
        if asked.outcome_level is None:
            self.scale = Scale.of(f"units of {asked.outcome}", sd)
        self.unit, self.decimals, self.further_scale = self.scale.unit, self.scale.decimals, None
        if further := asked.further_measure:
            self.further_average = study.average(self.among, measure=further.name).iloc[0]
            self.further_scale = Scale.of(further.unit, self.further_average["sd"])
        self.material = self.scale.plain(MATERIAL * asked.spread)
        self.measures = study_tables.measures(study, self.among, self.scale, self.further_scale)
        self.adjustment = large_adjustment(self.table, asked, self.study.covariates)
        self.targeting = self._targeting()
        with warnings.catch_warnings(action="ignore", category=DagmixWarning):
            self._share_out_rows()  # whose headings name the levels that lack an arm

    def number(self, value: float) -> str:
        return self.scale.number(value)

    def warnings(self) -> list[str]:
        # The checks are made afresh, so their warnings have kinds even if the saved ones have none.
        found = [*self.checks.warnings, *super().warnings()]
        return list(dict.fromkeys([*filter(serious, found), *super().warnings()]))

    def cautions(self) -> list[str]:
        """What could change the answer: the serious warnings, and a failure to converge."""
        verdict = [] if self.diagnostics.converged else [self.diagnostics.verdict]
        return [*filter(serious, self.warnings()), *verdict]

    def answer(self) -> list[str]:
        asked, among = self.asked, self.among
        whom = "" if among == "all" else POPULATIONS[among].lower()
        headline = self._headline(asked.setting, asked.quantity, among=whom)
        if self.adjustment is not None:
            headline += f" {self.adjustment.in_words(self.number(self.adjustment.without))}"
        found = [headline]
        if (further := asked.further_measure) and (scale := self.further_scale):
            mean, lower, upper = map(scale.number, self.further_average[["mean", "lower", "upper"]])
            found.append(
                f"{further.meaning} changes by {mean} {scale.unit} (95% interval {lower} to "
                f"{upper})."
            )
        found += asked.remarks(row_weights(self.study), self.scale.level)
        return [*found, self._raw_outcomes(), *[self._variation()] * bool(self.readings)]

    def further_effects(self) -> dict[str, pd.DataFrame]:
        """Each subject's effect in any measure that has units of its own, by the measure's name."""
        further = self.asked.further_measure
        return {further.name: self.effect.by_subject(measure=further.name)} if further else {}

    @property
    def arm_headings(self) -> list[str]:
        """The headings above `Row.arms`."""
        what = f"{self.noun}s" if self.asked.outcome_level is None else f"events / {self.noun}s"
        return [f"{name}: {what}" for name in self.arm_names.values()]

    @property
    def chances_vary(self) -> bool:
        """Whether the check's chance of treatment depends on the baseline columns."""
        return bool(np.ptp(self.checks.overlap[["lowest", "highest"]].to_numpy()) > 1e-3)

    @property
    def overlaps_poorly(self) -> bool:
        """Whether many rows were nearly sure of their treatment, as the checks then warn."""
        extreme = np.average(self.checks.overlap["extreme"], weights=self.checks.arms["rows"])
        return bool(extreme > NOTABLE_EXTREME)

    def check_rows(self) -> list[Row]:
        """The model's and the doubly robust estimate of each of the three averages."""
        sizes, rows = self.checks.arms["rows"], list[Row]()
        scores, supported = robust_scores(self.study), None
        if self.overlaps_poorly:
            supported = supported_average(scores.propensity, scores.treated)
        for name, heading in POPULATIONS.items():
            if name == "all":
                rows += self._estimator_rows(self.checks.estimates, sizes.sum(), heading)
            else:
                heading += f", with {self.arm_names[name]}"
                heading += ": read this one, since the arms overlap poorly" * (name == supported)
                rows += self._estimator_rows(self.checks.averages.loc[name], sizes[name], heading)
        return rows

    def further_rows(self, noun: str) -> list[Row]:
        """The three estimates of the outcome's further measure, for everyone."""
        size, heading = self.checks.arms["rows"].sum(), f"The {noun}, for everyone"
        return self._estimator_rows(self.checks.restricted_means, size, heading)

    def balance(self) -> str:
        """A sentence on the baseline columns in which the arms differ."""
        gaps = self.checks.balance["raw"].abs().sort_values(ascending=False)
        if not (wide := [f"{name} ({gap:.2f})" for name, gap in gaps.items() if gap >= IMBALANCE]):
            return (
                f"No baseline column differs between the arms by {IMBALANCE} standard deviations."
            )
        return f"The arms differ by {IMBALANCE} standard deviations or more in {listed(wide, 5)}."

    def _estimator_rows(self, estimates: pd.DataFrame, size: int, heading: str) -> list[Row]:
        rows = [Row(ESTIMATORS[k], size, row) for k, row in estimates.dropna().iterrows()]
        return _headed(rows, heading)

    def _raw_outcomes(self) -> str:
        treated, control = (
            f"{self.scale.level(self.checks.arms['mean'][arm])} among the "
            f"{counted(self.checks.arms['rows'][arm], self.noun)} with {name}"
            for arm, name in self.arm_names.items()
        )
        weighted = ", with the survey weights" * (self.table.weights is not None)
        return f"The raw {self.asked.raw_noun} was {treated}, and {control}{weighted}."

    def _variation(self) -> str:
        chances = self.modifiers["probability"].items()
        if likely := [f"{name} (probability {percent(p)})" for name, p in chances if p > LIKELY]:
            return f"The effect varies with {first_few(likely, 5)}."
        if self.targeting.differs:
            return "The effect differs between subjects, but no one column clearly changes it."
        return "No baseline column clearly changes the effect."

    def _share_out_rows(self) -> None:
        """Set `rows`, which open the report, and the rows that its later sections show.

        Subgroups that were named in advance take the place of those that the data picked.
        """
        sizes = dict(zip(AMONG, among(self.study).sum(1), strict=True))
        self.rows = [
            Row(POPULATIONS[name], sizes[name], self.effect.average(name).iloc[0])
            for name in dict.fromkeys([self.among, "all"])
        ]
        self.subgroup_rows, self.modifier_rows = list[Row](), list[Row]()
        if self.subgroups.count > 1:
            effects = self.effect.subgroups().effect()
            self.subgroup_rows = self._subgroup_rows(effects, "By subgroup")
        for name in self.modifiers.index[:SHOWN_MODIFIERS]:
            self.modifier_rows += [] if name in self.request.by else self._modifier_rows(name)
        if self.request.by:
            cells = _arm_cells(self.effect.arms())
            self.rows = [row._replace(arms=cells) for row in self.rows]
            self.rows += [row for name in self.request.by for row in self._named_rows(name)]
            return
        if self.settled:
            self.rows, self.subgroup_rows = self.rows + self.subgroup_rows, []
        self.rows, self.modifier_rows = self.rows + self.modifier_rows, []

    def _level_rows(self, name: str) -> list[Row]:
        """A row for each level of a baseline column that some subject has."""
        codes, found = cells_of(self.table, name)[1], self.effect.by(name)
        sizes = np.unique(codes[codes >= 0], return_counts=True)[1]
        return [Row(str(found.index[k]), size, found.iloc[k]) for k, size in enumerate(sizes)]

    def _chance_of_changing(self, name: str) -> str:
        return (
            f"probability {percent(self.modifiers['probability'][name])} that it changes the effect"
        )

    def _modifier_rows(self, name: str) -> list[Row]:
        """A row for each of a baseline column's commonest levels, unless it has only one."""
        rows, heading = self._level_rows(name), f"By {name}: {self._chance_of_changing(name)}"
        if len(rows) > SHOWN_LEVELS:
            heading += f"; the {SHOWN_LEVELS} commonest of {len(rows)} levels"
        shown = np.sort(np.argsort([-row.size for row in rows], kind="stable")[:SHOWN_LEVELS])
        return _headed([rows[k] for k in shown], heading) if len(rows) > 1 else []

    def _named_rows(self, name: str) -> list[Row]:
        """A row for every level of a column that was named in advance, with its arms' counts."""
        arms = self.effect.arms(name)
        rows = [
            row._replace(arms=_arm_cells(arms.iloc[2 * k : 2 * k + 2]))
            for k, row in enumerate(self._level_rows(name))
        ]
        shown = _headed(rows, f"By {name}, named in advance: {self._chance_of_changing(name)}")
        if not shown:
            self.notes = [
                *self.notes,
                f"No level of {name} has both arms, so none shows an effect.",
            ]
        return shown

    def _targeting(self) -> Targeting:
        better, cost, scale = self.request.better, self.request.cost, self.scale
        try:
            test = self.effect.heterogeneity().iloc[0]
            rule = None if better is None else self.effect.rule(cost, better)
        except ValueError as error:  # there are too few subjects to hold any out
            return Targeting(
                False,
                "The test of whether the effect differs and the rule are left out.",
                str(error),
            )
        differs = bool(test["lower"] > 0)
        sentence = (
            f"Held-out rows show {'that' if differs else 'no clear sign that'} the effect differs "
            f"between subjects: the rank-weighted average effect is {scale.in_brief(test)} "
            f"{scale.unit}."
        )
        if not self.readings:
            sentence = "With no baseline column, there is no test of whether the effect differs."
        if self.overlaps_poorly:
            sentence += " The arms overlap poorly, so this test and any rule are extrapolated."
        if rule is None or better is None:
            return Targeting(differs, sentence, _how_to_get_a_rule())
        aim = f"The rule aims to make {self.asked.quantity} {better}"
        if cost:
            aim += f", and treats where the benefit passes {scale.factor * cost:g} {scale.unit}"
        aim += f". To treat is to set {self.arm_names['treated']}."
        tree, value = str(rule).partition("\n\n")[0], self._value_of(rule, better)
        return Targeting(differs, sentence, "", rule, aim, tree, value)

    def _value_of(self, rule: Rule, better: str) -> str:
        """What a rule gains, or else why it is the same for everyone, in sentences."""
        if rule.assign().nunique() > 1:
            gain = rule.value.iloc[0]
            return (
                f"On held-out rows, such a rule gains {self.scale.in_brief(gain)} {self.unit} a "
                "subject over the better of treating all or none."
            ) + " That gain may be chance." * bool(gain["lower"] <= 0)
        benefit = SIGNS[better] * self.checks.estimates.loc["doubly_robust", ["lower", "upper"]]
        unclear = bool(benefit.min() <= self.request.cost <= benefit.max())
        return (
            "No finer rule is clearly better on held-out rows, so this is the better of treating "
            "all or none, by the doubly robust estimate."
        ) + " The data do not clearly tell those two apart either." * unclear


def _headed(rows: Sequence[Row], heading: str) -> list[Row]:
    """The rows that have an effect, with a heading above the first that names any others."""
    shown = [row for row in rows if not math.isnan(row.estimate)]
    if lacking := [row.name for row in rows if math.isnan(row.estimate)]:
        heading += (
            f". An arm is lacking, so no effect is shown, for {listed(lacking, SHOWN_LEVELS)}"
        )
    return [row._replace(heading="" if k else heading) for k, row in enumerate(shown)]


def _arm_cells(arms: pd.DataFrame) -> tuple[str, ...]:
    """`Row.arms`, from one group's two rows of `Study.arms`."""
    counts = arms[["events", "rows"] if "events" in arms else ["rows"]].to_numpy()[::-1]
    return tuple(" / ".join(f"{count:,}" for count in arm) for arm in counts)
