"""A continuous outcome with its own regression in each cluster, against the exact posterior."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from enumeration import (
    LEVELS,
    LIMIT,
    TINY,
    discrepancies,
    exact_posterior,
    log_likelihoods,
    standard_errors_off,
)
from numpyro.infer import MCMC, NUTS, log_likelihood
from numpyro.infer.gibbs import Gibbs, conditioned
from scipy.stats import multivariate_normal, norm

import numpyro_dagmix as dm
from numpyro_dagmix._io.arviz import import_arviz
from numpyro_dagmix._mcmc.transition import record

pytestmark = pytest.mark.slow
X = np.array([-1.0, 0.5, 1.0, -0.5, 1.0, 0.0])
Y = np.array([1.4, -1.0, 0.8, -1.3, 1.5, -0.4])
NOISE, SLOTS = 0.7, 8
# In no order, with two rows seen more than once and three never.
WHO = np.array([4, 0, 4, 2, 0, 4])
FIELDS = ["block_states.0.mixture", "block_states.1.diverging"]
PRIOR = dm.Prior(strength=2.0, edges=(1, 2))


def model(x, y, who):
    alpha = numpyro.sample("alpha", dist.Gamma(3, 1))
    labels = numpyro.sample("labels", dm.Partition(alpha, len(TINY), SLOTS))[who]
    with numpyro.plate("slots", SLOTS):
        intercept = numpyro.sample("intercept", dist.Normal(0, 1))
        slope = numpyro.sample("slope", dist.Normal(0, 1))
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(intercept[labels] + slope[labels] * x, NOISE), obs=y)


def covariance(rows):
    return 1 + np.outer(X[rows], X[rows]) + NOISE**2 * np.eye(len(rows))


def regression_evidence(who, without=None):
    """Of the observations of a cluster's rows."""

    def term(rows):
        seen = [o for o, row in enumerate(who) if row in rows and o != without]
        return multivariate_normal(cov=covariance(seen)).logpdf(Y[seen]) if seen else 0

    return term


def exact(term):
    return exact_posterior(TINY, strength=2.0, edges=(1, 2), block_log_likelihood=term)


def composed(model, block=None, **options):
    block = dm.DAGMixtureBlock(
        model, **{"table": TINY, "prior": PRIOR} | (block or {}), search=False
    )
    options = {"num_warmup": 1, "num_samples": 1, "progress_bar": False} | options
    return MCMC(Gibbs([(block, ["labels"]), (NUTS(model), None)]), **options)


def fit_of(mcmc):
    with pytest.warns(dm.ConvergenceWarning, match="chain"):
        return dm.Fit.from_mcmc(mcmc)


def worst(fit, term):
    draws = fit._posterior.draws
    return max(discrepancies(exact(term), draws.labels, draws.parents, draws.stats).values())


@pytest.fixture(scope="module")
def mcmc():
    """The index is traced in every sweep."""
    run = composed(model, num_warmup=1000, num_samples=16_000, thinning=4, jit_model_args=True)
    run.run(jax.random.key(0), X, Y, WHO, extra_fields=FIELDS)
    return run


@pytest.fixture(scope="module")
def fit(mcmc):
    return fit_of(mcmc)


@pytest.fixture(scope="module")
def data(fit):
    return fit.to_arviz(posterior_predictive=True)


def test_each_observation_informs_the_cluster_of_its_own_row(fit):
    assert worst(fit, regression_evidence(WHO)) < LIMIT
    assert worst(fit, regression_evidence(range(6))) > 3 * LIMIT
    assert worst(fit, lambda rows: 0) > 3 * LIMIT


def test_a_composed_fit_has_subgroups(fit):
    subgroups = fit.subgroups()
    shares = subgroups.membership().mean("subject")
    np.testing.assert_allclose(shares, subgroups.summary()["share"])
    assert 0.3 < shares.sum() <= 1 and np.isfinite(subgroups.profiles()["mc_error"]).all()


def test_the_table_informs_the_regression(mcmc):
    """Row 0's mean slope is a mixture over the clusters that it can be in."""

    def tilted(shift):
        def term(rows):
            seen = np.flatnonzero(np.isin(WHO, rows))
            mean = X[seen] @ np.linalg.solve(covariance(seen), Y[seen])
            return regression_evidence(WHO)(rows) + (np.log(shift + mean) if 0 in rows else 0)

        return exact(term).evidence

    truth = exact(regression_evidence(WHO))
    slope = tilted(5) / truth.evidence - 5
    samples = mcmc.get_samples(group_by_chain=True)
    own = np.take_along_axis(samples["slope"], samples["labels"], -1)[..., 0]
    assert standard_errors_off(own, slope) < LIMIT
    assert standard_errors_off(samples["alpha"], truth.concentration) < LIMIT


def test_the_parallel_sampler_matches_enumeration():
    run = composed(model, {"sampler": "parallel"}, num_warmup=500, num_samples=16_000)
    run.run(jax.random.key(0), X, Y, WHO, extra_fields=FIELDS)
    fit = fit_of(run)
    assert fit.settings["sampler"] == "parallel"
    assert worst(fit, regression_evidence(WHO)) < LIMIT
    assert worst(fit, lambda rows: 0) > 2 * LIMIT


def slot_chances(mcmc, fit, draw, cells, without=None):
    """The Chinese restaurant's rule for a row with these cells, by plain counting."""
    labels, draws = np.array(mcmc.get_samples()["labels"][draw]), fit._posterior.draws
    others = [row for row in range(len(TINY)) if row != without]
    alpha = draws.stats["concentration"][0, draw]
    weights = np.full(SLOTS, alpha / (SLOTS - len(set(labels[others]))) / np.prod(LEVELS))
    for slot in set(labels[others]):
        rows = [row for row in others if labels[row] == slot]
        masks = draws.parents[0, draw, draws.labels[0, draw, rows[0]], :, 0]
        graph = masks >> np.arange(3)[:, None] & 1
        after, before = (
            log_likelihoods(table, LEVELS, [graph], 2.0)[0]
            for table in ([*TINY[rows], cells], TINY[rows])
        )
        weights[slot] = len(rows) * np.exp(after - before)
    return weights / weights.sum()


def test_new_rows_get_the_slots_of_the_mcmc(mcmc, fit):
    np.testing.assert_array_equal(fit.assignments[0], mcmc.get_samples()["labels"])
    new = np.array([[1, 2, 1], [0, 2, 0]])
    found = fit.slot_probabilities(new)
    assert found.sizes == {"chain": 1, "draw": 4000, "row": 2, "slot": SLOTS}
    for draw in range(0, 4000, 200):
        expected = [slot_chances(mcmc, fit, draw, cells) for cells in new]
        np.testing.assert_allclose(found[0, draw], expected, rtol=1e-5)
    used = [slot for slot, tables in enumerate(fit.draw_tables(0, 7)) if tables]
    assert used == np.unique(fit.assignments[0, 7]).tolist()


def test_the_log_likelihood_sums_the_label_out(mcmc, fit, data):
    samples = jax.device_get(mcmc.get_samples())
    assert list(data.log_likelihood.data_vars) == ["y"]
    for draw in range(0, 4000, 200):
        means = samples["intercept"][draw, :, None] + samples["slope"][draw, :, None] * X
        densities = norm.pdf(Y, means, NOISE)
        for seen, row in enumerate(WHO):
            rest = (row == WHO) & (np.arange(6) != seen)
            chances = slot_chances(mcmc, fit, draw, TINY[row], row) * densities[:, rest].prod(1)
            expected = np.log(chances @ densities[:, seen] / chances.sum())
            assert data.log_likelihood["y"][0, draw, seen] == pytest.approx(expected, abs=1e-4)


def test_its_reciprocal_leaves_one_observation_out(data):
    whole = exact(regression_evidence(WHO)).evidence
    ratios = [exact(regression_evidence(WHO, seen)).evidence / whole for seen in (3, 5)]
    assert standard_errors_off(np.exp(-data.log_likelihood["y"][..., [3, 5]]), ratios) < LIMIT


def test_the_log_likelihood_given_the_labels_is_withheld(mcmc):
    samples = {name: draws[:2] for name, draws in mcmc.get_samples().items()}
    with pytest.warns(dm.DagmixWarning, match="az.from_numpyro.*overrate"):
        assert log_likelihood(mcmc.sampler.model, samples, X, Y, WHO) == {}  # as ArviZ calls it


def test_arviz_gets_divergences_and_replicates(mcmc, data):
    samples, fields = mcmc.get_samples(), mcmc.get_extra_fields()
    assert data.sample_stats["diverging"].dtype == bool
    np.testing.assert_array_equal(data.sample_stats["diverging"][0], fields[FIELDS[1]])
    np.testing.assert_array_equal(data.posterior["alpha"][0], samples["alpha"])
    np.testing.assert_allclose(data.observed_data["y"], Y)
    intercept, slope = (
        np.take_along_axis(samples[name], samples["labels"][:, WHO], 1)
        for name in ("intercept", "slope")
    )
    noise = (data.posterior_predictive["y"].values - np.array(intercept + slope * X)) / NOISE
    assert standard_errors_off(noise, 0) < LIMIT and standard_errors_off(noise**2, 1) < LIMIT
    assert import_arviz().loo(data, pointwise=True).pareto_k.shape == (6,)


def test_a_saved_fit_keeps_its_slots_and_says_what_it_has_lost(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for kept in (dm.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert kept.slot_probabilities(TINY[:1]).equals(fit.slot_probabilities(TINY[:1]))
        with pytest.warns(dm.DagmixWarning, match="before saving"):
            assert "diverging" in kept.to_arviz().sample_stats
        with pytest.raises(ValueError, match="larger model"):
            kept.to_arviz(log_likelihood=True)
    with pytest.raises(ValueError, match="post_warmup_state"):
        fit.extend()


@pytest.mark.parametrize(
    ("concentration", "reported"),
    [
        (lambda: numpyro.sample("alpha", dist.Gamma(2, 4)), (2.0, 4.0)),
        (lambda: 0.5, 0.5),
        (lambda: 2 * numpyro.sample("alpha", dist.Gamma(2, 4)), "model"),
        (lambda: numpyro.sample("alpha", dist.HalfNormal()), "model"),
    ],
)
def test_the_fit_reports_the_models_concentration(mcmc, monkeypatch, concentration, reported):
    def other(*_):
        numpyro.sample("labels", dm.Partition(concentration(), len(TINY), SLOTS))

    monkeypatch.setattr(mcmc.sampler.blocks[0][0], "model", conditioned(other))
    prior = fit_of(mcmc).prior
    assert (prior.concentration, prior.strength) == (reported, 2.0)
    if reported == "model":
        with pytest.raises(ValueError, match="lies in its model"):
            dm.fit(TINY, prior=prior)


@pytest.mark.parametrize(
    "change", [{"constraints": dm.Constraints(max_parents=0)}, {"table": TINY[::-1]}]
)
def test_a_warm_start_under_other_settings_is_refused(mcmc, change):
    run = composed(model, change)
    run.post_warmup_state = mcmc.last_state
    with pytest.raises(ValueError, match=f"differs in {next(iter(change))}\\."):
        run.run(jax.random.key(0), X, Y, WHO)


def coupled(x, y):
    """Under most draws of this prior, every term is the same number."""
    labels = numpyro.sample("labels", dm.Partition(1.0, len(y), SLOTS))
    variance = numpyro.sample("variance", dist.InverseGamma(0.01, 0.01))
    numpyro.sample("y", dist.Normal(labels + jnp.roll(labels, 1), variance**0.5), obs=y)


def summed(x, y):
    labels = numpyro.sample("labels", dm.Partition(1.0, len(y), SLOTS))
    numpyro.sample("y", dist.Normal(labels, 1).to_event(1), obs=y)


def too_short(x, y):
    numpyro.sample("labels", dm.Partition(1.0, 4, SLOTS))


def enumerated(x, y):
    labels = numpyro.sample("labels", dm.Partition(1.0, len(y), SLOTS))
    flip = numpyro.sample("flip", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
    numpyro.sample("y", dist.Normal(labels * flip, 1), obs=y)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (coupled, "'y'.*other rows' labels"),
        (summed, "out of to_event"),
        (too_short, "num_rows=6"),
        (enumerated, "enumerated site 'flip'"),
    ],
)
def test_models_that_the_block_cannot_sample_are_refused(wrong, message):
    with pytest.raises(ValueError, match=message):
        composed(wrong).run(jax.random.key(0), X, Y)


@pytest.fixture
def no_sweeps(monkeypatch):
    """The guards need no sampler, whose compilation is most of a short run."""

    def stay(stream, sampler, state, sweeps):
        sizes = jnp.bincount(state.mixture.position.labels, length=SLOTS)
        return state, record(sampler.target, state.mixture, sizes)

    monkeypatch.setattr("numpyro_dagmix._numpyro.block.transition", stay)


def coupled_past_five(prior_mean):
    def late(x, y):
        labels = numpyro.sample("labels", dm.Partition(1.0, len(y), SLOTS))
        shift = numpyro.sample("shift", dist.Normal(prior_mean, 1))
        numpyro.sample("measured", dist.Normal(shift, 0.1), obs=10.0)
        numpyro.sample("y", dist.Normal(labels + (shift > 5) * jnp.roll(labels, 1), 9), obs=y)

    return composed(late, {"sampler": "paper"}, num_warmup=100)


def test_a_coupling_that_the_start_cannot_see_is_refused(no_sweeps):
    with pytest.raises(ValueError, match="'y'.*other rows' labels"):
        coupled_past_five(10).run(jax.random.key(0), X, Y)


def test_a_coupling_that_only_the_posterior_reaches_withholds_the_labels(no_sweeps):
    run = coupled_past_five(0)
    run.run(jax.random.key(0), X, Y)
    assert (run.get_samples()["labels"] == -1).all()
    for read in dm.Fit.from_mcmc, lambda run: run.sampler.get_diagnostics_str(run.last_state):
        with pytest.raises(ValueError, match="some site.*other rows' labels"):
            read(run)


def test_a_run_under_the_users_jit_is_checked_too(no_sweeps):
    def labels(y):
        run = composed(summed, {"sampler": "paper"})
        run.run(jax.random.key(0), X, y)
        return run.get_samples()["labels"]

    with pytest.raises(Exception, match="other rows' labels"):
        jax.block_until_ready(jax.jit(labels)(Y))
