"""The commands `fit`, `effect` and `demo`: from a table to the files in the output folder."""

import shlex
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from numpyro_dagmix._app.arguments import Options
from numpyro_dagmix._app.findings import Findings, points
from numpyro_dagmix._app.output import CHECKPOINTS, Folder, reword, say
from numpyro_dagmix._app.page import render, subgroups_csv, subjects_csv
from numpyro_dagmix._app.study_findings import Row, StudyFindings
from numpyro_dagmix._app.style import shorten
from numpyro_dagmix._files import write_text
from numpyro_dagmix._model.graphs import Constraints, edge_rules
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._posterior import files, fitting
from numpyro_dagmix._posterior.effects.questions import contrast_question
from numpyro_dagmix._posterior.fit import Fit
from numpyro_dagmix._posterior.study import Study, begin_study, finish_study
from numpyro_dagmix._run.driver import interrupts_deferred
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._simulate import Simulation, simulate_cohort
from numpyro_dagmix._table.read import read_quietly, read_table
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import counted, listed

T = TypeVar("T")


def table_arguments(options: Options) -> dict[str, Any]:
    given = dict(options.settings["table"])
    given["categorical"] = dict.fromkeys(given.get("categorical", ())) | given.pop("levels", {})
    return given


def run_arguments(options: Options) -> dict[str, Any]:
    given = dict(options.settings["prior"])
    base = Prior.paper() if given.pop("preset", None) == "paper" else Prior()
    if "expected_parents" in given:
        given.setdefault("edges", None)
    return {
        "prior": replace(base, **given),
        "progress_bar": not options.quiet,
        **options.settings["run"],
    }


def resumed(folder: Folder, name: str, run: Callable[[Path], T]) -> T:
    """`run` with this checkpoint. One that it cannot go on from is replaced only if asked."""
    path = folder.path / name
    if path.exists():
        try:
            files.load_either(path)
        except ValueError as error:
            _discard(folder, name, str(error))
    if path.exists():
        say(f"Resuming from {str(path)!r}.", sys.stderr)
        try:
            return run(path)
        except ValueError as error:
            if not str(error).startswith("checkpoint: "):
                raise
            _discard(folder, name, str(error).split(" Repeat ")[0])
    return run(path)


def _discard(folder: Folder, name: str, reason: str) -> None:
    if not folder.overwrite:
        raise ValueError(
            f"{reason} Repeat the command that began it, choose another --out, or add "
            "--overwrite to start again."
        )
    say(f"{reason} Starting again.", sys.stderr)
    (folder.path / name).unlink()


def write(findings: Findings | StudyFindings, options: Options, folder: Folder) -> None:
    page = render(findings, None, options.recipe, reword)
    write_text(folder.staged("report.html"), page, overwrite=True)
    write_text(folder.staged("subjects.csv"), subjects_csv(findings), overwrite=True)
    if isinstance(findings, Findings):
        write_text(folder.staged("subgroups.csv"), subgroups_csv(findings), overwrite=True)
    result = findings.fit if isinstance(findings, Findings) else findings.effect
    result.save(folder.staged(folder.saved), overwrite=True)
    with interrupts_deferred():
        folder.publish()


def say_where(folder: Folder) -> None:
    others = listed([name for name in folder.names if name != "report.html"], len(folder.names))
    say(f"\nOpen {folder.path / 'report.html'}; {others} are beside it.")


def analyse(options: Options, folder: Folder) -> bool:
    """Returns whether the chains converged."""
    table = read_table(options.table, **table_arguments(options))
    defaults = _default_levels(options.settings["question"], table)
    constraints, notes = _constraints(options, table)
    findings = estimate(options, folder, table, constraints, [*notes, *defaults])
    write(findings, options, folder)
    return summarise(findings, folder)


def _default_levels(question: dict[str, Any], table: Table) -> list[str]:
    """Check the question, and name the levels left to their order, since they set the sign."""
    if "outcome" not in question:
        return []
    for role in ("treatment", "outcome"):
        if question[role] in table.left_out:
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
        return files.load(folder.path / CHECKPOINTS[0])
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
    run, notes = {"constraints": constraints, **run_arguments(options)}, [*notes, *more]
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
    return resumed(folder, name, lambda path: fitting.fit(table, checkpoint=path, **run))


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
    say_where(folder)
    found = findings.fit.diagnostics()
    return found.settled.get(findings.fit.settings.get("until", "all"), found.converged)


def _estimates(findings: Findings) -> str:
    lines = [f"  {'':<16}{'subjects':>10}{'effect':>9}   95% interval ({findings.unit})"]
    for name, size, row in findings.estimates():
        centre = findings.number(row.iloc[0])
        lines.append(f"  {name:<16}{size:>10,}{centre:>9}   {findings.interval(row)}")
    return "\n".join(lines)


def estimate_study(options: Options, folder: Folder) -> bool:
    """Returns whether the effects converged."""
    question, run = options.settings["question"], run_arguments(options)
    given = table_arguments(options)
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

    findings = StudyFindings(resumed(folder, CHECKPOINTS[0], sample))
    write(findings, options, folder)
    say(f"{findings.headline()}\n{findings.raw_rates()} {findings.who_benefits()}\n")
    print(_table(findings.rows(), findings.unit))
    robust = findings.check_rows()[1]
    say(f"\nDoubly robust check, made without the model: {robust.estimate} ({robust.interval}).")
    say(findings.effect.diagnostics().verdict)
    for warning in findings.warnings():
        say(f"Warning: {warning}")
    say_where(folder)
    return findings.effect.diagnostics().converged


def _table(rows: list[Row], unit: str) -> str:
    lines = [f"  {'':<24}{'subjects':>10}{'effect':>10}   95% interval ({shorten(unit, 40)})"]
    for row in rows:
        lines += [f"  {shorten(row.heading, 96)}"] * bool(row.heading)
        lines.append(
            f"    {shorten(row.name, 22):<22}{row.size:>10,}{row.estimate:>10}   {row.interval}"
        )
    return "\n".join(lines)


PATIENTS, QUESTION = 1000, {"treatment": "treated", "outcome": "recovered"}
SEED = 2  # fixed before its results were seen
FORMER_SEED = 1  # whose checkpoint still resumes
GROUPS = ("younger, active", "older, frail")


def demonstrate(options: Options, folder: Folder) -> bool:
    cohort, former = (simulate_cohort(PATIENTS, seed=seed) for seed in (SEED, FORMER_SEED))
    if (saved := under_way(folder)) and np.array_equal(
        saved.table.codes, read_table(former.table).codes
    ):
        cohort = former
    truth = cohort.effect("treated", "recovered").to_numpy()
    note = (
        f"These patients are simulated. The true effect is {points(truth[0])} percentage points "
        f"in the {GROUPS[0]} subgroup and {points(truth[1])} in the {GROUPS[1]} one. "
        "The model is not told who is in which."
    )
    options = replace(options, settings=options.settings | {"question": QUESTION})
    findings = estimate(options, folder, read_table(cohort.table), cohort.constraints, [note])
    write(findings, options, folder)
    return summarise(findings, folder, beside_the_truth(findings, cohort))


def beside_the_truth(findings: Findings, cohort: Simulation) -> str:
    """A subgroup is set against the true group of most of its members."""
    truth = cohort.effect("treated", "recovered").to_numpy()
    membership = findings.fit.subgroups().membership().to_numpy()
    lines = [f"  {'in percentage points':<30}subjects   truth  estimate   95% interval"]
    for place, (name, size, row) in enumerate(findings.estimates()):
        true = truth[cohort.groups].mean()
        if name.startswith("Subgroup"):
            group = np.bincount(cohort.groups, membership[:, place - 1]).argmax()
            name, true = f"{name} ({GROUPS[group]})", truth[group]
        lines.append(
            f"  {name:<30}{size:>8,}{points(true):>8}{points(row['mean']):>10}"
            f"   {findings.interval(row)}"
        )
    first, second = map(points, in_the_sample(cohort))
    lines.append(
        "A sample strays from the truth by chance. Told the true subgroups and the confounder,\n"
        f"a plain comparison of these patients gives {first} and {second}."
    )
    return "\n".join(lines)


def in_the_sample(cohort: Simulation) -> list[float]:
    """Each true group's difference in recovery, averaged over its smokers and non-smokers."""
    found = []
    for _, rows in cohort.table.groupby(cohort.groups):
        strata = (rows["recovered"] == "yes").groupby(
            [rows["smoker"], rows["treated"]], observed=True
        )
        risks = strata.mean().unstack()
        found.append((risks["yes"] - risks["no"]) @ rows["smoker"].value_counts(normalize=True))
    return found
