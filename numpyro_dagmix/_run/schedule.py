"""How long the chains run. Nothing here reads a clock, so a seed fixes the draws."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from numpyro_dagmix._errors import whole_number

DEFAULT_WARMUP, FIRST_DRAWS, MOST_DRAWS = 1000, 1000, 2000
LABELS_A_CHAIN = 10**8  # limits the draws that an automatic run keeps of a long table
GROWTH = 1.4  # of an automatic run, at each check that it fails
WORK_AT_MOST, WORK_A_SEGMENT = 2e9, 1e7  # for one chain, in the units of `sweep_work`
FORMER_WORK = 1.5e9  # a checkpoint with the default cap that this gave still resumes


def sweep_work(shape: tuple[int, ...]) -> int:
    """A sweep's rough cost: the table's cells, and the proposals for its graphs."""
    return (shape[0] + 100) * (shape[1] + 10)


@dataclass
class Schedule:
    """Kept draws lie `thinning` sweeps apart after `num_warmup`, up to sweep `goal`."""

    num_warmup: int
    thinning: int
    goal: int
    max_sweeps: int | None  # None where the user fixed the length
    sweeps: int = 0  # made so far, by each chain
    pilot: bool = False  # the draws up to `goal` are only checked, and then count as warm-up
    decided_at: int | None = None  # the sweep from which draws are to confirm a pass
    last_sweep: int | None = None  # of a run of fixed length, while its pilot holds `goal`
    stopped_early: bool = False  # the chains were too far apart to pass by `max_sweeps`

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Schedule":
        """An older file lacks the later fields."""
        return cls(**{f.name: settings[f.name] for f in fields(cls) if f.name in settings})

    @property
    def phase(self) -> str:
        if self.pilot or self.sweeps < self.num_warmup:
            return "warm-up"
        return "sampling" if self.decided_at is None else "confirming"

    def segment(
        self, shape: tuple[int, ...], most_draws: int, most_sweeps: int | None = None
    ) -> tuple[int, int]:
        """The next stretch of work, as a number of steps and the sweeps in each."""
        length = max(int(WORK_A_SEGMENT / sweep_work(shape)), 1)
        length = min(length, most_sweeps or length)
        if self.sweeps < self.num_warmup:
            return 1, min(length, self.num_warmup - self.sweeps)
        left = (self.goal - self.sweeps) // self.thinning
        return min(left, most_draws, max(length // self.thinning, 1)), self.thinning

    def lengthen(
        self, num_rows: int, goal: int | None = None, warmup: int | None = None
    ) -> slice | None:
        """Set a later goal and end of warm-up, and say which draws so far to keep. None at the cap.

        By default the run grows by a fixed share, and its warm-up stays.
        """
        assert self.max_sweeps is not None
        goal = min(goal or int(self.sweeps * GROWTH) + 2 * self.thinning, self.max_sweeps)
        count = (self.sweeps - self.num_warmup) // self.thinning
        warmup = self.num_warmup if warmup is None else warmup
        start, stride = max(self.sweeps, warmup), 1
        while (goal - warmup) // (stride * self.thinning) > _most_draws(num_rows):
            stride *= 2
        if goal - start < stride * self.thinning:
            return None
        dropped = min((warmup - self.num_warmup) // self.thinning, count)
        dropped += (count - dropped) % stride
        self.num_warmup = start - (count - dropped) * self.thinning
        self.thinning *= stride
        self.goal = goal - (goal - start) % self.thinning
        return slice(dropped + stride - 1, None, stride)


def _most_draws(num_rows: int) -> int:
    return int(np.clip(LABELS_A_CHAIN // num_rows, 50, MOST_DRAWS))


def make_schedule(
    shape: tuple[int, ...],
    num_warmup: int | None,
    num_samples: int | None,
    thinning: int | None,
    max_sweeps: int | None,
    work: float = WORK_AT_MOST,
) -> Schedule:
    step = 1 if thinning is None else whole_number(thinning, "thinning", 1)
    warmup = None if num_warmup is None else whole_number(num_warmup, "num_warmup", 0)
    if num_samples is not None:
        if max_sweeps is not None:
            raise ValueError("num_samples fixes the run's length, so leave max_sweeps out.")
        length = whole_number(num_samples, "num_samples", step)
        # As in NumPyro, the sweeps that thinning leaves over come first.
        warmup = DEFAULT_WARMUP if warmup is None else warmup
        return Schedule(warmup + length % step, step, warmup + length, None)
    if max_sweeps is None:
        cap = max(int(np.clip(work / sweep_work(shape), 200, 200_000)), 2 * (warmup or 0))
        cap = max(cap, 20 * step)
    else:
        cap = whole_number(max_sweeps, "max_sweeps", (warmup or 1) + step)
    warmup = min(DEFAULT_WARMUP, cap // 2, cap - step) if warmup is None else warmup
    count = min(FIRST_DRAWS, _most_draws(shape[0]), (cap - warmup) // step)
    return Schedule(warmup, step, warmup + count * step, cap)
