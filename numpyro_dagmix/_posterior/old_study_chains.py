"""A study's chains: the outcome regression's sweep and the mixture's, in turn."""

from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_dagmix._design.comparison import Comparison
from numpyro_dagmix._design.covariates import Covariates
from numpyro_dagmix._mcmc.plan import Plan, make_plan
from numpyro_dagmix._mcmc.problem import Problem
from numpyro_dagmix._mcmc.regression import Effort, sweep
from numpyro_dagmix._mcmc.transition import Record, transition
from numpyro_dagmix._model.outcome import Parameters, Regression
from numpyro_dagmix._model.outcome_prior import make_regression
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._run.chains import State, chain_of, pooled_stats, stack, to_state
from numpyro_dagmix._xla.devices import cores, map_on, scalar_device

PASSES, ROUNDS = 2, 3
LEAST_SEARCHES, COLUMNS_A_SEARCH = 2, 8  # a wider table has more pairs of columns to try


class Program(NamedTuple):
    """What all the chains run on."""

    target: Target
    plan: Plan
    regression: Regression
    effort: Effort
    feedback: bool


def regression_of(comparison: Comparison, covariates: Covariates, slots: int) -> Regression:
    outcome = comparison.response
    if comparison.outcome_type == "numeric":
        outcome = np.nan_to_num((outcome - comparison.scores[0]) / np.diff(comparison.scores))
    else:
        outcome = np.nan_to_num(outcome).astype(np.int32)
    features = covariates.features(covariates.values)
    return make_regression(covariates.basis, features, comparison.used, outcome, slots)


def effort_of(regression: Regression, searches: int) -> Effort:
    augmentations = 1
    if not regression.is_numeric:
        # A rare level leaves its latent outcomes loose, and each augmentation then moves less.
        counts = np.bincount(regression.outcome[regression.arms.any(0)])
        augmentations = round(min((1 - counts.max() / counts.sum()) ** -0.7, 30))
    return Effort._make(map(np.int32, (PASSES, augmentations, searches)))


def make_program(problem: Problem, regression: Regression, settings: dict[str, Any]) -> Program:
    # With a term of its own, each row is a pattern of its own.
    rows, tunes = len(problem.table.codes), problem.choices.prior.strength == "tuned"
    plan = make_plan(
        "collapsed", problem.rules, None, settings["call"]["num_warmup"], tunes, rows, rows
    )
    assert plan.blocks is not None
    # Blocked rounds serve the slow drift of large clusters, which the effects hardly follow.
    rounds: Any = np.minimum(plan.blocks.rounds, np.int32(ROUNDS))
    plan = plan._replace(blocks=plan.blocks._replace(rounds=rounds))
    searches = (
        max(len(problem.table.names) // COLUMNS_A_SEARCH, LEAST_SEARCHES) * settings["products"]
    )
    with jax.enable_x64(), jax.default_device(scalar_device()):
        arrays = jax.device_put((problem.target, plan, regression, effort_of(regression, searches)))
    return Program._make([*arrays, settings["feedback"]])


def _of_chain(parameters: Parameters, index: int) -> Parameters:
    return jax.tree.map(lambda leaf: leaf[index], parameters)


def compile_program(program: Program, state: State, parameters: Parameters) -> None:
    """Both sweeps at once, or else each chain's thread would compile them for itself."""
    stream, chain = state["stream"][0], chain_of(state, 0)
    terms = np.zeros((len(chain.position.labels), len(chain.position.parents)), np.float32)

    def compile_one(which: int) -> None:
        if which:
            given = program.target, program.plan, chain, np.int32(1)
            transition.lower(stream, *given, terms if program.feedback else None).compile()
            return
        with jax.enable_x64():
            own = _of_chain(parameters, 0), chain.position.labels
            sweep.lower(stream, chain.step, program.regression, program.effort, *own).compile()

    map_on(scalar_device(), compile_one, range(2), 2)


def run_chains(
    program: Program, state: State, parameters: Parameters, count: int, thinning: int
) -> tuple[State, Parameters, Record, Parameters]:
    """The states `count` draws on, then the draws, by (chain, draw, ...)."""
    target, plan, regression, effort, feedback = program

    def run(index: int) -> tuple[Any, ...]:
        stream, chain = state["stream"][index], chain_of(state, index)
        current = _of_chain(parameters, index)
        draws = []
        for _ in range(count):
            since = []
            for _ in range(thinning):
                with jax.enable_x64():
                    labels = chain.position.labels
                    current, terms = sweep(stream, chain.step, regression, effort, current, labels)
                terms = terms if feedback else None
                chain, record = transition(stream, target, plan, chain, np.int32(1), terms)
                since.append(jax.device_get(record.stats))
            draws.append(jax.device_get((record._replace(stats=pooled_stats(since)), current)))
        return *jax.device_get((chain, current)), *stack(draws)

    ends = map_on(scalar_device(), run, range(len(state["stream"])), cores())
    chains, parameters, records, draws = stack(ends)
    return state | to_state(chains, state["stream"]), parameters, records, draws
