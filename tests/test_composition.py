"""A continuous outcome with its own regression in each cluster, against the exact posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from enumeration import LIMIT, TINY, discrepancies, exact_posterior, standard_errors_off
from numpyro.infer import MCMC, NUTS
from numpyro.infer.gibbs import Gibbs
from scipy.stats import multivariate_normal

import numpyro_dagmix as dm

X = np.array([-1.0, 0.5, 1.0, -0.5, 1.0, 0.0])
Y = np.array([1.4, -1.0, 0.8, -1.3, 1.5, -0.4])
NOISE, SLOTS = 0.7, 8
PRIOR = dm.Prior(strength=2.0, edges=(1, 2))


def model(x, y):
    alpha = numpyro.sample("alpha", dist.Gamma(3, 1))
    labels = numpyro.sample("labels", dm.Partition(alpha, len(y), SLOTS))
    with numpyro.plate("slots", SLOTS):
        intercept = numpyro.sample("intercept", dist.Normal(0, 1))
        slope = numpyro.sample("slope", dist.Normal(0, 1))
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(intercept[labels] + slope[labels] * x, NOISE), obs=y)


def covariance(rows):
    return 1 + np.outer(X[rows], X[rows]) + NOISE**2 * np.eye(len(rows))


def regression_evidence(rows):
    return multivariate_normal(cov=covariance(rows)).logpdf(Y[rows])


def exact(term):
    return exact_posterior(TINY, strength=2.0, edges=(1, 2), block_log_likelihood=term)


def composed(model, **options):
    block = dm.DAGMixtureBlock(model, TINY, prior=PRIOR)
    return MCMC(Gibbs([(block, ["labels"]), (NUTS(model), None)]), progress_bar=False, **options)


@pytest.fixture(scope="module")
def mcmc():
    run = composed(model, num_warmup=1000, num_samples=16_000)
    run.run(jax.random.key(0), X, Y, extra_fields=["block_states.0.mixture"])
    return run


@pytest.fixture(scope="module")
def fit(mcmc):
    with pytest.warns(dm.ConvergenceWarning, match="one chain"):
        return dm.Fit.from_mcmc(mcmc)


def test_the_outcome_informs_the_clusters(fit):
    draws = fit._posterior.draws
    found = discrepancies(exact(regression_evidence), draws.labels, draws.parents, draws.stats)
    assert max(found.values()) < LIMIT
    without = discrepancies(exact(lambda rows: 0), draws.labels, draws.parents, draws.stats)
    assert without["similarity"] > 3 * LIMIT


def test_the_table_informs_the_regression(mcmc):
    """Row 0's mean slope is a mixture over the clusters that it can be in."""

    def tilted(shift):
        def term(rows):
            mean = X[rows] @ np.linalg.solve(covariance(rows), Y[rows])
            return regression_evidence(rows) + (np.log(shift + mean) if 0 in rows else 0)

        return exact(term).evidence

    slope = tilted(5) / exact(regression_evidence).evidence - 5
    samples = mcmc.get_samples(group_by_chain=True)
    own = np.take_along_axis(samples["slope"], samples["labels"], -1)[..., 0]
    assert standard_errors_off(own, slope) < LIMIT
    assert standard_errors_off(samples["alpha"], exact(regression_evidence).concentration) < LIMIT


def test_a_composed_fit_says_what_it_cannot_do(fit):
    assert not hasattr(fit.to_arviz(), "log_likelihood")
    with pytest.raises(ValueError, match="larger model"):
        fit.to_arviz(log_likelihood=True)
    with pytest.raises(ValueError, match="post_warmup_state"):
        fit.extend()


def coupled(x, y):
    labels = numpyro.sample("labels", dm.Partition(1.0, len(y), SLOTS))
    numpyro.sample("y", dist.Normal(jnp.roll(labels, 1), 1), obs=y)


def summed(x, y):
    labels = numpyro.sample("labels", dm.Partition(1.0, len(y), SLOTS))
    numpyro.sample("y", dist.Normal(labels, 1).to_event(1), obs=y)


def too_short(x, y):
    numpyro.sample("labels", dm.Partition(1.0, 4, SLOTS))


@pytest.mark.parametrize(
    ("wrong", "message"),
    [(coupled, "other rows' labels"), (summed, "axis of 6 rows"), (too_short, "num_rows=6")],
)
def test_models_that_the_block_cannot_sample_are_refused(wrong, message):
    with pytest.raises(ValueError, match=message):
        composed(wrong, num_warmup=1, num_samples=1).run(jax.random.key(0), X, Y)
