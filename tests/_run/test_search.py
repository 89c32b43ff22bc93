"""Choosing among modes: which chains are replaced, and the divisions that the rest report."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from built_posteriors import build, noisy_labels
from hypothesis import given, settings
from hypothesis import strategies as st

import numpyro_dagmix as dm
from numpyro_dagmix._api.verdict import length_needed, warn_of
from numpyro_dagmix._model.target import SharedDraws
from numpyro_dagmix._queries import divisions
from numpyro_dagmix._run.search import Evidence, ancestors, chain_groups, start_number
from numpyro_dagmix._run.settings import Run

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SHAPE = (16, 20)
THIRDS, ACROSS, ONE = (
    np.repeat([0, 1, 2], [90, 70, 40]),
    np.arange(200) % 5 // 3,
    np.zeros(200, int),
)


def test_each_group_tries_every_start():
    starts = np.array([start_number(chain) % 4 for chain in range(16)])
    assert all(set(starts[chain_groups(16) == group]) == {0, 1, 2, 3} for group in range(4))
    assert starts[:4].tolist() == [0, 1, 2, 3]


def test_only_a_chain_that_is_far_behind_is_replaced():
    scores = np.zeros((12, 4))
    scores[4], scores[8], scores[1], scores[3], scores[7] = 30, 27, 500, -12, -12
    scores[2] = -15 + np.array([20, -20, 20, -20])  # its error covers the gap
    shortfall = np.array([-50, 0, 0, 10] + 8 * [0])  # the fourth chain's bias covers its gap
    chosen = ancestors(Evidence(scores, shortfall))
    assert chosen.tolist() == [4, 1, 2, 3, 4, 1, 6, 11, 8, 1, 10, 11]


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 40), st.integers(1, 8), st.integers(0, 1000))
def test_groups_exchange_nothing_and_keep_their_best(chains, draws, seed):
    rng = np.random.default_rng(seed)
    scores = 30 * rng.normal(size=(chains, 1)) + rng.normal(size=(chains, draws))
    chosen, groups = ancestors(Evidence(scores, rng.random(chains))), chain_groups(chains)
    assert (groups[chosen] == groups).all() and (chosen[chosen] == chosen).all()
    assert (scores[chosen].mean(1) >= scores.mean(1)).all()


def test_a_few_noisy_chains_do_not_lead_by_luck():
    many, few = (Evidence(np.tile([-10.0, 10], (count, 1)), np.zeros(count)) for count in (12, 2))
    assert few._replace(estimates=few.estimates + 3).cautious < many.cautious < many.mean == 0


def test_agreement_is_the_adjusted_rand_index_of_sure_members():
    def pairs(counts):
        return (counts * (counts - 1) / 2).sum()

    first = np.tile(THIRDS, 10)
    second = noisy_labels(first, (), noise=0.3)
    table = np.eye(3)[first].T @ np.eye(4)[second]
    one, other = pairs(table.sum(0)), pairs(table.sum(1))
    by_chance = one * other / pairs(table.sum())
    expected = (pairs(table) - by_chance) / ((one + other) / 2 - by_chance)
    found = divisions.agreement(np.eye(3)[first], np.eye(4)[second])
    assert found == pytest.approx(expected, abs=0.005) and 0.3 < expected < 0.7


@pytest.fixture
def fit_with(monkeypatch):
    """A fit in which some chains hold a rival to THIRDS, whose log evidence is `lead` ahead."""

    def given(posterior):
        scores = posterior.draws.stats["log_joint"]
        return Evidence(scores, np.zeros(len(scores)))

    monkeypatch.setattr(divisions, "log_evidence", given)

    def make(rival, chains, lead, **run):
        labels, scores = noisy_labels(THIRDS, SHAPE, noise=0.03, clusters=3), np.zeros(SHAPE)
        labels[chains] = noisy_labels(rival, SHAPE, noise=0.03, clusters=rival.max() + 1)[chains]
        scores[chains] = lead
        run = Run.from_json({"until": "answers", "sweeps": 400} | run)
        return dm.Fit(build(labels, np.zeros((3, 3), bool), stats={"log_joint": scores}, run=run))

    return make


def shares(subgroups):
    return pytest.approx(subgroups.summary()["share"].tolist(), abs=0.02)


def test_rivals_are_listed_and_not_blended(fit_with):
    fit = fit_with(ACROSS, slice(0, 6), 3)
    found = fit.divisions()
    assert found.columns.tolist() == ["num_subgroups", "chains", "log_evidence", "agreement"]
    np.testing.assert_allclose(found, [[2, 6, 3, 1], [3, 10, 0, 0]], atol=0.02)
    assert shares(fit.subgroups()) == [0.6, 0.4]
    assert shares(fit.subgroups(division=1)) == [0.45, 0.35, 0.2]
    assert len(fit.assignments) == 16  # average effects and predictions pool both
    verdict = fit.diagnostics().verdict
    assert not fit.diagnostics().converged and length_needed(fit._posterior) == np.inf
    assert "supports several" in verdict and verdict.count(". ") == 1
    assert "(2 subgroups, in 6 of the 16 chains)" in verdict and "fall into 2" in repr(fit)
    with pytest.warns(dm.ConvergenceWarning, match="supports several"):
        warn_of(fit._posterior)
    with pytest.raises(ValueError, match="no division 2"):
        fit.subgroups(division=2)


def test_one_network_is_a_rival(fit_with):
    fit = fit_with(ONE, slice(0, None, 4), -4)
    assert fit.divisions()["num_subgroups"].tolist() == [3, 1]
    assert "rival (one network with no subgroups) is behind by 4" in fit.diagnostics().verdict


@pytest.mark.parametrize("chains", [slice(0, None, 4), [5]])
def test_chains_that_are_far_behind_do_not_hold_up_the_best(fit_with, chains):
    fit = fit_with(ACROSS, chains, -60)
    assert len(fit.divisions()) == 2 and shares(fit.subgroups()) == [0.45, 0.35, 0.2]
    assert fit.diagnostics().converged and "far less evidence" in fit.diagnostics().verdict
    with warnings.catch_warnings(action="error"):
        warn_of(fit._posterior)


@pytest.mark.parametrize("chains", [slice(0, None, 4), [5]])
def test_a_best_division_that_one_group_found_leads_but_is_not_confirmed(fit_with, chains):
    fit = fit_with(ACROSS, chains, 60)
    assert len(fit.subgroups()) == 2 and not fit.diagnostics().converged
    assert "only one group of chains" in fit.diagnostics().verdict


def test_a_stray_chain_with_like_evidence_stays_in_the_pool(fit_with):
    assert fit_with(ACROSS, [5], 3).divisions()["chains"].tolist() == [16]


def test_a_studys_mixture_is_not_divided_by_evidence_that_omits_its_outcome(fit_with):
    found = fit_with(ACROSS, slice(0, 8), 0, with_term=True).divisions()
    assert found["chains"].tolist() == [16] and found["log_evidence"].isna().all()


def test_long_chains_that_hold_rivals_say_so_too(fit_with):
    whole = fit_with(ACROSS, slice(0, 2), 1, until="all")._posterior
    fit = dm.Fit(whole.of_chains(np.arange(4)))
    assert len(fit.subgroups()) == 2 and "supports several" in fit.diagnostics().verdict


def against_one_network(differing, lead):
    """Four chains hold thirds that differ in so many columns, and the rest hold one network."""
    labels = noisy_labels(THIRDS, SHAPE, noise=0.03, clusters=3)
    labels[4:] = ONE
    scores = np.tile([-15.0, 15], (16, 10)) + lead * (np.arange(16) < 4)[:, None]
    built = build(labels, np.zeros((8, 8), bool), stats={"log_joint": scores})
    differs, zeros = np.broadcast_to(np.arange(8) < differing, (*SHAPE, 8)), np.zeros(SHAPE)
    shared = SharedDraws(built.draws.parents[:, :, 0], differs, built.draws.imputed, zeros, zeros)
    return replace(built, draws=replace(built.draws, shared=shared))


@pytest.mark.parametrize(("differing", "lead", "count"), [(2, 12, 1), (2, 40, 3), (8, 12, 3)])
def test_subgroups_in_few_columns_need_a_clear_lead_over_one_network(differing, lead, count):
    best = divisions.divisions(against_one_network(differing, lead))[0]
    assert best.memberships.shape[1] == count


@pytest.mark.parametrize(("differing", "rivals"), [(2, 0), (3, 1)])
def test_clusters_in_two_categorical_columns_are_an_edge_and_no_rival(differing, rivals):
    assert len(divisions.close_rivals(against_one_network(differing, -2))) == rivals
