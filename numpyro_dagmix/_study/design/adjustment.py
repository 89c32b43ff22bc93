"""Which baseline columns move a study's estimate, by Gelbach's (2016) decomposition.

In a linear regression, the raw difference between the arms is the adjusted one plus a term for each
column: its slopes times the arms' gap in its features. No table shows whether such a column is a
confounder or a consequence of treatment, so a headline names it.
"""

from typing import NamedTuple

import numpy as np

from numpyro_dagmix._study.design.comparison import Comparison
from numpyro_dagmix._study.design.covariates import Covariates, learning_rows
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import listed

LEAST_ERRORS = 2  # a column's term, in standard errors of the raw difference
LEAST_SHARE = 0.25  # and as a share of the larger of the effects with it and without it
MOST_NAMED = 3
RIDGE = 1.0  # which settles features that copy each other


class Adjustment(NamedTuple):
    """The columns that move the estimate much, and the linear estimate without their terms."""

    columns: list[str]
    without: float

    def in_words(self, without: str) -> str:
        """A sentence for a headline, given `without` as text."""
        names = listed(self.columns, MOST_NAMED)
        return (
            f"Adjusting for {names} moved the effect from {without}, so this holds only if "
            f"{names if len(self.columns) == 1 else 'each of them'} came before the treatment."
        )


def large_adjustment(
    baseline: Table, comparison: Comparison, covariates: Covariates
) -> Adjustment | None:
    """The adjustment for those columns, not affirmed to be baseline, that the estimate turns on."""
    rows = learning_rows(comparison, covariates.basis, covariates.values, baseline.weights)
    outcome, arms = comparison.observed[comparison.used.any(0)], (~rows.treated, rows.treated)
    names, weights = baseline.names, np.ones(len(outcome)) if rows.weights is None else rows.weights
    both = np.column_stack([rows.features, outcome])
    means = np.array([np.average(both[arm], 0, weights[arm]) for arm in arms])
    within = (both - means[rows.treated.astype(int)]) * np.sqrt(weights)[:, None]
    gram, gaps = within.T @ within, means[1] - means[0]
    slopes = np.linalg.solve(gram[:-1, :-1] + RIDGE * np.eye(len(gram) - 1), gram[:-1, -1])
    terms = np.bincount(covariates.basis.column, slopes * gaps[:-1], len(names))
    adjusted = gaps[-1] - terms.sum()
    sizes = [weights[arm].mean() * len(np.unique(rows.unit[arm])) for arm in arms]  # effective ones
    variance = sum(outcome[arm].var() / size for arm, size in zip(arms, sizes, strict=True))
    effects = np.maximum(abs(adjusted), abs(adjusted + terms))
    large = abs(terms) > np.maximum(LEAST_ERRORS * np.sqrt(variance), LEAST_SHARE * effects)
    large &= ~np.isin(names, comparison.before)
    if not large.any():
        return None
    columns = [names[place] for place in np.argsort(-abs(terms)) if large[place]]
    return Adjustment(columns, float(adjusted + terms[large].sum()))
