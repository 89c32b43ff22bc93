"""The order of labels that hold numbers, such as "6 months", "$10-$50" and "2 = Fair".

Numbers order a column only where the rest of its labels agree, or are units of one kind.
"""

import itertools
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from numpyro_dagmix._table.table import Level
from numpyro_dagmix._table.units import CURRENCIES, Unit, find_unit
from numpyro_dagmix._table.values import number

_NUMBER = (
    r"(?:(?<![\w%)\]])(?<![\d%] )[-−])?"
    r"(?:\d{1,3}(?:[., '’]\d{3})+(?!\d)(?:[.,]\d+)?|\d+(?:[.,]\d+)?(?:e[-+]\d+)?|(?<![\w.])\.\d+"
    r"|(?<=[-(\[ ])inf\b)"
)
_BELOW = (
    r"[<≤]=?|\b(?:under|below|up to|at most|(?:less|fewer|younger|lower|not? more) than"
    r"|bis (?:zu|unter)|unter|bis|weniger als|moins de|jusqu.à|meno[sr] de|hasta|até|meno di|fino a"
    r"|(?:minder|jonger) dan|tot)\b"
)
_ABOVE = (
    r"[>≥]=?|\b(?:over|above|at least|(?:more|greater|older|higher) than"
    r"|über|mehr als|plus de|(?:más|mais|mayor) de|più di|oltre|(?:meer|ouder) dan)\b"
)
_OR = r"\b(?:or|and|oder|und|ou|et|o|y|e|of|en) |& ?"
_OR_BELOW = (
    rf"(?:{_OR})(?:less|fewer|younger|lower|under|below|weniger|jünger|moins|menos?|minder|jonger)"
    r"\b|未満|以下|미만|이하"
)
_OR_ABOVE = (
    rf"(?:{_OR})(?:more|older|higher|greater|longer|over|above|up|mehr|älter|plus|más|mais|più"
    r"|oltre|meer|ouder)\b|\+|\bplus\b|以上|이상"
)
_AROUND = r"[(\[~]|\b(?:between|from|about|zwischen|von|ab|entre|de|da|tra)\b"
_TO = r"[-–—~,]|\b(?:to|and|through|bis|und|à|et|a|y|e|tot|en)\b"
# Up to two words follow a number, as in "5 years old".
_WORDS = rf"(?:st|nd|rd|th)?\+?(?:[ -]?(?!{_TO})(?:[^\W\d]+\b|[%°{CURRENCIES}])){{0,2}}"
_BAND = re.compile(
    rf"(?P<before>.*?)(?P<low>{_NUMBER})"
    rf"(?:(?P<between>{_WORDS}) ?(?:{_TO}) ?(?:{_BELOW})? ?[{CURRENCIES}]?(?P<high>{_NUMBER}))?"
    r"(?P<after>.*)",
    re.IGNORECASE,
)
_NUMBERED = re.compile(
    r"(?P<stem>[^\W\d]* ?)(?P<code>-?\d+)"
    r"(?:(?P<mark> ?[=)_]|[.:](?!\d)| [-–](?! ?\W?\d)) ?(?P<marked>.+)"
    r"|(?:-| \(?)(?P<unmarked>[^\W\d]\D*))?"
)
# The likes of "2 Cups", "2 A day" and "2 Pills/day".
_COUNTS_THINGS = re.compile(r"(?i)^(?!always|sometimes|yes)\w+[^\Wsu]s\b|/|\bper |^an? (?!l)")
_CLOCK = re.compile(r"\b(\d\d?):([0-5]\d)\b")
_HALF_DAY = re.compile(r"(?i)(?<=[\d ])([ap])\.m\.?")


class _Band(NamedTuple):
    """A label as a number or a range of numbers, and the words around it. Bands sort as tuples."""

    # The words before the number, and a digit in its place, so that other labels sort as text.
    stem: str
    low: float = 0
    side: int = 0  # -1 for "under 5", and 1 for "over 5"
    high: float = 0
    later: tuple[int, ...] = ()  # any further numbers
    words: tuple[str, ...] = ()  # after the number, with a unit's kind in place of its name
    size: float = 0  # of its unit, or 0 if it has none that is understood


def sorted_levels(values: Collection[Level], decimal: str | None) -> tuple[list[Level], bool]:
    """The levels in order, and whether their numbers settle that order."""
    levels = sorted(values)  # type: ignore[type-var]
    for mark in ".,":
        if all(number(level, mark) is not None for level in levels):
            return sorted(levels, key=lambda level: number(level, mark) or 0), True  # noqa: B023
    labels = _with_times_as_numbers(list(map(str, levels)))
    if codes := _leading_codes(labels):
        return [level for _, level in sorted(zip(codes, levels, strict=True))], True
    bands = _with_shared_unit([_band(label, decimal) for label in labels])
    places = sorted(range(len(levels)), key=lambda place: bands[place] or _Band(labels[place]))
    found = [band for place in places if (band := bands[place])]
    ordered = len(found) == len(levels) and _agree(found) and _rise(found)
    return [levels[place] for place in places], ordered


def _with_times_as_numbers(labels: list[str]) -> list[str]:
    """Labels with one number in place of two, if all are like "9:30"."""
    labels = [_HALF_DAY.sub(r"\1m", label) for label in labels]
    if all(_CLOCK.search(label) or re.search(r"(?i)\d ?[ap]m\b", label) for label in labels):
        return [_CLOCK.sub(r"\1.\2", label) for label in labels]
    return labels


def _leading_codes(labels: Sequence[str]) -> list[int]:
    """The number of each label in a list such as "1 = Poor", "2 = Fair"; else an empty list."""
    found = [match for label in labels if (match := _NUMBERED.fullmatch(label))]
    codes = [int(match["code"]) for match in found]
    unmarked = [match["unmarked"] for match in found if match["unmarked"]]
    texts = unmarked + [match["marked"] for match in found if match["marked"]]
    if len(set(codes)) < len(labels) or len({match["stem"] for match in found}) > 1:
        return []
    first_words = [re.split(r"\W", text)[0] for text in texts]
    if not texts or any(find_unit(word) for word in first_words):
        return []
    if not unmarked or (found[0]["stem"] and all(text.endswith(")") for text in unmarked)):
        return codes
    # With no mark between them, "2 Fair" is told from "2 cups" by its place in a list of names.
    is_list = min(codes) in (0, 1) and max(codes) - min(codes) == len(codes) - 1
    are_names = all(text[0].isupper() and not _COUNTS_THINGS.search(text) for text in unmarked)
    return codes if is_list and are_names else []


def _band(label: str, decimal: str | None) -> _Band | None:
    """The parts of a label, or None if it has no number."""
    # In (0,5], as R writes an interval, the comma parts two numbers.
    text = label.replace(",", ", ") if re.fullmatch(r"[(\[][^,]+,[^,]+[)\]]", label) else label
    if not (found := _BAND.fullmatch(text)):
        return None
    before, after = found["before"], found["after"]
    below = re.search(_BELOW, before, re.I) or re.search(_OR_BELOW, after, re.I)
    side = -1 if below else 1 if re.search(_ABOVE, before, re.I) else 0
    currencies = re.findall(f"[{CURRENCIES}]", text)
    stem = " ".join(re.sub(f"(?i){_BELOW}|{_ABOVE}|{_AROUND}|[{CURRENCIES}]", "", before).split())
    sign = -1 if stem in ("-", "−") else 1  # as in -$5
    stem = stem if sign == 1 else ""
    first, last = _suffix(found["between"] or ""), _suffix(after)
    if last.unit is None and len(stem) > 2 and (named := find_unit(stem)):  # as in "Week 2"
        stem, last = "", last._replace(unit=named)
    low = sign * _value(found["low"], decimal)
    high = _value(found["high"], decimal) if found["high"] else low
    low = _in_base_unit(low, first.unit or last.unit)
    high = _in_base_unit(high, last.unit or first.unit)
    kinds = [f"({unit.kind})" for unit in (first.unit, last.unit) if unit]
    words = tuple(sorted({*currencies, *kinds, *first.words, *last.words}))
    later = tuple(map(int, re.findall(r"\d{1,18}", after)))
    size = last.unit.size if last.unit else 0
    return _Band(f"{stem} 0".lstrip(), low, side, high, later, words, size)


class _Suffix(NamedTuple):
    """What follows a number in a label."""

    unit: Unit | None
    words: list[str]  # any others, in the singular


def _suffix(text: str) -> _Suffix:
    text = re.sub(rf"(?i)^(?:st|nd|rd|th)\b|{_OR_BELOW}|{_OR_ABOVE}|[{CURRENCIES}]", " ", text)
    words = re.findall(r"[^\W\d_]+|\d+|[%°/]", text.casefold())
    unit = find_unit(words[0]) if words else None
    words = words[1:] if unit else words
    singular = [re.sub(r"(?<=\w{3})(?:ren|e?[sn]|e)$", "", word) for word in words]
    return _Suffix(unit, singular)


def _in_base_unit(value: float, unit: Unit | None) -> float:
    if unit and unit.kind == "time of day":
        return value % 12 + unit.start
    # Rounded, so that 12 months equal a year.
    return float(f"{value * (unit.size if unit else 1):.12g}")


def _value(text: str, decimal: str | None) -> float:
    text = re.sub(r"^([-−]?)0+(?=\d)", r"\1", text)
    for mark in ",." if decimal == "," else ".,":
        if (value := number(text, mark)) is not None:
            return value
    return float(re.sub(r"[., '’]", "", text).replace("−", "-"))


def _with_shared_unit(bands: list[_Band | None]) -> list[_Band | None]:
    """The bands, where those with no unit take the others' unit if these have only one."""
    sizes = {band.size for band in bands if band and band.size}
    if len(sizes) != 1:
        return bands
    size = sizes.pop()
    return [
        band._replace(low=band.low * size, high=band.high * size, size=size)
        if band and not band.size
        else band
        for band in bands
    ]


def _agree(bands: Sequence[_Band]) -> bool:
    """Whether sorted bands measure one thing, by the words around their numbers."""
    if len({band.stem for band in bands}) > 1:
        return False
    # Zero is the same in any unit.
    wordings = {frozenset(band.words) for band in bands if band.words or band.low or band.high}
    if len(wordings) <= 1:
        return True
    # Some may leave the words out, as in "1-4", "5-9", "10+ years", if no gap lies between them.
    sizes = {band.size or 1 for band in bands}
    if frozenset.union(*wordings) not in wordings or len(sizes) > 1:
        return False
    step = sizes.pop()
    adjoin = all(-0.001 < (b.low - a.high) / step < 1.001 for a, b in itertools.pairwise(bands))
    return adjoin and all(band.side >= 0 for band in bands[1:])


def _rise(bands: Sequence[_Band]) -> bool:
    """Whether each of the sorted bands starts after the one before it, and ends no sooner."""
    return all(band.low <= band.high for band in bands) and all(
        (first.low, first.side) < (second.low, second.side) and first.high <= second.high
        for first, second in itertools.pairwise(bands)
    )
