"""From lines of cells to named columns: the header, the body, and what follows it."""

import bisect
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from numpyro_dagmix._table.layout.body import gather
from numpyro_dagmix._table.layout.footer import (
    check_first_row,
    check_last_rows,
    refuse_repeated_header,
)
from numpyro_dagmix._table.layout.header import Header, find_header
from numpyro_dagmix._table.layout.lines import SAMPLE_ROWS, Line, Merged, is_blank
from numpyro_dagmix._table.source import HeaderOption, SizeCheck, Source
from numpyro_dagmix._table.values import are_lists, listed, number, plain, row_labels

_SAMPLE_CELLS = 100_000


def from_grid(
    lines: Iterator[Line],
    option: HeaderOption,
    check: SizeCheck,
    separator: str | None,
    merged: Sequence[Merged] = (),
) -> Source:
    """Read the table in a grid. A worksheet has no `separator`."""
    head, ragged = _head(lines, option), separator is None
    header = find_header(head, option, ragged)
    check([name for name in header.names if name], 0)
    rest = [line for line in head if line[0] > header.last_line]
    notices = header.notices
    columns, places = gather(itertools.chain(rest, lines), header.names, ragged, notices)
    refuse_repeated_header(header.names, columns, places)
    doubts = header.doubts + check_first_row(header.names, columns, places)
    doubts += check_last_rows(header.names, columns, places)
    notices += doubts
    _fill_across(columns, places, merged)
    notices += _read_tick_boxes(header, columns)
    index = pd.RangeIndex(len(places))
    decimal = _decimal(columns, separator)
    source = Source(header.names, columns, index, True, decimal, notices, doubts, places, separator)
    _settle_unnamed(source)
    _number_repeated(source)
    return source


def _head(lines: Iterator[Line], option: HeaderOption) -> list[Line]:
    """The first lines, from the one given as the header or else the first with any text."""
    first = option[0] if isinstance(option, tuple) else option if isinstance(option, int) else 0
    head: list[Line] = []
    size = 0
    for line in itertools.dropwhile(lambda line: line[0] < first or is_blank(line[1]), lines):
        head.append(line)
        size += len(line[1])
        if len(head) == SAMPLE_ROWS or (size > _SAMPLE_CELLS and len(head) > 12):
            break
    if not head and first > 1:
        raise ValueError(f"header= (--header): the table is empty from line {first} on.")
    if not head:
        raise ValueError("the table is empty. It needs a header and at least one row.")
    return head


def _fill_across(columns: list[np.ndarray], places: list[int], merged: Sequence[Merged]) -> None:
    """This waits for the body, since a title or a note that was filled would span the table."""
    for (top, left), (bottom, right) in merged:
        rows = slice(bisect.bisect_left(places, top + 1), bisect.bisect_right(places, bottom + 1))
        for cells in columns[left + 1 : right + 1]:
            cells[rows] = columns[left][rows]


def _read_tick_boxes(header: Header, columns: list[np.ndarray]) -> list[str]:
    """Each option of a question has a column that holds its label, its number or nothing."""
    ticked, unused = [], []
    for c, (label, place) in header.parts.items():
        values = {str(plain(cell)) for cell in pd.unique(columns[c])}
        if values in ({label}, {label, ""}, {str(place), ""}):
            ticked.append(c)
        elif values == {""}:
            unused.append(c)
    questions = {c - header.parts[c][1] for c in ticked}
    boxes = sorted(ticked + [c for c in unused if c - header.parts[c][1] in questions])
    for c in boxes:
        positions, cells = pd.factorize(columns[c])
        columns[c] = np.array(["no" if is_blank([v]) else "yes" for v in cells], object)[positions]
    names = listed(header.names[c] for c in boxes)
    return [f"Tick boxes were read as yes, or as no where empty: {names}."] if boxes else []


def _decimal(columns: list[np.ndarray], separator: str | None) -> str | None:
    """The decimal mark, where some cells allow one mark and none demands the other."""
    texts: set[str] = set()
    for cells in columns:
        some = {str(plain(cell)) for cell in set(cells[:SAMPLE_ROWS]) if isinstance(cell, str)}
        texts |= set() if are_lists(some, separator) else some
    marks = {
        mark
        for mark, other in (".,", ",.")
        if any(number(text, mark) is not None and number(text, other) is None for text in texts)
    }
    return marks.pop() if len(marks) == 1 else None


def _settle_unnamed(source: Source) -> None:
    """Drop margins, and take a first column of row labels, as pandas and R write, for the index."""
    named = []
    for place, (name, cells) in enumerate(zip(source.names, source.columns, strict=True)):
        if not name and is_blank(pd.unique(cells)):
            continue
        if not name and place == 0 and len(pd.unique(cells)) == len(cells):
            source.index = row_labels(cells)
        else:
            named.append((name or f"Unnamed: {place}", cells))
    source.names, source.columns = [name for name, _ in named], [cells for _, cells in named]


def _number_repeated(source: Source) -> None:
    taken = set(source.names)
    for name in [name for name, count in Counter(source.names).items() if count > 1]:
        free = (new for n in itertools.count(1) if (new := f"{name} ({n})") not in taken)
        source.names = [next(free) if old == name else old for old in source.names]
        copies = [new for new in source.names if new not in taken]
        taken.update(copies)
        source.repeated |= dict.fromkeys(copies, name)
        notice = f"Several columns are named {name!r}, so they were numbered: {listed(copies)}."
        source.column_notices |= dict.fromkeys(copies, notice)
