"""The point partition, and how each draw's clusters overlap it."""

import numpy as np
from jaxtyping import Int

from numpyro_dagmix._errors import whole_number
from numpyro_dagmix._summaries.partition_search import (
    VI,
    Labels,
    Loss,
    Partition,
    least_expected_loss,
)
from numpyro_dagmix._summaries.posterior import Posterior
from numpyro_dagmix._xla.memory import blocks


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
