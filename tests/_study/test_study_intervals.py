"""Survey weights, few or unequal units, long tails and thin levels, on simulated trials.

Every table has the shape of `study_cases.trial`, so that it shares a compiled sampler.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from scipy import stats
from scipy.special import ndtr
from study_cases import ROWS, SURVIVAL, survival_trial, trial

import numpyro_dagmix as dm
from numpyro_dagmix._study.design.asked import StudyQuestion
from numpyro_dagmix._study.design.covariates import unit_notices
from numpyro_dagmix._study.design.design import design_with_warnings
from numpyro_dagmix._study.effects import checks, robust
from numpyro_dagmix._study.effects.jackknife import unit_changes
from numpyro_dagmix._study.effects.population import rising_root

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")

BASELINE = trial()[0].drop(columns=["drug", "cured"])
HIGH = (BASELINE.marker == "high").to_numpy()
SEED = 10  # not that of the baseline columns, whose noise it would repeat
TREATED = np.random.default_rng(3).permutation(ROWS) % 2
LENGTH = {"num_warmup": 50, "num_samples": 150, "num_chains": 2, "progress_bar": False}


def run(outcome, treated=TREATED, weights=None, unit=None, columns=None, **options):
    table = BASELINE.assign(drug=treated, y=outcome, **columns or {})
    if unit is not None:
        table, options = table.assign(village=unit), options | {"units": "village"}
    if weights is not None:
        table = dm.read_table(table.assign(w=weights), weights="w")
    with warnings.catch_warnings(action="ignore", category=dm.ConvergenceWarning):
        return dm.estimate_effect(table, "drug", "y", **LENGTH | options)


def covers(summary, truth):
    return bool((np.abs(summary["mean"] - truth) < 3 * summary["sd"]).all())


def weighted_difference(outcome, weights, treated=TREATED):
    """The difference of the arms' weighted means, and its error by linearisation."""
    mean, variance = 0, 0
    for sign, arm in (-1, treated == 0), (1, treated == 1):
        shares = weights[arm] / weights[arm].sum()
        mean += sign * shares @ outcome[arm]
        variance += shares**2 @ (outcome[arm] - shares @ outcome[arm]) ** 2
    return mean, np.sqrt(variance)


def test_weights_that_carry_a_hidden_trait_give_the_population_s_effect_everywhere():
    """The drug helps half of the sample, who are a tenth of the population, and harms the rest."""
    rng = np.random.default_rng(SEED)
    rare, chances = rng.random(ROWS) < 0.5, np.array([[0.7, 0.35], [0.1, 0.8]])
    outcome, weights = rng.random(ROWS) < chances[rare * 1, TREATED], np.where(rare, 1.0, 9.0)
    study, truth = run(outcome * 1, weights=weights), 0.9 * -0.35 + 0.1 * 0.7
    mean, error = weighted_difference(outcome, weights)
    estimates = study.checks().estimates
    assert (np.abs(estimates["mean"] - mean) < error / 2).all() and covers(estimates, truth)
    assert estimates.sd.between(0.85 * error, 1.2 * error).all() and (estimates.upper < 0).all()
    assert covers(study.arms(), [0.64, 0.395]) and covers(study.average(measure="ratio"), 0.617)
    for found in study.by("marker"), study.for_new_subjects(BASELINE[:5]):
        assert covers(found, truth) and (found["mean"] < 0).all()
    subjects = np.average(study.by_subject()["mean"], weights=weights)
    assert subjects == pytest.approx(study.average()["mean"].item(), abs=1e-5)
    assert not study.rule(better="higher").assign().any()


def test_weights_may_follow_the_outcome_and_the_arm():
    """The treated with a high outcome were sampled more often, and the drug does nothing."""
    outcome = np.random.default_rng(SEED).normal(0.6 * TREATED)
    weights = np.exp(-0.6 * TREATED * outcome) * np.where(TREATED, 0.02, 1)
    checked = run(outcome, weights=weights).checks()
    estimates, (_, error) = checked.estimates, weighted_difference(outcome, weights)
    assert covers(estimates, 0) and estimates.sd.between(0.85 * error, 1.2 * error).all()
    assert not checked.warnings


def test_weights_that_matter_at_one_level_change_that_level():
    rng = np.random.default_rng(SEED)
    rare = rng.random(ROWS) < 0.5
    outcome = rng.normal(TREATED * HIGH * np.where(rare, 2, -2), 0.5)
    found = run(outcome, weights=np.where(rare, 1.0, 9.0)).by("marker")
    assert covers(found, [-1.6, 0]) and found.upper["high"] < found.lower["low"]


def test_weights_reach_a_time_to_an_event():
    rng, rare = np.random.default_rng(SEED), np.arange(ROWS) % 4 < 2
    rates = np.array([[0.5, 0.15], [0.1, 1.0]])
    event, end = rng.exponential(1 / rates[rare * 1, TREATED]), rng.uniform(1, 6, ROWS)
    years = {"years": np.minimum(event, end)}
    study = run((event <= end) * 1, weights=np.where(rare, 1.0, 9.0), columns=years, **SURVIVAL)
    risks = np.array([0.9, 0.1]) @ (1 - np.exp(-rates * SURVIVAL["horizon"]))
    assert covers(study.arms(), risks) and covers(study.checks().estimates, np.diff(risks).item())
    assert study.average(measure="restricted_mean").lower.item() > 0


def test_weights_need_no_baseline_column_and_allow_an_arm_with_no_event():
    weights = np.random.default_rng(SEED).integers(0, 4, ROWS)
    outcome = TREATED * (np.arange(ROWS) % 5 == 0)
    table = pd.DataFrame({"drug": TREATED, "y": outcome, "w": weights})
    arms = dm.estimate_effect(dm.read_table(table, weights="w"), "drug", "y", **LENGTH).arms()
    assert arms.lower["control"] > 0 and 0.003 < arms.upper["control"] < 0.02
    assert covers(arms[1:], 0.2)


def test_a_root_is_found_from_where_a_probability_is_flat():
    starts, targets = np.meshgrid([-12.0, -3, 0, 9], [1e-4, 0.3, 0.999])

    def excess(shifts):
        return ndtr(starts + shifts) - targets

    found = rising_root(excess, excess(0), stats.norm.pdf(starts).round(6), 1e-7)
    np.testing.assert_allclose(starts + found, stats.norm.ppf(targets), atol=1e-3)


def test_weights_that_cannot_be_matched_are_refused():
    with pytest.raises(ValueError, match="one middle level"):
        run(np.arange(ROWS) % 3, weights=1.0 + HIGH, outcome_type="ordinal", outcome_level=1)
    with pytest.raises(ValueError, match="arm drug = 1 has under 2 rows with a weight"):
        run(np.arange(ROWS) % 3 < 1, weights=1.0 - TREATED)


@pytest.mark.parametrize("kind", ["count", "numeric"])
def test_one_arm_s_long_tail_stays_out_of_the_other(kind):
    outcome = np.random.default_rng(SEED).poisson(np.where(TREATED, 2, 4))
    outcome[np.flatnonzero(TREATED)[:2]] = 5 * 10**5, 10**6
    control = run(outcome, outcome_type=kind).arms().loc["control"]
    error = stats.sem(outcome[TREATED == 0])
    assert abs(control["mean"] - control.raw) < error and 0.7 < control.sd / error < 1.3


def test_a_count_s_e_value_is_that_of_its_rate_ratio():
    rng = np.random.default_rng(SEED)
    outcome = rng.poisson(rng.exponential(np.where(TREATED, 2, 5)))
    ratio = outcome[TREATED == 1].mean() / outcome[TREATED == 0].mean()
    found = run(outcome, outcome_type="count").checks().e_value
    assert found["estimate"] == pytest.approx(checks.e_value(ratio), rel=0.1)
    assert 1 < found["interval"] < found["estimate"]


def test_a_small_trial_claims_no_modifier_that_is_only_its_prior():
    rng = np.random.default_rng(SEED)
    outcome = np.where(np.arange(ROWS) < 40, rng.normal(TREATED + BASELINE.age / 20), np.nan)
    found = run(outcome).modifiers()
    assert (found.probability < 0.9).all() and (found.lower < 0).all()
    assert found.sd.max() > 0.1 * np.nanstd(outcome)  # so large terms are common in the draws


@pytest.fixture(scope="module")
def thin():
    """Everyone in the north is treated."""
    table = survival_trial()[0]
    treated = np.where(table.site == "north", 1, TREATED)
    return run(table.died, treated, columns={"years": table.years}, among="all", **SURVIVAL)


def test_a_level_with_no_controls_shows_no_effect_of_its_own(thin):
    with pytest.warns(dm.DagmixWarning, match="no controls .* where site is 'north',"):
        effects, ratios = thin.by("site"), thin.by("site", measure="ratio")
    for found in effects, ratios:
        assert found.isna().all(axis=1).tolist() == [True, False, False]
    arms, curves = thin.arms("site"), thin.survival("site").set_index("arm", append=True)
    for found in arms, curves:
        assert set(found.index[found["mean"].isna()]) == {("north", "control")}
    assert arms.rows["north", "control"] == 0


def test_columns_are_crossed(thin):
    found, cells = thin.by(["marker", "site"]), [BASELINE.marker, BASELINE.site]
    expected = thin.by_subject()["mean"].groupby(cells).mean()
    pd.testing.assert_index_equal(found.index, expected.index)
    np.testing.assert_allclose(found["mean"].dropna(), expected.drop("north", level=1), atol=1e-5)
    arms = thin.arms(["marker", "site"])
    assert arms.index.names == ["marker", "site", "arm"]
    assert arms.rows.groupby(["marker", "site"]).sum().equals(BASELINE.groupby(cells).size())
    assert thin.survival(["marker", "site"]).index.unique().equals(found.index)
    pd.testing.assert_frame_equal(thin.by(["marker"]), thin.by("marker"))
    for names in [], ["site", "site"]:
        with pytest.raises(ValueError, match="one or more columns, each once"):
            thin.by(names)


def test_a_rule_asks_which_way_is_better(thin):
    with pytest.raises(ValueError, match="risk of y .*better='higher' or better='lower'"):
        thin.rule()


def test_the_jackknife_leaves_out_each_unit():
    rng = np.random.default_rng(SEED)
    values, weights, unit = rng.normal(size=40), rng.lognormal(size=40), rng.integers(6, size=40)
    shares = weights / weights.sum()
    without = [np.average(values[unit != k], weights=weights[unit != k]) for k in range(6)]
    found = unit_changes(shares * (values - shares @ values), shares, unit)
    np.testing.assert_allclose(found, np.sqrt(5 / 6) * (shares @ values - np.array(without)))


def test_the_checks_cover_with_few_units_of_unequal_size():
    rng, covered = np.random.default_rng(SEED), []
    for _ in range(1000):
        unit = np.repeat(range(8), np.ceil(rng.lognormal(2, 1, 8)).astype(int))
        outcome, ones = rng.normal(size=8)[unit] + rng.normal(size=len(unit)), np.ones(len(unit))
        means = np.zeros((2, len(unit)))
        scores = robust.Scores(ones > 0, ones, unit < 4, ones, unit, outcome, means, ones / 2)
        _, _, lower, upper, _ = robust.unadjusted(scores, outcome, False)
        covered.append(lower < 0 < upper)
    assert np.mean(covered) > 0.92


@pytest.mark.slow
def test_treatment_within_units_is_not_confounded_by_their_levels():
    """A village's level and a row's age both drive the treatment, which adds 0.5."""
    rng, unit = np.random.default_rng(SEED), np.arange(ROWS) % 60
    level = rng.normal(size=60)[unit]
    age = 60 + 10 * (rng.normal(size=ROWS) - level).round(1)
    treated = rng.random(ROWS) < ndtr(1.5 * level + (age - 60) / 20)
    outcome = 0.5 * treated + 3 * level + age / 10 + rng.normal(size=ROWS)
    asked = {"among": "all", "before": "age", "num_samples": 600}  # for a small Monte Carlo error
    study = run(outcome, treated * 1, unit=unit, columns={"age": age}, **asked)
    fixed_effects = np.linalg.lstsq(np.column_stack([treated, age, np.eye(60)[unit]]), outcome)
    estimates = study.checks().estimates
    assert estimates.lower["unadjusted"] > 1.5 and covers(estimates[:2], 0.5)
    np.testing.assert_allclose(estimates["mean"][:2], fixed_effects[0][0], atol=0.06)
    assert covers(study.for_new_subjects(BASELINE[:5]), 0.5)


@pytest.mark.slow
def test_the_average_is_over_rows_where_larger_units_gain_more():
    rng, sizes = np.random.default_rng(SEED), np.repeat([4, 52], [20, 10])
    unit = np.repeat(range(30), sizes)
    effects = np.where(sizes[unit] > 4, 2.0, 0)
    outcome = unit % 2 * effects + rng.normal(0, 0.4, 30)[unit] + rng.normal(size=ROWS)
    average = run(outcome, unit % 2, unit=unit).average().iloc[0]
    assert abs(average["mean"] - effects.mean()) < 1.5 * average.sd and average.lower > 2 / 3


@pytest.mark.slow
def test_four_units_get_about_the_t_interval_of_their_means():
    unit = np.arange(ROWS) % 4
    outcome = np.array([-1, 0, 1, 1.5])[unit] + np.random.default_rng(SEED).normal(size=ROWS)
    average = run(outcome, unit % 2, unit=unit, num_samples=1000).average().iloc[0]
    means = np.bincount(unit, outcome) / np.bincount(unit)
    low, high = stats.ttest_ind(means[1::2], means[::2]).confidence_interval()
    assert average.upper - average.lower > 0.8 * (high - low)


def test_a_subject_s_number_of_visits_is_not_adjusted_for():
    """Treatment may decide who drops out."""
    subject = np.repeat(range(40), np.resize([2, 3, 4, 4, 4], 40))
    outcome = np.random.default_rng(SEED).normal(size=len(subject))
    visits = pd.DataFrame(
        {"id": subject, "drug": subject % 2, "y": outcome, "sex": subject % 3 > 0}
    )
    households = visits.assign(sex=np.arange(len(subject)) % 2)
    for table, has_size in (visits, False), (households, True):
        design = design_with_warnings(
            table, StudyQuestion("drug", "y", units="id"), dm.Constraints()
        )
        assert design.covariates.unit_features.any() == has_size


def test_a_few_units_with_both_arms_are_not_compared_within():
    unit = np.arange(100) // 10
    outcome, treated = np.random.default_rng(SEED).normal(size=100), unit % 2
    treated[0] = 1
    table = pd.DataFrame({"ward": unit, "drug": treated, "y": outcome})
    design = design_with_warnings(table, StudyQuestion("drug", "y", units="ward"), dm.Constraints())
    assert not design.covariates.unit_features.any()
    assert "Only 3.6% of the variation in 'drug'" in unit_notices(design.comparison)[0]


def test_an_outcome_that_nothing_may_cause_is_refused():
    with pytest.raises(ValueError, match="rule out an edge from 'drug' to 'y'"):
        run(HIGH * 1, constraints=dm.Constraints(exogenous=["y"]))


def test_format_3_opens_with_its_weights_units_and_scores():
    study = dm.load(ROOT / "tests" / "fixtures" / "study-v3.nc")
    assert study.arms()["mean"].tolist() == pytest.approx([2.135, 1.615], abs=1e-2)
    comparison, covariates = study._posterior.comparison, study._posterior.covariates
    assert comparison.own_scores is not None and covariates.unit_features.shape == (60, 3)


def test_format_3_opens_with_its_competing_events():
    study = dm.load(ROOT / "tests" / "fixtures" / "study-v3-competing.nc")
    assert "cumulative incidence of status = relapse" in study.description
    np.testing.assert_allclose(
        study.arms()[["mean", "raw"]], [[0.378, 0.282], [0.634, 0.618]], atol=1e-3
    )
