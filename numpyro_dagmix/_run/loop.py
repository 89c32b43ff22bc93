"""The loop of every run: a progress bar, checkpoints, and Ctrl-C at a point that can be saved."""

import time
from collections.abc import Callable
from typing import Protocol

from tqdm.auto import tqdm

from numpyro_dagmix._run.interrupts import interrupts_deferred
from numpyro_dagmix._run.schedule import Schedule

CHECKPOINT_SECONDS = 10.0
WORK_PER_SAVE = 10  # a large checkpoint is written less often, to take a tenth of the time at most


class Run(Protocol):
    """Between calls of `step` it can be saved and taken up again."""

    schedule: Schedule

    @property
    def phase(self) -> str: ...

    def goes_on(self) -> bool: ...

    def step(self) -> None: ...


def drive(run: Run, progress_bar: bool, save: Callable[[], None] | None) -> None:
    cap, next_save = run.schedule.max_sweeps, time.monotonic() + CHECKPOINT_SECONDS
    with tqdm(
        desc="compiling",
        # An automatic run's end is not known.
        total=(run.schedule.last_sweep or run.schedule.goal) if cap is None else None,
        initial=run.schedule.sweeps,
        unit=" sweeps",
        disable=not progress_bar,
    ) as bar:
        while True:
            with interrupts_deferred() as interrupted:
                if not run.goes_on():
                    return
                run.step()
                now = time.monotonic()
                if save is not None and (interrupted() or now >= next_save):
                    save()
                    spent = time.monotonic() - now
                    next_save = now + spent + max(CHECKPOINT_SECONDS, WORK_PER_SAVE * spent)
            if cap is not None:
                outlook = f"next check at {run.schedule.goal:,}, cap {cap:,}"
                bar.set_postfix_str(outlook, refresh=False)
            bar.set_description(run.phase, refresh=False)
            bar.update(run.schedule.sweeps - bar.n)
