from functools import cache

import numpy as np
import pandas as pd
import pytest
from built_posteriors import build, noisy_labels

import numpyro_dagmix as dm
from numpyro_dagmix._queries import partition as partitions
from numpyro_dagmix._queries.partition import (
    cluster_overlap,
    least_expected_loss,
    point_partition,
)
from numpyro_dagmix._xla import arrays


@cache
def all_partitions(size):
    found = [[0]]
    for _ in range(size - 1):
        found = [[*part, label] for part in found for label in range(max(part) + 2)]
    return np.array(found)


def vi(first, second):
    """Row by row, from the sizes of its two clusters and of their intersection."""
    a, b = (p[..., :, None] == p[..., None, :] for p in (first, second))
    return np.log2(a.sum(-1) * b.sum(-1) / (a & b).sum(-1) ** 2).mean(-1)


@pytest.mark.parametrize("seed", range(30))
def test_search_finds_the_exhaustive_optimum(seed):
    rng, candidates = np.random.default_rng(seed), all_partitions(7)
    modes = candidates[rng.integers(len(candidates), size=rng.integers(2, 7))]
    draws = np.concatenate([noisy_labels(m, (4,), 0.1 * (seed % 4), seed=seed) for m in modes])
    best = vi(candidates[:, None], draws).mean(1).min()
    assert vi(least_expected_loss(draws), draws).mean() == pytest.approx(best, abs=1e-9)


def weighted_loss(name, cost, estimate, truth):
    """From the pairs, or from the two conditional entropies, row by row."""
    ours, true = (p[..., :, None] == p[..., None, :] for p in (estimate, truth))
    if name == "binder":
        return (cost * (true & ~ours) + (2 - cost) * (ours & ~true)).sum((-1, -2))
    split, merged = (np.log2(side.sum(-1) / (ours & true).sum(-1)) for side in (true, ours))
    return (cost * split + (2 - cost) * merged).mean(-1)


LOSSES = [("binder", 1), ("binder", 0.5), ("binder", 1.4), ("vi", 0.5), ("vi", 1.4)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("loss", "cost"), LOSSES)
def test_each_loss_finds_its_exhaustive_optimum(loss, cost, seed):
    rng, candidates = np.random.default_rng(seed), all_partitions(7)
    modes = candidates[rng.integers(len(candidates), size=3)]
    draws = np.concatenate([noisy_labels(m, (4,), 0.1 * seed, seed=seed) for m in modes])
    found = dm.Fit(build(draws[None])).partition(loss=loss, split_cost=cost).values
    best = weighted_loss(loss, cost, candidates[:, None], draws).mean(1).min()
    assert weighted_loss(loss, cost, found, draws).mean() == pytest.approx(best, abs=1e-9)


def test_a_lower_cost_of_splitting_shows_groups_that_the_default_hides():
    truth = np.repeat([0, 1], [25, 15])
    fit = dm.Fit(build(np.array([[truth] * 2 + [0 * truth] * 3])))
    for loss in "vi", "binder":
        assert fit.partition(loss=loss).max() == 0
        np.testing.assert_array_equal(fit.partition(loss=loss, split_cost=0.7), truth)
    assert fit.partition().max() == 0 and set(fit.profiles().cluster) == {0}


def test_a_loss_that_leaves_too_many_clusters_is_refused(monkeypatch):
    monkeypatch.setattr(partitions, "MOST_CLUSTERS", 10)
    fit = dm.Fit(build(np.random.default_rng(0).integers(2, size=(1, 100, 30))))
    with pytest.raises(ValueError, match="over 10 clusters.*Raise split_cost"):
        fit.partition(loss="binder", split_cost=0.5)


def test_the_optimum_need_not_be_a_draw():
    truth = np.repeat([0, 1, 2], [30, 20, 10])
    draws = noisy_labels(truth, (600,), 0.3)
    assert vi(truth, draws).min() > 0
    np.testing.assert_array_equal(least_expected_loss(draws), truth)


def test_unrelated_draws_of_many_clusters_leave_every_row_alone():
    draws = np.random.default_rng(0).integers(60, size=(100, 80), dtype=np.int8)
    np.testing.assert_array_equal(least_expected_loss(draws), np.arange(80))


def test_many_rows_keep_a_rare_group():
    truth = np.repeat([0, 1, 2], [6000, 2995, 5])
    draws = np.tile(truth, (40, 1))
    draws[:, :-5] = noisy_labels(truth[:-5], (40,), 0.1, clusters=2)
    np.testing.assert_array_equal(least_expected_loss(draws.astype(np.int8)), truth)


@pytest.mark.parametrize(("name", "cost"), [("vi", 1), ("binder", 0.8)])
def test_no_single_move_improves_the_search_by_sample(monkeypatch, name, cost):
    monkeypatch.setattr(partitions, "EXPLORED_ROWS", 20)
    monkeypatch.setattr(partitions, "BLOCK_CELLS", 200)
    monkeypatch.setattr(arrays, "BLOCK_CELLS", 200)
    noise = np.tile([0, 0, 0, 0, 0, 0, 0, 0, 1], 10)
    draws = noisy_labels(np.repeat([0, 1], [50, 40]), (12,), noise, clusters=2)
    found = dm.Fit(build(draws[None])).partition(loss=name, split_cost=cost).values
    loss = weighted_loss(name, cost, found, draws).mean()
    assert found.max() > 0
    for row in range(len(found)):
        for cluster in range(found.max() + 2):
            moved = np.where(np.arange(len(found)) == row, cluster, found)
            assert weighted_loss(name, cost, moved, draws).mean() >= loss - 1e-9


@pytest.fixture(scope="module")
def fit():
    labels = noisy_labels(np.repeat([0, 1], [4, 8]), (2, 30))
    return dm.Fit(build(labels, index=pd.Index(list("abcdefghijkl"), name="id")))


def test_partition_is_labelled_largest_first_and_a_copy(fit):
    assert fit.partition().to_series().to_dict() == {k: int(k < "e") for k in "abcdefghijkl"}
    fit.partition().values[:] = 7
    assert fit.partition().max() == 1


def test_overlap_counts_shared_rows(fit):
    labels, partition = fit.assignments.values, point_partition(fit._posterior)
    overlap = cluster_overlap(fit._posterior).reshape(*fit._posterior.draws.parents.shape[:3], -1)
    for (chain, draw, slot, cluster), count in np.ndenumerate(overlap):
        assert count == ((labels[chain, draw] == slot) & (partition == cluster)).sum()


def test_similarity_is_the_share_of_draws(fit, monkeypatch):
    monkeypatch.setattr(arrays, "BLOCK_CELLS", 400)
    labels = fit.assignments.values
    np.testing.assert_allclose(
        fit.similarity(), (labels[..., None] == labels[..., None, :]).mean((0, 1))
    )
    chosen = ["k", "a"]
    expected = fit.similarity().sel(subject=chosen, other_subject=chosen)
    assert fit.similarity(subjects=chosen).equals(expected)
    assert fit.similarity(subjects=fit.partition() == 1).subject.values.tolist() == list("abcd")


def test_threshold_joins_chains_of_pairs():
    fit = dm.Fit(build([[[0, 1, 1, 1]] * 2 + [[0, 1, 1, 2]] * 4 + [[0, 2, 1, 1]] * 4]))
    assert fit.partition(threshold=0.5).values.tolist() == [1, 0, 0, 0]
    assert fit.partition(threshold=0.6).values.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("probability", [0.3, 0.95, 1])
def test_credible_ball_follows_its_definition(fit, probability):
    draws, centre = fit.assignments.values.reshape(60, -1), fit.partition().values
    distance, ball = vi(centre, draws), fit.credible_ball(probability)
    radius = min(d for d in distance if (distance <= d + 1e-9).mean() >= probability)
    inside, counts = distance <= radius + 1e-9, draws.max(1) + 1
    assert ball.radius == pytest.approx(radius)
    assert ball.expected_vi == pytest.approx(distance.mean())
    assert vi(centre, ball.partition.sel(bound="horizontal").values) == pytest.approx(radius)
    for bound, count in [("upper", counts[inside].min()), ("lower", counts[inside].max())]:
        edge, furthest = ball.sel(bound=bound), distance[inside & (counts == count)].max()
        assert edge.num_clusters == count
        assert [edge.distance, vi(centre, edge.partition.values)] == pytest.approx([furthest] * 2)


def test_certainty_ignores_label_switching():
    usual, swapped = [0, 0, 0, 1, 1, 1, 0], [0, 0, 0, 1, 1, 1, 1]
    fit = dm.Fit(build([[usual] * 7 + [swapped] * 2 + [[0, 0, 0, 1, 1, 1, 2]]]))
    np.testing.assert_allclose(fit.certainty(), [1] * 6 + [0.7])


def test_profiles_count_observed_cells():
    codes = np.array([[0, 1], [1, 1], [1, -1], [0, -1], [0, -1]])
    table = dm.Fit(build([[[0, 0, 0, 1, 1]]], width=2, codes=codes)).profiles()
    table = table.set_index(["cluster", "column", "level"])
    assert table.loc[(0, "c0", "yes")].tolist() == pytest.approx([2, 2 / 3, 0.4, 2 / 3 - 0.4])
    assert table.loc[(0, "c1", "yes"), "share"] == 1
    assert np.isnan(table.loc[(1, "c1", "yes"), "share"])


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["chain", "subject"]),
        pd.date_range("2020", periods=3, tz="UTC"),
        pd.CategoricalIndex(["x", "y", "z"]),
        pd.Index([5, 7, 5]),
    ],
)
def test_any_index_labels_the_answers(index):
    fit = dm.Fit(build([[[0, 0, 1]] * 2], index=index))
    for answer in fit.assignments, fit.similarity(), fit.credible_ball(), fit.edge_probabilities():
        assert answer.indexes["subject"].tolist() == index.tolist()
    assert fit.similarity(subjects=index[1]).indexes["subject"].tolist() == [index[1]]


def test_answers_that_cannot_fit_name_the_alternative():
    fit = dm.Fit(build(np.zeros((1, 2, 30_000), int), np.zeros((100, 100), bool)))
    with pytest.raises(ValueError, match=r"30,000 subjects would take.*subjects="):
        fit.similarity()
    with pytest.raises(ValueError, match="no threshold"):
        fit.partition(threshold=0.5)
    with pytest.raises(ValueError, match='by="cluster"'):
        fit.edge_probabilities()
    assert fit.edge_probabilities(subjects=[3, 4]).shape == (2, 100, 100)


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("similarity", {"subjects": ["a", "zz"]}, "no row labelled 'zz'"),
        ("similarity", {"subjects": []}, "subjects is empty"),
        ("similarity", {"subjects": [True, False]}, "each of the 12 rows"),
        ("partition", {"threshold": 50}, "threshold"),
        ("partition", {"loss": "Binder"}, "loss.*Did you mean 'binder'"),
        ("partition", {"split_cost": 2}, "split_cost must be"),
        ("partition", {"loss": "binder", "threshold": 0.5}, "leave loss and split_cost out"),
        ("credible_ball", {"probability": 95}, "probability"),
        ("edge_probabilities", {"by": "group"}, "by must be"),
        ("edge_probabilities", {"by": "cluster", "subjects": ["a"]}, "subjects needs"),
        ("graphs", {"rule": "best"}, "rule must be"),
        ("network", {"cluster": 2}, "at most 1"),
    ],
)
def test_bad_arguments_are_named(fit, method, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(fit, method)(**arguments)
