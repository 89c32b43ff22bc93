from itertools import combinations, product

import networkx as nx
import numpy as np
import pytest
from built_posteriors import build, noisy_labels, random_dags
from hypothesis import given, settings
from hypothesis import strategies as st

import numpyro_dagmix as dm
from numpyro_dagmix._model.graphs import unpack
from numpyro_dagmix._queries.edges import cpdag
from numpyro_dagmix._xla import arrays


def graph(width, *edges):
    result = np.zeros((width, width), bool)
    for edge in edges:
        result[edge] = True
    return result


def fit_of(graphs, **fields):
    """One cluster, whose graph takes these values in turn."""
    return dm.Fit(build(np.zeros((1, len(graphs), 4), int), np.array(graphs)[:, None], **fields))


@pytest.mark.parametrize("width", [1, 4, 35])
def test_edge_probabilities_are_shares_of_draws(width, monkeypatch):
    monkeypatch.setattr(arrays, "BLOCK_CELLS", 500)
    posterior = build(noisy_labels(np.repeat([0, 1], [5, 4]), (2, 15)), width=width)
    fit, graphs, labels = dm.Fit(posterior), unpack(posterior.draws.parents), posterior.draws.labels
    expected = np.mean([graphs[draw][labels[draw]] for draw in np.ndindex(2, 15)], axis=0)
    assert fit.edge_probabilities().dims == ("subject", "parent", "child")
    np.testing.assert_allclose(fit.edge_probabilities(), expected)
    np.testing.assert_allclose(fit.edge_probabilities(subjects=[7, 2]), expected[[7, 2]])
    np.testing.assert_allclose(fit.edge_probabilities("average"), expected.mean(0))
    by_cluster = [expected[:5].mean(0), expected[5:].mean(0)]
    np.testing.assert_allclose(fit.edge_probabilities("cluster"), by_cluster)
    np.testing.assert_allclose(fit.adjacency_probabilities(), expected + expected.swapaxes(1, 2))
    np.testing.assert_array_equal(fit.graphs("subject", threshold=0.6), expected > 0.6)


def test_a_cycle_loses_its_least_probable_edge():
    a, b, c = (0, 1), (1, 2), (2, 0)
    fit = fit_of([graph(3, a, b)] * 4 + [graph(3, b, c)] * 3 + [graph(3, c, a)] * 3)
    with pytest.warns(dm.DagmixWarning, match="cycle.*'c2' -> 'c0'"):
        np.testing.assert_array_equal(fit.graphs()[0], graph(3, a, b))


def test_estimates_keep_the_limit_on_parents():
    a, b = (0, 2), (1, 2)
    fit = fit_of([graph(3, a)] * 2 + [graph(3, b)] * 3, constraints=dm.Constraints(max_parents=1))
    with pytest.warns(dm.DagmixWarning, match="'c0' -> 'c2'"):
        np.testing.assert_array_equal(fit.graphs(threshold=0.3)[0], graph(3, b))


def test_an_edge_of_unknown_direction_survives_by_adjacency():
    fit = fit_of([graph(2, (0, 1))] * 4 + [graph(2, (1, 0))] * 5 + [graph(2)])
    assert not fit.graphs().any()
    np.testing.assert_array_equal(fit.graphs(rule="adjacency")[0], graph(2, (1, 0)))
    np.testing.assert_array_equal(fit.cpdags()[0], graph(2, (0, 1), (1, 0)))


def test_constraints_direct_the_cpdag():
    path = graph(3, (0, 1), (1, 2))
    np.testing.assert_array_equal(fit_of([path]).cpdags()[0], path | path.T)
    constrained = fit_of([path], constraints=dm.Constraints(exogenous=["c0"]))
    np.testing.assert_array_equal(constrained.cpdags()[0], path)


def colliders(dag):
    return {
        (a, b, child)
        for child in range(len(dag))
        for a, b in combinations(np.flatnonzero(dag[:, child]), 2)
        if not dag[a, b] and not dag[b, a]
    }


def equivalent_union(dag, allowed):
    union, edges = np.zeros_like(dag), [tuple(edge) for edge in np.argwhere(dag)]
    for choice in product(*[[e, e[::-1]] if allowed[e[::-1]] else [e] for e in edges]):
        other = graph(len(dag), *choice)
        if colliders(other) == colliders(dag) and nx.is_directed_acyclic_graph(nx.DiGraph(choice)):
            union |= other
    return union


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.15, 0.4]))
def test_cpdag_is_the_union_of_the_allowed_equivalent_dags(seed, banned):
    rng = np.random.default_rng(seed)
    dag = random_dags(rng, (), 5, 0.6)
    allowed = dag | (rng.random(dag.shape) >= banned)
    np.testing.assert_array_equal(cpdag(dag, allowed), equivalent_union(dag, allowed))


def test_cpdag_uses_the_rule_that_only_constraints_reach():
    dag = graph(4, (0, 1), (0, 2), (0, 3), (2, 3), (3, 1))
    allowed = ~graph(4, (3, 2), (1, 3))
    assert not cpdag(dag, allowed)[1, 0]
    np.testing.assert_array_equal(cpdag(dag, allowed), equivalent_union(dag, allowed))


def test_network_has_the_posterior_mean_tables_of_its_cluster():
    codes = np.array([[1, -1], [0, 0], [0, 0], [0, 1], [1, 1], [0, -1]])
    labels, stats = [[[1, 0, 0, 0, 1, 0]] * 4], {"strength": np.full((1, 4), 2.0)}
    posterior = build(labels, graph(2, (0, 1)), codes=codes, stats=stats)
    posterior.draws.imputed[0] = [[0, 1], [0, 1], [0, 1], [0, 0]]
    network = dm.Fit(posterior).network(0)
    assert network.parents == {"c0": (), "c1": ("c0",)}
    np.testing.assert_allclose(network.tables["c0"], [5 / 6, 1 / 6])
    np.testing.assert_allclose(network.tables["c1"], [[2.75 / 5, 2.25 / 5], [0.5, 0.5]])
