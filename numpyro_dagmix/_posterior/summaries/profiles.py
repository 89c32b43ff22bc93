"""What the rows of a cluster look like: their levels, and their tables under a graph."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._posterior.networks.network import Network
from numpyro_dagmix._posterior.summaries.partition import point_partition, pooled_labels
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import flat


def labelled(values: np.ndarray, name: str, **axes: Any) -> xr.DataArray:
    """An array with one keyword for each axis, which gives its labels."""
    coords = {dim: _coordinate(labels).rename(dim) for dim, labels in axes.items()}
    return xr.DataArray(values, coords, list(axes), name=name)


def _coordinate(labels: Any) -> pd.Index:
    # The levels of a MultiIndex would become coordinates, and clash on a second subject axis.
    return labels.to_flat_index() if isinstance(labels, pd.Index) else pd.Index(list(labels))


def subject_rows(index: pd.Index, subjects: Any) -> Int[np.ndarray, " subject"]:
    """Positions of the rows chosen by label or by a mask. None chooses all."""
    if subjects is None:
        return np.arange(len(index))
    if isinstance(subjects, slice):
        raise ValueError("subjects takes row labels, not a slice. Pass fit.table.index[a:b].")
    if isinstance(subjects, xr.DataArray):
        subjects = subjects.to_numpy().tolist()
    one_tuple = isinstance(subjects, tuple) and subjects in index.tolist()
    if one_tuple or not pd.api.types.is_list_like(subjects):
        subjects = [subjects]
    wanted = pd.Index(subjects if isinstance(subjects, pd.Index) else list(subjects))
    if not len(wanted):
        raise ValueError("subjects is empty. Give row labels, or leave it out for all rows.")
    if wanted.dtype == bool and (index.dtype != bool or len(wanted) == len(index)):
        if len(wanted) != len(index) or not wanted.any():
            raise ValueError(
                f"subjects: a mask needs one value for each of the {len(index):,} rows, and at "
                f"least one True; got {len(wanted):,} values."
            )
        return np.flatnonzero(wanted)
    flat, wanted = index.to_flat_index(), wanted.to_flat_index()
    rows = flat.get_indexer_for(wanted)
    if (rows < 0).any():
        unknown = wanted[~wanted.isin(flat)].tolist() or wanted.tolist()
        raise ValueError(
            f"subjects: there is no row labelled {unknown[0]!r}. Use labels from "
            f"fit.table.index, such as {flat[:1].tolist()[0]!r}."
        )
    return rows


# Missing cells are filled from at most this many draws, evenly spaced, and this many cells in all.
IMPUTED_DRAWS, IMPUTED_CELLS = 200, 10**8


def profiles(posterior: Posterior) -> pd.DataFrame:
    """The share of each level among the observed cells, by cluster and in the whole table."""
    partition, table = point_partition(posterior), posterior.table
    num_clusters, frames = int(partition.max()) + 1, []
    for column, codes in zip(table.columns, table.codes.T, strict=True):
        width = len(column.levels) + 1  # the first place takes missing cells
        counts = np.bincount(partition * width + 1 + codes, minlength=num_clusters * width)
        counts = counts.reshape(num_clusters, width)[:, 1:]
        with np.errstate(invalid="ignore"):
            shares, pooled = counts / counts.sum(1, keepdims=True), counts.sum(0) / counts.sum()
        cells = {
            "cluster": np.repeat(np.arange(num_clusters), width - 1),
            "column": column.name,
            "level": pd.Series(column.levels * num_clusters, dtype=object),
            "count": counts.ravel(),
            "share": shares.ravel(),
            "pooled": np.tile(pooled, num_clusters),
            "difference": (shares - pooled).ravel(),
        }
        frames.append(pd.DataFrame(cells))
    return pd.concat(frames).sort_values("cluster", kind="stable", ignore_index=True)


def cluster_network(
    posterior: Posterior, cluster: int, graph: Bool[np.ndarray, "parent child"]
) -> Network:
    """The graph with its posterior mean tables, given the rows of the point cluster."""
    members = point_partition(posterior) == cluster
    draws = np.arange(len(pooled_labels(posterior)))
    return mean_network(posterior, graph, members.astype(float), draws, lambda _: members)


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
        holes, most = rows < 0, max(1, min(IMPUTED_DRAWS, IMPUTED_CELLS // rows.size))
        used = draws[:: math.ceil(len(draws) / most)]
        for draw in used:
            rows[holes] = flat(posterior.draws.imputed)[draw]
            tally(rows, members_in(draw)[incomplete] / len(used))
    strength = np.mean(posterior.draws.stats["strength"], dtype=float)
    weights = [count + prior_count(strength, count.size) for count in counts]
    return Network(
        {column.name: column.levels for column in table.columns},
        {names[family[-1]]: [names[node] for node in family[:-1]] for family in families},
        {name: w / w.sum(-1, keepdims=True) for name, w in zip(names, weights, strict=True)},
    )
