"""The search for the partition of least expected loss: variation of information (VI) or Binder's.

Both are a sum f(true sizes) + (2 - a) sum f(estimated sizes) - 2 sum f(overlaps), up to a factor,
with f(x) = x log2 x for VI and the pairs among x rows for Binder's. The cost a of splitting is
that of Dahl, Johnson and Müller (2022), and 1 gives the usual losses. The search keeps the overlaps
of its candidate with every draw, so each move is judged by the exact expectation.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array, hstack

from numpyro_dagmix._xla.arrays import BLOCK_CELLS, blocks

Labels = Int[np.ndarray, "draw row"]
Partition = Int[np.ndarray, " row"]
# Counts by (part, cluster), where a part is one cluster of one draw. Most are 0 if there are many.
Overlaps: TypeAlias = csr_array

# Starts are explored on this many draws and rows; the best are then refined on the rest.
EXPLORED_DRAWS, EXPLORED_ROWS = 250, 2000
NUM_STARTS, NUM_KICKS, NUM_REFINED = 12, 24, 3
# Past EXPLORED_ROWS, the refinement reads at most this many labels, but at least LEAST_DRAWS draws.
MOST_LABELS, LEAST_DRAWS = 10**8, 100
MOST_PASSES = 4
MOST_CLUSTERS = EXPLORED_ROWS  # merging takes their square in time and memory
TOLERANCE = 1e-8


def x_log_x(counts: Int[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return counts * np.log2(np.maximum(counts, 1))


def pairs(counts: Int[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return counts * (counts - 1.0) / 2


class Loss(NamedTuple):
    f: Callable[[np.ndarray], np.ndarray]  # 0 at 0 and at 1, so that empty overlaps need no room
    split_cost: float = 1.0

    @property
    def merge_cost(self) -> float:
        return 2 - self.split_cost

    def growth(self, counts: Int[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return self.f(counts + 1) - self.f(counts)

    def joining(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self.f(first + second) - self.f(first) - self.f(second)


VI = Loss(x_log_x)


def evenly_spaced(labels: Labels, most: int) -> Labels:
    return labels if len(labels) <= most else labels[np.arange(most) * len(labels) // most]


def by_size(partition: Partition) -> Partition:
    """Number clusters from the largest down; the one that appears first wins a tie."""
    _, first, inverse, sizes = np.unique(
        partition, return_index=True, return_inverse=True, return_counts=True
    )
    return np.argsort(np.lexsort((first, -sizes)))[inverse]


class _Parts:
    """Which part each row falls in, for each draw, and the loss that they are judged by."""

    def __init__(self, labels: Labels, widths: Int[np.ndarray, " draw"], loss: Loss) -> None:
        self.labels, self.widths, self.loss = labels, widths, loss
        self.num_draws, self.num_rows = labels.shape
        self.starts = (np.cumsum(widths) - widths).astype(np.int32)
        self.total = int(widths.sum())

    @cached_property
    def whole(self) -> csr_array:
        return self._indicators(slice(None))

    def of_rows(self, rows: Int[np.ndarray, " chosen"]) -> "_Parts":
        return _Parts(self.labels[:, rows], self.widths, self.loss)

    def _indicators(self, rows: slice) -> csr_array:
        parts = np.ascontiguousarray(self.labels[:, rows].T) + self.starts
        ends = np.arange(len(parts) + 1, dtype=np.int32) * self.num_draws
        return csr_array((np.ones(parts.size), parts.ravel(), ends), (len(parts), self.total))

    def overlaps(self, clusters: Partition, width: int, rows: np.ndarray | None = None) -> Overlaps:
        """Overlaps of the chosen rows (all by default), which are in `clusters`."""
        counts = csr_array((self.total, width), dtype=int)
        for block in blocks(len(clusters), self.num_draws):
            labels = self.labels[:, block if rows is None else rows[block]]
            cells = ((labels + self.starts[:, None].astype(int)) * width + clusters[block]).ravel()
            if self.total * width <= len(cells):
                found = np.bincount(cells, minlength=self.total * width)
                counts += csr_array(found.reshape(-1, width))
            else:
                cells, found = np.unique(cells, return_counts=True)
                counts += csr_array((found, np.divmod(cells, width)), counts.shape)
        return counts

    def sums(self, values: csr_array) -> Iterator[tuple[slice, Float[np.ndarray, "row value"]]]:
        """For each block of rows, the sum of the values of each row's parts."""
        dense = values.toarray() if 8 * values.nnz > np.prod(values.shape) else None
        for rows in blocks(self.num_rows, max(self.num_draws, values.shape[1])):
            indicators = self.whole if rows == slice(0, self.num_rows) else self._indicators(rows)
            yield rows, (indicators @ values).toarray() if dense is None else indicators @ dense


@dataclass
class _Candidate:
    """A partition of the rows free to move. The overlaps also count any rows held fixed."""

    parts: _Parts
    partition: Partition
    overlaps: Overlaps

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
    def of(cls, parts: _Parts, partition: Partition) -> "_Candidate":
        partition = partition.astype(int)
        return cls(parts, partition, parts.overlaps(partition, int(partition.max()) + 1))

    def costs(self, absent: int = 0) -> csr_array:
        """Summed over a row's parts, the loss of adding it to each cluster, less `absent` rows."""
        counts = self.overlaps
        costs = -2 * self.parts.loss.growth(counts.data - absent) / self.parts.num_draws
        return csr_array((costs, counts.indices, counts.indptr), counts.shape, copy=True)

    def size_costs(self, absent: int = 0) -> Float[np.ndarray, " cluster"]:
        """The rest of that loss, which is the same for every row."""
        return self.parts.loss.merge_cost * self.parts.loss.growth(self.sizes - absent)

    def best_moves(self) -> tuple[Partition, Float[np.ndarray, " row"]]:
        """Each row's best other cluster (past the last: a new one), and the change in loss."""
        width = len(self.sizes)
        costs = hstack([self.costs(), self.costs(absent=1)], format="csr")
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

    def moved(self, rows: Int[np.ndarray, " moved"], targets: Partition) -> "_Candidate":
        width = max(len(self.sizes), int(targets.max()) + 1)
        overlaps = self.overlaps.copy()
        overlaps.resize(self.parts.total, width)
        overlaps += self.parts.overlaps(targets, width, rows)
        overlaps -= self.parts.overlaps(self.partition[rows], width, rows)
        partition = self.partition.copy()
        partition[rows] = targets
        return _Candidate(self.parts, partition, overlaps)

    def after_moves(self, targets: Partition, changes: np.ndarray) -> "_Candidate | None":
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
        width, by_cluster = len(self.sizes), self.overlaps.tocsc()
        shared, loss = np.empty((width, width)), self.parts.loss
        for cluster in range(width):
            span = slice(*by_cluster.indptr[cluster : cluster + 2])
            others = self.overlaps[by_cluster.indices[span]]
            own = np.repeat(by_cluster.data[span], np.diff(others.indptr))
            shared[cluster] = np.bincount(others.indices, loss.joining(own, others.data), width)
        joined = loss.joining(self.sizes[:, None], self.sizes)
        return loss.merge_cost * joined - 2 * shared / self.parts.num_draws

    def after_merge(self) -> "_Candidate | None":
        """Make the helpful merges, best first. Those of disjoint pairs do not interact."""
        changes, width = np.triu(self.merge_changes(), 1), len(self.sizes)
        helpful, goal, used = changes < -TOLERANCE, np.arange(width), np.zeros(width, bool)
        for pair in np.argwhere(helpful)[np.argsort(changes[helpful], kind="stable")]:
            if not used[pair].any():
                used[pair], goal[pair] = True, pair[0]
        if not used.any():
            return None
        merging = csr_array((np.ones(width, int), (np.arange(width), goal)), (width, width))
        return _Candidate(self.parts, goal[self.partition], self.overlaps @ merging)


def _descend(candidate: _Candidate) -> _Candidate:
    """Go down until neither moving a row nor merging two clusters helps."""
    while better := candidate.after_moves(*candidate.best_moves()) or candidate.after_merge():
        candidate = better
    return candidate


def _all_parts(labels: Labels, loss: Loss) -> _Parts:
    return _Parts(labels, labels.max(1).astype(int) + 1, loss)


def _explore(parts: _Parts, rng: np.random.Generator) -> list[_Candidate]:
    """Local optima, best first, from one cluster, from draws, and from splits of the best."""
    starts = [np.zeros(parts.num_rows, int), *evenly_spaced(parts.labels, NUM_STARTS)]
    found = [_descend(_Candidate.of(parts, start)) for start in starts]
    for kick in range(NUM_KICKS):
        best = min(found, key=lambda candidate: candidate.loss)
        draw, row = parts.labels[rng.integers(parts.num_draws)], rng.integers(parts.num_rows)
        leaving = draw == draw[row]
        if kick % 2:
            leaving &= best.partition == best.partition[row]
        rows = np.flatnonzero(leaving)
        found.append(_descend(best.moved(rows, np.full(len(rows), len(best.sizes)))))
    distinct = {by_size(candidate.partition).tobytes(): candidate for candidate in found}
    return sorted(distinct.values(), key=lambda candidate: candidate.loss)


def _search_few_rows(labels: Labels, loss: Loss, rng: np.random.Generator) -> Partition:
    found = _explore(_all_parts(evenly_spaced(labels, EXPLORED_DRAWS), loss), rng)
    parts = _all_parts(labels, loss)
    ranked = [_Candidate.of(parts, candidate.partition) for candidate in found[: 3 * NUM_REFINED]]
    ranked.sort(key=lambda candidate: candidate.loss)
    refined = map(_descend, ranked[:NUM_REFINED])
    return min(refined, key=lambda candidate: candidate.loss).partition


def _sample_rows(labels: Labels, rng: np.random.Generator) -> Int[np.ndarray, " chosen"]:
    """Random rows, and a few from each cluster of some draws, so that rare groups are present."""
    chosen = [rng.choice(labels.shape[1], EXPLORED_ROWS // 2, replace=False)]
    for draw in evenly_spaced(labels, 3):
        members = (np.flatnonzero(draw == cluster) for cluster in range(int(draw.max()) + 1))
        chosen += [rng.choice(rows, min(len(rows), 8), replace=False) for rows in members]
    return np.unique(np.concatenate(chosen))


def _search_many_rows(labels: Labels, loss: Loss, rng: np.random.Generator) -> Partition:
    """Search a sample of rows, place the others, then refine on all of them."""
    most = max(LEAST_DRAWS, MOST_LABELS // labels.shape[1])
    parts = _all_parts(evenly_spaced(labels, most), loss)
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
