"""Who shares a cluster: the similarity matrix, the point partition and its uncertainty."""

import math

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from numpyro_dagmix._errors import whole_number
from numpyro_dagmix._posterior.summaries.partition_search import (
    VI,
    Labels,
    Loss,
    Partition,
    by_size,
    least_expected_loss,
    x_log_x,
)
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import blocks, flat

# Of the counts, one block's product and the result.
BYTES_A_PAIR = 16


def similarity(labels: Labels) -> Float[np.ndarray, "row other"]:
    num_draws, num_rows = labels.shape
    widths = labels.max(1).astype(int) + 1
    # Whole numbers are exact in float32 up to 2**24.
    together = np.zeros((num_rows, num_rows), np.float32 if num_draws <= 2**24 else float)
    for draws in blocks(num_draws, min(num_rows, 1000) * int(widths.max())):
        starts = np.cumsum(widths[draws]) - widths[draws]
        members = np.zeros((widths[draws].sum(), num_rows), np.float32)
        members[labels[draws] + starts[:, None], np.arange(num_rows)] = 1
        together += members.T @ members
    return np.divide(together, num_draws, dtype=float)


def threshold_partition(labels: Labels, threshold: float) -> Partition:
    """Join subjects whose similarity is over the threshold, and all that such pairs link."""
    linked = csr_array(similarity(labels) > threshold)
    return by_size(connected_components(linked, directed=False)[1])


def pooled_labels(posterior: Posterior) -> Labels:
    """The labels of all chains, one after another."""
    labels = posterior.draws.labels
    if not labels.size:
        raise ValueError(
            "This fit has no draws yet. Continue it with fit.extend(), or repeat "
            "the call that wrote its checkpoint."
        )
    return labels.reshape(-1, labels.shape[-1])


def read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def point_partition(posterior: Posterior, loss: Loss = VI) -> Partition:
    """The partition of least expected loss, with cluster 0 the largest. Cached and read-only."""
    return posterior.remember(
        "point_partition" if loss == VI else loss,
        lambda: read_only(least_expected_loss(pooled_labels(posterior), loss)),
    )


def check_cluster(cluster: int, count: int, argument: str = "cluster") -> int:
    if whole_number(cluster, argument, 0) >= count:
        raise ValueError(
            f"{argument}: there is no cluster {cluster}. The partition has {count}, numbered from "
            f"0, so give at most {count - 1}."
        )
    return int(cluster)


def cross_counts(
    labels: Labels, partition: Partition, num_slots: int
) -> Int[np.ndarray, "draw slot cluster"]:
    """How many rows each slot of each draw shares with each cluster of `partition`."""
    width = int(partition.max()) + 1
    counts = np.empty((len(labels), width, num_slots), int)
    offsets = partition.astype(int) * num_slots
    for draws in blocks(len(labels), labels.shape[1]):
        cells = labels[draws] + offsets
        if len(cells) > 1:
            cells += np.arange(len(cells))[:, None] * width * num_slots
        block = counts[draws]
        block[:] = np.bincount(cells.ravel(), minlength=block.size).reshape(block.shape)
    return counts.swapaxes(1, 2)


def cluster_overlap(posterior: Posterior) -> Int[np.ndarray, "chain draw slot point_cluster"]:
    """Rows shared by each slot of each draw and each point cluster. Cached and read-only."""

    def compute() -> np.ndarray:
        shape = posterior.draws.parents.shape[:3]
        counts = cross_counts(pooled_labels(posterior), point_partition(posterior), shape[2])
        return read_only(counts.reshape(*shape, -1))

    return posterior.remember("cluster_overlap", compute)


# Distances that differ by less are equal but for rounding.
SAME_DISTANCE = 1e-10


def distances(posterior: Posterior) -> Float[np.ndarray, " draw"]:
    """The variation of information, in bits, from each draw to the point partition."""
    overlap = flat(cluster_overlap(posterior))
    margins = x_log_x(overlap.sum(1)).sum(1) + x_log_x(overlap.sum(2)).sum(1)
    bits = (margins - 2 * x_log_x(overlap).sum((1, 2))) / overlap[0].sum()
    return np.where(bits < SAME_DISTANCE, 0, bits)


def credible_ball(
    posterior: Posterior, distance: Float[np.ndarray, " draw"], probability: float
) -> tuple[float, dict[str, int]]:
    """The radius of Wade and Ghahramani's ball, and which pooled draw lies at each bound."""
    needed = max(1, math.ceil(round(probability * len(distance), 9)))
    radius = float(np.sort(distance)[needed - 1])
    inside = distance <= radius + SAME_DISTANCE
    counts = flat(cluster_overlap(posterior)).any(2).sum(1)
    among = {
        "horizontal": inside,
        "upper": inside & (counts == counts[inside].min()),
        "lower": inside & (counts == counts[inside].max()),
    }
    return radius, {bound: int(np.where(among[bound], distance, -1).argmax()) for bound in among}


def certainty(posterior: Posterior) -> Float[np.ndarray, " row"]:
    """The share of draws that put a row in its point cluster, after matching one to one."""
    labels, partition = pooled_labels(posterior), point_partition(posterior)
    agreed = np.zeros(len(partition), np.int32)
    for draw, overlap in zip(labels, flat(cluster_overlap(posterior)), strict=True):
        slots, clusters = linear_sum_assignment(overlap, maximize=True)
        matched = np.full(overlap.shape[1], -1, np.int16)
        matched[clusters] = slots
        agreed += matched.take(partition) == draw
    return agreed / len(labels)
