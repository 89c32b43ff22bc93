"""A line of cells, and how well each cell fits the column that other lines make."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from functools import cached_property, lru_cache
from typing import Any

from numpyro_dagmix._table.kinds import is_date
from numpyro_dagmix._table.table import Level
from numpyro_dagmix._table.values import MISSING, number

# A row's line number in the file, and its cells. An empty cell is "".
Line = tuple[int, Sequence[Any]]
# Cells in their plain form.
Row = list[Level]
# The first and last (row, column) of a worksheet's merged cells, from 0.
Merged = tuple[tuple[int, int], tuple[int, int]]

SAMPLE_ROWS = 200
# What a subject may have in place of a number or a usual level.
_ANSWER = re.compile(
    r"(?i)(?:other|unknown|unsure|refused|declined|missing|pending|prefer|none|not|non|no|ex|don.t"
    r"|n[/.]?[adk]|dk|null|below|above|under|over)\b.*|[<>≤≥~]=? ?[\d.,]+|[\d.,]+\+|[-–—.?]+"
    r"|\.[a-z]|#[\w/]+[!?]|<? ?(?:blq|bdl|l?lo[dq])|k\. ?a\.|nsp|ns/nc|不明"
    r"|(?:unbekannt|keine?|wei(?:ß|ss) nicht|inconnue?|aucune?|ne sait|refus|desconocid[oa])\b.*"
)


class Verdict(Enum):
    FITS = auto()
    NEW = auto()  # a label that no other row has, or a number far from the others
    WRONG_TYPE = auto()  # a word among numbers or dates
    UNKNOWN = auto()  # the cell is empty, or the column has no pattern


class Sample:
    """Some cells of a column."""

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


@lru_cache(maxsize=2**16)
def as_number(cell: Level) -> float | None:
    """A cell's number under either decimal mark. Here 007 is one too."""
    if isinstance(cell, str) and cell.isdecimal():
        return float(cell)
    value = number(cell)
    return number(cell, ",") if value is None else value


def _pattern(cell: Level) -> str:
    """P7 and P12 have one pattern, as have 5 mg and 10 mg."""
    return re.sub(r"\d+", "0", str(cell))


def is_answer(cell: Level) -> bool:
    return bool(_ANSWER.fullmatch(str(cell)))


def is_blank(cells: Iterable[Any]) -> bool:
    for cell in cells:  # noqa: SIM110 (this runs for every line, and a generator is slower)
        if not isinstance(cell, str) or cell.strip():
            return False
    return True


def extent(row: Sequence[Level]) -> int:
    return max((place + 1 for place, cell in enumerate(row) if cell != ""), default=0)


def filled(row: Sequence[Level]) -> int:
    return len(row) - row.count("")
