"""Distances from an estimated partition or graph to the true one."""

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from scipy.stats import entropy
from scipy.stats.contingency import crosstab

import numpyro_dagmix as dm


def variation_of_information(first: ArrayLike, second: ArrayLike) -> float:
    """In bits."""
    counts = crosstab(np.asarray(first), np.asarray(second)).count
    joint, rows, columns = (entropy(c, base=2) for c in (counts.ravel(), *map(counts.sum, (1, 0))))
    return float(2 * joint - rows - columns)


def graph_distances(
    edges: Float[np.ndarray, "subject parent child"] | Bool[np.ndarray, "parent child"],
    truth: dm.Simulation,
) -> dict[str, float]:
    """Means over subjects, for the edges and the links whose probability is over one half.

    `shd` counts the pairs of columns that need an insertion, a removal or a reversal, and
    `skeleton` the pairs that are wrongly linked or unlinked, whatever the direction.
    """
    true, edges = truth.graphs.to_numpy()[truth.groups], np.asarray(edges, float)
    wrong = (edges > 0.5) != true
    links = (edges + edges.swapaxes(-1, -2) > 0.5) != (true | true.swapaxes(1, 2))
    return {
        "shd": (wrong | wrong.swapaxes(1, 2)).sum((1, 2)).mean() / 2,
        "skeleton": links.sum((1, 2)).mean() / 2,
    }
