"""Baseline columns that nearly copy the treatment or the outcome."""

import numpy as np
from jaxtyping import Float

from numpyro_dagmix._effects.study.comparison import Comparison
from numpyro_dagmix._effects.study.covariates import Covariates

# Shares of the variance that one column explains. A binary copy with a tenth of its cells wrong
# explains 0.64. A number's own earlier measurement can explain as much, and is welcome.
COPY, NUMERIC_COPY = 0.6, 0.85


def _explained(
    features: Float[np.ndarray, "row feature"], target: Float[np.ndarray, " row"]
) -> float:
    """The adjusted R squared, or 0 if the rows are too few to tell."""
    design = np.column_stack([np.ones(len(target)), features])
    slopes, _, rank, _ = np.linalg.lstsq(design, target)
    if (free := len(target) - rank) < 10:
        return 0.0
    return 1 - np.sum((target - design @ slopes) ** 2) / free / target.var(ddof=1)


def copy_warnings(
    names: tuple[str, ...], comparison: Comparison, covariates: Covariates
) -> list[str]:
    used, basis = comparison.used.any(0), covariates.basis
    features, numeric = (
        basis.evaluate(covariates.values[used]),
        comparison.outcome_type == "numeric",
    )
    targets = [
        ("treatment", comparison.treatment, comparison.arm[used], COPY),
        (
            "outcome",
            comparison.outcome,
            comparison.observed[used],
            NUMERIC_COPY if numeric else COPY,
        ),
    ]
    return [
        f"Column {name!r} nearly copies the {role} {copied!r}: it explains {share:.0%} of its "
        "variance. It was probably measured afterwards, and adjusting for it then hides the "
        f"effect. If so, set it aside with after=[{name!r}] (--after)."
        for column, name in enumerate(names)
        for role, copied, target, least in targets
        if (share := _explained(features[:, basis.column == column], target)) >= least
    ]
