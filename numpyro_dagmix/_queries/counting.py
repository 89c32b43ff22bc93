"""Counting the rows of clusters into the tables of their Bayesian networks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int, UInt32

from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._model.graphs import list_edges
from numpyro_dagmix._queries.networks.batches import Clusters, Networks
from numpyro_dagmix._queries.networks.network import Network
from numpyro_dagmix._queries.partition import pooled_labels
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import (
    batches,
    chunks,
    count_keys,
    distinct_rows,
    flat,
    ramp,
    starts,
)

BLOCK_NETWORKS, BLOCK_CELLS = 2**11, 2**21  # the most that a batch holds
BLOCK_VALUES = 2**20  # the codes that are counted at once
# One network's missing cells are filled from at most so many draws, and so many cells in all.
IMPUTED_DRAWS, IMPUTED_CELLS = 200, 10**8


def count_members(
    posterior: Posterior, rows: slice | np.ndarray = slice(None)
) -> Int[np.ndarray, "draw slot"]:
    """How many of the chosen rows lie in each slot of each draw."""
    slots = posterior.draws.parents.shape[2]
    return np.array([np.bincount(z[rows], minlength=slots) for z in pooled_labels(posterior)])


def cluster_sizes(posterior: Posterior) -> Int[np.ndarray, "draw slot"]:
    """The number of rows in each slot of each draw. Cached."""
    return posterior.remember("cluster sizes", lambda: count_members(posterior))


def occupied(posterior: Posterior) -> Clusters:
    """The slots of all draws that hold a row."""
    return Clusters(*np.nonzero(cluster_sizes(posterior)))


def parent_sets(
    posterior: Posterior, clusters: Clusters
) -> UInt32[np.ndarray, "network child word"]:
    """A copy of the clusters' DAGs, as sets of bits."""
    return flat(posterior.draws.parents)[clusters]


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
        missing = posterior.remember("missing cells", lambda: np.flatnonzero(codes < 0))
        entry, place = np.divmod(np.flatnonzero(values < 0), len(columns))
        cell = np.searchsorted(missing, row[entry] * codes.shape[1] + columns[place])
        values[entry, place] = imputed[(*np.divmod(draw[entry], imputed.shape[1]), cell)]
    return values


def network_blocks(
    posterior: Posterior,
    clusters: Clusters,
    needed: Bool[np.ndarray, "network child"] | None = None,
) -> Iterator[tuple[slice, Networks]]:
    """The clusters' networks, in blocks of bounded memory. Only `needed` families are counted."""
    levels = np.array(posterior.table.num_levels)
    strength = flat(posterior.draws.stats["strength"]).astype(float)
    for span in chunks(len(clusters.draw), min(BLOCK_NETWORKS, 2**24 / len(levels) ** 2)):
        parents = parent_sets(posterior, clusters.take(span))
        wanted = np.ones(parents.shape[:2], bool) if needed is None else needed[span]
        every_stride, sizes = _layout(parents, levels, wanted)
        for part in batches(sizes.sum(1), BLOCK_CELLS):
            place = slice(span.start + part.start, span.start + part.stop)
            block, size = clusters.take(place), sizes[part]
            strides = every_stride[part.start * len(levels) : part.stop * len(levels)]
            offsets = starts(size.ravel()).reshape(size.shape)
            prior = prior_count(strength[block.draw, None], np.maximum(size, 1))
            shapes = _count(posterior, block, strides, size) + prior.repeat(size.ravel())
            yield place, Networks(block, levels, parents[part], strides, size, offsets, shapes)


def _layout(
    parents: UInt32[np.ndarray, "network child word"],
    levels: Int[np.ndarray, " column"],
    wanted: Bool[np.ndarray, "network child"],
) -> tuple[scipy.sparse.csr_array, Int[np.ndarray, "network child"]]:
    """The strides and the sizes of the wanted tables, as `Networks` holds them."""
    family = np.flatnonzero(wanted)
    table, parent = list_edges(parents[wanted])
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
    return scipy.sparse.csr_array((strides, where), (wanted.size, len(levels))), sizes


def _count(
    posterior: Posterior,
    clusters: Clusters,
    strides: scipy.sparse.csr_array,
    sizes: Int[np.ndarray, "network child"],
) -> Float[np.ndarray, " cell"]:
    """How many of its cluster's rows lie in each cell of each table."""
    columns, width = np.unique(strides.indices), sizes.shape[1]
    strides, codes = strides[:, columns], posterior.table.codes[:, columns]
    # Identical rows are counted at once, except those with missing cells, which differ by draw.
    _, pattern = distinct_rows(codes)
    incomplete = np.where((codes < 0).any(1), np.arange(len(codes)), -1)
    example, pattern = distinct_rows(np.column_stack([pattern, incomplete]))
    draws, first, place = np.unique(clusters.draw, return_index=True, return_inverse=True)
    bounds, labels, counts = np.append(first, len(place)), posterior.draws.labels, []
    for span in chunks(len(draws), BLOCK_VALUES / len(codes)):
        part = slice(bounds[span.start], bounds[span.stop])
        draw, slot = clusters.take(part)
        # A row's key numbers its network and its pattern. Rows of other clusters fall past the end.
        end = len(draw) * len(example)
        first_key = np.full((len(draws[span]), posterior.draws.parents.shape[2]), end)
        first_key[place[part] - span.start, slot] = np.arange(0, end, len(example))
        keys = np.take_along_axis(first_key, labels[np.divmod(draws[span], labels.shape[1])], 1)
        found, weight = count_keys((keys + pattern).ravel(), end)
        network, member = np.divmod(found, len(example))
        values = completed_rows(posterior, draw[network], example[member], columns)
        families = strides[part.start * width : part.stop * width]
        counts.append(_tally(network, values, weight, families, sizes[part]))
    return np.concatenate(counts)


def _tally(
    network: Int[np.ndarray, " entry"],
    values: Int[np.ndarray, "entry column"],
    weight: Int[np.ndarray, " entry"],
    strides: scipy.sparse.csr_array,
    sizes: Int[np.ndarray, "network child"],
) -> Float[np.ndarray, " cell"]:
    """The total weight in each cell, of rows that are sorted by their network.

    Each network's rows are cut into tiles of equal height, so that they stack into one array.
    """
    entries = np.bincount(network, minlength=len(sizes))
    height = int(np.clip(entries.mean() / 4, 4, 512))
    tiles = -(-entries // height)
    owner = np.repeat(np.arange(len(sizes)), tiles)
    place = (ramp(tiles) * height)[:, None] + np.arange(height)
    real = place < entries[owner, None]
    entry = np.where(real, starts(entries)[owner, None] + place, 0)
    offsets, counts = starts(sizes.ravel()), np.zeros(sizes.sum())
    for span in chunks(len(owner), BLOCK_VALUES / values.shape[1] / height):
        tile, child = np.nonzero(sizes[owner[span]])
        family = owner[span][tile] * sizes.shape[1] + child
        cells = cells_in_tiles(strides[family], tile, values.take(entry[span], axis=0))
        weights = (weight[entry[span]] * real[span]).astype(float).take(tile, axis=0)
        counts += np.bincount((cells + offsets[family, None]).ravel(), weights.ravel(), len(counts))
    return counts


def cells_in_tiles(
    strides: scipy.sparse.csr_array,
    tile: Int[np.ndarray, " family"],
    codes: Int[np.ndarray, "tile row column"],
) -> Int[np.ndarray, "family row"]:
    """The cell of each family's table that each row of that family's own `tile` reads."""
    num_tiles, height, width = codes.shape
    columns = strides.indices + width * np.repeat(tile, np.diff(strides.indptr))
    entries = strides.data.astype(np.int32), columns, strides.indptr
    by_column = codes.swapaxes(1, 2).astype(np.int32, order="C").reshape(-1, height)
    return scipy.sparse.csr_array(entries, (len(tile), num_tiles * width)) @ by_column


def mean_network(
    posterior: Posterior,
    graph: Bool[np.ndarray, "parent child"],
    chances: Float[np.ndarray, " row"],
    draws: Int[np.ndarray, " draw"],
    members_in: Callable[[int], Bool[np.ndarray, " row"]],
) -> Network:
    """The graph with its posterior mean tables, given a group's mean counts over some draws.

    A complete row counts by its chance of membership. A row with missing cells counts in the draws
    in which it is a member, as each of those imputed it.
    """
    table, names = posterior.table, posterior.table.names
    families = [[*np.flatnonzero(graph[:, child]), child] for child in range(len(names))]
    counts = [np.zeros([table.num_levels[node] for node in family]) for family in families]

    def tally(rows: np.ndarray, weights: np.ndarray) -> None:
        for family, count in zip(families, counts, strict=True):
            cells = np.ravel_multi_index(tuple(rows[:, family].T), count.shape)
            count += np.bincount(cells, weights, count.size).reshape(count.shape)

    incomplete = (table.codes < 0).any(1)
    tally(table.codes[~incomplete], chances[~incomplete])
    if incomplete.any():
        rows = table.codes[incomplete]
        missing, most = rows < 0, max(1, min(IMPUTED_DRAWS, IMPUTED_CELLS // rows.size))
        used = draws[:: math.ceil(len(draws) / most)]
        for draw in used:
            rows[missing] = flat(posterior.draws.imputed)[draw]
            tally(rows, members_in(draw)[incomplete] / len(used))
    strength = np.mean(posterior.draws.stats["strength"], dtype=float)
    weights = [count + prior_count(strength, count.size) for count in counts]
    return Network(
        {column.name: column.levels for column in table.columns},
        {names[family[-1]]: [names[node] for node in family[:-1]] for family in families},
        {name: w / w.sum(-1, keepdims=True) for name, w in zip(names, weights, strict=True)},
    )
