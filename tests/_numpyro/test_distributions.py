import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive
from scipy.stats import chisquare

import numpyro_dagmix as dm

RNG = np.random.default_rng(0)
# Column 0 has the parents 2 and 1, in that order.
PARENTS = [(2, 1), (), (1,)]
TABLES = [RNG.dirichlet([3, 3], (2, 3)), RNG.dirichlet([3, 3, 3]), RNG.dirichlet([3, 3], 3)]
GRID = np.array(list(itertools.product(range(2), range(3), range(2))))
JOINT = np.array([TABLES[0][c, b, a] * TABLES[1][b] * TABLES[2][b, c] for a, b, c in GRID])


def follows(samples, grid, probabilities):
    counts = (np.asarray(samples)[:, None] == grid).all(-1).sum(0)
    assert counts.sum() == len(samples)
    return chisquare(counts, probabilities / probabilities.sum() * len(samples)).pvalue > 1e-3


def test_dag_probabilities_and_samples():
    network = dm.CategoricalDAG(PARENTS, TABLES)
    np.testing.assert_allclose(np.exp(network.log_prob(GRID)), JOINT, rtol=1e-5)
    assert follows(network.sample(jax.random.key(0), (20_000,)), GRID, JOINT)
    lenient = dm.CategoricalDAG(PARENTS, TABLES, validate_args=False)
    assert np.isneginf(lenient.log_prob(np.array([[0, 3, 0], [-1, 0, 0]]))).all()


@pytest.mark.parametrize("missing", [-1, np.nan])
def test_a_missing_code_is_explained(missing):
    with pytest.raises(ValueError, match="missing cells.*DAGMixtureBlock"):
        dm.CategoricalDAG(PARENTS, TABLES).log_prob(np.array([[0, missing, 0]]))


def test_dag_batches_broadcast_and_cross_jit():
    other = np.array([0.2, 0.3, 0.5])
    network = dm.CategoricalDAG(PARENTS, [TABLES[0], np.stack([TABLES[1], other]), TABLES[2]])
    found = jax.jit(lambda d: d.log_prob(GRID[:, None]))(network)
    second = JOINT * (other / TABLES[1])[GRID[:, 1]]
    np.testing.assert_allclose(np.exp(found), np.c_[JOINT, second], rtol=1e-5)
    assert follows(network.sample(jax.random.key(1), (20_000,))[:, 1], GRID, second)


@pytest.mark.parametrize(
    ("parents", "tables", "message"),
    [
        ([(1,), (0,)], [np.eye(2), np.eye(2)], "cycle"),
        ([(), (0,)], [[0.5, 0.5], [0.5, 0.5]], r"tables\[1\] must end in the shape \(2, 2\)"),
        ([(), (5,)], [[0.5, 0.5], np.eye(2)], r"parents\[1\]"),
        ([()], [[0.5, 0.6]], r"tables\[0\] must be probabilities"),
    ],
)
def test_bad_networks_are_refused(parents, tables, message):
    with pytest.raises(ValueError, match=message):
        dm.CategoricalDAG(parents, tables)


def seating_probability(labels, alpha, slots):
    probability = 1.0
    for row, label in enumerate(labels):
        before = labels[:row]
        weight = before.count(label) or alpha / (slots - len(set(before)))
        probability *= weight / (row + alpha)
    return probability


@pytest.mark.parametrize("slots", [2, 4])
def test_partition_follows_the_restaurant(slots):
    grid = list(itertools.product(range(slots), repeat=4))
    exact = np.array([seating_probability(labels, 1.7, slots) for labels in grid])
    assert math.isclose(exact.sum(), 1) == (slots == 4)
    partition = dm.Partition(1.7, 4, slots)
    np.testing.assert_allclose(np.exp(partition.log_prob(np.array(grid))), exact, rtol=1e-5)
    assert follows(partition.sample(jax.random.key(0), (30_000,)), np.array(grid), exact)


def test_a_list_of_concentrations_is_a_batch():
    labels = (0, 0, 1)
    expected = [seating_probability(labels, alpha, 4) for alpha in (1, 2)]
    found = dm.Partition([1, 2.0], 3, 4).log_prob(np.array(labels))
    np.testing.assert_allclose(np.exp(found), expected, rtol=1e-5)


def test_plates_and_predictive():
    def model():
        with numpyro.plate("studies", 2):
            alpha = numpyro.sample("alpha", dist.Gamma(3, 1))
            labels = numpyro.sample("labels", dm.Partition(alpha, 5, 3))
        with numpyro.plate("rows", 5):
            certain = jnp.eye(3)[labels[0]]
            numpyro.sample("table", dm.CategoricalDAG(PARENTS, [TABLES[0], certain, TABLES[2]]))

    draws = Predictive(model, num_samples=7)(jax.random.key(0))
    assert draws["labels"].shape == (7, 2, 5)
    np.testing.assert_array_equal(draws["table"][..., 1], draws["labels"][:, 0])
