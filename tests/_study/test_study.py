"""`dm.estimate_effect`, as a user calls it, on a simulated trial whose effects are known."""

import html
import warnings
from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from numpyro.infer import MCMC
from scipy.special import ndtr
from scipy.stats import norm
from study_cases import ROWS, SHORT, trial

import numpyro_dagmix as dm
from numpyro_dagmix._io.arviz import import_arviz
from numpyro_dagmix._mcmc import transition
from numpyro_dagmix._mcmc.start import make_sampler
from numpyro_dagmix._run import chains
from numpyro_dagmix._run.driver import Sampling
from numpyro_dagmix._study import convergence
from numpyro_dagmix._study.effects import checks
from numpyro_dagmix._study.posterior import EFFECTS

TABLE, TRUTH = trial()
COLUMNS = ["mean", "sd", "lower", "upper", "p_positive"]
quiet = pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")


def near(summary, truth, outcome=TABLE.cured, rows=ROWS):
    """Whether the intervals cover the truth, and are about as tight as a plain trial's or more."""
    plain_error = 2 * outcome.std() / np.sqrt(rows)
    covers = np.abs(summary["mean"] - truth) < 3 * summary["sd"]
    return bool((covers & summary["sd"].between(plain_error / 3, 1.25 * plain_error)).all())


# In nats over the table. Learning a dozen parameters costs about 6, and ignoring `marker` over 30.
LOO_GAP = 15


def loo_gap(data, table, kind):
    """The leave-one-out log score, less that of the law from which the trial was simulated."""
    mean = (table.age - 60) / 12 - 0.6 + 1.5 * ((table.marker == "high") & (table.drug == "active"))
    if kind == "numeric":
        truth = norm.logpdf(table.cured, 1000 + 10 * mean, 10)
    else:
        ends = np.array([-np.inf, *([0] if kind == "binary" else [-1, 0, 1]), np.inf])
        truth = np.log(ndtr(ends[table.cured + 1] - mean) - ndtr(ends[table.cured] - mean))
    found = import_arviz().loo(data)
    return (found.elpd if hasattr(found, "elpd") else found.elpd_loo) - truth.sum()


def changed(study, **fields):
    """With none of the answers that `study` has kept."""
    return dm.Study(replace(study._posterior, **fields))


@pytest.fixture(scope="module")
def study():
    with warnings.catch_warnings(action="error", category=dm.DagmixWarning):
        return dm.estimate_effect(TABLE, "drug", "cured", progress_bar=False)


def test_the_defaults_converge_on_the_right_average(study):
    found = study.diagnostics()
    assert found.converged and found.settled["effects"] and found.settled["subjects"]
    assert "setting drug to active rather than placebo" in study.description
    assert list(study.average()) == COLUMNS and near(study.average(), TRUTH.mean())
    assert study.checks().estimates.lower["unadjusted"] > TRUTH.mean()  # age does confound
    assert "Converged" in repr(study) and "Converged" in study._repr_html_()


def test_the_subgroups_count_as_settled_only_where_the_chains_share_a_partition(study):
    draws = study._posterior.draws
    for shifts, settled in ([0, 0, 0, 0], True), ([0, 0, 0, ROWS // 6], False):
        halves = np.array([np.roll(np.arange(ROWS) % 300 < 150, shift) for shift in shifts])
        labels = np.broadcast_to(halves[:, None], draws.labels.shape).astype(np.int8)
        found = changed(study, draws=replace(draws, labels=labels)).diagnostics()
        assert found.settled["subgroups"] == settled == ("can be read" in found.verdict)


@pytest.mark.slow
def test_the_subgroups_settle_in_a_longer_run(study):
    assert all(study.extend(1500, progress_bar=False).diagnostics().settled.values())


@pytest.mark.parametrize("decided_at", [None, 100])
def test_a_pass_at_the_cap_counts_only_if_it_was_foreseen(study, decided_at):
    posterior = study._posterior
    at_cap = posterior.with_schedule(replace(posterior.run.schedule, decided_at=decided_at))
    found = dm.Study(at_cap.with_answers_of(posterior)).diagnostics()
    confirmed = decided_at is not None
    assert [found.converged, found.settled["effects"], found.settled["subjects"]] == [confirmed] * 3
    assert ("study.extend()" in found.verdict) != confirmed


def test_every_average_is_one_of_the_subjects(study):
    subjects = study.by_subject()
    assert subjects.index.equals(TABLE.index)
    means = subjects["mean"]
    for among, rows in (
        ("all", slice(None)),
        ("treated", TABLE.drug == "active"),
        ("control", TABLE.drug == "placebo"),
    ):
        assert study.average(among)["mean"].item() == pytest.approx(means[rows].mean(), abs=1e-5)
    np.testing.assert_allclose(
        study.by("site")["mean"], means.groupby(TABLE.site).mean(), atol=1e-5
    )
    by_cluster = means.groupby(study.mixture.partition().to_numpy()).mean()
    np.testing.assert_allclose(study.by_cluster()["mean"], by_cluster, atol=1e-5)
    assert study.mixture.table.names == ("age", "marker", "site") and len(study.by("age")) == 3


def test_it_finds_who_benefits(study):
    assert near(
        study.by("marker"),
        pd.Series(TRUTH, TABLE.index).groupby(TABLE.marker).mean(),
        rows=ROWS / 2,
    )
    modifiers = study.modifiers()
    assert modifiers.index[0] == "marker" and modifiers.probability["marker"] > 0.99
    assert modifiers.probability["site"] < 0.9
    assert near(modifiers[:1], TRUTH[TABLE.marker == "high"].mean(), rows=ROWS / 4)
    assert np.sqrt(np.mean((study.by_subject()["mean"] - TRUTH) ** 2)) < TRUTH.std() / 2


def test_a_subject_s_effect_rests_on_baseline_columns_alone(study):
    others = TABLE.assign(drug="active", cured=0)[::-1]
    pd.testing.assert_frame_equal(
        study.for_new_subjects(others), study.by_subject()[::-1], atol=1e-5
    )
    assert study.for_new_subjects(TABLE[:0]).shape == (0, 5)


def test_the_effect_is_averaged_over_cells_that_are_not_given(study):
    alone = study.for_new_subjects({"marker": "high", "site": "north"})
    everyone = study.for_new_subjects(TABLE.assign(marker="high", site="north"))
    assert alone["mean"].item() == pytest.approx(everyone["mean"].mean(), abs=0.01)
    typical = study.for_new_subjects({"marker": "high", "site": "north", "age": 60})
    assert typical["mean"].item() > alone["mean"].item() + 0.03
    among = study.for_new_subjects(pd.DataFrame({"marker": ["low", "high"], "site": "north"}))
    np.testing.assert_allclose(among[1:], alone, atol=1e-5)
    with pytest.warns(dm.DagmixWarning, match="outside the fitted values of 'age'"):
        far = study.for_new_subjects({"marker": "high", "age": [500, TABLE.age.max()]})
    np.testing.assert_allclose(far[:1], far[1:])


def test_effects_follow_the_model_s_formula(study):
    """With one term for all clusters, a draw's effect is that of the plain regression."""
    draws = study._posterior.outcome_draws
    simple = draws._replace(
        clusters=np.ones_like(draws.clusters) * np.float32([[0.2], [-0.4]]),
        weights=0 * draws.weights,
    )
    features = study._posterior.covariates.features(study._posterior.covariates.values)
    main, effect = np.moveaxis(draws.coefficients @ features.T + [[0.2], [-0.4]], 2, 0)
    expected = (ndtr(main + effect / 2) - ndtr(main - effect / 2)).mean((0, 1))
    plain = changed(study, outcome_draws=simple)
    np.testing.assert_allclose(plain.by_subject()["mean"], expected, atol=1e-5)
    latent = main + effect * np.where(TABLE.drug == "active", 0.5, -0.5)
    expected = np.log(ndtr(np.where(TABLE.cured, latent, -latent)))
    np.testing.assert_allclose(plain.to_arviz().log_likelihood["outcome"], expected, atol=1e-4)


def test_a_subgroup_s_effect_is_that_of_its_own_cluster(study):
    """The two clusters cannot be told apart by their columns, so subjects' effects blur them."""
    posterior, draws = study._posterior, study._posterior.outcome_draws
    labels = np.zeros_like(posterior.draws.labels)
    labels[..., ::3] = 1
    clusters = np.zeros_like(draws.clusters)
    clusters[:, :, 1, :2] = 1, -2
    simple = draws._replace(
        clusters=clusters, coefficients=0 * draws.coefficients, weights=0 * draws.weights
    )
    mixture = replace(posterior.draws, labels=labels)
    subgroups = changed(study, draws=mixture, outcome_draws=simple).subgroups()
    expected = ndtr([0.5, -1]) - ndtr([-0.5, 1])
    np.testing.assert_allclose(subgroups.effect()["mean"], expected, atol=1e-5)
    np.testing.assert_allclose(subgroups.summary()["effect"], expected, atol=1e-5)
    pd.testing.assert_frame_equal(subgroups.effect("drug", "cured"), subgroups.effect())
    assert subgroups.membership(TABLE[:5]).shape == (5, 2)
    with pytest.raises(ValueError, match="leave scale out"):
        subgroups.effect(scale="ratio")


def test_survey_weights_weigh_the_averages(study):
    weights = np.where(TABLE.marker == "high", 9.0, 1.0)
    weighted = changed(study, table=replace(study.mixture.table, weights=weights))
    expected = np.average(study.by_subject()["mean"], weights=weights)
    assert weighted.average()["mean"].item() == pytest.approx(expected, abs=1e-5)
    assert near(
        weighted.checks().estimates[:2],
        np.average(TRUTH, weights=weights),
        rows=weights.sum() ** 2 / (weights**2).sum(),
    )


def test_checks_agree_with_plain_arithmetic(study):
    found = study.checks()
    assert near(found.estimates[:2], TRUTH.mean()) and not found.warnings
    arms = TABLE.groupby("drug")
    np.testing.assert_allclose(found.arms["mean"], arms.cured.mean()[::-1])
    pooled = np.sqrt(arms.age.var(ddof=0).mean())
    assert found.balance.raw["age"] == pytest.approx(-arms.age.mean().diff().iloc[1] / pooled)
    assert abs(found.balance.weighted["age"]) < found.balance.raw["age"] / 4
    assert found.overlap.lowest.min() < 0.25 and found.overlap.highest.max() > 0.75
    untreated = ndtr((TABLE.age - 60) / 12 - 0.6).mean()
    assert found.e_value["estimate"] == pytest.approx(
        checks.e_value(1 + TRUTH.mean() / untreated), rel=0.25
    )
    assert 1 < found.e_value["interval"] < found.e_value["estimate"]
    # VanderWeele and Ding's own example.
    assert [*map(checks.e_value, (3.9, 1 / 3.9))] == pytest.approx([7.26, 7.26], abs=0.01)


def test_a_wrong_model_parts_from_the_doubly_robust_estimate(study):
    draws = study._posterior.outcome_draws
    wrong = changed(
        study,
        outcome_draws=draws._replace(coefficients=draws.coefficients * np.float32([[1], [0.2]])),
    )
    with pytest.warns(dm.DagmixWarning, match="parts from the doubly robust"):
        wrong.checks()


def test_poor_overlap_and_crowded_products_are_named(study):
    posterior = study._posterior
    sure = replace(posterior.covariates, held_out=np.where(posterior.comparison.arm, 0.99, 0.01))
    assert any("overlap poorly" in text for text in changed(study, covariates=sure).warnings)
    crowded = posterior.outcome_draws._replace(
        weights=np.ones_like(posterior.outcome_draws.weights)
    )
    assert "48 of the 48 products" in checks.product_warnings(crowded)[0]


def test_chains_that_differ_on_subjects_alone_say_so(study):
    posterior = study._posterior
    site = 3 + np.flatnonzero(posterior.covariates.basis.column == 2)[0]

    def shifted(shift):
        coefficients = posterior.outcome_draws.coefficients.copy()
        coefficients[0, :, 1, site] += shift
        return changed(
            study, outcome_draws=posterior.outcome_draws._replace(coefficients=coefficients)
        )

    far, near_by = shifted(2).diagnostics(), shifted(0.4)
    assert not far.converged and "single subjects' effects" in far.verdict
    assert not near_by.diagnostics().settled["subjects"]
    assert "single subjects' effects" in near_by.warnings[0]


def test_chains_that_stay_far_apart_stop_early_and_say_so(monkeypatch):
    traces = convergence.average_traces

    def parted(study):
        return {name: trace + np.arange(4)[:, None] for name, trace in traces(study).items()}

    monkeypatch.setattr(convergence, "average_traces", parted)
    monkeypatch.setattr(
        "numpyro_dagmix._study.posterior.EFFECTS", replace(EFFECTS, trial_sweeps=50)
    )
    options = {"num_warmup": 20, "max_sweeps": 1000, "progress_bar": False}
    with pytest.warns(dm.DagmixWarning, match="stopped early.*by 1,000 sweeps"):
        study = dm.estimate_effect(TABLE, "drug", "cured", **options)
    assert study.mixture.settings["sweeps"] < 500


def test_arviz_reads_it(study, tmp_path):
    data = study.to_arviz(by_subject=True)
    summary = import_arviz().summary(data, var_names=["average", "effect_by_subgroup", "scale"])
    assert float(summary["mean"].iloc[0]) == pytest.approx(study.average()["mean"].item(), abs=0.01)
    means = data.posterior["effect_by_subject"].mean(["chain", "draw"])
    np.testing.assert_allclose(means, study.by_subject()["mean"], atol=1e-6)
    assert data.log_likelihood["subject"].to_numpy().tolist() == TABLE.index.tolist()
    assert loo_gap(data, TABLE, "binary") == pytest.approx(0, abs=LOO_GAP)
    data.to_netcdf(tmp_path / "draws.nc")
    with pytest.raises(ValueError, match="not valid for az.loo"):
        study.mixture.to_arviz(log_likelihood=True)


@quiet
def test_a_saved_study_answers_alike_and_extends(study, tmp_path):
    study.save(tmp_path / "study.nc")
    loaded = dm.load(tmp_path / "study.nc")
    for ask in (dm.Study.by_subject, dm.Study.modifiers, lambda s: s.checks().estimates):
        pd.testing.assert_frame_equal(ask(loaded), ask(study))
    pd.testing.assert_frame_equal(*(s.for_new_subjects({"age": 50}) for s in (loaded, study)))
    longer = [s.extend(4, progress_bar=False) for s in (loaded, study)]
    assert longer[0].mixture.assignments.shape[1] == study.mixture.assignments.shape[1] + 4
    pd.testing.assert_frame_equal(*(s.average() for s in longer))
    with pytest.raises(ValueError, match="study.extend"):
        study.mixture.extend()
    with pytest.raises(ValueError, match="holds a study"):
        dm.fit(TABLE[["marker"]], checkpoint=tmp_path / "study.nc")


@quiet
def test_format_1_opens():
    study = dm.load(ROOT / "tests" / "fixtures" / "study-v1.nc")
    assert study.average()["mean"].item() == pytest.approx(0.4325, abs=1e-3)
    assert study.by_subject().index[-1] == "p59" and study.checks().arms.rows.sum() == 60
    assert study._posterior.comparison.levels == (0, 1, 2, 3)
    assert study._posterior.outcome_state.thresholds.shape == (2, 3)


@quiet
def test_a_stopped_study_resumes_with_the_same_draws(tmp_path, monkeypatch):
    def run(table=TABLE, **options):
        return dm.estimate_effect(table, "drug", "cured", thinning=2, **SHORT, **options)

    step, path = Sampling.step, tmp_path / "checkpoint.nc"

    def stop_after_warm_up(self):
        if self.schedule.sweeps:
            raise KeyboardInterrupt
        step(self)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("numpyro_dagmix._run.driver.CHECKPOINT_SECONDS", 0)
        patch.setattr(Sampling, "step", stop_after_warm_up)
        run(checkpoint=path)
    assert "none yet" in repr(dm.load(path)) and dm.load(path).mixture.settings["sweeps"] == 20
    with pytest.raises(ValueError, match="differs in question"):
        run(TABLE.assign(cured=1 - TABLE.cured), checkpoint=path)
    with pytest.warns(dm.ConvergenceWarning, match="study.extend"):
        resumed = run(checkpoint=path)
    pd.testing.assert_frame_equal(resumed.by_subject(), run().by_subject())


@quiet
def test_rows_without_an_arm_or_an_outcome_are_kept_and_not_used():
    def run(table):
        arms = {"treated": "active", "control": "placebo"}
        return dm.estimate_effect(table, "drug", "cured", **arms, **SHORT)

    table = TABLE.astype({"cured": float})
    table.loc[["p1", "p2"], "drug"], table.loc["p3", "cured"] = [None, "other"], np.nan
    study = run(table)
    scored = study.to_arviz().log_likelihood["subject"].to_numpy().tolist()
    assert scored == TABLE.index.drop(["p1", "p2", "p3"]).tolist()
    assert len(study.by_subject().dropna()) == ROWS and study.checks().arms.rows.sum() == ROWS - 3
    text = " ".join(study.warnings)
    assert "'drug' is missing in 1 row," in text and "'cured' is missing in 1 row:" in text
    assert "'active' against 'placebo', so the outcomes of 1 other row" in text
    table.loc[["p1", "p2"], "cured"] = 1 - table.cured
    pd.testing.assert_frame_equal(run(table).by_subject(), study.by_subject())


def test_the_report_leads_with_the_answer_and_keeps_names_as_text(study, tmp_path):
    name = "</td><script>$a^$"
    table = study.mixture.table
    columns = (table.columns[0], replace(table.columns[1], name=name), table.columns[2])
    table = replace(table, columns=columns)
    asked = replace(study._posterior.comparison, treated="<b>x</b>")
    dm.write_report(changed(study, table=table, comparison=asked), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    opening = page.split("<nav>")[0]
    assert f"a change of {100 * study.average()['mean'].item():+.1f} percentage points" in opening
    assert f"{100 * TABLE.cured[TABLE.drug == 'placebo'].mean():.1f}% among the" in opening
    assert (
        f"By {html.escape(name)}" in opening and "E-value" in page and "links in subgroup 0" in page
    )
    assert "<script" not in page and "<b>" not in page and "://" not in page
    assert "Dark, sharp squares" not in page


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["numeric", "ordinal"])
def test_other_outcomes_are_in_their_own_units(kind):
    table, truth = trial(kind)
    study = dm.estimate_effect(table, "drug", "cured", progress_bar=False)
    assert study._posterior.comparison.outcome_type == kind and study.diagnostics().converged
    assert near(study.average(), truth.mean(), table.cured) and not study.warnings
    assert near(
        study.by("marker"),
        pd.Series(truth, table.index).groupby(table.marker).mean(),
        table.cured,
        ROWS / 2,
    )
    assert np.sqrt(np.mean((study.by_subject()["mean"] - truth) ** 2)) < truth.std() / 2
    assert loo_gap(study.to_arviz(), table, kind) == pytest.approx(0, abs=LOO_GAP)


@pytest.mark.slow
def test_an_outcome_that_is_mostly_zero_keeps_its_mean_effect():
    cost = TABLE.cured * np.random.default_rng(1).lognormal(0, 0.5, ROWS)
    with pytest.warns(dm.DagmixWarning, match="piled up at one value"):
        study = dm.estimate_effect(TABLE.assign(cured=cost), "drug", "cured", progress_bar=False)
    assert study.diagnostics().converged and near(
        study.average(), TRUTH.mean() * np.exp(0.125), cost
    )


@pytest.mark.slow
@quiet
def test_slots_grow_when_they_fill(monkeypatch):
    monkeypatch.setattr("numpyro_dagmix._mcmc.problem.DEFAULT_SLOTS", 16)
    prior = dm.Prior(concentration=5.0)
    study = dm.estimate_effect(TABLE, "drug", "cured", prior=prior, **SHORT)
    assert study.mixture._posterior.state["parents"].shape[1] > 16
    assert near(study.average(), TRUTH.mean()) and "slots" not in " ".join(study.warnings)


@pytest.mark.slow
@quiet
def test_with_no_baseline_column_it_gives_the_plain_difference():
    study = dm.estimate_effect(TABLE[["drug", "cured"]], "drug", "cured", progress_bar=False)
    model, _, plain = study.checks().estimates.itertuples()
    assert abs(model.mean - plain.mean) < plain.sd / 4 and model.sd == pytest.approx(
        plain.sd, rel=0.15
    )


@pytest.mark.slow
def test_the_colon_trial(shared):
    study = dm.estimate_effect(shared / "trials" / "colon.csv", "rx", "death", progress_bar=False)
    average = study.average().iloc[0]
    assert abs(average["mean"] + 0.122) < 0.6 * 0.039 and 0.8 < average["sd"] / 0.039 < 1.25
    assert study.diagnostics().converged and not study.warnings


@quiet
def test_other_questions_on_the_table_compile_no_sweep(study):
    """Another likelihood, a column fewer, and no gap left: all run the fixture's program."""
    traced = chains._collect._cache_size()
    dm.estimate_effect(TABLE, "drug", "age", **SHORT)
    dm.estimate_effect(TABLE.drop(columns="age"), "drug", "cured", **SHORT)
    dm.estimate_effect(
        TABLE.drop(columns="site")[:-9], "drug", "marker", outcome_level="high", **SHORT
    )
    assert chains._collect._cache_size() == traced


def test_a_draw_s_coefficients_belong_to_its_labels_when_the_outcome_has_no_say(study):
    """Each step is handed labels that the record must show too, so the step writes them down."""

    class Witness(NamedTuple):
        def row_log_likelihood(self, state, num_rows):
            return jnp.zeros((num_rows, 1))

        def step(self, stream, state, labels):
            return labels

    def relabel(stream, target, plan, chain, sweeps, row_terms):
        position = chain.position._replace(labels=(chain.position.labels + 1) % 32)
        return chain._replace(position=position), jnp.ones(len(position.parents), jnp.int32)

    posterior = study._posterior
    state = posterior.chains().state_of(0)
    state = state._replace(term=state.mixture.position.labels)
    with mock.patch.object(transition, "_advance", relabel):
        sampler = make_sampler(posterior.problem(), 0, Witness())
        _, draw = transition.transition(np.uint32([1, 2]), sampler, state, 3)
    np.testing.assert_array_equal(draw.term, draw.labels)
    np.testing.assert_array_equal(draw.labels, (state.term + 3) % 32)


@pytest.mark.slow
@quiet
def test_the_kernel_agrees_with_estimate_effect(study, tmp_path, capsys):
    mcmc = MCMC(
        dm.EffectGibbs("drug", "cured"),
        num_warmup=200,
        num_samples=400,
        num_chains=2,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), TABLE)
    ours, theirs = dm.Study.from_mcmc(mcmc), study.average().iloc[0]
    # Each mean rests on some 400 effective draws or more, so this is about four errors.
    assert ours.average()["mean"].item() == pytest.approx(theirs["mean"], abs=theirs["sd"] / 4)
    trace = mcmc.get_samples()["average_effect"]
    assert trace.mean() == pytest.approx(theirs["mean"], abs=theirs["sd"] / 4)
    assert trace.std() == pytest.approx(theirs["sd"], rel=0.2)
    assert ours.modifiers().index[0] == "marker" and ours.description == study.description
    mcmc.print_summary()
    assert "average_effect" in capsys.readouterr().out
    assert import_arviz().from_numpyro(mcmc).posterior["average_effect"].shape == (2, 400)
    ours.save(tmp_path / "study.nc")
    longer = dm.load(tmp_path / "study.nc").extend(20, progress_bar=False)
    assert longer.mixture.assignments.shape == (2, 420, ROWS)

    with pytest.raises(ValueError, match="dm.Study.from_mcmc"):
        dm.Fit.from_mcmc(mcmc)
    mcmc.post_warmup_state = mcmc.last_state
    with pytest.raises(ValueError, match="differs in question"):
        mcmc.run(jax.random.key(1), TABLE.assign(cured=1 - TABLE.cured))
