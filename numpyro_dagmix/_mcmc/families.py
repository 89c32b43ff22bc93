"""The latent outcome behind a binary or ordinal one, and the thresholds between its levels."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from numpyro_dagmix._model.outcome import (
    THRESHOLD_SD,
    Regression,
    level_bounds,
    log_interval,
    normal_cdf,
)
from numpyro_dagmix._xla.noise import Stream, normal, substream, uniform


def draw_latent(
    stream: Stream, regression: Regression, thresholds: Array, mean: Float[Array, " row"]
) -> Float[Array, " row"]:
    """Truncated normals (Albert and Chib 1993), by inversion in the tail that keeps its digits."""
    bounds = level_bounds(thresholds, regression.outcome)
    low, high = ((bound - mean).astype(jnp.float32) for bound in bounds)
    flip = low + high > 0
    low, high = jnp.where(flip, -high, low), jnp.where(flip, -low, high)
    below, share = normal_cdf(low), uniform(stream, jnp.arange(len(mean)))
    chance = jnp.clip(below + share * (normal_cdf(high) - below), 1e-37, 1 - 2**-24)
    noise = jnp.clip(ndtri(chance), low, high)
    return mean + jnp.where(flip, -noise, noise)


def threshold_log_prior(thresholds: Float[Array, " threshold"]) -> Float[Array, " threshold"]:
    return -((thresholds / THRESHOLD_SD) ** 2) / 2


def move_thresholds(
    stream: Stream, regression: Regression, thresholds: Array, mean: Float[Array, " row"]
) -> Float[Array, " threshold"]:
    """Random-walk Metropolis with the latent outcomes summed out (Cowles 1996).

    A threshold concerns the two levels beside it, so every other one moves at once.
    """
    count, used = len(thresholds), regression.arms.sum(0)

    def log_density(thresholds: Array) -> Float[Array, " threshold"]:
        low, high = level_bounds(thresholds, regression.outcome)
        terms = used * log_interval(low - mean, high - mean)
        by_level = jax.ops.segment_sum(terms, regression.outcome, count + 1)
        return by_level[:-1] + by_level[1:] + threshold_log_prior(thresholds)

    def move(parity: Array, current: Array) -> Array:
        noise, each = substream(stream, parity), jnp.arange(count)
        proposed = current + regression.threshold_steps * (each % 2 == parity) * normal(noise, each)
        edges = jnp.pad(current, 1, constant_values=(-jnp.inf, jnp.inf))
        proposed = jnp.where((edges[:-2] < proposed) & (proposed < edges[2:]), proposed, current)
        log_ratio = log_density(proposed) - log_density(current)
        return jnp.where(jnp.log(uniform(noise, count + each)) < log_ratio, proposed, current)

    return jax.lax.fori_loop(0, 2, move, thresholds)
