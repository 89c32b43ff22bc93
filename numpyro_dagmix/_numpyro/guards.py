"""Refusals that hold across warm starts, and for values that are traced."""

import inspect
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, UInt32
from numpyro.infer import MCMC

from numpyro_dagmix._errors import warn
from numpyro_dagmix._mcmc.labels import RowTerms
from numpyro_dagmix._mcmc.plan import ParallelPlan, Plan
from numpyro_dagmix._mcmc.problem import Problem
from numpyro_dagmix._mcmc.state import Chain
from numpyro_dagmix._mcmc.transition import Record, runs_batched, transition
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla import devices
from numpyro_dagmix._xla.noise import new_stream

_PARTS = ("table", "prior", "constraints", "groups", "sampler", "num_slots", "dag_proposals")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def check_now_or_when_run(check: Callable[..., None], *values: Any) -> None:
    """Under the user's own `jit` or `vmap`, the error comes from the compiled program."""
    if is_traced(values):
        jax.debug.callback(check, *values)
    else:
        check(*values)


def checksums(problem: Problem) -> UInt32[np.ndarray, " part"]:
    """Of all that a kernel's state carries with it. Column names do not count."""
    table, rules, choices = problem.table, problem.rules, problem.choices
    parts: tuple[list[Any], ...] = (
        [table.codes, table.num_levels],
        [repr(choices.prior)],
        [rules.allowed, rules.required, rules.max_parents],
        [[] if problem.groups is None else problem.groups],
        [problem.sampler],
        [problem.num_slots],
        [choices.dag_proposals or 0],
    )
    contents = (b"".join(np.asarray(item).tobytes() for item in part) for part in parts)
    return np.array([zlib.crc32(content) for content in contents], np.uint32)


def require_same_problem(started: UInt32[Any, "*chain part"], now: UInt32[Any, " part"]) -> None:
    differs = (np.asarray(started) != np.asarray(now)).reshape(-1, len(_PARTS)).any(0)
    if differs.any():
        names = ", ".join(np.array(_PARTS)[differs])
        raise ValueError(
            f"The problem is not the one that these chains started on: it differs in {names}. "
            "post_warmup_state only goes on with the same table and arguments. Run a new MCMC."
        )


@jax.tree_util.register_static
@dataclass(frozen=True)
class StaticChecksums:
    """Part of a state's structure, so that they can be read while a step is being traced."""

    values: tuple[int, ...]


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Coupling:
    """Whether any sweep has met a term that depends on the labels of two rows.

    JAX rebuilds this node when a compiled loop returns, so the error leaves `mcmc.run`. A callback
    in the loop would do the same, but would keep the program out of the persistent cache.
    """

    found: Bool[Array, "*chain"]

    def tree_flatten(self) -> tuple[tuple[Array], None]:
        return (self.found,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any]) -> "Coupling":
        (found,) = leaves
        at_hand = isinstance(found, jax.Array) and not is_traced(found)
        if at_hand and found.is_fully_addressable:
            require_separable({None: found})
        return cls(found)


def require_separable(coupled: dict[Any, Bool[Any, "..."]]) -> None:
    """By site, or under None for all sites."""
    for name, found in coupled.items():
        if np.asarray(found).any():
            place = "some site" if name is None else f"the site {name!r}"
            raise ValueError(
                f"At {place}, a log probability depends on one row's label and on other rows' "
                "labels too. Let each observation pick its parameters by one label, as in "
                "slope[labels[who]], and keep the rows out of to_event and of sums."
            )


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


T = TypeVar("T")


def one_sweep(
    key: Array, target: Target, plan: Plan | ParallelPlan, chain: Chain, row_terms: RowTerms = None
) -> tuple[Chain, Record]:
    """Under vmap, chains take turns on a CPU, where fused loops cannot be batched."""
    move: Any = (
        transition if runs_batched(plan) else jax.custom_batching.sequential_vmap(transition)
    )
    return move(new_stream(key), target, plan, chain, np.int32(1), row_terms)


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
