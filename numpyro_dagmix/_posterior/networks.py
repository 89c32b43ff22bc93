"""The clusters of many draws as batches of Bayesian networks, with their tables' posteriors."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt32
from scipy.sparse import csr_array

from numpyro_dagmix._model.graphs import pack, unpack
from numpyro_dagmix._posterior.base import Posterior
from numpyro_dagmix._posterior.counting import count_cells
from numpyro_dagmix._posterior.partition import pooled_labels
from numpyro_dagmix._posterior.ragged import batches, chunks, flat, ramp

BLOCK_NETWORKS, BLOCK_PAIRS, BLOCK_CELLS = 2**11, 2**24, 2**21


class Clusters(NamedTuple):
    """Slots of draws, in the order of the draws. `draw` counts through all chains."""

    draw: Int[np.ndarray, " network"]
    slot: Int[np.ndarray, " network"]

    def take(self, chosen: Any) -> "Clusters":
        return Clusters(self.draw[chosen], self.slot[chosen])


@dataclass(frozen=True, eq=False)
class Networks:
    """Networks of any shapes, with their tables end to end in one vector.

    A row of codes reads cell ``offsets + strides @ codes`` of each table. The child's own level
    moves fastest, so each conditional distribution is a run of cells. A family that is not needed
    has no cells and no strides.
    """

    clusters: Clusters
    levels: Int[np.ndarray, " column"]
    parents: UInt32[np.ndarray, "network child word"]
    strides: csr_array  # (family, column), with families numbered through all networks
    sizes: Int[np.ndarray, "network child"]
    offsets: Int[np.ndarray, "network child"]
    shapes: Float[np.ndarray, " cell"]  # of the Dirichlet posteriors: counts plus the BDeu prior

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def run_lengths(self) -> Int[np.ndarray, " run"]:
        return np.repeat(np.tile(self.levels, len(self)), (self.sizes // self.levels).ravel())

    def run_totals(self) -> Float[np.ndarray, " cell"]:
        lengths = self.run_lengths
        return np.repeat(np.add.reduceat(self.shapes, np.cumsum(lengths) - lengths), lengths)

    @cached_property
    def log_means(self) -> Float[np.ndarray, " cell"]:
        """The log of the tables' posterior means."""
        return np.log(self.shapes / self.run_totals())

    def strides_of(self, which: int) -> Int[np.ndarray, "child column"]:
        width = len(self.levels)
        return self.strides[which * width : (which + 1) * width].toarray()

    def cells(self, codes: Int[np.ndarray, "row column"]) -> Int[np.ndarray, "network child row"]:
        """The cells that rows read, with unknown columns at their first level."""
        within = self.strides @ np.maximum(codes, 0).T.astype(np.intp, order="C")
        within += self.offsets.reshape(-1, 1)
        return within.reshape(*self.offsets.shape, -1)

    @cached_property
    def causal_order(self) -> Int[np.ndarray, "network place"]:
        """Each network's columns, parents before children."""
        family, parent = self.strides.nonzero()
        network, child = np.divmod(family, len(self.levels))
        network, child, parent = (index[child != parent] for index in (network, child, parent))
        depth = np.zeros(self.sizes.shape, int)
        while (depth[network, child] <= depth[network, parent]).any():
            np.maximum.at(depth, (network, child), depth[network, parent] + 1)
        return np.argsort(depth, axis=1, kind="stable")


def count_members(
    posterior: Posterior, rows: slice | np.ndarray = slice(None)
) -> Int[np.ndarray, "draw slot"]:
    slots = posterior.draws.parents.shape[2]
    return np.array([np.bincount(z[rows], minlength=slots) for z in pooled_labels(posterior)])


def cluster_sizes(posterior: Posterior) -> Int[np.ndarray, "draw slot"]:
    return posterior.remember("network sizes", lambda: count_members(posterior))


def occupied(posterior: Posterior) -> Clusters:
    return Clusters(*np.nonzero(cluster_sizes(posterior)))


def parent_sets(
    posterior: Posterior, clusters: Clusters
) -> UInt32[np.ndarray, "network child word"]:
    return flat(posterior.draws.parents)[clusters.draw, clusters.slot]


def with_ancestors(
    parents: UInt32[np.ndarray, "network child word"], columns: Bool[np.ndarray, " column"]
) -> Bool[np.ndarray, "network column"]:
    """The columns and all their ancestors."""
    reached = np.tile(columns, (len(parents), 1))
    network, child = np.nonzero(reached)
    while len(network):
        words = np.zeros((len(parents), parents.shape[2]), "<u4")
        np.bitwise_or.at(words, network, parents[network, child])
        found = np.unpackbits(words.view(np.uint8), axis=1, count=len(columns), bitorder="little")
        network, child = np.nonzero(found > reached)
        reached[network, child] = True
    return reached


def with_descendants(
    parents: UInt32[np.ndarray, "network child word"], columns: Bool[np.ndarray, " column"]
) -> Bool[np.ndarray, "network column"]:
    """The columns and all their descendants."""
    reached = np.tile(columns, (len(parents), 1))
    growing = np.arange(len(parents))
    while len(growing):
        found = (parents[growing] & pack(reached[growing, :, None])).any(-1) & ~reached[growing]
        reached[growing] |= found
        growing = growing[found.any(1)]
    return reached


def network_blocks(
    posterior: Posterior,
    clusters: Clusters,
    needed: Bool[np.ndarray, "network child"] | None = None,
) -> Iterator[tuple[slice, Networks]]:
    """The clusters' networks, in blocks of bounded memory. Only `needed` families are counted."""
    levels = np.array(posterior.table.num_levels)
    strength = flat(posterior.draws.stats["strength"]).astype(float)
    for span in chunks(len(clusters.draw), min(BLOCK_NETWORKS, BLOCK_PAIRS / len(levels) ** 2)):
        parents = parent_sets(posterior, clusters.take(span))
        wanted = np.ones(parents.shape[:2], bool) if needed is None else needed[span]
        every_stride, sizes = _layout(parents, levels, wanted)
        for part in batches(sizes.sum(1), BLOCK_CELLS):
            place = slice(span.start + part.start, span.start + part.stop)
            block, size = clusters.take(place), sizes[part]
            strides = every_stride[part.start * len(levels) : part.stop * len(levels)]
            offsets = np.cumsum(size).reshape(size.shape) - size
            counts = count_cells(posterior, block.draw, block.slot, strides, size)
            prior = strength[block.draw, None] / np.maximum(size, 1)
            shapes = counts + np.repeat(prior.ravel(), size.ravel())
            yield place, Networks(block, levels, parents[part], strides, size, offsets, shapes)


def _layout(
    parents: UInt32[np.ndarray, "network child word"],
    levels: Int[np.ndarray, " column"],
    wanted: Bool[np.ndarray, "network child"],
) -> tuple[csr_array, Int[np.ndarray, "network child"]]:
    """The strides and the sizes of the wanted tables."""
    family = np.flatnonzero(wanted)
    is_parent = np.swapaxes(unpack(parents), -1, -2).reshape(wanted.size, -1)[family]
    table, parent = np.divmod(np.flatnonzero(is_parent), len(levels))
    rank, child = ramp(np.bincount(table)), family % len(levels)
    size, stride = levels[child], np.empty(len(table), np.intp)
    for turn in range(rank.max(initial=-1) + 1):
        now = np.flatnonzero(rank == turn)
        stride[now] = size[table[now]]
        size[table[now]] *= levels[parent[now]]
    sizes = np.zeros(wanted.shape, np.intp)
    sizes[wanted] = size
    where = np.append(family, family[table]), np.append(child, parent)
    strides = np.append(np.ones_like(size), stride)
    return csr_array((strides, where), (wanted.size, len(levels))), sizes
