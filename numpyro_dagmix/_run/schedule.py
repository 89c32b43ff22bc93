"""How long a run is. The stopping rule sees no sampler, only one number from each check.

A check says how many times as long the draws must be to pass, and the run grows by that factor,
within limits. It stops at a check that passes, provided that the check before it found a pass
within reach: a run that stops at its first lucky check is too often wrong. The first check is
of the pilot, the later half of warm-up, whose draws are then dropped.

A driver starts from `with_pilot(schedule)`, keeps the draws after `num_warmup`, and calls
`after_check` at each `goal`. benchmarks/false_verdicts.py has a short one.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from numpyro_dagmix._errors import whole_number

DEFAULT_WARMUP, FIRST_DRAWS, MOST_DRAWS = 1000, 1000, 2000
LABELS_A_CHAIN = 10**8  # limits the draws that an automatic run keeps of a long table
WORK_AT_MOST, WORK_A_SEGMENT = 2e9, 1e7  # for one chain, in the units of `sweep_work`
LONG_CHAINS = 4
# A run of short chains. Its work is that of all chains together.
SHORT_CHAINS, SHORT_WORK = 16, 3e8
SHORT_FIRST_DRAWS, SHORT_DRAWS = 200, 4000  # of each chain at first, and of all together at most
SHORT_WARMUPS, SHORT_CAPS = (150, 300), (400, 20_000)  # the range of each, in sweeps
# A study, whose effects have nearly independent draws. A long table gets the shorter warm-up.
STUDY_WARMUPS, STUDY_WARMUP_WORK = (150, 300), 2e7
STUDY_CAPS, STUDY_WORK, STUDY_DRAWS = (600, 20_000), 6e8, 500
# A checkpoint with the default cap that these gave still resumes.
FORMER_WORK, FORMER_STUDY_WORK = 1.5e9, 2e8

# The stopping rule: how many times as long a run may become at one check.
LEAST_GROWTH, MOST_GROWTH = 2, 3
MOST_GROWTH_OF_PILOT = 10  # its draws are dropped, so a mode that they saw needs time to show again
WITHIN_REACH = 5  # after a check that asks for no more, the next may stop the run
LEAST_PILOT_WARMUP = 100  # sweeps
# Chains with an R-hat of 2, over so many sweeps and such a share of the cap, cannot pass by then.
HOPELESS, TRIAL_SWEEPS, TRIAL_SHARE = 100, 10_000, 0.2


def sweep_work(shape: tuple[int, ...]) -> int:
    """A sweep's rough cost: the table's cells, and the proposals for its graphs."""
    return (shape[0] + 100) * (shape[1] + 10)


@dataclass(frozen=True)
class Schedule:
    """Kept draws lie `thinning` sweeps apart after `num_warmup`, up to sweep `goal`."""

    num_warmup: int
    thinning: int
    goal: int
    max_sweeps: int | None  # None where the user fixed the length
    sweeps: int = 0  # made so far, by each chain
    pilot: bool = False  # the draws up to `goal` are only checked, and then count as warm-up
    decided_at: int | None = None  # the sweep of the last check, if it found a pass within reach
    last_sweep: int | None = None  # of a run of fixed length, while its pilot holds `goal`
    stopped_early: bool = False  # the chains were too far apart to pass by `max_sweeps`

    @property
    def phase(self) -> str:
        """What the progress bar calls the sweeps under way."""
        return "warm-up" if self.pilot or self.sweeps < self.num_warmup else "sampling"

    @property
    def planned(self) -> int:
        """The sweeps that the run makes at least, as far as is known now."""
        if self.pilot and self.max_sweeps is not None:  # the kept draws are twice the pilot's
            return min(self.goal + 2 * (self.goal - self.num_warmup), self.max_sweeps)
        return self.last_sweep or self.goal

    def accepts(self, needed: float) -> bool:
        """Whether draws that must be `needed` times as long have passed, for run and verdict alike.

        A run that chose its own length counts a pass only if the check before found it in reach.
        """
        return needed <= 1 and (self.max_sweeps is None or self.decided_at is not None)

    def segment(
        self, shape: tuple[int, ...], most_draws: int, most_sweeps: int | None = None
    ) -> tuple[int, int]:
        """The work of one call of the compiled loop: a number of draws, and the sweeps for each."""
        length = max(int(WORK_A_SEGMENT / sweep_work(shape)), 1)
        length = min(length, most_sweeps or length)
        if self.sweeps < self.num_warmup:
            return 1, min(length, self.num_warmup - self.sweeps)
        left = (self.goal - self.sweeps) // self.thinning
        return min(left, most_draws, max(length // self.thinning, 1)), self.thinning


def most_draws(num_rows: int, short_chains: int | None = None) -> int:
    """The draws that a chain of an automatic run may keep. Short chains share SHORT_DRAWS."""
    most = int(np.clip(LABELS_A_CHAIN // num_rows, 50, MOST_DRAWS))
    if short_chains is None:
        return most
    return min(max(min(LONG_CHAINS * most, SHORT_DRAWS) // short_chains, 50), most)


def _default_cap(shape: tuple[int, ...], work: float = WORK_AT_MOST) -> int:
    return int(np.clip(work / sweep_work(shape), 200, 200_000))


def make_schedule(
    shape: tuple[int, ...],
    num_warmup: int | None,
    num_samples: int | None,
    thinning: int | None,
    max_sweeps: int | None,
    work: float = WORK_AT_MOST,
) -> Schedule:
    """The schedule of long chains, from the arguments of `dm.fit`, which it checks."""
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
        cap = max(_default_cap(shape, work), 2 * (warmup or 0), 20 * step)
    else:
        cap = whole_number(max_sweeps, "max_sweeps", (warmup or 1) + step)
    warmup = min(DEFAULT_WARMUP, cap // 2, cap - step) if warmup is None else warmup
    count = min(FIRST_DRAWS, most_draws(shape[0]), (cap - warmup) // step)
    return Schedule(warmup, step, warmup + count * step, cap)


def short_chains(
    shape: tuple[int, ...],
    num_chains: int | None,
    num_warmup: int | None,
    thinning: int | None,
    max_sweeps: int | None,
) -> tuple[int, Schedule]:
    """The number of chains and the schedule of a run that waits for the answers.

    A table too long for SHORT_CHAINS useful chains, in the work of a long run, gets fewer.
    """
    asked = make_schedule(shape, num_warmup, None, thinning, max_sweeps)  # checks the arguments
    least_cap, long_cap, step = SHORT_CAPS[0], _default_cap(shape), asked.thinning
    usual_chains = int(np.clip(LONG_CHAINS * (long_cap // least_cap), LONG_CHAINS, SHORT_CHAINS))
    num_chains = num_chains or usual_chains
    cap = max_sweeps
    if cap is None:
        affordable = SHORT_WORK / sweep_work(shape) / min(num_chains, usual_chains)
        cap = int(np.clip(affordable, *SHORT_CAPS))
        cap = max(min(cap, long_cap), 2 * (num_warmup or 0), 20 * step)
    warmup = num_warmup
    if warmup is None:
        warmup = min(int(np.clip(cap // 4, *SHORT_WARMUPS)), cap // 2, cap - step)
    count = min(SHORT_FIRST_DRAWS, most_draws(shape[0], num_chains), (cap - warmup) // step)
    return num_chains, Schedule(int(warmup), step, int(warmup + count * step), int(cap))


def study_schedule(
    shape: tuple[int, ...],
    num_warmup: int | None,
    num_samples: int | None,
    thinning: int | None,
    max_sweeps: int | None,
    work: float = STUDY_WORK,
) -> Schedule:
    """The schedule of a study, from the arguments of `dm.estimate_effect`, which it checks."""
    step = make_schedule(shape, num_warmup, num_samples, thinning, max_sweeps).thinning
    usual = int(np.clip(STUDY_WARMUP_WORK / sweep_work(shape), *STUDY_WARMUPS))
    if num_samples is not None:
        warmup = usual if num_warmup is None else num_warmup
        return make_schedule(shape, warmup, num_samples, thinning, None)
    least = max(STUDY_CAPS[0], 2 * (num_warmup or 0), 200 * step)
    cap = max_sweeps or max(int(min(work / sweep_work(shape), STUDY_CAPS[1])), least)
    warmup = min(usual, cap // 2, cap - step) if num_warmup is None else num_warmup
    return Schedule(warmup, step, warmup + min(usual, (cap - warmup) // step) * step, cap)


class Continuation(NamedTuple):
    """The next part of a run, up to its next check."""

    schedule: Schedule
    kept: slice  # of the draws so far
    adapts: bool = False  # the driver may change its moves now, and at no other time


def with_pilot(schedule: Schedule, may_adapt: bool = False) -> Schedule:
    """Check the end of warm-up too, so that an easy run needs only one more check.

    A run of fixed length does so only after a full warm-up, and if its moves may then change.
    """
    fixed, warmup, step = schedule.max_sweeps is None, schedule.num_warmup, schedule.thinning
    wanted = may_adapt and warmup >= DEFAULT_WARMUP if fixed else warmup >= LEAST_PILOT_WARMUP
    count = min(warmup, schedule.goal - warmup) // (2 * step)
    if not wanted or not count or schedule.pilot or schedule.sweeps:
        return schedule
    start, last = warmup - count * step, schedule.goal if fixed else None
    return replace(schedule, num_warmup=start, goal=warmup, pilot=True, last_sweep=last)


def after_check(
    schedule: Schedule, needed: float, most_draws: int, adapt: bool = False
) -> Continuation | None:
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
        return Continuation(replace(rest, pilot=False, last_sweep=None), slice(0), adapt)
    if schedule.stopped_early or schedule.accepts(needed):
        return None
    now, length = schedule.sweeps, schedule.sweeps - schedule.num_warmup
    long_enough = length >= max(TRIAL_SWEEPS, TRIAL_SHARE * schedule.max_sweeps)
    if needed > HOPELESS and long_enough and not schedule.pilot:
        return Continuation(replace(schedule, stopped_early=True), slice(None))  # of no sweeps

    within_reach = needed <= WITHIN_REACH
    adapts = adapt and not within_reach and (schedule.pilot or 3 * now <= schedule.max_sweeps)
    warmup = now if adapts or schedule.pilot else schedule.num_warmup
    growth = np.clip(needed, LEAST_GROWTH, MOST_GROWTH_OF_PILOT if schedule.pilot else MOST_GROWTH)
    goal = warmup + int(growth * length)
    longer = replace(schedule, pilot=False, decided_at=now if within_reach else None)
    found = lengthened(longer, min(goal, schedule.max_sweeps), warmup, most_draws)
    return None if found is None else found._replace(adapts=adapts)


def lengthened(schedule: Schedule, goal: int, warmup: int, most_draws: int) -> Continuation | None:
    """The run with a later goal and end of warm-up, or None if that adds no draw."""
    thinning = schedule.thinning
    count = (schedule.sweeps - schedule.num_warmup) // thinning
    start, stride = max(schedule.sweeps, warmup), 1
    while (goal - warmup) // (stride * thinning) > most_draws:
        stride *= 2
    if goal - start < stride * thinning:
        return None
    dropped = min((warmup - schedule.num_warmup) // thinning, count)
    dropped += (count - dropped) % stride
    longer = replace(
        schedule,
        num_warmup=start - (count - dropped) * thinning,
        thinning=stride * thinning,
        goal=goal - (goal - start) % (stride * thinning),
    )
    return Continuation(longer, slice(dropped + stride - 1, None, stride))
