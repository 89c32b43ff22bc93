"""The likelihoods, each of which ties an outcome to a Gaussian latent one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import erf
from jaxtyping import Array, Float

from numpyro_dagmix._study.regression.outcome import Parameters, Regression
from numpyro_dagmix._study.regression.thresholds import (
    draw_truncated,
    floored_log,
    log_interval,
    move_thresholds,
    normal_cdf,
    row_bounds,
)
from numpyro_dagmix._xla.loops import real
from numpyro_dagmix._xla.noise import Stream, gamma

NOISE_PRIOR = (0.5, 0.05)  # inverse gamma, for the variance of a standardised outcome

ByRow = Float[Array, " row"]
BySlot = Float[Array, "row slot"]


@dataclass(frozen=True)
class Likelihood:
    """All that the sampler and the effects need to know about one likelihood.

    Attributes:
        update: A draw of the likelihood's own parameters, given each row's latent mean.
        draw_latent: A draw of each row's latent outcome, given its latent mean.
        log_likelihood: Each row's, up to a constant, given its latent mean in each slot.
        expectation: The outcome's mean in each arm. It takes the latent mean, the thresholds and
            the levels' scores, all by arm, and the latent outcome's standard deviation.
    """

    update: Callable[[Stream, Regression, Parameters, ByRow], Parameters]
    draw_latent: Callable[[Stream, Regression, Parameters, ByRow], ByRow]
    log_likelihood: Callable[[Regression, Parameters, BySlot], BySlot]
    expectation: Callable[[Array, Array, Array, Array], Array]


# Gaussian: the outcome, standardised, is the latent one. Its scores are its values at 0 and 1.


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


def _rescaled(mean: Array, thresholds: Array, scores: Array, sd: Array) -> Array:
    zero, one = scores.T[..., None, None]
    return zero + (one - zero) * mean


# Probit: the outcome says between which thresholds the latent one lies (Albert and Chib 1993).


def _unchanged(
    stream: Stream, regression: Regression, parameters: Parameters, mean: ByRow
) -> Parameters:
    return parameters


def _binary_log_likelihood(regression: Regression, parameters: Parameters, mean: BySlot) -> BySlot:
    sign = 1 - 2 * regression.response.values[:, None]
    return floored_log(normal_cdf(sign * (parameters.thresholds[0] - mean)))


def _ordinal_log_likelihood(regression: Regression, parameters: Parameters, mean: BySlot) -> BySlot:
    low, high = row_bounds(regression, parameters.thresholds)
    return log_interval(low[:, None] - mean, high[:, None] - mean)


def _expected_score(
    mean: Float[Array, "2 slot row"],
    thresholds: Float[Array, "2 threshold"],
    scores: Float[Array, "2 level"],
    sd: Float[Array, ""],
) -> Float[Array, "2 slot row"]:
    steps = zip(jnp.diff(scores).T[..., None, None], thresholds.T[..., None, None], strict=True)
    # A mean needs no digits in the tails, and erf is several times as quick as erfc.
    terms = (rise * (1 + erf((mean - cut) * (0.5**0.5 / sd))) / 2 for rise, cut in steps)
    return scores[:, 0, None, None] + sum(terms)


# By `Comparison.likelihood`.
LIKELIHOODS = {
    "gaussian": Likelihood(_draw_noise, _observed, _gaussian_log_likelihood, _rescaled),
    "binary": Likelihood(_unchanged, draw_truncated, _binary_log_likelihood, _expected_score),
    "thresholds": Likelihood(
        move_thresholds, draw_truncated, _ordinal_log_likelihood, _expected_score
    ),
}


def of_likelihood(regression: Regression, method: str) -> Callable[..., Any]:
    """A method of the regression's likelihood, chosen at run time so that all share one program."""
    functions = [getattr(likelihood, method) for likelihood in LIKELIHOODS.values()]
    distinct = list(dict.fromkeys(functions))
    branch = jnp.array([distinct.index(each) for each in functions])[regression.response.likelihood]
    return lambda *arguments: jax.lax.switch(branch, distinct, *arguments)
