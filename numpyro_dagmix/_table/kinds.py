"""Telling identifiers, free text and dates from variables."""

import datetime
import re
import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from numpyro_dagmix._table.limits import MAX_LEVELS, MAX_NUMERIC_LEVELS
from numpyro_dagmix._table.values import brief, plain

_ID_NAME = re.compile(
    r"(?i:(?:^|[\W_])(?:id|uid|uuid|identifier|mrn|seqn|ssn)(?:$|[\W_]))|[a-z](?:Id|ID)$"
    r"|(?i:^(?:patient|subject|subj|participant|respondent|record|case|person|row)"
    r"[\W_]?(?:id|no|nr|num|number|code)?\.?$|^(?:name|index|unnamed: \d+)$)"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m|z|utc|[-+]\d\d:?\d\d)?"
_DATE = re.compile(
    r"(?:[a-z]{3,9},? )?(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d"
    r"|\d\d[-.]\d\d[-.]\d\d"
    rf"|\d\d?(?:st|nd|rd|th)?[-. ]*{_MONTH}[-, ]*\d{{2,4}}"
    rf"|{_MONTH} \d\d?(?:st|nd|rd|th)?,? \d{{4}})"
    rf"(?:,?[ T]{_CLOCK})?",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(r"[$€£¥] ?-?[\d.,]+|-?[\d.,]+(?: ?[%$€£¥]| [A-Za-z/]{1,6})")
_TIMES = (datetime.date, datetime.time, datetime.timedelta, pd.Period)


class NotAVariable(ValueError):
    """A column cannot be modelled as it is. The message says what it looks like."""


def is_date(value: Any) -> bool:
    return isinstance(value, _TIMES) or bool(_DATE.fullmatch(str(plain(value))))


def is_identifier_name(name: str) -> bool:
    return bool(_ID_NAME.search(name))


def refuse_dates(values: Sequence[Any] | np.ndarray) -> None:
    sample = values[:200]
    dates = list(filter(is_date, sample))
    if 2 * len(dates) > len(sample):
        raise NotAVariable(f"holds dates or times, such as {brief(plain(dates[0]))}")


def refuse_text(name: str, labels: Sequence[Any] | np.ndarray, num_cells: int) -> None:
    """Refuse text with too many labels to be categories."""
    count, sample = len(labels), [str(plain(label)) for label in labels[:200]]
    prose = sum(label.count(" ") >= 3 for label in sample) > len(sample) / 2
    scattered = count > MAX_NUMERIC_LEVELS and 2 * count > num_cells
    all_differ = count == num_cells > 4 and (prose or _ID_NAME.search(name))
    if count <= MAX_LEVELS and not scattered and not all_differ:
        return
    if all(map(_WITH_UNIT.fullmatch, sample)):
        kind = "holds numbers with a unit, which must be removed"
    elif prose:
        kind = "looks like free text"
    elif 2 * count > num_cells:
        kind = "looks like an identifier"
    else:
        kind = f"has more than the limit of {MAX_LEVELS} levels"
    raise NotAVariable(f"{kind} ({count:,} different values, such as {brief(sample[0])})")


def refuse_serial_numbers(name: str, values: np.ndarray, num_cells: int) -> None:
    """Refuse whole numbers, given in order of appearance, that count rows and measure nothing."""
    rising = np.all(values[1:] > values[:-1])
    dense = float(values.max()) - float(values.min()) < 1.5 * len(values)
    if _ID_NAME.search(name) or (len(values) == num_cells and (rising or dense)):
        raise NotAVariable(
            f"looks like an identifier ({len(values):,} different whole numbers; if it is a "
            f"measurement, give cuts={{{name!r}: [a, b]}} or --cut {shlex.quote(name)}=a,b)"
        )


def may_be_identifier(name: str, labels: Sequence[Any], num_cells: int) -> bool:
    """For a table too short to be sure."""
    text = any(isinstance(label, str) for label in labels)
    return len(labels) == num_cells > 4 and (text or bool(_ID_NAME.search(name)))


def refusal(reasons: dict[str, str]) -> str:
    names = list(reasons)
    lines = [f"Column {name!r} {reason}." for name, reason in reasons.items()]
    return "\n".join(lines) + (
        f"\nLeave {'it' if len(names) == 1 else 'them'} out with "
        f"read_table(..., exclude={names!r}) (--exclude), or label the rows by a column with "
        f"index= (--index). To keep a column's values as its levels, {MAX_LEVELS} at most, name "
        "it in categorical= (--categorical)."
    )
