import pickle
import warnings
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from hand_built import Queries, build, frame, joint, marginal, random_fit, repeated, states
from scipy import stats

import numpyro_dagmix as dm
from numpyro_dagmix._api.effect import draws_of
from numpyro_dagmix._model.graphs import descendants, edge_rules
from numpyro_dagmix._queries import counting
from numpyro_dagmix._queries.effects.summaries import group_shares, table_shares
from numpyro_dagmix._queries.networks import batches, elimination
from numpyro_dagmix._queries.partition import point_partition
from numpyro_dagmix._run.settings import Run
from numpyro_dagmix._xla import arrays

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")
LEVELS = (2, 3, 2, 4, 2, 3)
CONFOUNDED = [(0, 1), (0, 2), (1, 2)]  # x1 is the treatment and x2 the outcome
ORDERED = dm.Constraints(tiers=[["x0"], ["x1"], ["x2"]])


def risks(fit, do, outcome):
    """(draw, subject, level) of P(outcome | do) at the mean tables."""
    levels = fit._posterior.table.num_levels
    others = tuple(c for c in range(len(levels)) if c != outcome)
    result = []
    for codes, labels, graphs, _, strength in states(fit):
        tables = [joint(codes[labels == k], g, levels, strength, do) for k, g in enumerate(graphs)]
        result.append(np.array([table.sum(others) for table in tables])[labels])
    return np.array(result)


def paths(fit, treatment, outcome):
    source = np.arange(len(fit._posterior.table.columns)) == treatment
    return np.array([descendants(g, source)[z, outcome] for _, z, g, *_ in states(fit)])


def cohort(count, seed, effect, treated=(0.3, 0.7), baseline=0.5):
    rng = np.random.default_rng(seed)
    z = rng.random(count) < baseline
    t = rng.random(count) < np.where(z, *treated)
    return np.c_[z, t, rng.random(count) < 0.3 + 0.2 * z + effect * t].astype(int)


def two_groups(draws=2, treated=(0.3, 0.7), **more):
    codes = np.r_[cohort(300, 0, 0.4, baseline=0.85), cohort(200, 1, -0.2, treated, 0.15)]
    labels = np.repeat([0, 1], [300, 200])
    more.setdefault("constraints", ORDERED)
    return repeated(codes, (2, 2, 2), labels, [CONFOUNDED] * 2, draws, **more)


@pytest.mark.parametrize(
    ("treatment", "outcome", "options", "treated", "control", "level"),
    [
        ("x0", 2, {}, {0: 1}, {0: 0}, 1),
        ("x3", 5, {"treated": 3}, {3: 3}, {3: 0}, 2),
        ("x0", 4, {"treated": 0}, {0: 0}, {0: 1}, 1),
        ("x3", 1, {"treated": 1, "control": 2, "outcome_level": 0}, {3: 1}, {3: 2}, 0),
        (["x4", "x1"], 3, {"treated": [1, 1]}, {4: 1, 1: 1}, {4: 0, 1: 0}, 3),
        (["x4", "x1"], 0, {"treated": {"x1": 2}, "control": [0, 2]}, {4: 1, 1: 2}, {4: 0, 1: 2}, 1),
    ],
)
def test_means_match_enumeration(treatment, outcome, options, treated, control, level):
    fit = random_fit(0, LEVELS)
    expected = (risks(fit, treated, outcome) - risks(fit, control, outcome))[..., level]
    effect = fit.causal_effect(treatment, f"x{outcome}", **options)
    partition, mean = point_partition(fit._posterior), expected.mean(0)
    assert np.abs(mean).max() > 0.005
    np.testing.assert_allclose(effect.by_subject()["mean"], mean, atol=1e-6)
    np.testing.assert_allclose(effect.average()["mean"], mean.mean(), atol=1e-6)
    by_cluster = pd.Series(mean).groupby(partition).mean()
    np.testing.assert_allclose(effect.by_cluster()["mean"], by_cluster, atol=1e-6)
    no_path = np.abs(expected) < 1e-12
    assert (effect.by_subject()["p_zero"] <= no_path.mean(0) + 1e-12).all()


def test_blocks_do_not_change_the_means(monkeypatch):
    fit = random_fit(1, LEVELS)
    expected = fit.causal_effect("x0", "x5").by_subject()["mean"]
    monkeypatch.setattr(counting, "BLOCK_NETWORKS", 4)
    monkeypatch.setattr(elimination, "BATCH_TERMS", 30)
    monkeypatch.setattr(arrays, "BLOCK_CELLS", 100)
    np.testing.assert_allclose(fit.causal_effect("x0", "x5").by_subject()["mean"], expected)


def test_summaries_describe_the_draws():
    fit = random_fit(2, LEVELS, shape=(2, 20), missing=0)
    effect, path = fit.causal_effect("x0", "x2"), paths(fit, 0, 2)
    assert effect.draws().dims == ("chain", "draw", "subject")
    draws, partition = effect.draws().values.reshape(40, -1), point_partition(fit._posterior)
    assert (draws[~path] == 0).all()
    assert effect.p_no_path == pytest.approx(1 - path.mean())
    alone = np.eye(len(partition), dtype=bool)
    clusters = np.unique(partition)[:, None] == partition
    for found, groups in [
        (effect.by_subject(), alone),
        (effect.by_cluster(), clusters),
        (effect.average(), alone.any(0)[None]),
    ]:
        values, linked = draws @ groups.T / groups.sum(1), path @ groups.T
        rises = (values > 0) + 0.5 * (linked & (values == 0))
        expected = [values.std(0), *np.quantile(values, [0.025, 0.975], axis=0), rises.mean(0)]
        assert list(found) == ["mean", "sd", "lower", "upper", "p_positive", "p_zero"]
        np.testing.assert_allclose(found.iloc[:, 1:].T, [*expected, 1 - linked.mean(0)], atol=1e-9)
    average = draws_of(effect).traces(table_shares(fit._posterior))
    np.testing.assert_allclose(average.ravel(), draws.mean(1), atol=1e-12)
    by_cluster = draws @ clusters.T / clusters.sum(1)
    traces = draws_of(effect).traces(group_shares(fit._posterior, partition))
    np.testing.assert_allclose(traces.reshape(40, -1), by_cluster, atol=1e-12)
    assert effect.by_subject().index.equals(fit._posterior.table.index)


def beta_risks(rows, count, seed):
    """Both risks in the confounded graph, from NumPy's Beta draws."""
    rng, (z, t, y) = np.random.default_rng(seed), rows.T

    def beta(values, prior):
        return rng.beta(values.sum() + prior, (1 - values).sum() + prior, count)

    share = beta(z, 1 / 2)
    cells = [[beta(y[(z == a) & (t == b)], 1 / 8) for a in (0, 1)] for b in (1, 0)]
    return np.array([(1 - share) * low + share * high for low, high in cells])


def assert_same_distribution(found, reference, draws, null):
    """The interval's ends and p_positive lie within four standard errors, as probabilities."""
    for name, share in [("lower", 0.025), ("upper", 0.975)]:
        assert (reference < found[name]).mean() == pytest.approx(share, abs=0.65 / draws**0.5)
    assert found["p_positive"] == pytest.approx((reference > null).mean(), abs=2 / draws**0.5)


def test_intervals_match_independent_dirichlet_draws():
    draws = 2000
    fit = two_groups(draws)
    codes = fit._posterior.table.codes
    first, second = beta_risks(codes[:300], 200_000, 0), beta_risks(codes[300:], 200_000, 1)
    both = 0.6 * first + 0.4 * second
    for scale, compare, null in [("difference", np.subtract, 0), ("ratio", np.divide, 1)]:
        effect = fit.causal_effect("x1", "x2", scale=scale)
        for found, reference in [
            (effect.by_cluster().loc[1], compare(*second)),
            (effect.by_subject().iloc[0], compare(*first)),
            (effect.average().iloc[0], compare(*both)),
            (effect.compare_clusters(1, 0).iloc[0], compare(compare(*second), compare(*first))),
        ]:
            assert_same_distribution(found, reference, draws, null)
            if scale == "ratio":
                assert (reference < found["median"]).mean() == pytest.approx(0.5, abs=0.045)
            else:
                assert found["mean"] == pytest.approx(reference.mean(), abs=0.001)
                assert found["sd"] == pytest.approx(reference.std(), rel=0.07)
    treated = fit.interventional_distribution("x2", {"x1": 1}).loc[1]
    assert_same_distribution({**treated, "p_positive": 1}, both[0], draws, 0)


def test_dirichlet_draws_have_beta_margins():
    shapes = np.tile([0.05, 1.5, 40.0, 3e5, 7e5], 4000).astype(np.float32)
    run = np.repeat(np.arange(8000), np.tile([3, 2], 4000))
    drawn = batches.log_dirichlet(np.array([1, 2], np.uint32), shapes, run)
    drawn = np.exp(drawn, dtype=float).reshape(-1, 5)
    for column, a, b in [(0, 0.05, 41.5), (1, 1.5, 40.05), (3, 3e5, 7e5)]:
        assert stats.kstest(drawn[:, column], stats.beta(a, b).cdf).pvalue > 0.001


def test_tables_with_tiny_shapes_do_not_underflow():
    edges = [(parent, 11) for parent in range(11)]
    fit = repeated(np.zeros((1, 12)), [2] * 12, [0], [edges], strength=0.01)
    (tables,) = fit.draw_tables()
    assert tables["x11"].dims[-1] == "x11" and tables["x11"].size == 4096
    np.testing.assert_allclose(tables["x11"].sum("x11"), 1, atol=1e-5)
    assert tables["x11"].sel(x11=1).mean() == pytest.approx(0.5, abs=4 * 0.5 / 2048**0.5)


@pytest.mark.parametrize("by_cluster", [False, True])
def test_interventional_distribution_matches_enumeration(by_cluster):
    fit = random_fit(3, LEVELS)
    expected = pd.DataFrame(risks(fit, {0: 1, 3: 2}, 5).mean(0))
    groups = point_partition(fit._posterior) * by_cluster
    found = fit.interventional_distribution("x5", {"x3": 2, "x0": 1}, by_cluster=by_cluster)
    np.testing.assert_allclose(found["mean"], expected.groupby(groups).mean().stack(), atol=1e-6)


def test_effect_and_tables_match_pgmpy():
    inference = pytest.importorskip("pgmpy.inference")
    from pgmpy.factors.discrete import TabularCPD
    from pgmpy.models import DiscreteBayesianNetwork

    rng, levels = np.random.default_rng(0), (3, 2, 3, 2, 2)
    edges = [(0, 1), (0, 4), (1, 2), (2, 4), (3, 2), (3, 1)]
    codes = rng.integers(levels, size=(20_000, 5))
    for parent, child in sorted(edges, key=lambda edge: edge[1]):
        copy = rng.random(len(codes)) < 0.4
        codes[copy, child] = codes[copy, parent] % levels[child]
    fit, data = repeated(codes, levels, np.zeros(len(codes)), [edges]), frame(codes).astype(int)
    model = DiscreteBayesianNetwork([(f"x{a}", f"x{b}") for a, b in edges])
    (drawn,) = fit.draw_tables()
    for name in data:
        family = [name, *model.get_parents(name)]
        counts = data.groupby(family).size().to_xarray().fillna(0)
        mean = (counts + 1 / counts.size) / (counts + 1 / counts.size).sum(name)
        values = mean.values.reshape(len(mean), -1)
        model.add_cpds(TabularCPD(name, len(mean), values, family[1:], mean.shape[1:]))
        assert (abs(drawn[name] - mean) < 2 / counts.sum(name) ** 0.5).all()
    cut = inference.VariableElimination(model.do(["x1"]))
    control, treated = (cut.query(["x4"], {"x1": x}, show_progress=False).values[1] for x in (0, 1))
    found = fit.causal_effect("x1", "x4").average()["mean"].item()
    assert found == pytest.approx(treated - control, abs=1e-6) and found > 0.05


@pytest.mark.parametrize(("scale", "null"), [("difference", 0), ("ratio", 1)])
def test_a_non_descendant_has_exactly_no_effect(scale, null):
    with warnings.catch_warnings(action="error"):
        effect = two_groups().causal_effect("x1", "x0", scale=scale)
    assert (effect.draws() == null).all()
    assert (effect.direction, effect.p_no_path) == ("excluded", 1)
    for found in effect.by_subject(), effect.average(), effect.compare_clusters():
        assert (found.iloc[:, 0] == null).all() and (found[["lower", "upper"]] == null).all().all()
        assert (found["p_zero"] == 1).all() and (found["p_positive"] == 0).all()


def test_a_large_sum_is_simulated_and_carries_its_error(monkeypatch):
    fit = random_fit(4, LEVELS, density=0.8)
    exact = fit.causal_effect("x0", "x5")
    distribution = fit.interventional_distribution("x5", {"x0": 1})
    monkeypatch.setattr(elimination, "MAX_EXACT_TERMS", 4)
    with pytest.warns(dm.DagmixWarning, match="simulated with 4,096 samples"):
        effect = fit.causal_effect("x0", "x5")
    with pytest.warns(dm.DagmixWarning, match="simulated with 4,096 samples"):
        simulated = fit.interventional_distribution("x5", {"x0": 1})
    for found, truth in [(effect.by_subject(), exact.by_subject()), (simulated, distribution)]:
        assert "mc_error" not in truth and 0 < found["mc_error"].max() < 0.005
        assert (abs(found["mean"] - truth["mean"]) <= 4 * found["mc_error"] + 1e-6).all()
    assert 0 < abs(effect.draws() - exact.draws()).max() < 4 / 64


def test_simulated_arms_share_their_noise(monkeypatch):
    """The treatment barely matters, so the error of the difference is far below that of an arm."""
    fit = repeated(cohort(20_000, 0, 0), (2, 2, 2), np.zeros(20_000), [CONFOUNDED])
    monkeypatch.setattr(elimination, "MAX_EXACT_TERMS", 1)
    arm = fit.interventional_distribution("x2", {"x1": 1})["mc_error"].max()
    assert 0 < fit.causal_effect("x1", "x2").average()["mc_error"].item() < arm / 3


def test_a_long_chain_of_mediators_is_exact():
    rng, width = np.random.default_rng(0), 70
    codes = np.cumsum(rng.random((500, width)) < [0.5] + [0.01] * (width - 1), axis=1) % 2
    fit = repeated(codes, [2] * width, np.zeros(500), [[(c, c + 1) for c in range(width - 1)]])
    expected = 1
    for before, after in zip(codes.T, codes.T[1:], strict=False):
        low, high = (
            (after[before == x].sum() + 0.25) / ((before == x).sum() + 0.5) for x in (0, 1)
        )
        expected *= high - low
    found = fit.causal_effect("x0", "x69").average()
    assert "mc_error" not in found and found["mean"].item() == pytest.approx(expected, abs=1e-5)


def test_new_subjects_mix_the_clusters_by_their_covariates():
    fit = random_fit(5, LEVELS, missing=0)
    rows = np.array([[-1, 2, -1, 3, 0, 1], [-1, -1, -1, 1, -1, -1], [-1] * 6])
    effect = fit.causal_effect("x0", "x2")
    means = (risks(fit, {0: 1}, 2) - risks(fit, {0: 0}, 2))[..., 1]
    total, weighted = np.zeros((2, len(rows)))
    for (codes, labels, graphs, alpha, strength), mean in zip(states(fit), means, strict=True):
        for slot, graph in enumerate(graphs):
            members = labels == slot
            table = joint(codes[members], graph, LEVELS, strength)
            size = members.sum() + alpha * (slot == 3)
            weight = size / (len(codes) + alpha) * np.array([marginal(table, r) for r in rows])
            total += weight
            weighted += weight * (mean[members][0] if members.any() else 0)
    found = effect.for_new_subjects(frame(rows))
    np.testing.assert_allclose(found["mean"], weighted / total, atol=1e-6)
    rows[:, [0, 2]] = 1
    with pytest.warns(dm.DagmixWarning, match="'x0' and 'x2' are not used"):
        pd.testing.assert_frame_equal(effect.for_new_subjects(frame(rows)), found)
    assert effect.for_new_subjects(frame(rows[:0])).empty


def test_a_new_subjects_interval_includes_doubt_about_the_cluster():
    fit = two_groups(2000, run=Run(known_groups=True))
    codes = fit._posterior.table.codes
    groups = codes[:300], codes[300:]
    weights = np.array([len(g) * (g[:, 0].sum() + 0.5) / (len(g) + 1) for g in groups])
    counts = (200_000 * weights / weights.sum()).astype(int)
    reference = np.concatenate([np.subtract(*beta_risks(groups[k], counts[k], k)) for k in (0, 1)])
    with warnings.catch_warnings(action="error"):
        found = fit.causal_effect("x1", "x2").for_new_subjects({"x0": 1}).iloc[0]
    assert found["lower"] < 0 < found["upper"]
    assert found["sd"] == pytest.approx(reference.std(), abs=0.005)
    assert_same_distribution(found, reference, 2000, 0)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_conditional_effects_match_independent_dirichlet_draws(scale):
    fit, rng = two_groups(2000, run=Run(known_groups=True)), np.random.default_rng(0)
    groups = np.split(fit._posterior.table.codes, [300])

    def beta(values, prior):
        return rng.beta(values.sum() + prior, (1 - values).sum() + prior, 100_000)

    effect = fit.causal_effect("x1", "x2", scale=scale)
    found = effect.for_new_subjects({"x0": [0, 1, 0]}, estimand="conditional")
    for z in (0, 1):
        weights = np.array(
            [rng.gamma(len(g), size=100_000) * beta(g[:, 0] == z, 0.5) for g in groups]
        )
        arms = [[beta(g[(g[:, :2] == (z, t)).all(1), 2], 1 / 8) for g in groups] for t in (1, 0)]
        treated, control = (weights * arms).sum(1) / weights.sum(0)
        reference = treated / control if scale == "ratio" else treated - control
        assert_same_distribution(found.iloc[z], reference, 2000, scale == "ratio")
    assert found.iloc[0].equals(found.iloc[2])


def test_conditional_effects_see_a_modifier_within_a_cluster():
    codes = np.r_[cohort(4000, 0, 0.4, baseline=1), cohort(4000, 1, -0.2, baseline=0)]
    codes = np.c_[codes, codes[:, 0], np.random.default_rng(0).integers(3, size=(8000, 3))]
    edges = [*CONFOUNDED, (0, 3), (4, 0), (5, 4), (2, 6)]
    fit = repeated(codes, (2, 2, 2, 2, 3, 3, 3), np.zeros(8000), [edges], 50, strength=0.01)
    effect, rows = fit.causal_effect("x1", "x2"), pd.DataFrame({"x3": [1, 0]})
    found = effect.for_new_subjects(rows, estimand="conditional")
    assert (abs(found["mean"] - [0.4, -0.2]) < 4 * found["sd"]).all() and found["sd"].max() < 0.02
    np.testing.assert_allclose(effect.for_new_subjects(rows)["mean"], 0.1, atol=0.04)
    assert effect.for_new_subjects(rows[:0], estimand="conditional").empty
    none = fit.causal_effect("x1", "x0").for_new_subjects(rows, estimand="conditional")
    assert (none[["mean", "sd", "lower", "upper"]] == 0).all().all() and (none["p_zero"] == 1).all()


def test_a_mediator_among_the_covariates_is_named():
    fit = repeated(cohort(200, 0, 0.3), (2, 2, 2), np.zeros(200), [CONFOUNDED])
    with pytest.warns(dm.DagmixWarning, match=r"descendants of the treatment.*'x1' \(100%\)"):
        fit.causal_effect("x0", "x2").for_new_subjects({"x1": 1})


def test_sound_data_and_a_stray_cluster_give_no_warning():
    labels = np.repeat([0, 1], [397, 3])
    fit = repeated(cohort(400, 0, 0.3), (2, 2, 2), labels, [CONFOUNDED] * 2, constraints=ORDERED)
    with warnings.catch_warnings(action="error"):
        effect = fit.causal_effect("x1", "x2")
    assert effect.warnings == () and effect.direction == "fixed"
    assert effect.overlap()["prior_share"].round(1).tolist() == [0]
    assert effect.description == (
        "The change in the probability that x2 is 1 when x1 is set to 1 rather than 0."
    )
    assert effect.description in repr(effect) and "subgroup 0" in repr(effect)


@pytest.mark.parametrize("treated", [(1, 1), (0.5, 1)], ids=["all treated", "all of a stratum"])
def test_an_effect_from_the_prior_is_named(treated):
    fit = two_groups(treated=treated)
    with pytest.warns(dm.DagmixWarning, match="In subgroup 1 .* comes from the prior"):
        effect = fit.causal_effect("x1", "x2")
    assert len(effect.warnings) == 1 and effect.warnings[0] in repr(effect)
    taken = fit._posterior.table.codes[300:, 1]
    found = effect.overlap().loc[1]
    assert found.iloc[:4].tolist() == [200, taken.sum(), 200 - taken.sum(), taken.mean()]


def test_an_open_direction_is_reported():
    graphs = np.zeros((1, 2, 2, 3, 3), bool)
    graphs[0, 0, 0, 1, 2] = graphs[0, 1, 0, 2, 1] = True
    fit = build(cohort(200, 0, 0.3), (2, 2, 2), np.zeros((1, 2, 200)), graphs)
    with pytest.warns(dm.DagmixWarning, match="let 'x2' cause 'x1'.* 50%"):
        effect = fit.causal_effect("x1", "x2")
    assert (effect.direction, effect.p_no_path) == ("averaged", 0.5)


@pytest.mark.parametrize(
    ("without", "forbidden", "warns"),
    [(80, [], True), (20, [], False), (80, [("x1", "x2")], False)],
)
def test_shrinkage_is_named_where_an_edge_would_mend_it(without, forbidden, warns, recwarn):
    labels, rules = np.arange(400) < without, dm.Constraints(responses=["x2"], forbidden=forbidden)
    graphs = [[(1, 0), (0, 2)], []]
    fit = repeated(cohort(400, 0, 0.3), (2, 2, 2), labels, graphs, constraints=rules)
    found = [text for text in fit.causal_effect("x1", "x2").warnings if "shrinks" in text]
    assert len(found) == warns
    assert all("20%" in text and "optional_edge=False" in text for text in found)
    recwarn.clear()
    fit.interventional_distribution("x2", {"x1": 1})
    assert [str(w.message) for w in recwarn if "shrinks" in str(w.message)] == found


@pytest.mark.parametrize(
    ("constraints", "direction"),
    [
        ({"responses": ["x2"]}, "fixed"),
        ({"exogenous": ["x0", "x1"]}, "fixed"),
        ({"required": [("x1", "x2")]}, "fixed"),
        ({"forbidden": [("x2", "x1")]}, "averaged"),
    ],
)
def test_direction_follows_paths_not_only_edges(constraints, direction):
    fit = two_groups(constraints=dm.Constraints(**constraints))
    assert fit.causal_effect("x1", "x2").direction == direction


def test_one_group_asks_the_same_question():
    fit = two_groups()
    fit._pooled = repeated(fit._posterior.table.codes, (2, 2, 2), np.zeros(500), [CONFOUNDED])
    found = fit.causal_effect("x1", "x2", outcome_level=0).one_group().average()["mean"].item()
    expected = risks(fit._pooled, {1: 1}, 2) - risks(fit._pooled, {1: 0}, 2)
    assert found == pytest.approx(expected[0, 0, 0], abs=1e-6)


def test_one_group_s_warnings_say_whose_they_are():
    fit = two_groups()
    fit._pooled = repeated(fit._posterior.table.codes, (2, 2, 2), np.zeros(500), [[]])
    with pytest.warns(dm.DagmixWarning, match="^In the one-group model: .* no path"):
        fit.causal_effect("x1", "x2").one_group()


def test_results_depend_on_the_seed_alone():
    fit = two_groups()
    first, again, other = (fit.causal_effect("x1", "x2", seed=seed) for seed in (0, 0, 1))
    assert first.draws().equals(again.draws()) and not first.draws().equals(other.draws())
    assert first.average()["mean"].equals(other.average()["mean"])
    assert pickle.loads(pickle.dumps(first)).by_subject().equals(first.by_subject())


def test_x64_gives_the_same_means(monkeypatch):
    fit = random_fit(4, LEVELS, density=0.8)
    single = fit.causal_effect("x0", "x5").average()
    with jax.enable_x64():
        double = fit.causal_effect("x0", "x5").average()
        monkeypatch.setattr(elimination, "MAX_EXACT_TERMS", 4)
        simulated = fit.causal_effect("x0", "x5").average().iloc[0]
    np.testing.assert_allclose(single["mean"], double["mean"], atol=1e-6)
    assert abs(simulated["mean"] - double["mean"].item()) < 4 * simulated["mc_error"]


def test_the_kernels_lower_for_cuda():
    key, size = np.zeros(2, np.uint32), batches.bucket(1)
    real, whole = np.ones(size, np.float32), np.zeros(size, np.int32)
    pair = np.stack([whole] * 2)
    for kernel, arguments in [
        (batches.log_dirichlet, (key, real, whole)),
        (elimination.truncated_factorisation, (np.stack([real] * 3), pair, whole, whole, pair, 1)),
    ]:
        exported = jax.export.export(kernel, platforms=["cuda"])(*arguments)
        assert exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()


def test_bad_questions_are_named(monkeypatch):
    fit = random_fit(0, (2, 3, 2, 1))
    effect = fit.causal_effect("x0", "x2")
    monkeypatch.setattr(arrays, "MEMORY_BUDGET", 100)
    for call, message in [
        (lambda: fit.causal_effect("x00", "x2"), "treatment: there is no column 'x00'"),
        (lambda: fit.causal_effect("x0", "x0"), "both in treatment and the outcome"),
        (lambda: fit.causal_effect([], "x0"), "one or more columns"),
        (lambda: fit.causal_effect("x3", "x0"), "'x3' has one level"),
        (lambda: fit.causal_effect("x1", "x0", treated=5), "treated.*5"),
        (lambda: fit.causal_effect("x1", "x0", treated=1, control=1), "are the same"),
        (lambda: fit.causal_effect(["x1", "x2"], "x0", control=1), "one level for each"),
        (lambda: fit.causal_effect("x1", "x0", scale="odds"), "scale"),
        (lambda: fit.causal_effect("x2", "x0", seed=0.5), "seed"),
        (lambda: fit.interventional_distribution("x0", "x1"), "do must give levels"),
        (lambda: effect.compare_clusters(0, 99), "no cluster 99"),
        (lambda: effect.compare_clusters(0, 0), "Name two clusters"),
        (effect.draws, "by_subject"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def weighted(fit, weights):
    posterior = fit._posterior
    return Queries(replace(posterior, table=replace(posterior.table, weights=weights)))


def test_survey_weights_weight_every_average_and_no_subject():
    plain, weights = random_fit(3, LEVELS), np.random.default_rng(0).gamma(1, size=30)
    fit, partition = weighted(plain, weights), point_partition(plain._posterior)
    effect = fit.causal_effect("x0", "x2")
    subjects = effect.by_subject()
    pd.testing.assert_frame_equal(subjects, plain.causal_effect("x0", "x2").by_subject())
    assert subjects["mean"].std() > 1e-4 and "survey weights" in effect.description
    assert effect.average()["mean"].item() == pytest.approx(
        np.average(subjects["mean"], weights=weights)
    )
    by_cluster = np.bincount(partition, weights * subjects["mean"]) / np.bincount(
        partition, weights
    )
    np.testing.assert_allclose(effect.by_cluster()["mean"], by_cluster, atol=1e-9)
    np.testing.assert_allclose(
        fit.interventional_distribution("x2", {"x0": 1})["mean"],
        np.average(risks(plain, {0: 1}, 2).mean(0), axis=0, weights=weights),
        atol=1e-6,
    )


def test_a_cluster_with_no_weight_has_its_plain_average():
    codes, labels = np.random.default_rng(0).integers(2, size=(40, 3)), np.arange(40) // 25
    plain = repeated(codes, (2, 2, 2), labels, [CONFOUNDED] * 2, draws=4)
    effect = weighted(plain, 1.0 - labels).causal_effect("x1", "x2")
    clusters = plain.causal_effect("x1", "x2").by_cluster()["mean"]
    np.testing.assert_allclose(effect.by_cluster()["mean"], clusters)
    assert effect.average()["mean"].item() == pytest.approx(clusters[0])


@pytest.mark.parametrize("edges", [[(2, 1), (1, 0)], []])
def test_a_path_back_in_time_names_the_columns_in_no_tier(edges):
    codes = np.random.default_rng(0).integers(2, size=(60, 4))
    tiers = dm.Constraints(tiers=[["x0"], ["x2"]], responses=["x3"])
    fit = repeated(codes, (2,) * 4, np.zeros(60, int), [edges], constraints=tiers)
    with pytest.raises(ValueError, match="'x2' after 'x0'.*in no tier: 'x1'\\. Put"):
        fit.causal_effect("x2", "x0")
    forward = " ".join(fit.causal_effect("x0", "x2").warnings)
    assert ("in no tier: 'x1'" in forward) == bool(edges) and "or with tiers" not in forward


@pytest.mark.parametrize("others", [..., "...", [...], ["b", "..."]])
def test_one_tier_may_hold_all_other_columns(others):
    def allowed(tiers):
        return edge_rules(dm.Constraints(tiers=tiers), list("abcd"), [2] * 4).allowed

    np.testing.assert_array_equal(
        allowed([["a"], others, ["c"]]), allowed([["a"], ["b", "d"], ["c"]])
    )
    with pytest.raises(ValueError, match="in two tiers"):
        allowed([others, ["a"], ...])
