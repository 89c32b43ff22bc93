"""The bare kernel under NumPyro's MCMC."""

import os
import pickle
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
import tqdm
from enumeration import LIMIT, TINY, discrepancies, exact_posterior
from numpyro.infer import MCMC

import numpyro_dagmix as dm
from numpyro_dagmix._io.arviz import import_arviz

az = import_arviz()
pytestmark = pytest.mark.filterwarnings("ignore::numpyro_dagmix.ConvergenceWarning")


def paper_mcmc(**options):
    kernel = dm.DAGMixtureGibbs(sampler="paper", prior=dm.Prior.paper(), search=False)
    return MCMC(kernel, **{"num_warmup": 20, "num_samples": 60, "progress_bar": False} | options)


@pytest.fixture(scope="module")
def mcmc():
    run = paper_mcmc(thinning=2, num_chains=2, chain_method="sequential")
    run.run(jax.random.key(0), pd.DataFrame(TINY, columns=list("abc")), extra_fields=("i",))
    return run


def test_thinning_and_extra_fields(mcmc):
    fields = mcmc.get_extra_fields()
    np.testing.assert_array_equal(fields["i"], np.tile(np.arange(22, 81, 2), 2))
    counts = [len(np.unique(labels)) for labels in np.asarray(fields["labels"])]
    np.testing.assert_array_equal(mcmc.get_samples()["num_clusters"], counts)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the fixed strength has no R-hat
def test_summary_and_arviz(mcmc, capsys):
    mcmc.print_summary()
    assert "num_clusters" in capsys.readouterr().out
    assert az.from_numpyro(mcmc).posterior["log_joint"].shape == (2, 30)


def test_a_fit_keeps_the_partitions_and_can_be_extended(mcmc):
    fit = dm.Fit.from_mcmc(mcmc)
    labels = np.asarray(mcmc.get_extra_fields()["labels"])
    np.testing.assert_allclose(
        fit.similarity(), (labels[..., None] == labels[:, None]).mean(0), atol=1e-6
    )
    longer = fit.extend(10, progress_bar=False)
    assert longer.assignments.shape == (2, 35, 6)
    np.testing.assert_array_equal(longer.assignments[:, :30], fit.assignments)


def test_a_fit_with_no_model_has_no_predictive(mcmc):
    with pytest.raises(ValueError, match="ComposedGibbs.*fit.predict\\("):
        dm.Fit.from_mcmc(mcmc).predictive(TINY)


def test_pickling_and_resuming(mcmc):
    copy = pickle.loads(pickle.dumps(mcmc))
    copy.post_warmup_state = copy.last_state
    copy.run(copy.last_state.rng_key, pd.DataFrame(TINY), extra_fields=("i",))
    assert copy.get_extra_fields()["i"][0] == 82
    assert dm.Fit.from_mcmc(copy).settings["sweeps"] == 140


@pytest.mark.parametrize(
    "change",
    [
        {"table": TINY[::-1]},
        {"prior": dm.Prior(concentration=0.01)},
        {"constraints": dm.Constraints(max_parents=0)},
        {"groups": "one"},
        {"sampler": "collapsed"},
        {"num_slots": 64},
        {"dag_proposals": 3},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_warm_start_under_other_settings_is_refused(mcmc, change):
    options = {"table": TINY, "sampler": "paper", "prior": dm.Prior.paper()} | change
    table = options.pop("table")
    kernel = dm.DAGMixtureGibbs(**options, search=False)
    run = MCMC(kernel, num_warmup=1, num_samples=1, num_chains=2, chain_method="sequential")
    run.post_warmup_state = mcmc.last_state
    with pytest.raises(ValueError, match=f"differs in {next(iter(change))}\\."):
        run.run(jax.random.key(0), table)


def test_draws_from_warm_up_make_no_fit():
    run = paper_mcmc(num_samples=20)
    run.warmup(jax.random.key(0), TINY, collect_warmup=True)
    with pytest.raises(ValueError, match="only warmed up"):
        dm.Fit.from_mcmc(run)


def test_vectorized_chains_match_enumeration():
    run = paper_mcmc(num_samples=20_000, num_chains=2, chain_method="vectorized")
    run.run(jax.random.PRNGKey(1), jax.numpy.asarray(TINY))
    draws = dm.Fit.from_mcmc(run)._posterior.draws
    found = discrepancies(exact_posterior(TINY), draws.labels, draws.parents, draws.stats)
    assert max(found.values()) < LIMIT


def test_progress_bar_full_slots_and_an_edited_array(monkeypatch, capsys):
    for name in ("CI", "PYTEST_XDIST_WORKER"):
        monkeypatch.delenv(name, raising=False)  # NumPyro hides its bar under these
    # The bar is to show every state, however fast they come.
    monkeypatch.setattr(tqdm, "trange", partial(tqdm.trange, mininterval=0))
    kernel = dm.DAGMixtureGibbs(sampler="paper", num_slots=2, search=False)
    run = MCMC(kernel, num_warmup=5, num_samples=50)
    table = TINY.copy()
    run.run(jax.random.key(0), table)
    assert "every slot is full" in capsys.readouterr().err
    with pytest.warns(dm.DagmixWarning, match="filled all 2 slots"):
        dm.Fit.from_mcmc(run)
    before = run.get_samples()["log_joint"]
    table[0, 0] = 1
    with pytest.warns(dm.DagmixWarning):
        np.testing.assert_array_equal(dm.Fit.from_mcmc(run).table.codes, TINY)  # as it was run
    run.run(jax.random.key(0), table)
    assert not np.array_equal(before, run.get_samples()["log_joint"])


PARALLEL = """
import jax, numpy as np, numpyro_dagmix as dm
from numpyro.infer import MCMC
mcmc = MCMC(dm.DAGMixtureGibbs(), num_warmup=200, num_samples=50, num_chains=2)
mcmc.run(jax.random.key(0), np.array([[0, 0], [0, 1], [1, 1], [1, 1]]))
assert mcmc.chain_method == "parallel"
labels = dm.Fit.from_mcmc(mcmc).assignments
print(labels.shape, bool((labels[0] != labels[1]).any()))
"""


@pytest.mark.slow
def test_parallel_chains_start_from_the_search_in_double_precision():
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
    done = subprocess.run(
        [sys.executable, "-c", PARALLEL], env=os.environ | settings, capture_output=True, text=True
    )
    assert done.stdout.strip() == "(2, 50, 4) True", done.stderr


def test_misuse_is_named():
    with pytest.raises(ValueError, match="no draws"):
        dm.Fit.from_mcmc(paper_mcmc())
    with pytest.raises(ValueError, match="one table"):
        paper_mcmc().run(jax.random.key(0))
    with pytest.raises(TypeError, match="DataFrame"):
        paper_mcmc(jit_model_args=True).run(jax.random.key(0), pd.DataFrame(TINY))
    with pytest.raises(ValueError, match="being traced"):
        jax.jit(paper_mcmc().run)(jax.random.key(0), TINY)
    with pytest.raises(ValueError, match="DAGMixtureGibbs"):
        dm.Fit.from_mcmc("results")
