"""A study's draws in the container of whichever ArviZ is installed."""

from typing import Any

import numpy as np
import xarray as xr

from numpyro_dagmix._effects.study.convergence import average_traces
from numpyro_dagmix._effects.study.posterior import StudyPosterior
from numpyro_dagmix._effects.study.subjects import cluster_draws, fitted_draws
from numpyro_dagmix._io import fit_arviz
from numpyro_dagmix._io.fit_arviz import SAMPLE, plottable, storable
from numpyro_dagmix._model.draws import TRACES
from numpyro_dagmix._model.outcome_prior import GLOBAL_SCALES


def to_arviz(study: StudyPosterior, by_subject: bool) -> Any:
    draws, comparison, table = study.draws, study.comparison, study.mixture.table
    shape = draws.noise.shape[:2]

    def by_chain(values: np.ndarray) -> np.ndarray:
        return values.T.reshape(*shape, -1).astype(float)

    sample = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    subjects = {"subject": storable(table.index)}
    stats = {name: (SAMPLE, plottable(trace)) for name, trace in study.mixture.draws.stats.items()}
    posterior: dict[str, Any] = {k: (SAMPLE, trace) for k, trace in average_traces(study).items()}
    by_cluster = by_chain(cluster_draws(study))
    posterior["effect_by_cluster"] = (*SAMPLE, "cluster"), by_cluster
    posterior["scale"] = (*SAMPLE, "term"), draws.scales.astype(float)
    coords = sample | {"cluster": np.arange(by_cluster.shape[-1]), "term": list(GLOBAL_SCALES)}
    if comparison.outcome_type == "numeric":
        posterior["noise_sd"] = (*SAMPLE, "arm"), draws.noise * np.diff(comparison.scores)
        coords["arm"] = ["control", "treated"]
    if by_subject:
        posterior["effect_by_subject"] = (*SAMPLE, "subject"), by_chain(fitted_draws(study).effects)
        coords |= subjects
    posterior |= {name: stats.pop(name) for name in TRACES}
    observed = {
        "rows": (("subject", "column"), table.codes.copy()),
        "treated": ("subject", comparison.arm.copy()),
        "outcome": ("subject", comparison.observed.copy()),
    }
    return fit_arviz.from_groups(
        {
            "posterior": xr.Dataset(posterior, coords),
            "sample_stats": xr.Dataset(stats, sample),
            "observed_data": xr.Dataset(
                observed, subjects | {"column": np.array(table.names, object)}
            ),
        }
    )
