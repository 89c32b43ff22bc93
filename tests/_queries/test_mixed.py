"""Questions of a fit with shared and numeric columns, against closed forms and quadrature."""

import warnings

import numpy as np
import pandas as pd
import pytest
from mixed_posteriors import (
    EDGES,
    NUMERIC,
    SCALE,
    adjacency,
    log_jacobian,
    mixed_fit,
    random_mixed_fit,
    scores_of,
    simulated_frame,
    states,
)
from scipy import stats

import numpyro_dagmix as dm
from numpyro_dagmix._nodes.numeric import DEGREES, MEAN_ROWS, SPREAD
from numpyro_dagmix._nodes.scales import model_values
from numpyro_dagmix._queries import counting, edges
from numpyro_dagmix._queries.effects.questions import Question, contrast_question
from numpyro_dagmix._queries.networks import marginals
from numpyro_dagmix._queries.observed import new_rows
from numpyro_dagmix._queries.prediction import (
    DrawnMixture,
    pointwise_log_likelihood,
    replicate_table,
)
from numpyro_dagmix._run.settings import Run

pytestmark = [
    pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]
AS_IT_IS = {"optional_edge": True}
NEW = simulated_frame(4, seed=9)


@pytest.fixture(scope="module")
def fit():
    return random_mixed_fit(0)


def by_slot(fit, row, **options):
    """A row's completions, and their masses by (draw, slot, completion)."""
    every = list(states(fit))
    masses = [
        [
            weight * state.masses(slot, row, **options)[1]
            for slot, weight in enumerate(state.weights())
        ]
        for state in every
    ]
    return every[0].completions(row)[0], np.array(masses) / len(every)


def log_probs(fit, frame):
    scores = scores_of(frame)
    return np.log([by_slot(fit, row)[1].sum() for row in scores]) + log_jacobian(scores)


@pytest.mark.parametrize("method", ["listing", "elimination", "tiny blocks"])
def test_log_prob_is_exact_where_no_unknown_number_has_a_known_descendant(method, monkeypatch):
    fit = random_mixed_fit(0)
    monkeypatch.setattr(marginals, "PLAN_COST", 0)
    monkeypatch.setattr(marginals, "RUN_COST", 10**6 if method == "listing" else 0)
    if method == "tiny blocks":
        monkeypatch.setattr(counting, "BLOCK_CELLS", 150)
        monkeypatch.setattr(counting, "BLOCK_VALUES", 40)
        monkeypatch.setattr(marginals, "BLOCK_VALUES", 30)
    rows = pd.concat([NEW.drop(columns=list(gaps)) for gaps in ["", "a", "ab", "bz"]])
    rows = pd.concat([rows, NEW.assign(y=80.0)])  # a new cluster is the likeliest for an outlier
    with warnings.catch_warnings(action="error"):
        found = fit.log_prob(rows)
    np.testing.assert_allclose(found, log_probs(fit, rows), atol=1e-4)


def test_unknown_numbers_are_integrated_out_with_a_warning(fit):
    rows = pd.concat([NEW[:2].drop(columns=list(gaps)) for gaps in ["x", "yb", "xy"]])
    with pytest.warns(dm.DagmixWarning, match="could not be summed out exactly"):
        found = fit.log_prob(rows)
    np.testing.assert_allclose(found, log_probs(fit, rows), atol=0.02)


def test_an_interval_s_label_stands_for_its_median_with_a_warning(fit):
    level, values = fit.table.columns[1].levels[2], fit.table.numbers["x"]
    median = np.median(values[fit.table.codes[:, 1] == 2])
    with pytest.warns(dm.DagmixWarning, match="takes 'x' as numbers"):
        found = fit.log_prob(NEW.assign(x=level))
    np.testing.assert_allclose(found, fit.log_prob(NEW.assign(x=median)))


def test_membership_of_a_new_cluster_depends_on_the_row(fit):
    rows = pd.concat([NEW, NEW.assign(x=60.0, y=-30.0, z=90.0)])
    masses = np.array([by_slot(fit, row)[1].sum((0, 2)) for row in scores_of(rows)])
    found = fit.membership(rows)["new"]
    np.testing.assert_allclose(found, masses[:, -1] / masses.sum(1), rtol=1e-6)
    assert found.max() > 10 * found.min()


def left_out(fit):
    for state in states(fit):
        for row, seen in enumerate(model_values(fit.table).astype(float)):
            weights = np.append(np.bincount(np.delete(state.labels, row), minlength=3), 0.0)
            # A lone row's own cluster is the new one, and any other row's is the empty slot.
            weights[state.labels[row] if not weights[state.labels[row]] else -1] = state.alpha
            if fit._posterior.run.known_groups:
                weights = np.arange(4) == state.labels[row]
            masses = [state.masses(slot, seen, without=row)[1].sum() for slot in range(4)]
            yield np.log(np.average(masses, weights=weights)) + log_jacobian(seen)


@pytest.mark.parametrize("known_groups", [False, True])
def test_pointwise_log_likelihood_leaves_the_row_out_of_shared_columns_too(known_groups):
    fit = random_mixed_fit(1, shape=(1, 2), missing=0.06, run=Run(known_groups=known_groups))
    # In the first draw the lone row is complete, and its graph is not the empty slot's.
    draws, complete = fit._posterior.draws, (fit.table.codes >= 0).all(1).argmax()
    draws.labels[0, 0, [complete, draws.labels[0, 0].argmax()]] = 2, 0
    draws.shared.differs[0, 0, 4], draws.parents[0, 0, 2:, 4, 0] = True, [0b1010, 0]
    expected = np.reshape(list(left_out(fit)), (2, -1))
    found = pointwise_log_likelihood(fit._posterior)[0]
    exact = (fit.table.codes[:, NUMERIC] >= 0).all(1)
    assert (fit.table.codes[exact] < 0).any() and not exact.all()
    np.testing.assert_allclose(found[:, exact], expected[:, exact], atol=1e-8)
    np.testing.assert_allclose(found, expected, atol=0.03)


def test_a_level_is_predicted_from_numbers(fit):
    rows = scores_of(NEW.drop(columns="b"))
    masses = np.array([by_slot(fit, row)[1].sum((0, 1)) for row in rows])
    np.testing.assert_allclose(fit.predict(NEW, "b"), masses / masses.sum(1, keepdims=True))


@pytest.mark.parametrize(("column", "absent"), [("x", []), ("y", ["b"]), ("z", [])])
def test_a_number_is_predicted_in_its_own_units(fit, column, absent, monkeypatch):
    for name in "PARTICLES_IN_ALL", "MOST_PARTICLES":
        monkeypatch.setattr(marginals, name, 2**16)
    found = fit.predict(NEW.drop(columns=absent), column)
    place = fit.table.names.index(column)
    for row, own in zip(
        scores_of(NEW.drop(columns=[column, *absent])), found.itertuples(), strict=True
    ):
        points, masses = by_slot(fit, row)
        values, masses = SCALE.to_value(points[:, place]), masses.sum((0, 1)) / masses.sum()
        assert own.mean == pytest.approx(values @ masses, abs=4 * own.mc_error)
        assert own.mc_error < 0.02 * own.sd
        assert own.sd == pytest.approx(np.sqrt((values - own.mean) ** 2 @ masses), rel=0.1)
        fine = np.tile(row, (801, 1))
        fine[:, place] = np.linspace(-8, 8, 801)
        if not absent:
            density = sum(
                weight * np.exp(state.log_density(slot, fine))
                for state in states(fit)
                for slot, weight in enumerate(state.weights())
            )
            below = (density.cumsum() - density / 2) / density.sum()
            ends = np.interp(
                SCALE.to_score(np.array([own.lower, own.upper])), fine[:, place], below
            )
            np.testing.assert_allclose(ends, [0.025, 0.975], atol=0.005)


def test_simulated_rows_follow_the_predictive(fit):
    rows = fit.simulate(40_000, seed=1)
    assert (rows.dtypes[NUMERIC] == float).all() and rows["b"].dtype == "category"  # noqa: E721
    # The edges run forwards, so the first three columns' law does not involve the others.
    points, masses = by_slot(fit, np.array([np.nan] * 3 + [0, 0]), fixed=(3, 4))
    drawn = scores_of(rows)
    for event in (
        (lambda v: v[:, 1] < 0),
        (lambda v: (v[:, 1] > 0) & (v[:, 2] == 2) & (v[:, 0] == 1)),
    ):
        assert event(drawn).mean() == pytest.approx(masses.sum((0, 1)) @ event(points), abs=0.01)
    points, masses = by_slot(fit, np.array([np.nan] * 4 + [0]), fixed=(4,))
    both_low = masses.sum((0, 1)) @ (points[:, [1, 3]] < 0).all(1)
    assert (drawn[:, [1, 3]] < 0).all(1).mean() == pytest.approx(both_low, abs=0.01)


def test_simulated_numbers_are_recorded_as_the_table_s_were():
    frame = simulated_frame(60).round({"x": 1})
    frame["y"] = (frame["y"] - 8).clip(0)
    rows = mixed_fit(frame, np.zeros((1, 1, 60), int), adjacency(EDGES), False).simulate(500)
    assert rows["x"].equals(rows["x"].round(1)) and not rows["x"].equals(rows["x"].round())
    assert rows["y"].min() == 0 and not rows["z"].equals(rows["z"].round(5))


def test_a_missing_number_is_imputed_in_its_own_units(fit):
    found, column = fit.impute(), np.nonzero(fit.table.codes < 0)[1]
    values = SCALE.to_value(fit._posterior.draws.shared.imputed_values[0][:, NUMERIC[column]])
    numbers = found[found["level"].isna()]
    np.testing.assert_allclose(numbers["mean"], values.mean(0))
    np.testing.assert_allclose(numbers["upper"], np.quantile(values, 0.975, axis=0))
    levels = found[found["level"].notna()]
    assert levels["mean"].isna().all() and numbers["probability"].isna().all()
    np.testing.assert_allclose(levels.groupby(["subject", "column"])["probability"].sum(), 1)


def interventional(fit, do, outcome, quantity):
    """The mean of a quantity of the outcome by (draw, slot), with later columns left out."""
    row = np.where(np.arange(5) <= outcome, scores_of(pd.DataFrame([do]))[0], 0)
    fixed = [*map(fit.table.names.index, do), *range(outcome + 1, 5)]
    points, masses = by_slot(fit, row, fixed=fixed)
    return masses @ quantity(points[:, outcome]) / masses.sum(2)


@pytest.mark.parametrize(
    ("treatment", "treated", "control", "outcome", "level"),
    [
        ("a", 1, 0, "y", None),
        ("x", 17.0, 8.0, "y", None),
        ("x", 17.0, 8.0, "b", 2),
        ("a", 1, 0, "b", 2),
        ("x", 17.0, 8.0, "y", 99.0),
    ],
)
def test_effects_match_quadrature(fit, treatment, treated, control, outcome, level):
    place, every = fit.table.names.index(outcome), list(states(fit))
    quantity = SCALE.to_value if level is None else lambda x: x > every[0].cuts[place, 1]
    first, second = (
        interventional(fit, {treatment: x}, place, quantity) for x in (treated, control)
    )
    expected = np.mean(
        [gap[state.labels] for gap, state in zip(first - second, every, strict=True)], 0
    )
    asked = {"treated": treated, "control": control, "outcome_level": level}
    effect = fit.causal_effect(treatment, outcome, **asked, **AS_IT_IS)
    found = effect.by_subject()
    assert np.abs(expected).max() > 0.02
    error = found.get("mc_error", 0)
    assert (abs(found["mean"] - expected) <= 4 * error + 1e-5).all() and np.max(error) < 0.05
    assert ("the mean of y" in effect.description) == (level is None)
    if treatment == "x" and outcome == "y" and level is None:
        masses = [by_slot(fit, np.array([1, 0, 0, 0, 0]), fixed=range(1, 5))[1][..., 0]]
        gaps = first - second
        new = effect.for_new_subjects({"a": 1})["mean"].item()
        assert new == pytest.approx(np.average(gaps, weights=masses[0]), abs=0.1)


def test_conditional_effects_on_a_mean_see_a_modifier():
    rng = np.random.default_rng(0)
    a, b, x = rng.integers(2, size=3000), rng.integers(2, size=3000), rng.normal(size=3000)
    frame = pd.DataFrame({"a": a, "x": SCALE.to_value(x), "b": b})
    frame["y"] = SCALE.to_value(4 + 0.5 * b * x * (2 * a - 1) + rng.normal(0, 0.3, 3000))
    fit = mixed_fit(
        frame, np.zeros((1, 30, 3000), int), adjacency([(0, 3), (1, 3), (2, 3)], 4), False
    )
    effect = fit.causal_effect("b", "y", **AS_IT_IS)
    rows = pd.DataFrame({"a": [1, 0, 1], "x": [16.0, 16.0, 10.0]})
    found = effect.for_new_subjects(rows, estimand="conditional")
    np.testing.assert_allclose(found["mean"], [3, -3, 0], atol=0.4)
    assert (found["sd"] < 0.25).all()


def halves(differs, draws=600):
    """Two large clusters, in which x leads to y and a to b."""
    frame, labels = simulated_frame(400), np.tile(np.arange(400) >= 210, (1, draws, 1)) * 1
    return frame, mixed_fit(frame, labels, adjacency([(1, 4), (0, 2)]), differs)


@pytest.mark.parametrize(
    ("treatment", "outcome", "asked"),
    [("a", "b", {"outcome_level": 2}), ("x", "z", {"treated": 16.0, "control": 8.0})],
)
def test_a_shared_mechanism_is_drawn_once_for_all_clusters(treatment, outcome, asked, monkeypatch):
    monkeypatch.setattr(counting, "BLOCK_NETWORKS", 301)  # which would part a draw's two clusters
    frame, fit = halves(False)
    whole = mixed_fit(frame, np.zeros((1, 600, 400), int), adjacency([(1, 4), (0, 2)]), False)
    effect, pooled = (
        f.causal_effect(treatment, outcome, **asked, **AS_IT_IS) for f in (fit, whole)
    )
    spread = pooled.average()["sd"].item()
    assert effect.average()["sd"].item() == pytest.approx(spread, rel=0.12)
    assert effect.compare_clusters()["sd"].item() < 0.1 * spread


def test_drawn_regressions_have_the_normal_inverse_gamma_law():
    frame, fit = halves(np.arange(5) == 4)
    x, z = scores_of(frame)[210:, [1, 4]].T
    design = np.c_[np.ones(len(x)), x]
    precision = design.T @ design + np.diag([MEAN_ROWS, SPREAD])
    mean = np.linalg.solve(precision, design.T @ z)
    squares, freedom = SPREAD + z @ z - mean @ precision @ mean, DEGREES + 2 + len(x)
    ((_, networks),) = counting.network_blocks(fit._posterior, counting.occupied(fit._posterior))
    own = networks.regression_of[networks.offsets[1::2, 4]]
    coefficients, sd = networks.regressions.draw(np.random.default_rng(0))
    slope = stats.t(freedom, mean[1], np.sqrt(squares / freedom * np.linalg.inv(precision)[1, 1]))
    assert stats.kstest(coefficients[1, own], slope.cdf).pvalue > 0.001
    assert stats.kstest(squares / sd[own] ** 2, stats.chi2(freedom).cdf).pvalue > 0.001
    first, second = fit.draw_tables()
    assert second["z"].sel(z="x").item() == pytest.approx(mean[1], abs=4 * slope.std())
    assert first["b"].equals(second["b"]) and first["y"].equals(second["y"])

    network = fit.subgroups().network(1)
    expected = [*mean, np.sqrt(squares / (freedom - 2))]
    np.testing.assert_allclose(network.regressions["z"].iloc[0], expected, atol=1e-6)
    counts = pd.crosstab(frame["a"], frame["b"])
    np.testing.assert_allclose(
        network.tables["b"], counts.div(counts.sum(axis=1), axis=0), atol=0.01
    )
    assert list(network.to_networkx().nodes["z"]["regression"]) == ["intercept", "x", "sd"]
    for refused in (
        network.to_bif,
        lambda: network.effect("x", "z"),
        lambda: dm.simulate_networks([network], sizes=5),
    ):
        with pytest.raises(ValueError, match="as numbers. Either use .* cuts="):
            refused()


def test_a_regression_s_numeric_parents_do_not_count_towards_the_cap_on_cells(monkeypatch):
    monkeypatch.setattr(edges, "MAX_TABLE_CELLS", 9)
    fit = mixed_fit(simulated_frame(40), np.zeros((1, 1, 40), int), adjacency(EDGES), False)
    np.testing.assert_array_equal(fit.graphs()[0], adjacency(EDGES))


def test_replicates_and_drawn_mixtures_follow_the_table():
    frame, fit = halves(np.arange(5) == 4, draws=100)
    codes = replicate_table(fit._posterior, 0)[0]
    np.testing.assert_allclose(codes.mean((0, 1)), fit.table.codes.mean(0), atol=0.08)
    joint = DrawnMixture(fit._posterior, slice(0, 100), 0).log_joint(new_rows(fit.table, NEW)[0])
    found = np.log(np.exp(joint).sum(1).mean(0) / 400) + log_jacobian(scores_of(NEW))
    np.testing.assert_allclose(found, fit.log_prob(NEW), atol=0.15)


def test_a_numeric_treatment_s_values_are_asked_for_and_checked(fit):
    with pytest.raises(dm.AmbiguityError, match="'x' is a number") as caught:
        fit.causal_effect("x", "y")
    asked = caught.value.ambiguities[0].answers[0].arguments
    question = contrast_question(fit.table, "x", "y", **asked)
    assert question.values == {1: [asked["treated"], asked["control"]]} and question.of_mean
    saved = Question.from_json(question.to_json())
    assert saved.describe(fit.table, False) == question.describe(fit.table, False)
    low, _, high = fit.table.columns[1].levels
    by_label = contrast_question(fit.table, "x", "b", high, low, 2)
    assert by_label.cases[:, 1].tolist() == [2, 0] and high in by_label.describe(fit.table, False)
    with pytest.raises(ValueError, match="98 lie in the same one"):
        fit.causal_effect("x", "b", treated=99, control=98, outcome_level=2)
    found = " ".join(fit.causal_effect("x", "y", treated="99", control=98, **AS_IT_IS).warnings)
    assert "The effect through 'b' is left out" in found and "extrapolation" in found


def test_differences_and_marks():
    frame, group = simulated_frame(200), np.arange(200) >= 120
    frame["y"] += 6 * group
    labels, differs = np.tile(group, (1, 4, 1)) * 1, np.zeros((1, 4, 5), bool)
    differs[..., 3], differs[0, 0, 0] = True, True
    groups = mixed_fit(frame, labels, adjacency(EDGES), differs).subgroups()
    assert groups.differences()["probability"].to_dict() == {
        "a": 0.25,
        "x": 0,
        "b": 0,
        "y": 1,
        "z": 0,
    }
    by_group = frame["y"].groupby(group)
    np.testing.assert_allclose(groups.means().query("column == 'y'")["sd"], by_group.std())
    own, others = by_group.mean()
    assert f"; y: mean {own:.1f}, against {others:.1f} in the others" in repr(groups)
    labels[0, 0, :40] = 2  # the one draw in which a differs splits a subgroup
    split = mixed_fit(frame, labels, adjacency(EDGES), differs).subgroups()
    assert split.differences()["probability"].tolist() == [0, 0, 0, 1, 0]
    one = mixed_fit(frame, np.tile(np.arange(200) == 0, (1, 4, 1)) * 1, adjacency(EDGES), True)
    assert not one.subgroups().differences()["probability"].any()
