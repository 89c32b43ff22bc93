"""Special functions in forms that are cheap to compile and to run inside a fused loop."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_LOG_ROOT_TWO_PI = float(np.log(2 * np.pi) / 2)


def log_gamma(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """log Gamma of positive numbers, to 1e-7, by Stirling's series four steps on."""
    shifted = x + 4
    inverse = 1 / shifted
    square = inverse * inverse
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260)))
    steps = x * (x + 1) * (x + 2) * (x + 3)
    return (shifted - 0.5) * jnp.log(shifted) - shifted + _LOG_ROOT_TWO_PI + series - jnp.log(steps)
