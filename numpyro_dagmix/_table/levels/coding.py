"""Choosing a column's levels."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int8

from numpyro_dagmix._table import doubts, kinds
from numpyro_dagmix._table.columns.cells import Cells
from numpyro_dagmix._table.columns.types import Request, Typed
from numpyro_dagmix._table.kinds import NotAVariable
from numpyro_dagmix._table.levels.cuts import interval_labels, intervals, thirds
from numpyro_dagmix._table.levels.matching import code_cells
from numpyro_dagmix._table.levels.ordering import sorted_levels
from numpyro_dagmix._table.limits import MAX_LEVELS, MAX_NUMERIC_LEVELS
from numpyro_dagmix._table.table import Column, Level
from numpyro_dagmix._table.values import brief, listed, plain


class Coded(NamedTuple):
    column: Column
    codes: Int8[np.ndarray, " row"]
    ordered: bool
    numbers: Float[np.ndarray, " row"] | None = None  # before they were cut


def code_column(typed: Typed) -> Coded:
    kind, cells, request, values, spelled = typed
    if kind == "numbers":
        return _code_numbers(cells, values, request, spelled)
    if kind == "text":
        return _code_text(cells, values, request)
    if kind == "lists":
        return _code_lists(cells, values, request)
    if kind == "truths":
        return _code_levels(cells, values, request)
    levels = _declared_levels(cells.name, values)
    column = Column(cells.name, levels, note="declared levels", missing=request.missing)
    if kind == "given":
        return Coded(column, code_cells(column, cells, request.decimal), True)
    if not request.categorical:
        request.notices.extend(doubts.about_levels(cells.name, levels))
    return Coded(column, cells.spread(np.arange(len(levels))), cells.ordered)


def _code_lists(cells: Cells, labels: list[str], request: Request) -> Coded:
    """Cells such as 1,3 that are not numbers."""
    if not request.categorical:
        kinds.refuse_text(cells.name, list(set(labels)), int(cells.counts().sum()))
    return _code_levels(cells, labels, replace(request, categorical=True))._replace(ordered=False)


def _code_numbers(
    cells: Cells, values: np.ndarray, request: Request, spelled: list[Level] | None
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
