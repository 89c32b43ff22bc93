"""Padding changes no draw, and spares a compilation."""

import jax
import numpy as np
import pandas as pd
import pytest

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc.padding import pad_position, pad_target, unpadded
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.start import make_sampler
from numpyro_dagmix._mcmc.transition import Sampler
from numpyro_dagmix._model.graphs import pack, unpack
from numpyro_dagmix._model.target import Position
from numpyro_dagmix._run.chains import run_chains, start_chains

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")]
RNG = np.random.default_rng(0)
CODES = (np.arange(150) % 2)[:, None] ^ (RNG.random((150, 5)) < 0.1)
TABLE = pd.DataFrame(CODES).mask(RNG.random(CODES.shape) < 0.02)


def problem_of(table):
    return Problem(dm.read_table(table), choose(None, None))


@pytest.mark.parametrize("columns", [False, True])
def test_the_draws_are_those_of_the_table_as_it_is(columns):
    problem = problem_of(TABLE)
    larger = pad_target(problem.target, columns)
    assert larger.codes.shape == (16 if columns else 5, 256)
    plan = problem.plan(400)
    start = run_chains(
        Sampler(problem.target, plan), start_chains(problem, make_sampler(problem, 0), 0, 1), 1, 1
    )[0]
    plain, padded = (
        run_chains(Sampler(target, plan), start, 200, 1)[1] for target in (problem.target, larger)
    )
    assert np.nansum(plain.stats["accept_split_merge"]) > 0
    for name in "labels", "parents", "imputed":
        np.testing.assert_array_equal(getattr(padded, name), getattr(plain, name))
    for name, values in plain.stats.items():
        np.testing.assert_allclose(padded.stats[name], values, rtol=1e-5)


def test_a_table_with_some_columns_fewer_has_the_same_program():
    table = TABLE.assign(levels=np.arange(150) % 6, gaps=np.where(CODES[:, 0], np.nan, CODES[:, 1]))

    def signature(table):
        problem = problem_of(table)
        leaves, tree = jax.tree.flatten((pad_target(problem.target, True), problem.plan(10)))
        return tree, [(leaf.shape, leaf.dtype) for leaf in leaves]

    assert signature(table) == signature(TABLE) == signature(TABLE.iloc[:140, :3])


@pytest.mark.parametrize("width", [3, 16, 32, 33, 70])
def test_a_position_comes_back_from_padding(width):
    problem = problem_of(np.random.default_rng(0).integers(2, size=(20, width)))
    parents = pack(np.triu(np.ones((2, width, width), bool), 1))
    position = Position(np.arange(20) % 2, parents, 1.0, 1.0, np.zeros(0, int))
    target = pad_target(problem.target, columns=True)
    padded = pad_position(position, target)
    assert padded.parents.shape[1:] == target.graphs.allowed.shape
    assert unpack(padded.parents).sum() == unpack(parents).sum()
    np.testing.assert_equal(unpadded(padded, 20, 0, width), position)


def test_a_table_with_some_rows_fewer_compiles_nothing(caplog):
    options = {"num_warmup": 20, "num_samples": 20, "progress_bar": False}
    dm.fit(TABLE, **options)
    with jax.log_compiles():
        dm.fit(TABLE[:131], **options)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
    assert "Compiling" in caplog.text
