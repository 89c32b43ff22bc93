"""Going on from a run that has stopped: whether a checkpoint is its own, and how far to go."""

from pathlib import Path
from typing import Any

import numpy as np

from numpyro_dagmix._errors import whole_number
from numpyro_dagmix._run.posterior import Posterior


class CheckpointMismatch(ValueError):
    """A checkpoint is not from the run that was asked for. `reason` says why, in one sentence."""

    def __init__(self, reason: str, advice: str = "") -> None:
        super().__init__(f"{reason} {advice}".strip())
        self.reason = reason


def sameness(saved: Posterior, asked: Posterior) -> dict[str, bool]:
    """Whether the two runs agree, in each thing that the user chooses."""
    known, call = asked.settings["known_groups"], saved.settings.get("call", {})
    same = {
        "table": saved.table.columns == asked.table.columns
        and np.array_equal(saved.table.codes, asked.table.codes)
        and saved.table.index.equals(asked.table.index),
        "weights": np.array_equal(np.asarray(saved.table.weights), np.asarray(asked.table.weights)),
        "until": saved.settings.get("until", "all") == asked.settings.get("until", "all"),
        "effects": saved.settings.get("effects") == asked.settings.get("effects"),
        "prior": saved.prior == asked.prior,
        "constraints": saved.constraints == asked.constraints,
        "groups": saved.settings["known_groups"] == known
        and (not known or np.array_equal(saved.state["labels"][0], asked.state["labels"][0])),
    }
    return {name: call.get(name) == value for name, value in asked.settings["call"].items()} | same


def require_same(same: dict[str, bool], path: Path) -> None:
    if different := [name for name, agrees in same.items() if not agrees]:
        raise CheckpointMismatch(
            f"checkpoint: {str(path)!r} is from a run that differs in {', '.join(different)}.",
            "Repeat that run's arguments, or remove the file to start again.",
        )


def extension(posterior: Posterior, num_samples: int | None) -> tuple[dict[str, Any], slice]:
    """The settings for `num_samples` more sweeps, or as many again, and the draws that stay."""
    settings, kept, staying = posterior.settings, posterior.draws.labels.shape[1], slice(None)
    if num_samples is None and (kept == 0 or settings.get("pilot")):  # a checkpoint from warm-up
        return settings, staying
    if settings.get("pilot"):  # its draws are warm-up
        settings, staying = settings | {"pilot": False, "num_warmup": settings["goal"]}, slice(0)
    thinning = settings["thinning"]
    more = (
        kept
        if num_samples is None
        else whole_number(num_samples, "num_samples", thinning) // thinning
    )
    goal = max(settings["sweeps"], settings["num_warmup"]) + more * thinning
    return settings | {
        "goal": goal,
        "max_sweeps": None,
        "decided_at": None,
        "last_sweep": None,
        "stopped_early": False,
    }, staying
