"""The loop of every run: a progress bar, checkpoints, and Ctrl-C at a point that can be saved."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from numpyro_dagmix._run.schedule import Schedule


@contextmanager
def interrupts_deferred() -> Iterator[Callable[[], bool]]:
    """Raise KeyboardInterrupt only on leaving the block, or at once for a second Ctrl-C."""
    seen: list[int] = []

    def note(number: int, _: object) -> None:
        if seen:
            raise KeyboardInterrupt
        seen.append(number)

    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, note)
    try:
        yield lambda: bool(seen)
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    if seen:
        raise KeyboardInterrupt


CHECKPOINT_SECONDS = 10.0
WORK_PER_SAVE = 10  # a large checkpoint is written less often, to take a tenth of the time at most
BAR = (
    "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} sweeps [{elapsed}<{remaining}{postfix}]"
)


class Run(Protocol):
    """Between calls of `step` it can be saved and taken up again."""

    schedule: Schedule

    @property
    def phase(self) -> str: ...

    def goes_on(self) -> bool: ...

    def step(self) -> None: ...


def drive(run: Run, progress_bar: bool, save: Callable[[], None] | None) -> None:
    """Step a run to its end. The bar's total is the length planned, which a check can raise."""
    cap, next_save = run.schedule.max_sweeps, time.monotonic() + CHECKPOINT_SECONDS
    bar = tqdm(
        desc="compiling",
        total=run.schedule.planned,
        initial=run.schedule.sweeps,
        bar_format=BAR,
        postfix=None if cap is None else f"at most {cap:,}",
        smoothing=0.7,  # so that the time left soon forgets the compiling
        disable=not progress_bar,
    )
    # The chains fill the cores, and threads would only slow the small factorisations between them.
    with bar, threadpool_limits(1):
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
            bar.total = run.schedule.planned
            bar.set_description_str(run.phase, refresh=False)
            bar.update(run.schedule.sweeps - bar.n)
