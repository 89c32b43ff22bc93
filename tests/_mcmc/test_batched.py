"""The accelerator's form of each part of the parallel sweep, against the CPU's."""

from functools import partial

import jax
import numpy as np
import pytest
from accelerator import accelerator_branches
from built_posteriors import random_dags

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc import dags
from numpyro_dagmix._mcmc.parallel import graphs, shards, tables
from numpyro_dagmix._mcmc.parallel.batched import propose_at_once
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.state import empty_tally
from numpyro_dagmix._model.graphs import pack
from numpyro_dagmix._xla import bitsets

RNG = np.random.default_rng(0)
STREAM = np.uint32([3, 5])

pytestmark = pytest.mark.slow


def test_proposals_are_those_of_the_scalar_loop():
    """Two words of columns, with constraints, and tables near their cap."""
    rules = dm.Constraints(responses=["1"], required=[("0", "33")], max_parents=5)
    problem = Problem(dm.read_table(RNG.integers(9, size=(200, 34))), choose(None, rules))
    prior, mix = problem.target.graphs, problem.plan(0).mix
    adjacency = random_dags(RNG, (4000,), 34, density=0.12)
    parents = pack(adjacency & (adjacency.cumsum(1) <= 4))
    streams = RNG.integers(2**32, size=(len(parents), 2), dtype=np.uint32)

    def one(prior, given):
        stream, graph = given
        return dags.propose(stream, prior, graph, bitsets.size(graph).sum(), mix)

    scalar = jax.jit(lambda prior: jax.lax.map(partial(one, prior), (streams, parents)))(prior)
    batch = jax.jit(propose_at_once)(streams, prior, parents, mix)
    for name in ("columns", "parents", "changed", "valid", "capped", "edges", "threshold"):
        np.testing.assert_array_equal(getattr(batch, name), getattr(scalar, name), name)
    np.testing.assert_allclose(batch.log_ratio[scalar.valid], scalar.log_ratio[scalar.valid], 1e-5)
    assert scalar.capped.sum() > 20 and scalar.changed.all(1).sum() > 100


def test_graphs_make_the_same_moves_with_the_same_scores():
    """Some tables take several pieces, and one slot has a single row."""
    levels = np.array([2, 3, 7, 11, 13])
    codes = (RNG.integers(1000, size=(900, 1)) + (RNG.random((900, 5)) < 0.3)) % levels
    problem = Problem(dm.read_table(codes), choose(dm.Prior(sharing=False), None, "parallel"))
    plan, labels = problem.plan(0), np.int32([4, *RNG.choice([0, 2, 5], 899), *[-1] * 4])
    parents = pack(random_dags(RNG, (6,), 5, density=0.9))

    def move(target, plan):
        grouped = shards.group(plan, jax.numpy.pad(target.codes, [(0, 0), (0, 4)]), labels, 6)
        spare = graphs.update_spare_graphs(STREAM, plan, target, parents, grouped.sizes, True)
        given = (np.float32([1, 20]), 40, spare, empty_tally(), tables.new_scratch().counts)
        return graphs.update_graphs(STREAM, plan, target, grouped, *given)

    scalar = jax.jit(move)(problem.target, plan)
    with accelerator_branches():
        batch = jax.jit(partial(move))(problem.target, plan)
    assert (scalar.parents != parents).any((1, 2)).all()
    np.testing.assert_array_equal(batch.parents, scalar.parents)
    np.testing.assert_array_equal(batch.tally.events, scalar.tally.events)
    np.testing.assert_allclose(batch[1:3], scalar[1:3], atol=0.01)
