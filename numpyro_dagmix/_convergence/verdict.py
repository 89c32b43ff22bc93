"""The verdict on a run: which criteria it is held to, and what to warn of."""

from dataclasses import replace
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np

from numpyro_dagmix._convergence import rule
from numpyro_dagmix._convergence.answers import Answers
from numpyro_dagmix._convergence.diagnostics import Diagnostics
from numpyro_dagmix._convergence.traces import Traces
from numpyro_dagmix._errors import ConvergenceWarning, warn
from numpyro_dagmix._mcmc.hyperparameters import TUNED_RANGE
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._words import keyword

P = TypeVar("P", bound=Posterior)
NOTABLE_CAP_RATE = 1e-3


@runtime_checkable
class BringsCriteria(Protocol):
    """A posterior whose run waits for quantities of its own."""

    def criteria(self) -> rule.Criteria: ...


def criteria_of(posterior: Posterior) -> rule.Criteria:
    """What a run is held to."""
    if isinstance(posterior, BringsCriteria):
        return posterior.criteria()
    return Answers(posterior) if posterior.run.short_chains else Traces(posterior)


def diagnose(posterior: Posterior) -> Diagnostics:
    """The verdict on every question. Callers copy what they hand to users."""
    return rule.diagnostics(criteria_of(posterior))


def length_needed(posterior: Posterior) -> float:
    """How many times as long the draws must be for what the run waits for. Up to 1 is a pass."""
    criteria = criteria_of(posterior)
    return rule.length_needed(criteria, criteria.awaited)


def with_caps(posterior: P) -> P:
    """The posterior with a warning recorded for each cap that bound in its run."""
    found, stats = [], posterior.draws.stats
    rate = stats["table_cap_rate"][~np.isnan(stats["table_cap_rate"])]
    if rate.size and rate.mean() > NOTABLE_CAP_RATE:
        found.append(
            f"{rate.mean():.1%} of the proposed changes to graphs were refused because a column's "
            f"table would pass {MAX_TABLE_CELLS:,} cells, so the model leaves such graphs out. If "
            f"they could matter, merge rare levels; if not, set {keyword('max_parents')}."
        )
    tuned = stats["strength"] if posterior.prior.strength == "tuned" else np.zeros(0)
    if ((tuned < 1.05 * TUNED_RANGE[0]) | (tuned > 0.95 * TUNED_RANGE[1])).any():
        found.append(
            f"The tuned strength stopped at {tuned.mean():.3g}, the edge of its range: the table "
            f"does not determine it. Use {keyword('strength', 'learned', of='Prior')}."
        )
    if posterior.run.slots_full:
        found.append(
            f"The clusters filled all {posterior.state['parents'].shape[1]} slots, so partitions "
            "with more clusters were left out. Raise num_slots if it can be, or choose a prior "
            "with a lower concentration."
        )
    return replace(posterior, warnings=tuple(found)).with_answers_of(posterior)


def warn_of(posterior: Posterior) -> None:
    """Warn of the caps that bound, of what the criteria noticed, and of a failure to converge."""
    criteria = criteria_of(posterior)
    for message in *posterior.warnings, *criteria.warnings():
        warn(message)
    if not rule.is_settled(criteria, criteria.awaited):
        warn(rule.in_words(criteria), ConvergenceWarning)
