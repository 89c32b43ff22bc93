"""How well one network with curved relations and one-peaked noise predicts some numeric columns.

It is a causal additive model (Bühlmann, Peters and Ernest 2014) with sinh-arcsinh noise (Jones and
Pewsey 2009). Each column depends on all that come before it, so a common factor is no obstacle.
A score is a sum of log densities of rows that were left out of their regression.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

Matrix = Float[np.ndarray, "row column"]
Values = Float[np.ndarray, " row"]

KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # quantiles at which a curve may bend
LEAST_CURVE_GAIN = 2.0  # nats for each knot
RIDGE = 0.25  # in rows, for columns with a variance of 1
# Noise is straightened about one of these quantiles, over a width in mean deviations, and with
# its tails raised to a power. Every combination is tried.
CENTRES = np.array([0, 0.03, 0.2, 0.5, 0.8, 0.97, 1])
WIDTHS = np.array([0.1, 0.4, 1.2], np.float32)
POWERS = np.array([0.05, 0.25, 0.45, 0.7, 1.3], np.float32)
SHAPE_COST = 3.0  # nats for those three parameters, as in Akaike's criterion
SEARCH_FAMILIES = 500  # about so many are scored in the search for an order


class SmoothNetwork:
    """Standardised columns, and some others that are only `given`."""

    def __init__(self, standard: Matrix, given: Matrix) -> None:
        self.standard, self.given = standard, given
        knots = np.quantile(standard, KNOTS, 0).T
        # The terms that turn each column's line into a linear spline.
        self.bends: Float[np.ndarray, "row column knot"] = (standard[..., None] - knots).clip(0)

    @cached_property
    def score(self) -> float:
        """The score of the best order that a beam search finds, from the last place to the first.

        Under lines and normal noise all orders score alike, so part orders rank by their gains.
        """
        width = self.standard.shape[1]
        # For each set of columns that are not yet placed: the gain and the score of the others.
        beam = {tuple(range(width)): (0.0, 0.0)}
        for _ in range(width):
            grown: dict[tuple[int, ...], tuple[float, float]] = {}
            for waiting, (gain, total) in beam.items():
                for child in waiting:
                    parents = tuple(column for column in waiting if column != child)
                    plain, smooth = self.family_scores(child, parents)
                    found = gain + smooth - plain, total + smooth
                    grown[parents] = max(found, grown.get(parents, found))
            ranked = sorted(grown.items(), key=lambda entry: entry[1], reverse=True)
            beam = dict(ranked[: max(2 * SEARCH_FAMILIES // width**2, 1)])
        return beam[()][1]

    def family_scores(self, child: int, parents: Sequence[int]) -> tuple[float, float]:
        """A column's score under lines and normal noise, and its best with curves and shapes."""
        values, bends = self.standard[:, child], self.bends[:, list(parents)]
        lines = np.column_stack([self.given, self.standard[:, list(parents)]])
        everyone = np.ones(len(values), bool)
        errors = left_out_errors(values, lines, everyone)
        plain = float(_normal_score(errors))
        if parents and (curved := _curved_parents(errors, lines, bends)).any():
            design = np.column_stack([lines, bends[:, curved].reshape(len(values), -1)])
            errors = left_out_errors(values, design, everyone)
        return plain, max(plain, float(_normal_score(errors)), _shaped_score(errors) - SHAPE_COST)


def left_out_errors(values: Values, design: Matrix, fitted: Bool[np.ndarray, " row"]) -> Values:
    """Each row's error under a linear regression on the `fitted` rows other than itself."""
    design = np.column_stack([np.ones(len(values)), design])
    own = design[fitted]
    inverse = np.linalg.inv(own.T @ own + RIDGE * np.eye(own.shape[1]))
    errors = values - design @ (inverse @ (own.T @ values[fitted]))
    errors[fitted] /= 1 - (own @ inverse * own).sum(1)
    return errors


def _curved_parents(
    errors: Values, lines: Matrix, bends: Float[np.ndarray, "row parent knot"]
) -> Bool[np.ndarray, " parent"]:
    """The parents whose bends explain much of what the lines have left, by a score test."""
    basis, _ = np.linalg.qr(np.column_stack([np.ones(len(errors)), lines]))
    terms = bends.reshape(len(errors), -1)
    novel = (terms - basis @ (basis.T @ terms)).reshape(bends.shape).transpose(1, 2, 0)
    grams, slopes = novel @ novel.mT + RIDGE * np.eye(len(KNOTS)), novel @ errors
    explained = (slopes * np.linalg.solve(grams, slopes[..., None])[..., 0]).sum(1)
    return explained / (2 * errors.var()) > LEAST_CURVE_GAIN * len(KNOTS)


def _normal_score(errors: Float[np.ndarray, "*batch row"]) -> Float[np.ndarray, "*batch"]:
    return -errors.shape[-1] / 2 * np.log(2 * np.pi * np.e * errors.var(-1))


def _shaped_score(errors: Values) -> float:
    """The best score of the errors under a sinh-arcsinh law. Arrays are (power, width, centre)."""
    spread = np.abs(errors - np.median(errors)).mean()
    centred = (errors - np.quantile(errors, CENTRES)[:, None]) / spread
    widths, powers = WIDTHS[:, None, None], POWERS[:, None, None, None]
    scaled = centred.astype(np.float32) / widths
    growth = np.exp(powers * np.arcsinh(scaled))
    slopes = powers * (growth + 1 / growth) / (widths * np.sqrt(1 + scaled**2))
    scores = _normal_score(growth - 1 / growth) + np.log(slopes).sum(-1)
    return float(scores.max() - len(errors) * np.log(spread))
