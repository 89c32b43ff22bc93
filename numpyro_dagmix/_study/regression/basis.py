"""B(x): the centred features through which baseline columns reach the outcome regression."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

LINEAR, STEP, LEVEL, GAP = range(4)
MOST_STEPS, LEAST_STEPS = 15, 3
# A wide table gets fewer steps a column, to stay near this: a sweep costs its cube.
FEATURE_BUDGET = 400

# A number, or else the position of a level. NaN is a missing cell.
Values = Float[np.ndarray, "row column"]


class Basis(NamedTuple):
    column: Int[np.ndarray, " feature"]
    kind: Int[np.ndarray, " feature"]
    knot: Float[np.ndarray, " feature"]  # what a step exceeds, or a level equals
    centre: Float[np.ndarray, " feature"]
    scale: Float[np.ndarray, " feature"]
    bounds: Float[np.ndarray, "2 column"]  # the fitted range, past which nothing is extrapolated
    most_steps: Int[np.ndarray, ""]  # that a column was allowed

    def evaluate(self, values: Values) -> Float[np.ndarray, "row feature"]:
        """A missing cell has its column's features at their means, and its own indicator."""
        value = np.clip(values, *self.bounds)[:, self.column]
        gap = np.isnan(value)
        raw = np.where(self.kind == STEP, value > self.knot, value == self.knot)
        raw = np.where(self.kind == LINEAR, value, np.where(self.kind == GAP, gap, raw))
        return np.where(gap & (self.kind != GAP), 0, (raw - self.centre) / self.scale)


def _knots(known: Float[np.ndarray, " row"], most: int) -> Float[np.ndarray, " knot"]:
    distinct = np.unique(known)
    if len(distinct) > most + 1:
        shares = np.arange(1, most + 1) / (most + 1)
        quantiles = np.quantile(known, shares, method="lower")
        return np.unique(np.minimum(quantiles, distinct[-2]))
    return distinct[:-1]


def _terms(cells: Float[np.ndarray, " row"], ordered: bool, most: int) -> list[tuple[int, float]]:
    known = cells[~np.isnan(cells)]
    distinct = np.unique(known)
    if len(distinct) <= 2:
        terms = [(STEP, knot) for knot in distinct[:-1]]
    elif ordered:
        terms = [(LINEAR, 0.0), *((STEP, knot) for knot in _knots(known, most))]
    else:
        terms = [(LEVEL, level) for level in distinct]
    return terms + [(GAP, 0.0)] * (0 < len(known) < len(cells))


def make_basis(values: Values, ordered: Bool[np.ndarray, " column"]) -> Basis:
    """An indicator for each level; for an ordered column, a line and steps at its quantiles."""
    for most in range(MOST_STEPS, LEAST_STEPS - 1, -1):
        terms = [
            (column, *term)
            for column, cells in enumerate(values.T)
            for term in _terms(cells, ordered[column], most)
        ]
        if len(terms) <= FEATURE_BUDGET:
            break
    # Where no column varies, one feature that is 0 throughout keeps the shapes.
    column, kind, knot = np.transpose(terms or [(0, STEP, np.inf)])
    column, kind = column.astype(np.int32), kind.astype(np.int32)
    bounds = np.nan_to_num([np.fmin.reduce(values), np.fmax.reduce(values)])
    plain = Basis(
        column, kind, knot, np.zeros(len(knot)), np.ones(len(knot)), bounds, np.array(most)
    )
    raw = plain.evaluate(values)
    known = ~np.isnan(values)[:, column] | (kind == GAP) | np.isinf(knot)
    # Two standard deviations put a line on the scale of an indicator (Gelman 2008).
    scale = np.where(kind == LINEAR, 2 * raw.std(0, where=known), 1)
    return plain._replace(centre=raw.mean(0, where=known), scale=scale)
