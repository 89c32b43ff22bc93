"""Each move of the sampler with shared and numeric columns, against enumeration."""

from dataclasses import replace
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from enumeration import LIMIT, standard_errors_off
from shared_enumeration import CUT, exact_means

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc import dags, hyperparameters
from numpyro_dagmix._mcmc.plan import cumulative_mix
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.shared import (
    birth_death,
    graph,
    labels,
    launch,
    memo,
    missing,
    scoring,
    split_merge,
    sweep,
)
from numpyro_dagmix._mcmc.start import make_sampler, padded, start
from numpyro_dagmix._mcmc.state import summarise
from numpyro_dagmix._model.graphs import unpack
from numpyro_dagmix._nodes import categorical, numeric
from numpyro_dagmix._table.table import Column, Scale, Table
from numpyro_dagmix._xla.compilation import jit_sweeps
from numpyro_dagmix._xla.precision import in_double_precision

# Two numbers and a column of three levels. One program serves every table that has a gap.
NAMES, LEVELS, SLOTS, SWEEPS = ("x", "y", "c"), (None, None, 3), 6, 10_000
ONE_GAP = np.array(
    [[-1.4, -1.2, 0], [-0.9, -1.1, 0], [0.3, 1.3, np.nan], [1.1, 0.4, 2], [1.5, 1.6, 1]]
)
TWO_GAPS = np.where(np.arange(15).reshape(5, 3) == 3, np.nan, ONE_GAP)
TERMS = np.random.default_rng(0).normal(size=(5, SLOTS))
GROUPS = (0, 0, 1, 1, 1)


def as_table(values):
    gaps, identity = np.isnan(values), Scale((0.0, 1.0), (0.0, 1.0))
    codes = np.where(gaps, -1, np.where([True, True, False], values > CUT, values))
    columns = [Column(name, ("low", "high"), (CUT,)) for name in "xy"] + [Column("c", (0, 1, 2))]
    numbers, scales = dict(zip("xy", values.T, strict=False)), dict.fromkeys("xy", identity)
    index = pd.RangeIndex(len(values))
    return Table(codes.astype(np.int8), tuple(columns), index, numbers=numbers, scales=scales)


def wrong_degrees(right, total, triangle, prior):
    shape, rate = right(total, triangle, prior)
    return shape + 2 * prior.regressors.sum(dtype=total.dtype), rate


def wrong_turn(right, move, gain):
    """Only a move that turns an edge round is hindered, and only in one direction."""
    return right(move, gain) - move.changed[1] * (move.columns[0] > move.columns[1])


# A function, its wrong form (given the right one and the arguments), and a case that it must spoil.
FAULTS = [
    (labels, "weight_shapes", lambda f, sizes: f(sizes) + 5, "labels"),
    (labels, "may_join", lambda f, *x: f(*x) | True, "labels"),
    (split_merge, "log_split_ratio", lambda f, *x: f(*x) + 0.3, "split and merge"),
    (split_merge, "log_proposal", lambda f, *x: 0.7 * f(*x), "split and merge"),
    (birth_death, "log_birth_ratio", lambda f, *x: f(*x) + 0.3, "birth and death"),
    (graph, "preference_ratio", lambda f, *x: 0 * f(*x), "graph"),
    (dags, "log_acceptance_ratio", wrong_turn, "reverse"),
    (scoring, "log_subset_prior", lambda f, optional: 0 * f(optional), "graph"),
    (sweep, "sharing_shapes", lambda f, *x: f(*x) + np.float32([1, 0]), "graph"),
    (numeric, "_variance_posterior", wrong_degrees, "graph"),
    (missing, "child_weight", lambda _, density: 0 * density, "missing cells"),
    (
        hyperparameters,
        "log_strength_prior",
        lambda _, a: -((jnp.log(a) + 1) ** 2) / 4.5,
        "strength",
    ),
]


def switch(on, right, wrong, *given):
    return jax.tree.map(partial(jnp.where, on), wrong(right, *given), right(*given))


@jit_sweeps
@in_double_precision
def run(fault, stream, target, plan, chain, terms):
    """One program that holds every fault. Its first argument turns one of them on, or none."""

    def step(chain, _):
        chain, sizes = sweep.run_sweeps(stream, target, plan, chain, np.int32(1), terms)
        position = chain.position._replace(labels=chain.position.labels[:5])
        return chain, (position, chain.sharing, sizes, summarise(target, chain, sizes)["log_joint"])

    with pytest.MonkeyPatch.context() as patch:
        # Short launches and small buffers keep the posterior, and save most of the time.
        for name, steps in {"STEPS": 4, "CLASS_STEPS": 1, "NEAR_STEPS": 3}.items():
            patch.setattr(launch, name, steps)
        patch.setattr(categorical.Categorical, "most_configurations", 16)
        patch.setattr(numeric.Numeric, "most_configurations", 4)
        patch.setattr(memo, "ENTRIES_A_COLUMN", 4)  # so that entries are replaced
        for number, (module, name, wrong, _) in enumerate(FAULTS):
            right = getattr(module, name)
            patch.setattr(module, name, partial(switch, fault == number, right, wrong))
        return jax.lax.scan(step, chain, length=SWEEPS)[1]


def draws(values, choices, fault=-1, terms=0 * TERMS, **changes):
    problem, stream = Problem(as_table(values), choices), np.uint32([7, 11])
    sampler = padded(make_sampler(problem, 0))
    plan = replace(sampler.plan, **{"split_chance": np.float32(0.3)} | changes)
    chain = start(problem, sampler, stream, np.int32(0)).mixture
    terms = np.resize(terms, (len(chain.position.labels), SLOTS)).astype(np.float32)
    found = run(np.int32(fault), stream, sampler.target, plan, chain, terms)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[100:], found)


@cache
def truth(two_gaps, with_terms, **settings):
    terms = TERMS[:, : settings["num_clusters"]] if with_terms else None  # those keep their slots
    return exact_means(TWO_GAPS if two_gaps else ONE_GAP, LEVELS, terms=terms, **settings)


def errors(
    fault=-1,
    *,
    two_gaps=False,
    with_terms=False,
    strength=2.0,
    required=(),
    groups=None,
    num_clusters=None,
    **changes,
):
    """The largest discrepancy in standard errors, for the default plan with these changes."""
    prior = dm.Prior(strength=strength or "learned", concentration=1.5, sharing=True)
    rules = dm.Constraints(required=[(NAMES[p], NAMES[c]) for p, c in required])
    choices = choose(prior, rules, "auto", groups, SLOTS, 4, num_clusters)
    values = TWO_GAPS if two_gaps else ONE_GAP
    position, sharing, *_ = draws(values, choices, fault, TERMS * with_terms, **changes)
    members = position.labels[:, :, None] == np.arange(SLOTS)
    found = {
        "similarity": position.labels[:, :, None] == position.labels[:, None],
        "num_clusters": members.any(1).sum(1, keepdims=True) == np.arange(6),
        "graph": unpack(sharing.graph),
        "edges": unpack(np.take_along_axis(position.parents, position.labels[..., None, None], 1)),
        "differs": sharing.differs,
        "log_strength": np.log(position.strength.astype(float)),
        "imputed": np.tanh(position.imputed[:, : 1 + two_gaps]),
    }
    given = {"required": required, "groups": groups, "num_clusters": num_clusters}
    exact = truth(two_gaps, with_terms, strength=strength, concentration=1.5, **given)
    return max(standard_errors_off(found[name][None], exact[name]) for name in exact)


CASES = {
    "graph": {"groups": GROUPS},
    "replace": {"groups": GROUPS, "mix": cumulative_mix({"insert": 1, "delete": 1, "replace": 9})},
    "reverse": {"groups": GROUPS, "mix": cumulative_mix({"insert": 1, "delete": 1, "reverse": 9})},
    "trade": {"groups": GROUPS, "mix": cumulative_mix({"insert": 1, "delete": 1, "trade": 9})},
    "deal": {"groups": GROUPS, "mix": cumulative_mix({"insert": 1, "delete": 1, "deal": 9})},
    "strength": {"groups": GROUPS, "strength": None},
    "missing cells": {"groups": GROUPS, "two_gaps": True},
    "labels": {"num_clusters": 2},
    "labels with terms": {"num_clusters": 3, "with_terms": True},
    "split and merge": {
        "label_rounds": np.int32(0),
        "birth_chance": np.float32(0),
        "split_chance": np.float32(1),
    },
    "birth and death": {
        "label_rounds": np.int32(0),
        "birth_chance": np.float32(1),
    },
    "everything": {"two_gaps": True, "with_terms": True},
    "everything, with a required edge": {"required": ((2, 1),), "strength": None},
}


@pytest.mark.parametrize("case", CASES)
def test_moves_keep_the_posterior(case):
    assert errors(**CASES[case]) < LIMIT


@pytest.mark.parametrize("fault", range(len(FAULTS)), ids=[name for _, name, *_ in FAULTS])
def test_a_broken_ratio_is_seen(fault):
    assert errors(fault, **CASES[FAULTS[fault][-1]]) > LIMIT


@pytest.mark.parametrize("kind", ["trade", "deal"])
def test_another_broken_turn_is_seen(kind):
    fault = [wrong for *_, wrong, _ in FAULTS].index(wrong_turn)
    assert errors(fault, **CASES[kind]) > LIMIT


def test_the_leniency_of_warm_up_ends_halfway_through_it():
    assert errors(warmup=np.int32(200), opening=np.int32(30)) < LIMIT
    assert errors(warmup=np.int32(10**6)) > LIMIT


def test_the_evidence_gives_the_odds_at_which_a_chain_crosses_between_modes():
    rng = np.random.default_rng(0)
    group = np.arange(250) % 2
    values = np.c_[rng.normal(0.75 * (2 * group - 1), 0.65, (2, 250)).T, rng.binomial(2, 0.5, 250)]
    values[0, 2] = np.nan

    def sample(concentration, num_clusters=None):
        prior = dm.Prior(strength=2.0, concentration=concentration, sharing=True)
        choices = choose(prior, None, "auto", None, SLOTS, 4, num_clusters)
        return draws(values, choices, warmup=np.int32(200), opening=np.int32(30))

    (one, joint_of_one), (two, joint_of_two) = (
        (np.mean(log_joint + sharing.hidden_entropy), log_joint.mean())
        for _, sharing, _, log_joint in (sample(1.0, 1), sample(1.0, 2))
    )
    assert (two - one) - (joint_of_two - joint_of_one) > 5  # the log joint alone would not do
    counts = (sample(np.exp(one - two))[2] > 0).sum(1)  # at a concentration that evens the odds
    assert abs(np.log(np.sum(counts == 2) / np.sum(counts == 1))) < 2
