"""Every use of what NumPyro does not document. tests/_numpyro/test_internals.py names each."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC


def caller(function: Callable) -> dict[str, Any] | None:
    """The arguments of the innermost call of `function` that is under way, if there is one."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not function.__code__:
        frame = frame.f_back
    return None if frame is None else frame.f_locals


def running_mcmc() -> MCMC | None:
    """A kernel is told neither of a warm start nor of `jit_model_args`, so it has to look."""
    return (caller(MCMC.run) or {}).get("self")


def model_arguments(mcmc: MCMC) -> tuple[tuple, dict[str, Any]]:
    """Of the last run."""
    return mcmc._args, mcmc._kwargs


def require_jittable_arguments() -> None:
    """Under `jit_model_args`, JAX would reject a frame with no word of the way round."""
    mcmc = running_mcmc()
    if mcmc is None or not mcmc._jit_model_args:
        return
    for leaf in jax.tree.leaves(model_arguments(mcmc)):
        numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
        if not (numeric or isinstance(leaf, jax.Array | int | float | complex)):
            raise ValueError(
                f"jit_model_args=True takes only numeric arrays; got {type(leaf).__name__}. Leave "
                "jit_model_args off, or pass frame.to_numpy(float), with NaN for missing cells."
            )
