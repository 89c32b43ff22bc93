"""From typed columns to levels and codes, and finding values among a column's levels."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int8, Integer, Real

from numpyro_dagmix._errors import did_you_mean
from numpyro_dagmix._table import doubts
from numpyro_dagmix._table.codes import (
    about_doubtful,
    about_labels,
    judge_whole_numbers,
    names_labels,
)
from numpyro_dagmix._table.columns import Cells, Typed, are_few, like
from numpyro_dagmix._table.doubts import NotAVariable
from numpyro_dagmix._table.measurements import with_unit
from numpyro_dagmix._table.order import sorted_levels
from numpyro_dagmix._table.source import MAX_LEVELS
from numpyro_dagmix._table.table import (
    DECLARED_LEVELS,
    GIVEN_CUTS,
    KEPT_LEVELS,
    THIRDS,
    Column,
    Level,
)
from numpyro_dagmix._table.values import (
    MISSING,
    is_marked,
    is_null,
    match_key,
    numbers,
    plain,
    spelling_key,
    spells_number,
)
from numpyro_dagmix._words import brief, keyword, quoted

_UNSEEN = -2  # the code of a value that is none of the levels
# One letter twice for each gene, as in Aa and AaBb.
_ALLELES = re.compile(r"(?i)(?:([a-z])/?\1[ ;]?)+")
_CASE_KEPT = "case kept, as in genotypes"
_LETTERS_AND_DIGITS = re.compile(r"[^\W\d]*[ #_-]?\d+")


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
        return _code_numbers(typed)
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
    note = "value labels" if cells.labels and request.levels is None else DECLARED_LEVELS
    column = Column(cells.name, levels, note=note, missing=request.missing)
    if request.levels is not None:
        return Coded(column, code_cells(column, cells), True)
    if not request.categorical:
        cells.note("levels", *doubts.about_levels(cells.name, levels))
    # A statistical package numbers its labels whether or not they have an order.
    ordered = cells.ordered and not (cells.labels and names_labels(cells.name))
    return Coded(column, cells.spread(np.arange(len(levels))), ordered)


def _code_numbers(typed: Typed) -> Coded:
    """Code numbers as levels if they are few or are labels, and cut any others."""
    cells, values = typed.cells, typed.numbers
    request, counts = cells.request, cells.counts()
    for stray in np.flatnonzero(~np.isfinite(values))[:1]:
        raise NotAVariable(
            f"holds {values[stray]} in {cells.where(stray)}: correct it, or if it marks a gap "
            f"give {doubts.as_gaps(cells.name, [str(values[stray])])}"
        )
    if not (request.categorical or request.as_is) and (far := doubts.gap_codes(values)):
        cells.note(
            "missing",
            f"has {quoted(far)}, far from its other numbers. {doubts.if_gaps(cells.name, far)}",
        )
    if request.cuts is not None:
        return _code_intervals(typed, request.cuts, GIVEN_CUTS)
    whole = values.dtype.kind != "f" or bool(np.all(values == np.round(values)))
    distinct, merged = np.unique(values, return_inverse=True)
    reading = "quantity"
    if whole and not typed.note and not request.as_is:
        sizes = np.bincount(merged, counts).astype(int)
        reading = judge_whole_numbers(cells.name, distinct, sizes)
    if are_few(values, counts) or request.categorical or reading == "labels":
        _check_level_count(len(distinct))
        levels = [plain(value) if whole else float(plain(value)) for value in values]
        coded = _code_levels(cells, typed.levels or levels)
        if request.categorical and whole and len(distinct) > 2:
            return _as_labels(coded)
        if request.categorical and not whole:
            coded = coded._replace(column=replace(coded.column, note=KEPT_LEVELS))
        if reading == "labels":
            cells.note("codes", about_labels(cells.name, len(distinct)))
            return _as_labels(coded)
    else:
        if whole and not typed.note and not request.as_is:
            doubts.refuse_serial_numbers(cells.name, values, int(counts.sum()))
        note = "; ".join(filter(None, [typed.note, THIRDS]))
        coded = _code_intervals(typed, _thirds(values, counts), note)
    if reading == "doubtful":
        cells.note("codes", about_doubtful(cells.name, len(distinct)))
    return coded


def _as_labels(coded: Coded) -> Coded:
    """A column of codes, whose levels are sorted by their numbers but have no order."""
    column = replace(coded.column, note="codes, read as labels with no order")
    return coded._replace(column=column, ordered=False)


def _code_intervals(typed: Typed, cuts: tuple[float, ...], note: str) -> Coded:
    """Code numbers by their interval. Its label shows their unit, which new rows may then have."""
    cells, values = typed.cells, typed.numbers
    points, codes = [with_unit(plain(cut), typed.unit) for cut in cuts], _intervals(values, cuts)
    inner = [f"({low}, {high}]" for low, high in itertools.pairwise(points)]
    labels = (f"<={points[0]}", *inner, f">{points[-1]}")
    if empty := quoted(labels[code] for code in np.setdiff1d(np.arange(len(labels)), codes)):
        span = f"from {plain(values.min())} to {plain(values.max())}"
        cells.note("cuts", f"runs {span}, so no row falls in {empty}. Check {keyword('cuts')}.")
    column = Column(cells.name, labels, cuts, note, cells.request.missing)
    return Coded(column, cells.spread(codes), True, cells.spread_numbers(values))


def _code_text(cells: Cells, labels: list[str]) -> Coded:
    """Code labels, reading those that spell one answer as the commonest of them."""
    counts: Counter[str] = Counter()
    for label, count in zip(labels, cells.counts().tolist(), strict=True):
        counts[label] += count
    if _are_genotypes(list(counts)):
        return _code_levels(cells, labels, _CASE_KEPT)
    usual: dict[str, str] = {}
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        usual.setdefault(spelling_key(label), label)
    doubts.refuse_text(cells.name, list(usual.values()), counts.total())
    rare = sorted(counts.keys() - usual.values())
    if merges := [f"{brief(label)} as {brief(usual[spelling_key(label)])}" for label in rare]:
        cells.note(
            "levels",
            "spells one label in several ways: read "
            f"{', '.join(merges[:10])}{', ...' if len(merges) > 10 else ''}. To keep them apart, "
            f"name the column in {keyword('categorical')}.",
        )
    note = "spellings of one label merged" if merges else ""
    return _code_levels(cells, [usual[spelling_key(label)] for label in labels], note)


def _are_genotypes(labels: list[str]) -> bool:
    """Whether the labels that differ only in case are pairs of alleles, such as AA, Aa and aa."""
    spellings = Counter(label.casefold() for label in labels)
    alike = [label for label in labels if spellings[label.casefold()] > 1]
    if not alike or not all(map(_ALLELES.fullmatch, alike)):
        return False
    # Without a mixed pair, II and ii are more likely one stage than two genotypes.
    return len(spellings) == 1 or any(not (label.isupper() or label.islower()) for label in alike)


def _code_levels(
    cells: Cells, values: Sequence[Level], note: str = "", quiet: bool = False
) -> Coded:
    """Code a column, given the level of each distinct value. Unless `quiet`, note likely slips."""
    _check_level_count(len(set(values)))
    levels, ordered = sorted_levels(set(values), cells.source.decimal)
    codes = cells.spread([levels.index(value) for value in values])
    if not (quiet or cells.request.categorical):
        cells.note(
            "levels", *doubts.about_levels(cells.name, levels, case_matters=note == _CASE_KEPT)
        )
        if doubts.may_be_identifier(cells.name, levels, int(np.count_nonzero(codes >= 0))):
            cells.note(
                "levels",
                "has another value in every row. If it is an identifier, give it as "
                f"{keyword('index')} or leave it out with {keyword('exclude')}.",
            )
    column = Column(cells.name, tuple(levels), note=note, missing=cells.request.missing)
    coded = Coded(column, codes, ordered)
    # Plain numbers are judged by their pattern too. Here are the likes of S01 and 02134.
    numbered = all(_LETTERS_AND_DIGITS.fullmatch(str(level)) for level in levels)
    if numbered and len(levels) > 2 and not all(map(spells_number, levels)):
        return _as_labels(coded) if names_labels(cells.name) else coded
    return coded


def _check_level_count(count: int) -> None:
    if count > MAX_LEVELS:
        raise NotAVariable(
            f"has {count:,} levels, and the limit is {MAX_LEVELS}. If it says which rows belong "
            f"together, name it in a study's {keyword('units')}"
        )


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
    key = match_key(_unpadded(value))
    return spelling_key(key) if isinstance(key, str) else key


def _unpadded(value: Level) -> Level:
    """A cell without its leading zeros, since a spreadsheet turns the label 01 into 1."""
    padded = isinstance(value, str) and value.isascii() and value.isdigit()
    return (str(value).lstrip("0") or "0") if padded else value


def _advice(column: Column, value: object) -> str:
    if column.cuts is not None:
        return f"Give a finite number, or one of {quoted(column.levels)}."
    near = did_you_mean(value, column.levels) if isinstance(value, str) else ""
    return f"Its levels are {quoted(column.levels, 20)}. {near}".rstrip()
