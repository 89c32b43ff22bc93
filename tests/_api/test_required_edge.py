"""By default an effect comes from graphs that have the edge from its treatment to its outcome."""

import numpy as np
import pandas as pd
import pytest
from built_posteriors import build
from enumeration import LIMIT, TINY, exact_posterior, standard_errors_off

import numpyro_dagmix as dm
from numpyro_dagmix._api import required_edge
from numpyro_dagmix._api.effect import draws_of
from numpyro_dagmix._queries.effects.questions import contrast_question
from numpyro_dagmix._queries.subgroups import subgroup_draws

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")
RUN = {"num_warmup": 100, "num_samples": 500, "num_chains": 2, "progress_bar": False}


@pytest.fixture(scope="module")
def weak():
    """A simulated trial in which 60 of 120 controls recover, and 72 of 120 treated."""
    row = np.arange(240)
    treated, rank = row % 2, row // 2
    recovered = rank < np.where(treated, 72, 60)
    table = pd.DataFrame({"treated": treated, "site": rank % 3, "recovered": recovered.astype(int)})
    randomised = dm.Constraints(exogenous=["treated"])
    return dm.fit(table, constraints=randomised, prior=dm.Prior(concentration=1), **RUN)


def test_the_default_is_the_posterior_with_the_edge_required():
    exact = exact_posterior(TINY, concentration=2.0, keep=lambda g: g[0, 2], effect=(0, 2))
    prior, run = dm.Prior(strength=1, concentration=2), RUN | {"num_samples": 5000}
    fit = dm.fit(TINY, prior=prior, **run)
    assert standard_errors_off(fit.causal_effect("0", "2").draws(), exact.effect) < LIMIT
    averaged = fit.causal_effect("0", "2", optional_edge=True)
    assert standard_errors_off(averaged.draws(), exact.effect) > LIMIT


def test_a_weak_effect_is_not_averaged_away(weak, tmp_path):
    effect = weak.causal_effect("treated", "recovered")
    found = effect.average().iloc[0]
    # The difference in proportions is 0.10, with a standard error of 0.064.
    assert found["lower"] < 0.1 < found["upper"] and found["p_zero"] == 0
    averaged = weak.causal_effect("treated", "recovered", optional_edge=True)
    assert averaged.average()["mean"].item() < found["mean"] / 2
    assert "shrinks" in averaged.warnings[-1] and "shrinks" not in "".join(effect.warnings)
    weak.save(tmp_path / "fit.nc")
    again = dm.load(tmp_path / "fit.nc").causal_effect("treated", "recovered")
    pd.testing.assert_frame_equal(again.average(), effect.average())


def test_every_summary_speaks_of_the_fit_s_own_groups_and_one_run_serves_all(weak):
    effect = weak.causal_effect("treated", "recovered")
    other = weak.causal_effect("treated", "recovered", outcome_level=0)
    assert draws_of(other).posterior is draws_of(effect).posterior
    assert len(effect.by_subgroup()) == len(weak.subgroups())
    means = effect.by_subject()["mean"].groupby(weak.partition().values).mean()
    np.testing.assert_allclose(effect.by_cluster()["mean"], means)
    treated, control = (
        weak.interventional_distribution("recovered", {"treated": arm})["mean"][1] for arm in (1, 0)
    )
    assert treated - control == pytest.approx(effect.average()["mean"].item(), abs=1e-6)
    exported = weak.to_arviz(effects=("treated", "recovered"), log_likelihood=False).posterior
    np.testing.assert_allclose(exported["effect"], effect.draws().mean("subject"), atol=1e-12)


def test_a_further_run_s_clusters_are_matched_to_the_fit_s_subgroups():
    own = subgroup_draws(build(np.broadcast_to(np.repeat([0, 1], [55, 45]), (2, 5, 100))))
    swapped, merged = np.repeat([0, 1], [45, 55]), np.zeros(100, int)
    parts = own.parts_in(build([[swapped, merged]]))
    np.testing.assert_allclose(parts[0, :2], [[0, 1], [1, 0]])
    np.testing.assert_allclose(parts[1, :2], [[1, 1], [0, 0]])


def test_graphs_that_have_the_edge_are_used_as_they_are_and_say_what_is_assumed():
    fit = dm.Fit(build(np.zeros((2, 5, 60), int), np.eye(3, k=1, dtype=bool)))
    effect = fit.causal_effect("c0", "c1")
    assert draws_of(effect).posterior is fit._posterior and effect.direction == "assumed"
    with pytest.raises(ValueError, match="optional_edge must be"):
        fit.causal_effect("c0", "c1", optional_edge="yes")


def test_an_effect_against_the_fit_s_own_arrows_says_so(monkeypatch):
    forward = np.eye(3, k=1, dtype=bool)
    labels, rules = np.zeros((2, 5, 60), int), dm.Constraints(required=[("c1", "c0")])
    monkeypatch.setattr(
        required_edge, "repeat", lambda *_: build(labels, forward.T, constraints=rules)
    )
    effect = dm.Fit(build(labels, forward)).causal_effect("c1", "c0")
    assert any("have the reverse with probability 100%" in text for text in effect.warnings)


@pytest.mark.parametrize(
    ("given", "required"),
    [
        ({}, [("c0", "c2"), ("c1", "c2")]),
        ({"forbidden": [("c0", "c2")]}, [("c1", "c2")]),
        ({"required": [("c2", "c1")]}, [("c2", "c1"), ("c0", "c2")]),
        ({"required": [("c1", "c2")]}, [("c1", "c2"), ("c0", "c2")]),
        ({"max_parents": 0}, []),
    ],
)
def test_only_edges_that_the_constraints_leave_possible_are_required(given, required):
    table = build(np.zeros((1, 1, 20), int)).table
    question = contrast_question(table, ["c0", "c1"], "c2")
    found = required_edge.with_required_edges(dm.Constraints(**given), table, [question])
    assert list(found.required) == required
