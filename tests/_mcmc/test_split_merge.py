"""The parts of split-merge, and the traps that it is for. test_moves.py has it whole."""

import itertools
import math
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from enumeration import (
    LEVELS,
    LIMIT,
    TINY,
    all_dags,
    beta_binomial,
    log_likelihoods,
    standard_errors_off,
)
from scipy.special import logsumexp, softmax

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc import split_merge as module
from numpyro_dagmix._mcmc.counts import Clusters, pad_rows
from numpyro_dagmix._mcmc.padding import pad_position, pad_target
from numpyro_dagmix._mcmc.plan import split_merge_moves
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.scores import count_patterns, empty_members, list_members
from numpyro_dagmix._mcmc.split_merge import anneal, split_merge
from numpyro_dagmix._mcmc.start import make_sampler, start
from numpyro_dagmix._mcmc.sweep import advance
from numpyro_dagmix._model.graphs import pack
from numpyro_dagmix._xla.loops import fused

STREAMS = np.random.default_rng(0).integers(2**32, size=(2000, 2), dtype=np.uint32)


def problem_of(codes, **prior):
    return Problem(dm.read_table(codes), choose(dm.Prior(**prior), None, "collapsed"))


@jax.jit
def log_evidences(target, plan, inside, graphs, rises):
    pattern_counts, members = count_patterns(target, inside, 2), empty_members(target, target.codes)
    members = list_members(members, pattern_counts, np.int32(1), target.num_patterns)

    def one(given):
        return anneal(given[0], target, plan, members, given[1], np.float32(3), rises)[2].value()

    return jax.lax.map(one, (STREAMS, graphs))


@pytest.mark.parametrize("rises", [True, False])
def test_annealing_estimates_the_evidence_without_bias(rises):
    """Going up, the evidence itself; coming down from the posterior, its reciprocal."""
    graphs, problem = np.array(all_dags(3)), problem_of(TINY, strength=3.0, edges=(1.0, 2.0))
    target, inside = problem.target, np.arange(6) > 0
    prior = np.exp(target.graphs.edge_weights[graphs.sum((1, 2))].astype(float))
    joint = prior / prior.sum() * np.exp(log_likelihoods(TINY[inside], LEVELS, graphs, 3.0))
    start = prior if rises else joint
    drawn = np.random.default_rng(0).choice(graphs, len(STREAMS), p=start / start.sum())
    plan = problem.plan(0)._replace(
        proposals=np.int32(5), split_merge=split_merge_moves((1, 1), 1, 3)
    )
    logs = log_evidences(target, plan, np.int32(inside), pack(drawn.astype(bool)), rises)
    logs = np.float64(logs)[None] - np.log(joint.sum())
    assert standard_errors_off(np.exp(logs if rises else -logs), 1) < LIMIT


@jax.jit
def attempts(target, plan, clusters):
    def step(clusters, stream):
        given = clusters, np.float32(1), None, np.zeros(2, np.float32)
        return fused(split_merge, stream, target, plan, *given)[0], None

    return jax.lax.scan(step, clusters, STREAMS[:12])[0].labels


def moved(codes, labels, parents):
    problem, used = problem_of(codes, strength=1.0), np.int32(labels.max() + 1)
    order, codes = np.arange(len(parents), dtype=np.int32), pad_rows(problem.target.codes)
    clusters = Clusters(codes, np.int32(labels), parents, order, used, np.float32(1))
    return np.asarray(attempts(problem.target, problem.plan(0), clusters))


def test_it_parts_two_groups_that_one_graph_hides():
    """Every column copies the group, so a star on any of them fits nearly as well."""
    groups, parents = np.arange(200) % 2, np.zeros((4, 10, 1), np.uint32)
    codes = groups[:, None] ^ (np.random.default_rng(0).random((200, 10)) < 0.05)
    parents[0, 1:] = 1
    labels = moved(codes, np.zeros(200), parents)
    assert sorted(pd.crosstab(labels, groups).values.tolist()) == [[0, 100], [100, 0]]


def test_it_merges_two_clusters_that_are_alike():
    codes = np.random.default_rng(0).integers(2, size=(200, 10))
    assert len(set(moved(codes, np.arange(200) % 2, np.zeros((4, 10, 1), np.uint32)))) == 1


SLOTS = 3
TERMS = np.float32(np.random.default_rng(0).normal(size=(len(TINY), SLOTS)))


def label_chances(graphs, log_prior):
    """With a term for each row in each slot, the law is over labels, and not just partitions."""

    @cache
    def log_cluster(rows):
        fits = log_likelihoods(TINY[list(rows)], LEVELS, graphs, 3.0)
        return logsumexp(fits + log_prior) + math.lgamma(len(rows))

    def log_weight(labels):
        fits = [log_cluster(tuple(np.flatnonzero(labels == k))) for k in set(labels)]
        return sum(fits) + math.lgamma(SLOTS - len(fits) + 1) + TERMS[range(6), labels].sum()

    every = np.array(list(itertools.product(range(SLOTS), repeat=len(TINY))))
    return np.tensordot(softmax(list(map(log_weight, every))), np.eye(SLOTS)[every], 1)


def test_a_sweep_without_blocked_rounds_keeps_a_user_s_terms():
    """As a study runs it: on padded columns, with the Metropolised step and split-merge."""
    graphs, edges = all_dags(3), (1.0, 2.0)
    prior = dm.Prior(strength=3.0, concentration=1.0, edges=edges)
    problem = Problem(dm.read_table(TINY), choose(prior, None, "collapsed", num_slots=SLOTS))
    target, chain = (
        pad_target(problem.target, columns=True),
        start(problem, make_sampler(problem, 0), STREAMS[0], 0).mixture,
    )
    plan = problem.plan(0)._replace(blocks=None, split_merge=split_merge_moves((0.2, 0.2), 1, 2))
    chain = chain._replace(position=pad_position(chain.position, target))
    assert plan.metropolised

    @jax.jit
    def run(target, plan, terms):
        def step(chain, _):
            chain, _ = advance(STREAMS[0], target, plan, chain, np.int32(1), terms)
            return chain, chain.position.labels[: len(TINY)]

        return jax.lax.scan(step, chain, length=20_000)[1]

    exact = label_chances(graphs, beta_binomial(graphs, *edges))
    terms = np.resize(TERMS, (len(target.pattern_of), SLOTS))
    sound, broken = (np.eye(SLOTS)[run(target, plan, x)][None] for x in (terms, 0.8 * terms))
    assert standard_errors_off(sound, exact) < LIMIT < standard_errors_off(broken, exact)


def test_a_user_s_terms_are_kept(monkeypatch):
    exact = label_chances([np.zeros((3, 3), int)], 0)
    choices = choose(dm.Prior(strength=3.0), dm.Constraints(max_parents=0), "collapsed")
    problem = Problem(dm.read_table(TINY), choices)
    target = jax.device_put(problem.target)
    plan = problem.plan(0)._replace(split_merge=split_merge_moves((1, 1), 1, 2))
    state = np.zeros(6, np.int32), np.zeros((SLOTS, 3, 1), np.uint32), np.int32([0, 1, 2])
    start = Clusters(pad_rows(target.codes), *state, np.int32(1), np.float32(3))
    streams = np.random.default_rng(1).integers(2**32, size=(60_000, 2), dtype=np.uint32)
    right = module.log_proposal

    @jax.jit
    def run(broken):
        def wrong(target, odds, *parts):  # as if the terms had no part in the proposal
            return right(target, odds - broken * odds.mean(0), *parts)

        def step(clusters, stream):
            given = clusters, np.float32(1), jax.numpy.asarray(TERMS), np.zeros(2, np.float32)
            clusters = fused(split_merge, stream, target, plan, *given)[0]
            return clusters, clusters.labels

        monkeypatch.setattr(module, "log_proposal", wrong)
        return jax.lax.scan(step, start, streams)[1]

    sound, broken = (np.eye(SLOTS)[np.asarray(run(np.float32(flag)))][None] for flag in (0, 1))
    assert standard_errors_off(sound, exact) < LIMIT < standard_errors_off(broken, exact)
