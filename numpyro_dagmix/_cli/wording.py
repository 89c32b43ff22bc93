"""The library's advice, in the terms of the command line."""

import re
import shutil
import sys
import textwrap
from typing import TextIO

from numpyro_dagmix._words import printable

PHRASES = {
    r"\b\w+= \((--[\w-]+[^)]*)\)": r"\1",
    r"Draw more with fit\.extend\(\), or fit": "Fit",
    r"Draw more with fit\.extend\(\), or leave": "Leave",
    r"\bdm\.fit runs": "the fit runs",
    r"Constraints\(tiers=\.\.\.\)": "--tier",
    r"fit with Constraints\(responses=.*\) or with tiers": "leave out --free-outcome",
    r"Prior\(strength=\"learned\"\)": "--strength learned",
    r"(?<!['\w])(num|max|expected|outcome)_(warmup|samples|chains|sweeps|parents|level)\b=?": (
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
