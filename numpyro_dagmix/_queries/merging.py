"""Merging the recurring clusters that are one subgroup, as in Hennig (2010).

The model needs extra clusters to follow a pile at one value, a curve or skewed noise. Predictions
gain from those, so the draws keep them. But they are no kinds of subject, so they are reported
as pieces of one subgroup.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from numpyro_dagmix._model.target import SharedDraws
from numpyro_dagmix._queries.counting import cluster_sizes
from numpyro_dagmix._queries.matching import (
    NO_SUBGROUP,
    Memberships,
    as_one_subgroup,
    by_size,
    match_clusters,
    row_chances,
)
from numpyro_dagmix._queries.shapes import follows_a_shape
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._xla.arrays import flat

# Pieces of one shape meet: this share of the smaller one's members could as well be in the other.
LEAST_OVERLAP = 0.15
# In total variation: a column sets two clusters apart, and its pile does so by itself.
LEAST_GAP, LEAST_PILE_GAP = 0.2, 0.5


class Matches(NamedTuple):
    """Each cluster's subgroup or NO_SUBGROUP, and the columns that merged clusters follow."""

    subgroup_of: Int[np.ndarray, "draw slot"]
    piled: list[str]
    shaped: list[str]

    @property
    def merged(self) -> bool:
        return bool(self.piled or self.shaped)


def match_subgroups(posterior: Posterior) -> Matches:
    """The recurring clusters of `match_clusters`, merged. Cached."""
    return posterior.remember("matches", lambda: _merged(posterior, match_clusters(posterior)))


def differing_columns(shared: SharedDraws) -> Bool[np.ndarray, " column"]:
    """The columns that differ between clusters in most draws."""
    return flat(shared.differs).mean(0) > 0.5


def _merged(posterior: Posterior, subgroup_of: Int[np.ndarray, "draw slot"]) -> Matches:
    run, table, shared = posterior.run, posterior.table, posterior.draws.shared
    # The user has set these clusters or their number, or an outcome may tell them apart.
    settled = run.known_groups or run.num_subgroups or run.with_term or run.composed
    if shared is None or not table.scales or settled or not subgroup_of.max():
        return Matches(subgroup_of, [], [])
    differing, members = differing_columns(shared), row_chances(posterior, subgroup_of)
    merged, piled, shaped = np.arange(members.shape[1]), [], []
    while pile := _apart_by_a_pile(table, differing, _joined(members, merged)):
        first, second, name = pile
        merged = np.unique(np.where(merged == second, first, merged), return_inverse=True)[1]
        piled.append(name)
    members = _joined(members, merged)
    blocks, renumbered = _overlapping(members), np.arange(members.shape[1])
    for block in np.flatnonzero(np.bincount(blocks) > 1):
        if follows_a_shape(posterior, differing, blocks[members.argmax(1)] == block):
            renumbered[blocks == block] = np.argmax(blocks == block)
            shaped = [name for name in table.scales if differing[table.names.index(name)]]
    merged, sizes = np.unique(renumbered[merged], return_inverse=True)[1], cluster_sizes(posterior)
    subgroup_of = np.where(subgroup_of == NO_SUBGROUP, NO_SUBGROUP, merged[subgroup_of])
    subgroup_of = subgroup_of if merged.any() else as_one_subgroup(sizes)
    return Matches(by_size(subgroup_of, sizes), list(dict.fromkeys(piled)), shaped)


def _joined(members: Memberships, merged: Int[np.ndarray, " subgroup"]) -> Memberships:
    return members @ np.eye(merged.max() + 1)[merged]


def _overlapping(members: Memberships) -> Int[np.ndarray, " subgroup"]:
    """A number for each set of subgroups that are chained together by their overlaps."""
    common, sizes = np.minimum(members[:, :, None], members[:, None]).sum(0), members.sum(0)
    meet = common >= LEAST_OVERLAP * np.minimum(sizes[:, None], sizes)
    return scipy.sparse.csgraph.connected_components(meet, directed=False)[1]


def _apart_by_a_pile(
    table: Table, differing: Bool[np.ndarray, " column"], members: Memberships
) -> tuple[int, int, str] | None:
    """Two subgroups that only one column sets apart, by its commonest number; and that column."""
    columns = np.flatnonzero(differing)
    of_levels = [_shares(table.codes[:, column], members) for column in columns]
    of_piles = [_shares(_in_pile(table, table.names[column]), members) for column in columns]
    for pair in combinations(range(members.shape[1]), 2):
        gaps, pile_gaps = (
            np.array([np.ptp(shares[:, pair], 1).sum() / 2 for shares in each])
            for each in (of_levels, of_piles)
        )
        apart = np.flatnonzero(np.maximum(gaps, pile_gaps) >= LEAST_GAP)
        if len(apart) == 1 and pile_gaps[apart[0]] >= LEAST_PILE_GAP:
            return *pair, table.names[columns[apart[0]]]
    return None


def _in_pile(table: Table, name: str) -> Int[np.ndarray, " row"]:
    """1 at a numeric column's commonest value, 0 at any other, and -1 in a gap."""
    if name not in (table.scales or {}):
        return np.zeros(len(table.codes), int)
    values = table.numbers[name]
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    return np.where(np.isnan(values), -1, values == distinct[counts.argmax()])


def _shares(
    codes: Int[np.ndarray, " row"], members: Memberships
) -> Float[np.ndarray, "level subgroup"]:
    counts = (codes == np.arange(codes.max() + 1)[:, None]) @ members
    return counts / counts.sum(0)
