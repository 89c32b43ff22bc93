"""A reflection keeps its law, and lands on the far side of it."""

import jax
import numpy as np
import pytest
from scipy.stats import binom, gamma, kstest

from numpyro_dagmix._mcmc import overrelaxation
from numpyro_dagmix._model.target import MOST_EQUAL_ROWS

STREAM, DRAWS = np.uint32([5, 6]), 100_000


def reflected_gamma(shape):
    before = np.float32(np.random.default_rng(0).gamma(shape, size=DRAWS))
    after = overrelaxation.overrelax_gamma(STREAM, before, np.full(DRAWS, shape, np.float32))
    return before, np.float64(after)


@pytest.mark.parametrize("shape", [1.0, 2.3, 40.0, 1e5])
def test_gamma_variates_keep_their_law(shape):
    before, after = reflected_gamma(shape)
    assert kstest(after, "gamma", (shape,)).pvalue > 1e-3
    assert np.corrcoef(gamma.cdf([before, after], shape))[0, 1] < -0.8


@pytest.mark.parametrize("shape", [1.0, 4.0, 1e3])
def test_the_mirror_ratio_is_that_of_the_densities(shape):
    mode, offset = shape - 1 / 3, np.linspace(-0.9, 0.9, 37)

    def log_density(offset):
        return gamma.logpdf(mode * (1 + offset) ** 3, shape) + 2 * np.log1p(offset)

    found = overrelaxation.log_mirror_ratio(np.float32(offset), np.float32(mode))
    np.testing.assert_allclose(found, log_density(-offset) - log_density(offset), 1e-3, 1e-9)


def test_a_broken_mirror_ratio_is_caught(monkeypatch):
    monkeypatch.setattr(overrelaxation, "log_mirror_ratio", lambda offset, mode: 0 * offset)
    assert kstest(reflected_gamma(1.0)[1], "gamma", (1.0,)).pvalue < 1e-6


@pytest.mark.parametrize("chance", [0.0, 0.003, 0.5, 0.6, 1.0])
@pytest.mark.parametrize(
    ("trials", "new_trials"),
    [(0, 0), (0, 5), (1, 1), (9, 4), (30, MOST_EQUAL_ROWS), (MOST_EQUAL_ROWS,) * 2],
)
def test_binomial_variates_keep_their_law(trials, new_trials, chance):
    rng, law = np.random.default_rng(0), binom(new_trials, chance)
    wins = np.int32(rng.binomial(trials, chance, DRAWS))
    old, new = (np.full(DRAWS, count, np.int32) for count in (trials, new_trials))
    chances = np.full(DRAWS, chance, np.float32)
    found = np.asarray(jax.jit(overrelaxation.overrelax_binomial)(STREAM, old, wins, new, chances))
    assert law.pmf(found).min() > 0
    assert kstest(law.cdf(found) - rng.random(DRAWS) * law.pmf(found), "uniform").pvalue > 1e-3
    if trials > 1 and 0.1 < chance < 0.9:
        assert np.corrcoef(wins, found)[0, 1] < -0.8
