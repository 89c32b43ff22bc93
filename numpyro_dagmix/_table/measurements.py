"""Measurements that are written with a unit or as a limit: 65.9%, $14,374, 70 kg and <5."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from numpyro_dagmix._table.table import Level
from numpyro_dagmix._table.units import CURRENCIES
from numpyro_dagmix._table.values import numbers, plain, spells_number
from numpyro_dagmix._words import brief, first_few

_CURRENCY = rf"[A-Z]{{0,2}}[{CURRENCIES}]"
_WRITTEN = re.compile(
    rf"(?P<limit>[<>]=?|[≤≥])? ?(?P<sign>[-−+]?)(?P<prefix>{_CURRENCY})? ?"
    r"(?P<digits>[-−+]?[.,]?\d(?:[\d.,'’ ]*\d)?(?:[eE][-+]?\d+)?)(?P<plus>\+)?"
    rf"(?P<suffix> ?[%{CURRENCIES}]| [^\W\d]{{1,7}}(?:/\w{{1,4}})?)?"
)


class Measurement(NamedTuple):
    """The parts of one cell."""

    digits: Level
    unit: str = ""  # a currency, a percent sign, a short word, or nothing
    limit: str = ""  # "<", "<=", ">", ">=" or nothing

    def has_unit(self, unit: str) -> bool:
        """Whether the cell is in this unit, in the singular or the plural."""
        shorter, longer = sorted((self.unit, unit), key=len)
        return longer == shorter or (len(shorter) > 1 and longer == f"{shorter}s")


def split_measurement(cell: Level) -> Measurement | None:
    """A cell's number with any unit and limit, or None if it holds something else."""
    if spells_number(cell):
        return Measurement(cell)
    # Accountants put a negative amount in brackets.
    text = re.sub(rf"^\((.*[{CURRENCIES}].*)\)$", r"-\1", str(cell))
    if not (found := _WRITTEN.fullmatch(text)) or (found["prefix"] and found["suffix"]):
        return None
    digits, unit = found["sign"] + found["digits"], found["prefix"] or found["suffix"] or ""
    limit = ">=" if found["plus"] else (found["limit"] or "").replace("≤", "<=").replace("≥", ">=")
    return Measurement(digits, unit.strip(), limit) if spells_number(digits) else None


def is_currency(unit: str) -> bool:
    return bool(re.fullmatch(_CURRENCY, unit))


def with_unit(value: Level, unit: str) -> str:
    """A number as it is written with a unit: $5, 5% or 5 kg."""
    if is_currency(unit):
        return f"{unit}{value}"
    return f"{value}{unit}" if unit in ("", "%") else f"{value} {unit}"


def measured_values(
    parts: Sequence[Measurement], decimal: str | None, name: str
) -> list[float | None]:
    """The number that each cell of a column stands for, or None if its marks do not fit."""
    digits, units = [part.digits for part in parts], {part.unit for part in parts}
    # Money seldom has three decimals, so the mark in $14,374 or 14.374 € sets off thousands.
    if decimal is None and any(map(is_currency, units)):
        has_comma = any("," in str(text) for text in digits)
        decimal = "." if has_comma else "," if "€" in units else None
    parsed = numbers(digits, decimal, name)
    return [
        None if value is None else _beyond(value, part.limit)
        for value, part in zip(parsed, parts, strict=True)
    ]


def _beyond(value: float, limit: str) -> float:
    """The value taken for a result beyond a limit: half a lower limit, or else the limit."""
    if limit.startswith("<") and value > 0:
        return value / 2
    # The least step past the limit puts >200 above a cut at 200.
    steps = {"<": -math.inf, ">": math.inf}
    return math.nextafter(value, steps[limit]) if limit in steps else value


def about_limits(cells: Sequence[Level], values: Sequence[float], num_rows: int) -> str:
    """What was made of cells such as <5, as the predicate of a sentence about their column."""
    readings = (
        f"{brief(cell)} as {plain(float(f'{value:.12g}'))}"
        for cell, value in zip(cells, values, strict=True)
    )
    return (
        f"gives only a limit in {num_rows:,} of its rows. A value below a limit is taken as half "
        f"of it, and one above a limit as the limit: {first_few(readings, 5)}. For another rule, "
        "replace those cells with numbers."
    )
