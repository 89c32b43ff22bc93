"""Each arm on its own: its baseline and its adjusted mean."""

import math

import numpy as np
import pandas as pd

from numpyro_dagmix._study.effects.regression import (
    Members,
    group_means,
    overall_means,
    row_weights,
    summarise,
)
from numpyro_dagmix._study.posterior import StudyPosterior

ARMS = pd.Index(["control", "treated"], name="arm")
MOST_LISTED_NUMBERS = 10  # a column with more distinct numbers gets a mean, and not a row for each


def _mean(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.average(values, weights=weights)) if weights.any() else math.nan


def arm_summaries(
    study: StudyPosterior, measure: str, groups: tuple[pd.Index, Members] | None = None
) -> pd.DataFrame:
    """A row for each arm, in all or within each of some groups: see `Study.arms`."""
    comparison = study.comparison
    if groups is None:
        members = np.ones((1, len(comparison.arm)), bool)
        means, index = overall_means(study, measure)[:, :1], ARMS
    else:
        members, index = groups[1], pd.MultiIndex.from_product([groups[0], ARMS])
        means = group_means(study, members, [comparison.scores_of(measure)])[0]
    found = summarise(means.swapaxes(0, 1).reshape(len(index), -1), index)
    cells = (members[:, None] & comparison.used).reshape(len(index), -1)
    found["raw"] = [_raw_mean(study, cell, measure) for cell in cells]
    found["rows"] = cells.sum(1)
    if comparison.outcome_level is not None:
        found["events"] = (cells & comparison.event_rows).sum(1)
    if comparison.unit is not None:
        found["units"] = [len(np.unique(comparison.unit[cell])) for cell in cells]
    levels = [comparison.control, comparison.treated] * len(members)
    found.insert(0, "level", pd.array(levels, dtype=object))
    return found


def _raw_mean(study: StudyPosterior, rows: np.ndarray, measure: str) -> float:
    weights = row_weights(study)[rows]
    return study.comparison.raw_mean(rows, weights, measure) if weights.any() else math.nan


def number_needed(average: pd.Series) -> dict[str, object]:
    """The reciprocals of a difference in risk and of its interval's ends (Altman 1998)."""
    sign = math.copysign(1, average["mean"])
    near, far = sorted([sign * average["lower"], sign * average["upper"]])
    return {
        "estimate": 1 / abs(average["mean"]) if average["mean"] else math.inf,
        "for_one": "more" if sign > 0 else "fewer",
        "lower": 1 / far if far > 0 else math.inf,
        "upper": 1 / near if near > 0 else math.inf,
        "opposite": -1 / near if near < 0 else math.nan,
    }


def baseline_table(study: StudyPosterior) -> pd.DataFrame:
    """The baseline columns by arm: see `Study.baseline_table`."""
    table, comparison, weights, found = study.baseline, study.comparison, row_weights(study), {}
    for column, codes, values in zip(
        table.columns, table.codes.T, study.covariates.values.T, strict=True
    ):
        arms = comparison.arm == np.arange(2)[:, None]
        if column.name in study.table.names:  # a column of the units counts each unit once
            order = np.argsort(codes < 0, kind="stable")
            cell = 3 * study.mixture_rows + comparison.arm
            arms &= np.isin(
                np.arange(len(cell)), order[np.unique(cell[order], return_index=True)[1]]
            )
        known = arms & (codes >= 0)
        words = any(isinstance(level, str) for level in column.levels)
        many = column.name in table.ordered and len(column.levels) > MOST_LISTED_NUMBERS
        if column.cuts is not None or (many and not words):
            means = [_mean(values[rows], weights[rows]) for rows in known]
            squares = [
                _mean((values[rows] - mean) ** 2, weights[rows])
                * rows.sum()
                / max(rows.sum() - 1, 1)
                for rows, mean in zip(known, means, strict=True)
            ]
            found[column.name, "mean"] = [*means, *known.sum(1)]
            found[column.name, "sd"] = [*np.sqrt(squares), *known.sum(1)]
        else:
            for code, level in enumerate(column.levels):
                shares = [_mean(codes[rows] == code, weights[rows]) for rows in known]
                found[column.name, f"= {level}"] = [*shares, *(known & (codes == code)).sum(1)]
        if (arms & ~known).any():
            shares = [_mean(codes[rows] < 0, weights[rows]) for rows in arms]
            found[column.name, "missing"] = [*shares, *(arms & ~known).sum(1)]
    index = pd.MultiIndex.from_tuples(found, names=["column", "statistic"])
    return pd.DataFrame(found.values(), index, [*ARMS, *(f"{arm}_rows" for arm in ARMS)])
