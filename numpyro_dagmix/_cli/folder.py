"""The output folder: what may be written there, and when."""

import itertools
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

CHECKPOINTS = ("checkpoint.nc", "checkpoint-one-group.nc")


@dataclass(frozen=True)
class Folder:
    path: Path
    overwrite: bool
    saved: str = "fit.nc"

    @property
    def names(self) -> tuple[str, ...]:
        sheets = ["subjects.csv", "subgroups.csv"] if self.saved == "fit.nc" else ["subjects.csv"]
        return *sheets, self.saved, "report.html"

    def results(self) -> list[Path]:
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

    def how_to_resume(self) -> str:
        if not os.path.exists(self.path / CHECKPOINTS[0]):
            return ""
        return f" Progress is saved in {str(self.path)!r}: run the same command again to resume."

    def staged(self, name: str) -> Path:
        return self.path / f".{name}.partial"

    def publish(self) -> None:
        """Earlier results stay until all the new ones are whole."""
        for name in self.names:
            os.replace(self.staged(name), self.path / name)
        for name in CHECKPOINTS:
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
    return next(path for path in paths if not Folder(path, False).results())
