"""Sets of DAGs on the host: those that fit any rows equally well, and those for an empty slot."""

import math
from itertools import permutations

import numpy as np

from numpyro_dagmix._mcmc.jumps.mixture import Dag
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS, descendants, pack, unpack
from numpyro_dagmix._model.target import GraphPrior

MOST_EQUIVALENTS = 1000


def num_edges(graph: Dag) -> int:
    return sum(parents.bit_count() for parents in graph)


def equivalents(graph: Dag, prior: GraphPrior) -> list[Dag] | None:
    """What reversals of covered edges reach within the constraints, or None if that is too many.

    They keep the score, the prior weight, and the sizes of the largest table and parent set.
    """
    allowed, required = prior.allowed[:, 0].tolist(), prior.required[:, 0].tolist()
    found, waiting = {graph}, [graph]
    while waiting and len(found) <= MOST_EQUIVALENTS:
        old = waiting.pop()
        for u, v in permutations(range(len(old)), 2):
            if old[v] == old[u] | 1 << u and allowed[u] >> v & 1 and not required[v] >> u & 1:
                new = list(old)
                new[u], new[v] = old[u] | 1 << v, old[u]
                if tuple(new) not in found:
                    found.add(tuple(new))
                    waiting.append(tuple(new))
    return None if waiting else sorted(found)


class Spares:
    """A proposal for the DAG of a slot that falls empty: a few edges, chosen uniformly.

    Its density stands in for the graph prior's unknown normaliser when a jump adds or removes
    a cluster.
    """

    def __init__(self, prior: GraphPrior) -> None:
        self.prior, self.required = prior, unpack(np.asarray(prior.required))
        self.optional = np.argwhere(unpack(np.asarray(prior.allowed)) & ~self.required)
        self.most = min(len(self.optional), len(self.required))

    def draw(self, rng: np.random.Generator) -> Dag | None:
        """None where the edges make a graph that the prior rules out."""
        edges = self.required.copy()
        chosen = rng.permutation(self.optional)[: rng.integers(self.most + 1)]
        edges[chosen[:, 0], chosen[:, 1]] = True
        levels = np.asarray(self.prior.levels, float)
        cells = levels * np.where(edges, levels[:, None], 1).prod(0)
        each = np.broadcast_to(edges, (len(edges), *edges.shape))
        if (
            edges.sum(0).max() > self.prior.max_parents
            or cells.max() > MAX_TABLE_CELLS
            or descendants(each, np.eye(len(edges), dtype=bool)).diagonal().any()
        ):
            return None
        return tuple(pack(edges)[:, 0].tolist())

    def log_weight(self, graph: Dag) -> float:
        """The graph's prior weight over its chance of being drawn."""
        edges = num_edges(graph)
        added = edges - int(self.required.sum())
        if added > self.most:
            return math.inf
        ways = (self.most + 1) * math.comb(len(self.optional), added)
        return float(self.prior.edge_weights[edges]) + math.log(ways)
