"""Each arm on its own: its baseline, its adjusted mean and its survival curve."""

import math

import numpy as np
import pandas as pd
from jaxtyping import Float

from numpyro_dagmix._queries.subgroups import subgroup_draws
from numpyro_dagmix._study.design.censoring import aalen_johansen
from numpyro_dagmix._study.design.comparison import Comparison
from numpyro_dagmix._study.design.doubts import event_rows
from numpyro_dagmix._study.effects.expectations import Scores, for_each_block, num_draws
from numpyro_dagmix._study.effects.measures import scores_of
from numpyro_dagmix._study.effects.new_subjects import new_batches
from numpyro_dagmix._study.effects.regression import (
    COLUMNS,
    Members,
    group_means,
    overall_means,
    row_weights,
    subgroup_means,
    summarise,
)
from numpyro_dagmix._study.posterior import StudyPosterior
from numpyro_dagmix._table.read import TableLike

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
        means = group_means(study, members, [scores_of(comparison, measure)])[0]
    found = summarise(means.swapaxes(0, 1).reshape(len(index), -1), index)
    cells = (members[:, None] & comparison.used).reshape(len(index), -1)
    found["raw"] = [_raw_mean(study, cell, measure) for cell in cells]
    found["rows"] = cells.sum(1)
    if comparison.outcome_level is not None:
        found["events"] = (cells & event_rows(comparison)).sum(1)
    if comparison.unit is not None:
        found["units"] = [len(np.unique(comparison.unit[cell])) for cell in cells]
    levels = [comparison.control, comparison.treated] * len(members)
    found.insert(0, "level", pd.array(levels, dtype=object))
    return found


def _raw_mean(study: StudyPosterior, rows: np.ndarray, measure: str) -> float:
    """The mean outcome of some rows of one arm, or their cumulative incidence."""
    comparison, weights = study.comparison, row_weights(study)[rows]
    if comparison.follow_up is None or not weights.any():
        return _mean(comparison.observed[rows], weights)
    curve = aalen_johansen(comparison.times_of(rows), weights)
    when, masses = curve.drops(comparison.horizon)
    if measure == "restricted_mean":
        return float(comparison.horizon - masses @ (comparison.horizon - when))
    return float(masses.sum())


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


def _survival_scores(comparison: Comparison) -> list[Scores]:
    """For each cut, the scores whose mean is the chance of being free of the event then."""
    if comparison.time is None:
        raise ValueError("Survival curves need a time to an event: give time= to estimate_effect.")
    return list(np.triu(np.ones((len(comparison.cuts), len(comparison.scores))), 1))


def _curve(
    comparison: Comparison,
    draws: Float[np.ndarray, "cut 2 draw"],
    weights: Float[np.ndarray, "2 row"] | None,
) -> pd.DataFrame:
    """Both arms' curves. `weights` has the rows' chances of belonging and their survey weights."""
    cuts, parts = np.array(comparison.cuts), []
    times = cuts if cuts[0] == 0 else np.append(0, cuts)
    for arm, level in enumerate([comparison.control, comparison.treated]):
        own = np.vstack([np.ones((len(times) - len(cuts), draws.shape[-1])), draws[:, arm]])
        part = summarise(own, pd.RangeIndex(len(times)))[COLUMNS[:4]]
        keys = pd.DataFrame({"arm": ARMS[arm], "level": [level] * len(times), "time": times})
        part = keys.join(part)
        if comparison.competing_levels:
            part["cumulative_incidence"] = 1 - part["mean"]
        if weights is not None:
            rows = comparison.used[arm] & (weights[0] > 0)
            follow_up = np.asarray(comparison.follow_up)[rows]
            curve = aalen_johansen(comparison.times_of(rows), weights.prod(0)[rows])
            followed = follow_up >= times[:, None]
            part["kaplan_meier"] = np.where(followed.any(1), curve.at(times), np.nan)
            part["at_risk"] = (followed @ weights[0, rows]).round().astype(int)
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def _stacked(labels: pd.Index, curves: list[pd.DataFrame]) -> pd.DataFrame:
    """The curves one after another, with each line labelled by its group."""
    if not curves:
        return pd.DataFrame(index=labels, columns=["arm", "level", "time", *COLUMNS[:4]])
    return pd.concat(curves).set_axis(labels.repeat(len(curves[0])))


def group_curves(study: StudyPosterior, labels: pd.Index, members: Members) -> pd.DataFrame:
    """The arms' survival curves in each of some groups of rows."""
    means = group_means(study, members, _survival_scores(study.comparison))
    curves = [
        _curve(study.comparison, means[:, :, group], np.array([rows, row_weights(study)]))
        for group, rows in enumerate(members)
    ]
    return _stacked(labels, curves)


def subgroup_curves(study: StudyPosterior) -> pd.DataFrame:
    """The arms' survival curves in each subgroup. A row counts by its chance of being a member."""
    means = subgroup_means(study, _survival_scores(study.comparison))
    subgroups = subgroup_draws(study)
    chances = subgroups.membership[study.mixture_rows].T
    curves = [
        _curve(study.comparison, means[:, :, k, held], np.array([chances[k], row_weights(study)]))
        for k, held in enumerate(subgroups.held.T)
    ]
    return _stacked(pd.RangeIndex(len(curves), name="subgroup"), curves)


def subject_curves(study: StudyPosterior, rows: TableLike) -> pd.DataFrame:
    """Each new row's survival curves under the two treatments."""
    quantities, parts = _survival_scores(study.comparison), []
    for batch in new_batches(study, rows, 2 * len(quantities)):
        found = np.empty((len(batch.subjects.keys), len(quantities), 2, num_draws(study)), "f")

        def use(rows: slice, draws: slice, means: np.ndarray, into: np.ndarray = found) -> None:
            into[rows, ..., draws] = means.transpose(3, 0, 2, 1)

        for_each_block(study, batch.subjects, quantities, use)
        curves = [_curve(study.comparison, draws, None) for draws in batch.by_row(found)]
        parts.append(_stacked(batch.index, curves))
    return pd.concat(parts) if parts else _stacked(pd.Index([]), [])
