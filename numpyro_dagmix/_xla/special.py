"""Special functions in forms that are cheap to compile and to run inside a fused loop."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from numpyro_dagmix._xla.loops import real

_LOG_ROOT_TWO_PI = float(np.log(2 * np.pi) / 2)


def log(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The log in float32 and then a step of Newton's method. XLA does not vectorise float64's."""
    first = jnp.log(real(x)).astype(x.dtype)
    return first + (x * jnp.exp(-first) - 1)


def log_gamma(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """log Gamma of numbers from 1e-30 to 1e9, within 1e-5, by Stirling's series four steps on."""
    shifted = x + 4
    inverse = 1 / shifted
    square = inverse * inverse
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260)))
    steps = jnp.log(real(x * (x + 1) * (x + 2) * (x + 3)))
    return (shifted - 0.5) * log(shifted) - shifted + _LOG_ROOT_TWO_PI + series - steps
