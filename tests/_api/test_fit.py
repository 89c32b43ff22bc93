"""`dm.fit` from end to end."""

import re
import signal
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from enumeration import (
    HOLED,
    LEVELS,
    LIMIT,
    TINY,
    all_dags,
    beta_binomial,
    discrepancies,
    exact_posterior,
    log_likelihoods,
    standard_errors_off,
)
from scipy.special import logsumexp

import numpyro_dagmix as dm
from numpyro_dagmix._api import sampling
from numpyro_dagmix._api.comparing import compare_subgroups
from numpyro_dagmix._run import chains, driver, posterior, schedule
from numpyro_dagmix._run.search import Evidence
from numpyro_dagmix._run.settings import Run

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_dagmix.ConvergenceWarning")
LONG = {"num_warmup": 100, "num_samples": 10_000, "thinning": 2, "num_chains": 2}
SHORT = {"num_warmup": 50, "num_samples": 100, "num_chains": 2}


def fit(table=TINY, **options):
    return dm.fit(table, progress_bar=False, **options)


def worst(result, exact, skip=()):
    draws = result._posterior.draws
    found = discrepancies(exact, draws.labels, draws.parents, draws.stats, draws.imputed)
    if (
        len(draws.labels) > 8
    ):  # the strength moves too slowly for a short chain to be cut in batches
        strengths = np.log(draws.stats["strength"])
        found["strength"] = standard_errors_off(strengths, exact.log_strength, batches=1)
    return max(value for name, value in found.items() if name not in skip)


@pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")  # six rows say little
@pytest.mark.parametrize("sampler", ["paper", "collapsed"])
@pytest.mark.parametrize("constrained", [False, True])
def test_summaries_match_enumeration(sampler, constrained):
    constraints = dm.Constraints(responses=["2"], exogenous=["0"]) if constrained else None
    exact = exact_posterior(
        TINY, keep=lambda g: not (constrained and (g[2].any() or g[:, 0].any())), effect=(0, 2)
    )
    result = fit(prior=dm.Prior.paper(), constraints=constraints, sampler=sampler, **LONG)
    assert worst(result, exact) < LIMIT
    effect = result.causal_effect("0", "2")
    assert standard_errors_off(effect.draws(), exact.effect) < LIMIT
    # 10,000 draws that are at worst ten apart from independent give errors of 0.016.
    np.testing.assert_allclose(result.similarity(), exact.similarity, atol=0.05)
    np.testing.assert_allclose(result.edge_probabilities(), exact.edges, atol=0.05)
    np.testing.assert_allclose(effect.by_subject()["mean"], exact.effect, atol=0.015)


def test_the_papers_comparison_models():
    paper, groups = dm.Prior.paper(), list("xxyyyx")
    no_dag = fit(prior=paper, constraints=dm.Constraints(max_parents=0), **LONG)
    assert worst(no_dag, exact_posterior(TINY, keep=lambda g: not g.any())) < LIMIT
    for given_groups, labels in ((groups, groups), ("one", [0] * 6)):
        known = fit(prior=paper, groups=given_groups, **LONG)
        assert worst(known, exact_posterior(TINY, groups=labels), ["concentration"]) < LIMIT


def test_missing_cells_and_a_learned_strength():
    result = fit(pd.DataFrame(HOLED).where(HOLED >= 0), sampler="paper", **LONG)
    assert worst(result, exact_posterior(HOLED, strength=None)) < LIMIT


@pytest.mark.slow
def test_slots_grow_until_the_prior_is_whole():
    result = fit(prior=dm.Prior.paper(), sampler="paper", num_slots=4, **LONG)
    assert worst(result, exact_posterior(TINY)) < LIMIT
    assert result.assignments.max() == 5 and not result.warnings


def test_the_log_joint():
    result = fit(prior=dm.Prior(strength=2.0, concentration=1.5), **SHORT)
    draws, graphs = result._posterior.draws, all_dags(3)
    prior = beta_binomial(graphs, 1, 6)
    for labels, parents, found in zip(
        draws.labels[0], draws.parents[0], draws.stats["log_joint"][0], strict=True
    ):
        expected = -np.log(1.5 + np.arange(6)).sum()
        for k, size in enumerate(np.bincount(labels)):
            graph = parents[k, :, 0] >> np.arange(3, dtype=np.uint32)[:, None] & 1
            place = (graphs == graph).all((1, 2)).argmax()
            expected += np.log(1.5) + np.log(np.arange(1, size)).sum() + prior[place] - prior[0]
            expected += log_likelihoods(TINY[labels == k], LEVELS, [graph], 2.0)[0]
        assert found == pytest.approx(expected, abs=1e-3)


def test_a_tuned_strength_maximises_the_evidence():
    groups, grid, graphs = np.array([0, 0, 0, 1, 1, 1]), np.geomspace(0.05, 500, 200), all_dags(3)
    prior = beta_binomial(graphs, 1, 6)[:, None]
    evidence = sum(
        logsumexp(log_likelihoods(TINY[groups == k], LEVELS, graphs, grid) + prior, 0)
        for k in (0, 1)
    )
    result = fit(prior=dm.Prior(strength="tuned"), groups=groups, num_warmup=3000, num_samples=20)
    (frozen,) = np.unique(result._posterior.draws.stats["strength"])
    assert frozen == pytest.approx(grid[evidence.argmax()], rel=0.1)
    assert f"{frozen:.3g}" in repr(result)


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_in_another_process():
    call = f"dm.fit(np.array({TINY.tolist()}), sampler='paper', seed=5, **{SHORT})"
    code = f"import numpy as np, numpyro_dagmix as dm; print({call}.assignments.values.tolist())"
    other = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert other.stdout.strip() == str(
        fit(sampler="paper", seed=5, **SHORT).assignments.values.tolist()
    )
    assert other.stdout.strip() != str(
        fit(sampler="paper", seed=6, **SHORT).assignments.values.tolist()
    )


def test_tables_of_one_shape_compile_once(caplog):
    fit(**SHORT)
    with jax.log_compiles():
        fit(TINY[::-1], prior=dm.Prior.paper(), num_warmup=7, num_samples=33, seed=3)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text


@pytest.mark.parametrize(("until", "num_chains"), [(None, 16), ("all", 4)])
def test_an_automatic_run_stops_when_converged_or_warns_at_the_cap(until, num_chains):
    result = fit(until=until)
    assert result.diagnostics().converged and len(result.assignments) == num_chains
    with pytest.warns(dm.ConvergenceWarning, match="Not converged"):
        assert fit(until=until, max_sweeps=14).settings["sweeps"] == 14


def test_the_default_s_short_chains_match_enumeration():
    assert worst(fit(), exact_posterior(TINY, strength=None)) < LIMIT


def test_short_chains_that_stay_in_different_modes_stop_early_or_at_the_bound(monkeypatch):
    to_draws = posterior.to_draws

    def parted(records, table):
        draws = to_draws(records, table)
        draws.parents[:] = 0
        draws.parents[::3, :, :, 1] = 1
        return draws

    monkeypatch.setattr(posterior, "to_draws", parted)
    with pytest.warns(dm.ConvergenceWarning, match="differ on .*'0' → '1'.*stopped early"):
        assert fit(sampler="paper", max_sweeps=900).settings["sweeps"] == 400
    monkeypatch.setattr(schedule, "ANSWERS", replace(schedule.ANSWERS, gives_up=False))
    with pytest.warns(dm.ConvergenceWarning, match="differ on .*'0' → '1'"):
        result = fit(sampler="paper", max_sweeps=900)
    assert 890 < result.settings["sweeps"] <= 900 and result.assignments[..., 0].size <= 4000


def test_arviz_gets_each_short_chain_and_its_group(tmp_path):
    result = fit(
        num_chains=6,
        effects=[("0", "2"), {"treatment": "1", "outcome": "2", "treated": 2, "control": 0}],
    )
    assert "effects" in result.diagnostics().answers.index
    data = result.to_arviz()
    assert data.posterior["chain_group"].values.tolist() == [0, 1, 2, 3, 0, 1]
    shares = data.posterior["subgroup_share"].mean(["chain", "draw"])
    np.testing.assert_allclose(shares, result.subgroups().summary()["share"])
    data.to_netcdf(tmp_path / "arviz.nc")


def test_a_run_of_short_chains_resumes_saves_and_extends(tmp_path, monkeypatch):
    options, step = {"sampler": "paper", "effects": ("0", "2")}, driver.Sampling.step

    def interrupted(run):
        if run.schedule.sweeps > 350:
            raise KeyboardInterrupt
        step(run)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("numpyro_dagmix._run.driver.CHECKPOINT_SECONDS", 0)
        patch.setattr("numpyro_dagmix._run.driver.WORK_PER_SAVE", 0)
        patch.setattr(driver.Sampling, "step", interrupted)
        fit(checkpoint=tmp_path / "run.nc", **options)
    assert dm.load(tmp_path / "run.nc").settings["sweeps"] > 350
    with pytest.raises(ValueError, match="differs in effects"):
        fit(checkpoint=tmp_path / "run.nc", sampler="paper")
    resumed, whole = fit(checkpoint=tmp_path / "run.nc", **options), fit(**options)
    np.testing.assert_array_equal(resumed.assignments, whole.assignments)
    loaded = dm.load(tmp_path / "run.nc")
    assert repr(loaded) == repr(whole)
    longer = loaded.extend(progress_bar=False)
    assert longer.assignments.shape[:2] == (16, 2 * whole.assignments.shape[1])
    assert longer.diagnostics().answers is not None


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("stop_at", [1, 3, 4])
def test_an_interrupted_run_resumes_to_the_same_draws(tmp_path, monkeypatch, stop_at):
    options, step, calls = (
        {"sampler": "paper", "num_chains": 2, "max_sweeps": 5000, "until": "all"},
        driver.Sampling.step,
        [],
    )

    def interrupted(run):
        calls.append(step(run))
        if len(calls) == stop_at:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(driver.Sampling, "step", interrupted)
        fit(checkpoint=tmp_path / "run.nc", **options)
    assert 0 < dm.load(tmp_path / "run.nc").settings["sweeps"] < 2000
    with pytest.raises(ValueError, match="differs in seed"):
        fit(checkpoint=tmp_path / "run.nc", seed=1, **options)
    stopped, whole = dm.load(tmp_path / "run.nc"), fit(**options).assignments
    resumed = fit(checkpoint=tmp_path / "run.nc", **options)
    np.testing.assert_array_equal(resumed.assignments, whole)
    if stop_at < 4:  # no draws are kept yet, so there is nothing to double
        np.testing.assert_array_equal(stopped.extend(progress_bar=False).assignments, whole)
        assert not any(stopped.diagnostics().settled.values())
        further = stopped.extend(10, progress_bar=False)
        assert further.assignments.shape[1] == 10 and further.settings["num_warmup"] == 1000


def test_chains_that_are_far_behind_go_on_as_copies_with_noise_of_their_own(monkeypatch):
    copied, seen = chains.Chains.copied_from, []

    def noted(before, ancestors):
        seen.append((before.to_arrays(), (after := copied(before, ancestors)).to_arrays()))
        return after

    monkeypatch.setattr(chains.Chains, "copied_from", noted)
    rising = Evidence(100.0 * np.arange(16)[:, None], np.zeros(16))
    monkeypatch.setattr(sampling, "log_evidence", lambda _: rising)
    result = fit()
    assert [after["step"][0] for _, after in seen] == [250, 300] and result.settings[
        "num_warmup"
    ] == 300
    for before, after in seen:
        np.testing.assert_array_equal(after["labels"], np.tile(before["labels"][12:], (4, 1)))
        np.testing.assert_array_equal(after["stream"], before["stream"])
    assert worst(result, exact_posterior(TINY, strength=None)) < LIMIT


def test_effects_that_will_be_asked_for_have_their_edges():
    assert fit(effects=("0", "2"), **SHORT).constraints.required == (("0", "2"),)
    assert not fit(effects=("0", "2"), optional_edge=True, **SHORT).constraints.required


def test_a_repeat_is_the_same_run_under_other_constraints():
    options, required = (
        {"num_subgroups": 2, "seed": 3, **SHORT},
        dm.Constraints(required=[("0", "2")]),
    )
    again = sampling.repeat(fit(**options)._posterior, required, progress_bar=False)
    assert dm.Fit(again).assignments.equals(fit(constraints=required, **options).assignments)


def test_a_given_number_of_subgroups_matches_enumeration_and_is_saved(tmp_path):
    fit(prior=dm.Prior.paper(), num_subgroups=2, **LONG).save(tmp_path / "fit.nc")
    result = dm.load(tmp_path / "fit.nc").extend(200, progress_bar=False)
    assert (result.assignments.max("subject") == 1).all()
    assert worst(result, exact_posterior(TINY, num_clusters=2), ["concentration"]) < LIMIT
    assert (fit(num_subgroups=6, **SHORT).assignments.max("subject") == 5).all()


def test_fits_are_compared_by_their_number_of_subgroups():
    rng = np.random.default_rng(0)
    groups = np.arange(200) % 5 < 2
    codes = np.where(rng.random((200, 3)) < 0.9, groups[:, None] * (np.array(LEVELS) - 1), 1)
    options = {"constraints": dm.Constraints(max_parents=0), "progress_bar": False}
    found = compare_subgroups(codes, [2, 1], prior=dm.Prior(strength=1.0), **options)
    assert found.index.tolist() == [1, 2] and found["converged"].all()
    assert list(found) == ["elpd_loo", "se", "entropy", "smallest_share", "converged"]
    # With one cluster and no edges, a row's probability given the others is in closed form.
    others = (codes[:, None] == codes).sum(1) - 1
    exact = np.log((others + 1 / np.array(LEVELS)) / 200).sum()
    assert found["elpd_loo"][1] == pytest.approx(exact) and np.isnan(found["entropy"][1])
    assert found["elpd_loo"][2] - exact > 4 * found["se"][1] > 0 == found["se"][2]
    assert found["entropy"][2] > 0.8 and found["smallest_share"][2] == pytest.approx(0.4, abs=0.05)
    with pytest.raises(ValueError, match="must be a list"):
        compare_subgroups(codes, 3)


def test_a_checkpoint_from_the_pilot_of_a_fixed_run_goes_on_without_it(tmp_path, monkeypatch):
    """Up to format 3, such a run could check its warm-up."""
    paused, to_json = fit(num_warmup=20, num_samples=10, num_chains=2)._posterior, Run.to_json
    pilot = {"goal": 50, "pilot": True, "last_sweep": 150}
    with monkeypatch.context() as patch:
        patch.setattr(Run, "to_json", lambda run: to_json(run) | pilot)
        dm.Fit(paused).save(tmp_path / "run.nc")
    resumed = dm.load(tmp_path / "run.nc").extend(progress_bar=False)
    assert resumed.assignments.shape[1] == 100 and resumed.settings["num_warmup"] == 50


def spoil(monkeypatch, stretch, trace="log_joint"):
    """In one stretch of draws, the first chain seems to be in another mode."""
    to_draws, calls = posterior.to_draws, []

    def spoiled(records, table):
        calls.append(to_draws(records, table))
        if stretch in (None, len(calls) - 1):
            calls[-1].stats[trace][0] -= 100
        return calls[-1]

    monkeypatch.setattr(posterior, "to_draws", spoiled)


def test_an_easy_run_keeps_the_draws_of_a_fixed_one():
    fixed = fit(prior=dm.Prior.paper(), num_warmup=1000, num_samples=1000)
    automatic = fit(prior=dm.Prior.paper(), until="all")
    np.testing.assert_array_equal(automatic.assignments, fixed.assignments)


def test_a_visit_to_another_mode_is_not_discarded(monkeypatch):
    spoil(monkeypatch, 2)  # the pilot takes two stretches, so this is the first that is kept
    with pytest.warns(dm.ConvergenceWarning, match="log_joint"):
        result = fit(prior=dm.Prior.paper(), max_sweeps=3000, until="all")
    assert (result.settings["num_warmup"], result.settings["sweeps"]) == (1000, 3000)


def test_chains_that_stay_far_apart_stop_early_and_say_so(monkeypatch, tmp_path):
    to_draws = posterior.to_draws

    def parted(records, table):
        draws = to_draws(records, table)
        draws.stats["log_joint"] = draws.stats["log_joint"] + 100 * np.arange(4)[:, None]
        return draws

    monkeypatch.setattr(posterior, "to_draws", parted)
    options = {"sampler": "paper", "max_sweeps": 20_000, "checkpoint": tmp_path / "run.nc"}
    options["until"] = "all"
    with pytest.warns(dm.ConvergenceWarning, match="stopped early.*by 20,000 sweeps"):
        result = fit(**options)
    assert result.settings["sweeps"] == pytest.approx(16_000, abs=20)
    assert "stopped early" in dm.load(tmp_path / "run.nc").diagnostics().verdict
    assert fit(**options).settings == result.settings
    assert "stopped early" not in result.extend(100, progress_bar=False).diagnostics().verdict


@pytest.mark.filterwarnings("error::numpyro_dagmix.ConvergenceWarning")
@pytest.mark.parametrize("until", ["predictions", "graphs"])
def test_a_run_stops_when_its_question_has_settled(monkeypatch, tmp_path, until):
    spoil(monkeypatch, None, "entropy")
    options = {"prior": dm.Prior.paper(), "max_sweeps": 2500, "checkpoint": tmp_path / "run.nc"}
    result = fit(until=until, **options)
    found = result.diagnostics()
    assert result.settings["sweeps"] == 2000 and not found.converged
    assert found.settled == {"predictions": True, "graphs": True, "subgroups": False}
    assert found.verdict.startswith(f"The {until} have settled")
    assert fit(until=until, **options).settings == result.settings
    with pytest.raises(ValueError, match="differs in.* until"):
        fit(**options)


def test_a_run_warns_when_its_question_has_not_settled(monkeypatch):
    spoil(monkeypatch, None, "entropy")
    with pytest.warns(dm.ConvergenceWarning, match="entropy"):
        assert fit(until="subgroups", sampler="paper", max_sweeps=2500).settings["sweeps"] == 2500


def test_the_progress_bar_shows_a_total_and_the_time_left(capsys):
    dm.fit(TINY, **SHORT)
    assert set(re.findall(r"\d+/(\d+)", capsys.readouterr().err)) == {"150"}
    sweeps = dm.fit(TINY).settings["sweeps"]
    shown = capsys.readouterr().err
    assert "0/500 sweeps" in shown and ": :" not in shown
    assert re.search(rf"sampling: 100%.* {sweeps}/{sweeps} sweeps \[.*<00:00, at most", shown)


def test_a_move_that_was_not_tried_has_no_rate(tmp_path):
    fit(prior=dm.Prior.paper(), num_warmup=50, num_samples=1000).save(tmp_path / "fit.nc")
    data = dm.load(tmp_path / "fit.nc").to_arviz(log_likelihood=False)
    data.to_netcdf(tmp_path / "arviz.nc")
    rates = data.sample_stats
    assert rates["accept_strength"].isnull().all()  # this prior fixes the strength
    assert rates["accept_graph"].notnull().all()
    # It is tried in one sweep in 200, and six rows often accept it.
    assert 0 < rates["accept_split_merge"].count() < 100
    assert rates["accept_split_merge"].mean() > 0.05


def test_a_loaded_fit_extends_as_an_unbroken_run(tmp_path):
    fit(**SHORT).save(tmp_path / "fit.nc")
    longer = dm.load(tmp_path / "fit.nc").extend(progress_bar=False)
    np.testing.assert_array_equal(
        longer.assignments, fit(**SHORT | {"num_samples": 200}).assignments
    )


@pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")
def test_a_file_of_format_1_opens_whole():
    old = dm.load(ROOT / "tests" / "fixtures" / "fit-v1.nc")
    assert old.assignments[:, -1].values.tolist() == [[4, 0, 2, 3, 1, 0], [0, 0, 2, 1, 1, 0]]
    np.testing.assert_allclose(
        old.similarity().loc["a"], [1, 0.3, 0.075, 0.125, 0.2, 0.1], atol=1e-6
    )
    assert float(old.edge_probabilities().sum()) == pytest.approx(3.4)
    assert old.table.columns[1].cuts == (40, 65) and old.constraints.responses == ("cured",)
    assert len(old.impute()) == 2 + 3 + 2
    assert old.extend(5, progress_bar=False).assignments.shape == (2, 25, 6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "colapsed"}, "Did you mean 'collapsed'"),
        ({"num_samples": 0}, "num_samples"),
        ({"num_chains": 1.5}, "num_chains"),
        ({"seed": -1}, "seed"),
        ({"prior": "paper"}, "prior must be"),
        ({"num_subgroups": 0}, "num_subgroups"),
        ({"num_subgroups": 7}, "6 at most"),
        ({"num_subgroups": 2, "groups": "one"}, "leave num_subgroups= out"),
        ({"num_subgroups": 2, "sampler": "parallel"}, "leave sampler out"),
        ({"groups": [1, 2]}, "each of the 6 rows"),
        ({"groups": [1, 1, None, 2, 2, 2]}, "no label for row 2"),
        ({"num_samples": 10, "max_sweeps": 10}, "max_sweeps"),
        ({"until": "graph"}, "until.*Did you mean 'graphs'"),
        ({"until": "graphs", "num_samples": 10}, "leave until out"),
        ({"until": "answers", "num_samples": 10}, "leave until out"),
        ({"effects": ("0", "9")}, "outcome: there is no column '9'"),
        ({"effects": "0"}, "effects takes a"),
        ({"effects": {"treatment": "0", "outcome": "1", "scale": "ratio"}}, "effects takes a"),
        ({"num_samples": 10**10}, "Raise thinning"),
        ({"prior": dm.Prior(strength="tuned"), "num_warmup": 0}, "num_warmup"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


def test_the_cap_on_tables_warns_when_it_binds():
    rng = np.random.default_rng(0)
    codes = rng.integers(20, size=(300, 6))
    codes[:, 2] = (codes[:, 0] + codes[:, 1]) % 20
    with pytest.warns(dm.DagmixWarning, match="65,536 cells"):
        constraints = dm.Constraints(required=[("0", "2"), ("1", "2")])
        result = fit(codes, constraints=constraints, sampler="paper", **SHORT)
    assert np.isfinite(result._posterior.draws.stats["log_joint"]).all()


@pytest.mark.slow
def test_two_hundred_columns_do_not_underflow():
    rng = np.random.default_rng(0)
    groups = np.arange(20) % 2
    codes = rng.integers(2, size=(2, 200))[groups] ^ (rng.random((20, 200)) < 0.05)
    frame = pd.DataFrame(codes).astype(pd.CategoricalDtype([0, 1]))
    # With edges allowed, one cluster whose columns copy each other is a rival mode.
    found = fit(frame, constraints=dm.Constraints(max_parents=0), **SHORT).partition().values
    assert (found == groups).all() or (found != groups).all()
    result = fit(frame, num_warmup=20, num_samples=10, num_chains=2)
    assert np.isfinite(result._posterior.draws.stats["log_joint"]).all()
    assert np.isfinite(result.log_prob(frame[:2])).all()
