"""Which lines of a grid are its header, and the names that they give.

The names are on the first line that spans the table. Lines of units or labels may follow it. A
line that is neither plainly such a line nor plainly a subject is refused by its number.
"""

import itertools
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from numpyro_dagmix._table.choices import HeaderOption
from numpyro_dagmix._table.doubts import is_date
from numpyro_dagmix._table.likeness import Likeness, Row, Sample, compare, is_answer, samples
from numpyro_dagmix._table.values import MISSING, number, plain, spells_number
from numpyro_dagmix._words import brief, keyword, quoted

# A row's line number in the file, and its cells. An empty cell is "".
Line = tuple[int, Sequence[object]]
# The first and last (row, column) of a worksheet's merged cells, from 0.
Merged = tuple[tuple[int, int], tuple[int, int]]

SAMPLE_ROWS, _SAMPLE_CELLS = 200, 100_000
_MOST_NOTES, _MOST_EXTRA_LINES = 40, 4
# Units, questions, markup and types.
_HEADING = re.compile(
    r"(?i)\{.*\}|[(\[][^\d(-].*[)\]]|.+[?:]|%|°[cf]|[mµμnk]?[gml]|[cm]m|mm ?hg|bpm|lbs?|usd|eur"
    r"|[$€£]|(?:year|yr|month|week|day|hour|minute|second|point|unit)s?|[\w^µμ]+/(?:[mdµμ]?l|m\S?2)"
    r"|<\w+>|#[a-z][\w+ ]+|string|character|integer|int|float|numeric|factor|boolean|logical"
    r"|categorical|nominal|ordinal|continuous|discrete"
)
# A rule, as database clients draw below the names, or a dash for "no unit".
_RULE = re.compile(r":?(?:-+|=+|_+):?")
_YEAR = re.compile(r"(?:19|20)\d\d")


class Grid(NamedTuple):
    """Lines of cells, which can be taken once. A worksheet has no `separator`."""

    lines: Iterator[Line]
    separator: str | None = None
    merged: Sequence[Merged] = ()


@dataclass
class Header:
    """A grid's column names, and the lines below them that were taken in finding them."""

    exact: bool  # whether the user said where the subjects start
    names: list[str] = field(default_factory=list)
    below: list[Line] = field(default_factory=list)
    # For each column under a name that spans several: its own label, and its place among them.
    parts: dict[int, tuple[str, int]] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)


def find_header(grid: Grid, option: HeaderOption) -> Header:
    """The header among a grid's first lines, as `option` gives it or as their cells show it."""
    head, header = _head(grid.lines, option), Header(option is None or isinstance(option, tuple))
    kept = [at for at, (_, cells) in enumerate(head) if not is_blank(cells)]
    places = [head[at][0] for at in kept]
    rows = [[plain(cell) for cell in head[at][1]] for at in kept]
    if option is None:
        # A margin gets no name, and so is dropped.
        margin = min(next(c for c, cell in enumerate(row) if cell != "") for row in rows)
        header.names = [""] * margin + list(map(str, range(max(map(extent, rows)) - margin)))
        header.below = head
        return header
    top = _names_line(rows, kept) if option == "auto" else 0
    if option == "auto":
        header.notices += _check_is_header(rows[top], rows[top + 1 :], places[top])
        if top and kept[top - 1] == kept[top] - 1 and _completes(rows[top - 1], rows[top:]):
            top -= 1
    elif not header.exact and filled(rows[0]) == 1 and _is_names(rows[1:]):
        raise ValueError(
            f"{keyword('header')} counts lines from 1, and line {places[0]} has one cell "
            f"({_shown(rows[0])}). Give {keyword('header', places[1])} if that line has the names."
        )
    if top:
        text = brief(" ".join(str(cell) for cell in rows[0] if cell != ""))
        header.notices.append(
            f"Line {places[top]} was read as the header, and the text above it was left out: "
            f"{text}. Choose another line with {keyword('header')}."
        )
    rows, places = _aligned(rows[top:], ragged=grid.separator is None), places[top:]
    if isinstance(option, tuple):
        depth = max(1, sum(place <= option[-1] for place in places))
    elif (depth := _depth(rows, places)) > 1:
        below = ", ".join(f"line {place}" for place in places[1:depth])
        header.notices.append(
            f"The header has {depth} lines. Line {places[0]} gives the names, and these are not "
            f"subjects: {below}. If they are, give {keyword('header', [places[0]] * 2)}."
        )
    header.names, header.parts = _joined(rows[:depth])
    header.below = head[kept[top + depth - 1] + 1 :]
    return header


def is_blank(cells: Iterable[object]) -> bool:
    for cell in cells:  # noqa: SIM110 (this runs for every line, and a generator is slower)
        if not isinstance(cell, str) or cell.strip():
            return False
    return True


def extent(row: Sequence[object]) -> int:
    """How many cells a row has, up to its last that is not empty."""
    return max((place + 1 for place, cell in enumerate(row) if cell != ""), default=0)


def filled(row: Sequence[object]) -> int:
    return len(row) - row.count("")


def _shown(row: Row) -> str:
    return quoted((cell for cell in row if cell != ""), 4)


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
        raise ValueError(f"{keyword('header')}: the table is empty from line {first} on.")
    if not head:
        raise ValueError("the table is empty. It needs a header and at least one row.")
    return head


def _names_line(rows: list[Row], positions: list[int]) -> int:
    """The first row that spans the table, unless it is a note above a line of names."""
    lower = rows[len(rows) // 2 :]
    width = statistics.median_low(map(extent, lower))
    count = statistics.median_low(map(filled, lower))
    several = sum(extent(row) > 1 for row in rows) > len(rows) / 4
    step = statistics.median_low([b - a for a, b in itertools.pairwise(positions)] or [1])

    def spans(row: Row) -> bool:
        enough = 2 * filled(row) > count or (row[0] == "" and filled(row) == count - 1)
        lone = extent(row) == 1 and several
        return enough and not lone and extent(row) >= width and not str(row[0]).startswith("# ")

    def ends_notes(at: int) -> bool:
        apart = positions[at + 1] - positions[at] > step
        # Commas in a title give it more cells than the table has.
        long = extent(rows[at]) > max(map(len, rows[at + 1 :]))
        return apart or long or (_is_detail(rows[at]) and _is_detail(rows[top]))

    top = next((at for at, row in enumerate(rows) if spans(row)), 0)
    # Names that stop short, as R writes them above row labels, do not span the table.
    if top and _looks_like_data(rows[top], rows[top + 1 :]):
        counted = len(rows[top]) == 2 and rows[top][0] == "1"
        return top - 1 if filled(rows[top - 1]) > 1 or counted else top
    for at in range(top + 1, min(top + _MOST_NOTES, len(rows) - 1)):
        if _looks_like_data(rows[at], rows[at + 1 :]) and not str(rows[at][0]).endswith(":"):
            break
        top = at if ends_notes(at - 1) and _is_names(rows[at:]) else top
    return top


def _is_detail(row: Row) -> bool:
    """Whether a row is a key and its value, as in "Site:, Leeds" or "Audit, 2024"."""
    dated = sum(is_date(cell) or bool(_YEAR.fullmatch(str(cell))) for cell in row)
    return str(row[0]).endswith(":") or (filled(row) > 1 and dated == 1)


def _is_names(rows: list[Row]) -> bool:
    """Whether the first row has a word of its own above every column, and most stand out."""
    if len(rows) < 2:
        return False
    row, columns = rows[0], samples(rows[1:], len(rows[0]))
    if any(column.size and row[c] in MISSING for c, column in enumerate(columns) if c):
        return False
    found = list(map(Sample.judge, columns, row))
    odd = found.count(Likeness.WRONG_TYPE) + found.count(Likeness.NEW)
    words = Likeness.FITS not in found and not any(map(spells_number, row))
    return words and 1 < filled(row) < 2 * odd


def _looks_like_data(row: Row, rest: list[Row]) -> bool:
    found = compare(row, rest)
    fits = found[Likeness.FITS] + sum(cell in MISSING for cell in row if cell != "")
    fractions = sum(isinstance(number(cell), float) for cell in row)
    alike = fits > found[Likeness.NEW] and 2 * fits >= filled(row)
    return not found[Likeness.WRONG_TYPE] and (alike or 2 * fractions > filled(row))


def _check_is_header(row: Row, rest: list[Row], line: int) -> list[str]:
    """Refuse a line of names that looks like data. Those of an array get a notice instead."""
    values = [number(cell) for cell in row if cell != ""]
    # A line of words that recurs whole is refused later, as a repeated header.
    if not _looks_like_data(row, [other for other in rest if other != row or any(values)]):
        return []
    recurs = all(cell in s.counts for cell, s in zip(row, samples(rest, len(row)), strict=True))
    advice = (
        f"If there is none, give {keyword('header', None)}. If line {line} holds the names, give "
        f"{keyword('header', line)}."
    )
    # pandas names the columns of an array from 0, and people number items from 1.
    if len(values) > 1 and values == list(range(len(values))):
        return [f"Line {line} was read as the header. {advice}"] if recurs else []
    if len(values) > 1 and values == list(range(1, len(values) + 1)) and not recurs:
        return []
    raise ValueError(
        f"there seems to be no header: line {line} looks like data ({_shown(row)}). {advice}"
    )


def _completes(upper: Row, rows: list[Row]) -> bool:
    """Whether the line above the names tells apart some that are the same, or that are absent."""
    if filled(upper) < 2 or _is_detail(upper) or len(upper) != len(rows[0]):
        return False
    used = [c for c, column in enumerate(samples(rows[1:], len(upper))) if c and column.size]
    before, after = ({names[c] for c in used} for names in (rows[0], _joined([upper, rows[0]])[0]))
    return len(after - {""}) > len(before - {""})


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


def _depth(rows: list[Row], places: list[int]) -> int:
    """How many lines the header takes: all up to the last that is plainly one of headings."""
    names, depth, unlike = rows[0], 1, 0
    last = min(_MOST_EXTRA_LINES, len(rows) - 2) if len(names) > 1 else 0
    for at in range(1, last + 1):
        # Lines that may be headings too are left out of the sample, if it can spare them.
        row, below = rows[at], rows[(last if len(rows) > 3 * last else at) + 1 :]
        kind = _kind_of_line(names, row, samples(below, len(names)))
        # Below several lines of names, pandas gives the name of its index a line of its own.
        if kind == "headings" or (at == depth > 1 and names[0] == "" and extent(row) == 1):
            depth = at + 1
        elif kind == "subject":
            break
        elif kind == "unlike":
            unlike = at
    if unlike >= depth:
        first, line = places[0], places[unlike]
        raise ValueError(
            f"line {line} ({_shown(rows[unlike])}) is unlike the lines below it. If it belongs to "
            f"the header, give {keyword('header', [first, line])}, or {keyword('header', line)} if "
            "it holds the names. If it is a subject, give "
            f"{keyword('header', [first, places[depth - 1]])}."
        )
    return depth


def _kind_of_line(
    names: Row, row: Row, columns: list[Sample]
) -> Literal["subject", "headings", "unlike"] | None:
    """What a line below the names is, or None if its cells say too little."""
    if all(_RULE.fullmatch(str(cell)) for cell in row if cell != ""):
        return "headings"
    # Words among numbers count once each: one who does not know says so in the same words.
    fits, headings, words, new = 0, 0, set(), 0
    for c, (name, cell, column) in enumerate(zip(names, row, columns, strict=False)):
        likeness = column.judge(cell)
        spanned = (c > 0 and name == "") or names[c + 1 : c + 2] == [""] or names.count(name) > 1
        if cell in MISSING or (not spanned and is_answer(cell)):
            continue
        # A tick box holds its own label or nothing.
        if spanned and set(column.counts) <= {cell} and not spells_number(cell):
            headings += 1
        elif likeness is Likeness.FITS or (column.numbers and spells_number(cell)):
            fits += cell != name
        else:
            heading = spanned and likeness is not Likeness.UNKNOWN
            heading |= _is_heading(str(cell), str(name), column)
            headings += heading
            words |= {cell} if likeness is Likeness.WRONG_TYPE else set()
            new += likeness is Likeness.NEW and not heading
    against = headings + len(words)
    if 10 * fits > against:
        return "subject"
    # Without a heading, a full line of words may be the true names below a note.
    if against >= max(2, new / 2) and (headings or (not new and filled(row) < filled(names))):
        return "headings"
    enough_rows = max(column.size for column in columns) >= 6
    return "unlike" if words or (headings + new > 1 and enough_rows) else None


def _is_heading(cell: str, name: str, column: Sample) -> bool:
    """Whether a cell has a heading's form, or restates the name as no cell below it does."""

    def letters(text: object) -> str:
        return re.sub(r"[\W_]", "", str(text)).casefold()

    key = letters(name)
    restates = key == letters(cell) or (len(key) > 2 and key in letters(cell))
    restates = bool(key) and restates and not any(key in letters(c) for c in column.counts)
    # Among labels, a letter such as M or L is a level as often as a unit.
    return bool((len(cell) > 1 or column.numbers) and (restates or _HEADING.fullmatch(cell)))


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
