"""The baseline columns as the outcome regression reads them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int8
from scipy.special import expit

from numpyro_dagmix._effects.study.comparison import Comparison, values_of
from numpyro_dagmix._effects.study.nuisance import arm_mean, ridge_propensity
from numpyro_dagmix._model.basis import Basis, Values, make_basis
from numpyro_dagmix._model.outcome_prior import relative_sd
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import first_few
from numpyro_dagmix._xla.memory import require_memory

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
        basis, (centre, scale) = self.basis.evaluate(values), self._moments
        guard = (self._propensities(basis) - centre) / scale
        return np.column_stack([np.ones(len(values)), guard, basis])


def table_values(
    table: Table, codes: Int8[np.ndarray, "row column"], uncut: Mapping[str, np.ndarray]
) -> Values:
    pairs = zip(table.columns, codes.T, strict=True)
    return np.column_stack([values_of(c, cells, uncut.get(c.name)) for c, cells in pairs])


def make_covariates(table: Table, comparison: Comparison) -> Covariates:
    values = table_values(table, table.codes, table._numbers)
    ordered = [c.cuts is not None or c.name in table._ordered for c in table.columns]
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
    given = features, values[used], treated, comparison.observed[used]
    means = np.array([arm_mean(*given, arm) for arm in (False, True)])
    return Covariates(values, basis, np.append(slopes * sd, intercept), held_out, means)
