"""Refusals that hold across warm starts, and for values that are traced."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, UInt32

from numpyro_dagmix._mcmc.problem import Problem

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
