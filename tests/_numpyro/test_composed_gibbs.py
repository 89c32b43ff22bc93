"""The kernel of a composed model and its predictions, on simulated patients."""

import copy
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from enumeration import LIMIT, standard_errors_off
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.gibbs import Gibbs

import numpyro_dagmix as dm
from numpyro_dagmix._io.arviz import _names_without_slashes, import_arviz

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_dagmix.ConvergenceWarning")
KEY, SLOTS, ROWS = jax.random.key(0), 12, 30
TABLE = dm.simulate_cohort(ROWS, seed=0).table[["age_group", "diabetes", "hypertension"]]
DOSE, PRESSURE = np.random.default_rng(0).normal(size=(2, ROWS))


def model(dose, pressure=None, num_clinics=2):
    """Its names have a scope, and each row has a latent value of its own."""
    with handlers.scope(prefix="arm"):
        labels = numpyro.sample("labels", dm.Partition(0.5, len(dose), SLOTS))
        slope = numpyro.sample("slope", dist.Normal(0, 2).expand([SLOTS]))
        clinics = numpyro.sample("clinics", dist.Normal().expand([num_clinics]))
        with numpyro.plate("rows", len(dose)):
            own = numpyro.deterministic("own_slope", slope[labels])
            mean = own * dose + clinics[0] + numpyro.sample("frailty", dist.Normal())
            numpyro.sample("pressure", dist.Normal(mean, 1), obs=pressure)


@pytest.fixture(scope="module")
def mcmc():
    """Two vectorized chains, with steps so long that some diverge."""
    nuts = NUTS(model, step_size=0.45, adapt_step_size=False, adapt_mass_matrix=False)
    kernel = dm.ComposedGibbs(model, TABLE, blocks=[(nuts, None)], sampler="paper")
    lengths = {"num_warmup": 50, "num_samples": 200, "num_chains": 2}
    run = MCMC(kernel, **lengths, chain_method="vectorized")
    run.run(KEY, DOSE, PRESSURE, extra_fields=["block_states.1.diverging"])
    return run


@pytest.fixture(scope="module")
def fit(mcmc):
    with pytest.warns(dm.DagmixWarning, match="NUTS diverged in.*adapt_mass_matrix=False"):
        return dm.Fit.from_mcmc(mcmc)


@pytest.mark.slow
def test_vectorized_chains_keep_their_graphs_and_divergences(mcmc, fit):
    samples, fields = mcmc.get_samples(True), mcmc.get_extra_fields(True)
    np.testing.assert_array_equal(fit.assignments, samples["arm/labels"])
    assert (fit.assignments[0] != fit.assignments[1]).any()
    data, diverging = fit.to_arviz(log_likelihood=False), fields["block_states.1.diverging"]
    assert 0 < diverging.mean() < 1
    np.testing.assert_array_equal(data.sample_stats["diverging"], diverging)
    np.testing.assert_array_equal(data.posterior["num_clusters"], samples["arm/num_occupied_slots"])


@pytest.mark.slow
def test_scoped_names_reach_arviz_and_its_files(mcmc, fit, tmp_path):
    data = fit.to_arviz(posterior_predictive=True)
    data.to_netcdf(tmp_path / "draws.nc")
    for group in "observed_data", "posterior_predictive", "log_likelihood":
        assert "arm.pressure" in xr.load_dataset(tmp_path / "draws.nc", group=group)
    slopes = xr.load_dataset(tmp_path / "draws.nc", group="posterior")["arm.slope"]
    np.testing.assert_array_equal(slopes, mcmc.get_samples(True)["arm/slope"])
    assert len(import_arviz().summary(data, var_names="arm.clinics")) == 2


@pytest.mark.slow
def test_arviz_gets_no_log_likelihood_that_is_given_the_labels(mcmc):
    az = import_arviz()
    with pytest.warns(dm.DagmixWarning, match=r"left out.*to_arviz\(\)"):
        data = az.from_numpyro(mcmc, log_likelihood=True)
    assert data.posterior["arm/slope"].shape == (2, 200, SLOTS)
    assert not getattr(data, "log_likelihood", {}).keys()


def test_a_slash_is_not_replaced_by_another_sites_name():
    with pytest.raises(ValueError, match="'a/b'.*Rename"):
        _names_without_slashes(["a.b", "a/b"])


@pytest.mark.slow
def test_new_rows_get_labels_from_their_cells(mcmc, fit):
    rows = TABLE.iloc[[0, 29, 0, 7]]
    found = fit.predictive(rows)(KEY, dose=np.ones(4))
    labels, slopes = found["arm/labels"], mcmc.get_samples()["arm/slope"]
    np.testing.assert_array_equal(found["arm/own_slope"], np.take_along_axis(slopes, labels, 1))
    chances = np.concatenate(fit.slot_probabilities(rows).values)
    drawn = np.take_along_axis(chances, np.asarray(labels)[..., None], -1)[..., 0]
    assert standard_errors_off([drawn - (chances**2).sum(-1)], 0) < LIMIT
    assert (labels[:, 0] != labels[:, 2]).any()
    # Each row's own latent value is drawn anew.
    assert standard_errors_off([found["arm/frailty"] ** 2], 1) < LIMIT


@pytest.mark.slow
def test_the_fitted_rows_keep_their_labels_and_latent_values(mcmc, fit):
    with warnings.catch_warnings(action="error", category=dm.DagmixWarning):
        found = fit.predictive()(KEY, DOSE)
    assert set(found) == {"arm/labels", "arm/own_slope", "arm/pressure"}
    np.testing.assert_array_equal(found["arm/own_slope"], mcmc.get_samples()["arm/own_slope"])


@pytest.mark.slow
def test_a_site_that_may_belong_to_the_fitted_rows_is_named(fit):
    with pytest.raises(ValueError, match=r"redraw=\['arm/frailty'\]"):
        fit.predictive(TABLE)(KEY, DOSE)
    assert "arm/frailty" not in fit.predictive(TABLE, redraw=[])(KEY, DOSE)
    with warnings.catch_warnings(action="error", category=dm.DagmixWarning):
        assert "arm/frailty" in fit.predictive(TABLE, redraw="arm/frailty")(KEY, DOSE)


@pytest.mark.slow
def test_plain_predictive_refuses_fitted_labels_alone():
    kernel = dm.ComposedGibbs(model, TABLE)
    sites = handlers.trace(handlers.seed(kernel.model, 0)).get_trace(DOSE, PRESSURE)
    samples = {name: site["value"][None] for name, site in sites.items() if name != "arm/pressure"}
    without_labels = {name: draws for name, draws in samples.items() if name != "arm/labels"}
    for which, given in (model, samples), (model, without_labels), (kernel.model, samples):
        with pytest.raises(ValueError, match=r"wrong for new rows.*predictive\(new_rows\)"):
            Predictive(which, given)(KEY, DOSE)
    with warnings.catch_warnings(action="error", category=dm.DagmixWarning):
        assert "arm/labels" in Predictive(model, num_samples=2)(KEY, DOSE)


@pytest.mark.slow
def test_misuse_of_predictive_is_named(fit):
    predictive = fit.predictive(TABLE[:3])
    with pytest.raises(ValueError, match="3 rows to predict.*num_rows"):
        predictive(KEY, DOSE)
    with pytest.raises(ValueError, match="'arm/clinics' was fitted with the shape"):
        predictive(KEY, DOSE[:3], num_clinics=3)
    with pytest.raises(ValueError, match="random key"):
        predictive(DOSE[:3])
    with pytest.raises(ValueError, match="redraw.*Did you mean 'arm/frailty'"):
        fit.predictive(TABLE[:3], redraw=["frailty"])
    with pytest.raises(ValueError, match="saved fit"):
        pickle.loads(pickle.dumps(fit)).predictive(TABLE)


def test_misuse_of_the_kernel_is_named():
    with pytest.raises(ValueError, match="model must be your NumPyro model"):
        dm.ComposedGibbs(NUTS(model), TABLE)
    with pytest.raises(ValueError, match="blocks must list"):
        dm.ComposedGibbs(model, TABLE, blocks=NUTS(model))
    kernel = dm.ComposedGibbs(lambda: numpyro.sample("x", dist.Normal()), TABLE)
    with pytest.raises(ValueError, match="dm.Partition.*it has 0"):
        MCMC(kernel, num_warmup=1, num_samples=1).run(KEY)


@pytest.mark.slow
def test_given_labels_are_not_replaced_in_silence(mcmc):
    given = {"arm/labels": jnp.zeros(ROWS, int)}
    with pytest.raises(ValueError, match="init_params has labels.*search=False"):
        copy.copy(mcmc.sampler).init(KEY, 1, given, (DOSE, PRESSURE), {})


def assert_warm_starts_follow_their_keys(finished, sites, *args):
    """With a progress bar, a further run reuses the compiled step."""
    run = copy.copy(finished)
    run.post_warmup_state, run.num_samples = finished.last_state, 10

    def draws(seed):
        run.run(jax.random.key(seed), *args)
        return run.get_samples()

    first, again, other = map(draws, [1, 1, 2])
    for site in sites:
        assert np.array_equal(first[site], again[site])
        assert not np.array_equal(first[site], other[site])


@pytest.mark.slow
def test_vectorized_runs_from_one_state_follow_their_keys(mcmc):
    assert_warm_starts_follow_their_keys(mcmc, ["arm/labels", "arm/slope"], DOSE, PRESSURE)


def own_gibbs(**options):
    block = dm.DAGMixtureBlock(model, TABLE, sampler="paper")
    kernel = Gibbs([(block, ["arm/labels"]), (NUTS(model), None)])
    return MCMC(kernel, num_warmup=10, num_samples=10, num_chains=2, progress_bar=False, **options)


def test_numpyros_own_gibbs_refuses_vectorized_chains_as_the_docs_say():
    with pytest.raises(ValueError, match="single random key.*jax.vmap"):
        own_gibbs(chain_method="vectorized").run(KEY, DOSE, PRESSURE)


@pytest.mark.slow
def test_numpyros_own_gibbs_predicts_and_warns_of_its_keys():
    run = own_gibbs(chain_method=jax.vmap)
    run.warmup(KEY, DOSE, PRESSURE)
    run.run(KEY, DOSE, PRESSURE, extra_fields=["block_states.0.mixture"])
    with pytest.warns(dm.DagmixWarning, match="ignores the key.*ComposedGibbs"):
        fit = dm.Fit.from_mcmc(run)
    assert fit.predictive(TABLE[:3])(KEY, DOSE[:3])["arm/pressure"].shape == (20, 3)
    with pytest.raises(ValueError, match="wrong for new rows"):
        Predictive(model, run.get_samples())(KEY, DOSE)


def regression(dose, pressure=None):
    labels = numpyro.sample("labels", dm.Partition(0.5, len(dose), 16))
    slope = numpyro.sample("slope", dist.Normal(0, 2).expand([16]))
    numpyro.sample("pressure", dist.Normal(slope[labels] * dose, 0.5), obs=pressure)


@pytest.fixture(scope="module")
def two_groups():
    """One chain on half of the simulated rows. Each column shows a row's group 85% of the time."""
    rng, size = np.random.default_rng(0), 1000
    groups = rng.integers(2, size=2 * size)
    cells = groups[:, None] ^ (rng.random((2 * size, 4)) < 0.15)
    pressure = 2 * groups - 1 + 0.5 * rng.normal(size=2 * size)
    dose = jnp.ones(size)
    kernel = dm.ComposedGibbs(regression, cells[:size], search=False)
    run = MCMC(kernel, num_warmup=300, num_samples=1000)
    run.run(KEY, dose, pressure[:size])
    return run, cells, dose, pressure


@pytest.mark.slow
def test_nuts_suits_every_slot_that_a_cluster_may_move_to(two_groups):
    """With a mass matrix adapted slot by slot, 64% of this run's steps diverge."""
    run, *_ = two_groups
    assert run.get_extra_fields()["diverging"].mean() < 0.01


@pytest.mark.slow
def test_single_runs_from_one_state_follow_their_keys(two_groups):
    run, _, dose, pressure = two_groups
    assert_warm_starts_follow_their_keys(run, ["labels", "slope"], dose, pressure[: len(dose)])


@pytest.mark.slow
def test_predictions_for_new_rows_match_the_true_model(two_groups):
    run, cells, dose, pressure = two_groups
    size = len(dose)
    found = np.array(dm.Fit.from_mcmc(run).predictive(cells[size:])(KEY, dose)["pressure"])
    unguarded = {name: run.get_samples()[name] for name in ("labels", "slope")}
    plain = Predictive(regression, unguarded)(KEY, dose)["pressure"]

    shown = cells[size:].sum(1)
    chance = 1 / (1 + (0.15 / 0.85) ** (2 * shown - 4))  # of group 1, under the true model
    for count in range(5):
        rows = shown == count
        mean = 2 * chance[rows][0] - 1
        # The standard error of the mean outcome of the fitted rows that have such cells.
        error = np.sqrt((1.25 - mean**2) / (cells[:size].sum(1) == count).sum())
        assert abs(found[:, rows].mean() - mean) < 3 * error
        assert count == 2 or abs(plain[:, rows].mean() - mean) > 6 * error
    lower, upper = np.quantile(found, [0.1, 0.9], 0)
    covered = (lower < pressure[size:]) & (pressure[size:] < upper)
    # The fitted rows and the new ones each add a binomial error.
    assert abs(covered.mean() - 0.8) < 3 * np.sqrt(2 * 0.8 * 0.2 / size)
