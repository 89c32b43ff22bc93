"""The output folder: what may be written there, and when."""

import ast
import itertools
import os
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from numpyro_dagmix._words import printable

_ITEM = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|-?\d+)"""
_LIST = rf"(?P<items>\[{_ITEM}(?:, {_ITEM})*\])"
_PAIR = rf"\({_ITEM}, {_ITEM}\)"


def _typed(flag: str, items: Iterable[object]) -> str:
    """A flag and its list, as they are typed in a shell."""
    texts = map(str, items)
    cells = ('"' + s.replace('"', '""') + '"' if "," in s or '"' in s else s for s in texts)
    return f"{flag} {shlex.quote(','.join(cells))}"


def _with_list(match: re.Match[str]) -> str:
    """A Python list, as its flag. A list of pairs repeats the flag."""
    try:
        items = ast.literal_eval(match["items"])
    except (SyntaxError, ValueError):  # the user's own text, which only looks like advice
        return match[0]
    flag, groups = f"--{match['flag']}", items if isinstance(items[0], tuple) else [items]
    return " ".join(_typed(flag, group) for group in groups)


PHRASES = {
    rf"\bmissing={_LIST} \(--(?P<flag>missing)\)": _with_list,
    rf"\bread_table\(\.\.\., exclude={_LIST}\) \(--(?P<flag>exclude)\)": _with_list,
    rf"\bafter={_LIST} \(--(?P<flag>after)\)": _with_list,
    rf"\bConstraints\((?P<flag>required)=(?P<items>\[{_PAIR}(?:, {_PAIR})*\])\)": _with_list,
    r"\bcuts=\{.*?: \[a, b\]\} or (?=--cut)": "",
    r"decimal=',' or decimal='\.' \(--decimal\)": "--decimal ',' or --decimal '.'",
    r"\b\w+= \((--[\w-]+[^)]*)\)": r"\1",
    r"Draw more with (fit|study)\.extend\(\), or fit": "Fit",
    r"Draw more with fit\.extend\(\), or leave": "Leave",
    r" to dm\.read_table with": " with",
    r"\bdm\.fit runs": "the fit runs",
    r"Constraints\(tiers=\.\.\.\)": "--tier",
    r"fit with Constraints\(responses=.*\) or with tiers": "leave out --free-outcome",
    r"Prior\(strength=\"learned\"\)": "--strength learned",
    r"(?<!['\w])(num|max|expected|outcome)_(warmup|samples|chains|sweeps|parents|level|type)\b=?": (
        lambda match: f"--{match[1]}-{match[2]}{' ' * match[0].endswith('=')}"
    ),
}


def reword(text: str) -> str:
    for pattern, replacement in PHRASES.items():
        text = re.sub(pattern, replacement, text)  # type: ignore[call-overload]
    return text


def say(text: str, stream: TextIO | None = None) -> None:
    """Print prose, wrapped for a terminal. Control characters in names never reach it."""
    stream = stream or sys.stdout
    width = min(shutil.get_terminal_size().columns, 100) if stream.isatty() else sys.maxsize
    for line in reword(text).split("\n"):
        wrapped = textwrap.fill(
            printable(line), width, break_long_words=False, break_on_hyphens=False
        )
        print(wrapped, file=stream, flush=True)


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
