"""The order of labels that hold numbers, such as 5 mg and 10 mg, or <5, 5-9 and 10+."""

import re
from collections.abc import Collection
from typing import NamedTuple

from numpyro_dagmix._table.table import Level
from numpyro_dagmix._table.values import number

_NUMBER = re.compile(
    r"(?:(?<![\w%)\]])(?<![\d%] )[-−])?"
    r"(?:\d{1,3}(?:[., '’]\d{3})+(?!\d)(?:[.,]\d+)?|\d+(?:[.,]\d+)?(?:e[-+]\d+)?|(?<![\w.])\.\d+"
    r"|(?i:(?<=[-(\[ ])inf\b))"
)
_BELOW = (
    r"[<≤]=?|\b(?:under|below|up to|at most|(?:less|fewer|younger|lower) than"
    r"|bis (?:zu|unter)|unter|bis|weniger als|moins de|jusqu.à|meno[sr] de|hasta|até|meno di|fino a"
    r"|(?:minder|jonger) dan|tot)\b"
)
_ABOVE = (
    r"[>≥]=?|\b(?:over|above|at least|(?:more|greater|older|higher) than"
    r"|über|mehr als|plus de|(?:más|mais|mayor) de|più di|oltre|(?:meer|ouder) dan)\b"
)
_OR_BELOW = r"\b(?:or|and) (?:less|fewer|younger|lower|under|below)\b|未満|以下|미만|이하"
_AROUND = r"[(\[$€£¥~]|\b(?:between|from|about|zwischen|von|ab|entre|de|da|tra)\b"
_NO_STEM = re.compile(rf"(?i){_BELOW}|{_ABOVE}|{_AROUND}")
_DAY = 24 * 60
_UNITS = {"µg": 1e-3, "μg": 1e-3, "mcg": 1e-3, "ug": 1e-3, "mg": 1, "g": 1e3, "kg": 1e6, "k": 1e3}
_UNITS |= {"ml": 1, "l": 1e3, "min": 1, "minute": 1, "h": 60, "hr": 60, "hour": 60, "day": _DAY}
_UNITS |= {"week": 7 * _DAY, "month": 365 / 12 * _DAY, "year": 365 * _DAY}


class _Key(NamedTuple):
    # The words before the first number, and a digit in its place: other labels sort as text.
    stem: str
    first: float = 0
    side: int = 0  # -1 for "under 5", and 1 for "over 5"
    rest: tuple[float, ...] = ()
    label: str = ""


def sorted_levels(values: Collection[Level], decimal: str | None) -> tuple[list[Level], bool]:
    """The levels in order, and whether numbers alone decide that order."""
    levels = sorted(values)  # type: ignore[type-var]
    for mark in ".,":
        if all(number(level, mark) is not None for level in levels):
            return sorted(levels, key=lambda level: number(level, mark) or 0), True  # noqa: B023
    units = {level: _unit(str(level)) for level in levels}
    known = {unit for unit in units.values() if unit}
    # A label with no unit has the others' one, or is a plain number beside 10k.
    usual = known.pop() if len(known) == 1 and not re.search(r"(?i)\dk\b", str(levels)) else 1
    keys = {level: _key(str(level), units[level] or usual, decimal) for level in levels}
    starts = {(key.first, key.side) for key in keys.values()}
    ordered = len({key.stem for key in keys.values()}) == 1 and len(starts) == len(levels)
    return sorted(levels, key=keys.__getitem__), ordered


def _unit(label: str) -> float | None:
    found = re.search(r"\d\+? ?([^\W\d]+)", re.sub(r"\b(?:to|and|or more)\b", "", label))
    return _UNITS.get(found[1].lower().removesuffix("s")) if found else None


def _key(label: str, unit: float, decimal: str | None) -> _Key:
    # In (0,5], as R writes an interval, the comma parts two numbers.
    text = label.replace(",", ", ") if re.fullmatch(r"[(\[][^,]+,[^,]+[)\]]", label) else label
    found = list(_NUMBER.finditer(text))
    if not found:
        return _Key(label)
    first, *rest = (_value(match[0], decimal) for match in found)
    before = text[: found[0].start()]
    below = re.search(_BELOW, before, re.I) or re.search(_OR_BELOW, text, re.I)
    side = -1 if below else 1 if re.search(_ABOVE, before, re.I) else 0
    stem = " ".join(_NO_STEM.sub("", before).split())
    return _Key(f"{stem} 0".lstrip(), round(first * unit, 9), side, tuple(rest), label)


def _value(text: str, decimal: str | None) -> float:
    text = re.sub(r"^([-−]?)0+(?=\d)", r"\1", text)
    for mark in ",." if decimal == "," else ".,":
        if (value := number(text, mark)) is not None:
            return value
    return float(re.sub(r"[., '’]", "", text).replace("−", "-"))
