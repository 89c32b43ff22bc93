"""`dagmix fit`: from a table to the files in the output folder."""

import shlex
import sys
from contextlib import suppress
from dataclasses import replace
from typing import Any

from numpyro_dagmix._cli import running
from numpyro_dagmix._cli.arguments import Options
from numpyro_dagmix._cli.folder import CHECKPOINTS, Folder
from numpyro_dagmix._cli.wording import say
from numpyro_dagmix._effects.graphs.questions import contrast_question
from numpyro_dagmix._fit import fitting
from numpyro_dagmix._fit.result import Fit
from numpyro_dagmix._io import fit_file
from numpyro_dagmix._model.constraints import Constraints, edge_rules
from numpyro_dagmix._report.findings import Findings
from numpyro_dagmix._summaries.posterior import Posterior
from numpyro_dagmix._table.read import read_table
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import counted


def analyse(options: Options, folder: Folder) -> bool:
    """Returns whether the chains converged."""
    table = read_table(options.table, **running.table_arguments(options))
    defaults = _default_levels(options.settings["question"], table)
    constraints, notes = _constraints(options, table)
    findings = estimate(options, folder, table, constraints, [*notes, *defaults])
    running.write(findings, options, folder)
    return summarise(findings, folder)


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
    given.pop("optional_edge", None)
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


def under_way(folder: Folder) -> Posterior | None:
    """The fit in the folder's checkpoint, if there is one that opens."""
    with suppress(ValueError):
        return fit_file.load(folder.path / CHECKPOINTS[0])
    return None


def _with_edge(
    options: Options, folder: Folder, table: Table, given: Constraints
) -> tuple[Constraints, list[str]]:
    """Require the edge in question: the graph prior would otherwise shrink a real effect away."""
    settings = options.settings
    edge: Any = settings["question"].get("treatment"), settings["question"].get("outcome")
    optional = (
        settings["constraints"].get("optional_edge") or settings["prior"].get("preset") == "paper"
    )
    if optional or None in edge or edge in given.required:
        return given, []
    required = replace(given, required=[*given.required, edge])
    try:
        edge_rules(required, table.names, table.num_levels)
    except ValueError:  # the constraints rule it out
        return given, []
    if (saved := under_way(folder)) is not None and saved.constraints == given:
        return given, [
            "The edge from the treatment to the outcome stays optional, as in the checkpoint."
        ]
    return required, [
        f"Every graph has the edge {edge[0]!r} → {edge[1]!r}, so that its effect is not shrunk "
        "to 0. --optional-edge lifts this."
    ]


def estimate(
    options: Options, folder: Folder, table: Table, constraints: Constraints, notes: list[str]
) -> Findings:
    constraints, more = _with_edge(options, folder, table, constraints)
    run, notes = {"constraints": constraints, **running.run_arguments(options)}, [*notes, *more]
    shape = f"{counted(len(table.codes), 'row')} and {counted(len(table.names), 'column')}"
    say("\n".join([f"Read {shape}.", *table.notices, *notes]))
    folder.path.mkdir(parents=True, exist_ok=True)
    question = dict(options.settings["question"])
    alone = question.pop("no_one_group", False)
    if question and "num_samples" not in run and run.get("until", "answers") == "answers":
        run["effects"] = question
    fit = _fit(table, folder, CHECKPOINTS[0], run)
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
    return running.resumed(folder, name, lambda path: fitting.fit(table, checkpoint=path, **run))


def summarise(findings: Findings, folder: Folder, comparison: str = "") -> bool:
    """Returns whether the chains settled on what the run waited for."""
    say("\n" + "\n".join(findings.answer()))
    for line in findings.subgroups.descriptions() + findings.subgroups.doubts():
        say(f"  {line}")
    if findings.effect is not None:
        say(f"\n{findings.effect.description}")
        print(comparison or _estimates(findings))
    say(f"\n{findings.fit.diagnostics().verdict}")
    for warning in findings.warnings():
        if warning not in findings.fit.table.notices:
            say(f"Warning: {warning}")
    running.say_where(folder)
    found = findings.fit.diagnostics()
    return found.settled.get(findings.fit.settings.get("until", "all"), found.converged)


def _estimates(findings: Findings) -> str:
    lines = [f"  {'':<16}{'subjects':>10}{'effect':>9}   95% interval ({findings.unit})"]
    for name, size, row in findings.estimates():
        centre = findings.number(row.iloc[0])
        lines.append(f"  {name:<16}{size:>10,}{centre:>9}   {findings.interval(row)}")
    return "\n".join(lines)
