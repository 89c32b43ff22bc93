"""Other estimators of subjects' effects. Each takes the data and the rows to answer for."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from trials import Data


class Estimates(NamedTuple):
    """The last axis holds an estimate and the ends of its 95% interval."""

    new: Float[np.ndarray, "row 3"]
    average: Float[np.ndarray, "1 3"]


def normal_interval(mean: Any, error: Any) -> Float[np.ndarray, "value 3"]:
    return np.reshape(mean, (-1, 1)) + np.reshape(error, (-1, 1)) * [0, -1.96, 1.96]


def _summary(draws: Float[np.ndarray, "value draw"]) -> Float[np.ndarray, "value 3"]:
    return np.column_stack([draws.mean(1), *np.quantile(draws, [0.025, 0.975], axis=1)])


def matrices(fitted: pd.DataFrame, new: pd.DataFrame) -> list[Float[np.ndarray, "row feature"]]:
    """Numbers as they are, indicators for levels, and the median with an indicator for gaps."""
    both = pd.get_dummies(pd.concat([fitted, new]), drop_first=True).astype(float)
    gaps = both.isna().loc[:, both.isna().any()]
    values = np.hstack([both.fillna(both[: len(fitted)].median()), gaps])
    return np.split(values, [len(fitted)])


def sample_bcf(data: Data, features: Float[np.ndarray, "row feature"], seed: int) -> Any:
    from stochtree import BCFModel

    model = BCFModel()
    lengths = {"num_gfr": 10, "num_burnin": 50, "num_mcmc": 200}
    model.sample(
        features, data.treated, data.outcome, **lengths, general_params={"random_seed": seed}
    )
    return model


def bcf(data: Data, rows: pd.DataFrame, seed: int) -> Estimates:
    """stochtree's Bayesian causal forest with its defaults, which include a Gaussian outcome."""
    fitted, new = matrices(data.baseline, rows)
    model = sample_bcf(data, fitted, seed)
    # The propensity enters the prognostic forest alone, so any value serves here.
    half = np.full(len(new), 0.5)
    effects = model.predict(new, np.ones(len(new)), half, terms="cate")
    return Estimates(_summary(effects), _summary(model.tau_hat_train.mean(0, keepdims=True)))


def causal_forest(data: Data, rows: pd.DataFrame, seed: int) -> Estimates:
    from econml.dml import CausalForestDML
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    fitted, new = matrices(data.baseline, rows)
    nuisance = {"n_estimators": 40, "min_samples_leaf": 10, "random_state": seed}
    forest = CausalForestDML(
        model_y=RandomForestRegressor(**nuisance),
        model_t=RandomForestClassifier(**nuisance),
        discrete_treatment=True,
        n_estimators=400,
        min_samples_leaf=20,
        n_jobs=1,
        random_state=seed,
    ).fit(data.outcome, data.treated.astype(int), X=fitted)
    found = forest.effect_inference(new)
    average = normal_interval(forest.ate_, forest.ate_stderr_)
    return Estimates(normal_interval(found.point_estimate, found.stderr), average)


def logistic_regression(data: Data, rows: pd.DataFrame, seed: int) -> Estimates:
    """Main effects and their products with the treatment; intervals by the delta method."""
    import statsmodels.api as sm
    from scipy.special import expit

    def design(features: np.ndarray, arm: Any) -> np.ndarray:
        main = np.column_stack([np.ones(len(features)), features])
        return np.hstack([main, np.reshape(arm, (-1, 1)) * main])

    def effects(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        arms = np.array([design(features, arm) for arm in (0, 1)])
        risk = expit(arms @ model.params)
        return risk[1] - risk[0], np.diff((risk * (1 - risk))[..., None] * arms, axis=0)[0]

    def interval(mean: np.ndarray, slope: np.ndarray) -> np.ndarray:
        return normal_interval(mean, np.sqrt((slope @ model.cov_params() * slope).sum(-1)))

    fitted, new = matrices(data.baseline, rows)
    model = sm.GLM(data.outcome, design(fitted, data.treated), sm.families.Binomial()).fit()
    return Estimates(interval(*effects(new)), interval(*(x.mean(0) for x in effects(fitted))))
