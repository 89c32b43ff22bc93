"""Posteriors built by hand, for testing summaries without sampling."""

import numpy as np
import pandas as pd

from numpyro_dagmix._model.graphs import Constraints, pack
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._model.target import RATES, TRACES, Draws
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._table.table import Column, Table


def largest_first(labels):
    sizes = np.bincount(labels)
    return np.argsort(np.argsort(-sizes, kind="stable"))[labels]


def noisy_labels(truth, shape, noise=0.15, clusters=4, seed=0):
    rng = np.random.default_rng(seed)
    shape = (*shape, len(truth))
    return np.where(rng.random(shape) < noise, rng.integers(clusters, size=shape), truth)


def random_dags(rng, shape, width, density=0.3):
    upper = np.triu(rng.random((*shape, width, width)) < density, 1)
    order = rng.random((*shape, width)).argsort(-1)
    rows = np.take_along_axis(upper, order[..., :, None], -2)
    return np.take_along_axis(rows, order[..., None, :], -1)


def build(
    labels, graphs=None, *, width=3, codes=None, columns=None, index=None, stats=None, **fields
):
    """`labels` is (chain, draw, row), and `graphs` broadcasts to (chain, draw, slot, q, q)."""
    rng = np.random.default_rng(1)
    labels = np.apply_along_axis(largest_first, -1, np.asarray(labels)).astype(np.int8)
    *sample, num_rows = labels.shape
    shape = (*sample, labels.max() + 2)
    if graphs is None:
        graphs = random_dags(rng, shape, len(columns) if columns else width)
    width = np.shape(graphs)[-1]
    columns = columns or [Column(f"c{j}", ("no", "yes")) for j in range(width)]
    if codes is None:
        codes = rng.integers([len(column.levels) for column in columns], size=(num_rows, width))
    index = pd.RangeIndex(num_rows) if index is None else index
    traces = {name: rng.random(sample, np.float32) + 0.5 for name in TRACES + RATES}
    traces |= {"num_clusters": labels.max(-1).astype(np.int32) + 1, **(stats or {})}
    imputed = rng.integers(2, size=(*sample, (codes < 0).sum()), dtype=np.int8)
    draws = Draws(labels, pack(np.broadcast_to(graphs, (*shape, width, width))), imputed, traces)
    table = Table(codes.astype(np.int8), tuple(columns), index)
    return Posterior(table, draws, **{"prior": Prior(), "constraints": Constraints(), **fields})
