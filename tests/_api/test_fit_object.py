import os
import subprocess
import sys
from dataclasses import replace

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from built_posteriors import build, noisy_labels
from enumeration import LIMIT, standard_errors_off

import numpyro_dagmix as dm
from numpyro_dagmix._io import arviz
from numpyro_dagmix._io.arviz import import_arviz
from numpyro_dagmix._model.target import RATES, TRACES
from numpyro_dagmix._queries.prediction import pointwise_log_likelihood
from numpyro_dagmix._run.posterior import no_draws
from numpyro_dagmix._run.settings import Run
from numpyro_dagmix._table.table import Column
from numpyro_dagmix._xla import arrays

matplotlib.use("Agg")
az = import_arviz()
TRUTH = np.repeat([0, 1], [8, 4])


@pytest.fixture(scope="module")
def fit():
    return dm.Fit(
        build(
            noisy_labels(TRUTH, (2, 60)),
            columns=[Column(name, (0, 1)) for name in ("<b>x</b>", "t", "y")],
            index=pd.MultiIndex.from_product([["a", "b"], range(6)]),
            run=Run(call={"seed": 0}),
            warnings=("<i>A cap bound.</i>",),
        )
    )


def test_a_fit_describes_itself(fit):
    for words in "12 rows, 3 columns", "2 chains of 60", "fall into 2 subgroups", "Not converged":
        assert words in repr(fit) and words in fit._repr_html_()
    page = fit._repr_html_()
    assert "&lt;b&gt;x&lt;/b&gt;" in page and "&lt;i&gt;A cap" in page and "<i>" not in page


def test_answers_cannot_change_the_fit(fit):
    fit.settings["call"]["seed"] = 1
    fit.diagnostics().table.iloc[:] = 0
    fit.edge_probabilities("cluster").values[:] = 2
    assert fit.settings["call"] == {"seed": 0}
    assert fit.diagnostics().table.r_hat.min() > 0
    assert fit.edge_probabilities("cluster").max() <= 1
    with pytest.raises(ValueError, match="view|read-only"):
        fit.assignments[0, 0, 0] = 1


def test_a_loaded_fit_gives_the_same_answers(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = dm.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    assert loaded.edge_probabilities().equals(fit.edge_probabilities())
    assert loaded.assignments.equals(fit.assignments)


@pytest.mark.skipif(az.__version__ >= "1", reason="only ArviZ 0.23 records the day")
def test_arviz_imports_though_another_process_records_the_day_first(tmp_path):
    program = (
        "import pathlib; from numpyro_dagmix._io.arviz import import_arviz;"
        "move = pathlib.Path.replace;"
        "pathlib.Path.replace = lambda *paths: (move(*paths), move(*paths));"
        "import_arviz().from_dict"
    )
    fresh = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    assert subprocess.run([sys.executable, "-c", program], env=fresh, check=False).returncode == 0


def test_arviz_gets_every_group_and_can_save_it(fit, tmp_path):
    data = fit.to_arviz()
    assert list(data.posterior.data_vars) == [*TRACES, "subgroup_share"]
    assert list(data.sample_stats.data_vars) == list(RATES)
    np.testing.assert_array_equal(data.observed_data["rows"], fit.table.codes)
    expected = pointwise_log_likelihood(fit._posterior)
    np.testing.assert_allclose(data.log_likelihood["rows"], expected, rtol=0, atol=1e-8)
    data.to_netcdf(str(tmp_path / "arviz.nc"))
    assert az.from_netcdf(str(tmp_path / "arviz.nc")).log_likelihood["subject"][0] == "('a', 0)"
    with pytest.raises(ValueError, match="not a saved fit"):
        dm.load(tmp_path / "arviz.nc")


def test_arviz_copes_with_constant_traces_and_likelihoods():
    labels, stats = np.zeros((2, 60, 12), int), {"strength": np.ones((2, 60))}
    data = dm.Fit(build(labels, np.zeros((3, 3), bool), stats=stats)).to_arviz()
    assert np.isfinite(az.loo(data, pointwise=True).pareto_k).all()
    assert az.summary(data).index.tolist() == [*TRACES, "subgroup_share[0]"]
    az.plot_trace(data, var_names=["num_clusters", "strength"])
    az.plot_rank(data, var_names=["num_clusters", "strength"])
    plt.close("all")


def test_replicates_follow_each_rows_cluster():
    """With no edges and a = 1, a cell is 1 with chance (ones + 1/2) / (rows + 1)."""
    codes = np.c_[TRUTH, np.arange(12) % 2, 1 - TRUTH]
    labels, stats = np.broadcast_to(TRUTH, (2, 500, 12)), {"strength": np.ones((2, 500))}
    fit = dm.Fit(build(labels, np.zeros((3, 3), bool), codes=codes, stats=stats))
    data = fit.to_arviz(posterior_predictive=True, log_likelihood=False)
    found = data.posterior_predictive["rows"].values
    chances = np.array([(codes[k == TRUTH].sum(0) + 0.5) / (sum(k == TRUTH) + 1) for k in TRUTH])
    assert standard_errors_off(found, chances) < LIMIT
    # Rows share their draw's tables: two cells under Beta(4.5, 4.5) have the covariance 1/40.
    assert standard_errors_off(found[..., 0, 1] * found[..., 1:8, 1].mean(-1), 0.275) < LIMIT
    with pytest.raises(ValueError, match="membership"):
        fit.slot_probabilities(fit.table.to_frame())


def test_arviz_plots_the_replicates(fit):
    data = fit.to_arviz(posterior_predictive=True)
    if az.__version__.startswith("0."):
        assert az.plot_ppc(data, num_pp_samples=5).has_data()
    else:
        assert "observed_dist" in az.plot_ppc_dist(data, kind="ecdf", num_samples=5).viz
    plt.close("all")


def test_effects_join_the_posterior(fit):
    effect = fit.causal_effect("t", "y", optional_edge=True)
    for request, name in [(effect, "effect"), ({"ty": effect}, "ty")]:
        draws = fit.to_arviz(effects=request, log_likelihood=False).posterior
        np.testing.assert_allclose(draws[name], effect.draws().mean("subject"), atol=1e-12)
        assert draws[f"{name}_by_subgroup"].sizes == {"chain": 2, "draw": 60, "subgroup": 2}
    assert "effect_1" in fit.to_arviz(effects=[effect, effect]).posterior
    with pytest.raises(ValueError, match="effects takes"):
        fit.to_arviz(effects="t")
    with pytest.raises(ValueError, match="'entropy' is taken"):
        fit.to_arviz(effects={"entropy": effect})
    with pytest.raises(ValueError, match="another fit"):
        dm.Fit(build(noisy_labels(TRUTH, (2, 60)))).to_arviz(effects=effect)


def test_a_large_log_likelihood_is_left_out_or_refused(fit, monkeypatch):
    monkeypatch.setattr(arviz, "DEFAULT_LIKELIHOOD_BYTES", 100)
    with pytest.warns(dm.DagmixWarning, match="left out"):
        assert not hasattr(fit.to_arviz(), "log_likelihood")
    assert hasattr(fit.to_arviz(log_likelihood=True), "log_likelihood")
    monkeypatch.setattr(arrays, "MEMORY_BUDGET", 100)
    with pytest.raises(ValueError, match="log_prob"):
        fit.to_arviz(log_likelihood=True)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.causal_effect("c0", "c1"),
        lambda fit: fit.log_prob({"c0": "yes"}),
        lambda fit: fit.simulate(),
        lambda fit: fit.impute(),
    ],
)
def test_a_checkpoint_from_warm_up_says_that_it_has_no_draws(ask):
    whole = build([[[0, 0, 1]]])
    with pytest.raises(ValueError, match="no draws yet"):
        ask(dm.Fit(replace(whole, draws=no_draws(whole.table, 1))))
