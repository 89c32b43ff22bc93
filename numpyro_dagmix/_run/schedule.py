"""How long a run is. The stopping rule sees no sampler, only one number from each check.

A check says how many times as long the draws must be to pass, and the run grows by that factor,
within limits. It stops at a check that passes, provided that the check before it found a pass
within reach: a run that stops at its first lucky check is too often wrong. The first check is
of the pilot, the later half of warm-up, whose draws are then dropped.

A driver starts from `with_pilot(schedule)`, keeps the draws after `num_warmup`, and calls
`after_check` at each `goal`. benchmarks/false_verdicts.py has a short one.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from numpyro_dagmix._errors import whole_number

LABELS_A_CHAIN = 10**8  # limits the draws that an automatic run keeps of a long table
WORK_A_SEGMENT = 1e7  # for one chain, in the units of `sweep_work`
FEWEST_CHAINS, FEWEST_SWEEPS, FEWEST_DRAWS = 4, 200, 50  # that a default falls to on a long table

# The stopping rule: how many times as long a run may become at one check.
LEAST_GROWTH, MOST_GROWTH = 2, 3
MOST_GROWTH_OF_PILOT = 10  # its draws are dropped, so a mode that they saw needs time to show again
WITHIN_REACH = 5  # after a check that asks for no more, the next may stop the run
LEAST_PILOT_WARMUP = 100  # sweeps
HOPELESS = 100  # a run that needs so many times its length, as at an R-hat of 2, cannot pass


@dataclass(frozen=True)
class Preset:
    """The default lengths of a kind of run. Each range is in sweeps, and its low end is a long
    table's.
    """

    num_chains: int
    caps: tuple[int, int]
    work: float  # of one chain up to its cap, in the units of `sweep_work`
    warmups: tuple[int, int]
    first_lengths: tuple[int, int]  # from warm-up to the first check of kept draws
    warmup_share: float  # of the work, which within those ranges sets them both
    most_draws: int  # that a chain keeps
    # A hopeless run stops once its draws span so many sweeps, and such a share of its cap.
    trial_sweeps: int = 10_000
    trial_share: float = 0.2
    pooled: bool = False  # fewer chains each get more of the work and of the draws
    most_work: float = math.inf  # of all chains, for which the chains and the least cap give way
    # After its trial, a run stops if the length that it needs is past its cap.
    gives_up: bool = False
    segment_sweeps: int | None = None  # the most between two updates of the progress bar


# Four long chains, which are judged by R-hat and effective sample sizes.
TRACES = Preset(4, (200, 200_000), 2e9, (1000, 1000), (1000, 1000), 0, 2000)
# Many short chains, which search for modes and are judged by the answers that users read. Chains
# that differ after the trial seldom come to agree, so only a run that is on course nears its cap.
ANSWERS = Preset(
    num_chains=16,
    caps=(400, 20_000),
    work=9e8 / 16,
    warmups=(150, 300),
    first_lengths=(200, 200),
    warmup_share=1 / 12,
    most_draws=250,
    trial_sweeps=100,
    trial_share=1 / 15,
    pooled=True,
    most_work=8e9,
    gives_up=True,
)
# With shared columns, warm-up needs fewer sweeps, since each that forces a split or merge does the
# work of many. If the graph sticks after that, more sweeps seldom help.
SHARED_ANSWERS = replace(
    ANSWERS, work=6e8 / 16, warmups=(100, 200), warmup_share=1 / 2, trial_share=1 / 8
)


def preset_for(until: str, shares: bool) -> Preset:
    """The default lengths of a run that waits for `until`, under one of the two models."""
    if until != "answers":
        return TRACES
    return SHARED_ANSWERS if shares else ANSWERS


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
        return self.goal

    @property
    def selections(self) -> tuple[int, ...]:
        """The sweeps at which chains that are far behind are replaced: mid-pilot, and its end."""
        half = (self.goal - self.num_warmup) // (2 * self.thinning)
        return (self.num_warmup + half * self.thinning, self.goal) if self.pilot and half else ()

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
        stop = min(sweep for sweep in (*self.selections, self.goal) if sweep > self.sweeps)
        left = (stop - self.sweeps) // self.thinning
        return min(left, most_draws, max(length // self.thinning, 1)), self.thinning


def most_draws(preset: Preset, num_rows: int, num_chains: int) -> int:
    """The draws that a chain of an automatic run may keep."""
    most = min(max(LABELS_A_CHAIN // num_rows, FEWEST_DRAWS), TRACES.most_draws)
    if not preset.pooled:
        return min(most, preset.most_draws)
    shared = min(FEWEST_CHAINS * most, preset.num_chains * preset.most_draws)
    return min(max(shared // num_chains, FEWEST_DRAWS), most)


def usual_chains(preset: Preset, shape: tuple[int, ...]) -> int:
    """The default number of chains. A long table gets fewer, so that each is long enough."""
    affordable = min(preset.most_work / sweep_work(shape) / preset.caps[0], preset.num_chains)
    return max(int(affordable // FEWEST_CHAINS), 1) * FEWEST_CHAINS


def make_schedule(
    shape: tuple[int, ...],
    num_warmup: int | None,
    num_samples: int | None,
    thinning: int | None,
    max_sweeps: int | None,
    preset: Preset = TRACES,
    num_chains: int = FEWEST_CHAINS,
) -> Schedule:
    """The schedule for a table of this shape, from the user's arguments, which it checks."""
    step = 1 if thinning is None else whole_number(thinning, "thinning", 1)
    warmup = None if num_warmup is None else whole_number(num_warmup, "num_warmup", 0)
    affordable = preset.work / sweep_work(shape)
    if preset.pooled:
        affordable *= preset.num_chains / min(num_chains, usual_chains(preset, shape))
    usual, first = (
        int(np.clip(preset.warmup_share * affordable, *ends))
        for ends in (preset.warmups, preset.first_lengths)
    )
    if num_samples is not None:
        if max_sweeps is not None:
            raise ValueError("num_samples fixes the run's length, so leave max_sweeps out.")
        length = whole_number(num_samples, "num_samples", step)
        # As in NumPyro, the sweeps that thinning leaves over come first.
        warmup = usual if warmup is None else warmup
        return Schedule(warmup + length % step, step, warmup + length, None)
    if max_sweeps is None:
        most = max(preset.most_work / FEWEST_CHAINS / sweep_work(shape), FEWEST_SWEEPS)
        cap = int(min(np.clip(affordable, *preset.caps), most))
        cap = max(cap, 2 * (warmup or 0), FEWEST_SWEEPS * step)
    else:
        cap = whole_number(max_sweeps, "max_sweeps", (warmup or 1) + step)
    warmup = min(usual, cap // 2, cap - step) if warmup is None else warmup
    count = min(first, most_draws(preset, shape[0], num_chains), (cap - warmup) // step)
    return Schedule(warmup, step, warmup + count * step, cap)


class Continuation(NamedTuple):
    """The next part of a run, up to its next check."""

    schedule: Schedule
    kept: slice  # of the draws so far


def with_pilot(schedule: Schedule) -> Schedule:
    """Check the end of an automatic run's warm-up too, so that an easy run needs one more check."""
    warmup, step = schedule.num_warmup, schedule.thinning
    wanted = schedule.max_sweeps is not None and warmup >= LEAST_PILOT_WARMUP
    count = min(warmup, schedule.goal - warmup) // (2 * step)
    if not wanted or not count or schedule.pilot or schedule.sweeps:
        return schedule
    return replace(schedule, num_warmup=warmup - count * step, goal=warmup, pilot=True)


def after_check(
    schedule: Schedule, needed: float, most_draws: int, preset: Preset = TRACES
) -> Continuation | None:
    """What follows a schedule that has reached its goal. None ends the run.

    Args:
        schedule: The run so far.
        needed: How many times as long its kept draws must be to pass. Up to 1 is a pass.
        most_draws: Thinning rises so that a chain keeps no more than this.
        preset: It says when a run is given up.
    """
    if schedule.max_sweeps is None or schedule.stopped_early or schedule.accepts(needed):
        return None
    now, length = schedule.sweeps, schedule.sweeps - schedule.num_warmup
    trial = max(preset.trial_sweeps, int(preset.trial_share * schedule.max_sweeps))
    off_course = now < schedule.max_sweeps < schedule.num_warmup + needed * length
    tried = length + schedule.thinning > trial and not schedule.pilot  # goals round down to a draw
    if tried and (needed > HOPELESS or (preset.gives_up and off_course)):
        return Continuation(replace(schedule, stopped_early=True), slice(None))  # of no sweeps

    warmup = now if schedule.pilot else schedule.num_warmup
    growth = np.clip(needed, LEAST_GROWTH, MOST_GROWTH_OF_PILOT if schedule.pilot else MOST_GROWTH)
    goal = warmup + int(growth * length)
    if schedule.pilot:  # the first check comes no later than the run may be given up
        goal = min(goal, warmup + trial)
    longer = replace(schedule, pilot=False, decided_at=now if needed <= WITHIN_REACH else None)
    return lengthened(longer, min(goal, schedule.max_sweeps), warmup, most_draws)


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
