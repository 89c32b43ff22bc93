"""Tables drawn from the mixture's prior, given the rows' labels."""

import math
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter

import numpy as np
from jaxtyping import Bool, Float, Int, Int8
from scipy.special import gammaln, softmax

from numpyro_dagmix._mcmc.problem import Problem
from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._model.prior import LOG_STRENGTH_MEAN, LOG_STRENGTH_SD, edge_count_weights
from numpyro_dagmix._nodes.kinds import nodes_of
from numpyro_dagmix._nodes.node import MOST_PARENTS
from numpyro_dagmix._nodes.numeric import DEGREES, MEAN_ROWS, SPREAD
from numpyro_dagmix._nodes.scales import model_cuts

MOST_TRIES = 10_000  # for one graph
Dag = dict[int, list[int]]  # each column's parents, with parents before their children
Rows = Int[np.ndarray, " member"]
Family = tuple[Rows, int, list[int]]  # rows that share a child's parameters; the child; its parents


def draw_tables(
    problem: Problem, labels: Int[np.ndarray, "draw row"], rng: np.random.Generator
) -> tuple[Int8[np.ndarray, "draw row column"], dict[str, Float[np.ndarray, "draw row"]]]:
    """For each draw of the labels, a table's codes, and the values of its numeric columns."""
    given, table = problem.choices.prior.strength, problem.table
    if given == "tuned":
        raise ValueError('strength="tuned" has no prior to draw from. Give "learned" or a number.')
    graphs, cuts, levels = GraphSampler(problem), model_cuts(table), table.num_levels
    families = _shared_families if problem.shares else _own_families
    codes = np.empty((*labels.shape, len(levels)), np.int8)
    scores = {table.names.index(name): np.empty(labels.shape) for name in table.scales or {}}
    for draw, slots in enumerate(labels):
        learned = rng.lognormal(LOG_STRENGTH_MEAN, LOG_STRENGTH_SD)
        strength = learned if isinstance(given, str) else given
        clusters = [np.flatnonzero(slots == slot) for slot in np.unique(slots)]
        for rows, child, parents in families(graphs, clusters, rng):
            by_level = graphs.read_by_level(child, parents)
            settings = np.zeros(len(rows), int)
            for parent in by_level:
                settings = settings * levels[parent] + codes[draw, rows, parent]
            _, settings = np.unique(settings, return_inverse=True)  # only those that occur
            if child in scores:
                regressors = [scores[p][draw, rows] for p in parents if p in scores]
                scores[child][draw, rows] = drawn = _draw_numbers(settings, regressors, rng)
                codes[draw, rows, child] = np.searchsorted(cuts[child], drawn)
            else:
                count = prior_count(strength, math.prod(levels[c] for c in [child, *parents]))
                chances = rng.dirichlet(np.full(levels[child], count), settings.max() + 1)
                codes[draw, rows, child] = rng.multinomial(1, chances[settings]).argmax(1)
    scales = (table.scales or {}).items()
    return codes, {name: scale.to_value(scores[table.names.index(name)]) for name, scale in scales}


def _own_families(
    graphs: "GraphSampler", clusters: list[Rows], rng: np.random.Generator
) -> Iterator[Family]:
    """The paper's model, in which each cluster has a DAG of its own."""
    for rows in clusters:
        yield from ((rows, child, parents) for child, parents in graphs.draw(rng).items())


def _shared_families(
    graphs: "GraphSampler", clusters: list[Rows], rng: np.random.Generator
) -> Iterator[Family]:
    """The model with shared columns, as `_mcmc/shared/sweep.py` states it."""
    chance_to_differ, required = rng.random(), graphs.rules.required
    for child, parents in graphs.draw(rng).items():
        if rng.random() >= chance_to_differ:
            yield np.concatenate(clusters), child, parents
            continue
        for rows in clusters:
            yield rows, child, [p for p in parents if required[p, child] or rng.random() < 0.5]


def _draw_numbers(
    settings: Int[np.ndarray, " row"], regressors: list[np.ndarray], rng: np.random.Generator
) -> Float[np.ndarray, " row"]:
    """Scores from the prior of `_nodes/numeric.py`, with a regression for each setting."""
    design, count = np.stack([np.ones(len(settings)), *regressors], 1), settings.max() + 1
    sd = np.sqrt(SPREAD / rng.chisquare(DEGREES + design.shape[1], (count, 1)))
    coefficients = rng.normal(0, sd / np.sqrt([MEAN_ROWS, *[SPREAD] * len(regressors)]))
    return rng.normal((design * coefficients[settings]).sum(1), sd[settings, 0])


class GraphSampler:
    """Exact draws from the prior on DAGs, by rejection.

    A proposal is any directed graph of allowed edges, with the prior's weight for its edge count.
    """

    def __init__(self, problem: Problem) -> None:
        self.rules, self.levels = problem.rules, problem.table.num_levels
        nodes, kinds = nodes_of(problem.table)
        self.nodes, self.shares = [nodes[kind] for kind in kinds], problem.shares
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

    def read_by_level(self, child: int, parents: list[int]) -> list[int]:
        """The parents whose settings each have parameters of their own. The rest are regressors."""
        return [p for p in parents if not (self.nodes[child].regresses and self.nodes[p].regresses)]

    def _within_caps(self, child: int, parents: list[int]) -> bool:
        settings = math.prod(self.levels[p] for p in self.read_by_level(child, parents))
        if self.shares:
            return (
                len(parents) <= MOST_PARENTS and settings <= self.nodes[child].most_configurations
            )
        return settings * self.levels[child] <= MAX_TABLE_CELLS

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
        if not all(self._within_caps(child, parents) for child, parents in dag.items()):
            return None
        try:
            return {child: dag[child] for child in TopologicalSorter(dag).static_order()}
        except CycleError:
            return None


def _log_choose(size: int, chosen: np.ndarray) -> np.ndarray:
    return gammaln(size + 1) - gammaln(chosen + 1) - gammaln(size - chosen + 1)
