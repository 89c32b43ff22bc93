"""The random intercept and random treatment effect of each unit (Laird and Ware 1982).

Where whole units are treated, their intercepts and the treatment's coefficient nearly cancel. So
the coefficients and the two standard deviations are drawn with the units' effects summed out
(Chib and Carlin 1999). Given all else, a unit's effects are a Gaussian pair.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from numpyro_dagmix._study.regression.outcome import PARTS, Regression, Units, by_arm
from numpyro_dagmix._study.regression.outcome_prior import UNIT_DEGREES
from numpyro_dagmix._xla.loops import loop
from numpyro_dagmix._xla.noise import Stream, normal, substream, uniform

SD_PROPOSALS = 8

Pairs = Float[Array, "2 unit"]
Root = Float[Array, "2 2 unit"]


def row_means(regression: Regression, effects: Pairs | None) -> Float[Array, " row"] | float:
    """The units' part of each row's latent mean."""
    if regression.units is None or effects is None:
        return 0.0
    return (regression.arms * by_arm(effects)[:, regression.units.unit]).sum(0)


def _root(
    units: Units, precision: Float[Array, " 2"], sd: Float[Array, " 2"]
) -> tuple[Root, Array]:
    """A square root of each unit's posterior covariance, and the sum of their log Occam factors."""
    scaled = sd[:, None] * PARTS[:2]  # (part, arm)
    inner = jnp.einsum("pa,qa,a,au->pqu", scaled, scaled, precision, units.sizes)
    # The Cholesky factor of the identity plus `inner` is [[first, 0], [below, second]].
    first = jnp.sqrt(1 + inner[0, 0])
    below = inner[0, 1] / first
    second = jnp.sqrt(1 + inner[1, 1] - below**2)
    inverse = jnp.array([[1 / first, -below / (first * second)], [0 * first, 1 / second]])
    return sd[:, None, None] * inverse, -jnp.log(first * second).sum()


class Conditional(NamedTuple):
    """The law of the units' effects, given the noise and their standard deviations."""

    units: Units
    weights: Float[Array, "2 row"]  # the rows' precisions within each arm
    root: Root
    log_occam_factor: Float[Array, ""]

    @classmethod
    def of(cls, regression: Regression, precision: Array, sd: Array) -> "Conditional":
        assert regression.units is not None
        weights = precision[:, None] * regression.arms
        return cls(regression.units, weights, *_root(regression.units, precision, sd))

    def totals(self, residual: Float[Array, " row"]) -> Pairs:
        """Each unit's inner products with a residual that is net of all but the units' effects."""
        by_row = (PARTS[:2] @ (self.weights * residual)).T
        return jax.ops.segment_sum(by_row, self.units.unit, self.root.shape[-1]).T

    def whitened(self, totals: Float[Array, "2 unit *term"]) -> Float[Array, "2 unit *term"]:
        """Inner products in terms of independent standard normals that make up the effects."""
        return jnp.einsum("pqu,pu...->qu...", self.root, totals)

    def draw(self, stream: Stream, totals: Pairs) -> Pairs:
        """The units' effects, given their `totals`."""
        noise = normal(stream, jnp.arange(totals.size)).reshape(totals.shape)
        return jnp.einsum("pqu,qu->pu", self.root, self.whitened(totals) + noise)


def sd_log_prior(units: Units, sd: Float[Array, " 2"]) -> Array:
    """The log prior density of the logs of the two standard deviations, where they are not 0."""
    ratio = jnp.where(units.widths > 0, sd / units.widths, 1)
    return jnp.sum(jnp.log(ratio) - (UNIT_DEGREES + 1) / 2 * jnp.log1p(ratio**2 / UNIT_DEGREES))


def draw_sd(
    stream: Stream, regression: Regression, precision: Array, sd: Float[Array, " 2"], totals: Pairs
) -> Float[Array, " 2"]:
    """Random-walk Metropolis on each log standard deviation in turn, with steps of all sizes."""

    def log_density(sd: Array) -> Array:
        law = Conditional.of(regression, precision, sd)
        evidence = law.log_occam_factor + jnp.sum(law.whitened(totals) ** 2) / 2
        return evidence + sd_log_prior(law.units, sd)

    def move(turn: Array, current: Array) -> Array:
        noise = substream(stream, turn)
        size = 3 * totals.shape[1] ** (-uniform(noise, 0) / 2)
        proposed = current * jnp.exp(size * normal(noise, 1) * (jnp.arange(2) == turn % 2))
        after, before = jax.vmap(log_density)(jnp.stack([proposed, current]))
        return jnp.where(jnp.log(uniform(noise, 2)) < after - before, proposed, current)

    return loop(SD_PROPOSALS, move, sd)
