"""Places for a DAG's nodes, in layers from left to right, and routes for its edges."""

from collections.abc import Hashable
from itertools import pairwise
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.optimize import isotonic_regression

Edge = tuple[int, int]
WAYPOINT_HEIGHT, PASSES = 0.3, 8


class Layout(NamedTuple):
    """Places are (layer, height), and a node takes up a height of 1."""

    places: dict[Hashable, tuple[int, float]]
    # An edge that skips layers has a waypoint in each, so that it passes between the nodes.
    routes: dict[Edge, list[Hashable]]
    num_layers: int
    height: float


def lay_out(edges: list[Edge]) -> Layout:
    """Each connected part lies below the one before, from the largest down."""
    dag, top = nx.DiGraph(edges), 0.0
    places: dict[Hashable, tuple[int, float]] = {}
    routes: dict[Edge, list[Hashable]] = {}
    for members in sorted(nx.weakly_connected_components(dag), key=len, reverse=True):
        part = dag.subgraph(sorted(members))
        layer, paths = _layers(part), nx.Graph()
        for edge in part.edges:
            skipped = {(edge, i): i for i in range(layer[edge[0]] + 1, layer[edge[1]])}
            layer.update(skipped.items())
            routes[edge] = [edge[0], *skipped, edge[1]]
            paths.add_edges_from(pairwise(routes[edge]))
        heights = _heights(paths, layer)
        shift = top + 0.5 - min(heights.values())
        places |= {node: (layer[node], height + shift) for node, height in heights.items()}
        top = max(heights.values()) + shift + 0.5
    return Layout(places, routes, 1 + max((x for x, _ in places.values()), default=0), top)


def _layers(dag: nx.DiGraph) -> dict[Hashable, int]:
    layer = {n: i for i, nodes in enumerate(nx.topological_generations(dag)) for n in nodes}
    for node in sorted(layer, key=layer.__getitem__, reverse=True):
        if dag.out_degree(node) > dag.in_degree(node):
            layer[node] = min(layer[child] for child in dag[node]) - 1
    return layer


def _heights(paths: nx.Graph, layer: dict[Hashable, int]) -> dict[Hashable, float]:
    """Sweep both ways, and draw each node towards its neighbours in the layer just placed."""
    columns = [[n for n in paths if layer[n] == i] for i in range(max(layer.values()) + 1)]
    height = {node: float(i) for nodes in columns for i, node in enumerate(nodes)}
    for step in [1, -1] * PASSES + [1]:
        for nodes in filter(None, columns[::step]):
            for node in nodes:
                if near := [height[n] for n in paths[node] if layer[n] == layer[node] - step]:
                    height[node] = sum(near) / len(near)
            nodes.sort(key=height.__getitem__)
            room = np.array([WAYPOINT_HEIGHT if isinstance(n, tuple) else 1 for n in nodes])
            packed = np.cumsum(room) - room / 2
            # The nearest heights that keep the order and leave each node its room.
            spaced = isotonic_regression([height[n] for n in nodes] - packed).x + packed
            height.update(zip(nodes, spaced.tolist(), strict=True))
    return height
