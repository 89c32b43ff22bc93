"""Warnings and notices, and the checks of arguments that many modules share."""

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal, Self, TypeGuard

NoticeKind = Literal[
    "file",  # the encoding, sheet or member of an archive that was chosen
    "layout",  # lines that were left out, and names that were joined or numbered
    "levels",  # labels that were merged, or that may be slips
    "codes",  # whole numbers that were read as labels, or that may be labels
    "limits",  # cells such as <5, for which a number was taken
    "formulas",  # cells of a worksheet that have a formula and no value
    "missing",  # what was, or may have to be, read as a gap
    "cuts",  # given cut points that leave an interval empty
    "thirds",  # numbers that were cut at quantiles
    "constant",  # columns, or a whole table, that do not vary
    "subjects",  # rows that may not be one subject each, of equal weight
    "totals",  # rows of a frequency table that may sum up others
    "repeats",  # an identifier that several rows share
    "control",  # which arm is the control
    "treated",  # which of several arms is set against it
    "event",  # which level of the outcome is the event
    "censoring",  # which levels end a follow-up with no event
    "timing",  # whether a column came before the treatment
    "overlap",  # whose average the table can tell
    "answer",  # any other doubt about a study that would change its answer
    "other",
]


class Notice(str):
    """A warning's text, with a `kind` by which code tells it from others without reading it."""

    kind: NoticeKind
    column: str | None  # that it concerns, where a study may find the notice beside the point

    def __new__(cls, text: str, kind: NoticeKind = "other", column: str | None = None) -> Self:
        notice = super().__new__(cls, text)
        notice.kind, notice.column = kind, column
        return notice


class DagmixWarning(UserWarning):
    """A result needs care: a cap binds, a column was cut, or an answer comes from the prior."""


class ConvergenceWarning(DagmixWarning):
    """The chains do not agree yet."""


def warn(message: str, category: type[Warning] = DagmixWarning) -> None:
    """Warn at the first line outside this package."""
    package, frame, level = str(Path(__file__).parent), sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def did_you_mean(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the choice nearest to a name, or "" if none is near."""
    folded = {str(choice).casefold(): choice for choice in choices}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f"Did you mean {folded[near[0]]!r}?" if near else ""


def suggestion(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the choice nearest to a name, or else lists the choices."""
    distinct = list({str(choice).casefold(): choice for choice in choices}.values())
    shown = ", ".join(map(repr, distinct[:20])) + (", ..." if len(distinct) > 20 else "")
    return did_you_mean(name, distinct) or f"Choose from {shown}."


def column_position(name: object, names: Sequence[str], argument: str) -> int:
    """Where a column stands. Names are text, so 0 finds the column "0" of an array."""
    if str(name) not in names:
        raise ValueError(f"{argument}: there is no column {name!r}. {suggestion(name, names)}")
    return names.index(str(name))


def whole_number(value: object, argument: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{argument} must be a whole number, {least} or more; got {value!r}.")
    return int(value)


def positive_number(value: object, argument: str) -> float:
    if not is_number(value) or not 0 < float(value) < math.inf:
        raise ValueError(f"{argument} must be a positive, finite number; got {value!r}.")
    return float(value)


def is_number(value: object) -> TypeGuard[float]:
    """Whether an argument is a real number, which text and booleans are not."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def probability_threshold(threshold: object) -> float:
    if not is_number(threshold) or not 0 <= threshold < 1:
        raise ValueError(f"threshold must be at least 0 and under 1; got {threshold!r}.")
    return float(threshold)
