"""Each subgroup's mean of the columns that are numbers or have an order."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from numpyro_dagmix._queries.monte_carlo import LEAST_POINTS
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._xla.arrays import blocks

MOST_LABELS = 10**8  # that are read. A longer table's means use evenly spaced draws.
MOST_RANKS = 20  # text with more levels is in order only because it numbers sites or subjects


def column_values(table: Table) -> dict[str, Float[np.ndarray, " row"]]:
    """The values of each numeric or ordered column, or NaN. Ordered text counts 1, 2, 3 and on."""
    found = {}
    for column, codes in zip(table.columns, table.codes.T, strict=True):
        if column.name in table.numbers:
            found[column.name] = table.numbers[column.name].astype(float)
        elif column.cuts is None and column.name in table.ordered:
            if not any(isinstance(level, str) for level in column.levels):
                found[column.name] = np.array([*column.levels, np.nan], float)[codes]
            elif len(column.levels) <= MOST_RANKS:
                found[column.name] = np.where(codes < 0, np.nan, codes + 1.0)
    return found


def group_means(
    table: Table,
    row_weights: Float[np.ndarray, " row"],
    held: Bool[np.ndarray, "draw subgroup"],
    labels: Callable[[np.ndarray], Int[np.ndarray, "chosen row"]],
) -> pd.DataFrame:
    """The table that `Subgroups.means` describes, from each row's `labels` in chosen draws.

    Given a draw, a mean has Student's law about that of the members' observed values.
    """
    columns, weights = column_values(table), row_weights[:, None]
    values = np.reshape(list(columns.values()), (len(columns), len(weights))).T
    seen = weights * np.isfinite(values)
    ends = np.fmin.reduce(values), np.fmax.reduce(values)
    with np.errstate(invalid="ignore", divide="ignore"):
        overall = np.nansum(weights * values, 0) / seen.sum(0)
        centred = np.nan_to_num(values - overall)
        moments = np.hstack([seen, seen * centred, seen * centred**2])
        frames = []
        for subgroup, draws in enumerate(map(np.flatnonzero, held.T)):
            draws = draws[:: math.ceil(len(draws) * len(values) / MOST_LABELS)]
            spans = blocks(len(draws), len(values))
            sums = np.concatenate([(labels(draws[span]) == subgroup) @ moments for span in spans])
            size, total, squares = np.split(sums, 3, 1)
            means, freedom = total / size, np.maximum(size - 1, 1)
            errors = np.sqrt(np.maximum(squares / size - means**2, 0) / freedom)
            shape = math.ceil(LEAST_POINTS / len(size)), *size.shape
            noise = np.random.default_rng(0).standard_t(freedom, shape)
            points = pd.DataFrame(np.concatenate(overall + means + errors * noise).clip(*ends))
            summary = {
                "subgroup": subgroup,
                "column": list(columns),
                "mean": overall + pd.DataFrame(means).mean(),
                "lower": points.quantile(0.025),
                "upper": points.quantile(0.975),
                "overall": overall,
                "sd": np.sqrt(pd.DataFrame(size * errors**2).mean()),
            }
            frames.append(pd.DataFrame(summary))
    return pd.concat(frames, ignore_index=True)
