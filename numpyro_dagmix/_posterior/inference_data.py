"""The draws in the container of whichever ArviZ is installed."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from numpyro_dagmix import __version__
from numpyro_dagmix._errors import warn
from numpyro_dagmix._model.draws import TRACES
from numpyro_dagmix._posterior.base import Posterior
from numpyro_dagmix._posterior.diagnostics import import_arviz
from numpyro_dagmix._posterior.likelihood import pointwise_log_likelihood
from numpyro_dagmix._posterior.memory import require_memory
from numpyro_dagmix._posterior.partition import pooled_labels

SAMPLE = ("chain", "draw")
# Unless it is asked for, a log likelihood of more bytes is left out.
DEFAULT_LIKELIHOOD_BYTES = 250 * 10**6
TIE_BREAK = 1e-9


def to_arviz(
    posterior: Posterior,
    effects: Any,
    log_likelihood: bool | None,
    causal_effect: Callable[[str, str], Any],
) -> Any:
    if posterior.settings.get("composed"):
        if log_likelihood:
            raise ValueError(
                "log_likelihood: this fit is one part of a larger model, and the table's terms "
                "alone are not valid for az.loo. Compare such models on held-out rows."
            )
        log_likelihood = False
    include = _includes_likelihood(pooled_labels(posterior).size, log_likelihood)
    stats, table = posterior.draws.stats, posterior.table
    chains, draws = map(np.arange, posterior.draws.labels.shape[:2])
    sample, subjects = {"chain": chains, "draw": draws}, {"subject": _storable(table.index)}
    traces = {name: (SAMPLE, _plottable(trace)) for name, trace in stats.items()}
    groups = {
        "posterior": xr.Dataset({name: traces.pop(name) for name in TRACES}, sample),
        "sample_stats": xr.Dataset(traces, sample),
        "observed_data": xr.Dataset(
            {"rows": (("subject", "column"), table.codes.copy())},
            {**subjects, "column": np.array(table.names, object)},
        ),
    }
    for name, effect in _named_effects(effects, causal_effect).items():
        groups["posterior"] = groups["posterior"].assign(_effect_arrays(name, effect, posterior))
    if include:
        pointwise = (*SAMPLE, "subject"), _without_ties(pointwise_log_likelihood(posterior))
        groups["log_likelihood"] = xr.Dataset({"rows": pointwise}, sample | subjects)
    return from_groups(groups)


def from_groups(groups: dict[str, xr.Dataset]) -> Any:
    """InferenceData, or a DataTree under ArviZ 1."""
    for group in groups.values():
        group.attrs.update(
            inference_library="numpyro_dagmix", inference_library_version=__version__
        )
    az = import_arviz()
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _includes_likelihood(num_values: int, wanted: bool | None) -> bool:
    if wanted not in (None, True, False):
        raise ValueError(f"log_likelihood must be True, False or None; got {wanted!r}.")
    if wanted:
        require_memory(
            8 * num_values,
            "the log likelihood of every row in every draw",
            "Pass log_likelihood=False, and compare models by fit.log_prob on held-out rows.",
        )
    if wanted is None and 8 * num_values > DEFAULT_LIKELIHOOD_BYTES:
        warn(
            f"The log likelihood would take {8 * num_values / 1e9:,.2f} GB, so it is left out and "
            "az.loo will not work. Pass log_likelihood=True for it, or False to avoid this warning."
        )
        return False
    return wanted is None or bool(wanted)


def _plottable(trace: np.ndarray) -> np.ndarray:
    """ArviZ fails on booleans and on constant integers."""
    return trace.astype(int if trace.dtype.kind in "iu" and np.ptp(trace) else float)


def _without_ties(values: np.ndarray) -> Float[np.ndarray, "chain draw row"]:
    """A row can have one likelihood in many draws, and Pareto smoothing fails on tied tails."""
    result = np.random.default_rng(0).uniform(-TIE_BREAK, 0, values.shape)
    result += values
    return result


def _storable(index: pd.Index) -> np.ndarray:
    """The row labels, as text where netCDF has no type for them."""
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufM":
        return index.to_numpy()
    if index.dtype.kind in "iuf" and not index.hasnans:
        return np.array(index.tolist())
    return np.array([str(label) for label in index.tolist()], object)


def _is_pair(value: Any) -> bool:
    named = isinstance(value, tuple | list) and all(isinstance(v, str | int) for v in value)
    return named and len(value) == 2


def _named_effects(effects: Any, causal_effect: Callable[[str, str], Any]) -> dict[str, Any]:
    def resolved(effect: Any) -> Any:
        if _is_pair(effect):
            return causal_effect(*effect)
        if not hasattr(effect, "_average_draws"):
            raise ValueError(
                "effects takes results of fit.causal_effect or (treatment, outcome) pairs: one, "
                f"a list, or a dict that names them; got {effect!r}."
            )
        return effect

    if effects is None:
        return {}
    if isinstance(effects, Mapping):
        names = [f"{name}{suffix}" for name in effects for suffix in ("", "_by_cluster")]
        for name in names:
            if name in (*TRACES, *SAMPLE, "cluster") or "/" in name or names.count(name) > 1:
                raise ValueError(f"effects: the name {name!r} is taken or has a slash. Change it.")
        return {str(name): resolved(effect) for name, effect in effects.items()}
    if not isinstance(effects, tuple | list) or _is_pair(effects):
        effects = [effects]
    if len(effects) == 1:
        return {"effect": resolved(effects[0])}
    return {f"effect_{i}": resolved(effect) for i, effect in enumerate(effects)}


def _effect_arrays(name: str, effect: Any, posterior: Posterior) -> dict[str, xr.DataArray]:
    if effect._posterior is not posterior:
        raise ValueError(f"effects: {name!r} is from another fit. Use this fit's causal_effect.")
    by_cluster = np.array(effect._cluster_draws(), float)
    clusters = {"cluster": np.arange(by_cluster.shape[-1])}
    return {
        name: xr.DataArray(np.array(effect._average_draws(), float), dims=SAMPLE),
        f"{name}_by_cluster": xr.DataArray(by_cluster, clusters, (*SAMPLE, "cluster")),
    }
