"""The compiler's hint that the sampler's speed rests on."""

import jax
import numpy as np
import pytest

from numpyro_dagmix._xla.loops import at, bump, fused, long_sum, loop


def test_fused_makes_one_kernel_of_a_loop(tmp_path):
    def work(values):
        # The body is too large for XLA to make one kernel of it unasked. Its parts are
        # independent, as a sweep's large tables are, so XLA could also run them in threads.
        def step(index, x):
            return bump(x * x, at(x, index) / 2, index + 1) + x

        parts = [values / 2**k for k in range(6)]
        return loop(3, lambda index, parts: [step(index, x) for x in parts], parts)

    def compiled(function, folder):
        values = np.float32(np.arange(70_000) == 0)
        program = jax.jit(function).lower(values).compile({"xla_dump_to": str(folder)})
        return program(values), len(list(folder.glob("*.o")))

    before = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", np.inf)  # a hit dumps nothing
    try:
        expected, apart = compiled(work, tmp_path / "plain")
        found, together = compiled(lambda values: fused(work, values), tmp_path / "fused")
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", before)
    assert together == 1 < apart
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("shape", [(5,), (100_003, 2)])
def test_a_long_sum_can_be_fused(shape):
    values = np.random.default_rng(0).random(shape, np.float32)
    found = jax.jit(lambda values: fused(long_sum, values))(values)
    np.testing.assert_allclose(found, values.sum(0, float), rtol=1e-6)
