"""The plain equations against independent code, and each fast form against them."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from built_posteriors import build, random_dags
from enumeration import log_likelihoods
from hypothesis import given, settings
from hypothesis import strategies as st

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc import counts, dags
from numpyro_dagmix._mcmc import dags as edges
from numpyro_dagmix._mcmc.plan import PAPER_MIX, cumulative_mix
from numpyro_dagmix._mcmc.scores import count_patterns, empty_members, list_members
from numpyro_dagmix._model import equations
from numpyro_dagmix._model.graphs import edge_rules, pack, unpack
from numpyro_dagmix._model.target import make_target
from numpyro_dagmix._queries.counting import network_blocks, occupied
from numpyro_dagmix._table.table import Column
from numpyro_dagmix._xla.noise import substream

NAMES, LEVELS, ROWS = "abcd", (2, 2, 3, 4), 30
MIX = cumulative_mix(PAPER_MIX)


def cases(test):
    seeds = given(st.integers(0, 2**32 - 1))
    return settings(derandomize=True, deadline=None, max_examples=15)(seeds(test))


def lists(graph):
    return [np.flatnonzero(column).tolist() for column in graph.T]


def case(seed):
    rng = np.random.default_rng(seed)
    rows, graph = rng.integers(LEVELS, size=(ROWS, 4)), random_dags(rng, (), 4, 0.5)
    rules = edge_rules(dm.Constraints(), NAMES, LEVELS)
    target = make_target(rows.astype(np.int8), LEVELS, dm.Prior(), rules)
    return rows, graph, float(np.float32(rng.lognormal())), target


@cases
def test_the_marginal_likelihood_is_the_product_of_the_predictives(seed):
    rows, graph, strength, _ = case(seed)
    model = LEVELS, lists(graph), strength
    chances = [equations.predictive_in_cluster(x, rows[:i], *model) for i, x in enumerate(rows)]
    assert chances[0] == pytest.approx(equations.predictive_in_new_cluster(LEVELS))
    expected = log_likelihoods(rows, LEVELS, [graph], strength)[0]
    assert np.log(chances).sum() == pytest.approx(expected)
    assert equations.log_marginal_likelihood(rows, *model) == pytest.approx(expected)


@jax.jit
def first_row_predictive(target, parents, strength):
    zero, codes = np.int32(0), counts.pad_rows(target.codes)
    one = np.zeros(ROWS, np.int32), parents[None], zero[None], zero + 1, strength
    clusters = counts.Clusters(codes, *one)
    found, layout = counts.add_rows(*counts.empty_counts(target, 1), target, clusters)
    row = counts.view(layout, zero, counts.row_codes(codes, zero), zero)
    return counts.predictive(found, layout, target, row, np.float32(1), False)


@cases
def test_the_sweep_s_predictive(seed):
    rows, graph, strength, target = case(seed)
    expected = equations.predictive_in_cluster(rows[0], rows[1:], LEVELS, lists(graph), strength)
    for form in target, replace(target, region=1):  # the second hashes its tables
        found = first_row_predictive(form, pack(graph), np.float32(strength))
        found *= equations.predictive_in_new_cluster(LEVELS)
        assert found == pytest.approx(expected, rel=1e-4)


@jax.jit
def dag_steps(streams, target, parents, count, strength):
    """Each stream's proposal from one DAG, and whether the sampler takes it."""
    held = count_patterns(target, np.zeros(ROWS, np.int32), 1)
    members = empty_members(target, target.codes)
    members = list_members(members, held, np.int32(0), target.num_patterns)

    def step(stream):
        move = edges.propose(substream(stream, 0), target.graphs, parents, count, MIX)
        return move, dags.update_graph(stream, members, target, parents, strength, MIX, 1)[
            1
        ].accepted

    return jax.lax.map(step, streams)


@cases
def test_the_sweep_accepts_a_dag_by_the_ratio(seed):
    rows, graph, strength, target = case(seed)
    streams = np.random.default_rng(seed).integers(2**32, size=(40, 2), dtype=np.uint32)
    moves, accepted = jax.device_get(
        dag_steps(streams, target, pack(graph), np.int32(graph.sum()), np.float32(strength))
    )
    assert moves.valid.any() and not accepted[~moves.valid].any()
    for k in np.flatnonzero(moves.valid):
        parents, (child, parent) = pack(graph), moves.columns[k]
        parents[moves.columns[k]] = moves.parents[k]
        new = unpack(parents)
        # An insertion picks among all columns, and the other moves among the child's parents.
        forward = 4 if new.sum() > graph.sum() else graph[:, child].sum()
        backward = (
            4 if new.sum() < graph.sum() else new[:, parent if new[child, parent] else child].sum()
        )
        model = lists(graph), lists(new), strength, target.graphs.edge_weights
        ratio = equations.log_dag_ratio(rows, LEVELS, *model, np.log(forward / backward))
        assert accepted[k] == (moves.threshold[k] < ratio)


@cases
def test_a_fit_s_tables(seed):
    rows, graph, strength, _ = case(seed)
    columns = [Column(name, tuple(range(count))) for name, count in zip(NAMES, LEVELS, strict=True)]
    stats, labels = {"strength": np.full((1, 1), strength)}, np.zeros((1, 1, ROWS), int)
    posterior = build(labels, graph, codes=rows, columns=columns, stats=stats)
    ((_, networks),) = network_blocks(posterior, occupied(posterior))
    every, dag = np.indices(LEVELS).reshape(4, -1), lists(graph)
    for child, table in enumerate(equations.table_posterior(rows, LEVELS, dag, strength)):
        found = networks.shapes[networks.cells(every.T)[0, child]]
        np.testing.assert_allclose(found, table[tuple(every[[*dag[child], child]])])


@cases
def test_a_network_s_effect(seed):
    rows, graph, strength, _ = case(seed)
    dag = lists(graph)
    shapes = equations.table_posterior(rows, LEVELS, dag, strength)
    tables = [table / table.sum(-1, keepdims=True) for table in shapes]
    network = dm.Network(
        {name: range(count) for name, count in zip(NAMES, LEVELS, strict=True)},
        {name: [NAMES[k] for k in parents] for name, parents in zip(NAMES, dag, strict=True)},
        dict(zip(NAMES, tables, strict=True)),
    )
    for treatment, outcome in (0, 1), (1, 0):
        expected = equations.causal_effect(dag, tables, treatment, outcome)
        assert network.effect(NAMES[treatment], NAMES[outcome]) == pytest.approx(
            expected, abs=1e-12
        )
