"""The subgroups' graphs, as heatmaps and as drawings."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from graphlib import TopologicalSorter
from itertools import pairwise
from typing import NamedTuple

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch, Rectangle
from matplotlib.path import Path
from scipy.optimize import isotonic_regression

from numpyro_dagmix._api.fit import Fit
from numpyro_dagmix._api.subgroups import Subgroups
from numpyro_dagmix._app import plots
from numpyro_dagmix._app.plots import (
    FAINT,
    GREY,
    INK,
    LITERAL,
    fit_of,
    short_names,
    subgroup_label,
    subgroups_of,
    wrap,
)
from numpyro_dagmix._errors import probability_threshold
from numpyro_dagmix._queries.edges import cpdag, estimate_graphs
from numpyro_dagmix._queries.subgroups import SubgroupDraws
from numpyro_dagmix._words import first_few

Edge = tuple[int, int]
WAYPOINT_HEIGHT, PASSES = 0.3, 8
# An arrow needs this share of its link's probability. Equivalent graphs alone can give one 0.8.
CLEAR_DIRECTION = 0.9
# A layer's width and a node's height in inches, then a box's half-sizes in those units.
LAYER_INCHES, NODE_INCHES, HALF_WIDTH, HALF_HEIGHT = 2.15, 0.68, 0.3, 0.38
STRAIGHT = 0.06  # the part of a link, at either end, that is left level for an arrowhead
MOST_NAMED, MOST_NUMBERED, MOST_NODES = 80, 12, 40


class Layout(NamedTuple):
    """Places are (layer, height), and a node takes up a height of 1."""

    places: dict[Hashable, tuple[int, float]]
    # An edge that skips layers has a waypoint in each, so that it passes between the nodes.
    routes: dict[Edge, list[Hashable]]
    num_layers: int
    height: float


def lay_out(edges: list[Edge]) -> Layout:
    """A layered drawing of a DAG (Sugiyama), with each connected part below the next larger."""
    layer, part = _layers(edges), {node: node for edge in edges for node in edge}
    routes: dict[Edge, list[Hashable]] = {}
    for parent, child in edges:
        skipped = {(parent, child, i): i for i in range(layer[parent] + 1, layer[child])}
        layer.update(skipped.items())
        routes[parent, child] = [parent, *skipped, child]
        part = {node: part[parent] if p == part[child] else p for node, p in part.items()}
    places: dict[Hashable, tuple[int, float]] = {}
    top = 0.0
    for name, _ in Counter(part.values()).most_common():
        heights = _heights([routes[edge] for edge in edges if part[edge[0]] == name], layer)
        shift = top + 0.5 - min(heights.values())
        places |= {node: (layer[node], height + shift) for node, height in heights.items()}
        top = max(heights.values()) + shift + 0.5
    return Layout(places, routes, 1 + max(layer.values(), default=0), top)


def _layers(edges: list[Edge]) -> dict[Hashable, int]:
    """Each node's layer: next to its parents, or to its children if it has more of those."""
    parents, children, layer = defaultdict(list), defaultdict(list), dict[Hashable, int]()
    for parent, child in edges:
        parents[child].append(parent)
        children[parent].append(child)
    for node in (order := list(TopologicalSorter(parents).static_order())):
        layer[node] = max((layer[parent] + 1 for parent in parents[node]), default=0)
    for node in reversed(order):
        if len(children[node]) > len(parents[node]):
            layer[node] = min(layer[child] for child in children[node]) - 1
    return layer


def _heights(routes: list[list[Hashable]], layer: dict[Hashable, int]) -> dict[Hashable, float]:
    """The heights in one part, from sweeps that draw each node to its neighbours just placed."""
    paths = defaultdict(list)
    for before, after in (pair for route in routes for pair in pairwise(route)):
        paths[before].append(after)
        paths[after].append(before)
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


class Link(NamedTuple):
    probability: float  # of an edge in either direction
    directed: bool


def links(groups: SubgroupDraws, number: int, threshold: float = 0.5) -> dict[Edge, Link]:
    """The links of one subgroup's graph that are more probable than `threshold`."""
    threshold = probability_threshold(threshold)
    return groups.posterior.remember(
        f"links of {number} over {threshold}", lambda: _links(groups, number, threshold)
    )


def _links(groups: SubgroupDraws, number: int, threshold: float) -> dict[Edge, Link]:
    chance, posterior = groups.edges.mean[number].clip(0, 1), groups.posterior
    (graph,) = estimate_graphs(posterior, chance[None], threshold, "adjacency")
    reversible = cpdag(graph, posterior.rules.allowed).T
    either = np.minimum(chance + chance.T, 1)
    directed = ~reversible & (chance >= CLEAR_DIRECTION * either)
    return {
        (a, b): Link(float(either[a, b]), bool(directed[a, b]))
        for a, b in np.argwhere(graph).tolist()
    }


def _readable(graphs: list[dict[Edge, Link]]) -> tuple[list[dict[Edge, Link]], str]:
    """The graphs among as many columns as a picture holds, and a note if that is not all."""
    degrees = Counter(node for graph in graphs for edge in graph for node in edge)
    if len(degrees) <= MOST_NODES:
        return graphs, ""
    kept = {node for node, _ in degrees.most_common(MOST_NODES)}
    among = [{edge: graph[edge] for edge in graph if kept.issuperset(edge)} for graph in graphs]
    return among, f"Links among the {MOST_NODES} of {len(degrees)} linked columns that have most."


def shared_layout(graphs: Sequence[dict[Edge, Link]]) -> Layout:
    """One layout for several graphs. Where they differ on an arrow, the first of them leads."""
    union = nx.DiGraph()
    union.add_nodes_from(node for graph in graphs for edge in graph for node in edge)
    arrows = [edge for graph in graphs for edge, link in graph.items() if link.directed]
    for first, second in [*arrows, *(edge for graph in graphs for edge in graph)]:
        backwards = nx.has_path(union, second, first)
        union.add_edge(*((second, first) if backwards else (first, second)))
    return lay_out(sorted(union.edges))


def plot_edges(
    fit: Fit | Subgroups,
    subgroup: int | None = None,
    *,
    columns: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A heatmap of the probability of each edge, from the row's column to the column's.

    Args:
        fit: A fit, or its subgroups.
        subgroup: Its number. By default, the average over all subjects is drawn.
        columns: Those to show, in order. By default all, or the 80 with most edges.
        ax: Where to draw. By default, a new figure.
    """
    if subgroup is None:
        title, matrix = "All subjects", fit_of(fit).edge_probabilities("average").values
    else:
        groups = subgroups_of(fit)
        number = groups.check_number(subgroup)
        title, matrix = subgroup_label(groups, number), groups.edges.mean[number].clip(0, 1)
    names, kept = short_names(fit_of(fit).table.names, 26), np.arange(len(matrix))
    if columns is not None:
        kept = np.array(plots.positions(columns, fit_of(fit).table.names))
    elif len(kept) > MOST_NAMED:
        title += f": the {MOST_NAMED} of {len(kept)} columns with most edges"
        kept = np.sort(np.argsort(-(matrix + matrix.T).sum(0), kind="stable")[:MOST_NAMED])
    matrix, names = matrix[np.ix_(kept, kept)], [names[i] for i in kept]
    side = np.clip(0.2 * len(names), 3.4, 9) + 0.06 * max(map(len, names))
    axes = plots.canvas(ax, side + 1.5, side + 0.7)
    image = axes.imshow(matrix, cmap="Blues", vmin=0, vmax=1, interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, shrink=0.7, label="Probability of the edge")
    size = min(9, 520 / len(names))
    axes.set_xticks(range(len(names)), names, rotation=90, size=size, **LITERAL)
    axes.set_yticks(range(len(names)), names, size=size, **LITERAL)
    axes.tick_params(length=0)
    axes.set(xlabel="To (child)", ylabel="From (parent)", title=title)
    if len(names) <= MOST_NUMBERED:
        for row, column in np.argwhere(matrix >= 0.1):
            value = matrix[row, column]
            ink = "white" if value > 0.6 else INK
            axes.text(column, row, f"{value:.2f}", ha="center", va="center", size=7, color=ink)
    return axes


def plot_graph(
    fit: Fit | Subgroups,
    subgroup: int = 0,
    *,
    threshold: float = 0.5,
    columns: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a subgroup's graph, with each link's probability. Those of open direction are dashed.

    Columns stand in the same places in every subgroup's graph, and are faint where they have no
    link.

    Args:
        fit: A fit, or its subgroups.
        subgroup: Its number. By default, the largest.
        threshold: Links with a greater probability, in the two directions together, are drawn.
        columns: Draw only the links that touch these. By default all are drawn, or those among
            the 40 columns that have most.
        ax: Where to draw. By default, a new figure.
    """
    groups = subgroups_of(fit)
    number, names = groups.check_number(subgroup), short_names(groups.posterior.table.names, 40)
    graphs = [links(groups, k, threshold) for k in range(groups.count)]
    chosen: Sequence[int] = range(len(names))
    if columns is None:
        graphs, note = _readable(graphs)
    else:
        chosen, note = plots.positions(columns, groups.posterior.table.names), ""
        graphs = [{e: graph[e] for e in graph if not set(e).isdisjoint(chosen)} for graph in graphs]
    found, layout = graphs[number], shared_layout(graphs)
    width, height = max(layout.num_layers, 3), max(layout.height, 1)
    alone = [names[node] for node in chosen if node not in layout.places]
    if layout.places and alone and not note:
        note = wrap(f"Other columns, with no likely link: {first_few(alone, 12)}", 26 * width)
    margin = 0.6 + 0.16 * len(note.splitlines())
    axes = plots.canvas(ax, width * LAYER_INCHES, height * NODE_INCHES + margin)
    middle = (layout.num_layers - 1) / 2
    axes.set(xlim=(middle - width / 2, middle + width / 2), ylim=(height, 0), xticks=[], yticks=[])
    axes.set_frame_on(False)
    scale = 1.0
    if ax is not None:
        across, down = np.array(axes.bbox.size) / axes.figure.dpi
        scale = min(1, across / (width * LAYER_INCHES), down / (height * NODE_INCHES))
    axes.set_title(subgroup_label(groups, number), size=11)
    axes.set_xlabel(note, size=8.5 * scale, color=GREY, **LITERAL)
    if not layout.places:
        axes.text(middle, 0.5, f"No link has a probability over {threshold:.0%}.", ha="center")
    for edge, link in found.items():
        backwards = edge not in layout.routes
        curve = _curve(layout, (edge[1], edge[0]) if backwards else edge)
        _draw_link(axes, curve, link, backwards, scale)
    linked = {node for edge in found for node in edge}
    for node, name in enumerate(names):
        if node in layout.places:
            ink = plots.colour(number) if node in linked else None
            _draw_node(axes, layout.places[node], name, ink, scale)
    return axes


def _draw_node(
    axes: Axes, place: tuple[int, float], name: str, ink: str | None, scale: float
) -> None:
    """A column's box, which is faint if it has no `ink`."""
    corner, border = (place[0] - HALF_WIDTH, place[1] - HALF_HEIGHT), ink or FAINT
    axes.add_patch(Rectangle(corner, 2 * HALF_WIDTH, 2 * HALF_HEIGHT, fc=(border, 0.1), ec=border))
    text = wrap(name, 17 if len(name) <= 17 else 19)
    size, letters = (9 if len(name) <= 17 else 7.5) * scale, INK if ink else GREY
    axes.text(*place, text, ha="center", va="center", size=size, color=letters, **LITERAL)


def _draw_link(axes: Axes, curve: Path, link: Link, backwards: bool, scale: float) -> None:
    """A link along a curve that runs to the right. An arrow that points `backwards` runs left."""
    head = "<|-" if backwards else "-|>"
    arrow = FancyArrowPatch(
        path=curve,
        arrowstyle=head if link.directed else "-",
        linestyle="-" if link.directed else (0, (3, 2)),
        linewidth=(0.4 + 1.5 * link.probability**3) * scale,
        mutation_scale=12 * scale,
        color="#4b5563",
    )
    axes.add_patch(arrow)
    # These two vertices end the curve to the next layer, whose middle no box covers.
    x, y = np.asarray(curve.vertices)[[1, 4]].mean(0)
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.6}
    text = f"{link.probability:.2f}"
    axes.text(x, y, text, ha="center", va="center", size=7 * scale, bbox=backing)


def _port(layout: Layout, node: Hashable, other: Hashable) -> float:
    """The height at which an edge meets a box. Those on a side follow their other ends' order."""
    side = layout.places[other][0]
    ends = [
        near
        for route in layout.routes.values()
        for end, near in ((route[0], route[1]), (route[-1], route[-2]))
        if end == node and layout.places[near][0] == side
    ]
    rank = sorted(ends, key=layout.places.__getitem__).index(other)
    return layout.places[node][1] + 2 * HALF_HEIGHT * ((rank + 1) / (len(ends) + 1) - 0.5)


def _curve(layout: Layout, edge: Edge) -> Path:
    """An edge's path: a Bézier curve from each layer to the next, along its route."""
    route = layout.routes[edge]
    first = layout.places[route[0]][0]
    heights = [layout.places[node][1] for node in route]
    heights[0], heights[-1] = _port(layout, *route[:2]), _port(layout, route[-1], route[-2])
    points, codes = [(first + HALF_WIDTH, heights[0])], [Path.MOVETO]
    for step in range(len(route) - 1):
        start, stop = first + step + HALF_WIDTH + STRAIGHT, first + step + 1 - HALF_WIDTH - STRAIGHT
        before, after, bend = heights[step], heights[step + 1], (start + stop) / 2
        points += [(start, before), (bend, before), (bend, after), (stop, after)]
        codes += [Path.LINETO, *[Path.CURVE4] * 3]
    return Path([*points, (stop + STRAIGHT, after)], [*codes, Path.LINETO])
