"""An effect in each cluster of each draw, and in groups of the subjects."""

from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from numpyro_dagmix._queries.effects import summaries
from numpyro_dagmix._queries.effects.questions import Question
from numpyro_dagmix._queries.effects.risks import Risks, interventional_risks, relevant_columns
from numpyro_dagmix._queries.effects.summaries import Changes, Summary, contrast, on_grid, pool
from numpyro_dagmix._queries.matching import NO_SUBGROUP
from numpyro_dagmix._queries.monte_carlo import Averages
from numpyro_dagmix._queries.networks.batches import Clusters
from numpyro_dagmix._queries.subgroups import SubgroupDraws, plausible_draws
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import blocks, flat


def cluster_contrasts(
    posterior: Posterior,
    clusters: Clusters,
    question: Question,
    ratio: bool,
    rng: np.random.Generator,
) -> tuple[Risks, Changes]:
    """Both arms' risks in each cluster, and their difference or ratio."""
    path = relevant_columns(posterior, clusters, question) @ question.contrasted
    # With no path a difference is 0, but the risk still enters a ratio of averages.
    risks = interventional_risks(posterior, clusters, question, rng, None if ratio else path)
    risks.drawn[~path, 0] = risks.drawn[~path, 1]
    value, mean = contrast(risks.drawn, ratio), contrast(risks.mean, False)
    return risks, Changes(value, np.where(path, mean, 0), path, risks.contrast_variance)


class EffectDraws:
    """One question's effect in some `clusters` of the draws, and in groups of their subjects.

    The `subgroups` may be those of another run on the same table.
    """

    def __init__(
        self,
        posterior: Posterior,
        clusters: Clusters,
        subgroups: SubgroupDraws,
        question: Question,
        ratio: bool,
        seed: int,
    ) -> None:
        self.posterior, self.question, self.ratio, self.seed = posterior, question, ratio, seed
        self.subgroups = subgroups
        rng = np.random.default_rng(seed)
        self.risks, contrasts = cluster_contrasts(posterior, clusters, question, ratio, rng)
        # These two are by draw and slot.
        self.grid = Changes(*(on_grid(posterior, clusters, part) for part in contrasts))
        self._drawn_risks = on_grid(posterior, clusters, self.risks.drawn)

    def pooled(self, shares: Float[np.ndarray, "draw slot group"]) -> Changes:
        """The effect by (group, draw), from how each group is spread over the clusters."""
        path = pool(shares != 0, self.grid.path) > 0
        value = np.where(path, contrast(pool(shares, self._drawn_risks), self.ratio), self.ratio)
        mean, variance = pool(shares, self.grid.mean), pool(shares**2, self.grid.variance)
        return Changes(value, mean, path, variance)

    def traces(
        self, shares: Float[np.ndarray, "draw slot group"]
    ) -> Float[np.ndarray, "chain draw group"]:
        """The drawn effect in each group, from how it is spread over the clusters."""
        return self.pooled(shares).value.T.reshape(*self.posterior.draws.labels.shape[:2], -1)

    @cached_property
    def parts(self) -> Float[np.ndarray, "draw slot subgroup"]:
        """How each subgroup is divided among each draw's clusters."""
        return self.parts_of(self.subgroups)

    def parts_of(self, subgroups: SubgroupDraws) -> Float[np.ndarray, "draw slot subgroup"]:
        """`parts` for the subgroups of any division."""
        own = subgroups.posterior.draws is self.posterior.draws
        return subgroups.parts() if own else subgroups.parts_in(self.posterior)

    @property
    def held(self) -> Bool[np.ndarray, "draw subgroup"]:
        """The draws that have an effect for each subgroup."""
        return self.parts.sum(1) > 0

    def averages(self, shares: Float[np.ndarray, "draw slot group"]) -> Averages:
        """Each group's mean difference in risk, with its Monte Carlo error."""
        pooled, shape = self.pooled(shares), (*self.posterior.draws.labels.shape[:2], -1)
        means, values, total = (
            x.reshape(shape) for x in (pooled.mean.T, pooled.value.T, shares.sum(1))
        )
        return Averages.of_draws(means, (values - means) ** 2, total > 0)

    def of_rows(self, rows: np.ndarray | slice) -> pd.DataFrame:
        """The summary of the effect for some rows of the fitted table."""
        labels, parts = flat(self.posterior.draws.labels)[:, rows], []
        draws = plausible_draws(self.posterior)
        first = draws * self.grid.value.shape[1]
        for span in blocks(labels.shape[1], 8 * len(labels)):
            own = np.ascontiguousarray(labels[draws, span].T) + first
            contrasts = Changes(*(part.take(own) for part in self.grid))
            parts.append(summaries.summarise(contrasts, self.ratio))
        return self.frame(summaries.joined(parts), self.posterior.table.index[rows])

    def by_group(
        self, shares: Float[np.ndarray, "draw slot group"], index: pd.Index
    ) -> pd.DataFrame:
        """The summaries that `Effect` describes, over the draws in which each group has shares."""
        return self.summary(self.pooled(shares), shares.sum(1).T > 0, index)

    def summary(
        self, contrasts: Changes, held: Bool[np.ndarray, "item draw"], index: pd.Index
    ) -> pd.DataFrame:
        """A row for each item of the contrasts, from the draws that hold it."""
        parts = [
            summaries.summarise(Changes(*(part[None, item, own] for part in contrasts)), self.ratio)
            for item, own in enumerate(held)
        ]
        return self.frame(summaries.joined(parts), index)

    def frame(self, summary: Summary, index: pd.Index) -> pd.DataFrame:
        """Those of the summaries that suit this effect's scale, as a data frame."""
        names = ["median"] if self.ratio else ["mean", "sd"]
        names += ["lower", "upper", "p_positive", "p_zero"]
        names += ["mc_error"] if self.risks.simulated.any() else []
        return pd.DataFrame({name: summary[name] for name in names}, index.copy())


def subgroup_effects(subgroups: SubgroupDraws, question: Question) -> Averages:
    """The difference in each subgroup, in `Question.unit`s. Clusters in none take no work."""
    clusters = Clusters(*np.nonzero(subgroups.subgroup_of != NO_SUBGROUP))
    draws = EffectDraws(subgroups.posterior, clusters, subgroups, question, ratio=False, seed=0)
    return draws.averages(draws.parts / question.unit(subgroups.posterior.table))
