"""The log evidence of the mode that a chain is in, from a few of its draws.

The evidence is the mean log joint plus the entropy of the labels, missing cells and graphs. That
entropy is hundreds of nats, so the log joint alone does not rank modes. Minus the log
pseudo-likelihood (Besag 1975) bounds it from below, and falls short most where clusters overlap.
Laplace's method gives that shortfall, from the fractions of missing information (Dempster, Laird
and Rubin 1977).
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int, UInt32
from scipy.special import gammaln, softmax

from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS, list_edges, unpack
from numpyro_dagmix._model.prior import edge_count_weights
from numpyro_dagmix._queries.counting import cluster_sizes
from numpyro_dagmix._queries.matching import least_rows
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._run.search import Evidence
from numpyro_dagmix._xla.arrays import blocks, evenly_spaced, starts
from numpyro_dagmix._xla.devices import cores

# The draws that are scored in each chain. A large table gets fewer, and its modes differ more.
LEAST_DRAWS, MOST_DRAWS = 2, 8
MOST_WORK = 2e7  # for a chain, in rows times pairs of columns
THREADED_CELLS = 10**6  # of the table; each thread holds several copies of it
OVERLAP_DRAWS, OVERLAP_ROWS = 2, 3000  # fractions of information hardly depend on the rows
# The series for the shortfall is cut at this power. That gives a parameter which the table does not
# identify under one nat, where Laplace's method would give it infinitely many.
LAST_POWER, PROBES = 8, 8
# Nothing corrects the bound on the graphs' entropy. Where long chains cross between two numbers of
# large clusters, the greater number comes out too low by about so many nats.
SHORTFALL_A_CLUSTER = 10.0

Graphs = Bool[np.ndarray, "cluster parent child"]


@dataclass(frozen=True)
class _Draw:
    """One draw, with the missing cells filled in. Its tables lie end to end, cluster by cluster."""

    codes: Int[np.ndarray, "row column"]
    levels: Int[np.ndarray, " column"]
    labels: Int[np.ndarray, " row"]
    graphs: Graphs
    strength: float

    @classmethod
    def of(cls, posterior: Posterior, place: tuple[int, ...]) -> "_Draw":
        draws, codes = posterior.draws, posterior.table.codes.astype(int)
        codes[codes < 0] = draws.imputed[place]
        labels, levels = draws.labels[place].astype(int), np.array(posterior.table.num_levels)
        graphs = unpack(draws.parents[place][: labels.max() + 1])
        return cls(codes, levels, labels, graphs, float(draws.stats["strength"][place]))

    @cached_property
    def strides(self) -> Int[np.ndarray, "cluster column child"]:
        """How far a level of each column moves a row in a child's table. The child's is 1."""
        factors = np.where(self.graphs, self.levels[:, None], 1)
        before = factors.cumprod(1) // factors * self.levels
        return before * self.graphs + np.eye(len(self.levels), dtype=int)

    @cached_property
    def sizes(self) -> Int[np.ndarray, "cluster child"]:
        """The cells of each table."""
        return np.where(self.graphs, self.levels[:, None], 1).prod(1) * self.levels

    @cached_property
    def first_cells(self) -> Int[np.ndarray, "cluster child"]:
        return starts(self.sizes.ravel()).reshape(self.sizes.shape)

    def cells(self, rows: slice) -> Int[np.ndarray, "cluster row child"]:
        """The cell that each row reads in each table."""
        within = self.codes[rows].astype(np.float32) @ self.strides.astype(np.float32)
        return within.astype(int) + self.first_cells[:, None]

    @cached_property
    def own_cells(self) -> Int[np.ndarray, "row child"]:
        """The cells in which each row is counted."""
        cells = self.first_cells[self.labels]
        for cluster, strides in enumerate(self.strides.astype(float)):
            members = self.labels == cluster
            cells[members] += (self.codes[members] @ strides).astype(int)
        return cells

    @cached_property
    def log_means(self) -> Float[np.ndarray, "3 cell"]:
        """The tables from all rows; less one with the cell's parents; and less one of the cell."""
        sizes = self.sizes.ravel()
        prior = np.repeat(prior_count(self.strength, sizes), sizes)
        levels = np.repeat(np.tile(self.levels, len(self.sizes)), sizes)
        first = np.arange(len(prior))
        first -= (first - np.repeat(self.first_cells, sizes)) % levels
        counts = np.bincount(self.own_cells.ravel(), minlength=len(prior))
        totals = np.bincount(first, counts)[first]
        cells, runs = np.maximum(
            [[counts, counts, counts - 1], [totals, totals - 1, totals - 1]], 0
        )
        return np.log((cells + prior) / (runs + prior * levels))


def log_evidence(posterior: Posterior) -> Evidence:
    """An estimate from each of a few draws, up to a constant that all chains share."""
    (rows, width), num_draws = posterior.table.codes.shape, posterior.draws.labels.shape[1]
    if (shared := posterior.draws.shared) is not None:  # its sampler gives the labels' entropy
        scores = posterior.draws.stats["log_joint"].astype(float) + shared.hidden_entropy
        scores += [_link_surprises(graphs) for graphs in shared.graph]
        return Evidence(scores, shared.overlap.mean(1, dtype=float))
    count = int(np.clip(MOST_WORK / (rows * width**2), LEAST_DRAWS, MOST_DRAWS))
    few = posterior.select(evenly_spaced(num_draws, count))
    stats = few.draws.stats
    # The log joint lacks the graph prior's normaliser, once for each cluster.
    scores = stats["log_joint"].astype(float) - stats["num_clusters"] * _log_normaliser(few)
    with ThreadPoolExecutor(cores() if rows * width <= THREADED_CELLS else 1) as pool:
        scores += list(pool.map(partial(_entropies, few), range(len(scores))))
    large = (cluster_sizes(few) >= least_rows(rows)).sum(1).reshape(scores.shape)
    return Evidence(scores, SHORTFALL_A_CLUSTER * large.mean(1))


def _entropies(posterior: Posterior, chain: int) -> Float[np.ndarray, " draw"]:
    """The entropy of the graphs, missing cells and labels, as each of a chain's draws shows it."""
    count, missing = posterior.draws.labels.shape[1], posterior.table.codes < 0
    draws, found = [_Draw.of(posterior, (chain, place)) for place in range(count)], np.zeros(count)
    for place, draw in enumerate(draws):
        found[place] -= _log_edge_conditionals(posterior, draw.graphs, _edge_gains(draw)).sum()
        found[place] -= _log_cell_conditionals(draw, missing)
    if posterior.run.known_groups:
        return found
    concentrations = posterior.draws.stats["concentration"][chain].tolist()
    found -= list(map(_log_label_conditionals, draws, concentrations))
    return found + np.mean([_overlap(draw) for draw in draws[evenly_spaced(count, OVERLAP_DRAWS)]])


def _link_surprises(graphs: UInt32[np.ndarray, "draw child word"]) -> Float[np.ndarray, " draw"]:
    """Minus the log chance of each of a chain's shared graphs, if its links were independent.

    Their mean estimates the graph's entropy. A needless edge is cheap in a column that differs,
    so without this term the log joint is about a nat too low for each such column.
    """
    count, width, words = graphs.shape
    family, parent = list_edges(graphs.reshape(-1, words))
    draw, child = np.divmod(family, width)
    _, link, times = np.unique(
        np.minimum(child, parent) * width + np.maximum(child, parent),
        return_inverse=True,
        return_counts=True,
    )
    if_absent = -np.log(np.maximum(count - times, 1) / count)
    if_present = -np.log(times / count)
    return if_absent.sum() + np.bincount(draw, (if_present - if_absent)[link], count)


def _log_label_conditionals(draw: _Draw, concentration: float) -> float:
    """The sum over rows of log p(its label | all else), by Equation 15."""
    sizes, total = np.bincount(draw.labels), 0.0
    with np.errstate(divide="ignore"):
        opening = np.log(concentration) - np.log(draw.levels).sum()
    for rows in blocks(len(draw.labels), draw.sizes.size):
        labels = draw.labels[rows]
        weights = draw.log_means[0][draw.cells(rows)].sum(2) + np.log(sizes)[:, None]
        others = sizes[labels] - 1
        staying = draw.log_means[2][draw.own_cells[rows]].sum(1) + np.log(np.maximum(others, 1))
        weights[labels, np.arange(len(labels))] = np.where(others > 0, staying, -np.inf)
        totals = np.logaddexp(np.logaddexp.reduce(weights), opening)
        # A row that is alone is a new cluster already. If none can open, it cannot leave.
        own = np.where(others > 0, staying, opening if concentration else totals)
        total += (own - totals).sum()
    return total


def _log_cell_conditionals(draw: _Draw, missing: Bool[np.ndarray, "row column"]) -> float:
    """The sum over missing cells of log p(its level | all else)."""
    total = 0.0
    for column in np.flatnonzero(missing.any(0)):
        rows = np.flatnonzero(missing[:, column])
        strides = draw.strides[draw.labels[rows], column]
        shifts = np.arange(draw.levels[column])[:, None, None] - draw.codes[rows, column, None]
        # The row's own count is in its present cells, and in the total of the column's own table.
        less = np.where(shifts * strides == 0, 2, np.arange(len(draw.levels)) == column)
        weights = draw.log_means[less, draw.own_cells[rows] + shifts * strides].sum(2)
        total += (weights[shifts[..., 0] == 0].sum() - np.logaddexp.reduce(weights).sum()).item()
    return total


def _edge_gains(draw: _Draw) -> Float[np.ndarray, "cluster parent child"]:
    """The log marginal likelihood with each edge, less that without it."""
    scores, own = np.empty(draw.graphs.shape), draw.own_cells - draw.first_cells[draw.labels]
    for child, levels in enumerate(draw.levels):
        # One table for each cluster and column, which joins the child's parents or leaves them.
        leaves, size = draw.graphs[:, :, child], draw.sizes[:, child, None]
        joins = ~leaves & (size * draw.levels <= MAX_TABLE_CELLS)
        joins[:, child] = False  # so that this table is the present one
        shift = joins * size - leaves * draw.strides[:, :, child]
        extent = np.where(joins, size * draw.levels, size)  # a parent that leaves leaves gaps
        first = starts(extent.ravel()).reshape(extent.shape)
        places = own[:, child, None] + first[draw.labels] + shift[draw.labels] * draw.codes
        counts = np.bincount(places.ravel(), minlength=extent.sum()).reshape(-1, levels)
        totals = counts @ np.ones(levels, int)
        seen = np.flatnonzero(totals)
        table = np.repeat(np.arange(extent.size), extent.ravel() // levels)[seen]
        prior = prior_count(draw.strength, np.where(leaves, size // draw.levels, extent).ravel())
        terms = gammaln(counts[seen] + prior[table, None]).sum(1)
        terms -= gammaln(totals[seen] + levels * prior[table])
        terms += (gammaln(levels * prior) - levels * gammaln(prior))[table]
        scores[:, :, child] = np.bincount(table, terms, extent.size).reshape(extent.shape)
    gains = scores - scores.diagonal(axis1=1, axis2=2)[:, None]
    return np.where(draw.graphs, -gains, gains)


def _log_edge_conditionals(
    posterior: Posterior, graphs: Graphs, gains: Float[np.ndarray, "cluster parent child"]
) -> Float[np.ndarray, " cluster"]:
    """The sum over pairs of columns of log p(their edge, its direction or none | all else)."""
    rules, levels = posterior.rules, np.array(posterior.table.num_levels)
    weights = np.append(edge_count_weights(posterior.prior, len(levels)), -np.inf)
    reach, steps = graphs, graphs.astype(np.float32)
    for _ in range(len(levels).bit_length()):
        reach = reach | (reach.astype(np.float32) @ reach.astype(np.float32) > 0)
    detour = steps @ reach.astype(np.float32) > 0
    sizes = np.where(graphs, levels[:, None], 1).prod(1, keepdims=True) * levels
    room = graphs.sum(1, keepdims=True) < rules.max_parents
    room = room & (sizes * levels[:, None] <= MAX_TABLE_CELLS)
    possible = graphs | (rules.allowed & room & ~detour.swapaxes(1, 2))
    rest = graphs.sum((1, 2), keepdims=True) - (graphs | graphs.swapaxes(1, 2))
    odds = np.where(possible, gains + weights[rest + 1] - weights[rest], -np.inf)
    totals = np.logaddexp(0, np.logaddexp(odds, odds.swapaxes(1, 2)))
    free = ~(rules.required | rules.required.T)
    return ((np.where(graphs, odds, 0) - totals / 2) * free).sum((1, 2))


def _log_normaliser(posterior: Posterior) -> float:
    """The log of the graph prior's total weight, by the same bound on the empty slots' graphs."""
    draws = posterior.draws
    graphs = unpack(draws.parents[:, :, -1][draws.stats["num_clusters"] < draws.parents.shape[2]])
    if not len(graphs):  # the clusters fill the slots, so every draw has as many
        return 0.0
    weights = edge_count_weights(posterior.prior, graphs.shape[1])[graphs.sum((1, 2))]
    conditionals = _log_edge_conditionals(posterior, graphs, np.zeros(graphs.shape))
    return float((weights - conditionals).mean())


def _overlap(draw: _Draw) -> float:
    """What the pseudo-likelihood misses of the labels' entropy.

    It is half the sum of -log(1 - f) - f, over the eigenvalues f of the matrix that says how far
    each row's label follows each other's through the tables. That is a series in the traces of the
    matrix's powers, which random probes estimate (Hutchinson 1989).
    """
    if len(draw.graphs) == 1:
        return 0.0
    some = evenly_spaced(len(draw.labels), OVERLAP_ROWS)
    draw = replace(draw, codes=draw.codes[some], labels=draw.labels[some])
    codes, labels, sizes, cells = draw.codes, draw.labels, draw.sizes, draw.cells(slice(None))
    # A row's probability in a cluster is a product of counts over a product of counts: its cells'
    # and the cluster's size, over its parents' configurations'.
    clusters = np.broadcast_to(np.arange(len(sizes))[:, None, None], (*cells.shape[:2], 1))
    places = np.concatenate([cells, cells - codes + sizes.sum(), clusters + 2 * sizes.sum()], 2)
    prior = prior_count(draw.strength, sizes)
    prior = np.concatenate([prior, prior * draw.levels, np.full((len(sizes), 1), 1e-9)], 1)[:, None]
    signs = np.repeat([1, -1, 1], [codes.shape[1], codes.shape[1], 1])

    def others(weights: Float[np.ndarray, "cluster row"]) -> Float[np.ndarray, "cluster row count"]:
        each = np.broadcast_to(weights[..., None], places.shape)
        return np.maximum(np.bincount(places.ravel(), each.ravel())[places] - each, 0) + prior

    chances = softmax(np.log(others(1.0 * (labels == clusters[..., 0]))) @ signs, 0)
    couplings = signs / (others(chances) + chances[..., None])
    bounds = np.arange(0, places.size + 1, places.shape[2])
    reads = scipy.sparse.csr_array((couplings.ravel(), places.ravel(), bounds))
    writes = scipy.sparse.csr_array((np.ones(places.size), places.ravel(), bounds)).T
    own, roots = couplings.sum(2, keepdims=True), np.sqrt(chances)[..., None]

    def centred(vectors: np.ndarray) -> np.ndarray:
        return vectors - roots * (roots * vectors).sum(0)

    def coupled(vectors: np.ndarray) -> np.ndarray:
        shifts = roots * vectors
        passed = (reads @ (writes @ shifts.reshape(-1, PROBES))).reshape(shifts.shape)
        return centred(roots * (passed - own * shifts))

    probes = np.random.default_rng(0).choice([-1.0, 1.0], (*chances.shape, PROBES))
    vectors, total = coupled(centred(probes)), 0.0
    for power in range(2, LAST_POWER, 2):
        following = coupled(vectors)
        total += np.vdot(vectors, vectors) / power + np.vdot(vectors, following) / (power + 1)
        vectors = following
    return float(total + np.vdot(vectors, vectors) / LAST_POWER) / (2 * PROBES)
