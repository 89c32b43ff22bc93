"""From draws that fit the sampled rows to draws for the population that they stand for.

Survey weights may depend on anything, the outcome included, so a model of the sample need not hold
in the population. Each draw's coefficients are therefore moved until each arm's weighted mean is
the draw's augmented inverse probability weighted estimate, with that estimate's sampling error
added. It is a posterior correction (Yiu, Fong, Holmes and Rousseau 2025), made on the latent scale
so that every answer follows from the same coefficients.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from numpyro_dagmix._study.design.unit_features import SIZE
from numpyro_dagmix._study.effects.jackknife import unit_changes
from numpyro_dagmix._study.effects.robust import Scores, typical_square
from numpyro_dagmix._study.posterior import StudyPosterior
from numpyro_dagmix._study.regression.outcome_prior import UNSHRUNK, relative_sd

# The prior sd of what weighting changes in a slope, in the outcome's standard deviations, with
# its prior chances. Most often it changes nothing.
SLOPE_SDS = np.array([0, 0.03, 0.1, 0.3, 1])
SLOPE_CHANCES = np.array([0.8, 0.05, 0.05, 0.05, 0.05])
PROBE = 0.25  # a shift on the latent scale, by which slopes are measured
MOST_STEPS = 25
TOLERANCE = 0.01  # of the standard error

Coefficients = Float[np.ndarray, "draw 2 feature"]  # the main part and the effect's
Means = Float[np.ndarray, "draw 2 row"]  # the expected outcome in each arm
ByArm = Float[np.ndarray, "draw 2"]


def with_size_error(study: StudyPosterior, coefficients: Coefficients) -> Coefficients:
    """The coefficients, allowing for units of other sizes than those that were sampled."""
    features, unit = study.covariates.unit_features, study.comparison.unit_of_rows
    assert features is not None
    shares = np.full(len(unit), 1 / len(unit))
    error = np.linalg.norm(unit_changes(shares * features[:, SIZE], shares, unit))
    noise = np.random.default_rng(study.run.seed or 0).normal(size=(len(coefficients), 1))
    found = coefficients.copy()
    found[..., 0] += error * noise * coefficients[..., SIZE - features.shape[1]]
    return found


class Arm:
    """One arm's rows that have an outcome, with the share of the population that each has."""

    def __init__(self, study: StudyPosterior, scores: Scores, treated: bool) -> None:
        own, basis = scores.treated == treated, study.covariates.basis
        self.rows: Int[np.ndarray, " own"] = np.flatnonzero(scores.used)[own]
        self.outcome, self.unit = scores.outcome[own], scores.unit[own]
        inverse = 1 / scores.bounded_chance[own]
        self.unweighted, weighted = inverse / inverse.sum(), inverse * scores.weights[own]
        self.shares = weighted / weighted.sum()
        # Combinations of the features that are uncorrelated in the population.
        features = basis.evaluate(scores.values[own]) * relative_sd(basis)
        features -= self.shares @ features
        variances, vectors = np.linalg.eigh((features.T * self.shares) @ features)
        self.variances, vectors = variances[variances > 1e-9], vectors[:, variances > 1e-9]
        self.combined, self.to_slopes = features @ vectors, vectors.T * relative_sd(basis)

    def slope_changes(
        self, rng: np.random.Generator, means: Float[np.ndarray, "draw row"]
    ) -> Float[np.ndarray, "draw feature"]:
        """Draws of what weighting changes in the outcome's slopes on the baseline features.

        They are from a ridge regression of the residuals, weighted less unweighted, whose prior
        width is drawn too. So the slopes stay as they are unless the weights clearly matter.
        """
        residuals = self.outcome - means[:, self.rows]
        weighted, unweighted = (
            shares * (residuals - (residuals @ shares)[:, None])
            for shares in (self.shares, self.unweighted)
        )
        pulls = (weighted - unweighted) @ self.combined
        terms = (weighted - unweighted).mean(0)[:, None] * self.combined
        # A pull's variance by chance, and in all, as multiples of its combination's variance.
        chance = np.sum(unit_changes(terms, self.shares, self.unit) ** 2)
        chance = chance / (self.variances.sum() or 1) + 1e-30
        priors = (SLOPE_SDS[:, None] * self.outcome.std()) ** 2
        totals = priors * self.variances + chance
        evidence = -(pulls**2 / self.variances @ (1 / totals).T + np.log(totals).sum(1)) / 2
        width = (evidence + np.log(SLOPE_CHANCES) + rng.gumbel(size=evidence.shape)).argmax(1)
        gain = (priors / totals)[width]
        return (
            gain * pulls + np.sqrt(gain * chance) * rng.normal(size=gain.shape)
        ) @ self.to_slopes


class Calibration:
    """The step from the sample to the population, for a study that has survey weights."""

    def __init__(self, study: StudyPosterior, scores: Scores) -> None:
        weights, self.comparison = np.asarray(study.covariates.weights), study.comparison
        self.shares = weights / weights.sum()
        self.arms = [Arm(study, scores, treated) for treated in (False, True)]
        # Of the error's t law. They are Satterthwaite's, so a few heavy weights leave few.
        held = np.concatenate([np.bincount(arm.unit, arm.shares) for arm in self.arms])
        units = len(np.unique(self.comparison.unit_of_rows[weights > 0]))
        self.degrees = max(min(np.sum(held**2) ** 2 / np.sum(held**4), units - 2), 1)

    def apply(
        self,
        rng: np.random.Generator,
        coefficients: Coefficients,
        means_at: Callable[[Coefficients], Means],
    ) -> Coefficients:
        """Some draws' coefficients for the population. `means_at` gives their expected outcomes."""
        means = means_at(coefficients)
        probed = means_at(_moved(coefficients, 0, np.full((1, 2, 1), PROBE)))
        rates = (probed - means) @ self.shares / PROBE  # of each arm's mean, on the latent scale
        changes = [arm.slope_changes(rng, means[:, k]) for k, arm in enumerate(self.arms)]
        changes = np.stack(changes, 1) * _inverse(rates.mean(0))[:, None]
        coefficients = _moved(coefficients, UNSHRUNK, changes)

        means = means_at(coefficients)
        targets, errors = self._targets(rng, means)
        # A later event is a higher latent outcome, so a risk by the horizon falls with it.
        sign = np.sign(self.comparison.scores[-1] - self.comparison.scores[0])

        def excess(shifts: ByArm) -> ByArm:
            moved = _moved(coefficients, 0, shifts[..., None])
            return sign * (means_at(moved) @ self.shares - targets)

        first = sign * (means @ self.shares - targets)
        shifts = rising_root(excess, first, sign * rates, TOLERANCE * errors)
        return _moved(coefficients, 0, shifts[..., None])

    def _targets(self, rng: np.random.Generator, means: Means) -> tuple[ByArm, ByArm]:
        """Draws of each arm's mean in the population, and their standard errors."""
        unit, averages = self.comparison.unit_of_rows, means @ self.shares
        # Leaving a unit out changes whom the mean is over, and the residuals that correct it.
        changes = unit_changes((self.shares * (means - averages[..., None])).T, self.shares, unit)
        further = np.zeros_like(averages)
        for k, arm in enumerate(self.arms):
            residuals = arm.outcome - means[:, k, arm.rows]
            averages[:, k] += (correction := residuals @ arm.shares)
            influence = arm.shares * (residuals - correction[:, None])
            changes[: arm.unit.max() + 1, k] += unit_changes(influence.T, arm.shares, arm.unit)
            typical = typical_square(residuals, self.comparison.outcome_level is not None)
            further[:, k] = typical * np.mean(arm.shares**2)

        noise = np.einsum("uad,ud->da", changes, rng.normal(size=changes.shape[::2]))
        noise += np.sqrt(further) * rng.normal(size=further.shape)
        noise /= np.sqrt(rng.chisquare(self.degrees, (len(noise), 1)) / self.degrees)
        targets = self.comparison.within_range(averages + noise)
        return targets, np.sqrt(np.sum(changes**2, 0).T + further)


def rising_root(
    function: Callable[[ByArm], ByArm], values: ByArm, slopes: ByArm, tolerance: ByArm
) -> ByArm:
    """Where rising functions are 0, from their `values` and rough `slopes` at 0.

    It is the secant method, with bisection where a step would leave the bracket. A probability is
    flat far from its middle, so a step goes at most twice as far from 0 as the last, and 1 more.
    """
    at = np.zeros_like(values)
    low, high = at - np.inf, at + np.inf
    for _ in range(MOST_STEPS):
        if not (far := np.abs(values) > tolerance).any():
            break
        low, high = np.where(values < 0, at, low), np.where(values > 0, at, high)
        reach = 2 * np.abs(at) + 1
        guess = (at - values / np.maximum(slopes, 1e-30)).clip(-reach, reach)
        middle = (np.maximum(low, -reach) + np.minimum(high, reach)) / 2
        guess = np.where(far, np.where((low < guess) & (guess < high), guess, middle), at)
        found = function(guess)
        at, values, slopes = guess, found, (found - values) * _inverse(guess - at)
    return at


def _inverse(values: np.ndarray) -> np.ndarray:
    """The reciprocals, with 0 for 0."""
    return np.divide(1, values, out=np.zeros_like(values), where=values != 0)


def _moved(
    coefficients: Coefficients, first: int, changes: Float[np.ndarray, "draw 2 changed"]
) -> Coefficients:
    """The coefficients with each arm's changes added to those from the `first` on."""
    found, features = coefficients.copy(), slice(first, first + changes.shape[-1])
    found[:, 0, features] += changes.mean(1)
    found[:, 1, features] += changes[:, 1] - changes[:, 0]
    return found
