from itertools import product

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from built_posteriors import random_dags

import numpyro_dagmix as dm
from numpyro_dagmix._model.graphs import edge_rules
from numpyro_dagmix._queries.effects.questions import contrast_question
from numpyro_dagmix._queries.networks.network import as_network


def random_network(seed, levels=None):
    rng = np.random.default_rng(seed)
    levels = levels or {"a": "xy", "b": "xyz", "c": "xy", "d": "wxyz", "e": "xy"}
    names, dag = list(levels), random_dags(rng, (), len(levels), 0.6)
    parents = {name: [names[p] for p in np.flatnonzero(dag[:, j])] for j, name in enumerate(names)}
    tables = {
        name: rng.dirichlet(np.ones(len(levels[name])), [len(levels[p]) for p in parents[name]])
        for name in names
    }
    return dm.Network(levels, parents, tables)


def joint(network, without=None):
    result = np.ones([len(levels) for levels in network.levels.values()])
    for cell in np.ndindex(result.shape):
        value = dict(zip(network.levels, cell, strict=True))
        for name in set(value) - {without}:
            result[cell] *= network.tables[name][*(value[p] for p in network.parents[name])][
                value[name]
            ]
    return result


@pytest.mark.parametrize("seed", range(4))
def test_effects_match_the_truncated_joint(seed):
    network = random_network(seed)
    for (i, cause), (j, outcome) in product(enumerate("abcde"), repeat=2):
        if i != j:
            response = np.einsum(joint(network, cause), range(5), [i, j])
            expected = response[-1, -1] - response[0, -1]
            assert network.effect(cause, outcome) == pytest.approx(expected, abs=1e-12)
    response = np.einsum(joint(network, "b"), range(5), [1, 3])
    chosen = network.effect("b", "d", treated="x", control="y", outcome_level="x")
    assert chosen == pytest.approx(response[0, 1] - response[1, 1], abs=1e-12)


@pytest.mark.parametrize(
    ("given", "treated", "control"),
    [({"treated": "x"}, "x", "z"), ({"control": "z"}, "x", "z"), ({"treated": "y"}, "y", "x")],
)
def test_a_network_takes_the_ends_of_its_levels_by_default(given, treated, control):
    tables = {"t": [0.3, 0.3, 0.4], "y": [[0.9, 0.1], [0.7, 0.3], [0.2, 0.8]]}
    network = dm.Network({"t": list("xyz"), "y": [0, 1]}, {"y": ["t"]}, tables)
    risk = {"x": 0.1, "y": 0.3, "z": 0.8}
    assert network.effect("t", "y", **given) == pytest.approx(risk[treated] - risk[control])


def test_a_network_and_a_fit_take_the_same_named_control():
    levels = {"t": ["Active", "Placebo"], "y": [0, 1]}
    network = dm.Network(levels, {"y": ["t"]}, {"t": [0.5, 0.5], "y": [[0.2, 0.8], [0.7, 0.3]]})
    assert network.effect("t", "y") == pytest.approx(0.5)
    table = dm.read_table(pd.DataFrame(levels))
    assert (
        contrast_question(table, "t", "y").settings(table, "is")
        == "t is Active rather than Placebo"
    )


def test_rows_follow_their_groups_network():
    networks, sizes = [random_network(0), random_network(1)], [40_000, 20_000]
    simulation = dm.simulate_networks(networks, sizes)
    for group, (network, size) in enumerate(zip(networks, sizes, strict=True)):
        rows, expected = simulation.table[simulation.groups == group], size * joint(network)
        counts = np.zeros(expected.shape)
        np.add.at(counts, tuple(rows[name].cat.codes for name in rows), 1)
        assert len(rows) == size
        assert (np.abs(counts - expected) < 4.5 * np.sqrt(expected) + 2).all()
        edges = simulation.graphs[group].to_series()
        assert set(edges.index[edges]) == set(network.to_networkx().edges)


def test_cohort_is_confounded_with_overlap_and_opposite_effects():
    cohort = dm.simulate_cohort(50_000)
    assert cohort.effect("treated", "recovered").tolist() == pytest.approx([0.45, -0.35])
    yes = (cohort.table == "yes").assign(group=cohort.groups)
    assert yes.groupby(["group", "smoker"]).treated.mean().between(0.3, 0.75).all()
    crude = yes.groupby(["group", "treated"]).recovered.mean().unstack()
    assert (np.abs(crude[True] - crude[False] - [0.45, -0.35]) > 0.05).all()
    rules = edge_rules(cohort.constraints, list(cohort.table), [2] * 8)
    assert not (cohort.graphs & ~rules.allowed).any()


@pytest.mark.parametrize(
    "simulate", [dm.simulate_cohort, lambda rows, seed: dm.simulate_paper(rows, 0.1, seed=seed)]
)
def test_the_seed_decides_the_table(simulate):
    pd.testing.assert_frame_equal(simulate(50, 1).table, simulate(50, 1).table)
    assert not simulate(50, 1).table.equals(simulate(50, 2).table)


def test_paper_generator_has_the_stated_margins_and_density():
    simulation = dm.simulate_paper(200, 0.4, num_clusters=40)
    shares = simulation.table.groupby(simulation.groups).mean().to_numpy()
    assert shares.shape == (40, 10)
    assert 0.4 <= shares.min() < 0.42 < 0.58 < shares.max() <= 0.6
    assert simulation.graphs.sum() / (40 * 45) == pytest.approx(0.2, abs=0.04)


def test_paper_effect_matches_a_simulated_intervention():
    simulation = dm.simulate_paper(100_000, 0.2, num_columns=4, edge_probability=1, num_clusters=1)
    # Nothing confounds the first column, so its effect is a difference of means.
    means = simulation.table.groupby("X1").X3.mean()
    assert simulation.effect("X1", "X3")[0] == pytest.approx(means[1] - means[0], abs=0.015)
    assert simulation.effect("X3", "X1")[0] == 0
    (model,), rng = simulation._models, np.random.default_rng(0)

    def latent(second=None):
        values = rng.normal(size=(100_000, 4))
        for j in range(4):
            values[:, j] += values[:, :j] @ model.weights[:j, j]
            if j == 1 and second is not None:
                values[:, j] = second
        return values

    second = latent()[:, 1]
    means = pd.Series(latent(second)[:, 3] >= model.cuts[3]).groupby(second >= model.cuts[1]).mean()
    assert simulation.effect("X2", "X4")[0] == pytest.approx(means[True] - means[False], abs=0.015)


def test_pgmpy_networks_keep_their_effects(shared):
    from pgmpy.inference import VariableElimination
    from pgmpy.readwrite import BIFReader

    model = BIFReader(str(shared / "data" / "child.bif")).get_model()
    simulation = dm.simulate_networks([model], 100)
    cut, levels = VariableElimination(model.do(["Disease"])), model.states["Disease"]
    low, high = (
        cut.query(["LowerBodyO2"], {"Disease": level}, show_progress=False).values[-1]
        for level in (levels[0], levels[-1])
    )
    assert simulation.table.shape == (100, 20)
    assert simulation.effect("Disease", "LowerBodyO2")[0] == pytest.approx(high - low, abs=1e-6)


AWKWARD = {
    'say "hi" -> {x}\\': ["(1.5, 3]", "(1.5; 3]", "a // b"],
    "<b>x</b> &lt;": ["", " table 1", "=1+1"],
    "defaulted": [False, True],
    "Defaulted\n};": ["only one"],
    "é:$a^$": ["never smoked", "70+"],
    "age": [-1, 5],
    "AGE": ["/*", "*/"],
}


def read_bif(text):
    from pgmpy.readwrite import BIFReader

    return as_network(BIFReader(string=text).get_model(), "model")


@pytest.mark.filterwarnings("error::numpyro_dagmix.DagmixWarning")
def test_pgmpy_reads_bif_back():
    network = random_network(2)
    back = read_bif(network.to_bif())
    assert (back.levels, back.parents) == (network.levels, network.parents)
    np.testing.assert_allclose(joint(back), joint(network), rtol=1e-12)


@pytest.mark.parametrize("seed", range(2))
def test_bif_survives_awkward_names(seed):
    network = random_network(seed, AWKWARD)
    with pytest.warns(dm.DagmixWarning, match="BIF cannot hold"):
        back = read_bif(network.to_bif())
    np.testing.assert_allclose(joint(back), joint(network), rtol=1e-12)
    assert list(back.levels.values())[4] == ("never smoked", "70+")


def test_dot_keeps_awkward_names_as_text():
    import pydot

    network = random_network(0, AWKWARD)
    (parsed,) = pydot.graph_from_dot_data(network.to_dot())
    names = dict(zip([node.get_name() for node in parsed.get_nodes()], AWKWARD, strict=True))
    edges = [(names[e.get_source()], names[e.get_destination()]) for e in parsed.get_edges()]
    assert nx.utils.edges_equal(edges, network.to_networkx().edges)
    assert parsed.get_nodes()[1].get_label() == '"<b>x</b> &amp;lt;"'


COIN = {"a": [0, 1]}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dm.Network(COIN, {}, {"a": [0.5, 0.2]}), "'a' must be 0 or more, and sum to 1"),
        (lambda: dm.Network(COIN, {}, {}), r"'a' needs an array.*\(2,\)"),
        (lambda: dm.Network(COIN, {"a": ["z"]}, {}), "no column 'z'"),
        (lambda: dm.Network(COIN | {"b": "xy"}, {"a": "b", "b": "a"}, {}), "cycle"),
        (lambda: random_network(0).effect("a", "b", outcome_level="q"), "no level 'q'"),
        (lambda: random_network(0).effect("a", "a"), "both 'a'"),
        (lambda: dm.simulate_networks([random_network(0)], [5, 5]), "sizes"),
        (lambda: dm.simulate_networks([random_network(0), random_network(0, COIN)], 5), "'a'"),
        (lambda: dm.simulate_networks(["alarm.bif"], 5), r"networks\[0\] must be"),
        (lambda: dm.simulate_paper(100, 0.9), "quantile"),
        (lambda: dm.simulate_cohort(0), "num_rows"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
