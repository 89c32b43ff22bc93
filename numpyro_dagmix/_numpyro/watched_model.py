"""A composed model as `Gibbs` and ArviZ run it, with guards against two misuses of its draws."""

import warnings
from collections.abc import Callable
from functools import update_wrapper

import jax.numpy as jnp
import numpyro
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_dagmix._errors import warn
from numpyro_dagmix._numpyro.distributions import OCCUPIED_SITE, Partition
from numpyro_dagmix._numpyro.row_terms import Site


class _CountOccupiedSlots(Messenger):
    """Adds the deterministic site by which `Partition` recognises the draws of a composed model.

    It is added while the labels' handlers are active, so it gets the same scope as they do.
    """

    counted = False

    def postprocess_message(self, msg: Site) -> None:
        if isinstance(msg.get("fn"), Partition) and not self.counted:
            self.counted = True
            occupied = jnp.zeros(msg["fn"].num_slots, bool).at[msg["value"]].set(True)
            numpyro.deterministic(OCCUPIED_SITE, occupied.sum())


class WatchedModel:
    """The model of a block. It equals the user's, since `Gibbs` wants one model in all blocks."""

    def __init__(self, model: Callable) -> None:
        update_wrapper(self, model, updated=())
        self.model = model

    def __eq__(self, other: object) -> bool:
        return self.model == (other.model if isinstance(other, WatchedModel) else other)

    def __hash__(self) -> int:
        return hash(self.model)

    def __call__(self, *args: object, **kwargs: object) -> object:
        with warnings.catch_warnings(action="ignore"):
            unseeded = numpyro.prng_key() is None
        if unseeded:  # ArviZ runs the model with no seed only for a log likelihood
            warn(
                "The log likelihood is left out (az.from_numpyro asks for one). It would be given "
                "each row's label, which the observations chose, and so overrate the model. For "
                "az.loo, use dm.Fit.from_mcmc(mcmc).to_arviz(), which sums the label out."
            )
            with handlers.block(hide_fn=lambda site: site.get("is_observed", False)):
                return self.model(*args, **kwargs)
        if numpyro.get_mask() is False:  # under Predictive, `Partition` asks for the site's name
            return self.model(*args, **kwargs)
        with _CountOccupiedSlots():
            return self.model(*args, **kwargs)
