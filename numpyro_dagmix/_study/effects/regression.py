"""A study's effects from the outcome regression, for its subjects, groups and columns."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from numpyro_dagmix._queries.effects.summaries import interval
from numpyro_dagmix._queries.partition import point_partition, pooled_labels
from numpyro_dagmix._queries.subgroups import subgroup_draws
from numpyro_dagmix._study.design.comparison import RATIOS
from numpyro_dagmix._study.effects.expectations import (
    Scores,
    Subjects,
    for_each_block,
    num_draws,
)
from numpyro_dagmix._study.effects.measures import effect_of
from numpyro_dagmix._study.posterior import StudyPosterior
from numpyro_dagmix._xla.arrays import blocks, require_memory

COLUMNS = ["mean", "sd", "lower", "upper", "p_positive"]
AMONG = {"all": "average", "treated": "average_treated", "control": "average_control"}

Members = Bool[np.ndarray, "group row"]
GroupMeans = Float[np.ndarray, "quantity 2 group draw"]  # the control arm first


def summarise(
    draws: Float[np.ndarray, "item draw"], index: pd.Index, measure: str = "difference"
) -> pd.DataFrame:
    """A row of COLUMNS for each item.

    A ratio's ``p_positive`` is that it passes 1. Its ``mean`` is geometric, since a few draws with
    a denominator near 0 would rule the arithmetic one.
    """
    found, null = np.empty((len(draws), len(COLUMNS))), float(measure in RATIOS)
    for span in blocks(*draws.shape):
        part = draws[span].astype(float)
        ends, positive = interval(part), np.heaviside(part - null, 0.5).mean(1)
        mean = part.mean(1)
        if measure in RATIOS:
            has_logs = (part > 0).all(1)
            mean[has_logs] = np.exp(np.log(part[has_logs]).mean(1))
        found[span] = np.column_stack([mean, part.std(1), ends["lower"], ends["upper"], positive])
    return pd.DataFrame(found, index, COLUMNS)


def row_weights(study: StudyPosterior) -> Float[np.ndarray, " row"]:
    """The survey weights, or 1 for each row."""
    weights = study.baseline.weights
    return np.ones(len(study.comparison.arm)) if weights is None else weights


def _shares(study: StudyPosterior, members: Members) -> Float[np.ndarray, "group row"]:
    weights = members * row_weights(study)
    with np.errstate(invalid="ignore"):  # a group with no weight has no average
        return weights / weights.sum(1, keepdims=True)


def among(study: StudyPosterior) -> Members:
    """The rows of each of AMONG."""
    return np.array([study.comparison.rows_among(name) for name in AMONG])


class SubjectDraws(NamedTuple):
    effects: Float[np.ndarray, "row draw"]
    means: Float[np.ndarray, "2 group draw"]  # each arm's, averaged over some groups of the rows


def subject_draws(
    study: StudyPosterior,
    subjects: Subjects,
    measure: str,
    shares: Float[np.ndarray, "group row"] | None = None,
) -> SubjectDraws:
    """The effect of each row in each draw, and the arms' means over the groups of any `shares`."""
    rows, count = len(subjects.keys), num_draws(study)
    require_memory(4 * rows * count, "the draws of every subject's effect", "Raise thinning.")
    groups = np.zeros((0, rows)) if shares is None else shares
    found = SubjectDraws(np.empty((rows, count), np.float32), np.zeros((2, len(groups), count)))

    def use(rows: slice, draws: slice, means: np.ndarray) -> None:
        by_arm = means[0].transpose(1, 2, 0)
        found.effects[rows, draws] = effect_of(study.comparison, measure, *by_arm)
        found.means[..., draws] += groups[:, rows] @ by_arm

    for_each_block(study, subjects, [study.comparison.scores_of(measure)], use)
    return found


def fitted_draws(study: StudyPosterior, measure: str = "difference") -> SubjectDraws:
    """The effects of the table's own rows, with the arms' means in each of AMONG. Cached."""
    return study.remember(
        ("subject draws", measure),
        lambda: subject_draws(study, Subjects.fitted(study), measure, _shares(study, among(study))),
    )


def overall_means(study: StudyPosterior, measure: str) -> Float[np.ndarray, "2 among draw"]:
    """The arms' means that a measure compares, in each of AMONG."""
    return fitted_draws(study, "difference" if measure in RATIOS else measure).means


def _weighted_means(
    study: StudyPosterior,
    subjects: Subjects,
    quantities: Sequence[Scores],
    num_groups: int,
    members: Callable[[slice, slice], Bool[np.ndarray, "*draw group row"]],
) -> GroupMeans:
    """`members` marks some rows in some draws. A group that a draw lacks has means of 0 there."""
    weights, totals = row_weights(study), np.zeros((num_groups, num_draws(study)))
    sums = np.zeros((len(quantities), 2, *totals.shape))

    def use(rows: slice, draws: slice, means: np.ndarray) -> None:
        own = members(rows, draws) * weights[rows]
        sums[..., draws] += np.moveaxis(means @ own.mT, 1, -1)
        totals[:, draws] += np.atleast_2d(own.sum(-1)).T

    for_each_block(study, subjects, quantities, use)
    return sums / np.maximum(totals, 1e-300)


def group_means(
    study: StudyPosterior, members: Members, quantities: Sequence[Scores]
) -> GroupMeans:
    """The arms' means over each group's rows, with any survey weights."""
    subjects = Subjects.fitted(study)
    return _weighted_means(
        study, subjects, quantities, len(members), lambda rows, _: members[:, rows]
    )


def subgroup_means(study: StudyPosterior, quantities: Sequence[Scores]) -> GroupMeans:
    """The arms' means over each subgroup's members in each draw; 0 where a draw lacks it."""
    subgroups, labels, place = subgroup_draws(study), pooled_labels(study), study.mixture_rows

    def members(rows: slice, draws: slice) -> np.ndarray:
        own = np.take_along_axis(subgroups.subgroup_of[draws], labels[draws, place[rows]], 1)
        return own[:, None] == np.arange(subgroups.count)[:, None]

    subjects = Subjects.in_own_cluster(study)
    return _weighted_means(study, subjects, quantities, subgroups.count, members)


def group_draws(
    study: StudyPosterior, members: Members, measure: str = "difference"
) -> Float[np.ndarray, "group draw"]:
    """The effect on each group's rows. A ratio is of their means, and not a mean of ratios."""
    if measure in RATIOS:
        means = group_means(study, members, [study.comparison.scores_of(measure)])
        return effect_of(study.comparison, measure, *means[0])
    effects = fitted_draws(study, measure).effects
    return (_shares(study, members).astype(np.float32) @ effects).astype(float)


def average_traces(
    study: StudyPosterior, measure: str = "difference"
) -> dict[str, Float[np.ndarray, "chain draw"]]:
    """The effect averaged over all subjects and over each arm, under the names of AMONG."""
    draws = effect_of(study.comparison, measure, *overall_means(study, measure))
    return dict(zip(AMONG.values(), draws.reshape(3, *study.draws.labels.shape[:2]), strict=True))


def cluster_draws(
    study: StudyPosterior, measure: str = "difference"
) -> Float[np.ndarray, "cluster draw"]:
    """Average effects over the clusters of the point estimate of the partition."""
    partition = point_partition(study)[study.mixture_rows]
    return group_draws(study, partition == np.arange(partition.max() + 1)[:, None], measure)


def effect_draws(
    study: StudyPosterior, measure: str = "difference"
) -> Float[np.ndarray, "draw subgroup"]:
    """The members' average effect, with any survey weights; 0 where a draw lacks the subgroup."""

    def compute() -> np.ndarray:
        means = subgroup_means(study, [study.comparison.scores_of(measure)])
        return np.nan_to_num(effect_of(study.comparison, measure, *means[0])).T

    return study.remember(("subgroup effects", measure), compute)


MATERIAL = 0.05  # of the outcome's standard deviation
RIDGE = 1e-3  # of each feature's own variance: columns that copy each other share the credit


def spreads(study: StudyPosterior) -> Float[np.ndarray, "column draw"]:
    """How much each baseline column changes the effect: for two even levels, their difference.

    Each draw of the subjects' effects is projected on a sum of one term for each column (Woody,
    Carvalho and Murray 2021). So a column is credited with what the others do not explain, by
    whatever path it acts. The spread is twice the term's standard deviation along the pattern of
    its posterior mean, and is negative in a draw that has the reverse pattern. Under the prior
    alone a term may well be large, but it is as often reversed.
    """
    basis, table = study.covariates.basis, study.baseline
    shares = np.ones(len(table.codes)) if table.weights is None else table.weights
    shares = shares / shares.sum()
    features = basis.evaluate(study.covariates.values)
    features -= shares @ features
    gram = (features.T * shares) @ features
    inner = (features.T * shares).astype(np.float32) @ fitted_draws(study).effects
    slopes = np.linalg.solve(gram + np.diag(RIDGE * np.diag(gram) + 1e-12), inner)
    own = gram * (basis.column[:, None] == basis.column)
    pattern, columns = slopes.mean(1), basis.column == np.arange(len(table.names))[:, None]
    covariances = (columns * (own @ pattern)) @ slopes
    return 2 * covariances / np.sqrt(covariances.mean(1, keepdims=True).clip(1e-300))
