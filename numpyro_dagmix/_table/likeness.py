"""Whether a cell is like the others of its column, which tells a subject from a heading or note."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from functools import cached_property

from numpyro_dagmix._table.doubts import is_date
from numpyro_dagmix._table.table import Level
from numpyro_dagmix._table.values import MISSING, as_number

# Cells in their plain form. An empty cell is "".
Row = list[Level]

# What a subject may have in place of a number or a usual level.
_ANSWER = re.compile(
    r"(?i)(?:other|unknown|unsure|refused|declined|missing|pending|prefer|none|not|non|no|ex|don.t"
    r"|n[/.]?[adk]|dk|null|below|above|under|over)\b.*|[<>≤≥~]=? ?[\d.,]+|[\d.,]+\+|[-–—.?]+"
    r"|\.[a-z]|#[\w/]+[!?]|<? ?(?:blq|bdl|l?lo[dq])|k\. ?a\.|nsp|ns/nc|不明"
    r"|(?:unbekannt|keine?|wei(?:ß|ss) nicht|inconnue?|aucune?|ne sait|refus|desconocid[oa])\b.*"
)


class Likeness(Enum):
    """How a cell compares with the other cells of its column."""

    FITS = auto()
    NEW = auto()  # a label that no other row has, or a number far from the others
    WRONG_TYPE = auto()  # a word among numbers or dates
    UNKNOWN = auto()  # the cell is a gap or stands for one, or the column has no pattern


class Sample:
    """Some cells of a column, against which to judge another."""

    def __init__(self, cells: Iterable[Level]) -> None:
        self.counts = Counter(cell for cell in cells if cell not in MISSING)
        self.size = self.counts.total()

    @cached_property
    def numbers(self) -> list[float]:
        """The distinct numbers, if most cells hold one."""
        found = {cell: value for cell in self.counts if (value := as_number(cell)) is not None}
        most = 2 * sum(self.counts[cell] for cell in found) > self.size
        return list(found.values()) if most else []

    def judge(self, cell: Level) -> Likeness:
        if cell in self.counts:
            return Likeness.FITS
        if cell in MISSING or not self.size or is_answer(cell):
            return Likeness.UNKNOWN
        if self.numbers:
            if (value := as_number(cell)) is None:
                return Likeness.WRONG_TYPE
            low, high = min(self.numbers), max(self.numbers)
            reach = max(high - low, 1)
            return Likeness.FITS if low - reach <= value <= high + reach else Likeness.NEW
        some = list(self.counts)[-9:]
        if 2 * sum(map(is_date, some)) > len(some):
            return Likeness.FITS if is_date(cell) else Likeness.WRONG_TYPE
        patterns = set(map(_pattern, self.counts))
        if _pattern(cell) in patterns:
            return Likeness.FITS
        regular = self.size >= 3 and 2 * len(patterns) <= self.size
        return Likeness.NEW if regular else Likeness.UNKNOWN


def samples(rows: Sequence[Row], width: int) -> list[Sample]:
    return [Sample(row[c] if c < len(row) else "" for row in rows) for c in range(width)]


def compare(row: Row, others: Sequence[Row]) -> Counter[Likeness]:
    """How many of a row's cells have each likeness to the cells of other rows."""
    return Counter(map(Sample.judge, samples(others, len(row)), row))


def is_answer(cell: Level) -> bool:
    """Whether a cell reads like "other" or "not known". "No pain?" is a question."""
    return bool(_ANSWER.fullmatch(str(cell))) and not re.search(r" \w+\?$", str(cell))


def _pattern(cell: Level) -> str:
    """A cell with 0 for each run of digits: P7 and P12 have one pattern."""
    return re.sub(r"\d+", "0", str(cell))
