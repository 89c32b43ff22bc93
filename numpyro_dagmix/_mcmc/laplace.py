"""A proposal for a mixture's weights and tables, from the curvature at their mode.

The mixture's DAGs are fixed and its labels summed out. Every probability vector is a stick broken
level by level, and a point is the breaks' log odds.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.special import betaln, expit, gammaln, log_expit, ndtr

from numpyro_dagmix._model.equations import prior_count

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Dag = tuple[int, ...]  # a bit mask of parents for each column
Cells = Int[np.ndarray, "cluster family pattern"]  # the weights count as one more family
Odds = Float[np.ndarray, " break"]
Points = Float[np.ndarray, "break point"]
Rows = Float[np.ndarray, " pattern"]  # how many the table has of each pattern
KNOTS, SPACING = np.linspace(-4, 4, 17), 0.5  # where the t law is bent
FREEDOM = 40  # of the t law
MOST_STEPS = 60  # of Newton's method


def _by_pattern(
    cells: Cells, values: Float[np.ndarray, "cell point"]
) -> Float[np.ndarray, "cluster pattern point"]:
    """The values of each pattern's cells, summed over the families."""
    from scipy.sparse import csr_array

    count, families, patterns = cells.shape
    columns, starts = cells.swapaxes(1, 2).ravel(), np.arange(0, cells.size + 1, families)
    shape = count * patterns, len(values)
    sums = csr_array((np.ones(cells.size), columns, starts), shape) @ values
    return sums.reshape(count, patterns, -1)


class Mixture(NamedTuple):
    """Clusters with given DAGs: where a row falls in their tables, and the tables' breaks."""

    strides: Int[np.ndarray, "cluster family column"]
    offsets: Int[np.ndarray, "cluster family"]
    # A cell's log probability sums the breaks that it takes and, in the second half, passes.
    breaks: "csr_array"  # (cell, 2 * break)
    pseudo: Float[np.ndarray, "2 break"]  # BDeu's counts at strength 1, and 0 for the weights

    def cells(self, patterns: Int[np.ndarray, "column pattern"]) -> Cells:
        return self.strides @ patterns + self.offsets[..., None]

    def counts(
        self, cells: Cells, pattern_counts: Float[np.ndarray, "cluster pattern"], strength: float
    ) -> Float[np.ndarray, "2 break"]:
        """Each break's Beta law, given the labels."""
        rows = np.broadcast_to(pattern_counts[:, None], cells.shape).ravel()
        by_cell = np.bincount(cells.ravel(), rows, self.breaks.shape[0])
        return (by_cell @ self.breaks).reshape(2, -1) + strength * self.pseudo

    def density(
        self, cells: Cells, rows: Rows, strength: float, odds: Points
    ) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, "cluster pattern point"]]:
        """Log prior plus log likelihood, and each pattern's chances of the clusters.

        The Dirichlet process's density of weights, 1 / (w1 w2 ...), is flat in their log odds.
        """
        logs = log_expit(np.concatenate([odds, -odds]))
        joint = _by_pattern(cells, self.breaks @ logs)
        top = joint.max(0)
        chances = np.exp(joint - top)
        total = chances.sum(0)
        pseudo = strength * self.pseudo
        prior = pseudo.ravel() @ logs - betaln(*pseudo[:, len(cells) - 1 :]).sum()
        return prior + rows @ (top + np.log(total)), chances / total

    def derivatives(
        self, cells: Cells, rows: Rows, strength: float, odds: Odds
    ) -> tuple[Float[np.ndarray, " break"], Float[np.ndarray, "break break"], np.ndarray]:
        """The gradient, the negative Hessian, and the diagonal it would have with known labels."""
        chances = self.density(cells, rows, strength, odds[:, None])[1][..., 0]
        taken, passed = self.counts(cells, chances * rows, strength)
        yes, no = expit(odds), expit(-odds)
        scores = _by_pattern(cells, self.breaks @ np.concatenate([np.diag(no), -np.diag(yes)]))
        scores -= np.einsum("kp,kpb->pb", chances, scores)
        lost = (scores * np.sqrt(chances * rows)[..., None]).reshape(-1, len(odds))
        complete = (taken + passed) * yes * no
        return taken * no - passed * yes, np.diag(complete) - lost.T @ lost, complete


def make_mixture(graphs: Sequence[Dag], levels: Int[np.ndarray, " column"]) -> Mixture:
    from scipy.sparse import csr_array

    count, width = len(graphs), len(levels)
    strides = np.zeros((count, width + 1, width), np.int64)
    offsets = np.repeat(np.arange(count)[:, None], width + 1, 1)
    sticks, shares = [count], [0.0] * count
    for cluster, child in np.ndindex(count, width):
        columns = [child, *(p for p in range(width) if graphs[cluster][child] >> p & 1)]
        *strides[cluster, child, columns], size = np.cumprod([1, *levels[columns]])
        offsets[cluster, child] = len(shares)
        sticks += [levels[child]] * (size // levels[child])
        shares += [prior_count(1, size)] * size
    stick = np.repeat(np.arange(len(sticks)), sticks)
    # A break belongs to each cell but the last of its stick.
    owners = np.flatnonzero(stick[:-1] == stick[1:])
    later = np.arange(len(stick))[:, None] - owners
    passes = (later > 0) & (stick[:, None] == stick[owners])
    breaks = csr_array(np.concatenate([later == 0, passes], 1), dtype=float)
    return Mixture(strides, offsets, breaks, (np.array(shares) @ breaks).reshape(2, -1))


def find_mode(
    mixture: Mixture, cells: Cells, rows: Rows, strength: float, odds: Odds
) -> Odds | None:
    """The peak near `odds`, if Newton's method, damped towards EM's short steps, finds one."""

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

    def draw(self, rng: np.random.Generator, count: int) -> Points:
        # Unlike `@`, einsum starts no BLAS threads to compete with the chains.
        straight = np.einsum("ab,bp->ap", self.root, rng.standard_normal((len(self.root), count)))
        straight /= np.sqrt(rng.chisquare(FREEDOM, count) / FREEDOM)
        piece = np.searchsorted(KNOTS[1:-1], straight)
        start, slope = (np.take_along_axis(part, piece, 1) for part in (self.starts, self.slopes))
        return start + slope * (straight - KNOTS[piece])

    def log_density(self, odds: Points) -> Float[np.ndarray, " point"]:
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
    """Quantiles of a break's log odds, under its prior and a likelihood of that mode and spread.

    The likelihood is that of a share `known` of the rows mixed with others, so it stays above
    zero where another cluster could take the rows over. That leaves the prior's long tail.
    """
    grid = mode + spread * np.sinh(np.linspace(-5.5, 5.5, 221))
    peak, logs = expit([mode, -mode]), log_expit([grid, -grid])
    information = max(1 / spread**2 - pseudo @ peak[::-1] ** 2, 0)
    mixed = np.log(known * np.exp(logs) + (1 - known) * peak[:, None])
    height = pseudo @ logs - (pseudo / peak) @ np.exp(logs)
    height += information / (known**2 * peak.prod()) * (peak @ mixed)
    density = np.exp(height - height.max())
    mass = np.r_[0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1]) / 2)]
    return np.interp(ndtr(KNOTS), mass / mass[-1], grid)


def make_copula(
    mixture: Mixture, cells: Cells, rows: Rows, strength: float, mode: Odds
) -> Copula | None:
    """The proposal round a mode, or None if the curvature there is not that of a peak."""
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
