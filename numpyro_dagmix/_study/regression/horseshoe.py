"""Gaussian coefficients and the half-t scales of their prior; the horseshoe's are half-Cauchy.

A scale is drawn twice, which is interweaving (Yu and Meng 2011): given its coefficients, and given
their ratios to it. The first mixes where the data are strong, and the second where they are weak.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from numpyro_dagmix._study.regression.outcome import Scales
from numpyro_dagmix._xla.noise import Stream, gamma, normal, substream


class Factorised(NamedTuple):
    """The posterior precision of the coefficients over their prior sd, which may be 0."""

    sd: Float[Array, " term"]
    cholesky: Float[Array, "term term"]


def factorise(gram: Float[Array, "term term"], sd: Float[Array, " term"]) -> Factorised:
    """The precision of coefficients with this Gram matrix and these prior sds, for `draw`."""
    precision = jnp.eye(len(sd)) + sd[:, None] * gram * sd
    return Factorised(sd, jax.lax.linalg.cholesky(precision, symmetrize_input=False))


def draw(
    stream: Stream, factorised: Factorised, linear: Float[Array, " term"]
) -> Float[Array, " term"]:
    """Coefficients w from the density exp(w' linear - w' gram w / 2) times the prior (Rue 2001)."""
    sd, cholesky = factorised
    white = solve_triangular(cholesky, sd * linear, lower=True)
    white += normal(stream, jnp.arange(len(sd)))
    return sd * solve_triangular(cholesky, white, lower=True, trans="T")


PerScale = Float[Array, " scale"]
PerTerm = Float[Array, " term"]


def centred_shape(degrees: PerScale, count: PerScale) -> PerScale:
    """The shape of the inverse gamma that a squared scale has, given so many coefficients."""
    return (degrees + count) / 2


def mixing_rate(prior: Scales, scales: PerScale) -> PerScale:
    """A half-t is a half-normal with an inverse gamma variance. This is its rate given a value."""
    return (prior.degrees * prior.width**2 + scales**2) / 2


def interweave(
    stream: Stream,
    prior: Scales,
    scales: PerScale,
    coefficients: PerTerm,
    sd: PerTerm,
    gram: Float[Array, "term term"],
    linear: PerTerm,
) -> tuple[PerScale, PerTerm]:
    """Draw one layer of scales. `sd` is the coefficients' prior sd, with these scales in it."""
    owner, degrees = prior.owner.ravel(), prior.degrees

    def by_scale(values: Array) -> Array:
        """The last entry is for the coefficients that have no scale in this layer."""
        return jax.ops.segment_sum(values, owner, len(scales) + 1)

    def own(scales: PerScale) -> PerTerm:
        return jnp.append(scales, 1)[owner]

    # A term that no row has, such as an empty slot's, is not given: it follows its scale.
    given: Bool[Array, " term"] = (sd > 0) & (jnp.diag(gram) > 0)
    white = jnp.where(given, coefficients / sd, 0)
    count, squares = by_scale(jnp.stack([given, white**2], 1))[:-1].T
    shapes = jnp.stack([(degrees + 1) / 2, centred_shape(degrees, count), (degrees + 1) / 2])
    gammas = gamma(substream(stream, 0), shapes.ravel().astype(jnp.float32)).reshape(3, -1)

    # Through an auxiliary inverse gamma (Makalic and Schmidt 2016).
    auxiliary = (degrees / scales**2 + prior.width**-2) / gammas[0]
    centred = jnp.sqrt((degrees / auxiliary + squares * scales**2 / 2) / gammas[1])
    ratios = coefficients / jnp.where(given, own(centred), own(scales))

    # Given its variance a signed scale is Gaussian, and the latent mean is linear in it.
    small = by_scale(ratios[:, None] * by_scale(ratios[:, None] * gram).T)
    factorised = factorise(small[:-1, :-1], jnp.sqrt(mixing_rate(prior, centred) / gammas[2]))
    pull = by_scale(ratios * linear)[:-1] - small[:-1, -1]
    signed = draw(substream(stream, 1), factorised, pull)
    return jnp.abs(signed), ratios * own(signed)
