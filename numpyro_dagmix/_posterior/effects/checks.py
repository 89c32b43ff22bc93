"""Checks of a study that do not rest on its model."""

import html
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import logit, ndtr

from numpyro_dagmix._design.covariates import Covariates
from numpyro_dagmix._model.basis import GAP, LEVEL, LINEAR, Values
from numpyro_dagmix._model.outcome_prior import relative_sd
from numpyro_dagmix._posterior.effects.regression import fitted_draws, group_draws, summarise
from numpyro_dagmix._posterior.effects.robust import PROPENSITY_BOUND, robust_scores
from numpyro_dagmix._run.posterior import OutcomeDraws, StudyPosterior
from numpyro_dagmix._words import quoted

CROWDED = 0.75  # of the products in use; the prior resists more well before all are
FAR_OUT = 0.1  # of a column's range, beyond it


def product_warnings(draws: OutcomeDraws) -> list[str]:
    """A sentence if the regression often uses most of its room for products."""
    in_use, room = np.count_nonzero(draws.weights, axis=-1), draws.weights.shape[-1]
    if not in_use.size or (in_use >= CROWDED * room).mean() < 0.05:
        return []
    return [
        f"The regression uses up to {in_use.max()} of the {room} products of columns that it has "
        "room for, so it may miss other interactions, and subjects' intervals may be too narrow."
    ]


def range_warnings(names: tuple[str, ...], covariates: Covariates, values: Values) -> list[str]:
    """A sentence if new rows lie well outside the fitted range of some columns."""
    low, high = covariates.basis.bounds
    far = (np.abs(values - np.clip(values, low, high)) > FAR_OUT * (high - low)).any(0)
    if not far.any():
        return []
    columns = quoted(np.array(names)[far].tolist())
    return [
        f"Some new subjects lie outside the fitted values of {columns}. Nothing is extrapolated: "
        "the regression reads the nearest value that was seen."
    ]


Z_95 = 1.959964
# A row lacks overlap where its odds of treatment are so many times the table's, or so few.
EXTREME_ODDS, NOTABLE_EXTREME = 20, 0.1

Vector = Float[np.ndarray, " row"]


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
        e_value: How strongly, as a risk ratio, a hidden confounder would have to be tied to both
            treatment and outcome to explain the ``estimate`` away, or to move the ``interval``
            to no effect (VanderWeele and Ding 2017).
        warnings: Reasons for care, in sentences.
    """

    estimates: pd.DataFrame
    arms: pd.DataFrame
    overlap: pd.DataFrame
    balance: pd.DataFrame
    e_value: pd.Series
    warnings: tuple[str, ...]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "Average effect": self.estimates,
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


def mean_with_error(values: Vector, weights: Vector) -> tuple[float, float]:
    """A weighted mean and its standard error."""
    if not weights.any():
        return math.nan, math.nan
    shares, count = weights / weights.sum(), max(int(np.count_nonzero(weights)), 2)
    mean = float(shares @ values)
    return mean, math.sqrt(np.sum((shares * (values - mean)) ** 2) * count / (count - 1))


def _normal_row(mean: float, error: float) -> list[float]:
    positive = ndtr(mean / error) if error else float(mean > 0)
    return [mean, error, mean - Z_95 * error, mean + Z_95 * error, positive]


def e_value(ratio: float) -> float:
    """The E-value of a risk ratio (VanderWeele and Ding 2017)."""
    ratio = max(ratio, 1 / ratio)
    return ratio + math.sqrt(ratio * (ratio - 1))


def _e_values(study: StudyPosterior) -> pd.Series:
    """A difference of d standard deviations in means stands for the risk ratio exp(0.91 d)."""
    effect = group_draws(study, np.ones((1, len(study.comparison.arm)), bool))[0]
    if study.comparison.outcome_level is None:
        ratios = np.exp(0.91 * effect / study.comparison.spread)
    else:
        control = fitted_draws(study).control
        ratios = np.maximum(control + effect, 1e-12) / np.maximum(control, 1e-12)
    lower, median, upper = np.quantile(ratios, [0.025, 0.5, 0.975])
    values = {"estimate": e_value(median), "interval": e_value(float(np.clip(1, lower, upper)))}
    return pd.Series(values, name="e_value")


def _balance(
    study: StudyPosterior, features: np.ndarray, arms: np.ndarray, weights: Vector
) -> pd.DataFrame:
    basis, names = study.covariates.basis, study.table.names
    pooled = np.sqrt(sum(features[arm].var(0) for arm in arms) / 2)
    shown = np.isin(basis.kind, (LINEAR, LEVEL, GAP)) | (relative_sd(basis) == 1)
    found = {}
    for name, own in ("raw", np.ones(len(weights))), ("weighted", weights):
        control, treated = (own[arm] @ features[arm] / own[arm].sum() for arm in arms)
        gaps = shown * (treated - control) / np.maximum(pooled, 1e-9)
        found[name] = [
            max(gaps[basis.column == c], key=abs, default=0.0) for c in range(len(names))
        ]
    return pd.DataFrame(found, pd.Index(names, name="column"))


def _warnings(estimates: pd.DataFrame, extreme: float, bounded: int) -> list[str]:
    model, robust, found = estimates.loc["model"], estimates.loc["doubly_robust"], []
    # If the model is right, the gap's variance is about the difference of theirs (Hausman 1978).
    allowed = max(robust.sd, 2.5 * math.sqrt(max(robust.sd**2 - model.sd**2, 0)), model.sd)
    if abs(model["mean"] - robust["mean"]) > allowed:
        found.append(
            f"The model's average effect, {model['mean']:.3g}, parts from the doubly robust "
            f"estimate, {robust['mean']:.3g} ± {robust.sd:.2g}. One of the two misses how the "
            "baseline columns act, or the arms overlap too little: trust neither beyond their gap."
        )
    if extreme > NOTABLE_EXTREME:
        found.append(
            f"The arms overlap poorly: {extreme:.0%} of the subjects were nearly sure of the "
            "treatment that they got, so their effects are extrapolated. Keep to the subjects who "
            "could have had either, or set aside columns that were measured after treatment."
        )
    if bounded:
        found.append(
            f"In the doubly robust check, the weights of {bounded:,} of the rows were bounded at "
            f"{1 / PROPENSITY_BOUND:.0f} times the usual one: their treatment was so unlikely."
        )
    return found


def run_checks(study: StudyPosterior) -> Checks:
    """The study's checks. They are cached, so callers copy what they hand to users."""
    return study.remember("checks", lambda: _checks(study))


def _checks(study: StudyPosterior) -> Checks:
    comparison, robust = study.comparison, robust_scores(study)
    used, outcome, weights, treated = robust.used, robust.outcome, robust.weights, robust.treated
    arms, features = comparison.used[:, used], study.covariates.basis.evaluate(robust.values)
    propensity, chance, least = robust.propensity, robust.chance, robust.least_chance
    scores, inverse = robust.effect, 1 / np.maximum(chance, least)

    (control, error_0), (active, error_1) = (
        mean_with_error(outcome, weights * arm) for arm in arms
    )
    estimates = summarise(group_draws(study, np.atleast_2d(used)), pd.Index(["model"]))
    estimates.loc["doubly_robust"] = _normal_row(*mean_with_error(scores, weights))
    estimates.loc["unadjusted"] = _normal_row(active - control, math.hypot(error_0, error_1))
    names = pd.Index(["control", "treated"], name="arm")
    levels = pd.array([comparison.control, comparison.treated], dtype=object)
    raw = pd.DataFrame({"level": levels, "rows": arms.sum(1), "mean": [control, active]}, names)
    extreme = np.abs(logit(propensity) - logit(treated.mean())) > math.log(EXTREME_ODDS)
    overlap = pd.DataFrame(
        [
            [
                *np.quantile(propensity[arm], [0, 0.5, 1]),
                extreme[arm].mean(),
                (chance < least)[arm].mean(),
            ]
            for arm in arms
        ],
        names,
        ["lowest", "median", "highest", "extreme", "bounded"],
    )
    found = _warnings(estimates, extreme.mean(), int((chance < least).sum()))
    balance = _balance(study, features, arms, inverse)
    return Checks(estimates, raw, overlap, balance, _e_values(study), tuple(found))
