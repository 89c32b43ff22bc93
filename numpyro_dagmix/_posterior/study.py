"""`dm.estimate_effect`: from a table, a treatment and an outcome to a `Study`."""

import os
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from numpyro_dagmix._design.comparison import compare, split_baseline
from numpyro_dagmix._design.covariates import copy_warnings, table_values
from numpyro_dagmix._errors import ConvergenceWarning, suggestion, warn, whole_number
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._model.graphs import Constraints
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._posterior import arviz, files
from numpyro_dagmix._posterior import old_study as runs
from numpyro_dagmix._posterior.effects import checks, regression
from numpyro_dagmix._posterior.effects.checks import Checks, run_checks
from numpyro_dagmix._posterior.effects.regression import (
    cluster_draws,
    fitted_draws,
    group_draws,
    new_summaries,
    summarise,
)
from numpyro_dagmix._posterior.fit import Fit
from numpyro_dagmix._posterior.subgroups import StudySubgroups, Subgroups
from numpyro_dagmix._posterior.summaries.diagnostics import Diagnostics
from numpyro_dagmix._posterior.verdict import AMONG, diagnose_study, populations, subject_warnings
from numpyro_dagmix._run.posterior import StudyPosterior
from numpyro_dagmix._table.choices import as_list, closest, find
from numpyro_dagmix._table.encode import encode_with_numbers
from numpyro_dagmix._table.read import read_quietly
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import facts_as_html, facts_as_text

_TITLE = "Study of a treatment's effect"


def estimate_effect(
    table: Any,
    treatment: str,
    outcome: str,
    *,
    treated: Any = None,
    control: Any = None,
    outcome_level: Any = None,
    after: Any = (),
    outcome_type: str = "auto",
    constraints: Constraints | None = None,
    prior: Prior | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    num_chains: int = 4,
    thinning: int | None = None,
    max_sweeps: int | None = None,
    seed: int = 0,
    progress_bar: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> "Study":
    """Estimate how much a treatment changes an outcome, and for whom.

    Every other column is baseline: it is adjusted for, and may modify the effect. The run goes on
    until the effects have converged, and warns of whatever `Study.checks` finds.

    Args:
        table: Anything that `dm.fit` takes.
        treatment: The column that is set.
        outcome: The column that may change.
        treated: The treatment's level of interest. By default, the last that is not the control.
        control: The level to compare with. By default, the one with a control arm's usual name,
            such as "placebo", or else the first.
        outcome_level: The level whose probability is compared. By default, a binary outcome's
            last; for any other outcome, means are compared.
        after: Columns measured after treatment. They are set aside, and never adjusted for.
        outcome_type: "binary", "ordinal" or "numeric". "auto" takes up to 11 numbers, or any
            levels in a declared order, as ordinal.
        constraints: As for `dm.fit`; they shape the graphs of the baseline columns. A response,
            or a column in a later tier than the treatment or the outcome, is set aside.
        prior: Of the mixture, as for `dm.fit`.
        num_warmup: This and the arguments after it are those of `dm.fit`.
    """
    whole = read_quietly(table, set_aside=as_list(after))
    begun = begin_study(
        whole,
        treatment,
        outcome,
        treated=treated,
        control=control,
        outcome_level=outcome_level,
        after=after,
        outcome_type=outcome_type,
        constraints=constraints,
        prior=prior,
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=num_chains,
        thinning=thinning,
        max_sweeps=max_sweeps,
        seed=seed,
    )
    # A Table has warned of its own reading already.
    for notice in (*(() if isinstance(table, Table) else whole.notices), *begun.notices):
        warn(notice)
    return finish_study(begun, progress_bar, None if checkpoint is None else Path(checkpoint))


def begin_study(
    table: Table,
    treatment: str,
    outcome: str,
    *,
    after: Any = (),
    constraints: Constraints | None = None,
    prior: Prior | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    num_chains: int = 4,
    thinning: int | None = None,
    max_sweeps: int | None = None,
    seed: int = 0,
    **levels: Any,
) -> StudyPosterior:
    """All that comes before sampling, and so every refusal. The table is without `after`."""
    choices = choose(prior, constraints, "collapsed")
    seed, num_chains = whole_number(seed, "seed", 0), whole_number(num_chains, "num_chains", 1)
    aside = tuple(dict.fromkeys(closest(name, table.left_out) for name in as_list(after)))
    comparison, notices = compare(table, treatment, outcome, after=aside, **levels)
    baseline, constraints, late = split_baseline(table, choices.constraints, comparison)
    problem = Problem(baseline, replace(choices, constraints=constraints))
    schedule = runs.study_schedule(
        baseline.codes.shape, num_warmup, num_samples, thinning, max_sweeps
    )
    return runs.begin(problem, comparison, (*late, *notices), seed, num_chains, schedule)


def finish_study(study: StudyPosterior, progress_bar: bool, checkpoint: Path | None) -> "Study":
    if checkpoint is not None and checkpoint.exists():
        study = runs.same_run(files.load_study(checkpoint), study, checkpoint)
    elif checkpoint is not None:
        files.save_study(study, checkpoint)  # finds a folder that cannot be written before any work
    return Study(runs.complete(study, progress_bar, checkpoint))._with_warnings()


class Study:
    """The posterior of one treatment's effect on one outcome. Get one from `estimate_effect`.

    Summaries are data frames with ``mean``, ``sd``, ``lower`` and ``upper`` (the central 95%) and
    ``p_positive``. An effect is a difference of probabilities, or of means in the outcome's units.
    Averages use the table's survey weights, if it has any.
    """

    def __init__(self, posterior: StudyPosterior) -> None:
        if not isinstance(posterior, StudyPosterior):
            raise ValueError("A Study comes from dm.estimate_effect or dm.load.")
        self._posterior = posterior

    @cached_property
    def mixture(self) -> Fit:
        """The subgroups and graphs of the baseline columns."""
        return Fit(self._posterior.mixture)

    @property
    def description(self) -> str:
        """What is estimated, in a sentence."""
        comparison = self._posterior.comparison
        return f"The change in {comparison.quantity} from {comparison.setting}."

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every reason for care but the verdict of `diagnostics`."""
        known = self.mixture.table.notices + self._posterior.notices
        return known + self._found_in_sampling

    def average(self, among: str = "all") -> pd.DataFrame:
        """The effect averaged over "all" subjects, the "treated" or the "control" arm: one row."""
        if not isinstance(among, str) or among not in AMONG:
            raise ValueError(f"among={among!r} is unknown. {suggestion(among, AMONG)}")
        members = populations(self._posterior)[[list(AMONG).index(among)]]
        return summarise(group_draws(self._posterior, members), pd.Index([AMONG[among]]))

    def by(self, column: str) -> pd.DataFrame:
        """The effect averaged over the subjects at each level of a baseline column.

        A numeric column's levels are its intervals: thirds, or those of ``read_table(cuts=...)``.
        A subject whose cell is missing is at no level.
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

    def for_new_subjects(self, rows: Any) -> pd.DataFrame:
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
        spreads = self._posterior.mixture.remember(
            "spreads", lambda: regression.spreads(self._posterior)
        )
        found = summarise(spreads, pd.Index(self.mixture.table.names, name="column"))
        material = regression.MATERIAL * self._posterior.comparison.spread
        found.insert(0, "probability", (spreads > material).mean(1))
        return found.drop(columns="p_positive").sort_values(
            ["probability", "mean"], ascending=False
        )

    def checks(self) -> Checks:
        """The doubly robust estimate beside the model's, overlap, balance and the E-value."""
        for sentence in (*self._copies, *self._checks.warnings):
            warn(sentence)
        return replace(deepcopy(self._checks), warnings=self._copies + self._checks.warnings)

    def diagnostics(self) -> Diagnostics:
        """Whether the effects have converged; ``settled`` also judges subjects and subgroups."""
        found = self._posterior.mixture.remember(
            "study_diagnostics", lambda: diagnose_study(self._posterior)
        )
        return replace(found, table=found.table.copy(), settled=dict(found.settled))

    def extend(self, num_samples: int | None = None, *, progress_bar: bool = True) -> "Study":
        """A new study with this one's draws and more, as `Fit.extend` gives."""
        return Study(runs.extend(self._posterior, num_samples, progress_bar))._with_warnings()

    def to_arviz(self, *, by_subject: bool = False) -> Any:
        """The draws for ArviZ: the averages, the clusters' effects, and the mixture's traces.

        Args:
            by_subject: Whether to include every subject's effect.
        """
        return arviz.study_to_arviz(self._posterior, by_subject)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the whole study to one netCDF file, for `load`. It holds the table's rows."""
        files.save_study(self._posterior, path, overwrite=overwrite)

    @cached_property
    def _checks(self) -> Checks:
        return run_checks(self._posterior)

    @property
    def _copies(self) -> tuple[str, ...]:
        """Those of the notices that are checks too."""
        study = self._posterior
        return tuple(copy_warnings(self.mixture.table.names, study.comparison, study.covariates))

    @property
    def _found_in_sampling(self) -> tuple[str, ...]:
        crowded = checks.product_warnings(self._posterior.draws)
        apart = subject_warnings(self._posterior)
        return (*self.mixture.warnings, *crowded, *apart, *self._checks.warnings)

    def _with_warnings(self) -> "Study":
        for sentence in self._found_in_sampling:
            warn(sentence)
        if not (diagnostics := self.diagnostics()).converged:
            warn(diagnostics.verdict, ConvergenceWarning)
        return self

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("Question", self.description)]
        if not self._posterior.draws.noise.size:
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
    """Open a saved `Fit` or `Study`. It answers every query, and can be extended."""
    posterior, part = files.load_either(path)
    return Fit(posterior) if part is None else Study(files.restore(posterior, part))
