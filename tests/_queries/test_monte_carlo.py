"""Monte Carlo errors and nested R-hat, on simulated chains."""

import numpy as np
import pytest
from scipy.signal import lfilter

from numpyro_dagmix._queries.monte_carlo import Averages

REPLICATES = 2000  # a spread over so many is good to 1.6%
GROUPS = np.arange(64) % 4


def autoregressive(chains, draws, memory, seed=0):
    noise = np.random.default_rng(seed).normal(size=(chains, 100 + draws, REPLICATES))
    return lfilter([1], [1, -memory], noise, 1)[:, 100:]


def spread_over_error(averages):
    return averages.mean.std() / np.sqrt((averages.error**2).mean())


def test_the_error_of_short_chains_is_the_spread_of_their_pooled_mean():
    """Each chain is worth about one draw, so none could estimate its own autocorrelation."""
    assert spread_over_error(Averages.of_draws(autoregressive(16, 30, 0.95))) == pytest.approx(
        1, abs=0.06
    )


@pytest.mark.parametrize("chains", [1, 4])
def test_a_few_long_chains_are_cut_into_batches(chains):
    assert 0.8 < spread_over_error(Averages.of_draws(autoregressive(chains, 800, 0.6))) < 1.08


def test_batches_do_not_hide_chains_that_stay_apart():
    levels = np.random.default_rng(1).normal(size=(4, 1, REPLICATES))
    stuck = Averages.of_draws(levels + 0.1 * autoregressive(4, 40, 0))
    assert spread_over_error(stuck) == pytest.approx(1, abs=0.06)


def test_draws_that_lack_a_subgroup_do_not_count():
    values = autoregressive(16, 30, 0.8)
    held = autoregressive(16, 30, 0.8, seed=1) > 0
    found = Averages.of_draws(np.where(held, values, np.nan), held=held)
    np.testing.assert_allclose(found.mean, values.mean((0, 1), where=held))
    assert spread_over_error(found) == pytest.approx(1, abs=0.08)


def test_nested_r_hat_compares_groups_and_not_chains():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(64, 1, 1)) + 0.1 * rng.normal(size=(64, 20, 1))
    assert Averages.of_draws(values).nested_r_hat(GROUPS) < 1.06  # plain R-hat is about 10
    values[1::4] += 3
    groups = [values[first::4] for first in range(4)]
    between = np.var([group.mean() for group in groups], ddof=1)
    expected = np.sqrt(1 + between / np.mean([group.var() for group in groups]))
    found = Averages.of_draws(values).nested_r_hat(GROUPS)
    assert found == pytest.approx(expected) and expected > 1.5
