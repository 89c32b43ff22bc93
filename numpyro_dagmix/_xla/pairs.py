"""Products of a long matrix with two vectors, in the matrix's precision.

XLA's CPU backend makes two products with a vector faster than one with a thin matrix, and would
copy the long matrix to transpose it.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float


def combinations(
    pair: Float[Array, "2 feature"], matrix: Float[Array, "feature row"]
) -> Float[Array, "2 row"]:
    return jnp.stack([vector.astype(matrix.dtype) @ matrix for vector in pair])


def inner_products(
    matrix: Float[Array, "feature row"], pair: Float[Array, "2 row"]
) -> Float[Array, "2 feature"]:
    return jnp.stack([matrix @ vector.astype(matrix.dtype) for vector in pair])
