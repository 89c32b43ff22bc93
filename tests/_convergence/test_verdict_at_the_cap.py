"""A run that reaches its cap has converged only if its stopping rule would have stopped it."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from built_posteriors import build, noisy_labels

import numpyro_dagmix as dm
from numpyro_dagmix._api.verdict import length_needed, warn_of
from numpyro_dagmix._io.checkpoints import extended
from numpyro_dagmix._model.target import TRACES
from numpyro_dagmix._run.schedule import after_check
from numpyro_dagmix._run.settings import Run

SHAPE = (4, 300)
LABELS = noisy_labels(np.repeat([0, 1], 20), SHAPE, noise=0.02, clusters=2)
STEADY = np.random.default_rng(0).normal(size=SHAPE)
BRIEF_VISIT = STEADY.copy()
BRIEF_VISIT[0, 140:160] += 6  # passes R-hat and the bulk ESS, but not the tail ESS
AT_CAP = {"num_warmup": 100, "goal": 400, "sweeps": 400, "max_sweeps": 400}


def at_cap(until, entropy, decided_at):
    stats = {name: np.ones(SHAPE) for name in TRACES} | {"entropy": entropy}
    run = Run.from_json(AT_CAP | {"until": until, "decided_at": decided_at, "call": AT_CAP})
    return build(LABELS, np.zeros((3, 3), bool), stats=stats, run=run)


@pytest.mark.parametrize("until", ["answers", "all", "subgroups", "graphs", "predictions"])
@pytest.mark.parametrize("visit", [False, True])
@pytest.mark.parametrize("decided_at", [None, 100])
def test_the_verdict_is_that_of_the_stopping_rule(until, visit, decided_at):
    posterior = at_cap(until, BRIEF_VISIT if visit else STEADY, decided_at)
    with_room = replace(posterior.run.schedule, max_sweeps=10_000)
    stops = after_check(with_room, length_needed(posterior), 2000) is None
    assert stops == (decided_at is not None and not (visit and until in ("all", "subgroups")))

    found = dm.Fit(posterior).diagnostics()
    assert found.settled.get(until, found.converged) == stops
    assert found.converged == (stops and (until == "answers" or not visit))
    assert found.verdict.startswith("Converged") == found.converged
    with warnings.catch_warnings(record=True, action="always") as raised:
        warn_of(posterior)
    assert [each.category for each in raised] == [dm.ConvergenceWarning] * (not stops)


@pytest.mark.parametrize(
    ("until", "entropy", "decided_at", "words"),
    [
        ("all", BRIEF_VISIT, 100, "Not converged: entropy has"),
        ("graphs", BRIEF_VISIT, 100, "The graphs have settled, as was asked, but"),
        ("answers", STEADY, None, "Convergence is not confirmed: the draws pass after 400 sweeps"),
    ],
)
def test_the_verdict_says_what_the_rule_lacked(until, entropy, decided_at, words):
    assert dm.Fit(at_cap(until, entropy, decided_at)).diagnostics().verdict.startswith(words)


@pytest.mark.parametrize(("entropy", "converged"), [(STEADY, True), (BRIEF_VISIT, False)])
def test_more_draws_confirm_a_pass_but_do_not_lift_the_check_of_tails(entropy, converged):
    assert dm.Fit(extended(at_cap("all", entropy, None), None)).diagnostics().converged == converged
