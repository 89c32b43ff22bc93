"""The sites of a composed model: the names of their axes, and their values by subgroup."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from numpyro_dagmix._errors import suggestion
from numpyro_dagmix._numpyro.slots import SLOT_NUMBERS, ComposedPosterior
from numpyro_dagmix._queries.effects.summaries import interval
from numpyro_dagmix._queries.monte_carlo import Averages, comparable
from numpyro_dagmix._queries.subgroups import SubgroupDraws, subgroup_draws
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import flat

if TYPE_CHECKING:
    from numpyro_dagmix._numpyro.row_terms import ComposedModel


def model_of(posterior: Posterior) -> ComposedModel | None:
    """The user's model with the draws of its sites, if the posterior has kept one."""
    return posterior.model if isinstance(posterior, ComposedPosterior) else None


def slot_axes(model: ComposedModel) -> dict[str, int]:
    """The sites that have a value for each slot, each with that axis, counted from the end."""
    found = {}
    for name, draws in model.samples.items():
        axes = [axis for axis in range(2 - draws.ndim, 0) if draws.shape[axis] == model.num_slots]
        if len(axes) == 1 and name != model.model.site:
            found[name] = axes[0]
    return found


def by_subgroup(
    subgroups: SubgroupDraws, parts: Float[np.ndarray, "draw slot subgroup"], name: str
) -> Float[np.ndarray, "draw subgroup *rest"]:
    """A site's value in each subgroup: that of its slot, or the mean over its `parts`."""
    posterior = subgroups.posterior
    if (model := model_of(posterior)) is None:
        raise ValueError(
            "site needs the sites of a model run with dm.ComposedGibbs, and this fit has none. "
            "Call dm.Fit.from_mcmc on a run that collected every site; a saved fit keeps none."
        )
    if name not in (axes := slot_axes(model)):
        raise ValueError(
            f"name: there is no site {name!r} with one axis over the {model.num_slots} slots. "
            + (suggestion(name, axes) if axes else "Put its parameters in a plate of that size.")
        )
    values = np.moveaxis(flat(model.samples[name]), axes[name], 1)
    by_cluster = values[np.arange(len(values))[:, None], flat(posterior.state[SLOT_NUMBERS])]
    return np.einsum("dsg,ds...->dg...", parts, by_cluster.astype(float))


def traces(posterior: Posterior) -> dict[str, Float[np.ndarray, "chain draw"]]:
    """What the verdict judges of the latent sites. Those of the slots count in each subgroup.

    Of a site with many values, it is the one on which the chains differ most.
    """
    if (model := model_of(posterior)) is None:
        return {}
    subgroups, of_slots = subgroup_draws(posterior), slot_axes(model)
    found: dict[str, np.ndarray] = {}
    parts = subgroups.parts_in(posterior)
    for name in model.latent:
        if name in of_slots:
            values = subgroups.by_chain(by_subgroup(subgroups, parts, name))
            for number in range(subgroups.count):
                found |= _least_mixed(name, values[:, :, number], f"subgroup {number}")
        elif name != model.model.site:
            found |= _least_mixed(name, model.samples[name].astype(float))
    return found


def _least_mixed(
    name: str, values: Float[np.ndarray, "chain draw *rest"], *within: str
) -> dict[str, Float[np.ndarray, "chain draw"]]:
    """The value whose halves of chains differ most, as split R-hat measures, under its name."""
    if not values.size or values.shape[1] < 2:
        return {}
    halves = np.concatenate([comparable(chain[None]) for chain in values])
    between = halves.mean(1).var(0) / np.maximum(halves.var(1).mean(0), 1e-30)
    worst = np.unravel_index(between.argmax(), between.shape)
    places = ", ".join([*within, *map(str, worst)])
    return {f"{name}[{places}]" if places else name: values[:, :, *worst]}


def summary(subgroups: SubgroupDraws, name: str) -> pd.DataFrame:
    """The table that `Subgroups.site` describes."""
    values, frames = by_subgroup(subgroups, subgroups.parts(), name), []
    items, by_chain = values.reshape(*values.shape[:2], -1), subgroups.by_chain
    errors = Averages.of_draws(by_chain(items), held=by_chain(subgroups.held[..., None])).error
    for subgroup, held in enumerate(subgroups.held.T):
        own = items[held, subgroup].T
        found = {"mean": own.mean(1), "sd": own.std(1), **interval(own)}
        frames.append(pd.DataFrame(found).drop(columns="median").assign(mc_error=errors[subgroup]))
    names = ["subgroup", *(f"dim_{axis}" for axis in range(values.ndim - 2))]
    index = pd.MultiIndex.from_product(list(map(range, values.shape[1:])), names=names)
    return pd.concat(frames).set_axis(index if len(names) > 1 else index.get_level_values(0))
