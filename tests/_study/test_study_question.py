"""What a study settles before it samples: the arms, the outcome, the columns and their features."""

import hypothesis.strategies as st
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis.extra.numpy import arrays
from study_cases import ROWS, trial

import numpyro_dagmix as dm
from numpyro_dagmix._asking import asking
from numpyro_dagmix._mcmc.problem import choose
from numpyro_dagmix._study.design.asked import StudyQuestion
from numpyro_dagmix._study.design.baseline import split_baseline
from numpyro_dagmix._study.design.covariates import learn_from_baseline
from numpyro_dagmix._study.design.design import design_studies
from numpyro_dagmix._study.design.doubts import copies
from numpyro_dagmix._study.design.question import compare
from numpyro_dagmix._study.posterior import study_problem, study_schedule
from numpyro_dagmix._study.regression.basis import FEATURE_BUDGET, LINEAR, STEP, make_basis
from numpyro_dagmix._table.read import read_quietly

TABLE = trial()[0]
GRADES = np.resize(["mild", "none", "severe"], ROWS)


def asked(table=TABLE, **options):
    with asking() as ask:
        ((found, _),) = compare(read_quietly(table), StudyQuestion("drug", "cured", **options), ask)
    return found


@pytest.mark.parametrize(
    "changes, options, words",
    [
        ({"cured": 1}, {}, "'cured' has one value only"),
        ({"drug": "active"}, {}, "'drug' has one value only, so one arm is empty"),
        ({"cured": TABLE.cured.where(TABLE.drug == "active")}, {}, "drug = 'placebo' is empty"),
        ({"cured": GRADES}, {}, "(?s)no known order.*outcome_level"),
        ({"cured": GRADES}, {"outcome_type": "numeric"}, "not numbers"),
        ({"cured": GRADES}, {"outcome_type": "binary"}, "3 values.*outcome_level"),
        ({"cured": TABLE.age}, {"outcome_type": "ordinal"}, "at most 30"),
        ({}, {"outcome_type": "numeric", "outcome_level": 1}, "leave outcome_level= out"),
        ({}, {"outcome_type": "ordnal"}, "Did you mean 'ordinal'"),
        ({}, {"after": ["sitte"]}, "after: there is no column 'sitte'. Did you mean 'site'"),
        ({}, {"after": "cured"}, "outcome: 'cured' was left out"),
        ({}, {"before": "sitte"}, "before.*Did you mean 'site'"),
        ({}, {"before": "site", "after": "site"}, "both name 'site'"),
        ({}, {"censored": 0}, "censored.*needs time="),
        ({}, {"among": "treatd"}, "Did you mean 'treated'"),
        ({}, {"treated": "activ"}, "treated: column 'drug' has no level"),
        ({}, {"treated": "active", "control": "active"}, "the same"),
        ({}, {"constraints": dm.Constraints(forbidden=[("drug", "cured")])}, "rule out an edge"),
        ({}, {"constraints": dm.Constraints(exogenous=["agee"])}, "Did you mean 'age'"),
        ({}, {"num_samples": 5, "max_sweeps": 50}, "leave max_sweeps out"),
    ],
)
def test_bad_input_is_refused_before_sampling(changes, options, words, monkeypatch):
    monkeypatch.delattr("numpyro_dagmix._api.estimating.begin")
    with pytest.raises(ValueError, match=words):
        dm.estimate_effect(TABLE.assign(**changes), "drug", "cured", **options)


@pytest.mark.parametrize(
    "levels, options, arms",
    [
        ([0, 1], {}, (1, 0)),
        (["Lev+5FU", "Obs"], {}, ("Lev+5FU", "Obs")),
        (["Aspirin", "No aspirin"], {}, ("Aspirin", "No aspirin")),
        (["drug", "Usual_care"], {}, ("drug", "Usual_care")),
        (["a", "b"], {"treated": "a"}, ("a", "b")),
        (["a", "b"], {"control": "b"}, ("a", "b")),
        (["active", "placebo"], {"treated": "placebo"}, ("placebo", "active")),
        (["a", "b", "placebo"], {"treated": "b"}, ("b", "placebo")),
        (["a", "b", "c"], {"treated": "a", "control": "b"}, ("a", "b")),
    ],
)
def test_the_arms(levels, options, arms):
    drug = np.resize(levels, ROWS)
    found = asked(TABLE.assign(drug=drug), **options)
    assert (found.treated, found.control) == arms
    np.testing.assert_array_equal(found.used, [drug == arms[1], drug == arms[0]])


ORDERED = pd.Categorical(GRADES, ["none", "mild", "moderate", "severe"], ordered=True)
RANKS = np.resize([1, 0, 3], ROWS)


@pytest.mark.parametrize(
    "cured, options, kind, observed",
    [
        (np.where(TABLE.cured, "yes", "no"), {}, "binary", TABLE.cured),
        (TABLE.cured, {"outcome_level": 0}, "binary", 1 - TABLE.cured),
        (TABLE.cured, {"outcome_type": "numeric"}, "numeric", TABLE.cured),
        (GRADES, {"outcome_level": "mild"}, "binary", GRADES == "mild"),
        (ORDERED, {}, "ordinal", RANKS),
        (
            ORDERED,
            {"outcome_type": "ordinal", "outcome_level": "mild"},
            "ordinal",
            GRADES == "mild",
        ),
        (10 * RANKS, {}, "ordinal", 10 * RANKS),
        (np.arange(ROWS) % 15, {}, "numeric", np.arange(ROWS) % 15),
        (np.arange(ROWS) % 25, {"outcome_type": "ordinal"}, "ordinal", np.arange(ROWS) % 25),
        (TABLE.age * 1.5, {}, "numeric", TABLE.age * 1.5),
    ],
)
def test_the_outcome(cured, options, kind, observed):
    found = asked(TABLE.assign(cured=cured), **options)
    assert found.outcome_type == kind
    np.testing.assert_allclose(found.observed, np.asarray(observed, float))


def test_an_outcome_that_the_user_cut_stays_cut():
    found = asked(read_quietly(TABLE.assign(cured=TABLE.age), cuts={"cured": [65]}))
    assert found.outcome_level == ">65" and (found.observed == (TABLE.age > 65)).all()


def test_constraints_keep_to_the_baseline_columns():
    table = read_quietly(TABLE.assign(nausea=GRADES, cost=RANKS))
    tiers = [["age"], ..., ["drug"], ["nausea", "cured"]]
    given = dm.Constraints(tiers=tiers, responses=["cured", "cost"], required=[("drug", "cured")])
    baseline, kept, (notice,) = split_baseline(table, given, asked(table))
    assert baseline.names == ("age", "marker", "site") and "'nausea', 'cost'" in notice
    assert kept == dm.Constraints(tiers=tiers[:2])


def covariates_of(frame):
    table = read_quietly(frame)
    question = asked(table)
    baseline = split_baseline(table, dm.Constraints(), question)[0]
    return baseline.names, *learn_from_baseline(baseline, question)


def test_near_copies_are_named():
    flipped = np.arange(ROWS) % 20 == 0
    table = TABLE.assign(dose=(TABLE.drug == "active") * TABLE.age, home=TABLE.cured ^ flipped)
    found = copies(*covariates_of(table))
    assert {name: copy.of for name, copy in found.items()} == {"dose": "drug", "home": "cured"}
    assert not copies(*covariates_of(TABLE))


def test_a_propensity_is_fitted_only_where_it_predicts():
    fitted = covariates_of(TABLE)[2]
    assert np.corrcoef(fitted.features(fitted.values)[:, 1], TABLE.age)[0, 1] > 0.9
    shuffled = covariates_of(TABLE.assign(drug=np.random.default_rng(0).integers(2, size=ROWS)))[2]
    assert not shuffled.features(shuffled.values)[:, 1:3].any()


@pytest.mark.parametrize(
    "noise, feedback, products",
    [
        ("normal", True, True),
        ("exponential", False, True),
        ("lognormal", False, False),
        ("random", False, True),
    ],
)
def test_noise_that_is_far_from_gaussian_is_kept_from_the_clusters(noise, feedback, products):
    outcome = getattr(np.random.default_rng(1), noise)(size=ROWS)
    _, question, covariates = covariates_of(TABLE.assign(cured=outcome))
    found = question.handling(covariates.means)
    assert (found.feedback, found.products, bool(found.notices)) == (
        feedback,
        products,
        not feedback,
    )


@pytest.mark.parametrize(
    ("width", "options", "shares"),
    [
        (12, {}, False),
        (13, {}, True),
        (13, {"sampler": "paper"}, False),
        (13, {"prior": dm.Prior(sharing=False)}, False),
        (3, {"prior": dm.Prior(sharing=True)}, True),
    ],
)
def test_only_a_wide_table_shares_columns_and_numbers_stay_levels(width, options, shares):
    noise = np.random.default_rng(0).integers(2, size=(width - 3, 60))
    table = read_quietly(TABLE[:60].assign(**{f"x{k}": each for k, each in enumerate(noise)}))
    (design,) = design_studies(table, StudyQuestion("drug", "cured", among="all"), dm.Constraints())
    problem = study_problem(design, choose(**{"prior": None, "constraints": None} | options))
    assert problem.shares == shares and not problem.table.scales


CELLS = st.one_of(st.just(np.nan), st.integers(-3, 3).map(float), st.floats(-1e6, 1e6, width=32))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(arrays(float, st.tuples(st.integers(2, 30), st.just(2)), elements=CELLS))
def test_features_are_centred_finite_and_tell_values_apart(values):
    features = make_basis(values, np.array([True, False])).evaluate(values)
    assert np.isfinite(features).all() and np.allclose(features.mean(0), 0, atol=1e-9)
    kinds = pd.factorize(values[:, 1], use_na_sentinel=False)[0]
    assert len(np.unique(features, axis=0)) >= len(set(kinds))


def test_numbers_reach_the_regression_uncut_within_a_budget():
    values = np.random.default_rng(0).normal(size=(500, 60))
    narrow, wide = (make_basis(v, np.ones(v.shape[1], bool)) for v in (values[:, :1], values))
    assert narrow.kind.tolist() == [LINEAR] + [STEP] * 15
    assert np.corrcoef(narrow.evaluate(values[:, :1])[:, 0], values[:, 0])[0, 1] == pytest.approx(1)
    assert len(wide.kind) <= FEATURE_BUDGET and wide.most_steps == 5


@settings(derandomize=True, max_examples=200, deadline=None)
@given(
    st.integers(2, 10**6),
    st.none() | st.integers(0, 2000),
    st.none() | st.integers(1, 9),
    st.none() | st.integers(2100, 5000),
)
def test_an_automatic_run_has_draws_within_its_cap(rows, warmup, thinning, cap):
    found = study_schedule((rows, 5), warmup, None, thinning, cap)
    assert 0 <= found.num_warmup < found.goal <= found.max_sweeps == (cap or found.max_sweeps)
    assert (found.goal - found.num_warmup) % found.thinning == 0
    assert warmup in (None, found.goal if found.pilot else found.num_warmup)
