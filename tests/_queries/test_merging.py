"""Clusters that only follow a shape are one subgroup, on simulated tables with clusters given."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.mixture import GaussianMixture

import numpyro_dagmix as dm
from numpyro_dagmix._model.graphs import pack
from numpyro_dagmix._model.target import RATES, TRACES, Draws, SharedDraws
from numpyro_dagmix._nodes.scales import model_values, with_scales
from numpyro_dagmix._queries.smooth_network import SmoothNetwork, left_out_errors
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._run.settings import Run

ROWS, DRAWS = 500, 20
GROUPS = np.arange(ROWS) % 5 < 2


def noise(seed, columns):
    return np.random.default_rng(seed).normal(size=(columns, ROWS))


def fit_with(cells, chances=None, count=2, linked=True, differs=True, **run):
    """A fit whose labels are drawn by `chances`, or else from a mixture of so many normal laws."""
    table = with_scales(dm.read_table(pd.DataFrame(np.transpose(cells)).add_prefix("x")))
    if chances is None:
        scores = model_values(table)
        mixture = GaussianMixture(
            count, covariance_type="full" if linked else "diag", random_state=0
        )
        chances = mixture.fit(scores).predict_proba(scores)
    quantiles = np.random.default_rng(0).random((1, DRAWS, ROWS, 1))
    labels = (quantiles > chances[:, np.argsort(-chances.sum(0))].cumsum(1)[:, :-1]).sum(-1)
    width, sample = len(cells), (1, DRAWS)
    graph = pack(np.triu(np.full((*sample, width, width), linked), 1))
    differs, none = np.broadcast_to(differs, (*sample, width)), np.zeros((*sample, 0), np.int8)
    stats = {name: np.ones(sample) for name in TRACES + RATES}
    shared = SharedDraws(graph, differs, none, *np.zeros((2, *sample)))
    parents = np.repeat(graph[:, :, None], chances.shape[1] + 1, 2)
    draws = Draws(labels.astype(np.int8), parents, none, stats, shared)
    posterior = Posterior(table, draws, dm.Prior(), dm.Constraints(), replace(Run(), **run))
    return dm.Fit(posterior)


def common_factor():
    factor, *own = noise(0, 7)
    return 0.7 * factor + 0.7 * np.array(own)


def test_slices_of_a_common_factor_are_one_subgroup_and_say_so():
    found = fit_with(common_factor(), count=3, linked=False).subgroups()
    assert len(found) == 1 and found.summary()["share"].iloc[0] > 0.99
    assert "only follow the shape of 'x0', 'x1'" in " ".join(str(found).split())


def test_a_number_that_was_asked_for_is_kept():
    assert len(fit_with(common_factor(), count=3, linked=False, num_subgroups=3).subgroups()) == 3


def test_pieces_of_a_curve_are_one_subgroup():
    x, error = noise(1, 2)
    assert len(fit_with([x, x**2 + error]).subgroups()) == 1


def test_pieces_of_skewed_noise_are_one_subgroup():
    x, y, z = np.random.default_rng(2).exponential(size=(3, ROWS))
    assert len(fit_with([x, y + 0.8 * x, z - 0.7 * x]).subgroups()) == 1


def test_overlapping_groups_stay_apart():
    assert len(fit_with(noise(3, 4) + 1.3 * GROUPS, linked=False).subgroups()) == 2


def test_groups_with_crossing_lines_stay_apart():
    x, error = noise(4, 2)
    slopes = np.array([[0.8], [-0.8]])
    y = slopes[GROUPS * 1, 0] * x + 0.6 * error
    densities = stats.norm.pdf(y, slopes * x, 0.6).T * [0.6, 0.4]
    assert len(fit_with([x, y], densities / densities.sum(1, keepdims=True)).subgroups()) == 2


@pytest.mark.parametrize(("shift", "count"), [(0, 1), (2, 2)])
def test_a_pile_divides_no_subgroup_unless_another_column_does_too(shift, count):
    other, amount = noise(5, 2)
    cells = other + shift * GROUPS, np.exp(amount) * ~GROUPS
    found = fit_with(cells, np.eye(2)[GROUPS * 1]).subgroups()
    assert len(found) == count and ("pile" in str(found)) == (count == 1)


def test_subgroups_that_a_pile_has_each_split_are_joined_again():
    *others, amount, coin = noise(6, 4)
    cells = [*(np.array(others) + 5 * GROUPS), np.exp(amount) * (coin > 0)]
    found = fit_with(cells, np.eye(4)[2 * GROUPS + (coin > 0)]).subgroups()
    np.testing.assert_array_equal(found.membership().argmax("subgroup"), GROUPS)


def test_left_out_errors_are_those_of_a_regression_without_the_row():
    *design, values = noise(7, 3)[:, :12]
    design, fitted = np.transpose(design), np.arange(12) < 9
    found = left_out_errors(values, design, fitted)
    for row in 0, 10:
        others = fitted & (np.arange(12) != row)
        terms = np.c_[np.ones(12), design]
        gram = terms[others].T @ terms[others] + 0.25 * np.eye(3)
        slopes = np.linalg.solve(gram, terms[others].T @ values[others])
        assert found[row] == pytest.approx(values[row] - terms[row] @ slopes)


@pytest.mark.parametrize("law", [stats.norm, stats.t(3), stats.gamma(3)])
def test_the_smooth_networks_score_is_near_the_true_density_in_any_order_of_columns(law):
    x, error = law.rvs(size=(2, ROWS), random_state=0)
    cells = np.c_[np.abs(x - 1) + error, x]
    network = SmoothNetwork((cells - cells.mean(0)) / cells.std(0), np.zeros((ROWS, 0)))
    score = network.score - ROWS * np.log(cells.std(0)).sum()
    assert -0.04 < (score - law.logpdf([x, error]).sum()) / cells.size < 0.005
