"""Outside columns by subgroup, corrected for misclassification.

Averaging over each subgroup's likeliest members blurs the subgroups together. The correction is
that of Bolck, Croon and Hagenaars (2004), with proportional assignment and a sandwich variance
(Vermunt 2010), which comes to a regression of the column on the memberships. The variance also
allows for the doubt about the subgroups themselves, which the draws show.
"""

import math

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtri

from numpyro_dagmix._posterior.summaries.matching import NO_SUBGROUP
from numpyro_dagmix._posterior.summaries.subgroups import SubgroupDraws
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import quoted
from numpyro_dagmix._xla.arrays import blocks

MOST_LEVELS = 50
MOST_DRAWS, MOST_LABELS = 1000, 2 * 10**7  # behind the doubt about the subgroups
NORMAL_QUANTILE = ndtri(0.975)
SUMMARIES = ["mean", "lower", "upper", "overall"]
SUMMARIES += ["difference", "difference_lower", "difference_upper"]


def outside_columns(frame: object, table: Table) -> pd.DataFrame:
    """The user's columns, checked, with their rows in the order of the fitted table's."""
    if isinstance(frame, Table):
        frame = _values_of(frame)
    elif isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame) or not frame.shape[1]:
        raise ValueError('frame must be a data frame with some columns, such as data[["income"]].')
    if inside := [name for name in frame if str(name) in table.names]:
        raise ValueError(
            f"frame: the subgroups were found from {quoted(inside)}, so no correction is due. Use "
            "means() or profiles() for the fitted columns, and pass only others here."
        )
    if frame.index.equals(table.index):
        return frame
    if not (frame.index.is_unique and table.index.isin(frame.index).all()):
        raise ValueError(
            "frame must have one row for each subject, under the labels of the fitted table. If "
            "its rows are in the same order, pass frame.set_axis(fit.table.index)."
        )
    return frame.reindex(table.index)


def _values_of(table: Table) -> pd.DataFrame:
    """A table's columns, as numbers where they were read as quantities."""
    frame = table.to_frame()
    for column in table.columns:
        if column.name in table.numbers:
            frame[column.name] = table.numbers[column.name]
        elif column.name in table.ordered and not any(isinstance(x, str) for x in column.levels):
            frame[column.name] = frame[column.name].astype(float)
    return frame


def summarise(subgroups: SubgroupDraws, frame: pd.DataFrame) -> pd.DataFrame:
    """The table that `Subgroups.summarise` describes."""
    parts = []
    for name, cells in frame.items():
        levels, values = _as_numbers(name, cells)
        regression = _Regression(subgroups, np.isfinite(values[0]), name)
        for level, outcome in zip(levels, values, strict=True):
            found = regression.summary(np.nan_to_num(outcome))
            labels = {"column": name, "level": pd.Series([level] * len(found), dtype=object)}
            parts.append(pd.DataFrame({"subgroup": found.index, **labels}).join(found))
    return pd.concat(parts).sort_values("subgroup", kind="stable", ignore_index=True)


def _as_numbers(
    name: object, cells: pd.Series
) -> tuple[list[object], Float[np.ndarray, "level row"]]:
    """A numeric column as it is, under the level None; any other as an indicator of each level."""
    cells = cells.infer_objects()
    if pd.api.types.is_numeric_dtype(cells) and not pd.api.types.is_bool_dtype(cells):
        return [None], cells.to_numpy(float, na_value=np.nan)[None]
    labels = pd.Categorical(cells).remove_unused_categories()
    if not 0 < len(labels.categories) <= MOST_LEVELS:
        raise ValueError(
            f"frame: {name!r} has {len(labels.categories):,} different labels, and from 1 to "
            f"{MOST_LEVELS} can be summarised. Leave it out, merge some, or convert it to numbers."
        )
    indicators = labels.codes == np.arange(len(labels.categories))[:, None]
    return labels.categories.tolist(), np.where(labels.codes < 0, np.nan, indicators)


class _Regression:
    """The weighted least squares of an outcome on the memberships of the rows that have it."""

    def __init__(self, subgroups: SubgroupDraws, seen: np.ndarray, name: object) -> None:
        totals = subgroups.membership.sum(1)
        # A row's chance of being in no subgroup only lowers its weight.
        self.chances = subgroups.membership / np.maximum(totals, 1e-12)[:, None]
        self.weights = subgroups.row_weights * seen
        weighted = self.chances.T * self.weights * totals
        gram = weighted @ self.chances
        if np.linalg.matrix_rank(gram) < len(gram):
            raise ValueError(
                f"frame: {name!r} has too few values to tell the subgroups apart. Leave it out."
            )
        self.influence: Float[np.ndarray, "subgroup row"] = np.linalg.solve(gram, weighted)
        held = subgroups.held.sum(1)
        draws = np.flatnonzero(held == held.max())
        most = min(MOST_DRAWS, max(MOST_LABELS // len(totals), 100))
        self.labels = subgroups.labels(draws[:: math.ceil(len(draws) / most)])

    def summary(self, outcome: Float[np.ndarray, " row"]) -> pd.DataFrame:
        """Each subgroup's mean, and its difference from subgroup 0, with their intervals."""
        means, count = self.influence @ outcome, len(self.influence)
        contrasts = np.vstack([np.eye(count), np.eye(count) - np.eye(count)[0]])
        variances = self._variances(contrasts @ self.influence, outcome, means)
        is_share = np.isin(outcome, (0, 1)).all()
        if is_share:
            # A rare level would have next to no variance, so it has at least that of two events.
            squares = (self.influence**2).sum(1)
            variances = np.maximum(variances, contrasts**2 @ (2 * squares**2))
        estimates, margins = contrasts @ means, NORMAL_QUANTILE * np.sqrt(variances)
        own, gaps = np.split(np.array([estimates, estimates - margins, estimates + margins]), 2, 1)
        if is_share:
            own, gaps = own.clip(0, 1), gaps.clip(-1, 1)
            gaps[0] = own[0] - own[0, 0]
        overall = np.full(count, np.average(outcome, weights=self.weights))
        return pd.DataFrame(dict(zip(SUMMARIES, [*own, overall, *gaps], strict=True)))

    def _variances(
        self,
        influence: Float[np.ndarray, "item row"],
        outcome: Float[np.ndarray, " row"],
        means: Float[np.ndarray, " subgroup"],
    ) -> Float[np.ndarray, " item"]:
        """The sandwich, which takes rows to be misclassified independently, and what it misses.

        Doubt about the subgroups moves many rows together, so the estimates vary more over the
        draws' labels than the sum of the single rows' variances.
        """
        fitted = self.chances @ means
        leverage = np.minimum((self.chances * self.influence.T).sum(1), 0.99)
        sandwich = influence**2 @ ((outcome - fitted) ** 2 / (1 - leverage))
        together, singly = np.zeros(len(influence)), np.zeros(len(outcome))
        for span in blocks(len(self.labels), len(outcome)):
            labels = self.labels[span]
            errors = np.where(labels == NO_SUBGROUP, 0, means[labels] - fitted)
            together += ((errors @ influence.T) ** 2).sum(0)
            singly += (errors**2).sum(0)
        return sandwich + np.maximum(together - influence**2 @ singly, 0) / len(self.labels)
