"""The body of a grid: the lines below its header, as columns."""

import bisect
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from numpyro_dagmix._errors import Notice
from numpyro_dagmix._table.header import SAMPLE_ROWS, Grid, Header, Line, extent, filled, is_blank
from numpyro_dagmix._table.source import Source
from numpyro_dagmix._table.totals import refuse_totals
from numpyro_dagmix._table.values import (
    MISSING,
    are_lists,
    number,
    plain,
    row_labels,
    spells_number,
)
from numpyro_dagmix._words import keyword, quoted

_BLOCK_CELLS = 200_000
_THOUSANDS = re.compile(r"[1-9]\d?[.,]\d{3}")


def read_body(grid: Grid, header: Header) -> Source:
    """The columns that lie below a grid's header."""
    lines = itertools.chain(header.below, grid.lines)
    source = gather(lines, header.names, ragged=grid.separator is None)
    source.notices[:0] = [Notice(text, "layout") for text in header.notices]
    if len(source.lines) >= 3 and filled(source.names) >= 2:
        _refuse_repeated_header(source)
        refuse_totals(source, first_is_subject=header.exact)
    # Merged cells are filled only now, or a title or a note would have spanned the table.
    for (top, left), (bottom, right) in grid.merged:
        rows = slice(bisect.bisect(source.lines, top), bisect.bisect(source.lines, bottom + 1))
        for cells in source.columns[left + 1 : right + 1]:
            cells[rows] = source.columns[left][rows]
    _read_tick_boxes(source, header)
    source.separator, source.decimal = grid.separator, _decimal(source.columns, grid.separator)
    _settle_unnamed(source)
    _number_repeated(source)
    return source


def gather(lines: Iterable[Line], names: list[str], ragged: bool) -> Source:
    """Lines as columns, but for the blank ones. A line may be short only if they are `ragged`."""
    width, least = len(names), 0 if ragged else extent(names)
    blocks, kept, empty = [], [], []
    block: list[object] = []
    for place, cells in lines:
        if is_blank(cells):
            # As for pandas and R, a line with no separator is no row of a wider table.
            if ragged or len(cells) > 1 or width == 1:
                empty.append(place)
            continue
        if len(cells) != width:
            if len(cells) < least or not is_blank(cells[width:]):
                raise ValueError(
                    f"line {place} has {len(cells)} cells ({quoted(cells, 3)}), but the header "
                    f"has {width}. Correct or delete the line, put quotes around a cell that "
                    f"holds the separator, or check {keyword('separator')}."
                )
            cells = [*cells[:width], *[""] * (width - len(cells))]
        kept.append(place)
        block.extend(cells)
        if len(block) >= _BLOCK_CELLS:
            blocks.append(_shared(block))
            block = []
    columns = np.concatenate([*blocks, _shared(block)]).reshape(-1, width).T
    source = Source(names, list(columns), pd.RangeIndex(len(kept)), kept, numbered=True)
    if inner := quoted(place for place in empty if kept and place < kept[-1]):
        # An empty row keeps its number, so that results can be joined to the file's rows.
        source.index = pd.Index(np.arange(len(kept)) + np.searchsorted(empty, kept))
        source.note(
            "layout",
            f"Rows with every cell empty were left out: line {inner}. To keep such a row, write "
            "NA in one of its cells.",
        )
    return source


def _shared(cells: list[object]) -> np.ndarray:
    """Cells as an array in which equal text is stored once."""
    array = np.fromiter(cells, dtype=object, count=len(cells))
    if pd.api.types.infer_dtype(array) != "string":
        return array
    positions, values = pd.factorize(array)
    return values[positions]


def _refuse_repeated_header(source: Source) -> None:
    names, columns = source.names, source.columns
    if all(spells_number(name) for name in names if name):
        return
    repeats = np.flatnonzero(columns[0] == names[0])
    pairs = zip(names, columns, strict=True)
    if len(repeats) and all(np.array_equal(np.flatnonzero(c == n), repeats) for n, c in pairs):
        raise ValueError(
            f"line {source.lines[repeats[0]]} repeats the header. Delete it, or if the table has "
            f"no header, give {keyword('header', None)}."
        )


def _read_tick_boxes(source: Source, header: Header) -> None:
    """Make yes or no of each column under a question that holds its option's label or number."""
    columns = source.columns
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
    if names := quoted(header.names[c] for c in boxes):
        source.note("layout", f"Tick boxes were read as yes, or as no where empty: {names}.")


def _decimal(columns: Sequence[np.ndarray], separator: str | None) -> str | None:
    """The decimal mark, where some cells allow one mark and none demands the other."""
    texts, doubted = set[str](), set[str]()
    for cells in columns:
        some = {str(plain(cell)) for cell in set(cells[:SAMPLE_ROWS]) if isinstance(cell, str)}
        texts |= set() if are_lists(some, separator) else some
        # Beside 987, the mark in 1,234 looks like one of thousands, whatever other columns show.
        grouped = {text for text in some if _THOUSANDS.fullmatch(text)}
        rest = some - grouped - MISSING
        if all(map(str.isdecimal, rest)) and 3 in map(len, rest):
            doubted |= {text[-4] for text in grouped}
    marks = {
        mark
        for mark, other in (".,", ",.")
        if any(number(text, mark) is not None and number(text, other) is None for text in texts)
    }
    return marks.pop() if len(marks) == 1 and not marks & doubted else None


def _settle_unnamed(source: Source) -> None:
    """Drop margins, and take a first column of row labels, as pandas and R write, for the index."""
    named = []
    for place, (name, cells) in enumerate(zip(source.names, source.columns, strict=True)):
        if not name and is_blank(pd.unique(cells)):
            continue
        if not name and place == 0 and len(pd.unique(cells)) == len(cells):
            source.index, source.numbered = row_labels(cells), False
        else:
            named.append((name or f"Unnamed: {place}", cells))
    source.names, source.columns = [name for name, _ in named], [cells for _, cells in named]


def _number_repeated(source: Source) -> None:
    """Tell apart the columns that share a name, as "pain (1)" and "pain (2)"."""
    taken = set(source.names)
    for name in [name for name, count in Counter(source.names).items() if count > 1]:
        free = (new for n in itertools.count(1) if (new := f"{name} ({n})") not in taken)
        source.names = [next(free) if old == name else old for old in source.names]
        copies = [new for new in source.names if new not in taken]
        taken.update(copies)
        source.repeated |= dict.fromkeys(copies, name)
        notice = f"Several columns are named {name!r}, so they were numbered: {quoted(copies)}."
        source.column_notices |= dict.fromkeys(copies, Notice(notice, "layout"))
