"""The body of a grid: its lines as columns, checked for totals and notes among the subjects."""

import bisect
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache

import numpy as np
import pandas as pd
from jaxtyping import Float

from numpyro_dagmix._errors import Notice
from numpyro_dagmix._table.doubts import is_identifier_name
from numpyro_dagmix._table.header import (
    SAMPLE_ROWS,
    Grid,
    Header,
    Line,
    Row,
    Sample,
    Verdict,
    extent,
    filled,
    is_answer,
    is_blank,
    samples,
)
from numpyro_dagmix._table.source import Source
from numpyro_dagmix._table.table import Level
from numpyro_dagmix._table.values import (
    MISSING,
    are_lists,
    as_number,
    number,
    plain,
    row_labels,
    spells_number,
)
from numpyro_dagmix._words import quoted

_Numbers = Callable[[int], np.ndarray]  # from a column's position to its numbers

_BLOCK_CELLS = 200_000
_LAST_ROWS, _ROWS_ABOVE = 10, 100
_QUANTILES = {"minimum": 0, "median": 0.5, "maximum": 1}
_TOTAL = re.compile(r"(?i)(?:grand )?(?:totals?|sum):?")
# These can be names or levels too, so alone they prove nothing.
_STATISTIC = re.compile(
    r"(?i)(?:(?:sub|grand )?totals?|sum|mean|average|avg|median|mode|min(?:imum)?|max(?:imum)?"
    r"|s\.?d|std|stdev|count|n|all|overall|percent(?:age)?|%)(?:\W.*)?"
)


def read_body(grid: Grid, header: Header) -> Source:
    """The columns that lie below a grid's header."""
    lines = itertools.chain(header.below, grid.lines)
    source = gather(lines, header.names, ragged=grid.separator is None)
    source.notices[:0] = [Notice(text, "layout") for text in header.notices]
    source.note("doubtful line", *header.doubts)
    if len(source.lines) >= 3 and filled(source.names) >= 2:
        _refuse_repeated_header(source)
        source.note("doubtful line", *_about_first_row(source), *_about_last_rows(source)[:1])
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
                    "holds the separator, or check separator= (--separator)."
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
            "no header, give header=None (--header none)."
        )


def _about_first_row(source: Source) -> Iterator[str]:
    """A notice if the first row holds the sums of the others, as statistical offices put them."""
    row, *rest = _plain_rows(source, slice(_ROWS_ABOVE))
    below = samples(rest, len(row))
    values = {c: v for c, cell in enumerate(row) if (v := as_number(cell)) and below[c].numbers}
    odd = [c for c, value in values.items() if _stands_out(row[c], value, below[c])]
    summed = (np.isclose(np.nansum(_numbers(source.columns[c])[1:]), values[c]) for c in odd)
    if len(rest) > 2 and odd and 2 * len(odd) >= len(values) and all(summed):
        yield (
            f"Line {source.lines[0]} ({quoted(filter(None, row), 4)}) holds the sums of the lines "
            "below it, and was kept as a subject. If it is a total, delete it."
        )


def _plain_rows(source: Source, rows: slice) -> list[Row]:
    return [list(map(plain, row)) for row in zip(*(c[rows] for c in source.columns), strict=True)]


def _numbers(column: np.ndarray) -> Float[np.ndarray, " row"]:
    """A column's numbers, with NaN for a gap and infinity for text."""
    positions, cells = pd.factorize(column)
    found = [np.nan if (v := plain(cell)) in MISSING else as_number(v) for cell in cells]
    return np.array([np.inf if value is None else value for value in found], float)[positions]


def _about_last_rows(source: Source) -> list[str]:
    """Refuse a row that is surely a summary or a note. Give a notice for each one in doubt."""
    names, columns, places = source.names, source.columns, source.lines
    start = max(0, len(places) - _LAST_ROWS - _ROWS_ABOVE)
    rows = _plain_rows(source, slice(start, None))
    numbers = cache(lambda c: _numbers(columns[c]))
    notices, step = [], float(np.median(np.diff(places[start:])))
    for at in range(max(start + 2, len(places) - _LAST_ROWS), len(places)):
        row, above = rows[at - start], samples(rows[: at - start], len(names))
        sure = _summarises(names, row, above, lambda c: numbers(c)[:at])  # noqa: B023
        if sure is False:
            sure = _annotates(row, above, apart=places[at] - places[at - 1] > step)
        if at == len(places) - 1 and _is_total_or_note(row, source, numbers):
            sure = True
        shown = quoted((cell for cell in row if cell != ""), 4)
        if sure:
            raise ValueError(
                f"line {places[at]} looks like a total or a note ({shown}), not like a subject. "
                "Delete it, and any like it below. If it is a subject, move it to the top."
            )
        if sure is None:
            notices.append(
                f"Line {places[at]} ({shown}) is unlike the lines above it, and was kept as a "
                "subject. If it is a total or a note, delete it."
            )
    return notices


def _is_total_or_note(row: Row, source: Source, numbers: _Numbers) -> bool:
    """Whether the last row is named a total and adds up, or is one cell unlike those above it."""
    used = [c for c, cell in enumerate(row) if cell != ""]
    if not used or spells_number(row[used[0]]) or row[used[0]] in MISSING:
        return False
    cells, text = source.columns[used[0]], str(row[used[0]])
    if np.any(cells[:-1] == cells[-1]):
        return False
    first = plain(cells[0])
    if len(used) == 1:
        apart = source.lines[-1] > source.lines[-2] + 1 or spells_number(first)
        return apart or text.count(" ") > str(first).count(" ") or bool(_TOTAL.fullmatch(text))
    if not _TOTAL.fullmatch(text) or not all(spells_number(row[c]) for c in used[1:]):
        return False
    # "Total" is also a kind of operation, whose patient's numbers are like the others'.
    return spells_number(first) or any(_reaches_sum(numbers(c)) for c in used[1:])


def _reaches_sum(column: Float[np.ndarray, " row"]) -> bool:
    """Whether a column's last number is above all the others, and about their sum or more."""
    above = column[:-1][np.isfinite(column[:-1])]
    return bool(column[-1] > above.max(initial=0) and column[-1] >= 0.9 * above.sum())


def _summarises(names: list[str], row: Row, above: list[Sample], numbers: _Numbers) -> bool | None:
    """Whether a row's numbers are statistics of the rows above it, or None if in doubt."""
    found = list(map(Sample.judge, above, row))
    values = {c: value for c, cell in enumerate(row) if (value := _figure(cell)) is not None}
    words = [c for c, cell in enumerate(row) if c not in values and cell not in MISSING]
    if not values or any(found[c] is Verdict.FITS for c in words):
        return False

    def matched(c: int) -> set[str]:
        return _statistics_like(row[c], values[c], numbers(c))

    # A summary has a label, or a gap where every subject has an identifier or a level.
    keys = {c for c, name in enumerate(names) if is_identifier_name(name)}
    full = [c for c, column in enumerate(above) if column.size and not column.has_gaps]
    gaps = {c for c in full if row[c] == "" and (c in keys or not (above[c].numbers and names[c]))}
    labelled = bool(words or gaps)
    named = len(words) == 1 and bool(_STATISTIC.fullmatch(str(row[words[0]])))
    strange = {c for c in words if found[c] is not Verdict.UNKNOWN}
    unidentified = bool(keys & (gaps | strange))
    odd = [c for c, value in values.items() if _stands_out(row[c], value, above[c])]
    if (labelled or len(odd) > 1) and above[min(values)].size >= 3:
        # Columns of few values are quick to sum, and seldom match by chance.
        order = sorted(values, key=lambda c: (c not in odd, len(above[c].counts)))
        fresh = [c for c in values if found[c] is Verdict.FITS and row[c] not in above[c].counts]
        precise = sum(_decimals(row[c]) > 0 for c in fresh)
        if (odd or precise) and all(matched(c) - _QUANTILES.keys() for c in order):
            return True if odd or precise > 1 or named else None
    # Totals that were typed, or that cover hidden rows, need not add up.
    if (unidentified or named) and len(odd) == len(values) > 1:
        return True
    if named or (labelled and len(odd) > max(1, len(values) / 2)) or (odd and unidentified):
        return None
    # Numbers in columns of words may tally one of their levels.
    tallies = [c for c in odd if not above[c].numbers and len(above[c].counts) < above[c].size / 3]
    if len(tallies) == len(values) and len(values) + labelled > 1:
        return None
    # A median or an extreme is also some subject's value, so it proves little.
    varied = len(values) > 1 and any(len(above[c].numbers) > 5 and values[c] for c in values)
    if (unidentified or strange) and varied and set(_QUANTILES).intersection(*map(matched, values)):
        return None
    return False


def _statistics_like(cell: Level, value: float, column: Float[np.ndarray, " row"]) -> set[str]:
    """The names of the statistics of a column that round to a cell's number."""
    known = column[np.isfinite(column)]
    found: dict[str, float] = {"rows": len(column), "count": np.sum(~np.isnan(column))}
    if len(known):
        found |= {name: np.quantile(known, share) for name, share in _QUANTILES.items()}
    if len(known) > 1:
        found |= {"sum": known.sum(), "mean": known.mean(), "percentage": 100 * known.mean()}
        found |= {"population sd": known.std(), "sample sd": known.std(ddof=1)}
    rounding = 0.5 * 10.0 ** -_decimals(cell) + 1e-9 * abs(value)
    return {name for name, statistic in found.items() if abs(value - statistic) <= rounding}


def _annotates(row: Row, above: list[Sample], apart: bool) -> bool | None:
    """Whether a row is a note in several cells, as "Source:, registry" is, or None if in doubt."""
    found = list(map(Sample.judge, above, row))
    cells = [cell for cell in row if cell not in MISSING]
    if Verdict.FITS in found or not cells or max(column.size for column in above) < 5:
        return False
    wrong = [c for c, verdict in zip(row, found, strict=True) if verdict is Verdict.WRONG_TYPE]
    prose = not all(map(is_answer, wrong))
    if str(cells[0]).endswith(":") or (apart and prose):
        return True
    return None if apart or prose else False


def _figure(cell: Level) -> float | None:
    """The number in 12, 50%, n = 24 or 12 (50%)."""
    found = re.fullmatch(r"(?i)(?:n ?= ?)?(.*?)(?: ?%| ?\(.*\)| ?±.*)?", str(cell))
    return as_number(found[1]) if found and isinstance(cell, str) else as_number(cell)


def _stands_out(cell: Level, value: float, column: Sample) -> bool:
    """Whether no subject is likely to have this number."""
    if cell in column.counts or not column.size:
        return False
    if not column.numbers:
        return column.judge(cell) is Verdict.NEW
    whole = all(float(other).is_integer() for other in column.numbers)
    large = abs(value) > 1.5 * max(map(abs, column.numbers)) + 1
    return large or not spells_number(cell) or (whole and not float(value).is_integer())


def _decimals(cell: Level) -> int:
    found = re.search(r"\d[.,](\d+)", str(cell))
    return len(found[1]) if found else 0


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
