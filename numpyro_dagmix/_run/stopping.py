"""When an automatic run stops. The rule sees no sampler, only a judge of the draws.

A run that stops at the first of many checks that passes is too often wrong. So one stretch of
draws decides, and a later one, whose length is set before it is seen, confirms. A driver starts
from `with_pilot(schedule)`, keeps the draws after `num_warmup`, and calls `next_stretch` at each
`goal`. benchmarks/false_verdicts.py has a short one.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from numpyro_dagmix._run.schedule import DEFAULT_WARMUP, Schedule

# Of a slice of the draws so far: how many times as long it would have to be to pass the checks.
Shortfall = Callable[[slice], float]
# The most that kept draws may fall short and still decide to stop; and the most that a short
# stretch may by itself, be it the pilot or the one that confirms, which is an R-hat of 1.05.
# At the end, all the kept draws together may not fall short at all.
DECIDING, ALONE = 2, 5
# Draws that are dropped still set the length of those that replace them, so that a mode which they
# saw has time to show again. That length is at most so many times the run so far.
LONGEST = 5
# Chains with an R-hat of 2, over so many sweeps and such a share of the cap, cannot pass by then.
HOPELESS, TRIAL_SWEEPS, TRIAL_SHARE = 100, 10_000, 0.2


class Stretch(NamedTuple):
    schedule: Schedule
    kept: slice  # of the draws so far
    adapts: bool = False  # the driver may change its moves now, and at no other time


def with_pilot(schedule: Schedule, may_adapt: bool = False) -> Schedule:
    """Check the end of a full warm-up too, so that an easy run needs no second stretch.

    A run of fixed length does so only if its moves may then change.
    """
    fixed, warmup, step = schedule.max_sweeps is None, schedule.num_warmup, schedule.thinning
    if (fixed and not may_adapt) or schedule.pilot or schedule.sweeps or warmup < DEFAULT_WARMUP:
        return schedule
    if not (count := min(warmup, schedule.goal - warmup) // (2 * step)):
        return schedule
    start, last = warmup - count * step, schedule.goal if fixed else None
    return replace(schedule, num_warmup=start, goal=warmup, pilot=True, last_sweep=last)


def next_stretch(
    schedule: Schedule, shortfall: Shortfall, num_rows: int, adapt: bool = False
) -> Stretch | None:
    """What follows a schedule that has reached its goal. None ends the run.

    `adapt` asks to change the moves. An automatic run grants that only if it fails, and has room to
    start its draws again.
    """
    if schedule.stopped_early:
        return None
    if schedule.max_sweeps is None:
        if not schedule.pilot or schedule.last_sweep is None:
            return None
        rest = replace(schedule, num_warmup=schedule.sweeps, goal=schedule.last_sweep)
        return Stretch(replace(rest, pilot=False, last_sweep=None), slice(0), adapt)
    now, short = schedule.sweeps, shortfall(slice(None))
    length = now - schedule.num_warmup
    if schedule.decided_at is not None and short <= 1:
        first = (schedule.decided_at - schedule.num_warmup) // schedule.thinning
        if not first or shortfall(slice(first, None)) <= ALONE:
            return None

    apart = short > HOPELESS and not schedule.pilot
    if apart and length >= max(TRIAL_SWEEPS, TRIAL_SHARE * schedule.max_sweeps):
        return Stretch(replace(schedule, stopped_early=True), slice(None))  # of no sweeps

    decides = short <= (ALONE if schedule.pilot else DECIDING)
    room = schedule.pilot or schedule.max_sweeps - now >= 2 * now
    adapts = adapt and room and not decides
    longer = replace(schedule, pilot=False, decided_at=now if decides else None)
    if adapts or schedule.pilot:
        needed = 0 if apart else length * short / (1 if decides else DECIDING)
        more = int(np.clip(needed, 2 * length, LONGEST * now))
        more = min(more, schedule.max_sweeps - now)
        kept = longer.lengthen(num_rows, now + more, now)
    elif decides:
        more = max(int(length * max(short, 1) / DECIDING), 2 * schedule.thinning)
        kept = longer.lengthen(num_rows, now + more)
    else:
        kept = longer.lengthen(num_rows)
    return None if kept is None else Stretch(longer, kept, adapts)
