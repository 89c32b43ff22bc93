"""A study's numbers as text: the measures of a paper, the baseline by arm, and the columns."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from numpyro_dagmix._api.study import Study
from numpyro_dagmix._app.findings import Row
from numpyro_dagmix._run.posterior import posterior_of
from numpyro_dagmix._study.design.comparison import Comparison
from numpyro_dagmix._study.effects.checks import run_checks
from numpyro_dagmix._study.effects.measures import Measure
from numpyro_dagmix._study.effects.regression import AMONG, overall_means, summarise
from numpyro_dagmix._study.posterior import StudyPosterior


class Scale(NamedTuple):
    """How the numbers of one quantity are written."""

    unit: str
    factor: int  # from the library's units to `unit`
    decimals: int

    @classmethod
    def of(cls, unit: str, sd: float, factor: int = 1) -> "Scale":
        """The scale that shows two digits of a standard deviation."""
        return cls(unit, factor, max(1 - math.floor(math.log10(factor * sd)), 0) if sd > 0 else 1)

    def plain(self, value: float) -> str:
        """A value with no plus sign."""
        # Adding 0 turns a rounded -0.0 into 0.0.
        return f"{round(self.factor * value, self.decimals) + 0:,.{self.decimals}f}"

    def level(self, value: float) -> str:
        """An arm's risk, as a percentage, or its mean."""
        return self.plain(value) + "%" * (self.factor == 100)

    def number(self, value: float) -> str:
        """An effect, with its sign."""
        return "+" * bool(round(self.factor * value, self.decimals) > 0) + self.plain(value)

    def interval(self, row: Row) -> str:
        """The 95% interval of a row's effect."""
        return f"{self.number(row.summary['lower'])} to {self.number(row.summary['upper'])}"

    def in_brief(self, summary: pd.Series) -> str:
        """An effect, with its 95% interval in brackets."""
        mean, lower, upper = map(self.number, summary[["mean", "lower", "upper"]])
        return f"{mean} ({lower} to {upper})"


class Line(NamedTuple):
    """One measure, as text."""

    name: str
    estimate: str
    interval: str
    raw: str = ""  # with no adjustment, over the arm's own rows


def posterior_of_study(study: Study) -> StudyPosterior:
    """The posterior behind a study, or an error if the argument is none."""
    if not isinstance(study, Study):
        raise ValueError(
            f"study must come from dm.estimate_effect or dm.load; got {type(study).__name__}."
        )
    posterior = posterior_of(study)
    assert isinstance(posterior, StudyPosterior)
    return posterior


def arm_names(asked: Comparison) -> dict[str, str]:
    """The "treated" and the "control" arm, each as its treatment's column and level."""
    levels = {"treated": asked.treated, "control": asked.control}
    return {arm: f"{asked.treatment} = {level}" for arm, level in levels.items()}


def measures(study: Study, among: str, scale: Scale, further_scale: Scale | None) -> list[Line]:
    """Each arm's adjusted risk or mean, and every comparison of them that suits the outcome."""
    asked = posterior_of_study(study).comparison
    probability = asked.outcome_level is not None
    lines = list(_arms_and_difference(study, among, "difference", asked.noun, scale))
    ratio = "Risk ratio" if probability else "Ratio of means"
    names: dict[Measure, str] = {"ratio": ratio, "odds_ratio": "Odds ratio"}
    for measure, name in names.items():
        if measure in asked.measures:
            lines.append(_ratio(study, among, measure, name))
    if probability:
        lines.append(number_needed(study.number_needed_to_treat(among).iloc[0]))
    if (further := asked.further_measure) and further_scale:
        lines += _arms_and_difference(study, among, further.name, further.noun, further_scale)
    return lines


def _ratio(study: Study, among: str, measure: Measure, name: str) -> Line:
    if math.isnan(run_checks(posterior_of_study(study)).e_value["estimate"]):
        return Line(name, "-", "too few events")  # the prior alone can make it many thousands
    ends = study.average(among, measure=measure).iloc[0][["mean", "lower", "upper"]]
    if ends.isna().any():
        return Line(name, "-", "the controls' mean may be 0")
    mean, lower, upper = (f"{x:,.2f}" if abs(x) >= 0.1 else f"{x:.2g}" for x in ends)
    return Line(name, mean, f"{lower} to {upper}")


def _arms_and_difference(
    study: Study, among: str, measure: Measure, noun: str, scale: Scale
) -> Iterator[Line]:
    posterior, raw = posterior_of_study(study), study.arms(measure=measure)["raw"]
    means = summarise(overall_means(posterior, measure)[:, list(AMONG).index(among)], raw.index)
    for arm, name in arm_names(posterior.comparison).items():
        mean, lower, upper = map(scale.level, means.loc[arm, ["mean", "lower", "upper"]])
        yield Line(
            f"{noun.capitalize()} with {name}", mean, f"{lower} to {upper}", scale.level(raw[arm])
        )
    row = Row(f"Difference ({scale.unit})", 0, study.average(among, measure=measure).iloc[0])
    gap = scale.number(raw["treated"] - raw["control"])
    yield Line(row.name, scale.number(row.estimate), scale.interval(row), gap)


def number_needed(found: pd.Series) -> Line:
    """The row of `Study.number_needed_to_treat`, whose interval may pass through infinity."""

    def text(name: str) -> str:
        value = found[name]
        return "infinity" if math.isinf(value) else f"{value:,.{int(value < 100)}f}"

    interval = f"{text('lower')} to {text('upper')}"
    if not math.isnan(found["opposite"]):
        other = "fewer" if found["for_one"] == "more" else "more"
        interval += f", and on to {text('opposite')} for one {other}"
    return Line(
        f"Number needed to treat for one event {found['for_one']}", text("estimate"), interval
    )


def baseline_lines(study: Study) -> list[tuple[str, str, str, str]]:
    """The column, the statistic, and its value in the treated and in the control arm, as text."""
    frame, lines = study.baseline_table(), []
    for (name, statistic), row in frame.iterrows():
        arms = ("treated", "control")
        if statistic == "mean":
            sds = frame.loc[[(name, "sd")]].iloc[0]
            scale = Scale.of("", sds[list(arms)].max() / 10)
            cells = [f"{scale.plain(row[arm])} ({scale.plain(sds[arm])})" for arm in arms]
        else:
            cells = [f"{row[f'{arm}_rows']:,.0f} ({row[arm]:.1%})" for arm in arms]
        if statistic != "sd":
            label = "mean (SD)" if statistic == "mean" else statistic.removeprefix("= ")
            treated, control = ("-" if "nan" in cell else cell for cell in cells)
            lines.append((name, label, treated, control))
    return lines
