"""What the kernels share: the problem that a state came from, and where its sweeps run."""

import sys
import zlib
from dataclasses import dataclass
from functools import cached_property
from types import FrameType
from typing import TypeVar

import jax
import numpy as np
from numpyro.infer import MCMC

from numpyro_dagmix._errors import warn
from numpyro_dagmix._mcmc.plan import ParallelPlan
from numpyro_dagmix._mcmc.problem import Problem
from numpyro_dagmix._mcmc.transition import Sampler
from numpyro_dagmix._study.design.design import Design
from numpyro_dagmix._xla import devices

T = TypeVar("T")


def is_traced(tree: object) -> bool:
    """Whether any array in the tree is being traced, and so has no value yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Origin:
    """What a kernel's chains were started on.

    It is part of a state's structure, so it can be read while a step is traced and after a run.
    """

    problem: Problem
    design: Design | None = None
    in_doubt: bool = False  # the search that chose the starts may have passed over an equal mode

    @cached_property
    def checksums(self) -> dict[str, int]:
        """A checksum of each thing that shapes the posterior or the moves. Names do not count."""
        problem, design = self.problem, self.design
        table, rules, choices = problem.table, problem.rules, problem.choices
        parts: dict[str, list[object]] = {
            "table": [table.codes, table.num_levels, *table.numbers.values()],
            "prior": [repr(choices.prior)],
            "constraints": [rules.allowed, rules.required, rules.max_parents],
            "groups": [[] if problem.groups is None else problem.groups],
            "sampler": [problem.sampler],
            "num_slots": [problem.num_slots],
            "num_subgroups": [choices.num_subgroups or 0],
            "dag_proposals": [choices.dag_proposals or 0],
        }
        if design is not None:
            parts["table"].append(design.covariates.values)
            parts["question"] = design.comparison.modelled()
        return {
            name: zlib.crc32(b"".join(np.asarray(item).tobytes() for item in part))
            for name, part in parts.items()
        }

    def require_same(self, now: "Origin") -> None:
        """Refuse a warm start on another problem."""
        if names := [n for n, value in now.checksums.items() if value != self.checksums.get(n)]:
            raise ValueError(
                "The problem is not the one that these chains started on: it differs in "
                f"{', '.join(names)}. post_warmup_state only goes on with the same table and "
                "arguments. Run a new MCMC."
            )

    def __hash__(self) -> int:
        return hash(tuple(self.checksums.values()))

    def __eq__(self, other: object) -> bool:
        # JAX may hand back either of two equal origins, so their names must agree too.
        if not isinstance(other, Origin) or self.checksums != other.checksums:
            return False
        first, second = (o.design.baseline if o.design else o.problem.table for o in (self, other))
        questions = {o.design and o.design.comparison.description for o in (self, other)}
        return (
            first.columns == second.columns
            and first.index.equals(second.index)
            and np.array_equal(np.asarray(first.weights), np.asarray(second.weights))
            and len(questions) == 1
        )


def key_compiled_loop(kernel: object, origin: Origin) -> None:
    """Have the `MCMC` that is starting this kernel find its compiled loop by the origin.

    It looks the loop up by its arguments. A DataFrame has no hash, so each chain would compile
    anew. The kernels' steps ignore those arguments, since the table travels in their state.
    NumPyro does not tell a kernel of its `MCMC`, which is therefore found among the callers.
    """
    frame: FrameType | None = sys._getframe()
    while frame and not isinstance(frame.f_locals.get("self"), MCMC):
        frame = frame.f_back
    if frame and (mcmc := frame.f_locals["self"]).sampler is kernel:
        mcmc._args, mcmc._kwargs = (origin,), {}


def placed(state: T, sampler: Sampler) -> T:
    """A first state on the sampler's device. NumPyro's loop runs where that state is committed."""
    if isinstance(sampler.plan, ParallelPlan) or not devices.on_accelerator():
        return state
    if is_traced(state):
        warn(
            "This run is bound to the accelerator, where the sampler's sequential sweeps are "
            'slow. Run it under jax.default_device("cpu"), or with '
            'chain_method="sequential".'
        )
        return state
    return jax.device_put(state, devices.scalar_device())
