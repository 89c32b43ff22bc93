"""`dm.fit`: from a table to a `Fit`."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpyro_dagmix._errors import suggestion, whole_number
from numpyro_dagmix._fit.result import Fit
from numpyro_dagmix._io import fit_file
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._model.constraints import Constraints
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._run.checkpoints import require_same, sameness
from numpyro_dagmix._run.mixture import begin, complete
from numpyro_dagmix._run.schedule import FORMER_WORK, Schedule, make_schedule
from numpyro_dagmix._run.sharding import make_mesh, writes_files
from numpyro_dagmix._summaries.diagnostics import QUESTIONS
from numpyro_dagmix._summaries.posterior import Posterior
from numpyro_dagmix._table.read import read_table


def fit(
    table: Any,
    *,
    constraints: Constraints | None = None,
    prior: Prior | None = None,
    sampler: str = "auto",
    groups: Any = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    num_chains: int = 4,
    thinning: int | None = None,
    max_sweeps: int | None = None,
    until: str = "all",
    seed: int = 0,
    progress_bar: bool = True,
    checkpoint: str | os.PathLike | None = None,
    num_slots: int | None = None,
    dag_proposals: int | None = None,
    devices: Any = None,
) -> Fit:
    """Fit the mixture to a table, and warn if the chains do not converge.

    Args:
        table: A data frame, a 2-D array, a path, or the result of `dm.read_table`.
        constraints: What is known about the graphs. `Constraints(max_parents=0)` fits no DAG.
        prior: By default, `Prior()`.
        sampler: "collapsed", "parallel" for long tables, "auto" to choose between those two, or
            "paper" for the paper's scheme. All have the same posterior.
        groups: A known partition, as a label for each row, or "one" for a single group.
        num_warmup: Sweeps that each chain discards first.
        num_samples: Sweeps that each chain makes after that. By default the chains go on until
            they converge or reach `max_sweeps`.
        num_chains: They start from different partitions, and share the processor's cores.
        thinning: Keep one sweep in so many. A run of automatic length raises it as it grows.
        max_sweeps: The cap on a run of automatic length. By default it falls with table size.
            A long run that cannot pass by then stops sooner.
        until: What a run of automatic length waits for: "predictions", "graphs", "subgroups" or
            "all". The fit warns only if that has not settled.
        seed: The same seed gives the same draws.
        progress_bar: Whether to show one.
        checkpoint: A file where the run saves itself as it goes. If it exists, the run goes on
            from there, and gives the draws of an unbroken run.
        num_slots: Room for clusters at the start; 32 by default. It grows as needed.
        dag_proposals: Proposals for each cluster's graph each time it is moved.
        devices: "all", or a list from `jax.devices()`, to divide the rows among them with the
            parallel sampler. Under `jax.distributed`, every process makes the same call.
    """
    _check_until(until, num_samples)
    choices = choose(prior, constraints, sampler, groups, num_slots, dag_proposals)
    mesh = make_mesh(devices)
    if mesh is not None:
        if sampler not in ("auto", "parallel"):
            raise ValueError(
                f'sampler={sampler!r} cannot divide rows among devices. Use sampler="parallel", '
                "or leave devices out."
            )
        choices = replace(choices, sampler="parallel")
    seed, num_chains = whole_number(seed, "seed", 0), whole_number(num_chains, "num_chains", 1)
    problem = Problem(read_table(table), choices)
    shape = problem.table.codes.shape
    schedule = make_schedule(shape, num_warmup, num_samples, thinning, max_sweeps)
    posterior = begin(problem, seed, num_chains, schedule, until)
    path = None if checkpoint is None else Path(checkpoint)
    if path is not None and path.exists():
        former = make_schedule(shape, num_warmup, num_samples, thinning, max_sweeps, FORMER_WORK)
        posterior = _same_run(fit_file.load(path), posterior, former, path)
    elif path is not None and writes_files(mesh):
        fit_file.save(posterior, path)  # finds a folder that cannot be written before any work
    return Fit(complete(posterior, progress_bar, path, mesh))


def _check_until(until: Any, num_samples: int | None) -> None:
    choices = ("all", *QUESTIONS)
    if not isinstance(until, str) or until not in choices:
        raise ValueError(f"until: there is no question {until!r}. {suggestion(until, choices)}")
    if until != "all" and num_samples is not None:
        raise ValueError("num_samples fixes the run's length, so leave until out.")


def _same_run(saved: Posterior, asked: Posterior, former: Schedule, path: Path) -> Posterior:
    same, call = sameness(saved, asked), saved.settings.get("call", {})
    lengths = ("num_warmup", "max_sweeps")
    if all(call.get(name) == getattr(former, name) for name in lengths):
        same |= dict.fromkeys(lengths, True)
    require_same(same, path)
    return saved
