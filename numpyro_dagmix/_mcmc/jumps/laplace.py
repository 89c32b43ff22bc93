"""A proposal for a mixture's weights and tables, from the curvature at their mode."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.special import expit, gammaln, log_expit, ndtr

from numpyro_dagmix._mcmc.jumps.mixture import Cells, Mixture

Odds = Float[np.ndarray, " break"]
KNOTS, SPACING = np.linspace(-4, 4, 17), 0.5
FREEDOM = 40  # of the t law
MOST_STEPS = 60


def find_mode(
    mixture: Mixture, cells: Cells, rows: np.ndarray, strength: float, odds: Odds
) -> Odds | None:
    """Newton's method, damped towards EM's short steps. None if it finds no peak."""

    def height(odds: Odds) -> float:
        return mixture.density(cells, rows, strength, odds[:, None])[0][0]

    damping, level, slopes = 0.01, height(odds), mixture.derivatives(cells, rows, strength, odds)
    for _ in range(MOST_STEPS):
        gradient, curvature, complete = slopes
        try:
            step = cho_solve(cho_factor(curvature + damping * np.diag(complete)), gradient)
        except LinAlgError:
            damping *= 4
            continue
        if gradient @ step < 1e-3 and damping < 0.01:
            return odds
        if (higher := height(odds + step)) >= level - 1e-6:
            odds, level, damping = odds + step, higher, damping / 4
            slopes = mixture.derivatives(cells, rows, strength, odds)
        else:
            damping *= 4
    return None


class Copula(NamedTuple):
    """A multivariate t, with each coordinate bent by straight pieces towards its own law.

    The density is exact for the pieces as they are, so their fit affects only the acceptance rate.
    """

    root: Float[np.ndarray, "break break"]  # of the correlations
    whitener: Float[np.ndarray, "break break"]  # its inverse
    starts: Float[np.ndarray, "break piece"]
    slopes: Float[np.ndarray, "break piece"]

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "break point"]:
        # Unlike `@`, einsum starts no BLAS threads to compete with the chains.
        straight = np.einsum("ab,bp->ap", self.root, rng.standard_normal((len(self.root), count)))
        straight /= np.sqrt(rng.chisquare(FREEDOM, count) / FREEDOM)
        piece = np.searchsorted(KNOTS[1:-1], straight)
        start, slope = (np.take_along_axis(part, piece, 1) for part in (self.starts, self.slopes))
        return start + slope * (straight - KNOTS[piece])

    def log_density(self, odds: Float[np.ndarray, "break point"]) -> Float[np.ndarray, " point"]:
        piece = (odds[:, None] > self.starts[:, 1:, None]).sum(1)
        start, slope = (np.take_along_axis(part, piece, 1) for part in (self.starts, self.slopes))
        white = np.einsum("ab,bp->ap", self.whitener, KNOTS[piece] + (odds - start) / slope)
        scales = np.sqrt(FREEDOM * np.pi) * np.diag(self.root)[:, None] * slope
        power = (FREEDOM + len(odds)) / 2
        height = gammaln(power) - gammaln(FREEDOM / 2) - np.log(scales).sum(0)
        return height - power * np.log1p((white**2).sum(0) / FREEDOM)


def _quantiles(
    mode: float, spread: float, pseudo: Float[np.ndarray, " 2"], known: float
) -> Float[np.ndarray, " knot"]:
    """Of one break's log odds, from its prior and a likelihood that fits the mode and spread.

    The likelihood is that of a share `known` of the rows mixed with others, so it stays above
    zero where another cluster could take the rows over. That leaves the prior's long tail.
    """
    grid = mode + spread * np.sinh(np.linspace(-5.5, 5.5, 221))
    peak, logs = expit([mode, -mode]), log_expit([grid, -grid])
    information = max(1 / spread**2 - pseudo @ peak[::-1] ** 2, 0)
    mixed = np.log(known * np.exp(logs) + (1 - known) * peak[:, None])
    height = pseudo @ logs - (pseudo / peak) @ np.exp(logs)
    height += information / (known**2 * peak.prod()) * (peak @ mixed)
    mass = cumulative_trapezoid(np.exp(height - height.max()), grid, initial=0)
    return np.interp(ndtr(KNOTS), mass / mass[-1], grid)


def make_copula(
    mixture: Mixture, cells: Cells, rows: np.ndarray, strength: float, mode: Odds
) -> Copula | None:
    """None unless the curvature is that of a peak."""
    _, curvature, complete = mixture.derivatives(cells, rows, strength, mode)
    try:
        covariance = cho_solve(cho_factor(curvature), np.eye(len(mode)))
        spread = np.sqrt(np.diag(covariance))
        root = np.linalg.cholesky(covariance / np.outer(spread, spread))
    except LinAlgError:
        return None
    known = np.clip(np.diag(curvature) / complete, 0.02, 0.99)
    knots = np.array(list(map(_quantiles, mode, spread, strength * mixture.pseudo.T, known)))
    slopes = np.maximum(np.diff(knots) / SPACING, 1e-6)
    starts = knots[:, :1] + SPACING * (np.cumsum(slopes, 1) - slopes)
    return Copula(root, np.linalg.inv(root), starts, slopes) if np.isfinite(starts).all() else None
