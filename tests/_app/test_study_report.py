"""A study's report, summary, sheet and plots. The tables are simulated, and the draws made up."""

import base64
import html
import io
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from doubtful_trials import mediated
from matplotlib.figure import Figure
from report_cases import HOSTILE, built_fit, built_study, simulated_trial, with_made_up_draws

import numpyro_dagmix as dm
from numpyro_dagmix._app import commands, main, page, study_plots, study_tables, terminal
from numpyro_dagmix._app.answering import as_flag
from numpyro_dagmix._app.sheets import subjects_csv
from numpyro_dagmix._app.study_findings import Request, StudyFindings
from numpyro_dagmix._errors import Notice
from numpyro_dagmix._run.posterior import posterior_of
from numpyro_dagmix._study.effects.arms import number_needed
from numpyro_dagmix._words import spelling

# The made-up draws part from the doubly robust check, which warns.
pytestmark = pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")

TRIAL = simulated_trial()
BINARY = TRIAL.drop(columns="days")
ARMS = {"treated": TRIAL[TRIAL.drug == "active"], "control": TRIAL[TRIAL.drug == "placebo"]}
HORIZON = 730


def words(markup):
    """What a reader sees of some HTML, on one line."""
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup)).split())


def section(report, name):
    return words(report.split(f'<section id="{name}">')[1].split("<section id=")[0])


def points(row):
    """An estimate and its interval in percentage points, to within their rounding."""
    return pytest.approx(100 * row[["mean", "lower", "upper"]].to_numpy(float), abs=0.051)


def numbers_after(label, text, count=3):
    found = re.findall(r"[-+]?\d[\d,]*\.?\d*", text.split(label, 1)[1])
    return [float(number.replace(",", "")) for number in found[:count]]


@pytest.fixture
def shown(capsys, monkeypatch):
    """A study's findings, its report with pictures named but not drawn, and its summary."""
    monkeypatch.setattr(page.plots, "as_picture", lambda _: ("data:,", 1))

    def show(study, **request):
        with spelling(as_flag):
            findings = StudyFindings(study, Request(**request))
            terminal.show_study(findings)
            return findings, page.render(findings), capsys.readouterr().out

    return show


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    """The study, the report, the sheet and the summary of a command that gives most flags."""
    home, made, printed = tmp_path_factory.mktemp("times"), [], io.StringIO()

    def sample(design, _, checkpoint, **__):
        checkpoint.touch()
        made.append(with_made_up_draws(design))
        return made[0]

    TRIAL.to_csv(home / "t.csv", index=False)
    line = f"--treatment drug --outcome died --time days --horizon {HORIZON} --by site --by marker"
    line += " --better lower --cost 0.05 --quiet --no-cache"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(commands, "sample_study", sample)
        patch.setattr("sys.stdout", printed)
        assert main(["effect", str(home / "t.csv"), "--out", str(home), *line.split()]) == 0
    report = (home / "report.html").read_text("utf-8")
    return made[0], report, pd.read_csv(home / "subjects.csv"), printed.getvalue()


def test_a_time_to_an_event_leads_with_the_risk_and_the_restricted_mean(command):
    study, report, _, summary = command
    gained = study.average(measure="restricted_mean").iloc[0]
    for text in section(report, "answer"), summary:
        assert f"the risk of died by days = {HORIZON}" in text
        assert numbers_after("up to then", text, 1) == pytest.approx([gained["mean"]], abs=0.5)
    assert "Independent censoring" in report and "Thin steps are Kaplan-Meier" in report
    check = study.checks().restricted_means.loc["doubly_robust", "mean"]
    text = section(report, "checks").split("The restricted mean")[1]
    assert numbers_after("Doubly robust 240", text, 1) == pytest.approx([check], abs=0.5)


def test_the_measures_of_a_paper_are_the_study_s(command):
    study, report, _, summary = command
    arms, times = study.arms(), study.arms(measure="restricted_mean")
    needed = study.number_needed_to_treat().iloc[0]
    for text in section(report, "measures"), summary:
        for arm, level in ("treated", "active"), ("control", "placebo"):
            assert numbers_after(f"Risk with drug = {level}", text) == points(arms.loc[arm])
            found = numbers_after(f"Restricted mean with drug = {level}", text, 1)
            assert found == pytest.approx([times["mean"][arm]], abs=0.5)
        for label, measure in ("Risk ratio", "ratio"), ("Odds ratio", "odds_ratio"):
            ratio = study.average(measure=measure).iloc[0][["mean", "lower", "upper"]]
            assert numbers_after(label, text) == pytest.approx(ratio.tolist(), abs=0.005)
        found = numbers_after(f"Number needed to treat for one event {needed['for_one']}", text)
        assert found == pytest.approx(needed[["estimate", "lower", "upper"]].tolist(), abs=0.05)


def test_the_baseline_is_given_by_arm_and_so_is_its_reading(command):
    _, report, _, summary = command
    ages = " ".join(f"{rows.age.mean():.1f} ({rows.age.std():.1f})" for rows in ARMS.values())
    west = (rows.site == "west" for rows in ARMS.values())
    assert f"age mean (SD) {ages}" in section(report, "baseline")
    assert "west " + " ".join(f"{k.sum()} ({k.mean():.1%})" for k in west) in words(report)
    assert "age numbers" in (read := section(report, "columns")) and "site labels" in read
    assert "Read as numbers: age." in summary and "no order: site." in summary


def test_subgroups_named_in_advance_have_their_rows_and_events_by_arm(command):
    study, report, _, summary = command
    for text in section(report, "answer"), " ".join(summary.split()):
        assert "By site, named in advance" in text and "By age" not in text
        for name, level in ("site", "south"), ("marker", "low"):
            cells = (rows[rows[name] == level] for rows in ARMS.values())
            counts = [f"{(c.died & (c.days <= HORIZON)).sum()} / {len(c)}" for c in cells]
            found = numbers_after(" ".join([level, *counts]), text)
            assert found == points(study.by(name).loc[level])
    assert "The curves at each level of marker." in report


def test_the_rule_follows_the_direction_that_is_asked_for(command, shown):
    study, report, sheet, summary = command
    for text in section(report, "whom-to-treat"), summary:
        assert "show that the effect differs" in text and "passes 5 percentage points" in text
        assert re.search(r"If marker is .?high.?: treat", text)
        value = numbers_after("such a rule gains", text)
        assert value == points(study.rule(0.05, "lower").value.iloc[0])
    assert sheet["treat"].tolist() == (TRIAL.marker == "high").tolist()
    findings, report, summary = shown(study)
    for text in section(report, "whom-to-treat"), summary:
        assert numbers_after("average effect is", text) == points(study.heterogeneity().iloc[0])
        assert "--better lower" in text and not re.search(": treat|Treat (all|none)", text)
    assert '"treat"' not in subjects_csv(findings)


def test_the_sheet_keeps_its_columns_and_gains_the_restricted_mean(command):
    study, _, sheet, _ = command
    assert ",".join(sheet).startswith("subject,subgroup,p_subgroup_0")
    assert "effect,effect_sd,effect_lower,effect_upper,p_positive" in ",".join(sheet)
    times = study.by_subject(measure="restricted_mean")
    np.testing.assert_allclose(sheet["restricted_mean_effect"], times["mean"], atol=1e-5)
    np.testing.assert_allclose(sheet["restricted_mean_effect_upper"], times["upper"], atol=1e-5)


@pytest.mark.parametrize("by", [None, "marker", "subgroup"])
def test_the_curves_stand_beside_kaplan_meier_s(command, by):
    curves = command[0].survival(by)
    groups = [curves] if by is None else [curves.loc[k] for k in curves.index.unique()]
    given = Figure().subplots(len(groups))
    for axes, group in zip(np.ravel(dm.plot_survival(command[0], by, given)), groups, strict=True):
        for arm, (model, steps) in zip(ARMS, (axes.lines[:2], axes.lines[2:]), strict=True):
            own = group[group["arm"] == arm]
            np.testing.assert_array_equal(model.get_xydata(), own[["time", "mean"]])
            known = own.dropna()
            place = np.searchsorted(steps.get_xdata(), known["time"], "right") - 1
            np.testing.assert_allclose(steps.get_ydata()[place], known["kaplan_meier"])
        assert axes.texts[-1].get_text() == str(own["at_risk"].iloc[-1])


def test_the_numbers_at_risk_stand_under_their_ticks(command):
    axes = dm.plot_survival(command[0], ax=Figure().add_subplot())
    expected = [("At risk", 0)]
    for level, rows in zip(("active", "placebo"), ARMS.values(), strict=True):
        expected += [(level, 0), *((str((rows.days >= t).sum()), t) for t in axes.get_xticks())]
    assert [(text.get_text(), text.xy[0]) for text in axes.texts] == expected
    assert axes.get_xticks()[[0, -1]].tolist() == [0, HORIZON]


def test_the_report_s_curves_are_those_of_the_plot(command):
    with page.plots.for_a_page():
        *_, drawn = study_plots.survival_figures(posterior_of(command[0]), ["site", "marker"])
        plotted = dm.plot_survival(command[0], "marker")
    for first, second in zip(drawn.figure.axes, plotted, strict=True):
        np.testing.assert_allclose(first.lines[0].get_ydata(), second.lines[0].get_ydata())


def test_users_text_stays_text(tmp_path):
    names = dict(zip(["drug", "days", "died", "marker", "site"], HOSTILE, strict=True))
    names["died"] = "$d^$"
    levels = {"active": "$n^$", "high": "<i>$h^$", "west": "=1+1"}
    frame = TRIAL.replace(levels).rename(columns=names)
    study = built_study(frame, names["drug"], "$d^$", time=names["days"], horizon=HORIZON)
    # Drawing fails if a name is read as mathematics.
    dm.write_report(study, tmp_path / "r.html", by=names["marker"], better="lower")
    report = (tmp_path / "r.html").read_text("utf-8")
    assert not re.search("<script|<b>|<i>|://", report)
    assert f"If {names['marker']} is" in section(report, "whom-to-treat").replace("'", "")
    pictures = b"".join(map(base64.b64decode, re.findall('base64,([^"]*)', report))).decode()
    assert "&lt;b&gt;x&lt;/b&gt; = $n^$" in pictures and "&lt;i&gt;$h^$" in pictures


@pytest.fixture(scope="module")
def plain():
    return built_study(BINARY, settled=True)


def test_what_would_change_the_answer_stands_beside_the_headline(shown):
    case = mediated(0.82)
    frame = case.table.assign(y=case.table.y.mask(case.table.index == 0))
    _, report, summary = shown(built_study(frame, "arm", "y"))
    opening = words(report.split('class="lead"')[1].split("The raw rate")[0])
    for text in opening, summary.split("The raw rate")[0]:
        moved = numbers_after("Adjusting for response moved the effect from", text, 1)
        assert moved == pytest.approx([100 * frame.groupby("arm").y.mean().diff()[1]], abs=1)
        assert "only if response came before the treatment" in text
        assert "Not converged" in text and "is missing in 1 row" not in text
    assert "is missing in 1 row" in section(report, "warnings") and "is missing in 1" in summary


def test_a_report_holds_no_subject_s_label(shown):
    frame = BINARY.astype({"died": float}).set_axis(
        pd.Index([f"MRN{7000 + k}" for k in range(len(BINARY))], name="mrn")
    )
    frame.iloc[:12, -1], frame.iloc[20:25, 3] = None, None
    _, report, summary = shown(built_study(frame))
    assert "missing in 12 rows" in report and "missing in 5 rows" in report
    assert "MRN7" not in report + summary


def test_a_warning_is_placed_by_its_kind_and_not_by_its_words(plain, shown):
    notices = Notice("The arms overlap poorly."), Notice("Mind the gap.", "answer")
    _, report, _ = shown(dm.Study(replace(posterior_of(plain), notices=notices)))
    opening = section(report, "answer")
    assert "Mind the gap." in opening and "overlap" not in opening and "1 more warning" in opening


def test_poor_overlap_points_to_the_average_that_the_data_can_give(shown):
    young = (TRIAL.age < 57) & (TRIAL.drug == "active")
    frame = BINARY.assign(drug=np.where(young, "active", "placebo"))
    frame["age"] = np.where(TRIAL.age < 57, 40 + TRIAL.age % 1, TRIAL.age + 10)
    study = built_study(frame, among="treated")
    findings, report, summary = shown(study)
    assert "--among treated" in shown(built_study(frame, among="all"))[2]
    averages, checks = study.checks().averages, section(report, "checks")
    for text in section(report, "answer"), summary:
        assert "n average among the treated" in text and "overlap poorly:" not in text
        assert numbers_after(f"The treated {young.sum()}", words(text)) == points(
            study.average("treated").iloc[0]
        )
    assert "The treated, with drug = active: read this one" in checks
    assert checks.count("read this one") == 1 and "The overlap of the arms" in checks
    for among, name in ("all", "Everyone"), ("treated", "The treated"), ("control", "The controls"):
        expected = points(averages.loc[(among, "doubly_robust")])
        assert numbers_after("Doubly robust", checks.split(name)[1], 4)[1:] == expected
        assert numbers_after(name, summary.split("Doubly robust check")[1], 6)[3:] == expected
    treated, control, difference = (float(m.estimate.rstrip("%")) for m in findings.measures[:3])
    assert treated - control == pytest.approx(difference, abs=0.11)
    assert difference != pytest.approx(100 * study.average("all")["mean"].item(), abs=0.3)
    with page.plots.for_a_page():
        bars = study_plots.draw_overlap(posterior_of(study)).patches
    above, below = (bar.get_data().values for bar in bars)
    assert above.sum() == young.sum() and above[:4].sum() == 0
    assert -below[:4].sum() > (TRIAL.age >= 57).sum() / 2
    assert "any rule are extrapolated" in section(report, "whom-to-treat")


def test_an_imbalance_is_named_although_the_propensity_is_flat(shown):
    rng = np.random.default_rng(3)
    frame = BINARY[:80].assign(age=rng.normal(60, 10, 80).round(1))
    findings, report, _ = shown(built_study(frame))
    gaps = findings.checks.balance["raw"].abs()
    assert gaps.max() > 0.2 and not findings.chances_vary
    checks = section(report, "checks")
    assert f"or more in {gaps.idxmax()} ({gaps.max():.2f})" in checks
    assert "randomised trial" not in report and "The overlap of the arms" not in checks


def test_a_level_with_no_controls_shows_no_effect(shown):
    frame = BINARY.assign(
        site=TRIAL.site.mask((TRIAL.index < 12) & (TRIAL.drug == "active"), "new")
    )
    _, report, summary = shown(built_study(frame), by=["site"])
    for text in section(report, "answer"), summary:
        assert "no effect is shown, for new" in text and not re.search(r"\bnan\b|new \d", text)
        assert re.search(r"north +\d+ / \d+", text)


def test_a_tiny_study_leaves_out_what_it_cannot_say(command, shown):
    frame = BINARY[:8].assign(drug=["active", "placebo"] * 4, died=[1, 1] + [0] * 6)
    findings, report, summary = shown(built_study(frame), better="lower")
    for text in section(report, "whom-to-treat"), summary:
        assert "are left out" in text and "this study has 8" in text
    assert "Risk ratio - too few events" in section(report, "measures")
    assert "E-value" not in section(report, "checks") and "E-value" in section(command[1], "checks")
    assert not re.search(r"\bnan\b", words(report) + summary)
    assert '"treat"' not in subjects_csv(findings)


def test_a_number_needed_to_treat_passes_through_infinity_where_the_effect_may_be_none():
    average = pd.Series({"mean": -0.1, "lower": -0.25, "upper": 0.005})
    line = study_tables.number_needed(pd.Series(number_needed(average)))
    assert line.name.endswith("one event fewer") and line.estimate == "10.0"
    assert line.interval == "4.0 to infinity, and on to 200 for one more"


def test_a_study_with_no_baseline_has_no_empty_sections(shown):
    _, report, summary = shown(built_study(BINARY[["drug", "died"]]), better="lower")
    assert "240 subjects, 0 baseline columns" in words(report) and "Read as" not in summary
    assert 'id="modifiers"' not in report and 'id="baseline"' not in report
    assert re.search("Treat (all|none)", section(report, "whom-to-treat"))


def test_a_rule_for_everyone_says_when_it_is_a_close_call(shown):
    study = built_study(BINARY[["drug"]].assign(died=(TRIAL.drug == "placebo") & (TRIAL.age > 60)))
    benefit = -study.checks().estimates["mean"]["doubly_robust"]
    for cost, close in (0, False), (benefit - 0.02, True):
        summary = shown(study, better="lower", cost=cost)[2]
        assert "Treat all." in summary and ("tell those two apart" in summary) == close


def test_subgroups_are_drawn_only_once_they_have_settled(command, plain, shown):
    _, report, _ = shown(plain)
    assert "Subgroup 1" in section(report, "answer") and "each arrow in subgroup 1" in report
    report = command[1]
    assert "Subgroup 1" not in section(report, "answer")
    part = report.split('<section id="subgroups">')[1].split('<section id="warnings">')[0]
    seen, folded = part.split("<details>", 1)
    assert "have not settled" in seen and "<table" not in seen
    assert "By subgroup" in folded and "<img" not in part
    assert all(f'id="{name}"' in report for name in re.findall('href="#([^"]*)', report))


def test_rows_of_units_are_reported_as_rows(shown):
    patient = np.arange(len(TRIAL)) // 4
    frame = BINARY.iloc[patient].assign(died=TRIAL.died.values, visit=1 + np.arange(240) % 4)
    study = built_study(frame.assign(ward=patient).reset_index(drop=True), units="ward")
    findings, report, _ = shown(study, by=["visit"])
    assert study.mixture.table.codes.shape == (60, 3)
    assert "240 rows in 60 units of ward, 4 baseline columns" in words(report)
    assert "visit numbers" in section(report, "columns") and "By visit" in report
    sheet = pd.read_csv(io.StringIO(subjects_csv(findings)))
    np.testing.assert_allclose(sheet["effect"], study.by_subject()["mean"], atol=1e-6)
    assert (sheet["subgroup"].groupby(patient).nunique() == 1).all()
    chances = study.subgroups().membership().values[patient, 0]
    np.testing.assert_allclose(sheet["p_subgroup_0"], chances, atol=1e-6)


def test_bad_arguments_name_their_cause(command, plain, tmp_path):
    with pytest.raises(ValueError, match="need a time to an event"):
        dm.plot_survival(plain)
    with pytest.raises(ValueError, match="study must come from"):
        dm.plot_survival(plain.mixture)
    with pytest.raises(ValueError, match="there are 3"):
        dm.plot_survival(command[0], "site", Figure().add_subplot())
    with pytest.raises(ValueError, match="are for a Study"):
        dm.write_report(built_fit(), tmp_path / "r.html", by="a")
    for name, value in ("among", "treatd"), ("better", "low"), ("cost", 0.1), ("by", "drug"):
        with pytest.raises(ValueError, match=f"^{name}="):
            dm.write_report(plain, tmp_path / "r.html", **{name: value})
