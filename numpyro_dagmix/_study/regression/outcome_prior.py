"""The outcome regression's prior, in units of the latent outcome, and its padded arrays.

The constant and the effect for all have a wide prior. Each column's line, steps, levels or gap
share a local scale, as in the grouped horseshoe (Xu et al. 2016), so an effect shrinks towards one
effect for all, and not towards 0.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from numpyro_dagmix._study.regression.basis import GAP, LEVEL, LINEAR, STEP, Basis
from numpyro_dagmix._study.regression.outcome import (
    EFFECT,
    MAIN,
    NO_BOUND,
    Parameters,
    ProductPrior,
    Regression,
    Response,
    Scales,
    Units,
)

# The features are the constant, the propensity's logit and value, the basis, and any of units.
UNSHRUNK = 3
WIDE_SD = 3.0
# The global scales' half-t priors: a width and degrees of freedom.
GLOBAL_SCALES = {"beta": (0.4, 1), "gamma": (0.2, 1), "a": (0.3, 3), "d": (0.2, 3)}
STEP_SD, LEVEL_SD = 0.25, 0.5**0.5  # beside a line's or a lone indicator's 1
NUM_PRODUCTS, PRODUCT_SD, PAIR_SHARE = 48, 0.5, 0.7
PART_SHARES = (0.5, 0.2, 0.15, 0.15)
UNIT_WIDTHS, UNIT_DEGREES = (1.0, 0.5), 3  # half-t, for the sd of units' intercepts and effects
# The fixed prior sds of the units' features, in the main part and in the effect. A unit's size may
# change both. The two that confine the comparison to within units must not be shrunk.
UNIT_FEATURE_SD = np.array([[0.2, 10, 10], [0.4, 0, 0]])
# Features, scales and units are padded to a multiple of the first, and thresholds to the second.
PADDING_STEP, MOST_THRESHOLDS = 64, 32


class Sizes(NamedTuple):
    """The numbers of a regression's features, scales in each layer, thresholds and units."""

    features: int
    scales: int
    thresholds: int
    units: int

    @classmethod
    def of(
        cls, basis: Basis, num_thresholds: int, num_units: int, num_unit_features: int = 0
    ) -> "Sizes":
        scales = max(2 * int(_groups(basis).max() + 1), len(GLOBAL_SCALES))
        features = UNSHRUNK + len(basis.column) + num_unit_features
        return cls(features, scales, num_thresholds, num_units)

    def padded(self) -> "Sizes":
        """Sizes that other questions on the same table share, and so their compiled sweep."""
        counts = self.features, self.scales, self.units
        features, scales, units = (n + -n % PADDING_STEP for n in counts)
        return Sizes(features, scales, MOST_THRESHOLDS, units)


def _groups(basis: Basis) -> Int[np.ndarray, " feature"]:
    """Each feature's group, which shares a local scale: one for each column and kind."""
    return np.unique(basis.column * (GAP + 1) + basis.kind, return_inverse=True)[1]


def relative_sd(basis: Basis) -> Float[np.ndarray, " feature"]:
    """Each feature's prior standard deviation, before any scale."""
    beside_line = (basis.kind == STEP) & np.isin(basis.column, basis.column[basis.kind == LINEAR])
    return np.where(beside_line, STEP_SD, np.where(basis.kind == LEVEL, LEVEL_SD, 1))


def _resized(array: np.ndarray, *shape: int, fill: float = 0) -> np.ndarray:
    """The array with its last axes cut or lengthened to `shape`."""
    full = (*array.shape[: array.ndim - len(shape)], *shape)
    kept = array[tuple(map(slice, full))]
    widths = [(0, new - old) for new, old in zip(full, kept.shape, strict=True)]
    return np.pad(kept, widths, constant_values=fill)


def _scales(basis: Basis, sizes: Sizes, slots: int) -> Scales:
    group = _groups(basis)
    shrunk = slice(UNSHRUNK, UNSHRUNK + len(group))
    owner = np.full((2, 2, sizes.features + slots), sizes.scales)
    for part in (MAIN, EFFECT):
        owner[0, part, shrunk], owner[0, part, sizes.features :] = part, 2 + part
        owner[1, part, shrunk] = part * (group.max() + 1) + group
    width, degrees = np.ones((2, 2, sizes.scales))
    width[0, :4], degrees[0, :4] = np.transpose(list(GLOBAL_SCALES.values()))
    return Scales(owner, width, degrees)


def _product_prior(basis: Basis, sizes: Sizes) -> ProductPrior:
    group = _groups(basis)
    chances = np.pad(1 / np.bincount(group)[group] / (group.max() + 1), (UNSHRUNK, 0))
    third = np.append(PAIR_SHARE, (1 - PAIR_SHARE) * chances[1:])
    return ProductPrior(
        factors=_resized(np.array([chances, chances, third]), sizes.features),
        parts=np.array(PART_SHARES),
        sd=np.array(PRODUCT_SD),
        odds=np.array(float(NUM_PRODUCTS)),
    )


def _in_32_bits(array: np.ndarray) -> np.ndarray:
    return np.asarray(array, np.int32 if array.dtype.kind == "i" else np.float32, order="C")


def make_regression(
    basis: Basis,
    features: Float[np.ndarray, "row feature"],
    arms: Bool[np.ndarray, "2 row"],
    response: Response,
    slots: int,
    units: Units | None = None,
) -> Regression:
    """The regression of `response` on the features and on so many slots, in padded arrays.

    Padding leaves the posterior as it is: an added row is in neither arm, an added feature has a
    prior at 0, an added scale owns nothing, an added threshold is infinite, and an added unit has
    no row.
    """
    num_units = 0 if units is None else units.sizes.shape[1]
    num_unit_features = features.shape[1] - UNSHRUNK - len(basis.column)
    sizes = Sizes.of(basis, len(response.first_thresholds), num_units, num_unit_features).padded()
    # A sweep pays for the added rows, so they are a quarter more at most.
    rows = len(features) + -len(features) % max(2 ** (len(features).bit_length() - 3), 1)
    by_row = _resized(features.astype(np.float32), rows, sizes.features)
    arms = _resized(arms, rows)
    gram = np.array([own.T @ own for own in (by_row[arm].astype(float) for arm in arms)])
    base_sd = np.array([[WIDE_SD, 1, 1, *relative_sd(basis)], [WIDE_SD, 0, 0, *relative_sd(basis)]])
    base_sd = np.hstack([base_sd, UNIT_FEATURE_SD[:, :num_unit_features]])

    def by_threshold(array: np.ndarray) -> np.ndarray:
        return np.pad(array, (0, sizes.thresholds - len(array))) if array.ndim else array

    regression = Regression(
        features=by_row.T,
        squares=by_row.T**2,
        by_row=by_row,
        arms=arms,
        gram=gram,
        gram_remainder=gram - gram.astype(np.float32),
        base_sd=np.hstack([_resized(base_sd, sizes.features), np.ones((2, slots))]),
        scales=_scales(basis, sizes, slots),
        products=_product_prior(basis, sizes),
        response=response._replace(
            values=_resized(response.values, rows),
            first_thresholds=_resized(response.first_thresholds, sizes.thresholds, fill=np.inf),
            bounds=_resized(response.bounds, rows, fill=NO_BOUND),
            gaps=jax.tree.map(by_threshold, response.gaps),
        ),
        units=units
        and units._replace(
            unit=_resized(units.unit, rows),
            sizes=_resized(units.sizes, sizes.units),
            mixture_row=_resized(units.mixture_row, rows),
        ),
    )
    return jax.tree.map(_in_32_bits, regression)


def resize_parameters(parameters: Parameters, old: Sizes, new: Sizes) -> Parameters:
    """Add or remove padding, on the host. The parameters may have leading axes."""
    shared, own = np.split(parameters.coefficients, [old.features], -1)
    resized = parameters._replace(
        coefficients=np.concatenate([_resized(shared, new.features), own], -1),
        scales=_resized(parameters.scales, new.scales, fill=1),
        thresholds=_resized(parameters.thresholds, new.thresholds, fill=np.inf),
    )
    if parameters.unit_effects is not None:
        resized = resized._replace(unit_effects=_resized(parameters.unit_effects, new.units))
    return jax.tree.map(_in_32_bits, resized)
