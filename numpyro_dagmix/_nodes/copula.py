"""Scores for numeric columns, from their ranks alone: the Gaussian mixture copula.

A column's score at a rank is that quantile of a normal law, or of a mixture of normal laws where
the ranks of several columns fall into groups. See Tewari, Giering and Raghunathan (2011) for the
copula, and Li, Brown, Huang and Bickel (2011) for fitting it by EM on pseudo-data.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from scipy.special import logsumexp, ndtr, ndtri, softmax

MOST_GROUPS = 6
FEWEST_ROWS = 10  # for each group
ROUNDS = 8  # of finding the scores anew, each followed by `STEPS` of EM
STEPS = 3
STARTS = 2
TIE_ROUNDS = 20
WIDE_TIE = 0.1  # in normal scores; the order within a narrower tie hardly matters
PRIOR_ROWS = 2  # of unrelated columns with a variance of 1, which keep a covariance invertible

Scores = Float[np.ndarray, "row column"]


class Mixture(NamedTuple):
    """Normal laws that differ only in their means."""

    shares: Float[np.ndarray, " group"]
    means: Float[np.ndarray, "group column"]
    covariance: Float[np.ndarray, "column column"]

    def column_scores(self, normal_scores: Float[np.ndarray, " row"], column: int) -> np.ndarray:
        """The values whose ranks in a column's mixture are those of these in a normal law."""
        means, sd = self.means[:, column], np.sqrt(self.covariance[column, column])
        grid = np.linspace(means.min() - 6 * sd, means.max() + 6 * sd, 200)
        below = ndtr((grid[:, None] - means) / sd) @ self.shares
        return np.interp(normal_scores, ndtri(below.clip(max=1 - 1e-12)), grid)

    def scores(self, normal_scores: Scores) -> Scores:
        return np.column_stack([*map(self.column_scores, normal_scores.T, itertools.count())])

    def log_joint(self, scores: Scores) -> Float[np.ndarray, "row group"]:
        """The log density of each row and group, less the constant of a standard normal."""
        whiten = np.linalg.inv(np.linalg.cholesky(self.covariance))
        rows, means = scores @ whiten.T, self.means @ whiten.T
        squares = (rows**2).sum(1)[:, None] - 2 * rows @ means.T + (means**2).sum(1)
        return np.log(self.shares) + np.log(np.diag(whiten)).sum() - squares / 2

    def log_copula(self, normal_scores: Scores) -> float:
        """The log likelihood of the ranks: the joint density over the columns' own."""
        scores, sd = self.scores(normal_scores), np.sqrt(np.diag(self.covariance))
        errors = (scores[:, None] - self.means) / sd
        own = logsumexp(np.log(self.shares[:, None] / sd) - errors**2 / 2, 1)
        return float(logsumexp(self.log_joint(scores), 1).sum() - own.sum())


def fit_copula(normal_scores: Scores) -> Mixture:
    """The mixture with the best BIC. Groups are added until two in a row do not help."""
    rows, columns = normal_scores.shape
    best = _estimate(normal_scores, np.ones((rows, 1)))
    most = best.log_copula(normal_scores)
    for groups in range(2, min(MOST_GROUPS, rows // FEWEST_ROWS) + 1):
        # One column's ranks are the same whatever its groups.
        if groups > len(best.shares) + 2 or columns == 1:
            break
        penalty = (groups - 1) * (columns + 1) * np.log(rows) / 2
        for seed in range(STARTS):
            mixture = _fit_groups(normal_scores, groups, seed)
            if (score := mixture.log_copula(normal_scores) - penalty) > most:
                best, most = mixture, score
    return best


def draw_within(low: Scores, high: Scores) -> Scores:
    """Scores within their bounds, each drawn given the rest of its row, as in Hoff (2007).

    Ties that were broken at random would be unrelated to the other columns, and so form a cluster.
    """
    random = np.random.default_rng(0)
    scores = ndtri(random.uniform(ndtr(low), ndtr(high))).clip(low, high)
    for _ in range(TIE_ROUNDS):
        mixture = _estimate(scores, np.ones((len(scores), 1)))
        precision, mean = np.linalg.inv(mixture.covariance), mixture.means[0]
        for column, weights in enumerate(precision):
            rows = np.flatnonzero(high[:, column] - low[:, column] > WIDE_TIE)
            sd, bounds = weights[column] ** -0.5, np.stack([low[rows, column], high[rows, column]])
            centre = scores[rows, column] - (scores[rows] - mean) @ weights * sd**2
            drawn = centre + sd * ndtri(random.uniform(*ndtr((bounds - centre) / sd)))
            scores[rows, column] = drawn.clip(*bounds)
    return scores


def _fit_groups(normal_scores: Scores, groups: int, seed: int) -> Mixture:
    centres, _ = scipy.cluster.vq.kmeans(normal_scores, groups, iter=1, thresh=1e-3, seed=seed)
    labels, _ = scipy.cluster.vq.vq(normal_scores, centres)
    mixture = _estimate(normal_scores, np.eye(groups)[labels])
    for _ in range(ROUNDS):
        scores = mixture.scores(normal_scores)
        scores = (scores - scores.mean(0)) / scores.std(0)
        for _ in range(STEPS):
            mixture = _estimate(scores, softmax(mixture.log_joint(scores), 1))
    return mixture


def _estimate(scores: Scores, membership: Float[np.ndarray, "row group"]) -> Mixture:
    """The M step."""
    sizes = membership.sum(0) + 1e-6
    means = membership.T @ scores / sizes[:, None]
    scatter = scores.T @ scores - (means.T * sizes) @ means + PRIOR_ROWS * np.eye(scores.shape[1])
    return Mixture(sizes / sizes.sum(), means, scatter / (len(scores) + PRIOR_ROWS))
