"""Matching the clusters of every draw to subgroups that recur, by relabelling (Stephens 2000).

A subgroup is described by each row's probability of lying in it. Each draw's clusters are assigned
to subgroups by the Hungarian method, the probabilities are averaged again, and the two steps
alternate. As in Hennig (2007), a draw holds a subgroup only if their Jaccard index is high enough.
"""

from collections.abc import Callable

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from numpyro_dagmix._queries.counting import cluster_sizes
from numpyro_dagmix._queries.partition import Labels, pooled_labels, read_only
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import chunks, evenly_spaced

NO_SUBGROUP = -1
# Subgroups are found on a fixed sample of the rows and draws. Every draw is then matched to them.
SAMPLED_ROWS, SAMPLED_DRAWS, STARTS, ROUNDS = 4000, 320, 4, 4
# Two unrelated ways to halve a table have an index of a third, and a half of a subgroup has 0.5.
LEAST_JACCARD, ANY_JACCARD = 0.4, -1.0
LEAST_ROWS, LEAST_SHARE = 10, 0.01
# Members must be this much likelier to lie in a subgroup than other rows are. Clusters of random
# rows, which a table of unrelated columns has in every draw, fall far short.
LEAST_SEPARATION = 0.1
# The share of draws that must hold it. The last two need less, lest rival modes read as one group.
LEAST_STABILITY, LEAST_STABILITY_OF_TWO = 0.7, 0.4

# Each row's probability of each subgroup, in the draws that hold that subgroup.
SubgroupRows = Float[np.ndarray, "subgroup row"]
Memberships = Float[np.ndarray, "row subgroup"]


def least_rows(num_rows: int) -> float:
    """The fewest subjects that a subgroup must be the likeliest for. A tiny table needs fewer."""
    return max(min(LEAST_ROWS, num_rows / 5), LEAST_SHARE * num_rows, 2)


def match_clusters(posterior: Posterior) -> Int[np.ndarray, "draw slot"]:
    """The subgroup of each cluster of each draw, or NO_SUBGROUP. Subgroup 0 is the largest."""
    labels, sizes = pooled_labels(posterior), cluster_sizes(posterior)
    if posterior.run.known_groups:
        # Every group counts, however small. Groups of equal size can swap slots between draws.
        groups, first_rows = np.unique(labels[0], return_index=True)
        subgroup_of = np.full(sizes.shape, NO_SUBGROUP)
        np.put_along_axis(subgroup_of, labels[:, first_rows], groups, 1)
    elif posterior.run.num_subgroups:
        subgroup_of = _fixed_groups(labels, sizes, len(posterior.draws.labels))
    else:
        subgroup_of = _found_groups(labels, sizes, len(posterior.draws.labels))
    return by_size(subgroup_of, sizes)


def by_size(
    subgroup_of: Int[np.ndarray, "draw slot"], sizes: Int[np.ndarray, "draw slot"]
) -> Int[np.ndarray, "draw slot"]:
    """The same subgroups, numbered from the largest down."""
    held = subgroup_of != NO_SUBGROUP
    ranks = np.argsort(np.argsort(-np.bincount(subgroup_of[held], sizes[held]), kind="stable"))
    return read_only(np.where(held, ranks[subgroup_of], NO_SUBGROUP).astype(np.int16))


def as_one_subgroup(sizes: Int[np.ndarray, "draw slot"]) -> Int[np.ndarray, "draw slot"]:
    """With one subgroup there is nothing to tell apart, so every large cluster is part of it."""
    return np.where(_large(sizes), 0, NO_SUBGROUP)


def row_chances(posterior: Posterior, subgroup_of: Int[np.ndarray, "draw slot"]) -> Memberships:
    """Each row's chance of each subgroup, given that it is in one, from some of the draws."""
    some = evenly_spaced(len(subgroup_of), SAMPLED_DRAWS)
    labels = np.take_along_axis(subgroup_of[some], pooled_labels(posterior)[some], 1)
    counts = np.stack([(labels == k).sum(0) for k in range(subgroup_of.max() + 1)], 1) + 1e-9
    return counts / counts.sum(1, keepdims=True)


def match_to(posterior: Posterior, memberships: SubgroupRows) -> Int[np.ndarray, "draw slot"]:
    """Each cluster's subgroup or NO_SUBGROUP, among subgroups that another run has found."""
    rows = _sampled_rows(memberships.shape[1])
    labels = pooled_labels(posterior)[:, rows]
    return _assigned(labels, cluster_sizes(posterior), memberships[:, rows])


def _sampled_rows(num_rows: int) -> Int[np.ndarray, " sampled"] | slice:
    if num_rows <= SAMPLED_ROWS:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(num_rows, SAMPLED_ROWS, replace=False))


def _large(sizes: Int[np.ndarray, "draw slot"]) -> Bool[np.ndarray, "draw slot"]:
    """The clusters that have rows enough for a subgroup, and each draw's largest in any case."""
    large = sizes >= least_rows(sizes[0].sum())
    large[:, 0] = True
    return large


def _found_groups(
    labels: Labels, sizes: Int[np.ndarray, "draw slot"], num_chains: int
) -> Int[np.ndarray, "draw slot"]:
    """Each cluster's subgroup or NO_SUBGROUP, from the chains' draws laid end to end."""
    labels, large = labels[:, _sampled_rows(labels.shape[1])], _large(sizes)
    return _assigned(labels, sizes, _best_memberships(labels, large, num_chains, _refined))


def _fixed_groups(
    labels: Labels, sizes: Int[np.ndarray, "draw slot"], num_chains: int
) -> Int[np.ndarray, "draw slot"]:
    """Where every draw has the number of clusters that was asked for, each is a subgroup."""

    def averaged(clusters: _LargeClusters, memberships: SubgroupRows) -> SubgroupRows:
        for _ in range(ROUNDS):
            memberships, _ = clusters.averaged(memberships, ANY_JACCARD)
        return memberships

    labels, used = labels[:, _sampled_rows(labels.shape[1])], sizes > 0
    memberships = _best_memberships(labels, used, num_chains, averaged)
    subgroup_of = np.full(sizes.shape, NO_SUBGROUP)
    for span in chunks(len(labels), SAMPLED_DRAWS):
        block = _LargeClusters(labels[span], used[span].sum(1))
        subgroup_of[span][block.draw, block.slot] = block.matched(memberships, ANY_JACCARD)
    return subgroup_of


def _best_memberships(
    labels: Labels,
    large: Bool[np.ndarray, "draw slot"],
    num_chains: int,
    refine: Callable[["_LargeClusters", SubgroupRows], SubgroupRows],
) -> SubgroupRows:
    """Subgroups from each of a few chains are refined over all chains, and the best are kept."""
    sampled = _evenly(np.arange(len(labels)), SAMPLED_DRAWS)
    clusters = _LargeClusters(labels[sampled], large[sampled].sum(1))
    candidates = []
    for chain in _evenly(np.arange(len(labels)).reshape(num_chains, -1), STARTS):
        own = _evenly(chain, SAMPLED_DRAWS // STARTS)
        candidates.append(refine(clusters, _of_one_chain(labels[own], large[own].sum(1))))
    return max(candidates, key=clusters.agreement)


def _assigned(
    labels: Labels, sizes: Int[np.ndarray, "draw slot"], memberships: SubgroupRows
) -> Int[np.ndarray, "draw slot"]:
    """The subgroup of each large cluster that matches one or is a piece of one."""
    if len(memberships) == 1:
        return as_one_subgroup(sizes)
    large, subgroup_of = _large(sizes), np.full(sizes.shape, NO_SUBGROUP)
    for span in chunks(len(labels), SAMPLED_DRAWS):
        block = _LargeClusters(labels[span], large[span].sum(1))
        subgroup_of[span][block.draw, block.slot] = block.with_pieces(memberships)
    return subgroup_of


def _evenly(items: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` evenly spaced entries along the first axis."""
    places = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return items[places]


def _inside_and_outside(memberships: SubgroupRows) -> Float[np.ndarray, "2 subgroup"]:
    """A subgroup's mean probability among the rows that lie in it, and among the others."""
    weights = np.array([memberships, 1 - memberships])
    return (weights * memberships).sum(2) / np.maximum(weights.sum(2), 1e-6)


class _LargeClusters:
    """The large clusters of some draws, which are each draw's first slots."""

    def __init__(self, labels: Labels, num_large: Int[np.ndarray, " draw"]) -> None:
        self.draw, self.slot = np.nonzero(np.arange(num_large.max()) < num_large[:, None])
        self.bounds = np.append(0, np.cumsum(num_large))
        self.members = (labels[self.draw] == self.slot[:, None]).astype(np.float32)
        self.sizes = np.maximum(self.members.sum(1, keepdims=True), 1)

    def purity(self, memberships: SubgroupRows) -> Float[np.ndarray, "cluster subgroup"]:
        """The share of a cluster that comes from a subgroup, corrected for uncertain rows.

        Where subgroups overlap, even a true match has a mean probability far under 1. So the scale
        runs from the mean among the rows outside the subgroup to the mean among those inside.
        """
        inside, outside = _inside_and_outside(memberships)
        means = self.members @ memberships.T / self.sizes
        return np.clip((means - outside) / np.maximum(inside - outside, 1e-6), 0, 1)

    def jaccard(self, memberships: SubgroupRows) -> Float[np.ndarray, "cluster subgroup"]:
        """The rows in both a cluster and a subgroup, over those in either."""
        shared = np.minimum(self.purity(memberships) * self.sizes, memberships.sum(1))
        return shared / (self.sizes + memberships.sum(1) - shared)

    def matched(self, memberships: SubgroupRows, least: float) -> Int[np.ndarray, " cluster"]:
        """Each cluster's subgroup, one to one in a draw, where the Jaccard index passes `least`."""
        jaccard = self.jaccard(memberships)
        gains = np.where(jaccard > least, np.maximum(jaccard, 1e-6), 0)
        subgroups = np.full(len(jaccard), NO_SUBGROUP)
        for start, stop in zip(self.bounds[:-1], self.bounds[1:], strict=True):
            clusters, chosen = scipy.optimize.linear_sum_assignment(
                gains[start:stop], maximize=True
            )
            subgroups[start + clusters] = chosen
        return np.where(gains[np.arange(len(gains)), subgroups] > 0, subgroups, NO_SUBGROUP)

    def with_pieces(self, memberships: SubgroupRows) -> Int[np.ndarray, " cluster"]:
        """Each cluster's subgroup: its match, or else the subgroup of which it is a piece.

        A piece's purity is nearer to 1 than to the subgroup's share, which is that of random rows.
        """
        subgroups, purity = self.matched(memberships, LEAST_JACCARD), self.purity(memberships)
        margins = purity - (1 + memberships.mean(1)) / 2
        pieces = (subgroups == NO_SUBGROUP) & (margins.max(1) > 0)
        return np.where(pieces, margins.argmax(1), subgroups)

    def averaged(
        self, memberships: SubgroupRows, least: float
    ) -> tuple[SubgroupRows, Float[np.ndarray, " subgroup"]]:
        """The mean of each subgroup's matches, and the share of draws that have one."""
        matches = self.matched(memberships, least) == np.arange(len(memberships))[:, None]
        counts = matches.sum(1)
        totals = matches.astype(np.float32) @ self.members
        means = totals / np.maximum(counts, 1, dtype=np.float32)[:, None]
        return means, counts / (len(self.bounds) - 1)

    def agreement(self, memberships: SubgroupRows) -> float:
        """How well these subgroups account for the clusters: Jaccard indices weighted by rows."""
        subgroups = self.matched(memberships, LEAST_JACCARD)
        held = np.flatnonzero(subgroups != NO_SUBGROUP)
        return float(self.jaccard(memberships)[held, subgroups[held]] @ self.sizes[held, 0])


def _of_one_chain(labels: Labels, num_large: Int[np.ndarray, " draw"]) -> SubgroupRows:
    """Candidates from one chain, so that the modes of different chains are not blended.

    They start from a draw with more clusters than most, since those in excess are dropped later.
    """
    clusters = _LargeClusters(labels, num_large)
    start = np.argsort(num_large, kind="stable")[3 * len(num_large) // 4]
    memberships = clusters.members[clusters.draw == start]
    for _ in range(ROUNDS):
        memberships, _ = clusters.averaged(memberships, least=0)
    return memberships


def _refined(clusters: _LargeClusters, memberships: SubgroupRows) -> SubgroupRows:
    """Average over all chains, and drop the subgroups that are small or unstable, until none is."""
    while len(memberships) > 1:
        for _ in range(ROUNDS):
            memberships, stability = clusters.averaged(memberships, LEAST_JACCARD)
        if not len(dropped := _to_drop(memberships, stability)):
            break
        memberships = np.delete(memberships, dropped[: len(memberships) - 1], 0)
    return memberships


def _to_drop(
    memberships: SubgroupRows, stability: Float[np.ndarray, " subgroup"]
) -> Int[np.ndarray, " dropped"]:
    """The subgroups to drop next. Most go singly, since the loss of one can steady another."""
    inside, outside = _inside_and_outside(memberships)
    if (blurred := inside - outside < LEAST_SEPARATION).any():
        return np.flatnonzero(blurred)
    chances = memberships * stability[:, None]
    likeliest = np.bincount(chances.argmax(0), chances.max(0) > 0, len(chances))
    if likeliest.min() < least_rows(memberships.shape[1]):
        return np.lexsort((chances.sum(1), likeliest))[:1]
    least = LEAST_STABILITY if len(memberships) > 2 else LEAST_STABILITY_OF_TWO
    return np.argsort(stability)[: int(stability.min() < least)]
