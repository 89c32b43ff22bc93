"""Over-relaxation (Adler 1981; Neal 1998): a variate moves to the far side of its law.

Gibbs steps cross a narrow ridge of the posterior as a random walk. When the labels and the
parameters are both reflected in turn, successive steps keep their direction. Each reflection is
reversible, and leaves its law as it was.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._xla.loops import integer, loop, real
from numpyro_dagmix._xla.noise import Stream, uniform


def log_mirror_ratio(offset: Array, mode: Array) -> Array:
    """A Gamma variate is mode * (1 + offset) ** 3. Its log density at -offset, less that here."""
    square = offset * offset
    series = offset * square * square * (1 / 5 + square * (1 / 7 + square / 9))
    closed = jnp.log((1 + offset) / (1 - offset)) / 2 - offset * (1 + square / 3)
    return -6 * mode * jnp.where(square < 1 / 16, series, closed)


def overrelax_gamma(
    stream: Stream, variates: Float[Array, " draw"], shape: Float[Array, " draw"]
) -> Float[Array, " draw"]:
    """A Metropolis step on the cube roots, whose law is nearly symmetric. Shapes are 1 or more."""
    mode = shape - 1 / 3
    offset = jnp.exp(jnp.log(variates / mode) / 3) - 1
    noise = uniform(stream, np.arange(len(shape), dtype=np.int32))
    accept = (offset < 1) & (jnp.log(noise) < log_mirror_ratio(offset, mode))
    return jnp.where(accept, mode * (1 - offset) ** 3, variates)


def opposite_quantile(below: Array, mass: Array, noise: Array) -> Array:
    """Of a uniform point in the step from `below` to `below + mass`."""
    return 1 - below - mass * noise


def overrelax_binomial(
    stream: Stream,
    trials: Int[Array, " draw"],
    wins: Int[Array, " draw"],
    new_trials: Int[Array, " draw"],
    chance: Float[Array, " draw"],
) -> Int[Array, " draw"]:
    """Wins in `new_trials`, at the quantile opposite to that of `wins` in `trials`.

    Trials are at most `target.MOST_EQUAL_ROWS`, which keeps every mass in float32's range.
    """
    # Count the rarer outcome, which takes fewer steps.
    flipped: Bool[Array, " draw"] = chance > 0.5
    common = jnp.where(flipped, chance, 1 - chance)
    odds, log_common = (1 - common) / common, jnp.log(common)
    seen = jnp.where(flipped, trials - wins, wins)

    def next_mass(mass: Array, count: Array, trials: Array) -> Array:
        return mass * odds * real(trials - count) * (1 / real(count + 1))

    def climb(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        below, mass = state
        passed = count < seen
        return below + mass * passed, jnp.where(passed, next_mass(mass, count, trials), mass)

    start = jnp.zeros_like(chance), jnp.exp(real(trials) * log_common)
    noise = uniform(stream, np.arange(len(trials), dtype=np.int32))
    quantile = opposite_quantile(*loop(seen.max(), climb, start), noise)

    def search(count: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        found, left, mass = state
        return found + integer(left > mass), left - mass, next_mass(mass, count, new_trials)

    # Rounding can carry a quantile past either end. These limits cut less than 1e-7 of the law.
    mean = real(new_trials) * (1 - common)
    most = jnp.minimum(new_trials, integer(mean + 6 * jnp.sqrt(mean)) + 5)
    first = (
        jnp.zeros_like(wins),
        jnp.maximum(quantile, 3e-8),
        jnp.exp(real(new_trials) * log_common),
    )
    found = jnp.minimum(loop(most.max(), search, first)[0], most)
    return jnp.where(flipped, new_trials - found, found)
