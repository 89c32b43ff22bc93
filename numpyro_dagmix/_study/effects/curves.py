"""The arms' survival curves, for groups of rows and for new subjects."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from numpyro_dagmix._queries.subgroups import subgroup_draws
from numpyro_dagmix._study.design.censoring import aalen_johansen
from numpyro_dagmix._study.effects.arms import ARMS
from numpyro_dagmix._study.effects.expectations import for_each_block, num_draws
from numpyro_dagmix._study.effects.new_subjects import new_batches
from numpyro_dagmix._study.effects.regression import (
    COLUMNS,
    Members,
    group_means,
    row_weights,
    subgroup_means,
    summarise,
)
from numpyro_dagmix._study.outcomes.survival import Survival
from numpyro_dagmix._study.posterior import StudyPosterior
from numpyro_dagmix._table.read import TableLike


def _curve(
    comparison: Survival,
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
            follow_up = comparison.follow_up[rows]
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
    comparison = Survival.of(study.comparison)
    means = group_means(study, members, comparison.curve_scores)
    curves = [
        _curve(comparison, means[:, :, group], np.array([rows, row_weights(study)]))
        for group, rows in enumerate(members)
    ]
    return _stacked(labels, curves)


def subgroup_curves(study: StudyPosterior) -> pd.DataFrame:
    """The arms' survival curves in each subgroup. A row counts by its chance of being a member."""
    comparison = Survival.of(study.comparison)
    means = subgroup_means(study, comparison.curve_scores)
    subgroups = subgroup_draws(study)
    chances = subgroups.membership[study.mixture_rows].T
    curves = [
        _curve(comparison, means[:, :, k, held], np.array([chances[k], row_weights(study)]))
        for k, held in enumerate(subgroups.held.T)
    ]
    return _stacked(pd.RangeIndex(len(curves), name="subgroup"), curves)


def subject_curves(study: StudyPosterior, rows: TableLike) -> pd.DataFrame:
    """Each new row's survival curves under the two treatments."""
    comparison = Survival.of(study.comparison)
    quantities, parts = comparison.curve_scores, []
    for batch in new_batches(study, rows, 2 * len(quantities)):
        found = np.empty((len(batch.subjects.keys), len(quantities), 2, num_draws(study)), "f")

        def use(rows: slice, draws: slice, means: np.ndarray, into: np.ndarray = found) -> None:
            into[rows, ..., draws] = means.transpose(3, 0, 2, 1)

        for_each_block(study, batch.subjects, quantities, use)
        curves = [_curve(comparison, draws, None) for draws in batch.by_row(found)]
        parts.append(_stacked(batch.index, curves))
    return pd.concat(parts) if parts else _stacked(pd.Index([]), [])
