"""The posterior of one causal contrast."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from numpyro_dagmix._api.required_edge import effect_posterior
from numpyro_dagmix._errors import warn
from numpyro_dagmix._queries.counting import cluster_sizes, occupied
from numpyro_dagmix._queries.effects import identification, interventions, new_subjects
from numpyro_dagmix._queries.effects.interventions import EffectDraws
from numpyro_dagmix._queries.effects.questions import Question
from numpyro_dagmix._queries.effects.risks import Risks, simulation_warning
from numpyro_dagmix._queries.effects.summaries import (
    Changes,
    group_shares,
    in_plausible_draws,
    subjects_mean,
    table_shares,
)
from numpyro_dagmix._queries.networks.batches import Clusters
from numpyro_dagmix._queries.observed import new_rows
from numpyro_dagmix._queries.partition import check_cluster, point_partition
from numpyro_dagmix._queries.prediction import Predictive, Weights
from numpyro_dagmix._queries.subgroups import SubgroupDraws, plausible_draws, subgroup_draws
from numpyro_dagmix._run.posterior import Result, posterior_of
from numpyro_dagmix._xla.arrays import flat, labelled, require_memory

if TYPE_CHECKING:
    import xarray as xr

# How many prior draws stand for the effect in a cluster that has no rows yet.
PRIOR_DRAWS = 500
# The Monte Carlo error of an average difference, in `Question.unit`s, past which its run was short.
MOST_ERROR = 0.01
DIRECTIONS = {
    "fixed": "fixed by the constraints",
    "assumed": "the treatment is assumed to come before the outcome",
    "averaged": "not fixed by the constraints, so averaged over",
    "excluded": "the constraints allow no path, so there is no effect",
}


class Effect(Result):
    """The posterior of a causal effect, as `Fit.causal_effect` returns it.

    In each draw a subject's effect is that of its cluster. Summaries are data frames with
    ``mean``, ``sd``, ``lower`` and ``upper`` (the central 95%), ``p_positive`` (the probability
    that the risk rises) and ``p_zero`` (that no directed path exists). For a numeric outcome, the
    risk is its mean, in its own units. Ratios have a ``median`` in place of ``mean`` and ``sd``,
    which need not exist. If any sum had to be simulated, as those over numeric columns are,
    ``mc_error`` is the standard error that this adds to the mean difference; in `average` and
    `by_subgroup`, it includes that of the finite run. If the table has survey weights, they weight
    each average over subjects. Each summary's ``columns.name`` is the contrast, such as "drug: yes
    against no".

    Attributes:
        description: What is estimated, in a sentence.
        direction: ``"fixed"`` if the constraints keep the outcome from causing the treatment,
            and ``"excluded"`` if they allow no effect. Otherwise it is ``"assumed"`` or, with an
            optional edge, ``"averaged"``.
        p_no_path: The probability of no directed path from treatment to outcome, averaged over
            subjects.
        warnings: Reasons for care, in sentences. They are also raised as warnings.
    """

    def __init__(
        self,
        fit: Result,
        one_group: Callable[[], Result],
        question: Question,
        ratio: bool,
        seed: int,
        optional_edge: bool,
        progress_bar: bool = False,
        _preface: str = "",
    ) -> None:
        # Subgroups and clusters are always the fit's, though the draws may be of a further run.
        self._posterior = own = posterior_of(fit)
        self._one_group, self._optional_edge = one_group, optional_edge
        posterior = effect_posterior(own, question, optional_edge, progress_bar)
        self._draws = draws = EffectDraws(
            posterior, occupied(posterior), subgroup_draws(own), question, ratio, seed
        )
        prior_share = identification.prior_shares(posterior, question, draws.risks)
        self._overlap = identification.overlap(draws, prior_share)

        self.description = question.describe(posterior.table, ratio)
        if posterior.table.weights is not None:
            self.description += " Averages use the survey weights."
        self.direction = identification.direction(own, question.contrasted, question.outcome)
        edge_allowed = own.rules.allowed[question.contrasted, question.outcome].all()
        if self.direction == "averaged" and edge_allowed and not optional_edge:
            self.direction = "assumed"
        self.p_no_path = min(1.0, subjects_mean(posterior, ~draws.grid.path))
        sentences = simulation_warning(draws.risks, draws.risks.contrast_variance)
        sentences += identification.causal_warnings(
            posterior, question, prior_share, self.p_no_path, self._overlap
        )
        if posterior is not own:
            sentences += identification.reversal_warnings(own, question) + self._run_warnings()
        self.warnings = tuple(_preface + sentence for sentence in sentences)
        for sentence in self.warnings:
            warn(sentence)

    def _run_warnings(self) -> list[str]:
        """What the further run met that the fit did not, and whether it was long enough."""
        posterior = self._draws.posterior
        found = [text for text in posterior.warnings if text not in self._posterior.warnings]
        error = self._draws.averages(self._everyone).error.item()
        if error > MOST_ERROR * self._draws.question.unit(posterior.table):
            found.append(
                f"The chains differ on the average effect, whose Monte Carlo error is {error:.3g} "
                "as a difference. Fit again with more sweeps."
            )
        return found

    @property
    def _everyone(self) -> Float[np.ndarray, "draw slot 1"]:
        return in_plausible_draws(self._draws.posterior, table_shares(self._draws.posterior))

    @property
    def _clusters(self) -> Float[np.ndarray, "draw slot cluster"]:
        posterior = self._draws.posterior
        return in_plausible_draws(
            posterior, group_shares(posterior, point_partition(self._posterior))
        )

    def by_subject(self) -> pd.DataFrame:
        """The effect for each row of the fitted table, whose cells all inform its cluster."""
        return self._by_subject.copy()

    def by_cluster(self) -> pd.DataFrame:
        """The effect averaged over the subjects of each cluster of `Fit.partition`."""
        shares = self._clusters
        index = pd.RangeIndex(shares.shape[2], name="cluster")
        return self._headed(self._draws.by_group(shares, index))

    def by_subgroup(self) -> pd.DataFrame:
        """The effect in the graph of each of `Fit.subgroups`, over the draws that hold it.

        For a difference, ``mc_error`` is the standard error of ``mean`` from the finite run.
        """
        return self._by_subgroup(self._draws.parts)

    def _by_subgroup(self, parts: Float[np.ndarray, "draw slot subgroup"]) -> pd.DataFrame:
        draws = self._draws
        frame = draws.by_group(parts, pd.Index(np.arange(parts.shape[2]), name="subgroup"))
        if not draws.ratio:
            frame = frame.assign(mc_error=draws.averages(parts).error)
        return self._headed(frame)

    def average(self) -> pd.DataFrame:
        """The effect averaged over all subjects, in one row. A ratio compares average risks."""
        frame = self._draws.by_group(self._everyone, pd.Index(["average"]))
        if "mc_error" in frame and not self._draws.ratio:  # a single draw has no error of its own
            of_chains = self._draws.averages(self._everyone).error
            frame["mc_error"] = np.fmax(frame["mc_error"], of_chains)
        return self._headed(frame)

    def compare_clusters(self, first: int = 0, second: int = 1) -> pd.DataFrame:
        """The effect in one cluster less that in another (for ratios, divided by it), in one row.

        Args:
            first: A cluster of `Fit.partition`. ``p_positive`` is the probability that its effect
                is the larger.
            second: The cluster to compare with.
        """
        shares = self._clusters
        check_cluster(first, shares.shape[2], "first")
        check_cluster(second, shares.shape[2], "second")
        if first == second:
            raise ValueError(f"first and second are both cluster {first}. Name two clusters.")
        shares = shares[..., [first, second]]
        gap = self._draws.pooled(shares[..., :1] - shares[..., 1:])
        if self._draws.ratio:
            pair = self._draws.pooled(shares).value
            gap = gap._replace(value=np.where(gap.path, pair[:1] / pair[1:], 1.0))
        label = f"{first} {'/' if self._draws.ratio else '-'} {second}"
        return self._headed(
            self._draws.summary(gap, shares.sum((1, 2))[None] > 0, pd.Index([label]))
        )

    def for_new_subjects(
        self,
        rows: object,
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
        posterior, draws, question = self._draws.posterior, self._draws, self._draws.question
        predictive = Predictive(posterior, max_draws, draws.seed, plausible_draws(posterior))
        observed, index = new_rows(posterior.table, rows)
        # Under the paper's model the predictive has no network for a new cluster, so some stand in.
        is_new = cluster_sizes(posterior)[predictive.clusters] == 0
        own = Changes(*(part[predictive.clusters] for part in draws.grid))
        if is_new.any():
            _, new = self._in_new_clusters(predictive.clusters.take(is_new))
            for whole, part in zip(own, new, strict=True):
                whole[is_new] = part
        risks, fresh = self._from_the_prior
        given = observed.codes.max(0, initial=-1) >= 0
        sentences = identification.covariate_warnings(posterior, question, given)
        if predictive.uniform_weight and not len(fresh.value):
            sentences.append(
                "No draw kept a graph for a new cluster, so these effects assume that each "
                "subject joins an existing one. Fit again with dm.fit, which adds cluster slots."
            )
        for sentence in sentences + simulation_warning(risks, risks.contrast_variance):
            warn(sentence)
        observed = observed.without(question.cases[0] >= 0)
        if estimand == "cluster":
            summary = new_subjects.cluster_effects(predictive, observed, own, fresh, draws.ratio)
            return self._headed(draws.frame(summary, index))
        summary = new_subjects.conditional_effects(
            predictive, observed, question, own.path, risks.drawn, fresh.path, draws.ratio
        )
        return self._headed(draws.frame(summary, index).drop(columns="mc_error", errors="ignore"))

    def overlap(self) -> pd.DataFrame:
        """Whether each subgroup has subjects under both treatments.

        ``treated`` and ``control`` are the expected numbers of its subjects with an observed
        outcome at the two levels compared. ``prior_share`` runs from 0, where the data decide the
        effect, to 1, where the prior does.
        """
        return self._overlap.copy()

    def one_group(self) -> "Effect":
        """The same effect if everyone shared one network. The first call fits that model."""
        draws, preface = self._draws, "In the one-group model: "
        asked = draws.question, draws.ratio, draws.seed, self._optional_edge
        return Effect(self._one_group(), self._one_group, *asked, _preface=preface)

    def draws(self) -> "xr.DataArray":
        """Every subject's effect in every draw, with dimensions (chain, draw, subject)."""
        labels = self._draws.posterior.draws.labels
        require_memory(
            8 * labels.size,
            "every subject's effect in every draw",
            "Use effect.by_subject(), effect.by_subgroup() or effect.average().",
        )
        values = np.take_along_axis(self._draws.grid.value, flat(labels), 1).reshape(labels.shape)
        chains, draws = map(range, labels.shape[:2])
        index = self._posterior.table.index
        return labelled(values, "effect", chain=chains, draw=draws, subject=index)

    def __repr__(self) -> str:
        average = self.average()
        by_subgroup = self.by_subgroup()[average.columns].rename(index="subgroup {}".format)
        both = pd.concat([average, by_subgroup]).rename_axis(columns=None)  # the sentence has it
        no_path = f"A subject's probability of no directed path, on average: {self.p_no_path:.2f}."
        return "\n".join(
            [
                self.description,
                both.to_string(float_format="{:.3f}".format, max_rows=20),
                *([no_path] if self.p_no_path else []),
                f"Direction: {DIRECTIONS[self.direction]}.",
                *(f"Warning: {sentence}" for sentence in self.warnings),
            ]
        )

    def _in_new_clusters(self, empty: Clusters) -> tuple[Risks, Changes]:
        draws, rng = self._draws, np.random.default_rng([self._draws.seed, 1])
        return interventions.cluster_contrasts(
            draws.posterior, empty, draws.question, draws.ratio, rng
        )

    @cached_property
    def _from_the_prior(self) -> tuple[Risks, Changes]:
        """The effect in some DAGs that a new cluster of the paper's model could get."""
        posterior = self._draws.posterior
        empty = cluster_sizes(posterior) == 0
        draws = np.flatnonzero(empty.any(1) & (Weights.of(posterior).uniform > 0))
        draws = draws[:: max(1, -(-len(draws) // PRIOR_DRAWS))]
        return self._in_new_clusters(Clusters(draws, empty[draws].argmax(1)))

    @cached_property
    def _by_subject(self) -> pd.DataFrame:
        return self._headed(self._draws.of_rows(slice(None)))

    def _headed(self, summary: pd.DataFrame) -> pd.DataFrame:
        """The summary with the contrast as the name of its columns."""
        question, settings = self._draws.question, []
        for place in np.flatnonzero(question.treatments).tolist():
            treated, control = question.set_to(self._posterior.table, place)
            against = f" against {control}" if question.contrasted[place] else ""
            settings.append(f"{self._posterior.table.names[place]}: {treated}{against}")
        return summary.rename_axis(columns="; ".join(settings))


def draws_of(effect: Effect) -> EffectDraws:
    """The draws behind an effect, for the package's own plots, pages and exports."""
    return effect._draws


def in_subgroups(effect: Effect, subgroups: SubgroupDraws) -> pd.DataFrame:
    """`Effect.by_subgroup` for the subgroups of any of the fit's divisions."""
    return effect._by_subgroup(effect._draws.parts_of(subgroups))


def comparison(effect: Effect, one_group: bool | Effect) -> Effect | None:
    """The effect to compare with, as the argument `one_group` of a plot or a report asks."""
    if isinstance(one_group, Effect):
        return one_group
    if not isinstance(one_group, bool):
        raise ValueError(f"one_group must be True, False or an Effect; got {one_group!r}.")
    return effect.one_group() if one_group else None
