"""The density of a mixture's weights and tables, with its DAGs fixed and the labels summed out.

Every probability vector is a stick broken level by level, and a point is the breaks' log odds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.special import betaln, expit, log_expit

from numpyro_dagmix._model.equations import prior_count

Dag = tuple[int, ...]  # a bit mask of parents for each column
Cells = Int[np.ndarray, "cluster family pattern"]  # the weights count as one more family


def _by_pattern(
    cells: Cells, values: Float[np.ndarray, "cell point"]
) -> Float[np.ndarray, "cluster pattern point"]:
    """Sum over the families."""
    count, families, patterns = cells.shape
    lists = (
        np.ones(cells.size),
        cells.swapaxes(1, 2).ravel(),
        np.arange(0, cells.size + 1, families),
    )
    sums = sparse.csr_array(lists, (count * patterns, len(values))) @ values
    return sums.reshape(count, patterns, -1)


class Mixture(NamedTuple):
    strides: Int[np.ndarray, "cluster family column"]
    offsets: Int[np.ndarray, "cluster family"]
    # A cell's log probability sums the breaks that it takes and, in the second half, passes.
    breaks: sparse.csr_array  # (cell, 2 * break)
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
        self,
        cells: Cells,
        rows: Float[np.ndarray, " pattern"],
        strength: float,
        odds: Float[np.ndarray, "break point"],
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
        self,
        cells: Cells,
        rows: Float[np.ndarray, " pattern"],
        strength: float,
        odds: Float[np.ndarray, " break"],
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
    breaks = sparse.csr_array(np.concatenate([later == 0, passes], 1), dtype=float)
    return Mixture(strides, offsets, breaks, (np.array(shares) @ breaks).reshape(2, -1))
