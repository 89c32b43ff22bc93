"""What a latent class paper reports: means, outside columns, and whether classes are only steps."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from built_posteriors import build
from scipy import stats
from scipy.special import expit, softmax

import numpyro_dagmix as dm
from numpyro_dagmix._run.settings import Run

pytestmark = [
    pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]
TRUTH = np.repeat([0, 1], [120, 80])


def fit_of(frame, labels, graph=None, table=None, **fields):
    """A fit of `frame` with these labels, by (chain, draw, row), and by default no edges."""
    table = table or dm.read_table(frame)
    graph = np.zeros((len(table.names),) * 2, bool) if graph is None else graph
    posterior = build(labels, graph, codes=table.codes, columns=table.columns, **fields)
    return dm.Fit(replace(posterior, table=table))


def surely(truth):
    return np.broadcast_to(truth, (2, 10, len(truth)))


def known_groups(frame, table=None):
    return fit_of(frame, surely(TRUTH), table=table, run=Run(known_groups=True)).subgroups()


def drawn(chances, rng, shape=(2, 100)):
    return (rng.random((*shape, len(chances), 1)) > chances.cumsum(1)).sum(-1)


def latent_classes(codes, count, rng):
    """Each row's chances of `count` latent classes, by EM from slices of the total score."""
    answers = pd.get_dummies(pd.DataFrame(codes).astype(str)).to_numpy(float)
    chances = np.eye(count)[stats.rankdata(codes.sum(1), "ordinal") * count // (len(codes) + 1)]
    for _ in range(50):
        profiles = (chances.T @ answers + 0.1) / chances.sum(0)[:, None]
        chances = softmax(answers @ np.log(profiles.T) + np.log(chances.mean(0)), 1)
    return drawn(chances, rng, (2, 20))


@pytest.fixture(scope="module")
def mixed():
    rng = np.random.default_rng(0)
    columns = {
        "age": rng.normal(50 + 10 * TRUTH, 8),
        "pain": 2 * rng.integers(1 + TRUTH, 4 + TRUTH),
        "grade": pd.Categorical.from_codes(rng.integers(3, size=200), ["low", "mid", "top"], True),
        "site": rng.choice(["north", "south", "west"], 200),
    }
    frame = pd.DataFrame(columns)
    return frame.assign(age=frame["age"].mask(rng.random(200) < 0.1))


def test_means_are_in_the_columns_own_units_with_student_s_intervals(mixed):
    found = fit_of(mixed, surely(TRUTH)).subgroups().means().set_index(["column", "subgroup"])
    numbers = mixed[["age", "pain"]].assign(grade=mixed["grade"].cat.codes + 1)
    assert found.index.unique("column").tolist() == list(numbers)
    for (name, subgroup), row in found.iterrows():
        own = numbers[name][subgroup == TRUTH].dropna()
        assert [row["mean"], row["overall"]] == pytest.approx([own.mean(), numbers[name].mean()])
        ends = stats.t.interval(0.95, len(own) - 1, own.mean(), own.sem())
        assert [row["lower"], row["upper"]] == pytest.approx(ends, abs=0.2 * own.sem())
    assert fit_of(mixed[["site"]], surely(TRUTH)).subgroups().means().empty


def test_survey_weights_weight_the_means_and_the_outside_columns(mixed):
    weights = np.random.default_rng(1).gamma(2, size=200)
    table = replace(dm.read_table(mixed[["pain"]]), weights=weights)
    groups = known_groups(None, table)
    expected = [np.average(mixed["pain"], weights=weights * (k == TRUTH)) for k in (0, 1)]
    np.testing.assert_allclose(groups.means()["mean"], expected)
    np.testing.assert_allclose(groups.summarise(mixed["pain"].rename("copy"))["mean"], expected)


def test_with_sure_members_outside_columns_get_their_plain_means(mixed):
    groups = known_groups(mixed[["pain"]])
    found = groups.summarise(mixed[["age", "site"]].iloc[::-1])
    ages, by_subgroup = found[found["column"] == "age"], mixed.groupby(TRUTH)
    assert ages["level"].tolist() == [None, None]
    np.testing.assert_allclose(ages["mean"], by_subgroup["age"].mean())
    errors = by_subgroup["age"].sem()
    np.testing.assert_allclose(ages["upper"] - ages["mean"], 1.96 * errors, rtol=1e-3)
    gap = ages.iloc[1]
    assert gap["difference"] == pytest.approx(np.diff(ages["mean"]).item())
    assert gap["difference_upper"] - gap["difference"] == pytest.approx(
        1.96 * np.hypot(*errors), rel=1e-3
    )
    shares = by_subgroup["site"].value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(found.loc[found["column"] == "site", "mean"], shares)
    pd.testing.assert_frame_equal(groups.summarise(dm.read_table(mixed[["age", "site"]])), found)


def test_outside_columns_are_corrected_for_misclassification():
    rng, shares = np.random.default_rng(0), [0.6, 0.4]
    answers = rng.random((2000, 6)) < rng.choice([0.28, 0.72], (2000, 1), p=shares)
    chance = expit((2 * answers.sum(1) - 6) * np.log(0.72 / 0.28) + np.log(0.4 / 0.6))
    labels = drawn(np.c_[1 - chance, chance], rng, (2, 10))
    groups = fit_of(pd.DataFrame(answers), labels).subgroups()
    truths = rng.random((2000, 200)) < chance[:, None]
    outside = pd.DataFrame(truths + rng.normal(size=truths.shape)).add_prefix("y")
    gaps = groups.summarise(outside).query("subgroup == 1")
    assert gaps["difference"].mean() == pytest.approx(1, abs=0.04)
    assert 0.91 < ((gaps["difference_lower"] < 1) & (gaps["difference_upper"] > 1)).mean() < 0.99
    assert outside.groupby(chance > 0.5).mean().diff().iloc[1].mean() < 0.8  # left uncorrected


def test_doubt_about_the_subgroups_themselves_widens_the_intervals():
    kind = np.repeat([0, 1, 2], [170, 40, 90])
    frame, outside = pd.DataFrame({"a": kind, "b": kind}), pd.Series(kind, name="y")
    labels = np.array(surely(kind == 2), int)
    sure = fit_of(frame, labels).subgroups().summarise(outside)
    labels[:, ::2] = kind > 0  # the middle rows change sides together
    unsure = fit_of(frame, labels).subgroups().summarise(outside)
    assert (unsure.eval("upper - lower") > 2 * sure.eval("upper - lower")).all()
    assert unsure["lower"][1] < 220 / 130 and unsure["upper"][1] > 2


def test_draws_in_which_a_subgroup_is_tiny_hardly_count():
    frame, outside = pd.DataFrame(dict.fromkeys("abc", TRUTH)), pd.Series(TRUTH, name="y")
    labels = np.array(surely(TRUTH))
    labels[:, ::2] = np.arange(200) == 199
    found = fit_of(frame, labels, run=Run(num_subgroups=2)).subgroups().summarise(outside)
    np.testing.assert_allclose(found["mean"], [0, 1], atol=0.02)


def test_a_level_that_a_subgroup_lacks_still_has_an_interval(mixed):
    rare = pd.Series(np.arange(200) < 3, name="rare")
    found = known_groups(mixed).summarise(rare).iloc[-1]
    assert found["level"] is True and found["mean"] == found["lower"] == 0
    assert found["upper"] == pytest.approx(3 / 80, abs=0.01)  # the rule of three


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame({"age": np.ones(200)}), "found from 'age'"),
        (pd.DataFrame({"y": np.ones(150)}), "one row for each subject"),
        (pd.DataFrame({"y": np.arange(200).astype(str)}), "200 different labels"),
        (pd.DataFrame({"y": np.where(TRUTH, np.nan, 1)}), "too few values"),
        (np.ones(200), "must be a data frame"),
    ],
)
def test_bad_outside_columns_are_refused(mixed, frame, message):
    with pytest.raises(ValueError, match=message):
        known_groups(mixed).summarise(frame)


def items(scores, rng):
    """Eight simulated answers from 0 to 3, which rise with each row's scores."""
    return np.digitize(scores + rng.normal(size=(len(scores), 8)), [-1, 0, 1])


@pytest.mark.parametrize("count", [2, 3, 4])
def test_slices_of_one_trait_are_called_steps_in_the_first_lines(count, tmp_path):
    rng = np.random.default_rng(count)
    codes = items(rng.normal(size=(500, 1)) * [1, -1, 1, 1, 1, 1, 1, 1], rng)
    labels = latent_classes(codes, count, rng)
    fit = fit_of(pd.DataFrame(codes), labels)
    assert len(fit.subgroups()) == count
    order = fit.subgroups().means().query("column == '0'")["mean"].argsort().tolist()
    words = [f"{', '.join(map(str, o[:-1]))} and {o[-1]}." for o in (order, order[::-1])]
    first_line = repr(fit.subgroups()).splitlines()[0]
    assert "only steps of one scale" in first_line and first_line.endswith(tuple(words))
    assert first_line in repr(fit)
    known = fit_of(pd.DataFrame(codes), surely(labels[0, 0]), run=Run(known_groups=True))
    assert "steps" not in repr(known.subgroups())


@pytest.mark.parametrize(
    "centres", [[[-1] * 8, [1] * 8], [[-1] * 8, [1] * 8, [-1, 1] * 4], [[-0.5] * 8, [0.5] * 8]]
)
def test_distinct_kinds_are_not_called_steps(centres):
    rng = np.random.default_rng(0)
    codes = items(np.array(centres)[rng.integers(len(centres), size=500)], rng)
    groups = fit_of(pd.DataFrame(codes), latent_classes(codes, len(centres), rng)).subgroups()
    assert len(groups) == len(centres) and "steps" not in repr(groups)


def test_kinds_with_a_gap_between_them_are_not_steps_though_a_trait_varies_within_each():
    rng = np.random.default_rng(0)
    kind = (np.arange(500) < 200).astype(int)
    codes = items((3 * kind - 1.5 + rng.normal(size=500))[:, None], rng)
    assert "steps" not in repr(fit_of(pd.DataFrame(codes), surely(kind)).subgroups())


@pytest.mark.parametrize(("sharpness", "steps"), [(1, True), (6, False)])
def test_a_slice_of_binary_items_in_two_blurred_parts_is_still_a_step(sharpness, steps):
    rng = np.random.default_rng(0)
    codes = (rng.random((1000, 10)) < expit(1.7 * rng.normal(size=(1000, 1)))).astype(int)
    codes[:, 8:] = rng.integers(2, size=(1000, 2))
    high = expit(1.5 * (codes[:, :8].sum(1) - 4.5))
    part = expit(sharpness * np.where(codes[:, 8] == codes[:, 9], 1, -1))
    labels = drawn(np.c_[high, (1 - high) * part, (1 - high) * (1 - part)], rng, (2, 20))
    groups = fit_of(pd.DataFrame(codes), labels, run=Run(composed=True)).subgroups()
    assert len(groups) == 3 and ("only steps" in repr(groups)) == steps


def test_the_demo_s_subgroups_are_not_called_steps():
    cohort = dm.simulate_cohort(1000, seed=2)
    graph = cohort.graphs.values.any(0)
    assert "steps" not in repr(fit_of(cohort.table, surely(cohort.groups), graph).subgroups())
