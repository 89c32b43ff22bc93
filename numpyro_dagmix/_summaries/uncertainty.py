"""How far the sampled partitions lie from the point partition."""

import math

import numpy as np
from jaxtyping import Float
from scipy.optimize import linear_sum_assignment

from numpyro_dagmix._summaries.partition import cluster_overlap, point_partition, pooled_labels
from numpyro_dagmix._summaries.partition_search import x_log_x
from numpyro_dagmix._summaries.posterior import Posterior
from numpyro_dagmix._xla.ragged import flat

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
