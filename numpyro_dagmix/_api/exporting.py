"""`to_arviz` of a fit and of a study. xarray is slow to import, so import this late."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from numpyro_dagmix._api.effect import Effect, draws_of
from numpyro_dagmix._io import arviz
from numpyro_dagmix._io.arviz import SAMPLE
from numpyro_dagmix._model.target import TRACES
from numpyro_dagmix._queries.effects.questions import each_effect, is_pair
from numpyro_dagmix._queries.effects.summaries import table_shares
from numpyro_dagmix._run.posterior import Posterior, posterior_of
from numpyro_dagmix._study import export
from numpyro_dagmix._study.effects.expectations import num_draws
from numpyro_dagmix._study.posterior import StudyPosterior
from numpyro_dagmix._xla.arrays import flat


def to_arviz(
    posterior: Posterior,
    effects: object,
    log_likelihood: bool | None,
    causal_effect: Callable[..., Effect],
    posterior_predictive: bool = False,
    seed: int = 0,
) -> Any:
    """A fit for ArviZ, with the arguments of `Fit.to_arviz`."""
    arrays: dict[str, xr.DataArray] = {}
    for name, effect in _named_effects(effects, causal_effect).items():
        arrays |= _effect_arrays(name, effect, posterior)
    return arviz.fit_to_arviz(posterior, arrays, log_likelihood, posterior_predictive, seed)


def study_to_arviz(study: StudyPosterior, by_subject: bool, log_likelihood: bool | None) -> Any:
    """A study for ArviZ, with the arguments of `Study.to_arviz`."""
    groups = {
        "posterior": export.posterior_variables(study, by_subject),
        "observed_data": export.observed_variables(study),
    }
    num_values = num_draws(study) * int(study.comparison.used.sum())
    if study.comparison.unit is not None:
        if log_likelihood:
            raise ValueError(
                "log_likelihood: the rows of a unit are not independent, and the units' own "
                "effects are not kept, so a study with units has none for az.loo. Leave it out."
            )
    elif arviz.includes_likelihood(num_values, log_likelihood):
        groups["log_likelihood"] = export.likelihood_variables(study)
    return arviz.term_to_arviz(study, study.baseline, groups, export.LABELS)


def _named_effects(effects: object, causal_effect: Callable[..., Effect]) -> dict[str, Effect]:
    def resolved(effect: object) -> Effect:
        if is_pair(effect):
            return causal_effect(*effect)
        if not isinstance(effect, Effect):
            raise ValueError(
                "effects takes results of fit.causal_effect or (treatment, outcome) pairs: one, "
                f"a list, or a dict that names them; got {effect!r}."
            )
        return effect

    if effects is None:
        return {}
    if isinstance(effects, Mapping):
        names = [f"{name}{suffix}" for name in effects for suffix in ("", "_by_subgroup")]
        for name in names:
            taken = name in (*TRACES, *SAMPLE, "subgroup", "subgroup_share", "differs", "column")
            if taken or "/" in name or names.count(name) > 1:
                raise ValueError(f"effects: the name {name!r} is taken or has a slash. Change it.")
        return {str(name): resolved(effect) for name, effect in effects.items()}
    found = list(map(resolved, each_effect(effects)))
    names = ["effect"] if len(found) == 1 else [f"effect_{i}" for i in range(len(found))]
    return dict(zip(names, found, strict=True))


def _effect_arrays(name: str, effect: Effect, posterior: Posterior) -> dict[str, xr.DataArray]:
    """An effect's draws, on average and by subgroup, with NaN in the chains of a rival division."""
    if posterior_of(effect) is not posterior:
        raise ValueError(f"effects: {name!r} is from another fit. Use this fit's causal_effect.")
    draws = draws_of(effect)
    average = draws.traces(table_shares(draws.posterior))[..., 0]
    parts = draws.subgroups.parts_in(draws.posterior)
    in_each = draws.traces(parts)
    in_each[parts.sum(1).reshape(in_each.shape) == 0] = np.nan
    sample = posterior.draws.labels.shape[:2]
    return {
        name: xr.DataArray(_in_shape(average, sample), dims=SAMPLE),
        f"{name}_by_subgroup": xr.DataArray(_in_shape(in_each, sample), dims=(*SAMPLE, "subgroup")),
    }


def _in_shape(draws: np.ndarray, sample: tuple[int, ...]) -> np.ndarray:
    """A further run's draws, evenly thinned or repeated to the fit's chains and draws."""
    if draws.shape[:2] == sample:
        return draws
    count = math.prod(sample)
    return flat(draws)[np.arange(count) * len(flat(draws)) // count].reshape(
        *sample, *draws.shape[2:]
    )
