"""The rows of a forest plot, which the page draws as a table."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_dagmix._report.findings import Findings
from numpyro_dagmix._report.style import INK, colour


class Entry(NamedTuple):
    name: str
    size: int
    summary: pd.Series  # whose first value is the estimate
    heading: str = ""  # of the rows from this one on
    ink: str = INK


class Row(NamedTuple):
    name: str
    size: int
    heading: str
    ink: str
    estimate: str
    interval: str
    p_positive: float
    bar: list[float]  # where no effect, the estimate and its two ends lie, on a scale to 100


def forest(entries: list[Entry], number: Callable[[float], str], ratio: bool = False) -> list[Row]:
    if not entries:
        return []
    summaries = [entry.summary for entry in entries]
    values = np.array([[ratio, s.iloc[0], s["lower"], s["upper"]] for s in summaries], float)
    places = np.nan_to_num(np.log(values) if ratio else values)
    bars = (4 + 92 * (places - places.min()) / (np.ptp(places) or 1)).round(1).tolist()
    return [
        Row(
            name,
            size,
            heading,
            ink,
            number(centre),
            f"{number(lower)} to {number(upper)}",
            summary["p_positive"],
            bar,
        )
        for (name, size, summary, heading, ink), (_, centre, lower, upper), bar in zip(
            entries, values, bars, strict=True
        )
    ]


def fit_rows(findings: Findings) -> list[Row]:
    entries = [
        Entry(name, size, row, ink=colour(place - 1) if name.startswith("Subgroup") else INK)
        for place, (name, size, row) in enumerate(findings.estimates())
    ]
    return forest(entries, findings.number, findings.ratio)
