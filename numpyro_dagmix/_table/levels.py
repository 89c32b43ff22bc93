"""From typed columns to levels and codes, and finding values among a column's levels."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int8, Integer, Real

from numpyro_dagmix._errors import did_you_mean
from numpyro_dagmix._table import doubts
from numpyro_dagmix._table.columns import Cells, Typed, like
from numpyro_dagmix._table.doubts import NotAVariable
from numpyro_dagmix._table.source import MAX_LEVELS, MAX_NUMERIC_LEVELS
from numpyro_dagmix._table.table import GIVEN_CUTS, Column, Level
from numpyro_dagmix._table.values import (
    MISSING,
    is_marked,
    is_null,
    match_key,
    number,
    numbers,
    plain,
)
from numpyro_dagmix._words import brief, quoted

_UNSEEN = -2  # the code of a value that is none of the levels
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


class Coded(NamedTuple):
    column: Column
    codes: Int8[np.ndarray, " row"]
    ordered: bool
    numbers: Float[np.ndarray, " row"] | None = None  # before they were cut


def code_column(typed: Typed) -> Coded:
    """A typed column's levels, and each row's position among them."""
    cells = typed.cells
    if typed.kind == "declared":
        return _code_declared(cells)
    if typed.kind == "numbers":
        return _code_numbers(cells, typed.numbers, typed.levels)
    if typed.kind == "truths" or (typed.kind == "text" and cells.request.categorical):
        return _code_levels(cells, typed.levels)
    labels = list(map(str, typed.levels))
    if typed.kind == "text":
        return _code_text(cells, labels)
    # Lists of choices, such as 1,3, look like numbers but have no order.
    if not cells.request.categorical:
        doubts.refuse_text(cells.name, list(set(labels)), int(cells.counts().sum()))
    return _code_levels(cells, labels, quiet=True)._replace(ordered=False)


def _code_declared(cells: Cells) -> Coded:
    """Code a column whose levels the user has given, or else its source has."""
    request = cells.request
    declared = cells.values if request.levels is None else request.levels
    if not len(declared):
        raise NotAVariable("has no values: every cell is missing")
    _check_level_count(len(declared))
    levels = tuple(str(value) if isinstance(value, str) else plain(value) for value in declared)
    if twice := quoted(level for level, count in Counter(levels).items() if count > 1):
        raise ValueError(f"Column {cells.name!r} declares the level {twice} more than once.")
    if {type(level) for level in levels} == {int, float}:
        levels = tuple(map(float, levels))
    column = Column(cells.name, levels, note="declared levels", missing=request.missing)
    if request.levels is not None:
        return Coded(column, code_cells(column, cells), True)
    if not request.categorical:
        cells.note("levels", *doubts.about_levels(levels))
    return Coded(column, cells.spread(np.arange(len(levels))), cells.ordered)


def _code_numbers(cells: Cells, values: np.ndarray, spelled: Sequence[Level]) -> Coded:
    """Code a few numbers as levels, as `spelled` if they keep their text, and cut any others."""
    request, counts = cells.request, cells.counts()
    for stray in np.flatnonzero(~np.isfinite(values))[:1]:
        raise NotAVariable(
            f"holds {values[stray]} in {cells.where(stray)}: correct it, or if it marks a gap "
            f"give missing=['{values[stray]}'] (--missing)"
        )
    if not request.categorical and (far := doubts.gap_codes(values)):
        cells.note(
            "missing", f"has {quoted(far)}, far from its other numbers. {doubts.if_gaps(far)}"
        )
    if request.cuts is not None:
        return _code_intervals(cells, values, request.cuts, GIVEN_CUTS)
    whole = values.dtype.kind != "f" or bool(np.all(values == np.round(values)))
    count = len(np.unique(values))
    # Fractions are levels only where they recur, as doses do.
    few = count <= MAX_NUMERIC_LEVELS and (whole or count <= max(3, counts.sum() / 2))
    if few or request.categorical:
        _check_level_count(count)
        levels = spelled or [plain(value) if whole else float(plain(value)) for value in values]
        return _code_levels(cells, levels)
    if whole:
        doubts.refuse_serial_numbers(cells.name, values, int(counts.sum()))
    return _code_intervals(
        cells, values, _thirds(values, counts), "cut at the 1/3 and 2/3 quantiles"
    )


def _code_intervals(cells: Cells, values: np.ndarray, cuts: tuple[float, ...], note: str) -> Coded:
    points, codes = [plain(cut) for cut in cuts], _intervals(values, cuts)
    inner = [f"({low}, {high}]" for low, high in itertools.pairwise(points)]
    labels = (f"<={points[0]}", *inner, f">{points[-1]}")
    if empty := quoted(labels[code] for code in np.setdiff1d(np.arange(len(labels)), codes)):
        span = f"from {plain(values.min())} to {plain(values.max())}"
        cells.note("cuts", f"runs {span}, so no row falls in {empty}. Check cuts= (--cut).")
    column = Column(cells.name, labels, cuts, note, cells.request.missing)
    return Coded(column, cells.spread(codes), True, cells.spread_numbers(values))


def _code_text(cells: Cells, labels: list[str]) -> Coded:
    """Code labels, reading those that differ only in case as the commonest of them."""
    counts: Counter[str] = Counter()
    for label, count in zip(labels, cells.counts().tolist(), strict=True):
        counts[label] += count
    usual: dict[str, str] = {}
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        usual.setdefault(label.casefold(), label)
    doubts.refuse_text(cells.name, list(usual.values()), counts.total())
    rare = sorted(counts.keys() - usual.values())
    if merges := [f"{brief(label)} as {brief(usual[label.casefold()])}" for label in rare]:
        cells.note(
            "levels",
            f"has labels that differ only in case: read {', '.join(merges[:10])}"
            f"{', ...' if len(merges) > 10 else ''}. To keep them apart, name the column in "
            "categorical= (--categorical).",
        )
    note = "labels that differ only in case merged" if merges else ""
    return _code_levels(cells, [usual[label.casefold()] for label in labels], note)


def _code_levels(
    cells: Cells, values: Sequence[Level], note: str = "", quiet: bool = False
) -> Coded:
    """Code a column, given the level of each distinct value. Unless `quiet`, note likely slips."""
    _check_level_count(len(set(values)))
    levels, ordered = _sorted_levels(set(values), cells.source.decimal)
    codes = cells.spread([levels.index(value) for value in values])
    if not (quiet or cells.request.categorical):
        cells.note("levels", *doubts.about_levels(levels))
        if doubts.may_be_identifier(cells.name, levels, int(np.count_nonzero(codes >= 0))):
            cells.note(
                "levels",
                "has another value in every row. If it is an identifier, give it as index= "
                "(--index) or leave it out with exclude= (--exclude).",
            )
    column = Column(cells.name, tuple(levels), note=note, missing=cells.request.missing)
    return Coded(column, codes, ordered)


def _check_level_count(count: int) -> None:
    if count > MAX_LEVELS:
        raise NotAVariable(f"has {count:,} levels, and the limit is {MAX_LEVELS}")


def _thirds(
    values: Real[np.ndarray, " value"], counts: Integer[np.ndarray, " value"]
) -> tuple[float, ...]:
    """Points that split the rows in three, or in two where ties allow no more."""
    values, merged = np.unique(values, return_inverse=True)
    below = np.cumsum(np.bincount(merged, counts))
    ends = np.searchsorted(3 * below, [below[-1], 2 * below[-1]])
    # No cut at the maximum: the interval above it would be empty.
    ends = np.unique(np.minimum(ends, len(values) - 2))
    return tuple(_round_between(values[end : end + 2]) for end in ends)


def _round_between(pair: Real[np.ndarray, " 2"]) -> float:
    """A short number that parts two neighbours, so that a label can state its cut exactly."""
    low, high = (float(plain(value)) for value in pair)
    if low.is_integer():
        return low
    for digits, point in itertools.product(range(3, 17), (low, (low + high) / 2)):
        short = float(f"{point:.{digits}g}")
        if _intervals(pair, [short]).tolist() == [0, 1]:
            return short
    return low


def _intervals(
    values: Real[np.ndarray, " value"], cuts: Sequence[float]
) -> Integer[np.ndarray, " value"]:
    return np.searchsorted(like(np.array(cuts), values), values, side="left")


class _Key(NamedTuple):
    # The words before the first number, and a digit in its place: other labels sort as text.
    stem: str
    first: float = 0
    side: int = 0  # -1 for "under 5", and 1 for "over 5"
    rest: tuple[float, ...] = ()
    label: str = ""


def _sorted_levels(values: Collection[Level], decimal: str | None) -> tuple[list[Level], bool]:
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


def level_position(column: Column, value: object, argument: str) -> int:
    """Where a value stands among a column's levels. A number finds its interval in a cut column."""
    code = _UNSEEN if is_null(value) else _find(column, [value], None)[0]
    if code < 0:
        shown = value if is_null(value) else plain(value)
        raise ValueError(
            f"{argument}: column {column.name!r} has no level {brief(shown)}. "
            f"{_advice(column, shown)}"
        )
    return code


def code_cells(column: Column, cells: Cells) -> Int8[np.ndarray, " row"]:
    """Each row's position among levels that are fixed already. Any other value is an error."""
    if cells.declared:
        cells = cells.without(cells.counts() == 0)
    if cells.numeric and column.cuts is not None:
        codes = np.where(np.isfinite(cells.values), _intervals(cells.values, column.cuts), _UNSEEN)
        codes[cells.marked(column.missing)] = -1
    else:
        codes = np.array(_find(column, cells.values, cells.source.decimal), dtype=int)
    unseen = np.flatnonzero(codes == _UNSEEN)
    if len(unseen):
        value = plain(cells.values[unseen[0]])
        others = f" Other such values: {len(unseen) - 1:,}." if len(unseen) > 1 else ""
        raise ValueError(
            f"Column {column.name!r} has {brief(value)} in {cells.where(unseen[0])}, which is not "
            f"one of its levels. {_advice(column, value)} Correct the cell or leave it empty."
            f"{others}"
        )
    return cells.spread(codes)


def uncut_numbers(column: Column, cells: Cells) -> Float[np.ndarray, " row"]:
    """A cut column's cells as numbers, with NaN for a gap or an interval's label."""
    cells = cells.without(cells.marked(column.missing))
    if cells.numeric:
        return cells.spread_numbers(cells.values)
    parsed = numbers(list(map(_unpadded, cells.plain_values)), cells.source.decimal, column.name)
    return cells.spread_numbers(np.array(parsed, dtype=float))


def _find(column: Column, values: Sequence[object] | np.ndarray, decimal: str | None) -> list[int]:
    """The code of each value: -1 if it marks a gap, and _UNSEEN if it matches nothing."""
    exact = {level: code for code, level in enumerate(column.levels)}
    loose: dict[Level, int] = {}
    for level, code in exact.items():
        key = _matching_key(column, plain(level))
        # A spelling that fits two levels finds neither.
        loose[key] = _UNSEEN if key in loose else code

    def by_label(raw: object) -> int:
        value = raw if isinstance(raw, str) and raw in exact else plain(raw)
        if value in exact:
            return exact[value]
        if value in MISSING or is_marked(value, column.missing) or is_null(value):
            return -1
        # Text that spells a number is read with the rest of its column, which shows the mark.
        spelled = isinstance(value, str) and not isinstance(match_key(value), str | bool)
        if spelled and not isinstance(column.levels[0], str):
            return _UNSEEN
        return loose.get(_matching_key(column, value), _UNSEEN)

    codes = [by_label(value) for value in values]
    rest = [place for place, code in enumerate(codes) if code == _UNSEEN]
    parsed = numbers([_unpadded(plain(values[place])) for place in rest], decimal, column.name)
    for place, found in zip(rest, parsed, strict=True):
        if found is not None and column.cuts is None:
            codes[place] = loose.get(found, _UNSEEN)
        elif found is not None and column.cuts is not None and math.isfinite(found):
            codes[place] = sum(found > cut for cut in column.cuts)
    return codes


def _matching_key(column: Column, value: Level) -> Level:
    if column.cuts is not None:
        return str(value).replace(" ", "").replace("≤", "<=")
    return match_key(_unpadded(value))


def _unpadded(value: Level) -> Level:
    """A cell without its leading zeros, since a spreadsheet turns the label 01 into 1."""
    padded = isinstance(value, str) and value.isascii() and value.isdigit()
    return (str(value).lstrip("0") or "0") if padded else value


def _advice(column: Column, value: object) -> str:
    if column.cuts is not None:
        return f"Give a finite number, or one of {quoted(column.levels)}."
    near = did_you_mean(value, column.levels) if isinstance(value, str) else ""
    return f"Its levels are {quoted(column.levels, 20)}. {near}".rstrip()
