"""The effect in the cluster of a subject who was not in the fitted table."""

import numpy as np
from jaxtyping import Int

from numpyro_dagmix._posterior.evidence import warn_of_simulation
from numpyro_dagmix._posterior.prediction import Predictive
from numpyro_dagmix._posterior.ragged import chunks, distinct_rows
from numpyro_dagmix._posterior.summaries import Contrasts, Summary, summarise_mixture

BLOCK_WEIGHTS = 2**24


def summarise_new_subjects(
    predictive: Predictive,
    codes: Int[np.ndarray, "row column"],
    existing: Contrasts,
    fresh: Contrasts,
    ratio: bool,
) -> Summary:
    """For each row, mix the effects in existing clusters and `fresh` ones from the prior."""
    example, kind = distinct_rows(codes)
    contrasts = Contrasts(*map(np.concatenate, zip(existing, fresh, strict=True)))
    num_existing, num_fresh, parts = len(existing.value), len(fresh.value), []
    for span in chunks(max(1, len(example)), BLOCK_WEIGHTS / len(contrasts.value)):
        rows = codes[example[span]]
        weights = np.empty((len(rows), len(contrasts.value)))
        new = predictive.log_joint_new(rows) - np.log(max(1, num_fresh))
        weights[:, num_existing:] = new[:, None]
        for place, which, joint in predictive.log_joints(rows):
            weights[which, place] = joint.T
        weights -= weights.max(1, keepdims=True)
        np.exp(weights, out=weights)
        weights /= weights.sum(1, keepdims=True)
        parts.append(summarise_mixture(contrasts, weights, ratio))
    warn_of_simulation(predictive.errors)
    return {name: np.concatenate([part[name] for part in parts])[kind] for name in parts[0]}
