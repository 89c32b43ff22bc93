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
    Readings,
    Statistics,
    add_to_cells,
)
from numpyro_dagmix._xla import bitsets, noise
from numpyro_dagmix._xla.loops import at, fold, integer, loop, put, real, take, when, window
from numpyro_dagmix._xla.noise import Stream
from numpyro_dagmix._xla.special import log, log_gamma

DEGREES = 2.0  # so that the prior mean of a lone column's variance is SPREAD
SPREAD = 0.5
MEAN_ROWS = 0.25  # the rows that the prior on the means is worth

_SIDE = MOST_PARENTS + 2  # the intercept, the regressors and the child
_PLACES = np.arange(_SIDE, dtype=np.int32)
_PRIOR_GRAM = np.diag([MEAN_ROWS, *[SPREAD] * (_SIDE - 1)])
_LOG_ROOT_TWO_PI = float(np.log(2 * np.pi) / 2)


@dataclass(frozen=True)
class Numeric:
    """The statistic is a Gram matrix's upper half. The parameters are coefficients and log sd."""

    regresses = True
    most_configurations = 64
    statistic_size = _SIDE**2
    parameter_size = _SIDE

    def add_rows(self, totals: Statistics, rows: Readings) -> Statistics:
        ones = jnp.ones_like(rows.values)[None]
        terms = jnp.concatenate([ones, rows.regressors, rows.values[None]])
        # Most families have few regressors, and the lanes of zeros would add nothing.
        in_use = integer((terms != 0).any(1)) << _PLACES
        lanes = in_use.sum(dtype=jnp.int32, keepdims=True).astype(jnp.uint32)

        def add_row_of_gram(first: Array, totals: Array) -> Array:
            def add_entry(second: Array, totals: Array) -> Array:
                products = at(terms, first).astype(totals.dtype) * at(terms, second)
                return add_to_cells(totals, products, rows.cells, first * _SIDE + second)

            before = first.astype(jnp.uint32)
            return bitsets.for_each(lanes >> before << before, add_entry, totals)

        return bitsets.for_each(lanes, add_row_of_gram, totals)

    def log_normaliser(self, totals: Statistics, prior: FamilyPrior) -> Float[Array, " cell"]:
        triangles, log_determinants = _eliminate(totals, prior)
        shape, rate = _variance_posterior(totals, triangles, prior)
        of_variance = log_gamma(shape) - shape * log(rate)
        return of_variance - log_determinants / 2 - totals[:, 0] * _LOG_ROOT_TWO_PI

    def draw(self, stream: Stream | None, totals: Statistics, prior: FamilyPrior) -> Parameters:
        triangles, _ = _eliminate(totals, prior)
        shape, rate = _variance_posterior(totals, triangles, prior)
        gamma, standard = shape, jnp.zeros((_SIDE, len(totals)), np.float32)
        if stream is not None:
            gamma = noise.gamma(noise.substream(stream, "variance"), real(shape))
            each = np.arange(standard.size, dtype=np.int32).reshape(standard.shape)
            standard = noise.normal(noise.substream(stream, "coefficients"), each)
        sd = jnp.sqrt(rate / gamma)

        def substitute(turn: Array, coefficients: Array) -> Array:
            place = _SIDE - 2 - turn
            rows, pivots = _rows_and_pivots(triangles, place)
            mean = (rows[:, -1] - (rows * coefficients).sum(1)) / pivots
            drawn = mean + sd * at(standard, place) / jnp.sqrt(pivots)
            return put(
                coefficients, jnp.where(at(_in_use(prior), place), drawn, 0)[:, None], 0, place
            )

        coefficients = loop(_SIDE - 1, substitute, jnp.zeros((len(totals), _SIDE), totals.dtype))
        return put(real(coefficients), jnp.log(real(sd))[:, None], 0, _SIDE - 1)

    def log_density(self, parameters: Parameters, rows: Readings) -> Float[Array, " row"]:
        mean, log_sd = _moments(parameters, rows)
        return -(((rows.values - mean) * jnp.exp(-log_sd)) ** 2) / 2 - log_sd - _LOG_ROOT_TWO_PI

    def sample(
        self, quantiles: Float[Array, " row"], parameters: Parameters, rows: Readings
    ) -> Float[Array, " row"]:
        mean, log_sd = _moments(parameters, rows)
        return mean + jnp.exp(log_sd) * 2**0.5 * lax.erf_inv(2 * quantiles - 1)


def _moments(parameters: Parameters, rows: Readings) -> tuple[Array, Array]:
    """Each row's mean given its parents, and the log of its standard deviation."""
    mean, *slopes, log_sd = (take(parameters.ravel(), rows.cells * _SIDE + k) for k in range(_SIDE))
    for slope, regressor in zip(slopes, rows.regressors, strict=True):
        mean += slope * regressor
    return mean, log_sd


def _in_use(prior: FamilyPrior) -> Bool[Array, " coefficient"]:
    return jnp.concatenate([np.ones(1, bool), prior.regressors])


def _rows_and_pivots(grams: Float[Array, "cell side side"], place: Array) -> tuple[Array, Array]:
    rows = window(grams, (len(grams), 1, _SIDE), 0, place)[:, 0]
    return rows, window(rows, (len(grams), 1), 0, place)[:, 0]


def _eliminate(
    totals: Statistics, prior: FamilyPrior
) -> tuple[Float[Array, "cell side side"], Float[Array, " cell"]]:
    """Gaussian elimination of the coefficients in use from each cell's posterior Gram matrix.

    Returns their triangular system, whose last entry is the residual sum of squares, and the log
    determinant of their precision.
    """

    def step(place: Array, grams: Array, log_determinants: Array) -> tuple[Array, Array]:
        def eliminate(state: tuple[Array, Array]) -> tuple[Array, Array]:
            grams, log_determinants = state
            rows, pivots = _rows_and_pivots(grams, place)
            factors = jnp.where(place < _PLACES, rows / pivots[:, None], 0)
            reduced = grams - factors[:, :, None] * rows[:, None]
            return reduced, log_determinants + jnp.log(real(pivots))

        return when(at(_in_use(prior), place), eliminate, (grams, log_determinants))

    grams = totals.reshape(-1, _SIDE, _SIDE) + _PRIOR_GRAM
    return fold(_SIDE - 1, step, grams, jnp.zeros(len(grams), jnp.float32))


def _variance_posterior(
    totals: Statistics, triangles: Float[Array, "cell side side"], prior: FamilyPrior
) -> tuple[Array, Array]:
    """The shape and rate of each cell's inverse-gamma posterior for the variance."""
    regressors = prior.regressors.sum(dtype=totals.dtype)
    return (DEGREES + regressors + 1 + totals[:, 0]) / 2, triangles[:, -1, -1] / 2
