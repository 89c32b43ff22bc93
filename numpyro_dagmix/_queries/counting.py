"""Counting the rows of clusters into the tables and regressions of their Bayesian networks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool, Float, Int, UInt32

from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._model.graphs import list_edges, pack
from numpyro_dagmix._nodes.node import MOST_PARENTS
from numpyro_dagmix._nodes.scales import is_numeric, model_cuts
from numpyro_dagmix._queries.networks.batches import Clusters, Networks
from numpyro_dagmix._queries.networks.network import Network
from numpyro_dagmix._queries.networks.particles import sum_by
from numpyro_dagmix._queries.networks.regressions import DrawnRegressions, Regressions
from numpyro_dagmix._queries.observed import fitted_rows
from numpyro_dagmix._queries.partition import cross_counts, pooled_labels
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._table.table import Table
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


def cluster_sizes(posterior: Posterior) -> Int[np.ndarray, "draw slot"]:
    """The number of rows in each slot of each draw. Cached."""
    return posterior.remember("cluster sizes", lambda: cross_counts(posterior)[..., 0])


def occupied(posterior: Posterior) -> Clusters:
    """The slots of all draws that hold a row."""
    return Clusters(*np.nonzero(cluster_sizes(posterior)))


def parent_sets(
    posterior: Posterior, clusters: Clusters
) -> UInt32[np.ndarray, "network child word"]:
    """A copy of the clusters' DAGs, as sets of bits."""
    return flat(posterior.draws.parents)[clusters]


def shared_columns(
    posterior: Posterior, draws: Int[np.ndarray, " chosen"] | slice = slice(None)
) -> Bool[np.ndarray, "chosen column"]:
    """The columns that have one mechanism for all clusters, in some draws."""
    if posterior.draws.shared is None:
        shape = math.prod(posterior.draws.labels.shape[:2]), len(posterior.table.columns)
        return np.broadcast_to(False, shape)[draws]
    return ~flat(posterior.draws.shared.differs)[draws]


def completed_rows(
    posterior: Posterior,
    draw: Int[np.ndarray, " entry"],
    row: Int[np.ndarray, " entry"],
    columns: Int[np.ndarray, " column"],
) -> Int[np.ndarray, "entry column"]:
    """The codes of rows of the table, each with its missing cells as one draw imputed them."""
    values = posterior.table.codes[:, columns].take(row, axis=0)
    gaps, places = _gaps(posterior, draw, row, columns)
    values[gaps] = posterior.draws.imputed[places]
    return values


def completed_scores(
    posterior: Posterior,
    draw: Int[np.ndarray, " entry"],
    row: Int[np.ndarray, " entry"],
    columns: Int[np.ndarray, " column"],
) -> Float[np.ndarray, "entry column"]:
    """As `completed_rows`, for the scores of numeric columns."""
    values = fitted_rows(posterior).scores[:, columns].take(row, axis=0)
    if len(columns) and posterior.draws.shared is not None:
        gaps, places = _gaps(posterior, draw, row, columns)
        values[gaps] = posterior.draws.shared.imputed_values[places]
    return values


def _gaps(
    posterior: Posterior, draw: np.ndarray, row: np.ndarray, columns: np.ndarray
) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
    """The missing cells by (entry, column), and their places by (chain, draw, missing)."""
    codes = posterior.table.codes
    missing = posterior.remember("missing cells", lambda: np.flatnonzero(codes < 0))
    found = np.flatnonzero(codes[:, columns].take(row, axis=0) < 0) if len(missing) else missing
    entry, place = np.divmod(found, max(len(columns), 1))
    cell = np.searchsorted(missing, row[entry] * codes.shape[1] + columns[place])
    return (entry, place), (*np.divmod(draw[entry], posterior.draws.imputed.shape[1]), cell)


def network_blocks(
    posterior: Posterior,
    clusters: Clusters,
    needed: Bool[np.ndarray, "network child"] | None = None,
) -> Iterator[tuple[slice, Networks]]:
    """The clusters' networks, in blocks of bounded memory. Only `needed` families are counted."""
    table, sharing = posterior.table, posterior.draws.shared is not None
    levels, numeric = np.array(table.num_levels), is_numeric(table)
    most_edges = len(levels) * (MOST_PARENTS if sharing else len(levels))
    # Networks that share tables lie in one block, so that those are drawn once.
    units = clusters.draw if sharing else np.arange(len(clusters.draw))
    for span in _whole_units(units, np.ones(len(units)), min(BLOCK_NETWORKS, 2**24 / most_edges)):
        parents = parent_sets(posterior, clusters.take(span))
        wanted = np.ones(parents.shape[:2], bool) if needed is None else needed[span]
        strides, terms, sizes = _layout(parents, levels, numeric, wanted)
        costs = sizes @ np.where(numeric, (terms.shape[1] + 1) ** 2, 1)
        for part in _whole_units(units[span], costs, BLOCK_CELLS):
            place = slice(span.start + part.start, span.start + part.stop)
            families = slice(part.start * len(levels), part.stop * len(levels))
            layout = strides[families], terms[families], sizes[part]
            yield place, _counted(posterior, clusters.take(place), parents[part], *layout)


def _whole_units(
    units: Int[np.ndarray, " item"], costs: Float[np.ndarray, " item"], budget: float
) -> Iterator[slice]:
    """Slices of items whose costs fit the budget, which part no run of equal `units`."""
    bounds = np.append(np.flatnonzero(np.diff(units, prepend=-1)), len(units))
    for span in batches(np.add.reduceat(costs, bounds[:-1]), budget):
        yield slice(int(bounds[span.start]), int(bounds[span.stop]))


def _layout(
    parents: UInt32[np.ndarray, "network child word"],
    levels: Int[np.ndarray, " column"],
    numeric: Bool[np.ndarray, " column"],
    wanted: Bool[np.ndarray, "network child"],
) -> tuple[
    scipy.sparse.csr_array, Int[np.ndarray, "family term"], Int[np.ndarray, "network child"]
]:
    """The strides, terms and sizes of the wanted families, as `Networks` holds them."""
    family = np.flatnonzero(wanted)
    child, (table, parent) = family % len(levels), list_edges(parents[wanted])
    regressor = numeric[child[table]] & numeric[parent]
    rank = ramp(np.bincount(table[regressor]))
    terms = np.full((wanted.size, rank.max(initial=-1) + 2), -1, np.int16)
    terms[family[table[regressor]], rank] = parent[regressor]
    terms[family, -1] = np.where(numeric[child], child, -1)

    table, parent = table[~regressor], parent[~regressor]
    rank, stride = ramp(np.bincount(table)), np.empty(len(table), np.intp)
    size = np.where(numeric, 1, levels)[child]
    for turn in range(rank.max(initial=-1) + 1):
        now = np.flatnonzero(rank == turn)
        stride[now] = size[table[now]]
        size[table[now]] *= levels[parent[now]]
    sizes = np.zeros(wanted.shape, np.intp)
    sizes[wanted] = size
    own = ~numeric[child]
    where = np.append(family[own], family[table]), np.append(child[own], parent)
    strides = np.append(np.ones_like(size[own]), stride)
    return scipy.sparse.csr_array((strides, where), (wanted.size, len(levels))), terms, sizes


def _counted(
    posterior: Posterior,
    clusters: Clusters,
    parents: UInt32[np.ndarray, "network child word"],
    strides: scipy.sparse.csr_array,
    terms: Int[np.ndarray, "family term"],
    sizes: Int[np.ndarray, "network child"],
) -> Networks:
    """The networks of a layout, with the posteriors of their tables and regressions."""
    table, numeric = posterior.table, is_numeric(posterior.table)
    lengths, shared = sizes.ravel(), shared_columns(posterior, clusters.draw) & (sizes > 0)
    offsets, source = starts(lengths), _first_copies(clusters.draw, shared)
    original = np.repeat(offsets[source], lengths) + ramp(lengths)
    first = (source == np.arange(len(source))).reshape(sizes.shape) & (sizes > 0)
    is_regression = np.repeat(first & numeric, lengths)
    regression_of = np.cumsum(is_regression) - 1

    counts = np.zeros(len(original))
    if (plain := first & ~shared & ~numeric).any():
        counts[np.repeat(plain, lengths)] = _count(posterior, clusters, strides, sizes * plain)
    grams = np.zeros((is_regression.sum(), terms.shape[1] + 1, terms.shape[1] + 1))
    for alike in _equal_families(first & ~plain, parents, shared):
        family, members = alike[0], clusters.take(alike // len(numeric))
        own = _Family(strides[[family]].toarray()[0], terms[family], lengths[family])
        sums = _sums(posterior, own, members.draw, None if shared.flat[family] else members.slot)
        cells = offsets[alike, None] + np.arange(own.size)
        counts[cells] = sums[..., 0, 0]
        if numeric[family % len(numeric)]:
            used = np.flatnonzero(np.append(True, own.terms >= 0))
            grams[regression_of[cells][..., None, None], used[:, None], used] = sums

    strength = flat(posterior.draws.stats["strength"])[clusters.draw, None].astype(float)
    num_regressors = np.repeat((terms[:, :-1] >= 0).sum(1), lengths)[is_regression]
    return Networks(
        clusters=clusters,
        levels=np.array(table.num_levels),
        numeric=numeric,
        cuts=posterior.remember("model cuts", lambda: model_cuts(table)),
        parents=parents,
        shared=shared,
        strides=strides,
        terms=terms,
        sizes=sizes,
        offsets=offsets.reshape(sizes.shape),
        shapes=counts[original] + prior_count(strength, np.maximum(sizes, 1)).repeat(lengths),
        first_copy=source,
        original=original,
        regression_of=regression_of[original],
        regressions=Regressions.given(grams, num_regressors),
    )


def _first_copies(
    draw: Int[np.ndarray, " network"], shared: Bool[np.ndarray, "network child"]
) -> Int[np.ndarray, " family"]:
    """Each family itself or, if it is shared, the first for the same column in the same draw."""
    source, (network, child) = np.arange(shared.size), np.nonzero(shared)
    keys = draw[network] * shared.shape[1] + child
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    source[shared.ravel()] = np.flatnonzero(shared)[first][place]
    return source


def _equal_families(
    chosen: Bool[np.ndarray, "network child"],
    parents: UInt32[np.ndarray, "network child word"],
    shared: Bool[np.ndarray, "network child"],
) -> list[Int[np.ndarray, " member"]]:
    """The chosen families, grouped by their child, its parents and whether it is shared."""
    keys = np.column_stack([np.nonzero(chosen)[1], shared[chosen], parents[chosen]])
    _, kind = distinct_rows(keys)
    ordered = np.flatnonzero(chosen)[np.argsort(kind, kind="stable")]
    return np.split(ordered, np.cumsum(np.bincount(kind)))[:-1]


class _Family(NamedTuple):
    """One column with its parents, laid out as in `Networks`."""

    strides: Int[np.ndarray, " column"]
    terms: Int[np.ndarray, " term"]
    size: int

    def incomplete(self, posterior: Posterior) -> Bool[np.ndarray, " row"]:
        """The rows of the table that lack a cell of the family."""
        columns = np.append(np.flatnonzero(self.strides), self.terms[self.terms >= 0])
        return posterior.table.codes[:, columns].min(1) < 0

    def statistics(
        self, posterior: Posterior, draw: Int[np.ndarray, " entry"], row: Int[np.ndarray, " entry"]
    ) -> tuple[Int[np.ndarray, " entry"], Float[np.ndarray, "entry side side"]]:
        """Each completed row's cell, and the outer product of 1 and its terms with themselves."""
        read = np.flatnonzero(self.strides)
        cells = completed_rows(posterior, draw, row, read) @ self.strides[read]
        scores = completed_scores(posterior, draw, row, self.terms[self.terms >= 0])
        values = np.column_stack([np.ones(len(row)), scores])
        return cells, values[:, :, None] * values[:, None]


def _sums(
    posterior: Posterior,
    family: _Family,
    draw: Int[np.ndarray, " network"],
    slot: Int[np.ndarray, " network"] | None,
) -> Float[np.ndarray, "network cell side side"]:
    """One family's Gram matrices in some clusters or, with no `slot`, over all rows.

    Complete rows are the same in every draw, so they are read once.
    """
    labels, gaps = pooled_labels(posterior), family.incomplete(posterior)
    whole, partial = np.flatnonzero(~gaps), np.flatnonzero(gaps)
    cells, products = family.statistics(posterior, np.zeros_like(whole), whole)
    sums = np.zeros((len(draw), family.size, *products.shape[1:]))
    if slot is None:
        sums += sum_by(cells, products, family.size)
    else:
        each = math.prod(products.shape[1:])
        places = (each * cells[:, None] + np.arange(each)).ravel()
        entries = products.ravel(), places, each * np.arange(len(whole) + 1)
        by_cell = scipy.sparse.csc_array(entries, (family.size * each, len(whole)))
        for span in chunks(len(draw), BLOCK_VALUES / len(gaps)):
            inside = slot[span] == labels[draw[span]][:, whole].T
            sums[span] = (by_cell @ inside.astype(float, order="C")).T.reshape(sums[span].shape)
    for span in chunks(len(draw), BLOCK_VALUES / 8 / len(partial)) if len(partial) else ():
        own = labels[np.ix_(draw[span], partial)]
        network, row = np.nonzero(own >= 0 if slot is None else own == slot[span, None])
        cells, products = family.statistics(posterior, draw[span][network], partial[row])
        filled = sum_by(network * family.size + cells, products, len(own) * family.size)
        sums[span] += filled.reshape(sums[span].shape)
    return sums


def _count(
    posterior: Posterior,
    clusters: Clusters,
    strides: scipy.sparse.csr_array,
    sizes: Int[np.ndarray, "network child"],
) -> Float[np.ndarray, " cell"]:
    """How many of its cluster's rows lie in each cell of each table that has a size."""
    columns, width = np.unique(strides[np.flatnonzero(sizes)].indices), sizes.shape[1]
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
    """The graph with its posterior mean parameters, given a group's mean counts over some draws.

    A complete row counts by its chance of membership. A row with missing cells counts in the draws
    in which it is a member, as each of those imputed it. A column that most of the draws share
    counts all rows.
    """
    table, names, numeric = posterior.table, posterior.table.names, is_numeric(posterior.table)
    levels, shared = np.array(table.num_levels), shared_columns(posterior, draws).mean(0) > 0.5
    strides, terms, (sizes,) = _layout(pack(graph[None]), levels, numeric, np.ones_like(graph[:1]))
    partial = np.flatnonzero((table.codes < 0).any(1))
    most = IMPUTED_CELLS // (len(partial) * len(names)) if len(partial) else 1
    used = draws[:: math.ceil(len(draws) / np.clip(most, 1, IMPUTED_DRAWS))]
    members = np.array([members_in(draw)[partial] for draw in used])
    strength = np.mean(posterior.draws.stats["strength"], dtype=float)
    tables, regressions = {}, {}
    for child, name in enumerate(names):
        family = _Family(strides[[child]].toarray()[0], terms[child], sizes[child])
        gaps = family.incomplete(posterior)
        whole, (turn, row) = (
            np.flatnonzero(~gaps),
            np.nonzero((members | shared[child]) & gaps[partial]),
        )
        weights = np.append(
            np.maximum(chances[whole], shared[child]), np.ones(len(row)) / len(used)
        )
        entries = np.append(np.zeros_like(whole), used[turn]), np.append(whole, partial[row])
        cells, products = family.statistics(posterior, *entries)
        sums = sum_by(cells, weights[:, None, None] * products, family.size)
        # The first parent moves fastest after the child, so its axis comes last.
        read = np.flatnonzero(graph[:, child] & ~(numeric & numeric[child]))
        order = np.arange(family.size).reshape(*levels[read[::-1]], -1)
        order = order.transpose(*range(len(read))[::-1], -1)
        if numeric[child]:
            central = Regressions.given(sums[order.ravel()], sums.shape[1] - 2).central()
            regressions[name] = _regression_frame(table, read, family.terms, central)
        else:
            shapes = sums[order, 0, 0] + prior_count(strength, family.size)
            tables[name] = shapes / shapes.sum(-1, keepdims=True)
    parents = {name: list(compress(names, graph[:, child])) for child, name in enumerate(names)}
    return Network({c.name: c.levels for c in table.columns}, parents, tables, regressions)


def _regression_frame(
    table: Table,
    read: Int[np.ndarray, " parent"],
    terms: Int[np.ndarray, " term"],
    found: DrawnRegressions,
) -> pd.DataFrame:
    """A column's regressions, with a row for each configuration of the parents that it `read`s."""
    index = None
    if len(read):
        levels, names = [table.columns[c].levels for c in read], [table.names[c] for c in read]
        index = pd.MultiIndex.from_product(levels, names=names)
    return pd.DataFrame(np.c_[found.coefficients.T, found.sd], index, term_names(table, terms))


def term_names(table: Table, terms: Int[np.ndarray, " term"]) -> list[str]:
    """The names of a regression's parameters, from its `Networks.terms`."""
    return ["intercept", *(table.names[c] for c in terms[:-1] if c >= 0), "sd"]
