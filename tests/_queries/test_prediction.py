import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from hand_built import Queries, build, frame, joint, marginal, random_fit, repeated, states
from hypothesis import given, settings
from hypothesis import strategies as st

import numpyro_dagmix as dm
from numpyro_dagmix._queries import counting, prediction
from numpyro_dagmix._queries.divisions import Division
from numpyro_dagmix._queries.networks import elimination, marginals
from numpyro_dagmix._queries.partition import point_partition
from numpyro_dagmix._queries.prediction import pointwise_log_likelihood
from numpyro_dagmix._run.search import Evidence
from numpyro_dagmix._run.settings import Run
from numpyro_dagmix._xla import arrays
from numpyro_dagmix._xla.arrays import distinct_rows

LEVELS = (2, 3, 2, 4, 2)
GRID = np.array(list(itertools.product(*map(range, LEVELS))))


def components(fit):
    """Weight, joint table and member rows of each cluster of each draw; None for a new one."""
    levels, every = fit._posterior.table.num_levels, list(states(fit))
    for codes, labels, graphs, alpha, strength in every:
        alpha = 0 if fit._posterior.run.known_groups else alpha
        total = (len(codes) + alpha) * len(every)
        for slot in np.unique(labels):
            members = labels == slot
            yield (
                members.sum() / total,
                joint(codes[members], graphs[slot], levels, strength),
                members,
            )
        yield alpha / total, joint(codes[:0], graphs[-1], levels, strength), None


def predictive(fit):
    return sum(weight * table for weight, table, _ in components(fit))


def rows_with_gaps(levels, seed=0, count=40):
    rng = np.random.default_rng(seed)
    rows = rng.integers(levels, size=(count, len(levels)))
    rows[rng.random(rows.shape) < np.linspace(0, 1, count)[:, None]] = -1
    return rows


@pytest.fixture(params=["listing", "elimination", "tiny blocks"])
def method(request, monkeypatch):
    monkeypatch.setattr(marginals, "PLAN_COST", 0)
    monkeypatch.setattr(marginals, "RUN_COST", 10**6 if request.param == "listing" else 0)
    if request.param == "tiny blocks":
        for module, name, size in [
            (counting, "BLOCK_NETWORKS", 7),
            (counting, "BLOCK_CELLS", 150),
            (counting, "BLOCK_VALUES", 40),
            (elimination, "BATCH_TERMS", 100),
            (marginals, "BLOCK_VALUES", 30),
            (prediction, "BLOCK_JOINTS", 50),
        ]:
            monkeypatch.setattr(module, name, size)


@pytest.mark.parametrize("known_groups", [False, True])
def test_log_prob_matches_enumeration(method, known_groups):
    fit, rows = (
        random_fit(0, LEVELS, run=Run(known_groups=known_groups)),
        rows_with_gaps(LEVELS),
    )
    table = predictive(fit)
    expected = np.log([marginal(table, row) for row in rows])
    np.testing.assert_allclose(fit.log_prob(frame(rows)), expected, atol=1e-10)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.integers(1, 3), min_size=1, max_size=7), st.floats(0, 1), st.integers(0, 999))
def test_elimination_is_exact_on_any_graph(levels, density, seed):
    fit = random_fit(seed, levels, rows=8, shape=(1, 2), density=density)
    rows, table = rows_with_gaps(levels, seed, 8), predictive(fit)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(marginals, "PLAN_COST", 0)
        patch.setattr(marginals, "RUN_COST", 0)
        found = fit.log_prob(frame(rows))
    np.testing.assert_allclose(found, np.log([marginal(table, row) for row in rows]), atol=1e-10)


@pytest.mark.parametrize("max_draws", [None, 2])
def test_probabilities_sum_to_one(max_draws):
    fit = random_fit(1, LEVELS)
    assert np.exp(fit.log_prob(frame(GRID), max_draws=max_draws)).sum() == pytest.approx(1)
    part = frame(GRID)[["x3", "x0"]].drop_duplicates()
    found = fit.log_prob(part, max_draws=max_draws)
    assert np.exp(found).sum() == pytest.approx(1)
    assert found.index.equals(part.index)


def test_membership_matches_enumeration(method):
    fit, rows = random_fit(2, LEVELS), rows_with_gaps(LEVELS, count=12)
    partition = point_partition(fit._posterior)
    count = partition.max() + 1
    expected = np.zeros((len(rows), count + 1))
    for weight, table, members in components(fit):
        where = [count] if members is None else partition[members]
        shares = np.bincount(where, minlength=count + 1) / len(where)
        expected += weight * np.outer([marginal(table, row) for row in rows], shares)
    found = fit.membership(frame(rows))
    assert list(found.columns) == [*range(count), "new"]
    np.testing.assert_allclose(found, expected / expected.sum(1, keepdims=True), atol=1e-10)


def test_predict_conditions_on_the_other_cells():
    fit, rows = random_fit(3, LEVELS), rows_with_gaps(LEVELS)
    table = predictive(fit)
    expected = np.array([[marginal(table, [r[0], x, *r[2:]]) for x in range(3)] for r in rows])
    found = fit.predict(frame(rows), "x1")
    np.testing.assert_allclose(found, expected / expected.sum(1, keepdims=True), atol=1e-10)


def test_simulated_rows_follow_the_predictive():
    fit, count = random_fit(4, LEVELS), 100_000
    rows, expected = fit.simulate(count, seed=1), predictive(fit).ravel()
    cells = np.ravel_multi_index(rows.to_numpy(int).T, LEVELS)
    error = np.bincount(cells, minlength=len(expected)) / count - expected
    assert np.abs(error / np.sqrt(expected / count)).max() < 4
    pd.testing.assert_frame_equal(fit.simulate(), fit.simulate(30))
    assert not fit.simulate().equals(fit.simulate(seed=1))
    assert np.isfinite(fit.log_prob(fit.simulate())).all()


def test_impute_gives_each_missing_cell_its_shares():
    fit = random_fit(5, LEVELS)
    completed = np.array([codes for codes, *_ in states(fit)])
    expected = [
        (100 + row, f"x{c}", level, (completed[:, row, c] == level).mean())
        for row, c in np.argwhere(fit._posterior.table.codes < 0)
        for level in range(LEVELS[c])
    ]
    assert list(fit.impute().itertuples(index=False, name=None)) == expected
    assert random_fit(5, LEVELS, missing=0).impute().shape == (0, 4)


def leave_one_out(fit):
    table, known = fit._posterior.table, fit._posterior.run.known_groups
    for codes, labels, graphs, alpha, strength in states(fit):
        for row, seen in enumerate(table.codes):
            rest, total = np.arange(len(codes)) != row, 0
            for slot, graph in enumerate(graphs):
                members = rest & (labels == slot)
                weight = members.sum() + alpha * (slot == len(graphs) - 1)
                weight = slot == labels[row] if known else weight / (rest.sum() + alpha)
                total += weight * marginal(joint(codes[members], graph, LEVELS, strength), seen)
            yield np.log(total)


@pytest.mark.parametrize("known_groups", [False, True])
def test_pointwise_log_likelihood_leaves_the_row_out(method, known_groups):
    fit = random_fit(6, LEVELS, 14, (2, 2), 0.3, run=Run(known_groups=known_groups))
    fit._posterior.draws.labels[0, 1, 3] = 2  # a row that is alone in its cluster
    expected = np.reshape(list(leave_one_out(fit)), (2, 2, 14))
    np.testing.assert_allclose(pointwise_log_likelihood(fit._posterior), expected, atol=1e-10)


def test_a_sum_too_large_is_simulated_with_a_warning(monkeypatch):
    fit, rows = random_fit(6, LEVELS, 14, (1, 2), 0.3), frame(rows_with_gaps(LEVELS, count=8))
    exact = fit.log_prob(rows), pointwise_log_likelihood(fit._posterior)
    monkeypatch.setattr(marginals, "PLAN_COST", 0)
    monkeypatch.setattr(marginals, "RUN_COST", 0)
    monkeypatch.setattr(elimination, "MAX_EXACT_TERMS", 6)
    with pytest.warns(dm.DagmixWarning, match="could not be summed out exactly"):
        simulated = fit.log_prob(rows)
    with pytest.warns(dm.DagmixWarning, match="could not be summed out exactly"):
        pointwise = pointwise_log_likelihood(fit._posterior)
    # The weights' relative spread is about 1, so the error is near 1 / sqrt(4096).
    assert 0 < np.abs(simulated - exact[0]).max() < 4 / 64
    assert 0 < np.abs(pointwise - exact[1]).max() < 4 / 64


def test_a_wide_table_neither_underflows_nor_simulates():
    """256 columns of 100 levels: every other one is unknown, and each is tied to the next."""
    width, rng = 256, np.random.default_rng(0)
    codes = rng.integers(100, size=(6, width))
    levels = [2, 100] * (width // 2)
    codes[:, ::2] %= 2
    edges = [(c, c + step) for c in range(0, width, 2) for step in (1, 2) if c + step < width]
    fit = repeated(codes, levels, np.zeros(6), [edges], run=Run(known_groups=True))
    row = np.where(np.arange(width) % 2, rng.integers(100, size=width), -1)

    def table(parent, child):
        counts = np.full((2, levels[child]), 0.5 / levels[child])
        np.add.at(counts, (codes[:, parent], codes[:, child]), 1)
        return counts / counts.sum(1, keepdims=True)

    forward, expected = (np.bincount(codes[:, 0], minlength=2) + 0.5) / 7, 0
    for c in range(0, width, 2):
        forward = (forward @ table(c - 2, c) if c else forward) * table(c, c + 1)[:, row[c + 1]]
        expected, forward = expected + np.log(forward.sum()), forward / forward.sum()
    assert expected < np.log(1e-308)
    assert fit.log_prob(frame([row])).item() == pytest.approx(expected, abs=1e-8)


def test_many_identical_rows_count_in_full():
    codes = np.repeat([[0, 0], [0, 1], [1, 1]], [600_000, 100_000, 300_000], axis=0)
    graphs = np.array([[[[[0, 1], [0, 0]]]]], bool)
    fit = build(codes, (2, 2), np.zeros((1, 1, 10**6)), graphs, run=Run(known_groups=True))
    expected = (np.array([0, 600_000]) + 0.25) / (10**6 + 1)
    np.testing.assert_allclose(np.exp(fit.log_prob(frame([[1, 0], [0, 0]]))), expected)


def test_distinct_rows_of_a_wide_table():
    rows = np.random.default_rng(0).integers(-1, 100, (5, 60)).astype(np.int8)
    rows[1, 1:] = rows[0, 1:]
    codes = rows[[0, 1, 0, 2, 3, 4, 1]]
    example, kind = distinct_rows(codes)
    assert len(example) == 5
    np.testing.assert_array_equal(codes[example][kind], codes)


def test_no_rows_give_no_answers():
    fit, rows = random_fit(0, LEVELS), frame(GRID[:0])
    assert len(fit.log_prob(rows)) == len(fit.membership(rows)) == len(fit.predict(rows, "x0")) == 0


def test_bad_arguments_are_named(monkeypatch):
    fit, rows = random_fit(0, LEVELS), frame(GRID[:2])
    for call, message in [
        (lambda: fit.predict(rows, "x9"), "no column 'x9'"),
        (lambda: fit.log_prob(rows + 7), "7"),
        (lambda: fit.log_prob(rows, max_draws=0), "max_draws"),
        (lambda: fit.simulate(0), "num_rows"),
        (lambda: fit.simulate(10**10), "fewer at a time"),
        (lambda: fit.draw_tables(draw=3), "draw must be from 0 to 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    monkeypatch.setattr(arrays, "MEMORY_BUDGET", 100)
    with pytest.raises(ValueError, match="log_prob"):
        pointwise_log_likelihood(fit._posterior)


def test_averages_leave_out_a_division_that_is_far_behind():
    fit, rows = random_fit(7, LEVELS), frame(GRID[:5])
    whole = fit._posterior
    best, behind = (Division(whole, np.array([chain])) for chain in range(2))
    alone = Queries(whole.of_chains(best.chains))

    def answers(fit):
        effect = fit.causal_effect("x0", "x2")
        means = effect.average(), effect.by_subject(), effect.for_new_subjects(rows[["x1"]])
        means += (fit.interventional_distribution("x2", {"x0": 1}),)
        found = fit.log_prob(rows), fit.impute()["probability"], *(each["mean"] for each in means)
        return np.concatenate(found)

    with warnings.catch_warnings(action="ignore"):
        pooled = answers(fit)
        for gap, expected in (1, pooled), (100, answers(alone)):
            evidence = Evidence(np.array([[0.0, 0], [-gap, -gap]]), np.zeros(2))
            whole.answers.update({"divisions": [best, behind], "log evidence": evidence})
            np.testing.assert_allclose(answers(fit), expected, atol=1e-6)
    assert not np.allclose(pooled, expected, atol=1e-3)
