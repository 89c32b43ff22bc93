"""A numeric column: a normal-inverse-gamma regression on its numeric parents.

The prior is the one that BGe implies (Geiger and Heckerman 2002; Kuipers, Moffa and Heckerman
2014), so graphs that say the same of numeric columns get the same score. With p regressors, the
variance is InverseGamma((DEGREES + p + 1) / 2, SPREAD / 2). Given the variance v, the intercept is
Normal(0, v / MEAN_ROWS) and each slope is Normal(0, v / SPREAD). Values are on the model's scale,
where a column has a mean of 0 and a variance of 1.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from numpyro_dagmix._nodes.node import (
    MOST_PARENTS,
    FamilyPrior,
    Parameters,
    Regressors,
    Statistic,
    Value,
)
from numpyro_dagmix._xla import noise
from numpyro_dagmix._xla.loops import at, fold, loop, put, real, when
from numpyro_dagmix._xla.special import log_gamma

DEGREES = 2.0  # so that the prior mean of a lone column's variance is SPREAD
SPREAD = 0.5
MEAN_ROWS = 0.25  # the rows that the prior on the means is worth

_SIDE = MOST_PARENTS + 2  # the intercept, the regressors and the child
_PLACES = np.arange(_SIDE, dtype=np.int32)
_PRIOR_GRAM = np.diag([MEAN_ROWS, *[SPREAD] * (_SIDE - 1)])
_LOG_ROOT_TWO_PI = float(np.log(2 * np.pi) / 2)


@dataclass(frozen=True)
class Numeric:
    """The statistic is a Gram matrix. The parameters are the coefficients, and then log sd."""

    regresses = True
    most_configurations = 64
    statistic_size = _SIDE**2
    parameter_size = _SIDE

    def statistic(self, value: Value, regressors: Regressors) -> Statistic:
        row = jnp.concatenate([jnp.ones(1, np.float32), regressors, value[None]]).astype(float)
        return (row[:, None] * row).ravel()

    def has_rows(self, total: Statistic) -> Bool[Array, ""]:
        return total[0] > 0

    def log_normaliser(self, total: Statistic, prior: FamilyPrior) -> Float[Array, ""]:
        triangle, determinant = _eliminate(total, prior)
        shape, rate = _variance_posterior(total, triangle, prior)
        of_variance = log_gamma(shape) - shape * jnp.log(rate)
        return of_variance - jnp.log(determinant) / 2 - total[0] * _LOG_ROOT_TWO_PI

    def draw(self, stream: noise.Stream | None, total: Statistic, prior: FamilyPrior) -> Parameters:
        triangle, _ = _eliminate(total, prior)
        shape, rate = _variance_posterior(total, triangle, prior)
        gamma, standard = shape, jnp.zeros(_SIDE, np.float32)
        if stream is not None:
            gamma = noise.gamma(noise.substream(stream, "variance"), real(shape)[None])[0]
            standard = noise.normal(noise.substream(stream, "coefficients"), _PLACES)
        sd = jnp.sqrt(rate / gamma)

        def substitute(turn: Array, coefficients: Array) -> Array:
            place = _SIDE - 2 - turn
            row, pivot = at(triangle, place), at(triangle, place, place)
            mean = (row[-1] - (row * coefficients).sum()) / pivot
            drawn = mean + sd * at(standard, place) / jnp.sqrt(pivot)
            return put(coefficients, jnp.where(at(_in_use(prior), place), drawn, 0), place)

        coefficients = loop(_SIDE - 1, substitute, jnp.zeros(_SIDE, total.dtype))
        return real(put(coefficients, jnp.log(sd), _SIDE - 1))

    def log_density(self, parameters: Parameters, value: Value, regressors: Regressors) -> Array:
        residual = (value - _mean(parameters, regressors)) * jnp.exp(-parameters[-1])
        return -(residual**2) / 2 - parameters[-1] - _LOG_ROOT_TWO_PI

    def sample(
        self, quantile: Float[Array, ""], parameters: Parameters, regressors: Regressors
    ) -> Value:
        standard = 2**0.5 * lax.erf_inv(2 * quantile - 1)
        return _mean(parameters, regressors) + jnp.exp(parameters[-1]) * standard


def _mean(parameters: Parameters, regressors: Regressors) -> Value:
    return parameters[0] + (parameters[1:-1] * regressors).sum()


def _in_use(prior: FamilyPrior) -> Bool[Array, " coefficient"]:
    return jnp.concatenate([np.ones(1, bool), prior.regressors])


def _eliminate(total: Statistic, prior: FamilyPrior) -> tuple[Float[Array, "side side"], Array]:
    """Gaussian elimination of the coefficients in use from the posterior's Gram matrix.

    Returns their triangular system, whose last entry is the residual sum of squares, and the
    determinant of their precision.
    """

    def step(place: Array, gram: Array, determinant: Array) -> tuple[Array, Array]:
        def eliminate(state: tuple[Array, Array]) -> tuple[Array, Array]:
            gram, determinant = state
            row, pivot = at(gram, place), at(gram, place, place)
            factors = jnp.where(place < _PLACES, row / pivot, 0)
            return gram - factors[:, None] * row, determinant * pivot

        return when(at(_in_use(prior), place), eliminate, (gram, determinant))

    gram = total.reshape(_SIDE, _SIDE) + _PRIOR_GRAM
    return fold(_SIDE - 1, step, gram, jnp.ones((), total.dtype))


def _variance_posterior(
    total: Statistic, triangle: Float[Array, "side side"], prior: FamilyPrior
) -> tuple[Array, Array]:
    """The shape and rate of the variance's inverse-gamma posterior."""
    regressors = prior.regressors.sum(dtype=total.dtype)
    return (DEGREES + regressors + 1 + total[0]) / 2, triangle[-1, -1] / 2
