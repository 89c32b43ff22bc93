"""A number's mean and interval in the user's units, from weighted draws of its score."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from numpyro_dagmix._nodes.scales import model_cuts, scales_by_place
from numpyro_dagmix._table.table import Table

# Quantiles are read from a histogram of the scores, whose bins are under 0.01 wide in the middle.
SCORE_EDGES = np.sinh(np.linspace(-4, 4, 1025))


class PredictedNumbers(NamedTuple):
    """The predictive distribution of one numeric column in some rows."""

    mean: Float[np.ndarray, " row"]
    sd: Float[np.ndarray, " row"]
    lower: Float[np.ndarray, " row"]
    upper: Float[np.ndarray, " row"]
    mc_error: Float[np.ndarray, " row"]  # of the mean, as if the draws were independent
    chances: Float[np.ndarray, "row level"]  # of the column's cut levels


class WeightedScores:
    """Running sums over weighted draws, which are too many to keep."""

    def __init__(self, table: Table, column: int, num_rows: int) -> None:
        self.scale = scales_by_place(table)[column]
        self.cuts = model_cuts(table)[column, : table.num_levels[column] - 1]
        self.origin = float(self.scale.to_value(np.zeros(())))  # keeps the squares small
        self.log_unit = np.full(num_rows, -np.inf)  # in which each row's weights are counted
        self.bins = np.zeros((num_rows, len(SCORE_EDGES) - 1))
        self.moments, self.squared_weights = np.zeros((num_rows, 3)), np.zeros(num_rows)

    def add(
        self,
        rows: Int[np.ndarray, " row"],
        log_weights: Float[np.ndarray, "network row particle"],
        scores: Float[np.ndarray, "network row particle"],
    ) -> None:
        log_unit = np.maximum(self.log_unit[rows], log_weights.max((0, 2)))
        kept = np.exp(self.log_unit[rows] - log_unit)[:, None]
        weights, width = np.exp(log_weights - log_unit[:, None]), self.bins.shape[1]
        reach = np.arcsinh(SCORE_EDGES[-1])
        place = ((np.arcsinh(scores) / reach + 1) * width / 2).clip(0, width - 1).astype(int)
        place += width * np.arange(len(rows))[:, None]
        bins = np.bincount(place.ravel(), weights.ravel(), len(rows) * width).reshape(-1, width)
        values = self.scale.to_value(scores) - self.origin
        moments = [(weights * values**power).sum((0, 2)) for power in range(3)]
        self.bins[rows] = kept * self.bins[rows] + bins
        self.moments[rows] = kept * self.moments[rows] + np.transpose(moments)
        self.squared_weights[rows] *= kept[:, 0] ** 2
        self.squared_weights[rows] += (weights**2).sum((0, 2))
        self.log_unit[rows] = log_unit

    def summary(self) -> PredictedNumbers:
        total = self.moments[:, 0]
        mean, squares = self.moments.T[1:] / total
        sd = np.sqrt(np.maximum(squares - mean**2, 0))
        below = np.pad(self.bins.cumsum(1), [(0, 0), (1, 0)]) / total[:, None]
        ends = np.reshape([np.interp((0.025, 0.975), row, SCORE_EDGES) for row in below], (-1, 2))
        edges = np.r_[-np.inf, self.cuts, np.inf]
        at_cuts = np.reshape(
            [np.interp(edges, SCORE_EDGES, row) for row in below], (-1, len(edges))
        )
        error = sd * np.sqrt(self.squared_weights) / total
        lower, upper = self.scale.to_value(ends).T
        return PredictedNumbers(self.origin + mean, sd, lower, upper, error, np.diff(at_cuts))
