"""`dagmix effect`: from a table, a treatment and an outcome to the files in the output folder."""

import sys
from pathlib import Path

from numpyro_dagmix._cli import running
from numpyro_dagmix._cli.arguments import Options
from numpyro_dagmix._cli.folder import CHECKPOINTS, Folder
from numpyro_dagmix._cli.wording import say
from numpyro_dagmix._model.constraints import Constraints
from numpyro_dagmix._report.forest import Row
from numpyro_dagmix._report.study_findings import StudyFindings
from numpyro_dagmix._report.style import shorten
from numpyro_dagmix._study import Study, begin_study, finish_study
from numpyro_dagmix._table.read import read_quietly
from numpyro_dagmix._words import counted


def estimate(options: Options, folder: Folder) -> bool:
    """Returns whether the effects converged."""
    question, run = options.settings["question"], running.run_arguments(options)
    given = running.table_arguments(options)
    table = read_quietly(options.table, set_aside=question.get("after", ()), **given)
    constraints, progress_bar = (
        Constraints(**options.settings["constraints"]),
        run.pop("progress_bar"),
    )
    begun = begin_study(table, constraints=constraints, **question, **run)
    shape = f"{counted(len(table.codes), 'row')} and {counted(len(table.names), 'column')}"
    if not options.quiet:
        say(
            "\n".join([f"Read {shape}.", Study(begun).description, *table.notices, *begun.notices]),
            sys.stderr,
        )
    folder.path.mkdir(parents=True, exist_ok=True)

    def sample(checkpoint: Path) -> Study:
        return finish_study(begun, progress_bar, checkpoint)

    findings = StudyFindings(running.resumed(folder, CHECKPOINTS[0], sample))
    running.write(findings, options, folder)
    say(f"{findings.headline()}\n{findings.raw_rates()} {findings.who_benefits()}\n")
    print(_table(findings.rows(), findings.unit))
    robust = findings.check_rows()[1]
    say(f"\nDoubly robust check, made without the model: {robust.estimate} ({robust.interval}).")
    say(findings.effect.diagnostics().verdict)
    for warning in findings.warnings():
        say(f"Warning: {warning}")
    running.say_where(folder)
    return findings.effect.diagnostics().converged


def _table(rows: list[Row], unit: str) -> str:
    lines = [f"  {'':<24}{'subjects':>10}{'effect':>10}   95% interval ({shorten(unit, 40)})"]
    for row in rows:
        lines += [f"  {shorten(row.heading, 96)}"] * bool(row.heading)
        lines.append(
            f"    {shorten(row.name, 22):<22}{row.size:>10,}{row.estimate:>10}   {row.interval}"
        )
    return "\n".join(lines)
