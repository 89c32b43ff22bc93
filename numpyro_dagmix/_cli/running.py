"""What the commands share: reading, the prior, checkpoints and writing the results."""

import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from numpyro_dagmix._cli.arguments import Options
from numpyro_dagmix._cli.folder import Folder
from numpyro_dagmix._cli.wording import reword, say
from numpyro_dagmix._files import write_text
from numpyro_dagmix._io import fit_file
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._report.findings import Findings
from numpyro_dagmix._report.page import render
from numpyro_dagmix._report.study_findings import StudyFindings
from numpyro_dagmix._report.subjects import subgroups_csv, subjects_csv
from numpyro_dagmix._run.interrupts import interrupts_deferred
from numpyro_dagmix._words import listed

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
            fit_file.load_either(path)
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
