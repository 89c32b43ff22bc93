"""A composed model's sites by subgroup, on draws that are built by hand."""

from dataclasses import replace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from built_posteriors import build

import numpyro_dagmix as dm
from numpyro_dagmix._numpyro import sites
from numpyro_dagmix._numpyro.row_terms import ComposedModel, ModelTerm
from numpyro_dagmix._numpyro.slots import SLOT_NUMBERS, ComposedPosterior
from numpyro_dagmix._run.settings import Run

SHAPE, SLOTS, TRUTH = (2, 20), 5, np.repeat([0, 1], [36, 24])


def model(dose, pressure, **_):  # as NumPyro's Gibbs wraps it
    labels = numpyro.sample("labels", dm.Partition(1.0, num_rows=len(dose), num_slots=SLOTS))
    with numpyro.plate("slots", SLOTS):
        slope = numpyro.sample("slope", dist.Normal())
        with numpyro.plate("visits", 3):
            numpyro.sample("level", dist.Normal())
    with numpyro.plate("rows", len(dose)):
        numpyro.sample("pressure", dist.Normal(slope[labels] * dose), obs=pressure)


@pytest.fixture(scope="module")
def composed():
    """A fit whose subgroups change slots in every draw, and their slopes by (chain, draw)."""
    rng = np.random.default_rng(0)
    slots = rng.random((*SHAPE, SLOTS)).argsort(-1)
    slopes = rng.normal([-1, 2], 0.1, (*SHAPE, 2))
    slope = rng.normal(size=(*SHAPE, SLOTS))
    np.put_along_axis(slope, slots[..., :2], slopes, -1)
    level = slope[:, :, None] + np.arange(3)[:, None]
    samples = {"labels": slots[..., TRUTH], "slope": slope, "level": level}
    term = ModelTerm(model, "labels", (np.ones(60), np.zeros(60)), {})
    own = build(np.broadcast_to(TRUTH, (*SHAPE, 60)))
    posterior = ComposedPosterior(
        own.table,
        own.draws,
        own.prior,
        own.constraints,
        Run(composed=True),
        {SLOT_NUMBERS: np.where(np.arange(3) < 2, slots[..., :3], -1)},
        model=ComposedModel(term, samples, tuple(samples), SLOTS, ()),
    )
    return dm.Fit(posterior), slopes


def test_a_site_follows_its_subgroup_from_slot_to_slot(composed):
    fit, slopes = composed
    found, draws = fit.subgroups().site("slope"), slopes.reshape(-1, 2)
    assert found.index.name == "subgroup"
    np.testing.assert_allclose(found["mean"], draws.mean(0))
    np.testing.assert_allclose(found[["lower", "upper"]].T, np.quantile(draws, [0.025, 0.975], 0))
    levels = fit.subgroups().site("level")["mean"].unstack()
    np.testing.assert_allclose(levels, draws.mean(0)[:, None] + np.arange(3))


def test_arviz_has_sites_by_subgroup_and_the_plates_names(composed):
    fit, slopes = composed
    data = fit.to_arviz(log_likelihood=False)
    np.testing.assert_allclose(data.posterior["slope_by_subgroup"], slopes)
    assert data.posterior["level"].dims == ("chain", "draw", "visits", "slots")
    assert data.posterior["level_by_subgroup"].dims == ("chain", "draw", "subgroup", "visits")
    assert data.observed_data["pressure"].dims == ("rows",)
    assert data.observed_data["mixture_rows"].dims == ("subject", "column")


def test_the_verdict_gets_each_subgroups_least_mixed_value(composed):
    fit, slopes = composed
    posterior = fit._posterior
    samples = posterior.model.samples | {"noise": np.random.default_rng(1).normal(size=(*SHAPE, 9))}
    samples["noise"][0, :, 7] += 3
    samples["level"] = samples["level"].copy()
    samples["level"][0, :, 2] += 3
    model = replace(posterior.model, samples=samples, latent=tuple(samples))
    found = sites.traces(replace(posterior, model=model))
    of_slots = [f"slope[subgroup {k}]" for k in (0, 1)] + [
        f"level[subgroup {k}, 2]" for k in (0, 1)
    ]
    assert list(found) == [*of_slots, "noise[7]"]
    np.testing.assert_allclose(found["slope[subgroup 1]"], slopes[..., 1])


def test_an_effect_that_would_need_a_further_run_asks_first(composed):
    with pytest.raises(ValueError, match=r"required=\[\('c0', 'c1'\)\].*optional_edge=True"):
        composed[0].causal_effect("c0", "c1")


def test_other_sites_and_other_fits_are_refused(composed):
    with pytest.raises(ValueError, match="no site 'slop' .* Did you mean 'slope'"):
        composed[0].subgroups().site("slop")
    with pytest.raises(ValueError, match="this fit has none"):
        dm.Fit(build(np.broadcast_to(TRUTH, (*SHAPE, 60)))).subgroups().site("slope")
