"""Cutting numbers into intervals, each closed on the right."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Integer, Real

from numpyro_dagmix._table.columns.cells import like
from numpyro_dagmix._table.limits import MAX_LEVELS
from numpyro_dagmix._table.values import plain


def checked_cuts(name: str, points: Sequence[Any]) -> tuple[float, ...]:
    try:
        cuts = tuple(float(plain(point)) for point in points)
    except ValueError:
        cuts = ()
    rising = all(low < high for low, high in itertools.pairwise(cuts))
    if not (0 < len(cuts) < MAX_LEVELS and rising and all(map(math.isfinite, cuts))):
        raise ValueError(
            f"cuts= (--cut): column {name!r} needs 1 to {MAX_LEVELS - 1} finite numbers in "
            f"increasing order, such as [40, 65]; got {list(points)!r}. The lowest and highest "
            "intervals are open-ended, so give inner points only."
        )
    return cuts


def thirds(
    values: Real[np.ndarray, " value"], counts: Integer[np.ndarray, " value"]
) -> tuple[float, ...]:
    """Points that split the rows in three, or in two where ties allow no more."""
    values, merged = np.unique(values, return_inverse=True)
    below = np.cumsum(np.bincount(merged, counts))
    ends = np.searchsorted(3 * below, [below[-1], 2 * below[-1]])
    # No cut at the maximum: the interval above it would be empty.
    ends = np.unique(np.minimum(ends, len(values) - 2))
    return tuple(_round_between(values[end : end + 2]) for end in ends)


def _round_between(pair: Real[np.ndarray, " 2"]) -> float:
    """A short number that parts two neighbours, so that a label can state its cut exactly."""
    low, high = (float(plain(value)) for value in pair)
    if low.is_integer():
        return low
    for digits, point in itertools.product(range(3, 17), (low, (low + high) / 2)):
        short = float(f"{point:.{digits}g}")
        if intervals(pair, [short]).tolist() == [0, 1]:
            return short
    return low


def intervals(
    values: Real[np.ndarray, " value"], cuts: Sequence[float]
) -> Integer[np.ndarray, " value"]:
    return np.searchsorted(like(np.array(cuts), values), values, side="left")


def interval_labels(cuts: Sequence[float]) -> tuple[str, ...]:
    points = [plain(cut) for cut in cuts]
    inner = [f"({low}, {high}]" for low, high in itertools.pairwise(points)]
    return (f"<={points[0]}", *inner, f">{points[-1]}")
