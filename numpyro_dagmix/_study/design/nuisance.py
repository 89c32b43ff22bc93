"""Cross-fitted estimates of the propensity, the arms' means and hazards, without the sampler.

Where learners compete, the one with the least cross-validated loss is taken, as in the discrete
super learner (van der Laan, Polley and Hubbard 2007). scikit-learn is imported where it is used,
since that takes a second.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.special import expit, xlogy
from threadpoolctl import threadpool_limits

FOLDS = 5
PRIOR_VARIANCES = (0.003, 0.03, 0.3, 3.0)  # of a ridge's coefficients
PENALTIES = np.logspace(-1, 5, 7)  # of the ridge regression of an outcome
# A propensity or a hazard that gains fewer nats than this on held-out rows is taken to be constant.
LEAST_GAIN = 3.0
BOOSTING = {"max_iter": 60, "learning_rate": 0.15, "max_leaf_nodes": 8, "early_stopping": False}
LEAST_BOOSTED = 200  # rows
TREE_BINS = 255  # scikit-learn's own number
LEAST_ENDINGS = 20  # for a hazard that depends on the baseline

Features = Float[np.ndarray, "row feature"]
Vector = Float[np.ndarray, " row"]
Treated = Bool[np.ndarray, " row"]


class Rows(NamedTuple):
    """What the learners know of the rows that have an arm and an outcome."""

    features: Features  # for ridge regression, scaled by their prior
    values: Float[np.ndarray, "row column"]  # for trees
    treated: Treated
    unit: Int[np.ndarray, " row"]
    weights: Vector | None = None  # for the propensity and the means: see `learning_weights`

    def weights_of(self, rows: np.ndarray | slice) -> Vector | None:
        """These rows' weights, as scikit-learn takes them. It is slower with weights of 1."""
        return None if self.weights is None else self.weights[rows]

    def for_trees(self) -> Float[np.ndarray, "row column"]:
        """The values. Trees are very slow to bin weighted rows, so those come in bins already."""
        if self.weights is None:
            return self.values
        ranks = pd.DataFrame(self.values).rank(method="dense", pct=True).to_numpy()
        return np.ceil(TREE_BINS * ranks)

    @property
    def rows_an_assignment(self) -> float:
        """How many rows share one assignment of treatment, and so count as one for it."""
        return len(self.unit) / len(np.unique(2 * self.unit + self.treated))


def learning_weights(weights: Vector, treated: Treated) -> Vector:
    """Survey weights, scaled to add up to Kish's effective size, with each arm's share kept.

    So the learners fit the population, and shrink as they would for that many rows.
    """
    arm, weights = treated.astype(int), np.maximum(weights, 1e-9 * weights.max() + 1e-300)
    relative = weights / (np.bincount(arm, weights) / np.bincount(arm))[arm]
    return relative / np.mean(relative**2)


class Propensity(NamedTuple):
    slopes: Float[np.ndarray, " feature"]  # of the logit; all 0 where it is constant
    intercept: float
    held_out: Vector


def make_folds(
    treated: Treated, unit: Int[np.ndarray, " row"], seed: int = 0
) -> Int[np.ndarray, " row"]:
    """Each row's fold. A unit stays whole, and each arm's units are spread evenly."""
    unit = np.unique(unit, return_inverse=True)[1]
    shares = np.bincount(unit, treated) / np.bincount(unit)
    order = np.lexsort((np.random.default_rng(seed).random(len(shares)), shares))
    return np.argsort(order)[unit] % FOLDS


def _cross_fit(rows: Rows, predict: Callable[[np.ndarray, np.ndarray], Vector]) -> Vector:
    """`predict` takes the masks of the rows to learn from, and of those to answer for."""
    folds, found = make_folds(rows.treated, rows.unit), np.empty(len(rows.unit))
    # On a busy machine the trees' threads wait for each other, and take a hundred times as long.
    with threadpool_limits(1):
        for fold in np.unique(folds):
            found[folds == fold] = predict(folds != fold, folds == fold)
    return found


def _eased(
    held_out: Callable[[float], Vector], constant: Vector, score: Callable[[Vector], float]
) -> tuple[float | None, Vector]:
    """A ridge's prior variance, raised for as long as held-out rows gain, and their predictions.

    The variance is None if the gain over `constant` is too small to tell from chance.
    """
    chosen, best = None, constant
    for variance in PRIOR_VARIANCES:
        if score(found := held_out(variance)) <= score(best):
            break
        chosen, best = variance, found
    return (chosen, best) if score(best) >= score(constant) + LEAST_GAIN else (None, constant)


def _log_likelihood(rows: Rows, chance: Vector) -> float:
    terms = xlogy(rows.treated, chance) + xlogy(~rows.treated, 1 - chance)
    return (
        float(np.sum(terms if rows.weights is None else rows.weights * terms))
        / rows.rows_an_assignment
    )


def ridge_propensity(rows: Rows) -> Propensity:
    """Logistic ridge regression of the treatment on the features."""
    from sklearn.linear_model import LogisticRegression

    features, treated = rows.features, rows.treated
    constant = np.full(len(treated), treated.mean())

    def fitted(variance: float, seen: np.ndarray | slice) -> LogisticRegression:
        model = LogisticRegression(solver="newton-cholesky", tol=1e-3)
        variance /= rows.rows_an_assignment
        # scikit-learn 1.10 replaces C by its reciprocal.
        model.set_params(**{"alpha": 1 / variance} if hasattr(model, "alpha") else {"C": variance})
        return model.fit(features[seen], treated[seen], rows.weights_of(seen))

    def held_out(variance: float) -> Vector:
        return _cross_fit(
            rows, lambda seen, new: expit(fitted(variance, seen).decision_function(features[new]))
        )

    if features.any():
        variance, best = _eased(held_out, constant, partial(_log_likelihood, rows))
        if variance is not None:
            model = fitted(variance, slice(None))
            return Propensity(model.coef_[0], float(model.intercept_[0]), best)
    return Propensity(np.zeros(features.shape[1]), 0.0, constant)


def best_propensity(rows: Rows, ridge: Vector) -> Vector:
    """The held-out propensity `ridge`, or that of boosted trees on the columns if it is better."""
    if len(ridge) < LEAST_BOOSTED * rows.rows_an_assignment:
        return ridge
    from sklearn.ensemble import HistGradientBoostingClassifier

    values = rows.for_trees()

    def predict(seen: np.ndarray, new: np.ndarray) -> Vector:
        model = HistGradientBoostingClassifier(**BOOSTING, random_state=0)
        model.fit(values[seen], rows.treated[seen], rows.weights_of(seen))
        return model.predict_proba(values[new])[:, 1]

    return max(ridge, _cross_fit(rows, predict), key=partial(_log_likelihood, rows))


def arm_means(rows: Rows, outcome: Vector) -> Float[np.ndarray, "2 row"]:
    """Each arm's mean for every row, control first, by ridge regression or by boosted trees."""
    return np.array([_arm_mean(rows, outcome, rows.treated == arm) for arm in (False, True)])


def _arm_mean(rows: Rows, outcome: Vector, own: Bool[np.ndarray, " row"]) -> Vector:
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.linear_model import Ridge, RidgeCV

    features, values = rows.features, rows.for_trees()

    def ridge(seen: np.ndarray, new: np.ndarray) -> Vector:
        unit = rows.unit[taken := seen & own]
        if (count := len(np.unique(unit))) < FOLDS or not features[taken].std(0).any():
            return np.average(outcome[taken], weights=rows.weights_of(taken))
        if count == len(unit):
            model = RidgeCV(PENALTIES)
        else:  # leaving one row out would leave the rest of its unit in
            model = Ridge(_grouped_penalty(features[taken], outcome[taken], unit))
        return model.fit(features[taken], outcome[taken], rows.weights_of(taken)).predict(
            features[new]
        )

    def boosted(seen: np.ndarray, new: np.ndarray) -> Vector:
        model, taken = HistGradientBoostingRegressor(**BOOSTING, random_state=0), seen & own
        return model.fit(values[taken], outcome[taken], rows.weights_of(taken)).predict(values[new])

    learners = [ridge, boosted] if own.sum() >= LEAST_BOOSTED else [ridge]
    found = [_cross_fit(rows, learner) for learner in learners]
    errors = [np.average((f - outcome)[own] ** 2, weights=rows.weights_of(own)) for f in found]
    return found[int(np.argmin(errors))]


def _grouped_penalty(features: Features, outcome: Vector, unit: Int[np.ndarray, " row"]) -> float:
    """The ridge penalty that best predicts whole units that are held out."""
    from sklearn.linear_model import Ridge
    from sklearn.model_selection import GroupKFold

    copies, errors = np.tile(outcome[:, None], len(PENALTIES)), np.zeros(len(PENALTIES))
    for seen, new in GroupKFold(3).split(unit, groups=unit):
        model = Ridge(PENALTIES).fit(features[seen], copies[seen])  # a penalty for each copy
        errors += np.sum((model.predict(features[new]) - copies[new]) ** 2, axis=0)
    return float(PENALTIES[errors.argmin()])


def grouped_ridge(
    features: Features, outcome: Vector, unit: Int[np.ndarray, " row"]
) -> Float[np.ndarray, " feature"]:
    """The slopes of a ridge regression whose penalty best predicts units that are held out."""
    from sklearn.linear_model import Ridge

    few = len(np.unique(unit)) < FOLDS
    penalty = _grouped_penalty(features, outcome, np.arange(len(unit)) if few else unit)
    return Ridge(penalty).fit(features, outcome).coef_


def relative_hazards(rows: Rows, time: Vector, ended: Bool[np.ndarray, " row"]) -> Vector:
    """Each row's held-out hazard of ending, beside its arm's, under proportional hazards.

    It is a Poisson ridge regression whose exposure is the arm's Nelson-Aalen estimate.
    """
    from sklearn.linear_model import PoissonRegressor

    exposure, constant = np.zeros(len(time)), np.ones(len(time))
    for arm in rows.treated, ~rows.treated:
        place = np.unique(time[arm], return_inverse=True)[1]
        at_risk = np.cumsum(np.bincount(place)[::-1])[::-1]
        exposure[arm] = np.cumsum(np.bincount(place, ended[arm]) / at_risk)[place]

    def predict(variance: float, seen: np.ndarray, new: np.ndarray) -> Vector:
        seen = seen & (exposure > 0)
        penalty = 1 / (variance * exposure[seen].sum())
        model = PoissonRegressor(alpha=penalty, solver="newton-cholesky", tol=1e-3)
        model.fit(rows.features[seen], ended[seen] / exposure[seen], exposure[seen])
        return model.predict(rows.features[new])

    def score(relative: Vector) -> float:
        return float(np.sum(xlogy(ended, relative) - exposure * relative))

    if len(np.unique(rows.unit[ended])) < LEAST_ENDINGS or not rows.features.any():
        return constant
    return _eased(lambda variance: _cross_fit(rows, partial(predict, variance)), constant, score)[1]
