"""A `Study`: the posterior of a treatment's effect, and every question that can be asked of it."""

import os
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from numpyro_dagmix._api.fit import Fit
from numpyro_dagmix._api.sampling import extend
from numpyro_dagmix._api.subgroups import StudySubgroups
from numpyro_dagmix._api.verdict import diagnose
from numpyro_dagmix._convergence.diagnostics import Diagnostics
from numpyro_dagmix._errors import suggestion, warn
from numpyro_dagmix._io import files
from numpyro_dagmix._queries.roles.cells import cells_of
from numpyro_dagmix._run.posterior import Posterior, Result
from numpyro_dagmix._study.convergence import study_warnings
from numpyro_dagmix._study.design.adjustment import large_adjustment
from numpyro_dagmix._study.design.baseline import readings
from numpyro_dagmix._study.effects import arms, curves, regression, targeting
from numpyro_dagmix._study.effects.checks import Checks, further_estimates, run_checks
from numpyro_dagmix._study.effects.measures import Measure, check_measure
from numpyro_dagmix._study.effects.new_subjects import new_summaries
from numpyro_dagmix._study.effects.regression import (
    AMONG,
    Members,
    average_traces,
    cluster_draws,
    fitted_draws,
    group_draws,
    summarise,
)
from numpyro_dagmix._study.posterior import StudyPosterior
from numpyro_dagmix._table.choices import find
from numpyro_dagmix._table.read import TableLike
from numpyro_dagmix._words import facts_as_html, facts_as_text, first_few, keyword
from numpyro_dagmix._xla.arrays import require_memory

if TYPE_CHECKING:
    from numpyro.infer import MCMC

_TITLE = "Study of a treatment's effect"


class Study(Result):
    """The posterior of one treatment's effect on one outcome. Get one from `estimate_effect`.

    Summaries are data frames with ``mean``, ``sd``, ``lower`` and ``upper`` (the central 95%) and
    ``p_positive``. An effect is a difference of probabilities, or of means in the outcome's units.
    Averages use the table's survey weights, if it has any.

    ``measure`` is "difference", "ratio", "odds_ratio" or, for a time to an event, the difference in
    the "restricted_mean". For a ratio, the ``mean`` is geometric, and ``p_positive`` is the
    probability that it passes 1.
    """

    _posterior: StudyPosterior

    def __init__(self, posterior: Posterior) -> None:
        if not isinstance(posterior, StudyPosterior):
            raise ValueError(
                "A Study comes from dm.estimate_effect, dm.load or dm.Study.from_mcmc."
            )
        self._posterior = posterior

    @classmethod
    def from_mcmc(cls, mcmc: "MCMC") -> "Study":
        """The study of a finished NumPyro run. It warns as `estimate_effect` does.

        Args:
            mcmc: One whose kernel is an `EffectGibbs`.
        """
        from numpyro_dagmix._api.from_mcmc import study_posterior  # NumPyro is slow to import

        return cls(study_posterior(mcmc))

    @cached_property
    def mixture(self) -> Fit:
        """The subgroups and graphs of the baseline columns.

        With ``units``, it has a row for each unit and the columns that are constant within units.
        If most columns are not, it has every row and those that vary.
        """
        return Fit(self._posterior.mixture)

    @property
    def description(self) -> str:
        """What is estimated, in a sentence."""
        return self._posterior.comparison.description

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every reason for care but the verdict of `diagnostics`."""
        study = self._posterior
        return (*study.table.notices, *study.notices, *study.warnings, *study_warnings(study))

    def average(self, among: str | None = None, *, measure: Measure = "difference") -> pd.DataFrame:
        """The average effect, as one row.

        Args:
            among: Whom to average over: "all" subjects, the "treated" or the "control" arm. By
                default, those that the study was asked about.
            measure: How the arms' means are compared.
        """
        among = self._posterior.comparison.among if among is None else among
        if not isinstance(among, str) or among not in AMONG:
            raise ValueError(f"among={among!r} is unknown. {suggestion(among, AMONG)}")
        draws = average_traces(self._posterior, self._checked(measure))[AMONG[among]]
        return self._summary(draws.reshape(1, -1), pd.Index([AMONG[among]]), measure)

    def by(self, column: str | Sequence[str], *, measure: Measure = "difference") -> pd.DataFrame:
        """The effect averaged over the subjects at each level of a baseline column.

        A numeric column's levels are its intervals: thirds, or those of ``read_table(cuts=...)``.
        A subject whose cell is missing is at no level. A level with no control or no treated
        subject cannot show an effect of its own: its row is NaN, and a warning names it.

        Args:
            column: The name of a baseline column, or a list of names to cross.
            measure: How the arms' means are compared.
        """
        index, members = self._levels(column, "column")
        draws = group_draws(self._posterior, members, self._checked(measure))
        found = self._summary(draws, index, measure)
        found.loc[self._lacking(index, members).any(1)] = np.nan
        return found

    def by_subject(self, *, measure: Measure = "difference") -> pd.DataFrame:
        """The effect for each row of the table, given its baseline columns alone.

        Args:
            measure: How the row's two expected outcomes are compared.
        """
        draws = fitted_draws(self._posterior, self._checked(measure)).effects
        return self._summary(draws, self._posterior.baseline.index.copy(), measure)

    def for_new_subjects(self, rows: TableLike, *, measure: Measure = "difference") -> pd.DataFrame:
        """The effect for each new row, given its baseline columns.

        Args:
            rows: A frame, a path, or a dict for one subject. Columns match by name. The effect is
                averaged over a cell that is not given, unless its column had gaps in the fitted
                table: then it is that of subjects with such a gap.
            measure: How the row's two expected outcomes are compared.
        """
        found = new_summaries(self._posterior, rows, self._checked(measure))
        return found.rename_axis(columns=self._posterior.comparison.label)

    def by_cluster(self, *, measure: Measure = "difference") -> pd.DataFrame:
        """The effect averaged over the subjects of each cluster of ``mixture.partition()``.

        Args:
            measure: How the arms' means are compared.
        """
        draws = cluster_draws(self._posterior, self._checked(measure))
        return self._summary(draws, pd.RangeIndex(len(draws), name="cluster"), measure)

    def arms(
        self, by: str | Sequence[str] | None = None, *, measure: Measure = "difference"
    ) -> pd.DataFrame:
        """A row for each arm: the risk or mean if everyone had that treatment, beside the raw one.

        The summary's columns are joined by the arm's ``level``, its ``raw`` mean (Kaplan-Meier's,
        for a time to an event), and its numbers of ``rows`` and of any ``events`` and ``units``.

        Args:
            by: As for `Study.by`, for two rows at each level. An arm with no rows there is NaN.
            measure: "restricted_mean" gives that in place of the risk.
        """
        if by is None:
            return arms.arm_summaries(self._posterior, self._checked(measure))
        index, members = self._levels(by, "by")
        numbered = pd.RangeIndex(len(index)), members
        found = arms.arm_summaries(self._posterior, self._checked(measure), numbered)
        found.loc[self._lacking(index, members).ravel(), regression.COLUMNS] = np.nan
        levels = [index.get_level_values(k).repeat(2) for k in range(index.nlevels)]
        return found.set_axis(pd.MultiIndex.from_arrays([*levels, found.index.droplevel(0)]))

    def number_needed_to_treat(self, among: str | None = None) -> pd.DataFrame:
        """How many must be treated for one event more or fewer, as one row.

        The row has the ``estimate``, whether it is ``for_one`` "more" or "fewer", and the 95%
        interval from ``lower`` to ``upper``. If the effect may be 0, ``upper`` is infinite, and the
        interval goes on down to ``opposite``, a number for the opposite result (Altman 1998).

        Args:
            among: Whom to average over: "all" subjects, the "treated" or the "control" arm. By
                default, those that the study was asked about.
        """
        comparison = self._posterior.comparison
        if comparison.outcome_level is None:
            raise ValueError(
                "A number needed to treat needs an outcome that is a probability. Give "
                f"{keyword('outcome_level')} to estimate_effect."
            )
        average = self.average(among)
        found = pd.DataFrame([arms.number_needed(average.iloc[0])], average.index)
        return found.rename_axis(columns=comparison.label)

    def baseline_table(self) -> pd.DataFrame:
        """The baseline columns by arm, as in the first table of a paper.

        A numeric column has a row for its ``mean`` and its ``sd``. Any other has one for the share
        at each level, and either may have one for the share that is ``missing``. The columns are
        ``control`` and ``treated``, and the counts ``control_rows`` and ``treated_rows``.
        """
        return arms.baseline_table(self._posterior)

    def columns(self) -> pd.DataFrame:
        """How each baseline column was read.

        ``read_as`` is "numbers", "ordered levels", "labels with no order", "two levels" or
        "constant". The other columns are those of `Table.describe`; ``cuts`` serve the subgroups
        and `by`, while the adjustment takes the numbers uncut.
        """
        baseline = self._posterior.baseline
        found = pd.Series(readings(baseline), name="read_as").rename_axis("column")
        return found.to_frame().join(baseline.describe())

    def survival(
        self, by: str | Sequence[str] | None = None, *, rows: TableLike | None = None
    ) -> pd.DataFrame:
        """Each arm's chance of being free of the event, from the start to the horizon.

        There is a row for each ``arm`` and ``time``, with the arm's ``level``, the model's
        ``mean``, ``sd``, ``lower`` and ``upper``, the ``kaplan_meier`` estimate and the number
        ``at_risk``. The band is pointwise.

        Where events compete, a subject who met another one counts as free of this one. Then
        ``cumulative_incidence`` is one less the ``mean``, and ``kaplan_meier`` is one less Aalen
        and Johansen's estimate of it.

        Args:
            by: As for `Study.by`, or "subgroup", for two curves at each level. An arm with no rows
                there is NaN.
            rows: Subjects as for `for_new_subjects`, for the two curves of each.
        """
        study = self._posterior
        if rows is not None and by is not None:
            raise ValueError("Give by= or rows=, and not both.")
        if rows is not None:
            return curves.subject_curves(study, rows)
        if isinstance(by, str) and by == "subgroup" and by not in study.baseline.names:
            return curves.subgroup_curves(study)
        if by is not None:
            index, members = self._levels(by, "by")
            found, lacking = (
                curves.group_curves(study, index, members),
                self._lacking(index, members),
            )
            unseen = lacking.ravel().repeat(len(found) // max(lacking.size, 1))
            found.loc[unseen, regression.COLUMNS[:4]] = np.nan
            return found
        everyone = np.ones((1, len(study.comparison.arm)), bool)
        return curves.group_curves(study, pd.Index([0]), everyone).reset_index(drop=True)

    def subgroups(self) -> StudySubgroups:
        """The subgroups of the baseline columns, whose ``effect()`` is the study's in each."""
        return StudySubgroups(self._posterior, self.mixture.causal_effect)

    def modifiers(self) -> pd.DataFrame:
        """A row for each baseline column, strongest first.

        ``mean``, ``sd``, ``lower`` and ``upper`` are of the spread of the effect over the column,
        with the others held: for two even levels, the difference between their effects.
        It is taken along the pattern that is estimated, so it is negative where that is reversed.
        ``probability`` is that the spread passes a twentieth of the outcome's standard deviation.
        It is a half at most where the data say nothing.
        """
        spreads = self._posterior.remember("spreads", lambda: regression.spreads(self._posterior))
        found = summarise(spreads, pd.Index(self._posterior.baseline.names, name="column"))
        material = regression.MATERIAL * self._posterior.comparison.spread
        found.insert(0, "probability", (spreads > material).mean(1))
        return found.drop(columns="p_positive").sort_values(
            ["probability", "mean"], ascending=False
        )

    def heterogeneity(self) -> pd.DataFrame:
        """Whether the effect differs between subjects, judged on held-out rows, as one row.

        It is the rank-weighted average treatment effect with Qini's weights (Yadlowsky et al.
        2025), in the effect's units. An interval above 0 says that the baseline columns tell
        larger effects from smaller. It rests on doubly robust scores, and not on the model.
        """
        found = targeting.heterogeneity(self._posterior)
        return found.rename_axis(columns=self._posterior.comparison.label)

    def rule(self, cost: float = 0, better: str | None = None, depth: int = 2) -> targeting.Rule:
        """A small tree of whom to treat, or "treat all" or "treat none" if no tree clearly gains.

        Args:
            cost: The least benefit that makes treating worthwhile, in the effect's units.
            better: Whether a "higher" or a "lower" outcome is wanted. It must be given. For a time
                to an event, the outcome is the risk by the horizon, so a death needs "lower".
            depth: The most questions that the tree asks about a subject, from 1 to 4.
        """
        return targeting.rule(self._posterior, cost, better, depth)

    def checks(self) -> Checks:
        """The doubly robust estimate beside the model's, overlap, balance and the E-value."""
        study, found = self._posterior, run_checks(self._posterior)
        for sentence in found.warnings:
            warn(sentence)
        means = further_estimates(study)
        return replace(deepcopy(found), restricted_means=means)

    def diagnostics(self) -> Diagnostics:
        """Whether the effects have converged; ``settled`` also judges subjects and subgroups."""
        return deepcopy(diagnose(self._posterior))

    def extend(self, num_samples: int | None = None, *, progress_bar: bool = True) -> "Study":
        """A new study with this one's draws and more, sampled from where each chain stopped.

        Args:
            num_samples: The sweeps to add to each chain, thinned as before. By default the
                number of draws doubles.
            progress_bar: Whether to show progress.
        """
        return Study(extend(self._posterior, num_samples, progress_bar))

    def to_arviz(self, *, by_subject: bool = False, log_likelihood: bool | None = None) -> Any:
        """The draws for ArviZ: the averages, the subgroups' effects, and the mixture's traces.

        Args:
            by_subject: Whether to include every subject's effect.
            log_likelihood: Whether to include that of each outcome given its treatment and baseline
                columns, for ``az.loo`` and ``az.compare``. By default it is included, unless it
                would take over 250 MB. A study with ``units`` has none.
        """
        from numpyro_dagmix._api.exporting import study_to_arviz  # xarray is slow to import

        return study_to_arviz(self._posterior, by_subject, log_likelihood)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the whole study to one netCDF file, for `load`.

        Args:
            path: The file to write. It holds the table's rows.
            overwrite: Whether to replace a file that exists.
        """
        files.save(self._posterior, path, overwrite=overwrite)

    def _checked(self, measure: str) -> str:
        check_measure(self._posterior.comparison, measure)
        return measure

    def _summary(self, draws: np.ndarray, index: pd.Index, measure: str) -> pd.DataFrame:
        """The summary of effects by (item, draw), headed by the contrast."""
        label = self._posterior.comparison.label
        return summarise(draws, index, measure).rename_axis(columns=label)

    def _levels(self, names: str | Sequence[str], argument: str) -> tuple[pd.Index, Members]:
        """The levels of baseline columns that some row has together, and the rows at each."""
        table, crossed = self._posterior.baseline, pd.api.types.is_list_like(names)
        names = list(names) if crossed else [names]  # type: ignore[list-item]
        for name in names:
            if str(name) in table.left_out:
                advice = suggestion("", table.names)
                raise ValueError(f"{argument}: {name!r} is not baseline. {advice}")
        found = [find(name, table.names, argument) for name in names]
        if not found or len(set(found)) < len(found):
            raise ValueError(f"{argument} must name one or more columns, each once; got {names!r}.")
        columns, cells = zip(*(cells_of(table, name) for name in found), strict=True)
        known = np.min(cells, 0) >= 0
        seen, place = np.unique(np.transpose(cells)[known], axis=0, return_inverse=True)
        require_memory(8 * len(seen) * len(known), "the rows of each level", "Cross fewer columns.")
        members = np.zeros((len(seen), len(known)), bool)
        members[place.ravel(), np.flatnonzero(known)] = True
        levels = [[c.levels[k] for k in codes] for c, codes in zip(columns, seen.T, strict=True)]
        if len(found) == 1:
            return pd.Index(levels[0], name=found[0]), members
        return pd.MultiIndex.from_arrays(levels, names=found), members

    def _lacking(self, index: pd.Index, members: Members) -> Bool[np.ndarray, "group 2"]:
        """Whether each group lacks a control and a treated row that counts, with a warning."""
        counted = self._posterior.comparison.used & (regression.row_weights(self._posterior) > 0)
        lacking = ~(members @ counted.T)
        for noun, levels in zip(("controls", "treated subjects"), lacking.T, strict=True):
            if levels.any():
                warn(
                    f"There are no {noun} with an outcome where {' and '.join(index.names)} is "
                    f"{first_few([repr(level) for level in index[levels]], 5)}, so no effect is "
                    "shown there."
                )
        return lacking

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("Question", self.description)]
        if not self._posterior.draws.labels.size:
            return [*facts, ("Draws", "none yet; continue with study.extend()")]
        study, row = self._posterior, self.average().iloc[0]
        average = f"{row['mean']:+.4g} (95% interval {row.lower:+.4g} to {row.upper:+.4g})"
        if (among := study.comparison.among) != "all":
            average += f" among the {among} arm"
        if moved := large_adjustment(study.baseline, study.comparison, study.covariates):
            average += f". {moved.in_words(f'{moved.without:+.4g}')}"
        facts.append(("Average", average))
        facts.append(("Convergence", self.diagnostics().verdict))
        return facts + [("Warning", text) for text in self.warnings]

    def __repr__(self) -> str:
        return facts_as_text(_TITLE, self._facts())

    def _repr_html_(self) -> str:
        return facts_as_html(_TITLE, self._facts())


def load(path: str | os.PathLike[str]) -> Any:
    """Open a saved `Fit` or `Study`. It answers every query, and can be extended.

    Args:
        path: A file from `Fit.save` or `Study.save`, or a checkpoint.

    Returns:
        Whichever the file holds, so a type checker takes it for either.
    """
    posterior = files.load(path)
    return Study(posterior) if isinstance(posterior, StudyPosterior) else Fit(posterior)
