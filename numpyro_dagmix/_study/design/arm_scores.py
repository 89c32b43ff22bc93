"""What the latent outcome is worth in each arm, where one set of scores would not serve both."""

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

from numpyro_dagmix._study.design.comparison import Comparison

# Where one arm's standard deviation is so many times the other's, a prior in the units of both
# would swamp the quieter arm. An arm with few rows says too little of its own.
UNLIKE_SPREADS, LEAST_ROWS = 10, 10
CONFIDENCE = 0.975  # of the upper bound on the variance between units


def own_scores(comparison: Comparison) -> Float[np.ndarray, "2 level"] | None:
    """Each arm's scores, control first, or None where `comparison.scores` serve both."""
    if comparison.outcome_type == "count":
        return np.array([_level_means(comparison, rows) for rows in comparison.used])
    if comparison.outcome_type != "numeric":
        return None
    arms = [comparison.response[rows] for rows in comparison.used]
    quiet, loud = sorted(arm.std() for arm in arms)
    if loud > UNLIKE_SPREADS * quiet and min(map(len, arms)) >= LEAST_ROWS:
        return np.array([_standardising(comparison, rows) for rows in comparison.used])
    if comparison.unit is None:
        return None
    return np.tile(_standardising(comparison, np.asarray(comparison.used.any(0))), (2, 1))


def _level_means(comparison: Comparison, rows: np.ndarray) -> Float[np.ndarray, " level"]:
    """The mean count of one arm's rows at each level.

    A level that the arm never reached has the other arm's mean, but lies at most 1 beyond this
    arm's own range. So the other arm's long tail adds nothing to this one's mean.
    """
    counts, pooled = comparison.response[rows], np.array(comparison.scores)
    level = np.searchsorted(comparison.cuts, counts)
    sizes, sums = (np.bincount(level, values, len(pooled)) for values in (None, counts))
    unseen = np.clip(pooled, counts.min() - 1, counts.max() + 1)
    return np.divide(sums, sizes, out=unseen, where=sizes > 0)


def _standardising(comparison: Comparison, rows: np.ndarray) -> Float[np.ndarray, " 2"]:
    """The values of a numeric outcome at a latent 0 and 1: its mean, and one deviation more.

    A few units say little of how much units differ. Priors in terms of the spread that they happen
    to show would narrow the intervals, so the variance between them is taken at an upper bound.
    """
    values = comparison.response[rows]
    centred, variance = values - values.mean(), values.var()
    if comparison.unit is not None:
        unit = np.unique(comparison.unit[rows], return_inverse=True)[1]
        between = np.sum(np.bincount(unit, centred) ** 2 / np.bincount(unit)) / len(values)
        degrees = max(unit.max(), 2)  # with 1, the bound would be a thousand times the estimate
        variance += between * (degrees / chdtri(degrees, CONFIDENCE) - 1)
    return values.mean() + np.array([0, np.sqrt(variance)])
