"""Cross-fitted estimates of the propensity and of each arm's mean, made without the sampler.

Where learners compete, the one with the least cross-validated loss is taken, as in the discrete
super learner (van der Laan, Polley and Hubbard 2007). scikit-learn is imported where it is used,
since that takes a second.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import expit, xlogy
from threadpoolctl import threadpool_limits

FOLDS = 5
PRIOR_VARIANCES = (0.003, 0.03, 0.3, 3.0)  # of the propensity's ridge coefficients
# A propensity that gains fewer nats than this on held-out rows is taken to be constant.
LEAST_GAIN = 3.0
BOOSTING = {"max_iter": 60, "learning_rate": 0.15, "max_leaf_nodes": 8, "early_stopping": False}
LEAST_BOOSTED = 200  # rows

Features = Float[np.ndarray, "row feature"]
Vector = Float[np.ndarray, " row"]
Treated = Bool[np.ndarray, " row"]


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


def _cross_fit(treated: Treated, predict: Callable[[np.ndarray, np.ndarray], Vector]) -> Vector:
    """`predict` takes the masks of the rows to learn from, and of those to answer for."""
    folds, found = make_folds(treated, np.arange(len(treated))), np.empty(len(treated))
    # On a busy machine the trees' threads wait for each other, and take a hundred times as long.
    with threadpool_limits(1):
        for fold in np.unique(folds):
            found[folds == fold] = predict(folds != fold, folds == fold)
    return found


def _log_likelihood(treated: Treated, chance: Vector) -> float:
    return float((xlogy(treated, chance) + xlogy(~treated, 1 - chance)).sum())


def ridge_propensity(features: Features, treated: Treated) -> Propensity:
    """Logistic ridge regression, with the penalty eased for as long as held-out rows gain."""
    from sklearn.linear_model import LogisticRegression

    def fitted(variance: float, rows: np.ndarray | slice) -> LogisticRegression:
        model = LogisticRegression(solver="newton-cholesky", tol=1e-3)
        # scikit-learn 1.10 replaces C by its reciprocal.
        model.set_params(**{"alpha": 1 / variance} if hasattr(model, "alpha") else {"C": variance})
        return model.fit(features[rows], treated[rows])

    def held_out(variance: float) -> Vector:
        return _cross_fit(
            treated,
            lambda seen, new: expit(fitted(variance, seen).decision_function(features[new])),
        )

    constant = best = np.full(len(treated), treated.mean())
    for variance in PRIOR_VARIANCES:
        if _log_likelihood(treated, found := held_out(variance)) <= _log_likelihood(treated, best):
            break
        best, chosen = found, variance
    if _log_likelihood(treated, best) < _log_likelihood(treated, constant) + LEAST_GAIN:
        return Propensity(np.zeros(features.shape[1]), 0.0, constant)
    model = fitted(chosen, slice(None))
    return Propensity(model.coef_[0], float(model.intercept_[0]), best)


def best_propensity(values: Features, treated: Treated, ridge: Vector) -> Vector:
    """The held-out propensity `ridge`, or that of boosted trees on the columns if it is better."""
    if len(treated) < LEAST_BOOSTED:
        return ridge
    from sklearn.ensemble import HistGradientBoostingClassifier

    def predict(seen: np.ndarray, new: np.ndarray) -> Vector:
        model = HistGradientBoostingClassifier(**BOOSTING, random_state=0)
        return model.fit(values[seen], treated[seen]).predict_proba(values[new])[:, 1]

    return max(ridge, _cross_fit(treated, predict), key=lambda p: _log_likelihood(treated, p))


def arm_mean(
    features: Features, values: Features, treated: Treated, outcome: Vector, arm: bool
) -> Vector:
    """One arm's mean for every row, by ridge regression or by boosted trees."""
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.linear_model import RidgeCV

    own = treated == arm

    def ridge(seen: np.ndarray, new: np.ndarray) -> Vector:
        if (rows := seen & own).sum() < FOLDS:
            return outcome[rows].mean()
        model = RidgeCV(np.logspace(-1, 5, 7)).fit(features[rows], outcome[rows])
        return model.predict(features[new])

    def boosted(seen: np.ndarray, new: np.ndarray) -> Vector:
        model = HistGradientBoostingRegressor(**BOOSTING, random_state=0)
        return model.fit(values[seen & own], outcome[seen & own]).predict(values[new])

    learners = [ridge, boosted] if own.sum() >= LEAST_BOOSTED else [ridge]
    found = [_cross_fit(treated, learner) for learner in learners]
    return min(found, key=lambda mean: float(np.sum((mean - outcome)[own] ** 2)))
