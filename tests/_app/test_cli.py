"""Through the installed command. The fits share one table, and so one compiled program."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from study_cases import trial

import numpyro_dagmix as dm
from numpyro_dagmix._api import fitting
from numpyro_dagmix._app import main
from numpyro_dagmix._app.answering import as_flag
from numpyro_dagmix._app.arguments import parse
from numpyro_dagmix._app.commands import in_the_sample
from numpyro_dagmix._words import Keyword, keyword, spelling
from numpyro_dagmix._xla import compilation as compilation_cache

DAGMIX = shutil.which("dagmix", path=Path(sys.executable).parent) or "dagmix"
FIT = "fit t.csv --treatment treated --outcome recovered"
RUN = "--config study.toml --num-samples 40 --quiet"
STUDY = """[constraints]
tiers = [["age_group", "smoker"], ["treated"]]
[run]
num_warmup = 40
num_samples = 999
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    path = tmp_path_factory.mktemp("study")
    dm.simulate_cohort(300, seed=0).table.to_csv(path / "t.csv", index=False)
    (path / "study.toml").write_text(STUDY)
    (path / "typo.toml").write_text("num_sample = 3")
    return path


def start(home, line, **variables):
    env = {"JAX_COMPILATION_CACHE_DIR": str(home / "cache"), **os.environ, **variables}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen([DAGMIX, *line.split()], cwd=home, env=env, text=True, **pipes)


def dagmix(home, line, **variables):
    process = start(home, line, **variables)
    output = process.communicate(timeout=300)[0]
    return process.returncode, output


@pytest.mark.parametrize(
    "line, code, words",
    [
        ("fit --help", 0, "examples:"),
        ("fit t.csv --treatment treated --out x", 2, "--outcome is missing"),
        (f"{FIT} --out x --cut age", 2, "COLUMN=a,b"),
        (f"{FIT} --out x --config typo.toml", 2, "Did you mean 'num_samples'"),
        (f"{FIT} --out t.csv/x", 2, "Cannot write"),
        ("effect t.csv --out x", 2, "--treatment is missing"),
    ],
)
def test_help_and_argument_errors_need_no_jax(home, line, code, words):
    found, output = dagmix(home, line, PYTHONPROFILEIMPORTTIME="1")
    assert found == code and words in output
    assert "argparse" in output and " jax" not in output


def test_bad_names_are_found_before_sampling(home):
    code, output = dagmix(home, "fit t.csv --treatment treatd --outcome recovered --out x")
    assert code == 2 and "Did you mean 'treated'" in output
    assert not (home / "x").exists()


@pytest.fixture(scope="module")
def whole(home):
    code, output = dagmix(home, f"{FIT} {RUN} --out whole")
    assert code == 0, output
    return dm.load(home / "whole/fit.nc"), output


def test_a_fit_writes_its_results_once(home, whole):
    fit, output = whole
    written = sorted(os.listdir(home / "whole"))
    assert written == ["columns.csv", "fit.nc", "report.html", "subgroups.csv", "subjects.csv"]
    sheet, subgroups = pd.read_csv(home / "whole/subgroups.csv", index_col=0), fit.subgroups()
    np.testing.assert_allclose(sheet[list(subgroups.summary())], subgroups.summary(), atol=1e-6)
    expected = subgroups.effect("treated", "recovered")["mean"]
    np.testing.assert_allclose(sheet["effect"], expected, atol=1e-6)
    assert "taken as a response" in output and "Not converged" in output
    assert "recovered is yes when treated is set to yes rather than no" in output
    assert fit.constraints.responses == ("recovered",) and len(fit.constraints.tiers) == 2
    assert fit.constraints.required == (("treated", "recovered"),)
    assert fit.assignments.shape == (4, 40, 300)
    effects = fit.causal_effect("treated", "recovered").by_subject()["mean"]
    saved = pd.read_csv(home / "whole/subjects.csv")["effect"]
    np.testing.assert_allclose(saved, effects, atol=1e-6)
    code, output = dagmix(home, f"{FIT} {RUN} --out whole")
    assert code == 2 and "--overwrite" in output


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
def test_a_stopped_run_resumes_with_the_same_draws(home, whole):
    line = f"{FIT} {RUN} --out parts --strict"
    process = start(home, line)
    while process.poll() is None and not (home / "parts/checkpoint.nc").exists():
        time.sleep(0.02)
    process.send_signal(signal.SIGINT)
    output = process.communicate(timeout=300)[0]
    assert process.returncode == 130 and "resume" in output and "Traceback" not in output
    with start(home, line) as process:
        assert any("Resuming" in text for text in process.stdout)
        process.kill()
    code, output = dagmix(home, line)
    assert code == 3, output
    np.testing.assert_array_equal(dm.load(home / "parts/fit.nc").assignments, whole[0].assignments)


class Begun(Exception):
    pass


@pytest.fixture
def begun(home, monkeypatch):
    """The run that a command would sample, once its checkpoint is written or accepted."""

    def stop(posterior, *_):
        raise Begun(posterior)

    def run(line):
        with pytest.raises(Begun) as caught:
            main([*line.split(), "--no-cache"])
        return caught.value.args[0]

    monkeypatch.chdir(home)
    monkeypatch.setattr(fitting, "sample", stop)
    return run


@pytest.mark.parametrize(
    "flags, required",
    [
        ("", 1),
        ("--required treated,recovered", 1),
        ("--optional-edge", 0),
        ("--prior paper", 0),
        ("--prior paper --no-optional-edge", 1),
        ("--forbidden treated,recovered", 0),
        ("--tier recovered --tier treated --free-outcome", 0),
        ("--max-parents 0", 0),
    ],
)
def test_the_edge_in_question_is_required_unless_ruled_out(begun, tmp_path, flags, required):
    constraints = begun(f"{FIT} --out {tmp_path} {flags}").constraints
    assert constraints.required == (("treated", "recovered"),) * required


@pytest.mark.parametrize("free", [None, True])
def test_the_command_and_python_fit_one_model(begun, tmp_path, free):
    from_command = begun(f"{FIT} --out {tmp_path} {'--free-outcome' if free else ''}")
    with pytest.raises(Begun) as caught:
        dm.fit("t.csv", effects=("treated", "recovered"), free_outcome=free)
    (from_python,) = caught.value.args
    assert from_command.constraints == from_python.constraints
    assert from_command.prior == from_python.prior
    assert from_command.constraints.responses == (() if free else ("recovered",))


@pytest.mark.parametrize("word, sharing", [("auto", "auto"), ("yes", True), ("False", False)])
def test_sharing_is_a_word_or_a_switch(home, word, sharing):
    assert parse(f"fit {home}/t.csv --out x --sharing {word}".split()).prior == {"sharing": sharing}


def test_a_numeric_treatment_takes_numbers(begun, home, tmp_path):
    frame = pd.read_csv(home / "t.csv").assign(dose=np.random.default_rng(0).normal(50, 9, 300))
    frame.to_csv(path := tmp_path / "dose.csv", index=False)
    line = f"fit {path} --out {tmp_path} --treatment dose --outcome recovered"
    first, second = (
        begun(f"{line} --treated {dose} --control 40 --overwrite") for dose in (60, 61)
    )
    assert "dose" in first.table.scales and first.run.effects != second.run.effects


def test_a_summarised_column_is_kept_out_of_the_model(begun, tmp_path):
    names = begun(f"fit t.csv --out {tmp_path} --summarise smoker --exclude treated").table.names
    assert "recovered" in names and not {"smoker", "treated"} & set(names)


def test_the_command_passes_on_a_number_of_subgroups(begun, tmp_path):
    assert begun(f"fit t.csv --out {tmp_path} --num-subgroups 3").run.call["num_subgroups"] == 3


def test_too_many_subgroups_to_compare_are_refused_before_sampling(begun, tmp_path, capsys):
    assert main(f"fit t.csv --out {tmp_path} --no-cache --compare 2,301".split()) == 2
    assert "301 is too many" in capsys.readouterr().err


@pytest.mark.slow
def test_a_fit_reports_outside_columns_and_numbers_of_subgroups(home, monkeypatch, capsys):
    monkeypatch.chdir(home)
    line = f"fit t.csv {RUN} --out tables --no-cache --compare 1,2 --summarise recovered"
    assert main(line.split()) == 0
    report, output = (home / "tables/report.html").read_text("utf-8"), capsys.readouterr().out
    assert "recovered" not in dm.load(home / "tables/fit.nc").table.names
    assert "recovered" in report and "recovered" in output and "By number of subgroups" in output


def test_another_run_s_checkpoint_is_replaced_only_if_asked(begun, tmp_path, capsys):
    begun(line := f"{FIT} --out {tmp_path}")
    assert main(f"{line} --seed 1 --no-cache".split()) == 2
    assert "differs in seed. Repeat the command" in capsys.readouterr().err
    assert begun(f"{line} --seed 1 --overwrite").run.seed == 1


def test_the_command_passes_on_what_to_wait_for(begun, tmp_path):
    assert begun(f"{FIT} --out {tmp_path} --until graphs").run.until == "graphs"


def test_by_default_the_command_waits_for_the_answers_and_its_effect(begun, tmp_path):
    run = begun(f"{FIT} --out {tmp_path} --outcome-level no --scale ratio")
    (effect,) = run.run.effects
    outcome = run.table.names.index("recovered")
    assert run.run.until == "answers" and effect["outcome"] == outcome
    assert run.table.columns[outcome].levels[effect["cases"][0][outcome]] == "no"


@pytest.mark.parametrize("flags, calls", [("", 1), ("--no-cache", 0)])
def test_compiled_programs_are_kept_unless_turned_off(home, monkeypatch, flags, calls):
    made = []
    monkeypatch.setattr(compilation_cache, "cache_compilation", lambda: made.append(1))
    monkeypatch.chdir(home)
    assert main(f"fit t.csv --treatment none --outcome recovered --out x {flags}".split()) == 2
    assert len(made) == calls


@pytest.mark.parametrize(
    "flags, words",
    [
        ("--after toxicty", "toxicty"),
        ("--after recovered", "left out of the table, by --after"),
        ("--outcome-type numeric", "not numbers"),
        ("--treated maybe", "maybe"),
        ("--outcome-type count", "not numbers"),
        ("--horizon 5", "--horizon needs --time"),
        ("--time smoker --horizon soon", "--horizon: expected a number"),
        ("--time smoker", "--time: 'smoker' holds"),
        ("--units ward", "no column 'ward'"),
        ("--among all --among treated", "--among is given more than once"),
        ("--among some", "one of all, treated, control"),
        ("--by smokr", "--by: there is no column 'smokr'. Did you mean 'smoker'"),
        ("--by smoker --by recovered", "--by: 'recovered' is not a baseline column"),
        ("--better best", "one of higher, lower"),
        ("--cost 0.1", "needs --better"),
        ("--better higher --cost -1", "--cost: expected a number, 0 or more"),
        ("--better higher --cost 5", "For 5 percentage points, give 0.05"),
    ],
)
def test_a_bad_question_is_refused_before_sampling(home, monkeypatch, capsys, flags, words):
    monkeypatch.chdir(home)
    line = f"effect t.csv --treatment treated --outcome recovered --out x --no-cache {flags}"
    assert main(line.split()) == 2 and words in capsys.readouterr().err
    assert not (home / "x").exists()


@pytest.mark.slow
def test_an_effect_writes_its_results(home):
    table, truth = trial()
    table.assign(later=table.cured).to_csv(home / "trial.csv")
    line = "effect trial.csv --treatment drug --outcome cured --after later --index id --out study"
    code, output = dagmix(home, f"{line} --quiet --strict --by marker --better higher --cost 0.2")
    assert code == 0 and output.startswith("On average, setting drug to active rather"), output
    assert "The effect varies with marker" in output and "Warning" not in output
    assert sorted(os.listdir(home / "study")) == ["report.html", "study.nc", "subjects.csv"]
    study, saved = dm.load(home / "study/study.nc"), pd.read_csv(home / "study/subjects.csv")
    assert ",".join(saved).startswith("id,subgroup,p_subgroup_0,")
    np.testing.assert_allclose(saved["effect"], study.by_subject()["mean"], atol=1e-6)
    assert abs(saved["effect"].mean() - truth.mean()) < 3 * study.average()["sd"].item()
    assert (saved["treat"] == (table["marker"] == "high").to_numpy()).mean() > 0.8
    assert dagmix(home, line)[0] == 2


def table_settings(home, line):
    return parse(["fit", str(home / "t.csv"), "--out", "x", *shlex.split(line)]).reading


def test_values_may_start_with_a_minus(home):
    found = table_settings(home, "--missing -9,-8 --missing - --missing age=-1 --missing age=0")
    assert found["missing"] == {...: ["-9", "-8", "-"], "age": ["-1", "0"]}


@pytest.mark.parametrize("given, read", [("3", 3), ("1,2", (1, 2)), ("None", None)])
def test_a_header_is_one_line_several_or_none(home, given, read):
    assert table_settings(home, f"--header {given}") == {"header": read}


def test_advice_can_be_pasted_into_the_command(home):
    names = ["Patient ID", "seen, on", 'it\'s "due"', "seed=3"]
    with spelling(as_flag), pytest.raises(ValueError) as caught:
        dm.read_table(dict.fromkeys(names, ["2024-01-31", "2024-02-01"]))
    advice = str(caught.value).split("Leave them out with ")[1].split(", or label")[0]
    assert table_settings(home, advice) == {"exclude": names}
    assert "Column 'seed=3' holds dates" in str(caught.value)


def test_advised_edges_can_be_pasted_into_the_command(home):
    edges = [("dose, mg", "it's over"), ("drug", "it's over")]
    advice = shlex.split(as_flag(Keyword("required", edges, of="Constraints")))
    given = parse(["fit", str(home / "t.csv"), "--out", "out", *advice])
    assert given.constraints["required"] == edges


@pytest.mark.parametrize(
    "named, in_python, in_a_shell",
    [
        (["max_sweeps"], "max_sweeps=", "--max-sweeps"),
        (["num_chains", 4], "num_chains=4", "--num-chains 4"),
        (["header", [1, 2]], "header=[1, 2]", "--header 1,2"),
        (["optional_edge", True], "optional_edge=True", "--optional-edge"),
        (["optional_edge", False], "optional_edge=False", "--no-optional-edge"),
        (["missing", {"a b": [7, 9]}], "missing={'a b': [7, 9]}", "--missing 'a b=7,9'"),
        (["categorical", {"x": ["NA"]}], "categorical={'x': ['NA']}", "--levels x=NA"),
        (["tiers", ..., "Constraints"], "Constraints(tiers=...)", "--tier"),
        (["strength", "learned", "Prior"], "Prior(strength='learned')", "--strength learned"),
        (["num_slots", 8], "num_slots=8", "num_slots=8"),
    ],
)
def test_an_argument_is_spelt_for_its_reader(named, in_python, in_a_shell):
    with spelling(as_flag):
        assert keyword(*named) == in_a_shell
    assert keyword(*named) == in_python


def test_flags_override_the_file_column_by_column(home, tmp_path):
    (config := tmp_path / "a.toml").write_text("seed = 1\n[table]\ncuts = {a = [1], b = [2]}")
    options = parse(f"fit {home}/t.csv --out x --config {config} --cut b=3 --seed 2".split())
    assert options.reading == {"cuts": {"a": [1], "b": [3]}} and options.chains == {"seed": 2}


def test_the_demo_s_plain_comparison_nears_the_truth_in_a_large_sample():
    # The standard error is under 0.004 in each group.
    found = in_the_sample(dm.simulate_cohort(200_000, seed=0))
    np.testing.assert_allclose(found, [0.45, -0.35], atol=0.012)
