"""Float64 inside a float32 program."""

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_dagmix._xla.precision import in_double_precision


@in_double_precision
def through_a_large_number(x):
    return (jax.lax.optimization_barrier(x.astype(jnp.float64) + 1e10) - 1e10).astype(jnp.float32)


def test_digits_that_float32_would_lose_are_kept_eagerly_and_under_jit_and_vmap():
    x = np.float32([0.25, 1.5])
    for function in jax.jit(through_a_large_number), jax.vmap(through_a_large_number):
        assert function(x).tolist() == through_a_large_number(x).tolist() == [0.25, 1.5]


def test_results_stay_uncommitted_so_that_the_next_step_is_not_compiled_again():
    assert not jax.jit(through_a_large_number)(jnp.ones(2)).committed
