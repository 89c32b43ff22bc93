import base64
import html
import io
import itertools
import os
import re
import shutil
import subprocess
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from built_posteriors import build
from mixed_posteriors import adjacency, mixed_fit, simulated_frame
from report_cases import HOSTILE, LONG, built_effect, built_fit

import numpyro_dagmix as dm
from numpyro_dagmix._app.findings import EffectFindings, Findings
from numpyro_dagmix._app.sheets import columns_csv, subjects_csv

# Runs in a page that holds the report in a frame, since the report itself allows no script.
PROBE = """<iframe src="report.html" width="{width}" onload="
const page = this.contentDocument;
const broken = [...page.images].filter(image => !image.naturalWidth).length;
const wide = page.documentElement.scrollWidth > {width};
const markup = page.querySelectorAll('script, b, i').length;
document.title = `broken=${{broken}} wide=${{wide}} markup=${{markup}}`"></iframe>"""


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    effect = built_effect(built_fit(HOSTILE + LONG))
    path = tmp_path_factory.mktemp("wide") / "report.html"
    dm.write_report(effect, path, one_group=False)
    return effect, path


@pytest.fixture(scope="module")
def mixed():
    """Five mixed columns, of which y and b differ, and a chain of 45 shared columns."""
    second = np.arange(90) % 3 == 0
    frame = simulated_frame(90)
    frame["y"] += 8 * second
    others = pd.DataFrame(np.random.default_rng(0).integers(2, size=(90, 45))).add_prefix("=u")
    graph = adjacency([(1, 3), (2, 3), *itertools.pairwise(range(5, 50))], 50)
    labels = np.broadcast_to(second.astype(int), (2, 4, 90))
    return mixed_fit(frame.join(others), labels, graph, np.isin(np.arange(50), [2, 3])), frame


def test_a_wide_report_leads_with_the_columns_that_differ(mixed, tmp_path):
    (fit, frame), path = mixed, tmp_path / "report.html"
    effect = fit.causal_effect("x", "y", treated=12, control=9)
    dm.write_report(effect, path, one_group=False)
    page = path.read_text("utf-8")
    shown = re.sub("<details>.*?</details>", "", page, flags=re.DOTALL)
    assert "They differ in 2 of the 50 columns: b and y." in shown
    assert "setting x to 12 rather than 9" in shown and "the mean of y" in shown
    assert f"{effect.average()['mean'].item():+.2f}"[:4] in shown and "percentage" not in shown
    pictures = [base64.b64decode(text).decode() for text in re.findall('base64,([^"]+)', page)]
    assert "=u44" in page and not any("=u44" in text for text in [shown, *pictures])
    assert f"sd {frame['y'][::3].std():.1f}" in shown and "quantiles" not in page
    assert "40 of 48 linked columns" in dm.plot_graph(fit).get_xlabel()


def test_the_columns_sheet_has_means_in_the_user_s_units(mixed):
    fit, frame = mixed
    sheet = pd.read_csv(io.StringIO(columns_csv(Findings(fit))))
    assert sheet["column"].unique()[[0, 1, -1]].tolist() == ["b", "y", "'=u44"]
    own = sheet.query("column == 'y' and subgroup == 1")[["mean", "sd", "p_differs"]]
    np.testing.assert_allclose(own, [[frame["y"][::3].mean(), frame["y"][::3].std(), 1]], rtol=0.03)


def test_the_answer_and_the_verdict_come_first(report):
    effect, path = report
    opening = path.read_text("utf-8").split("<nav>")[0]
    assert f"{100 * effect.average()['mean'].item():+.1f} percentage points" in opening
    assert html.escape(f"setting {HOSTILE[0]} to <i>y</i> rather than $n^$") in opening
    assert "The effect differs between subgroups" in opening
    assert "Not converged" in opening


def test_a_shrunk_effect_is_not_called_no_effect_and_one_cluster_has_no_empty_panel(tmp_path):
    codes = np.random.default_rng(0).integers(2, size=(60, 3))
    graphs = np.zeros((1, 3, 3), bool)
    fit = dm.Fit(build(np.zeros((2, 10, 60), int), graphs, codes=codes))
    with pytest.warns(dm.DagmixWarning, match="shrinks a weak effect"):
        effect = fit.causal_effect(*fit.table.names[:2], optional_edge=True)
    dm.write_report(effect, tmp_path / "report.html", one_group=False)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "This fit cannot say how much" in page and "no clear effect" not in page.lower()
    assert page.count("<img") == 2  # the traces, and the edges of a graph that has no link
    assert "one subgroup" in page.split("<nav>")[0] and "Profiles" not in page


def test_a_fit_s_report_opens_with_its_subgroups_and_has_every_level(tmp_path):
    fit = built_fit(HOSTILE + LONG[:3])
    dm.write_report(fit, tmp_path / "report.html")
    opening, rest = (tmp_path / "report.html").read_text("utf-8").split("<nav>")
    shares = " and ".join(f"{share:.0%}" for share in fit.subgroups().summary()["share"])
    assert f"The 120 subjects fall into 2 subgroups, with shares of {shares}." in opening
    assert "% in the others" in opening
    table = rest.split("<h3>Profiles</h3>")[1].split("<h3>How cleanly")[0]
    assert all(html.escape(name) in table for name in fit.table.names)
    for row in fit.subgroups().profiles().itertuples():
        assert f"{row.mean:.2f}<small>{row.lower:.2f} to {row.upper:.2f}</small>" in table


@pytest.mark.parametrize("rough", [False, True])
def test_the_one_group_model_is_judged_by_its_effect_alone(report, rough):
    codes = np.random.default_rng(0).integers(2, size=(200, 3))
    codes[:, 1] = codes[:, 0]
    graphs = np.zeros((2, 10, 1, 3, 3), bool)
    graphs[..., 0, 1], graphs[0, ..., 0, 2] = True, True  # the chains differ on another edge
    graphs[1, ..., 0, 1] = not rough
    fit = dm.Fit(build(np.zeros((2, 10, 200), int), graphs, codes=codes))
    with warnings.catch_warnings(action="ignore"):
        pooled = fit.causal_effect(*fit.table.names[:2], optional_edge=True)
    found = EffectFindings(report[0], pooled).warnings()
    assert not fit.diagnostics().converged
    assert any("one-group model did not converge" in text for text in found) == rough


def test_names_stay_text_and_nothing_is_fetched(report):
    page = report[1].read_text("utf-8")
    assert all(html.escape(name) in page for name in HOSTILE + LONG)
    assert "<script" not in page and "://" not in page


def test_a_report_holds_no_subject_s_label_even_in_a_modelled_column(tmp_path):
    truth, rng = np.repeat([0, 1], [60, 40]), np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(2, size=(100, 2)), columns=["t", "y"])
    frame["visitor"] = [f"VISITOR{row // 2}" for row in range(100)]
    table = replace(dm.read_table(frame), index=pd.Index([f"RECORD{row}" for row in range(100)]))
    graphs = np.zeros((3, 3), bool)
    graphs[0, 1] = True
    fit = dm.Fit(replace(build(np.broadcast_to(truth, (2, 10, 100)), graphs), table=table))
    outside = pd.DataFrame({"cost": rng.normal(size=100)}, table.index)
    path = tmp_path / "report.html"
    dm.write_report(fit.causal_effect("t", "y"), path, one_group=False, summarise=outside)
    page = path.read_text("utf-8")
    pictures = [base64.b64decode(text).decode() for text in re.findall('base64,([^"]+)', page)]
    assert len(pictures) > 3 and "50 levels" in page
    for text in re.sub('base64,[^"]+', "", page), *pictures:
        assert "RECORD" not in text and "VISITOR" not in text
    # No picture has a mark for each subject.
    assert max(picture.count("<use") for picture in pictures) < 100


def test_outside_columns_and_a_comparison_of_fits_are_reported(tmp_path):
    fit, path = built_fit(), tmp_path / "report.html"
    outside = pd.DataFrame({"<b>cost</b>": 1000.0 * (np.arange(120) % 3 == 0) + np.arange(120)})
    figures = {"elpd_loo": [-512.3, -498.1], "se": [4.2, 0], "entropy": [np.nan, 0.83]}
    compare = pd.DataFrame(figures, [1, 2]).assign(smallest_share=[1, 0.33], converged=True)
    dm.write_report(fit, path, summarise=outside, compare=compare)
    findings, page = Findings(fit), path.read_text("utf-8")
    findings.add(outside, compare)
    for row in fit.subgroups().summarise(outside).itertuples():
        assert f"{row.mean:,.0f}<small>{row.lower:,.0f} to {row.upper:,.0f}</small>" in page
        assert f"{row.mean:,.0f} ({row.lower:,.0f} to {row.upper:,.0f})" in findings.summary()
    assert all(f">{text}<" in page for text in ["-512.3", "-14.2", "4.2", "0.83", "33%"])
    assert "<b>" not in page and "2: elpd_loo -498.1" in findings.summary()
    with pytest.raises(ValueError, match="compare must be"):
        dm.write_report(fit, tmp_path / "other.html", compare=[1, 2])


def test_rival_divisions_come_first_and_are_not_blended(tmp_path):
    # Two chains halve the table by c0 and two by c1. Either way, the halves' effects are 0 and 1.
    codes = np.array(list(itertools.product([0, 1], repeat=3)) * 25)[:, [0, 1, 2, 2]]
    codes[:, 3] ^= codes[:, 0] & codes[:, 1]
    labels = np.repeat(codes[:, [0, 0, 1, 1]].T[:, None], 20, 1)
    graph = np.zeros((4, 4), bool)
    graph[2, 3] = True
    ones = {name: np.ones((4, 20), np.float32) for name in ("strength", "concentration")}
    fit = dm.Fit(build(labels, graph, codes=codes, stats=ones))
    assert fit.divisions()["chains"].tolist() == [2, 2]
    dm.write_report(fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert '<p class="lead">The table supports several divisions' in page and "Rival div" in page
    effect = fit.causal_effect("c2", "c3")
    opening = EffectFindings(effect, None).answer()[0]
    assert opening.startswith("The table supports several") and "setting c2" in opening
    np.testing.assert_allclose(np.sort(effect.by_subgroup()["mean"]), [0, 1], atol=0.02)
    for division in 0, 1:
        found = fit.subgroups(division).effect("c2", "c3")["mean"]
        np.testing.assert_allclose(np.sort(found), [0, 1], atol=0.02)
    exported = fit.to_arviz(effects=effect, log_likelihood=False).posterior
    for name in "subgroup_share", "effect_by_subgroup":
        assert exported[name].isnull().all(["draw", "subgroup"]).sum() == 2


def test_a_report_is_not_replaced_unasked(report):
    with pytest.raises(ValueError, match="overwrite=True"):
        dm.write_report(*report, one_group=False)


@pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")
def test_a_report_follows_home_and_links_and_stays_private(report, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr("numpyro_dagmix._app.page.render", lambda *_: "new")
    private = tmp_path / "private.html"
    private.touch(0o600)
    (tmp_path / "link.html").symlink_to(private)
    dm.write_report(report[0], "~/link.html", one_group=False, overwrite=True)
    assert private.read_text() == "new" and private.stat().st_mode & 0o777 == 0o600


def test_the_page_renders_on_a_narrow_screen(report, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH")
    probe = report[1].with_name("probe.html")
    probe.write_text(PROBE.format(width=400))
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}"]
    done = subprocess.run([*command, probe.as_uri()], capture_output=True, text=True, timeout=90)
    assert "<title>broken=0 wide=false markup=0</title>" in done.stdout


def test_labels_are_never_formulas():
    labels = ["=1+1", "+1", "-a", "@b", " =2", "plain"]
    fit = built_fit(rows=6, index=pd.Index(labels, name="=id"))
    frame = pd.read_csv(io.StringIO(subjects_csv(Findings(fit))))
    assert frame["'=id"].tolist() == [*(f"'{label}" for label in labels[:5]), "plain"]


def test_the_subjects_sheet_has_every_subject_s_probabilities():
    fit = built_fit()
    frame = pd.read_csv(io.StringIO(subjects_csv(Findings(fit))))
    membership = fit.subgroups().membership()
    assert list(frame) == ["subject", "subgroup", "p_subgroup_0", "p_subgroup_1"]
    np.testing.assert_allclose(frame[["p_subgroup_0", "p_subgroup_1"]], membership, atol=1e-6)
    np.testing.assert_array_equal(frame["subgroup"], membership.argmax("subgroup"))


def test_a_subject_in_no_subgroup_is_written_as_none():
    labels = np.broadcast_to(np.repeat([0, 1, 2], [60, 38, 2]), (2, 10, 100))
    frame = pd.read_csv(io.StringIO(subjects_csv(Findings(dm.Fit(build(labels))))))
    assert frame["subgroup"].tolist() == ["0"] * 60 + ["1"] * 38 + ["none"] * 2
