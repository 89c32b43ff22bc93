"""Geweke's (2004) joint distribution test of a study's whole sweep, for each likelihood.

Plain NumPy draws all parameters from their prior, and then a table and outcomes given them. Sweeps
that keep the posterior leave the joint law of parameters and data as it was. As in Gandy and Scott
(2020), every data set is drawn afresh, so the changes in a statistic are independent.
"""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import outcome_reference as reference
import pytest
from enumeration import LIMIT, all_dags
from regression_cases import (
    NUM_PRODUCTS,
    ROOM,
    THRESHOLDS,
    as_draws,
    bounds,
    build,
    last_seen,
    with_faults,
)
from scipy.special import beta

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc.plan import split_merge_moves
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.start import make_sampler
from numpyro_dagmix._mcmc.state import Chain, empty_tally
from numpyro_dagmix._mcmc.transition import Sampler, State, transition
from numpyro_dagmix._model.graphs import pack, unpack
from numpyro_dagmix._model.target import Position
from numpyro_dagmix._study.regression.outcome import Parameters, Products
from numpyro_dagmix._study.regression.term import RegressionTerm

pytestmark = pytest.mark.slow
TABLES, SWEEPS, ROWS, WIDTH = 5000, 4, 10, 3  # there is a slot for every row
TREATED, PAIRS = np.arange(ROWS) % 2, np.triu_indices(ROWS, 1)
FEATURES = np.vstack([np.ones(ROWS), np.linspace(-1, 1, ROWS), np.arange(ROWS) % 3 - 1])
UNIT = np.array([0, 0, 0, 0, 1, 1, 1, 2, 2, 3])  # each is one row of the mixture
DAGS = all_dags(WIDTH)


def model_of(kind, unit):
    """Its clusters differ much, so that the outcomes move the partition."""
    model = build(kind, FEATURES, TREATED, np.ones(ROWS, bool), np.zeros(ROWS), ROWS, unit)
    model.scales.width[0, 2:] = 2
    return model


def draw_mixture(rng):
    concentration, strength = rng.gamma(3), rng.lognormal(1, 1.5)
    sizes, labels = [], []
    for _ in range(ROWS):  # the Chinese restaurant process
        chances = np.array([*sizes, concentration])
        labels.append(rng.choice(len(chances), p=chances / chances.sum()))
        sizes = np.bincount(labels)
    labels = rng.permutation(ROWS)[labels]
    weights = beta(1 + DAGS.sum((1, 2)), 2 + 3 - DAGS.sum((1, 2)))
    graphs = DAGS[rng.choice(len(DAGS), ROWS, p=weights / weights.sum())].astype(bool)
    codes, urns = np.zeros((ROWS, WIDTH), np.int8), {}
    for row, slot in enumerate(labels):  # Polya urns, from parents to children
        graph = graphs[slot]
        for child in np.argsort((graph + graph @ graph).sum(0)):
            given = codes[row, graph[:, child]]
            start = np.full(2, strength / 2 ** (len(given) + 1))
            urn = urns.setdefault((slot, child, *given), start)
            codes[row, child] = rng.random() * urn.sum() < urn[1]
            urn[codes[row, child]] += 1
    return labels, graphs, concentration, strength, codes


@cache
def mixtures():
    rng = np.random.default_rng(0)
    labels, graphs, concentration, strength, codes = map(
        np.array, zip(*(draw_mixture(rng) for _ in range(TABLES)), strict=True)
    )
    position = Position(labels, pack(graphs), concentration, strength, np.zeros((TABLES, 0), int))
    return position, codes


def latent_means(draws, labels):
    shift = 0
    if draws.unit_effects is not None:
        labels, (main, effect) = labels[:, UNIT], draws.unit_effects[..., UNIT].swapaxes(0, 1)
        shift = main + (TREATED - 0.5) * effect
    by_slot = [
        reference.latent_mean(draws, FEATURES, TREATED, np.full(ROWS, k)) for k in range(ROWS)
    ]
    return np.take_along_axis(np.array(by_slot), labels[None], 0)[0] + shift


@with_faults
def swept(target, plan, model, tables):
    def one(table):
        stream, codes, (values, ends), position, parameters = table
        regression = model._replace(response=model.response._replace(values=values, bounds=ends))
        term = RegressionTerm(regression, passes=1, searches=2, feedback=True)
        zero = np.float32(0)
        chain = Chain(position, np.int32(0), np.True_, np.zeros(2, "f"), empty_tally(), zero)
        sampler = Sampler(replace(target, codes=codes.T), plan, term)
        state, _ = transition(stream, sampler, State(chain, parameters), SWEEPS)
        return state.mixture.position, state.term

    return jax.lax.map(one, tables)


def statistics(kind, position, draws, codes, outcome):
    """Bounded functions of the parameters and the data, by (table, statistic)."""
    labels, mean = position.labels, latent_means(draws, position.labels)
    if draws.thresholds.size:
        fit = reference.likelihoods(draws, mean, TREATED, outcome, last_seen(kind, ROWS))
    else:
        fit = np.exp(-np.abs(outcome - mean) / draws.noise[:, TREATED])
    together = labels[:, PAIRS[0]] == labels[:, PAIRS[1]]
    like_outcomes = np.abs(outcome[:, PAIRS[0]] - outcome[:, PAIRS[1]]) < 0.5
    like_cells = (codes[:, PAIRS[0]] == codes[:, PAIRS[1]]).mean(-1)
    graphs = np.take_along_axis(unpack(position.parents), labels[..., None, None], 1)
    own = np.take_along_axis(draws.coefficients[:, :, 3:], labels[:, None], 2)
    means = [fit, np.tanh(mean) ** 2, together, together * like_outcomes, together * like_cells]
    means += [graphs.sum((2, 3)), *np.tanh(own**2).swapaxes(0, 1), draws.weight != 0]
    logs = [position.concentration, position.strength, draws.scales[:, 0], draws.noise]
    others = [*map(np.log, logs), draws.coefficients[:, 1, :3] ** 2]
    others += [
        draws.thresholds.reshape(TABLES, -1) / 3,
        np.diff(draws.thresholds, axis=1).sum(1) ** 2,
    ]
    if draws.unit_sd is not None:
        others += [np.log(draws.unit_sd), *np.moveaxis(draws.unit_effects**2, 1, 0)]
        others += [draws.unit_effects[:, 0, :1] * draws.coefficients[:, 0, :1]]
    return np.column_stack([*(each.mean(1) for each in means), np.tanh(np.column_stack(others))])


def standard_errors_moved(kind, unit, fault=None):
    rng, model, (position, codes) = np.random.default_rng(1), model_of(kind, unit), mixtures()
    before = reference.draw_prior(rng, TABLES, model, NUM_PRODUCTS, THRESHOLDS[kind])
    mean = latent_means(before, position.labels)
    outcome = reference.simulate(rng, before, mean, TREATED, last_seen(kind, ROWS))
    listed = before.thresholds.swapaxes(1, 2).reshape(TABLES, -1)
    parameters = Parameters(
        before.coefficients,
        before.scales,
        Products(before.factors, before.part, before.weight),
        before.noise,
        np.pad(listed, [(0, 0), (0, ROOM - listed.shape[1])], constant_values=np.inf),
        before.unit_effects,
        before.unit_sd,
    )
    table = dm.read_table(np.eye(ROWS, WIDTH, dtype=int))
    problem = Problem(table, choose(dm.Prior(edges=(1, 2)), None, "collapsed"))
    target, plan, _ = make_sampler(problem, 0, RegressionTerm(model, 1, 2, True))
    plan = plan._replace(split_merge=split_merge_moves((0.2, 0.2), least=2, steps=3))
    streams = rng.integers(2**32, size=(TABLES, 2), dtype=np.uint32)
    tables = (
        streams,
        codes,
        (outcome.astype(float), bounds(kind, outcome, TREATED)),
        position,
        parameters,
    )
    model, tables = jax.tree.map(jnp.asarray, (model, tables))  # in 32 bits, as in a study
    with jax.enable_x64():
        moved, after = swept(fault, target, plan, model, tables)
    assert (moved.labels != position.labels).mean() > 0.2
    after = as_draws(after, kind)
    change = statistics(kind, moved, after, codes, outcome)
    change -= statistics(kind, position, before, codes, outcome)
    return np.max(np.abs(change.mean(0)) / (change.std(0) / np.sqrt(TABLES) + 1e-6))


@pytest.mark.parametrize(
    "kind, unit, faults",
    [
        ("numeric", None, ["noise_posterior", "row_log_likelihood"]),
        ("binary", None, ["draw_truncated", "row_log_likelihood"]),
        ("ordinal", None, ["gaps_log_prior", "row_log_likelihood"]),
        ("count", None, ["gaps_log_prior"]),
        ("survival", None, ["row_bounds"]),
        ("numeric", UNIT, ["_root", "row_log_likelihood"]),
        ("survival", UNIT, ["sd_log_prior"]),
    ],
)
def test_sweeps_keep_the_joint_law_and_broken_ones_do_not(kind, unit, faults):
    assert standard_errors_moved(kind, unit) < LIMIT
    for fault in faults:
        assert standard_errors_moved(kind, unit, fault) > LIMIT, fault
