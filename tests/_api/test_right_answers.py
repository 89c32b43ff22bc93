"""Sampled studies of doubtful trials give the true effect, once what they ask is answered."""

import numpy as np
import pytest
from doubtful_trials import ASKED, PLAIN, competing, incidence, mediated
from matplotlib.figure import Figure

import numpyro_dagmix as dm
from numpyro_dagmix._study.design import nuisance

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")]

RUN = {"num_warmup": 60, "num_samples": 100, "progress_bar": False}
# Where the likeliest answer is not all that the case needs.
ANSWERS = {
    "control": {"control": "Standard"},
    "third level": {"control": "standard", "treated": "drug"},
    "follow-up": {"time": "time", "horizon": 3},
    "cens": {"outcome_level": 0},
}


@pytest.fixture(autouse=True)
def no_boosting(monkeypatch):
    """Boosted trees serve only the checks here, and would double the time."""
    monkeypatch.setattr(nuisance, "LEAST_BOOSTED", np.inf)


def studied(case):
    table, question = case.arguments()
    return dm.estimate_effect(table, **question, **RUN)


def assert_near_the_truth(study, truth):
    found = study.average().iloc[0]
    assert abs(found["mean"] - truth) < 3 * found["sd"]
    # An interval that is merely wide would hold a wrong sign too.
    assert found["sd"] < (abs(truth) / 3 or 0.12)


@pytest.mark.parametrize("name", ASKED)
def test_an_answered_question_gives_the_true_effect(name):
    case = ASKED[name][0]
    with pytest.raises(dm.AmbiguityError) as caught:
        studied(case)
    if name in ANSWERS:
        case = case._replace(question=case.question | ANSWERS[name])
    else:
        case = case.answered(caught.value.ambiguities[0].answers[0])
    if name == "early rows":  # each patient now has one row, and units would compile anew
        case = case._replace(question={}, reading=case.reading | {"index": "patient"})
    assert_near_the_truth(study := studied(case), case.truth)
    among_treated = study.average().index[0] == "average_treated"
    assert among_treated == ("among the treated arm" in repr(study)) == (name == "overlap")


@pytest.mark.parametrize("name", PLAIN)
def test_a_plain_table_gives_the_true_effect(name):
    assert_near_the_truth(studied(PLAIN[name]), PLAIN[name].truth)


def test_a_study_says_when_its_estimate_turns_on_a_column_s_timing():
    assert "Adjusting for response moved the effect from +0.2" in repr(studied(mediated(0.82)))


def test_every_answer_of_competing_events_is_a_cumulative_incidence(tmp_path):
    study = studied(competing())
    study.save(tmp_path / "study.nc")
    arms, truths = study.arms(), [incidence(0.2, 1 / 1.5), incidence(0.2, 0.05)]
    assert (abs(arms["mean"] - truths) < 3 * arms["sd"]).all()
    np.testing.assert_allclose(arms["mean"], arms["raw"], atol=0.015)
    checks, raw = study.checks(), arms["raw"].diff().iloc[1]
    np.testing.assert_allclose(checks.estimates["mean"], raw, atol=0.015)
    np.testing.assert_allclose(study.by("sex")["mean"], raw, atol=0.05)
    np.testing.assert_allclose(checks.restricted_means["mean"].diff().iloc[1:], 0, atol=0.03)
    curves = dm.load(tmp_path / "study.nc").survival()
    np.testing.assert_allclose(curves["mean"], curves["kaplan_meier"], atol=0.03)
    ends = curves.groupby("arm")["cumulative_incidence"].last()
    np.testing.assert_allclose(ends, arms["mean"], atol=1e-4)
    axes = dm.plot_survival(study, ax=Figure().add_subplot())
    drawn = [line.get_ydata()[-1] for line in axes.lines]
    np.testing.assert_allclose(drawn, arms[["mean", "raw"]].to_numpy()[::-1].ravel(), atol=1e-4)
    assert axes.get_ylabel().startswith("Cumulative incidence") and axes.get_ylim()[0] == 0
    dm.write_report(study, tmp_path / "report.html")
    report = (tmp_path / "report.html").read_text("utf-8")
    assert "Aalen-Johansen" in report and "Kaplan" not in report and "death competes" in report
