"""A causal contrast in each subgroup, from the graph of its matched cluster in each draw."""

import numpy as np
from jaxtyping import Float

from numpyro_dagmix._effects.graphs.interventions import interventional_risks, relevant_columns
from numpyro_dagmix._effects.graphs.questions import Question
from numpyro_dagmix._effects.graphs.summaries import contrast, on_grid, pool
from numpyro_dagmix._networks.batches import Clusters
from numpyro_dagmix._summaries.matching import NO_SUBGROUP
from numpyro_dagmix._summaries.monte_carlo import Averages
from numpyro_dagmix._summaries.subgroups import SubgroupDraws


def effect_averages(
    subgroups: SubgroupDraws,
    means: Float[np.ndarray, "subgroup draw"],
    drawn: Float[np.ndarray, "subgroup draw"],
) -> Averages:
    """The subgroups' effects, from their values at the mean tables and at tables that are drawn."""
    given = means.T, (drawn - means).T ** 2, subgroups.held
    return Averages.of_draws(*map(subgroups.by_chain, given))


def subgroup_effects(subgroups: SubgroupDraws, question: Question) -> Averages:
    """The difference in risk in each subgroup, with no work on the clusters that are in none."""
    posterior = subgroups.posterior
    clusters = Clusters(*np.nonzero(subgroups.subgroup_of != NO_SUBGROUP))
    path = relevant_columns(posterior, clusters, question) @ question.contrasted
    risks = interventional_risks(posterior, clusters, question, np.random.default_rng(0), path)
    means, drawn = (
        pool(subgroups.parts(), on_grid(posterior, clusters, contrast(values, ratio=False)))
        for values in (risks.mean, risks.drawn)
    )
    return effect_averages(subgroups, means, drawn)
