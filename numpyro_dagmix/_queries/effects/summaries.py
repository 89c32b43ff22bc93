"""Posterior summaries of effects, for subjects, clusters and the whole table."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from numpyro_dagmix._queries.counting import cluster_sizes
from numpyro_dagmix._queries.networks.batches import Clusters
from numpyro_dagmix._queries.partition import cross_counts, read_only
from numpyro_dagmix._queries.subgroups import plausible_draws
from numpyro_dagmix._run.posterior import Posterior

QUANTILES = {"median": 0.5, "lower": 0.025, "upper": 0.975}
Summary = dict[str, Float[np.ndarray, " item"]]


class Changes(NamedTuple):
    """An effect in some set of draws and units."""

    value: Float[np.ndarray, "*unit"]  # a difference or a ratio, at drawn tables
    mean: Float[np.ndarray, "*unit"]  # the difference at the mean tables
    path: Bool[np.ndarray, "*unit"]  # whether the treatment is an ancestor of the outcome
    variance: Float[np.ndarray, "*unit"]  # of `mean`, where it was simulated


def contrast(risks: Float[np.ndarray, "*unit 2"], ratio: bool) -> Float[np.ndarray, "*unit"]:
    """The treated risk less the control risk, or divided by it."""
    if not ratio:
        return risks[..., 0] - risks[..., 1]
    # Tables drawn from little more than the prior can round a risk to 0.
    risks = np.maximum(risks, 1e-18)
    return risks[..., 0] / risks[..., 1]


def on_grid(
    posterior: Posterior, clusters: Clusters, values: Shaped[np.ndarray, "network *rest"]
) -> Shaped[np.ndarray, "draw slot *rest"]:
    """The values of some clusters by draw and slot, with zeros for the others."""
    grid = np.zeros(cluster_sizes(posterior).shape + values.shape[1:], values.dtype)
    grid[clusters] = values
    return grid


def table_shares(posterior: Posterior) -> Float[np.ndarray, "draw slot 1"]:
    """How the subjects, or their survey weights, are spread over each draw's clusters."""
    return group_shares(posterior, np.zeros(len(posterior.table.codes), np.int8))


def group_shares(
    posterior: Posterior, group: Int[np.ndarray, " row"]
) -> Float[np.ndarray, "draw slot group"]:
    """`table_shares` for each group. One with no survey weight counts its subjects equally."""

    def compute() -> np.ndarray:
        if (weights := posterior.table.weights) is not None:
            weights = np.where(np.bincount(group, weights)[group] > 0, weights / weights.max(), 1)
        counts = cross_counts(posterior, group, weights)
        return read_only(counts / counts.sum(1, keepdims=True))

    return posterior.remember(("group shares", group.tobytes()), compute)


def in_plausible_draws(
    posterior: Posterior, shares: Float[np.ndarray, "draw slot group"]
) -> Float[np.ndarray, "draw slot group"]:
    """The shares, with none in the draws of a division that is far behind the best."""
    return shares * np.isin(np.arange(len(shares)), plausible_draws(posterior))[:, None, None]


def subjects_mean(posterior: Posterior, values: Shaped[np.ndarray, "draw slot"]) -> float:
    """The clusters' values, averaged over the subjects and the plausible draws."""
    return float(pool(table_shares(posterior), values)[0, plausible_draws(posterior)].mean())


def pool(
    shares: Float[np.ndarray, "draw slot group"], values: Shaped[np.ndarray, "draw slot *rest"]
) -> Float[np.ndarray, "group draw *rest"]:
    """Each group's average of the clusters' values, given its share in each cluster."""
    return np.einsum("dsg,ds...->gd...", shares, values)


def interval(values: Float[np.ndarray, "item draw"]) -> Summary:
    """The median and the central 95%, as `np.quantile` gives them; one sort is much faster."""
    ordered = np.sort(values, axis=1)
    quantiles = {}
    for name, share in QUANTILES.items():
        place = share * (values.shape[1] - 1)
        below, above = ordered[:, int(place)], ordered[:, int(np.ceil(place))]
        quantiles[name] = below + (above - below) * (place % 1)
    return quantiles


def positive(contrasts: Changes, ratio: bool) -> Float[np.ndarray, "*unit"]:
    """1 for a rise in risk. A tie along a directed path is rounding, and counts half."""
    null = float(ratio)
    ties = contrasts.path & (contrasts.value == null)
    return (contrasts.value > null) + np.float32(0.5) * ties


def summarise(contrasts: Changes, ratio: bool) -> Summary:
    """Reduce contrasts of shape (item, draw) over their draws."""
    return {
        "mean": contrasts.mean.mean(1),
        "sd": contrasts.value.std(1),
        **interval(contrasts.value),
        "p_positive": positive(contrasts, ratio).mean(1, dtype=float),
        "p_zero": 1 - contrasts.path.mean(1),
        "mc_error": np.sqrt(contrasts.variance.sum(1)) / contrasts.value.shape[1],
    }


def joined(parts: list[Summary]) -> Summary:
    """The summaries of some items, one after another."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def summarise_mixture(
    contrasts: Changes, weights: Float[np.ndarray, "item component"], ratio: bool
) -> Summary:
    """Reduce contrasts by component, to which each item gives its own weights that sum to 1."""
    order = np.argsort(contrasts.value)
    below = np.cumsum(weights.take(order, axis=1), axis=1)
    spread = weights @ contrasts.value**2 - (weights @ contrasts.value) ** 2
    simulated = contrasts.variance > 0
    return {
        "mean": weights @ contrasts.mean,
        "sd": np.sqrt(np.maximum(spread, 0)),
        **{name: contrasts.value[order[(below >= q).argmax(1)]] for name, q in QUANTILES.items()},
        "p_positive": np.minimum(weights @ positive(contrasts, ratio), 1),
        "p_zero": np.minimum(weights @ ~contrasts.path, 1),
        "mc_error": np.sqrt(weights[:, simulated] ** 2 @ contrasts.variance[simulated]),
    }
