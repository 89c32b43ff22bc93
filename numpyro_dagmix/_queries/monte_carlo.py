"""R-hat and effective sample sizes of traces, and the Monte Carlo errors of posterior means.

The statistics of a trace are those of Vehtari et al. (2021), as in ArviZ, which is slow to import.
Short chains say little about their own autocorrelation, but they are independent, so the spread of
their means gives the error directly. The chains of a group may be copies of one, so nested
R-hat (Margossian et al. 2024) compares the groups.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import ndtri

Trace = Float[np.ndarray, "chain draw"]
Groups = Int[np.ndarray, " chain"]  # the group of each chain
STATISTICS = ["r_hat", "ess_bulk", "ess_tail"]
LEAST_POINTS = 4000  # behind an interval. Fewer draws are each used several times.
LEAST_BATCHES = 16  # fewer chains than this are cut into consecutive batches of draws


def is_constant(trace: Float[np.ndarray, "*shape"]) -> bool:
    """Whether all values are finite and equal, but for the rounding of float32."""
    return bool(np.isfinite(trace).all() and np.ptp(trace) <= 2e-7 * np.abs(trace).max())


def comparable(array: np.ndarray) -> np.ndarray:
    """Chains to compare, from an array by (chain, draw): all, or the halves of a single one."""
    if len(array) > 1:
        return array
    half = array.shape[1] // 2
    return array[0, : 2 * half].reshape(2, half, *array.shape[2:])


def _halves(trace: Trace) -> Trace:
    half = trace.shape[1] // 2
    return np.concatenate([trace[:, :half], trace[:, -half:]])


def _normal_scores(trace: Trace) -> Trace:
    ranks = pd.Series(trace.ravel()).rank().to_numpy().reshape(trace.shape)
    return ndtri((ranks - 3 / 8) / (trace.size + 1 / 4))


def _effective_draws(trace: Trace) -> float:
    """The effective sample size, by Geyer's initial monotone sequence."""
    if not np.ptp(trace):
        return trace.size
    length = trace.shape[1]
    power = np.abs(np.fft.rfft(trace - trace.mean(1, keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(power.mean(0))[:length] / length
    within = covariances[0] * length / (length - 1)
    lagged = 1 - (within - covariances) / (covariances[0] + trace.mean(1).var(ddof=1))
    lagged[0] = 1
    even, odd = lagged[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).T
    last = np.append(np.flatnonzero(even + odd <= 0), len(even) - 1)[0]
    rest = even[last] if even[last] + odd[last] >= 0 else max(even[last], 0)
    time = 2 * np.minimum.accumulate((even + odd)[:last]).sum() + rest - 1
    return trace.size / max(time, 1 / math.log10(trace.size))


def trace_statistics(trace: Trace) -> list[float]:
    """The rank-normalised split R-hat, and the bulk and tail effective sample sizes."""
    if not np.isfinite(trace).all():
        return [math.nan] * 3
    chains = comparable(trace)
    if all(map(is_constant, chains)):
        return [math.inf, len(trace), len(trace)]
    split = _halves(chains)
    with np.errstate(divide="ignore", invalid="ignore"):
        # A trace with two values can fold to a constant, whose R-hat is NaN.
        scores = np.array([_normal_scores(split), _normal_scores(np.abs(split - np.median(split)))])
        ratios = scores.mean(2).var(1, ddof=1) / scores.var(2, ddof=1).mean(1)
        r_hat = np.sqrt(np.fmax(*ratios) + 1 - 1 / split.shape[1])
        bulk = _effective_draws(_normal_scores(_halves(trace)))
        tails = [_halves(1.0 * (trace <= edge)) for edge in np.quantile(trace, (0.05, 0.95))]
        return [float(r_hat), float(bulk), float(min(map(_effective_draws, tails)))]


def batch_starts(num_chains: int, num_draws: int) -> Int[np.ndarray, "chain batch"]:
    """Where each batch begins, among the draws of all chains laid end to end."""
    count = min(math.ceil(LEAST_BATCHES / num_chains), num_draws)
    return num_draws * np.arange(num_chains)[:, None] + num_draws * np.arange(count) // count


class Averages(NamedTuple):
    """Some quantities' sums over each batch of draws, from which means and their errors follow.

    A draw that lacks a subgroup says nothing of its profile or graph, so `counts` can vary.
    """

    counts: Float[np.ndarray, "chain batch *#item"]
    sums: Float[np.ndarray, "chain batch *item"]
    squares: Float[np.ndarray, "chain batch *item"]

    @classmethod
    def of_draws(
        cls,
        means: Float[np.ndarray, "chain draw *item"],
        variances: Float[np.ndarray, "chain draw *item"] | float = 0.0,
        held: np.ndarray | bool = True,
    ) -> "Averages":
        """From each quantity's mean and variance given a draw, in the draws that `held` marks."""
        starts = batch_starts(*means.shape[:2])[0]
        counts = np.broadcast_to(held, means.shape)
        return cls(
            counts=np.add.reduceat(counts, starts, 1, float),
            sums=np.add.reduceat(np.where(counts, means, 0), starts, 1, float),
            squares=np.add.reduceat(np.where(counts, means**2 + variances, 0), starts, 1, float),
        )

    @property
    def mean(self) -> Float[np.ndarray, "*item"]:
        """The mean over all draws."""
        return _ratio(self.sums.sum((0, 1)), self.counts.sum((0, 1)))

    @property
    def chain_means(self) -> Float[np.ndarray, "chain *item"]:
        """The mean in each chain, or NaN where no draw of it counts."""
        return _ratio(self.sums.sum(1), self.counts.sum(1))

    @property
    def error(self) -> Float[np.ndarray, "*item"]:
        """The standard error of `mean`: from the chains or from the batches, whichever is more."""
        residuals, total = self.sums - self.counts * self.mean, self.counts.sum((0, 1))
        by_batch = residuals.reshape(-1, *residuals.shape[2:])
        return _ratio(np.sqrt(np.fmax(*map(_variance_of_sum, (by_batch, residuals.sum(1))))), total)

    def group_means(self, groups: Groups) -> Float[np.ndarray, "group *item"]:
        """The mean in each group of chains, or NaN where no draw of it counts."""
        return _ratio(_by_group(self.sums, groups), _by_group(self.counts, groups))

    def group_variance(self, groups: Groups) -> Float[np.ndarray, "*item"]:
        """The variance of the groups' means, or NaN if fewer than two groups have one."""
        means = self.group_means(groups)
        count = np.isfinite(means).sum(0)
        centred = means - _ratio(np.nansum(means, 0), count)
        return _ratio(np.nansum(centred**2, 0), np.maximum(count - 1, 0))

    def nested_r_hat(self, groups: Groups) -> Float[np.ndarray, "*item"]:
        """The root of 1 plus the variance between the groups over the variance within them."""
        means = self.group_means(groups)
        squares = _ratio(_by_group(self.squares, groups), _by_group(self.counts, groups))
        within = _ratio(np.nansum(squares - means**2, 0), np.isfinite(means).sum(0))
        return np.sqrt(1 + self.group_variance(groups) / np.maximum(within, 1e-12))


def _by_group(
    sums: Float[np.ndarray, "chain batch *item"], groups: Groups
) -> Float[np.ndarray, "group *item"]:
    return np.array([sums[groups == group].sum((0, 1)) for group in np.unique(groups)])


def _variance_of_sum(residuals: Float[np.ndarray, "unit *item"]) -> Float[np.ndarray, "*item"]:
    """The variance of a sum of independent units, from their residuals. NaN for one unit."""
    return _ratio(len(residuals) * (residuals**2).sum(0), np.array(len(residuals) - 1))


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)
