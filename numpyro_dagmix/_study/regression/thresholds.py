"""Outcomes that say between which two thresholds a latent normal lies (Albert and Chib 1993).

A level has its own two, and a censored time has only a lower one. The thresholds are drawn with the
latent outcomes summed out (Cowles 1996), all at once, by Hamiltonian Monte Carlo.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Float, Int

from numpyro_dagmix._study.regression.outcome import (
    NO_BOUND,
    Gaps,
    Parameters,
    Regression,
    Response,
)
from numpyro_dagmix._xla.loops import loop, real
from numpyro_dagmix._xla.noise import Stream, normal, uniform

THRESHOLD_SD = 3.0  # of the ordered normal prior, where the arms share their thresholds
# Where each arm has its own, the mean of the two log gaps has a wide normal prior. Their
# differences are an autoregression, which shrinks the arms together but lets their curves cross.
LOG_GAP_MEAN, LOG_GAP_SD, DIFFERENCE_SD, CORRELATION = -1.5, 2.0, 1.0, 0.85
LEAPFROGS, STEP_SIZES = 3, (0.15, 0.7)  # a step's size is drawn, since the covariance is rough
MOST_AUGMENTATIONS = 30

ByRow = Float[Array, " row"]


def threshold_response(
    levels: Int[np.ndarray, "2 row"],
    shares: Float[np.ndarray, " level"],
    arm: Int[np.ndarray, " row"] | None = None,
) -> Response:
    """The response of rows that lie between a lowest and a highest level.

    Args:
        levels: Each row's two. A row whose outcome is not used has the first and the last.
        shares: Of the levels, in both arms together.
        arm: Each row's, if the arms have their own thresholds.
    """
    sets, count = 1 if arm is None else 2, len(shares) - 1
    shares = np.maximum(shares, 0.1 / levels.shape[1])
    cuts = scipy.special.ndtri(np.cumsum(shares)[:-1] / shares.sum())
    held = np.abs(cuts).argmin()
    places = levels - np.array([[1], [0]])
    bounds = sets * places + (0 if arm is None else arm)
    bounds = np.where((places < 0) | (places == count), NO_BOUND, bounds)
    # A rare level leaves its latent outcomes loose, and each augmentation then moves less.
    augmentations = round(min((1 - shares.max() / shares.sum()) ** -0.7, MOST_AUGMENTATIONS))
    return Response(
        likelihood=np.array(0),
        values=levels[0].astype(float),
        bounds=bounds,
        first_intercept=np.array(-cuts[held]),
        first_thresholds=np.repeat(cuts - cuts[held], sets),
        gaps=_with_root(gaps_prior(count, held, sets), np.repeat(cuts, sets), bounds),
        augmentations=np.array(augmentations),
    )


def gaps_prior(count: int, held: int, sets: int) -> Gaps:
    """The gaps of one or two sets of so many thresholds. Their `root` is the identity."""
    place = np.arange(count)
    side = np.sign(place - held)
    between = (side[:, None] == side) & (np.abs(place - held)[:, None] >= np.abs(place - held))
    free = np.repeat(side != 0, sets)
    linear, precision = free * 1.0, np.zeros((len(free), len(free)))  # 1 is the logs' Jacobian
    if sets == 2:
        lags = np.abs(np.subtract.outer(*[np.arange(count - 1)] * 2))
        covariance = np.kron(LOG_GAP_SD**2 * np.eye(count - 1), np.ones((2, 2)))
        covariance += np.kron(DIFFERENCE_SD**2 * CORRELATION**lags, np.outer([-1, 1], [-1, 1]) / 4)
        precision[np.ix_(free, free)] = np.linalg.inv(covariance)
        linear = LOG_GAP_MEAN * precision.sum(1)
    return Gaps(
        neighbour=np.repeat(-sets * side, sets),
        sums=np.kron(between * side, np.eye(sets)),
        linear=linear,
        precision=precision,
        threshold_precision=np.array(THRESHOLD_SD**-2 if sets == 1 else 0.0),
        root=np.diag(free * 1.0),
    )


def _with_root(
    gaps: Gaps, cuts: Float[np.ndarray, " threshold"], bounds: Int[np.ndarray, "2 row"]
) -> Gaps:
    """The covariance is from the outer products of the rows' scores, with no covariate."""
    (low, high), counts = np.unique(bounds, axis=1, return_counts=True)
    widths = np.abs(cuts - cuts[np.arange(len(cuts)) + gaps.neighbour])
    density = np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi)
    slopes = np.vstack([density[:, None] * gaps.sums * widths, np.zeros(len(cuts))])
    below = scipy.special.ndtr(cuts)
    masses = np.append(below, 1)[high] - np.append(below, 0)[low]
    scores = (slopes[high] - slopes[low]) / masses[:, None]
    information = (scores.T * counts) @ scores + gaps.precision + np.eye(len(cuts)) / 2
    return gaps._replace(root=gaps.root @ np.linalg.cholesky(np.linalg.inv(information)))


def normal_cdf(x: Array) -> Array:
    return erfc(-x * 0.5**0.5) / 2


def floored_log(mass: Array) -> Array:
    return jnp.log(jnp.maximum(mass, jnp.finfo(mass.dtype).tiny))


def row_bounds(regression: Regression, thresholds: Array) -> tuple[ByRow, ByRow]:
    """The thresholds below and above each row's latent outcome."""
    low, high = regression.response.bounds
    return jnp.append(thresholds, -jnp.inf)[low], jnp.append(thresholds, jnp.inf)[high]


def log_interval(low: Array, high: Array) -> Array:
    """log P(low < Z < high) for a standard normal, from the tail that keeps its digits."""
    flip = low + high > 0
    low, high = jnp.where(flip, -high, low), jnp.where(flip, -low, high)
    return floored_log(normal_cdf(high) - normal_cdf(low))


def draw_truncated(
    stream: Stream, regression: Regression, parameters: Parameters, mean: ByRow
) -> ByRow:
    """Normals truncated to each row's level, by inversion in the tail that keeps its digits."""
    low, high = (real(bound - mean) for bound in row_bounds(regression, parameters.thresholds))
    flip = low + high > 0
    low, high = jnp.where(flip, -high, low), jnp.where(flip, -low, high)
    below, share = normal_cdf(low), uniform(stream, jnp.arange(len(mean)))
    chance = jnp.clip(below + share * (normal_cdf(high) - below), 1e-37, 1 - 2**-24)
    noise = jnp.clip(ndtri(chance), low, high)
    return mean + jnp.where(flip, -noise, noise)


def gaps_log_prior(gaps: Gaps, logs: Float[Array, " gap"]) -> Array:
    """The log prior density of the log gaps, up to a constant."""
    thresholds = gaps.sums @ jnp.exp(logs)
    squares = logs @ gaps.precision @ logs + gaps.threshold_precision * thresholds @ thresholds
    return gaps.linear @ logs - squares / 2


def move_thresholds(
    stream: Stream, regression: Regression, parameters: Parameters, mean: ByRow
) -> Parameters:
    """One Hamiltonian trajectory of the log gaps (Neal 2011), given each row's latent mean."""
    gaps, bounds = regression.response.gaps, regression.response.bounds
    current = parameters.thresholds
    each, free, used = jnp.arange(len(current)), gaps.neighbour != 0, regression.arms.any(0)

    def thresholds_at(logs: Array) -> Array:
        return jnp.where(free, gaps.sums @ jnp.exp(logs), current)

    def log_density_and_slope(logs: Array) -> tuple[Array, Array]:
        ends = jnp.stack(row_bounds(regression, thresholds_at(logs))) - mean
        log_mass = log_interval(*ends)
        pulls = np.array([[-1], [1]]) * used * jnp.exp(-(ends**2) / 2 - log_mass)
        by_threshold = jax.ops.segment_sum(pulls.ravel(), bounds.ravel(), len(logs))
        slope = jnp.exp(logs) * (by_threshold @ gaps.sums) / np.sqrt(2 * np.pi)
        prior, prior_slope = jax.value_and_grad(lambda at: gaps_log_prior(gaps, at))(logs)
        return jnp.sum(used * log_mass) + prior, slope + prior_slope

    least, most = STEP_SIZES
    size = least * (most / least) ** uniform(stream, len(each))

    def leapfrog(turn: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The first turn and the last make half a step, and count the ends' log densities."""
        logs, momentum, log_ratio = carry
        first, last = turn == 0, turn == LEAPFROGS
        log_density, slope = log_density_and_slope(logs)
        momentum += jnp.where(first | last, size / 2, size) * (slope @ gaps.root)
        logs += jnp.where(last, 0, size) * (gaps.root @ momentum)
        return logs, momentum, log_ratio + (1.0 * last - first) * log_density

    # Rounding to float32 between sweeps could close a gap.
    start = jnp.log(
        jnp.where(free, jnp.abs(current - current[each + gaps.neighbour]).clip(1e-7), 1)
    )
    drawn = normal(stream, each).astype(start.dtype)
    logs, momentum, log_ratio = loop(LEAPFROGS + 1, leapfrog, (start, drawn, drawn @ drawn / 2))
    accept = jnp.log(uniform(stream, len(each) + 1)) < log_ratio - momentum @ momentum / 2
    return parameters._replace(thresholds=jnp.where(accept, thresholds_at(logs), current))
