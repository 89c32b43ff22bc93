"""Fits of the published tables in ../shared."""

import runpy

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT

import numpyro_dagmix as dm


@pytest.mark.slow
def test_cardiotoxicity_agrees_with_the_reference(shared):
    study = runpy.run_path(str(ROOT / "benchmarks" / "cardiotoxicity.py"))
    table, reference = study["load"](shared)
    fit = dm.fit(
        table, prior=dm.Prior.paper(), constraints=study["CONSTRAINTS"], progress_bar=False
    )
    np.testing.assert_array_equal(fit._posterior.rules.allowed, reference["allowed"])
    gaps = study["gaps"](fit, reference)
    assert gaps["similarity"] < 0.03 and gaps["edges"] < 0.1 and gaps["effect"] < 0.003
    assert fit.diagnostics().converged
    shares = np.bincount(reference["partition"]) / len(table)
    np.testing.assert_allclose(fit.subgroups().summary()["share"], shares, atol=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")
def test_the_trials_effect_is_recovered(shared):
    """The chains of a run this short differ on the subgroups, but not on the average effect."""
    table = pd.read_csv(shared / "data" / "legislators.csv")
    randomised = dm.Constraints(exogenous=["treat_out"], responses=["responded"])
    fit = dm.fit(table, constraints=randomised, num_warmup=60, num_samples=140, progress_bar=False)
    average = fit.causal_effect("treat_out", "responded").average().iloc[0]
    assert average["mean"] == pytest.approx(-0.266, abs=0.03)
    assert average["lower"] < -0.266 < average["upper"]
