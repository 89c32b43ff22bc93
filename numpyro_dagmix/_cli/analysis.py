"""From a table to the files in the output folder."""

import shlex
import sys
from dataclasses import replace
from typing import Any

from numpyro_dagmix import _fitting
from numpyro_dagmix._cli.arguments import Options
from numpyro_dagmix._cli.folder import CHECKPOINTS, Folder
from numpyro_dagmix._cli.wording import reword, say
from numpyro_dagmix._files import write_text
from numpyro_dagmix._fit import Fit
from numpyro_dagmix._model.constraints import Constraints, edge_rules
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._posterior import storage
from numpyro_dagmix._posterior.interrupts import interrupts_deferred
from numpyro_dagmix._posterior.questions import contrast_question
from numpyro_dagmix._report.findings import Findings
from numpyro_dagmix._report.page import render
from numpyro_dagmix._report.subjects import subjects_csv
from numpyro_dagmix._table.read import read_table
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import counted


def analyse(options: Options, folder: Folder) -> Findings:
    table = _read(options)
    defaults = _default_levels(options.settings["question"], table)
    constraints, notes = _constraints(options, table)
    findings = estimate(options, folder, table, constraints, [*notes, *defaults])
    write(findings, options, folder)
    summarise(findings, folder)
    return findings


def _read(options: Options) -> Table:
    given = dict(options.settings["table"])
    given["categorical"] = dict.fromkeys(given.get("categorical", ())) | given.pop("levels", {})
    return read_table(options.table, **given)


def _default_levels(question: dict[str, Any], table: Table) -> list[str]:
    """Check the question, and name the levels left to their order, since they set the sign."""
    if "outcome" not in question:
        return []
    for role in ("treatment", "outcome"):
        if question[role] in table._left_out:
            raise ValueError(
                f"--{role}: {question[role]!r} is left out by --columns, --exclude or --index."
            )
    given = map(question.get, ("treatment", "outcome", "treated", "control", "outcome_level"))
    asked = contrast_question(table, *given)
    cause = int(asked.treatments.argmax())
    places = {"treated": (0, cause), "control": (1, cause), "outcome_level": (0, asked.outcome)}
    levels = {key: table.columns[c].levels[asked.cases[arm, c]] for key, (arm, c) in places.items()}
    flags = [
        f"--{key.replace('_', '-')} {shlex.quote(str(level))}"
        for key, level in levels.items()
        if key not in question
    ]
    return [f"Levels taken by default, from their order: {' '.join(flags)}"] if flags else []


def _constraints(options: Options, table: Table) -> tuple[Constraints, list[str]]:
    """Every name is checked here, before any sampling."""
    given, question = dict(options.settings["constraints"]), options.settings["question"]
    free = given.pop("free_outcome", False)
    notes: list[str] = []
    edge_rules(Constraints(**given), table.names, table.num_levels)
    if (outcome := question.get("outcome")) is None:
        return Constraints(**given), notes
    if not free and outcome not in given.get("responses", ()):
        if any(parent == outcome for parent, _ in given.get("required", ())):
            raise ValueError(f"A required edge leaves the outcome {outcome!r}: add --free-outcome.")
        given["responses"] = [*given.get("responses", ()), outcome]
        notes.append(
            f"The outcome {outcome!r} is taken as a response: it causes no other column. "
            "--free-outcome lifts this."
        )
    return Constraints(**given), notes


def _prior(options: Options) -> Prior:
    given = dict(options.settings["prior"])
    base = Prior.paper() if given.pop("preset", None) == "paper" else Prior()
    if "expected_parents" in given:
        given.setdefault("edges", None)
    return replace(base, **given)


def estimate(
    options: Options, folder: Folder, table: Table, constraints: Constraints, notes: list[str]
) -> Findings:
    run = {"constraints": constraints, "prior": _prior(options), **options.settings["run"]}
    run["progress_bar"] = not options.quiet
    shape = f"{counted(len(table.codes), 'row')} and {counted(len(table.names), 'column')}"
    say("\n".join([f"Read {shape}.", *table.notices, *notes]))
    folder.path.mkdir(parents=True, exist_ok=True)
    fit = _fit(table, folder, CHECKPOINTS[0], run)
    question = dict(options.settings["question"])
    alone = question.pop("no_one_group", False)
    if not question:
        return Findings(fit, notes=notes)
    pooled = None
    if not alone:
        if not options.quiet:
            say("Fitting one group, for comparison.", sys.stderr)
        # Whatever is left of this fit belongs to the main one, and goes if that was replaced.
        spare = replace(folder, overwrite=True)
        pooled = _fit(table, spare, CHECKPOINTS[1], run | {"groups": "one"})
    effect = fit.causal_effect(**question)
    return Findings(fit, effect, pooled.causal_effect(**question) if pooled else None, notes)


def _fit(table: Table, folder: Folder, name: str, run: dict[str, Any]) -> Fit:
    path = folder.path / name
    if path.exists():
        try:
            storage.load(path)
        except ValueError as error:
            _discard(folder, name, str(error))
    if path.exists():
        say(f"Resuming from {str(path)!r}.", sys.stderr)
        try:
            return _fitting.fit(table, checkpoint=path, **run)
        except ValueError as error:
            if not str(error).startswith("checkpoint: "):
                raise
            _discard(folder, name, str(error).split(" Repeat ")[0])
    return _fitting.fit(table, checkpoint=path, **run)


def _discard(folder: Folder, name: str, reason: str) -> None:
    if not folder.overwrite:
        raise ValueError(
            f"{reason} Repeat the command that began it, choose another --out, or add "
            "--overwrite to start again."
        )
    say(f"{reason} Starting again.", sys.stderr)
    (folder.path / name).unlink()


def write(findings: Findings, options: Options, folder: Folder) -> None:
    page = render(findings, None, options.recipe, reword)
    write_text(folder.staged("report.html"), page, overwrite=True)
    write_text(folder.staged("subjects.csv"), subjects_csv(findings), overwrite=True)
    findings.fit.save(folder.staged("fit.nc"), overwrite=True)
    with interrupts_deferred():
        folder.publish()


def summarise(findings: Findings, folder: Folder, comparison: str = "") -> None:
    say("\n" + "\n".join(findings.answer()))
    if findings.effect is not None:
        say(f"\n{findings.effect.description}")
        print(comparison or _estimates(findings))
    say(f"\n{findings.fit.diagnostics().verdict}")
    for warning in findings.warnings():
        if warning not in findings.fit.table.notices:
            say(f"Warning: {warning}")
    say(f"\nOpen {folder.path / 'report.html'}; subjects.csv and fit.nc are beside it.")


def _estimates(findings: Findings) -> str:
    lines = [f"  {'':<16}{'subjects':>10}{'effect':>9}   95% interval ({findings.unit})"]
    for name, size, row in findings.estimates():
        centre = findings.number(row.iloc[0])
        lines.append(f"  {name:<16}{size:>10,}{centre:>9}   {findings.interval(row)}")
    return "\n".join(lines)
