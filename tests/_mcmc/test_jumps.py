"""Jumps between modes, against the enumerated posterior, and the parts they are made of."""

from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement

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
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc import mode_jumping
from numpyro_dagmix._mcmc.laplace import KNOTS, Copula, find_mode, make_copula, make_mixture
from numpyro_dagmix._mcmc.mode_jumping import Mode, Modes, Spares, equivalents, num_edges
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.start import make_sampler
from numpyro_dagmix._model.graphs import pack
from numpyro_dagmix._model.target import Position
from numpyro_dagmix._posterior import verdict
from numpyro_dagmix._run import chains, driver, mode_search

EDGES, STRENGTH, CONCENTRATION = (1.0, 2.0), 6.0, 4.0
PRIOR = dm.Prior(strength=STRENGTH, edges=EDGES, concentration=CONCENTRATION)
RULES = {
    "free": (None, lambda g: True),
    "constrained": (
        dm.Constraints(forbidden=[("2", "0")], required=[("0", "1")], max_parents=1),
        lambda g: not g[2, 0] and g[0, 1] and g.sum(0).max() <= 1,
    ),
}


def masks(graph):
    return tuple(pack(graph.astype(bool))[:, 0].tolist())


def problem_of(codes, constraints=None, prior=PRIOR, sampler="collapsed"):
    table = dm.read_table(pd.DataFrame(codes).where(codes >= 0))
    return Problem(table, choose(prior, constraints, sampler))


def all_modes(problem, keep, least, most_clusters):
    """A mode for every set of classes. Six rows have no peak, so the proposals are made up."""
    modes, rng = Modes(problem.target, least), np.random.default_rng(1)
    graphs = list(map(masks, all_dags(3, keep)))
    assert all(map(modes.classify, graphs))
    firsts = sorted({modes.classes[graph][0] for graph in graphs})
    for count in range(1, most_clusters + 1):
        for key in combinations_with_replacement(firsts, count):
            mixture = make_mixture(key, modes.levels)
            slopes = np.full((mixture.pseudo.shape[1], len(KNOTS) - 1), 1.4)
            proposal = Copula(*[np.eye(len(slopes))] * 2, slopes * KNOTS[:-1], slopes)
            weights = modes.log_weight(key), rng.normal() / 2 - 2 * count
            modes.by_graphs[key] = Mode(key, 1.0, slopes[:, 0], mixture, proposal, *weights)
    return modes


@pytest.fixture(autouse=True)
def few_tries(monkeypatch):
    monkeypatch.setattr(mode_jumping, "TRIES", 4)
    monkeypatch.setattr(chains, "ALWAYS_JUMPS", 1)


def errors(rules, steps=1200):
    """With two slots, jumps alone reach every partition into two clusters or one."""
    constraints, keep = RULES[rules]
    problem, rng = problem_of(TINY, constraints), np.random.default_rng(0)
    modes = all_modes(problem, keep, 1, 2)
    parents = np.broadcast_to(problem.target.graphs.required, (2, 3, 1))
    path = [Position(np.zeros(6, int), parents, CONCENTRATION, STRENGTH, np.zeros(0, int))]
    for _ in range(steps):
        path.append(mode_jumping.jump(rng, modes, path[-1]))
    given = {"strength": STRENGTH, "edges": EDGES, "concentration": CONCENTRATION}
    return worst(path, exact_posterior(TINY, keep=keep, num_clusters=(1, 2), **given))


@pytest.mark.parametrize("rules", RULES)
def test_jumps_keep_the_posterior(rules):
    assert errors(rules, 2500) < LIMIT


@pytest.mark.parametrize(
    "fault",
    [
        (mode_jumping, "log_cluster_ratio", lambda added, concentration: 0),
        (mode_jumping, "log_choice_ratio", lambda here, there: 0),
        (Spares, "log_weight", lambda self, graph: 0),
        (Modes, "log_weight", lambda self, key: sum(map(num_edges, key)) / 2),
    ],
    ids=["concentration", "choice", "empty slots", "classes"],
)
def test_a_broken_ratio_is_caught(monkeypatch, fault):
    monkeypatch.setattr(*fault)
    assert errors("free") > LIMIT


def test_jumps_among_sweeps_keep_the_posterior(monkeypatch):
    """Here cells are missing, lone rows sit the jumps out, and the hyperparameters move."""
    problem = problem_of(HOLED, prior=dm.Prior(edges=EDGES), sampler="paper")
    modes, path, accepted = all_modes(problem, RULES["free"][1], 2, 2), [], []

    def recorded(rng, modes, position):
        """A sweep of six rows would hide a jump's error, so look before it."""
        path.append(mode_jumping.jump(rng, modes, position))
        accepted.append(path[-1] is not position)
        return path[-1]

    monkeypatch.setattr(chains, "jump", recorded)
    monkeypatch.setattr(mode_jumping, "ATTEMPTS", 10)
    monkeypatch.setattr(mode_jumping, "LEVEL_SHARE", 1)
    sampler = jax.device_put(make_sampler(problem, 0))
    chains.run_chains(sampler, chains.start_chains(problem, sampler, 0, 1), 750, 2, modes=modes)
    assert worst(path, exact_posterior(HOLED, strength=None, edges=EDGES)) < LIMIT
    assert np.mean(accepted) > 0.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::numpyro_dagmix.ConvergenceWarning")
@pytest.mark.parametrize(
    "length", [{"max_sweeps": 300, "until": "all"}, {"num_samples": 150}], ids=str
)
def test_a_run_that_jumps_resumes_to_the_same_draws(tmp_path, monkeypatch, length):
    for name, value in {
        "SEARCH_CHAINS": 4,
        "SEARCH_WARMUP": 20,
        "SEARCH_DRAWS": 10,
        "ADDED": 8,
    }.items():
        monkeypatch.setattr(mode_search, name, value)
    monkeypatch.setattr("numpyro_dagmix._run.schedule.DEFAULT_WARMUP", 100)  # for a pilot
    monkeypatch.setattr(driver, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(driver, "WORK_PER_SAVE", 0)
    monkeypatch.setattr(verdict, "FAR_APART_R_HAT", 1)
    monkeypatch.setattr(verdict, "FIRST_DRAWS", 50)
    cohort, step = dm.simulate_cohort(1000, seed=1), driver.Sampling.step
    jumps, changes, seen = [], [], set()
    options = {"num_chains": 2, "num_warmup": 150, "progress_bar": False, **length}
    fit = partial(dm.fit, cohort.table, constraints=cohort.constraints, **options)

    def counted(rng, modes, position):
        jumps.append((moved := mode_jumping.jump(rng, modes, position)) is not position)
        return moved

    def watched(run):
        if run.modes is not None and run.modes.by_graphs.keys() != seen:
            seen.clear()
            seen.update(run.modes.by_graphs)
            changes.append(run.schedule.sweeps)
        step(run)

    def stopping(run):
        if run.so_far.state.get("scouts") == 2:
            raise KeyboardInterrupt
        step(run)

    monkeypatch.setattr(chains, "jump", counted)
    monkeypatch.setattr(driver.Sampling, "step", watched)
    whole = fit()
    assert any(jumps) and (whole.settings["num_warmup"], whole.settings["sweeps"]) == (150, 300)
    assert whole._posterior.draws.stats["accept_jump"].sum() == sum(jumps)
    assert set(changes) == {150}  # of the modes
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(driver.Sampling, "step", stopping)
        fit(checkpoint=tmp_path / "run.nc")
    np.testing.assert_array_equal(
        fit(checkpoint=tmp_path / "run.nc").assignments, whole.assignments
    )

    draws, problem = whole._posterior.draws, whole._posterior.problem()
    assert mode_search.worthwhile(problem, draws)
    noise = np.random.default_rng(0).integers(2**20, size=draws.parents.shape, dtype=np.uint32)
    noise[0] = draws.parents[0]  # the other chain's graphs never recur
    assert not mode_search.worthwhile(problem, replace(draws, parents=noise))


FOUR = all_dags(4)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, len(FOUR) - 1))
def test_a_class_is_the_graphs_with_one_skeleton_and_the_same_colliders(index):
    def pattern(graph):
        linked = graph + graph.T + np.eye(4, dtype=int)
        return linked.tobytes(), (graph[:, None] * graph * (linked == 0)[..., None]).tobytes()

    prior = Problem(dm.read_table(np.eye(4, dtype=int)), choose(None, None)).target.graphs
    same = np.array([pattern(graph) == pattern(FOUR[index]) for graph in FOUR])
    assert equivalents(masks(FOUR[index]), prior) == sorted(map(masks, FOUR[same]))
    codes = mode_search._class_codes(pack(FOUR.astype(bool))[..., 0])
    np.testing.assert_array_equal(codes == codes[index], same)


def test_the_proposal_recovers_a_clusters_evidence():
    """Importance sampling checks both densities, and that the draws follow the proposal's."""
    codes, graph = np.tile(TINY, (20, 1)), np.array([[0, 1, 0], [0, 0, 0], [0, 1, 0]])
    mixture = make_mixture([masks(graph)], np.array(LEVELS))
    given = mixture.cells(codes.T), np.ones(len(codes)), 3.0
    mode = find_mode(mixture, *given, np.zeros(mixture.pseudo.shape[1]))
    proposal = make_copula(mixture, *given, mode)
    odds = proposal.draw(np.random.default_rng(0), 4000)
    logs = mixture.density(*given, odds)[0] - proposal.log_density(odds)
    logs -= log_likelihoods(codes, LEVELS, [graph], 3.0)[0]
    assert standard_errors_off(np.exp(logs)[None], 1) < LIMIT
    assert 2 * logsumexp(logs) - logsumexp(2 * logs) > np.log(2000)  # its effective size


def test_the_derivatives_are_those_of_the_density():
    mixture = make_mixture([(0, 1, 3), (2, 0, 0), (0, 0, 0)], np.array(LEVELS))
    given = mixture.cells(TINY.T), np.arange(1.0, 7), 2.0
    odds = np.random.default_rng(0).normal(size=mixture.pseudo.shape[1])
    gradient, curvature, _ = mixture.derivatives(*given, odds)
    up, down = (odds + side * np.eye(len(odds)) for side in (1e-5, -1e-5))
    rise = mixture.density(*given, up.T)[0] - mixture.density(*given, down.T)[0]
    np.testing.assert_allclose(rise / 2e-5, gradient, atol=1e-6)
    high, low = (np.array([mixture.derivatives(*given, x)[0] for x in xs]) for xs in (up, down))
    np.testing.assert_allclose((low - high) / 2e-5, curvature, atol=1e-6)
