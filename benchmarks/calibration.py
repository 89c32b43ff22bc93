"""Simulation-based calibration of the default sampler, with a wrong prior as a control.

Parameters and a table are drawn from the prior by plain code that shares nothing with the
package. If the sampler is right, the truth's rank among posterior draws is uniform.
"""

import argparse
import math
from collections import Counter
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import harness
import networkx as nx
import numpy as np
import pandas as pd
from harness import Length
from jaxtyping import Int
from scipy import special, stats

import numpyro_dagmix as dm

ROWS, LEVELS, HOLES = 40, (2, 3, 2, 2, 3), 8
LENGTH, QUICK_LENGTH = Length(4, 100, 200, 20), Length(4, 30, 50, 5)
RANKS, BINS = 40, 10
CONTROL_EVERY = 4
FALSE_ALARMS = 0.01  # over all the tests of one prior
PAIRS = list(combinations(range(len(LEVELS)), 2))


class World(NamedTuple):
    concentration: float
    strength: float
    labels: Int[np.ndarray, " row"]
    dags: list[list[list[int]]]  # the parents, by cluster and child
    cells: Int[np.ndarray, "row column"]


def draw_dag(rng: np.random.Generator) -> list[list[int]]:
    """Weigh all directed graphs by Beta(1, 2q) on their edge count, and reject the cyclic ones."""
    count, most = np.arange(len(PAIRS) + 1), len(PAIRS)
    graphs = special.comb(most, count) * 2.0**count
    weights = graphs * special.beta(1 + count, 2 * len(LEVELS) + most - count)
    while True:
        graph = nx.empty_graph(len(LEVELS), nx.DiGraph)
        for pair in rng.permutation(PAIRS)[: rng.choice(count, p=weights / weights.sum())]:
            graph.add_edge(*rng.permutation(pair).tolist())
        if nx.is_directed_acyclic_graph(graph):
            return [sorted(graph.pred[child]) for child in range(len(LEVELS))]


def urn(world: World, seen: Counter, row: int, child: int) -> tuple[tuple, list[float]]:
    """The name of a cell's Polya urn, and the weight of each level in it."""
    parents = world.dags[world.labels[row]][child]
    name = (world.labels[row], child, *(world.cells[row, parent] for parent in parents))
    prior = world.strength / math.prod(LEVELS[column] for column in (child, *parents))
    return name, [prior + seen[name, level] for level in range(LEVELS[child])]


def draw_world(rng: np.random.Generator) -> World:
    concentration, labels = rng.gamma(3), [0]
    while len(labels) < ROWS:
        seats = np.append(np.bincount(labels), concentration)
        labels.append(rng.choice(len(seats), p=seats / seats.sum()))
    dags = [draw_dag(rng) for _ in set(labels)]
    cells = np.zeros((ROWS, len(LEVELS)), int)
    world, seen = (
        World(concentration, rng.lognormal(1, 1.5), np.array(labels), dags, cells),
        Counter(),
    )
    for label, dag in enumerate(dags):
        order = list(nx.topological_sort(nx.DiGraph(dict(enumerate(dag)))))[::-1]
        for row in np.flatnonzero(world.labels == label):
            for child in order:
                name, weights = urn(world, seen, row, child)
                cells[row, child] = rng.choice(len(weights), p=np.divide(weights, sum(weights)))
                seen[name, cells[row, child]] += 1
    return world


def log_likelihood(world: World) -> float:
    seen, total = Counter(), 0.0
    for (row, child), level in np.ndenumerate(world.cells):
        name, weights = urn(world, seen, row, child)
        total += math.log(weights[level] / sum(weights))
        seen[name, level] += 1
    return total


def quantities(world: World, missing: np.ndarray) -> dict[str, float]:
    """The last three depend on the table, so a sampler that ignored it would fail them."""
    sizes, together = np.bincount(world.labels), world.labels[:, None] == world.labels
    edges = np.array([sum(map(len, dag)) for dag in world.dags])
    matches = world.cells[:, None] == world.cells
    return {
        "Concentration": world.concentration,
        "Strength": world.strength,
        "Clusters": len(sizes),
        "Largest cluster": sizes.max(),
        "First row's cluster size": sizes[world.labels[0]],
        "Edges, over subjects": edges @ sizes,
        "Edges, over clusters": edges.mean(),
        "Agreement within clusters": matches[together].mean(),
        "Agreement of missing cells": matches.sum(1)[missing].sum(),
        "Log likelihood": log_likelihood(world),
    }


def posterior_worlds(fitted: dm.Fit, observed: np.ndarray) -> list[World]:
    draws, width = fitted._posterior.draws, range(len(LEVELS))
    places, worlds = list(np.ndindex(draws.labels.shape[:2])), []
    for pick in np.linspace(0, len(places) - 1, RANKS - 1).round().astype(int):
        at, cells = places[pick], observed.copy()
        cells[observed < 0] = draws.imputed[at]
        bits = draws.parents[at][: draws.labels[at].max() + 1, :, 0].tolist()
        dags = [[[p for p in width if word >> p & 1] for word in dag] for dag in bits]
        values = (float(draws.stats[name][at]) for name in ("concentration", "strength"))
        worlds.append(World(*values, draws.labels[at], dags, cells))
    return worlds


def run(options: argparse.Namespace, replicate: int, prior: str) -> list[dict[str, Any]]:
    rng = np.random.default_rng(replicate)
    world = draw_world(rng)
    missing = (rng.permutation(world.cells.size) < HOLES).reshape(world.cells.shape)
    observed = np.where(missing, -1, world.cells)
    table = {
        f"X{j}": pd.Categorical.from_codes(observed[:, j], range(n)) for j, n in enumerate(LEVELS)
    }
    # The few tables of a quick run can show only a gross mismatch.
    wrong = dm.Prior(concentration=(9 if options.quick else 5, 1))
    fitted = harness.fit(
        pd.DataFrame(table),
        QUICK_LENGTH if options.quick else LENGTH,
        options,
        prior=wrong if prior == "wrong" else None,
        seed=replicate,
    )
    worlds = [world, *posterior_worlds(fitted, observed)]
    values = pd.DataFrame([quantities(one, missing) for one in worlds]).round(9)
    below, ties = (values < values.iloc[0]).sum(), (values == values.iloc[0]).sum()
    ranks = below + rng.integers(ties.to_numpy())
    return [{"ranks": ranks.to_dict()} | harness.convergence(fitted)]


def rank_tests(ranks: pd.DataFrame) -> pd.DataFrame:
    """P-values for a shift of the ranks, and for any departure from a flat histogram."""
    error = math.sqrt((RANKS**2 - 1) / 12 / len(ranks))
    counts = [np.bincount(ranks[name] * BINS // RANKS, minlength=BINS) for name in ranks]
    shift = 2 * stats.norm.sf(abs(ranks.mean() - (RANKS - 1) / 2) / error)
    return pd.DataFrame({"shift": shift, "shape": stats.chisquare(counts, axis=1).pvalue}, [*ranks])


def main() -> None:
    options = harness.parser(__doc__, replicates=400).parse_args()
    cases = [
        {"replicate": r, "prior": prior}
        for r in range(16 if options.quick else options.replicates)
        for prior in ("right", "wrong")
        if prior == "right" or options.quick or r % CONTROL_EVERY == 0
    ]
    records = harness.collect("calibration", options, cases, partial(run, options))
    table, passed = {}, {}
    for prior, part in records.groupby("prior"):
        ranks = pd.DataFrame(list(part.ranks))
        tests = rank_tests(ranks)
        passed[prior] = tests.min(axis=None) > FALSE_ALARMS / tests.size
        print(f"The {prior} prior: {harness.convergence_note(part)}")
        for name in ranks:
            table.setdefault(name, {"Quantity": name}).update(
                {f"Mean rank, {prior} prior": f"{ranks[name].mean():.1f}"}
                | {f"p, {test}, {prior}": f"{p:.2g}" for test, p in tests.loc[name].items()}
            )
    harness.print_table(f"Ranks from 0 to {RANKS - 1}", list(table.values()))
    harness.check(passed["right"], "the ranks are uniform under the right prior")
    harness.check(not passed["wrong"], "the wrong prior is detected")


if __name__ == "__main__":
    main()
