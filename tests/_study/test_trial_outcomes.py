"""Studies of times to an event, counts and units, as a user reads them, on simulated trials."""

import math
import warnings
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from numpyro.infer import MCMC
from scipy import stats
from study_cases import HORIZON, ROWS, SHORT, SURVIVAL, survival_trial, trial, village_trial

import numpyro_dagmix as dm
from numpyro_dagmix._study.effects.arms import number_needed

TIMES, RATES = survival_trial()
RISKS = 1 - np.exp(-RATES * HORIZON)  # (arm, row)
LENGTH = {"num_warmup": 100, "num_samples": 150, "num_chains": 2, "progress_bar": False}
quiet = pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")


def run(table, outcome, **options):
    with warnings.catch_warnings(action="ignore", category=dm.ConvergenceWarning):
        return dm.estimate_effect(table, "drug", outcome, **LENGTH | options)


def covers(summary, truth):
    return bool((np.abs(summary["mean"] - truth) < 3 * summary["sd"]).all())


@pytest.fixture(scope="module")
def survival():
    return run(TIMES, "died", **SURVIVAL)


def test_each_measure_of_a_time_to_an_event_is_right(survival):
    control, treated = RISKS.mean(1)
    truths = {
        "difference": treated - control,
        "ratio": treated / control,
        "odds_ratio": treated / (1 - treated) / control * (1 - control),
        "restricted_mean": np.diff((RISKS / RATES).mean(1)).item(),
    }
    for measure, truth in truths.items():
        found, null = survival.average(measure=measure), "ratio" in measure
        assert covers(found, truth) and not found.lower.item() < null < found.upper.item(), measure
        assert found.columns.name == "drug: active against placebo"
    checks = survival.checks()
    assert covers(checks.estimates, truths["difference"])
    assert covers(checks.restricted_means, truths["restricted_mean"])


def test_it_finds_whose_risk_falls(survival):
    effects = pd.Series(RISKS[1] - RISKS[0], TIMES.index)
    assert covers(survival.by("marker"), effects.groupby(TIMES.marker).mean())
    assert np.sqrt(np.mean((survival.by_subject()["mean"] - effects) ** 2)) < effects.std() / 2
    asked = {"measure": "restricted_mean"}
    pd.testing.assert_frame_equal(
        survival.for_new_subjects(TIMES[:9], **asked), survival.by_subject(**asked)[:9], atol=1e-5
    )


def test_the_curves_stand_beside_kaplan_meier_s(survival):
    for arm, (_, curve) in enumerate(survival.survival().groupby("arm")):
        rows = TIMES[TIMES.drug == curve.level.iloc[0]]
        plain = stats.ecdf(stats.CensoredData.right_censored(rows.years, rows.died == 0)).sf
        np.testing.assert_allclose(curve.kaplan_meier, plain.evaluate(curve.time))
        assert curve.at_risk.tolist() == [(rows.years >= time).sum() for time in curve.time]
        assert covers(curve[1:], np.exp(-np.outer(curve.time[1:], RATES[arm])).mean(1))
        found = survival.arms().iloc[arm]
        assert (found["mean"], found.raw) == pytest.approx(
            1 - curve[["mean", "kaplan_meier"]].iloc[-1].to_numpy(), abs=1e-5
        )


def test_the_curves_of_subjects_average_to_their_group_s(survival):
    some = TIMES[TIMES.site == "north"]
    own = survival.survival(rows=some).groupby(["arm", "time"])["mean"].mean()
    np.testing.assert_allclose(own, survival.survival("site").loc["north", "mean"], atol=1e-5)
    assert survival.survival("subgroup").index.nunique() == len(survival.subgroups().summary())


def test_the_likelihood_of_outliving_the_horizon_is_the_end_of_the_subject_s_curve(survival):
    rows = TIMES[TIMES.years > HORIZON][:8]
    ends = survival.survival(rows=rows).query("time == @HORIZON")
    own = ends[ends.level == rows.drug.reindex(ends.index)]["mean"]
    terms = survival.to_arviz().log_likelihood["outcome"].sel(subject=rows.index.tolist())
    assert rows.drug.nunique() == 2
    np.testing.assert_allclose(np.exp(terms).mean(["chain", "draw"]), own, atol=1e-4)


def test_arms_by_a_column_count_rows_and_events(survival):
    found = survival.arms("marker").set_index("level", append=True).droplevel("arm").sort_index()
    groups = (TIMES.died * (TIMES.years <= HORIZON)).groupby([TIMES.marker, TIMES.drug])
    assert found.rows.tolist() == groups.size().tolist()
    assert found.events.tolist() == groups.sum().tolist()


def test_the_baseline_table(survival):
    found, treated = survival.baseline_table().treated, TIMES[TIMES.drug == "active"]
    assert (found["age", "mean"], found["age", "sd"]) == pytest.approx(
        (treated.age.mean(), treated.age.std())
    )
    assert found["site", "= north"] == pytest.approx((treated.site.dropna() == "north").mean())
    assert found["site", "missing"] == pytest.approx(treated.site.isna().mean())


def test_a_study_says_how_each_column_was_read(survival):
    found = survival.columns()
    assert found.read_as.tolist() == ["numbers", "two levels", "labels with no order"]
    assert found.missing.to_dict() == {"age": 0, "marker": 0, "site": 15}


def test_the_number_needed_to_treat(survival):
    found, average = survival.number_needed_to_treat().iloc[0], survival.average().iloc[0]
    assert found.for_one == "fewer" and found.estimate == pytest.approx(-1 / average["mean"])
    across = number_needed(pd.Series({"mean": 0.1, "lower": -0.05, "upper": 0.25}))
    assert (across["lower"], across["upper"], across["opposite"]) == (4, math.inf, 20)


def test_whom_to_treat_follows_the_direction_that_is_better(survival):
    assert survival.heterogeneity().lower.item() > 0
    assert survival.rule(better="lower").assign()[TIMES.marker == "high"].all()
    assert not survival.rule(better="higher", cost=0.2).assign().any()


@pytest.mark.slow
@quiet
def test_crossing_curves_cross():
    rng, treated = np.random.default_rng(0), TIMES.drug == "active"
    years = rng.exponential(size=ROWS) ** np.where(treated, 2, 0.5)  # equal survival at 1 year
    found = run(TIMES.assign(years=years, died=1), "died", **SURVIVAL).survival()[1:]
    curves = found.pivot(index="time", columns="arm", values="mean").dropna()
    gap = curves.treated - curves.control
    assert gap[:0.5].min() < -0.2 and gap[HORIZON] > 0.1


@quiet
def test_counts_are_answered_in_their_own_units():
    rng, treated = np.random.default_rng(0), TIMES.drug == "active"
    counts = rng.poisson(rng.exponential(np.where(treated, 10, 20))) * (rng.random(ROWS) < 0.5)
    table = TIMES.drop(columns=["years", "died"]).assign(fits=counts)
    study = run(table, "fits", outcome_type="count")
    plain = math.hypot(*table.groupby("drug").fits.sem())
    assert covers(study.average(), -5) and 0.7 < study.average().sd.item() / plain < 1.25
    assert covers(study.average(measure="ratio"), 0.5) and covers(study.arms(), [10, 5])
    for ask in study.survival, study.number_needed_to_treat:
        with pytest.raises(ValueError, match="needs? an? "):
            ask()
    with pytest.raises(ValueError, match="needs an outcome that is a probability"):
        study.average(measure="odds_ratio")


@pytest.mark.slow
@quiet
def test_thirty_villages_are_not_six_hundred_subjects(tmp_path):
    table = village_trial()
    study, means = run(table, "cured", units="village"), table.groupby(["drug", "village"]).cured
    error = math.hypot(*means.mean().groupby("drug").sem())
    estimates = study.checks().estimates
    assert covers(estimates, 1) and estimates.sd.between(0.8 * error, 1.25 * error).all()
    assert study.arms().units.tolist() == [15, 15]
    between = study.to_arviz().posterior["unit_sd"].sel(part="intercept")
    assert abs(between.mean() - 1) < 3 * between.std() < 0.6
    study.save(tmp_path / "study.nc")
    longer = [s.extend(4, progress_bar=False) for s in (dm.load(tmp_path / "study.nc"), study)]
    pd.testing.assert_frame_equal(*(s.average() for s in longer))


@pytest.mark.slow
@quiet
def test_the_kernel_takes_a_time_to_an_event(survival):
    mcmc = MCMC(dm.EffectGibbs("drug", "died", **SURVIVAL), num_warmup=100, num_samples=400)
    mcmc.run(jax.random.key(0), TIMES)
    theirs = survival.average().iloc[0]
    for mean in mcmc.get_samples()["average_effect"], dm.Study.from_mcmc(mcmc).average()["mean"]:
        assert mean.mean() == pytest.approx(theirs["mean"], abs=theirs["sd"] / 3)
    mcmc.post_warmup_state = mcmc.last_state
    with pytest.raises(ValueError, match="differs in question"):
        mcmc.run(jax.random.key(1), TIMES.assign(years=TIMES.years * 1.1))


def test_format_2_opens_with_its_times_and_units():
    study = dm.load(ROOT / "tests" / "fixtures" / "study-v2.nc")
    assert study.average()["mean"].item() == pytest.approx(-0.0592, abs=1e-3)
    assert study.arms().units.sum() == 20 and study.survival().time.max() == HORIZON
    assert len(study.by_subject()) == 60 and len(study.mixture.table.codes) == 20
    data = study.to_arviz(by_subject=True)
    assert data.posterior.sizes["subject"] == data.observed_data["time"].size == 60


@quiet
def test_format_4_opens_with_its_shared_columns_and_hazards():
    study = dm.load(ROOT / "tests" / "fixtures" / "study-v4.nc")
    posterior = study._posterior
    assert posterior.draws.shared.differs.shape == (2, 10, 3) and posterior.problem().shares
    assert posterior.comparison.hazards.shape == (3, 60)
    assert study.average()["mean"].item() == pytest.approx(-0.2677, abs=1e-3)


def test_checks_allow_for_tiny_arms_and_few_events():
    first, table = np.arange(ROWS), trial()[0]
    two_treated = run(table.assign(drug=(first < 2) * 1, cured=first % 3 < 2), "cured", **SHORT)
    estimates = two_treated.checks().estimates.drop("model")
    assert (estimates.lower < 0).all() and (estimates.upper - estimates.lower > 1).all()
    two_events = run(table.assign(cured=first < 2), "cured", **SHORT)
    ratio = two_events.average(measure="ratio").iloc[0]
    assert two_events.checks().e_value.isna().all() and ratio.lower < ratio["mean"] < ratio.upper


@quiet
def test_a_horizon_that_almost_no_one_reaches_is_warned_of(survival):
    last = TIMES.groupby("drug").years.max().min()
    late = run(TIMES, "died", time="years", horizon=last, **SHORT)
    for study, warned in (late, True), (survival, False):
        assert any("earlier horizon" in text for text in study.checks().warnings) == warned


@quiet
def test_balance_uses_survey_weights():
    table = TIMES.drop(columns="years")
    weights = np.where((table.marker == "high") & (table.drug == "active"), 3.0, 1.0)
    study = run(dm.read_table(table.assign(w=weights), weights="w"), "died", **SHORT)
    high = table.marker == "high"
    shares = [
        np.average(high[rows], weights=weights[rows]) for rows in study._posterior.comparison.used
    ]
    expected = abs(shares[1] - shares[0]) / high.std()
    assert abs(study.checks().balance.raw["marker"]) == pytest.approx(expected, rel=0.01)


@quiet
def test_poor_overlap_names_the_average_that_the_data_can_give():
    rng, table = np.random.default_rng(0), trial("numeric")[0]
    treated = (table.age < 54) & (rng.random(ROWS) < 0.5)  # older people never are
    outcome = treated + table.age / 10 + rng.normal(size=ROWS)
    study = run(table.assign(drug=treated * 1, cured=outcome), "cured", among="all")
    assert any("among='treated'" in text for text in study.checks().warnings)
    assert covers(study.checks().averages.loc["treated"], 1)
    asked = replace(study._posterior.comparison, among="treated")
    assert not dm.Study(replace(study._posterior, comparison=asked)).checks().warnings
