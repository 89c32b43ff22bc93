"""Chains that start from the search, on a simulated table with a number and a gap."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC

import numpyro_dagmix as dm
from numpyro_dagmix._numpyro import starts

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")]
ROWS, SLOTS, KEY = 150, 6, jax.random.key(0)
RNG = np.random.default_rng(0)
GROUPS = (np.arange(ROWS) >= 90).astype(int)
TABLE = pd.DataFrame(RNG.normal(size=(ROWS, 2)) + np.outer(GROUPS, [5, -5]), columns=["u", "v"])
TABLE["kind"] = np.where(GROUPS ^ (RNG.random(ROWS) < 0.25), "a", "b")
TABLE.loc[0, "u"] = np.nan
X, NOISE = RNG.normal(size=(2, ROWS))
SLOPES = np.array([1.0, -0.5])
# So far from where NUTS starts that labels which were free at once would be scattered.
Y = 30 + SLOPES[GROUPS] * X + 0.3 * NOISE


def model(x, y=None):
    labels = numpyro.sample("labels", dm.Partition(0.01, len(x), SLOTS))
    with numpyro.plate("slots", SLOTS):
        level = numpyro.sample("level", dist.Normal(30, 1))
        slope = numpyro.sample("slope", dist.Normal(0, 1))
    numpyro.sample("y", dist.Normal(level[labels] + slope[labels] * x, 0.3), obs=y)


def misplaced(labels):
    return np.mean(np.asarray(labels) != GROUPS, -1)


@pytest.fixture(scope="module")
def fit():
    kernel = dm.ComposedGibbs(model, TABLE)
    mcmc = MCMC(kernel, num_warmup=200, num_samples=300, num_chains=2, chain_method="sequential")
    mcmc.run(KEY, X, Y)
    return dm.Fit.from_mcmc(mcmc)


def test_each_subgroup_gets_the_slope_of_its_own_rows(fit):
    assert fit.prior.sharing is True and set(fit.table.scales) == {"u", "v"}
    found = fit.subgroups().site("slope")
    own = [np.polyfit(X[k == GROUPS], Y[k == GROUPS], 1)[0] for k in (0, 1)]
    np.testing.assert_allclose(found["mean"], own, atol=0.02)
    assert (fit.diagnostics().table.r_hat[[f"slope[subgroup {k}]" for k in (0, 1)]] < 1.05).all()


def test_new_rows_get_the_line_of_the_subgroup_that_their_numbers_show(fit):
    rows = pd.DataFrame({"u": [0.0, 5.0], "v": [0.0, -5.0]})
    drawn = fit.predictive(rows)(KEY, np.ones(2))["y"]
    np.testing.assert_allclose(drawn.mean(0), 30 + SLOPES, atol=0.15)


def test_the_bare_kernel_starts_in_the_subgroups_even_with_traced_keys():
    kernel = dm.DAGMixtureGibbs()

    def first_labels(keys):
        return kernel.init(keys, 0, None, (TABLE,), {}).labels

    assert (misplaced(jax.jit(first_labels)(jax.random.split(KEY, 4))) < 0.02).all()


def test_clusters_that_find_no_slot_join_the_largest():
    problem = dm.ComposedGibbs(model, TABLE).blocks[0][0]._problem
    chain = starts.searched_starts(problem).chains[0]
    chain = chain._replace(position=chain.position._replace(labels=np.int32([7, 3, 3, 3, 9, 9])))
    position = starts.Starts([chain], False).pick(KEY, 2).position
    assert position.labels.tolist() == [0, 0, 0, 0, 1, 1]
    np.testing.assert_array_equal(position.parents, chain.position.parents[[3, 9]])


def test_a_fixed_number_of_subgroups_is_kept_although_the_outcome_asks_for_more():
    hidden = np.arange(ROWS) % 2 * (GROUPS == 0)  # a level that no column of the table shows
    counts = {}
    for number in None, 2:
        mcmc = MCMC(
            dm.ComposedGibbs(model, TABLE, num_subgroups=number), num_warmup=200, num_samples=50
        )
        # With a wider gap, two subgroups could as well divide the rows by the hidden level.
        mcmc.run(KEY, X, Y + 1.4 * (hidden - 0.5))
        counts[number] = mcmc.get_samples()["num_occupied_slots"]
    assert (counts[2] == 2).all() and (counts[None] > 2).all()
    assert dm.Fit.from_mcmc(mcmc).subgroups().summary()["share"].round(1).tolist() == [0.6, 0.4]


def test_a_fixed_number_needs_twice_as_many_slots():
    with pytest.raises(ValueError, match="num_subgroups=4 needs 8 slots"):
        dm.ComposedGibbs(model, TABLE, num_subgroups=4).init(KEY, 0, None, (X, Y), {})
