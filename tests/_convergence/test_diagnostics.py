from dataclasses import replace

import numpy as np
import pytest
from built_posteriors import build, noisy_labels

from numpyro_dagmix._api.verdict import diagnose, length_needed
from numpyro_dagmix._convergence import rule
from numpyro_dagmix._convergence.diagnostics import Diagnostics
from numpyro_dagmix._convergence.traces import Traces
from numpyro_dagmix._io.arviz import import_arviz
from numpyro_dagmix._model.target import TRACES
from numpyro_dagmix._run.settings import Run

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TRUTH, SHAPE = np.repeat([0, 1], 5), (4, 300)
LABELS = noisy_labels(TRUTH, SHAPE)


def test_independent_draws_converge_with_arvizs_figures():
    posterior, az = build(LABELS), import_arviz()
    found, trace = diagnose(posterior), posterior.draws.stats["entropy"].astype(float)
    assert found.converged is True and list(found.settled.values()) == [True] * 3
    assert repr(found).startswith("Converged") and "log_joint" in found._repr_html_()
    assert found.table.index.tolist() == list(TRACES)
    expected = [az.rhat(trace), az.ess(trace), az.ess(trace, method="tail", prob=(0.05, 0.95))]
    np.testing.assert_allclose(found.table.loc["entropy"], expected)


def test_a_brief_visit_to_a_far_mode_passes_but_does_not_stop_a_run():
    trace = np.random.default_rng(0).normal(size=SHAPE)
    trace[0, 140:160] += 6
    stats = {name: np.ones(SHAPE) for name in TRACES} | {"entropy": trace}
    found = diagnose(build(LABELS, stats=stats))
    automatic = Traces(build(LABELS, stats=stats, run=Run.from_json({"max_sweeps": 400})))
    needed = {name: rule.length_needed(automatic, name) for name in ("all", *found.settled)}
    assert found.converged and all(found.settled.values())
    assert needed["graphs"] < 1 < needed["subgroups"]
    assert needed["predictions"] < 1
    assert needed["all"] == 400 / found.table.ess_tail["entropy"]


def test_constant_traces_are_no_failure():
    stats = {name: np.ones(SHAPE) for name in TRACES}
    found = diagnose(build(np.broadcast_to(TRUTH, (*SHAPE, 10)), stats=stats))
    assert found.converged and found.table.isna().all(axis=None)


def test_a_trace_with_two_equally_common_values_is_judged():
    trace = np.random.default_rng(0).permutation(np.arange(1200) % 2).reshape(SHAPE)
    assert diagnose(build(LABELS, stats={"num_clusters": trace})).converged


NOISE = np.random.default_rng(0).normal(size=SHAPE)


@pytest.mark.parametrize(
    ("trace", "words"),
    [
        (np.ones(SHAPE) * [[1], [1], [1], [2]], "stuck at different values of entropy"),
        (NOISE + [[0], [0], [0], [1]], "R-hat is 1."),
        (np.repeat(NOISE[:, :30], 10, axis=1), "effective draws"),
        (np.where(NOISE > 2, np.nan, NOISE), "entropy is not always finite"),
    ],
)
def test_a_bad_trace_is_named(trace, words):
    found = diagnose(build(LABELS, stats={"entropy": trace}))
    assert not found.converged
    assert words in found.verdict and "num_samples" in found.verdict


@pytest.mark.parametrize(
    ("settings", "trace", "words", "present"),
    [
        ({"composed": True}, NOISE + [[0], [0], [0], [0.4]], "fit.extend", False),
        ({"with_term": True}, NOISE + [[0], [0], [0], [0.4]], "study.extend", True),
    ],
)
def test_the_advice_suits_the_kind_of_run(settings, trace, words, present):
    found = diagnose(build(LABELS, stats={"entropy": trace}, run=Run.from_json(settings)))
    assert not found.converged and (words in found.verdict) is present


def test_chains_with_equal_traces_can_still_differ_on_subgroups():
    labels = LABELS.copy()
    labels[0] = np.roll(labels[0], 2, axis=-1)
    found = diagnose(build(labels))
    pairs = (labels[..., None] == labels[..., None, :]).mean(1)
    gaps = (pairs - pairs.mean(0))[:, ~np.eye(10, dtype=bool)]
    assert found.similarity_gap == pytest.approx(np.sqrt((gaps**2).mean(1)).max())
    assert not found.converged and "belong together" in found.verdict


def test_chains_can_differ_on_the_direction_of_an_edge():
    edge = np.array([[False, True], [False, False]])
    found = diagnose(build(LABELS, np.stack([edge, edge, edge, edge.T])[:, None, None]))
    assert found.edge_gap == pytest.approx(0.75)
    assert not found.converged and "probability of an edge" in found.verdict


@pytest.mark.parametrize(
    ("trace", "known_groups", "unsettled"),
    [
        ("entropy", False, "subgroups"),
        ("num_edges", False, "graphs"),
        ("log_joint", False, "subgroups"),
        ("log_joint", True, "graphs"),
    ],
)
def test_each_question_has_its_own_verdict(trace, known_groups, unsettled):
    stats = {trace: NOISE + [[0], [0], [0], [1]]}
    found = diagnose(build(LABELS, stats=stats, run=Run(known_groups=known_groups)))
    assert [name for name, settled in found.settled.items() if not settled] == [unsettled]
    assert not found.converged and f"Not settled: {unsettled}." in repr(found)


@pytest.mark.parametrize("until", ["all", "answers"])
@pytest.mark.parametrize("shift", [0, 1])
def test_a_composed_models_sites_count_towards_the_verdict(until, shift):
    stats = {"site:slope[subgroup 1]": NOISE + [[0], [0], [0], [shift]]}
    edges = np.zeros((2, 2), bool)
    found = diagnose(build(LABELS, edges, stats=stats, run=Run(until=until)))
    assert found.converged == found.settled["sites"] == (not shift) and found.settled["subgroups"]
    assert found.table.index[-1] == "slope[subgroup 1]"
    assert ("for slope[subgroup 1]" in found.verdict) == bool(shift)


def test_predictions_tell_different_laws_from_different_graphs():
    codes, labels = np.repeat([[0, 0], [1, 1]], 5, axis=0), np.zeros((*SHAPE, 10), int)
    edge, stats = np.array([[False, True], [False, False]]), {"strength": np.ones(SHAPE)}

    def with_last_chain(graph):
        graphs = np.stack([edge, edge, edge, graph])[:, None, None]
        posterior = build(labels, graphs, codes=codes, stats=stats)
        stats_with_no_new_cluster = posterior.draws.stats | {"concentration": np.zeros(SHAPE)}
        draws = replace(posterior.draws, stats=stats_with_no_new_cluster)
        return diagnose(replace(posterior, draws=draws))

    turned, absent = with_last_chain(edge.T), with_last_chain(edge & False)
    assert turned.settled == {"predictions": True, "graphs": False, "subgroups": True}
    assert turned.prediction_gap == pytest.approx(0, abs=1e-9)
    # With the edge a cell copies the other with probability 5.25 / 5.5, and without it 0.5.
    assert absent.prediction_gap == pytest.approx(0.75 * (5.25 / 5.5 - 0.5))
    assert not absent.settled["predictions"]


def test_other_traces_print_without_gaps_or_questions():
    table = diagnose(build(LABELS)).table[:1].set_axis(["effect"])
    found = Diagnostics(table, np.nan, np.nan, True, "Converged.")
    assert repr(found).splitlines()[-1].startswith("effect")
    assert "nan" not in repr(found) + found._repr_html_()


def test_one_chain_cannot_confirm_convergence():
    found = diagnose(posterior := build(noisy_labels(TRUTH, (1, 1201))))
    assert length_needed(posterior) <= 1 and not found.converged and not any(found.settled.values())
    assert "num_chains=4" in found.verdict and found.table.notna().all(axis=None)


@pytest.mark.parametrize("shape", [(4, 1), (1, 7), (1, 8), (2, 20)])
def test_few_draws_do_not_converge(shape):
    for stats in {}, {name: np.ones(shape) for name in TRACES}:
        labels = np.broadcast_to(TRUTH, (*shape, 10))
        found = diagnose(build(labels, np.zeros((2, 2), bool), stats=stats))
        assert not found.converged and repr(found).startswith("Not converged")
