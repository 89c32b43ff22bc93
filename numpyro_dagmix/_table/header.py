"""Which lines of a grid are its header, and the names that they give."""

import itertools
import re
import statistics
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

from numpyro_dagmix._table.choices import HeaderOption
from numpyro_dagmix._table.doubts import is_date, is_identifier_name
from numpyro_dagmix._table.table import Level
from numpyro_dagmix._table.values import MISSING, as_number, number, plain, spells_number
from numpyro_dagmix._words import brief, quoted

# A row's line number in the file, and its cells. An empty cell is "".
Line = tuple[int, Sequence[object]]
# Cells in their plain form.
Row = list[Level]
# The first and last (row, column) of a worksheet's merged cells, from 0.
Merged = tuple[tuple[int, int], tuple[int, int]]

SAMPLE_ROWS, _SAMPLE_CELLS = 200, 100_000
# What a subject may have in place of a number or a usual level.
_ANSWER = re.compile(
    r"(?i)(?:other|unknown|unsure|refused|declined|missing|pending|prefer|none|not|non|no|ex|don.t"
    r"|n[/.]?[adk]|dk|null|below|above|under|over)\b.*|[<>≤≥~]=? ?[\d.,]+|[\d.,]+\+|[-–—.?]+"
    r"|\.[a-z]|#[\w/]+[!?]|<? ?(?:blq|bdl|l?lo[dq])|k\. ?a\.|nsp|ns/nc|不明"
    r"|(?:unbekannt|keine?|wei(?:ß|ss) nicht|inconnue?|aucune?|ne sait|refus|desconocid[oa])\b.*"
)
_MOST_NOTES, _MOST_EXTRA_LINES = 40, 4
# Units, questions, markup and types.
_HEADING = re.compile(
    r"(?i)\{.*\}|[(\[][^\d(-].*[)\]]|.+[?:]|%|°[cf]|[mµμnk]?[gml]|[cm]m|mm ?hg|bpm|lbs?|usd|eur"
    r"|[$€£]|(?:year|yr|month|week|day|hour|minute|second|point|unit)s?|[\w^µμ]+/(?:[mdµμ]?l|m\S?2)"
    r"|<\w+>|#[a-z][\w+ ]+|string|character|integer|int|float|numeric|factor|boolean|logical"
    r"|categorical|nominal|ordinal|continuous|discrete"
)
_RULE = re.compile(r":?(?:-+|=+|_+):?")


class Grid(NamedTuple):
    """Lines of cells, which can be taken once. A worksheet has no `separator`."""

    lines: Iterator[Line]
    separator: str | None = None
    merged: Sequence[Merged] = ()


class Verdict(Enum):
    """How a cell compares with the other cells of its column."""

    FITS = auto()
    NEW = auto()  # a label that no other row has, or a number far from the others
    WRONG_TYPE = auto()  # a word among numbers or dates
    UNKNOWN = auto()  # the cell is empty, or the column has no pattern


class Sample:
    """Some cells of a column, against which to judge another."""

    def __init__(self, cells: Iterable[Level]) -> None:
        self.counts = Counter(cells)
        self.has_gaps = bool(sum(self.counts.pop(gap, 0) for gap in MISSING))
        self.size = self.counts.total()

    @cached_property
    def numbers(self) -> list[float]:
        """The distinct numbers, if most cells hold one."""
        found = {cell: value for cell in self.counts if (value := as_number(cell)) is not None}
        most = 2 * sum(self.counts[cell] for cell in found) > self.size
        return list(found.values()) if most else []

    def judge(self, cell: Level) -> Verdict:
        if cell in MISSING or not self.size:
            return Verdict.UNKNOWN
        if cell in self.counts:
            return Verdict.FITS
        if self.numbers:
            if (value := as_number(cell)) is None:
                return Verdict.WRONG_TYPE
            low, high = min(self.numbers), max(self.numbers)
            reach = max(high - low, 1)
            return Verdict.FITS if low - reach <= value <= high + reach else Verdict.NEW
        some = list(self.counts)[-9:]
        if 2 * sum(map(is_date, some)) > len(some):
            return Verdict.FITS if is_date(cell) else Verdict.WRONG_TYPE
        patterns = set(map(_pattern, self.counts))
        if _pattern(cell) in patterns:
            return Verdict.FITS
        regular = self.size >= 3 and 2 * len(patterns) <= self.size
        return Verdict.NEW if regular else Verdict.UNKNOWN


def samples(rows: Sequence[Row], width: int) -> list[Sample]:
    return [Sample(row[c] if c < len(row) else "" for row in rows) for c in range(width)]


def verdicts(row: Row, others: Sequence[Row]) -> list[Verdict]:
    return list(map(Sample.judge, samples(others, len(row)), row))


def _pattern(cell: Level) -> str:
    """A cell with 0 for each run of digits: P7 and P12 have one pattern."""
    return re.sub(r"\d+", "0", str(cell))


def is_answer(cell: Level) -> bool:
    return bool(_ANSWER.fullmatch(str(cell)))


def is_blank(cells: Iterable[object]) -> bool:
    for cell in cells:  # noqa: SIM110 (this runs for every line, and a generator is slower)
        if not isinstance(cell, str) or cell.strip():
            return False
    return True


def extent(row: Sequence[Level]) -> int:
    """How many cells a row has, up to its last that is not empty."""
    return max((place + 1 for place, cell in enumerate(row) if cell != ""), default=0)


def filled(row: Sequence[Level]) -> int:
    return len(row) - row.count("")


@dataclass
class Header:
    """A grid's column names, and the lines below them that were taken in finding them."""

    names: list[str] = field(default_factory=list)
    below: list[Line] = field(default_factory=list)
    # For each column under a name that spans several: its own label, and its place among them.
    parts: dict[int, tuple[str, int]] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    # Notices of lines that may be no subjects.
    doubts: list[str] = field(default_factory=list)


class _Signs(NamedTuple):
    """What the cells of a line say against its being a subject."""

    headings: int
    # Different words among numbers. One who does not know says so in the same words each time.
    wrong: int
    # Labels that no other row has, in columns of few levels and in columns of names.
    new: int
    unjudged: int

    @property
    def conclusive(self) -> bool:
        odd = self.headings + self.wrong
        explained = self.headings or self.wrong > 3 or not (self.new or self.unjudged)
        return odd >= 2 and 2 * odd >= self.new and bool(explained)


def find_header(grid: Grid, option: HeaderOption) -> Header:
    """The header among a grid's first lines, as `option` gives it or as their cells show it."""
    head, header = _head(grid.lines, option), Header()
    kept = [at for at, (_, cells) in enumerate(head) if not is_blank(cells)]
    places = [head[at][0] for at in kept]
    rows = [[plain(cell) for cell in head[at][1]] for at in kept]
    if option is None:
        top, header.names = _numbered(rows)
        if top:
            text = brief(rows[0][0])
            header.notices.append(f"The text above line {places[top]} was left out: {text}.")
        header.below = head[kept[top] :]
        return header
    top = 0
    if option == "auto":
        top = _names_line(rows, kept)
        _check_is_header(rows[top], rows[top + 1 :], places[top], header)
        if top and kept[top - 1] == kept[top] - 1 and _completes(rows[top - 1], rows[top:]):
            top -= 1
        if top:
            text = brief(" ".join(str(cell) for cell in rows[0] if cell != ""))
            header.notices.append(
                f"Line {places[top]} was read as the header, and the text above it was left out: "
                f"{text}. Choose another line with header= (--header)."
            )
    elif (
        option == places[0]
        and len(rows) > 2
        and filled(rows[0]) == 1
        and _is_names(rows[1], rows[2:])
    ):
        top = 1
        header.notices.append(
            f"header= (--header) counts lines from 1, and line {places[0]} has one cell "
            f"({quoted(filter(None, rows[0]))}), so line {places[1]} was read as the header."
        )
    rows, places = _aligned(rows[top:], ragged=grid.separator is None), places[top:]
    if isinstance(option, tuple):
        depth = max(1, sum(place <= option[-1] for place in places))
    else:
        depth = _depth(rows, places, header)
    header.names, header.parts = _joined(rows[:depth])
    header.below = head[kept[top + depth - 1] + 1 :]
    return header


def _head(lines: Iterator[Line], option: HeaderOption) -> list[Line]:
    """The first lines, from the one given as the header or else the first with any text."""
    first = option[0] if isinstance(option, tuple) else option if isinstance(option, int) else 0
    head, size = [], 0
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


def _numbered(rows: list[Row]) -> tuple[int, list[str]]:
    """Where a table with no header starts, and names for its columns like those of an array."""
    width = statistics.median_high(map(len, rows))
    top = next(at for at, row in enumerate(rows) if len(row) > 1 or width == 1)
    used = [any(c < len(row) and row[c] != "" for row in rows[top:]) for c in range(width)]
    # Margins get no name, and so are dropped if they stay empty.
    first, last = used.index(True), width - used[::-1].index(True)
    return top, [str(c - first) if first <= c < last else "" for c in range(width)]


def _names_line(rows: list[Row], positions: list[int]) -> int:
    """The first row that spans the table, unless it and those after it are notes above one."""
    lower = rows[len(rows) // 2 :]
    width = statistics.median_low(map(extent, lower))
    count = statistics.median_low(map(filled, lower))
    several = sum(extent(row) > 1 for row in rows) > len(rows) / 4
    step = statistics.median_low([b - a for a, b in itertools.pairwise(positions)] or [1])

    def spans(row: Row) -> bool:
        enough = 2 * filled(row) > count or (row[0] == "" and filled(row) == count - 1)
        lone = extent(row) == 1 and several
        return enough and not lone and extent(row) >= width and not str(row[0]).startswith("# ")

    top = next((at for at, row in enumerate(rows) if spans(row)), 0)
    # Names that stop short, as R writes them above row labels, do not span the table.
    if top and _looks_like_data(rows[top], rows[top + 1 :]):
        counted = len(rows[top]) == 2 and rows[top][0] == "1"
        return top - 1 if filled(rows[top - 1]) > 1 or counted else top
    for at in range(top + 1, min(top + _MOST_NOTES, len(rows) - 1)):
        found, above = verdicts(rows[at], rows[at + 1 :]), rows[at - 1]
        fits, wrong = found.count(Verdict.FITS), found.count(Verdict.WRONG_TYPE)
        if fits > wrong + found.count(Verdict.NEW) and not _has_key(rows[at]):
            break
        apart = positions[at] - positions[at - 1] > step
        # A line of units may stop short too, but fills more cells than a note does.
        short = not spans(above) and above[0] != "" and filled(above) < max(2, count / 2)
        # Commas in a title give it more cells than the table has.
        long = extent(above) > max(map(len, rows[at:]))
        after_note = apart or short or long or (_is_note(above) and _is_note(rows[top]))
        if after_note and spans(rows[at]) and _is_names(rows[at], rows[at + 1 :]):
            top = at
    return top


def _has_key(row: Row) -> bool:
    return str(row[0]).endswith(":")


def _is_note(row: Row) -> bool:
    """Whether a row is a key and its value, as in "Site:, Leeds" or "Exported, 2024-03-01"."""
    return _has_key(row) or (filled(row) > 1 and sum(map(is_date, row)) == 1)


def _is_names(row: Row, rest: list[Row]) -> bool:
    """Whether a row has a word of its own above every column, and most of them stand out."""
    columns = samples(rest, len(row))
    if any(column.size and row[c] in MISSING for c, column in enumerate(columns) if c):
        return False
    found = list(map(Sample.judge, columns, row))
    odd = found.count(Verdict.WRONG_TYPE) + found.count(Verdict.NEW)
    words = Verdict.FITS not in found and not any(map(spells_number, row))
    answers = sum(is_answer(cell) for cell in row)
    return words and filled(row) > 1 and 2 * (odd - answers) > filled(row)


def _looks_like_data(row: Row, rest: list[Row]) -> bool:
    found = verdicts(row, rest)
    fits = found.count(Verdict.FITS) + sum(cell in MISSING for cell in row if cell != "")
    words = [c for c, v in zip(row, found, strict=True) if v is Verdict.WRONG_TYPE]
    if any(not is_answer(word) for word in words):
        return False
    fractions = sum(isinstance(number(cell), float) for cell in row)
    return 2 * fractions > filled(row) or (
        fits > found.count(Verdict.NEW) and 2 * fits >= filled(row)
    )


def _check_is_header(row: Row, rest: list[Row], line: int, header: Header) -> None:
    """Refuse a line of names that is surely data, and note one that may be."""
    if not _looks_like_data(row, rest):
        return
    cells = [cell for cell in row if cell != ""]
    values = [number(cell) for cell in cells]
    recur = [c in s.counts for c, s in zip(row, samples(rest, len(row)), strict=True) if c != ""]
    # The names of an array's columns count from 0, and those of numbered items from 1.
    if len(cells) > 1 and values in (list(range(len(cells))), list(range(1, len(cells) + 1))):
        if 2 * sum(recur) <= len(cells) or row[0] == "":
            return
        sure = all(recur) and values[0] == 1
    else:
        # Words can be both names and levels, as a column "smoker" that holds "smoker" is.
        odd = any(map(spells_number, cells)) or len(set(cells)) < len(cells)
        found = verdicts(row, rest)
        sure = odd and (
            found.count(Verdict.FITS) > 2 * found.count(Verdict.NEW) or None not in values
        )
    doubt = (
        f"here seems to be no header: line {line} looks like data ({quoted(row, 5)}). If so, give "
        f"header=None (--header none). If it holds the names, give header={line} (--header {line})."
    )
    if sure:
        raise ValueError(f"t{doubt}")
    header.doubts.append(f"T{doubt}")


def _completes(upper: Row, rows: list[Row]) -> bool:
    """Whether a line supplies what the names below it lack: some are absent, or the same."""
    lower = rows[0]
    used = [c for c, column in enumerate(samples(rows[1:], len(lower))) if column.size]
    if filled(upper) < 2 or _is_note(upper) or len(upper) != len(lower):
        return False
    before, after = ([names[c] for c in used] for names in (lower, _joined([upper, lower])[0]))
    lacking = len(set(before)) < len(before) or "" in before[1:]
    lacking |= before[:1] == [""] and is_identifier_name(str(after[0]))
    return lacking and len(set(after) - {""}) > len(set(before) - {""})


def _aligned(rows: list[Row], ragged: bool) -> list[Row]:
    """The rows, with the first one padded so that it has a cell above each column."""
    names, rest = rows[0], rows[1:]
    if ragged:
        return [names + [""] * (max(map(len, rows)) - len(names)), *rest]
    # R leaves out the name above its row labels.
    one_more = all(len(row) == len(names) + 1 for row in rest) and any(r[-1] != "" for r in rest)
    if one_more and len(rest) > 1 and len({row[0] for row in rest}) == len(rest):
        return [["", *names], *rest]
    return rows


def _depth(rows: list[Row], places: list[int], header: Header) -> int:
    """How many lines the header takes. A line in doubt stays a subject, with a notice."""
    names, depth, doubtful = rows[0], 1, None
    last = min(_MOST_EXTRA_LINES, len(rows) - 2) if len(names) > 1 else 0
    columns = samples(rows[last + 1 :] if len(rows) > 3 * last else rows[2:], len(names))
    for at in range(1, last + 1):
        if len(rows) <= 3 * last:
            columns = samples(rows[at + 1 :], len(names))
        signs = _signs(names, rows[at], columns)
        if signs is None:
            break
        unusual = signs.wrong or (signs.headings + signs.new > 1 and len(rows) > 10)
        # Below several lines of names, pandas gives the name of its index a line of its own.
        index_name = at == depth > 1 and names[0] == "" and extent(rows[at]) == 1
        # Database clients draw a rule below the names, and a single dash may mean "no unit".
        dashes = _dashes(rows[at])
        if signs.conclusive or index_name or dashes > 2 or (dashes and signs.headings):
            depth, doubtful = at + 1, None
        elif doubtful is None and at == depth and (unusual or dashes):
            doubtful = at
    if depth > 1:
        below = "; ".join(
            f"line {places[at]} ({quoted(filter(None, rows[at]), 3)})" for at in range(1, depth)
        )
        header.notices.append(
            f"The header has {depth} lines. Line {places[0]} gives the names, and these are not "
            f"subjects: {below}. If they are, give {_exactly(places[0], places[0])}."
        )
    if doubtful is not None:
        header.doubts.append(
            f"Line {places[doubtful]} ({quoted(filter(None, rows[doubtful]), 3)}) is unlike the "
            "lines below it, and was kept as a subject. If it belongs to the header, give "
            f"{_exactly(places[0], places[doubtful])}, or header={places[doubtful]} if it holds "
            "the names."
        )
    return depth


def _exactly(first: int, last: int) -> str:
    return f"header=[{first}, {last}] (--header {first},{last})"


def _dashes(row: Row) -> int:
    """The longest run of dashes in a line that holds nothing else, or 0."""
    cells = [str(cell) for cell in row if cell != ""]
    return max(map(len, cells)) if all(map(_RULE.fullmatch, cells)) else 0


def _signs(names: Row, row: Row, columns: list[Sample]) -> _Signs | None:
    """What a row's cells say against its being a subject, or None if it fits the columns."""
    shared, words = Counter(names), set()
    headings = wrong = new = unjudged = fits = 0
    for c, (name, cell, column) in enumerate(zip(names, row, columns, strict=False)):
        verdict, text = column.judge(cell), str(cell)
        if cell in MISSING:
            headings += is_identifier_name(str(name)) and not column.has_gaps and filled(row) > 0
            continue
        spanned = (c > 0 and name == "") or names[c + 1 : c + 2] == [""] or shared[name] > 1
        # A tick box holds its own label or nothing.
        ticks = spanned and column.has_gaps and set(column.counts) <= {cell}
        if ticks and not spells_number(cell):
            headings += 1
        elif verdict is Verdict.FITS or (column.numbers and spells_number(cell)):
            fits += cell != name
        elif spanned and not (c and name == "" and not column.size) and verdict != Verdict.UNKNOWN:
            headings += 1
        elif is_answer(text) and not text.endswith("?"):
            new += text[0].isalnum()
        else:
            sign = bool(_HEADING.fullmatch(text)) or _echoes(str(name), text, column)
            sign |= _lists_levels(text, column)
            # A letter such as M or L is a level as often as a unit.
            sign &= len(text) > 1 or verdict is Verdict.WRONG_TYPE
            headings += sign
            wrong += verdict is Verdict.WRONG_TYPE
            words |= {text} if verdict is Verdict.WRONG_TYPE else set()
            new += verdict is Verdict.NEW and not sign
            unjudged += verdict is Verdict.UNKNOWN and not sign and column.size >= 3
    return None if 10 * fits > headings + wrong else _Signs(headings, len(words), new, unjudged)


def _lists_levels(cell: str, column: Sample) -> bool:
    """Whether a cell is a key to its column's codes, as "0 = no, 1 = yes" is."""
    codes = set(re.findall(r"(\w+) ?[=:] ?\w", cell))
    return len(codes & set(map(str, column.counts))) > 1


def _echoes(name: str, cell: str, column: Sample) -> bool:
    """Whether a cell restates the column's name, as none of the cells below it do."""

    def letters(text: object) -> str:
        return re.sub(r"[\W_]", "", str(text)).casefold()

    key = letters(name)
    restates = key == letters(cell) or (len(key) > 2 and key in letters(cell))
    return bool(key) and restates and not any(key in letters(other) for other in column.counts)


def _joined(lines: list[Row]) -> tuple[list[str], dict[int, tuple[str, int]]]:
    """The first line's names. One that spans columns is joined to the label below it in each."""
    names = [str(cell) for cell in lines[0]]
    parts: dict[int, tuple[str, int]] = {}
    for line in lines[1:]:
        labels = [str(line[c]) if c < len(line) else "" for c in range(len(names))]
        for c in range(1, len(names)):
            if not names[c] and labels[c] and labels[c - 1]:
                names[c] = names[c - 1]
        for name, run in itertools.groupby(range(len(names)), names.copy().__getitem__):
            group = list(run)
            if not name or len({labels[c] for c in group}) > 1:
                for place, c in enumerate(group):
                    names[c] = ": ".join(dict.fromkeys(filter(None, (name, labels[c]))))
                    parts |= {c: (labels[c], place + 1)} if name else {}
    return names, parts
