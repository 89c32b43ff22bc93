from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from built_posteriors import build
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from report_cases import HOSTILE, built_effect, built_fit

import numpyro_dagmix as dm
from numpyro_dagmix._app.plots import plot_means


@pytest.fixture(scope="module")
def fit():
    return built_fit()


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.mark.parametrize("name", ["profiles", "spider", "edges", "graph"])
def test_names_stay_text(fit, ax, name):
    drawn = getattr(dm, f"plot_{name}")(fit, ax=ax)
    ax.figure.draw_without_rendering()  # fails if $a^$ is read as mathematics
    assert any("$a^$" in text.get_text() for text in [*drawn.texts, *drawn.get_yticklabels()])


def test_heatmaps_show_the_probabilities(fit, ax):
    dm.plot_edges(fit, 1, ax=ax)
    dm.plot_similarity(fit, ax=ax)
    edges, pairs = (np.asarray(image.get_array()) for image in ax.images)
    np.testing.assert_allclose(edges, fit.subgroups().edge_probabilities()[1])
    np.testing.assert_allclose(np.sort(pairs, None), np.sort(fit.similarity().values, None))


def test_effects_stand_against_the_one_group_line(fit, ax):
    effect, other = built_effect(fit), built_effect(built_fit(rows=50))
    lines = dm.plot_effects(effect, one_group=other, ax=ax).lines
    own = effect.by_subject()["mean"][fit.subgroups().membership().values[:, 0] > 0.5]
    np.testing.assert_allclose(lines[0].get_ydata(), np.sort(own))
    assert lines[-1].get_ydata()[0] == other.average()["mean"].item()


def test_a_number_is_a_subgroup_s(fit, ax):
    assert dm.plot_graph(fit, ax=ax).get_title().startswith("Subgroup 0")
    assert "1.00" in [text.get_text() for text in ax.texts]
    assert dm.plot_graph(fit, 1, ax=ax).get_title().startswith("Subgroup 1")
    assert dm.plot_edges(fit.subgroups(), 1, ax=ax).get_title().startswith("Subgroup 1")
    with pytest.raises(ValueError, match="no subgroup 5"):
        dm.plot_graph(fit, 5, ax=ax)


def arrows(axes):
    """The columns at the tail and the head of each arrow, and the number of plain lines."""
    boxes = {text.get_text(): text.get_position() for text in axes.texts if "c" in text.get_text()}
    found, lines = set(), 0
    for patch in (each for each in axes.patches if isinstance(each, FancyArrowPatch)):
        ends = patch._path_original.vertices[[0, -1]]
        names = [min(boxes, key=lambda name: np.hypot(*(end - boxes[name]))) for end in ends]
        if patch.get_arrowstyle().arrow == "-":
            lines += 1
        else:
            found.add(tuple(names if patch.get_arrowstyle().arrow == "-|>" else names[::-1]))
    return boxes, found, lines


def test_every_graph_has_its_columns_in_the_same_places_and_only_clear_arrows():
    graphs = np.zeros((1, 10, 3, 5, 5), bool)
    graphs[..., 0, [0, 1], 2] = True  # c0 -> c2 <- c1
    graphs[..., 1, [2, 3], 0] = True  # c2 -> c0 <- c3
    graphs[:, :8, 1, 0, 4], graphs[:, 8:, 1, 4, 0] = True, True  # forced in the likelier graph
    fit = dm.Fit(build(np.broadcast_to(np.repeat([0, 1], [60, 40]), (1, 10, 100)), graphs))
    first, second = (arrows(dm.plot_graph(fit, k, ax=Figure().add_subplot())) for k in (0, 1))
    assert first[0] == second[0] and len(first[0]) == 5
    assert first[1:] == ({("c0", "c2"), ("c1", "c2")}, 0)
    assert second[1:] == ({("c2", "c0"), ("c3", "c0")}, 1)


def test_the_profile_plot_joins_each_subgroup_s_means(ax):
    truth = np.repeat([0, 1], [60, 40])
    codes = np.random.default_rng(0).integers(2, size=(100, 3)) + truth[:, None]
    table = dm.read_table(pd.DataFrame(codes, columns=list("abc")))
    fit = dm.Fit(replace(build(np.broadcast_to(truth, (2, 5, 100))), table=table))
    lines = plot_means(fit, ax=ax).lines
    for k in (0, 1):
        np.testing.assert_allclose(lines[k].get_ydata(), codes[truth == k].mean(0))
    scores = (codes - codes.mean(0)) / codes.std(0, ddof=1)
    line = plot_means(fit, subgroups=1, standardise=True, ax=ax).lines[-2]
    np.testing.assert_allclose(line.get_ydata(), scores[truth == 1].mean(0))
    with pytest.raises(ValueError, match="No column is numeric or ordered"):
        plot_means(built_fit(), ax=ax)


def test_profiles_have_their_intervals(fit, ax):
    dm.plot_profiles(fit, columns=HOSTILE[2], ax=ax)
    own = fit.subgroups().profiles().query("subgroup == 1").set_index("column").loc[HOSTILE[2]]
    (interval,) = ax.collections[1].get_segments()
    np.testing.assert_allclose(interval[:, 0], own[["lower", "upper"]].iloc[1])
    assert ax.lines[1].get_xdata() == own["mean"].iloc[1]


def test_a_sample_of_subjects_is_declared(fit, ax):
    dm.plot_similarity(fit, max_subjects=30, ax=ax)
    assert ax.images[0].get_array().shape == (30, 30)
    assert "A random 30 of 120" in ax.get_xlabel()


def test_traces_have_a_line_a_chain(fit, ax):
    assert len(dm.plot_traces(fit, "num_clusters", ax=ax).lines) == 2
    with pytest.raises(ValueError, match="Did you mean 'num_clusters'"):
        dm.plot_traces(fit, "num_cluster", ax=ax)
