"""`sample`: the one way from a problem to its draws."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from jax.sharding import Mesh

from numpyro_dagmix._api.verdict import length_needed, warn_of
from numpyro_dagmix._convergence.caps import with_caps
from numpyro_dagmix._io import files
from numpyro_dagmix._io.checkpoints import extended, resumed
from numpyro_dagmix._mcmc.problem import Choices, Problem, choose
from numpyro_dagmix._mcmc.start import make_sampler, padded
from numpyro_dagmix._mcmc.transition import Term
from numpyro_dagmix._model.graphs import Constraints
from numpyro_dagmix._queries.effects.questions import Question
from numpyro_dagmix._queries.evidence import log_evidence
from numpyro_dagmix._run.chains import Chains, start_chains
from numpyro_dagmix._run.driver import Judge, Sampling, drive
from numpyro_dagmix._run.posterior import Posterior, new_posterior
from numpyro_dagmix._run.schedule import Schedule, make_schedule, preset_for, usual_chains
from numpyro_dagmix._run.sharding import writes_files
from numpyro_dagmix._xla.arrays import require_memory

P = TypeVar("P", bound=Posterior)


def begin(
    problem: Problem,
    schedule: Schedule,
    seed: int,
    num_chains: int,
    *,
    until: str = "all",
    effects: Sequence[Question] = (),
    term: Term | None = None,
    new: Callable[[Problem, Chains, Schedule], Posterior] = new_posterior,
) -> Posterior:
    """A run with no sweep made yet. With a `term`, `new` makes the posterior that keeps it."""
    _require_room(problem, num_chains, schedule)
    sampler = padded(make_sampler(problem, schedule.num_warmup, term))
    chains = start_chains(problem, sampler, seed, num_chains)
    posterior = new(problem, chains, schedule)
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
        "num_subgroups": problem.choices.num_subgroups,
        "until": until,
    }
    waited_for = [effect.to_json() for effect in effects]
    run = replace(posterior.run, seed=seed, until=until, effects=waited_for, call=call)
    return replace(posterior, run=run)


class Checkpoint:
    """The file, if there is one, in which a run saves itself, and what it holds at the start."""

    def __init__(self, path: str | os.PathLike[str] | None, mesh: Mesh | None = None) -> None:
        self.path, self.writes = None if path is None else Path(path), writes_files(mesh)
        self.saved = files.load(self.path) if self.path and self.path.exists() else None

    def settle(self, choices: Choices) -> Choices:
        """The choices with the saved run's sampler and model in place of "auto".

        The sampler depends on the machine, and an earlier release had the paper's model alone.
        """
        if self.saved is None:
            return choices
        if choices.prior.sharing == "auto" and not self.saved.prior.sharing:
            choices = replace(choices, prior=replace(choices.prior, sharing=False))
        if choices.sampler == "auto" and self.saved.run.sampler != "paper":
            choices = replace(choices, sampler=self.saved.run.sampler)
        return choices

    def take_up(self, asked: P) -> P:
        """The saved run if it is the one asked for, or `asked` if nothing was saved."""
        if self.path is not None and self.saved is not None:
            return resumed(self.saved, asked, self.path)
        self.save(asked)  # finds a folder that cannot be written before any work
        return asked

    def save(self, posterior: Posterior) -> None:
        if self.path is not None and self.writes:
            files.save(posterior, self.path, overwrite=True)


def sample(
    posterior: P, progress_bar: bool, checkpoint: Checkpoint | None = None, mesh: Mesh | None = None
) -> P:
    """Sample to the end of the schedule, and warn of what needs care.

    Stopped and resumed from its checkpoint, a run gives the same draws.
    """
    save = checkpoint.save if checkpoint is not None and checkpoint.path else None
    done = with_caps(drive(_sampling(posterior, mesh), progress_bar, save))
    if save is not None:
        save(done)
    warn_of(done)
    return done


def _sampling(posterior: P, mesh: Mesh | None = None) -> Sampling[P]:
    return Sampling(posterior, Judge(length_needed, log_evidence), mesh)


def repeat(posterior: Posterior, constraints: Constraints, progress_bar: bool) -> Posterior:
    """The same run under other constraints, with no warnings.

    A posterior that `dm.fit` did not make gets the default run of `dm.fit`.
    """
    run, shape = posterior.run, posterior.table.codes.shape
    call, groups = {} if run.with_term else run.call, posterior.problem().groups
    given = call.get("num_slots"), call.get("dag_proposals"), run.num_subgroups
    choices = choose(posterior.prior, constraints, call.get("sampler", "auto"), groups, *given)
    until = run.until if call else "answers"
    problem = Problem(posterior.table, choices)
    preset = preset_for(until, problem.shares)
    num_chains = call.get("num_chains") or usual_chains(preset, shape)
    lengths = call.get("num_warmup"), call.get("num_samples"), call.get("thinning")
    schedule = make_schedule(shape, *lengths, call.get("max_sweeps"), preset, num_chains)
    asked = begin(problem, schedule, run.seed or 0, num_chains, until=until)
    return with_caps(drive(_sampling(asked), progress_bar, None))


def extend(posterior: P, num_samples: int | None, progress_bar: bool) -> P:
    """More draws from the same chains: `num_samples` more sweeps, or as many again."""
    longer = extended(posterior, num_samples)
    _require_room(longer.problem(), longer.run.num_chains, longer.run.schedule)
    return sample(longer, progress_bar)


def one_group(posterior: Posterior) -> Posterior:
    """The fit of the same table, prior and constraints with a single cluster."""
    run, shape = posterior.run, posterior.table.codes.shape
    sampler = "parallel" if run.sampler == "parallel" else "collapsed"
    choices = choose(posterior.prior, posterior.constraints, sampler, "one")
    until = "answers" if run.short_chains else "all"
    # One cluster's sweeps are cheap, but long chains of them should not outlast the fit by much.
    cap = None if run.short_chains else max(2 * run.schedule.sweeps, 200)
    problem = Problem(posterior.table, choices)
    preset = preset_for(until, problem.shares)
    num_chains = usual_chains(preset, shape)
    schedule = make_schedule(shape, None, None, None, cap, preset, num_chains)
    return sample(begin(problem, schedule, run.seed or 0, num_chains, until=until), False)


def _require_room(problem: Problem, num_chains: int, schedule: Schedule) -> None:
    """Refuse a schedule whose draws would not fit in memory."""
    rows, width = problem.table.codes.shape
    count = num_chains * ((schedule.goal - schedule.num_warmup) // schedule.thinning)
    a_draw = rows + np.count_nonzero(problem.table.codes < 0) + 8 * width * (width // 8 + 4)
    require_memory(
        int(a_draw) * count,
        f"Keeping {count:,} draws of {rows:,} rows",
        "Raise thinning, or lower num_samples.",
    )
