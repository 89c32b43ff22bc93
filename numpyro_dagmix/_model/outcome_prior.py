"""The outcome regression's prior, in units of the latent outcome, and a state to start from.

The constant and the effect for all have a wide prior. Each column's line, steps, levels or gap
share a local scale, as in the grouped horseshoe (Xu et al. 2016), so an effect shrinks towards one
effect for all, and not towards 0.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtri

from numpyro_dagmix._model.basis import GAP, LEVEL, LINEAR, STEP, Basis
from numpyro_dagmix._model.outcome import (
    EFFECT,
    MAIN,
    Parameters,
    ProductPrior,
    Products,
    Regression,
    Scales,
)

# The features are the constant, then the propensity's logit and value, then the basis.
UNSHRUNK = 3
WIDE_SD = 3.0
# The global scales' half-t priors: a width and degrees of freedom.
GLOBAL_SCALES = {"beta": (0.4, 1), "gamma": (0.2, 1), "a": (0.3, 3), "d": (0.2, 3)}
STEP_SD, LEVEL_SD = 0.25, 0.5**0.5  # beside a line's or a lone indicator's 1
NUM_PRODUCTS, PRODUCT_SD, PAIR_SHARE = 48, 0.5, 0.7
PART_SHARES = (0.5, 0.2, 0.15, 0.15)


def _groups(basis: Basis) -> Int[np.ndarray, " feature"]:
    return np.unique(basis.column * (GAP + 1) + basis.kind, return_inverse=True)[1]


def relative_sd(basis: Basis) -> Float[np.ndarray, " feature"]:
    beside_line = (basis.kind == STEP) & np.isin(basis.column, basis.column[basis.kind == LINEAR])
    return np.where(beside_line, STEP_SD, np.where(basis.kind == LEVEL, LEVEL_SD, 1))


def _scales(basis: Basis, slots: int) -> Scales:
    group = _groups(basis)
    groups, end = group.max() + 1, UNSHRUNK + len(group)
    count = max(2 * groups, len(GLOBAL_SCALES))
    owner = np.full((2, 2, end + slots), count, np.int32)
    for part in (MAIN, EFFECT):
        owner[0, part, UNSHRUNK:end], owner[0, part, end:] = part, 2 + part
        owner[1, part, UNSHRUNK:end] = part * groups + group
    width, degrees = np.ones((2, 2, count))
    width[0, :4], degrees[0, :4] = np.transpose(list(GLOBAL_SCALES.values()))
    return Scales._make([owner, width, degrees])


def _product_prior(basis: Basis) -> ProductPrior:
    group = _groups(basis)
    chances = np.pad(1 / np.bincount(group)[group] / (group.max() + 1), (UNSHRUNK, 0))
    third = np.append(PAIR_SHARE, (1 - PAIR_SHARE) * chances[1:])
    numbers = np.array(PART_SHARES), np.float64(PRODUCT_SD), np.float64(NUM_PRODUCTS)
    return ProductPrior._make([np.array([chances, chances, third]), *numbers])


def _marginal_thresholds(counts: Int[np.ndarray, " level"]) -> Float[np.ndarray, " threshold"]:
    return ndtri(np.cumsum(counts)[:-1] / counts.sum())


def _threshold_steps(counts: Int[np.ndarray, " level"]) -> Float[np.ndarray, " threshold"]:
    """2.4 conditional standard deviations, as they would be with no covariate."""
    cuts = _marginal_thresholds(counts)
    density = counts.sum() * np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi)
    steps = 2.4 / density / np.sqrt(1 / counts[:-1] + 1 / counts[1:])
    return np.where(np.arange(len(cuts)) == np.abs(cuts).argmin(), 0, steps)


def make_regression(
    basis: Basis,
    features: Float[np.ndarray, "row feature"],
    arms: Bool[np.ndarray, "2 row"],
    outcome: Float[np.ndarray, " row"] | Int[np.ndarray, " row"],
    slots: int,
) -> Regression:
    """Whole numbers in `outcome` are levels, each of which some row of the arms has."""
    shrunk = np.append(relative_sd(basis), np.ones(slots))
    rounded = features.T.astype(np.float32, order="C")
    levelled = outcome.dtype.kind == "i"
    fields: dict[str, Any] = {
        "features": rounded,
        "by_row": features.astype(np.float32),
        "squares": rounded**2,
        "arms": arms.astype(float),
        "outcome": outcome,
        "gram": np.array([own @ own.T for own in (rounded[:, arm].astype(float) for arm in arms)]),
        "base_sd": np.array([[WIDE_SD, 1, 1, *shrunk], [WIDE_SD, 0, 0, *shrunk]]),
        "threshold_steps": (
            _threshold_steps(np.bincount(outcome[arms.any(0)])) if levelled else np.zeros(0)
        ),
    }
    return Regression(**fields, scales=_scales(basis, slots), products=_product_prior(basis))


def first_parameters(regression: Regression, rng: np.random.Generator) -> Parameters:
    """The outcome's margin, with the effect and the scales dispersed."""
    scales = regression.scales.width * rng.lognormal(size=regression.scales.width.shape)
    coefficients = 0.01 * regression.base_sd * rng.normal(size=regression.base_sd.shape)
    coefficients[EFFECT, 0] = rng.normal(0, 0.5)
    thresholds = np.zeros(0)
    if not regression.is_numeric:
        thresholds = _marginal_thresholds(np.bincount(regression.outcome[regression.arms.any(0)]))
        coefficients[MAIN, 0] = -thresholds[regression.threshold_steps.argmin()]
        thresholds += coefficients[MAIN, 0]
    none = np.zeros(NUM_PRODUCTS, np.int32)
    products = Products._make([np.zeros((NUM_PRODUCTS, 3), np.int32), none, none.astype(float)])
    return Parameters._make([coefficients, scales, products, np.ones(2), thresholds])


def with_slots(state: Parameters, slots: int, rng: np.random.Generator) -> Parameters:
    """So many more slots, with terms from the prior."""
    scales = state.scales[..., 0, 2:4, None]
    added = scales * rng.normal(size=(*scales.shape[:-1], slots))
    wider: Any = np.concatenate([state.coefficients, added], -1)
    return state._replace(coefficients=wider)
