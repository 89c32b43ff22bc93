"""A sparse search for products of two or three features, as in Bayesian MARS (Denison et al. 1998).

A fixed number of products are each in use or not. One not in use has factors from the prior.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from numpyro_dagmix._study.regression.outcome import PARTS, Products, Regression, product_values
from numpyro_dagmix._xla.noise import Stream, below, normal, uniform

T = TypeVar("T")


def combinations(
    pair: Float[Array, "2 feature"], matrix: Float[Array, "feature row"]
) -> Float[Array, "2 row"]:
    """`pair @ matrix` in the matrix's precision. On a CPU two vectors beat one thin matrix."""
    return jnp.stack([vector.astype(matrix.dtype) @ matrix for vector in pair])


def inner_products(
    matrix: Float[Array, "feature row"], pair: Float[Array, "2 row"]
) -> Float[Array, "2 feature"]:
    """`pair @ matrix.T` in the matrix's precision, without the copy that transposing makes."""
    return jnp.stack([matrix @ vector.astype(matrix.dtype) for vector in pair])


def log_evidence(linear: Array, precision: Array, sd: Array) -> Array:
    """The log Bayes factor of one more term against none, with its Gaussian weight summed out."""
    return (linear**2 / (precision + sd**-2) - jnp.log1p(precision * sd**2)) / 2


def log_odds_of_use(others: Array, count: int, odds: Array) -> Array:
    """The beta-binomial prior's log odds that a product is in use, where `others` others are."""
    return jnp.log((1 + others) / (odds + count - 1 - others))


def _draw_weight(noise: Array, linear: Array, precision: Array, regression: Regression) -> Array:
    variance = 1 / (precision + regression.products.sd**-2)
    return variance * linear + jnp.sqrt(variance) * noise


def _choose(noise: Float[Array, "*batch"], chances: Float[Array, "*batch option"]) -> Array:
    totals = jnp.cumsum(chances, -1)
    return (totals <= noise[..., None] * totals[..., -1:]).sum(-1, dtype=jnp.int32)


def redraw_factor(
    stream: Stream,
    regression: Regression,
    weights: Float[Array, "2 row"],
    products: Products,
    residual: Float[Array, " row"],
) -> tuple[Products, Float[Array, " row"]]:
    """A Gibbs step for one product: whether it is in use, its part, one factor and its weight.

    `weights` are the rows' precisions within each arm, and `residual` is net of all terms.
    """
    features, prior, parts = regression.features, regression.products, jnp.asarray(PARTS)
    noise, count = uniform(stream, jnp.arange(4)), len(products.weight)
    which, place = jnp.divmod(below(stream, 4, 3 * count), 3)
    in_use = products.weight[which] != 0
    factors = jnp.where(in_use, products.factors[which], _choose(noise[:3], prior.factors))
    others = features[factors[(place + 1) % 3]] * features[factors[(place + 2) % 3]]

    def term(weight: Array, part: Array, factor: Array) -> Float[Array, " row"]:
        return weight * (parts[part] @ regression.arms) * others * features[factor]

    residual += term(products.weight[which], products.part[which], factors[place])
    linear = parts @ inner_products(features, weights * others * residual)
    precision = parts**2 @ inner_products(regression.squares, weights * others**2)
    odds = log_odds_of_use((products.weight != 0).sum() - in_use, count, prior.odds)
    log_prior = odds + jnp.log(prior.parts[:, None] * prior.factors[place])
    log_chances = jnp.append(log_prior + log_evidence(linear, precision, prior.sd), 0)
    choice = _choose(noise[3], jnp.exp(log_chances - log_chances.max()))
    part, factor = jnp.divmod(choice % linear.size, linear.shape[1])
    weight = _draw_weight(
        normal(stream, 5), linear[part, factor], precision[part, factor], regression
    )
    weight = jnp.where(choice < linear.size, weight, 0)
    products = Products(
        products.factors.at[which].set(factors.at[place].set(factor)),
        products.part.at[which].set(part),
        products.weight.at[which].set(weight),
    )
    return products, residual - term(weight, part, factor)


def _values(regression: Regression, products: Products, which: Array) -> Float[Array, " row"]:
    multiplier = jnp.asarray(PARTS, regression.arms.dtype)[products.part[which]] @ regression.arms
    return multiplier * product_values(regression.features, products.factors[which])


def _over_those_in_use(products: Products, body: Callable[[Array, T], T], start: T) -> T:
    """Fold `body` over the products in use. They are few, so a loop beats a product of matrices."""
    in_use = products.weight != 0
    order = jnp.argsort(~in_use)
    return jax.lax.fori_loop(0, in_use.sum(), lambda k, so_far: body(order[k], so_far), start)


def total(regression: Regression, products: Products) -> Float[Array, " row"]:
    """The products' part of each row's latent mean."""

    def add(which: Array, so_far: Array) -> Array:
        return so_far + products.weight[which] * _values(regression, products, which)

    return _over_those_in_use(products, add, jnp.zeros_like(regression.response.values))


def redraw_weights(
    stream: Stream,
    regression: Regression,
    weights: Float[Array, "2 row"],
    products: Products,
    residual: Float[Array, " row"],
) -> tuple[Products, Float[Array, " row"]]:
    """A Gibbs step for the weight of each product in use."""

    def redraw(which: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        (current, residual), values = so_far, _values(regression, products, which)
        rest, weighted = residual + current[which] * values, weights.sum(0) * values
        weight = _draw_weight(normal(stream, which), weighted @ rest, weighted @ values, regression)
        return current.at[which].set(weight), rest - weight * values

    weight, residual = _over_those_in_use(products, redraw, (products.weight, residual))
    return products._replace(weight=weight), residual
