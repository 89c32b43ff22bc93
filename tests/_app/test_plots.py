import numpy as np
import pytest
from matplotlib.figure import Figure
from report_cases import HOSTILE, built_fit

import numpyro_dagmix as dm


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
    np.testing.assert_allclose(edges, fit.edge_probabilities("cluster")[1])
    np.testing.assert_allclose(np.sort(pairs, None), np.sort(fit.similarity().values, None))


def test_effects_stand_against_the_one_group_line(fit, ax):
    effect, other = fit.causal_effect(*HOSTILE[:2]), built_fit(rows=50).causal_effect(*HOSTILE[:2])
    lines = dm.plot_effects(effect, one_group=other, ax=ax).lines
    own = effect.by_subject()["mean"][fit.subgroups().membership().values.argmax(1) == 0]
    np.testing.assert_allclose(lines[0].get_ydata(), np.sort(own))
    assert lines[-1].get_ydata()[0] == other.average()["mean"].item()


def test_plots_show_subgroups_unless_a_fit_comes_with_a_cluster_s_number(fit, ax):
    subgroups = fit.subgroups()
    assert dm.plot_graph(fit, ax=ax).get_title().startswith("Subgroup 0")
    assert "1.00" in [text.get_text() for text in ax.texts]
    assert dm.plot_graph(fit, 1, ax=ax).get_title().startswith("Cluster 1")
    assert dm.plot_edges(subgroups, 1, ax=ax).get_title().startswith("Subgroup 1")
    np.testing.assert_allclose(ax.images[0].get_array(), subgroups.edge_probabilities()[1])
    with pytest.raises(ValueError, match=r"no cluster 5.*pass fit.subgroups\(\)"):
        dm.plot_graph(fit, 5, ax=ax)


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
