"""Posteriors with shared and numeric columns, built by hand, and plain closed forms for them.

The closed forms use only the marginal likelihood: a row's density is that of the counted rows with
it, over that of the counted rows alone.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln

import numpyro_dagmix as dm
from numpyro_dagmix._model.graphs import pack, unpack
from numpyro_dagmix._model.target import RATES, TRACES, Draws, SharedDraws
from numpyro_dagmix._nodes.numeric import DEGREES, MEAN_ROWS, SPREAD
from numpyro_dagmix._nodes.scales import model_cuts, model_values
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._table.table import Scale

# A bent scale, so that a mean in the user's units is not that of the scores.
SCALE = Scale((8.0, 10.0, 16.0), (-1.0, 0.0, 1.0))
NAMES, NUMERIC = ("a", "x", "b", "y", "z"), np.array([False, True, False, True, True])
LEGENDRE = np.polynomial.legendre.leggauss(16)
EDGES = [(0, 1), (1, 2), (0, 3), (1, 3), (2, 3), (1, 4), (3, 4)]


def simulated_frame(rows, seed=0, missing=0.0):
    rng = np.random.default_rng(seed)
    a = rng.integers(2, size=rows)
    x = a - 0.5 + rng.normal(0, 0.8, rows)
    b = np.digitize(x + rng.normal(size=rows), [-0.5, 0.5])
    y = 0.5 * x + 0.4 * (b - 1) + rng.normal(0, 0.6, rows)
    z = 0.6 * y - 0.4 * x + rng.normal(0, 0.7, rows)
    numbers = map(SCALE.to_value, (x, y, z))
    frame = pd.DataFrame({"a": a, "b": b, **dict(zip("xyz", numbers, strict=True))})[list(NAMES)]
    return frame.mask(rng.random(frame.shape) < missing)


def mixed_fit(frame, labels, graphs, differs, seed=0, alpha=0.7, **fields):
    """`labels` is (chain, draw, row), and the others broadcast to its chains and draws."""
    rng, sample = np.random.default_rng(seed), labels.shape[:2]
    table = dm.read_table(frame)
    table = replace(table, scales=dict.fromkeys(table.numbers, SCALE))
    width, column = len(table.names), np.nonzero(table.codes < 0)[1]
    graphs = np.broadcast_to(graphs, (*sample, labels.max() + 2, width, width))
    differs = np.broadcast_to(differs, (*sample, width)).copy()
    values = rng.integers(np.array(table.num_levels)[column], size=(*sample, len(column))) * 1.0
    numeric = np.isin(table.names, list(table.scales))[column]
    values = np.where(numeric, rng.normal(size=values.shape), values).astype(np.float32)
    imputed = (values[..., None] > model_cuts(table)[column]).sum(-1).astype(np.int8)
    stats = {name: rng.random(sample) + 0.5 for name in TRACES + RATES}
    stats |= {"num_clusters": labels.max(-1) + 1, "concentration": np.full(sample, alpha)}
    shared = SharedDraws(pack(graphs.any(2)), differs, values, *np.zeros((2, *sample)))
    draws = Draws(labels.astype(np.int8), pack(graphs), imputed, stats, shared)
    return dm.Fit(Posterior(table, draws, dm.Prior(), dm.Constraints(), **fields))


def adjacency(edges, width=5):
    graph = np.zeros((width, width), bool)
    graph[tuple(np.transpose(edges))] = True
    return graph


def random_mixed_fit(seed, rows=36, shape=(1, 3), missing=0.1, **fields):
    """Two clusters and a lone row. Each draw has its own differing columns and graphs."""
    rng = np.random.default_rng(seed)
    labels = rng.permuted(np.tile(np.repeat([0, 1, 2], [rows - 13, 12, 1]), (*shape, 1)), axis=2)
    differs = rng.random((*shape, 5)) < 0.5
    kept = (rng.random((*shape, 4, 5, 5)) < 0.6) | ~differs[:, :, None, None]
    frame = simulated_frame(rows, seed, missing)
    return mixed_fit(frame, labels, adjacency(EDGES) & kept, differs, seed, **fields)


class State(NamedTuple):
    """One draw, with each cell as a code or a score."""

    values: np.ndarray
    labels: np.ndarray
    graphs: np.ndarray
    differs: np.ndarray
    alpha: float
    strength: float
    cuts: np.ndarray
    levels: np.ndarray

    def codes(self, values):
        return (values[..., None] > self.cuts).sum(-1)

    def log_density(self, slot, rows, without=-1, fixed=()):
        """Of complete rows in a slot, with one row of the table not counted."""
        total, counted = np.zeros(len(rows)), np.arange(len(self.labels)) != without
        for child in set(range(len(NUMERIC))) - set(fixed):
            seen = self.values[counted & ((self.labels == slot) | ~self.differs[child])]
            parents = self.graphs[slot][:, child]
            read, regressors = parents & ~(NUMERIC & NUMERIC[child]), parents & NUMERIC
            alike = (self.codes(rows)[:, None, read] == self.codes(seen)[:, read]).all(-1)
            if NUMERIC[child]:
                old, new = (
                    np.c_[np.ones(len(x)), x[:, regressors], x[:, child]] for x in (seen, rows)
                )
                products = (old[:, :, None] * old[:, None]).reshape(len(old), old.shape[1] ** 2)
                gram = (alike @ products).reshape(len(rows), old.shape[1], -1)
                total += log_evidence(gram + new[:, :, None] * new[:, None]) - log_evidence(gram)
            else:
                prior = self.strength / self.levels[read].prod()
                same = (alike & (rows[:, None, child] == seen[:, child])).sum(1)
                total += np.log((same + prior / self.levels[child]) / (alike.sum(1) + prior))
        return total

    def completions(self, row):
        """Every way to fill a row's gaps, numbers by quadrature between their cuts, and weights."""
        points, sizes = LEGENDRE
        axes = []
        for column, value in enumerate(row):
            if not np.isnan(value):
                axes.append([(value, 1)])
            elif NUMERIC[column]:
                ends = np.arctan(np.sort(np.r_[-np.inf, self.cuts[column, :2], 0, np.inf]))
                halves = np.diff(ends)[:, None] / 2
                angles = (ends[:-1, None] + halves * (points + 1)).ravel()
                axes.append(np.c_[np.tan(angles), (halves * sizes).ravel() / np.cos(angles) ** 2])
            else:
                axes.append([(level, 1) for level in range(self.levels[column])])
        places = np.indices(list(map(len, axes))).reshape(len(axes), -1)
        grid = np.stack([np.array(axis)[own] for axis, own in zip(axes, places, strict=True)], 1)
        return grid[..., 0], grid[..., 1].prod(1)

    def masses(self, slot, row, **options):
        """The completions of a row, each with its part of the row's density in a slot."""
        rows, weights = self.completions(row)
        return rows, weights * np.exp(self.log_density(slot, rows, **options))

    def weights(self):
        sizes = np.bincount(self.labels)
        return np.append(sizes, self.alpha) / (len(self.labels) + self.alpha)


def log_evidence(gram):
    """The normal-inverse-gamma marginal likelihood, less a term that no row changes."""
    side, rows = gram.shape[-1], gram[:, 0, 0]
    posterior = gram + np.diag([MEAN_ROWS] + [SPREAD] * (side - 1))
    of_coefficients = np.linalg.slogdet(posterior[:, :-1, :-1])[1]
    log_squares = np.linalg.slogdet(posterior)[1] - of_coefficients
    shape = (DEGREES + side - 1 + rows) / 2
    of_variance = gammaln(shape) - shape * (log_squares - np.log(2))
    return of_variance - of_coefficients / 2 - rows * np.log(2 * np.pi) / 2


def states(fit):
    table, draws = fit.table, fit._posterior.draws
    for at in np.ndindex(draws.labels.shape[:2]):
        values = model_values(table).astype(float)
        values[table.codes < 0] = draws.shared.imputed_values[at]
        graphs, differs = unpack(draws.parents[at]), draws.shared.differs[at]
        alpha, strength = draws.stats["concentration"][at], draws.stats["strength"][at]
        coding = model_cuts(table), np.array(table.num_levels)
        yield State(values, draws.labels[at], graphs, differs, alpha, strength, *coding)


def scores_of(frame):
    values = frame.reindex(columns=NAMES).to_numpy(float, copy=True)
    return np.where(NUMERIC & ~np.isnan(values), SCALE.to_score(np.nan_to_num(values)), values)


def log_jacobian(scores):
    """A score moves by 1/2 for a unit below 10, and by 1/6 above."""
    return np.where(scores < 0, -np.log(2), -np.log(6)).sum(-1, where=NUMERIC & ~np.isnan(scores))
