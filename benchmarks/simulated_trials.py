"""Simulated trials with censored times, counts and villages, and their true effects."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

HORIZON = 3.0
SURVIVAL = {"time": "years", "horizon": HORIZON}
VILLAGE_SIZE = 20


class Simulated(NamedTuple):
    """The table has `treated` and `outcome`. `effects` has each row's true one, by measure."""

    table: pd.DataFrame
    effects: dict[str, np.ndarray]


def _patients(rng: np.random.Generator, rows: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Five baseline columns and the arm, and a prognostic score from three of the columns."""
    age, stage, smoker = rng.normal(size=rows), rng.integers(1, 4, rows), rng.random(rows) < 0.3
    columns = {
        "age": 60 + 10 * age,
        "stage": stage,
        "smoker": smoker.astype(int),
        "sex": rng.choice(["female", "male"], rows),
        "bmi": rng.normal(26, 4, rows),
        "treated": rng.permutation(rows) % 2,
    }
    return pd.DataFrame(columns), 0.4 * age + 0.4 * (stage - 2) + 0.3 * (smoker - 0.3)


def _weibull_trial(
    rng: np.random.Generator,
    table: pd.DataFrame,
    rates: np.ndarray,
    shapes: tuple[float, float],
    censored_at: np.ndarray,
) -> Simulated:
    """In each arm, the cumulative hazard is the row's rate times (years / HORIZON) ** shape."""
    arm = table.treated.to_numpy()
    hazard = rng.exponential(size=len(arm)) / np.choose(arm, rates)
    years = HORIZON * hazard ** (1 / np.take(shapes, arm))
    grid = (np.arange(100) + 0.5) / 100
    free = [np.exp(-np.outer(r, grid**shape)) for r, shape in zip(rates, shapes, strict=True)]
    effects = {
        "difference": np.exp(-rates[0]) - np.exp(-rates[1]),
        "restricted_mean": HORIZON * (free[1] - free[0]).mean(1),
    }
    seen = {"years": np.minimum(years, censored_at), "outcome": (years <= censored_at).astype(int)}
    return Simulated(table.assign(**seen), effects)


def unequal_follow_up(rng: np.random.Generator, rows: int = 400) -> Simulated:
    """The hazard ratio is 0.7, and the treated arm is followed for half as long."""
    table, score = _patients(rng, rows)
    censored_at = rng.uniform(0.5, np.where(table.treated, 4.5, 9))
    rates = np.outer([0.7, 0.49], np.exp(score))
    return _weibull_trial(rng, table, rates, (1.2, 1.2), censored_at)


def crossing_curves(rng: np.random.Generator, rows: int = 400) -> Simulated:
    """The treatment harms early and helps late, so the curves cross at 1.7 years."""
    table, score = _patients(rng, rows)
    rates = np.outer([0.9, 0.5], np.exp(score))
    return _weibull_trial(rng, table, rates, (1.6, 0.6), rng.uniform(1, 8, rows))


def zero_heavy_counts(rng: np.random.Generator, rows: int = 400) -> Simulated:
    """Two in five rows are always 0. The rest are negative binomial, and their mean falls 30%."""
    table, score = _patients(rng, rows)
    prone, mean = expit(0.4 + score), 4 * np.exp(score)
    rate = rng.gamma(1.2, mean * np.where(table.treated, 0.7, 1) / 1.2)
    counts = rng.poisson(rate) * (rng.random(rows) < prone)
    return Simulated(table.assign(outcome=counts), {"difference": -0.3 * prone * mean})


def villages(rng: np.random.Generator, rows: int = 30 * VILLAGE_SIZE) -> Simulated:
    """Villages are randomised whole, and differ in their risk of a binary outcome."""
    (table, score), count = _patients(rng, rows), rows // VILLAGE_SIZE
    village = np.arange(rows) % count
    altitude, own = rng.normal(size=(2, count))[:, village]
    treated = rng.permutation(count)[village] % 2
    risks = expit(score + 0.2 * altitude + 0.7 * own + np.array([[-0.3], [-0.9]]))
    outcome = (rng.random(rows) < np.choose(treated, risks)).astype(int)
    table = table.assign(village=village, altitude=altitude, treated=treated, outcome=outcome)
    return Simulated(table, {"difference": risks[1] - risks[0]})


def hidden_subgroups(rng: np.random.Generator, rows: int = 1000) -> Simulated:
    """Twelve symptoms hint at three subgroups: one is helped, one is not, and one is harmed."""
    chances = np.where(np.arange(12) % 3 == np.arange(3)[:, None], 0.8, 0.2)
    group = rng.integers(3, size=rows)
    symptoms = rng.random((rows, 12)) < chances[group]
    table = pd.DataFrame(symptoms.astype(int)).add_prefix("symptom_")
    table["treated"] = rng.permutation(rows) % 2
    rates = np.array([[0.9, 0.5, 0.6], [0.35, 0.5, 0.9]])
    found = _weibull_trial(rng, table, rates[:, group], (1.2, 1.2), rng.uniform(1, 8, rows))
    # The target is the effect given the symptoms, since no method sees the subgroup.
    membership = softmax(symptoms @ np.log(chances).T + ~symptoms @ np.log(1 - chances).T, 1)
    return found._replace(effects={"difference": membership @ -np.diff(np.exp(-rates), axis=0)[0]})


def no_subgroups(rng: np.random.Generator, rows: int = 1000) -> Simulated:
    """The columns are independent, and the hazard ratio changes with age and sex."""
    table, score = _patients(rng, rows)
    log_ratio = -0.2 + 0.03 * (table.age - 60) - 0.4 * (table.sex == "female")
    rates = 0.7 * np.exp([score, score + log_ratio])
    return _weibull_trial(rng, table, rates, (1.2, 1.2), rng.uniform(1, 8, rows))


# Each design's simulator, and the arguments that `estimate_effect` needs for it.
DESIGNS: dict[str, tuple[Callable[..., Simulated], dict[str, Any]]] = {
    "unequal follow-up": (unequal_follow_up, SURVIVAL),
    "crossing curves": (crossing_curves, SURVIVAL),
    "zero-heavy counts": (zero_heavy_counts, {"outcome_type": "count"}),
    "30 villages": (villages, {"units": "village"}),
}
