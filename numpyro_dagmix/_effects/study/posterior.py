"""What every question about a study starts from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from numpyro_dagmix._effects.study.comparison import Comparison
from numpyro_dagmix._effects.study.covariates import Covariates
from numpyro_dagmix._model.draws import select
from numpyro_dagmix._model.outcome import Parameters
from numpyro_dagmix._summaries.posterior import Posterior


class OutcomeDraws(NamedTuple):
    """Slots are numbered as in the mixture's draws. The names are part of the file format."""

    coefficients: Float[np.ndarray, "chain draw 2 feature"]
    clusters: Float[np.ndarray, "chain draw 2 slot"]  # a and d; an empty slot's are from the prior
    scales: Float[np.ndarray, "chain draw 4"]  # of beta, gamma, a and d
    factors: Int[np.ndarray, "chain draw product 3"]
    parts: Int[np.ndarray, "chain draw product"]
    weights: Float[np.ndarray, "chain draw product"]
    noise: Float[np.ndarray, "chain draw 2"]
    thresholds: Float[np.ndarray, "chain draw threshold"]


@dataclass(frozen=True, eq=False)
class StudyPosterior:
    mixture: Posterior  # it also holds the run's settings and the mixture's last state
    comparison: Comparison
    covariates: Covariates
    draws: OutcomeDraws
    state: Parameters  # the regression's last, chain first
    notices: tuple[str, ...]  # of the table and the question, known before sampling

    def select(self, kept: slice) -> "StudyPosterior":
        mixture = replace(self.mixture, draws=select(self.mixture.draws, kept))
        draws = OutcomeDraws._make(array[:, kept] for array in self.draws)
        return replace(self, mixture=mixture, draws=draws)


def to_outcome_draws(
    parameters: Parameters,
    slots: Int[np.ndarray, "chain draw row"],
    labels: Int[np.ndarray, "chain draw row"],
    num_features: int,
    num_kept: int,
) -> OutcomeDraws:
    """`slots` are the labels as the sampler numbers them, and `labels` as the draws do."""
    shared, own = np.split(np.asarray(parameters.coefficients), [num_features], -1)
    clusters = np.empty((*labels.shape[:2], 2, num_kept))
    for index in np.ndindex(labels.shape[:2]):
        source = np.full(num_kept, np.bincount(slots[index], minlength=own.shape[-1]).argmin())
        source[labels[index]] = slots[index]
        clusters[index] = own[index][:, source]
    factors, parts, weights = parameters.products
    arrays = shared, clusters, parameters.scales[..., 0, :4], factors, parts, weights
    return OutcomeDraws._make(
        np.asarray(array, np.float32 if array.dtype.kind == "f" else np.int16)
        for array in (*arrays, parameters.noise, parameters.thresholds)
    )


def join(parts: Sequence[OutcomeDraws]) -> OutcomeDraws:
    """As `draws.join`."""
    slots = np.arange(max(part.clusters.shape[-1] for part in parts))
    wide = [part._replace(clusters=part.clusters.take(slots, -1, mode="clip")) for part in parts]
    return OutcomeDraws._make(np.concatenate(arrays, 1) for arrays in zip(*wide, strict=True))
