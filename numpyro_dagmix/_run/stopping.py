"""When an automatic run stops. The rule sees no sampler, only one number from each check.

A check says how many times as long the draws must be to pass, and the run grows by that factor,
within limits. It stops at a check that passes, provided that the check before it found a pass
within reach: a run that stops at its first lucky check is too often wrong. The first check is
of the pilot, the later half of warm-up, whose draws are then dropped.

A driver starts from `with_pilot(schedule)`, keeps the draws after `num_warmup`, and calls
`next_stretch` at each `goal`. benchmarks/false_verdicts.py has a short one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from numpyro_dagmix._run.schedule import DEFAULT_WARMUP, Schedule

LEAST_GROWTH, MOST_GROWTH = 2, 3
# The pilot's draws are dropped, so a mode that they saw needs time to show again.
MOST_GROWTH_OF_PILOT = 10
WITHIN_REACH = 5  # after a check that asks for no more, the next may stop the run
LEAST_PILOT_WARMUP = 100  # sweeps
# Chains with an R-hat of 2, over so many sweeps and such a share of the cap, cannot pass by then.
HOPELESS, TRIAL_SWEEPS, TRIAL_SHARE = 100, 10_000, 0.2


class Stretch(NamedTuple):
    """The next part of a run, up to its next check."""

    schedule: Schedule
    kept: slice  # of the draws so far
    adapts: bool = False  # the driver may change its moves now, and at no other time


def with_pilot(schedule: Schedule, may_adapt: bool = False) -> Schedule:
    """Check the end of warm-up too, so that an easy run needs no second stretch.

    A run of fixed length does so only after a full warm-up, and if its moves may then change.
    """
    fixed, warmup, step = schedule.max_sweeps is None, schedule.num_warmup, schedule.thinning
    wanted = may_adapt and warmup >= DEFAULT_WARMUP if fixed else warmup >= LEAST_PILOT_WARMUP
    count = min(warmup, schedule.goal - warmup) // (2 * step)
    if not wanted or not count or schedule.pilot or schedule.sweeps:
        return schedule
    start, last = warmup - count * step, schedule.goal if fixed else None
    return replace(schedule, num_warmup=start, goal=warmup, pilot=True, last_sweep=last)


def next_stretch(
    schedule: Schedule, needed: float, most_draws: int, adapt: bool = False
) -> Stretch | None:
    """What follows a schedule that has reached its goal. None ends the run.

    Args:
        schedule: The run so far.
        needed: How many times as long its kept draws must be to pass. Up to 1 is a pass.
        most_draws: Thinning rises so that a chain keeps no more than this.
        adapt: Asks to change the moves, which drops the draws so far. An automatic run grants that
            only while it is far from passing and has room to start again.
    """
    if schedule.max_sweeps is None:
        if not schedule.pilot or schedule.last_sweep is None:
            return None
        rest = replace(schedule, num_warmup=schedule.sweeps, goal=schedule.last_sweep)
        return Stretch(replace(rest, pilot=False, last_sweep=None), slice(0), adapt)
    if schedule.stopped_early or (needed <= 1 and schedule.decided_at is not None):
        return None
    now, length = schedule.sweeps, schedule.sweeps - schedule.num_warmup
    long_enough = length >= max(TRIAL_SWEEPS, TRIAL_SHARE * schedule.max_sweeps)
    if needed > HOPELESS and long_enough and not schedule.pilot:
        return Stretch(replace(schedule, stopped_early=True), slice(None))  # of no sweeps

    within_reach = needed <= WITHIN_REACH
    adapts = adapt and not within_reach and (schedule.pilot or 3 * now <= schedule.max_sweeps)
    warmup = now if adapts or schedule.pilot else schedule.num_warmup
    growth = np.clip(needed, LEAST_GROWTH, MOST_GROWTH_OF_PILOT if schedule.pilot else MOST_GROWTH)
    goal = warmup + int(growth * length)
    longer = replace(schedule, pilot=False, decided_at=now if within_reach else None)
    kept = longer.lengthen(goal, warmup, most_draws)
    return None if kept is None else Stretch(longer, kept, adapts)
