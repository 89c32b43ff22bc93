"""A composed fit by the slots of its model: each row's chances of them, and sums over those."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from numpyro_dagmix._errors import whole_number
from numpyro_dagmix._model.target import select
from numpyro_dagmix._queries.networks.marginals import Simulation, log_sum_exp
from numpyro_dagmix._queries.observed import Observed
from numpyro_dagmix._queries.prediction import cluster_scores
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import blocks, flat, require_memory

if TYPE_CHECKING:  # NumPyro is slow to import
    from numpyro_dagmix._numpyro.row_terms import ComposedModel, DrawTerms

# The state's entry for each cluster's slot, by (chain, draw, cluster); -1 past the last cluster.
SLOT_NUMBERS = "slot_numbers"
LEAST_LOG_TERM = -1e10  # a sum with such a term still resolves the others in float64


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
    posterior: Posterior, rows: Observed, seed: int
) -> Float[np.ndarray, "chain draw row slot"]:
    """The probability of each of a composed model's slots for new rows, in each draw."""
    if SLOT_NUMBERS not in posterior.state:
        raise ValueError(
            "slot_probabilities needs the slots of a model with dm.DAGMixtureBlock, which "
            "dm.Fit.from_mcmc records, and this fit has none. Use fit.membership(rows)."
        )
    shape = *posterior.draws.labels.shape[:2], len(rows.codes), posterior.state["parents"].shape[1]
    require_memory(
        8 * math.prod(shape),
        f"the slot probabilities of {len(rows.codes):,} rows",
        "Pass fewer rows at a time.",
    )
    simulation = Simulation(whole_number(seed, "seed", 0), math.prod(shape[:2]))
    scores = cluster_scores(posterior, rows, simulation)
    simulation.warn_if_used()
    slots = flat(posterior.state[SLOT_NUMBERS])
    return softmax(_in_model_slots(scores, slots, shape[3]), -1).reshape(shape)


def _in_model_slots(
    scores: Float[np.ndarray, "draw row cluster+1"],
    slots: Int[np.ndarray, "draw cluster"],
    num_slots: int,
) -> Float[np.ndarray, "draw row slot"]:
    """`cluster_scores` by the model's slots. The empty ones share the weight of a new cluster."""
    found = np.full((*scores.shape[:2], num_slots), -np.inf)
    draw, cluster = np.nonzero(slots >= 0)
    found[draw, :, slots[draw, cluster]] = scores[draw, :, cluster]
    empty = np.isneginf(found)
    new = scores[..., -1:] - np.log(np.maximum(empty.sum(-1, keepdims=True), 1))
    return np.where(empty, new, found)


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
    simulation = Simulation(0, chains * draws)
    for span in blocks(draws, chains * num_rows * model.num_slots):
        part = replace(posterior, draws=select(posterior.draws, span))
        slots = flat(posterior.state[SLOT_NUMBERS][:, span])
        scores = _in_model_slots(cluster_scores(part, None, simulation), slots, model.num_slots)
        places = ((chain, draw) for chain in range(chains) for draw in range(draws)[span])
        for place, weights in zip(places, scores, strict=True):
            result[place] = _label_summed_out(weights, model.terms(*place))[: sum(sizes)]
    simulation.warn_if_used()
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
