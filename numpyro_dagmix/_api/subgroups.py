"""The subgroups of a fit as users get them: labelled arrays and data frames."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal, SupportsIndex, TypedDict, Unpack

import numpy as np
import pandas as pd

from numpyro_dagmix._api.effect import Effect, in_subgroups
from numpyro_dagmix._errors import probability_threshold, warn
from numpyro_dagmix._numpyro import sites
from numpyro_dagmix._queries import descriptions, subgroups, three_step
from numpyro_dagmix._queries.counting import mean_network
from numpyro_dagmix._queries.edges import Rule, estimate_graphs
from numpyro_dagmix._queries.matching import NO_SUBGROUP
from numpyro_dagmix._queries.monte_carlo import Averages
from numpyro_dagmix._queries.networks.network import Network
from numpyro_dagmix._queries.observed import new_rows
from numpyro_dagmix._queries.prediction import Predictive
from numpyro_dagmix._run.posterior import Posterior, Result
from numpyro_dagmix._study.effects.measures import Measure, check_measure
from numpyro_dagmix._study.effects.regression import effect_draws, summarise
from numpyro_dagmix._study.posterior import StudyPosterior
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import facts_as_html, facts_as_text
from numpyro_dagmix._xla.arrays import labelled

if TYPE_CHECKING:
    import xarray as xr


class EffectOptions(TypedDict, total=False):
    """The keyword arguments of `Fit.causal_effect`."""

    treated: object
    control: object
    outcome_level: object
    as_is: str | Sequence[str]
    scale: Literal["difference", "ratio"]
    optional_edge: bool | None
    seed: int
    progress_bar: bool


class Subgroups(Result):
    """The subgroups that recur in the draws. Get them from `Fit.subgroups` or `Study.subgroups`.

    They are numbered from 0, the largest, and ``len()`` counts them. Every summary comes from the
    cluster that matches the subgroup in each draw, so it includes the doubt about who belongs.
    Intervals are the central 95%, and ``mc_error`` is the standard error from the finite run. If
    the table has survey weights, they weight the shares and the profiles.
    """

    def __init__(self, posterior: Posterior, causal_effect: Callable[..., Effect]) -> None:
        if not isinstance(posterior, Posterior):
            raise ValueError("Subgroups come from fit.subgroups() or study.subgroups().")
        self._posterior, self._causal_effect = posterior, causal_effect
        self._draws = subgroups.subgroup_draws(posterior)

    def __len__(self) -> int:
        return self._draws.count

    def summary(self) -> pd.DataFrame:
        """A row for each subgroup.

        Returns:
            The subgroup's ``share`` of the population, with ``lower``, ``upper`` and ``mc_error``;
            its ``stability``, the share of draws that hold it; and ``split``, the share of draws
            in which it is several clusters. A draw that lacks it counts as a share of 0.
        """
        draws = self._draws
        lower, upper = draws.shares.interval
        columns = {
            "share": draws.shares.averages.mean,
            "lower": lower,
            "upper": upper,
            "stability": draws.held.mean(0),
            "mc_error": draws.shares.averages.error,
            "split": draws.split.mean(0),
        }
        return pd.DataFrame(columns, pd.RangeIndex(len(self), name="subgroup"), copy=True)

    def membership(self, rows: object = None, *, seed: int = 0) -> xr.DataArray:
        """Each subject's probability of each subgroup, by (subject, subgroup).

        What a subject's probabilities lack of 1 is its chance of being in none of them.

        Args:
            rows: New rows, whose columns match by name. Missing cells and absent columns are
                summed out. By default, the fitted rows.
            seed: Matters only where a sum must be simulated, which gives a warning.
        """
        table, draws = self._posterior.table, self._draws
        if rows is None:
            values, index = draws.membership.copy(), table.index
        else:
            observed, index = new_rows(table, rows)
            shares = draws.subgroup_of[..., None] == [*range(len(self)), NO_SUBGROUP]
            values = Predictive(self._posterior, None, seed).membership(observed, shares)[:, :-2]
        return labelled(values, "membership", subject=index, subgroup=range(len(self)))

    def profiles(self) -> pd.DataFrame:
        """The probability of each level in each subgroup, given that a draw holds the subgroup.

        Returns:
            A row for each ``subgroup``, ``column`` and ``level``, with ``mean``, ``lower``,
            ``upper`` and ``mc_error``, and the level's share of all observed cells as ``overall``.
        """
        columns, profiles = self._posterior.table.columns, self._draws.profiles
        levels = [(column.name, level) for column in columns for level in column.levels]
        lower, upper = profiles.interval
        return pd.DataFrame(
            {
                "subgroup": np.repeat(np.arange(len(self)), len(levels)),
                "column": [name for name, _ in levels] * len(self),
                "level": pd.Series([level for _, level in levels] * len(self), dtype=object),
                "mean": profiles.averages.mean.ravel(),
                "lower": lower.ravel(),
                "upper": upper.ravel(),
                "overall": np.tile(self._draws.overall_profile, len(self)),
                "mc_error": profiles.averages.error.ravel(),
            }
        )

    def means(self) -> pd.DataFrame:
        """The mean of each numeric or ordered column in each subgroup, in the column's own units.

        A column that was cut into levels counts by its numbers, and ordered text as 1, 2, 3 and
        on. Missing cells are left out.

        Returns:
            A row for each ``subgroup`` and ``column``, with ``mean``, ``lower`` and ``upper``; the
            mean of all subjects as ``overall``; and ``sd``, the spread within the subgroup.
        """
        return self._draws.means.copy()

    def differences(self) -> pd.DataFrame:
        """Which columns depend on their parents in a way that differs between the subgroups.

        A column that does not may still have other shares or means, through its parents.

        Returns:
            The ``probability`` for each column, which is 0 if there is one subgroup. A model that
            shares no column assumes that all differ, and this then warns.
        """
        if self._posterior.draws.shared is None and len(self) > 1:
            warn(
                "This fit's model gives each subgroup its own table for every column, so all "
                "differ by assumption. To learn which do, fit with dm.Prior(sharing=True)."
            )
        names = pd.Index(self._posterior.table.names, name="column")
        return pd.DataFrame({"probability": self._draws.differences}, names, copy=True)

    def summarise(self, frame: pd.DataFrame | pd.Series | Table) -> pd.DataFrame:
        """Columns that were not in the fit, by subgroup, corrected for misclassification.

        This is the three-step method of Bolck, Croon and Hagenaars. It assumes that within a
        subgroup these columns are unrelated to the fitted ones.

        Args:
            frame: The columns, with the fitted table's row labels. Missing cells are left out.

        Returns:
            A row for each ``subgroup``, ``column`` and ``level``, with the level's share as
            ``mean``. A numeric column has one row, with its mean and None for a level. Then come
            ``lower`` and ``upper``; ``overall``, for all subjects; and the ``difference`` from
            subgroup 0, with ``difference_lower`` and ``difference_upper``.
        """
        columns = three_step.outside_columns(frame, self._posterior.table)
        return three_step.summarise(self._draws, columns)

    def site(self, name: str) -> pd.DataFrame:
        """In a composed fit, each subgroup's value of a site that has one for each slot.

        Where a subgroup is several clusters, their values are averaged by size.

        Args:
            name: A latent or deterministic site, with exactly one axis as long as the slots.

        Returns:
            ``mean``, ``sd``, ``lower``, ``upper`` and ``mc_error``, by subgroup and by position
            on any further axes of the site.
        """
        return sites.summary(self._draws, name)

    def edge_probabilities(self) -> xr.DataArray:
        """The probability of each edge in each subgroup's graph, by (subgroup, parent, child)."""
        names, values = self._posterior.table.names, self._draws.edges.mean.clip(0, 1)
        numbers = range(len(self))
        return labelled(values, "edge_probability", subgroup=numbers, parent=names, child=names)

    def network(
        self, subgroup: SupportsIndex = 0, *, threshold: float = 0.5, rule: Rule = "adjacency"
    ) -> Network:
        """One subgroup's DAG, with the posterior mean parameters given its members.

        Args:
            subgroup: Its number.
            threshold: Edges with a greater probability are kept.
            rule: "adjacency" thresholds the sum of an edge's two directions, and takes the
                likelier one that fits. "direction" thresholds each directed edge.
        """
        draws, number = self._draws, self._draws.check_number(subgroup)
        threshold = probability_threshold(threshold)
        (graph,) = estimate_graphs(self._posterior, draws.edges.mean[[number]], threshold, rule)
        held = np.flatnonzero(draws.held[:, number])
        chances = draws.membership[:, number] * len(draws.held) / len(held)
        return mean_network(
            self._posterior, graph, chances, held, lambda draw: draws.labels([draw])[0] == number
        )

    def effect(
        self,
        treatment: str | Sequence[str] | None = None,
        outcome: str | None = None,
        **options: Unpack[EffectOptions],
    ) -> pd.DataFrame:
        """The effect in each subgroup, as `Effect.by_subgroup` gives it.

        A study's subgroups need no argument, and give the study's own effect among their members.

        Args:
            treatment: A column, or a list of columns that are set together.
            outcome: A column.
            **options: The other arguments of `Fit.causal_effect`.
        """
        if treatment is None or outcome is None:
            raise ValueError('Name the treatment and the outcome, as in effect("drug", "cured").')
        return in_subgroups(self._causal_effect(treatment, outcome, **options), self._draws)

    def __repr__(self) -> str:
        return facts_as_text(descriptions.count(self._draws), self._facts())

    def _repr_html_(self) -> str:
        return facts_as_html(descriptions.count(self._draws), self._facts())

    def _facts(self) -> list[tuple[str, str]]:
        doubts = [("Note", sentence) for sentence in descriptions.doubts(self._draws)]
        return descriptions.facts(self._draws) + doubts


class StudySubgroups(Subgroups):
    """The subgroups of a study's baseline columns."""

    def __init__(self, study: StudyPosterior, causal_effect: Callable[..., Effect]) -> None:
        super().__init__(study.mixture, causal_effect)
        self._study = study

    def summary(self) -> pd.DataFrame:
        """`Subgroups.summary`, and the study's ``effect``, ``effect_lower``, ``effect_upper``."""
        names = {"mean": "effect", "lower": "effect_lower", "upper": "effect_upper"}
        found = super().summary().join(self.effect()[list(names)].rename(columns=names))
        return found.rename_axis(columns=self._study.comparison.label)

    def effect(
        self,
        treatment: str | Sequence[str] | None = None,
        outcome: str | None = None,
        *,
        measure: Measure = "difference",
        **options: Unpack[EffectOptions],
    ) -> pd.DataFrame:
        """The study's effect in each subgroup, or the effect of one baseline column on another.

        Args:
            treatment: By default the study's. Any other is as for `Subgroups.effect`.
            outcome: By default the study's.
            measure: Of the study's effect, as for `Study.average`.
            **options: Those of `Subgroups.effect`, for another treatment and outcome.
        """
        asked = self._study.comparison
        if treatment not in (None, asked.treatment) or outcome not in (None, asked.outcome):
            if measure != "difference":
                raise ValueError("measure= is for the study's own effect. For another, use scale=.")
            return super().effect(treatment, outcome, **options)
        if options:
            raise ValueError(
                f"A study's question is set when it is fitted, so leave {', '.join(options)} out."
            )
        check_measure(asked, measure)
        draws, effects = self._draws, effect_draws(self._study, measure)
        rows = [
            summarise(values[None, held], pd.Index([number], name="subgroup"), measure)
            for number, (values, held) in enumerate(zip(effects.T, draws.held.T, strict=True))
        ]
        averages = Averages.of_draws(draws.by_chain(effects), held=draws.by_chain(draws.held))
        found = pd.concat(rows).assign(mc_error=np.asarray(averages.error))
        return found.rename_axis(columns=asked.label)
