"""A `Study`: the posterior of a treatment's effect, and every question that can be asked of it."""

import os
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from numpyro_dagmix._design.covariates import copy_warnings, table_values
from numpyro_dagmix._errors import suggestion, warn
from numpyro_dagmix._posterior import files
from numpyro_dagmix._posterior.effects import checks, regression
from numpyro_dagmix._posterior.effects.checks import Checks, run_checks
from numpyro_dagmix._posterior.effects.regression import (
    AMONG,
    average_traces,
    cluster_draws,
    fitted_draws,
    group_draws,
    new_summaries,
    summarise,
)
from numpyro_dagmix._posterior.fit import Fit
from numpyro_dagmix._posterior.sampling import extend
from numpyro_dagmix._posterior.subgroups import StudySubgroups, Subgroups
from numpyro_dagmix._posterior.summaries.diagnostics import Diagnostics
from numpyro_dagmix._posterior.verdict import study_diagnostics, study_warnings
from numpyro_dagmix._run.posterior import Posterior, Result, StudyPosterior
from numpyro_dagmix._table.choices import find
from numpyro_dagmix._table.encode import encode_with_numbers
from numpyro_dagmix._table.read import TableLike
from numpyro_dagmix._words import facts_as_html, facts_as_text

if TYPE_CHECKING:
    from numpyro.infer import MCMC

_TITLE = "Study of a treatment's effect"


class Study(Result):
    """The posterior of one treatment's effect on one outcome. Get one from `estimate_effect`.

    Summaries are data frames with ``mean``, ``sd``, ``lower`` and ``upper`` (the central 95%) and
    ``p_positive``. An effect is a difference of probabilities, or of means in the outcome's units.
    Averages use the table's survey weights, if it has any.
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
        from numpyro_dagmix._posterior.from_mcmc import study_posterior  # NumPyro is slow to import

        return cls(study_posterior(mcmc))

    @cached_property
    def mixture(self) -> Fit:
        """The subgroups and graphs of the baseline columns."""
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

    def average(self, among: str = "all") -> pd.DataFrame:
        """The average effect, as one row.

        Args:
            among: Whom to average over: "all" subjects, the "treated" or the "control" arm.
        """
        if not isinstance(among, str) or among not in AMONG:
            raise ValueError(f"among={among!r} is unknown. {suggestion(among, AMONG)}")
        draws = average_traces(self._posterior)[AMONG[among]]
        return summarise(draws.reshape(1, -1), pd.Index([AMONG[among]]))

    def by(self, column: str) -> pd.DataFrame:
        """The effect averaged over the subjects at each level of a baseline column.

        A numeric column's levels are its intervals: thirds, or those of ``read_table(cuts=...)``.
        A subject whose cell is missing is at no level.

        Args:
            column: The name of a baseline column.
        """
        table = self.mixture.table
        if str(column) in table.left_out:
            raise ValueError(f"column: {column!r} is not baseline. {suggestion('', table.names)}")
        place = table.names.index(find(column, table.names, "column"))
        codes, levels = table.codes[:, place], table.columns[place].levels
        seen = np.unique(codes[codes >= 0])
        index = pd.Index([levels[k] for k in seen], name=table.names[place])
        return summarise(group_draws(self._posterior, codes == seen[:, None]), index)

    def by_subject(self) -> pd.DataFrame:
        """The effect for each row of the table, given its baseline columns alone."""
        return summarise(fitted_draws(self._posterior).effects, self.mixture.table.index.copy())

    def for_new_subjects(self, rows: TableLike) -> pd.DataFrame:
        """The effect for each new row, given its baseline columns.

        Args:
            rows: A frame, a path, or a dict for one subject. Columns match by name. The effect is
                averaged over a cell that is not given, unless its column had gaps in the fitted
                table: then it is that of subjects with such a gap.
        """
        table = self.mixture.table
        codes, index, numbers = encode_with_numbers(table, rows)
        values = table_values(table, codes, numbers)
        for sentence in checks.range_warnings(table.names, self._posterior.covariates, values):
            warn(sentence)
        return new_summaries(self._posterior, codes, values, index)

    def by_cluster(self) -> pd.DataFrame:
        """The effect averaged over the subjects of each cluster of ``mixture.partition()``."""
        draws = cluster_draws(self._posterior)
        return summarise(draws, pd.RangeIndex(len(draws), name="cluster"))

    def subgroups(self) -> Subgroups:
        """The subgroups of the baseline columns, whose ``effect()`` is the study's in each."""
        return StudySubgroups(self._posterior, self.mixture.causal_effect)

    def modifiers(self) -> pd.DataFrame:
        """A row for each baseline column, strongest first.

        ``mean``, ``sd``, ``lower`` and ``upper`` are of the spread of the effect over the column,
        with the others held: for two even levels, the difference between their effects.
        ``probability`` is that the spread passes a twentieth of the outcome's standard deviation.
        """
        spreads = self._posterior.remember("spreads", lambda: regression.spreads(self._posterior))
        found = summarise(spreads, pd.Index(self.mixture.table.names, name="column"))
        material = regression.MATERIAL * self._posterior.comparison.spread
        found.insert(0, "probability", (spreads > material).mean(1))
        return found.drop(columns="p_positive").sort_values(
            ["probability", "mean"], ascending=False
        )

    def checks(self) -> Checks:
        """The doubly robust estimate beside the model's, overlap, balance and the E-value."""
        study, found = self._posterior, run_checks(self._posterior)
        copies = copy_warnings(study.table.names, study.comparison, study.covariates)
        for sentence in *copies, *found.warnings:
            warn(sentence)
        return replace(deepcopy(found), warnings=(*copies, *found.warnings))

    def diagnostics(self) -> Diagnostics:
        """Whether the effects have converged; ``settled`` also judges subjects and subgroups."""
        return study_diagnostics(self._posterior)

    def extend(self, num_samples: int | None = None, *, progress_bar: bool = True) -> "Study":
        """A new study with this one's draws and more, sampled from where each chain stopped.

        Args:
            num_samples: The sweeps to add to each chain, thinned as before. By default the
                number of draws doubles.
            progress_bar: Whether to show progress.
        """
        return Study(extend(self._posterior, num_samples, progress_bar))

    def to_arviz(self, *, by_subject: bool = False) -> Any:
        """The draws for ArviZ: the averages, the clusters' effects, and the mixture's traces.

        Args:
            by_subject: Whether to include every subject's effect.
        """
        from numpyro_dagmix._posterior.arviz import study_to_arviz  # xarray is slow to import

        return study_to_arviz(self._posterior, by_subject)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the whole study to one netCDF file, for `load`.

        Args:
            path: The file to write. It holds the table's rows.
            overwrite: Whether to replace a file that exists.
        """
        files.save(self._posterior, path, overwrite=overwrite)

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("Question", self.description)]
        if not self._posterior.draws.labels.size:
            return [*facts, ("Draws", "none yet; continue with study.extend()")]
        row = self.average().iloc[0]
        facts.append(
            ("Average", f"{row['mean']:+.4g} (95% interval {row.lower:+.4g} to {row.upper:+.4g})")
        )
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
