"""One sweep of the outcome regression, given the labels. It needs float64: steps at neighbouring
quantiles are nearly collinear, and the slots' terms add up to the constant."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from numpyro_dagmix._mcmc import families, horseshoe, products
from numpyro_dagmix._mcmc import horseshoe as gaussian
from numpyro_dagmix._mcmc.products import combinations, inner_products
from numpyro_dagmix._model.outcome import (
    NOISE_PRIOR,
    PARTS,
    Parameters,
    Products,
    Regression,
    by_arm,
    prior_sd,
    row_terms,
)
from numpyro_dagmix._xla.noise import Stream, gamma, substream


class Effort(NamedTuple):
    """How much of each move a sweep makes."""

    passes: Int[Array, ""]  # through all the moves
    augmentations: Int[Array, ""]  # in a pass: draws of the latent outcome and the coefficients
    searches: Int[Array, ""]  # in a pass: Gibbs steps for a product


class _Design(NamedTuple):
    """The terms of the rows under fixed labels."""

    regression: Regression
    labels: Int[Array, " row"]

    def gram(self) -> Float[Array, "2 term term"]:
        """Within each arm."""
        features, arms = self.regression.features, self.regression.arms
        slots = self.regression.base_sd.shape[1] - len(features)
        cell = jnp.where(arms.any(0), self.labels + slots * (arms[1] > 0), 2 * slots)
        sums = jax.ops.segment_sum(self.regression.by_row.astype(float), cell, 2 * slots).reshape(
            2, slots, -1
        )
        sizes = sums[..., :1] * jnp.eye(slots)
        return jnp.block([[self.regression.gram, sums.mT], [sums, sizes]])

    def mean(self, coefficients: Float[Array, "2 term"]) -> Float[Array, " row"]:
        features = self.regression.features
        shared, own = jnp.split(by_arm(coefficients), [len(features)], 1)
        return (self.regression.arms * (combinations(shared, features) + own[:, self.labels])).sum(
            0
        )

    def linear(self, weighted: Float[Array, "2 row"]) -> Float[Array, " both"]:
        """The terms' inner products with a vector that is given within each arm."""
        features = self.regression.features
        slots = self.regression.base_sd.shape[1] - len(features)
        own = jax.ops.segment_sum(weighted.T, self.labels, slots).T
        return (PARTS[:2] @ jnp.hstack([inner_products(features, weighted), own])).ravel()


def noise_posterior(arms: Float[Array, "2 row"], residual: Array) -> tuple[Array, Array]:
    """The shape and rate of each arm's inverse gamma variance."""
    return NOISE_PRIOR[0] + arms.sum(1) / 2, NOISE_PRIOR[1] + arms @ residual**2 / 2


def _draw_scales(
    stream: Stream, regression: Regression, state: Parameters, gram: Array, linear: Array
) -> Parameters:
    def layer(number: Array, state: Parameters) -> Parameters:
        prior = jax.tree.map(lambda leaf: leaf[number], regression.scales)
        flat = state.coefficients.ravel(), prior_sd(regression, state.scales).ravel()
        scales, coefficients = horseshoe.interweave(
            substream(stream, number), prior, state.scales[number], *flat, gram, linear
        )
        return state._replace(
            scales=state.scales.at[number].set(scales), coefficients=coefficients.reshape(2, -1)
        )

    return jax.lax.fori_loop(0, len(state.scales), layer, state)


def _one_pass(
    stream: Stream, design: _Design, arm_grams: Array, effort: Effort, state: Parameters
) -> Parameters:
    regression, outcome = design.regression, design.regression.outcome
    offset = products.total(regression, state.products)
    if regression.is_numeric:
        residual = outcome - offset - design.mean(state.coefficients)
        shape, rate = noise_posterior(regression.arms, residual)
        variance = rate / gamma(substream(stream, 0), shape.astype(jnp.float32))
        state = state._replace(noise=jnp.sqrt(variance))
    elif len(state.thresholds) > 1:
        mean = offset + design.mean(state.coefficients)
        moved = families.move_thresholds(substream(stream, 0), regression, state.thresholds, mean)
        state = state._replace(thresholds=moved)
    precision = state.noise**-2
    weights = precision[:, None] * regression.arms
    mixed = PARTS[:2, None] * PARTS[:2] * precision  # (part, part, arm)
    gram = jnp.block([[m[0] * arm_grams[0] + m[1] * arm_grams[1] for m in row] for row in mixed])
    block = gaussian.factorise(gram, prior_sd(regression, state.scales).ravel())

    def augment(turn: Array, so_far: tuple[Array, ...]) -> tuple[Array, ...]:
        noise, target = substream(substream(stream, 1), turn), outcome
        if not regression.is_numeric:
            mean = offset + design.mean(so_far[0])
            target = families.draw_latent(substream(noise, 0), regression, state.thresholds, mean)
        linear = design.linear(weights * (target - offset))
        return gaussian.draw(substream(noise, 1), block, linear).reshape(2, -1), linear, target

    start = state.coefficients, jnp.zeros(len(gram)), offset
    coefficients, linear, outcome = jax.lax.fori_loop(0, effort.augmentations, augment, start)
    state = state._replace(coefficients=coefficients)
    state = _draw_scales(substream(stream, 2), regression, state, gram, linear)

    def search(turn: Array, so_far: tuple[Products, Array]) -> tuple[Products, Array]:
        noise = substream(substream(stream, 4), turn)
        return products.redraw_factor(noise, regression, weights, *so_far)

    residual = outcome - offset - design.mean(state.coefficients)
    redrawn = products.redraw_weights(
        substream(stream, 3), regression, weights, state.products, residual
    )
    return state._replace(products=jax.lax.fori_loop(0, effort.searches, search, redrawn)[0])


@jax.jit
def sweep(
    stream: Stream,
    step: Int[Array, ""],
    regression: Regression,
    effort: Effort,
    state: Parameters,
    labels: Int[Array, " row"],
) -> tuple[Parameters, Float[Array, "row slot"]]:
    """The new parameters, and the rows' terms for the moves of the labels."""
    design = _Design(regression, labels.astype(jnp.int32))
    # The mixture's sweeps use the stream's names from -3 up.
    arm_grams, stream = design.gram(), substream(substream(stream, -4), step)

    def one_pass(number: Array, state: Parameters) -> Parameters:
        return _one_pass(substream(stream, number), design, arm_grams, effort, state)

    state = jax.lax.fori_loop(0, effort.passes, one_pass, state)
    shared = design.mean(state.coefficients.at[:, len(regression.features) :].set(0))
    return state, row_terms(regression, state, shared + products.total(regression, state.products))
