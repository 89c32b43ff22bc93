"""From a table and a question to all that a study knows before it is sampled."""

from dataclasses import dataclass

from numpyro_dagmix._design import doubts
from numpyro_dagmix._design.baseline import mixture_table, split_baseline
from numpyro_dagmix._design.comparison import Comparison, Contrast
from numpyro_dagmix._design.covariates import Covariates, judge_noise, make_covariates, step_notices
from numpyro_dagmix._design.question import compare
from numpyro_dagmix._errors import Notice, warn
from numpyro_dagmix._model.graphs import Constraints
from numpyro_dagmix._table.choices import as_list
from numpyro_dagmix._table.read import TableLike, read_quietly
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import quoted


@dataclass(frozen=True, eq=False)
class Design:
    """A study's question, and how its model is set up to answer it."""

    baseline: Table  # every row, and the columns that are adjusted for
    mixture: Table  # the same, unless rows belong to units: see `baseline.mixture_table`
    constraints: Constraints  # among the mixture's columns
    comparison: Comparison
    covariates: Covariates
    feedback: bool  # whether the outcome enters the moves of the labels
    products: bool  # whether the regression searches for products of columns
    notices: tuple[Notice, ...]


def design_with_warnings(table: TableLike, contrast: Contrast, constraints: Constraints) -> Design:
    """Read the table and design its study, and warn of what either step noticed."""
    whole = read_quietly(table, set_aside=as_list(contrast.after), units=contrast.units)
    design = design_study(whole, contrast, constraints)
    # A Table has warned of its own reading already.
    for notice in *(() if isinstance(table, Table) else whole.notices), *design.notices:
        warn(notice)
    return design


def design_study(table: Table, contrast: Contrast, constraints: Constraints) -> Design:
    """The design for a table that was read with the `after` and `units` of the contrast."""
    _require_numbers(table)
    comparison, guesses = compare(table, contrast)
    baseline, constraints, late = split_baseline(table, constraints, comparison)
    mixture, constraints = mixture_table(baseline, constraints, comparison)
    covariates = make_covariates(baseline, comparison)
    feedback, products, about_noise = judge_noise(comparison, covariates.means)
    notices = (
        *doubts.about_follow_up(table, comparison),
        *doubts.about_units(baseline, comparison, covariates),
        *late,
        *guesses,
        *doubts.too_little(comparison),
        *doubts.copy_warnings(baseline.names, comparison, covariates),
        *doubts.about_codes(baseline, comparison, covariates),
        *map(Notice, [*about_noise, *step_notices(covariates)]),
    )
    return Design(
        baseline, mixture, constraints, comparison, covariates, feedback, products, notices
    )


def _require_numbers(table: Table) -> None:
    if lost := [c.name for c in table.columns if c.cuts and c.name not in table.numbers]:
        raise ValueError(
            f"This Table has the levels of {quoted(lost)} but not their numbers, which a study "
            "needs: it comes from a file that an earlier release saved. Give the original data."
        )
