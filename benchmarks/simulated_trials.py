"""Simulated trials with times, counts, survey weights and units, and their true effects."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

HORIZON = 3.0
SURVIVAL = {"time": "years", "horizon": HORIZON}
COMPETING = {"outcome_level": "relapse", "censored": "censored"}
# By chance, a village's altitude may nearly tell its arm, or its outcome.
UNITS = {"units": "village", "before": "altitude", "among": "all"}
ROWS = 300  # of the trials with competing events, weights or units
SIZE_SD = 0.8  # of the logs of units' sizes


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


def competing_events(rng: np.random.Generator, rows: int = ROWS) -> Simulated:
    """The treatment lowers the hazard of death, and so leaves more patients to relapse."""
    table, score = _patients(rng, rows)
    arm = table.treated.to_numpy()
    relapse, death = np.outer([0.15, 0.17], np.exp(score)), np.outer([0.3, 0.1], np.exp(score / 2))
    either = relapse + death
    years, end = rng.exponential(1 / np.choose(arm, either)), rng.uniform(1, 8, rows)
    first = np.where(rng.random(rows) < np.choose(arm, relapse / either), "relapse", "death")
    incidence = relapse / either * (1 - np.exp(-either * HORIZON))
    seen = {"years": np.minimum(years, end), "outcome": np.where(years <= end, first, "censored")}
    return Simulated(table.assign(**seen), {"difference": incidence[1] - incidence[0]})


def survey(rng: np.random.Generator, rows: int = ROWS, *, on_outcome: bool) -> Simulated:
    """A sample of a population, which favours a hidden trait that changes the effect.

    With `on_outcome` it also favours the treated who had the event. `effects` are the population's.
    """
    table, score = _patients(rng, size := max(20_000, 2 * rows))
    trait, arm = rng.normal(size=size), table.treated.to_numpy()
    risks = expit([score - 0.4 * trait, score - 0.3 + 0.8 * trait])
    outcome = (rng.random(size) < np.choose(arm, risks)).astype(int)
    chance = np.exp(0.4 * trait + outcome * (0.5 + 0.5 * arm) if on_outcome else 0.8 * trait)
    sample = rng.choice(size, rows, p=chance / chance.sum())
    table = table.assign(outcome=outcome, weight=1 / chance).iloc[sample]
    return Simulated(table.reset_index(drop=True), {"difference": risks[1] - risks[0]})


def villages(
    rng: np.random.Generator, rows: int = ROWS, *, count: int, binary: bool, by_size: float = 0
) -> Simulated:
    """Villages of unequal size are randomised whole. The effect rises by `by_size` a log of size.

    A population of more rows has more villages, and not larger ones.
    """
    (table, score), count = _patients(rng, rows), count * rows // ROWS
    log_size = SIZE_SD * rng.normal(size=count)
    village = np.repeat(range(count), 2 + rng.multinomial(rows - 2 * count, softmax(log_size)))
    altitude, own = rng.normal(size=(2, count))[:, village]
    treated = rng.permutation(count)[village] % 2
    untreated = score + 0.2 * altitude + (0.7 if binary else 0.45) * own
    means = np.array([untreated, untreated - 0.6 + by_size * log_size[village]])
    if binary:
        means = expit(means)
        outcome = (rng.random(rows) < np.choose(treated, means)).astype(int)
    else:
        outcome = np.choose(treated, means) + rng.normal(size=rows)
    table = table.assign(village=village, altitude=altitude, treated=treated, outcome=outcome)
    return Simulated(table, {"difference": means[1] - means[0]})


def constant_effect(rng: np.random.Generator, rows: int = 70) -> Simulated:
    """A small trial whose treatment adds the same to everyone's outcome."""
    table, score = _patients(rng, rows)
    outcome = score + 0.5 * table.treated + rng.normal(size=rows)
    return Simulated(table.assign(outcome=outcome), {"difference": np.full(rows, 0.5)})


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
    "competing events": (competing_events, SURVIVAL | COMPETING),
    "weights, by a hidden trait": (partial(survey, on_outcome=False), {}),
    "weights, by the outcome": (partial(survey, on_outcome=True), {}),
    "4 units": (partial(villages, count=4, binary=False), UNITS),
    "8 units": (partial(villages, count=8, binary=False), UNITS),
    "8 units, informative size": (partial(villages, count=8, binary=False, by_size=0.4), UNITS),
    "30 units": (partial(villages, count=30, binary=True), UNITS),
    "30 units, informative size": (partial(villages, count=30, binary=True, by_size=0.7), UNITS),
}
