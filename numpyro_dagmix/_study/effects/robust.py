"""Estimates that do not rest on the model: doubly robust scores, and averages of them."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import stdtr, stdtrit

from numpyro_dagmix._study.design import nuisance
from numpyro_dagmix._study.design.unit_features import LEAN, LEAST_WITHIN, share_within, unit_means
from numpyro_dagmix._study.effects.jackknife import unit_changes
from numpyro_dagmix._study.posterior import StudyPosterior
from numpyro_dagmix._study.regression.basis import Values

PROPENSITY_BOUND = 0.02  # of each arm's share; see `Checks.overlap`

Vector = Float[np.ndarray, " used"]


class Scores(NamedTuple):
    """The rows that have an arm and an outcome, with a doubly robust score for each.

    The score is that of augmented inverse probability weighting (Robins, Rotnitzky and Zhao 1994).
    Its mean over any set of rows that is chosen by baseline columns estimates their effect.
    """

    used: Bool[np.ndarray, " row"]
    values: Values  # the baseline columns as numbers
    treated: Bool[np.ndarray, " used"]
    weights: Vector  # the survey's, or 1
    unit: Int[np.ndarray, " used"]  # rows of one unit are not independent
    outcome: Vector
    means: Float[np.ndarray, "2 used"]  # the cross-fitted outcome in each arm
    propensity: Vector  # cross-fitted, and with the arms' shares as they are in the table
    # Where the arms are compared within units, these weigh the residuals, in place of the inverse
    # propensities. They add up to 0 in each unit.
    within: Vector | None = None

    @property
    def treated_share(self) -> float:
        """The share of the population that is treated."""
        return float(np.average(self.treated, weights=self.weights))

    @property
    def least_chance(self) -> Vector:
        """The bound below which a row's chance of its own arm is not taken."""
        share = self.treated_share
        return PROPENSITY_BOUND * np.where(self.treated, share, 1 - share)

    @property
    def chance(self) -> Vector:
        """Each row's chance, in the population, of the arm that it is in."""
        treated = self.propensity * self.treated_share / self.treated.mean()
        control = (1 - self.propensity) * (1 - self.treated_share) / (1 - self.treated.mean())
        return np.where(self.treated, treated, control) / (treated + control)

    @property
    def bounded_chance(self) -> Vector:
        return np.maximum(self.chance, self.least_chance)

    def bounded(self, among: str) -> Bool[np.ndarray, " used"]:
        """The rows whose weight in an average is held down by `least_chance`."""
        weighed = (among == "all") | ~self.inside(among)
        return weighed & (self.chance < self.least_chance) & (self.within is None)

    @property
    def residual(self) -> Vector:
        return self.outcome - np.where(self.treated, self.means[1], self.means[0])

    def factors(self, among: str = "all") -> Vector:
        """What each residual counts for in the effect among "all", the "treated" or "control"."""
        inside = self.inside(among)
        if self.within is not None:
            return self.within * np.average(inside, weights=self.weights)
        sign = np.where(self.treated, 1, -1)
        if among == "all":
            return sign / self.bounded_chance
        # A row of the arm that is averaged over stands for itself alone.
        return sign * np.where(inside, 1, (1 - self.chance) / self.bounded_chance)

    def inside(self, among: str) -> Bool[np.ndarray, " used"]:
        """The rows that an average is over."""
        return (
            np.ones_like(self.treated) if among == "all" else self.treated == (among == "treated")
        )

    @property
    def effect(self) -> Vector:
        """Each row's score for its effect."""
        return self.means[1] - self.means[0] + self.factors() * self.residual


def ridge_scores(study: StudyPosterior) -> Scores:
    """Scores from what was learned before sampling, which cost no further fit."""
    comparison, covariates, weights = study.comparison, study.covariates, study.baseline.weights
    used = np.asarray(comparison.used.any(0))
    return Scores(
        used=used,
        values=covariates.values[used],
        treated=comparison.arm[used] == 1,
        weights=np.ones(used.sum()) if weights is None else weights[used],
        unit=comparison.unit_of_rows[used],
        outcome=comparison.adjusted_outcomes("difference"),
        means=covariates.means,
        propensity=covariates.held_out,
    )


def robust_scores(study: StudyPosterior, measure: str = "difference") -> Scores:
    """The scores of a study's rows. They are cached, so callers must not change them."""

    def compute() -> Scores:
        comparison, covariates = study.comparison, study.covariates
        scores = ridge_scores(study)._replace(propensity=covariates.best_propensity(comparison))
        if measure != "difference":
            outcome = comparison.adjusted_outcomes(measure)
            means = nuisance.arm_means(covariates.rows(comparison), outcome)
            scores = scores._replace(outcome=outcome, means=means)
        features = study.covariates.unit_features
        if features is None or share_within(study.comparison) < LEAST_WITHIN:
            return scores
        return _within_units(scores, features[scores.used, LEAN])

    return study.remember(("scores", measure), compute)


def _within_units(scores: Scores, lean: Vector) -> Scores:
    """The scores with a level for each unit, as in the fixed-effects estimator.

    What a row's unit and columns do not predict of its treatment is free of both. The residuals'
    regression on it corrects the fitted effect (Robinson 1988).
    """

    def centred(values: Vector) -> Vector:
        return values - unit_means(values, scores.unit, scores.weights)

    surprise = centred(scores.treated - lean)
    within = surprise / np.average(surprise * scores.treated, weights=scores.weights)
    correction = np.average(within * scores.residual, weights=scores.weights)
    scores = scores._replace(means=scores.means + np.array([[0], [correction]]), within=within)
    return scores._replace(means=scores.means + scores.residual - centred(scores.residual))


def typical_square(residual: Float[np.ndarray, "*draw used"], is_probability: bool) -> float:
    """The square of a residual that a further row might have.

    A few rows may agree by chance, so each arm's error allows for one more of this size, much as
    Agresti and Caffo (2000) add a success and a failure.
    """
    return 0.5 if is_probability else float(residual.var(-1).mean())


def doubly_robust(scores: Scores, among: str, is_probability: bool) -> list[float]:
    """The summary of the average effect among "all", the "treated" or the "control" arm."""
    inside = scores.inside(among)
    if not (total := scores.weights @ inside):
        return [math.nan] * 5
    factors = scores.factors(among) * scores.weights / total
    shares, fitted = scores.weights * inside / total, scores.means[1] - scores.means[0]
    mean = shares @ fitted + factors @ scores.residual
    residual = scores.residual - _arm_means(scores, factors, scores.residual)
    influence = shares * (fitted - shares @ fitted) + factors * residual
    return _summary(scores, mean, influence, factors, typical_square(residual, is_probability))


def _arm_means(scores: Scores, factors: Vector, values: Vector) -> Vector:
    """The mean of the values in each row's own arm, weighted by the sizes of the factors."""
    arm, sizes = scores.treated.astype(int), np.abs(factors)
    return (np.bincount(arm, sizes * values) / np.bincount(arm, sizes).clip(1e-300))[arm]


def unadjusted(scores: Scores, outcome: Vector, is_probability: bool) -> list[float]:
    """The summary of the difference between the arms' mean outcomes."""
    arm = scores.treated.astype(int)
    if not (totals := np.bincount(arm, scores.weights)).all():
        return [math.nan] * 5
    factors = np.where(scores.treated, 1, -1) * scores.weights / totals[arm]
    residual = outcome - _arm_means(scores, factors, outcome)
    typical = typical_square(residual, is_probability)
    return _summary(scores, factors @ outcome, factors * residual, factors, typical)


def _summary(
    scores: Scores, mean: float, influence: Vector, factors: Vector, typical: float
) -> list[float]:
    """An estimate's mean, error, 95% interval and chance of being positive.

    The error is the jackknife's, and the interval is Welch's, with the units of each arm as two
    samples. Where a unit has both arms, all the units are one sample.
    """
    unit = np.unique(scores.unit, return_inverse=True)[1]
    arms = [~scores.treated, scores.treated]
    mixed = len(np.intersect1d(unit[arms[0]], unit[arms[1]])) > 0
    samples = [np.ones(len(unit), bool)] if mixed else arms
    variances, free = np.zeros((2, len(samples)))
    for k, rows in enumerate(samples):
        sizes = np.abs(factors[rows])
        changes = unit_changes(influence[rows], sizes / (sizes.sum() or 1), unit[rows])
        further = sum(np.mean(factors[arm] ** 2) for arm in arms if (arm & rows).any())
        variances[k] = changes @ changes + typical * further
        free[k] = max(len(np.unique(unit[rows][sizes > 0])) - 1, 1)
    if not (error := math.sqrt(variances.sum())):
        return [mean, 0.0, mean, mean, float(mean > 0)]
    degrees = variances.sum() ** 2 / np.sum(variances**2 / free)
    margin = stdtrit(degrees, 0.975) * error
    return [mean, error, mean - margin, mean + margin, stdtr(degrees, mean / error)]
