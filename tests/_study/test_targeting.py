"""The test of heterogeneity and the rule of whom to treat. Neither needs the posterior's draws."""

import itertools
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import numpyro_dagmix as dm
from numpyro_dagmix._api.estimating import begin_study
from numpyro_dagmix._mcmc.problem import choose
from numpyro_dagmix._study.design.asked import StudyQuestion
from numpyro_dagmix._study.design.design import design_with_warnings
from numpyro_dagmix._study.design.nuisance import make_folds
from numpyro_dagmix._study.effects import policy_tree, targeting
from numpyro_dagmix._study.effects.policy_tree import Node, Split
from numpyro_dagmix._study.effects.robust import robust_scores
from numpyro_dagmix._study.effects.targeting import Sample, heterogeneity
from numpyro_dagmix._study.posterior import study_schedule

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")

ROWS = 600
CHOICES = choose(None, None, "auto")
rule = partial(targeting.rule, better="higher")


def make_table():
    """A simulated trial in which the drug adds 2 to the outcome if the marker is high, else -1."""
    rng = np.random.default_rng(0)
    marker, drug = rng.random((2, ROWS)) < 0.5
    columns = {
        "age": rng.uniform(20, 80, ROWS),
        "<b>marker": np.where(marker, "<high>", "low"),
        "site": rng.choice(["east", "north", "south", "west", None], ROWS),
        "dose": np.where(rng.random(ROWS) < 0.3, np.nan, rng.integers(1, 5, ROWS)),
        "town": rng.choice(list("abcdefg"), ROWS),
        "stage": pd.Categorical(rng.choice(["i", "ii", "iv"], ROWS), ["iv", "i", "ii"], True),
        "drug": drug.astype(int),
        "y": drug * (3 * marker - 1) + rng.normal(size=ROWS),
    }
    return pd.DataFrame(columns, [f"p{row}" for row in range(ROWS)])


TABLE = make_table()
HIGH = TABLE["<b>marker"] == "<high>"


def design_of(table):
    return design_with_warnings(table, StudyQuestion("drug", "y"), CHOICES.constraints)


@pytest.fixture(scope="module")
def study():
    design = design_of(TABLE)
    schedule = study_schedule(design.baseline.codes.shape, None, None, None, None)
    return begin_study(design, CHOICES, schedule, 0, 1)


def of_table(study, table):
    design = design_of(table)
    return replace(
        study, table=design.baseline, comparison=design.comparison, covariates=design.covariates
    )


def with_scores(study, effect, **fields):
    """The study as if its doubly robust scores were these."""
    effect, scores, changed = np.asarray(effect, float), robust_scores(study), replace(study)
    means, outcome = np.array([0 * effect, effect]), scores.treated * effect
    changed.answers["scores", "difference"] = scores._replace(
        means=means, outcome=outcome, **fields
    )
    return changed


def sample_of(scores, weights=None, unit=None):
    weights = np.ones(len(scores)) if weights is None else weights
    unit = np.arange(len(scores)) if unit is None else unit
    return Sample(scores[:, None], scores, weights, unit, make_folds(unit < 0, unit))


def tree_text(found):
    return [line.split(" (")[0] for line in str(found).split("\n\n")[0].splitlines()]


def every_tree(splits, depth):
    yield from (False, True)
    if depth:
        below = list(every_tree(splits, depth - 1))
        yield from itertools.starmap(Node, itertools.product(splits, below, below))


def earned(tree, values, reward, penalty):
    if not isinstance(tree, Node):
        return tree * reward.sum()
    left = values[:, tree.split.column] <= tree.split.threshold
    branches = (tree.left, left), (tree.right, ~left)
    return sum(earned(b, values[rows], reward[rows], penalty) for b, rows in branches) - penalty


@pytest.mark.parametrize("penalty", [1e-6, 1.0, 3.0])
@pytest.mark.parametrize("seed", range(4))
def test_the_search_matches_brute_force(seed, penalty, monkeypatch):
    monkeypatch.setattr(policy_tree, "ROWS_AT_ONCE", 16)
    rng = np.random.default_rng(seed)
    values, reward = rng.integers(3, size=(50, 3)).astype(float), rng.normal(size=50)
    splits = [Split(column, threshold) for column in range(3) for threshold in (0, 1)][:5]
    sides, found = policy_tree.split_sides(splits, values), {}
    for depth in 1, 2, 3:
        tree = policy_tree.search(splits, sides, reward, depth, penalty)
        found[depth] = earned(tree, values, reward, penalty)
    for depth in 1, 2:
        best = max(earned(tree, values, reward, penalty) for tree in every_tree(splits, depth))
        assert found[depth] == pytest.approx(best)
    assert found[3] >= found[2] - 1e-9


def test_qini_is_the_area_under_the_weighted_toc_curve():
    """Whole weights stand for repeated rows, and ties are broken in every way alike."""
    rng = np.random.default_rng(0)
    priority, weights = rng.integers(6, size=40), rng.integers(1, 4, 40)
    scores = priority + rng.normal(size=40)
    tied = pd.Series(scores.repeat(weights)).groupby(priority.repeat(weights)).transform("mean")
    ordered = tied.to_numpy()[np.argsort(-priority.repeat(weights))]
    count = len(ordered)
    curve = [k / count * (ordered[:k].mean() - ordered.mean()) for k in range(1, count + 1)]
    found = targeting.qini(targeting.weighted_ranks(priority, weights), sample_of(scores, weights))
    assert found.mean == pytest.approx(np.mean(curve))


def test_a_clustered_mean_is_the_t_interval_of_equal_units():
    terms, unit = np.random.default_rng(0).normal(size=48), np.arange(48) // 4 * 7
    found = targeting.cluster_mean(terms, sample_of(terms, unit=unit))
    means = terms.reshape(12, 4).mean(1)
    assert (found.lower, found.upper) == pytest.approx(
        stats.ttest_1samp(means, 0).confidence_interval()
    )
    assert found.p_positive == pytest.approx(stats.ttest_1samp(means, 0, alternative="less").pvalue)


@pytest.mark.parametrize("units", [300, 30])
def test_sequential_validation_keeps_its_size_where_cross_validation_does_not(units, monkeypatch):
    monkeypatch.setattr(targeting, "threadpool_limits", nullcontext)  # it is slow to set up
    rng, unit, trials = np.random.default_rng(0), np.arange(300) % units, 600

    def rejections():
        scores = rng.normal(size=units)[unit] + rng.normal(size=300)
        sample, x = sample_of(scores, unit=unit), rng.normal(size=(units, 3))[unit]

        def ranks(seen):
            return targeting.weighted_ranks(x @ (scores[seen] @ x[seen]), sample.weights)

        crossed = np.choose(sample.fold, [ranks(sample.fold != fold) for fold in range(5)])
        sequential = targeting.qini(targeting.predict_in_sequence(sample, ranks), sample.held_out)
        return [t.lower > 0 or t.upper < 0 for t in (sequential, targeting.qini(crossed, sample))]

    sequential, crossed = np.mean([rejections() for _ in range(trials)], axis=0)
    assert sequential < 0.05 + 3 * np.sqrt(0.05 * 0.95 / trials) < crossed


def test_heterogeneity_finds_the_marker_and_is_deterministic(study):
    found = heterogeneity(study)
    assert list(found) == ["mean", "sd", "lower", "upper", "p_positive"]
    # Two even groups whose effects differ by 3 have a Qini coefficient of 3 / 8.
    assert found["mean"].item() == pytest.approx(3 / 8, abs=3 * found.sd.item())
    assert found.lower.item() > 0
    pd.testing.assert_frame_equal(found, heterogeneity(replace(study)))


def test_heterogeneity_finds_a_pure_interaction(study):
    assert heterogeneity(with_scores(study, HIGH ^ (TABLE.age > 50))).lower.item() > 0


@pytest.mark.parametrize(
    ("options", "treated", "gain"),
    [({}, HIGH, 0.5), ({"cost": 1.25}, HIGH, 0.375), ({"better": "lower"}, ~HIGH, 0.5)],
)
def test_the_rule_and_its_value(study, options, treated, gain):
    found = rule(study, **options)
    pd.testing.assert_series_equal(found.assign(), treated.rename("treat"))
    assert found.value["mean"].item() == pytest.approx(gain, abs=3 * found.value.sd.item())


def test_a_rule_is_constant_where_effects_differ_but_not_the_decision(study):
    assert tree_text(rule(study, cost=3)) == ["Treat none."]
    found = rule(with_scores(study, 1 + HIGH))
    assert tree_text(found) == ["Treat all."]
    assert found.assign(TABLE[["age"]]).all()
    assert not found.value.to_numpy().any()


def test_noise_seldom_gives_a_split_unless_its_units_are_ignored(study):
    """Each unit is a town and a stage, whose rows share their noise."""
    rng, unit = np.random.default_rng(0), TABLE.groupby(["town", "stage"], observed=True).ngroup()
    splits = np.zeros(2, int)
    for _ in range(30):
        noise = rng.normal(size=ROWS)[unit]
        studies = with_scores(study, noise, unit=unit.to_numpy()), with_scores(study, noise)
        splits += [rule(each).assign().nunique() > 1 for each in studies]
    assert splits[0] <= stats.binom.ppf(0.999, 30, 0.025) < splits[1]


def test_survey_weights_decide_and_rows_without_weight_are_left_out(study):
    young = (TABLE.age < 35).to_numpy()
    effect = np.where(young == HIGH, 1, -1)
    for weights in np.where(young, 100.0, 1), young.astype(float):
        found = rule(with_scores(study, effect, weights=weights), depth=1)
        assert found.assign().equals(HIGH)
    assert rule(with_scores(study, effect), depth=1).assign().equals(~HIGH)


@pytest.mark.parametrize(
    ("helped", "left", "right"),
    [
        (
            TABLE.site.isin(["east", "south"]),
            "site is 'east' or 'south'",
            "site is 'north' or 'west' or missing",
        ),
        (~(TABLE.dose > 2), "dose is at most 2 or missing", "dose is over 2"),
        (TABLE.dose.isna(), "dose is missing", "dose is not missing"),
        (TABLE.town == "c", "town is 'c'", "town is not 'c'"),
        (TABLE.stage != "ii", "stage is 'iv' or 'i'", "stage is 'ii'"),
    ],
)
def test_each_kind_of_split_is_printed_and_applied(study, helped, left, right):
    found = rule(with_scores(study, 2 * helped - 1))
    assert tree_text(found) == [f"If {left}: treat", f"If {right}: do not treat"]
    assert f"treat ({helped.mean():.1%} of subjects)" in str(found)
    assert found.assign(TABLE[::-1]).equals(helped[::-1])


def test_the_printed_threshold_is_the_one_applied(study):
    found = rule(with_scores(study, 50 - TABLE.age), depth=1)
    printed = tree_text(found)[0].removeprefix("If age is at most ").removesuffix(": treat")
    assert len(printed) <= 4
    assert found.assign({"age": [float(printed), float(printed) + 1e-9]}).tolist() == [True, False]
    with pytest.raises(ValueError, match="'age' holds an interval"):
        found.assign({"age": study.baseline.columns[0].levels[0]})


def test_a_deeper_tree_is_indented(study):
    helped = HIGH ^ (TABLE.dose.isna() | (TABLE.stage == "ii"))
    found = rule(with_scores(study, 2 * helped - 1), depth=3)
    assert found.assign().equals(helped)
    assert {len(line) - len(line.lstrip()) for line in tree_text(found)} == {0, 2, 4}


def test_a_cell_that_was_never_missing_goes_with_most_subjects(study):
    found = rule(with_scores(study, 2 * (TABLE.town != "c") - 1))
    with pytest.warns(dm.DagmixWarning, match="needs 'town', which is not given for 1 row "):
        assert found.assign({"town": ["c", None]}).tolist() == [False, True]


def test_html_escapes_names_and_levels(study):
    shown = rule(study)._repr_html_()
    assert "&lt;b&gt;marker is &#x27;&lt;high&gt;&#x27;: treat" in shown
    assert "<b>" not in shown


def test_small_tables_with_unused_rows_and_empty_columns(study):
    table = TABLE[:40].assign(y=TABLE.y[3:40], dose=TABLE.dose[:2], age=TABLE.age[:6])
    small = of_table(study, table)
    assert np.isfinite(heterogeneity(small).to_numpy()).all()
    assert rule(small).assign().index.equals(table.index)


def test_with_no_baseline_column_nothing_differs(study):
    bare = of_table(study, TABLE[["drug", "y"]][:150])
    assert heterogeneity(bare).lower.item() == heterogeneity(bare).upper.item() == 0
    assert tree_text(rule(bare, cost=5)) == ["Treat none."]


@pytest.mark.parametrize("function", [heterogeneity, rule])
def test_too_few_units_are_refused(study, function):
    with pytest.raises(ValueError, match="at least 10 .* has 9"):
        function(with_scores(study, HIGH, unit=np.arange(ROWS) % 9))


@pytest.mark.parametrize(
    ("name", "value"),
    [("cost", value) for value in (-1, np.nan, np.inf, "1", True)]
    + [("better", value) for value in ("high", None, ["lower"])]
    + [("depth", value) for value in (0, 5, 1.5)],
)
def test_bad_arguments_are_named(study, name, value):
    with pytest.raises(ValueError, match=f"^{name}"):
        rule(study, **{name: value})
