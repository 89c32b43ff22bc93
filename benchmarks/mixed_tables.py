"""Simulated tables with numbers, or with columns that have nothing to do with the subgroups."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr

import numpyro_dagmix as dm

# Rising maps of a standard normal column.
SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "skewed": np.exp,
    "flat": ndtr,
    "long_tailed": lambda z: stats.t.ppf(ndtr(z), 3),
    "tied": lambda z: np.round(10 + 2 * z),
    "count": lambda z: stats.poisson.ppf(ndtr(z), 3),
    "limit": lambda z: np.maximum(np.exp(z), 0.3),
    "zero_heavy": lambda z: np.maximum(np.exp(z) - 0.8, 0),
}
FAMILIES = ("mixed", "skewed", "flat", "tied", "zero_heavy")
NUMBERS, BINARIES = 5, 5  # in a table whose subgroups differ only in their graphs
CORRELATION, AGREEMENT = 0.7, 0.9  # of a numeric and of a binary column with its parent


def unrelated(rows: int, count: int, seed: int) -> pd.DataFrame:
    """Columns of two or three levels from one network, each with up to two parents."""
    rng = np.random.default_rng([1, seed])
    names = [f"u{place}" for place in range(count)]
    levels = {name: list("abc"[: 2 + place % 2]) for place, name in enumerate(names)}
    parents = {
        c: rng.permutation(names[:i])[: rng.integers(3)].tolist() for i, c in enumerate(names)
    }
    tables = {
        name: rng.dirichlet(np.full(len(levels[name]), 2), [len(levels[p]) for p in parents[name]])
        for name in names
    }
    return dm.simulate_networks([dm.Network(levels, parents, tables)], rows, seed=seed + 1000).table


def one_population(rows: int, family: str, seed: int) -> pd.DataFrame:
    """Seven normal columns with two common factors, each then given a shape."""
    rng = np.random.default_rng([2, seed])
    loadings = rng.uniform(0.3, 0.65, (2, len(SHAPES))) * rng.choice([-1, 1], (2, len(SHAPES)))
    own = rng.normal(size=(rows, len(SHAPES))) * np.sqrt(1 - (loadings**2).sum(0))
    normal = rng.normal(size=(rows, 2)) @ loadings + own
    shapes = list(SHAPES) if family == "mixed" else [family] * 4 + ["skewed", "flat", "limit"]
    columns = {f"{shape}{i}": SHAPES[shape](normal[:, i]) for i, shape in enumerate(shapes)}
    return pd.DataFrame(columns)


def skewed_noise(rows: int, seed: int) -> pd.DataFrame:
    """One linear network, a tree, whose noise is exponential. No scale makes it jointly normal."""
    rng = np.random.default_rng([4, seed])
    cells = rng.exponential(size=(rows, len(SHAPES)))
    for child in range(1, len(SHAPES)):
        cells[:, child] += rng.choice([-1, 1]) * rng.uniform(0.5, 1) * cells[:, rng.integers(child)]
    return pd.DataFrame(cells).add_prefix("x")


def _bent_tree(rows: int, seed: int, bends: tuple[Callable, ...]) -> pd.DataFrame:
    """One tree with normal noise, whose edges take these forms in turn."""
    rng = np.random.default_rng([5, seed])
    cells = rng.normal(size=(rows, 5))
    for child in range(1, 5):
        parent = stats.zscore(cells[:, rng.integers(child)])
        cells[:, child] = cells[:, child] / 2 + bends[(child + seed) % len(bends)](parent)
    return pd.DataFrame(cells).add_prefix("x")


def curves(rows: int, seed: int) -> pd.DataFrame:
    """Parabolas and curves that level off."""
    return _bent_tree(rows, seed, (np.square, np.tanh))


def steps(rows: int, seed: int) -> pd.DataFrame:
    """Parabolas, waves and steps, of which the last two leave a column with two peaks."""
    return _bent_tree(rows, seed, (np.square, lambda x: 2 * np.sin(2 * x), np.sign))


def computed_column(rows: int, seed: int) -> pd.DataFrame:
    """Adults' heights, weights and ages, with the body mass index that is computed from them."""
    rng = np.random.default_rng([6, seed])
    height, age = rng.normal(1.7, 0.09, rows).round(2), rng.integers(20, 80, rows)
    weight = (height**2 * rng.lognormal(3.15 + age / 500, 0.17)).round(1)
    index = (weight / height**2).round(1)
    return pd.DataFrame({"height": height, "weight": weight, "age": age, "index": index})


def random_zeros(rows: int, seed: int) -> pd.DataFrame:
    """Correlated amounts. In two of them, a random third of the cells are zero."""
    frame = one_population(rows, "skewed", seed)
    frame.iloc[:, :2] *= np.random.default_rng([7, seed]).random((rows, 2)) > 1 / 3
    return frame


def only_graphs_differ(rows: int, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Two equal groups, each with its own random tree and signs, and the rows' groups.

    In both, every number is standard normal and every binary column is an even chance.
    """
    rng = np.random.default_rng([3, seed])
    groups, cells = rng.integers(2, size=rows), np.zeros((rows, NUMBERS + BINARIES))
    for members in groups == 0, groups == 1:
        drawn = rng.normal(size=(members.sum(), NUMBERS + BINARIES))
        for child in range(1, NUMBERS + BINARIES):
            parent = rng.choice([-1, 1]) * drawn[:, rng.integers(child)]
            if child < NUMBERS:
                drawn[:, child] = (
                    CORRELATION * parent + (1 - CORRELATION**2) ** 0.5 * drawn[:, child]
                )
            else:
                drawn[:, child] = np.sign(parent) * np.sign(AGREEMENT - rng.random(len(drawn)))
        cells[members] = drawn
    numbers = pd.DataFrame(cells[:, :NUMBERS]).add_prefix("x")
    return numbers.join(pd.DataFrame(cells[:, NUMBERS:] > 0).add_prefix("b").astype(int)), groups
