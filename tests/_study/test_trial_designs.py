"""What a study settles and says about times to an event, counts, units and small samples."""

import warnings
from unittest import mock

import hypothesis.strategies as st
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from report_cases import with_made_up_draws
from study_cases import ROWS, SURVIVAL, survival_trial, trial, village_trial

import numpyro_dagmix as dm
from numpyro_dagmix._run.posterior import posterior_of
from numpyro_dagmix._study.design import nuisance
from numpyro_dagmix._study.design.asked import StudyQuestion
from numpyro_dagmix._study.design.design import design_studies, design_with_warnings
from numpyro_dagmix._study.design.overlap import about_overlap
from numpyro_dagmix._study.design.question import compare
from numpyro_dagmix._study.effects.robust import robust_scores
from numpyro_dagmix._table.read import read_quietly

PLAIN, TIMES, VILLAGES = trial()[0], survival_trial()[0], village_trial()


@pytest.fixture(autouse=True)
def no_boosting(monkeypatch):
    """Boosted trees take most of a design's time, and nothing here depends on them."""
    monkeypatch.setattr(nuisance, "LEAST_BOOSTED", np.inf)


def designed(table, outcome, **options):
    """The design, and every warning that came with it."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        design = design_with_warnings(
            table, StudyQuestion("drug", outcome, **options), dm.Constraints()
        )
    return design, [str(each.message) for each in caught]


def said(table, outcome, **options):
    return " ".join(designed(table, outcome, **options)[1])


@pytest.mark.parametrize(
    "changes, options, words",
    [
        ({"years": TIMES.years.mask(TIMES.index == "p7", -1)}, {}, r"negative in 1 row \(p7\)"),
        ({"died": TIMES.died + 1}, {}, "(?s)'died' marks the event.*outcome_level=2"),
        ({"died": TIMES.died * np.resize([1, 2], ROWS)}, {}, "(?s)marks the event.*censored="),
        ({}, {"horizon": 4}, "past the follow-up of the arm drug = 'active'"),
        ({}, {"outcome_level": 1, "censored": 1}, "both the event and censored"),
        ({}, {"horizon": 0}, "horizon"),
        ({}, {"horizon": 1e-4}, "No event was seen"),
        ({}, {"time": None}, "horizon.*needs time="),
        ({}, {"time": "site"}, "not all numbers"),
        ({}, {"time": "died"}, "both the outcome and the time"),
        ({}, {"time": "yeers"}, "Did you mean 'years'"),
        ({}, {"outcome_type": "count"}, "leave outcome_type= out"),
        ({}, {"units": "site"}, "'site' has no value in 15 rows"),
        ({"ward": TIMES.drug}, {"units": "ward"}, "lies within one value of 'ward'"),
    ],
)
def test_a_question_with_no_answer_is_refused_with_its_cause(changes, options, words):
    with pytest.raises(ValueError, match=words):
        designed(TIMES.assign(**changes), "died", **SURVIVAL | options)


def test_a_column_that_marks_censoring_is_not_taken_for_the_event():
    table = TIMES.assign(censored=1 - TIMES.died).drop(columns="died")
    design, _ = designed(table, "censored", **SURVIVAL)
    np.testing.assert_array_equal(design.comparison.response, TIMES.died)


def test_a_horizon_is_chosen_and_stated():
    design, (notice,) = designed(TIMES, "died", time="years")
    horizon = design.comparison.horizon
    assert f"years = {horizon:g}" in notice and f"{horizon:g}" in design.comparison.description
    assert (TIMES.years >= horizon).groupby(TIMES.drug).mean().min() == pytest.approx(0.2, abs=0.01)
    assert design.baseline.names == ("age", "marker", "site")


@pytest.mark.parametrize("cells", [[-1, 0, 3], [0, 0.5, 3]])
def test_a_count_is_a_whole_number(cells):
    with pytest.raises(ValueError, match="a count is a whole number.*200 rows"):
        designed(PLAIN.assign(cured=np.resize(cells, ROWS)), "cured", outcome_type="count")


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.integers(0, 5) | st.integers(0, 10**4), min_size=30, max_size=90))
def test_the_levels_of_counts_keep_their_mean_and_their_zeros(counts):
    counts = np.array([0, 1, *counts])
    table = pd.DataFrame({"drug": np.arange(len(counts)) % 2, "fits": counts})
    read = read_quietly(table, cuts={"fits": [0.5]}, as_is="fits")
    ((found, _),) = compare(read, StudyQuestion("drug", "fits", outcome_type="count"), pytest.fail)
    means = np.take(found.scores, np.searchsorted(found.cuts, counts))
    assert means.mean() == pytest.approx(counts.mean()) and ((means == 0) == (counts == 0)).all()


@pytest.mark.parametrize("outcome", ["years", "died"])
def test_follow_up_beside_an_event_is_asked(outcome):
    with pytest.raises(dm.AmbiguityError, match="(?s)event 'died'.*time='years'"):
        designed(TIMES, outcome)


def test_villages_are_asked_whatever_their_column_is_called():
    with pytest.raises(dm.AmbiguityError, match="units='q7'"):
        designed(VILLAGES.rename(columns={"village": "q7"}), "cured")


@pytest.mark.parametrize(
    "table, outcome, options",
    [
        (PLAIN, "cured", {}),
        (PLAIN.rename(columns={"age": "age_years", "cured": "died"}), "died", {}),
        (TIMES, "died", SURVIVAL),
        (VILLAGES, "cured", {"units": "village"}),
    ],
)
def test_a_plain_table_or_a_stated_design_gets_no_warning(table, outcome, options):
    assert not said(table, outcome, **options)


def test_the_mixture_sees_a_patient_once():
    visits = PLAIN[:150].reset_index().merge(pd.DataFrame({"visit": range(1, 5)}), how="cross")
    design, _ = designed(visits.assign(cured=PLAIN.cured.to_numpy()), "cured", units="id")
    assert design.mixture.codes.shape == (150, 3) and design.baseline.codes.shape == (ROWS, 4)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 12), st.booleans()), min_size=1, max_size=60))
def test_folds_keep_units_whole(rows):
    unit, treated = map(np.array, zip(*rows, strict=True))
    folds = pd.Series(nuisance.make_folds(treated, unit))
    assert (folds.groupby(unit).nunique() == 1).all()
    assert folds.nunique() == min(nuisance.FOLDS, len(set(unit)))


def test_no_hazard_or_propensity_is_fitted_twice():
    """Events compete and the arms overlap poorly, so the design needs what the checks need."""
    noise = np.random.default_rng(0).normal(0, 3, ROWS)
    sure = np.where(TIMES.age + noise > 60, "active", "placebo")
    ending = np.where(TIMES.died, np.resize(["relapse", "death"], ROWS), "alive")
    question = StudyQuestion(
        "drug", "died", outcome_level="relapse", time="years", among="all", before=["age"]
    )
    with (
        mock.patch.object(nuisance, "relative_hazards", wraps=nuisance.relative_hazards) as hazards,
        mock.patch.object(nuisance, "best_propensity", wraps=nuisance.best_propensity) as boosted,
    ):
        table = read_quietly(TIMES.assign(drug=sure, died=ending))
        (design,) = design_studies(table, question, dm.Constraints())
        assert list(about_overlap(design.comparison, design.covariates))
        robust_scores(posterior_of(with_made_up_draws(design)))
    assert design.comparison.competing.any()
    assert (hazards.call_count, boosted.call_count) == (3, 1)


def test_tiny_arms_few_events_and_one_sided_gaps_are_named():
    first = np.arange(ROWS)
    assert "drug = 1 has only 3 rows" in said(PLAIN.assign(drug=(first < 3) * 1), "cured")
    assert "Only 2 rows" in said(PLAIN.assign(cured=(first < 2) * 1), "cured")
    gaps = PLAIN.assign(drug=first % 2, cured=PLAIN.cured.mask(first % 10 == 1))
    assert "60 of the 300 with drug = 1, and 0 of the 300 with drug = 0" in said(gaps, "cured")


def test_whole_numbers_that_act_as_labels_are_named_and_are_no_copy():
    rng, code = np.random.default_rng(0), np.arange(ROWS) % 30
    table = PLAIN.assign(q7=code, cured=4 * rng.normal(size=30)[code] + rng.normal(size=ROWS))
    with pytest.raises(dm.AmbiguityError, match=r"(?s)1 question.*categorical=\['q7'\]"):
        designed(table, "cured")
    assert "'q7'" not in said(read_quietly(table, categorical=["q7"]), "cured")


def test_a_table_with_no_baseline_column_gives_no_foreign_warning():
    assert not said(PLAIN[["drug", "cured"]], "cured")
