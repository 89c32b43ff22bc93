"""The command's questions, its line to copy, and its several arms. The draws are made up."""

import shlex

import numpy as np
import pytest
from doubtful_trials import ASKED, binary, deaths
from report_cases import with_made_up_draws
from study_cases import ROWS

import numpyro_dagmix as dm
from numpyro_dagmix._app import commands, main, page
from numpyro_dagmix._study.design import nuisance


class Designed(Exception):
    pass


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """A function of a table and a command's words, which gives the exit code and the output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(nuisance, "LEAST_BOOSTED", np.inf)
    monkeypatch.setattr(page.plots, "as_picture", lambda _: ("data:,", 1))

    def run(table, words):
        table.to_csv("t.csv", index=False)
        return main(words), "".join(capsys.readouterr())

    return run


def stop(design, *_, **__):
    raise Designed(design)


def effect(**arguments):
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in arguments.items()]
    return ["effect", "t.csv", "--out", "out", "--no-cache", "--quiet", *flags]


@pytest.mark.parametrize("name", ASKED)
def test_the_line_to_copy_answers_every_question(run, monkeypatch, tmp_path, name):
    monkeypatch.setattr(commands, "sample_study", stop)
    case = ASKED[name][0]
    code, output = run(
        case.table, effect(treatment="arm", **{"outcome": "y"} | case.question, **case.reading)
    )
    assert code == 2 and "read_table" not in output and not (tmp_path / "out").exists()
    program, *words = shlex.split(output.splitlines()[-1])
    assert program == "dagmix"
    with pytest.raises(Designed):
        run(case.table, words)


def test_an_answer_takes_the_place_of_a_flag_that_it_corrects(run):
    words = [*effect(treatment="arm"), "--outcome", "follow up"]
    _, output = run(deaths("died").table.rename(columns={"time": "follow up"}), words)
    assert output.endswith("--treatment=arm --outcome died --time 'follow up'\n")


def test_a_fit_asks_of_its_rows_and_of_its_question_at_once(run):
    table = binary(("Standard", "Drug")).table.assign(respondent=np.arange(ROWS) // 2)
    words = ["fit", *effect(treatment="arm", outcome="y", index="respondent")[1:]]
    code, output = run(table, words)
    assert code == 2 and "2 questions" in output
    assert output.endswith("--rows first --control Standard\n")


def test_each_arm_is_reported_against_a_known_control(run, monkeypatch, tmp_path):
    def sample(design, _, checkpoint, **__):
        checkpoint.write_text(design.comparison.label)
        return with_made_up_draws(design)

    monkeypatch.setattr(commands, "sample_study", sample)
    table = binary().table.assign(arm=np.resize(["Cont", "../<b>CBT", "FT"], ROWS))
    words = effect(treatment="arm", outcome="y")
    code, output = run(table, words)
    assert code == 2 and "1 question" in output and output.count("--control ") == 4
    code, output = run(table, [*words, "--control", "Cont"])
    overview = (tmp_path / "out/report.html").read_text("utf-8")
    assert code == 0 and "<b>" not in overview
    for folder, level in ("1-b-CBT", "../<b>CBT"), ("2-FT", "FT"):
        assert (tmp_path / "out" / folder / "study.nc").read_text() == f"arm: {level} against Cont"
        assert f'href="{folder}/report.html"' in overview
        assert f"to {level} rather than Cont" in output.split("Each arm against")[1]
    (tmp_path / "out/report.html").unlink()
    assert "--overwrite" in run(table, [*words, "--control", "Cont"])[1]
    with pytest.raises(dm.AmbiguityError, match="treated='FT'"):
        dm.estimate_effect(table, "arm", "y", control="Cont")
