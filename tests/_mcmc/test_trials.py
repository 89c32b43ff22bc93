"""The trials of warm-up, which force a split or merge and keep it only if it pays."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.shared.trials import SCORED, SETTLING, pass_or_trial


def after(is_trial, at_first, once_settled):
    """The passes made before and since a forced move, which changes the evidence by so much."""

    def one_pass(_, forced, state):
        before, since = state
        moved = forced | (since > 0)
        return before + ~moved, since + moved

    def log_evidence(state):
        return jnp.where(state[1] > SETTLING, once_settled, at_first * (state[1] > 0)) - 1e6

    with jax.enable_x64():
        start = jnp.int32(0), jnp.int32(0)
        return tuple(map(int, pass_or_trial(np.bool_(is_trial), one_pass, log_evidence, start)))


def test_any_other_sweep_is_one_unforced_pass():
    assert after(False, -1.0, -1.0) == (1, 0)


def test_a_move_is_kept_if_it_pays_once_it_has_settled():
    assert after(True, -100.0, 1.0) == (SCORED, SETTLING + SCORED)


@pytest.mark.parametrize("change", [-1.0, -np.inf, np.nan])
def test_a_move_that_does_not_pay_is_undone(change):
    assert after(True, 100.0, change) == (SCORED, 0)


def test_trials_follow_the_opening_and_end_in_the_first_half_of_warm_up():
    table = dm.read_table(pd.DataFrame(np.eye(4, dtype=int)))
    problem = Problem(table, choose(dm.Prior(sharing=True), None))
    for warmup in (*range(40), 100, 150, 1000):
        plan = problem.plan(warmup)
        assert plan.opening <= plan.trials[0] <= plan.trials[1] <= warmup / 2
