"""A numeric outcome, which once standardised is itself the Gaussian latent one."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

from numpyro_dagmix._files import Json
from numpyro_dagmix._study.design import nuisance
from numpyro_dagmix._study.design.comparison import (
    COPY_OF_AN_AMOUNT,
    ByDraw,
    Comparison,
    Handling,
    Positions,
    Vector,
)
from numpyro_dagmix._study.outcomes.reading import OutcomeColumn
from numpyro_dagmix._study.regression.outcome import NO_BOUND, Response
from numpyro_dagmix._study.regression.thresholds import gaps_prior
from numpyro_dagmix._words import keyword
from numpyro_dagmix._xla.arrays import Variables

# Where one arm's standard deviation is so many times the other's, a prior in the units of both
# would swamp the quieter arm. An arm with few rows says too little of its own.
UNLIKE_SPREADS, LEAST_ROWS = 10, 10
CONFIDENCE = 0.975  # of the upper bound on the variance between units
MOST_SKEW, KURTOSIS_RANGE, MOST_TIES = 1.0, (2.0, 12.0), 0.2
# What a skew is worth to a mixture, in nats, is about rows * skew ** 2 / 12.
MOST_SKEW_NATS = 50
# Where the columns explain more of the variance, long tails are more likely products than noise.
WELL_EXPLAINED = 2 / 3


@dataclass(frozen=True, eq=False, kw_only=True)
class Numeric(Comparison):
    """The `response` is the number itself, and the `scores` are its values at a latent 0 and 1."""

    outcome_type = "numeric"
    likelihood = "gaussian"
    least_copy = COPY_OF_AN_AMOUNT

    @classmethod
    def read(cls, source: OutcomeColumn) -> Json:
        numbers = source.amounts(cls.outcome_type)
        scores = np.nanmean(numbers) + np.array([0, np.nanstd(numbers)])
        return {"response": numbers, "scores": tuple(scores.tolist())}

    def prepared(self, rows: nuisance.Rows) -> Self:
        arms = [self.response[own] for own in self.used]
        quiet, loud = sorted(arm.std() for arm in arms)
        if loud > UNLIKE_SPREADS * quiet and min(map(len, arms)) >= LEAST_ROWS:
            scores = np.array([self._standardising(own) for own in self.used])
        elif self.unit is not None:
            scores = np.tile(self._standardising(np.asarray(self.used.any(0))), (2, 1))
        else:
            return self
        return replace(self, own_scores=scores)

    def _standardising(self, rows: np.ndarray) -> Float[np.ndarray, " 2"]:
        """The values of a numeric outcome at a latent 0 and 1: its mean, and one deviation more.

        A few units say little of how much units differ. Priors in terms of the spread that they
        happen to show would narrow the intervals, so the variance between them is taken at an
        upper bound.
        """
        values = self.response[rows]
        centred, variance = values - values.mean(), values.var()
        if self.unit is not None:
            unit = np.unique(self.unit[rows], return_inverse=True)[1]
            between = np.sum(np.bincount(unit, centred) ** 2 / np.bincount(unit)) / len(values)
            degrees = max(unit.max(), 2)  # with 1, the bound would be a thousand times the estimate
            variance += between * (degrees / chdtri(degrees, CONFIDENCE) - 1)
        return values.mean() + np.array([0, np.sqrt(variance)])

    def handling(self, means: Float[np.ndarray, "2 used"]) -> Handling:
        """How to sample, judged from the residuals of the cross-fitted `means`.

        The question is about means, so the likelihood stays Gaussian. But under noise that is far
        from it, clusters would form around a tail or a spike at 0, and products would chase
        outliers.
        """
        used = self.used.any(0)
        outcome, arms = self.response[used], self.used[:, used]
        residuals = [(outcome - mean)[arm] for mean, arm in zip(means, arms, strict=True)]
        standard = np.concatenate([(r - r.mean()) / (r.std() or 1) for r in residuals])
        if not standard.any():
            return Handling()
        lean, tails = (
            abs(np.mean(standard**3)) / standard.std() ** 3,
            np.mean(standard**4) / standard.var() ** 2,
        )
        faults = {
            "skewed": lean > MOST_SKEW or len(outcome) * lean**2 / 12 > MOST_SKEW_NATS,
            "long-tailed": tails > KURTOSIS_RANGE[1],
            "flat or two-peaked": tails < KURTOSIS_RANGE[0],
            "piled up at one value": np.unique(outcome, return_counts=True)[1].max()
            > MOST_TIES * len(outcome),
        }
        if not any(faults.values()):
            return Handling()
        explained = 1 - np.mean(np.concatenate(residuals) ** 2) / outcome.var()
        products = not faults["long-tailed"] or explained > WELL_EXPLAINED
        notice = (
            f"The outcome {self.outcome!r} is {' and '.join(k for k, v in faults.items() if v)}, "
            "given the baseline columns. So it has no say in who belongs to which subgroup"
            f"{'' if products else ', and no products of columns are fitted'}. The effect is "
            "still on its mean, but single subjects' intervals are rough."
        )
        if np.all((outcome >= 0) & (outcome % 1 == 0)):
            notice += f" If it is a count, {keyword('outcome_type', 'count')} fits it better."
        return Handling(False, bool(products), (notice,))

    @property
    def _widths(self) -> Vector:
        """What 1 on the latent scale is worth in each row's arm."""
        zero, one = self.arm_scores[self.arm].T
        return np.where(one > zero, one - zero, 1)

    def latent_response(self) -> Response:
        return Response(
            likelihood=np.array(0),
            values=np.nan_to_num((self.response - self.arm_scores[self.arm, 0]) / self._widths),
            bounds=np.full((2, len(self.response)), NO_BOUND),
            first_intercept=np.array(0.0),
            first_thresholds=np.zeros(0),
            gaps=gaps_prior(0, 0, 1),
            augmentations=np.array(1),
        )

    def log_likelihood(
        self, rows: Positions, means: ByDraw, noise: np.ndarray, thresholds: np.ndarray
    ) -> ByDraw:
        """The log density, in the outcome's own units."""
        sd = noise[:, self.arm[rows]]
        errors = (self.latent.values[rows] - means) / sd
        return -(errors**2) / 2 - np.log(np.sqrt(2 * np.pi) * sd * self._widths[rows])

    def within_range(self, means: Float[np.ndarray, "draw 2"]) -> Float[np.ndarray, "draw 2"]:
        return means

    @property
    def observed(self) -> Vector:
        return self.response

    @property
    def latent_unit(self) -> float:
        return float(np.diff(self.arm_scores).mean())

    def posterior_variables(self, noise: Float[np.ndarray, "chain draw 2"]) -> Variables:
        return {"noise_sd": (("chain", "draw", "arm"), noise * np.diff(self.arm_scores)[:, 0])}
