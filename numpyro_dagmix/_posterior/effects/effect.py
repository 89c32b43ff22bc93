"""The posterior of one causal contrast."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from numpyro_dagmix._errors import warn
from numpyro_dagmix._posterior.effects import identification
from numpyro_dagmix._posterior.effects.interventions import (
    Risks,
    cluster_effects,
    conditional_effects,
    effect_averages,
    interventional_risks,
    relevant_columns,
    simulation_warning,
)
from numpyro_dagmix._posterior.effects.questions import Question
from numpyro_dagmix._posterior.effects.summaries import (
    Contrasts,
    Summary,
    cluster_shares,
    contrast,
    on_grid,
    pool,
    summarise,
    table_shares,
)
from numpyro_dagmix._posterior.networks.batches import Clusters
from numpyro_dagmix._posterior.summaries.counting import occupied
from numpyro_dagmix._posterior.summaries.partition import check_cluster
from numpyro_dagmix._posterior.summaries.prediction import Predictive, empty_slots
from numpyro_dagmix._posterior.summaries.profiles import labelled
from numpyro_dagmix._posterior.summaries.subgroups import subgroup_draws
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._table.encode import encode_rows
from numpyro_dagmix._xla.arrays import blocks, flat, require_memory

# How many prior draws stand for the effect in a cluster that has no rows yet.
PRIOR_DRAWS = 500
DIRECTIONS = {
    "fixed": "fixed by the constraints",
    "averaged": "not fixed by the constraints, so averaged over",
    "excluded": "the constraints allow no path, so there is no effect",
}


class Effect:
    """The posterior of a causal effect, as `Fit.causal_effect` returns it.

    In each draw a subject's effect is that of its cluster. Summaries are data frames with
    ``mean``, ``sd``, ``lower`` and ``upper`` (the central 95%), ``p_positive`` (the probability
    that the risk rises) and ``p_zero`` (that no directed path exists). Ratios have a ``median``
    in place of ``mean`` and ``sd``, which need not exist. If any sum had to be simulated,
    ``mc_error`` is the standard error that this adds to the mean difference. If the table has
    survey weights, they weight each average over subjects.

    Attributes:
        description: What is estimated, in a sentence.
        direction: ``"fixed"`` if the constraints keep the outcome from causing the treatment,
            ``"averaged"`` if they do not, and ``"excluded"`` if they allow no effect.
        p_no_path: The probability of no directed path from treatment to outcome, averaged over
            subjects.
        warnings: Reasons for care, in sentences. They are also raised as warnings.
    """

    def __init__(
        self,
        posterior: Posterior,
        question: Question,
        ratio: bool,
        seed: int,
        one_group: Callable[[], Any],
        _preface: str = "",
    ) -> None:
        self._posterior, self._question, self._ratio = posterior, question, ratio
        self._seed, self._one_group = seed, one_group
        clusters = occupied(posterior)
        risks, contrasts = self._evaluate(clusters, np.random.default_rng(seed))
        self._risks = on_grid(posterior, clusters, risks.drawn)
        self._grid = Contrasts(*(on_grid(posterior, clusters, part) for part in contrasts))
        self._simulated = bool(risks.simulated.any())
        self._prior_share = prior_share = identification.prior_shares(posterior, question, risks)
        self._overlap = identification.overlap(posterior, question, prior_share)

        self.description = question.describe(posterior.table, ratio)
        if posterior.table.weights is not None:
            self.description += " Averages use the survey weights."
        self.direction = identification.direction(posterior, question.contrasted, question.outcome)
        self.p_no_path = min(1.0, float(pool(table_shares(posterior), ~self._grid.path).mean()))
        sentences = simulation_warning(risks, risks.contrast_variance)
        sentences += identification.tier_warnings(posterior, question)
        if self.direction == "averaged":
            sentences += identification.direction_warnings(
                posterior, question.contrasted, question.outcome
            )
        if self.direction != "excluded":
            sentences += identification.prior_warnings(posterior, prior_share, self._overlap)
            sentences += identification.shrinkage_warnings(
                posterior, question.contrasted, question.outcome, self.p_no_path
            )
        self.warnings = tuple(_preface + sentence for sentence in sentences)
        for sentence in self.warnings:
            warn(sentence)

    def by_subject(self) -> pd.DataFrame:
        """The effect for each row of the fitted table, whose cells all inform its cluster."""
        return self._by_subject.copy()

    def by_cluster(self) -> pd.DataFrame:
        """The effect averaged over the subjects of each cluster of `Fit.partition`."""
        pooled = self._pooled(cluster_shares(self._posterior))
        return self._frame(summarise(pooled, self._ratio), self._overlap.index)

    def by_subgroup(self) -> pd.DataFrame:
        """The effect in the graph of each of `Fit.subgroups`, over the draws that hold it.

        For a difference, ``mc_error`` is the standard error of ``mean`` from the finite run.
        """
        subgroups = subgroup_draws(self._posterior)
        pooled = self._pooled(subgroups.parts())
        rows = [
            self._frame(
                summarise(Contrasts(*(part[None, number, held] for part in pooled)), self._ratio),
                pd.Index([number], name="subgroup"),
            )
            for number, held in enumerate(subgroups.held.T)
        ]
        if self._ratio:
            return pd.concat(rows)
        errors = effect_averages(subgroups, pooled.mean, pooled.value).error
        return pd.concat(rows).assign(mc_error=errors)

    def average(self) -> pd.DataFrame:
        """The effect averaged over all subjects, in one row. A ratio compares average risks."""
        pooled = self._pooled(table_shares(self._posterior))
        return self._frame(summarise(pooled, self._ratio), pd.Index(["average"]))

    def compare_clusters(self, first: int = 0, second: int = 1) -> pd.DataFrame:
        """The effect in one cluster less that in another (for ratios, divided by it), in one row.

        ``p_positive`` is the probability that the first is larger.
        """
        check_cluster(first, len(self._overlap), "first")
        check_cluster(second, len(self._overlap), "second")
        if first == second:
            raise ValueError(f"first and second are both cluster {first}. Name two clusters.")
        shares = cluster_shares(self._posterior)[..., [first, second]]
        gap = self._pooled(shares[..., :1] - shares[..., 1:])
        if self._ratio:
            pair = self._pooled(shares).value
            gap = gap._replace(value=np.where(gap.path, pair[:1] / pair[1:], 1.0))
        label = f"{first} {'/' if self._ratio else '-'} {second}"
        return self._frame(summarise(gap, self._ratio), pd.Index([label]))

    def for_new_subjects(
        self,
        rows: Any,
        *,
        estimand: Literal["cluster", "conditional"] = "cluster",
        max_draws: int | None = None,
    ) -> pd.DataFrame:
        """The effect for subjects who were not in the table, from baseline covariates alone.

        Unlike in `by_subject`, a subject's treatment and outcome play no part.

        Args:
            rows: The covariates, by name. Missing cells and absent columns are summed out.
            estimand: ``"cluster"`` is the effect in the subject's cluster, and its interval
                includes the doubt about which cluster that is. ``"conditional"`` is the average
                effect among all who share these covariates, which may also modify the effect
                within a cluster.
            max_draws: Use at most this many draws, evenly spaced, to save time.
        """
        if estimand not in ("cluster", "conditional"):
            raise ValueError(f'estimand must be "cluster" or "conditional"; got {estimand!r}.')
        posterior, question, ratio = self._posterior, self._question, self._ratio
        predictive = Predictive(posterior, max_draws, self._seed)
        codes, index = encode_rows(posterior.table, rows)
        risks, fresh = self._in_new_cluster
        sentences = identification.covariate_warnings(
            posterior, question, codes.max(0, initial=-1) >= 0
        )
        if predictive.new_weight and not len(fresh.value):
            sentences.append(
                "No draw kept a graph for a new cluster, so these effects assume that each "
                "subject joins an existing one. Fit again with dm.fit, which adds cluster slots."
            )
        for sentence in sentences + simulation_warning(risks, risks.contrast_variance):
            warn(sentence)
        codes = np.where(question.cases[0] >= 0, np.int8(-1), codes)
        existing = Contrasts(*(part[predictive.clusters] for part in self._grid))
        if estimand == "cluster":
            return self._frame(cluster_effects(predictive, codes, existing, fresh, ratio), index)
        prior = risks.drawn, fresh.path
        summary = conditional_effects(predictive, codes, question, existing.path, prior, ratio)
        return self._frame(summary, index).drop(columns="mc_error", errors="ignore")

    def overlap(self) -> pd.DataFrame:
        """Whether each cluster has subjects under both treatments.

        ``treated`` and ``control`` count subjects with an observed outcome at the two levels
        compared. ``prior_share`` runs from 0, where the data decide the effect, to 1, where the
        prior does.
        """
        return self._overlap.copy()

    def one_group(self) -> "Effect":
        """The same effect if everyone shared one network. The first call fits that model."""
        fit, asked = self._one_group(), (self._question, self._ratio, self._seed)
        return Effect(fit._posterior, *asked, fit.one_group, "In the one-group model: ")

    def draws(self) -> xr.DataArray:
        """Every subject's effect in every draw, with dimensions (chain, draw, subject)."""
        labels = self._posterior.draws.labels
        require_memory(
            8 * labels.size,
            "every subject's effect in every draw",
            "Use effect.by_subject(), effect.by_cluster() or effect.average().",
        )
        values = np.take_along_axis(self._grid.value, flat(labels), 1).reshape(labels.shape)
        chains, draws = map(range, labels.shape[:2])
        index = self._posterior.table.index
        return labelled(values, "effect", chain=chains, draw=draws, subject=index)

    def __repr__(self) -> str:
        average = self.average()
        by_subgroup = self.by_subgroup()[average.columns].rename(index="subgroup {}".format)
        both = pd.concat([average, by_subgroup])
        return "\n".join(
            [
                self.description,
                both.to_string(float_format="{:.3f}".format, max_rows=20),
                f"A subject's probability of no directed path, on average: {self.p_no_path:.2f}. "
                f"Direction: {DIRECTIONS[self.direction]}.",
                *(f"Warning: {sentence}" for sentence in self.warnings),
            ]
        )

    def _average_draws(self) -> Float[np.ndarray, "chain draw"]:
        values = self._pooled(table_shares(self._posterior)).value
        return values.reshape(self._posterior.draws.labels.shape[:2])

    def _cluster_draws(self) -> Float[np.ndarray, "chain draw cluster"]:
        values = self._pooled(cluster_shares(self._posterior)).value
        return values.T.reshape(*self._posterior.draws.labels.shape[:2], -1)

    def _subgroup_gaps(self, first: int, second: int) -> Float[np.ndarray, " draw"]:
        """The effect in one subgroup less that in another, in the draws that hold both."""
        subgroups = subgroup_draws(self._posterior)
        values = self._pooled(subgroups.parts()[..., [first, second]]).value
        return (values[0] - values[1])[subgroups.held[:, [first, second]].all(1)]

    def _subgroup_overlap(self) -> pd.DataFrame:
        """As `overlap`, for subgroups. Their subjects are counted by their probabilities."""
        subgroups = subgroup_draws(self._posterior)
        arms = identification.arms(self._posterior, self._question)
        treated, control = (subgroups.membership[arm].sum(0).round().astype(int) for arm in arms)
        prior_share = pool(subgroups.parts(), self._prior_share).sum(1) / subgroups.held.sum(0)
        return pd.DataFrame({"treated": treated, "control": control, "prior_share": prior_share})

    def _evaluate(self, clusters: Clusters, rng: np.random.Generator) -> tuple[Risks, Contrasts]:
        posterior, question = self._posterior, self._question
        path = relevant_columns(posterior, clusters, question) @ question.contrasted
        # With no path a difference is 0, but the risk still enters a ratio of averages.
        risks = interventional_risks(
            posterior, clusters, question, rng, None if self._ratio else path
        )
        risks.drawn[~path, 0] = risks.drawn[~path, 1]
        value, mean = contrast(risks.drawn, self._ratio), contrast(risks.mean, False)
        return risks, Contrasts(value, np.where(path, mean, 0), path, risks.contrast_variance)

    @cached_property
    def _in_new_cluster(self) -> tuple[Risks, Contrasts]:
        clusters = empty_slots(self._posterior, PRIOR_DRAWS)
        if self._posterior.run.known_groups:
            clusters = clusters.take(slice(0))
        return self._evaluate(clusters, np.random.default_rng([self._seed, 1]))

    def _pooled(self, shares: Float[np.ndarray, "draw slot group"]) -> Contrasts:
        grid = self._grid
        path = pool(shares != 0, grid.path) > 0
        value = contrast(pool(shares, self._risks), self._ratio)
        return Contrasts(
            np.where(path, value, float(self._ratio)),
            pool(shares, grid.mean),
            path,
            pool(shares**2, grid.variance),
        )

    @property
    def _centre(self) -> str:
        return "median" if self._ratio else "mean"

    @property
    def _outcome_words(self) -> str:
        return self._question.event(self._posterior.table)

    @cached_property
    def _by_subject(self) -> pd.DataFrame:
        return self._of_rows(slice(None))

    def _of_rows(self, rows: np.ndarray | slice) -> pd.DataFrame:
        labels, parts = flat(self._posterior.draws.labels)[:, rows], []
        first = np.arange(len(labels)) * self._grid.value.shape[1]
        for span in blocks(labels.shape[1], 8 * len(labels)):
            own = np.ascontiguousarray(labels[:, span].T) + first
            parts.append(summarise(Contrasts(*(g.take(own) for g in self._grid)), self._ratio))
        summary = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return self._frame(summary, self._posterior.table.index[rows])

    def _frame(self, summary: Summary, index: pd.Index) -> pd.DataFrame:
        centre = ["median"] if self._ratio else ["mean", "sd"]
        names = [*centre, "lower", "upper", "p_positive", "p_zero", *["mc_error"] * self._simulated]
        return pd.DataFrame({name: summary[name] for name in names}, index.copy())
