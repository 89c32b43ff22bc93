"""Which model a fit gets, and what the one with shared columns finds."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import numpyro_dagmix as dm
from numpyro_dagmix._api import fitting
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._run.posterior import posterior_of

RNG = np.random.default_rng(0)
NARROW, WIDE = (pd.DataFrame(RNG.integers(2, size=(60, width))) for width in (12, 13))
MIXED = NARROW.iloc[:, :3].assign(x=RNG.normal(size=60))


def settled(frame, prior=None, constraints=None, sampler="auto"):
    return Problem(dm.read_table(frame), choose(prior, constraints, sampler))


@pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")
@pytest.mark.parametrize(
    ("frame", "given", "shares", "numbers"),
    [
        (NARROW, {}, False, []),
        (NARROW, {"prior": dm.Prior(sharing=True)}, True, []),
        (WIDE, {}, True, []),
        (WIDE, {"sampler": "parallel"}, True, []),
        (WIDE, {"sampler": "paper"}, False, []),
        (MIXED, {}, True, ["x"]),
        (MIXED, {"prior": dm.Prior.paper()}, False, []),
        (dm.read_table(MIXED, cuts={"x": 0}).to_frame(), {}, False, []),
    ],
)
def test_the_model_follows_the_table(frame, given, shares, numbers):
    problem = settled(frame, **given)
    assert problem.choices.prior.sharing is shares and list(problem.table.scales) == numbers
    assert problem.choices.prior.concentration == (0.001 if shares else (3, 1))


def test_a_strength_that_no_column_reads_is_not_learned():
    assert settled(MIXED[["x"]]).choices.prior.strength == 1
    assert settled(MIXED).choices.prior.strength == "learned"


def test_a_given_concentration_is_kept():
    assert settled(WIDE, dm.Prior(concentration=(2, 2))).choices.prior.concentration == (2, 2)


def test_what_the_model_cannot_hold_is_refused_with_the_way_out():
    with pytest.raises(ValueError, match=r"into '0' are too many.*Prior\(sharing=False\)"):
        settled(WIDE, constraints=dm.Constraints(required=[(k, 0) for k in range(1, 8)]))
    with pytest.raises(ValueError, match="shares no column"):
        settled(WIDE, dm.Prior(sharing=True), sampler="paper")
    with pytest.raises(ValueError, match='True, False or "auto"'):
        dm.Prior(sharing="yes")


@pytest.fixture(scope="module")
def widened():
    """A simulated cohort, beside a chain of twelve columns that have nothing to do with it."""
    cohort, rng = dm.simulate_cohort(500, seed=2), np.random.default_rng(2)
    chain = (rng.random((500, 12)) < np.r_[0.5, [0.25] * 11]).cumsum(1) % 2
    return cohort.table.join(pd.DataFrame(chain).add_prefix("x")), cohort.groups


@pytest.mark.slow
def test_unrelated_columns_neither_hide_the_subgroups_nor_differ(widened):
    table, truth = widened
    known = dm.Constraints(responses=["recovered"])  # or the edge may turn, and its parent differ
    subgroups = dm.fit(table, constraints=known, progress_bar=False).subgroups()
    membership = subgroups.membership().to_numpy()
    assert membership.shape[1] == 2 and adjusted_rand_score(truth, membership.argmax(1)) > 0.85
    differs = subgroups.differences()["probability"] > 0.5
    assert differs[["age_group", "recovered"]].all() and not differs.filter(regex="^x").any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::numpyro_dagmix.ConvergenceWarning")
def test_a_saved_fit_goes_on_as_if_it_had_never_stopped(widened, tmp_path):
    lengths = {"num_warmup": 20, "num_chains": 2, "progress_bar": False}
    dm.fit(widened[0], num_samples=10, **lengths).save(tmp_path / "fit.nc")
    extended = posterior_of(dm.load(tmp_path / "fit.nc").extend(10, progress_bar=False)).draws
    whole = posterior_of(dm.fit(widened[0], num_samples=20, **lengths)).draws
    np.testing.assert_array_equal(extended.labels, whole.labels)
    np.testing.assert_array_equal(extended.shared.graph, whole.shared.graph)


@pytest.mark.slow
def test_subgroups_that_differ_only_in_their_edges_are_found_in_one_piece_each():
    rng = np.random.default_rng(5)
    groups, cells = rng.integers(2, size=500), rng.normal(size=(500, 6))
    for child in range(1, 6):  # a chain in one group, and a star with the other sign in the other
        parents = np.where(groups, cells[:, child - 1], -cells[:, 0])
        cells[:, child] = 0.8 * parents + 0.6 * cells[:, child]
    fit = dm.fit(pd.DataFrame(cells).add_prefix("x"), progress_bar=False)
    membership = fit.subgroups().membership().to_numpy()
    assert membership.shape[1] == 2 and adjusted_rand_score(groups, membership.argmax(1)) > 0.5
    assert fit.divisions()["chains"][0] >= 12


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::numpyro_dagmix.ConvergenceWarning")
def test_the_cap_on_parents_is_named_where_it_binds():
    causes = pd.DataFrame(np.random.default_rng(0).integers(2, size=(3000, 8))).add_prefix("x")
    table = causes.assign(most=causes.sum(axis=1) > 4)
    given = {"constraints": dm.Constraints(responses=["most"]), "prior": dm.Prior(sharing=True)}
    lengths = {"num_warmup": 20, "num_samples": 20, "num_chains": 1, "progress_bar": False}
    with pytest.warns(dm.DagmixWarning, match=r"over 6 parents.*Prior\(sharing=False\)"):
        dm.fit(table, groups="one", **given, **lengths)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::numpyro_dagmix.ConvergenceWarning")
def test_accelerators_leave_shared_columns_to_the_host_and_say_so(monkeypatch):
    cards = np.array([SimpleNamespace(platform="gpu")])
    mesh = SimpleNamespace(devices=cards, is_multi_process=False)
    monkeypatch.setattr(fitting, "make_mesh", lambda _: mesh)
    with pytest.warns(dm.DagmixWarning, match=r'jax.devices\("cpu"\)'):
        fit = dm.fit(WIDE, devices="all", num_warmup=5, num_samples=5, progress_bar=False)
    assert fit.assignments.shape == (4, 5, len(WIDE))
