"""The library's advice, in the terms of the command line."""

import ast
import re
import shlex
import shutil
import sys
import textwrap
from collections.abc import Iterable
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
