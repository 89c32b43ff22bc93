"""Each move against the enumerated posterior: alone, in combination, and with its ratio broken."""

from dataclasses import replace
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from enumeration import HOLED, LEVELS, LIMIT, discrepancies, exact_posterior, standard_errors_off

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc import (
    blocked_gibbs,
    dags,
    dirichlet,
    hyperparameters,
    labels,
    split_merge,
)
from numpyro_dagmix._mcmc.plan import FULL_MIX, blocked_draws, cumulative_mix, split_merge_moves
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.start import make_sampler, start
from numpyro_dagmix._mcmc.sweep import advance
from numpyro_dagmix._mcmc.transition import record

CODES = np.array(
    [
        [0, 0, 0, 0],
        [0, 0, 0, 0],
        [0, 0, 0, 1],
        [0, 1, 1, 1],
        [1, 2, 1, 1],
        [1, 2, 1, 0],
        [1, 2, 1, 0],
        [1, 0, 0, 1],
    ]
)
GROUPS = [0, 0, 0, 1, 1, 1, 1, 0]
EDGES = (1.0, 2.0)  # weak, so that graphs are dense enough for every kind of proposal
RULES = {
    "free": (dm.Constraints(), lambda g: True),
    "no edges": (dm.Constraints(max_parents=0), lambda g: not g.any()),
    "constrained": (
        dm.Constraints(
            responses=["3"], forbidden=[("2", "0")], required=[("0", "1")], max_parents=2
        ),
        lambda g: not g[3].any() and not g[2, 0] and g[0, 1] and g.sum(0).max() <= 2,
    ),
}
# With eight rows, these sizes make the clusters that take part vary from draw to draw.
NO_BLOCKS, BLOCKS = (blocked_draws(rounds, 0.5, (0.5, 2.5)) for rounds in (0, 3))
NO_SPLITS, SPLITS = (split_merge_moves((chance, chance), least=1, steps=3) for chance in (0, 1))


def sample(stream, target, plan, chain):
    def step(chain, _):
        chain, sizes = advance(stream, target, plan, chain, np.int32(2), None)
        return chain, record(target, chain, sizes)

    return jax.lax.scan(step, chain, length=10_100)[1]


@cache
def truth(holed, rules, strength, concentration, known, clusters):
    return exact_posterior(
        HOLED if holed else CODES,
        LEVELS if holed else (*LEVELS, 2),
        strength=None if strength == "learned" else strength,
        edges=EDGES,
        concentration=concentration,
        keep=RULES[rules][1],
        groups=GROUPS[: len(HOLED) if holed else None] if known else None,
        num_clusters=clusters,
    )


def errors(
    runner,
    *,
    holed=False,
    rules="free",
    strength=2.0,
    concentration=1.0,
    known=False,
    clusters=None,
    given=None,
    **changes,
):
    """The largest discrepancy in standard errors, for the default plan with these changes."""
    codes = HOLED if holed else CODES
    prior = dm.Prior(strength=strength, edges=EDGES, concentration=concentration)
    groups = GROUPS[: len(codes)] if known else None
    choices = choose(prior, RULES[rules][0], "collapsed", groups, 12, None, given)
    problem = Problem(dm.read_table(pd.DataFrame(codes).where(codes >= 0)), choices)
    plan = problem.plan(0)._replace(**{"split_merge": NO_SPLITS, "blocks": NO_BLOCKS, **changes})
    # The table with missing cells also covers the hash table, and weights kept as logs.
    target = replace(problem.target, region=9, wide=True) if holed else problem.target
    stream = np.uint32([7, 11])
    chain = start(problem, make_sampler(problem, 0), stream, np.int32(2)).mixture
    if clusters:
        first = np.arange(8, dtype=np.int32) % clusters
        chain = chain._replace(position=chain.position._replace(labels=first))
    draws = jax.tree.map(lambda x: np.asarray(x)[None, 100:], runner(stream, target, plan, chain))
    exact = truth(holed, rules, strength, concentration, known, clusters or given)
    found = discrepancies(exact, draws.labels, draws.parents, draws.stats, draws.imputed)
    if known or given:
        del found["concentration"]  # it is not sampled, since the partition does not depend on it
    return max(found.values())


def only(**shares):
    return cumulative_mix({"insert": 1, "delete": 1, **shares})


NONE = np.int32(0)
ALONE = {
    "rows": {"rules": "no edges"},
    "rows, by plain Gibbs": {"rules": "no edges", "metropolised": np.False_},
    "rows, in three clusters": {"rules": "no edges", "given": 3},
    "insert and delete": {"known": True, "mix": only()},
    "reverse": {"known": True, "mix": only(reverse=12)},
    "replace": {"known": True, "mix": only(replace=12)},
    "trade": {"known": True, "mix": only(trade=12)},
    "rewire": {"known": True, "mix": only(rewire=12)},
    "strength": {"known": True, "rules": "no edges", "strength": "learned"},
    "concentration": {"rules": "no edges", "concentration": (0.7, 0.5)},
    "split and merge": {"rules": "no edges", "row_sweeps": NONE, "split_merge": SPLITS},
    "blocked": {"rules": "no edges", "row_sweeps": NONE, "blocks": BLOCKS, "clusters": 3},
    "missing cells": {"holed": True, "known": True, "rules": "no edges", "strength": 0.5},
}
EVERYTHING = {
    "strength": "learned",
    "concentration": (3.0, 1.0),
    "blocks": BLOCKS,
    "split_merge": SPLITS._replace(least=np.int32(2)),
    "mix": cumulative_mix(FULL_MIX),
}
SPLIT_GRAPHS = {"row_sweeps": NONE, "split_merge": SPLITS, "proposals": np.int32(4)}
COMBINED = {
    "rows and graphs": {},
    "missing cells and graphs": {"holed": True, "known": True},
    "constrained graphs": {"known": True, "rules": "constrained"},
    "blocked and graphs": {"row_sweeps": NONE, "blocks": BLOCKS, "clusters": 3},
    "split, merge and graphs": SPLIT_GRAPHS,
    "split, merge and constraints": {**SPLIT_GRAPHS, "rules": "constrained"},
    "split, merge and hyperparameters": {
        **SPLIT_GRAPHS,
        "strength": "learned",
        "concentration": (3.0, 1.0),
    },
    "everything": EVERYTHING,
    "everything, in two clusters": {**EVERYTHING, "given": 2},
    "everything, in three clusters with missing cells": {**EVERYTHING, "given": 3, "holed": True},
    "everything, constrained": {**EVERYTHING, "rules": "constrained"},
    "everything, with missing cells": {**EVERYTHING, "holed": True},
}


@pytest.mark.parametrize("case", [*ALONE, *COMBINED])
def test_moves_keep_the_posterior(sound, case):
    assert errors(sound, **(ALONE | COMBINED)[case]) < LIMIT


def test_the_bonus_of_splits_and_merges_ends_with_warm_up(sound):
    case = ALONE["split and merge"]
    assert errors(sound, **case, warmup=np.int32(200)) < LIMIT
    assert errors(sound, **case, warmup=np.int32(10**6)) > LIMIT


def favour_a_direction(move, stream, prior, parents, count, mix):
    self_inverse = move.changed[1] | (move.edges == count)
    bonus = self_inverse * jnp.sign(move.columns[0] - move.columns[1])
    return move._replace(log_ratio=move.log_ratio + 0.7 * bonus)


# A function, a wrong result (from the right one and the arguments), and the cases it must spoil.
FAULTS = [
    (labels, "new_cluster_weight", lambda right, _: 1.2 * right, ["rows"]),
    (labels, "leaving_ratio", lambda *_: 1.0, ["rows", "rows, in three clusters"]),
    (labels, "may_leave", lambda *_: True, ["rows, in three clusters"]),
    (dags, "hastings_ratio", lambda *_: 0.0, ["insert and delete"]),
    (dags, "propose", favour_a_direction, ["reverse", "replace", "trade", "rewire"]),
    (hyperparameters, "log_strength_prior", lambda _, a: -(jnp.log(a) ** 2) / 4.5, ["strength"]),
    (split_merge, "log_prior_ratio", lambda right, *_: right + 0.3, ["split and merge"]),
    (split_merge, "log_choice_ratio", lambda *_: 0.0, ["split and merge"]),
    (split_merge, "log_proposal", lambda right, *_: 0.5 * right, ["split and merge"]),
    (split_merge, "lone_row_score", lambda *_: 0.0, ["split and merge"]),
    (blocked_gibbs, "weight_shape", lambda right, _: right + 20, ["blocked"]),
    (dirichlet, "posterior_shapes", lambda right, *_: right + 1, ["blocked"]),
    (labels, "predictive", lambda right, *_: 0.5 * right, ["missing cells"]),
]


@pytest.fixture(scope="module")
def faulty():
    """One program that holds every fault. Its first argument turns one of them on."""

    def switch(on, function, spoil, *given):
        right = function(*given)
        return jax.tree.map(partial(jnp.where, on), spoil(right, *given), right)

    @jax.jit
    def run(chosen, *given):
        with pytest.MonkeyPatch.context() as patch:
            for number, (module, name, spoil, _) in enumerate(FAULTS):
                function = getattr(module, name)
                patch.setattr(module, name, partial(switch, chosen == number, function, spoil))
            return sample(*given)

    return run


@pytest.fixture(scope="module")
def sound(faulty):
    """The same program with every fault off, so that a fault alone explains a failure."""
    return partial(faulty, -1)


@pytest.mark.parametrize(
    ("number", "case"),
    [
        pytest.param(number, case, id=f"{name}-{case}")
        for number, (_, name, _, cases) in enumerate(FAULTS)
        for case in cases
    ],
)
def test_a_broken_ratio_is_caught(faulty, number, case):
    assert errors(partial(faulty, number), **ALONE[case]) > LIMIT


def test_a_broken_concentration_step_is_caught(monkeypatch):
    """Given K, alpha's conditional is known, so this step can also be run by itself."""
    table = dm.read_table(CODES)
    target = Problem(table, choose(dm.Prior(concentration=(0.7, 0.5)), None)).target
    grid = np.exp(np.linspace(-20, 6, 4000))
    density = grid ** (0.7 + 2) * np.exp(-0.5 * grid) / np.prod(grid + np.arange(8)[:, None], 0)

    def standard_errors():
        def step(alpha, stream):
            alpha = hyperparameters.draw_concentration(stream, target, alpha, np.int32(2))
            return alpha, alpha

        streams = np.random.default_rng(0).integers(2**32, size=(40_000, 2), dtype=np.uint32)
        draws = jax.lax.scan(step, np.float32(1), streams)[1]
        return standard_errors_off(draws[None], grid @ density / density.sum())

    assert standard_errors() < LIMIT
    monkeypatch.setattr(hyperparameters, "escobar_west_odds", lambda shape, rate, n: shape / rate)
    assert standard_errors() > LIMIT
