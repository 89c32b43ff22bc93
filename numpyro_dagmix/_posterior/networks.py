"""The clusters of many draws as batches of Bayesian networks, with their tables' posteriors."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from numpyro_dagmix._model.graphs import pack, unpack
from numpyro_dagmix._posterior.base import Posterior
from numpyro_dagmix._posterior.counting import count_cells
from numpyro_dagmix._posterior.ragged import batches, chunks

BLOCK_NETWORKS, BLOCK_STRIDES, BLOCK_CELLS = 2**11, 2**22, 2**21


class Clusters(NamedTuple):
    """Slots of draws, in the order of the draws. `draw` counts through all chains."""

    draw: Int[np.ndarray, " network"]
    slot: Int[np.ndarray, " network"]

    def take(self, chosen: slice | np.ndarray) -> "Clusters":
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
    strides: Float[np.ndarray, "network child column"]  # whole numbers, as floats for BLAS
    sizes: Int[np.ndarray, "network child"]
    offsets: Int[np.ndarray, "network child"]
    shapes: Float[np.ndarray, " cell"]  # of the Dirichlet posteriors: counts plus the BDeu prior

    def __len__(self) -> int:
        return len(self.strides)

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

    def cells(self, codes: Int[np.ndarray, "row column"]) -> Int[np.ndarray, "network child row"]:
        """The cells that rows read, with unknown columns at their first level."""
        known = np.maximum(codes, 0).T.astype(np.float32)
        within = (self.strides.reshape(-1, len(self.levels)) @ known).astype(np.intp)
        within += self.offsets.reshape(-1, 1)
        return within.reshape(*self.offsets.shape, -1)

    @cached_property
    def causal_order(self) -> Int[np.ndarray, "network place"]:
        """Each network's columns, parents before children."""
        is_parent = (self.strides > 0) & ~np.eye(len(self.levels), dtype=bool)
        network, child, parent = np.nonzero(is_parent)
        depth = np.zeros(self.sizes.shape, int)
        while (depth[network, child] <= depth[network, parent]).any():
            np.maximum.at(depth, (network, child), depth[network, parent] + 1)
        return np.argsort(depth, axis=1, kind="stable")


def flat(by_chain: np.ndarray) -> np.ndarray:
    """Join the chain and draw axes."""
    return by_chain.reshape(by_chain.shape[0] * by_chain.shape[1], *by_chain.shape[2:])


def count_members(
    posterior: Posterior, rows: slice | np.ndarray = slice(None)
) -> Int[np.ndarray, "draw slot"]:
    slots = posterior.draws.parents.shape[2]
    return np.array([np.bincount(z[rows], minlength=slots) for z in flat(posterior.draws.labels)])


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
    for span in chunks(len(clusters.draw), min(BLOCK_NETWORKS, BLOCK_STRIDES / len(levels) ** 2)):
        strides, sizes = _layout(parent_sets(posterior, clusters.take(span)), levels)
        if needed is not None:
            strides, sizes = strides * needed[span, :, None], sizes * needed[span]
        for part in batches(sizes.sum(1), BLOCK_CELLS):
            place = slice(span.start + part.start, span.start + part.stop)
            block, size = clusters.take(place), sizes[part]
            offsets = np.cumsum(size).reshape(size.shape) - size
            counts = count_cells(posterior, block.draw, block.slot, strides[part], size)
            prior = strength[block.draw, None] / np.maximum(size, 1)
            shapes = counts + np.repeat(prior.ravel(), size.ravel())
            yield place, Networks(block, levels, strides[part], size, offsets, shapes)


def _layout(
    parents: UInt32[np.ndarray, "network child word"], levels: Int[np.ndarray, " column"]
) -> tuple[Float[np.ndarray, "network child column"], Int[np.ndarray, "network child"]]:
    is_parent = np.swapaxes(unpack(parents), -1, -2)
    radix = levels.astype(np.float32)
    spans = np.cumprod(np.where(is_parent, radix, np.float32(1)), axis=-1) * radix[:, None]
    strides = spans / radix * is_parent + np.eye(len(levels), dtype=np.float32)
    return strides, spans[..., -1].astype(np.intp)
