"""Checks of a study that do not rest on its model."""

import html
import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from numpyro_dagmix._errors import Notice
from numpyro_dagmix._study.design.doubts import FEW
from numpyro_dagmix._study.design.overlap import NOTABLE_EXTREME, extreme_rows, supported_average
from numpyro_dagmix._study.effects import robust
from numpyro_dagmix._study.effects.arms import ARMS, arm_summaries
from numpyro_dagmix._study.effects.regression import (
    AMONG,
    among,
    average_traces,
    group_draws,
    summarise,
)
from numpyro_dagmix._study.effects.robust import PROPENSITY_BOUND, Scores, robust_scores
from numpyro_dagmix._study.posterior import OutcomeDraws, StudyPosterior
from numpyro_dagmix._study.regression.basis import GAP, LEVEL, LINEAR
from numpyro_dagmix._study.regression.outcome_prior import relative_sd
from numpyro_dagmix._words import keyword

CROWDED = 0.75  # of the products in use; the prior resists more well before all are


def product_warnings(draws: OutcomeDraws) -> list[str]:
    """A sentence if the regression often uses most of its room for products."""
    in_use, room = np.count_nonzero(draws.weights, axis=-1), draws.weights.shape[-1]
    if not in_use.size or (in_use >= CROWDED * room).mean() < 0.05:
        return []
    return [
        f"The regression uses up to {in_use.max()} of the {room} products of columns that it has "
        "room for, so it may miss other interactions, and subjects' intervals may be too narrow."
    ]


@dataclass(frozen=True, eq=False, repr=False)
class Checks:
    """The result of `Study.checks`. The tables concern the rows that have an arm and an outcome.

    Attributes:
        estimates: The average effect from the ``model``, by the cross-fitted ``doubly_robust``
            estimator, and ``unadjusted``.
        arms: For the ``control`` and ``treated`` arms, the ``level``, the ``rows`` and the raw
            ``mean`` outcome.
        overlap: For each arm, the ``lowest``, ``median`` and ``highest`` probability of treatment;
            the share of ``extreme`` rows, whose odds of it are 20 times the table's or a
            twentieth; and the share of rows whose weight in the doubly robust estimate was
            ``bounded``, at 50 times their arm's usual one.
        balance: For each baseline column, the standardised difference between the arms, ``raw``
            and ``weighted`` by the inverse propensity. Of several levels, the largest counts.
            Both use any survey weights.
        e_value: How strongly, as a risk ratio, a hidden confounder would have to be tied to both
            treatment and outcome to explain the ``estimate`` away, or to move the ``interval``
            to no effect (VanderWeele and Ding 2017). For a count, it is that of the rate ratio.
            It is NaN where the events are too few for a ratio.
        warnings: Reasons for care, in sentences.
        averages: The ``model``'s and the ``doubly_robust`` estimate, among ``all`` subjects, the
            ``treated`` and the ``control`` arm.
        restricted_means: As `estimates`, for the restricted mean of a time to an event, or None.
    """

    estimates: pd.DataFrame
    arms: pd.DataFrame
    overlap: pd.DataFrame
    balance: pd.DataFrame
    e_value: pd.Series
    warnings: tuple[str, ...]
    averages: pd.DataFrame = field(default_factory=pd.DataFrame)
    restricted_means: pd.DataFrame | None = None

    def _tables(self) -> dict[str, pd.DataFrame]:
        means = self.restricted_means
        return {
            "Average effect": self.estimates,
            **({} if means is None else {"Restricted mean": means}),
            "Among all, the treated and the controls": self.averages,
            "Arms": self.arms,
            "Overlap": self.overlap,
            "Balance": self.balance,
            "E-value": self.e_value.to_frame().T,
        }

    def __repr__(self) -> str:
        parts = [
            f"{title}\n{t.to_string(float_format='{:.4g}'.format)}"
            for title, t in self._tables().items()
        ]
        return "\n\n".join([*parts, *(f"Warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        parts = [f"<b>{title}</b>{t.to_html(border=0)}" for title, t in self._tables().items()]
        parts += [f"<p>Warning: {html.escape(text)}</p>" for text in self.warnings]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def e_value(ratio: float) -> float:
    """The E-value of a risk ratio (VanderWeele and Ding 2017)."""
    ratio = max(ratio, 1 / ratio)
    return ratio + math.sqrt(ratio * (ratio - 1))


def _e_values(study: StudyPosterior) -> pd.Series:
    """A count's rate ratio stands for the risk ratio, and d standard deviations for exp(0.91 d)."""
    comparison = study.comparison
    if (rows := comparison.rows_behind_ratio) is None:
        ratios = np.exp(0.91 * average_traces(study)["average"] / comparison.spread)
    elif rows < FEW:
        return pd.Series(math.nan, ["estimate", "interval"], name="e_value")
    else:
        ratios = average_traces(study, "ratio")["average"]
    lower, median, upper = np.quantile(ratios, [0.025, 0.5, 0.975])
    values = {"estimate": e_value(median), "interval": e_value(float(np.clip(1, lower, upper)))}
    return pd.Series(values, name="e_value")


def _balance(study: StudyPosterior, scores: Scores) -> pd.DataFrame:
    basis, names = study.covariates.basis, study.baseline.names
    features, arms = basis.evaluate(scores.values), (~scores.treated, scores.treated)
    pooled = np.sqrt(sum(features[arm].var(0) for arm in arms) / 2)
    shown = np.isin(basis.kind, (LINEAR, LEVEL, GAP)) | (relative_sd(basis) == 1)
    found, inverse = {}, 1 / scores.bounded_chance
    for name, own in ("raw", scores.weights), ("weighted", scores.weights * inverse):
        control, treated = (own[arm] @ features[arm] / (own[arm].sum() or 1) for arm in arms)
        gaps = shown * (treated - control) / np.maximum(pooled, 1e-9)
        found[name] = [
            max(gaps[basis.column == c], key=abs, default=0.0) for c in range(len(names))
        ]
    return pd.DataFrame(found, pd.Index(names, name="column"))


def _parts(model: pd.Series, check: pd.Series) -> bool:
    """Whether the model's estimate is further from the doubly robust one than chance allows."""
    # If the model is right, the gap's variance is about the difference of theirs (Hausman 1978).
    allowed = max(check.sd, 2.5 * math.sqrt(max(check.sd**2 - model.sd**2, 0)), model.sd)
    return abs(model["mean"] - check["mean"]) > allowed


def _overlap_warnings(averages: pd.DataFrame, scores: Scores, asked: str) -> list[Notice]:
    """A sentence if the average that was asked for is of subjects who lack counterparts."""
    extreme = extreme_rows(scores.propensity, scores.treated).mean()
    if extreme <= NOTABLE_EXTREME:
        return []
    if (arm := supported_average(scores.propensity, scores.treated)) == asked:
        return []
    advice = (
        "Keep to the subjects who could have had either, or set aside columns that were measured "
        "after treatment."
    )
    if arm is not None:
        row = averages.loc[(arm, "model")]
        advice = (
            f"Most of the {arm} arm have counterparts in the other, so read the average among "
            f"them, {row['mean']:,.4g} ({row.lower:,.4g} to {row.upper:,.4g}): "
            f"{keyword('among', arm)}."
        )
    text = (
        f"The arms overlap poorly: {extreme:.0%} of the subjects were nearly sure of the "
        f"treatment that they got, so their effects are extrapolated. {advice}"
    )
    return [Notice(text, "answer")]


def _warnings(averages: pd.DataFrame, scores: Scores, asked: str) -> list[Notice]:
    """Reasons for care about the average among those that the study was asked about."""
    found = _overlap_warnings(averages, scores, asked)
    model, check = averages.loc[(asked, "model")], averages.loc[(asked, "doubly_robust")]
    if _parts(model, check):
        whose = "" if asked == "all" else f" among the {asked} arm"
        text = (
            f"The model's average effect{whose}, {model['mean']:.3g}, parts from the doubly robust "
            f"estimate, {check['mean']:.3g} ± {check.sd:.2g}. One of the two misses how the "
            "baseline columns act, or the arms overlap too little: trust neither beyond their gap."
        )
        found.append(Notice(text, "answer"))
    if bounded := int(scores.bounded(asked).sum()):
        text = (
            f"In the doubly robust check, the weights of {bounded:,} of the rows were bounded at "
            f"{1 / PROPENSITY_BOUND:.0f} times the usual one: their treatment was so unlikely."
        )
        found.append(Notice(text))
    return found


def run_checks(study: StudyPosterior) -> Checks:
    """The study's checks, but for `further_estimates`. Callers copy what they hand to users."""
    return study.remember("checks", lambda: _checks(study))


def further_estimates(study: StudyPosterior) -> pd.DataFrame | None:
    """The three estimates of the outcome's further measure, if it has one."""
    if (further := study.comparison.further_measure) is None:
        return None
    scores, plain = (
        robust_scores(study, further.name),
        study.comparison.plain_outcomes(further.name),
    )
    found = summarise(group_draws(study, scores.used[None], further.name), pd.Index(["model"]))
    found.loc["doubly_robust"] = robust.doubly_robust(scores, "all", False)
    found.loc["unadjusted"] = robust.unadjusted(scores, plain, False)
    return found


def _checks(study: StudyPosterior) -> Checks:
    comparison, scores = study.comparison, robust_scores(study)
    is_probability, propensity = comparison.outcome_level is not None, scores.propensity
    model = summarise(group_draws(study, among(study) & scores.used), pd.Index(AMONG))
    rows = {}
    for name in AMONG:
        rows[name, "model"] = model.loc[name].tolist()
        rows[name, "doubly_robust"] = robust.doubly_robust(scores, name, is_probability)
    index = pd.MultiIndex.from_tuples(rows, names=["among", "estimator"])
    averages = pd.DataFrame(rows.values(), index, model.columns)
    estimates = averages.loc["all"].rename_axis(None).copy()
    plain = comparison.plain_outcomes("difference")
    estimates.loc["unadjusted"] = robust.unadjusted(scores, plain, is_probability)

    extreme, bounded = extreme_rows(propensity, scores.treated), scores.bounded("all")
    overlap = [
        [*np.quantile(propensity[arm], [0, 0.5, 1]), extreme[arm].mean(), bounded[arm].mean()]
        for arm in (~scores.treated, scores.treated)
    ]
    raw = arm_summaries(study, "difference")[["level", "rows", "raw"]]
    return Checks(
        estimates=estimates,
        arms=raw.rename(columns={"raw": "mean"}),
        overlap=pd.DataFrame(overlap, ARMS, ["lowest", "median", "highest", "extreme", "bounded"]),
        balance=_balance(study, scores),
        e_value=_e_values(study),
        warnings=(*_warnings(averages, scores, comparison.among), *comparison.check_warnings()),
        averages=averages,
    )
