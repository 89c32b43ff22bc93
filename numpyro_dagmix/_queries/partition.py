"""Who shares a cluster: the similarity matrix, and the partition of least expected loss.

The loss is the variation of information (VI) or Binder's. Up to a factor, both are
sum f(true sizes) + (2 - a) sum f(estimated sizes) - 2 sum f(overlaps), with f(x) = x log2 x for VI
and the pairs among x rows for Binder's. The cost a of splitting is that of Dahl, Johnson and Müller
(2022), and 1 gives the usual losses. An iterated local search keeps the overlaps of its candidate
with every draw, so each move is judged by the exact expectation.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, SupportsIndex

import numpy as np
import scipy
from jaxtyping import Float, Int, Real

from numpyro_dagmix._errors import whole_number
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import BLOCK_CELLS, blocks, count_keys, starts

Labels = Int[np.ndarray, "draw row"]
Partition = Int[np.ndarray, " row"]

BYTES_A_PAIR = 16  # that `similarity` needs: for the counts, one block's product and the result
# Starts are explored on this many draws and rows; the best are then refined on the rest.
EXPLORED_DRAWS, EXPLORED_ROWS = 250, 2000
NUM_STARTS, NUM_PERTURBATIONS, NUM_REFINED = 12, 24, 3
# Past EXPLORED_ROWS, the refinement reads at most this many labels, but at least LEAST_DRAWS draws.
MOST_LABELS, LEAST_DRAWS, MOST_PASSES = 10**8, 100, 4
MOST_CLUSTERS = EXPLORED_ROWS  # merging takes their square in time and memory
TOLERANCE = 1e-8


def x_log_x(counts: Int[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return counts * np.log2(np.maximum(counts, 1))


def pairs(counts: Int[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return counts * (counts - 1.0) / 2


class Loss(NamedTuple):
    """A loss between partitions, by its function f of a size and its cost a of splitting."""

    f: Callable[[np.ndarray], np.ndarray]  # 0 at 0 and at 1, so that empty overlaps need no room
    split_cost: float = 1.0

    @property
    def merge_cost(self) -> float:
        return 2 - self.split_cost

    def growth(self, sizes: Int[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """The rise in f when one row joins sets of these sizes."""
        return self.f(sizes + 1) - self.f(sizes)

    def joining(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The rise in the sum of f when sets of these sizes are merged."""
        return self.f(first + second) - self.f(first) - self.f(second)


VI = Loss(x_log_x)


def pooled_labels(posterior: Posterior) -> Labels:
    """The labels of all chains, one after another."""
    labels = posterior.draws.labels
    if not labels.size:
        raise ValueError(
            "This fit has no draws yet. Continue it with fit.extend(), or repeat "
            "the call that wrote its checkpoint."
        )
    return labels.reshape(-1, labels.shape[-1])


def read_only(array: np.ndarray) -> np.ndarray:
    """A view that cannot be written to, for an array that is cached."""
    view = array.view()
    view.flags.writeable = False
    return view


def similarity(labels: Labels) -> Float[np.ndarray, "row other"]:
    """The share of the draws in which each two rows lie in the same cluster."""
    num_draws, num_rows = labels.shape
    widths = labels.max(1).astype(int) + 1
    # Whole numbers are exact in float32 up to 2**24.
    together = np.zeros((num_rows, num_rows), np.float32 if num_draws <= 2**24 else float)
    for draws in blocks(num_draws, min(num_rows, 1000) * int(widths.max())):
        members = np.zeros((widths[draws].sum(), num_rows), np.float32)
        members[labels[draws] + starts(widths[draws])[:, None], np.arange(num_rows)] = 1
        together += members.T @ members
    return np.divide(together, num_draws, dtype=float)


def point_partition(posterior: Posterior, loss: Loss = VI) -> Partition:
    """The partition of least expected loss, with cluster 0 the largest. Cached and read-only."""
    labels = pooled_labels(posterior)
    return posterior.remember(loss, lambda: read_only(least_expected_loss(labels, loss)))


def check_cluster(cluster: SupportsIndex, count: int, argument: str = "cluster") -> int:
    """A cluster's number as a user gave it, if it is one of the partition's `count`."""
    if whole_number(cluster, argument, 0) >= count:
        raise ValueError(
            f"{argument}: there is no cluster {cluster}. The partition has {count}, numbered from "
            f"0, so give at most {count - 1}."
        )
    return int(cluster)


def cross_counts(
    posterior: Posterior, group: Partition | None = None, weights: np.ndarray | None = None
) -> Real[np.ndarray, "draw slot group"]:
    """How many rows, or how much of their `weights`, each slot of each draw shares with each group.

    By default all rows are one group. Every summary of a group is an average under such weights.
    """
    labels, num_slots = pooled_labels(posterior), posterior.draws.parents.shape[2]
    group = np.zeros(labels.shape[1], int) if group is None else group.astype(int)
    first, size = group * num_slots, (group.max() + 1) * num_slots
    counts = [np.bincount(first + draw, weights, size) for draw in labels]
    return np.reshape(counts, (len(labels), -1, num_slots)).swapaxes(1, 2)


def cluster_overlap(posterior: Posterior) -> Int[np.ndarray, "draw slot cluster"]:
    """Rows shared by each slot of each draw and each point cluster. Cached and read-only."""
    return posterior.remember(
        "cluster overlap", lambda: read_only(cross_counts(posterior, point_partition(posterior)))
    )


def indicators(
    labels: Labels, first: Int[np.ndarray, " draw"], total: int
) -> scipy.sparse.csr_array:
    """Which of all draws' `total` slots each row lies in. A draw's are numbered from `first`."""
    slots = np.ascontiguousarray(labels.T) + first
    ends = np.arange(len(slots) + 1, dtype=np.int32) * len(labels)
    return scipy.sparse.csr_array((np.ones(slots.size), slots.ravel(), ends), (len(slots), total))


def _evenly_spaced(labels: Labels, most: int) -> Labels:
    return labels if len(labels) <= most else labels[np.arange(most) * len(labels) // most]


def by_size(partition: Partition) -> Partition:
    """Number clusters from the largest down; the one that appears first wins a tie."""
    _, first, inverse, sizes = np.unique(
        partition, return_index=True, return_inverse=True, return_counts=True
    )
    return np.argsort(np.lexsort((first, -sizes)))[inverse]


class _Parts:
    """The draws that a candidate is judged against. A part is one cluster of one draw."""

    def __init__(self, labels: Labels, loss: Loss, widths: np.ndarray | None = None) -> None:
        self.labels, self.loss = labels, loss
        self.num_draws, self.num_rows = labels.shape
        self.widths = labels.max(1).astype(int) + 1 if widths is None else widths  # parts by draw
        self.starts, self.total = starts(self.widths).astype(np.int32), int(self.widths.sum())

    def of_rows(self, rows: Int[np.ndarray, " chosen"]) -> _Parts:
        return _Parts(self.labels[:, rows], self.loss, self.widths)

    @cached_property
    def _all_indicators(self) -> scipy.sparse.csr_array:
        return indicators(self.labels, self.starts, self.total)

    def overlaps(
        self, clusters: Partition, width: int, rows: np.ndarray | None = None
    ) -> scipy.sparse.csr_array:
        """Counts by (part, cluster) of `rows` (by default all), which lie in `clusters`."""
        counts = scipy.sparse.csr_array((self.total, width), dtype=int)
        for block in blocks(len(clusters), self.num_draws):
            labels = self.labels[:, block if rows is None else rows[block]]
            cells = (labels + self.starts[:, None].astype(int)) * width + clusters[block]
            cells, found = count_keys(cells.ravel("K"), self.total * width)
            ends = np.searchsorted(cells, width * np.arange(self.total + 1))
            counts += scipy.sparse.csr_array((found, cells % width, ends), counts.shape)
        return counts

    def sums(
        self, values: scipy.sparse.csr_array
    ) -> Iterator[tuple[slice, Float[np.ndarray, "row value"]]]:
        """For each block of rows, the sum of the values of each row's parts."""
        dense = values.toarray() if 8 * values.nnz > np.prod(values.shape) else None
        for rows in blocks(self.num_rows, max(self.num_draws, values.shape[1])):
            whole, labels = rows == slice(0, self.num_rows), self.labels[:, rows]
            inside = self._all_indicators if whole else indicators(labels, self.starts, self.total)
            yield rows, (inside @ values).toarray() if dense is None else inside @ dense


@dataclass
class _Candidate:
    """A partition of the rows free to move. The overlaps also count any rows held fixed."""

    parts: _Parts
    partition: Partition
    overlaps: scipy.sparse.csr_array  # by (part, cluster)

    def __post_init__(self) -> None:
        sizes = self.overlaps.sum(0) // self.parts.num_draws
        self.renumbered = not sizes.all()
        if self.renumbered:
            self.partition = (np.cumsum(sizes > 0) - 1)[self.partition]
            self.overlaps = self.overlaps[:, sizes > 0]
        self.sizes = sizes[sizes > 0]
        loss = self.parts.loss
        if len(self.sizes) > MOST_CLUSTERS and loss != VI:
            raise ValueError(
                f"This loss and split_cost leave over {MOST_CLUSTERS:,} clusters, since rows whose "
                'cluster is uncertain stand alone. Raise split_cost, or use loss="vi".'
            )
        shared = loss.f(self.overlaps.data).sum() / self.parts.num_draws
        self.loss = loss.merge_cost * loss.f(self.sizes).sum() - 2 * shared  # less a constant

    @classmethod
    def of(cls, parts: _Parts, partition: Partition) -> _Candidate:
        partition = partition.astype(int)
        return cls(parts, partition, parts.overlaps(partition, int(partition.max()) + 1))

    def costs(self, absent: int = 0) -> scipy.sparse.csr_array:
        """By (part, cluster): the loss of a row that joins the overlap, less `absent` rows."""
        counts = self.overlaps
        costs = -2 * self.parts.loss.growth(counts.data - absent) / self.parts.num_draws
        return scipy.sparse.csr_array(
            (costs, counts.indices, counts.indptr), counts.shape, copy=True
        )

    def size_costs(self, absent: int = 0) -> Float[np.ndarray, " cluster"]:
        """The loss of adding any row to each cluster, less `absent` rows, from its size alone."""
        return self.parts.loss.merge_cost * self.parts.loss.growth(self.sizes - absent)

    def best_moves(self) -> tuple[Partition, Float[np.ndarray, " row"]]:
        """Each row's best other cluster (past the last: a new one), and the change in loss."""
        width = len(self.sizes)
        costs = scipy.sparse.hstack([self.costs(), self.costs(absent=1)], format="csr")
        size_costs = np.r_[self.size_costs(), self.size_costs(absent=1)]
        targets, changes = np.empty_like(self.partition), np.empty(len(self.partition))
        for rows, totals in self.parts.sums(costs):
            totals += size_costs
            own, each = self.partition[rows], np.arange(len(totals))
            staying = totals[each, width + own]
            totals[:, width], totals[each, own] = 0, np.inf
            targets[rows] = totals[:, : width + 1].argmin(1)
            changes[rows] = totals[each, targets[rows]] - staying
        return targets, changes

    def moved(self, rows: Int[np.ndarray, " moved"], targets: Partition) -> _Candidate:
        """The candidate in which these rows lie in the clusters `targets`."""
        width = max(len(self.sizes), int(targets.max()) + 1)
        overlaps = self.overlaps.copy()
        overlaps.resize(self.parts.total, width)
        overlaps += self.parts.overlaps(targets, width, rows)
        overlaps -= self.parts.overlaps(self.partition[rows], width, rows)
        partition = self.partition.copy()
        partition[rows] = targets
        return _Candidate(self.parts, partition, overlaps)

    def after_moves(self, targets: Partition, changes: np.ndarray) -> _Candidate | None:
        """Make the helpful moves at once, or the better half of them, down to the best one."""
        rows = np.flatnonzero(changes < -TOLERANCE)
        rows = rows[np.argsort(changes[rows], kind="stable")]
        opened = np.cumsum(targets[rows] == len(self.sizes)) * (targets[rows] == len(self.sizes))
        # Each row that leaves for a new cluster gets its own; their number at most doubles.
        kept = opened <= max(8, len(self.sizes))
        rows, goals = rows[kept], (targets[rows] + np.maximum(opened - 1, 0))[kept]
        while len(rows):
            trial = self.moved(rows, goals)
            if trial.loss < self.loss - TOLERANCE:
                return trial
            rows, goals = rows[: len(rows) // 2], goals[: len(rows) // 2]
        return None

    def merge_changes(self) -> Float[np.ndarray, "cluster other"]:
        """The change in loss from merging each two clusters."""
        width, by_cluster = len(self.sizes), self.overlaps.tocsc()
        shared, loss = np.empty((width, width)), self.parts.loss
        for cluster in range(width):
            span = slice(*by_cluster.indptr[cluster : cluster + 2])
            others = self.overlaps[by_cluster.indices[span]]
            own = np.repeat(by_cluster.data[span], np.diff(others.indptr))
            shared[cluster] = np.bincount(others.indices, loss.joining(own, others.data), width)
        joined = loss.joining(self.sizes[:, None], self.sizes)
        return loss.merge_cost * joined - 2 * shared / self.parts.num_draws

    def after_merge(self) -> _Candidate | None:
        """Make the helpful merges, best first. Those of disjoint pairs do not interact."""
        changes, width = np.triu(self.merge_changes(), 1), len(self.sizes)
        helpful, goal, used = changes < -TOLERANCE, np.arange(width), np.zeros(width, bool)
        for pair in np.argwhere(helpful)[np.argsort(changes[helpful], kind="stable")]:
            if not used[pair].any():
                used[pair], goal[pair] = True, pair[0]
        if not used.any():
            return None
        merging = scipy.sparse.csr_array(
            (np.ones(width, int), (np.arange(width), goal)), (width, width)
        )
        return _Candidate(self.parts, goal[self.partition], self.overlaps @ merging)


def _descend(candidate: _Candidate, optima: Container[bytes] = ()) -> _Candidate:
    """Improve it until no move of a row or merge of clusters helps, or it is a known optimum."""
    while by_size(candidate.partition).tobytes() not in optima and (
        better := candidate.after_moves(*candidate.best_moves()) or candidate.after_merge()
    ):
        candidate = better
    return candidate


def _explore(parts: _Parts, rng: np.random.Generator) -> list[_Candidate]:
    """Local optima, best first, from one cluster, from draws, and from splits of the best."""
    found: list[_Candidate] = []
    distinct: dict[bytes, _Candidate] = {}

    def descend_from(start: _Candidate) -> None:
        found.append(optimum := _descend(start, distinct))
        distinct[by_size(optimum.partition).tobytes()] = optimum

    for start in np.zeros(parts.num_rows, int), *_evenly_spaced(parts.labels, NUM_STARTS):
        descend_from(_Candidate.of(parts, start))
    for turn in range(NUM_PERTURBATIONS):
        best = min(found, key=lambda candidate: candidate.loss)
        draw, row = parts.labels[rng.integers(parts.num_draws)], rng.integers(parts.num_rows)
        leaving = draw == draw[row]
        if turn % 2:
            leaving &= best.partition == best.partition[row]
        rows = np.flatnonzero(leaving)
        descend_from(best.moved(rows, np.full(len(rows), len(best.sizes))))
    return sorted(distinct.values(), key=lambda candidate: candidate.loss)


def _search_few_rows(labels: Labels, loss: Loss, rng: np.random.Generator) -> Partition:
    """Explore on some of the draws, then refine the best optima on all of them."""
    found = _explore(_Parts(_evenly_spaced(labels, EXPLORED_DRAWS), loss), rng)
    parts = _Parts(labels, loss)
    ranked = [_Candidate.of(parts, candidate.partition) for candidate in found[: 3 * NUM_REFINED]]
    ranked.sort(key=lambda candidate: candidate.loss)
    refined = map(_descend, ranked[:NUM_REFINED])
    return min(refined, key=lambda candidate: candidate.loss).partition


def _sample_rows(labels: Labels, rng: np.random.Generator) -> Int[np.ndarray, " chosen"]:
    """Random rows, and a few from each cluster of some draws, so that rare groups are present."""
    chosen = [rng.choice(labels.shape[1], EXPLORED_ROWS // 2, replace=False)]
    for draw in _evenly_spaced(labels, 3):
        members = (np.flatnonzero(draw == cluster) for cluster in range(int(draw.max()) + 1))
        chosen += [rng.choice(rows, min(len(rows), 8), replace=False) for rows in members]
    return np.unique(np.concatenate(chosen))


def _search_many_rows(labels: Labels, loss: Loss, rng: np.random.Generator) -> Partition:
    """Search a sample of rows, place the others, then refine on all of them."""
    most = max(LEAST_DRAWS, MOST_LABELS // labels.shape[1])
    parts = _Parts(_evenly_spaced(labels, most), loss)
    sample = parts.of_rows(_sample_rows(parts.labels, rng))
    seed = _Candidate.of(sample, _search_few_rows(sample.labels, loss, rng))
    placed = [(totals + seed.size_costs()).argmin(1) for _, totals in parts.sums(seed.costs())]
    candidate = _Candidate.of(parts, np.concatenate(placed))
    for _ in range(MOST_PASSES):
        while merged := candidate.after_merge():
            candidate = merged
        targets, changes = candidate.best_moves()
        better = candidate.after_moves(targets, changes)
        if better is None:
            break
        candidate = _settle_borderline(better, changes)
    return candidate.partition


def _settle_borderline(candidate: _Candidate, changes: Float[np.ndarray, " row"]) -> _Candidate:
    """Descend on the rows nearest to moving, which saves passes over all the others."""
    parts = candidate.parts
    rows = np.argsort(changes)[: max(1, BLOCK_CELLS // parts.num_draws)]
    free = _Candidate(parts.of_rows(rows), candidate.partition[rows], candidate.overlaps)
    partition = candidate.partition.copy()
    # The held rows keep their numbers only while no cluster empties.
    while (better := free.after_moves(*free.best_moves())) and not better.renumbered:
        free = better
    partition[rows] = free.partition
    return _Candidate(parts, partition, free.overlaps)


def least_expected_loss(labels: Labels, loss: Loss = VI) -> Partition:
    """The best partition found. The search is seeded, so equal draws give equal answers."""
    search = _search_few_rows if labels.shape[1] <= EXPLORED_ROWS else _search_many_rows
    return by_size(search(labels, loss, np.random.default_rng(0)))
