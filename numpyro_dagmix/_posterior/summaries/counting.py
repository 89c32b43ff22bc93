"""The clusters of many draws as batches of Bayesian networks, with their tables' posteriors."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int, UInt32
from scipy.sparse import csr_array

from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._model.graphs import unpack
from numpyro_dagmix._posterior.networks.batches import Clusters, Networks
from numpyro_dagmix._posterior.summaries.partition import pooled_labels
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import batches, chunks, distinct_rows, flat, ramp, starts

BLOCK_VALUES = 2**20


def hole_positions(posterior: Posterior) -> Int[np.ndarray, " hole"]:
    """Where the missing cells stand in the flattened table."""
    return posterior.remember("hole positions", lambda: np.flatnonzero(posterior.table.codes < 0))


def completed_rows(
    posterior: Posterior,
    draw: Int[np.ndarray, " entry"],
    row: Int[np.ndarray, " entry"],
    columns: Int[np.ndarray, " column"],
) -> Int[np.ndarray, "entry column"]:
    """Rows of the table, each with its missing cells as one draw imputed them."""
    codes, imputed = posterior.table.codes, posterior.draws.imputed
    values = codes.take(row, axis=0)
    if len(columns) < codes.shape[1]:
        values = values.take(columns, axis=1)
    if imputed.size:
        entry, place = np.nonzero(values < 0)
        position = row[entry] * codes.shape[1] + columns[place]
        hole = np.searchsorted(hole_positions(posterior), position)
        values[entry, place] = imputed[(*np.divmod(draw[entry], imputed.shape[1]), hole)]
    return values


def count_cells(
    posterior: Posterior,
    draw: Int[np.ndarray, " network"],
    slot: Int[np.ndarray, " network"],
    strides: csr_array,
    sizes: Int[np.ndarray, "network child"],
) -> Float[np.ndarray, " cell"]:
    """Counts for the tables of networks that are listed in the order of their draws.

    `strides` has a row for each family of each network.
    """
    columns, width = np.unique(strides.indices), sizes.shape[1]
    strides = strides[:, columns].astype(np.int32)
    example, kind = _kinds(posterior.table.codes[:, columns])
    _, per_draw = np.unique(draw, return_counts=True)
    bounds = np.append(0, np.cumsum(per_draw))
    counts = []
    for span in chunks(len(per_draw), BLOCK_VALUES / len(kind)):
        part = slice(bounds[span.start], bounds[span.stop])
        network, member, weight = _members(posterior, draw[part], slot[part], kind, len(example))
        values = completed_rows(posterior, draw[part][network], example[member], columns)
        families = strides[part.start * width : part.stop * width]
        counts.append(_tally(network, values, weight, families, sizes[part]))
    return np.concatenate(counts)


def _kinds(
    codes: Int[np.ndarray, "row column"],
) -> tuple[Int[np.ndarray, " kind"], Int[np.ndarray, " row"]]:
    """Identical rows collapse, except those with holes, whose values differ by draw."""
    has_hole = (codes < 0).any(1)
    whole, holed = np.flatnonzero(~has_hole), np.flatnonzero(has_hole)
    kind = np.empty(len(codes), np.intp)
    example, kind[whole] = distinct_rows(codes[whole])
    kind[holed] = len(example) + np.arange(len(holed))
    return np.concatenate([whole[example], holed]), kind


def _members(
    posterior: Posterior,
    draw: Int[np.ndarray, " network"],
    slot: Int[np.ndarray, " network"],
    kind: Int[np.ndarray, " row"],
    num_kinds: int,
) -> tuple[Int[np.ndarray, " entry"], Int[np.ndarray, " entry"], Int[np.ndarray, " entry"]]:
    """Each network's kinds of rows and their numbers, in the order of the networks."""
    labels = posterior.draws.labels
    draws, place = np.unique(draw, return_inverse=True)
    end = len(draw) * num_kinds
    first_key = np.full((len(draws), posterior.draws.parents.shape[2]), end)
    first_key[place, slot] = np.arange(len(draw)) * num_kinds
    keys = np.take_along_axis(first_key, labels[np.divmod(draws, labels.shape[1])], 1) + kind
    if end <= 8 * keys.size:
        tally = np.bincount(keys.ravel())[:end]
        found = np.flatnonzero(tally > 0)
        weight = tally[found]
    else:
        found, weight = np.unique(keys[keys < end], return_counts=True)
    network, member = np.divmod(found, num_kinds)
    return network, member, weight


def _tally(
    network: Int[np.ndarray, " entry"],
    values: Int[np.ndarray, "entry column"],
    weight: Int[np.ndarray, " entry"],
    strides: csr_array,
    sizes: Int[np.ndarray, "network child"],
) -> Float[np.ndarray, " cell"]:
    """Entries are cut into equal tiles of one network each, so one sparse product finds cells."""
    width, entries = values.shape[1], np.bincount(network, minlength=len(sizes))
    height = int(np.clip(entries.mean() / 4, 4, 512))
    tiles = -(-entries // height)
    owner = np.repeat(np.arange(len(sizes)), tiles)
    place = (ramp(tiles) * height)[:, None] + np.arange(height)
    real = place < entries[owner, None]
    entry = np.where(real, starts(entries)[owner, None] + place, 0)
    offsets, counts = starts(sizes.ravel()), np.zeros(sizes.sum())
    for span in chunks(len(owner), BLOCK_VALUES / width / height):
        tile, child = np.nonzero(sizes[owner[span]])
        family = owner[span][tile] * sizes.shape[1] + child
        codes = values.take(entry[span], axis=0).swapaxes(1, 2).astype(np.int32, order="C")
        own = strides[family]
        columns = own.indices + width * np.repeat(tile, np.diff(own.indptr))
        diagonal = csr_array((own.data, columns, own.indptr), (len(family), len(codes) * width))
        cells = diagonal @ codes.reshape(-1, height) + offsets[family, None]
        weights = (weight[entry[span]] * real[span]).astype(float).take(tile, axis=0)
        counts += np.bincount(cells.ravel(), weights.ravel(), len(counts))
    return counts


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
