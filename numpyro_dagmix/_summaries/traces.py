"""R-hat and effective sample sizes of one trace (Vehtari et al. 2021).

The tests hold them to ArviZ's, whose import alone would take a fifth of a short fit's time.
"""

import math

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpyro.diagnostics import autocovariance, gelman_rubin
from scipy.special import ndtri

Trace = Float[np.ndarray, "chain draw"]
STATISTICS = ["r_hat", "ess_bulk", "ess_tail"]


def is_constant(trace: Float[np.ndarray, "*shape"]) -> bool:
    """Equal but for the rounding of float32."""
    return bool(np.isfinite(trace).all() and np.ptp(trace) <= 2e-7 * np.abs(trace).max())


def comparable(array: np.ndarray) -> np.ndarray:
    """The chains, or the two halves of a single one."""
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
    """By Geyer's initial monotone sequence. NumPyro's own ends the sum in another way."""
    if not np.ptp(trace):
        return trace.size
    length, covariances = trace.shape[1], autocovariance(trace, 1).mean(0)
    within = covariances[0] * length / (length - 1)
    lagged = 1 - (within - covariances) / (covariances[0] + trace.mean(1).var(ddof=1))
    lagged[0] = 1
    even, odd = lagged[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).T
    last = np.append(np.flatnonzero(even + odd <= 0), len(even) - 1)[0]
    rest = even[last] if even[last] + odd[last] >= 0 else max(even[last], 0)
    time = 2 * np.minimum.accumulate((even + odd)[:last]).sum() + rest - 1
    return trace.size / max(time, 1 / math.log10(trace.size))


def trace_statistics(trace: Trace) -> list[float]:
    """The STATISTICS, rank-normalised."""
    if not np.isfinite(trace).all():
        return [math.nan] * 3
    chains = comparable(trace)
    if all(map(is_constant, chains)):
        return [math.inf, len(trace), len(trace)]
    split = _halves(chains)
    with np.errstate(divide="ignore", invalid="ignore"):
        # A trace with two values can fold to a constant, whose R-hat is NaN.
        scores = _normal_scores(split), _normal_scores(np.abs(split - np.median(split)))
        r_hat = np.fmax(*map(gelman_rubin, scores))
        bulk = _effective_draws(_normal_scores(_halves(trace)))
        tails = [_halves(1.0 * (trace <= edge)) for edge in np.quantile(trace, (0.05, 0.95))]
        return [float(r_hat), float(bulk), float(min(map(_effective_draws, tails)))]
