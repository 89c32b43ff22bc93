"""The one driver of every run: segments of sweeps, checks, a progress bar, saves and Ctrl-C."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from numpyro_dagmix._mcmc.mode_jumping import Modes
from numpyro_dagmix._mcmc.plan import Plan, for_short_chains
from numpyro_dagmix._mcmc.start import make_sampler, padded
from numpyro_dagmix._mcmc.transition import Sampler
from numpyro_dagmix._run import mode_search
from numpyro_dagmix._run.chains import (
    draws_a_call,
    run_chains,
    with_more_slots,
    with_pooled_strength,
)
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._run.schedule import (
    LONG_CHAINS,
    STUDY_DRAWS,
    after_check,
    most_draws,
    with_pilot,
)
from numpyro_dagmix._run.sharding import require_same_run, sharded

P = TypeVar("P", bound=Posterior)
CHECKPOINT_SECONDS = 10.0
WORK_PER_SAVE = 10  # a large checkpoint is written less often, to take a tenth of the time at most
STUDY_SEGMENT = 50  # sweeps
BAR = (
    "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} sweeps [{elapsed}<{remaining}{postfix}]"
)
_SEARCHED = "scouts"  # in a saved state: how many chains have been started to search for modes


class Assessment(NamedTuple):
    """What a check of the draws tells the driver."""

    length_needed: float  # how many times as long the draws must be to pass; up to 1 is a pass
    mixes_slowly: bool  # so that jumps between modes could pay
    far_apart: bool  # so that the chains may be in modes that are not known yet


class Sampling(Generic[P]):
    """A posterior under way. Between calls of `step` it can be saved and taken up again."""

    def __init__(self, posterior: P, assess: Callable[[P], Assessment], mesh: Mesh | None) -> None:
        self.assess, self.mesh, self.problem = assess, mesh, posterior.problem()
        self.may_jump = not posterior.run.study and mode_search.may_jump(self.problem)
        self.schedule = with_pilot(posterior.run.schedule, self.may_jump)
        self.chains, self.slots_full = posterior.chains(), posterior.run.slots_full
        self.modes = Modes.from_arrays(self.problem.target, posterior.state)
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

    @property
    def searching(self) -> bool:
        """Whether fresh chains are still to be sent in search of modes."""
        return (
            self.modes is not None and int(self.so_far.state[_SEARCHED]) < mode_search.SEARCH_CHAINS
        )

    def _save_modes(self, modes: Modes, searched: int) -> None:
        arrays = modes.to_arrays() | {_SEARCHED: np.array(searched)}
        self.modes, self.so_far = modes, replace(self.so_far, state=self.so_far.state | arrays)

    def step(self) -> None:
        """Make one segment of sweeps, or one search for modes."""
        schedule, run, shape = self.schedule, self.so_far.run, self.problem.table.codes.shape
        if self.modes is not None and self.searching:
            searched = int(self.so_far.state[_SEARCHED])
            mode_search.add_from_new_chains(self.modes, self.problem, run.seed or 0, searched)
            self._save_modes(self.modes, searched + mode_search.CHAINS_AT_ONCE)
            return
        # Short segments keep the progress bar moving, however many chains share the cores.
        most_sweeps = max(schedule.planned // 10, 10) if run.short_chains else None
        most_sweeps = STUDY_SEGMENT if run.study else most_sweeps
        count, sweeps = schedule.segment(shape, draws_a_call(shape[0]), most_sweeps)
        while True:
            chains, records = run_chains(
                self.sampler, self.chains, count, sweeps, self.mesh, self.modes
            )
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

    def goes_on(self) -> bool:
        """Whether there is more to do. At a goal, this checks the draws and sets the next goal."""
        if self.schedule.sweeps < self.schedule.goal:
            return True
        if self.schedule.max_sweeps is None and not self.schedule.pilot:
            return False
        checked = self.posterior()
        run, found = checked.run, self.assess(checked)
        most = most_draws(len(checked.table.codes), run.num_chains if run.short_chains else None)
        most = min(most, STUDY_DRAWS) if run.study else most
        wants_modes = (
            self.may_jump
            and (found.mixes_slowly if self.modes is None else found.far_apart)
            and mode_search.worthwhile(self.problem, checked.draws)
        )
        following = after_check(self.schedule, found.length_needed, most, wants_modes)
        if following is None:
            return False
        self.schedule, self.so_far = following.schedule, checked.select(following.kept)
        if following.adapts:  # moves change only here, and then no draw so far is kept
            modes = self.modes or Modes(self.problem.target, mode_search.least_rows(self.problem))
            mode_search.add_from_draws(modes, checked.draws)
            # Many short chains are themselves the search that a few long ones need.
            searched = run.num_chains - LONG_CHAINS if run.short_chains else 0
            self._save_modes(modes, int(checked.state.get(_SEARCHED, searched)))
        return not self.schedule.stopped_early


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
                if not sampling.goes_on():
                    return sampling.posterior()
                sampling.step()
                now = time.monotonic()
                if save is not None and (interrupted() or now >= next_save):
                    save(sampling.posterior())
                    spent = time.monotonic() - now
                    next_save = now + spent + max(CHECKPOINT_SECONDS, WORK_PER_SAVE * spent)
            bar.total = sampling.schedule.planned
            phase = "searching" if sampling.searching else sampling.schedule.phase
            bar.set_description_str(phase, refresh=False)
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
