"""Each subgroup's share, members, profile and edges from the draws."""

import math
from functools import cached_property
from typing import SupportsIndex

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool, Float, Int

from numpyro_dagmix._errors import whole_number
from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._queries.counting import cluster_sizes, shared_columns
from numpyro_dagmix._queries.divisions import agreement, close_rivals, divisions, leader
from numpyro_dagmix._queries.edges import edge_totals
from numpyro_dagmix._queries.latent_trait import steps_of_one_scale
from numpyro_dagmix._queries.matching import NO_SUBGROUP, least_rows, match_to
from numpyro_dagmix._queries.means import group_means
from numpyro_dagmix._queries.merging import match_subgroups
from numpyro_dagmix._queries.monte_carlo import LEAST_POINTS, Averages, batch_starts
from numpyro_dagmix._queries.partition import cross_counts, pooled_labels
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import blocks, flat, starts

LEAST_UNSPLIT = 0.1  # of the draws
PROFILE_VALUES = 2**23  # with more levels and draws, profiles use evenly spaced draws of each chain


def subgroup_draws(posterior: Posterior) -> "SubgroupDraws":
    """The subgroups of the best division. Cached, so callers copy what they hand to users."""
    best = leader(posterior)
    return best.remember("subgroups", lambda: SubgroupDraws(best))


def plausible_chains(posterior: Posterior) -> Int[np.ndarray, " chosen"]:
    """The chains that averages pool: those of the best division and of its close rivals."""
    good = divisions(posterior)[0], *close_rivals(posterior)
    return np.sort(np.concatenate([division.chains for division in good]))


def plausible_draws(posterior: Posterior) -> Int[np.ndarray, " chosen"]:
    """The draws of `plausible_chains`, among those of all chains."""
    draws = np.arange(len(pooled_labels(posterior))).reshape(posterior.draws.labels.shape[:2])
    return draws[plausible_chains(posterior)].ravel()


class SubgroupDraws:
    """The matched subgroups of one posterior. An axis named `draw` alone runs over all chains."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior
        self.matches = match_subgroups(posterior)
        self.subgroup_of = self.matches.subgroup_of
        self.count = int(self.subgroup_of.max()) + 1
        self.num_chains, self.num_draws, num_rows = posterior.draws.labels.shape
        # How many of each draw's clusters belong to each subgroup.
        pieces = self._by_subgroup(np.ones(self.subgroup_of.shape))
        self.held: Bool[np.ndarray, "draw subgroup"] = pieces > 0
        self.split: Bool[np.ndarray, "draw subgroup"] = pieces > 1
        # Survey weights add up to Kish's effective number of rows, which widens the intervals.
        weights = posterior.table.weights
        weights = np.ones(num_rows) if weights is None else np.asarray(weights, float)
        self.row_weights = weights * weights.sum() / (weights**2).sum()

    def _by_subgroup(
        self, values: Float[np.ndarray, "draw slot"]
    ) -> Float[np.ndarray, "draw subgroup"]:
        """The sum of `values` over each subgroup's clusters."""
        return np.stack([values.sum(1, where=self.subgroup_of == k) for k in range(self.count)], 1)

    def by_chain(self, values: np.ndarray) -> np.ndarray:
        """Split a first axis of all draws into (chain, draw)."""
        return values.reshape(self.num_chains, -1, *values.shape[1:])

    def check_number(self, subgroup: SupportsIndex) -> int:
        """A subgroup's number as a user gave it, if there is such a subgroup."""
        if whole_number(subgroup, "subgroup", 0) >= self.count:
            raise ValueError(
                f"subgroup: there is no subgroup {subgroup}. The fit has {self.count}, numbered "
                f"from 0, so give at most {self.count - 1}."
            )
        return int(subgroup)

    def labels(self, draws: slice | list[int] | np.ndarray) -> Int[np.ndarray, "draw row"]:
        """Each row's subgroup in some draws, or NO_SUBGROUP."""
        return np.take_along_axis(self.subgroup_of[draws], pooled_labels(self.posterior)[draws], 1)

    @cached_property
    def cluster_weights(self) -> Float[np.ndarray, "draw slot"]:
        """The rows of each cluster, counted with their survey weights."""
        return cross_counts(self.posterior, None, self.row_weights)[..., 0]

    @cached_property
    def sizes(self) -> Float[np.ndarray, "draw subgroup"]:
        """The rows of each subgroup, counted with their survey weights."""
        return self._by_subgroup(self.cluster_weights)

    def parts(self, draws: slice = slice(None)) -> Float[np.ndarray, "draw slot subgroup"]:
        """How a subgroup is divided among a draw's clusters: a single 1, unless it is split."""
        matches = self.subgroup_of[draws, :, None] == np.arange(self.count)
        weights = matches * np.maximum(self.cluster_weights[draws, :, None], 1e-12)
        return weights / np.maximum(weights.sum(1, keepdims=True), 1e-300)

    def parts_in(self, other: Posterior) -> Float[np.ndarray, "draw slot subgroup"]:
        """`parts` in the draws of any run on the same table, or 0 in chains of a rival division."""
        found = divisions(other)
        if len(found) == 1:
            return self._parts_in_every_draw(other)
        chances = (self.membership + 1e-9) / (self.membership + 1e-9).sum(1, keepdims=True)
        nearest = max(found, key=lambda division: agreement(division.memberships, chances))
        parts = np.zeros((*other.draws.parents.shape[:3], self.count))
        own = self._parts_in_every_draw(nearest.posterior)
        parts[nearest.chains] = own.reshape(-1, *parts.shape[1:])
        return flat(parts)

    def _parts_in_every_draw(self, other: Posterior) -> Float[np.ndarray, "draw slot subgroup"]:
        """In a draw that lacks a subgroup, its parts are the clusters in which its members lie."""
        subgroup_of = self.subgroup_of
        if other.draws is not self.posterior.draws:
            subgroup_of = match_to(other, self.membership.T / self.held.mean(0)[:, None])
        labels, slots = pooled_labels(other), subgroup_of.shape[1]
        rows = cross_counts(other, None, self.row_weights + 1e-12)
        weights = (subgroup_of[..., None] == np.arange(self.count)) * rows
        members = self.membership.T * (self.row_weights + 1e-12)
        for draw, subgroup in np.argwhere(~weights.any(1)):
            weights[draw, :, subgroup] = np.bincount(labels[draw], members[subgroup], slots)
        return weights / weights.sum(1, keepdims=True)

    @cached_property
    def unmatched_shares(self) -> Float[np.ndarray, " draw"]:
        """The share of rows in clusters that are large enough for a subgroup, but match none."""
        sizes, num_rows = cluster_sizes(self.posterior), len(self.row_weights)
        unmatched = (self.subgroup_of == NO_SUBGROUP) & (sizes >= least_rows(num_rows))
        return (sizes * unmatched).sum(1) / num_rows

    @cached_property
    def membership(self) -> Float[np.ndarray, "row subgroup"]:
        """The share of draws in which each row lies in each subgroup."""
        counts = np.zeros((self.count, len(self.row_weights)))
        for span in blocks(len(self.held), len(self.row_weights)):
            labels = self.labels(span)
            for subgroup, own in enumerate(counts):
                own += (labels == subgroup).sum(0, dtype=np.int32)
        return counts.T / len(self.held)

    @cached_property
    def likeliest(self) -> Int[np.ndarray, " row"]:
        """Each row's likeliest subgroup, or NO_SUBGROUP where being in none is likelier still."""
        in_none = 1 - self.membership.sum(1) > self.membership.max(1)
        return np.where(in_none, NO_SUBGROUP, self.membership.argmax(1))

    @cached_property
    def shares(self) -> "Proportions":
        """Each subgroup's share of the population, which is 0 in a draw that lacks it."""
        sizes = self.by_chain(self.sizes)
        return Proportions(sizes, np.maximum(self.row_weights.sum() - sizes, 0), True)

    @cached_property
    def profiles(self) -> "Proportions":
        """The probability of each level of each column, by (subgroup, level of any column)."""
        levels = np.array(self.posterior.table.num_levels)
        step = math.ceil(self.held.size * levels.sum() / PROFILE_VALUES)
        draws = self.by_chain(np.arange(len(self.held)))[:, ::step].ravel()
        strength = flat(self.posterior.draws.stats["strength"])[draws, None, None].astype(float)
        counts = self._level_counts(draws) + prior_count(strength, np.repeat(levels, levels))
        totals = np.repeat(np.add.reduceat(counts, starts(levels), 2), levels, 2)
        held = self.by_chain(self.held[draws, :, None])
        return Proportions(self.by_chain(counts), self.by_chain(totals - counts), held)

    @cached_property
    def means(self) -> pd.DataFrame:
        """The table that `Subgroups.means` describes."""
        return group_means(self.posterior.table, self.row_weights, self.held, self.labels)

    @cached_property
    def overall_profile(self) -> Float[np.ndarray, " level"]:
        """Each level's share of its column's observed cells, with any survey weights."""
        table, shares = self.posterior.table, []
        for codes, size in zip(table.codes.T, table.num_levels, strict=True):
            counts = np.bincount(codes[codes >= 0], self.row_weights[codes >= 0], size)
            shares.append(counts / (counts.sum() or np.nan))
        return np.concatenate(shares)

    def _level_counts(self, draws: np.ndarray) -> Float[np.ndarray, "draw subgroup level"]:
        """Weighted counts of the members' levels, with missing cells as each draw imputed them."""
        codes, levels = self.posterior.table.codes, np.array(self.posterior.table.num_levels)
        first, width, imputed = starts(levels), levels.sum(), flat(self.posterior.draws.imputed)
        row, column = np.nonzero(codes >= 0)
        places = first[column] + codes[row, column], row
        indicators = scipy.sparse.csr_array((self.row_weights[row], places), (width, len(codes)))
        gap_row, gap_column = np.nonzero(codes < 0)
        counts = np.empty((len(draws), self.count, width))
        for span in blocks(len(draws), len(codes) + len(gap_row)):
            labels = self.labels(draws[span])
            by_row = np.ascontiguousarray(labels.T)
            for subgroup in range(self.count):
                counts[span, subgroup] = (indicators @ (by_row == subgroup).astype(float)).T
            draw, gap = np.nonzero(labels[:, gap_row] != NO_SUBGROUP)
            level = first[gap_column[gap]] + imputed[draws[span][draw], gap]
            cells = (draw * self.count + labels[draw, gap_row[gap]]) * width + level
            filled = np.bincount(cells, self.row_weights[gap_row[gap]], counts[span].size)
            counts[span] += filled.reshape(counts[span].shape)
        return counts

    @cached_property
    def edges(self) -> Averages:
        """The probability of each edge, by (subgroup, parent, child)."""
        first = batch_starts(self.num_chains, self.num_draws)
        parents = flat(self.posterior.draws.parents)
        batches = map(slice, first.ravel(), [*first.ravel()[1:], None])
        sums = np.array([edge_totals(parents[batch], self.parts(batch)) for batch in batches])
        sums = sums.reshape(*first.shape, *sums.shape[1:])
        counts = np.add.reduceat(self.held, first.ravel(), 0, float).reshape(*first.shape, -1, 1, 1)
        return Averages(counts, sums, sums)  # an edge's indicator is its own square

    @cached_property
    def links(self) -> Averages:
        """The probability of an edge in either direction, by (subgroup, column, column)."""
        sums = self.edges.sums + self.edges.sums.swapaxes(-1, -2)
        return Averages(self.edges.counts, sums, sums)

    @cached_property
    def differences(self) -> Float[np.ndarray, " column"]:
        """The share of draws that hold several subgroups, and give each its own mechanism.

        Where a subgroup is split, a column may differ only between its pieces. So such draws are
        left out, unless they are nearly all.
        """
        differs = (self.held.sum(1, keepdims=True) > 1) & ~shared_columns(self.posterior)
        unsplit = np.count_nonzero(self.split, axis=1) == 0
        return differs[unsplit if unsplit.mean() >= LEAST_UNSPLIT else slice(None)].mean(0)

    @cached_property
    def steps(self) -> list[int]:
        """The subgroups from one end of a scale to the other, if they are only steps of one."""
        if self.count == 1 or self.posterior.run.known_groups:
            return []
        table, linked = self.posterior.table, self.links.mean.max(0) > 0.5
        levels, profiles = np.array(table.num_levels), self.profiles.averages.mean
        return steps_of_one_scale(table.codes, levels, self.membership, profiles, linked)


class Proportions:
    """Probabilities that have a Beta posterior given each draw, in the draws that `held` marks."""

    def __init__(
        self,
        successes: Float[np.ndarray, "chain draw *item"],
        failures: Float[np.ndarray, "chain draw *item"],
        held: np.ndarray | bool,
    ) -> None:
        self.successes, self.failures, self.held = successes, failures, held
        totals = successes + failures
        self.means = successes / totals
        variances = self.means * (1 - self.means) / (totals + 1)
        self.averages = Averages.of_draws(self.means, variances, held)

    @cached_property
    def interval(self) -> Float[np.ndarray, "2 *item"]:
        """The central 95%, from seeded draws of the Beta distributions."""
        shapes = flat(self.successes), flat(self.failures)
        repeats = min(
            math.ceil(LEAST_POINTS / len(shapes[0])), PROFILE_VALUES // shapes[0].size + 1
        )
        rng = np.random.default_rng(0)
        hits, misses = (rng.gamma(shape, size=(repeats, *shape.shape)) for shape in shapes)
        held = flat(np.broadcast_to(self.held, self.means.shape))
        points = np.where(held, hits / np.maximum(hits + misses, 1e-300), np.nan)
        ends = np.nanquantile(flat(points), (0.025, 0.975), axis=0)
        # A rare event can put a mean outside its central interval, which would read as a mistake.
        mean = self.averages.mean
        return np.array([np.minimum(ends[0], mean), np.maximum(ends[1], mean)])
