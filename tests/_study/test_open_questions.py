"""What a study or a fit asks before sampling, what it takes as plain, and what it refuses."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from doubtful_trials import ASKED, PLAIN, TIMED, Case, binary, competing, deaths, mediated, visits
from study_cases import ROWS

import numpyro_dagmix as dm
from numpyro_dagmix._queries.effects.questions import contrast_question
from numpyro_dagmix._study.design import nuisance
from numpyro_dagmix._study.design.adjustment import large_adjustment
from numpyro_dagmix._study.design.asked import StudyQuestion
from numpyro_dagmix._study.design.design import design_with_warnings

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")


@pytest.fixture(autouse=True)
def no_boosting(monkeypatch):
    """Boosted trees take most of a design's time, and nothing here depends on them."""
    monkeypatch.setattr(nuisance, "LEAST_BOOSTED", np.inf)


def designed(case):
    table, question = case.arguments()
    return design_with_warnings(table, StudyQuestion(**question), dm.Constraints())


def open_questions(case):
    try:
        designed(case)
    except dm.AmbiguityError as error:
        return error.ambiguities
    return ()


def first_answers(case):
    return [ambiguity.answers[0].arguments for ambiguity in open_questions(case)]


@pytest.mark.parametrize("name", ASKED)
def test_what_is_open_is_asked_and_every_answer_settles_it(name):
    case, expected = ASKED[name]
    ambiguities = open_questions(case)
    assert [ambiguity.answers[0].arguments for ambiguity in ambiguities] == expected
    for ambiguity in ambiguities:
        assert len(ambiguity.answers) > 1
        for answer in ambiguity.answers:
            left = open_questions(case.answered(answer))
            assert ambiguity.question not in [each.question for each in left]


def test_one_error_lists_all_that_is_open_with_its_arguments(monkeypatch):
    monkeypatch.delattr("numpyro_dagmix._api.estimating.begin")
    table = deaths("cens").table.assign(
        arm=np.resize(["A", "B", "C"], ROWS), patient_id=np.arange(ROWS) // 60
    )
    with pytest.raises(dm.AmbiguityError, match="^The table leaves 5 questions open") as caught:
        dm.estimate_effect(table, "arm", "cens")
    typed = ["units='patient_id'", "as_is=['patient_id']", "time='time'", "outcome_level=0"]
    typed += ["control='A'", "control='B'", "control='C'", "treated='B'"]
    assert all(argument in str(caught.value) for argument in typed)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize("name", PLAIN)
def test_a_plain_meaning_needs_no_argument(name):
    comparison = designed(PLAIN[name]).comparison
    control, treated = (comparison.observed[rows] for rows in comparison.used)
    error = np.hypot(control.std(), treated.std()) / len(control) ** 0.5
    assert treated.mean() - control.mean() == pytest.approx(PLAIN[name].truth, abs=3 * error)


def both_contrasts(table, **levels):
    """The arms and the event of a study, which must be those of a fit's effect."""
    table = dm.read_table(table)
    study = designed(Case(table, 0, levels)).comparison
    cases = contrast_question(table, "arm", "y", **levels).cases
    arm, outcome = (table.columns[table.names.index(name)] for name in ("arm", "y"))
    found = [arm.levels[k] for k in cases[::-1, 2]], outcome.levels[cases[0, 3]]
    assert found == ([study.control, study.treated], study.outcome_level)
    return found


@pytest.mark.parametrize(
    "arms, levels",
    [
        (["Placebo", "Active"], [0, 1]),
        (["Unchecked", "Checked"], ["Unchecked", "Checked"]),
        (["Obs", "Lev+5FU"], ["Not cured", "Cured"]),
        (["No aspirin", "Aspirin"], ["alive", "Dead"]),
        (["unvaccinated", "vaccinated"], ["negative", "positive"]),
        (["TAU", "CBT"], [False, True]),
        (["0 mg", "50 mg"], ["nein", "ja"]),
        (["Usual_care", "drug"], ["absent", "present"]),
    ],
)
def test_studies_and_fits_share_one_rule_for_plain_levels(arms, levels):
    assert both_contrasts(binary(arms, levels).table) == (arms, levels[1])


@pytest.mark.parametrize(
    "arms, levels, argument",
    [
        (["A", "P"], [0, 1], "control"),
        ([1, 2], [0, 1], "control"),
        (["Arm 1", "Arm 2"], [0, 1], "control"),
        (["none", "placebo"], [0, 1], "control"),
        (["not randomised", "drug"], [0, 1], "control"),
        ([0, 1], [1, 2], "outcome_level"),
        ([0, 1], ["good", "poor"], "outcome_level"),
    ],
)
def test_no_level_is_taken_from_the_alphabet(arms, levels, argument):
    case = binary(arms, levels)
    assert [list(answer) for answer in first_answers(case)] == [[argument]]
    with pytest.raises(dm.AmbiguityError, match=f"{argument}="):
        contrast_question(dm.read_table(case.table), "arm", "y")
    named = {"control": arms[0], "outcome_level": levels[1]}
    assert both_contrasts(case.table, **named) == (arms, levels[1])


def test_a_declared_order_is_an_answer_but_the_codes_of_value_labels_are_not(tmp_path):
    table = binary(["Standard", "Drug"], ["poor", "good"]).table
    order = {"arm": ["Standard", "Drug"], "y": ["poor", "good"]}
    assert both_contrasts(dm.read_table(table, categorical=order)) == (order["arm"], "good")
    labels = {"arm": {1: "Drug", 2: "Standard"}}
    binary([2, 1]).table.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    assert first_answers(Case(tmp_path / "t.dta", 0)) == [{"control": "Standard"}]


def test_a_fit_s_effect_asks_of_several_arms_a_gap_and_a_follow_up():
    table = dm.read_table(deaths("died").table.assign(pain=np.resize([1, 2, 3, 99], ROWS)))
    for names, typed in [
        (("stage", "died"), "control='I'"),
        ((["stage", "arm"], "died"), "treated={'stage': 'II'}"),
        (("arm", "pain"), r"missing={'pain': \[99\]}"),
        (("arm", "died"), r"follow-up time(.|\n)*as_is=\['time'\]"),
    ]:
        with pytest.raises(dm.AmbiguityError, match=typed):
            contrast_question(table, *names)
    assert contrast_question(table, "arm", "died", as_is="time").outcome == 4


@pytest.mark.parametrize("gap", ["N/A", "Unknown", "lost to follow-up", "."])
def test_a_worded_gap_is_not_counted_as_no_event(gap):
    table = binary(levels=("no", "yes")).table
    case = Case(table.assign(y=table.y.mask(table.index < 50, gap)), 0, {"outcome_level": "yes"})
    (ambiguity,) = open_questions(case)
    assert np.isnan(designed(case.answered(ambiguity.answers[0])).comparison.response).sum() == 50


@pytest.mark.parametrize(
    "values, code", [(range(11), -1), (range(41), 99), (range(90, 170), 0), (range(1, 6), 9)]
)
def test_a_number_that_stands_apart_in_the_outcome_is_asked(values, code):
    scores = np.random.default_rng(0).choice(values, ROWS)
    assert not open_questions(case := Case(binary().table.assign(y=scores), 0))
    coded = case._replace(table=case.table.assign(y=np.where(np.arange(ROWS) % 20, scores, code)))
    assert first_answers(coded) == [{"missing": {"y": [code]}}]


@pytest.mark.parametrize("time, event", [("tenure", "Churn"), ("T", "E"), ("person_years", "mi")])
def test_a_duration_is_asked_about_if_events_end_it_early(time, event):
    case = deaths(event)
    table = case.table.rename(columns={"time": time})
    assert first_answers(case._replace(table=table)) == [{"time": time}]
    longer = table.assign(**{time: table[time].max() - table[time]})
    assert not open_questions(case._replace(table=longer))


@pytest.mark.parametrize(
    "name, levels, event",
    [
        ("CNSR", (1, 0), 0),
        ("censored", ("yes", "no"), "no"),
        ("alive", (True, False), False),
        ("status", ("0:LIVING", "1:DECEASED"), "1:DECEASED"),
        ("cens", ("censored", "died"), "died"),
    ],
)
def test_an_event_is_read_from_names_that_are_plain(name, levels, event):
    comparison = designed(deaths(name, levels, **TIMED)).comparison
    assert comparison.outcome_level == event and not comparison.competing_levels
    np.testing.assert_array_equal(comparison.response, deaths().table.y)


def test_an_ending_that_is_neither_plainly_censoring_nor_an_event_is_asked():
    case = competing(("alive", "relapse", "transferred"))
    competes, censors = open_questions(case)[0].answers
    assert designed(case.answered(competes)).comparison.competing_levels == ("transferred",)
    assert designed(case.answered(censors)).comparison.competing is None


def test_a_follow_up_that_is_the_outcome_or_was_excluded_is_asked_too():
    case = deaths("died")
    swapped = case._replace(question={"outcome": "time"})
    assert first_answers(swapped) == [{"outcome": "died", "time": "time"}]
    assert first_answers(case._replace(reading={"exclude": "time"})) == [{"time": "time"}]


def test_times_that_cannot_give_a_risk_are_refused():
    case = deaths(**TIMED)
    table = case.table
    early = table[table.time > 1].assign(time=1, y=0)
    intervals = pd.concat([early, table]).rename_axis("id")
    for changed, units, words in [
        (table.assign(time=table.time.where(table.y == 1)), None, "the survivors' too"),
        (table.assign(time=table.time * table.y), None, "the survivors' too"),
        (table.assign(time=0.0), None, "there is no follow-up"),
        (intervals, "id", "Give one row for each subject"),
        (table.assign(tstart=table.time / 2), None, "give one row for each subject"),
    ]:
        with pytest.raises(ValueError, match=words):
            designed(Case(changed, 0, TIMED | ({"units": units} if units else {})))


def test_clustered_times_are_not_taken_for_intervals():
    case = deaths(units="likelihood", **TIMED)
    design = designed(case._replace(table=case.table.assign(likelihood=np.arange(ROWS) // 2)))
    assert design.comparison.unit.max() == ROWS // 2 - 1


def test_durations_are_days_as_timedeltas_and_as_text(tmp_path):
    case = PLAIN["durations"]
    case.table.to_csv(tmp_path / "t.csv", index=False)
    for table in case.table, tmp_path / "t.csv":
        comparison = designed(case._replace(table=table)).comparison
        np.testing.assert_allclose(comparison.follow_up, 100 * deaths().table.time)
        assert comparison.horizon == 300


def test_ordinary_baseline_columns_raise_no_question():
    rng, case = np.random.default_rng(0), binary()
    weight = rng.normal(70, 15, ROWS)
    table = case.table.assign(
        menopause=rng.choice(["pre", "post"], ROWS),
        year=rng.integers(1995, 2015, ROWS),
        N=rng.integers(4, size=ROWS),
        baseline_weight=weight,
        died=case.table.y,
        y=weight + rng.normal(size=ROWS),
    )
    table["platelet count"] = rng.integers(150, 400, ROWS)
    assert not open_questions(Case(table, 0, {"after": "died"}))
    assert not open_questions(Case(table, 0, {"outcome": "died", "after": "y"}))


def test_the_outcome_is_never_said_to_look_like_weights_or_counts():
    table = binary().table.assign(weight=np.random.default_rng(0).gamma(4, 0.3, ROWS))
    assert first_answers(Case(table, 0)) == [{"weights": "weight"}]
    for source in table, dm.read_table(table):
        design = designed(Case(source, 0, {"outcome": "weight"}))
        assert not design.baseline.notices and not design.mixture.notices


def test_a_column_that_moves_the_estimate_is_named_unless_it_is_affirmed():
    def adjustment(case):
        design = designed(case)
        return large_adjustment(design.baseline, design.comparison, design.covariates)

    case = mediated(0.82)
    found, means = adjustment(case), case.table.groupby("arm").y.mean()
    assert found.columns == ["response"]
    assert found.without == pytest.approx(means[1] - means[0], abs=0.01)
    assert adjustment(case._replace(question={"before": "response"})) is None
    assert adjustment(binary()) is None
    table = case.table.assign(w=1 + 2 * case.table.y * case.table.arm)
    means = (table.w * table.y).groupby(table.arm).sum() / table.w.groupby(table.arm).sum()
    found = adjustment(Case(table, 0, reading={"weights": "w"}))
    assert found.without == pytest.approx(means[1] - means[0], abs=0.01)


@pytest.mark.parametrize("name", ["repeats", "counts"])
def test_a_fit_and_its_kernels_ask_of_their_rows_too(name):
    case = ASKED[name][0]
    table = case.arguments()[0]
    kernel, block = dm.DAGMixtureGibbs(), partial(dm.DAGMixtureBlock, lambda: None)
    for entry in dm.fit, block, lambda table: kernel.init(None, 0, None, (table,), {}):
        with pytest.raises(dm.AmbiguityError, match="rows='first'|counts='count'") as caught:
            entry(table)
    kept = case.answered(caught.value.ambiguities[0].answers[0]).arguments()[0]
    assert len(kept.codes) == {"repeats": 40, "counts": ROWS}[name] and not kept.notices


def test_a_study_s_kernel_asks_as_the_study_does():
    with pytest.raises(dm.AmbiguityError, match="units='patient_id'"):
        dm.EffectGibbs("arm", "y").init(None, 0, None, (visits().arguments()[0],), {})


@pytest.mark.parametrize(
    "name, treatment, outcome, question",
    [
        ("colon", "rx", "death", {}),
        ("colon_times", "rx", "death", {"time": "days"}),
        ("respiratory", "treat", "good", {"treated": "A", "units": "patient"}),
        ("epilepsy", "trt", "seizures", {"units": "subject"}),
        ("anorexia", "Treat", "Postwt", {"treated": "FT", "control": "Cont"}),
        ("actg175", "treat", "cens", {"after": "cd420"}),
        ("rhc", "swang1", "dth30", {}),
        ("pension", "e401", "net_tfa", {}),
    ],
)
def test_real_trials_leave_nothing_open(shared, name, treatment, outcome, question):
    question = {"treatment": treatment, "outcome": outcome} | question
    assert not open_questions(Case(shared / "trials" / f"{name}.csv", 0, question))
