"""The clusters of many draws as batches of Bayesian networks, with their tables' posteriors."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Int, UInt32
from scipy.sparse import csr_array

from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._model.graphs import unpack
from numpyro_dagmix._networks.batches import Clusters, Networks
from numpyro_dagmix._summaries.counting import count_cells
from numpyro_dagmix._summaries.partition import pooled_labels
from numpyro_dagmix._summaries.posterior import Posterior
from numpyro_dagmix._xla.ragged import batches, chunks, flat, ramp

BLOCK_NETWORKS, BLOCK_PAIRS, BLOCK_CELLS = 2**11, 2**24, 2**21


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
            prior = prior_count(strength[block.draw, None], np.maximum(size, 1))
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
