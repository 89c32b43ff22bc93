"""How often two subjects share a cluster."""

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from numpyro_dagmix._summaries.partition_search import Labels, Partition, by_size
from numpyro_dagmix._xla.memory import blocks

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
