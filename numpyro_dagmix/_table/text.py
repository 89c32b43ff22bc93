"""From lines of delimited text to a grid of cells."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from numpyro_dagmix._table.content import CHUNK_BYTES, File
from numpyro_dagmix._table.decoding import text_lines
from numpyro_dagmix._table.header import SAMPLE_ROWS, Grid, Line
from numpyro_dagmix._words import keyword

# In order of preference: commas also turn up inside cells, as decimal marks.
_SEPARATORS = "\t;|,"
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# How R's write.table begins.
_QUOTED_NAMES = re.compile(r'"[^"\n]*"(?:\n"[^"\n]*" \S| ")')


def text_grid(file: File) -> Grid:
    """The lines of delimited text, each split into cells."""
    lines, head, size = text_lines(file), [], 0
    for line in lines:
        head.append(line)
        if (size := size + len(line)) > CHUNK_BYTES:
            break
    separator = _checked_separator(file.options.separator)
    # Excel's own way to name the separator.
    if declared := re.match(r'(?i)"?sep=(.)"?[\t;|,]*\n', "".join(head[:1])):
        separator, head[0] = separator or declared[1], "\n"
    sample, lines = "".join(head), itertools.chain(head, lines)
    separator = separator or _find_separator(sample)
    if separator == " " and _QUOTED_NAMES.match(sample):
        lines = (line.replace('\\"', '""') for line in lines)
    return Grid(_rows(lines, separator), separator)


def _checked_separator(separator: str | None) -> str | None:
    if separator is None:
        return None
    separator = _SEPARATOR_NAMES.get(str(separator), str(separator))
    if len(separator) != 1 or separator in '"\r\n':
        raise ValueError(
            f"{keyword('separator')} must be one character, 'tab' or 'space'; got {separator!r}."
        )
    return separator


def _find_separator(text: str) -> str:
    """The separator that splits the most lines into one number of cells.

    CleverCSV would split "Weight, kg;Height, m" above "70,5;1,8" at its commas.
    """

    def widths(separator: str) -> list[int]:
        lines = io.StringIO(text.replace('\\"', '""') if separator == " " else text)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        try:
            return [len(row) for row in itertools.islice(filter(None, reader), SAMPLE_ROWS)]
        except csv.Error:
            return []

    def agreement(separator: str) -> float:
        found = widths(separator)
        split = Counter(width for width in found if width > 1)
        return max(split.values(), default=0) / max(len(found), 1)

    best = max(_SEPARATORS, key=agreement)
    first, *rest = widths(" ") or [0]
    # R gives its row labels no name.
    spaced = set(rest) <= {first} and first > 1 or set(rest) == {first + 1}
    if spaced and _QUOTED_NAMES.match(text):
        return " "
    if agreement(best) > 0:
        return " " if spaced and first > 2 and widths(best)[0] == 1 else best
    # Two words a line are more likely one column of labels.
    return " " if spaced and first > 1 and re.search(r"\S +\S+ +\S|\d +\d", text) else ","


def _rows(lines: Iterator[str], separator: str) -> Iterator[Line]:
    # Stray spaces may follow a closing quote, which rules out the reader's strict mode. A last
    # line of our own shows whether a quote was left open.
    reader = csv.reader(itertools.chain(lines, ["\0"]), delimiter=separator, skipinitialspace=True)
    place = 1
    try:
        for cells in reader:
            if cells == ["\0"]:
                return
            if cells and cells[-1].endswith("\0"):
                break
            if reader.line_num > place and _swallows_rows(cells, separator):
                break
            yield place, cells
            place = reader.line_num + 1
    except csv.Error:
        pass
    raise ValueError(f'line {place} opens a quote (") that is not closed. Close or remove it.')


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell holds whole rows, as it does between two stray quotes."""
    inner = [line for cell in cells for line in cell.split("\n")[1:-1]]
    return len(cells) > 2 and any(line.count(separator) == len(cells) - 1 for line in inner)
