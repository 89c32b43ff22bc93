"""Whether some clusters only follow the shape of one population's numbers.

Normal laws with straight lines need several clusters to follow a curve, skewed noise or a common
factor (Bauer and Curran 2003). So the clusters are set against one smooth network, on the numeric
columns that differ and their parents. Each side takes the best of three scales.
"""

from collections.abc import Iterator
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import logsumexp

from numpyro_dagmix._model.graphs import unpack
from numpyro_dagmix._nodes.scales import is_numeric, scales_by_place
from numpyro_dagmix._queries.observed import fitted_rows
from numpyro_dagmix._queries.smooth_network import Matrix, SmoothNetwork, left_out_errors
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._run.search import DECISIVE
from numpyro_dagmix._xla.arrays import evenly_spaced, flat, ramp

MOST_ROWS, MOST_COLUMNS, SCORED_DRAWS = 1000, 20, 5
LEAST_ROWS, LEAST_IN_A_CLUSTER = 50, 5
LIKELY_PARENT = 0.3  # low enough for an edge whose direction is open
# One categorical column that differs may only lean on the numbers, but more can mark classes.
MOST_CATEGORICAL = 1


class _Sample(NamedTuple):
    """The complete rows and the columns on which the two sides are scored."""

    rows: Int[np.ndarray, " row"]
    numbers: Int[np.ndarray, " number"]
    given: Matrix  # an indicator for each level of the categorical columns
    given_columns: Int[np.ndarray, " indicator"]
    strata: Int[np.ndarray, " row"]  # the level of a categorical column that differs, or else 0


def follows_a_shape(
    posterior: Posterior, differing: Bool[np.ndarray, " column"], rows: Bool[np.ndarray, " row"]
) -> bool:
    """Whether one smooth network predicts these rows decisively better than their clusters do."""
    numeric = is_numeric(posterior.table)
    if (differing & ~numeric).sum() > MOST_CATEGORICAL or not (differing & numeric).any():
        return False
    sample = _sample(posterior, differing, rows)
    if len(sample.rows) < LEAST_ROWS:
        return False
    count = len(flat(posterior.draws.labels))
    networks, of_clusters = [], -np.inf
    for values, log_jacobian in _on_each_scale(posterior, sample):
        spreads = values.std(0)
        network = SmoothNetwork((values - values.mean(0)) / spreads, sample.given)
        offset = log_jacobian - len(values) * np.log(spreads).sum()
        draws = range(count)[evenly_spaced(count, SCORED_DRAWS)]
        scores = [_mixture_score(posterior, draw, sample, network) for draw in draws]
        of_clusters = max(of_clusters, offset + float(np.median(scores)))
        networks.append((network, offset))
    return any(network.score + offset > of_clusters + DECISIVE for network, offset in networks)


def _sample(
    posterior: Posterior, differing: Bool[np.ndarray, " column"], rows: Bool[np.ndarray, " row"]
) -> _Sample:
    table, shared, numeric = posterior.table, posterior.draws.shared, is_numeric(posterior.table)
    assert shared is not None
    graphs = flat(shared.graph)
    into = unpack(graphs[evenly_spaced(len(graphs), 40)])[:, :, differing & numeric].any(2).mean(0)
    parents = np.flatnonzero((into > LIKELY_PARENT) & ~differing)
    columns = np.concatenate([np.flatnonzero(differing), parents])[:MOST_COLUMNS]
    complete = np.flatnonzero(rows & (table.codes[:, columns] >= 0).all(1))
    chosen = np.random.default_rng(0).permutation(complete)[:MOST_ROWS]
    codes, categorical = table.codes[chosen], columns[~numeric[columns]]
    levels = np.array(table.num_levels)[categorical]
    owners = np.repeat(categorical, levels)
    given = codes[:, owners] == ramp(levels)
    strata = codes[:, categorical[differing[categorical]]].sum(1)
    return _Sample(chosen, columns[numeric[columns]], given.astype(float), owners, strata)


def _on_each_scale(posterior: Posterior, sample: _Sample) -> Iterator[tuple[Matrix, float]]:
    """The numbers as scores, in their own units and as logs, each with its log Jacobian."""
    scores = fitted_rows(posterior).scores[np.ix_(sample.rows, sample.numbers)]
    scales = [scales_by_place(posterior.table)[column] for column in sample.numbers]
    values = np.column_stack(
        [scale.to_value(own) for scale, own in zip(scales, scores.T, strict=True)]
    )
    slopes = sum(scale.log_slope(own).sum() for scale, own in zip(scales, values.T, strict=True))
    # The knots were fitted to these rows, so each costs a nat, as in Akaike's criterion.
    knots = sum(len(scale.values) - 2 for scale in scales)
    yield scores, slopes - knots
    if knots:
        yield values, 0.0
    if (values > 0).all():
        yield np.log(values), -np.log(values).sum()


def _mixture_score(
    posterior: Posterior, draw: int, sample: _Sample, network: SmoothNetwork
) -> float:
    """The score of one draw's clusters. A shared column is scored as the smooth network does it."""
    draws, shared = posterior.draws, posterior.draws.shared
    assert shared is not None
    graph, differs = unpack(flat(shared.graph)[draw]), flat(shared.differs)[draw, sample.numbers]
    parents = {child: np.flatnonzero(own).tolist() for child, own in enumerate(graph.T)}
    ranks = np.argsort(list(TopologicalSorter(parents).static_order()))
    order = np.argsort(ranks[sample.numbers]).tolist()
    of_shared = sum(
        network.family_scores(child, order[:place])[1]
        for place, child in enumerate(order)
        if not differs[child]
    )
    labels, graphs = flat(draws.labels)[draw, sample.rows], unpack(flat(draws.parents)[draw])
    joints = [
        _cluster_densities(sample, network.standard, differs, graphs[slot], labels == slot)
        for slot in np.flatnonzero(np.bincount(labels) >= LEAST_IN_A_CLUSTER)
    ]
    return of_shared + float(logsumexp(joints, 0).sum())


def _cluster_densities(
    sample: _Sample,
    standard: Matrix,
    differs: Bool[np.ndarray, " number"],
    graph: Bool[np.ndarray, "parent child"],
    members: Bool[np.ndarray, " row"],
) -> Float[np.ndarray, " row"]:
    """Each row's log density of being in a cluster with its numbers, fitted to the other rows."""
    in_stratum = np.bincount(sample.strata, members)[sample.strata] - members
    total = np.log((in_stratum + 0.5) / (np.bincount(sample.strata)[sample.strata] + 0.5))
    for child in np.flatnonzero(differs):
        parents = graph[:, sample.numbers[child]]
        terms = sample.given[:, parents[sample.given_columns]], standard[:, parents[sample.numbers]]
        errors = left_out_errors(standard[:, child], np.column_stack(terms), members)
        variance = np.mean(errors[members] ** 2)
        # The members give up a nat in all for their variance, as in Akaike's criterion.
        total -= (errors**2 / variance + np.log(2 * np.pi * variance)) / 2 + members / members.sum()
    return total
