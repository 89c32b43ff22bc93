"""The baseline columns as the outcome regression reads them, and what they show of the outcome."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int8
from scipy.special import expit

from numpyro_dagmix._design.comparison import Comparison, values_of
from numpyro_dagmix._design.nuisance import arm_mean, ridge_propensity
from numpyro_dagmix._model.basis import MOST_STEPS, Basis, Values, make_basis
from numpyro_dagmix._model.outcome_prior import relative_sd
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import first_few
from numpyro_dagmix._xla.arrays import require_memory

MOST_FEATURES = 1500


@dataclass(frozen=True, eq=False)
class Covariates:
    """The propensity is among the features, so that shrinkage leaves less confounding behind."""

    values: Values
    basis: Basis
    propensity: Float[np.ndarray, " feature"]  # its logit's slopes on the basis, then the intercept
    held_out: Float[np.ndarray, " used"]  # the cross-fitted propensity of the rows that are used
    means: Float[np.ndarray, "2 used"]  # their cross-fitted outcomes in each arm

    def _propensities(self, basis: Float[np.ndarray, "row feature"]) -> Float[np.ndarray, "row 2"]:
        logit = basis @ self.propensity[:-1] + self.propensity[-1]
        return np.column_stack([logit, expit(logit)])

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        fitted = self._propensities(self.basis.evaluate(self.values))
        return fitted.mean(0), 2 * fitted.std(0) + (not self.propensity.any())

    def features(self, values: Values) -> Float[np.ndarray, "row feature"]:
        """The constant, the propensity's logit and value, and the basis, for these rows."""
        basis, (centre, scale) = self.basis.evaluate(values), self._moments
        guard = (self._propensities(basis) - centre) / scale
        return np.column_stack([np.ones(len(values)), guard, basis])


def table_values(
    table: Table, codes: Int8[np.ndarray, "row column"], uncut: Mapping[str, np.ndarray]
) -> Values:
    """Rows of the table as numbers: the uncut values where there are any, or else the levels."""
    pairs = zip(table.columns, codes.T, strict=True)
    return np.column_stack([values_of(c, cells, uncut.get(c.name)) for c, cells in pairs])


def make_covariates(table: Table, comparison: Comparison) -> Covariates:
    """The basis of the baseline columns, with the cross-fitted propensity and arms' means."""
    values = table_values(table, table.codes, table.numbers)
    ordered = [c.cuts is not None or c.name in table.ordered for c in table.columns]
    basis = make_basis(values, np.array(ordered))
    if (count := len(basis.column)) > MOST_FEATURES:
        widest = (repr(table.names[c]) for c in np.argsort(-np.bincount(basis.column))[:5])
        raise ValueError(
            f"The baseline columns make {count:,} terms, and the limit is {MOST_FEATURES:,}. Merge "
            f"rare levels, or leave out columns; {first_few(widest, 5)} make the most."
        )
    require_memory(8 * len(values) * count, "the regression's terms", "Use a sample of the rows.")
    used, sd = comparison.used.any(0), relative_sd(basis)
    features, treated = basis.evaluate(values[used]) * sd, comparison.arm[used] == 1
    slopes, intercept, held_out = ridge_propensity(features, treated)
    outcome = comparison.observed[used]
    means = np.array(
        [arm_mean(features, values[used], treated, outcome, arm) for arm in (False, True)]
    )
    return Covariates(values, basis, np.append(slopes * sd, intercept), held_out, means)


MOST_SKEW, KURTOSIS_RANGE, MOST_TIES = 1.0, (2.0, 12.0), 0.2
# What a skew is worth to a mixture, in nats, is about rows * skew ** 2 / 12.
MOST_SKEW_NATS = 50
# Where the columns explain more of the variance, long tails are more likely products than noise.
WELL_EXPLAINED = 2 / 3


class Handling(NamedTuple):
    feedback: bool  # whether the outcome enters the moves of the labels
    products: bool
    notices: list[str]


def judge_noise(comparison: Comparison, means: Float[np.ndarray, "2 used"]) -> Handling:
    """What to do about a numeric outcome, from the residuals of its cross-fitted `means`.

    The question is about means, so the likelihood stays Gaussian. But under noise that is far from
    it, clusters would form around a tail or a spike at 0, and products would chase outliers.
    """
    if comparison.outcome_type != "numeric":
        return Handling(True, True, [])
    used = comparison.used.any(0)
    outcome, arms = comparison.response[used], comparison.used[:, used]
    residuals = [(outcome - mean)[arm] for mean, arm in zip(means, arms, strict=True)]
    standard = np.concatenate([(r - r.mean()) / (r.std() or 1) for r in residuals])
    if not standard.any():
        return Handling(True, True, [])
    lean, tails = (
        abs(np.mean(standard**3)) / standard.std() ** 3,
        np.mean(standard**4) / standard.var() ** 2,
    )
    faults = {
        "skewed": lean > MOST_SKEW or len(outcome) * lean**2 / 12 > MOST_SKEW_NATS,
        "long-tailed": tails > KURTOSIS_RANGE[1],
        "flat or two-peaked": tails < KURTOSIS_RANGE[0],
        "piled up at one value": np.unique(outcome, return_counts=True)[1].max()
        > MOST_TIES * len(outcome),
    }
    if not any(faults.values()):
        return Handling(True, True, [])
    explained = 1 - np.mean(np.concatenate(residuals) ** 2) / outcome.var()
    products = not faults["long-tailed"] or explained > WELL_EXPLAINED
    notice = (
        f"The outcome {comparison.outcome!r} is {' and '.join(k for k, v in faults.items() if v)}, "
        "given the baseline columns. So it has no say in who belongs to which subgroup"
        f"{'' if products else ', and no products of columns are fitted'}. The effect is still on "
        "its mean, but single subjects' intervals are rough."
    )
    return Handling(False, bool(products), [notice])


# Shares of the variance that one column explains. A binary copy with a tenth of its cells wrong
# explains 0.64. A number's own earlier measurement can explain as much, and is welcome.
COPY, NUMERIC_COPY = 0.6, 0.85


def _explained(
    features: Float[np.ndarray, "row feature"], target: Float[np.ndarray, " row"]
) -> float:
    """The adjusted R squared, or 0 if the rows are too few to tell."""
    design = np.column_stack([np.ones(len(target)), features])
    slopes, _, rank, _ = np.linalg.lstsq(design, target)
    if (free := len(target) - rank) < 10:
        return 0.0
    return 1 - np.sum((target - design @ slopes) ** 2) / free / target.var(ddof=1)


def step_notices(covariates: Covariates) -> list[str]:
    """A sentence if the table is so wide that its numeric columns have fewer steps."""
    basis = covariates.basis
    if basis.most_steps == MOST_STEPS:
        return []
    return [
        f"The table is wide, so each numeric column has a line and at most {basis.most_steps} "
        f"steps in the regression, in place of {MOST_STEPS}. Leave out columns that the question "
        "does not need for a finer fit."
    ]


def copy_warnings(
    names: tuple[str, ...], comparison: Comparison, covariates: Covariates
) -> list[str]:
    """A sentence for each column that nearly copies the treatment or the outcome."""
    used, basis = comparison.used.any(0), covariates.basis
    features, numeric = (
        basis.evaluate(covariates.values[used]),
        comparison.outcome_type == "numeric",
    )
    targets = [
        ("treatment", comparison.treatment, comparison.arm[used], COPY),
        (
            "outcome",
            comparison.outcome,
            comparison.observed[used],
            NUMERIC_COPY if numeric else COPY,
        ),
    ]
    return [
        f"Column {name!r} nearly copies the {role} {copied!r}: it explains {share:.0%} of its "
        "variance. It was probably measured afterwards, and adjusting for it then hides the "
        f"effect. If so, set it aside with after=[{name!r}] (--after)."
        for column, name in enumerate(names)
        for role, copied, target, least in targets
        if (share := _explained(features[:, basis.column == column], target)) >= least
    ]
