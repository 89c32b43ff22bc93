"""A study's variables for ArviZ, as plain arrays with the names of their dimensions."""

import numpy as np

from numpyro_dagmix._queries.subgroups import subgroup_draws
from numpyro_dagmix._study.effects.expectations import log_likelihoods
from numpyro_dagmix._study.effects.regression import average_traces, effect_draws, fitted_draws
from numpyro_dagmix._study.posterior import StudyPosterior
from numpyro_dagmix._study.regression.outcome_prior import GLOBAL_SCALES
from numpyro_dagmix._xla.arrays import Variables

SAMPLE = ("chain", "draw")
LABELS = {
    "term": list(GLOBAL_SCALES),
    "arm": ["control", "treated"],
    "part": ["intercept", "effect"],
}


def _by_chain(study: StudyPosterior, values: np.ndarray, dim: str) -> tuple[tuple, np.ndarray]:
    """A variable of the draws of all chains, which has one dimension besides."""
    return (*SAMPLE, dim), values.reshape(*study.draws.labels.shape[:2], -1).astype(float)


def posterior_variables(study: StudyPosterior, by_subject: bool) -> Variables:
    """The effects, and the scales of the regression."""
    draws, comparison = study.outcome_draws, study.comparison
    found: Variables = {name: (SAMPLE, trace) for name, trace in average_traces(study).items()}
    by_subgroup = np.where(subgroup_draws(study).held, effect_draws(study), np.nan)
    found["effect_by_subgroup"] = _by_chain(study, by_subgroup, "subgroup")
    found["scale"] = _by_chain(study, draws.scales, "term")
    found |= comparison.posterior_variables(draws.noise)
    if draws.unit_sd is not None:
        found["unit_sd"] = _by_chain(study, draws.unit_sd * comparison.latent_unit, "part")
    if by_subject:
        found["effect_by_subject"] = _by_chain(study, fitted_draws(study).effects.T, "subject")
    return found


def observed_variables(study: StudyPosterior) -> Variables:
    """Each row's arm, outcome and any unit."""
    comparison = study.comparison
    found = {"treated": comparison.arm, **comparison.observed_variables()}
    if comparison.unit is not None:
        found["unit"] = comparison.unit
    return {name: (("subject",), values) for name, values in found.items()}


def likelihood_variables(study: StudyPosterior) -> Variables:
    """The log likelihood of each outcome that was used, and the positions of those rows."""
    rows = np.flatnonzero(study.comparison.used.any(0))
    terms = _by_chain(study, log_likelihoods(study, rows), "subject")
    return {"outcome": terms, "rows": (("subject",), rows)}
