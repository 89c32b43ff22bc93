"""The parallel sampler's warm-up on a long table, whose heuristics enumeration cannot check."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.start import make_sampler
from numpyro_dagmix._mcmc.transition import Sampler
from numpyro_dagmix._run.chains import Chains, run_chains, start_chains

pytestmark = pytest.mark.slow
ROWS, WARMUP = 6000, 60
GROUPS = np.arange(ROWS) % 3


@pytest.fixture(scope="module")
def problem():
    """Three simulated groups. Each has ones in its own four columns, with 10% of cells flipped."""
    flipped = np.random.default_rng(0).random((ROWS, 12)) < 0.1
    codes = (GROUPS[:, None] == np.arange(12) // 4) ^ flipped
    return Problem(dm.read_table(codes.astype(np.int8)), choose(None, None, "parallel"))


@pytest.fixture(scope="module")
def start(problem):
    return start_chains(problem, make_sampler(problem, WARMUP), 0, 2)


def recovered(problem, plan, state):
    """For each chain, the rows of the worst group that end in that group's own main cluster."""
    found = []
    for labels in run_chains(Sampler(problem.target, plan), state, 1, WARMUP)[1].labels[:, 0]:
        counts = pd.crosstab(GROUPS, labels)
        assert labels.min() >= 0 and counts.idxmax(axis=1).is_unique
        found.append(counts.max(axis=1).min() / (ROWS / 3))
    return np.array(found)


def test_chains_grow_from_their_own_subsamples_to_the_groups(problem, start):
    placed = start.state.mixture.position.labels >= 0
    assert placed.sum(1).tolist() == [3000, 3000] and (placed[0] != placed[1]).any()
    assert recovered(problem, problem.plan(WARMUP), start).min() > 0.95


def test_growth_removes_duplicate_clusters(problem, start):
    thirds = np.int32(np.arange(ROWS) % 9)  # every group, cut in three at random
    arrays = start.to_arrays()
    state = Chains.from_arrays(
        arrays | {"labels": np.stack([thirds] * 2), "parents": 0 * arrays["parents"]}
    )
    plan = problem.plan(WARMUP)
    assert recovered(problem, plan, state).min() > 0.95
    assert recovered(problem, replace(plan, growth=np.int32(0)), state).max() < 0.95
