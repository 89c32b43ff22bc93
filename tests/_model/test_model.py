"""Priors, constraints, graphs, counts and scores."""

import itertools

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from enumeration import all_dags, beta_binomial, family_log_likelihood
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import gammaln, softmax
from scipy.stats import kstest

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc.dags import update_graph
from numpyro_dagmix._mcmc.plan import FULL_MIX, cumulative_mix
from numpyro_dagmix._mcmc.scores import count_patterns, empty_members, list_members, log_rising
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS, edge_rules, pack, unpack
from numpyro_dagmix._model.prior import edge_count_weights
from numpyro_dagmix._model.target import make_target
from numpyro_dagmix._xla import noise

QUICK = settings(derandomize=True, deadline=None, max_examples=40)
NAMES = list("abcd")


def target_of(codes, levels, constraints=None, prior=None):
    names = [str(j) for j in range(len(levels))]
    rules = edge_rules(constraints or dm.Constraints(), names, levels)
    return make_target(codes.astype(np.int8), tuple(levels), prior or dm.Prior(), rules), rules


def test_the_papers_graph_prior():
    graphs = all_dags(4)
    weights = edge_count_weights(dm.Prior.paper(), 4)[graphs.sum((1, 2))]
    np.testing.assert_allclose(softmax(weights), np.exp(beta_binomial(graphs, 1, 8)))


@pytest.mark.parametrize("parents", [0.1, 0.5, 1.2])
def test_the_sparse_prior_has_the_mean_it_is_given(parents):
    edges = all_dags(4).sum((1, 2))
    weights = edge_count_weights(dm.Prior(expected_parents=parents), 4)[edges]
    assert softmax(weights) @ edges / 4 == pytest.approx(parents, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strength": 0}, "strength"),
        ({"strength": "auto"}, "strength"),
        ({"edges": (1, 2, 3)}, "edges"),
        ({"edges": (1, 2), "expected_parents": 1}, "give one"),
        ({"concentration": (1, float("nan"))}, "concentration"),
    ],
)
def test_bad_priors_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dm.Prior(**options)


@pytest.mark.parametrize(
    ("options", "edges"),
    [
        ({"responses": ["a"], "tiers": [], "required": []}, "ba bc bd ca cb cd da db dc"),
        ({"exogenous": ["a", "b"]}, "ac ad bc bd cd dc"),
        ({"tiers": [["a"], ["b", "c"]]}, "ab ac ad bc bd cb cd da db dc"),
        ({"forbidden": [("a", "b")], "required": [("c", "d")]}, "ac ad ba bc bd ca cb cd da db"),
        ({"max_parents": 0}, ""),
    ],
)
def test_constraints_allow_these_edges(options, edges):
    allowed = edge_rules(dm.Constraints(**options), NAMES, [2] * 4).allowed
    assert [NAMES[u] + NAMES[v] for u, v in np.argwhere(allowed)] == edges.split()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"responses": ["aa"]}, "responses: there is no column 'aa'. Did you mean 'a'"),
        ({"responses": ["a"], "required": [("a", "b")]}, "'a' -> 'b' is ruled out by responses"),
        ({"tiers": [["b"], ["a"]], "required": [("a", "b")]}, "ruled out by tiers"),
        ({"required": [("a", "b"), ("b", "c"), ("c", "a")]}, "cycle"),
        ({"required": [("a", "c"), ("b", "c")], "max_parents": 1}, "'c' has 2 required"),
        ({"tiers": [["a"], ["a"]]}, "'a' is in two tiers"),
        ({"tiers": ["a", "b"]}, "tiers must be a list such as"),
        ({"forbidden": ("a", "b")}, "forbidden must be a list such as"),
        ({"max_parents": -1}, "max_parents"),
    ],
)
def test_contradictions_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        edge_rules(dm.Constraints(**options), NAMES, [2] * 4)


@QUICK
@given(st.integers(1, 70).flatmap(lambda width: arrays(bool, (2, width, width))))
def test_packing_graphs_loses_nothing(adjacency):
    np.testing.assert_array_equal(unpack(pack(adjacency)), adjacency)


@jax.jit
def scores_of(target, labels, parents, strength):
    members = empty_members(target, target.codes)
    counts = count_patterns(target, labels, 2)
    members = list_members(members, counts, np.int32(1), target.num_patterns)
    stream, mix = np.uint32([0, 0]), cumulative_mix(FULL_MIX)
    members, graph = update_graph(stream, members, target, parents, strength, mix, 0)
    return graph.scores.value(), members.table.any() | members.totals.any()


@QUICK
@given(st.integers(0, 2**32 - 1), st.lists(st.integers(2, 9), min_size=5, max_size=5))
def test_scores_match_plain_counting(seed, levels):
    rng = np.random.default_rng(seed)
    codes = rng.integers(levels, size=(25, 5))[rng.integers(25, size=60)]
    labels, strength = np.int32(rng.random(60) < 0.7), np.exp(rng.normal(0, 3))
    graph = np.triu(rng.random((5, 5)) < 0.6, 1)
    target = target_of(codes, levels)[0]
    found, dirty = scores_of(target, labels, pack(graph), np.float32(strength))
    expected = [
        family_log_likelihood(codes[labels == 1], levels, j, np.flatnonzero(graph[:, j]), strength)
        for j in range(5)
    ]
    np.testing.assert_allclose(found, expected, atol=2e-3 + 2e-5 * strength)
    assert not dirty


def test_scores_match_pgmpy():
    from pgmpy.structure_score import BDeu

    codes = np.random.default_rng(0).integers([2, 3, 4, 2, 3], size=(60, 5))
    graph = np.triu(np.ones((5, 5), bool), 2)
    found, _ = scores_of(
        target_of(codes, [2, 3, 4, 2, 3])[0], np.ones(60, np.int32), pack(graph), 2.5
    )
    peer = BDeu(pd.DataFrame(codes).astype("category"), equivalent_sample_size=2.5)
    expected = [peer.local_score(j, tuple(np.flatnonzero(graph[:, j]).tolist())) for j in range(5)]
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("pseudo", [1e-5, 0.3, 1.0, 40.0])
def test_float32_keeps_differences_at_a_million(pseudo):
    target = target_of(np.zeros((10**6, 1)), [1])[0]
    counts = np.int32([0, 1, 2, 7, 999, 999_999, 10**6])
    whole, rest = log_rising(counts, np.float32(pseudo), jax.device_put(target.log_gamma))
    expected = gammaln(counts + pseudo) - gammaln(pseudo)
    np.testing.assert_allclose(np.float64(whole) + np.float64(rest), expected, rtol=0, atol=2e-4)


@jax.jit
def prior_walk(stream, target):
    members, mix = empty_members(target, target.codes), cumulative_mix(FULL_MIX)

    def step(parents, index):
        stream_here = noise.substream(stream, index)
        parents = update_graph(stream_here, members, target, parents, 1.0, mix, 300)[1].parents
        return parents, parents

    return jax.lax.scan(step, target.graphs.required, np.arange(300))[1]


@settings(QUICK, max_examples=6)
@given(st.integers(0, 2**32 - 1), st.integers(2, 9))
def test_wide_graphs_stay_acyclic_and_obey_the_rules(seed, most):
    rng = np.random.default_rng(seed)
    a, b, c, d, *rest = map(str, rng.permutation(40))
    constraints = dm.Constraints(
        responses=[a],
        exogenous=[b, c],
        tiers=[rest[:9], rest[9:20]],
        required=[(b, d)],
        max_parents=most,
    )
    prior, levels = dm.Prior(expected_parents=4), rng.integers(2, 9, size=40)
    target, rules = target_of(np.zeros((2, 40)), levels, constraints, prior)
    graphs = unpack(np.asarray(prior_walk(np.uint32([seed, 1]), target)))
    assert all(nx.is_directed_acyclic_graph(nx.DiGraph(graph)) for graph in graphs[::10])
    assert not (graphs & ~rules.allowed).any() and graphs[:, int(b), int(d)].all()
    assert 2 <= graphs.sum(1).max() <= most
    assert (np.where(graphs, levels[:, None], 1).prod(1) * levels).max() <= MAX_TABLE_CELLS


def test_a_wide_prior_has_the_mean_it_is_given():
    target, _ = target_of(np.zeros((2, 40)), [2] * 40, prior=dm.Prior(expected_parents=1))
    graphs = unpack(np.asarray(prior_walk(np.uint32([3, 1]), target)))[10:]
    # A draw's mean has a spread of about 0.15, and some 100 draws are independent.
    assert graphs.sum(1).mean() == pytest.approx(1, abs=0.06)
    assert graphs[:, 32:].sum(1).mean() == pytest.approx(8 / 40, abs=0.03)


def test_noise_is_uniform_and_its_streams_are_unrelated():
    stream, counters = np.uint32([1, 2]), np.arange(100_000)
    draws = np.array([noise.uniform(noise.substream(stream, k), counters) for k in range(4)])
    assert kstest(draws.ravel(), "uniform").pvalue > 1e-3
    lagged = [np.roll(row, lag) for row, lag in itertools.product(draws, range(3))]
    assert np.abs(np.corrcoef(lagged) - np.eye(12)).max() < 4.5 / np.sqrt(len(counters))


@pytest.mark.parametrize("shape", [1e-4, 0.4, 3.0, 1e5])
def test_gamma_variates(shape):
    draws = noise.log_gamma(np.uint32([5, 6]), np.full(50_000, shape, np.float32))
    assert kstest(np.float64(draws), "loggamma", (shape,)).pvalue > 1e-3
