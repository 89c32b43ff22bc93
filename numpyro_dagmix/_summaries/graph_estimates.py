"""From edge probabilities to one DAG, and from a DAG to its equivalence class."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from jaxtyping import Bool, Float

from numpyro_dagmix._errors import warn
from numpyro_dagmix._model.constraints import EdgeRules
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._summaries.posterior import Posterior

Graph = Bool[np.ndarray, "parent child"]
Graphs = Bool[np.ndarray, "graph parent child"]
RULES = ("direction", "adjacency")


def estimate_graphs(
    posterior: Posterior,
    probabilities: Float[np.ndarray, "graph parent child"],
    threshold: float,
    rule: str,
) -> Graphs:
    """Threshold the probabilities, and mend the graphs that the model would not allow."""
    if rule not in RULES:
        raise ValueError(f'rule must be "direction" or "adjacency"; got {rule!r}.')
    rules, levels = posterior.rules, posterior.table.num_levels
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
    graphs: Graphs, rules: EdgeRules, levels: Sequence[int]
) -> Bool[np.ndarray, " graph"]:
    # Peeling off the columns with no parent left leaves something only if there is a cycle.
    left = np.ones(graphs.shape[:2], bool)
    while ((still := (graphs & left[:, :, None]).max(1)) != left).any():
        left = still
    bits = np.einsum("gpc,p->gc", graphs, np.log2(levels)) + np.log2(levels)
    too_large = bits > math.log2(MAX_TABLE_CELLS) + 1e-9
    return (left | too_large | (graphs.sum(1) > rules.max_parents)).any(1)


def _likeliest_first(
    probabilities: Float[np.ndarray, "parent child"],
    wanted: Graph,
    rules: EdgeRules,
    levels: Sequence[int],
) -> Graph:
    """Add edges from the most probable down, and skip those that no longer fit."""
    graph, reaches, cells = np.zeros_like(wanted), np.eye(len(wanted), dtype=bool), list(levels)
    order = np.argsort(-(probabilities + rules.required)[wanted], kind="stable")
    for parent, child in np.argwhere(wanted)[order]:
        full = graph[:, child].sum() >= rules.max_parents
        if full or reaches[child, parent] or cells[child] * levels[parent] > MAX_TABLE_CELLS:
            continue
        graph[parent, child] = True
        cells[child] *= levels[parent]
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
