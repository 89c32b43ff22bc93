"""The commands `fit`, `effect` and `demo`: from a table to the files in the output folder."""

import shutil
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from numpyro_dagmix._api import fitting
from numpyro_dagmix._api.comparing import compare_subgroups
from numpyro_dagmix._api.estimating import sample_study
from numpyro_dagmix._api.fit import Fit
from numpyro_dagmix._app import terminal
from numpyro_dagmix._app.arguments import Options
from numpyro_dagmix._app.findings import EffectFindings, Findings, points
from numpyro_dagmix._app.output import CHECKPOINT, ONE_GROUP_CHECKPOINT, Folder, say
from numpyro_dagmix._app.sheets import SHEETS
from numpyro_dagmix._app.study_findings import Request, StudyFindings
from numpyro_dagmix._asking import asking
from numpyro_dagmix._files import Json, write_text
from numpyro_dagmix._io import files
from numpyro_dagmix._io.checkpoints import CheckpointMismatch
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._model.graphs import Constraints, edge_rules
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._queries.effects.questions import contrast_question
from numpyro_dagmix._run.driver import interrupts_deferred
from numpyro_dagmix._study.design.asked import StudyQuestion
from numpyro_dagmix._study.design.design import Design, design_studies
from numpyro_dagmix._table.read import read_quietly, read_table
from numpyro_dagmix._table.subjects import ask_about_rows, with_roles
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import counted, listed

if TYPE_CHECKING:
    from numpyro_dagmix._api.simulate import Simulation

T = TypeVar("T")
PATIENTS, GROUPS = 1000, ("younger, active", "older, frail")
SEED = 2  # of the demo's patients, fixed before its results were seen
RESPONSE = (
    "The outcome {!r} is taken as a response: it causes no other column. --free-outcome lifts this."
)


def effect_command(options: Options, folder: Folder) -> bool:
    """Run `dagmix effect`, and return whether the effects converged."""
    after, levels = options.study.get("after", ()), _declared_levels(options)
    table = read_quietly(
        options.table,
        set_aside=after,
        units=options.study.get("units"),
        categorical=levels,
        **options.reading,
    )
    choices = choose(_prior(options), Constraints(**options.constraints))
    question = StudyQuestion(**options.question, **options.study)
    designs = design_studies(table, question, choices.constraints, each_arm=True)
    request = Request(**options.reporting).checked(designs[0].baseline, designs[0].comparison)

    def study(design: Design, folder: Folder) -> StudyFindings:
        if not options.quiet:
            notices = [*design.baseline.notices, *design.notices]
            say("\n".join([_size(table), design.comparison.description, *notices]), sys.stderr)
        run = partial(
            sample_study, design, choices, progress_bar=not options.quiet, **options.chains
        )
        return StudyFindings(
            _sample(folder, CHECKPOINT, lambda path: run(checkpoint=path)), request
        )

    if len(designs) == 1:
        return _report(study(designs[0], folder), options, folder)
    arms = {folder.for_arm(k, each.comparison.treated): each for k, each in enumerate(designs, 1)}
    for own in arms:
        own.check(options.table)
    # Nothing is published until every arm is sampled, so that the same command resumes.
    return _report_arms({own: study(design, own) for own, design in arms.items()}, options, folder)


def fit_command(options: Options, folder: Folder) -> bool:
    """Run `dagmix fit`, and return whether the chains converged."""
    table, outside = _fitted_and_outside(options)
    table = with_roles(table, [options.question.get(role) for role in ("treatment", "outcome")])
    constraints = Constraints(**options.constraints)
    _check_fit(options, table, constraints)
    findings = _fit(options, folder, table, constraints, [])
    findings.add(summarise=outside, compare=_compared(options, table, findings.fit))
    return _report(findings, options, folder, said=table.notices)


def demo_command(options: Options, folder: Folder) -> bool:
    """Run `dagmix demo`, and return whether the chains converged."""
    from numpyro_dagmix._api.simulate import simulate_cohort

    cohort = simulate_cohort(PATIENTS, seed=SEED)
    options.question = {"treatment": "treated", "outcome": "recovered"}
    truth = cohort.effect("treated", "recovered").values
    note = (
        f"These patients are simulated. The true effect is {points(truth[0])} percentage points "
        f"in the {GROUPS[0]} subgroup and {points(truth[1])} in the {GROUPS[1]} one. "
        "The model is not told who is in which."
    )
    findings = _fit(options, folder, read_table(cohort.table), cohort.constraints, [note])
    return _report(findings, options, folder, _beside_the_truth(findings, cohort, truth))


RUN = {"effect": effect_command, "fit": fit_command, "demo": demo_command}


def _declared_levels(options: Options) -> dict[str, list[str] | None]:
    """`--categorical` and `--levels`, as the one argument that `read_table` has for them."""
    given = options.categories
    return {**dict.fromkeys(given.get("categorical", ())), **given.get("levels", {})}


def _fitted_and_outside(options: Options) -> tuple[Table, Table | None]:
    """The table of a fit, and that of any columns which are only summarised by subgroup."""
    reading: Json = {**options.reading, "categorical": _declared_levels(options)}
    if not (names := options.tables.get("summarise")):
        return read_table(options.table, **reading), None
    outside = read_quietly(options.table, **reading | {"columns": names, "exclude": ()})
    reading["exclude"] = [*reading.get("exclude", ()), *names]
    return read_table(options.table, **reading), outside


def _prior(options: Options) -> Prior:
    base = Prior.paper() if options.base.get("preset") == "paper" else Prior()
    if "expected_parents" in options.prior:  # which takes the place of the preset's edges
        base = replace(base, edges=None)
    return replace(base, **options.prior)


def _size(table: Table) -> str:
    return f"Read {counted(len(table.codes), 'row')} and {counted(len(table.names), 'column')}."


def _check_fit(options: Options, table: Table, constraints: Constraints) -> None:
    """Raise now, and with all its questions at once, what any of the command's fits would."""
    for role, name in options.question.items():
        if role in ("treatment", "outcome") and name in table.left_out:
            raise ValueError(f"--{role}: {name!r} is left out by --columns, --exclude or --index.")
    sampler = options.sampling.get("sampler", "auto")
    most = max(options.tables.get("compare", ()), default=None)
    with asking() as ask:
        ask_about_rows(table, ask)
        edge_rules(constraints, table.names, table.num_levels)
        problem = Problem(table, choose(_prior(options), constraints, sampler, num_subgroups=most))
        if options.question:
            contrast_question(problem.table, **options.question, ask=ask)


def _fit(
    options: Options, folder: Folder, table: Table, constraints: Constraints, notes: list[str]
) -> Findings:
    """Fit the mixture and, if a question is asked, the one-group model to compare it with."""
    question, prior = options.question, _prior(options)
    optional = options.fit.get("optional_edge")
    say("\n".join([_size(table), *table.notices, *notes]))

    def fit(groups: str | None, checkpoint: Path) -> Fit:
        return fitting.fit(
            table,
            constraints=constraints,
            prior=prior,
            groups=groups,
            num_subgroups=None if groups else options.fit.get("num_subgroups"),
            effects=question or (),
            optional_edge=optional,
            free_outcome=options.fit.get("free_outcome"),
            progress_bar=not options.quiet,
            checkpoint=checkpoint,
            **options.chains,
            **options.sampling,
        )

    mixture = _sample(folder, CHECKPOINT, partial(fit, None))
    if not question:
        return Findings(mixture, notes)
    if set(mixture.constraints.responses) - set(constraints.responses):
        say(note := RESPONSE.format(question["outcome"]))
        notes = [*notes, note]
    scale, one_group = options.fit.get("scale", "difference"), None
    if not options.fit.get("no_one_group"):
        if not options.quiet:
            say("Fitting one group, for comparison.", sys.stderr)
        # Whatever is left of this fit belongs to the main one, and goes if that was replaced.
        pooled = _sample(replace(folder, overwrite=True), ONE_GROUP_CHECKPOINT, partial(fit, "one"))
        one_group = pooled.causal_effect(**question, scale=scale, optional_edge=optional)
    return EffectFindings(
        mixture.causal_effect(**question, scale=scale, optional_edge=optional), one_group, notes
    )


def _compared(options: Options, table: Table, fit: Fit) -> pd.DataFrame | None:
    """The table of fits by number of subgroups, under the prior and constraints of `fit`."""
    if not (numbers := options.tables.get("compare")):
        return None
    if not options.quiet:
        say("Fitting each number of subgroups, for comparison.", sys.stderr)
    run: Json = {**options.chains, **options.sampling, "progress_bar": not options.quiet}
    return compare_subgroups(table, numbers, constraints=fit.constraints, prior=fit.prior, **run)


def _sample(folder: Folder, name: str, run: Callable[[Path], T]) -> T:
    """`run` with the checkpoint of this name. One that it cannot resume is replaced if asked."""
    folder.path.mkdir(parents=True, exist_ok=True)
    if not (path := folder.path / name).exists():
        return run(path)
    try:
        files.load(path)
    except ValueError as error:  # the file is damaged
        reason = str(error)
    else:
        say(f"Resuming from {str(path)!r}.", sys.stderr)
        try:
            return run(path)
        except CheckpointMismatch as error:
            reason = error.reason
    if not folder.overwrite:
        raise ValueError(
            f"{reason} Repeat the command that began it, choose another --out, or add "
            "--overwrite to start again."
        )
    say(f"{reason} Starting again.", sys.stderr)
    path.unlink()
    return run(path)


def _report(
    findings: Findings, options: Options, folder: Folder, table: str = "", said: Sequence[str] = ()
) -> bool:
    """Write the results and print their summary. Returns whether the run got what it waited for.

    `table` takes the place of the usual table of effects, and the warnings in `said` are left out.
    """
    from numpyro_dagmix._app import page  # which imports matplotlib

    texts = {name: sheet(findings) for name, sheet in SHEETS.items() if name in folder.names}
    texts["report.html"] = page.render(findings, None, options.recipe)
    for name in folder.names:
        if name in texts:
            write_text(folder.staged(name), texts[name], overwrite=True)
        else:  # a finished run's checkpoint is its saved result
            shutil.copyfile(folder.path / CHECKPOINT, folder.staged(name))
    with interrupts_deferred():
        folder.publish()
    if isinstance(findings, StudyFindings):
        terminal.show_study(findings)
    else:
        terminal.show_fit(findings, table, said)
    diagnostics = findings.diagnostics
    others = listed([name for name in folder.names if name != "report.html"], len(folder.names))
    say(f"\nOpen {folder.path / 'report.html'}; {others} are beside it.")
    return diagnostics.settled.get(findings.posterior.run.until, diagnostics.converged)


def _report_arms(studies: dict[Folder, StudyFindings], options: Options, folder: Folder) -> bool:
    """Write each arm's results in its own folder, and a page that sets them side by side."""
    from numpyro_dagmix._app.page import TEMPLATES

    converged = []
    for own, findings in studies.items():
        say(f"\n{findings.asked.label}\n")
        converged.append(_report(findings, options, own))
    by_name = {own.path.name: findings for own, findings in studies.items()}
    text = TEMPLATES.get_template("arms.html").render(title=findings.title, studies=by_name)
    for earlier in folder.results():  # of another study, which --overwrite replaces
        earlier.unlink()
    write_text(folder.path / "report.html", text, overwrite=True)
    terminal.show_arms(list(studies.values()))
    say(f"\nOpen {folder.path / 'report.html'}, which leads to each arm's report.")
    return all(converged)


def _beside_the_truth(findings: Findings, cohort: "Simulation", truth: np.ndarray) -> str:
    """The demo's table of effects. A subgroup is set against the true group of most members."""
    lines = [f"  {'in percentage points':<30}subjects   truth  estimate   95% interval"]
    for row in findings.rows:
        name, true = row.name, truth[cohort.groups].mean()
        if row.subgroup is not None:
            members = findings.subgroups.membership[:, row.subgroup]
            group = np.bincount(cohort.groups, members).argmax()
            name, true = f"{name} ({GROUPS[group]})", truth[group]
        numbers = f"{row.size:>8,}{points(true):>8}{points(row.estimate):>10}"
        lines.append(f"  {name:<30}{numbers}   {findings.interval(row)}")
    first, second = map(points, in_the_sample(cohort))
    lines.append(
        "A sample strays from the truth by chance. Told the true subgroups and the confounder,\n"
        f"a plain comparison of these patients gives {first} and {second}."
    )
    return "\n".join(lines)


def in_the_sample(cohort: "Simulation") -> list[float]:
    """Each true group's difference in recovery, averaged over its smokers and non-smokers."""
    found = []
    for _, rows in cohort.table.groupby(cohort.groups):
        recovered, strata = rows["recovered"] == "yes", [rows["smoker"], rows["treated"]]
        risks = recovered.groupby(strata, observed=True).mean().unstack()
        found.append((risks["yes"] - risks["no"]) @ rows["smoker"].value_counts(normalize=True))
    return found
