"""The outcome regression beside the mixture. For a row in cluster k, with treatment t:

    latent = mu + a[k] + B(x) beta + (t - 1/2) (tau + d[k] + B(x) gamma) + products + noise

The clusters enter as in profile regression (Molitor et al. 2010), and the effect has a prior of
its own (Hahn, Murray and Carvalho 2020). A numeric outcome is the latent one. A binary or ordinal
outcome says between which thresholds it lies (Albert and Chib 1993).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Float, Int

# What multiplies a term in the control arm and in the treated one. The coefficients have the
# first two parts, and a product has any one.
PARTS = np.array([[1, 1], [-0.5, 0.5], [1, 0], [0, 1]])
MAIN, EFFECT = 0, 1
THRESHOLD_SD = 3.0
NOISE_PRIOR = (0.5, 0.05)  # inverse gamma, for the variance of a standardised outcome


class Scales(NamedTuple):
    """Half-t scales. A coefficient's prior sd has a factor from each layer, global and local."""

    owner: Int[Array, "*layer 2 term"]  # each coefficient's scale, or their number for none
    width: Float[Array, "*layer scale"]
    degrees: Float[Array, "*layer scale"]  # of freedom; 1 gives the horseshoe


class ProductPrior(NamedTuple):
    factors: Float[Array, "3 feature"]  # the chance of each feature, as each of three factors
    parts: Float[Array, " part"]
    sd: Float[Array, ""]
    odds: Float[Array, ""]  # b of the Beta(1, b) prior on the share of products in use


class Regression(NamedTuple):
    """The data and the prior. The terms are the features, then one for each slot."""

    features: Float[Array, "feature row"]  # float32; the first is the constant 1
    squares: Float[Array, "feature row"]
    by_row: Float[Array, "row feature"]  # the features again, so that no sweep transposes them
    arms: Float[Array, "2 row"]  # indicators, both 0 where the row's outcome is not used
    outcome: Float[Array, " row"] | Int[Array, " row"]  # standardised, or a level's position
    gram: Float[Array, "2 feature feature"]  # within each arm
    base_sd: Float[Array, "2 term"]
    scales: Scales
    products: ProductPrior
    # For each threshold, the spread of its proposals. One is 0, which holds that threshold at 0.
    threshold_steps: Float[Array, " threshold"]

    @property
    def is_numeric(self) -> bool:
        return len(self.threshold_steps) == 0


class Products(NamedTuple):
    factors: Int[Array, "product 3"]
    part: Int[Array, " product"]
    weight: Float[Array, " product"]  # 0 for a product that is not in use


class Parameters(NamedTuple):
    coefficients: Float[Array, "2 term"]  # (mu, beta, a) and (tau, gamma, d)
    scales: Float[Array, "layer scale"]
    products: Products
    noise: Float[Array, " 2"]  # its standard deviation in each arm
    thresholds: Float[Array, " threshold"]


def prior_sd(regression: Regression, scales: Float[Array, "layer scale"]) -> Float[Array, "2 term"]:
    padded = jnp.pad(scales, [(0, 0), (0, 1)], constant_values=1)
    return regression.base_sd * jax.vmap(jnp.take)(padded, regression.scales.owner).prod(0)


def product_values(
    features: Float[Array, "feature row"], factors: Int[Array, "*product 3"]
) -> Float[Array, "*product row"]:
    return features[factors[..., 0]] * features[factors[..., 1]] * features[factors[..., 2]]


def by_arm(coefficients: Float[Array, "2 term"]) -> Float[Array, "2 term"]:
    """From the main and effect parts to the control arm's coefficients and the treated one's."""
    return jnp.asarray(PARTS[:2].T, coefficients.dtype) @ coefficients


def shared_means(
    features: Float[Array, "feature row"], coefficients: Float[Array, "2 term"], products: Products
) -> Float[Array, "2 row"]:
    """The latent mean in each arm, but for the cluster's term."""
    weights = jnp.asarray(PARTS, features.dtype)[products.part].T * products.weight
    linear = by_arm(coefficients)[:, : len(features)] @ features
    return linear + weights @ product_values(features, products.factors)


def normal_cdf(x: Array) -> Array:
    return erfc(-x * 0.5**0.5) / 2


def level_bounds(thresholds: Float[Array, " threshold"], level: Array) -> tuple[Array, Array]:
    edges = jnp.pad(thresholds, 1, constant_values=(-jnp.inf, jnp.inf))
    return edges[level], edges[level + 1]


def _log(mass: Array) -> Array:
    return jnp.log(jnp.maximum(mass, jnp.finfo(mass.dtype).tiny))


def log_interval(low: Array, high: Array) -> Array:
    """log P(low < Z < high) for a standard normal, from the tail that keeps its digits."""
    flip = low + high > 0
    low, high = jnp.where(flip, -high, low), jnp.where(flip, -low, high)
    return _log(normal_cdf(high) - normal_cdf(low))


def row_terms(
    regression: Regression, parameters: Parameters, shared: Float[Array, " row"]
) -> Float[Array, "row slot"]:
    """Each row's log likelihood in each slot, up to a constant of the row's.

    `shared` is the row's `shared_means` in its own arm.
    """
    features, arms = regression.features, regression.arms
    # The moves of the labels work in float32.
    slots = by_arm(parameters.coefficients)[:, len(features) :].astype(jnp.float32)
    own = jnp.where(arms[1, :, None] > 0, slots[1], slots[0])

    def less_mean(value: Array) -> Float[Array, "row slot"]:
        return (value - shared).astype(jnp.float32)[:, None] - own

    if regression.is_numeric:
        precision = (parameters.noise**-2 @ arms).astype(jnp.float32)
        return -precision[:, None] * less_mean(regression.outcome) ** 2 / 2
    if len(parameters.thresholds) == 1:  # half the work
        sign = (1 - 2 * regression.outcome[:, None]).astype(jnp.float32)
        terms = _log(normal_cdf(sign * less_mean(parameters.thresholds[0])))
    else:
        bounds = level_bounds(parameters.thresholds, regression.outcome)
        terms = log_interval(*map(less_mean, bounds))
    return jnp.where(arms.any(0)[:, None], terms, 0)


def expected_scores(
    mean: Float[Array, "*batch"],
    thresholds: Float[Array, " threshold"],
    scores: Float[Array, " level"],
) -> Float[Array, "*batch"]:
    """The outcome's expectation at a latent mean.

    `scores` are the levels' values; for a numeric outcome, its values at a latent 0 and 1.
    """
    if len(thresholds) == 0:
        return scores[0] + (scores[1] - scores[0]) * mean
    rises = jnp.diff(scores)
    return scores[0] + sum(rises[k] * normal_cdf(mean - cut) for k, cut in enumerate(thresholds))
