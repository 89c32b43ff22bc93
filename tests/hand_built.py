"""Posteriors built by hand, and plain enumeration of what they imply."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from numpyro_dagmix._api.queries import CausalQueries, PredictiveQueries
from numpyro_dagmix._model.graphs import Constraints, pack, unpack
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._model.target import Draws
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._table.table import Column, Table


class Queries(CausalQueries, PredictiveQueries):
    def __init__(self, posterior, pooled=None):
        self._posterior, self._pooled = posterior, pooled

    def one_group(self):
        return self._pooled


def build(codes, levels, labels, graphs, *, imputed=None, alpha=1.0, strength=1.0, **more):
    """`labels` is (chain, draw, row) and `graphs` (chain, draw, slot, parent, child).

    The prior is the paper's, so that effects come from these graphs as they are.
    """
    columns = tuple(Column(f"x{c}", tuple(range(count))) for c, count in enumerate(levels))
    table = Table(np.asarray(codes, np.int8), columns, pd.RangeIndex(100, 100 + len(codes)))
    table, shape = replace(table, ordered=table.names), labels.shape[:2]
    stats = {"concentration": np.full(shape, alpha), "strength": np.full(shape, strength)}
    imputed = np.zeros((*shape, 0)) if imputed is None else imputed
    draws = Draws(labels.astype(np.int8), pack(graphs), imputed.astype(np.int8), stats)
    constraints = more.pop("constraints", Constraints())
    return Queries(Posterior(table, draws, Prior.paper(), constraints, **more))


def repeated(codes, levels, labels, edges, draws=1, **more):
    """One state, many times. `edges` has a list of (parent, child) pairs for each cluster."""
    graphs = np.zeros((1, draws, len(edges) + 1, len(levels), len(levels)), bool)
    for slot, pairs in enumerate(edges):
        for parent, child in pairs:
            graphs[:, :, slot, parent, child] = True
    return build(codes, levels, np.tile(labels, (1, draws, 1)), graphs, **more)


def random_dag(rng, width, density):
    order = rng.permutation(width)
    return np.triu(rng.random((width, width)) < density, 1)[np.ix_(order, order)]


def random_fit(seed, levels, rows=30, shape=(2, 3), missing=0.15, density=0.5, **more):
    rng = np.random.default_rng(seed)
    codes = rng.integers(levels, size=(rows, len(levels)))
    codes[rng.random(codes.shape) < missing] = -1
    holes = np.array(levels)[np.nonzero(codes < 0)[1]]
    labels = np.zeros((*shape, rows), int)
    for at in np.ndindex(shape):
        drawn = rng.choice(3, rows, p=[0.6, 0.35, 0.05])
        labels[at] = np.argsort(np.argsort(-np.bincount(drawn), kind="stable"))[drawn]
    graphs = np.array([random_dag(rng, len(levels), density) for _ in range(np.prod(shape) * 4)])
    return build(
        codes,
        levels,
        labels,
        graphs.reshape(*shape, 4, *graphs.shape[1:]),
        imputed=rng.integers(holes, size=(*shape, len(holes))),
        alpha=rng.uniform(0.5, 3, shape),
        strength=rng.uniform(0.5, 4, shape),
        **more,
    )


def frame(codes):
    codes = np.asarray(codes)
    return pd.DataFrame(np.where(codes < 0, np.nan, codes)).add_prefix("x")


def states(fit):
    """Each draw's completed table, labels, graphs, alpha and strength."""
    table, draws = fit._posterior.table, fit._posterior.draws
    for at in np.ndindex(draws.labels.shape[:2]):
        codes = table.codes.copy()
        codes[codes < 0] = draws.imputed[at]
        alpha, strength = draws.stats["concentration"][at], draws.stats["strength"][at]
        yield codes, draws.labels[at], unpack(draws.parents[at]), alpha, strength


def joint(rows, graph, levels, strength, do=None):
    """The full joint table at the mean conditional tables, truncated at the columns in `do`."""
    grid = np.array(list(itertools.product(*map(range, levels))))
    result = np.ones(len(grid))
    for child, count in enumerate(levels):
        if do and child in do:
            result *= grid[:, child] == do[child]
            continue
        parents = np.flatnonzero(graph[:, child])
        prior = strength / count / np.prod([levels[p] for p in parents])
        alike = (grid[:, None, parents] == rows[:, parents]).all(-1)
        same = alike & (grid[:, None, child] == rows[:, child])
        result *= (same.sum(1) + prior) / (alike.sum(1) + count * prior)
    return result.reshape(levels)


def marginal(table, row):
    return table[tuple(slice(None) if code < 0 else code for code in row)].sum()
