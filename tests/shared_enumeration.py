"""The exact posterior of a tiny mixed table under the model with shared columns.

It sums a closed form over every partition, DAG, set of differing columns and subset of parents,
and over a grid of the missing cells and the strength. It shares no code with the package.
"""

import itertools
from collections import defaultdict
from functools import cache

import numpy as np
from enumeration import all_dags, partitions
from scipy.special import betaln, gammaln

CUT = 0.0  # between the two levels by which a categorical child reads a number
GRID = np.linspace(-15, 15, 151)[:-1] + 0.1  # midpoints, so that none is the cut


def student_log_density(y, design):
    """A regression's marginal likelihood, which is multivariate t. Axis 0 is the scenario."""
    rows, slopes = design.shape[1], design.shape[2] - 1
    degrees, prior_variances = 3 + slopes, np.array([1 / 0.25] + [1 / 0.5] * slopes)
    scale = 0.5 / degrees * (np.eye(rows) + design * prior_variances @ design.swapaxes(1, 2))
    distance = (y * np.linalg.solve(scale, y[..., None])[..., 0]).sum(1)
    constant = gammaln((degrees + rows) / 2) - gammaln(degrees / 2)
    constant -= rows / 2 * np.log(degrees * np.pi) + np.linalg.slogdet(scale)[1] / 2
    return constant - (degrees + rows) / 2 * np.log1p(distance / degrees)


def family_likelihood(values, levels, child, parents, strength):
    """By scenario. `values` is (scenario, row, column), and a numeric column's `levels` is None."""
    if levels[child] is None:
        numbers = [p for p in parents if levels[p] is None]
        factors = [p for p in parents if levels[p] is not None]
        design = np.concatenate([np.ones_like(values[..., :1]), values[..., numbers]], 2)
        settings, total = values[..., factors], np.zeros(len(values))
        for setting in itertools.product(*(range(levels[p]) for p in factors)):
            members = (settings == setting).all(2)
            for chosen in np.unique(members, axis=0):
                like = (members == chosen).all(1)
                y = values[like][:, chosen, child]
                total[like] += student_log_density(y, design[like][:, chosen])
        return np.exp(total)
    codes = np.where([count is None for count in levels], values > CUT, values)
    weight = strength / np.prod([levels[p] or 2 for p in parents])
    total = np.ones(len(values))
    for row in range(values.shape[1]):  # Polya's urn
        equal = codes[:, :row] == codes[:, row, None]
        match = equal[..., list(parents)].all(2)
        same = match & equal[..., child]
        total *= (weight / levels[child] + same.sum(1)) / (weight + match.sum(1))
    return total


def exact_means(
    table,
    levels,
    *,
    strength=2.0,
    concentration=1.0,
    required=(),
    groups=None,
    num_clusters=None,
    terms=None,
):
    """Posterior means by name. That of the missing cells is of their tanh, which has no long tail.

    `strength=None` learns it. `terms` adds each row's log likelihood in each of some slots.
    """
    rows, width = table.shape
    holes = np.argwhere(np.isnan(table))
    fillings = [GRID if levels[j] is None else range(levels[j]) for _, j in holes]
    log_a = np.linspace(-7, 9, 41) if strength is None else np.log([strength])
    scenarios = np.array(list(itertools.product(log_a, *fillings)))
    values = np.tile(table, (len(scenarios), 1, 1))
    values[:, *holes.T] = scenarios[:, 1:]
    a_prior = np.exp(-0.5 * ((scenarios[:, 0] - 1) / 1.5) ** 2)

    @cache
    def family(block, child, parents):
        return family_likelihood(values[:, block], levels, child, parents, np.exp(scenarios[:, 0]))

    @cache
    def apart(block, child, parents):
        """A cluster's likelihood if the column differs, and its chance of each parent."""
        needed = {p for p, c in required if c == child}
        subsets = [s for n in range(width) for s in itertools.combinations(parents, n)]
        each = {s: family(block, child, s) for s in subsets if needed <= set(s)}
        total = sum(each.values())
        edges = [sum(v for s, v in each.items() if p in s) / total for p in range(width)]
        return total / len(each), np.array(edges)

    def slot_weight(blocks):
        if terms is None:
            return 1.0
        ways = itertools.permutations(range(terms.shape[1]), len(blocks))
        fits = [sum(terms[b, s].sum() for b, s in zip(blocks, way, strict=True)) for way in ways]
        return np.exp(fits).mean() if fits else 0.0

    if groups is None:
        candidates = [b for b in partitions(list(range(rows))) if num_clusters in (None, len(b))]
    else:
        candidates = [[list(np.flatnonzero(np.array(groups) == g)) for g in set(groups)]]
    graphs = all_dags(width, lambda graph: all(graph[edge] for edge in required))
    sums = defaultdict(float)
    for blocks in candidates:
        blocks = [tuple(block) for block in blocks]
        of_blocks = concentration ** len(blocks) * np.exp(gammaln(list(map(len, blocks))).sum())
        of_blocks *= slot_weight(blocks)
        together = sum(np.outer(*[np.isin(range(rows), block)] * 2) for block in blocks)
        for graph, differs in itertools.product(graphs, itertools.product((0, 1), repeat=width)):
            weights = a_prior * of_blocks / (width - 1) ** graph.sum()
            weights = weights * np.exp(betaln(1 + sum(differs), 1 + width - sum(differs)))
            families = [(j, tuple(np.flatnonzero(graph[:, j]))) for j in range(width)]
            for j, parents in families:
                own = [apart(block, j, parents)[0] for block in blocks]
                weights *= np.prod(own, 0) if differs[j] else family(tuple(range(rows)), j, parents)
            total = weights.sum()
            edges = np.tile(total * graph, (rows, 1, 1))
            for block, (j, parents) in itertools.product(blocks, families):
                if differs[j]:
                    edges[block, :, j] = apart(block, j, parents)[1] @ weights
            sums["similarity"] += total * together
            sums["num_clusters"] += total * (np.arange(rows + 1) == len(blocks))
            sums["graph"] += total * graph
            sums["edges"] += edges
            sums["differs"] += total * np.array(differs)
            sums["log_strength"] += weights @ scenarios[:, 0]
            sums["imputed"] += weights @ np.tanh(scenarios[:, 1:])
    return {name: value / sums["num_clusters"].sum() for name, value in sums.items()}
