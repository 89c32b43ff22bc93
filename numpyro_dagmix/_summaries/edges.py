"""Posterior probabilities of edges. A graph here is one slot of one draw."""

import numpy as np
from jaxtyping import Float, Int, Real, UInt32
from scipy.sparse import csr_array

from numpyro_dagmix._summaries.partition import (
    cluster_overlap,
    cross_counts,
    pooled_labels,
    read_only,
)
from numpyro_dagmix._summaries.partition_search import Labels
from numpyro_dagmix._summaries.posterior import Posterior
from numpyro_dagmix._xla.memory import blocks
from numpyro_dagmix._xla.ragged import flat

Parents = UInt32[np.ndarray, "draw slot child word"]


def _edge_lists(parents: UInt32[np.ndarray, "graph child word"]) -> csr_array:
    """A sparse (graph, parent * child) matrix, which costs the edges and not the pairs."""
    num_graphs, width, _ = parents.shape
    places = np.flatnonzero(parents)
    words, found = parents.ravel()[places], [(places[:0], places[:0])]
    while len(words):
        rest = words & (words - 1)
        found.append((places, np.bitwise_count((words ^ rest) - 1)))  # the lowest bit that is set
        places, words = places[rest > 0], rest[rest > 0]
    places, bits = map(np.concatenate, zip(*found, strict=True))
    graph, child, word = np.unravel_index(places, parents.shape)
    pairs = (32 * word + bits) * width + child
    return csr_array((np.ones(len(pairs)), (graph, pairs)), (num_graphs, width * width))


def edge_totals(
    parents: Parents, weights: Real[np.ndarray, "draw slot group"]
) -> Float[np.ndarray, "group parent child"]:
    """The sum of the graphs under each group's weights."""
    width = parents.shape[2]
    totals = np.zeros((width * width, weights.shape[-1]))
    for draws in blocks(len(parents), parents[0].size):
        used = weights[draws].any(-1)
        totals += _edge_lists(parents[draws][used]).T @ weights[draws][used]
    return totals.T.reshape(-1, width, width)


def weighted_edges(
    parents: Parents, weights: Int[np.ndarray, "draw slot group"]
) -> Float[np.ndarray, "group parent child"]:
    """The mean of the graphs under each group's weights."""
    return edge_totals(parents, weights) / weights.sum((0, 1))[:, None, None]


def average_edges(labels: Labels, parents: Parents) -> Float[np.ndarray, "parent child"]:
    sizes = cross_counts(labels, np.zeros(labels.shape[1], int), parents.shape[1])
    return weighted_edges(parents, sizes)[0]


def edges_on_average(posterior: Posterior) -> Float[np.ndarray, "parent child"]:
    return average_edges(pooled_labels(posterior), flat(posterior.draws.parents))


def edges_by_cluster(posterior: Posterior) -> Float[np.ndarray, "cluster parent child"]:
    """The mean of its subjects' edge probabilities, for each point cluster."""

    def compute() -> np.ndarray:
        overlap = flat(cluster_overlap(posterior))
        return read_only(weighted_edges(flat(posterior.draws.parents), overlap))

    return posterior.remember("edges_by_cluster", compute)


def edges_by_subject(
    posterior: Posterior, rows: Int[np.ndarray, " subject"]
) -> Float[np.ndarray, "subject parent child"]:
    labels, parents = pooled_labels(posterior), flat(posterior.draws.parents)
    _, num_slots, width, _ = parents.shape
    totals = np.zeros((len(rows), width * width))
    for draws in blocks(len(parents), parents[0].size):
        graphs = _edge_lists(flat(parents[draws]))
        starts = np.arange(0, graphs.shape[0], num_slots)
        for block in blocks(len(rows), max(len(starts), width * width)):
            chosen = np.ascontiguousarray(labels[draws][:, rows[block]].T) + starts
            ends = np.arange(len(chosen) + 1) * len(starts)
            entries = np.ones(chosen.size), chosen.ravel(), ends
            totals[block] += (csr_array(entries, (len(chosen), graphs.shape[0])) @ graphs).toarray()
    totals /= len(labels)
    return totals.reshape(-1, width, width)
