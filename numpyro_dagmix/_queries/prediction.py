"""The posterior predictive distribution of a new row, and of a fitted row that is left out."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from scipy.special import softmax

from numpyro_dagmix._errors import whole_number
from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._model.target import select
from numpyro_dagmix._queries.counting import (
    cells_in_tiles,
    cluster_sizes,
    completed_rows,
    network_blocks,
    occupied,
)
from numpyro_dagmix._queries.networks.batches import Clusters, Networks, draw_log_tables
from numpyro_dagmix._queries.networks.evidence import (
    Evidence,
    gap_patterns,
    log_sum_exp,
    warn_of_simulation,
)
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import blocks, chunks, distinct_rows, flat, require_memory

if TYPE_CHECKING:
    from numpyro_dagmix._numpyro.row_terms import ComposedModel, DrawTerms

BLOCK_SCORES = 2**22  # the log probabilities that are held at once
CACHE_BYTES = 2**27
# The state's entry for each cluster's slot, by (chain, draw, cluster); -1 past the last cluster.
SLOT_NUMBERS = "slot_numbers"
LEAST_LOG_TERM = -1e10  # a sum with such a term still resolves the others in float64


def new_cluster_weights(posterior: Posterior) -> Float[np.ndarray, " draw"]:
    """Each draw's weight of a new cluster: the concentration, or 0 where the groups were given."""
    alpha = flat(posterior.draws.stats["concentration"]).astype(float)
    return np.zeros_like(alpha) if posterior.run.known_groups else alpha


def log_prob_in_new_cluster(
    posterior: Posterior, codes: Int[np.ndarray, "row column"]
) -> Float[np.ndarray, " row"]:
    """The log probability of each row's known cells under BDeu, whose mean tables are uniform."""
    return -np.einsum("rc,c->r", codes >= 0, np.log(posterior.table.num_levels))


class Predictive:
    """A new row's distribution: a mixture of the clusters of up to `max_draws`, and a new one."""

    def __init__(self, posterior: Posterior, max_draws: int | None, seed: int) -> None:
        self.posterior, self.seed = posterior, whole_number(seed, "seed", 0)
        sizes, alpha = cluster_sizes(posterior), new_cluster_weights(posterior)
        count = len(sizes)
        if max_draws is not None:
            count = min(count, whole_number(max_draws, "max_draws", 1))
        draws = np.arange(count) * len(sizes) // count
        every = occupied(posterior)
        self.clusters = every.take(np.isin(every.draw, draws))
        totals = count * (len(posterior.table.codes) + alpha)
        self.weights = sizes[self.clusters] / totals[self.clusters.draw]
        self.new_weight = float((alpha / totals)[draws].sum())
        self.errors: list[float] = []

    def blocks(self) -> Iterator[tuple[slice, Networks]]:
        """The components as blocks of networks. Counting is slow, so the last are kept if small."""
        cache = self.posterior.remember("predictive networks", dict[int, list])
        key = len(self.weights)
        if key in cache:
            yield from cache[key]
            return
        kept: list[tuple[slice, Networks]] = []
        size = 0
        for place, networks in network_blocks(self.posterior, self.clusters):
            size += 3 * networks.strides.data.nbytes + 2 * networks.shapes.nbytes
            kept = [*kept, (place, networks)] if size <= CACHE_BYTES else []
            yield place, networks
        if kept:
            cache.clear()
            cache[key] = kept

    def log_joints(
        self, codes: Int[np.ndarray, "row column"]
    ) -> Iterator[tuple[slice, np.ndarray, Float[np.ndarray, "network row"]]]:
        """Blocks of log p(component, row), each with its components and its rows."""
        order = np.concatenate(gap_patterns(codes))
        for place, networks in self.blocks():
            for span in chunks(len(codes), BLOCK_SCORES / len(networks)):
                evidence = Evidence(networks, codes[order[span]], self.seed)
                scores = evidence.log_prob()
                self.errors += evidence.errors
                yield place, order[span], scores + np.log(self.weights[place, None])

    def log_joint_new(self, codes: Int[np.ndarray, "row column"]) -> Float[np.ndarray, " row"]:
        """log p(a new cluster, row) for each row."""
        log_weight = np.log(self.new_weight) if self.new_weight else -np.inf
        return log_weight + log_prob_in_new_cluster(self.posterior, codes)

    def log_prob(self, codes: Int[np.ndarray, "row column"]) -> Float[np.ndarray, " row"]:
        """The log probability of each row's known cells."""
        example, pattern = distinct_rows(codes)
        total = self.log_joint_new(codes[example])
        for _, rows, joint in self.log_joints(codes[example]):
            total[rows] = np.logaddexp(total[rows], log_sum_exp(joint, 0))
        warn_of_simulation(self.errors)
        return total[pattern]

    def membership(
        self, codes: Int[np.ndarray, "row column"], overlap: Shaped[np.ndarray, "draw slot group"]
    ) -> Float[np.ndarray, "row group+1"]:
        """Each row's probability of each group and, last, of a new cluster.

        A component counts towards the groups in proportion to its `overlap` with them.
        """
        example, pattern = distinct_rows(codes)
        shared = overlap[self.clusters]
        shares = np.pad(shared / shared.sum(1, keepdims=True), [(0, 0), (0, 1)])
        scale = self.log_joint_new(codes[example])
        mass = np.zeros((len(example), shares.shape[1]))
        mass[:, -1] = self.new_weight > 0
        for place, rows, joint in self.log_joints(codes[example]):
            top = np.maximum(scale[rows], joint.max(0))
            mass[rows] *= np.exp(scale[rows] - top)[:, None]
            mass[rows] += np.exp(joint - top).T @ shares[place]
            scale[rows] = top
        warn_of_simulation(self.errors)
        return (mass / mass.sum(1, keepdims=True))[pattern]

    def conditional(
        self, codes: Int[np.ndarray, "row column"], column: int
    ) -> Float[np.ndarray, "row level"]:
        """The distribution of one column given each row's other known cells."""
        levels = self.posterior.table.num_levels[column]
        example, pattern = distinct_rows(np.delete(codes, column, axis=1))
        require_memory(
            levels * (len(example) * codes.shape[1] + 8 * len(codes)),
            f"predictions for {len(codes):,} rows",
            "Predict fewer rows at a time.",
        )
        filled = np.repeat(codes[example], levels, axis=0)
        filled[:, column] = np.tile(np.arange(levels), len(example))
        joint = self.log_prob(filled).reshape(-1, levels)
        return np.exp(joint - log_sum_exp(joint, 1)[:, None])[pattern]

    def simulate(self, num_rows: int) -> Int[np.ndarray, "row column"]:
        """Independent rows: each picks its own component, so the mean tables are exact."""
        rng, levels = np.random.default_rng(self.seed), self.posterior.table.num_levels
        weights = np.append(self.weights, self.new_weight)
        component = rng.choice(len(weights), num_rows, p=weights / weights.sum())
        codes = rng.integers(levels, size=(num_rows, len(levels)), dtype=np.int8)
        rows = np.flatnonzero(component < len(self.weights))
        used, which = np.unique(component[rows], return_inverse=True)
        for place, networks in network_blocks(self.posterior, self.clusters.take(used)):
            inside = np.flatnonzero((which >= place.start) & (which < place.stop))
            for span in chunks(len(inside), BLOCK_SCORES / max(len(levels), *levels)):
                chosen = inside[span]
                own = which[chosen] - place.start
                codes[rows[chosen]] = networks.sample(rng, networks.log_means, own)
        return codes


def replicate_table(posterior: Posterior, seed: int) -> Int[np.ndarray, "chain draw row column"]:
    """For each draw: tables from their posterior, and each row anew in its own cluster.

    Cells that are missing from the table stay so.
    """
    labels, observed = flat(posterior.draws.labels), posterior.table.codes
    require_memory(
        len(labels) * observed.size,
        "a replicate of the table for every draw",
        "Leave posterior_predictive out, and compare the table with fit.simulate().",
    )
    rng, codes = np.random.default_rng(seed), np.empty((len(labels), *observed.shape), np.int8)
    most = max(observed.shape[1], *posterior.table.num_levels)
    for _, networks in network_blocks(posterior, occupied(posterior)):
        tables, (draw, slot) = draw_log_tables(rng, networks), networks.clusters
        which, rows = np.nonzero(labels[draw] == slot[:, None])
        for span in chunks(len(rows), BLOCK_SCORES / most):
            codes[draw[which[span]], rows[span]] = networks.sample(rng, tables, which[span])
    codes[:, observed < 0] = -1
    return codes.reshape(*posterior.draws.labels.shape, -1)


def empty_slots(posterior: Posterior, most: int) -> Clusters:
    """DAGs that a new cluster could get: one from each of up to `most` draws."""
    empty = cluster_sizes(posterior) == 0
    draws = np.flatnonzero(empty.any(1))
    draws = draws[:: max(1, -(-len(draws) // most))]
    return Clusters(draws, empty[draws].argmax(1))


def pointwise_log_likelihood(posterior: Posterior) -> Float[np.ndarray, "chain draw row"]:
    """log p(a row's observed cells | the other rows, their labels, the DAGs, alpha and a).

    The tables, the row's own label and its own missing cells are summed out, so the reciprocal
    is the importance weight that removes the row. Where the groups were given, the row's group
    is part of the data and stays fixed.
    """
    labels, codes = flat(posterior.draws.labels), posterior.table.codes
    require_memory(
        8 * labels.size,
        "the pointwise log likelihood",
        "Compare models by fit.log_prob(rows) on held-out rows instead.",
    )
    alpha = new_cluster_weights(posterior)
    with np.errstate(divide="ignore"):
        total = np.log(alpha)[:, None] + log_prob_in_new_cluster(posterior, codes)
    errors: list[float] = []
    for clusters, rows, scores in held_out_scores(posterior, occupied(posterior), errors):
        draws, first = np.unique(clusters.draw, return_index=True)
        place = np.ix_(draws, rows)
        total[place] = np.logaddexp(total[place], np.logaddexp.reduceat(scores, first))
    warn_of_simulation(errors)
    if not posterior.run.known_groups:
        total -= np.log(len(codes) - 1 + alpha)[:, None]
    return total.reshape(posterior.draws.labels.shape)


def held_out_scores(
    posterior: Posterior, clusters: Clusters, errors: list[float]
) -> Iterator[tuple[Clusters, Int[np.ndarray, " row"], Float[np.ndarray, "network row"]]]:
    """Blocks of log(a cluster's size times a row's probability in it), both without that row.

    `errors` collects those of any simulated sums.
    """
    known_groups, sizes = posterior.run.known_groups, cluster_sizes(posterior)
    order = np.concatenate(gap_patterns(posterior.table.codes))
    for _, networks in network_blocks(posterior, clusters):
        tables = _tables_less_one(posterior, networks)
        for span in chunks(len(order), 2 * BLOCK_SCORES / networks.sizes.size):
            evidence = _HeldOut(posterior, networks, tables, order[span])
            scores = evidence.log_prob()
            errors += evidence.errors
            others = sizes[networks.clusters][:, None] - evidence.member
            with np.errstate(divide="ignore"):
                scores += np.log(evidence.member if known_groups else others, dtype=float)
            yield networks.clusters, order[span], scores


def _tables_less_one(posterior: Posterior, networks: Networks) -> Float[np.ndarray, " 3*cell"]:
    """Three sets of log mean tables, end to end, for `_HeldOut` to choose from.

    They are of all rows; without a row of the cell's distribution; and without one of the cell.
    """
    strength = flat(posterior.draws.stats["strength"])[networks.clusters.draw].astype(float)
    sizes = networks.sizes.ravel()
    prior = np.repeat(prior_count(strength[:, None], networks.sizes).ravel(), sizes)
    run_prior = prior * np.repeat(np.tile(networks.levels, len(networks)), sizes)
    # The floors hold off rounding, and give a finite value to cells with no row to remove.
    totals = np.maximum(networks.run_totals() - 1, run_prior)
    less_one = np.log([networks.shapes, np.maximum(networks.shapes - 1, prior)]) - np.log(totals)
    return np.concatenate([networks.log_means, *less_one])


class _HeldOut(Evidence):
    """Scores rows of the fitted table, each with its own counts taken out of its cluster."""

    def __init__(
        self,
        posterior: Posterior,
        networks: Networks,
        tables: Float[np.ndarray, " 3*cell"],
        rows: Int[np.ndarray, " row"],
    ) -> None:
        super().__init__(networks, posterior.table.codes[rows], 0, tables)
        self.posterior, self.rows = posterior, rows
        draw, slot = networks.clusters
        labels = flat(posterior.draws.labels)[np.ix_(draw, rows)]
        self.member: Bool[np.ndarray, "network row"] = labels == slot[:, None]

    @cached_property
    def own_cells(self) -> Int[np.ndarray, "family row"]:
        """The cells in which rows are counted, imputed values included, if they are members."""
        networks, width = self.networks, self.codes.shape[1]
        draws, place = np.unique(networks.clusters.draw, return_inverse=True)
        pairs = np.repeat(draws, len(self.rows)), np.tile(self.rows, len(draws))
        filled = completed_rows(self.posterior, *pairs, np.arange(width))
        tiles = filled.reshape(len(draws), -1, width)
        cells = cells_in_tiles(networks.strides, place.repeat(width), tiles)
        cells += networks.offsets.reshape(-1, 1)
        return cells

    def known_cells(self, rows: Int[np.ndarray, " row"]) -> Int[np.ndarray, "network child row"]:
        cells = super().known_cells(rows)
        cells += 2 * len(self.networks.shapes) * self.member[:, None, rows]
        return cells

    def redirect(
        self,
        cells: Int[np.ndarray, "table row state"],
        family: Int[np.ndarray, " table"],
        rows: Int[np.ndarray, " row"],
    ) -> Int[np.ndarray, "table row state"]:
        networks, width = self.networks, self.codes.shape[1]
        table, row = np.nonzero(self.member[:, rows].take(family // width, axis=0))
        family, read = family[table], cells[table, row]
        own = self.own_cells[family, rows[row]][:, None]
        levels = networks.levels[family % width, None]
        run = own - (own - networks.offsets.take(family)[:, None]) % levels
        variant = ((read >= run) & (read < run + levels)).astype(int) + (read == own)
        cells = cells.copy()
        cells[table, row] = read + variant * len(networks.shapes)
        return cells


@dataclass(frozen=True, eq=False)
class ComposedPosterior(Posterior):
    """A posterior with the user's model, which is code, so no file or pickle keeps it."""

    model: ComposedModel | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"model": None}


def own_labels(posterior: Posterior) -> Int[np.ndarray, "chain draw row"]:
    """The MCMC's labels for a composed fit, and otherwise the clusters' ranks by size."""
    labels, slots = posterior.draws.labels, posterior.state.get(SLOT_NUMBERS)
    return labels if slots is None else np.take_along_axis(slots, labels, -1)


def slot_probabilities(
    posterior: Posterior, codes: Int[np.ndarray, "row column"], seed: int
) -> Float[np.ndarray, "chain draw row slot"]:
    """The probability of each of a composed model's slots for new rows, in each draw."""
    if SLOT_NUMBERS not in posterior.state:
        raise ValueError(
            "slot_probabilities needs the slots of a model with dm.DAGMixtureBlock, which "
            "dm.Fit.from_mcmc records, and this fit has none. Use fit.membership(rows)."
        )
    slots, predictive = flat(posterior.state[SLOT_NUMBERS]), Predictive(posterior, None, seed)
    shape = len(slots), len(codes), posterior.state["parents"].shape[1]
    require_memory(
        8 * math.prod(shape),
        f"the slot probabilities of {len(codes):,} rows",
        "Pass fewer rows at a time.",
    )
    scores = np.full(shape, -np.inf)
    log_sizes = np.log(cluster_sizes(posterior)[predictive.clusters])
    for place, rows, joint in predictive.log_joints(codes):
        draw, cluster = predictive.clusters.take(place)
        rescale = log_sizes[place] - np.log(predictive.weights[place])
        scores[draw[:, None], rows, slots[draw, cluster, None]] = joint + rescale[:, None]
    warn_of_simulation(predictive.errors)
    chances = softmax(_with_empty_slots(posterior, codes, scores), -1)
    return chances.reshape(*posterior.draws.labels.shape[:2], *shape[1:])


def _with_empty_slots(
    posterior: Posterior,
    codes: Int[np.ndarray, "row column"],
    scores: Float[np.ndarray, "draw row slot"],
) -> Float[np.ndarray, "draw row slot"]:
    """The scores, with the weight of a new cluster shared by the empty slots, which have -inf."""
    empty = np.isneginf(scores)
    share = new_cluster_weights(posterior)[:, None] / np.maximum(empty.sum(-1), 1)
    new = np.log(share) + log_prob_in_new_cluster(posterior, codes)
    return np.where(empty, new[..., None], scores)


def site_log_likelihoods(
    posterior: Posterior, model: ComposedModel
) -> dict[str, Float[np.ndarray, "chain draw ..."]]:
    """log p(an observation | all other data, the other rows' labels, the parameters).

    Its row's label is summed out, given the row's cells and its other observations. So the
    reciprocal is the importance weight that removes this observation alone.
    """
    chains, draws, num_rows = posterior.draws.labels.shape
    sizes = [math.prod(shape) for shape in model.term_shapes.values()]
    result = np.empty((chains, draws, sum(sizes)))
    errors: list[float] = []
    for span in blocks(draws, chains * num_rows * model.num_slots):
        part = replace(posterior, draws=select(posterior.draws, span))
        slots = flat(posterior.state[SLOT_NUMBERS][:, span])
        scores = np.full((len(slots), num_rows, model.num_slots), -np.inf)
        for (draw, cluster), rows, found in held_out_scores(part, occupied(part), errors):
            scores[draw[:, None], rows, slots[draw, cluster, None]] = found
        scores = _with_empty_slots(part, posterior.table.codes, scores)
        places = ((chain, draw) for chain in range(chains) for draw in range(draws)[span])
        for place, weights in zip(places, scores, strict=True):
            result[place] = _label_summed_out(weights, model.terms(*place))[: sum(sizes)]
    warn_of_simulation(errors)
    parts = np.split(result, np.cumsum(sizes)[:-1], -1)
    return {
        name: values.reshape(chains, draws, *shape)
        for (name, shape), values in zip(model.term_shapes.items(), parts, strict=True)
    }


def _label_summed_out(
    log_weights: Float[np.ndarray, "row slot"], terms: DrawTerms
) -> Float[np.ndarray, " term"]:
    """Each observation's log likelihood, mixed over its row's slots given everything else."""
    by_slot = np.asarray(terms.by_slot, float)
    own = np.maximum(by_slot - by_slot.max(0), LEAST_LOG_TERM)
    joint = log_weights.T + [np.bincount(terms.rows, slot, len(log_weights)) for slot in own]
    others = joint[:, terms.rows] - own
    return log_sum_exp(others + np.asarray(terms.unscaled, float), 0) - log_sum_exp(others, 0)
