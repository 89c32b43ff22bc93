"""Choosing a column's levels."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int8

from numpyro_dagmix._table import doubts, kinds
from numpyro_dagmix._table.cells import Cells
from numpyro_dagmix._table.cuts import interval_labels, intervals, thirds
from numpyro_dagmix._table.kinds import NotAVariable
from numpyro_dagmix._table.limits import MAX_LEVELS, MAX_NUMERIC_LEVELS
from numpyro_dagmix._table.matching import code_cells
from numpyro_dagmix._table.ordering import sorted_levels
from numpyro_dagmix._table.table import Column, Level
from numpyro_dagmix._table.value_labels import labelled_cells, labels_as_markers
from numpyro_dagmix._table.values import (
    TRUTH,
    are_lists,
    brief,
    is_number,
    listed,
    number,
    numbers,
    plain,
)


class Coded(NamedTuple):
    column: Column
    codes: Int8[np.ndarray, " row"]
    ordered: bool
    numbers: Float[np.ndarray, " row"] | None = None  # before they were cut


@dataclass(frozen=True)
class Request:
    """What the user and the source say about one column."""

    cuts: tuple[float, ...] | None = None
    categorical: bool = False
    levels: tuple[Any, ...] | None = None
    missing: tuple[str, ...] = ()
    decimal: str | None = None
    # The user named the decimal mark; otherwise other columns showed it.
    stated: bool = False
    # A file's "1" is the number 1, while a frame's "1" stays text.
    from_file: bool = False
    notices: list[str] = field(default_factory=list)


def code_column(cells: Cells, request: Request) -> Coded:
    fixed = () if request.cuts else request.levels
    cells = labelled_cells(cells, request.missing, fixed, request.notices)
    request = replace(request, missing=labels_as_markers(cells, request.missing))
    if request.levels is not None:
        levels = _declared_levels(cells.name, request.levels)
        column = Column(cells.name, levels, note="declared levels", missing=request.missing)
        return Coded(column, code_cells(column, cells, request.decimal), True)
    if cells.declared and request.cuts is None:
        return _code_declared(cells.without(cells.marked(request.missing, False)), request)
    free = request.cuts is None and not request.categorical
    if free and not cells.numeric:
        _refuse_early(cells)
    cells = cells.without(cells.marked(request.missing))
    if not len(cells.values):
        raise NotAVariable("has no values: every cell is missing")
    if cells.numeric:
        return _code_numbers(cells, cells.values, request)
    if free:
        kinds.refuse_dates(cells.values)
    return _code_objects(cells, request)


def _refuse_early(cells: Cells) -> None:
    """A million identifiers are refused from a sample, before each is looked at."""
    if len(cells.values) > 100 * MAX_LEVELS:
        sample = cells.values[:200]
        if sum(is_number(plain(value)) for value in sample) < len(sample) / 2:
            kinds.refuse_dates(sample)
            kinds.refuse_text(cells.name, cells.values, int(cells.counts().sum()))


def _code_objects(cells: Cells, request: Request) -> Coded:
    values = cells.plain_values()
    labels = [str(value) for value in values]
    truths = [TRUTH.get(label.casefold()) for label in labels]
    all_text = all(isinstance(value, str) for value in values)
    keep_text = all_text and not request.from_file
    if None not in truths and not keep_text and request.cuts is None:
        return _code_levels(cells, [bool(truth) for truth in truths], request)
    if request.categorical and all_text and request.decimal != "," and "," in "".join(labels):
        return _code_text(cells, labels, request)
    if request.cuts is None and not request.stated and are_lists(values, cells.source.separator):
        if not keep_text:
            request.notices.append(
                f"Column {cells.name!r} holds {listed([v for v in labels if ',' in v], 3)}, which "
                "was read as text: a list of choices. If these are numbers, give decimal=','"
                " (--decimal)."
            )
        return _code_lists(cells, labels, request)
    parsed = numbers(values, request.decimal, cells.name)
    if request.stated and request.decimal == "." and "," in "".join(labels):
        parsed = list(map(number, values))
        if request.cuts is None and None in parsed and all(map(is_number, values)):
            return _code_lists(cells, labels, request)
    found = [value for value in parsed if value is not None]
    if len(found) < len(parsed):
        many = len(set(found)) > MAX_NUMERIC_LEVELS and 2 * len(found) > len(parsed)
        padded = all(str(v).isdigit() for v, n in zip(values, parsed, strict=True) if n is None)
        if request.cuts is not None and padded:
            found = [int(v) if n is None else n for v, n in zip(values, parsed, strict=True)]
            return _code_numbers(cells, np.array(found, dtype=float), request)
        if request.cuts is not None or (many and not padded and not request.categorical):
            raise _stray_text(cells, values, parsed.index(None), request)
        return _code_text(cells, labels, request)
    spelled_twice = len(set(found)) < len(set(values))
    if request.categorical and all_text and spelled_twice:
        return _code_text(cells, labels, request)
    if spelled_twice:
        request.notices.extend(doubts.about_spellings(cells.name, values, found))
    array = np.array(found)
    if array.dtype.kind not in "iu":
        array = array.astype(float)
    return _code_numbers(cells, array, request, values if keep_text and not spelled_twice else None)


def _code_lists(cells: Cells, labels: list[str], request: Request) -> Coded:
    """Cells such as 1,3 that are not numbers."""
    if not request.categorical:
        kinds.refuse_text(cells.name, list(set(labels)), int(cells.counts().sum()))
    return _code_levels(cells, labels, replace(request, categorical=True))._replace(ordered=False)


def _stray_text(cells: Cells, values: list[Level], stray: int, request: Request) -> ValueError:
    found = f"{brief(values[stray])} in {cells.where(stray)}"
    advice = f"correct it, or if it marks a gap give missing=[{brief(values[stray])}] (--missing)"
    if request.cuts is None:
        return NotAVariable(f"holds numbers, but also {found}: {advice}")
    return ValueError(
        f"cuts= (--cut): column {cells.name!r} holds {found}, which is not a number: {advice}."
    )


def _code_numbers(
    cells: Cells, values: np.ndarray, request: Request, spelled: list[Level] | None = None
) -> Coded:
    if not np.isfinite(values).all():
        stray = int(np.argmin(np.isfinite(values)))
        raise NotAVariable(
            f"holds {values[stray]} in {cells.where(stray)}: correct it, or if it marks a gap "
            f"give missing=['{values[stray]}'] (--missing)"
        )
    if not request.categorical:
        request.notices.extend(doubts.about_numbers(cells.name, values))
    if request.cuts is not None:
        return _code_intervals(cells, values, request.cuts, request)
    whole = values.dtype.kind != "f" or bool(np.all(values == np.round(values)))
    count = len(np.unique(values))
    # Fractions are levels only where they recur, as doses do.
    few = count <= MAX_NUMERIC_LEVELS and (whole or count <= max(3, cells.counts().sum() / 2))
    if few or request.categorical:
        _check_level_count(count)
        levels = spelled or [plain(value) if whole else float(plain(value)) for value in values]
        return _code_levels(cells, levels, request)
    counts = cells.counts()
    if whole:
        kinds.refuse_serial_numbers(cells.name, values, int(counts.sum()))
    return _code_intervals(cells, values, thirds(values, counts), request)


def _code_intervals(
    cells: Cells, values: np.ndarray, cuts: tuple[float, ...], request: Request
) -> Coded:
    labels, codes = interval_labels(cuts), intervals(values, cuts)
    empty = [labels[code] for code in np.setdiff1d(np.arange(len(labels)), codes)]
    if empty:
        request.notices.append(
            f"Column {cells.name!r} runs from {plain(values.min())} to {plain(values.max())}, so "
            f"no row falls in {listed(empty)}. Check cuts= (--cut)."
        )
    note = "cut at the given points" if request.cuts else "cut at the 1/3 and 2/3 quantiles"
    column = Column(cells.name, labels, cuts, note, request.missing)
    return Coded(column, cells.spread(codes), True, cells.spread_numbers(values))


def _code_text(cells: Cells, labels: list[str], request: Request) -> Coded:
    if request.categorical:
        return _code_levels(cells, labels, request)
    counts: Counter[str] = Counter()
    for label, count in zip(labels, cells.counts().tolist(), strict=True):
        counts[label] += count
    usual: dict[str, str] = {}
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        usual.setdefault(label.casefold(), label)
    kinds.refuse_text(cells.name, list(usual.values()), counts.total())
    merges = [
        f"{brief(label)} as {brief(usual[label.casefold()])}"
        for label in sorted(counts)
        if label != usual[label.casefold()]
    ]
    if merges:
        request.notices.append(
            f"Column {cells.name!r} has labels that differ only in case: read "
            f"{', '.join(merges[:10])}{', ...' if len(merges) > 10 else ''}. To keep them apart, "
            "name the column in categorical= (--categorical)."
        )
    note = "labels that differ only in case merged" if merges else ""
    return _code_levels(cells, [usual[label.casefold()] for label in labels], request, note)


def _code_levels(cells: Cells, values: Sequence[Level], request: Request, note: str = "") -> Coded:
    """Code a column, given the level of each distinct value."""
    distinct: set[Any] = set(values)
    _check_level_count(len(distinct))
    levels, ordered = sorted_levels(distinct, request.decimal)
    codes = cells.spread([levels.index(value) for value in values])
    if not request.categorical:
        request.notices.extend(doubts.about_levels(cells.name, levels))
        if kinds.may_be_identifier(cells.name, levels, int(np.count_nonzero(codes >= 0))):
            request.notices.append(
                f"Column {cells.name!r} has another value in every row. If it is an identifier, "
                "give it as index= (--index) or leave it out with exclude= (--exclude)."
            )
    return Coded(
        Column(cells.name, tuple(levels), note=note, missing=request.missing), codes, ordered
    )


def _code_declared(cells: Cells, request: Request) -> Coded:
    levels = _declared_levels(cells.name, cells.values)
    if not request.categorical:
        request.notices.extend(doubts.about_levels(cells.name, levels))
    column = Column(cells.name, levels, note="declared levels", missing=request.missing)
    return Coded(column, cells.spread(np.arange(len(levels))), cells.ordered)


def _declared_levels(name: str, declared: Sequence[Any] | np.ndarray) -> tuple[Level, ...]:
    if not len(declared):
        raise NotAVariable("has no values: every cell is missing")
    _check_level_count(len(declared))
    levels = [str(value) if isinstance(value, str) else plain(value) for value in declared]
    twice = [level for level, count in Counter(levels).items() if count > 1]
    if twice:
        raise ValueError(f"Column {name!r} declares the level {listed(twice)} more than once.")
    if {type(level) for level in levels} == {int, float}:
        return tuple(map(float, levels))
    return tuple(levels)


def _check_level_count(count: int) -> None:
    if count > MAX_LEVELS:
        raise NotAVariable(f"has {count:,} levels, and the limit is {MAX_LEVELS}")
