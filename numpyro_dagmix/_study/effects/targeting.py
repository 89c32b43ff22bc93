"""Whom to treat: whether the effect differs between subjects, and a rule with its value.

Both are judged by sequential validation (Luedtke and van der Laan 2016; Wager 2024): each fold is
scored by what was learned from the folds before it. The folds' errors are then uncorrelated. In
plain cross-validation they are not, and intervals are too narrow where no effect differs.
"""

import html
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.special import stdtr, stdtrit
from threadpoolctl import threadpool_limits

from numpyro_dagmix._errors import is_number, suggestion, warn, whole_number
from numpyro_dagmix._study.design import nuisance
from numpyro_dagmix._study.design.covariates import table_values
from numpyro_dagmix._study.effects import policy_tree
from numpyro_dagmix._study.effects.jackknife import unit_changes
from numpyro_dagmix._study.effects.policy_tree import Node, Tree
from numpyro_dagmix._study.effects.regression import COLUMNS
from numpyro_dagmix._study.effects.robust import robust_scores
from numpyro_dagmix._study.posterior import StudyPosterior
from numpyro_dagmix._study.regression.basis import Values
from numpyro_dagmix._study.regression.outcome_prior import relative_sd
from numpyro_dagmix._table.encode import encode_with_numbers
from numpyro_dagmix._table.read import TableLike
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import counted, keyword, printable

SIGNS = {"higher": 1, "lower": -1}
MOST_DEPTH = 4
# In standard errors of the total reward. Less lets noise split, and more loses real splits.
SPLIT_PENALTY = 0.5
LEAST_UNITS = 2 * nuisance.FOLDS
# Scores are mostly noise and only their ranking is wanted, so both learners shrink hard.
RIDGE_PENALTY = 100.0
BOOSTING = {"max_iter": 30, "learning_rate": 0.05, "max_depth": 3, "max_bins": 16}

Vector = Float[np.ndarray, " row"]
Mask = Bool[np.ndarray, " row"]


class Sample(NamedTuple):
    """The rows that have a doubly robust score and a positive weight."""

    values: Values
    scores: Vector
    weights: Vector  # with a mean of 1
    unit: Int[np.ndarray, " row"]
    fold: Int[np.ndarray, " row"]

    def take(self, rows: Mask) -> "Sample":
        """These rows alone."""
        return Sample(*(array[rows] for array in self))

    @property
    def held_out(self) -> "Sample":
        """The rows that are scored: all but the first fold, which has none before it."""
        return self.take(self.fold > 0)


class Estimate(NamedTuple):
    mean: float
    sd: float
    lower: float
    upper: float
    p_positive: float

    def to_frame(self, label: str) -> pd.DataFrame:
        """The estimate as a summary of one row."""
        return pd.DataFrame([self], pd.Index([label]), COLUMNS)

    def __str__(self) -> str:
        return f"{self.mean:+.3g} (95% interval {self.lower:+.3g} to {self.upper:+.3g})"


def _sample(study: StudyPosterior) -> Sample:
    robust = robust_scores(study)
    kept = robust.weights > 0
    weights, unit = robust.weights[kept], robust.unit[kept]
    if (count := len(np.unique(unit))) < LEAST_UNITS:
        raise ValueError(
            f"Judging whom to treat on held-out rows takes at least {LEAST_UNITS} independent "
            f"subjects or units, and this study has {count}. Use average() instead."
        )
    fold = nuisance.make_folds(robust.treated[kept], unit)
    return Sample(robust.values[kept], robust.effect[kept], weights / weights.mean(), unit, fold)


def cluster_mean(terms: Vector, sample: Sample) -> Estimate:
    """The weighted mean of a term for each row, with the jackknife's error and a t interval."""
    shares, unit = sample.weights / sample.weights.sum(), np.unique_inverse(sample.unit)[1]
    mean = float(shares @ terms)
    changes = unit_changes(shares * (terms - mean), shares, unit)
    error, freedom = math.sqrt(changes @ changes), len(changes) - 1
    margin = float(stdtrit(freedom, 0.975)) * error
    positive = stdtr(freedom, mean / error) if error else mean > 0
    return Estimate(mean, error, mean - margin, mean + margin, float(positive))


def predict_in_sequence(sample: Sample, predict: Callable[[Mask], np.ndarray]) -> Vector:
    """Each held-out row's prediction from the folds before its own.

    `predict` takes the mask of the rows to learn from, and answers for every row.
    """
    found = np.empty(len(sample.fold))
    with threadpool_limits(1):  # on a busy machine, threads wait for each other
        for fold in range(1, nuisance.FOLDS):
            found[sample.fold == fold] = predict(sample.fold < fold)[sample.fold == fold]
    return found[sample.fold > 0]


def weighted_ranks(priority: Vector, weights: Vector) -> Vector:
    """The share of the weight that has a lower priority than each row, with ties counted half."""
    place = np.unique_inverse(priority)[1]
    shares = np.bincount(place, weights) / weights.sum()
    return (np.cumsum(shares) - shares / 2)[place]


def qini(ranks: Vector, sample: Sample) -> Estimate:
    """The Qini coefficient, which is the covariance of the rows' ranks with their scores."""
    ranks = ranks - np.average(ranks, weights=sample.weights)
    scores = sample.scores - np.average(sample.scores, weights=sample.weights)
    return cluster_mean(ranks * scores, sample)


def heterogeneity(study: StudyPosterior) -> pd.DataFrame:
    """The rank-weighted average treatment effect (Yadlowsky et al. 2025), as one row.

    Its weights are Qini's, which treat large and small effects alike. Rows are ranked by the sum of
    a ridge regression and boosted trees, each fitted to the scores of the earlier folds.
    """
    return study.remember("heterogeneity", lambda: _held_out_qini(study)).to_frame("qini")


def _held_out_qini(study: StudyPosterior) -> Estimate:
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.linear_model import Ridge

    sample, basis = _sample(study), study.covariates.basis
    features = basis.evaluate(sample.values) * relative_sd(basis)

    def ranks(seen: Mask) -> Vector:
        scores, weights = sample.scores[seen], sample.weights[seen]
        ridge = Ridge(RIDGE_PENALTY).fit(features[seen], scores, weights)
        # The trees refuse a column that has no known cell.
        values = np.where(np.isnan(sample.values[seen]).all(0), 0, sample.values)
        trees = HistGradientBoostingRegressor(**BOOSTING, early_stopping=False, random_state=0)
        trees.fit(values[seen], scores, weights)
        return weighted_ranks(ridge.predict(features) + trees.predict(values), sample.weights)

    return qini(predict_in_sequence(sample, ranks), sample.held_out)


def gain_over_constant(treated: Vector, reward: Vector, sample: Sample) -> Estimate:
    """What treating these rows earns a subject, over the better of treating all or none.

    That is the lesser of two gains. Each end of its interval is the lesser of theirs, so it lies
    above 0 only if both do: an intersection-union test (Berger 1982).
    """
    over_none = cluster_mean(treated * reward, sample)
    over_all = cluster_mean((treated - 1) * reward, sample)
    least = Estimate(*np.minimum(over_none, over_all).tolist())
    return least._replace(sd=min(over_none, over_all, key=lambda gain: gain.mean).sd)


class Rule:
    """A rule of whom to treat, in terms of the baseline columns. Get one from `Study.rule`.

    Print it to read it. It is a small tree if the effect clearly differs between subjects, and
    trees beat both treating all and treating none on held-out rows. Otherwise it is the better of
    those two.
    """

    def __init__(
        self, tree: Tree, baseline: Table, values: Values, value: Estimate, notes: list[str]
    ) -> None:
        self._tree, self._baseline, self._values = tree, baseline, values
        self._value, self._notes = value, notes

    @property
    def value(self) -> pd.DataFrame:
        """What a tree gains for each subject over the better of treating all or none, as one row.

        It is in the effect's units, net of the cost, and a positive value is better. It comes from
        trees that were grown without the rows that judge them. Where the rule is to treat all or
        none, this is the evidence that was too weak for a tree; it is exactly 0 if all those trees
        made that same choice for everyone.
        """
        return self._value.to_frame("tree")

    def assign(self, rows: TableLike | None = None) -> pd.Series:
        """Whether the rule treats each row, as a boolean series named ``treat``.

        Args:
            rows: A frame, a path, or a dict for one subject; by default, the study's own rows.
                Columns match by name. A cell that is not given goes where the printed rule says.
                If its column had no gaps in the study, it goes with most subjects, with a warning.
        """
        values, index = self._values, self._baseline.index.copy()
        if rows is not None:
            codes, index, numbers = encode_with_numbers(self._baseline, rows)
            values = table_values(self._baseline, codes, numbers)
            self._check_cells(codes >= 0, values)
        return pd.Series(policy_tree.treats(self._tree, values), index, name="treat")

    def _check_cells(self, given: Bool[np.ndarray, "row column"], values: Values) -> None:
        guessed = np.zeros(values.shape, bool)
        for split, rows in policy_tree.splits_met(self._tree, values, np.ones(len(values), bool)):
            unknown = rows & np.isnan(values[:, split.column])
            if (unknown & given[:, split.column]).any():
                raise ValueError(
                    f"rows: column {self._baseline.names[split.column]!r} holds an interval, and "
                    "the rule needs the number itself. Give the values before they were cut."
                )
            guessed[:, split.column] |= unknown & (not split.has_missing)
        for name, count in zip(self._baseline.names, guessed.sum(0), strict=True):
            if count:
                warn(
                    f"The rule needs {name!r}, which is not given for {counted(count, 'row')} and "
                    "was never missing in the study. Such rows are put on the side of the split "
                    "that most subjects are on."
                )

    def _lines(self) -> list[str]:
        if not isinstance(self._tree, Node):
            return ["Treat all." if self._tree else "Treat none."]
        weights = self._baseline.weights
        weights = np.ones(len(self._values)) if weights is None else weights
        shares = weights / weights.sum()
        return policy_tree.describe(self._tree, self._baseline.columns, self._values, shares)

    def __repr__(self) -> str:
        return "\n".join([*self._lines(), "", *self._notes])

    def _repr_html_(self) -> str:
        tree = html.escape("\n".join(self._lines()))
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes)
        # The classes keep MathJax from reading dollar signs in names.
        return f'<div class="tex2jax_ignore mathjax_ignore"><pre>{tree}</pre>{notes}</div>'


def _check_arguments(cost: float, better: str, depth: int) -> None:
    if not is_number(cost) or not 0 <= cost < math.inf:
        raise ValueError(
            f"cost must be a finite number, 0 or more; got {cost!r}. It is the least benefit that "
            "makes treating worthwhile, in the effect's units, whichever direction is better."
        )
    if not isinstance(better, str) or better not in SIGNS:
        raise ValueError(f"better={better!r} is unknown. {suggestion(better, SIGNS)}")
    if whole_number(depth, "depth", 1) > MOST_DEPTH:
        raise ValueError(f"depth must be {MOST_DEPTH} at most; got {depth!r}. Try 2 or 3.")


def _notes(
    study: StudyPosterior, tree: Tree, value: Estimate, average: Estimate, cost: float, better: str
) -> list[str]:
    """The sentences that are printed under a rule."""
    comparison = study.comparison
    aim = f"Aim: to make {comparison.quantity} {better} by {comparison.setting}."
    notes = [printable(aim), f"Gain of treating all over none, at a cost of {cost:g}: {average}."]
    if value.sd:
        notes.append(f"Held-out gain of a tree over the better of those: {value}.")
    if not isinstance(tree, Node):
        notes.append(
            "Held-out rows bear out no tree at this cost. Effects may still differ: see "
            "heterogeneity()."
        )
    return notes


def rule(study: StudyPosterior, cost: float = 0, better: str | None = None, depth: int = 2) -> Rule:
    """A policy tree (Athey and Wager 2021) where held-out rows bear one out, or else a leaf.

    The arguments are those of `Study.rule`.
    """
    if better is None:
        raise ValueError(
            f"{keyword('better')} is needed: should the rule make {study.comparison.quantity} "
            f"higher or lower? Give {keyword('better', 'higher')} or {keyword('better', 'lower')}."
        )
    _check_arguments(cost, better, depth)
    cost, sample, covariates = float(cost), _sample(study), study.covariates
    reward = SIGNS[better] * sample.scores - cost
    splits = policy_tree.candidate_splits(
        study.baseline.columns, covariates.basis, covariates.values
    )
    sides = policy_tree.split_sides(splits, sample.values)

    def grow(seen: Mask) -> Tree:
        weighted = (sample.weights * reward)[seen]
        error = cluster_mean(reward[seen], sample.take(seen)).sd * sample.weights[seen].sum()
        rounding = 1e-9 * np.abs(weighted).sum()
        penalty = max(SPLIT_PENALTY * error, rounding)
        return policy_tree.search(splits, sides[seen], weighted, depth, penalty)

    treated = predict_in_sequence(
        sample, lambda seen: policy_tree.treats(grow(seen), sample.values)
    )
    value = gain_over_constant(treated, reward[sample.fold > 0], sample.held_out)
    average = cluster_mean(reward, sample)
    # A test of the tree's own gain has far less power than that of the effects' ranks.
    splits_help = value.mean > 0 and heterogeneity(study).lower.item() > 0
    with threadpool_limits(1):
        tree = grow(np.ones(len(reward), bool)) if splits_help else average.mean > 0
    notes = _notes(study, tree, value, average, cost, better)
    return Rule(tree, study.baseline, covariates.values, value, notes)
