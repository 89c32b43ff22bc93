"""Posterior probabilities of edges, and from them one DAG or its equivalence class."""

import math
from itertools import combinations
from typing import Literal

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int, Real, UInt32

from numpyro_dagmix._errors import warn
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS, EdgeRules, list_edges
from numpyro_dagmix._nodes.scales import is_numeric
from numpyro_dagmix._queries.partition import (
    Labels,
    cluster_overlap,
    indicators,
    pooled_labels,
    read_only,
)
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import blocks, flat

Parents = UInt32[np.ndarray, "draw slot child word"]
Graph = Bool[np.ndarray, "parent child"]
Graphs = Bool[np.ndarray, "graph parent child"]
Rule = Literal["direction", "adjacency"]


def _edge_lists(parents: UInt32[np.ndarray, "graph child word"]) -> "scipy.sparse.csr_array":
    """A sparse (graph, parent * child) matrix, which costs the edges and not the pairs."""
    num_graphs, width, _ = parents.shape
    family, parent = list_edges(parents)
    where = family // width, parent * width + family % width
    return scipy.sparse.csr_array((np.ones(len(parent)), where), (num_graphs, width * width))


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


def average_edges(labels: Labels, parents: Parents) -> Float[np.ndarray, "parent child"]:
    """The probability of each edge in a subject's graph, averaged over the subjects."""
    sizes = np.array([np.bincount(draw, minlength=parents.shape[1]) for draw in labels])
    return edge_totals(parents, sizes[..., None])[0] / labels.size


def edges_by_cluster(posterior: Posterior) -> Float[np.ndarray, "cluster parent child"]:
    """The mean of its subjects' edge probabilities, for each cluster of the point partition."""

    def compute() -> np.ndarray:
        overlap = cluster_overlap(posterior)
        totals = edge_totals(flat(posterior.draws.parents), overlap)
        return read_only(totals / overlap.sum((0, 1))[:, None, None])

    return posterior.remember("edges_by_cluster", compute)


def edges_by_subject(
    posterior: Posterior, rows: Int[np.ndarray, " subject"]
) -> Float[np.ndarray, "subject parent child"]:
    """The share of the draws in which the graph of each of these rows has each edge."""
    labels, parents = pooled_labels(posterior), flat(posterior.draws.parents)
    _, num_slots, width, _ = parents.shape
    totals = np.zeros((len(rows), width * width))
    for draws in blocks(len(parents), parents[0].size):
        graphs = _edge_lists(flat(parents[draws]))
        starts = np.arange(0, graphs.shape[0], num_slots)
        for block in blocks(len(rows), max(len(starts), width * width)):
            inside = indicators(labels[draws][:, rows[block]], starts, graphs.shape[0])
            totals[block] += (inside @ graphs).toarray()
    totals /= len(labels)
    return totals.reshape(-1, width, width)


def estimate_graphs(
    posterior: Posterior,
    probabilities: Float[np.ndarray, "graph parent child"],
    threshold: float,
    rule: str,
) -> Graphs:
    """Threshold the probabilities, and mend the graphs that the model would not allow."""
    if rule not in ("direction", "adjacency"):
        raise ValueError(f'rule must be "direction" or "adjacency"; got {rule!r}.')
    rules, numeric = posterior.rules, is_numeric(posterior.table)
    # By how much each column multiplies each child's cells. A regression has none for a number.
    levels = np.where(numeric[:, None] & numeric, 1, np.array(posterior.table.num_levels)[:, None])
    if rule == "direction":
        wanted = graphs = probabilities > threshold
    else:
        reverse = probabilities.swapaxes(1, 2)
        wanted = (probabilities + reverse > threshold) & (probabilities > 0)
        earlier = ~np.tri(len(levels), dtype=bool)
        graphs = wanted & ((probabilities > reverse) | (probabilities == reverse) & earlier)
    lost, example = 0, ""
    for i in np.flatnonzero(_not_allowed(graphs, rules, levels)):
        mended = _likeliest_first(probabilities[i], wanted[i], rules, levels)
        dropped = np.argwhere(graphs[i] & ~mended & ~(mended.T & (rule == "adjacency")))
        graphs[i] = mended
        if len(dropped):
            lost += 1
            example = " -> ".join(repr(posterior.table.names[node]) for node in dropped[0])
    if lost:
        warn(
            f"In {lost} of {len(graphs)} graphs, the edges over the threshold formed a cycle or "
            "gave a column more parents than the model allows. The least probable of them were "
            f"left out, such as {example}. A higher threshold avoids this."
        )
    return graphs


def _not_allowed(
    graphs: Graphs, rules: EdgeRules, levels: Int[np.ndarray, "column child"]
) -> Bool[np.ndarray, " graph"]:
    """Whether each graph has a cycle, or a column with too many parents or too large a table."""
    # Peeling off the columns with no parent left leaves something only if there is a cycle.
    left = np.ones(graphs.shape[:2], bool)
    while ((still := (graphs & left[:, :, None]).max(1)) != left).any():
        left = still
    bits = np.einsum("gpc,pc->gc", graphs, np.log2(levels)) + np.log2(levels.diagonal())
    too_large = bits > math.log2(MAX_TABLE_CELLS) + 1e-9
    return (left | too_large | (graphs.sum(1) > rules.max_parents)).any(1)


def _likeliest_first(
    probabilities: Float[np.ndarray, "parent child"],
    wanted: Graph,
    rules: EdgeRules,
    levels: Int[np.ndarray, "column child"],
) -> Graph:
    """Add edges from the most probable down, and skip those that no longer fit."""
    graph, reaches, cells = (
        np.zeros_like(wanted),
        np.eye(len(wanted), dtype=bool),
        levels.diagonal().tolist(),
    )
    order = np.argsort(-(probabilities + rules.required)[wanted], kind="stable")
    for parent, child in np.argwhere(wanted)[order]:
        full = graph[:, child].sum() >= rules.max_parents
        if full or reaches[child, parent] or cells[child] * levels[parent, child] > MAX_TABLE_CELLS:
            continue
        graph[parent, child] = True
        cells[child] *= levels[parent, child]
        reaches |= np.outer(reaches[:, parent], reaches[child])
    return graph


def cpdag(dag: Graph, allowed: Graph) -> Graph:
    """The union of the DAGs that are Markov equivalent to `dag` and have only allowed edges.

    Colliders and constraints fix some directions, and Meek's four rules give all the others.
    """
    adjacent = dag | dag.T
    apart = ~adjacent & ~np.eye(len(dag), dtype=bool)
    fixed = dag & (~allowed.T | apart @ dag)
    while True:
        free = adjacent & ~fixed & ~fixed.T
        forced = [
            (parent, child)
            for parent, child in np.argwhere(dag & free)
            if _forced(parent, child, fixed, free, apart)
        ]
        if not forced:
            return fixed | free
        fixed[tuple(np.transpose(forced))] = True


def _forced(parent: int, child: int, fixed: Graph, free: Graph, apart: Graph) -> bool:
    """Whether the reverse edge would make a new collider or a cycle."""
    flanks = np.flatnonzero(free[parent] & fixed[:, child])
    return bool(
        (fixed[:, parent] & apart[child]).any()
        or (fixed[parent] & fixed[:, child]).any()
        or any(apart[pair] for pair in combinations(flanks, 2))
        or fixed[np.ix_(free[parent] & apart[child], fixed[:, child] & ~apart[parent])].any()
    )
