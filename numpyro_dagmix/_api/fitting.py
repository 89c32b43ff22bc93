"""`dm.fit`: from a table to a `Fit`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax
import numpy as np
from numpy.typing import ArrayLike

from numpyro_dagmix._api.fit import Fit
from numpyro_dagmix._api.required_edge import is_optional, with_required_edges
from numpyro_dagmix._api.sampling import Checkpoint, begin, sample
from numpyro_dagmix._convergence.diagnostics import QUESTIONS
from numpyro_dagmix._errors import suggestion, warn, whole_number
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._model.graphs import Constraints
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._queries.effects.questions import Question, effect_questions
from numpyro_dagmix._run.schedule import make_schedule, preset_for, usual_chains
from numpyro_dagmix._run.sharding import make_mesh
from numpyro_dagmix._table.read import TableLike, read_subjects
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import keyword


def fit(
    table: TableLike,
    *,
    constraints: Constraints | None = None,
    prior: Prior | None = None,
    sampler: str = "auto",
    groups: ArrayLike | None = None,
    num_subgroups: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    num_chains: int | None = None,
    thinning: int | None = None,
    max_sweeps: int | None = None,
    until: str | None = None,
    effects: Sequence[object] | Mapping[str, object] = (),
    optional_edge: bool | None = None,
    free_outcome: bool | None = None,
    seed: int = 0,
    progress_bar: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    num_slots: int | None = None,
    dag_proposals: int | None = None,
    devices: str | Sequence[jax.Device] | None = None,
) -> Fit:
    """Fit the mixture to a table, and warn if the chains do not converge.

    Args:
        table: A data frame, a 2-D array, a path, or the result of `dm.read_table`.
        constraints: What is known about the graphs. `Constraints(max_parents=0)` fits no DAG.
        prior: By default, `Prior()`.
        sampler: "collapsed", "parallel" for long tables, "auto" to choose between those two, or
            "paper" for the paper's scheme. All have the same posterior. A model with shared
            columns has one sampler of its own, which draws all the labels at once.
        groups: A known partition, as a label for each row, or "one" for a single group.
        num_subgroups: Fit exactly so many clusters, as a latent class model does, and report each
            as a subgroup. By default their number is learned.
        num_warmup: Sweeps that each chain discards first.
        num_samples: Sweeps that each chain makes after that, which fixes the run's length. By
            default the chains go on until they converge or reach `max_sweeps`.
        num_chains: They start from different partitions, and share the processor's cores. By
            default there are 16 under ``until="answers"``, or fewer on a long table, and else 4.
        thinning: Keep one sweep in so many. A run of automatic length raises it as it grows.
        max_sweeps: The cap on each chain of a run of automatic length. By default it falls with
            table size. A long run that cannot pass by then stops sooner.
        until: What a run of automatic length waits for. The default, "answers", runs many short
            chains that search for the best modes, until the subgroups' shares, profiles and edge
            probabilities are known, or the table is seen to support several divisions. "all"
            runs long chains until every trace passes R-hat and ESS, and "predictions", "graphs"
            and "subgroups" each wait for a part of that. The fit warns only if this has not
            settled. A run with `num_samples` is judged as under "all".
        effects: Effects that will be asked for: a ``(treatment, outcome)`` pair or a list of them.
            Every graph then has their edges, so that `Fit.causal_effect` need not sample again, and
            "answers" also waits for their value in each subgroup. To choose the levels, give a
            dictionary of the arguments of `Fit.causal_effect` in place of a pair.
        optional_edge: Let graphs lack the edge from each of those treatments to its outcome, as
            the paper does. By default this is true under `Prior.paper` only.
        free_outcome: Let those effects' outcomes cause other columns. By default they are
            responses, except under `Prior.paper`.
        seed: The same seed gives the same draws.
        progress_bar: Whether to show one.
        checkpoint: A file where the run saves itself as it goes. If it exists, the run goes on
            from there, and gives the draws of an unbroken run.
        num_slots: Room for clusters at the start, which grows as needed. By default it is 32, or
            16 with shared columns.
        dag_proposals: Proposals for each cluster's graph each time it is moved.
        devices: "all", or a list from `jax.devices()`, to divide the rows among them. With
            shared columns they must be CPUs. Under `jax.distributed`, every process makes the same
            call.
    """
    _check_until(until, num_samples)
    choices = choose(prior, constraints, sampler, groups, num_slots, dag_proposals, num_subgroups)
    mesh = make_mesh(devices)
    if mesh is not None:
        if num_subgroups is not None:
            raise ValueError("num_subgroups cannot be used with devices. Leave one of them out.")
        if sampler not in ("auto", "parallel"):
            raise ValueError(
                f'sampler={sampler!r} cannot divide rows among devices. Use sampler="parallel", '
                "or leave devices out."
            )
        choices = replace(choices, sampler="parallel")
    seed = whole_number(seed, "seed", 0)
    num_chains = None if num_chains is None else whole_number(num_chains, "num_chains", 1)
    file = Checkpoint(checkpoint, mesh)
    problem = Problem(replace(read_subjects(table), scales=None), file.settle(choices))
    if mesh is not None and problem.shares and mesh.devices.flat[0].platform != "cpu":
        mesh = None
        warn(
            "The model with shared columns is sampled on CPUs, so its chains run on this machine's "
            'cores. To divide its rows among several machines, give devices=jax.devices("cpu"). '
            "To use accelerators, fit the paper's model with "
            f"{keyword('sharing', False, of='Prior')}."
        )
    read, choices = problem.table, problem.choices
    questions, shape = effect_questions(read, effects), read.codes.shape
    known = choices.constraints
    if not (choices.prior == Prior.paper() if free_outcome is None else free_outcome):
        known = _with_responses(known, read, questions)
    if not is_optional(choices.prior, optional_edge):
        known = with_required_edges(known, read, questions)
    problem = Problem(read, replace(choices, constraints=known))
    until = until or ("answers" if num_samples is None else "all")
    preset = preset_for(until, problem.shares)
    num_chains = num_chains or usual_chains(preset, shape)
    lengths = num_warmup, num_samples, thinning, max_sweeps
    schedule = make_schedule(shape, *lengths, preset, num_chains)
    asked = begin(problem, schedule, seed, num_chains, until=until, effects=questions)
    return Fit(sample(file.take_up(asked), progress_bar, file, mesh))


def _with_responses(known: Constraints, table: Table, questions: list[Question]) -> Constraints:
    """The constraints with each outcome as a response, unless it is said to cause something."""
    causes = {parent for parent, _ in known.required}
    causes |= {table.names[c] for each in questions for c in np.flatnonzero(each.treatments)}
    outcomes = [name for each in questions if (name := table.names[each.outcome]) not in causes]
    return replace(known, responses=list(dict.fromkeys([*known.responses, *outcomes])))


def _check_until(until: object, num_samples: int | None) -> None:
    choices = ("answers", "all", *QUESTIONS)
    if until is not None and (not isinstance(until, str) or until not in choices):
        raise ValueError(f"until: there is no question {until!r}. {suggestion(until, choices)}")
    if until not in (None, "all") and num_samples is not None:
        raise ValueError("num_samples fixes the run's length, so leave until out.")
