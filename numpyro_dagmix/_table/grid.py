"""Finding the table in rows of cells, as text files and worksheets hold them."""

import itertools
import statistics
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from numpyro_dagmix._table.source import SizeCheck, Source
from numpyro_dagmix._table.table import Level
from numpyro_dagmix._table.values import MISSING, brief, is_number, listed, number, plain

# A row's line number in the file, and its cells. An empty cell is "".
Line = tuple[int, Sequence[Any]]
Rows = list[list[Level]]

SAMPLE_ROWS = 200
_BLOCK_ROWS = 10_000


def from_grid(
    lines: Iterator[Line], num_lines: int, check: SizeCheck, ragged: bool, header: int | str | None
) -> Source:
    """Read rows below a header. A worksheet is `ragged`: it does not store trailing gaps."""
    first = header if isinstance(header, int) else 0
    lines = itertools.dropwhile(lambda line: line[0] < first or _is_blank(line[1]), lines)
    head = list(itertools.islice(lines, SAMPLE_ROWS))
    filled = [line for line in head if not _is_blank(line[1])]
    if not filled:
        raise ValueError("the table is empty. It needs a header and at least one row.")
    if header is None:
        filled.insert(0, (0, range(max(len(cells) for _, cells in filled))))
    places = [place for place, _ in filled]
    rows = [[plain(cell) for cell in cells] for _, cells in filled]
    top = _header_position(rows, places) if header == "auto" else 0
    notices = []
    if top:
        title = " ".join(str(cell) for cell in rows[0] if cell != "")
        notices.append(
            f"Line {places[top]} was read as the header, and the text above it was left out: "
            f"{brief(title)}."
        )
    if header == "auto" and _looks_like_data(rows[top], rows[top + 1 :]):
        doubt = (
            f"line {places[top]} looks like data ({listed(rows[top], 5)}), not like column names. "
            "If so, add a header line"
        )
        # Words can be both names and levels, as a column "smoker" that holds "smoker" is.
        if any(map(is_number, rows[top])):
            raise ValueError(f"{doubt}, or check separator= (--separator).")
        notices.append(f"The header in {doubt}.")
    names = _names(filled[top][1], rows[top + 1 :], ragged)
    check([name for name in names if name], num_lines)
    body = (line for line in itertools.chain(head, lines) if line[0] > places[top])
    columns, kept = _gather(body, names, ragged, notices)
    _refuse_stray_rows(names, columns, kept)
    index = pd.RangeIndex(len(kept))
    return _settle_unnamed(Source(names, columns, index, True, _decimal(rows), notices, kept))


def _is_blank(cells: Sequence[Any]) -> bool:
    return not any(not isinstance(cell, str) or cell.strip() for cell in cells)


def _extent(row: Sequence[Level]) -> int:
    return max((place + 1 for place, cell in enumerate(row) if cell != ""), default=0)


def _count(row: Sequence[Level]) -> int:
    return sum(cell != "" for cell in row)


def _header_position(rows: Rows, places: list[int]) -> int:
    """The first row that spans the table. Titles above it fill fewer cells."""
    lower = rows[len(rows) // 2 :]
    extent = statistics.median_low(map(_extent, lower))
    count = statistics.median_low(map(_count, lower))
    several = sum(_extent(row) > 1 for row in rows) > len(rows) / 4

    def spans(row: list[Level]) -> bool:
        enough = 2 * _count(row) > count or (row[0] == "" and _count(row) == count - 1)
        lone = _extent(row) == 1 and several
        return enough and not lone and _extent(row) >= extent and not str(row[0]).startswith("# ")

    top = next((place for place, row in enumerate(rows) if spans(row)), 0)
    # Names that stop short, as R writes them above row labels, do not span the table.
    if top and _count(rows[top - 1]) > 1 and _looks_like_data(rows[top], rows[top + 1 :]):
        top -= 1
    if top + 1 < len(rows) and _looks_like_header(rows[top + 1], rows[top + 2 :]):
        if places[top + 1] == places[top] + 1:
            raise ValueError(
                f"lines {places[top]} and {places[top + 1]} both look like headers. Keep one line "
                "of column names, and delete the other."
            )
        top += 1
    return top


def _below(rows: Rows, place: int) -> list[Level]:
    return [row[place] for row in rows if place < len(row) and row[place] not in MISSING]


def _looks_like_data(row: list[Level], rest: Rows) -> bool:
    cells = {place: cell for place, cell in enumerate(row) if cell != ""}
    found = [number(cell) for cell in cells.values()]
    # The names of an array's columns, or of numbered items.
    if len(found) > 1 and found in (list(range(len(found))), list(range(1, len(found) + 1))):
        return False
    recurring = sum(
        cell in MISSING or cell in _below(rest, place) or isinstance(number(cell), float)
        for place, cell in cells.items()
    )
    return 2 * recurring > len(cells) or (recurring > 0 and None not in found)


def _looks_like_header(row: list[Level], rest: Rows) -> bool:
    """Whether a row is all words of its own, mostly above numbers or recurring labels."""
    regular = 0
    for place, cell in enumerate(row):
        below = _below(rest, place)
        if below and (cell in MISSING or is_number(cell) or cell in below):
            return False
        counts = Counter(below).values()
        recur = len(below) >= 10 and len(counts) > 1 and min(counts) > 1
        regular += recur or (len(below) >= 5 and all(map(is_number, below)))
    return _count(row) > 1 and 2 * regular > _count(row)


def _names(header: Sequence[Any], rows: Rows, ragged: bool) -> list[str]:
    names = [str(plain(cell)) for cell in header]
    if ragged:
        return names + [""] * (max(map(len, rows), default=0) - len(names))
    # R leaves out the name above its row labels.
    one_more = all(len(row) == len(names) + 1 for row in rows) and any(
        row[-1] != "" for row in rows
    )
    if one_more and len(rows) > 1 and len({row[0] for row in rows}) == len(rows):
        return ["", *names]
    return names


def _gather(
    lines: Iterable[Line], names: list[str], ragged: bool, notices: list[str]
) -> tuple[list[np.ndarray], list[int]]:
    """The columns, and the line number of each row."""
    width, least = len(names), 0 if ragged else _extent(names)
    blocks, kept, empty = [], [], []
    block: list[Any] = []
    for place, cells in lines:
        if _is_blank(cells):
            if ragged or len(cells) == width or width == 1:
                empty.append(place)
            continue
        if len(cells) != width:
            if len(cells) < least or not _is_blank(cells[width:]):
                raise ValueError(
                    f"line {place} has {len(cells)} cells ({listed(cells, 3)}), but the header "
                    f"has {width}. Correct or delete the line, put quotes around a cell that "
                    "holds the separator, or check separator= (--separator)."
                )
            cells = [*cells[:width], *[""] * (width - len(cells))]
        kept.append(place)
        block.extend(cells)
        if len(block) == _BLOCK_ROWS * width:
            blocks.append(_shared(block))
            block = []
    inner = [place for place in empty if kept and place < kept[-1]]
    if inner:
        notices.append(
            f"Rows with every cell empty were left out: line {listed(inner)}. To keep such a "
            "row, write NA in one of its cells."
        )
    return list(np.concatenate([*blocks, _shared(block)]).reshape(-1, width).T), kept


def _shared(cells: list[Any]) -> np.ndarray:
    """Cells as an array in which equal text is stored once."""
    array = np.fromiter(cells, dtype=object, count=len(cells))
    if pd.api.types.infer_dtype(array) != "string":
        return array
    positions, values = pd.factorize(array)
    return values[positions]


def _refuse_stray_rows(names: list[str], columns: list[np.ndarray], places: list[int]) -> None:
    """A repeated header, a total or a footnote would otherwise become a subject."""
    if len(places) < 3 or _count(names) < 2:
        return
    if any(not is_number(name) for name in names if name):
        repeats = np.flatnonzero(columns[0] == names[0])
        pairs = zip(names, columns, strict=True)
        if len(repeats) and all(np.array_equal(np.flatnonzero(c == n), repeats) for n, c in pairs):
            raise ValueError(f"line {places[repeats[0]]} repeats the header. Delete it.")
    last = [(cells, plain(cells[-1])) for cells in columns if plain(cells[-1]) != ""]
    if not last or is_number(last[0][1]) or last[0][1] in MISSING:
        return
    cells, text = last[0]
    first = plain(cells[0])
    wordier = str(text).count(" ") > str(first).count(" ")
    apart = places[-1] > places[-2] + 1 or wordier or is_number(first)
    summary = str(text).casefold().rstrip(":") in ("total", "totals", "grand total", "sum")
    summary = summary and all(is_number(value) for _, value in last[1:])
    if (summary or (len(last) == 1 and apart)) and not np.any(cells[:-1] == cells[-1]):
        raise ValueError(
            f"line {places[-1]} looks like a total or a note ({brief(text)}), not like a subject. "
            "Delete it."
        )


def _decimal(rows: Rows) -> str | None:
    """The decimal mark, where some cells allow one mark and none demands the other."""
    texts = {cell for row in rows for cell in row if isinstance(cell, str)}
    marks = {
        mark
        for mark, other in (".,", ",.")
        if any(number(text, mark) is not None and number(text, other) is None for text in texts)
    }
    return marks.pop() if len(marks) == 1 else None


def _settle_unnamed(source: Source) -> Source:
    """Drop margins, and take a first column of row labels, as pandas and R write, for the index."""
    named = []
    for place, (name, cells) in enumerate(zip(source.names, source.columns, strict=True)):
        if not name and _is_blank(pd.unique(cells)):
            continue
        if not name and place == 0 and len(pd.unique(cells)) == len(cells):
            source.index = row_labels(cells)
        else:
            named.append((name or f"Unnamed: {place}", cells))
    source.names, source.columns = [name for name, _ in named], [cells for _, cells in named]
    return source


def row_labels(cells: Any) -> pd.Index:
    """A file's column as an index: whole numbers if all are, so that 007 keeps its zeros."""
    labels = [plain(cell) if isinstance(cell, str) else cell for cell in cells]
    whole = [number(label) if isinstance(label, str) else label for label in labels]
    pairs = zip(whole, labels, strict=True)
    exact = all(isinstance(n, int) and str(n) == str(text).removesuffix(".0") for n, text in pairs)
    return pd.Index(whole if exact else labels)
