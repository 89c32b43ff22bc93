"""Draws of a table from the prior, against enumeration."""

import itertools
from collections import Counter

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from enumeration import LEVELS, TINY, all_dags, beta_binomial, log_likelihoods
from scipy.special import softmax
from scipy.stats import chisquare
from shared_enumeration import family_likelihood

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._numpyro.prior_tables import GraphSampler, draw_tables
from numpyro_dagmix._table.table import Column, Scale, Table


def problem(table=TINY, constraints=None, **prior):
    return Problem(dm.read_table(table), choose(dm.Prior(**prior), constraints, "auto"))


@pytest.mark.parametrize(
    ("constraints", "keep"),
    [
        (None, lambda graph: True),
        (dm.Constraints(responses="2"), lambda graph: not graph[2].any()),
        (
            dm.Constraints(required=[(0, 1)], max_parents=1),
            lambda graph: graph[0, 1] and graph.sum(0).max() <= 1,
        ),
    ],
)
def test_graphs_follow_their_prior(constraints, keep):
    sampler, rng = GraphSampler(problem(TINY, constraints, edges=(1, 2))), np.random.default_rng(0)
    dags = (sampler.draw(rng) for _ in range(2000))
    found = Counter(frozenset((p, c) for c in dag for p in dag[c]) for dag in dags)
    graphs = all_dags(3, keep)
    counts = [found[frozenset(map(tuple, np.argwhere(graph).tolist()))] for graph in graphs]
    assert chisquare(counts, 2000 * softmax(beta_binomial(graphs, 1, 2))).pvalue > 1e-3


def test_two_rows_of_a_cluster_follow_the_marginal_likelihood():
    labels, rng = np.tile([3, 0, 3], (1500, 1)), np.random.default_rng(0)
    tables, _ = draw_tables(problem(strength=2.0, edges=(1, 2)), labels, rng)
    graphs, cells = all_dags(3), list(itertools.product(*map(range, LEVELS)))
    prior, expected = softmax(beta_binomial(graphs, 1, 2)), np.zeros(8)
    for other in cells:  # by symmetry, only the columns in which two rows agree matter
        chance = prior @ np.exp(log_likelihoods([cells[0], other], LEVELS, graphs, 2.0))
        expected[np.equal(other, 0) @ [1, 2, 4]] += len(cells) * chance

    def fit(row):
        agreeing = np.bincount((tables[:, 0] == tables[:, row]) @ [1, 2, 4], minlength=8)
        return chisquare(agreeing, len(tables) * expected).pvalue

    assert fit(2) > 1e-3 > fit(1)


def mixed_problem():
    """A number, on a scale of its own, that is cut where its score is 0; and a binary column."""
    columns = Column("x", ("low", "high"), (14.5,)), Column("c", (0, 1))
    numbers, scales = {"x": np.array([14.0, 15.0])}, {"x": Scale((14.5, 24.5), (0.0, 1.0))}
    codes = np.int8([[0, 0], [1, 1]])
    table = Table(codes, columns, pd.RangeIndex(2), numbers=numbers, scales=scales)
    return Problem(table, choose(dm.Prior(strength=2.0, sharing=True), None, "auto"))


def shared_density(values, blocks):
    """Of some rows of (x, c), summed over the graph, the columns that differ and the subsets."""

    def family(child, parents, rows):
        return family_likelihood(values[:, rows], (None, 2), child, parents, 2.0)

    total = 0
    for graph in ((), ()), ((1,), ()), ((), (0,)):
        (x_shared, x_differs), (c_shared, c_differs) = (
            (
                family(child, parents, [0, 1]),
                np.prod([family(child, parents, b) + family(child, (), b) for b in blocks], 0)
                / 2 ** len(blocks),
            )
            for child, parents in enumerate(graph)
        )
        total += (x_shared * c_shared + x_differs * c_differs) / 3
        total += (x_shared * c_differs + x_differs * c_shared) / 6
    return total / 3


@pytest.mark.parametrize("labels", [[0, 0], [0, 1]])
def test_two_rows_with_a_number_follow_the_marginal_likelihood_of_shared_columns(labels):
    rng = np.random.default_rng(0)
    codes, numbers = draw_tables(mixed_problem(), np.tile(labels, (2000, 1)), rng)
    scores = (numbers["x"] - 14.5) / 10
    np.testing.assert_array_equal(codes[..., 0], scores > 0)

    def cell(x, c):
        near, same_side = np.abs(x[:, 0] - x[:, 1]) < 0.8, (x[:, 0] > 0) == (x[:, 1] > 0)
        return np.c_[near, same_side, np.abs(x[:, 0]) < 1, c[:, 0] == c[:, 1]] @ [1, 2, 4, 8]

    # A Monte Carlo integral, from a long-tailed proposal.
    x, c = rng.standard_cauchy((40_000, 2)), rng.integers(2, size=(40_000, 2))
    found = np.bincount(cell(scores, codes[..., 1]), minlength=16)

    def fit(blocks):
        weights = shared_density(np.stack([x, c], -1), blocks) * (1 + x**2).prod(1)
        expected = np.bincount(cell(x, c), weights / weights.sum() * found.sum(), 16)
        return chisquare(found[expected > 0], expected[expected > 0]).pvalue

    together, apart = fit([[0, 1]]), fit([[0], [1]])
    assert (together > 1e-3 > apart) if labels[1] == 0 else (apart > 1e-3 > together)


@pytest.mark.parametrize("width", [1, 12, 13, 100])
def test_the_default_prior_can_be_drawn_from_at_any_width(width):
    table, labels = np.tile([[0], [1]], width), np.zeros((3, 50), int)
    drawn, _ = draw_tables(problem(table), labels, np.random.default_rng(0))
    assert drawn.shape == (3, 50, width) and set(np.unique(drawn)) == {0, 1}


def test_priors_that_cannot_be_drawn_from_are_refused(monkeypatch):
    monkeypatch.setattr("numpyro_dagmix._numpyro.prior_tables.MOST_TRIES", 20)
    table, labels, rng = np.tile([[0], [1]], 30), np.zeros((1, 2), int), np.random.default_rng(0)
    with pytest.raises(ValueError, match="favours dense ones"):
        draw_tables(problem(table, edges=(1, 1), sharing=False), labels, rng)
    with pytest.raises(ValueError, match="no prior to draw from"):
        draw_tables(problem(strength="tuned"), labels, rng)


@pytest.mark.slow
def test_the_table_and_the_sites_share_their_labels():
    def model(size):
        labels = numpyro.sample("labels", dm.Partition(1.0, size, 4))
        numpyro.sample("y", dist.Normal(labels, 0.01))

    # With so little strength, a cluster's rows are all alike.
    kernel = dm.ComposedGibbs(model, TINY, prior=dm.Prior(strength=1e-6))
    draws = kernel.prior_predictive(200)(jax.random.key(0), size=2)
    same = np.abs(np.diff(draws["y"]))[:, 0] < 0.5
    alike = (draws["table"][:, 0] == draws["table"][:, 1]).all(-1)
    assert alike[same].all() and alike[~same].mean() < 0.25
