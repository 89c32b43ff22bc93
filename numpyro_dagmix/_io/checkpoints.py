"""Going on from a run that has stopped: whether a checkpoint is its own, and how far to go."""

from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from numpyro_dagmix._errors import whole_number
from numpyro_dagmix._io.migrations import format_of
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._run.schedule import Schedule

P = TypeVar("P", bound=Posterior)


class CheckpointMismatch(ValueError):
    """A checkpoint is not from the run that was asked for. `reason` says why, in one sentence."""

    def __init__(self, reason: str, advice: str = "") -> None:
        super().__init__(f"{reason} {advice}".strip())
        self.reason = reason


def _equal(first: object, second: object) -> bool:
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.array_equal(first, second, equal_nan=True)
    return (
        not isinstance(first, np.ndarray) and not isinstance(second, np.ndarray) and first == second
    )


def _agreement(saved: Posterior, asked: Posterior) -> dict[str, bool]:
    """Whether the two runs agree, in each thing that the user chooses."""
    old, new = saved.run, asked.run
    same = {name: old.call.get(name) == value for name, value in new.call.items()} | {
        "table": saved.table.columns == asked.table.columns
        and np.array_equal(saved.table.codes, asked.table.codes)
        and saved.table.index.equals(asked.table.index),
        "weights": _equal(saved.table.weights, asked.table.weights),
        "until": old.until == new.until,
        "effects": old.effects == new.effects,
        "prior": saved.prior == asked.prior,
        "constraints": saved.constraints == asked.constraints,
        "groups": old.known_groups == new.known_groups
        and (not new.known_groups or _equal(saved.state["labels"][0], asked.state["labels"][0])),
    }
    for name in asked.table.scales or ():
        numbers = saved.table.numbers.get(name), asked.table.numbers.get(name)
        same["table"] &= _equal(*numbers)
    if (kind := format_of(asked).with_term) and isinstance(saved, kind) and isinstance(asked, kind):
        for (name, first), second in zip(
            saved.inputs().items(), asked.inputs().values(), strict=True
        ):
            same[name] = same.get(name, True) and all(map(_equal, first, second))
    return same


def resumed(saved: Posterior, asked: P, path: Path) -> P:
    """The checkpoint's posterior, unless its run differs from the one that was asked for."""
    if type(saved) is not type(asked):
        kinds = f"a {format_of(saved).noun}, not a {format_of(asked).noun}"
        raise CheckpointMismatch(f"checkpoint: {str(path)!r} holds {kinds}.", "Name another file.")
    if different := [name for name, agrees in _agreement(saved, asked).items() if not agrees]:
        raise CheckpointMismatch(
            f"checkpoint: {str(path)!r} is from a run that differs in {', '.join(different)}.",
            "Repeat that run's arguments, or remove the file to start again.",
        )
    return saved


def extended(posterior: P, num_samples: int | None) -> P:
    """The posterior with a goal `num_samples` sweeps on, or as many draws again."""
    schedule, kept = posterior.run.schedule, posterior.draws.labels.shape[1]
    if num_samples is None and (kept == 0 or schedule.pilot):  # a checkpoint from warm-up
        return posterior
    if schedule.pilot:  # its draws are warm-up
        schedule = replace(schedule, num_warmup=schedule.goal)
        posterior = posterior.select(slice(0))
    warmup, thinning = schedule.num_warmup, schedule.thinning
    if num_samples is not None:
        kept = whole_number(num_samples, "num_samples", thinning) // thinning
    goal = max(schedule.sweeps, warmup) + kept * thinning
    return posterior.with_schedule(Schedule(warmup, thinning, goal, None, schedule.sweeps))
