"""Estimates that do not rest on the model: doubly robust scores, and averages of them."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import stdtr, stdtrit

from numpyro_dagmix._design import nuisance
from numpyro_dagmix._design.censoring import PseudoOutcomes
from numpyro_dagmix._design.covariates import adjusted_pseudo_outcomes, learning_rows
from numpyro_dagmix._model.basis import Values
from numpyro_dagmix._run.posterior import StudyPosterior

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
    propensity: Vector  # cross-fitted

    @property
    def least_chance(self) -> Vector:
        """The bound below which a row's chance of its own arm is not taken."""
        share = self.treated.mean()
        return PROPENSITY_BOUND * np.where(self.treated, share, 1 - share)

    @property
    def chance(self) -> Vector:
        """Each row's chance of the arm that it is in."""
        return np.where(self.treated, self.propensity, 1 - self.propensity)

    @property
    def effect(self) -> Vector:
        """Each row's score for its effect."""
        control, treated = self.means
        residual = np.where(self.treated, self.outcome - treated, control - self.outcome)
        return treated - control + residual / np.maximum(self.chance, self.least_chance)


def _rows(study: StudyPosterior) -> nuisance.Rows:
    return learning_rows(study.comparison, study.covariates.basis, study.covariates.values)


def censored_outcomes(study: StudyPosterior) -> PseudoOutcomes:
    """The pseudo-outcomes of a study of a time to an event. They are cached."""
    return study.remember(
        "pseudo-outcomes", lambda: adjusted_pseudo_outcomes(study.comparison, _rows(study))
    )


def robust_scores(study: StudyPosterior, restricted_mean: bool = False) -> Scores:
    """The scores of a study's rows. They are cached, so callers must not change them."""

    def compute() -> Scores:
        comparison, covariates, weights = study.comparison, study.covariates, study.baseline.weights
        rows, used = _rows(study), comparison.used.any(0)
        if restricted_mean:
            outcome = censored_outcomes(study).restricted_mean
            means = nuisance.arm_means(rows, outcome)
            return robust_scores(study)._replace(outcome=outcome, means=means)
        censored = comparison.time is not None
        outcome = censored_outcomes(study).risk if censored else comparison.observed[used]
        return Scores(
            used=np.asarray(used),
            values=rows.values,
            treated=rows.treated,
            weights=np.ones(len(outcome)) if weights is None else weights[used],
            unit=rows.unit,
            outcome=outcome,
            means=covariates.means,
            propensity=nuisance.best_propensity(rows, covariates.held_out),
        )

    return study.remember(("scores", restricted_mean), compute)


def doubly_robust(scores: Scores, among: str, is_probability: bool) -> list[float]:
    """The summary of the average effect among "all", the "treated" or the "control" arm."""
    treated, own = scores.treated, np.maximum(scores.chance, scores.least_chance)
    inside = {"all": np.ones(len(own)), "treated": treated, "control": ~treated}[among]
    chance = {"all": 1, "treated": scores.propensity, "control": 1 - scores.propensity}[among]
    if not (total := scores.weights @ inside):
        return [math.nan] * 5
    # A row of the arm that is averaged over stands for itself alone.
    factors = 1 / own if among == "all" else np.where(inside, 1, chance / own)
    factors = np.where(treated, factors, -factors) * scores.weights / total
    shares, fitted = scores.weights * inside / total, scores.means[1] - scores.means[0]
    residual = scores.outcome - np.where(treated, scores.means[1], scores.means[0])
    mean = shares @ fitted + factors @ residual
    influence = shares * (fitted - mean) + factors * residual
    return _summary(scores, mean, influence, factors, 0.5 if is_probability else residual.var())


def unadjusted(scores: Scores, outcome: Vector, is_probability: bool) -> list[float]:
    """The summary of the difference between the arms' mean outcomes."""
    arm = scores.treated.astype(int)
    if not (totals := np.bincount(arm, scores.weights)).all():
        return [math.nan] * 5
    shares = scores.weights / totals[arm]
    residual = outcome - np.bincount(arm, shares * outcome)[arm]
    factors = np.where(scores.treated, shares, -shares)
    spread = 0.5 if is_probability else residual.var()
    return _summary(scores, factors @ outcome, factors * residual, factors, spread)


def _summary(
    scores: Scores, mean: float, influence: Vector, factors: Vector, typical_square: float
) -> list[float]:
    """An estimate's mean, error, 95% interval and chance of being positive.

    The error is cluster-robust, and the interval is Welch's, with the units of each arm and those
    of both as three samples. A few rows may agree by chance, so each arm gets one more residual of
    a typical size, much as Agresti and Caffo (2000) add a success and a failure.
    """
    unit = np.unique(scores.unit, return_inverse=True)[1]
    sample = np.bincount(unit, ~scores.treated).astype(bool) + 2 * (
        np.bincount(unit, scores.treated) > 0
    )
    totals, counts = np.bincount(unit, influence), np.bincount(sample, minlength=4)
    free = np.maximum(counts - 1, 1)
    variances = np.bincount(sample, totals**2, 4) * counts / free
    for arm in scores.treated, ~scores.treated:
        commonest = np.bincount(sample[unit[arm]]).argmax()
        variances[commonest] += typical_square * np.mean(factors[arm] ** 2)
    if not (error := math.sqrt(variances.sum())):
        return [mean, 0.0, mean, mean, float(mean > 0)]
    degrees = variances.sum() ** 2 / np.sum(variances**2 / free)
    margin = stdtrit(degrees, 0.975) * error
    return [mean, error, mean - margin, mean + margin, stdtr(degrees, mean / error)]
