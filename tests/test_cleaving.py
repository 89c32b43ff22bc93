"""Cleaving against the enumerated posterior, and in the trap that it is for."""

import jax
import numpy as np
import pandas as pd
import pytest
from enumeration import (
    HOLED,
    LEVELS,
    LIMIT,
    TINY,
    all_dags,
    exact_posterior,
    log_likelihoods,
    standard_errors_off,
    worst,
)

import numpyro_dagmix as dm
from numpyro_dagmix._infer import chains
from numpyro_dagmix._infer.problem import Problem, choose
from numpyro_dagmix._model.graphs import pack, unpack
from numpyro_dagmix._model.target import Position
from numpyro_dagmix._moves import cleaving
from numpyro_dagmix._moves.tempering import Ladder, temper

GIVEN = {"strength": 3.0, "edges": (1.0, 2.0), "concentration": 2.0}


def problem_of(codes, sampler="collapsed", constraints=None, **prior):
    table = dm.read_table(pd.DataFrame(codes).where(codes >= 0))
    return Problem(table, choose(dm.Prior(**prior), constraints, sampler))


def errors(monkeypatch, constraints=None, keep=lambda graph: True):
    monkeypatch.setattr(cleaving, "LEAST", 1)
    monkeypatch.setattr(cleaving, "STEPS", 3)
    problem, rng = problem_of(TINY, constraints=constraints, **GIVEN), np.random.default_rng(0)
    parents = np.tile(problem.target.graphs.required, (8, 1, 1))
    start = np.zeros(6, int), parents, 2.0, np.float32(3), np.zeros(0, int)
    path, given = [Position(*start)], jax.device_put((problem.target, problem.plan(0)))
    for _ in range(3000):
        path.append(cleaving.cleave(rng, *given, path[-1]))
    assert all(keep(graph) for state in path[::10] for graph in unpack(state.parents))
    return worst(path, exact_posterior(TINY, keep=keep, **GIVEN))


def test_cleaving_keeps_the_posterior(monkeypatch):
    assert errors(monkeypatch) < LIMIT


@pytest.mark.slow
def test_cleaving_keeps_the_posterior_under_constraints(monkeypatch):
    rules = dm.Constraints(forbidden=[("2", "0")], required=[("0", "1")], max_parents=1)
    case = monkeypatch, rules, lambda g: not g[2, 0] and g[0, 1] and g.sum(0).max() <= 1
    assert errors(*case) < LIMIT
    monkeypatch.setattr(cleaving, "log_choice_ratio", lambda *args: 0)
    assert errors(*case) > LIMIT


@pytest.mark.parametrize("name", ["log_prior_ratio", "log_choice_ratio", "log_proposal"])
def test_a_broken_ratio_is_caught(monkeypatch, name):
    monkeypatch.setattr(cleaving, name, lambda *args: 0)
    assert errors(monkeypatch) > LIMIT


def test_cleaving_among_sweeps_keeps_the_posterior(monkeypatch):
    """Here cells are missing, lone rows sit it out, and the hyperparameters move."""
    monkeypatch.setattr(cleaving, "LEAST", 2)
    monkeypatch.setattr(cleaving, "STEPS", 3)
    problem = problem_of(HOLED, "paper", edges=GIVEN["edges"])
    target, plan = jax.device_put((problem.target, problem.plan(0)))
    state, path, moved = chains.start_chains(problem, 0, 1), [], []
    for _ in range(1200):
        swept = chains.run_chains(target, plan, state, 1, 2)[0]
        state = chains.cleave_chains(target, plan, swept)
        # A sweep of six rows would hide the error, so look before it.
        path.append(Position._make(state[name][0] for name in Position._fields))
        moved.append((state["labels"] != swept["labels"]).any())
    assert worst(path, exact_posterior(HOLED, strength=None, edges=GIVEN["edges"])) < LIMIT
    assert sum(moved) > 50


@pytest.mark.parametrize("rises", [True, False])
def test_the_ladder_estimates_the_evidence_without_bias(rises):
    """Going up, the evidence itself; coming down from the posterior, its reciprocal."""
    graphs, rng = np.array(all_dags(3)), np.random.default_rng(0)
    problem = problem_of(TINY, **GIVEN)
    target, inside = problem.target, np.arange(6) > 0
    prior = np.exp(target.graphs.edge_weights[graphs.sum((1, 2))].astype(float))
    joint = prior / prior.sum() * np.exp(log_likelihoods(TINY[inside], LEVELS, graphs, 3.0))
    start = joint if not rises else prior
    ladder, logs = Ladder(np.bool_(rises), np.int32(3), np.int32(5), problem.plan(0).mix), []
    for graph in rng.choice(graphs, 2000, p=start / start.sum()):
        stream, parents = rng.integers(2**32, size=2, dtype=np.uint32), pack(graph.astype(bool))
        _, score = temper(stream, target, target.codes, inside, parents, np.float32(3), ladder)
        logs.append(int(score.whole) + float(score.rest) - np.log(joint.sum()))
    assert standard_errors_off(np.exp(np.array([logs]) * (1 if rises else -1)), 1) < LIMIT


def test_it_parts_two_groups_that_one_graph_hides():
    """Every column copies the group, so a star on any of them fits nearly as well."""
    rng = np.random.default_rng(0)
    groups = np.arange(200) % 2
    problem = problem_of(groups[:, None] ^ (rng.random((200, 10)) < 0.05), strength=1.0)
    parents = np.zeros((4, 10, 1), np.uint32)
    parents[0, 1:] = 1
    position = Position(np.zeros(200, int), parents, 1.0, np.float32(1), np.zeros(0, int))
    for _ in range(8):
        position = cleaving.cleave(rng, problem.target, problem.plan(0), position)
    assert sorted(pd.crosstab(position.labels, groups).values.tolist()) == [[0, 100], [100, 0]]
