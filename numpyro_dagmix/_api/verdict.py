"""The verdict on a run: which criteria it is held to, and what to warn of."""

from numpyro_dagmix._convergence import rule
from numpyro_dagmix._convergence.answers import Answers
from numpyro_dagmix._convergence.diagnostics import Diagnostics
from numpyro_dagmix._convergence.traces import Traces
from numpyro_dagmix._errors import ConvergenceWarning, warn
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._study.convergence import Effects
from numpyro_dagmix._study.posterior import StudyPosterior


def criteria_of(posterior: Posterior) -> rule.Criteria:
    """What a run is held to."""
    if isinstance(posterior, StudyPosterior):
        return Effects(posterior)
    return Answers(posterior) if posterior.run.short_chains else Traces(posterior)


def diagnose(posterior: Posterior) -> Diagnostics:
    """The verdict on every question. Callers copy what they hand to users."""
    return rule.diagnostics(criteria_of(posterior))


def length_needed(posterior: Posterior) -> float:
    """How many times as long the draws must be for what the run waits for. Up to 1 is a pass."""
    criteria = criteria_of(posterior)
    return rule.length_needed(criteria, criteria.awaited)


def warn_of(posterior: Posterior) -> None:
    """Warn of the caps that bound, of what the criteria noticed, and of a failure to converge."""
    criteria = criteria_of(posterior)
    for message in *posterior.warnings, *criteria.warnings():
        warn(message)
    if not rule.is_settled(criteria, criteria.awaited):
        warn(rule.in_words(criteria), ConvergenceWarning)
