"""Columns of codes that carry labels, as SPSS and Stata store them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from numpyro_dagmix._table.columns.cells import Cells
from numpyro_dagmix._table.doubts import gap_codes
from numpyro_dagmix._table.table import Level
from numpyro_dagmix._table.values import (
    MISSING,
    is_marked,
    is_number,
    listed,
    marker_keys,
    match_key,
    plain,
)

_NO_ANSWER = re.compile(
    r"(?i)\W*(?:refus(?:ed|al)|declined|no answer|not (?:answered|applicable|asked|ascertained)"
    r"|inapplicable|do(?:n.?t| not) know)\b.*"
)


def _labels_of(cells: Cells) -> list[Level | None]:
    """The label of each distinct code, where it has one."""
    known = {plain(code): plain(text) for code, text in _labels(cells).items()}
    return [known.get(code) for code in cells.plain_values()]


def _labels(cells: Cells) -> dict[Any, str]:
    return cells.source.value_labels.get(cells.name, {})


def labels_as_markers(cells: Cells, markers: tuple[str, ...]) -> tuple[str, ...]:
    """The markers, and the labels of the codes among them, which new rows may hold."""
    keys = marker_keys(markers)
    texts = [
        str(plain(text)) for code, text in _labels(cells).items() if is_marked(plain(code), keys)
    ]
    # A label that is a number, or that another code shares, would mark more than its own code.
    every = [str(plain(text)) for text in _labels(cells).values()]
    own = [text for text in texts if isinstance(match_key(text), str) and every.count(text) == 1]
    return tuple(dict.fromkeys((*markers, *own)))


def held_markers(cells: Cells, markers: Iterable[str]) -> set[str]:
    """The markers that some cell holds, as its value or as its label."""
    labels = [text for text in _labels_of(cells) if text is not None] if _labels(cells) else []
    return {
        marker
        for marker in markers
        if cells.marked([marker], False).any()
        or any(is_marked(text, marker_keys([marker])) for text in labels)
    }


def labelled_cells(
    cells: Cells,
    markers: Sequence[str],
    levels: Sequence[Any] | None,
    notices: list[str],
) -> Cells:
    """Labels in place of codes, in the codes' order. Markers and `levels` may give either.

    `levels` is empty for a column that is to be cut, and None if they are still open.
    """
    if not _labels(cells):
        return cells
    keys = marker_keys(markers)
    marked = [text is not None and is_marked(text, keys) for text in _labels_of(cells)]
    empty = [code == "" for code in cells.plain_values()]
    cells = cells.without(
        cells.marked(markers, False) | np.array(marked, bool) | np.array(empty, bool)
    )
    cells = cells.sorted()
    codes, texts = cells.plain_values(), _labels_of(cells)
    if levels is not None:
        wanted = {match_key(plain(level)) for level in levels}
        named = [code if text is None else text for code, text in zip(codes, texts, strict=True)]
        by_label, by_code = (sum(match_key(v) in wanted for v in side) for side in (named, codes))
        use_labels = by_label >= by_code if levels else all(map(is_number, named))
        return replace(cells, values=np.array(named, object)) if use_labels else cells
    pairs = {f"{c} = {text}": (c, text) for c, text in zip(codes, texts, strict=True) if text}
    if len(set(texts) - {None}) < len(codes):
        if pairs:
            notices.append(
                f"Column {cells.name!r} keeps its codes, since not each has a label of its own: "
                f"{listed(pairs)}. Name any code that marks a gap in missing= (--missing)."
            )
        return cells
    if gaps := [pair for pair, (_, text) in pairs.items() if text in MISSING]:
        notices.append(
            f"Column {cells.name!r} has {listed(gaps)}, which was read as missing. To keep it, "
            "declare the column's levels in categorical= (--levels)."
        )
    far = gap_codes(cells.values) if cells.numeric and codes else []
    odd = {p: c for p, (c, text) in pairs.items() if c in far or _NO_ANSWER.fullmatch(str(text))}
    if odd := {pair: code for pair, code in odd.items() if pair not in gaps}:
        notices.append(
            f"Column {cells.name!r} has {listed(odd)} as a level. If that marks a gap, give "
            f"missing={list(odd.values())!r} (--missing)."
        )
    cells = replace(cells, values=np.array(texts, object), declared=True, ordered=True)
    return cells.without(np.array([text in MISSING for text in texts], bool))
