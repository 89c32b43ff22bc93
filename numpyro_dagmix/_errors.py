"""Warnings, and the wording of errors that many modules share."""

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any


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


def suggestion(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, or lists them."""
    folded = {str(choice).casefold(): choice for choice in choices}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    listed = [repr(choice) for choice in folded.values()]
    return f"Choose from {', '.join(listed[:20])}{', ...' if len(listed) > 20 else ''}."


def column_position(name: object, names: Sequence[str], argument: str) -> int:
    """Where a column stands. Names are text, so 0 finds the column "0" of an array."""
    if str(name) not in names:
        raise ValueError(f"{argument}: there is no column {name!r}. {suggestion(name, names)}")
    return names.index(str(name))


def whole_number(value: Any, argument: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{argument} must be a whole number, {least} or more; got {value!r}.")
    return int(value)


def positive_number(value: Any, argument: str) -> float:
    if not is_number(value) or not 0 < float(value) < math.inf:
        raise ValueError(f"{argument} must be a positive, finite number; got {value!r}.")
    return float(value)


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def probability_threshold(threshold: Any) -> float:
    if not is_number(threshold) or not 0 <= threshold < 1:
        raise ValueError(f"threshold must be at least 0 and under 1; got {threshold!r}.")
    return float(threshold)
