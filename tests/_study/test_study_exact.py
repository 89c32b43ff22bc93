"""A whole study of a tiny table, against every partition and quadrature of the regression."""

from types import SimpleNamespace

import jax
import numpy as np
import outcome_reference as reference
import pandas as pd
import pytest
from enumeration import LIMIT, TINY, exact_posterior, partitions

import numpyro_dagmix as dm
from numpyro_dagmix._study.design.comparison import Comparison, Handling
from numpyro_dagmix._study.regression import outcome_prior

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")]
TREATED, OUTCOME = np.array([0, 1, 0, 1, 0, 1]), np.array([0, 1, 1, 0, 1, 0])
TABLE = pd.DataFrame(TINY, columns=list("abc")).assign(t=TREATED, y=OUTCOME)
PAIRS = np.triu_indices(6, 1)


@pytest.fixture(autouse=True)
def strong_clusters(monkeypatch):
    """So that six outcomes move the partition."""
    scales = {"beta": (0.1, 1), "gamma": (0.05, 1), "a": (2.0, 3), "d": (3.0, 3)}
    monkeypatch.setattr(outcome_prior, "GLOBAL_SCALES", scales)
    monkeypatch.setattr(outcome_prior, "WIDE_SD", 1.0)


def run(num_samples):
    prior = dm.Prior(strength=2.0, edges=(1, 2))
    lengths = {"num_warmup": 200, "num_samples": num_samples, "num_chains": 2}
    return dm.estimate_effect(
        TABLE, "t", "y", prior=prior, progress_bar=False, **lengths
    )._posterior


def exact(study):
    """Co-clustering, then each row's own cluster's terms, then the effect for all."""
    model = study.term(6).regression
    draws = reference.draw_prior(
        np.random.default_rng(0), 60_000, model, outcome_prior.NUM_PRODUCTS
    )
    means = (reference.latent_mean(draws, model.features, TREATED, np.full(6, k)) for k in range(6))
    fits = np.array([reference.likelihoods(draws, mean, TREATED, OUTCOME).T for mean in means])
    own = np.tanh(draws.coefficients[:, :, -6:])
    total, sums = 0, np.zeros((60_000, 15 + 12 + 1))
    for blocks in partitions(list(range(6))):
        labels = np.array([next(k for k, b in enumerate(blocks) if row in b) for row in range(6)])
        table = exact_posterior(TINY, strength=2.0, edges=(1, 2), groups=labels).evidence
        weights = table * fits[labels, range(6)].prod(0)
        total += weights
        sums[:, :15] += weights[:, None] * (labels[PAIRS[0]] == labels[PAIRS[1]])
        sums[:, 15:-1] += weights[:, None] * own[:, :, labels].reshape(-1, 12)
    sums[:, -1] = total * np.tanh(draws.coefficients[:, 1, 0])
    return reference.weighted_mean(total, sums / np.maximum(total, 1e-300)[:, None])


def discrepancy(study, truth):
    draws = SimpleNamespace(**jax.tree.map(np.concatenate, study.outcome_draws._asdict()))
    labels = np.concatenate(study.mixture.draws.labels).astype(int)
    own = np.take_along_axis(draws.clusters, labels[:, None], 2).reshape(-1, 12)
    together = labels[:, PAIRS[0]] == labels[:, PAIRS[1]]
    values = np.column_stack([together, np.tanh(own), np.tanh(draws.coefficients[:, 1, 0])])
    return reference.errors_off(values, *truth)


def test_the_mixture_and_the_regression_together(monkeypatch):
    study = run(4000)
    truth = exact(study)
    assert discrepancy(study, truth) < LIMIT
    no_feedback = Handling(feedback=False)
    monkeypatch.setattr(Comparison, "handling", lambda *_: no_feedback)
    assert discrepancy(run(1000), truth) > LIMIT
