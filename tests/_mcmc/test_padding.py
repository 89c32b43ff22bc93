"""Padding changes no draw, and spares a compilation."""

import jax
import numpy as np
import pandas as pd
import pytest

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._run.chains import run_chains, start_chains

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")]
RNG = np.random.default_rng(0)
CODES = (np.arange(150) % 2)[:, None] ^ (RNG.random((150, 5)) < 0.1)
TABLE = pd.DataFrame(CODES).mask(RNG.random(CODES.shape) < 0.02)


def test_the_draws_are_those_of_the_table_as_it_is():
    problem = Problem(dm.read_table(TABLE), choose(None, None))
    assert len(problem.padded_target.pattern_of) > len(TABLE)
    plan = problem.plan(400)
    start = run_chains(problem.target, plan, start_chains(problem, 0, 1), 1, 1)[0]
    plain, padded = (
        run_chains(target, plan, start, 200, 1)[1]
        for target in (problem.target, problem.padded_target)
    )
    assert np.nansum(plain.stats["accept_split_merge"]) > 0
    for name in "labels", "parents", "imputed":
        np.testing.assert_array_equal(getattr(padded, name), getattr(plain, name))
    for name, values in plain.stats.items():
        np.testing.assert_allclose(padded.stats[name], values, rtol=1e-5)


def test_a_table_with_some_rows_fewer_compiles_nothing(caplog):
    options = {"num_warmup": 20, "num_samples": 20, "progress_bar": False}
    dm.fit(TABLE, **options)
    with jax.log_compiles():
        dm.fit(TABLE[:131], **options)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
    assert "Compiling" in caplog.text
