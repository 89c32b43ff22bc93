"""The posterior predictive distribution of a new row, and of a fitted row that is left out.

Under the paper's model, a new cluster gives all rows one probability (Proposition 4.2). With shared
or numeric columns it does not, so it is the network of a draw's first empty slot, whose graph is
from the prior, as in Neal's (2000) Algorithm 8.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from numpyro_dagmix._errors import whole_number
from numpyro_dagmix._nodes.scales import scales_by_place
from numpyro_dagmix._queries.counting import cluster_sizes, network_blocks, occupied
from numpyro_dagmix._queries.held_out import HeldOut, tables_less_one
from numpyro_dagmix._queries.networks.batches import Clusters, Networks
from numpyro_dagmix._queries.networks.conditionals import Conditionals
from numpyro_dagmix._queries.networks.marginals import (
    FEWEST_AVERAGED,
    Marginals,
    Simulation,
    log_sum_exp,
)
from numpyro_dagmix._queries.networks.particles import BLOCK_PARTICLES, Particles
from numpyro_dagmix._queries.observed import Observed, fitted_rows, log_jacobian
from numpyro_dagmix._queries.partition import pooled_labels
from numpyro_dagmix._queries.predicted_numbers import SCORE_EDGES, PredictedNumbers, WeightedScores
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import chunks, flat, require_memory

BLOCK_JOINTS = 2**22  # the log probabilities that are held at once
CACHE_BYTES = 2**27


def new_cluster_weights(posterior: Posterior) -> Float[np.ndarray, " draw"]:
    """Each draw's weight of a new cluster: the concentration, or 0 where the groups were given."""
    alpha = flat(posterior.draws.stats["concentration"]).astype(float)
    return np.zeros_like(alpha) if posterior.run.known_groups else alpha


class Weights(NamedTuple):
    """Where a new row goes before its cells are seen. A draw's weights add up to about its rows."""

    of_slots: Float[np.ndarray, "draw slot"]  # a cluster's size, or the weight of a new cluster
    uniform: Float[np.ndarray, " draw"]  # of a new cluster under the paper's model, and else 0

    @classmethod
    def of(cls, posterior: Posterior) -> Weights:
        sizes, alpha = cluster_sizes(posterior), new_cluster_weights(posterior)
        if posterior.draws.shared is None:
            return cls(sizes.astype(float), alpha)
        first_empty = (sizes == 0) & (np.cumsum(sizes == 0, 1) == 1)
        return cls(sizes + alpha[:, None] * first_empty, np.zeros_like(alpha))

    def clusters(self, draws: Int[np.ndarray, " chosen"] | None = None) -> Clusters:
        """The slots that have a weight, in some draws or in all."""
        every = Clusters(*np.nonzero(self.of_slots))
        return every if draws is None else every.take(np.isin(every.draw, draws))


def log_uniform(posterior: Posterior, rows: Observed) -> Float[np.ndarray, " row"]:
    """The log probability of each row's known cells under BDeu, whose mean tables are uniform."""
    return -np.einsum("rc,c->r", rows.codes >= 0, np.log(posterior.table.num_levels))


class Predictive:
    """A new row's distribution: a mixture of the clusters of some draws, and a new one.

    It takes up to `max_draws` evenly spaced ones of `draws`, which are by default all.
    """

    def __init__(
        self,
        posterior: Posterior,
        max_draws: int | None,
        seed: int,
        draws: Int[np.ndarray, " chosen"] | None = None,
    ) -> None:
        self.posterior, self.seed = posterior, whole_number(seed, "seed", 0)
        weights = Weights.of(posterior)
        draws = np.arange(len(weights.uniform)) if draws is None else draws
        if max_draws is not None:
            count = min(len(draws), whole_number(max_draws, "max_draws", 1))
            draws = draws[np.arange(count) * len(draws) // count]
        self.clusters = weights.clusters(draws)
        totals = len(draws) * (weights.of_slots.sum(1) + weights.uniform)
        self.weights = weights.of_slots[self.clusters] / totals[self.clusters.draw]
        self.uniform_weight = float((weights.uniform / totals)[draws].sum())
        self.simulation = Simulation(self.seed, len(draws), FEWEST_AVERAGED)

    def blocks(self) -> Iterator[tuple[slice, Networks]]:
        """The components as blocks of networks. Counting is slow, so the last are kept if small."""
        cache = self.posterior.remember("predictive networks", dict[bytes, list])
        key = self.clusters.draw.tobytes()
        if key in cache:
            yield from cache[key]
            return
        kept: list[tuple[slice, Networks]] = []
        size = 0
        for place, networks in network_blocks(self.posterior, self.clusters):
            size += 3 * networks.strides.data.nbytes + 4 * networks.shapes.nbytes
            size += 2 * networks.regressions.root.nbytes
            kept = [*kept, (place, networks)] if size <= CACHE_BYTES else []
            yield place, networks
        if kept:
            cache.clear()
            cache[key] = kept

    def log_joints(
        self, rows: Observed
    ) -> Iterator[tuple[slice, np.ndarray, Float[np.ndarray, "network row"]]]:
        """Blocks of log p(component, row), each with its components and its rows."""
        order = np.concatenate(rows.gap_patterns())
        for place, networks in self.blocks():
            for span in chunks(len(order), BLOCK_JOINTS / len(networks)):
                found = Marginals(Conditionals(networks), rows.take(order[span]), self.simulation)
                yield place, order[span], found.log_prob() + np.log(self.weights[place, None])

    def log_joint_uniform(self, rows: Observed) -> Float[np.ndarray, " row"]:
        """log p(a new cluster of the paper's model, row) for each row."""
        log_weight = np.log(self.uniform_weight) if self.uniform_weight else -np.inf
        return log_weight + log_uniform(self.posterior, rows)

    def log_prob(self, rows: Observed) -> Float[np.ndarray, " row"]:
        """The log probability of each row's known cells, with densities in the user's units."""
        distinct, pattern = rows.distinct()
        total = self.log_joint_uniform(distinct)
        for _, some, joint in self.log_joints(distinct):
            total[some] = np.logaddexp(total[some], log_sum_exp(joint, 0))
        self.simulation.warn_if_used()
        return (total + log_jacobian(self.posterior.table, distinct))[pattern]

    def membership(
        self, rows: Observed, overlap: Shaped[np.ndarray, "draw slot group"]
    ) -> Float[np.ndarray, "row group+1"]:
        """Each row's probability of each group and, last, of a new cluster.

        A component counts towards the groups in proportion to its `overlap` with them.
        """
        distinct, pattern = rows.distinct()
        is_new = cluster_sizes(self.posterior)[self.clusters][:, None] == 0
        shares = np.hstack([overlap[self.clusters] * ~is_new, is_new])
        shares = shares / shares.sum(1, keepdims=True)
        scale = self.log_joint_uniform(distinct)
        mass = np.zeros((len(scale), shares.shape[1]))
        mass[:, -1] = self.uniform_weight > 0
        for place, some, joint in self.log_joints(distinct):
            top = np.maximum(scale[some], joint.max(0))
            mass[some] *= np.exp(scale[some] - top)[:, None]
            mass[some] += np.exp(joint - top).T @ shares[place]
            scale[some] = top
        self.simulation.warn_if_used()
        return (mass / mass.sum(1, keepdims=True))[pattern]

    def conditional(self, rows: Observed, column: int) -> Float[np.ndarray, "row level"]:
        """The probability of each level of one column, given each row's other known cells."""
        levels = self.posterior.table.num_levels[column]
        if column in scales_by_place(self.posterior.table):
            return self.number(rows, column).chances
        distinct, pattern = rows.without(np.arange(rows.codes.shape[1]) == column).distinct()
        require_memory(
            levels * (distinct.codes.nbytes + distinct.scores.nbytes + 8 * len(pattern)),
            f"predictions for {len(pattern):,} rows",
            "Predict fewer rows at a time.",
        )
        joint = self.log_prob(distinct.with_each_level(column, levels)).reshape(-1, levels)
        return np.exp(joint - log_sum_exp(joint, 1)[:, None])[pattern]

    def number(self, rows: Observed, column: int) -> PredictedNumbers:
        """The distribution of a numeric column given each row's other known cells."""
        table = self.posterior.table
        distinct, pattern = rows.without(np.arange(rows.codes.shape[1]) == column).distinct()
        require_memory(
            16 * len(SCORE_EDGES) * len(distinct.codes),
            f"predictions for {len(pattern):,} rows",
            "Predict fewer rows at a time.",
        )
        tally = WeightedScores(table, column, len(distinct.codes))
        for place, networks in self.blocks():
            marginals = Marginals(Conditionals(networks), distinct, self.simulation)
            for (which, some), log_weights, scores in marginals.weighted_scores(column):
                tally.add(some, log_weights + np.log(self.weights[place][which, None]), scores)
        return PredictedNumbers(*(part[pattern] for part in tally.summary()))

    def simulate(self, num_rows: int) -> Observed:
        """Independent rows: each picks its own component, so no parameter needs drawing."""
        rng, table = np.random.default_rng(self.seed), self.posterior.table
        weights = np.append(self.weights, self.uniform_weight)
        component = rng.choice(len(weights), num_rows, p=weights / weights.sum())
        codes = rng.integers(table.num_levels, size=(num_rows, len(table.columns)), dtype=np.int8)
        scores = np.zeros(codes.shape if table.scales else (num_rows, 0))
        rows = np.flatnonzero(component < len(self.weights))
        used, which = np.unique(component[rows], return_inverse=True)
        for place, networks in network_blocks(self.posterior, self.clusters.take(used)):
            inside = np.flatnonzero((which >= place.start) & (which < place.stop))
            for span, drawn in _draw_rows(rng, Conditionals(networks), which[inside] - place.start):
                codes[rows[inside[span]]] = drawn.codes
                if table.scales:
                    scores[rows[inside[span]]] = drawn.scores
        return Observed(codes, scores)


def _draw_rows(
    rng: np.random.Generator, conditionals: Conditionals, which: Int[np.ndarray, " row"]
) -> Iterator[tuple[slice, Observed]]:
    """Blocks of new rows, each from the network that `which` gives it."""
    width = len(conditionals.networks.levels)
    unknown = Observed(np.full((1, width), -1), np.zeros((1, 0)))
    for span in chunks(len(which), BLOCK_PARTICLES / width):
        families = np.ones((len(which[span]), width), bool)
        drawn = Particles(rng, conditionals, which[span], families, unknown, np.arange(1), 1)
        yield span, Observed(drawn.codes[drawn.place, 0, 0], drawn.scores[drawn.place, 0, 0])


def replicate_table(posterior: Posterior, seed: int) -> Int[np.ndarray, "chain draw row column"]:
    """For each draw: parameters from their posterior, and each row's codes anew in its cluster.

    Cells that are missing from the table stay so.
    """
    labels, observed = flat(posterior.draws.labels), posterior.table.codes
    require_memory(
        len(labels) * observed.size,
        "a replicate of the table for every draw",
        "Leave posterior_predictive out, and compare the table with fit.simulate().",
    )
    rng, codes = np.random.default_rng(seed), np.empty((len(labels), *observed.shape), np.int8)
    for _, networks in network_blocks(posterior, occupied(posterior)):
        draw, slot = networks.clusters
        which, rows = np.nonzero(labels[draw] == slot[:, None])
        for span, drawn in _draw_rows(rng, Conditionals.drawn(rng, networks), which):
            codes[draw[which[span]], rows[span]] = drawn.codes
    codes[:, observed < 0] = -1
    return codes.reshape(*posterior.draws.labels.shape, -1)


class DrawnMixture:
    """One draw of the weights and parameters for each of some draws of a posterior."""

    def __init__(self, posterior: Posterior, span: slice, seed: int) -> None:
        self.posterior, self.first = posterior, span.start
        rng, weights = np.random.default_rng([seed, span.start]), Weights.of(posterior)
        shapes = weights.of_slots[span]
        self.simulation, (draw, slot) = Simulation(seed, len(weights.uniform)), np.nonzero(shapes)
        empty = cluster_sizes(posterior)[span] == 0
        shapes = shapes + weights.uniform[span, None] * (empty & (np.cumsum(empty, 1) == 1))
        with np.errstate(divide="ignore"):
            self.log_weights = np.log(rng.gamma(shapes)).astype(np.float32)
        found = network_blocks(posterior, Clusters(span.start + draw, slot))
        self.blocks = [Conditionals.drawn(rng, networks) for _, networks in found]

    def log_joint(self, rows: Observed) -> Float[np.ndarray, "draw slot row"]:
        """log p(slot, row), less a constant of each draw. The first empty slot is a new cluster."""
        fits = np.empty((*self.log_weights.shape, len(rows.codes)), np.float32)
        fits[:] = log_uniform(self.posterior, rows)
        for conditionals in self.blocks:
            draw, slot = conditionals.networks.clusters
            found = Marginals(conditionals, rows, self.simulation).log_prob()
            fits[draw - self.first, slot] = found
        return fits + self.log_weights[..., None]


def pointwise_log_likelihood(posterior: Posterior) -> Float[np.ndarray, "chain draw row"]:
    """log p(a row's observed cells | the other rows, their labels, the DAGs, alpha and a).

    The parameters, the row's own label and its own missing cells are summed out, so the reciprocal
    is the importance weight that removes the row. Where the groups were given, the row's group
    is part of the data and stays fixed.
    """
    labels, rows, weights = pooled_labels(posterior), fitted_rows(posterior), Weights.of(posterior)
    require_memory(
        8 * labels.size,
        "the pointwise log likelihood",
        "Compare models by fit.log_prob(rows) on held-out rows instead.",
    )
    simulation = Simulation(0, len(labels))
    with np.errstate(divide="ignore"):
        total = np.log(weights.uniform)[:, None] + log_uniform(posterior, rows)
    for found in held_out_joints(posterior, weights.clusters(), simulation):
        draws, first = np.unique(found.clusters.draw, return_index=True)
        place = np.ix_(draws, found.rows)
        total[place] = np.logaddexp(total[place], np.logaddexp.reduceat(found.scores, first))
    simulation.warn_if_used()
    if not posterior.run.known_groups:
        total -= np.log(labels.shape[1] - 1 + new_cluster_weights(posterior))[:, None]
    total += log_jacobian(posterior.table, rows)
    return total.reshape(posterior.draws.labels.shape)


class LogJoints(NamedTuple):
    """log(a cluster's weight times a row's probability in it), for some clusters and rows."""

    clusters: Clusters
    rows: Int[np.ndarray, " row"]
    scores: Float[np.ndarray, "network row"]
    is_new: Bool[np.ndarray, "network #row"]  # whether the cluster has no other row


def held_out_joints(
    posterior: Posterior, clusters: Clusters, simulation: Simulation
) -> Iterator[LogJoints]:
    """Blocks of the scores of the fitted rows, each with its own counts taken out."""
    sizes, labels, rows = cluster_sizes(posterior), pooled_labels(posterior), fitted_rows(posterior)
    alpha = new_cluster_weights(posterior) * (posterior.draws.shared is not None)
    order = np.concatenate(rows.gap_patterns())
    for _, networks in network_blocks(posterior, clusters):
        tables, draw = tables_less_one(posterior, networks), networks.clusters.draw
        for span in chunks(len(order), 2 * BLOCK_JOINTS / networks.sizes.size):
            held_out = HeldOut(posterior, networks, tables, order[span])
            scores = Marginals(held_out, rows.take(order[span]), simulation).log_prob()
            others = sizes[networks.clusters][:, None] - held_out.member
            # A row that is alone has opened a new cluster already, so the empty slot is not one.
            alone = sizes[draw[:, None], labels[np.ix_(draw, order[span])]] == 1
            weights = np.where(others > 0, others, alpha[draw, None] * (held_out.member == alone))
            with np.errstate(divide="ignore"):
                scores += np.log(1.0 * held_out.member if posterior.run.known_groups else weights)
            yield LogJoints(networks.clusters, order[span], scores, others == 0)


def cluster_scores(
    posterior: Posterior, rows: Observed | None, simulation: Simulation
) -> Float[np.ndarray, "draw row cluster+1"]:
    """The scores of all clusters, and last of a new one. With no `rows`, of those left out."""
    weights, sizes = Weights.of(posterior), cluster_sizes(posterior)

    def of_new_rows(rows: Observed) -> Iterator[LogJoints]:
        for _, networks in network_blocks(posterior, weights.clusters()):
            found, own = Marginals(Conditionals(networks), rows, simulation), networks.clusters
            scores = found.log_prob() + np.log(weights.of_slots[own])[:, None]
            yield LogJoints(own, np.arange(len(rows.codes)), scores, sizes[own][:, None] == 0)

    held_out = held_out_joints(posterior, weights.clusters(), simulation)
    uniform = log_uniform(posterior, rows or fitted_rows(posterior))
    scores = np.full((len(sizes), len(uniform), sizes.shape[1] + 1), -np.inf)
    with np.errstate(divide="ignore"):
        scores[..., -1] = np.log(weights.uniform)[:, None] + uniform
    for (draw, slot), some, found, is_new in held_out if rows is None else of_new_rows(rows):
        np.logaddexp.at(scores, (draw[:, None], some, np.where(is_new, -1, slot[:, None])), found)
    return scores
