"""A study's effect in each subgroup: among the members of its matched cluster, draw by draw."""

import numpy as np
from jaxtyping import Float

from numpyro_dagmix._effects.study.posterior import StudyPosterior
from numpyro_dagmix._effects.study.subjects import effects_in_own_cluster
from numpyro_dagmix._summaries.subgroups import subgroup_draws
from numpyro_dagmix._xla.memory import blocks


def effect_draws(study: StudyPosterior) -> Float[np.ndarray, "draw subgroup"]:
    """The members' average effect, with any survey weights; 0 where a draw lacks the subgroup."""

    def compute() -> np.ndarray:
        subgroups, effects = subgroup_draws(study.mixture), effects_in_own_cluster(study)
        totals = np.zeros(subgroups.held.shape)
        for span in blocks(len(totals), len(effects)):
            labels, own = subgroups.labels(span), effects[:, span].T
            for number in range(subgroups.count):
                totals[span, number] = np.where(labels == number, own, 0) @ subgroups.row_weights
        return totals / np.maximum(subgroups.sizes, 1e-300)

    return study.mixture.remember("subgroup effects", compute)
