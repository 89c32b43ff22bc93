"""The regressions of numeric columns, many at once: their posteriors, draws and predictions.

The model is that of `_nodes/numeric.py`, whose sampler needs one regression at a time.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln, ndtr, ndtri, stdtr

from numpyro_dagmix._nodes.numeric import DEGREES, MEAN_ROWS, SPREAD

Entries = Float[np.ndarray, "*entry"]
Which = Int[np.ndarray, "*entry"]  # the regression that each entry reads
# An entry's regressors. They may be fewer than a regression has room for, if it uses no more.
Regressors = Float[np.ndarray, "regressor *#entry"]


class Law(NamedTuple):
    """The law of a score given its parents: Student's or, with no `seen`, the normal."""

    centre: Entries
    scale: Entries
    seen: Int[np.ndarray, "*entry"] | None = None  # the regression's rows plus its regressors

    def log_density(self, score: Entries) -> Entries:
        squares = ((score - self.centre) / self.scale) ** 2
        if self.seen is None:
            return -squares / 2 - np.log(self.scale * np.sqrt(2 * np.pi))
        freedom = _freedom(self.seen)
        constant = _student_constants(int(self.seen.max(initial=0)).bit_length()).take(self.seen)
        return constant - np.log(self.scale) - (freedom + 1) / 2 * np.log1p(squares / freedom)

    def chance_below(self, score: Entries) -> Entries:
        standard = (score - self.centre) / self.scale
        return ndtr(standard) if self.seen is None else stdtr(_freedom(self.seen), standard)

    def sample(self, rng: np.random.Generator, uniform: Entries) -> Entries:
        """A draw whose normal part is at these quantiles. Student's own quantiles are slow."""
        errors = self.scale * ndtri(uniform)
        if self.seen is not None:
            freedom = _freedom(self.seen)
            errors *= np.sqrt(freedom / rng.chisquare(freedom))
        return self.centre + errors


def _freedom(seen: Int[np.ndarray, "*entry"]) -> Entries:
    return DEGREES + 1 + seen


@cache
def _student_constants(bits: int) -> Float[np.ndarray, " size"]:
    """The log of Student's normalising constant, for every `seen` of so many bits."""
    freedom = _freedom(np.arange(2**bits))
    return gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - np.log(np.pi * freedom) / 2


def _linear(weights: Float[np.ndarray, "term regression"], which: Which, x: Regressors) -> Entries:
    """An intercept plus a slope for each regressor, as far as both go."""
    total = weights[0].take(which)
    for slopes, values in zip(weights[1:], x, strict=False):
        total += slopes.take(which) * values
    return total


class DrawnRegressions(NamedTuple):
    """Regressions whose parameters are known."""

    coefficients: Float[np.ndarray, "term regression"]  # the intercept, then the slopes
    sd: Float[np.ndarray, " regression"]

    def law(self, which: Which, regressors: Regressors) -> Law:
        return Law(_linear(self.coefficients, which, regressors), self.sd.take(which))


class Regressions(NamedTuple):
    """Normal-inverse-gamma posteriors."""

    coefficients: Float[np.ndarray, "term regression"]  # their means
    # Lower triangular. Given a variance of 1, the coefficients' covariance is root.T @ root.
    root: Float[np.ndarray, "term term regression"]
    squares: Float[np.ndarray, " regression"]  # of the residuals, with the prior's
    seen: Int[np.ndarray, " regression"]  # the rows plus the regressors

    @classmethod
    def given(
        cls,
        grams: Float[np.ndarray, "regression side side"],
        num_regressors: Int[np.ndarray, " regression"] | int,
    ) -> "Regressions":
        """From Gram matrices of (1, the regressors, zeros where there are no more, the child)."""
        prior = np.diag([MEAN_ROWS, *[SPREAD] * (grams.shape[-1] - 1)])
        inverse = np.linalg.inv(np.linalg.cholesky(grams + prior)).transpose(1, 2, 0).copy()
        seen = np.rint(grams[:, 0, 0]).astype(int) + num_regressors
        last = inverse[-1, -1]
        return cls(-inverse[-1, :-1] / last, inverse[:-1, :-1], last**-2, seen)

    def central(self) -> DrawnRegressions:
        """The posterior means of the coefficients and of the variance."""
        return DrawnRegressions(
            self.coefficients, np.sqrt(self.squares / (_freedom(self.seen) - 2))
        )

    def draw(self, rng: np.random.Generator) -> DrawnRegressions:
        sd = np.sqrt(self.squares / rng.chisquare(_freedom(self.seen)))
        errors = np.einsum("ijr,ir->jr", self.root, rng.normal(size=self.coefficients.shape))
        return DrawnRegressions(self.coefficients + sd * errors, sd)

    def law(self, which: Which, regressors: Regressors) -> Law:
        """The posterior predictive law."""
        leverage = sum(term**2 for term in self._whitened(which, regressors))
        centre, seen = _linear(self.coefficients, which, regressors), self.seen.take(which)
        variance = self.squares.take(which) * (1 + leverage) / _freedom(seen)
        return Law(centre, np.sqrt(variance), seen)

    def law_without(
        self, which: Which, regressors: Regressors, row: Float[np.ndarray, "regressor+1 *entry"]
    ) -> Law:
        """`law` with one counted row taken out, by Sherman and Morrison's formula.

        `row` has that row's regressors, and then its child.
        """
        new, own = self._whitened(which, regressors), self._whitened(which, row[:-1])
        kept, overlap = 1 - (own**2).sum(0), (own * new).sum(0)
        residual = (row[-1] - _linear(self.coefficients, which, row[:-1])) / kept
        centre = _linear(self.coefficients, which, regressors) - overlap * residual
        leverage, seen = (new**2).sum(0) + overlap**2 / kept, self.seen.take(which) - 1
        squares = self.squares.take(which) - residual**2 * kept
        return Law(centre, np.sqrt(squares * (1 + leverage) / _freedom(seen)), seen)

    def _whitened(self, which: Which, regressors: Regressors) -> Float[np.ndarray, "term *entry"]:
        """root @ (1, the regressors), whose squared length is the leverage."""
        terms = range(len(regressors) + 1)
        return np.array([_linear(self.root[i, : i + 1], which, regressors) for i in terms])
