"""Simulated cohorts whose effects are known for every subgroup and pattern of covariates."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import expit

from numpyro_dagmix._api.simulate import FRAIL_SHARE, LEVELS, cohort_networks

COVARIATES = list(LEVELS)[:-2]
PATTERNS = np.array(list(product(*(range(len(LEVELS[name])) for name in COVARIATES))))
AGE, DIABETES, HYPERTENSION, SMOKER, KIDNEY, EXERCISE = PATTERNS.T


def frame(codes: Int[np.ndarray, "row column"]) -> pd.DataFrame:
    pairs = zip(LEVELS, codes.T, strict=False)
    return pd.DataFrame({name: pd.Categorical.from_codes(c, LEVELS[name]) for name, c in pairs})


class Population(NamedTuple):
    share: Float[np.ndarray, "group pattern"]
    propensity: Float[np.ndarray, "group pattern"]
    risk: Float[np.ndarray, "arm group pattern"]

    def conditional_effects(self) -> Float[np.ndarray, " pattern"]:
        return np.average(self.risk[1] - self.risk[0], 0, self.share)

    def draw(self, rows: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Each subject's pattern, treatment, outcome and true effect."""
        cell = rng.choice(self.share.size, rows, p=self.share.ravel())
        risk = self.risk.reshape(2, -1)[:, cell]
        treated = (rng.random(rows) < self.propensity.ravel()[cell]).astype(int)
        recovered = (rng.random(rows) < np.choose(treated, risk)).astype(int)
        return cell % len(PATTERNS), treated, recovered, risk[1] - risk[0]


def distinct_subgroups(rng: np.random.Generator) -> Population:
    """The population of `dm.simulate_cohort`."""

    def chances(name: str, treated: int = 1) -> Float[np.ndarray, "group pattern"]:
        codes = dict(zip(COVARIATES, PATTERNS.T, strict=True))
        codes |= {"treated": np.full(len(PATTERNS), treated), "recovered": np.ones_like(AGE)}
        return np.array(
            [
                network.tables[name][tuple(codes[c] for c in (*network.parents[name], name))]
                for network in cohort_networks()
            ]
        )

    share = np.prod([chances(name) for name in COVARIATES], 0) * [[1 - FRAIL_SHARE], [FRAIL_SHARE]]
    risk = np.array([chances("recovered", arm) for arm in (0, 1)])
    return Population(share, chances("treated"), risk)


def overlapping_subgroups(rng: np.random.Generator) -> Population:
    """Two equal groups with random margins, which the covariates tell apart only in part."""
    margins = [rng.dirichlet(np.full(len(LEVELS[name]), 1.5), 2) for name in COVARIATES]
    share = np.prod([m[:, codes] for m, codes in zip(margins, PATTERNS.T, strict=True)], 0) / 2
    untreated = rng.uniform(0.45, 0.65, (2, 1)) - 0.2 * SMOKER
    risk = np.array([untreated, untreated + [[0.3], [-0.15]]])
    return Population(share, np.tile(0.35 + 0.3 * SMOKER, (2, 1)), risk)


def equal_effects(rng: np.random.Generator) -> Population:
    """The distinct subgroups, with the same effect in both."""
    share, propensity, _ = distinct_subgroups(rng)
    untreated = np.array([[0.65], [0.45]]) - 0.3 * SMOKER
    return Population(share, propensity, np.array([untreated, untreated + 0.2]))


def _binary(codes: np.ndarray, chance: np.ndarray | float) -> np.ndarray:
    return np.where(codes, chance, 1 - chance)


def no_subgroups(rng: np.random.Generator) -> Population:
    """One network, with dependent covariates, two confounders and one effect for all."""
    share = (
        np.array([0.35, 0.4, 0.25])[AGE]
        * _binary(DIABETES, 0.15 + 0.2 * AGE)
        * _binary(HYPERTENSION, 0.2 + 0.15 * AGE + 0.3 * SMOKER)
        * _binary(SMOKER, 0.4)
        * _binary(KIDNEY, 0.1 + 0.4 * DIABETES)
        * _binary(EXERCISE, 0.7 - 0.2 * AGE)
    )
    untreated = (0.65 - 0.25 * SMOKER - 0.2 * DIABETES)[None]
    propensity = 0.25 + 0.3 * SMOKER + 0.2 * DIABETES
    return Population(share[None], propensity[None], np.array([untreated, untreated + 0.2]))


def logistic(rng: np.random.Generator) -> Population:
    """No mixture of sparse DAGs: a Gaussian frailty drives the covariates, and each of them has a
    small logistic term in the treatment, the outcome and the effect."""
    frailty, weights = np.polynomial.hermite_e.hermegauss(21)
    slopes = np.array([1, 1, 1, 0.5, 1, -1])
    chance = expit(frailty[:, None, None] * slopes - 0.4)
    trials = PATTERNS.max(0)
    ways = np.where(AGE == 1, 2, 1)
    share = weights @ (chance**PATTERNS * (1 - chance) ** (trials - PATTERNS)).prod(2) * ways
    share /= share.sum()
    centred = PATTERNS - share @ PATTERNS
    choice, prognosis, modifier = rng.normal(0, 0.5, (3, len(COVARIATES))) @ centred.T
    risk = expit([prognosis - 0.3, prognosis + 0.3 + modifier])
    return Population(share[None], expit(choice - 0.5 * prognosis)[None], risk[:, None])


POPULATIONS: dict[str, Callable[[np.random.Generator], Population]] = {
    "Distinct subgroups": distinct_subgroups,
    "Overlapping subgroups": overlapping_subgroups,
    "Equal effects": equal_effects,
    "No subgroups": no_subgroups,
    "Logistic": logistic,
}
