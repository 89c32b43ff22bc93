"""The modes between which a chain can jump.

A mode is a set of large clusters, each with a class of equivalent DAGs, and a proposal for
their weights and tables.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.special import logsumexp

from numpyro_dagmix._mcmc.jumps.dag_sets import Spares, equivalents, num_edges
from numpyro_dagmix._mcmc.jumps.laplace import Copula, Odds, find_mode, make_copula
from numpyro_dagmix._mcmc.jumps.mixture import Dag, Mixture, make_mixture
from numpyro_dagmix._model.target import Target

WIDEST = 32  # columns, so that a parent set is one word
PROBES = 128  # points that estimate a mode's mass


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
    """`target` is on the host. A cluster is large from `least` rows."""

    def __init__(self, target: Target, least: int) -> None:
        self.target, self.least, self.spares = target, least, Spares(target.graphs)
        self.levels, self.pattern_of = (
            np.asarray(target.graphs.levels),
            np.asarray(target.pattern_of),
        )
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
    ) -> Int[np.ndarray, "cluster pattern"]:
        count = self.patterns.shape[1]
        return np.stack([np.bincount(self.pattern_of[labels == k], minlength=count) for k in slots])

    def add(
        self,
        graphs: Sequence[Dag],
        pattern_counts: Int[np.ndarray, "cluster pattern"],
        strength: float,
    ) -> None:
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
        peak = find_mode(
            mixture, cells, self.rows, strength, np.log((taken + 0.1) / (passed + 0.1))
        )
        if peak is not None:
            self.place(key, mixture, strength, peak)

    def place(self, key: tuple[Dag, ...], mixture: Mixture, strength: float, peak: Odds) -> None:
        cells = mixture.cells(self.patterns[:, self.complete])
        proposal = make_copula(mixture, cells, self.rows, strength, peak)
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
        if graph not in self.classes:
            found = equivalents(graph, self.target.graphs) or []
            self.classes |= dict.fromkeys(found, found)
        return graph in self.classes

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The names are part of the file format."""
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
