"""The outcome regression beside the mixture. For a row in cluster k, with treatment t:

    latent = mu + a[k] + B(x) beta + (t - 1/2) (tau + d[k] + B(x) gamma) + products + unit + noise

The clusters enter as in profile regression (Molitor et al. 2010), and the effect has a prior of
its own (Hahn, Murray and Carvalho 2020). A numeric outcome is the latent one. Any other says
between which thresholds it lies (Albert and Chib 1993). Rows of one unit share its random effects,
and the features of its size and its share of treated rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from numpyro_dagmix._model.leaf import Leaf

# What multiplies a term in the control arm and in the treated one. The coefficients have the
# first two parts, and a product has any one.
PARTS = np.array([[1, 1], [-0.5, 0.5], [1, 0], [0, 1]])
MAIN, EFFECT = 0, 1
NO_BOUND = -1


class Scales(NamedTuple):
    """Half-t scales. A coefficient's prior sd has a factor from each layer, global and local."""

    owner: Int[Leaf, "*layer 2 term"]  # each coefficient's scale, or their number for none
    width: Float[Leaf, "*layer scale"]
    degrees: Float[Leaf, "*layer scale"]  # of freedom; 1 gives the horseshoe


class ProductPrior(NamedTuple):
    """The prior of each product, and of how many are in use."""

    factors: Float[Leaf, "3 feature"]  # the chance of each feature, as each of three factors
    parts: Float[Leaf, " part"]
    sd: Float[Leaf, ""]
    odds: Float[Leaf, ""]  # b of the Beta(1, b) prior on the share of products in use


class Gaps(NamedTuple):
    """The thresholds' prior and proposals, in terms of the logs of the gaps between them.

    One threshold of each set is held at 0, and every other has a gap to its neighbour on that side.
    The log prior of the log gaps u and the thresholds c is
    linear' u - u' precision u / 2 - threshold_precision c' c / 2.
    """

    neighbour: Int[Leaf, " threshold"]  # how far away it is listed; 0 for one that does not move
    sums: Float[Leaf, "threshold gap"]  # from the gaps to the thresholds
    linear: Float[Leaf, " gap"]
    precision: Float[Leaf, "gap gap"]
    threshold_precision: Float[Leaf, ""]
    root: Float[Leaf, "gap gap"]  # a square root of a rough posterior covariance


class Response(NamedTuple):
    """The outcome as its likelihood reads it."""

    likelihood: Int[Leaf, ""]  # a place in `likelihoods.LIKELIHOODS`
    values: Float[Leaf, " row"]  # standardised numbers, or the positions of levels
    bounds: Int[Leaf, "2 row"]  # the thresholds below and above the latent outcome, or NO_BOUND
    first_intercept: Float[Leaf, ""]  # with `first_thresholds`, it fits the outcome's margin
    first_thresholds: Float[Leaf, " threshold"]
    gaps: Gaps
    augmentations: Int[Leaf, ""]  # in a pass: draws of the latent outcome and the coefficients


class Units(NamedTuple):
    """Rows that belong together. Each unit has a random intercept and a random effect."""

    unit: Int[Leaf, " row"]
    sizes: Float[Leaf, "2 unit"]  # the rows in each arm
    # Of the half-t priors of the two standard deviations. The second is 0 if no unit has both arms.
    widths: Float[Leaf, " 2"]
    mixture_row: Int[Leaf, " row"]  # each row's place in the mixture's table


class Regression(NamedTuple):
    """The data and the prior, in float32. The terms are the features, then one for each slot.

    Rows, features, scales and thresholds may be padded: see `outcome_prior.make_regression`.
    """

    features: Float[Leaf, "feature row"]  # the first is the constant 1
    squares: Float[Leaf, "feature row"]
    by_row: Float[Leaf, "row feature"]  # the features again, so that no sweep transposes them
    arms: Float[Leaf, "2 row"]  # indicators, both 0 where the row's outcome is not used
    gram: Float[Leaf, "2 feature feature"]  # within each arm
    gram_remainder: Float[Leaf, "2 feature feature"]  # what rounding took from `gram`
    base_sd: Float[Leaf, "2 term"]
    scales: Scales
    products: ProductPrior
    response: Response
    units: Units | None = None


class Products(NamedTuple):
    """Products of three features, of which the third may be the constant."""

    factors: Int[Leaf, "product 3"]
    part: Int[Leaf, " product"]
    weight: Float[Leaf, " product"]  # 0 for a product that is not in use


class Parameters(NamedTuple):
    """The state of the regression in one chain. The names are part of the file format."""

    coefficients: Float[Leaf, "2 term"]  # (mu, beta, a) and (tau, gamma, d)
    scales: Float[Leaf, "layer scale"]
    products: Products
    noise: Float[Leaf, " 2"]  # its standard deviation in each arm
    # Where each arm has its own, the control's and the treated arm's alternate.
    thresholds: Float[Leaf, " threshold"]
    unit_effects: Float[Leaf, "2 unit"] | None = None  # the main part, and the effect's
    unit_sd: Float[Leaf, " 2"] | None = None


def prior_sd(regression: Regression, scales: Float[Array, "layer scale"]) -> Float[Array, "2 term"]:
    """Each coefficient's prior standard deviation, given the scales."""
    padded = jnp.pad(scales, [(0, 0), (0, 1)], constant_values=1)
    return regression.base_sd * jax.vmap(jnp.take)(padded, regression.scales.owner).prod(0)


def product_values(
    features: Float[Array, "feature row"], factors: Int[Array, "*product 3"]
) -> Float[Array, "*product row"]:
    """Each row's value of the products with these factors."""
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


def thresholds_by_arm(
    thresholds: Float[Leaf, "*draw listed"], num_levels: int
) -> Float[Leaf, "*draw 2 threshold"]:
    """Each arm's thresholds, from a list without padding of one set, of two or of none."""
    sets = max(thresholds.shape[-1] // (num_levels - 1), 1)
    places = np.arange(0, thresholds.shape[-1], sets)
    return thresholds[..., np.array([places, places + sets - 1])]


def latent_sd(unit_sd: Float[Array, " 2"] | None) -> Float[Array, ""]:
    """The standard deviation of a probit's noise, with that of a unit drawn at random."""
    return jnp.sqrt(1.0 if unit_sd is None else 1 + unit_sd[0] ** 2 + unit_sd[1] ** 2 / 4)
