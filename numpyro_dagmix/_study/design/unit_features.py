"""What a row's unit says of it beyond the baseline columns, as features of the regression.

A random effect must not depend on the treatment, nor on how many rows an average gives its unit.
These features take up the part that does, as in correlated random effects (Mundlak 1978).
"""

import numpy as np
from jaxtyping import Float, Int

from numpyro_dagmix._study.design import nuisance
from numpyro_dagmix._study.design.comparison import Comparison

SIZE, SHARE, LEAN = range(3)
# Of the treatment's variance. With less of it within units, a comparison within them alone would
# be over three times as wide as one of independent rows.
LEAST_WITHIN = 0.1
MOST_VISITS = 20

Vector = Float[np.ndarray, " row"]


def unit_means(values: Vector, unit: Int[np.ndarray, " row"], weights: Vector) -> Vector:
    """The weighted mean in each row's unit, or 0 where the unit has no weight."""
    totals = np.bincount(unit, weights)
    return (np.bincount(unit, weights * values) / np.where(totals > 0, totals, 1))[unit]


def share_within(comparison: Comparison) -> float:
    """The share of the treatment's variance that lies within units."""
    used = comparison.used.any(0)
    arm, unit = comparison.arm[used], comparison.unit_of_rows[used]
    return float(np.var(arm - unit_means(arm, unit, np.ones(len(arm)))) / arm.var())


def make_unit_features(
    comparison: Comparison, features: nuisance.Features, are_subjects: bool
) -> Float[np.ndarray, "row unit_feature"]:
    """Each row's SIZE, SHARE and LEAN, centred. One that does not apply is 0 throughout.

    SIZE is the log of the unit's rows. SHARE is the share of them that are treated, and LEAN is
    what the row's columns add to its chance of treatment, beside the unit's other rows. Given those
    two, the arms are compared within units alone.

    Args:
        comparison: One that has units.
        features: Every row's, scaled by their prior.
        are_subjects: Whether most columns describe the unit, and not the row.
    """
    unit, used = comparison.unit_of_rows, np.asarray(comparison.used.any(0), float)
    found, sizes = np.zeros((len(unit), 3)), np.bincount(unit)
    # How many visits a subject makes may be a result of the treatment, so it is not adjusted for.
    if np.ptp(sizes) and not (are_subjects and sizes.max() <= MOST_VISITS):
        found[:, SIZE] = np.log(sizes)[unit]
    if share_within(comparison) >= LEAST_WITHIN:
        treated, known = comparison.used[1] * 1.0, used > 0
        overall = treated[known].mean()
        found[:, SHARE] = overall + unit_means(treated - overall, unit, used)
        within = features - np.column_stack([unit_means(f, unit, used) for f in features.T])
        surprise = treated - found[:, SHARE]
        slopes = nuisance.grouped_ridge(within[known], surprise[known], unit[known])
        found[:, LEAN] = known * (within @ slopes)
    return found - found.mean(0)
