"""Curves, pseudo-outcomes and completed follow-up, against plain code and known risks."""

import hypothesis.strategies as st
import numpy as np
import pytest
from hypothesis import given, settings
from scipy import stats

from numpyro_dagmix._study.design import censoring

CENSORED, EVENT, COMPETING = range(3)
HORIZON = 2.0


def times_of(time, ending):
    return censoring.Times(time, ending == EVENT, np.ones(len(time), bool), ending == COMPETING)


def plain_incidence(time, ending, horizon):
    """Aalen and Johansen's estimate, one distinct time after another."""
    free, incidence = 1.0, 0.0
    for now in sorted(set(time[time <= horizon])):
        at_risk, endings = np.sum(time >= now), ending[time == now]
        incidence += free * np.sum(endings == EVENT) / at_risk
        free *= 1 - np.sum(endings != CENSORED) / at_risk
    return incidence


def rows_with(endings):
    row = st.tuples(st.integers(1, 12), st.sampled_from(endings))
    return st.lists(row, min_size=2, max_size=40).map(lambda rows: np.array([*rows, (12, 0)]).T)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(rows_with([CENSORED, EVENT]))
def test_pseudo_outcomes_average_to_scipy_s_kaplan_meier(rows):
    time, ending = rows
    curve = stats.ecdf(stats.CensoredData.right_censored(time, ending == CENSORED)).sf
    grid, times = np.arange(13.0), times_of(time, ending)
    for own in censoring.kaplan_meier(time, times.event), censoring.aalen_johansen(times):
        np.testing.assert_allclose(own.at(grid), curve.evaluate(grid), atol=1e-12)
    found = censoring.pseudo_outcomes(times, 10)
    assert found.risk.mean() == pytest.approx(1 - curve.evaluate(10), abs=1e-6)
    assert found.restricted_mean.mean() == pytest.approx(curve.evaluate(grid[:10]).sum(), abs=1e-5)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(rows_with([CENSORED, EVENT, COMPETING]))
def test_competing_events_give_aalen_and_johansen_s_estimate(rows):
    expected = np.array([plain_incidence(*rows, time) for time in range(11)])
    times = times_of(*rows)
    np.testing.assert_allclose(
        1 - censoring.aalen_johansen(times).at(range(11)), expected, atol=1e-12
    )
    found = censoring.pseudo_outcomes(times, 10)
    assert found.risk.mean() == pytest.approx(expected[10], abs=1e-6)
    assert found.restricted_mean.mean() == pytest.approx(np.sum(1 - expected[:10]), abs=1e-5)


def test_many_distinct_times_leave_the_pseudo_outcomes_at_kaplan_meier_s():
    event, end = np.random.default_rng(0).exponential([[1.0], [0.7]], (2, 5000))
    times = times_of(np.minimum(event, end), np.where(event <= end, EVENT, CENSORED))
    risk = censoring.pseudo_outcomes(times, 1.5).risk.mean()
    assert risk == pytest.approx(1 - censoring.aalen_johansen(times).at(1.5), abs=0.001)


@pytest.fixture(scope="module", params=[1e-9, 0.3], ids=["alone", "competing"])
def frail_leave_early(request):
    """Times whose censoring depends on frailty, with each row's frailty and the true risk."""
    rng, frailty = np.random.default_rng(0), np.resize([3.0, 0.5], 40_000)
    ends = rng.exponential(1 / np.outer([0.3, 0.3, request.param], frailty))
    truth = np.mean((ends[EVENT] <= HORIZON) & (ends[EVENT] < ends[COMPETING]))
    return times_of(ends.min(0), ends.argmin(0)), frailty, truth


@pytest.mark.parametrize("known", [[1, 0, 1], [0, 1, 0]], ids=["events", "censoring"])
def test_either_hazard_corrects_censoring_that_depends_on_the_baseline(frail_leave_early, known):
    times, frailty, truth = frail_leave_early
    risk = censoring.pseudo_outcomes(times, HORIZON, frailty ** np.c_[known]).risk
    error = risk.std() / len(risk) ** 0.5
    assert abs(risk.mean() - truth) < 3 * error
    assert abs(censoring.pseudo_outcomes(times, HORIZON).risk.mean() - truth) > 5 * error


def test_completed_follow_up_gives_the_incidence_within_each_stratum(frail_leave_early):
    times, frailty, _ = frail_leave_early
    completed = censoring.censoring_complete(times, HORIZON, frailty)
    assert (completed >= times.follow_up).all()
    np.testing.assert_array_equal(completed[~times.competing], times.follow_up[~times.competing])
    for rows in frailty > 1, frailty < 1:
        expected = censoring.aalen_johansen(censoring.Times(*(part[rows] for part in times)))
        found = censoring.kaplan_meier(completed[rows], times.event[rows])
        assert found.at(HORIZON) == pytest.approx(expected.at(HORIZON), abs=0.004)
