"""The draws in the container of whichever ArviZ is installed."""

import math
import warnings
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from numpyro_dagmix import __version__
from numpyro_dagmix._convergence.diagnostics import SITE_TRACE
from numpyro_dagmix._errors import warn, whole_number
from numpyro_dagmix._model.target import TRACES
from numpyro_dagmix._numpyro.sites import by_subgroup, model_of, slot_axes
from numpyro_dagmix._numpyro.slots import site_log_likelihoods
from numpyro_dagmix._queries.divisions import divisions
from numpyro_dagmix._queries.partition import pooled_labels
from numpyro_dagmix._queries.prediction import pointwise_log_likelihood, replicate_table
from numpyro_dagmix._queries.subgroups import subgroup_draws
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._run.search import chain_groups
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._xla.arrays import Variables, require_memory

SAMPLE = ("chain", "draw")
# Unless it is asked for, a log likelihood of more bytes is left out.
DEFAULT_LIKELIHOOD_BYTES = 250 * 10**6
TIE_BREAK = 1e-9


def import_arviz() -> ModuleType:
    """ArviZ is slow to import, and 0.23 then announces its next release."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        try:
            import arviz
        except FileNotFoundError:  # processes race to record the day of that announcement
            import arviz
    return arviz


def _observed_rows(table: Table) -> xr.Dataset:
    cells = {"subject": storable(table.index), "column": np.array(table.names, object)}
    return xr.Dataset({"rows": (tuple(cells), table.codes.copy())}, cells)


def _mixture_groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    """What every export has: the traces, the sampler's statistics and the table."""
    stats, table = posterior.draws.stats, posterior.table
    chains, draws = map(np.arange, posterior.draws.labels.shape[:2])
    sample = {"chain": chains, "draw": draws}
    traces = {
        name: (SAMPLE, trace.copy() if name == "diverging" else plottable(trace))
        for name, trace in stats.items()
        if not name.startswith(SITE_TRACE)
    }
    found = xr.Dataset({name: traces.pop(name) for name in TRACES}, sample)
    if (shared := posterior.draws.shared) is not None:
        found["differs"] = (*SAMPLE, "column"), shared.differs.astype(float)
        found.coords["column"] = np.array(table.names, object)
    return {
        "posterior": found,
        "sample_stats": xr.Dataset(traces, sample),
        "observed_data": _observed_rows(table),
    }


def fit_to_arviz(
    posterior: Posterior,
    effects: Mapping[str, xr.DataArray],
    log_likelihood: bool | None,
    posterior_predictive: bool = False,
    seed: int = 0,
) -> Any:
    """A fit for ArviZ, with the variables of its effects and the arguments of `Fit.to_arviz`."""
    if posterior_predictive not in (True, False):
        raise ValueError(
            f"posterior_predictive must be True or False; got {posterior_predictive!r}."
        )
    seed, num_values = whole_number(seed, "seed", 0), pooled_labels(posterior).size
    groups = _mixture_groups(posterior)
    sample, cells = dict(groups["posterior"].coords), dict(groups["observed_data"].coords)
    _add_subgroups(groups, posterior)
    groups["posterior"] = groups["posterior"].assign(effects)
    if posterior_predictive:
        replicates = (*SAMPLE, "subject", "column"), replicate_table(posterior, seed)
        groups["posterior_predictive"] = xr.Dataset({"rows": replicates}, sample | cells)
    if posterior.run.composed:
        _add_sites(groups, posterior, log_likelihood, seed)
    elif posterior.run.with_term:
        if log_likelihood:
            raise ValueError(
                "log_likelihood: the outcome helped to place the rows of this mixture, so their "
                "terms alone are not valid for az.loo. Use study.to_arviz()."
            )
    elif includes_likelihood(num_values, log_likelihood):
        pointwise = (*SAMPLE, "subject"), _without_ties(pointwise_log_likelihood(posterior))
        groups["log_likelihood"] = xr.Dataset(
            {"rows": pointwise}, sample | {"subject": cells["subject"]}
        )
    return from_groups(groups)


def _add_subgroups(groups: dict[str, xr.Dataset], posterior: Posterior) -> None:
    """The subgroups' shares, which are NaN in a rival division, and each short chain's group."""
    own = subgroup_draws(posterior).shares.means
    shares = np.full((len(posterior.draws.labels), *own.shape[1:]), np.nan)
    shares[divisions(posterior)[0].chains] = own
    groups["posterior"]["subgroup_share"] = (*SAMPLE, "subgroup"), shares
    groups["posterior"].coords["subgroup"] = np.arange(shares.shape[-1])
    for name in ("posterior", "sample_stats") if posterior.run.short_chains else ():
        groups[name].coords["chain_group"] = "chain", chain_groups(len(shares))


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


def _add_sites(
    groups: dict[str, xr.Dataset], posterior: Posterior, log_likelihood: bool | None, seed: int
) -> None:
    """Those of the user's model. The table's own terms alone would not be valid for az.loo."""
    if (model := model_of(posterior)) is None:
        message = (
            "This fit is one part of a larger model, whose sites it has not kept, so it has no "
            "log_likelihood. Collect every site, and call to_arviz before saving the fit."
        )
        if log_likelihood:
            raise ValueError(message)
        if log_likelihood is None or "posterior_predictive" in groups:
            warn(message)
        return
    if model.lost_divergences:
        warn(
            "NUTS's divergences were not kept, so ArviZ cannot show them. Add "
            f"{', '.join(map(repr, model.lost_divergences))} to the run's extra_fields."
        )

    names = _names_without_slashes([*model.samples, *model.term_shapes])

    def add(group: str, sites: dict[str, np.ndarray], leading: tuple[str, ...]) -> None:
        arrays = {
            names[name]: _site_array(names[name], values, leading, model.plates.get(name, ()))
            for name, values in sites.items()
        }
        _add_users_arrays(groups, group, arrays)

    sites = {name: draws for name, draws in model.samples.items() if name != model.model.site}
    add("posterior", {name: plottable(draws) for name, draws in sites.items()}, SAMPLE)
    subgroups, leading = subgroup_draws(posterior), (*SAMPLE, "subgroup")
    parts = subgroups.parts_in(posterior)
    for name, axis in slot_axes(model).items():
        values = subgroups.by_chain(by_subgroup(subgroups, parts, name))
        others = np.delete(np.array(model.plates[name], object), axis).tolist()
        if not {label := f"{names[name]}_by_subgroup", "subgroup"} & {*names.values()}:
            groups["posterior"][label] = _site_array(label, values, leading, others)
    add("observed_data", model.observations, ())
    if "posterior_predictive" in groups:
        add("posterior_predictive", model.replicate(seed), SAMPLE)
    num_terms = sum(map(math.prod, model.term_shapes.values()))
    if log_likelihood and not num_terms:
        raise ValueError("log_likelihood: the model has no observed site. Leave it out.")
    if includes_likelihood(len(pooled_labels(posterior)) * num_terms, log_likelihood) and num_terms:
        found = site_log_likelihoods(posterior, model)
        add("log_likelihood", {name: _without_ties(each) for name, each in found.items()}, SAMPLE)


def _names_without_slashes(sites: list[str]) -> dict[str, str]:
    """Each site's name for ArviZ. `handlers.scope` writes slashes, which netCDF reads as paths."""
    names = {site: site.replace("/", ".") for site in sites}
    for site, name in names.items():
        if name != site and list(names.values()).count(name) > 1:
            raise ValueError(
                f"ArviZ cannot hold the slash in the site {site!r}, and {name!r} would name two "
                "sites. Rename one of them in the model."
            )
    return names


def _add_users_arrays(
    groups: dict[str, xr.Dataset], group: str, arrays: dict[str, xr.DataArray]
) -> None:
    """Add arrays to a group. The user's names come first, so ours give way."""
    ours = groups.get(group, xr.Dataset())
    taken = {*arrays, *(dim for array in arrays.values() for dim in array.dims)} - {*SAMPLE}
    ours = ours.rename({name: f"mixture_{name}" for name in taken if name in ours.variables})
    groups[group] = ours.assign(arrays)


def _site_array(
    name: str, values: np.ndarray, leading: tuple[str, ...], plates: Sequence[str | None]
) -> xr.DataArray:
    """With its plates' names for the site's axes, or else ArviZ's own."""
    dims = [*leading, *(f"{name}_dim_{axis}" for axis in range(values.ndim - len(leading)))]
    # A log likelihood lacks the axes of a site's event, which come last.
    for axis, plate in zip(range(len(leading), values.ndim), plates, strict=False):
        if plate is not None and plate not in (*SAMPLE, "subgroup"):
            dims[axis] = plate.replace("/", ".")
    return xr.DataArray(np.array(values), list(map(np.arange, values.shape)), dims)


def includes_likelihood(num_values: int, wanted: bool | None) -> bool:
    """Whether to export a log likelihood of so many values, given `log_likelihood=`."""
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


def plottable(trace: np.ndarray) -> np.ndarray:
    """ArviZ fails on booleans and on constant integers."""
    return trace.astype(int if trace.dtype.kind in "iu" and trace.size and np.ptp(trace) else float)


def _without_ties(values: np.ndarray) -> Float[np.ndarray, "chain draw ..."]:
    """A row can have one likelihood in many draws, and Pareto smoothing fails on tied tails."""
    result = np.random.default_rng(0).uniform(-TIE_BREAK, 0, values.shape)
    result += values
    return result


def storable(index: pd.Index) -> np.ndarray:
    """The row labels, as text where netCDF has no type for them."""
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufM":
        return index.to_numpy()
    if index.dtype.kind in "iuf" and not index.hasnans:
        return np.array(index.tolist())
    return np.array([str(label) for label in index.tolist()], object)


def term_to_arviz(
    posterior: Posterior,
    table: Table,
    export: Mapping[str, Variables],
    labels: Mapping[str, Sequence[str]],
) -> Any:
    """A mixture's traces, with the variables of its term before them.

    Args:
        posterior: The mixture.
        table: The table that was observed, whose rows label the dimension "subject".
        export: The term's variables, by group. A "log_likelihood" has a variable "rows", with
            the positions of the subjects that it is of.
        labels: Those of the term's own dimensions. Any other is numbered.
    """
    groups = _mixture_groups(posterior) | {"observed_data": _observed_rows(table)}
    subjects = storable(table.index)
    for name, variables in export.items():
        own = xr.Dataset({key: (dims, np.array(each)) for key, (dims, each) in variables.items()})
        known = {**labels, "subject": subjects}
        if name == "log_likelihood":
            known["subject"], own = subjects[own["rows"]], own.drop_vars("rows")
            own = own.map(lambda each: each.copy(data=_without_ties(each.to_numpy())))
        own = own.assign_coords({d: known.get(str(d), np.arange(n)) for d, n in own.sizes.items()})
        groups[name] = own.merge(groups[name]) if name in groups else own
    return from_groups(groups)
