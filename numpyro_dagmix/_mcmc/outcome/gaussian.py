"""Gaussian blocks: coefficients given their prior variances and a Gaussian likelihood."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from numpyro_dagmix._xla.noise import Stream, normal


class Block(NamedTuple):
    """The posterior precision of the coefficients over their prior sd, which may be 0."""

    sd: Float[Array, " term"]
    cholesky: Float[Array, "term term"]


def factorise(gram: Float[Array, "term term"], sd: Float[Array, " term"]) -> Block:
    precision = jnp.eye(len(sd)) + sd[:, None] * gram * sd
    return Block(sd, jax.lax.linalg.cholesky(precision, symmetrize_input=False))


def draw(stream: Stream, block: Block, linear: Float[Array, " term"]) -> Float[Array, " term"]:
    """From the density exp(w' linear - w' gram w / 2) times the prior (Rue 2001)."""
    sd, cholesky = block
    white = solve_triangular(cholesky, sd * linear, lower=True)
    white += normal(stream, jnp.arange(len(sd)))
    return sd * solve_triangular(cholesky, white, lower=True, trans="T")
