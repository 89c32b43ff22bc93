"""Mode jumping: replace every large cluster at once by those of another mode.

A mode is a set of large clusters, each with a class of equivalent DAGs, and a proposal for their
weights and tables. A jump is a multiple-try Metropolis step (Liu, Liang and Wong 2000) on those,
with the labels of the large clusters' rows summed out. Small clusters keep their rows.

With thousands of rows, two mixtures can fit equally well with no path of small steps between them
(Tjelmeland and Hegstad 2001). A mode's proposal is a multivariate t with the curvature at its peak,
bent to keep the prior's long tail, and modes are tried by the square roots of their estimated
masses. The step is exact for any set of modes, and a poor set only makes it rarer.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from numpyro_dagmix._mcmc import laplace
from numpyro_dagmix._mcmc.laplace import Copula, Dag, Mixture, Odds, make_mixture
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS, descendants, pack, unpack
from numpyro_dagmix._model.target import GraphPrior, Position, Target, on_host

PatternCounts = Int[np.ndarray, "cluster pattern"]
MOST_EQUIVALENTS = 1000  # DAGs in a class
WIDEST = 32  # columns, so that a parent set is one word
PROBES = 128  # points that estimate a mode's mass
ATTEMPTS, TRIES = 4, 48  # before a sweep, and points in each
LEVEL_SHARE = 0.25  # of attempts that keep the number of clusters are made: sweeps do much of that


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
        """A DAG, or None if the edges drawn make a graph that the prior rules out."""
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


class Mode(NamedTuple):
    graphs: tuple[Dag, ...]  # the first of each class, in sorted order
    strength: float
    peak: Odds
    mixture: Mixture
    proposal: Copula
    log_weight: float  # of the classes under the graph prior, for one order of equal classes
    # How readily it is proposed: the square root of its mass, since that estimate is rough.
    log_appeal: float


class Modes:
    """The known modes of a target that is on the host. A cluster is large from `least` rows."""

    def __init__(self, target: Target, least: int) -> None:
        self.target, self.least, self.spares = target, least, Spares(target.graphs)
        self.levels = np.asarray(target.graphs.levels)
        self.pattern_of = np.asarray(target.pattern_of)
        examples = np.asarray(target.examples)[: int(target.num_patterns)]
        self.patterns = np.asarray(target.codes, np.int64)[:, examples]
        # Proposals are shaped on the complete rows, so that they do not depend on a chain.
        self.complete = (self.patterns >= 0).all(0)
        rows = np.bincount(self.pattern_of)[self.complete]
        self.rows = rows * (len(self.pattern_of) / max(rows.sum(), 1))
        self.classes: dict[Dag, list[Dag]] = {}
        self.by_graphs: dict[tuple[Dag, ...], Mode] = {}

    def pattern_counts(
        self, labels: Int[np.ndarray, " row"], slots: Sequence[int] | np.ndarray
    ) -> PatternCounts:
        count = self.patterns.shape[1]
        return np.stack([np.bincount(self.pattern_of[labels == k], minlength=count) for k in slots])

    def add(self, graphs: Sequence[Dag], pattern_counts: PatternCounts, strength: float) -> None:
        """Make a mode of the peak nearest to these clusters, if it is new and there is one."""
        if not all(map(self.classify, graphs)):
            return
        order = sorted(range(len(graphs)), key=lambda k: self.classes[graphs[k]][0])
        key = tuple(self.classes[graphs[k]][0] for k in order)
        if key in self.by_graphs:
            return
        mixture = make_mixture(key, self.levels)
        cells = mixture.cells(self.patterns[:, self.complete])
        taken, passed = mixture.counts(cells, pattern_counts[order][:, self.complete], strength)
        start = np.log((taken + 0.1) / (passed + 0.1))
        peak = laplace.find_mode(mixture, cells, self.rows, strength, start)
        if peak is not None:
            self.place(key, mixture, strength, peak)

    def place(self, key: tuple[Dag, ...], mixture: Mixture, strength: float, peak: Odds) -> None:
        cells = mixture.cells(self.patterns[:, self.complete])
        proposal = laplace.make_copula(mixture, cells, self.rows, strength, peak)
        if proposal is None:
            return
        odds = proposal.draw(np.random.default_rng(0), PROBES)
        probes = mixture.density(cells, self.rows, strength, odds)[0] - proposal.log_density(odds)
        weight = self.log_weight(key)
        appeal = (weight + logsumexp(probes)) / 2
        self.by_graphs[key] = Mode(key, strength, peak, mixture, proposal, weight, appeal)

    def choose(self, rng: np.random.Generator) -> Mode:
        found = list(self.by_graphs.values())
        return found[np.argmax([mode.log_appeal for mode in found] + rng.gumbel(size=len(found)))]

    def keep_best(self, count: int) -> None:
        ranked = sorted(self.by_graphs.values(), key=lambda mode: -mode.log_appeal)
        self.by_graphs = {mode.graphs: mode for mode in ranked[:count]}

    def log_weight(self, key: tuple[Dag, ...]) -> float:
        weights = self.target.graphs.edge_weights
        classes = sum(float(weights[num_edges(g)]) + math.log(len(self.classes[g])) for g in key)
        return classes - sum(math.lgamma(copies + 1) for copies in Counter(key).values())

    def classify(self, graph: Dag) -> bool:
        """Record the graph's equivalence class. False if it has too many members."""
        if graph not in self.classes:
            found = equivalents(graph, self.target.graphs) or []
            self.classes |= dict.fromkeys(found, found)
        return graph in self.classes

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The modes as arrays for a checkpoint, whose names are part of the file format."""
        found = self.by_graphs.values()
        return {
            "landmark_least": np.array(self.least),
            "landmark_clusters": np.array([len(mode.graphs) for mode in found], np.int32),
            "landmark_graphs": np.array([g for mode in found for g in mode.graphs], np.uint32),
            "landmark_strengths": np.array([mode.strength for mode in found], float),
            "landmark_modes": np.concatenate([np.zeros(0), *(mode.peak for mode in found)]),
        }

    @classmethod
    def from_arrays(cls, target: Target, arrays: Mapping[str, np.ndarray]) -> "Modes | None":
        if "landmark_least" not in arrays:
            return None
        modes, peaks = cls(target, int(arrays["landmark_least"])), arrays["landmark_modes"]
        graphs = iter(arrays["landmark_graphs"].tolist())
        sizes, strengths = arrays["landmark_clusters"], arrays["landmark_strengths"].tolist()
        for count, strength in zip(sizes, strengths, strict=True):
            key = tuple(tuple(next(graphs)) for _ in range(count))
            for graph in key:
                modes.classify(graph)
            mixture = make_mixture(key, modes.levels)
            peak, peaks = np.split(peaks, [mixture.pseudo.shape[1]])
            modes.place(key, mixture, strength, peak)
        return modes


def log_cluster_ratio(added: int, concentration: float) -> float:
    return added * math.log(concentration)


def log_choice_ratio(here: Mode, there: Mode) -> float:
    return here.log_appeal - there.log_appeal


def draw_odds(rng: np.random.Generator, counts: Float[np.ndarray, "2 break"]) -> Odds:
    """Log odds of Beta variates. Tiny shapes do not underflow."""
    logs = np.log(rng.standard_gamma(counts + 1)) - rng.standard_exponential(counts.shape) / counts
    return logs[0] - logs[1]


def _graphs(position: Position) -> list[Dag]:
    return list(map(tuple, position.parents[..., 0].tolist()))


def _locate(
    rng: np.random.Generator, modes: Modes, position: Position
) -> tuple[Mode | None, list[int]]:
    """The large clusters' mode, and their slots in its order. Ties are broken at random."""
    graphs, large = _graphs(position), np.flatnonzero(np.bincount(position.labels) >= modes.least)
    if not all(graphs[slot] in modes.classes for slot in large):
        return None, []
    slots = sorted(rng.permutation(large).tolist(), key=lambda k: modes.classes[graphs[k]][0])
    return modes.by_graphs.get(tuple(modes.classes[graphs[k]][0] for k in slots)), slots


def _patterns(modes: Modes, imputed: np.ndarray) -> np.ndarray:
    """The patterns with their missing cells filled in. A row that has one is its own pattern."""
    count = np.count_nonzero(modes.patterns < 0)
    rows, columns = np.asarray(modes.target.missing_cells)[:count].T
    patterns = modes.patterns.copy()
    patterns[columns, modes.pattern_of[rows]] = imputed[:count]
    return patterns


def jump(rng: np.random.Generator, modes: Modes, position: Position) -> Position:
    """The position after some attempts to jump, on the host: the same object if all fail."""
    for _ in range(ATTEMPTS):
        here, slots = _locate(rng, modes, position)
        if here is None:
            break
        position = _attempt(rng, modes, position, here, slots)
    return position


def _attempt(
    rng: np.random.Generator, modes: Modes, position: Position, here: Mode, slots: list[int]
) -> Position:
    labels, parents, concentration, strength, imputed = map(np.asarray, position)
    graphs, sizes = _graphs(position), np.bincount(labels, minlength=len(parents))
    there = modes.choose(rng)
    added = len(there.graphs) - len(slots)
    if not added and rng.random() > LEVEL_SHARE:
        return position
    opened = rng.permutation(np.flatnonzero(sizes == 0))[: max(added, 0)]
    spares = [modes.spares.draw(rng) for _ in range(-added)]
    if len(opened) < added or None in spares:
        return position
    ratio = there.log_weight - here.log_weight + log_cluster_ratio(added, float(concentration))
    ratio += log_choice_ratio(here, there)
    ratio -= sum(modes.spares.log_weight(graphs[slot]) for slot in opened)
    ratio += sum(modes.spares.log_weight(graph) for graph in spares if graph is not None)
    if ratio == -math.inf:
        return position

    patterns, pattern_counts = _patterns(modes, imputed), modes.pattern_counts(labels, slots)

    def weigh(mode: Mode, cells: np.ndarray, odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        density, chances = mode.mixture.density(cells, pattern_counts.sum(0), float(strength), odds)
        return density - mode.proposal.log_density(odds), chances

    cells = here.mixture.cells(patterns)
    odds = draw_odds(rng, here.mixture.counts(cells, pattern_counts, float(strength)))
    current = weigh(here, cells, odds[:, None])[0][0]
    forward, chances = weigh(there, there.mixture.cells(patterns), there.proposal.draw(rng, TRIES))
    bound = ratio + np.logaddexp.reduce(forward) + rng.standard_exponential()
    if not current < bound:  # the other backward points could only add to it
        return position
    backward = weigh(here, cells, here.proposal.draw(rng, TRIES - 1))[0]
    if not np.logaddexp.reduce(backward, initial=current) < bound:
        return position

    chosen = np.argmax(forward + rng.gumbel(size=TRIES))
    moving = np.flatnonzero(sizes[labels] >= modes.least)
    bounds = chances[:-1, :, chosen].cumsum(0)[:, modes.pattern_of[moving]]
    clusters = (rng.random(len(moving)) > bounds).sum(0)
    if np.bincount(clusters, minlength=len(there.graphs)).min() < modes.least:
        return position
    places = rng.permutation([*slots, *opened])
    classes = [modes.classes[graph] for graph in there.graphs]
    labels, parents = labels.copy(), parents.copy()
    labels[moving] = places[clusters]
    parents[places, :, 0] = [each[rng.integers(len(each))] for each in classes] + spares
    return position._replace(labels=on_host(labels), parents=on_host(parents, np.uint32))
