"""`fit.subgroups()`, on draws that are built by hand."""

import itertools
from dataclasses import replace

import hand_built
import numpy as np
import pandas as pd
import pytest
from built_posteriors import build, noisy_labels
from conftest import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import beta

import numpyro_dagmix as dm
from numpyro_dagmix._queries import matching
from numpyro_dagmix._queries import subgroups as subgroup_draws
from numpyro_dagmix._run.settings import Run
from numpyro_dagmix._xla import arrays

pytestmark = [
    pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]
SHAPE, TRUTH = (4, 50), np.repeat([0, 1, 2], [100, 60, 40])
EXACT = np.broadcast_to(TRUTH, (*SHAPE, len(TRUTH)))


def subgroups(labels, *graphs, **fields):
    return dm.Fit(build(labels, *graphs, **fields)).subgroups()


def overlapping(rows=600, seed=0):
    """Each row's chances of three subgroups, of which the likeliest has 0.7, and draws of them."""
    rng = np.random.default_rng(seed)
    chances = rng.dirichlet([0.9, 0.5, 0.3], rows)
    return chances, (rng.random((*SHAPE, rows, 1)) > chances.cumsum(1)).sum(-1)


@pytest.mark.parametrize("sampled_rows", [4000, 300])
def test_overlapping_subgroups_are_found_where_the_partition_has_one(monkeypatch, sampled_rows):
    monkeypatch.setattr(matching, "SAMPLED_ROWS", sampled_rows)
    chances, labels = overlapping()
    fit = dm.Fit(build(labels))
    assert fit.partition().max() == 0
    expected = (labels[..., None] == np.arange(3)).mean((0, 1))
    np.testing.assert_allclose(fit.subgroups().membership(), expected)
    summary = fit.subgroups().summary()
    np.testing.assert_allclose(summary["share"], expected.mean(0))
    assert (summary["stability"] == 1).all() and (summary["split"] == 0).all()
    assert (abs(summary["share"] - chances.mean(0)) < 4 * summary["mc_error"]).all()


def test_with_a_fixed_number_every_cluster_is_a_subgroup_however_small_or_blurred():
    labels = np.where(TRUTH == 0, 0, np.random.default_rng(0).integers(1, 3, EXACT.shape))
    labels[np.arange(4)[:, None], np.arange(50), np.arange(50)] = 3  # a lone row, never the same
    assert len(subgroups(labels)) < 4
    found = subgroups(labels, run=Run(num_subgroups=4))
    assert len(found) == 4 and (found.summary()["stability"] == 1).all()
    shares = found.summary()["share"]
    np.testing.assert_allclose([shares[0], shares[1] + shares[2], shares[3]], [0.495, 0.5, 0.005])
    np.testing.assert_allclose(found.membership().sum("subgroup"), 1)


def test_clusters_that_swap_numbers_keep_their_own_graphs():
    truth = np.repeat([0, 1], 50)
    labels = noisy_labels(truth, SHAPE, noise=0.3, clusters=2)
    posterior = build(labels)
    first = np.take_along_axis(posterior.draws.labels, (labels == 0).argmax(-1)[..., None], -1)
    assert 0.3 < first.mean() < 0.7  # the larger cluster is now one, now the other
    graphs = np.zeros((*SHAPE, 3, 3, 3), bool)
    graphs[..., 0, 1] = np.arange(3) == first
    found = subgroups(labels, graphs)
    own = found.membership()[:50].mean("subject").argmax("subgroup").item()
    edge = found.edge_probabilities().sel(parent="c0", child="c1")
    assert (edge[own], edge[1 - own]) == (1, 0)
    assert found.network(own).parents["c1"] == ("c0",) and not found.network(1 - own).parents["c1"]


def test_a_spare_cluster_that_comes_and_goes_is_no_subgroup():
    rng = np.random.default_rng(0)
    sizes = rng.uniform(0, 0.3, (*SHAPE, 1)) * (rng.random((*SHAPE, 1)) < 0.7)
    found = subgroups((rng.random((*SHAPE, 400)) < sizes).astype(int))
    assert len(found) == 1 and found.summary()["share"].item() > 0.99
    assert 0.5 < found.summary()["split"].item() < 0.75
    assert repr(found).startswith("No distinct subgroups") and "is split" in repr(found)


def test_a_few_outlying_rows_are_in_no_subgroup():
    labels = EXACT.copy()
    labels[..., :3] = 3
    found = subgroups(labels)
    assert len(found) == 3
    np.testing.assert_array_equal(found.membership().sum("subgroup"), np.arange(200) >= 3)


def test_a_subgroup_that_is_absent_from_some_draws_says_so():
    labels = EXACT.copy()
    labels[:, :10, TRUTH == 2] = 0
    found = subgroups(labels, codes=(TRUTH[:, None] == np.arange(3)).astype(int))
    summary = found.summary()
    np.testing.assert_allclose(summary["stability"], [1, 1, 0.8])
    np.testing.assert_allclose(summary["share"], [0.54, 0.3, 0.16])
    assert summary["lower"][2] == 0 and "Subgroup 2 is absent from 20%" in repr(found)
    own = found.profiles().query("subgroup == 2 and column == 'c2' and level == 'yes'")
    assert own["mean"].item() > 0.98 and own["lower"].item() > 0.85


def test_a_third_subgroup_that_is_often_absent_is_mentioned_and_not_listed():
    labels = EXACT.copy()
    labels[:, :20, TRUTH == 2] = 0
    found = subgroups(labels)
    np.testing.assert_allclose(found.summary()["share"], [0.58, 0.3])
    assert "In 60% of the draws, about 20% of the subjects form further clusters" in repr(found)


@pytest.mark.parametrize("clusters", [2, 6])
def test_large_clusters_of_random_rows_are_no_subgroups(clusters):
    assert len(subgroups(np.random.default_rng(0).integers(clusters, size=(*SHAPE, 300)))) == 1


def test_a_subgroup_that_is_split_in_some_draws_keeps_both_pieces():
    labels = EXACT.copy()
    labels[:, :15, :45] = 3
    summary = subgroups(labels).summary()
    np.testing.assert_allclose(summary["share"], [0.5, 0.3, 0.2])
    np.testing.assert_allclose(summary["split"], [0.3, 0, 0])


def test_the_modes_of_different_chains_are_not_blended():
    rows = np.arange(200)
    labels = np.empty((*SHAPE, 200), int)
    labels[:3], labels[3] = rows < 90, rows % 2
    found = subgroups(labels, run=Run(composed=True))  # whose chains are never told apart
    np.testing.assert_allclose(found.summary()["stability"], 0.75)
    np.testing.assert_allclose(found.membership().sel(subgroup=1), 0.75 * (rows < 90))
    assert "25% of the subjects are in no subgroup" in repr(found)


def test_given_groups_all_count_however_small_or_equal():
    truth = np.repeat([0, 1, 2], [30, 30, 1])
    posterior = build(np.broadcast_to(truth, (*SHAPE, 61)), run=Run(known_groups=True))
    posterior.draws.labels[:, ::2] = np.array([1, 0, 2])[truth]
    membership = dm.Fit(posterior).subgroups().membership().to_numpy()
    np.testing.assert_array_equal(membership @ membership.T, truth[:, None] == truth)


def test_a_share_s_interval_allows_for_the_sample():
    summary = subgroups(EXACT).summary()
    expected = beta.ppf([[0.025], [0.975]], [100, 60, 40], [100, 140, 160])
    # A quantile of 4,000 points has a standard error of 0.0015.
    np.testing.assert_allclose(summary[["lower", "upper"]].T, expected, atol=0.006)
    assert (summary["mc_error"] < 1e-12).all()


@pytest.fixture(scope="module")
def small():
    """A fit with missing cells, and the cluster of each draw that matches each of two subgroups."""
    rng, levels, shape, truth = np.random.default_rng(0), (2, 3, 2), (2, 6), np.arange(40) >= 24
    codes = rng.integers(levels, size=(40, 3))
    codes[rng.random(codes.shape) < 0.15] = -1
    labels = noisy_labels(truth.astype(int), shape, noise=0.1, clusters=2)
    slots = rng.integers(2, size=(*shape, 1)) ^ np.arange(2)
    graphs = np.array([hand_built.random_dag(rng, 3, 0.7) for _ in range(36)])
    holes = np.array(levels)[np.nonzero(codes < 0)[1]]
    queries = hand_built.build(
        codes,
        levels,
        np.take_along_axis(slots, labels, -1),
        graphs.reshape(*shape, 3, 3, 3),
        imputed=rng.integers(holes, size=(*shape, len(holes))),
        strength=rng.uniform(0.5, 4, shape),
    )
    return dm.Fit(queries._posterior), slots.reshape(-1, 2)


def matched(small, subgroup):
    """By draw: the completed table, the members, their graph, and the strength."""
    for (codes, labels, graphs, _, strength), slots in zip(
        hand_built.states(small[0]), small[1], strict=True
    ):
        yield codes, labels == slots[subgroup], graphs[slots[subgroup]], strength


@pytest.mark.parametrize("weighted", [False, True])
def test_shares_and_profiles_are_those_of_the_matched_clusters(small, weighted, monkeypatch):
    monkeypatch.setattr(arrays, "BLOCK_CELLS", 250)
    posterior, weights = small[0]._posterior, np.ones(40)
    if weighted:
        weights = np.random.default_rng(0).uniform(50, 150, 40)
    table = replace(posterior.table, weights=weights if weighted else None)
    found = dm.Fit(replace(posterior, table=table)).subgroups()
    weights *= weights.sum() / (weights**2).sum()
    for row in found.profiles().itertuples():
        place, draws = table.names.index(row.column), list(matched(small, row.subgroup))
        expected = [
            (weights[own] @ (codes[own, place] == row.level) + strength / table.num_levels[place])
            / (weights[own].sum() + strength)
            for codes, own, _, strength in draws
        ]
        assert row.lower < row.mean == pytest.approx(np.mean(expected)) and row.mean < row.upper
        observed = table.codes[:, place]
        overall = np.average(observed == row.level, weights=weights * (observed >= 0))
        assert row.overall == pytest.approx(overall)
        share = np.mean([np.average(own, weights=weights) for _, own, _, _ in draws])
        assert found.summary()["share"][row.subgroup] == pytest.approx(share)


def test_a_wide_table_s_profiles_use_fewer_draws_and_show_the_error(monkeypatch):
    _, labels = overlapping()
    whole = subgroups(labels).profiles()
    monkeypatch.setattr(subgroup_draws, "PROFILE_VALUES", 400)
    fewer = subgroups(labels).profiles()
    assert fewer["mc_error"].mean() > 2 * whole["mc_error"].mean()
    assert (abs(fewer["mean"] - whole["mean"]) < 4 * fewer["mc_error"]).all()


def test_graphs_and_effects_are_those_of_the_matched_clusters(small):
    found, levels = small[0].subgroups(), small[0].table.num_levels
    effects = found.effect("x0", "x2")
    for subgroup in range(2):
        draws = list(matched(small, subgroup))
        expected = np.mean([graph for _, _, graph, _ in draws], 0)
        np.testing.assert_allclose(found.edge_probabilities()[subgroup], expected)
        risks = [
            hand_built.joint(codes[own], graph, levels, strength, do={0: arm})[..., 1].sum()
            for codes, own, graph, strength in draws
            for arm in (1, 0)
        ]
        difference = np.mean(risks[::2]) - np.mean(risks[1::2])
        assert effects["mean"][subgroup] == pytest.approx(difference, abs=1e-5)
    assert (effects["mc_error"] > 0).all()
    assert list(found.effect("x0", "x2", scale="ratio"))[0] == "median"


def test_a_network_has_the_mean_counts_of_its_members(small):
    network = small[0].subgroups().network(1, threshold=0.99)
    draws = list(matched(small, 1))
    counts = np.mean([np.bincount(codes[own, 1], minlength=3) for codes, own, _, _ in draws], 0)
    counts += np.mean([strength for *_, strength in draws]) / 3
    np.testing.assert_allclose(network.tables["x1"], counts / counts.sum())


def test_a_new_row_s_membership_weighs_each_matched_cluster_by_its_fit(small):
    levels, rows = small[0].table.num_levels, np.array([[1, 2, 0], [0, -1, 1], [-1, -1, -1]])
    masses = np.zeros((3, 3))
    for subgroup, place in itertools.product(range(2), range(3)):
        for codes, own, graph, strength in matched(small, subgroup):
            joint = hand_built.joint(codes[own], graph, levels, strength)
            masses[place, subgroup] += own.sum() * hand_built.marginal(joint, rows[place])
    masses[:, 2] = 12 / np.where(rows < 0, 1, levels).prod(1)  # a new cluster, with alpha = 1
    found = small[0].subgroups().membership(hand_built.frame(rows))
    assert found.dims == ("subject", "subgroup")
    np.testing.assert_allclose(found, masses[:, :2] / masses.sum(1, keepdims=True))


def test_subgroups_that_differ_only_in_their_graphs_are_described_by_a_link():
    graphs = np.zeros((3, 3, 3), bool)
    graphs[1, 0, 2] = True
    labels = np.broadcast_to(np.arange(200) >= 120, (*SHAPE, 200)).astype(int)
    text = repr(subgroups(labels, graphs, codes=np.arange(200)[:, None] % 2 * np.ones(3, int)))
    assert "c0 and c2 are not linked" in text and "c0 and c2 are linked" in text


def test_the_paper_s_model_says_that_it_assumes_every_difference():
    with pytest.warns(dm.DagmixWarning, match="all differ by assumption"):
        assert (subgroups(EXACT).differences()["probability"] == 1).all()


def test_answers_cannot_change_the_subgroups():
    fit = dm.Fit(build(EXACT))
    before = fit.subgroups().summary(), fit.subgroups().profiles()
    fit.subgroups().membership().values[:] = 7
    fit.subgroups().edge_probabilities().values[:] = 7
    for frame in fit.subgroups().summary(), fit.subgroups().profiles():
        frame.loc[:, "lower"] = 7.0
    pd.testing.assert_frame_equal(fit.subgroups().summary(), before[0])
    pd.testing.assert_frame_equal(fit.subgroups().profiles(), before[1])
    assert fit.subgroups().membership().max() == 1 >= fit.subgroups().edge_probabilities().max()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda found: found.network(3), "no subgroup 3.*at most 2"),
        (lambda found: found.network(0, threshold=2), "threshold"),
        (lambda found: found.effect(), "Name the treatment"),
        (lambda found: found.effect("c0", "c9"), "no column 'c9'"),
        (lambda found: dm.Subgroups(found, None), r"fit.subgroups\(\)"),
    ],
)
def test_bad_arguments_are_named(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(subgroups(EXACT))


@pytest.mark.parametrize("name", ["fit-v1", "fit-v2", "study-v1", "checkpoint-v1-landmarks"])
def test_files_of_earlier_releases_have_subgroups(name):
    found = dm.load(ROOT / "tests" / "fixtures" / f"{name}.nc").subgroups()
    assert 0.3 < found.summary()["share"].sum() <= 1 + 1e-9
    assert found.membership().shape[1] == found.edge_probabilities().shape[0] == len(found)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.integers(1, 3), st.integers(1, 12), st.integers(1, 60), st.integers(1, 9), st.floats(0, 1)
)
def test_any_draws_give_coherent_subgroups(chains, draws, rows, clusters, noise):
    truth = np.arange(rows) % clusters
    fit = dm.Fit(build(noisy_labels(truth, (chains, draws), noise, clusters)))
    summary, membership = fit.subgroups().summary(), fit.subgroups().membership()
    assert len(summary) and (np.diff(summary["share"]) <= 1e-12).all()
    assert (summary["lower"] <= summary["share"]).all() and (summary["stability"] > 0).all()
    np.testing.assert_allclose(membership.mean("subject"), summary["share"])
    assert membership.sum("subgroup").max() <= 1 + 1e-12
    totals = fit.subgroups().profiles().groupby(["subgroup", "column"])["mean"].sum()
    np.testing.assert_allclose(totals, 1)
    assert "subgroup" in repr(fit)
