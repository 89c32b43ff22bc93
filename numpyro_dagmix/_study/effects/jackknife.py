"""The error of a weighted mean of rows that belong to units, by leaving out each unit in turn.

It is the cluster-robust variance CR3 (Bell and McCaffrey 2002). The plain one, CR1, is too small
where a few units or weights carry much of the mean.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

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
    held, rows = np.bincount(unit, shares), len(unit)
    by_unit = csr_array((np.ones(rows), (unit, np.arange(rows))))
    totals = (by_unit @ influence.reshape(rows, -1)).reshape(len(held), *influence.shape[1:])
    count = np.count_nonzero(held)
    if count < 2:
        return totals
    return (totals.T / np.maximum(1 - held, 1e-9)).T * np.sqrt((count - 1) / count)
