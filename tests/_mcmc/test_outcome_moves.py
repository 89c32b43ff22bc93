"""The outcome regression's moves, alone and together, against independent quadrature.

One compiled program for each kind of outcome holds every fault, behind a switch.
"""

from functools import cache
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import outcome_reference as reference
import pytest
from enumeration import LIMIT, standard_errors_off
from scipy import stats

from numpyro_dagmix._mcmc import families, horseshoe, products, regression
from numpyro_dagmix._mcmc import horseshoe as gaussian
from numpyro_dagmix._model.outcome import Parameters, ProductPrior, Products, Regression, Scales

STREAM = np.array([1, 2], np.uint32)
NUM_PRODUCTS, SLOTS = 2, 3
FEATURES = np.array([[1, 1, 1, 1, 1, 1, 1], [-1, 1, 0.5, -1, 1, 0, 2], [1, 1, -1, -1, 0, 1.5, 1]])
TREATED, LABELS = np.array([0, 0, 0, 1, 1, 1, 1]), np.array([0, 0, 2, 2, 0, 2, 0])
USED = np.arange(7) < 6  # the last row has no outcome, and slot 1 has no row
OUTCOMES = {
    "numeric": np.array([-0.9, 0.8, 0.1, 1.4, -0.6, 0.3, 9.0]),
    "binary": np.array([0, 1, 0, 1, 0, 1, 1], np.int32),
    "ordinal": np.array([0, 3, 1, 3, 1, 2, 0], np.int32),
}
STEPS = {"numeric": [], "binary": [0.0], "ordinal": [2.0, 0.0, 2.0]}
FAULTS = {
    "centred_shape": (horseshoe, lambda right, *args: right(*args) + 0.5),
    "mixing_rate": (horseshoe, lambda right, prior, scales: right(prior, 0 * scales)),
    "log_evidence": (products, lambda right, linear, *args: right(linear, *args) - right(0, *args)),
    "log_odds_of_use": (products, lambda right, others, *args: right(0 * others, *args)),
    "draw": (gaussian, lambda right, stream, block, linear: right(stream, block, 0.7 * linear)),
    "threshold_log_prior": (families, lambda right, thresholds: 4 * right(thresholds)),
    "draw_latent": (families, lambda right, *args: right(*args[:-1], 0.7 * args[-1])),
    "noise_posterior": (regression, lambda right, arms, residual: right(arms, 0.7 * residual)),
}
COMMON = list(FAULTS)[:5]
BROKEN = [
    *(("numeric", fault) for fault in (*COMMON, "noise_posterior")),
    ("binary", "draw_latent"),
    ("ordinal", "threshold_log_prior"),
]


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def build(kind, features=FEATURES, treated=TREATED, used=USED, outcome=None):
    arms = np.array([1 - treated, treated]) * used.astype(float)
    owner = np.array(
        [[[4, 0, 0, 2, 2, 2], [4, 1, 1, 3, 3, 3]], [[4, 0, 1, 4, 4, 4], [4, 2, 3, 4, 4, 4]]]
    )
    degrees = np.array([[3.0, 3, 3, 3], [1, 1, 1, 1]])
    chances = np.array([[0, 0.6, 0.4], [0, 0.6, 0.4], [0.5, 0.3, 0.2]])
    rounded = features.astype(np.float32)
    return Regression(
        features=rounded,
        squares=rounded**2,
        by_row=rounded.T,
        arms=arms,
        outcome=OUTCOMES[kind] if outcome is None else outcome,
        gram=np.array([(rounded * arm) @ rounded.T for arm in arms]),
        base_sd=np.ones((2, 3 + SLOTS)),
        scales=Scales(owner, np.array([[0.4, 0.3, 0.5, 0.6], [1, 1, 1, 1]]), degrees),
        products=ProductPrior(
            chances, np.array([0.4, 0.3, 0.2, 0.1]), np.array(0.8), np.array(1.0)
        ),
        threshold_steps=np.array(STEPS[kind]),
    )


def start(model):
    none = np.zeros(NUM_PRODUCTS, np.int32)
    thresholds = np.arange(len(model.threshold_steps)) - len(model.threshold_steps) // 2.0
    found = Products(np.ones((NUM_PRODUCTS, 3), np.int32), none, none.astype(float))
    return Parameters(np.full((2, 6), 0.1), model.scales.width, found, np.ones(2), thresholds)


def path(step, first, length):
    def scanned(state, number):
        state = step(number, state)
        return state, state

    return jax.lax.scan(scanned, first, jnp.arange(length, dtype=jnp.int32))[1]


def with_faults(function):
    """Jitted, with a first argument that gives the fault's place in FAULTS, or -1 for none."""

    def switched(place, right, wrong, fault):
        def either(*args):
            pick = lambda a, b: jnp.where(fault == place, b, a)  # noqa: E731
            return jax.tree.map(pick, right(*args), wrong(right, *args))

        return either

    @jax.jit
    def run(fault, *args):
        with pytest.MonkeyPatch.context() as patch:
            for place, (name, (module, wrong)) in enumerate(FAULTS.items()):
                patch.setattr(module, name, switched(place, getattr(module, name), wrong, fault))
            return function(*args)

    return lambda fault, *args: jax.device_get(
        run(list(FAULTS).index(fault) if fault else -1, *args)
    )


def sweeps(model, labels, length, stream=STREAM):
    def step(number, state):
        effort = regression.Effort(1, 2, 2)
        return regression.sweep.__wrapped__(stream, number, model, effort, state, labels)[0]

    return path(step, start(model), length)


def as_draws(states):
    return SimpleNamespace(**states._asdict(), **states.products._asdict())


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
        draws = reference.draw_prior(rng, 200_000, build(kind), NUM_PRODUCTS)
        mean = reference.latent_mean(draws, FEATURES, TREATED, LABELS)
        weight = reference.likelihoods(draws, mean, TREATED, OUTCOMES[kind])[:, USED].prod(1)
        # Light draws are thinned at random, and the survivors carry their weight.
        least = weights[0].mean() / 10 if weights else weight.mean()
        kept = rng.random(len(weight)) * least < weight
        weights.append(np.maximum(weight[kept], least))
        values.append(summaries(SimpleNamespace(**{k: v[kept] for k, v in vars(draws).items()})))
    return reference.weighted_mean(np.concatenate(weights), np.concatenate(values))


long_run = with_faults(lambda model: sweeps(model, LABELS, 24_000))


def discrepancy(kind, fault=None):
    return reference.errors_off(
        summaries(as_draws(long_run(fault, build(kind))))[400:], *exact(kind)
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", OUTCOMES)
def test_a_sweep_matches_quadrature(kind):
    assert discrepancy(kind) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("kind, fault", BROKEN)
def test_each_fault_of_a_sweep_is_caught(kind, fault):
    assert discrepancy(kind, fault) > LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("kind, fault", [("numeric", "draw"), ("ordinal", "draw_latent")])
def test_simulation_based_calibration(kind, fault):
    """Talts et al. 2018: the rank of the truth among the draws is uniform."""
    rng, tables, rows = np.random.default_rng(1), 200, 24
    features = np.vstack([np.ones(rows), rng.normal(0, 0.5, (2, rows)).astype(np.float32)])
    treated, labels = np.arange(rows) % 2, rng.integers(SLOTS, size=rows)
    model = build(kind, features, treated, np.ones(rows, bool))
    truth = reference.draw_prior(rng, tables, model, NUM_PRODUCTS)
    outcomes = reference.simulate(
        rng, truth, reference.latent_mean(truth, features, treated, labels), treated
    )

    def fit(table):
        states = sweeps(
            jax.tree.map(jnp.asarray, model)._replace(outcome=table[0]), labels, 330, table[1]
        )
        return jax.tree.map(lambda leaf: leaf[140::10], states)

    def watched(draws):
        mean = reference.latent_mean(draws, features, treated, labels)
        outcome = np.repeat(outcomes, len(mean) // tables, 0)
        agreement = (mean * (outcome - outcome.mean(1, keepdims=True))).sum(1)
        scales = draws.scales[:, 0, 1], draws.scales[:, 0, 3]
        return np.column_stack([draws.coefficients[:, 1, :2], *scales, mean[:, 0], agreement])

    fit_all = with_faults(lambda *tables: jax.lax.map(fit, tables))

    def least_p_value(fault):
        states = fit_all(fault, outcomes, rng.integers(2**32, size=(tables, 2), dtype=np.uint32))
        flat = jax.tree.map(lambda leaf: leaf.reshape(tables * 19, *leaf.shape[2:]), states)
        ranks = (watched(as_draws(flat)).reshape(tables, 19, -1) < watched(truth)[:, None]).sum(1)
        return min(stats.chisquare(np.bincount(r // 4, minlength=5)).pvalue for r in ranks.T)

    assert least_p_value(None) > 0.001 > least_p_value(fault)


def test_latent_outcomes_are_truncated_normals():
    count, thresholds = 20_000, np.array([-1.0, 0.0, 2.0])
    for level, mean in (0, 7.0), (1, 0.3), (2, -4.0), (3, -6.0), (3, 5.0):
        model = build("ordinal", outcome=np.full(count, level))
        drawn = jax.jit(families.draw_latent)(STREAM, model, thresholds, np.full(count, mean))
        low, high = np.r_[-np.inf, thresholds, np.inf][level : level + 2] - mean
        assert stats.kstest(drawn, stats.truncnorm(low, high, mean).cdf).pvalue > 0.001


def test_a_gaussian_block_has_its_posterior_and_keeps_zeros():
    gram, sd, linear = FEATURES @ FEATURES.T, np.array([2.0, 0, 0.5]), np.array([1.0, 2, -3])
    block, streams = gaussian.factorise(gram, sd), np.arange(40_000, dtype=np.uint32).reshape(-1, 2)
    drawn = np.asarray(jax.jit(jax.vmap(lambda s: gaussian.draw(s, block, linear)))(streams))
    covariance = np.linalg.inv(gram[::2, ::2] + np.diag(sd[::2] ** -2))
    off = drawn[:, ::2] - covariance @ linear[::2]
    assert not drawn[:, 1].any() and standard_errors_off(off[None], 0) < LIMIT
    assert standard_errors_off((off[:, :, None] * off[:, None])[None], covariance) < LIMIT


def test_thresholds_alone_match_quadrature():
    model, mean = build("ordinal"), np.linspace(-1, 1, 7)

    def step(number, thresholds):
        return families.move_thresholds(
            STREAM + number.astype(np.uint32) * np.uint32(99991), model, thresholds, mean
        )

    run = with_faults(lambda: path(step, start(model).thresholds, 20_000))
    grid = np.linspace(0.01, 15, 300)
    points = np.array([(-low, 0, high) for low in grid for high in grid])
    chances = reference.likelihoods(
        SimpleNamespace(thresholds=points), mean, TREATED, model.outcome
    )
    truth = np.average(points, 0, chances[:, USED].prod(1) * np.exp(-(points**2).sum(1) / 18))
    assert standard_errors_off(run(None)[None], truth) < LIMIT
    assert standard_errors_off(run("threshold_log_prior")[None], truth) > LIMIT


def test_scales_alone_match_quadrature():
    """Between exact draws of the coefficients."""
    prior = Scales(np.array([0, 0, 1]), np.array([0.5]), np.array([1.0]))
    gram, linear = FEATURES @ FEATURES.T, np.array([2.0, 4, -1])

    def step(number, state):
        stream, sd = (
            STREAM + number.astype(np.uint32) * np.uint32(99991),
            jnp.append(state[0], 1)[prior.owner],
        )
        coefficients = gaussian.draw(stream[::-1], gaussian.factorise(gram, sd), linear)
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

    run = with_faults(lambda: path(step, (start(model).products, model.outcome), 40_000)[0])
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
    given = STREAM, np.int32(0), model, regression.Effort(1, 1, 1), start(model), LABELS
    assert jax.export.export(regression.sweep, platforms=["cuda"])(*given).platforms == ("cuda",)
