"""Driving a study: it stops when the effects have converged."""

import math
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from numpyro_dagmix._design.comparison import Comparison
from numpyro_dagmix._design.covariates import copy_warnings, judge_noise, make_covariates
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._model.outcome_prior import first_parameters, with_slots
from numpyro_dagmix._model.target import join
from numpyro_dagmix._posterior import files, old_study_chains
from numpyro_dagmix._posterior import old_mixture as mixture_runs
from numpyro_dagmix._posterior.effects.checks import step_notices
from numpyro_dagmix._posterior.verdict import bound_caps, diagnose_effects
from numpyro_dagmix._run import posterior
from numpyro_dagmix._run import posterior as outcomes
from numpyro_dagmix._run.chains import draws_a_call, stack, with_more_slots, with_pooled_strength
from numpyro_dagmix._run.checkpoints import extension, require_same, sameness
from numpyro_dagmix._run.driver import drive
from numpyro_dagmix._run.posterior import StudyPosterior, to_outcome_draws
from numpyro_dagmix._run.schedule import (
    Schedule,
    make_schedule,
    most_draws,
    next_stretch,
    sweep_work,
)

# A long table gets the shorter warm-up. Work is in the units of `sweep_work`, for one chain.
WARMUP_RANGE, WARMUP_WORK = (150, 300), 2e7
CAP_RANGE, CAP_WORK = (600, 20_000), 6e8
FORMER_CAP_WORK = 2e8  # a checkpoint with the default cap that this gave still resumes
MOST_DRAWS, SWEEPS_A_SEGMENT = 500, 50
# Spare clusters merge soon and do an effect little harm, while one cluster with a dense graph can
# hide two subgroups for thousands of sweeps.
STARTING_CLUSTERS = (4, 8, 3, 6)


def study_schedule(
    shape: tuple[int, ...],
    num_warmup: int | None,
    num_samples: int | None,
    thinning: int | None,
    max_sweeps: int | None,
    work: float = CAP_WORK,
) -> Schedule:
    """As `make_schedule`, and shorter: an effect's draws are nearly independent."""
    asked = make_schedule(shape, num_warmup, num_samples, thinning, max_sweeps)
    usual, step = int(np.clip(WARMUP_WORK / sweep_work(shape), *WARMUP_RANGE)), asked.thinning
    if num_samples is not None:
        warmup = usual if num_warmup is None else num_warmup
        return make_schedule(shape, warmup, num_samples, thinning, None)
    least = max(CAP_RANGE[0], 2 * (num_warmup or 0), 200 * step)
    cap = max_sweeps or max(int(min(work / sweep_work(shape), CAP_RANGE[1])), least)
    warmup = min(usual, cap // 2, cap - step) if num_warmup is None else num_warmup
    pilot = min(warmup // step, usual) // 2
    if pilot >= WARMUP_RANGE[0] // 2 and cap >= 2 * warmup:
        return Schedule(warmup - pilot * step, step, warmup, cap, pilot=True)
    return Schedule(warmup, step, warmup + min(usual, (cap - warmup) // step) * step, cap)


def begin(
    problem: Problem,
    comparison: Comparison,
    notices: tuple[str, ...],
    seed: int,
    num_chains: int,
    schedule: Schedule,
) -> StudyPosterior:
    """A study with no sweep made yet."""
    problem.plan(schedule.goal if schedule.pilot else schedule.num_warmup)  # checks the choices
    covariates = make_covariates(problem.table, comparison)
    handling = judge_noise(comparison, covariates.means)
    copies = copy_warnings(problem.table.names, comparison, covariates)
    notices = (*notices, *copies, *handling.notices, *step_notices(covariates))
    mixture = mixture_runs.begin(problem, seed, num_chains, schedule)
    warmup = schedule.goal if schedule.pilot else schedule.num_warmup
    call = mixture.settings["call"] | {"num_warmup": warmup}
    settings = mixture.settings | {"study": True, "call": call}
    settings |= {"feedback": handling.feedback, "products": handling.products}
    regression = old_study_chains.regression_of(comparison, covariates, problem.num_slots)
    rngs = list(map(np.random.default_rng, mixture.state["stream"]))
    counts, rows = np.resize(STARTING_CLUSTERS, num_chains), len(problem.table.codes)
    first = np.array(
        [rng.integers(k, size=rows, dtype=np.int32) for rng, k in zip(rngs, counts, strict=True)]
    )
    state = stack([first_parameters(regression, rng) for rng in rngs])
    none, labels = jax.tree.map(lambda leaf: leaf[:, None][:, :0], state), mixture.draws.labels
    draws = to_outcome_draws(none, labels, labels, len(regression.features), 1)
    mixture = replace(mixture, settings=settings, state=mixture.state | {"labels": first})
    return StudyPosterior(mixture, comparison, covariates, draws, state, notices)


class _Run:
    def __init__(self, study: StudyPosterior) -> None:
        self.study, mixture = study, study.mixture
        self.problem = Problem(
            mixture.table, choose(mixture.prior, mixture.constraints, "collapsed")
        )
        self.schedule = Schedule.of(mixture.settings)
        self.state, self.parameters = mixture.state, study.state
        self.parts: list[Any] = []
        self.overflowed = bool(mixture.settings.get("slots_full"))
        self.warmup = mixture.settings["call"]["num_warmup"]
        self.program: old_study_chains.Program | None = None

    @property
    def phase(self) -> str:
        return self.schedule.phase

    def posterior(self) -> StudyPosterior:
        """The same object for as long as no sweep is made, so that its answers are kept."""
        study = self.study
        settings = study.mixture.settings | asdict(self.schedule) | {"slots_full": self.overflowed}
        if self.parts or settings != study.mixture.settings:
            draws, terms = zip((study.mixture.draws, study.draws), *self.parts, strict=True)
            mixture = replace(study.mixture, draws=join(draws), settings=settings, state=self.state)
            self.study = replace(
                study, mixture=mixture, draws=outcomes.join_outcomes(terms), state=self.parameters
            )
            self.parts = []
        return self.study

    def _compiled(self) -> old_study_chains.Program:
        if self.program is None:
            study, slots = self.study, self.state["parents"].shape[1]
            regression = old_study_chains.regression_of(study.comparison, study.covariates, slots)
            self.program = old_study_chains.make_program(
                self.problem, regression, study.mixture.settings
            )
            old_study_chains.compile_program(self.program, self.state, self.parameters)
        return self.program

    def _add_slots(self) -> None:
        slots = self.state["parents"].shape[1]
        self.state = with_more_slots(self.problem, self.state)
        rng = np.random.default_rng([*self.state["stream"].ravel(), slots])
        self.parameters = with_slots(self.parameters, self.state["parents"].shape[1] - slots, rng)
        self.program = None

    def step(self) -> None:
        shape, now = self.problem.table.codes.shape, self.schedule.sweeps
        count, sweeps = self.schedule.segment(shape, draws_a_call(shape[0]), SWEEPS_A_SEGMENT)
        while True:
            state, parameters, records, terms = old_study_chains.run_chains(
                self._compiled(), self.state, self.parameters, count, sweeps
            )
            full = bool(records.stats["slots_full"].any())
            if not full or state["parents"].shape[1] == self.problem.most_slots:
                break
            self._add_slots()  # the stretch ran under a truncated prior, so it is made again
        self.schedule.sweeps = now + count * sweeps
        if self.schedule.sweeps == self.warmup and self.study.mixture.prior.strength == "tuned":
            state = with_pooled_strength(state)
        if now >= self.schedule.num_warmup:
            draws = posterior.to_draws(records, self.problem.table)
            sizes = self.study.draws.coefficients.shape[-1], draws.parents.shape[2]
            self.parts.append(
                (draws, to_outcome_draws(terms, np.asarray(records.labels), draws.labels, *sizes))
            )
            self.overflowed |= full and not self.schedule.pilot
        self.state, self.parameters = state, parameters

    def goes_on(self) -> bool:
        if self.schedule.sweeps < self.schedule.goal:
            return True
        study = self.posterior()
        fixed = self.schedule.max_sweeps is None
        needed = math.inf if fixed else diagnose_effects(study)._shortfalls["all"]
        most = min(most_draws(len(self.problem.table.codes)), MOST_DRAWS)
        if (stretch := next_stretch(self.schedule, needed, most)) is None:
            return False
        self.schedule, self.study = stretch.schedule, study.select(stretch.kept)
        return not self.schedule.stopped_early


def complete(study: StudyPosterior, progress_bar: bool, checkpoint: Path | None) -> StudyPosterior:
    """Sample to the end of the schedule. Stopped and resumed, a run gives the same draws."""
    run = _Run(study)

    def save(path: Path) -> None:
        files.save_study(run.posterior(), path, overwrite=True)

    drive(run, progress_bar, None if checkpoint is None else partial(save, checkpoint))
    done = run.posterior()
    mixture = replace(done.mixture, warnings=tuple(bound_caps(done.mixture)))
    # The last check's effects serve the queries.
    done = replace(done, mixture=mixture.with_answers_of(done.mixture))
    if checkpoint is not None:
        files.save_study(done, checkpoint, overwrite=True)
    return done


def extend(study: StudyPosterior, num_samples: int | None, progress_bar: bool) -> StudyPosterior:
    """More draws from the same chains: `num_samples` more sweeps, or as many again."""
    settings, kept = extension(study.mixture, num_samples)
    study = study.select(kept)
    return complete(
        replace(study, mixture=replace(study.mixture, settings=settings)), progress_bar, None
    )


def same_run(saved: StudyPosterior, asked: StudyPosterior, path: Path) -> StudyPosterior:
    """The checkpoint's study, unless it differs from the one asked for."""
    questions = (vars(study.comparison).values() for study in (saved, asked))
    same = {
        "question": all(
            np.array_equal(a, b, equal_nan=True) if isinstance(a, np.ndarray) else a == b
            for a, b in zip(*questions, strict=True)
        ),
        "numbers": np.array_equal(saved.covariates.values, asked.covariates.values, equal_nan=True),
    }
    call, shape = asked.mixture.settings["call"], asked.mixture.table.codes.shape
    default = partial(study_schedule, shape, call["num_warmup"], None, call["thinning"], None)
    caps = saved.mixture.settings["call"]["max_sweeps"], call["max_sweeps"]
    if caps == (default(FORMER_CAP_WORK).max_sweeps, default().max_sweeps):
        same["max_sweeps"] = True
    require_same(sameness(saved.mixture, asked.mixture) | same, path)
    return saved
