"""Outside columns by subgroup, corrected for misclassification.

Averaging over each subgroup's likeliest members blurs the subgroups together. The correction is
that of Bolck, Croon and Hagenaars (2004), with proportional assignment and a sandwich variance
(Vermunt 2010), which comes to a regression of the column on the rows' chances of the subgroups.
Each draw has its own chances, so the regression is pooled over draws, and the variance also allows
for how they differ.
"""

import math

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtri, softmax

from numpyro_dagmix._queries.counting import occupied
from numpyro_dagmix._queries.networks.marginals import Simulation
from numpyro_dagmix._queries.prediction import held_out_joints
from numpyro_dagmix._queries.subgroups import SubgroupDraws
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import quoted

MOST_LEVELS = 50
MOST_DRAWS, LEAST_DRAWS, MOST_CHANCES = 200, 10, 10**7  # a long table gets fewer draws
LEAST_INFORMATION = 0.5  # in rows, on any contrast of the subgroups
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
    parts, chances = [], subgroups.posterior.remember("chances", lambda: _chances(subgroups))
    for name, cells in frame.items():
        levels, values = _as_numbers(name, cells)
        regression = _Regression(chances, subgroups.row_weights * np.isfinite(values[0]), name)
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


def _chances(subgroups: SubgroupDraws) -> Float[np.ndarray, "draw row subgroup"]:
    """In some draws, each row's chance of each subgroup given its cells and all other rows.

    A draw in which a subgroup is absent or tiny says nothing of it, and has its members elsewhere.
    So draws are taken in proportion to the product of the subgroups' sizes.
    """
    posterior, shape = subgroups.posterior, (len(subgroups.row_weights), subgroups.count + 1)
    count = int(np.clip(MOST_CHANCES / math.prod(shape), LEAST_DRAWS, MOST_DRAWS))
    below = np.cumsum(softmax(np.log(subgroups.sizes + 1e-9).sum(1)))
    draws, turns = np.unique(
        np.searchsorted(below, (np.arange(count) + 0.5) / count), return_inverse=True
    )
    every, simulation = occupied(posterior), Simulation(0, len(draws))
    scores = np.full((len(draws), *shape), -np.inf)
    chosen = every.take(np.isin(every.draw, draws))
    for own, rows, found, _ in held_out_joints(posterior, chosen, simulation):
        # NO_SUBGROUP is -1, so its clusters go to the last place.
        place = np.searchsorted(draws, own.draw)[:, None], rows, subgroups.subgroup_of[own][:, None]
        np.logaddexp.at(scores, place, found)
    simulation.warn_if_used()
    return softmax(scores, 2)[turns, :, :-1]


class _Regression:
    """The weighted least squares of an outcome on the chances, over all draws and rows."""

    def __init__(
        self,
        chances: Float[np.ndarray, "draw row subgroup"],
        weights: Float[np.ndarray, " row"],
        name: object,
    ) -> None:
        # A row's chance of being in no subgroup only lowers its weight.
        self.weights, self.chances = weights, chances
        self.given_one = chances / np.maximum(chances.sum(2, keepdims=True), 1e-30)
        self.grams = np.array(
            [(own.T * weights) @ given for own, given in zip(chances, self.given_one, strict=True)]
        )
        gram = self.grams.mean(0)
        if np.linalg.eigvalsh(gram).min() < LEAST_INFORMATION:
            raise ValueError(
                f"frame: {name!r} has too few values to tell the subgroups apart. Leave it out."
            )
        self.inverse = np.linalg.inv(gram)
        self.influence = self.inverse @ (chances.mean(0, float).T * weights)

    def summary(self, outcome: Float[np.ndarray, " row"]) -> pd.DataFrame:
        """Each subgroup's mean, and its difference from subgroup 0, with their intervals."""
        means, count = self.influence @ outcome, len(self.influence)
        contrasts = np.vstack([np.eye(count), np.eye(count) - np.eye(count)[0]])
        variances = self._variances(contrasts, outcome, means)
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
        contrasts: Float[np.ndarray, "item subgroup"],
        outcome: Float[np.ndarray, " row"],
        means: Float[np.ndarray, " subgroup"],
    ) -> Float[np.ndarray, " item"]:
        """The sandwich variance, plus that of the steps by which single draws would move them."""
        chances = self.given_one.mean(0, float)
        leverage = np.minimum((chances * self.influence.T).sum(1), 0.99)
        squares = (outcome - chances @ means) ** 2 / (1 - leverage)
        totals = np.array([(self.weights * outcome) @ own for own in self.chances])
        steps = (totals - self.grams @ means) @ self.inverse
        return (contrasts @ self.influence) ** 2 @ squares + (steps @ contrasts.T).var(0)
