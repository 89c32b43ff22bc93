"""A tiny outcome regression of each family, and faults that can be switched on in its sweep."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_dagmix._mcmc import families, horseshoe, products, regression
from numpyro_dagmix._mcmc.regression import RegressionTerm
from numpyro_dagmix._model.outcome import (
    Parameters,
    ProductPrior,
    Products,
    Regression,
    Response,
    Scales,
)

STREAM = np.array([1, 2], np.uint32)
NUM_PRODUCTS, SLOTS = 2, 3
FEATURES = np.array([[1, 1, 1, 1, 1, 1, 1], [-1, 1, 0.5, -1, 1, 0, 2], [1, 1, -1, -1, 0, 1.5, 1]])
TREATED, LABELS = np.array([0, 0, 0, 1, 1, 1, 1]), np.array([0, 0, 2, 2, 0, 2, 0])
USED = np.arange(7) < 6  # the last row has no outcome, and slot 1 has no row
OUTCOMES = {
    "numeric": np.array([-0.9, 0.8, 0.1, 1.4, -0.6, 0.3, 9.0]),
    "binary": np.array([0, 1, 0, 1, 0, 1, 1], np.int32),
    "ordinal": np.array([0, 3, 1, 3, 1, 2, 0], np.int32),
}
STEPS = {"numeric": [], "binary": [0.0], "ordinal": [2.0, 0.0, 2.0]}
FAULTS = {
    "centred_shape": (horseshoe, lambda right, *args: right(*args) + 0.5),
    "mixing_rate": (horseshoe, lambda right, prior, scales: right(prior, 0 * scales)),
    "log_evidence": (products, lambda right, linear, *args: right(linear, *args) - right(0, *args)),
    "log_odds_of_use": (products, lambda right, others, *args: right(0 * others, *args)),
    "draw": (horseshoe, lambda right, stream, block, linear: right(stream, block, 0.7 * linear)),
    "threshold_log_prior": (families, lambda right, thresholds: 4 * right(thresholds)),
    "draw_truncated": (families, lambda right, *args: right(*args[:-1], 0.7 * args[-1])),
    "noise_posterior": (families, lambda right, arms, residual: right(arms, 0.7 * residual)),
    "row_log_likelihood": (RegressionTerm, lambda right, *args: right(*args) / 2),
}


def build(kind, features=FEATURES, treated=TREATED, used=USED, outcome=None, slots=SLOTS):
    """Every family has three thresholds, some infinite, so that all share a compiled program."""
    arms = np.array([1 - treated, treated]) * used.astype(float)
    owner = np.array([[[4, 0, 0, 2], [4, 1, 1, 3]], [[4, 0, 1, 4], [4, 2, 3, 4]]])
    owner = np.pad(owner, [(0, 0), (0, 0), (0, slots - 1)], mode="edge")
    count = len(STEPS[kind])
    response = Response(
        family=np.array(list(families.FAMILIES).index(kind), np.int32),
        values=np.asarray(OUTCOMES[kind] if outcome is None else outcome, float),
        first_intercept=np.array(0.0),
        first_thresholds=np.r_[np.arange(count) - count // 2, [np.inf] * (3 - count)].astype(float),
        threshold_steps=np.r_[STEPS[kind], [0.0] * (3 - count)],
        augmentations=np.array(2, np.int32),
    )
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
    )


def start(model):
    none = np.zeros(NUM_PRODUCTS, np.int32)
    thresholds = model.response.first_thresholds
    found = Products(np.ones((NUM_PRODUCTS, 3), np.int32), none, none.astype(float))
    return Parameters(np.full((2, 6), 0.1), model.scales.width, found, np.ones(2), thresholds)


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
            for kind in "binary", "ordinal":
                family = replace(families.FAMILIES[kind], draw_latent=families.draw_truncated)
                patch.setitem(families.FAMILIES, kind, family)
            return function(*args)

    return lambda fault, *args: jax.device_get(
        run(list(FAULTS).index(fault) if fault else -1, *args)
    )


def as_draws(states, kind):
    """In the reference's form, without the thresholds that are padding."""
    states = states._replace(thresholds=states.thresholds[..., : len(STEPS[kind])])
    return SimpleNamespace(**states._asdict(), **states.products._asdict())
