"""Where the command's results go: the terminal, and the output folder."""

import itertools
import os
import re
import shutil
import sys
import tempfile
import textwrap
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TextIO

from numpyro_dagmix._words import printable

CHECKPOINT, ONE_GROUP_CHECKPOINT = "checkpoint.nc", "checkpoint-one-group.nc"
FIT_FILES = ("subjects.csv", "subgroups.csv", "columns.csv", "fit.nc", "report.html")
STUDY_FILES = ("subjects.csv", "study.nc", "report.html")


def say(text: str, stream: TextIO | None = None) -> None:
    """Print prose, wrapped for a terminal. Control characters in names never reach it."""
    stream = stream or sys.stdout
    width = min(shutil.get_terminal_size().columns, 100) if stream.isatty() else sys.maxsize
    for line in text.split("\n"):
        wrapped = textwrap.fill(
            printable(line), width, break_long_words=False, break_on_hyphens=False
        )
        print(wrapped, file=stream, flush=True)


@dataclass(frozen=True)
class Folder:
    """A folder for results, whose files have these `names`."""

    path: Path
    overwrite: bool
    names: tuple[str, ...]

    def results(self) -> list[Path]:
        """Those of the results' files that are there already."""
        return [self.path / name for name in self.names if os.path.lexists(self.path / name)]

    def check(self, table: Path | None) -> None:
        """Refuse now what would fail after sampling. This leaves nothing behind."""
        for path in self.results():
            if path.is_dir() or (table and path.exists() and path.samefile(table)):
                what = "a folder" if path.is_dir() else "the table itself"
                raise ValueError(f"{str(path)!r} is {what}. Choose another folder with --out.")
        if self.results() and not self.overwrite:
            raise ValueError(
                f"{str(self.path)!r} already holds {', '.join(p.name for p in self.results())}. "
                "Choose another folder with --out, or add --overwrite to replace the results."
            )
        if problem := unwritable(self.path):
            raise ValueError(
                f"Cannot write to {str(self.path)!r}: {problem}. Choose another folder with --out."
            )

    def for_arm(self, number: int, level: object) -> "Folder":
        """The folder inside this one for one of several arms, named by its number and its level."""
        name = "-".join([str(number), *re.findall(r"[^\W_]+", str(level)[:40])])
        return replace(self, path=self.path / name)

    def how_to_resume(self) -> str:
        """A sentence for a run that was stopped, if it left a checkpoint."""
        if not any([*self.path.glob(CHECKPOINT), *self.path.glob(f"*/{CHECKPOINT}")]):
            return ""
        return f" Progress is saved in {str(self.path)!r}: run the same command again to resume."

    def staged(self, name: str) -> Path:
        """Where a result is written until `publish` gives it its name."""
        return self.path / f".{name}.partial"

    def publish(self) -> None:
        """Put the staged results in place of any earlier ones, and remove the checkpoints."""
        for name in self.names:
            os.replace(self.staged(name), self.path / name)
        for name in CHECKPOINT, ONE_GROUP_CHECKPOINT:
            (self.path / name).unlink(missing_ok=True)


def unwritable(path: Path) -> str:
    """Why no file can be made in a folder, or in its nearest ancestor that exists."""
    try:
        nearest = next(p for p in (path, *path.absolute().parents) if os.path.lexists(p))
        with tempfile.NamedTemporaryFile(dir=nearest):
            return ""
    except OSError as error:
        return str(error.strerror).lower()


def demo_folder() -> Path:
    """The first of dagmix-demo, dagmix-demo-2, ... with no results, here or else in a new place."""
    if unwritable(Path("dagmix-demo")):
        return Path(tempfile.mkdtemp(prefix="dagmix-demo-"))
    paths = (Path("dagmix-demo" + f"-{i}" * (i > 1)) for i in itertools.count(1))
    return next(path for path in paths if not Folder(path, False, FIT_FILES).results())
