"""A posterior predictive check of the cross-table of each pair of columns.

The discrepancy is the bivariate residual of latent class analysis, Pearson's chi-square against
the model's cross-table, and replicates of the table calibrate it (van Kollenburg, Mulder and
Vermunt 2015).
"""

import math

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from numpyro_dagmix._errors import whole_number
from numpyro_dagmix._queries.partition import pooled_labels
from numpyro_dagmix._queries.prediction import replicate_table
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import blocks, evenly_spaced, flat, require_memory, starts

Levels = Int[np.ndarray, " column"]
CrossTables = Float[np.ndarray, "level level"]  # a block for each pair of columns


def check_pairs(posterior: Posterior, max_draws: int, seed: int) -> pd.DataFrame:
    """The table that `Fit.check_pairs` describes."""
    table, levels = posterior.table, np.array(posterior.table.num_levels)
    observed = _cross_tables(table.codes, levels)
    replicated = _replicated(posterior, max_draws, seed)
    # With the table in the mean, it is exchangeable with its replicates if the model is right.
    expected = (replicated.sum(0, dtype=float) + observed) / (len(replicated) + 1)
    pairs = np.triu_indices(len(levels), 1)
    everything = [observed, *replicated]
    residuals = np.array([_chi_square(each, expected, levels)[pairs] for each in everything])
    strengths = np.array([_cramers_v(each, levels)[pairs] for each in everything])
    lower, upper = np.quantile(strengths[1:], [0.025, 0.975], axis=0)
    found = {
        "observed": strengths[0],
        "mean": strengths[1:].mean(0),
        "lower": lower,
        "upper": upper,
        "p_value": (residuals >= residuals[0]).mean(0),
    }
    names = [np.array(table.names, object)[side] for side in pairs]
    index = pd.MultiIndex.from_arrays(names, names=["column", "other"])
    excess = residuals[0] / np.maximum(residuals[1:].mean(0), 1e-12)
    return pd.DataFrame(found, index).iloc[np.lexsort((-excess, found["p_value"]))]


def _replicated(
    posterior: Posterior, max_draws: int, seed: int
) -> Float[np.ndarray, "draw level level"]:
    """The cross-tables of a replicate from each of some evenly spaced draws."""
    pooled_labels(posterior)  # refuses a fit with no draws
    num_chains, num_draws, _ = posterior.draws.labels.shape
    each = min(math.ceil(whole_number(max_draws, "max_draws", 1) / num_chains), num_draws)
    few, levels = posterior.select(evenly_spaced(num_draws, each)), posterior.table.num_levels
    require_memory(
        8 * num_chains * each * sum(levels) ** 2,
        "the cross-tables of every replicate",
        "Lower max_draws.",
    )
    rng, found = np.random.default_rng(whole_number(seed, "seed", 0)), []
    for span in blocks(few.draws.labels.shape[1], num_chains * few.table.codes.size):
        tables = flat(replicate_table(few.select(span), int(rng.integers(2**32))))
        found += [_cross_tables(codes, np.array(levels)) for codes in tables]
    return np.array(found)


def _cross_tables(codes: Int[np.ndarray, "row column"], levels: Levels) -> CrossTables:
    """Counts of the rows in which both cells are known."""
    columns = np.repeat(np.arange(len(levels)), levels)
    own_level = np.arange(levels.sum()) - starts(levels)[columns]
    counts = np.zeros((len(columns), len(columns)), np.float32)
    for rows in blocks(len(codes), len(columns)):
        indicators = (codes[rows][:, columns] == own_level).astype(np.float32)
        counts += indicators.T @ indicators
    return counts


def _by_pair(values: CrossTables, levels: Levels) -> Float[np.ndarray, "column column"]:
    return np.add.reduceat(np.add.reduceat(values, starts(levels), 0), starts(levels), 1)


def _chi_square(
    counts: CrossTables, expected: CrossTables, levels: Levels
) -> Float[np.ndarray, "column column"]:
    return _by_pair((counts - expected) ** 2 / np.maximum(expected, 1e-12), levels)


def _cramers_v(counts: CrossTables, levels: Levels) -> Float[np.ndarray, "column column"]:
    """The strength of each pair's association, from 0 for none to 1."""
    totals = np.maximum(_by_pair(counts.astype(float), levels), 1)
    margins = np.add.reduceat(counts.astype(float), starts(levels), 1).repeat(levels, 1)
    independent = margins * margins.T / totals.repeat(levels, 0).repeat(levels, 1)
    freedom = np.maximum(np.minimum.outer(levels, levels) - 1, 1)
    return np.sqrt(_chi_square(counts, independent, levels) / totals / freedom)
