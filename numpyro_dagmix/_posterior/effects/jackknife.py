"""The error of a weighted mean of rows that belong to units, by leaving out each unit in turn.

It is the cluster-robust variance CR3 (Bell and McCaffrey 2002). The plain one, CR1, is too small
where a few units or weights carry much of the mean.
"""

import numpy as np
from jaxtyping import Float, Int

Vector = Float[np.ndarray, " row"]


def unit_changes(
    influence: Float[np.ndarray, "row *mean"], shares: Vector, unit: Int[np.ndarray, " row"]
) -> Float[np.ndarray, "unit *mean"]:
    """How much a mean moves when each unit is left out, scaled so that squares sum to its variance.

    Args:
        influence: Each row's share, times its value less the mean.
        shares: The rows' weights in the mean, which add up to 1.
        unit: Each row's, numbered from 0.
    """
    held = np.bincount(unit, shares)
    totals, count = np.zeros((len(held), *influence.shape[1:])), np.count_nonzero(held)
    np.add.at(totals, unit, influence)
    if count < 2:
        return totals
    return (totals.T / np.maximum(1 - held, 1e-9)).T * np.sqrt((count - 1) / count)
