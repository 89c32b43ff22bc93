"""Each row's log likelihood in each draw, in the form that leave-one-out needs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array
from scipy.special import softmax

from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._model.target import select
from numpyro_dagmix._numpyro.row_terms import ComposedModel, Terms
from numpyro_dagmix._posterior.networks.batches import Clusters, Networks
from numpyro_dagmix._posterior.networks.evidence import (
    Evidence,
    gap_patterns,
    log_sum_exp,
    warn_of_simulation,
)
from numpyro_dagmix._posterior.summaries.counting import (
    cluster_sizes,
    completed_rows,
    network_blocks,
    occupied,
)
from numpyro_dagmix._posterior.summaries.prediction import (
    Predictive,
    log_prob_in_new_cluster,
    new_cluster_weights,
)
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import blocks, chunks, flat, require_memory

BLOCK_VALUES = 2**23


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
    for clusters, rows, scores in held_out_scores(posterior, errors):
        draws, first = np.unique(clusters.draw, return_index=True)
        place = np.ix_(draws, rows)
        total[place] = np.logaddexp(total[place], np.logaddexp.reduceat(scores, first))
    warn_of_simulation(errors)
    if not posterior.run.known_groups:
        total -= np.log(len(codes) - 1 + alpha)[:, None]
    return total.reshape(posterior.draws.labels.shape)


def held_out_scores(
    posterior: Posterior, errors: list[float]
) -> Iterator[tuple[Clusters, Int[np.ndarray, " row"], Float[np.ndarray, "network row"]]]:
    """Blocks of log(a cluster's size times a row's probability in it), both without that row.

    `errors` collects those of any simulated sums.
    """
    known_groups, sizes = posterior.run.known_groups, cluster_sizes(posterior)
    order = np.concatenate(gap_patterns(posterior.table.codes))
    for _, networks in network_blocks(posterior, occupied(posterior)):
        tables = _tables_less_one(posterior, networks)
        for span in chunks(len(order), BLOCK_VALUES / networks.sizes.size):
            evidence = _HeldOut(posterior, networks, tables, order[span])
            scores = evidence.log_prob()
            errors += evidence.errors
            others = sizes[networks.clusters][:, None] - evidence.member
            with np.errstate(divide="ignore"):
                scores += np.log(evidence.member if known_groups else others, dtype=float)
            yield networks.clusters, order[span], scores


def _tables_less_one(posterior: Posterior, networks: Networks) -> Float[np.ndarray, " 3*cell"]:
    """Log mean tables: as they are; less a row in the cell's run; less a row in the cell itself."""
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
        filled = filled.reshape(len(draws), -1, width).swapaxes(1, 2).astype(np.int32, order="C")
        # Each network's strides are pointed at the rows as its own draw completed them.
        strides = networks.strides.tocoo()
        where = strides.row, place[strides.row // width] * width + strides.col
        shape = networks.sizes.size, len(draws) * width
        by_draw = csr_array((strides.data, where), shape, dtype=np.int32)
        cells = by_draw @ filled.reshape(-1, len(self.rows))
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
        offset, levels = (
            networks.offsets.take(family)[:, None],
            networks.levels[family % width, None],
        )
        run = own - (own - offset) % levels
        variant = ((read >= run) & (read < run + levels)).astype(int) + (read == own)
        cells = cells.copy()
        cells[table, row] = read + variant * len(networks.shapes)
        return cells


# The state's entry for each cluster's slot, by (chain, draw, cluster); -1 past the last cluster.
SLOT_NUMBERS = "slot_numbers"
_LEAST = -1e10  # nats. A sum with such a term still resolves the others in float64.


@dataclass(frozen=True, eq=False)
class ComposedPosterior(Posterior):
    """The model is code, so neither a file nor a pickle keeps it."""

    model: ComposedModel | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"model": None}


def own_labels(posterior: Posterior) -> Int[np.ndarray, "chain draw row"]:
    """The MCMC's labels for a composed fit, and otherwise the clusters' ranks by size."""
    labels, slots = posterior.draws.labels, posterior.state.get(SLOT_NUMBERS)
    return labels if slots is None else np.take_along_axis(slots, labels, -1)


def slot_probabilities(
    posterior: Posterior, codes: Int[np.ndarray, "row column"], seed: int
) -> Float[np.ndarray, "chain draw row slot"]:
    """p(a new row's slot | its cells, the draw)."""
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
    """The empty slots, whose scores are -inf, share the weight of a new cluster equally."""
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
        for (draw, cluster), rows, found in held_out_scores(part, errors):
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
    log_weights: Float[np.ndarray, "row slot"], terms: Terms
) -> Float[np.ndarray, " term"]:
    by_slot = np.asarray(terms.by_slot, float)
    best = by_slot.max(0)
    own = np.maximum(by_slot - best, _LEAST)
    joint = log_weights.T + [np.bincount(terms.rows, slot, len(log_weights)) for slot in own]
    return best + log_sum_exp(joint, 0)[terms.rows] - log_sum_exp(joint[:, terms.rows] - own, 0)
