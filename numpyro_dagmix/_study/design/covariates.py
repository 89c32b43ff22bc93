"""The baseline columns as the outcome regression reads them, and what they show of the outcome."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int8
from scipy.special import expit

from numpyro_dagmix._queries.roles.cells import values_of
from numpyro_dagmix._study.design import nuisance
from numpyro_dagmix._study.design.baseline import constant_within, units_are_subjects
from numpyro_dagmix._study.design.comparison import Comparison
from numpyro_dagmix._study.design.unit_features import (
    LEAST_WITHIN,
    make_unit_features,
    share_within,
)
from numpyro_dagmix._study.regression.basis import MOST_STEPS, Basis, Values, make_basis
from numpyro_dagmix._study.regression.outcome_prior import relative_sd
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import first_few, keyword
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
    unit_features: Float[np.ndarray, "row unit_feature"] | None = None
    weights: Float[np.ndarray, " row"] | None = None  # the survey's, to calibrate the answers to
    _fitted: dict[str, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def rows(self, comparison: Comparison) -> nuisance.Rows:
        """The comparison's rows, as the cross-fitted learners take them."""
        return learning_rows(comparison, self.basis, self.values, self.weights)

    def best_propensity(self, comparison: Comparison) -> Float[np.ndarray, " used"]:
        """`held_out`, or that of boosted trees if it is better. They are slow, so it is kept."""
        if "propensity" not in self._fitted:
            found = nuisance.best_propensity(self.rows(comparison), self.held_out)
            self._fitted["propensity"] = found
        return self._fitted["propensity"]

    @property
    def num_unit_features(self) -> int:
        return 0 if self.unit_features is None else self.unit_features.shape[1]

    def _propensities(self, basis: Float[np.ndarray, "row feature"]) -> Float[np.ndarray, "row 2"]:
        logit = basis @ self.propensity[:-1] + self.propensity[-1]
        return np.column_stack([logit, expit(logit)])

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        fitted = self._propensities(self.basis.evaluate(self.values))
        return fitted.mean(0), 2 * fitted.std(0) + (not self.propensity.any())

    def features(
        self, values: Values, unit_features: Float[np.ndarray, "row unit_feature"] | None = None
    ) -> Float[np.ndarray, "row feature"]:
        """The constant, the propensity's logit and value, the basis, and any features of units."""
        basis, (centre, scale) = self.basis.evaluate(values), self._moments
        guard = (self._propensities(basis) - centre) / scale
        last = [] if unit_features is None else [unit_features]
        return np.column_stack([np.ones(len(values)), guard, basis, *last])

    def expected_unit_features(self, values: Values) -> Float[np.ndarray, "row unit_feature"]:
        """What the baseline columns predict of the features of units that were not seen."""
        model, scales = self._unit_feature_models, relative_sd(self.basis)
        return model(self.basis.evaluate(values) * scales)

    @cached_property
    def _unit_feature_models(self) -> Callable[[np.ndarray], np.ndarray]:
        from sklearn.linear_model import RidgeCV

        features = self.basis.evaluate(self.values) * relative_sd(self.basis)
        model = RidgeCV(nuisance.PENALTIES, alpha_per_target=True)
        return model.fit(features, self.unit_features).predict


def table_values(
    table: Table, codes: Int8[np.ndarray, "row column"], uncut: Mapping[str, np.ndarray]
) -> Values:
    """Rows of the table as numbers: the uncut values where there are any, or else the levels."""
    pairs = zip(table.columns, codes.T, strict=True)
    return np.column_stack([values_of(c, cells, uncut.get(c.name)) for c, cells in pairs])


def learn_from_baseline(table: Table, comparison: Comparison) -> tuple[Comparison, Covariates]:
    """The prepared comparison, and the columns' basis with the propensity and the arms' means."""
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
    rows = learning_rows(comparison, basis, values, table.weights)
    comparison = comparison.prepared(rows)
    slopes, intercept, held_out = nuisance.ridge_propensity(rows)
    means = nuisance.arm_means(rows, comparison.adjusted_outcomes("difference"))
    propensity = np.append(slopes * relative_sd(basis), intercept)
    unit_features = None
    if comparison.unit is not None:
        are_subjects = units_are_subjects(constant_within(table, comparison.unit))
        scaled = basis.evaluate(values) * relative_sd(basis)
        unit_features = make_unit_features(comparison, scaled, are_subjects)
    weights = _informative_weights(table, comparison)
    covariates = Covariates(values, basis, propensity, held_out, means, unit_features, weights)
    return comparison, covariates


def _informative_weights(table: Table, comparison: Comparison) -> Float[np.ndarray, " row"] | None:
    """The survey weights, unless they are all the same."""
    if table.weights is None or not np.ptp(table.weights):
        return None
    if np.ptp(np.sign(np.diff(comparison.scores))) == 2:
        raise ValueError(
            f"With {keyword('weights')}, the chance of one middle level cannot be matched to the "
            f"population as that of an ordinal outcome. Give {keyword('outcome_type', 'binary')}."
        )
    for level, rows in zip((comparison.control, comparison.treated), comparison.used, strict=True):
        if len(np.unique(comparison.unit_of_rows[rows & (table.weights > 0)])) < 2:
            noun = "rows" if comparison.unit is None else "units"
            raise ValueError(
                f"{keyword('weights')}: the arm {comparison.treatment} = {level!r} has under 2 "
                f"{noun} with a weight above 0, so the population's effect has no interval. Check "
                "the weights, or leave them out."
            )
    return table.weights


def learning_rows(
    comparison: Comparison,
    basis: Basis,
    values: Values,
    weights: Float[np.ndarray, " row"] | None = None,
) -> nuisance.Rows:
    """The rows that have an arm and an outcome, as the cross-fitted learners take them."""
    used = comparison.used.any(0)
    features = basis.evaluate(values[used]) * relative_sd(basis)
    treated, unit = comparison.arm[used] == 1, comparison.unit_of_rows[used]
    weights = None if weights is None else nuisance.learning_weights(weights[used], treated)
    return nuisance.Rows(features, values[used], treated, unit, weights)


def unit_notices(comparison: Comparison) -> list[str]:
    """A sentence if a few units have both arms, but too few for a comparison within units."""
    if not 0 < (share := share_within(comparison)) < LEAST_WITHIN:
        return []
    return [
        f"Only {share:.1%} of the variation in {comparison.treatment!r} is within units, so units "
        "are compared with each other, as in a trial that assigns them whole. To compare within "
        "units alone, keep to the units that have both arms."
    ]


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
