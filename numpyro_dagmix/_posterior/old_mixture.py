"""Driving the chains: growing slots, stopping on convergence, checkpoints and extension."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from numpyro_dagmix._errors import ConvergenceWarning, warn
from numpyro_dagmix._mcmc.mode_jumping import Modes
from numpyro_dagmix._mcmc.plan import ParallelPlan, Plan, for_short_chains
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._model.target import Draws, join, select
from numpyro_dagmix._posterior import files
from numpyro_dagmix._posterior.effects.questions import Question
from numpyro_dagmix._posterior.summaries.diagnostics import FAR_APART_R_HAT, diagnose
from numpyro_dagmix._posterior.verdict import bound_caps, length_needed, verdict_on
from numpyro_dagmix._run import mode_search
from numpyro_dagmix._run.chains import (
    draws_a_call,
    run_chains,
    start_chains,
    with_more_slots,
    with_pooled_strength,
)
from numpyro_dagmix._run.checkpoints import extension
from numpyro_dagmix._run.driver import drive
from numpyro_dagmix._run.posterior import Posterior, no_draws, to_draws
from numpyro_dagmix._run.schedule import (
    FIRST_DRAWS,
    LONG_CHAINS,
    Schedule,
    make_schedule,
    most_draws,
    next_stretch,
    short_chains,
    with_pilot,
)
from numpyro_dagmix._run.sharding import require_same_run, shard_inputs, writes_files
from numpyro_dagmix._xla.arrays import require_memory


def describe(problem: Problem, num_chains: int, schedule: Schedule) -> dict[str, Any]:
    """The settings that every posterior records."""
    return {
        "sampler": problem.sampler,
        "known_groups": problem.groups is not None,
        "dag_proposals": problem.choices.dag_proposals,
        "num_chains": num_chains,
        **asdict(schedule),
    }


def begin(
    problem: Problem,
    seed: int,
    num_chains: int,
    schedule: Schedule,
    until: str | None = None,
    effects: Sequence[Question] = (),
) -> Posterior:
    """A run with no sweep made yet. `call` holds what it takes to repeat it."""
    problem.plan(schedule.num_warmup)
    _check_room(problem, num_chains, (schedule.goal - schedule.num_warmup) // schedule.thinning)
    fixed = schedule.max_sweeps is None
    call = {
        "sampler": problem.sampler,
        "seed": seed,
        "num_chains": num_chains,
        "num_warmup": schedule.num_warmup,
        "num_samples": schedule.goal - schedule.num_warmup if fixed else None,
        "thinning": schedule.thinning,
        "max_sweeps": schedule.max_sweeps,
        "num_slots": problem.num_slots,
        "dag_proposals": problem.choices.dag_proposals,
    }
    question: dict[str, Any] = {} if until is None else {"until": until}
    asked = {"effects": [effect.to_json() for effect in effects]} if effects else {}
    return Posterior(
        problem.table,
        no_draws(problem.table, num_chains),
        problem.choices.prior,
        problem.choices.constraints,
        describe(problem, num_chains, schedule)
        | question
        | asked
        | {"seed": seed, "call": call | question},
        start_chains(problem, seed, num_chains),
    )


def _check_room(problem: Problem, num_chains: int, count: int) -> None:
    rows, width = problem.table.codes.shape
    a_draw = rows + np.count_nonzero(problem.table.codes < 0) + 8 * width * (width // 8 + 4)
    require_memory(
        int(a_draw) * num_chains * count,
        f"Keeping {num_chains * count:,} draws of {rows:,} rows",
        "Raise thinning, or lower num_samples.",
    )


def _problem_of(posterior: Posterior) -> Problem:
    settings = posterior.settings
    groups = posterior.state["labels"][0] if settings["known_groups"] else None
    choices = choose(
        posterior.prior,
        posterior.constraints,
        settings["sampler"],
        groups,
        dag_proposals=settings["dag_proposals"],
    )
    return Problem(posterior.table, choices)


class _Run:
    """A posterior under way. Between calls of `step` it can be saved and taken up again."""

    def __init__(self, posterior: Posterior, mesh: Mesh | None = None) -> None:
        self.start, self.mesh = posterior, mesh
        self.problem = _problem_of(posterior)
        self.schedule = with_pilot(
            Schedule.of(posterior.settings), mode_search.may_jump(self.problem)
        )
        self.short = posterior.settings.get("until") == "answers"
        self.checked: Posterior | None = None  # that of the final check, whose answers are kept
        self.state, self.parts = posterior.state, [posterior.draws]
        self.overflowed = bool(posterior.settings.get("slots_full"))
        # Warm-up proper ends where it was first meant to, however much is discarded later.
        self.warmup = posterior.settings.get("call", posterior.settings)["num_warmup"]
        target, plan = self.problem.padded_target, self.problem.plan(self.warmup)
        if self.short and isinstance(plan, Plan):
            plan = for_short_chains(plan, len(posterior.table.codes))
        run = {
            "table or model": target,
            "settings": (plan, repr(self.schedule)),
            "state": self.state,
        }
        require_same_run(mesh, run)
        self.modes = Modes.from_arrays(self.problem.target, self.state)
        self.plan: Plan | ParallelPlan
        if mesh is not None and isinstance(plan, ParallelPlan):
            self.target, self.plan = shard_inputs(mesh, target, plan)
        else:
            self.target, self.plan = jax.device_put((target, plan))

    def posterior(self) -> Posterior:
        self.parts = [join(self.parts)] if len(self.parts) > 1 else self.parts
        settings = self.start.settings | asdict(self.schedule) | {"slots_full": self.overflowed}
        found = replace(self.start, draws=self.parts[0], settings=settings, state=self.state)
        return found if self.checked is None else found.with_answers_of(self.checked)

    @property
    def phase(self) -> str:
        if self.modes is not None and self.state["scouts"] < mode_search.SEARCH_CHAINS:
            return "searching"
        return self.schedule.phase

    def _search(self, modes: Modes) -> None:
        sent = int(self.state["scouts"])
        mode_search.add_from_new_chains(modes, self.problem, self.start.settings["seed"], sent)
        self.state = self.state | modes.to_arrays()
        self.state["scouts"] = np.array(sent + mode_search.CHAINS_AT_ONCE)

    def step(self) -> None:
        if self.modes is not None and self.phase == "searching":
            self._search(self.modes)
            return
        shape = self.problem.table.codes.shape
        before, now = self.state, self.schedule.sweeps
        # Short steps keep the progress bar moving, however many chains share the cores.
        most_sweeps = max(self.schedule.planned // 10, 10) if self.short else None
        count, sweeps = self.schedule.segment(shape, draws_a_call(shape[0]), most_sweeps)
        while True:
            state, records = run_chains(
                self.target, self.plan, before, count, sweeps, self.mesh, self.modes
            )
            full = bool(records.stats["slots_full"].any())
            if not full or state["parents"].shape[1] == self.problem.most_slots:
                break
            # The stretch ran under a truncated prior, so it is made again with more room.
            before = with_more_slots(self.problem, before)
        reached = now + count * sweeps
        if reached == self.warmup and self.start.prior.strength == "tuned":
            state = with_pooled_strength(state)
        if self.schedule.sweeps >= self.schedule.num_warmup:
            self.parts.append(to_draws(records, self.problem.table))
            self.overflowed |= full and not self.schedule.pilot
        self.state, self.schedule.sweeps = state, reached

    def _wants_jumps(self, posterior: Posterior) -> bool:
        """Whether these draws call for new modes."""
        draws = posterior.draws
        if not mode_search.may_jump(self.problem):
            return False
        if not self.short:  # the plain checks fail on any short chains, so they tell nothing there
            table = diagnose(posterior, predictions=False).table
            enough = mode_search.SLOW * min(draws.labels.shape[1] / FIRST_DRAWS, 1)
            slow, far_apart = table.ess_bulk.min() < enough, table.r_hat.max() > FAR_APART_R_HAT
            if not (slow if self.modes is None else far_apart):
                return False
        return mode_search.worthwhile(self.problem, draws)

    def _add_modes(self, draws: Draws) -> None:
        self.modes = self.modes or Modes(self.problem.target, mode_search.least_rows(self.problem))
        mode_search.add_from_draws(self.modes, draws)
        # Many short chains are themselves the search that a few long ones need.
        searched = len(draws.labels) - LONG_CHAINS if self.short else 0
        self.state = {"scouts": np.array(searched)} | self.state | self.modes.to_arrays()

    def goes_on(self) -> bool:
        if self.schedule.sweeps < self.schedule.goal:
            return True
        if self.schedule.max_sweeps is None and not self.schedule.pilot:
            return False
        checked = self.posterior()
        draws, num_rows = checked.draws, len(self.problem.table.codes)
        most = most_draws(num_rows, len(draws.labels) if self.short else None)
        needed = length_needed(checked)
        stretch = next_stretch(self.schedule, needed, most, self._wants_jumps(checked))
        if stretch is None:
            self.checked = checked
            return False
        if stretch.adapts:  # moves change only here, and then no draw so far is kept
            self._add_modes(draws)
        self.schedule, self.parts = stretch.schedule, [select(draws, stretch.kept)]
        return not self.schedule.stopped_early


def complete(
    posterior: Posterior,
    progress_bar: bool,
    checkpoint: Path | None = None,
    mesh: Mesh | None = None,
) -> Posterior:
    """Sample to the end of the schedule. Stopped and resumed, a run gives the same draws."""
    run = _Run(posterior, mesh)
    checkpoint = checkpoint if writes_files(mesh) else None

    def save(path: Path) -> None:
        files.save(run.posterior(), path, overwrite=True)

    drive(run, progress_bar, None if checkpoint is None else partial(save, checkpoint))
    result = with_warnings(run.posterior())
    if checkpoint is not None:
        files.save(result, checkpoint, overwrite=True)
    return result


def with_warnings(posterior: Posterior) -> Posterior:
    """Record the caps that bound, and warn of them and of chains that disagree."""
    found = bound_caps(posterior)
    for message in found:
        warn(message)
    posterior = replace(posterior, warnings=tuple(found)).with_answers_of(posterior)
    until = posterior.settings.get("until", "all")
    diagnostics = verdict_on(posterior, until == "predictions")
    if not diagnostics.settled.get(until, diagnostics.converged):
        warn(diagnostics.verdict, ConvergenceWarning)
    return posterior


def extend(posterior: Posterior, num_samples: int | None, progress_bar: bool) -> Posterior:
    """More draws from the same chains: `num_samples` more sweeps, or as many again."""
    if posterior.settings.get("study"):
        raise ValueError("This fit is a study's mixture. Draw more with study.extend().")
    if posterior.settings.get("composed"):
        raise ValueError(
            "This fit is one part of a larger model. Extend its MCMC through post_warmup_state, "
            "then call Fit.from_mcmc again."
        )
    settings, kept = extension(posterior, num_samples)
    draws = select(posterior.draws, kept)
    count = (settings["goal"] - settings["num_warmup"]) // settings["thinning"]
    _check_room(_problem_of(posterior), settings["num_chains"], count)
    return complete(replace(posterior, settings=settings, draws=draws), progress_bar)


def one_group(posterior: Posterior) -> Posterior:
    """The same table, prior and constraints with a single cluster."""
    sampler = "parallel" if posterior.settings["sampler"] == "parallel" else "collapsed"
    problem = Problem(
        posterior.table, choose(posterior.prior, posterior.constraints, sampler, "one")
    )
    shape, seed = posterior.table.codes.shape, posterior.settings.get("seed", 0)
    if posterior.settings.get("until") == "answers":
        chains, schedule = short_chains(shape, None, None, None, None)
        return complete(begin(problem, seed, chains, schedule, "answers"), False)
    # One cluster's sweeps are cheap, but a comparison should not outlast the fit by much.
    schedule = make_schedule(shape, None, None, None, max(2 * posterior.settings["sweeps"], 200))
    return complete(begin(problem, seed, LONG_CHAINS, schedule), False)
