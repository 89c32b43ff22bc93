"""Tables drawn from the mixture's prior, given the rows' labels."""

import math
from graphlib import CycleError, TopologicalSorter

import numpy as np
from jaxtyping import Bool, Int, Int8
from scipy.special import gammaln, softmax

from numpyro_dagmix._mcmc.problem import Problem
from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._model.prior import LOG_STRENGTH_MEAN, LOG_STRENGTH_SD, edge_count_weights

MOST_TRIES = 10_000  # for one graph
Dag = dict[int, list[int]]  # each column's parents, with parents before their children


def draw_tables(
    problem: Problem, labels: Int[np.ndarray, "draw row"], rng: np.random.Generator
) -> Int8[np.ndarray, "draw row column"]:
    """A table for each draw of the labels. Each has a strength, and each cluster a network."""
    given, levels = problem.choices.prior.strength, problem.table.num_levels
    if given == "tuned":
        raise ValueError('strength="tuned" has no prior to draw from. Give "learned" or a number.')
    graphs, codes = GraphSampler(problem), np.empty((*labels.shape, len(levels)), np.int8)
    for table, slots in zip(codes, labels, strict=True):
        learned = rng.lognormal(LOG_STRENGTH_MEAN, LOG_STRENGTH_SD)
        strength = learned if isinstance(given, str) else given
        for slot, size in zip(*np.unique(slots, return_counts=True), strict=True):
            table[slots == slot] = _draw_rows(graphs.draw(rng), levels, strength, size, rng)
    return codes


class GraphSampler:
    """Exact draws from the prior on DAGs, by rejection.

    A proposal is any directed graph of allowed edges, with the prior's weight for its edge count.
    """

    def __init__(self, problem: Problem) -> None:
        self.rules, self.levels = problem.rules, problem.table.num_levels
        free = self.rules.allowed & ~self.rules.required
        self.one_way = np.argwhere(free & ~free.T)
        self.two_way = np.argwhere(np.triu(free & free.T))
        weights = edge_count_weights(problem.choices.prior, len(self.levels))
        one, two = np.ogrid[: len(self.one_way) + 1, : len(self.two_way) + 1]
        log_graphs = _log_choose(len(self.one_way), one) + _log_choose(len(self.two_way), two)
        log_graphs += two * math.log(2)  # each of those pairs has two directions
        chances = softmax(log_graphs + weights[self.rules.required.sum() + one + two])
        self.cumulative = np.cumsum(chances)  # over the two counts of edges, flattened

    def draw(self, rng: np.random.Generator) -> Dag:
        for _ in range(MOST_TRIES):
            if (dag := self._accepted(self._propose(rng))) is not None:
                return dag
        raise ValueError(
            f"None of {MOST_TRIES:,} graphs drawn for this prior was acyclic and within the "
            "constraints, as it favours dense ones. Give a sparser one, such as "
            "dm.Prior(expected_parents=0.5)."
        )

    def _propose(self, rng: np.random.Generator) -> Bool[np.ndarray, "parent child"]:
        place = np.searchsorted(self.cumulative, rng.random() * self.cumulative[-1])
        one, two = divmod(int(place), len(self.two_way) + 1)
        turned = rng.permuted(rng.choice(self.two_way, two, replace=False), axis=1)
        parents, children = np.vstack([rng.choice(self.one_way, one, replace=False), turned]).T
        edges = self.rules.required.copy()
        edges[parents, children] = True
        return edges

    def _accepted(self, edges: Bool[np.ndarray, "parent child"]) -> Dag | None:
        if edges.sum(0).max() > self.rules.max_parents:
            return None
        dag = {child: np.flatnonzero(parents).tolist() for child, parents in enumerate(edges.T)}
        if any(math.prod(self.levels[c] for c in [v, *dag[v]]) > MAX_TABLE_CELLS for v in dag):
            return None
        try:
            return {child: dag[child] for child in TopologicalSorter(dag).static_order()}
        except CycleError:
            return None


def _log_choose(size: int, chosen: np.ndarray) -> np.ndarray:
    return gammaln(size + 1) - gammaln(chosen + 1) - gammaln(size - chosen + 1)


def _draw_rows(
    dag: Dag, levels: tuple[int, ...], strength: float, size: int, rng: np.random.Generator
) -> Int8[np.ndarray, "row column"]:
    """Rows of one cluster. Probabilities are drawn only for the parents' settings that occur."""
    rows = np.empty((size, len(levels)), np.int8)
    for child, parents in dag.items():
        settings, setting_of = np.unique(rows[:, parents], axis=0, return_inverse=True)
        count = prior_count(strength, math.prod(levels[c] for c in [child, *parents]))
        chances = rng.dirichlet(np.full(levels[child], count), len(settings))[setting_of]
        rows[:, child] = rng.multinomial(1, chances).argmax(1)
    return rows
