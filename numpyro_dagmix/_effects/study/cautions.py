"""The caps of a study that bound, in sentences."""

import numpy as np

from numpyro_dagmix._effects.study.covariates import Covariates
from numpyro_dagmix._effects.study.posterior import OutcomeDraws
from numpyro_dagmix._model.basis import MOST_STEPS, Values
from numpyro_dagmix._table.values import listed

CROWDED = 0.75  # of the products in use; the prior resists more well before all are
FAR_OUT = 0.1  # of a column's range, beyond it


def step_notices(covariates: Covariates) -> list[str]:
    basis = covariates.basis
    if basis.most_steps == MOST_STEPS:
        return []
    return [
        f"The table is wide, so each numeric column has a line and at most {basis.most_steps} "
        f"steps in the regression, in place of {MOST_STEPS}. Leave out columns that the question "
        "does not need for a finer fit."
    ]


def product_warnings(draws: OutcomeDraws) -> list[str]:
    in_use, room = np.count_nonzero(draws.weights, axis=-1), draws.weights.shape[-1]
    if not in_use.size or (in_use >= CROWDED * room).mean() < 0.05:
        return []
    return [
        f"The regression uses up to {in_use.max()} of the {room} products of columns that it has "
        "room for, so it may miss other interactions, and subjects' intervals may be too narrow."
    ]


def range_warnings(names: tuple[str, ...], covariates: Covariates, values: Values) -> list[str]:
    low, high = covariates.basis.bounds
    far = (np.abs(values - np.clip(values, low, high)) > FAR_OUT * (high - low)).any(0)
    if not far.any():
        return []
    columns = listed(np.array(names)[far].tolist())
    return [
        f"Some new subjects lie outside the fitted values of {columns}. Nothing is extrapolated: "
        "the regression reads the nearest value that was seen."
    ]
