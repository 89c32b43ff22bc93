"""The verdict on the answers, and the lengths of a run of short chains."""

import numpy as np
import pytest
from built_posteriors import build, noisy_labels
from hypothesis import given, settings
from hypothesis import strategies as st

import numpyro_dagmix as dm
from numpyro_dagmix._api.verdict import length_needed
from numpyro_dagmix._queries.effects.questions import effect_questions
from numpyro_dagmix._run.schedule import ANSWERS, make_schedule, usual_chains
from numpyro_dagmix._run.settings import Run

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SHAPE, TRUTH = (16, 20), np.repeat([0, 1, 2], [100, 60, 40])
LABELS = noisy_labels(TRUTH, SHAPE, noise=0.05, clusters=3)
NO_EDGES = np.zeros((*SHAPE, 4, 3, 3), bool)
SETTINGS = {"until": "answers", "sweeps": 400}


def judged(labels=LABELS, graphs=NO_EDGES, settings=SETTINGS, **fields):
    posterior = build(labels, graphs, run=Run.from_json(settings), **fields)
    found = dm.Fit(posterior).diagnostics()
    assert found.converged == (length_needed(posterior) <= 1 and len(labels) > 1)
    return found


def test_chains_that_differ_only_in_a_trace_that_nobody_reads_converge():
    found = judged(
        stats={"log_joint": np.arange(16.0)[:, None] + np.random.default_rng(0).random(SHAPE)}
    )
    assert found.table.r_hat["log_joint"] > 2
    assert found.converged and all(found.settled.values())
    assert found.verdict.startswith("Converged: the 16 chains, in 4 groups")
    assert found.answers.index.tolist() == ["shares", "profiles", "edge probabilities"]
    assert "nested_r_hat" in repr(found) and "nested_r_hat" in found._repr_html_()


@pytest.mark.parametrize("lacking", [4, 6])
def test_chains_that_differ_on_one_small_subgroup_say_where(lacking):
    labels = LABELS.copy()
    labels[:lacking, :, TRUTH == 2] = 1
    found = judged(labels)
    assert not found.converged and not found.settled["subgroups"] and found.settled["graphs"]
    assert "some shares" in found.verdict and "most on the share of subgroup" in found.verdict
    assert found.verdict.startswith("Not converged") and found.verdict.count(". ") == 1


def test_an_edge_on_which_chains_differ_is_named():
    graphs = NO_EDGES.copy()
    graphs[:8, :, 1, 2, 0] = True
    found = judged(graphs=graphs)
    assert not found.converged and found.settled["subgroups"] and not found.settled["graphs"]
    assert found.verdict.startswith("Not converged: the subgroups and their profiles have settled")
    assert "most on the edge 'c2' → 'c0' in subgroup 1 (from 0.00 to 1.00 by chain" in found.verdict
    assert found.answers["mc_error"]["edge probabilities"] == pytest.approx(np.sqrt(0.25 / 15))


@pytest.mark.parametrize(("chains", "converged"), [([0, 4, 8, 12], False), ([0, 1, 2, 3], True)])
def test_a_bias_that_follows_the_start_fails_although_the_error_is_small(chains, converged):
    labels = LABELS.copy()
    labels[chains, :, :14] = 1
    found = judged(labels, codes=np.zeros((200, 3), int))
    assert (found.answers["mc_error"] < found.answers["allowed"]).all()
    assert found.converged == converged == (found.answers["nested_r_hat"]["shares"] < 1.05)


def test_an_effect_that_was_asked_for_must_be_known_too():
    """An edge in half of two chains' draws is known well enough, but not its large effect."""
    codes = np.arange(200)[:, None] % 2 * np.ones(3, int)
    graphs = NO_EDGES.copy()
    graphs[:2, :10, :, 0, 1] = True
    assert judged(graphs=graphs, codes=codes).converged
    (asked,) = effect_questions(build(LABELS).table, ("c0", "c1"))
    found = judged(graphs=graphs, codes=codes, settings=SETTINGS | {"effects": [asked.to_json()]})
    assert not found.converged and "the effect of setting c0 to yes rather than no" in found.verdict


def test_one_chain_is_never_called_converged():
    found = judged(LABELS[:1], NO_EDGES[:1])
    assert not any(found.settled.values()) and "not confirmed" in found.verdict


def test_a_pilot_is_never_called_converged():
    found = dm.Fit(
        build(LABELS, NO_EDGES, run=Run.from_json(SETTINGS | {"pilot": True}))
    ).diagnostics()
    assert not found.converged and "during its warm-up" in found.verdict


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 10**7), st.integers(1, 256))
def test_short_chains_never_may_do_more_work_than_long_ones(rows, columns):
    chains = usual_chains(ANSWERS, (rows, columns))
    schedule = make_schedule((rows, columns), None, None, None, None, ANSWERS, chains)
    long = make_schedule((rows, columns), None, None, None, None)
    assert chains in (4, 8, 12, 16) and chains * schedule.max_sweeps <= 4 * long.max_sweeps
    assert 100 <= schedule.num_warmup < schedule.goal <= schedule.max_sweeps


def test_lengths_that_are_given_are_kept():
    schedule = make_schedule((400, 20), 70, None, 5, 900, ANSWERS, 3)
    assert (schedule.num_warmup, schedule.thinning, schedule.max_sweeps) == (70, 5, 900)
