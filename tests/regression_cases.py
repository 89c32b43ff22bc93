"""A tiny outcome regression of each likelihood, and faults that can be switched on in its sweep."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_dagmix._study.outcomes.kinds import KINDS
from numpyro_dagmix._study.regression import (
    horseshoe,
    likelihoods,
    products,
    random_effects,
    thresholds,
)
from numpyro_dagmix._study.regression import term as regression
from numpyro_dagmix._study.regression.outcome import (
    NO_BOUND,
    Parameters,
    ProductPrior,
    Products,
    Regression,
    Response,
    Scales,
    Units,
)
from numpyro_dagmix._study.regression.term import RegressionTerm

STREAM = np.array([1, 2], np.uint32)
NUM_PRODUCTS, SLOTS = 2, 3
FEATURES = np.array([[1, 1, 1, 1, 1, 1, 1], [-1, 1, 0.5, -1, 1, 0, 2], [1, 1, -1, -1, 0, 1.5, 1]])
TREATED, LABELS = np.array([0, 0, 0, 1, 1, 1, 1]), np.array([0, 0, 2, 2, 0, 2, 0])
USED = np.arange(7) < 6  # the last row has no outcome, and slot 1 has no row
OUTCOMES = {
    "numeric": np.array([-0.9, 0.8, 0.1, 1.4, -0.6, 0.3, 9.0]),
    "binary": np.array([0, 1, 0, 1, 0, 1, 1], np.int32),
    "ordinal": np.array([0, 3, 1, 3, 1, 2, 0], np.int32),
    "count": np.array([0, 3, 1, 3, 1, 2, 0], np.int32),
    "survival": np.array([0, 2, 1, 3, 1, 2, 0], np.int32),
}
# How many thresholds each kind has in a set, and how many sets. The middle one is held at 0.
THRESHOLDS = {
    "numeric": (0, 1),
    "binary": (1, 1),
    "ordinal": (3, 1),
    "count": (3, 2),
    "survival": (3, 2),
}
ROOM = 6  # for thresholds
FAULTS = {
    "centred_shape": (horseshoe, lambda right, *args: right(*args) + 0.5),
    "mixing_rate": (horseshoe, lambda right, prior, scales: right(prior, 0 * scales)),
    "log_evidence": (products, lambda right, linear, *args: right(linear, *args) - right(0, *args)),
    "log_odds_of_use": (products, lambda right, others, *args: right(0 * others, *args)),
    "draw": (horseshoe, lambda right, stream, block, linear: right(stream, block, 0.7 * linear)),
    "gaps_log_prior": (thresholds, lambda right, gaps, logs: right(gaps, logs) - logs.sum()),
    "row_bounds": (thresholds, lambda right, model, cuts: uncensored(right, model, cuts)),
    "sd_log_prior": (random_effects, lambda right, units, sd: right(units, 2 * sd)),
    "_root": (random_effects, lambda right, *args: (right(*args)[0], 0.0)),
    "draw_truncated": (thresholds, lambda right, *args: right(*args[:-1], 0.7 * args[-1])),
    "noise_posterior": (likelihoods, lambda right, arms, residual: right(arms, 0.7 * residual)),
    "row_log_likelihood": (RegressionTerm, lambda right, *args: right(*args) / 2),
}


def uncensored(right, model, cuts):
    """The bounds if a censored row had had its event at the next level."""
    low, high = model.response.bounds
    high = jnp.where((high == NO_BOUND) & (low >= 0) & (low + 2 < ROOM), low + 2, high)
    return right(model._replace(response=model.response._replace(bounds=(low, high))), cuts)


def last_seen(kind, rows):
    """The level at which each row's follow-up ends. One that gets so far may be at any later."""
    return np.resize([3, 2, 1] if kind == "survival" else [3], rows)


def bounds(kind, outcome, treated):
    """By (..., 2, row), the places of the thresholds below and above the outcomes."""
    (count, sets), level = THRESHOLDS[kind], np.asarray(outcome).astype(int)
    own, open_ended = (
        treated * (sets - 1),
        level >= np.minimum(last_seen(kind, len(treated)), count),
    )
    low = np.where((level > 0) & (count > 0), sets * (level - 1) + own, NO_BOUND)
    high = np.where(open_ended | (count == 0), NO_BOUND, sets * level + own)
    return np.stack([low, high], -2).astype(np.int32)


def build(
    kind, features=FEATURES, treated=TREATED, used=USED, outcome=None, slots=SLOTS, unit=None
):
    """Every likelihood has ROOM thresholds, some infinite, so that all share a compiled program."""
    arms = np.array([1 - treated, treated]) * used.astype(float)
    owner = np.array([[[4, 0, 0, 2], [4, 1, 1, 3]], [[4, 0, 1, 4], [4, 2, 3, 4]]])
    owner = np.pad(owner, [(0, 0), (0, 0), (0, slots - 1)], mode="edge")
    (count, sets), outcome = THRESHOLDS[kind], OUTCOMES[kind] if outcome is None else outcome
    first, spare = np.repeat(np.arange(count) - count // 2, sets), ROOM - count * sets
    gaps = thresholds.gaps_prior(count, count // 2, sets)
    response = Response(
        likelihood=np.array(list(likelihoods.LIKELIHOODS).index(KINDS[kind].likelihood), np.int32),
        values=np.asarray(outcome, float),
        bounds=bounds(kind, outcome, np.resize(treated, len(outcome))),
        first_intercept=np.array(0.0),
        first_thresholds=np.r_[first, [np.inf] * spare].astype(float),
        gaps=jax.tree.map(lambda array: np.pad(array, (0, spare)) if array.ndim else array, gaps),
        augmentations=np.array(2, np.int32),
    )
    units = None
    if unit is not None:
        sizes = np.array([np.bincount(unit, arm) for arm in arms])
        units = Units(unit, sizes, np.array([1.0, 0.7]), mixture_row=unit)
    degrees = np.array([[3.0, 3, 3, 3], [1, 1, 1, 1]])
    chances = np.array([[0, 0.6, 0.4], [0, 0.6, 0.4], [0.5, 0.3, 0.2]])
    rounded = features.astype(np.float32)
    return Regression(
        features=rounded,
        squares=rounded**2,
        by_row=rounded.T,
        arms=arms,
        gram=np.array([(rounded * arm) @ rounded.T for arm in arms]),
        gram_remainder=np.zeros((2, 3, 3)),
        base_sd=np.ones((2, 3 + slots)),
        scales=Scales(owner, np.array([[0.4, 0.3, 0.5, 0.6], [1, 1, 1, 1]]), degrees),
        products=ProductPrior(
            chances, np.array([0.4, 0.3, 0.2, 0.1]), np.array(0.8), np.array(1.0)
        ),
        response=response,
        units=units,
    )


def start(model):
    none = np.zeros(NUM_PRODUCTS, np.int32)
    cuts = model.response.first_thresholds
    found = Products(np.ones((NUM_PRODUCTS, 3), np.int32), none, none.astype(float))
    return Parameters(np.full((2, 6), 0.1), model.scales.width, found, np.ones(2), cuts)


def with_faults(function):
    """Jitted, with a first argument that gives the fault's place in FAULTS, or -1 for none."""

    def switched(place, right, wrong, fault):
        def either(*args):
            pick = lambda a, b: jnp.where(fault == place, b, a)  # noqa: E731
            return jax.tree.map(pick, right(*args), wrong(right, *args))

        return either

    @jax.jit
    def run(fault, *args):
        with pytest.MonkeyPatch.context() as patch:
            for place, (name, (module, wrong)) in enumerate(FAULTS.items()):
                patch.setattr(module, name, switched(place, getattr(module, name), wrong, fault))
            # The switch is traced, so the step cannot be compiled or lowered on its own.
            patch.setattr(RegressionTerm, "step", regression._sweep)
            for name in "binary", "thresholds":
                likelihood = replace(
                    likelihoods.LIKELIHOODS[name], draw_latent=thresholds.draw_truncated
                )
                patch.setitem(likelihoods.LIKELIHOODS, name, likelihood)
            return function(*args)

    return lambda fault, *args: jax.device_get(
        run(list(FAULTS).index(fault) if fault else -1, *args)
    )


def as_draws(states, kind):
    """In the reference's form, without the thresholds that are padding."""
    count, sets = THRESHOLDS[kind]
    listed = states.thresholds[..., : count * sets].reshape(len(states.noise), count, sets)
    states = states._replace(thresholds=listed.swapaxes(1, 2))
    return SimpleNamespace(**states._asdict(), **states.products._asdict())
