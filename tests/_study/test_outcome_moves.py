"""The outcome regression's moves, alone and together, against independent quadrature.

One compiled program holds every likelihood and every fault, behind a switch.
"""

import itertools
from functools import cache
from operator import itemgetter
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import outcome_reference as reference
import pytest
from enumeration import LIMIT, standard_errors_off
from regression_cases import (
    FAULTS,
    FEATURES,
    LABELS,
    NUM_PRODUCTS,
    OUTCOMES,
    STREAM,
    THRESHOLDS,
    TREATED,
    USED,
    as_draws,
    build,
    last_seen,
    start,
    with_faults,
)
from scipy import stats

from numpyro_dagmix._study.regression import horseshoe, products, random_effects, thresholds
from numpyro_dagmix._study.regression import term as regression
from numpyro_dagmix._study.regression.outcome import Scales
from numpyro_dagmix._study.regression.random_effects import Conditional
from numpyro_dagmix._study.regression.term import RegressionTerm
from numpyro_dagmix._xla.noise import substream

COMMON = list(FAULTS)[:5]
BROKEN = [
    *(("numeric", fault) for fault in (*COMMON, "noise_posterior")),
    ("binary", "draw_truncated"),
    ("ordinal", "gaps_log_prior"),
]


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def path(step, first, length):
    def scanned(state, number):
        state = step(number, state)
        return state, state

    return jax.lax.scan(scanned, first, jnp.arange(length, dtype=jnp.int32))[1]


def sweeps(model, length):
    def step(number, state):
        term = RegressionTerm(model, passes=1, searches=2, feedback=True)
        return term.step(substream(STREAM, number), state, LABELS)

    return path(step, start(model), length)


def summaries(draws):
    """Bounded, since the horseshoe has no moments."""
    in_use = draws.weight != 0
    count = len(in_use)
    mean = reference.latent_mean(draws, FEATURES, TREATED, LABELS)
    values = [draws.coefficients, draws.coefficients**2, np.log(draws.scales), np.log(draws.noise)]
    values += [draws.thresholds / 3, mean, mean**2, in_use.sum(1), in_use.all(1), draws.weight**2]
    values += [(in_use & (draws.part == part)).sum(1) for part in range(4)]
    values += [(in_use[..., None] & (draws.factors == feature)).sum(1) for feature in range(3)]
    return np.tanh(np.hstack([np.reshape(v, (count, -1)).astype(float) for v in values]))


@cache
def exact(kind):
    """Importance sampling from the prior."""
    rng, weights, values = np.random.default_rng(0), [], []
    for _ in range(10 if kind == "numeric" else 3):
        draws = reference.draw_prior(rng, 200_000, build(kind), NUM_PRODUCTS, THRESHOLDS[kind])
        mean = reference.latent_mean(draws, FEATURES, TREATED, LABELS)
        weight = reference.likelihoods(draws, mean, TREATED, OUTCOMES[kind])[:, USED].prod(1)
        # Light draws are thinned at random, and the survivors carry their weight.
        least = weights[0].mean() / 10 if weights else weight.mean()
        kept = rng.random(len(weight)) * least < weight
        weights.append(np.maximum(weight[kept], least))
        values.append(summaries(SimpleNamespace(**jax.tree.map(itemgetter(kept), vars(draws)))))
    return reference.weighted_mean(np.concatenate(weights), np.concatenate(values))


long_run = with_faults(lambda model: sweeps(model, 24_000))


def discrepancy(kind, fault=None):
    return reference.errors_off(
        summaries(as_draws(long_run(fault, build(kind)), kind))[400:], *exact(kind)
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["numeric", "binary", "ordinal"])
def test_a_sweep_matches_quadrature(kind):
    assert discrepancy(kind) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("kind, fault", BROKEN)
def test_each_fault_of_a_sweep_is_caught(kind, fault):
    assert discrepancy(kind, fault) > LIMIT


def test_latent_outcomes_are_truncated_normals():
    count, cuts = 20_000, np.array([-1.0, 0.0, 2.0])
    for level, mean in (0, 7.0), (1, 0.3), (2, -4.0), (3, -6.0), (3, 5.0):
        model = build("ordinal", outcome=np.full(count, level))
        state = start(model)._replace(thresholds=cuts)
        drawn = jax.jit(thresholds.draw_truncated)(STREAM, model, state, np.full(count, mean))
        low, high = np.r_[-np.inf, cuts, np.inf][level : level + 2] - mean
        assert stats.kstest(drawn, stats.truncnorm(low, high, mean).cdf).pvalue > 0.001


def test_a_gaussian_block_has_its_posterior_and_keeps_zeros():
    gram, sd, linear = FEATURES @ FEATURES.T, np.array([2.0, 0, 0.5]), np.array([1.0, 2, -3])
    block, streams = (
        horseshoe.factorise(gram, sd),
        np.arange(40_000, dtype=np.uint32).reshape(-1, 2),
    )
    drawn = np.asarray(jax.jit(jax.vmap(lambda s: horseshoe.draw(s, block, linear)))(streams))
    covariance = np.linalg.inv(gram[::2, ::2] + np.diag(sd[::2] ** -2))
    off = drawn[:, ::2] - covariance @ linear[::2]
    assert not drawn[:, 1].any() and standard_errors_off(off[None], 0) < LIMIT
    assert standard_errors_off((off[:, :, None] * off[:, None])[None], covariance) < LIMIT


@with_faults
def thresholds_alone(model, mean):
    def step(number, state):
        stream = STREAM + number.astype(np.uint32) * np.uint32(99991)
        return thresholds.move_thresholds(stream, model, state, mean)

    return path(step, start(model), 20_000)


@pytest.mark.parametrize("kind, fault", [("ordinal", "gaps_log_prior"), ("survival", "row_bounds")])
def test_thresholds_alone_match_importance_sampling(kind, fault):
    mean, rng = np.linspace(-1, 1, 7), np.random.default_rng(0)
    points = SimpleNamespace(thresholds=reference.draw_thresholds(rng, 200_000, *THRESHOLDS[kind]))
    chances = reference.likelihoods(points, mean, TREATED, OUTCOMES[kind], last_seen(kind, 7))
    values = np.tanh(points.thresholds / 2).reshape(len(chances), -1)
    truth = reference.weighted_mean(chances[:, USED].prod(1), values)

    def off(fault):
        drawn = as_draws(thresholds_alone(fault, build(kind), mean), kind).thresholds
        return reference.errors_off(np.tanh(drawn / 2).reshape(len(drawn), -1), *truth)

    assert off(None) < LIMIT < off(fault)


def test_units_alone_match_quadrature():
    """Their standard deviations, and then their effects, given a residual."""
    unit, residual = np.array([0, 0, 1, 1, 1, 2, 2]), 2 * OUTCOMES["numeric"]
    model, precision = build("numeric", unit=unit), np.array([1.0, 4.0])

    def step(number, state):
        stream = STREAM + number.astype(np.uint32) * np.uint32(99991)
        totals = Conditional.of(model, precision, state[0]).totals(residual)
        sd = random_effects.draw_sd(stream, model, precision, state[0], totals)
        return sd, Conditional.of(model, precision, sd).draw(stream[::-1], totals)

    run = with_faults(lambda: path(step, (np.ones(2), np.zeros((2, 3))), 8000))
    design = np.hstack([np.eye(3)[unit], np.eye(3)[unit] * (TREATED - 0.5)[:, None]])[USED]
    weights, values = [], []
    for logs in itertools.product(np.linspace(-9, 5, 40), repeat=2):
        prior = np.diag(np.repeat(np.exp(logs) ** 2, 3))
        covariance = design @ prior @ design.T + np.diag(1 / precision[TREATED[USED]])
        solved = np.linalg.solve(covariance, residual[USED])
        evidence = np.exp(-residual[USED] @ solved / 2) / np.sqrt(np.linalg.det(covariance))
        ratios = np.exp(logs) / model.units.widths
        weights.append(evidence * np.prod(ratios * (1 + ratios**2 / 3) ** -2))
        values.append([*logs, *prior @ design.T @ solved])

    def off(fault):
        sd, effects = run(fault)
        drawn = np.hstack([np.log(sd), effects.reshape(len(sd), -1)])
        return standard_errors_off(drawn[None], np.average(values, 0, weights))

    assert off(None) < LIMIT < min(off("sd_log_prior"), off("_root"))


def test_scales_alone_match_quadrature():
    """Between exact draws of the coefficients."""
    prior = Scales(np.array([0, 0, 1]), np.array([0.5]), np.array([1.0]))
    gram, linear = FEATURES @ FEATURES.T, np.array([2.0, 4, -1])

    def step(number, state):
        stream, sd = (
            STREAM + number.astype(np.uint32) * np.uint32(99991),
            jnp.append(state[0], 1)[prior.owner],
        )
        coefficients = horseshoe.draw(stream[::-1], horseshoe.factorise(gram, sd), linear)
        return horseshoe.interweave(stream, prior, state[0], coefficients, sd, gram, linear)

    run = with_faults(lambda: jnp.log(path(step, (np.ones(1), np.ones(3)), 20_000)[0]))
    logs, density = np.linspace(-14, 8, 800), []
    for scale in np.exp(logs):
        variances = np.array([scale, scale, 1]) ** 2
        precision = gram + np.diag(1 / variances)
        evidence = np.exp(linear @ np.linalg.solve(precision, linear) / 2)
        evidence /= np.sqrt(np.linalg.det(precision) * variances.prod())
        density.append(evidence * scale * stats.halfcauchy.pdf(scale, scale=0.5))
    truth = np.average(logs, weights=density)
    assert standard_errors_off(run(None)[None], truth) < LIMIT
    for fault in "centred_shape", "mixing_rate":
        assert standard_errors_off(run(fault)[None], truth) > LIMIT


def test_products_alone_match_enumeration():
    model = jax.tree.map(jnp.asarray, build("numeric"))
    prior, outcome = build("numeric").products, OUTCOMES["numeric"][USED]

    def step(number, state):
        stream = STREAM + number.astype(np.uint32) * np.uint32(99991)
        state = products.redraw_factor(stream, model, model.arms, *state)
        return products.redraw_weights(stream[::-1], model, model.arms, *state)

    run = with_faults(lambda: path(step, (start(model).products, model.response.values), 40_000)[0])
    options = [(np.zeros(6), 1.0, -1)]  # not in use
    for part, *factors in np.ndindex(4, 3, 3, 3):
        values = reference.MULTIPLIERS[part, TREATED] * FEATURES[factors].prod(0)
        if chance := prior.parts[part] * prior.factors[range(3), factors].prod():
            options.append((values[USED], chance, part))
    counts, weights = [], []
    for first in options:
        for second in options:
            values = prior.sd * np.array([first[0], second[0]])
            covariance = np.eye(6) + values.T @ values
            evidence = np.exp(-outcome @ np.linalg.solve(covariance, outcome) / 2)
            used = (first[2] >= 0) + (second[2] >= 0)
            # Under a uniform share in use, 0, 1 and 2 products are equally likely.
            chance = first[1] * second[1] / (2 if used == 1 else 1)
            weights.append(chance * evidence / np.sqrt(np.linalg.det(covariance)))
            counts.append([used == 2, *((first[2] == p) + (second[2] == p) for p in range(4))])

    def off(fault):
        found = run(fault)
        in_use = found.weight != 0
        seen = [in_use.all(1), *((in_use & (found.part == p)).sum(1) for p in range(4))]
        return standard_errors_off(np.transpose(seen)[None], np.average(counts, 0, weights))

    assert off(None) < LIMIT < min(off("log_evidence"), off("log_odds_of_use"))


def test_a_sweep_lowers_for_cuda():
    model = build("ordinal")
    given = RegressionTerm(model, 1, 1, True), STREAM, start(model), LABELS
    assert jax.export.export(jax.jit(regression._sweep), platforms=["cuda"])(*given).platforms == (
        "cuda",
    )
