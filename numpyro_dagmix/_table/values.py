"""Single cells: their plain form, the numbers that they spell, and which ones match."""

import datetime
import re
import string
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal
from functools import lru_cache

import numpy as np
import pandas as pd

from numpyro_dagmix._table.table import Level
from numpyro_dagmix._words import keyword

# The last four are how NumPy, pandas and Excel write their own nulls.
MISSING = frozenset({"", "NA", "?", "NaN", "nan", "<NA>", "#N/A"})
TRUTH = {"true": True, "false": False}

_SHORT_ANSWERS = {"y": "yes", "n": "no", "m": "male", "f": "female"}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
# East Asian keyboards type full-width letters and digits.
_NARROW = {ord(c) + 0xFEE0: c for c in string.ascii_letters + string.digits + ".-"}
_GROUPING = {".": ", '’", ",": ". '’"}
_WHOLE = r"(?:0|[1-9][0-9]*|[1-9][0-9]{{0,2}}(?:[{grouping}][0-9]{{3}})+)"
_NUMBER = {
    mark: re.compile(
        rf"[-+−]?(?:{_WHOLE.format(grouping=grouping)}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"(?:[eE][-+]?[0-9]{1,3})?"
    )
    for mark, grouping in _GROUPING.items()
}
_DURATION = re.compile(r"-?\d+ days?,? \+?\d+:\d\d:\d\d(?:\.\d+)?")  # as pandas writes one
_CHOICES = re.compile(r"0|[1-9][0-9]?(?:,[1-9][0-9]?)*")
_TO_PYTHON = {
    mark: str.maketrans({"−": "-", mark: ".", **dict.fromkeys(grouping)})
    for mark, grouping in _GROUPING.items()
}


def tidy(text: str) -> str:
    """Text without the differences that a reader cannot see."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE).translate(_NARROW))
    return " ".join(text.split())


def plain(value: object) -> Level:
    """A cell as a Python str, int, float or bool. Whole floats become ints."""
    if isinstance(value, str):
        return tidy(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer) and not isinstance(value, np.timedelta64):
        return int(value)
    if isinstance(value, float | np.floating | Decimal):
        # Through text, so that float32's 0.1 is 0.1.
        number = float(str(value))
        return int(number) if number.is_integer() and abs(number) < 2**63 else number
    if isinstance(value, bytes):
        return tidy(value.decode(errors="backslashreplace"))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if getattr(value, "shape", None) == () and not isinstance(value, np.generic):
        return plain(np.asarray(value)[()])
    return tidy(str(value))


def is_null(value: object) -> bool:
    return value is None or (pd.api.types.is_scalar(value) and bool(pd.isna(value)))


def is_duration(value: object) -> bool:
    if isinstance(value, str):
        return bool(_DURATION.fullmatch(value))
    return isinstance(value, datetime.timedelta | np.timedelta64)


def days_of(durations: Iterable[object]) -> np.ndarray:
    """Durations as numbers of days."""
    return np.asarray(pd.to_timedelta(list(durations)) / pd.Timedelta(days=1))


def number(value: Level, decimal: str = ".") -> int | float | None:
    """The number that a cell spells. Digits with a leading zero, such as 007, are a label."""
    if not isinstance(value, str):
        return value
    if not _NUMBER[decimal].fullmatch(value):
        return None
    text = value.translate(_TO_PYTHON[decimal])
    if len(text) < 20 and text.lstrip("+-").isdigit():
        return int(text)
    parsed = float(text)
    return int(parsed) if parsed.is_integer() and abs(parsed) < 2**53 else parsed


def spells_number(value: Level) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return number(value) is not None or number(value, ",") is not None


@lru_cache(maxsize=2**16)
def as_number(cell: Level) -> float | None:
    """A cell's number under either decimal mark, where even 007 counts as one."""
    if isinstance(cell, str) and cell.isdecimal():
        return float(cell)
    value = number(cell)
    return number(cell, ",") if value is None else value


def numbers(values: Sequence[Level], decimal: str | None, name: str) -> list[int | float | None]:
    """A column's numbers under the decimal mark that fits it, with None for other text.

    `decimal` settles a column that both marks fit, such as 1,234.
    """
    point = [number(value) for value in values]
    if not any(isinstance(value, str) and ("," in value or "." in value) for value in values):
        return point
    comma = [number(value, ",") for value in values]
    if point.count(None) != comma.count(None) or point == comma:
        return min(point, comma, key=lambda parsed: parsed.count(None))
    if decimal:
        return point if decimal == "." else comma
    unclear = [v for v, a, b in zip(values, point, comma, strict=True) if a != b and a and b]
    # A point is taken for a decimal mark unless, as in 987 and 1.234, that looks out of scale.
    large = any(isinstance(v, str) and v.isdigit() and len(v) == 3 for v in values)
    unclear = [value for value in unclear if large or "," in str(value)]
    if unclear and None not in point:
        raise ValueError(
            f"Column {name!r} holds {unclear[0]!r}, where the mark may set off decimals or "
            f"thousands. Give {keyword('decimal', ',')} or {keyword('decimal', '.')}."
        )
    return point


def are_lists(texts: Collection[Level], separator: str | None) -> bool:
    """Whether cells such as 1,3 are more likely several choices than decimals."""
    several = [text.split(",") for text in texts if isinstance(text, str) and "," in text]
    if not several or not all(
        _CHOICES.fullmatch(str(text)) for text in texts if text not in MISSING
    ):
        return False
    parts = {part for choices in several for part in choices}
    alone = parts & set(map(str, texts))
    halves = all(choices[1:] == ["5"] for choices in several)
    if halves or any(len(set(choices)) < len(choices) for choices in several):
        return False
    rising = all(choices == sorted(choices, key=int) for choices in several)
    # Where commas part the cells, a decimal comma is rare.
    return (separator == "," and (rising or alone == parts)) or (
        rising and 2 * len(alone) > len(parts)
    )


def match_key(value: Level) -> Level:
    """A key that is equal for spellings of one value: 1, 1.0, "1" and True, or "Yes" and "yes"."""
    if not isinstance(value, str):
        return value
    folded = value.casefold()
    parsed = number(value)
    return TRUTH.get(folded, folded) if parsed is None else parsed


def spelling_key(label: str) -> str:
    """A key that is equal for the ways of typing one answer: "Yes", "yes." and "Y"."""
    key = label.casefold().rstrip(".,;") or label
    return _SHORT_ANSWERS.get(key, key)


def is_marked(value: Level, markers: Sequence[str]) -> bool:
    """Whether a cell is one of the user's missing markers, in any spelling."""
    if not markers:
        return False
    return not _match_keys(*markers).isdisjoint((match_key(value), number(value, ",")))


@lru_cache
def _match_keys(*markers: str) -> frozenset[Level]:
    return frozenset(map(match_key, markers))


def row_labels(cells: Iterable[object]) -> pd.Index:
    """A file's column as an index: whole numbers if all are, so that 007 keeps its zeros."""
    labels = [plain(cell) if isinstance(cell, str) else cell for cell in cells]
    whole = [number(label) if isinstance(label, str) else label for label in labels]
    pairs = zip(whole, labels, strict=True)
    exact = all(isinstance(n, int) and str(n) == str(text).removesuffix(".0") for n, text in pairs)
    return pd.Index(whole if exact else labels)
