"""The one driver of every run: segments of sweeps, checks, a progress bar, saves and Ctrl-C."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import jax
from jax.sharding import Mesh
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from numpyro_dagmix._mcmc.plan import Plan, for_short_chains
from numpyro_dagmix._mcmc.start import make_sampler, padded
from numpyro_dagmix._mcmc.transition import Sampler
from numpyro_dagmix._run import search
from numpyro_dagmix._run.chains import (
    draws_a_call,
    run_chains,
    with_more_slots,
    with_pooled_strength,
)
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._run.schedule import after_check, most_draws, with_pilot
from numpyro_dagmix._run.sharding import require_same_run, sharded

P = TypeVar("P", bound=Posterior)
CHECKPOINT_SECONDS = 10.0
WORK_PER_SAVE = 10  # a large checkpoint is written less often, to take a tenth of the time at most
BAR = (
    "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} sweeps [{elapsed}<{remaining}{postfix}]"
)


class Judge(NamedTuple):
    """All that the driver knows of a model's draws."""

    # How many times as long they must be to pass. Up to 1 is a pass.
    length_needed: Callable[[Posterior], float]
    log_evidence: Callable[[Posterior], search.Evidence]  # of each chain's mode


class Sampling(Generic[P]):
    """A posterior under way. Between calls of `step` it can be saved and taken up again."""

    def __init__(self, posterior: P, judge: Judge, mesh: Mesh | None) -> None:
        self.judge, self.mesh, self.problem = judge, mesh, posterior.problem()
        self.schedule = with_pilot(posterior.run.schedule)
        self.chains, self.slots_full = posterior.chains(), posterior.run.slots_full
        self.so_far: P = posterior.with_schedule(self.schedule)
        self.later: list[P] = []  # with the draws of each segment since `so_far`
        self.sampler = self._sampler()

    def _sampler(self) -> Sampler:
        """The sampler for the present number of slots, on its devices."""
        run, term = self.so_far.run, self.so_far.term(self.chains.num_slots)
        sampler = padded(make_sampler(self.problem, run.warmup, term))
        if run.short_chains and isinstance(sampler.plan, Plan):
            rows = len(self.problem.table.codes)
            sampler = sampler._replace(plan=for_short_chains(sampler.plan, rows))
        if self.mesh is None:
            with jax.default_device(sampler.device):
                return jax.device_put(sampler)
        settings = sampler.plan, repr(self.schedule)
        parts = {"table or model": sampler.target, "settings": settings, "state": self.chains}
        require_same_run(self.mesh, parts)
        return sharded(self.mesh, sampler)

    def posterior(self) -> P:
        """The run so far: the same object until a sweep is made, so that its answers are kept."""
        if self.later or self.schedule != self.so_far.run.schedule:
            run = replace(self.so_far.run, schedule=self.schedule, slots_full=self.slots_full)
            self.so_far = replace(self.so_far.joined(self.later).with_chains(self.chains), run=run)
            self.later = []
        return self.so_far

    def step(self) -> None:
        """Make one segment of sweeps."""
        schedule, run, shape = self.schedule, self.so_far.run, self.problem.table.codes.shape
        # Short segments keep the progress bar moving, however many chains share the cores.
        most_sweeps = max(schedule.planned // 10, 10) if run.short_chains else None
        most_sweeps = self.so_far.preset.segment_sweeps or most_sweeps
        count, sweeps = schedule.segment(shape, draws_a_call(shape[0]), most_sweeps)
        while True:
            chains, records = run_chains(self.sampler, self.chains, count, sweeps, self.mesh)
            full = bool(records.stats["slots_full"].any())
            if not full or chains.num_slots == self.problem.most_slots:
                break
            # The segment ran under a truncated prior, so it is made again with more room.
            self.chains = with_more_slots(self.problem, self.sampler.term, self.chains)
            self.sampler = self._sampler()
        self.chains = chains
        self.schedule = replace(schedule, sweeps=schedule.sweeps + count * sweeps)
        if self.schedule.sweeps == run.warmup and self.so_far.prior.strength == "tuned":
            self.chains = with_pooled_strength(chains)
        if schedule.sweeps >= schedule.num_warmup:
            self.later.append(self.so_far.with_records(records))
            self.slots_full |= full and not schedule.pilot
        searches = run.short_chains and run.num_chains > search.NUM_GROUPS and not run.known_groups
        if searches and self.schedule.sweeps in schedule.selections:
            self._replace_those_far_behind()

    def _replace_those_far_behind(self) -> None:
        """Score the later draws of the pilot so far. A copy takes its ancestor's draws too."""
        pilot = self.posterior()
        later = pilot.select(slice(pilot.draws.labels.shape[1] // 2, None))
        ancestors = search.ancestors(self.judge.log_evidence(later))
        self.chains = self.chains.copied_from(ancestors)
        self.so_far = pilot.of_chains(ancestors).with_chains(self.chains)

    def check(self) -> None:
        """At a goal of an automatic run, judge the draws, and set the next goal if there is one."""
        if self.schedule.sweeps < self.schedule.goal or self.schedule.max_sweeps is None:
            return
        checked = self.posterior()
        run, needed = checked.run, self.judge.length_needed(checked)
        preset = checked.preset
        most = most_draws(preset, len(checked.table.codes), run.num_chains)
        following = after_check(self.schedule, needed, most, preset)
        if following is None:
            return
        self.schedule, self.so_far = following.schedule, checked.select(following.kept)
        if self.schedule.stopped_early and run.short_chains:  # the draws are those just judged
            self.so_far = checked.with_schedule(self.schedule).with_answers_of(checked)


def drive(sampling: Sampling[P], progress_bar: bool, save: Callable[[P], None] | None) -> P:
    """Step a run to its end. The bar's total is the length planned, which a check can raise."""
    cap, next_save = sampling.schedule.max_sweeps, time.monotonic() + CHECKPOINT_SECONDS
    bar = tqdm(
        desc="compiling",
        total=sampling.schedule.planned,
        initial=sampling.schedule.sweeps,
        bar_format=BAR,
        postfix=None if cap is None else f"at most {cap:,}",
        smoothing=0.7,  # so that the time left soon forgets the compiling
        disable=not progress_bar,
    )
    # The chains fill the cores, and threads would only slow the small factorisations between them.
    with bar, threadpool_limits(1):
        while True:
            with interrupts_deferred() as interrupted:
                sampling.check()
                if sampling.schedule.sweeps >= sampling.schedule.goal:
                    return sampling.posterior()
                sampling.step()
                now = time.monotonic()
                if save is not None and (interrupted() or now >= next_save):
                    save(sampling.posterior())
                    spent = time.monotonic() - now
                    next_save = now + spent + max(CHECKPOINT_SECONDS, WORK_PER_SAVE * spent)
            bar.total = sampling.schedule.planned
            bar.set_description_str(sampling.schedule.phase, refresh=False)
            bar.update(sampling.schedule.sweeps - bar.n)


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
