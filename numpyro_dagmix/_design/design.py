"""From a table and a question to all that a study knows before it is sampled."""

from dataclasses import dataclass

from numpyro_dagmix._design.comparison import Comparison, Contrast, compare, split_baseline
from numpyro_dagmix._design.covariates import (
    Covariates,
    copy_warnings,
    judge_noise,
    make_covariates,
    step_notices,
)
from numpyro_dagmix._errors import warn
from numpyro_dagmix._model.graphs import Constraints
from numpyro_dagmix._table.choices import as_list
from numpyro_dagmix._table.read import TableLike, read_quietly
from numpyro_dagmix._table.table import Table


@dataclass(frozen=True, eq=False)
class Design:
    """A study's question, and how its model is set up to answer it."""

    baseline: Table  # the columns of the mixture
    constraints: Constraints  # among those columns
    comparison: Comparison
    covariates: Covariates
    feedback: bool  # whether the outcome enters the moves of the labels
    products: bool  # whether the regression searches for products of columns
    notices: tuple[str, ...]


def design_with_warnings(table: TableLike, contrast: Contrast, constraints: Constraints) -> Design:
    """Read the table and design its study, and warn of what either step noticed."""
    whole = read_quietly(table, set_aside=as_list(contrast.after))
    design = design_study(whole, contrast, constraints)
    # A Table has warned of its own reading already.
    for notice in *(() if isinstance(table, Table) else whole.notices), *design.notices:
        warn(notice)
    return design


def design_study(table: Table, contrast: Contrast, constraints: Constraints) -> Design:
    """The design for a table that was read without the columns of `contrast.after`."""
    comparison, unused = compare(table, contrast)
    baseline, constraints, late = split_baseline(table, constraints, comparison)
    covariates = make_covariates(baseline, comparison)
    handling = judge_noise(comparison, covariates.means)
    copies = copy_warnings(baseline.names, comparison, covariates)
    notices = (*late, *unused, *copies, *handling.notices, *step_notices(covariates))
    return Design(
        baseline, constraints, comparison, covariates, handling.feedback, handling.products, notices
    )
