"""Answers about a composed fit, in the slots of the MCMC's own labels."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from numpyro_dagmix._model.draws import select
from numpyro_dagmix._networks.evidence import log_sum_exp, warn_of_simulation
from numpyro_dagmix._numpyro.composed import ComposedModel
from numpyro_dagmix._numpyro.row_terms import Terms
from numpyro_dagmix._summaries.likelihood import held_out_scores
from numpyro_dagmix._summaries.networks import cluster_sizes
from numpyro_dagmix._summaries.posterior import Posterior
from numpyro_dagmix._summaries.prediction import (
    Predictive,
    log_prob_in_new_cluster,
    new_cluster_weights,
)
from numpyro_dagmix._xla.memory import blocks, require_memory
from numpyro_dagmix._xla.ragged import flat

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
