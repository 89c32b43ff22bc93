"""Where a kernel's chains run inside NumPyro's loop, and whether they run as a batch."""

from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from numpyro_dagmix._errors import warn
from numpyro_dagmix._mcmc.labels import Extra
from numpyro_dagmix._mcmc.parallel.plan import ParallelPlan
from numpyro_dagmix._mcmc.plan import Plan
from numpyro_dagmix._mcmc.state import Chain
from numpyro_dagmix._mcmc.transition import Record, runs_batched, transition
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._numpyro.guards import is_traced
from numpyro_dagmix._xla import devices
from numpyro_dagmix._xla.noise import new_stream

T = TypeVar("T")


def one_sweep(
    key: Array, target: Target, plan: Plan | ParallelPlan, chain: Chain, extra: Extra = None
) -> tuple[Chain, Record]:
    """Under vmap, chains take turns on a CPU, where fused loops cannot be batched."""
    move: Any = (
        transition if runs_batched(plan) else jax.custom_batching.sequential_vmap(transition)
    )
    return move(new_stream(key), target, plan, chain, np.int32(1), extra)


def placed(state: T, plan: Plan | ParallelPlan, model_arguments: Any = ()) -> T:
    """NumPyro's loop is one program, which runs where its first state is committed."""
    if isinstance(plan, ParallelPlan) or not devices.on_accelerator():
        return state
    host = devices.scalar_device()
    committed = (leaf for leaf in jax.tree.leaves(model_arguments) if isinstance(leaf, jax.Array))
    if is_traced((state, model_arguments)) or any(
        leaf.committed and leaf.devices() != {host} for leaf in committed
    ):
        warn(
            "This run is bound to the accelerator, where the sampler's sequential sweeps are "
            'slow. Use sampler="parallel", or run it under jax.default_device("cpu") with '
            'chain_method="sequential".'
        )
        return state
    return jax.device_put(state, host)
