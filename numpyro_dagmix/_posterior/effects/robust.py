"""Estimates that do not rest on the model: doubly robust scores, and means with their errors."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from numpyro_dagmix._design import nuisance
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


def robust_scores(study: StudyPosterior) -> Scores:
    """The scores of a study's rows. They are cached, so callers must not change them."""

    def compute() -> Scores:
        comparison, covariates, weights = study.comparison, study.covariates, study.baseline.weights
        used = comparison.used.any(0)
        values, treated = covariates.values[used], comparison.arm[used] == 1
        return Scores(
            used=used,
            values=values,
            treated=treated,
            weights=np.ones(len(treated)) if weights is None else weights[used],
            unit=np.arange(len(treated)),
            outcome=comparison.observed[used],
            means=covariates.means,
            propensity=nuisance.best_propensity(values, treated, covariates.held_out),
        )

    return study.remember("scores", compute)
