"""The kinds of outcome. Each is a `Family`, which ties the outcome to a Gaussian latent one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Bool, Float

from numpyro_dagmix._model.outcome import Parameters, Regression, Response
from numpyro_dagmix._xla.loops import integer, real
from numpyro_dagmix._xla.noise import Stream, gamma, normal, substream, uniform

THRESHOLD_SD = 3.0
NOISE_PRIOR = (0.5, 0.05)  # inverse gamma, for the variance of a standardised outcome
MOST_AUGMENTATIONS = 30

ByRow = Float[Array, " row"]
BySlot = Float[Array, "row slot"]


@dataclass(frozen=True)
class Family:
    """All that the sampler and the effects need to know about one kind of outcome.

    Attributes:
        read: From the rows' outcomes, the rows in use and the comparison's scores, a `Response`.
        update: A draw of the family's own parameters, given each row's latent mean.
        draw_latent: A draw of each row's latent outcome, given its latent mean.
        log_likelihood: Each row's, up to a constant, given its latent mean in each slot.
        expectation: The outcome's mean, given a latent mean, the thresholds and the scores.
    """

    read: Callable[[np.ndarray, np.ndarray, tuple[float, ...]], Response]
    update: Callable[[Stream, Regression, Parameters, ByRow], Parameters]
    draw_latent: Callable[[Stream, Regression, Parameters, ByRow], ByRow]
    log_likelihood: Callable[[Regression, Parameters, BySlot], BySlot]
    expectation: Callable[[Array, Array, Array], Array]


# Gaussian: the outcome, standardised, is the latent one. Its scores are its values at 0 and 1.


def _read_numbers(
    outcome: Float[np.ndarray, " row"], used: Bool[np.ndarray, " row"], scores: tuple[float, ...]
) -> Response:
    values = np.where(used, (outcome - scores[0]) / (scores[1] - scores[0]), 0)
    return Response(np.array(0), values, np.array(0.0), np.zeros(0), np.zeros(0), np.array(1))


def noise_posterior(arms: Float[Array, "2 row"], residual: ByRow) -> tuple[Array, Array]:
    """The shape and rate of each arm's inverse gamma variance."""
    return NOISE_PRIOR[0] + arms.sum(1) / 2, NOISE_PRIOR[1] + arms @ residual**2 / 2


def _draw_noise(
    stream: Stream, regression: Regression, parameters: Parameters, mean: ByRow
) -> Parameters:
    shape, rate = noise_posterior(regression.arms, regression.response.values - mean)
    return parameters._replace(noise=jnp.sqrt(rate / gamma(stream, real(shape))))


def _observed(stream: Stream, regression: Regression, parameters: Parameters, mean: ByRow) -> ByRow:
    return regression.response.values


def _gaussian_log_likelihood(
    regression: Regression, parameters: Parameters, mean: BySlot
) -> BySlot:
    precision = parameters.noise**-2 @ regression.arms
    return -precision[:, None] * (regression.response.values[:, None] - mean) ** 2 / 2


def _rescaled(mean: Array, thresholds: Array, scores: Array) -> Array:
    return scores[0] + (scores[1] - scores[0]) * mean


# Probit: the outcome says between which thresholds the latent one lies (Albert and Chib 1993).


def _read_levels(
    outcome: Float[np.ndarray, " row"], used: Bool[np.ndarray, " row"], scores: tuple[float, ...]
) -> Response:
    counts = np.bincount(outcome[used].astype(int))
    cuts = scipy.special.ndtri(np.cumsum(counts)[:-1] / counts.sum())
    held = np.abs(cuts).argmin()
    # A step is 2.4 conditional standard deviations, as they would be with no covariate.
    density = counts.sum() * np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi)
    steps = 2.4 / density / np.sqrt(1 / counts[:-1] + 1 / counts[1:])
    # A rare level leaves its latent outcomes loose, and each augmentation then moves less.
    augmentations = round(min((1 - counts.max() / counts.sum()) ** -0.7, MOST_AUGMENTATIONS))
    return Response(
        family=np.array(0),
        values=np.where(used, outcome, 0),
        first_intercept=np.array(-cuts[held]),
        first_thresholds=cuts - cuts[held],
        threshold_steps=np.where(np.arange(len(cuts)) == held, 0, steps),
        augmentations=np.array(augmentations),
    )


def _normal_cdf(x: Array) -> Array:
    return erfc(-x * 0.5**0.5) / 2


def _log(mass: Array) -> Array:
    return jnp.log(jnp.maximum(mass, jnp.finfo(mass.dtype).tiny))


def _bounds(regression: Regression, thresholds: Array) -> tuple[ByRow, ByRow]:
    """The thresholds below and above each row's level."""
    level = integer(regression.response.values)
    edges = jnp.pad(thresholds, 1, constant_values=(-jnp.inf, jnp.inf))
    return edges[level], edges[level + 1]


def _log_interval(low: Array, high: Array) -> Array:
    """log P(low < Z < high) for a standard normal, from the tail that keeps its digits."""
    flip = low + high > 0
    low, high = jnp.where(flip, -high, low), jnp.where(flip, -low, high)
    return _log(_normal_cdf(high) - _normal_cdf(low))


def draw_truncated(
    stream: Stream, regression: Regression, parameters: Parameters, mean: ByRow
) -> ByRow:
    """Normals truncated to each row's level, by inversion in the tail that keeps its digits."""
    low, high = (real(bound - mean) for bound in _bounds(regression, parameters.thresholds))
    flip = low + high > 0
    low, high = jnp.where(flip, -high, low), jnp.where(flip, -low, high)
    below, share = _normal_cdf(low), uniform(stream, jnp.arange(len(mean)))
    chance = jnp.clip(below + share * (_normal_cdf(high) - below), 1e-37, 1 - 2**-24)
    noise = jnp.clip(ndtri(chance), low, high)
    return mean + jnp.where(flip, -noise, noise)


def threshold_log_prior(thresholds: Float[Array, " threshold"]) -> Float[Array, " threshold"]:
    """Each threshold's log prior density, up to a constant."""
    return -((thresholds / THRESHOLD_SD) ** 2) / 2


def move_thresholds(
    stream: Stream, regression: Regression, parameters: Parameters, mean: ByRow
) -> Parameters:
    """Random-walk Metropolis with the latent outcomes summed out (Cowles 1996).

    A threshold concerns the two levels beside it, so every other one moves at once.
    """
    response, count = regression.response, len(parameters.thresholds)

    def log_density(thresholds: Array) -> Float[Array, " threshold"]:
        low, high = _bounds(regression, thresholds)
        terms = regression.arms.sum(0) * _log_interval(low - mean, high - mean)
        by_level = jax.ops.segment_sum(terms, integer(response.values), count + 1)
        return by_level[:-1] + by_level[1:] + threshold_log_prior(thresholds)

    def move(parity: Array, current: Array) -> Array:
        noise, each = substream(stream, parity), jnp.arange(count)
        proposed = current + response.threshold_steps * (each % 2 == parity) * normal(noise, each)
        edges = jnp.pad(current, 1, constant_values=(-jnp.inf, jnp.inf))
        proposed = jnp.where((edges[:-2] < proposed) & (proposed < edges[2:]), proposed, current)
        after, before = jax.vmap(log_density)(jnp.stack([proposed, current]))
        return jnp.where(jnp.log(uniform(noise, count + each)) < after - before, proposed, current)

    return parameters._replace(thresholds=jax.lax.fori_loop(0, 2, move, parameters.thresholds))


def _unchanged(
    stream: Stream, regression: Regression, parameters: Parameters, mean: ByRow
) -> Parameters:
    return parameters


def _binary_log_likelihood(regression: Regression, parameters: Parameters, mean: BySlot) -> BySlot:
    sign = 1 - 2 * regression.response.values[:, None]
    return _log(_normal_cdf(sign * (parameters.thresholds[0] - mean)))


def _ordinal_log_likelihood(regression: Regression, parameters: Parameters, mean: BySlot) -> BySlot:
    low, high = _bounds(regression, parameters.thresholds)
    return _log_interval(low[:, None] - mean, high[:, None] - mean)


def _expected_score(mean: Array, thresholds: Array, scores: Array) -> Array:
    rises = jnp.diff(scores)
    return scores[0] + sum(rises[k] * _normal_cdf(mean - cut) for k, cut in enumerate(thresholds))


# By `Comparison.outcome_type`.
FAMILIES = {
    "numeric": Family(_read_numbers, _draw_noise, _observed, _gaussian_log_likelihood, _rescaled),
    "binary": Family(
        _read_levels, _unchanged, draw_truncated, _binary_log_likelihood, _expected_score
    ),
    "ordinal": Family(
        _read_levels, move_thresholds, draw_truncated, _ordinal_log_likelihood, _expected_score
    ),
}


def of_family(regression: Regression, method: str) -> Callable[..., Any]:
    """A method of the regression's family, chosen at run time so that all share one program."""
    functions = [getattr(family, method) for family in FAMILIES.values()]
    distinct = list(dict.fromkeys(functions))
    branch = jnp.array([distinct.index(each) for each in functions])[regression.response.family]
    return lambda *arguments: jax.lax.switch(branch, distinct, *arguments)
