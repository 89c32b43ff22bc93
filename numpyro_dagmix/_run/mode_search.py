"""Choosing modes for jumps, from the chains' draws and from short runs of fresh chains."""

from collections import Counter

import numpy as np
from jaxtyping import Bool, UInt32, UInt64

from numpyro_dagmix._mcmc.mode_jumping import WIDEST, Modes
from numpyro_dagmix._mcmc.problem import Problem
from numpyro_dagmix._mcmc.start import make_sampler, padded
from numpyro_dagmix._model.target import Draws
from numpyro_dagmix._run.chains import draws_a_call, run_chains, start_chains
from numpyro_dagmix._run.posterior import to_draws

LEAST_ROWS = 1000  # complete ones. On a shorter table, sweeps change the large clusters freely.
LARGE_SHARE = 0.02
# Jumps start only from a mode, so some draws of most chains must return to earlier graphs.
LEAST_RETURNS, RETURN_LAG, RETURNING_CHAINS = 0.01, 10, 0.75
PERIODS = 4  # into which each chain's draws are divided
SEARCH_CHAINS, CHAINS_AT_ONCE, SEARCH_WARMUP, SEARCH_DRAWS = 8, 2, 150, 100
# These bound the time and memory that modes take, and do not affect the posterior.
KEPT, ADDED, FROM_A_CHAIN = 256, 256, 6  # modes, each time
MOST_CELLS, MOST_WORK = 400, 2e6  # cells × clusters × patterns, of one period's modes


def _class_codes(parents: UInt32[np.ndarray, "*batch child"]) -> UInt64[np.ndarray, "*batch"]:
    """A hash that equivalent DAGs share: it adds up over families as their score does."""

    def scramble(sets: np.ndarray) -> np.ndarray:
        mixed = (sets + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        return (mixed ^ mixed >> np.uint64(29)) * mixed

    sets = parents.astype(np.uint64)
    children = np.uint64(1) << np.arange(sets.shape[-1], dtype=np.uint64)
    return (scramble(sets | children) - scramble(sets)).sum(-1)


def _key(parents: UInt32[np.ndarray, "cluster child"]) -> tuple[int, ...]:
    return tuple(sorted(_class_codes(parents).tolist()))


def _large(draws: Draws, least: int) -> Bool[np.ndarray, "chain draw slot"]:
    slots = draws.parents.shape[2]
    return np.apply_along_axis(np.bincount, 2, draws.labels, minlength=slots) >= least


def _keys(draws: Draws, least: int) -> list[list[tuple[int, ...]]]:
    """By chain and draw, the classes of the large clusters' DAGs."""
    chains = zip(draws.parents[..., 0], _large(draws, least), strict=True)
    return [[_key(graphs[large]) for graphs, large in zip(*chain, strict=True)] for chain in chains]


def least_rows(problem: Problem) -> int:
    """The fewest rows of a cluster that counts as large."""
    return round(LARGE_SHARE * len(problem.table.codes))


def may_jump(problem: Problem) -> bool:
    """Whether the table and the sampler allow jumps between modes."""
    codes = problem.table.codes
    if problem.sampler != "collapsed" or problem.groups is not None or codes.shape[1] > WIDEST:
        return False
    return bool((codes >= 0).all(1).sum() >= LEAST_ROWS)


def worthwhile(problem: Problem, draws: Draws) -> bool:
    """Whether these draws show that jumps could be of use."""
    chains_that_return, mixtures = 0, False
    for keys in _keys(draws, least_rows(problem)):
        first: dict[tuple[int, ...], int] = {}
        returns = [key for k, key in enumerate(keys) if k - first.setdefault(key, k) >= RETURN_LAG]
        chains_that_return += len(returns) > LEAST_RETURNS * len(keys)
        mixtures |= sum(len(key) > 1 for key in returns) > LEAST_RETURNS * len(keys)
    return mixtures and chains_that_return > RETURNING_CHAINS * len(draws.labels)


def add_from_draws(modes: Modes, draws: Draws) -> None:
    """Keep the best of the known modes, and add those of the typical draws."""
    modes.keep_best(KEPT)
    _add_typical(modes, draws, PERIODS, max(ADDED // (PERIODS * len(draws.labels)), 1))


def _add_typical(modes: Modes, draws: Draws, periods: int, each: int) -> None:
    """Add each period's most typical draws, so that a mode that is seldom visited gets some."""
    known = {_key(np.array(graphs, np.uint32)) for graphs in modes.by_graphs}
    for chain, keys in enumerate(_keys(draws, modes.least)):
        for period in np.array_split(np.arange(len(keys)), min(periods, len(keys))):
            seen = Counter(code for index in period for code in keys[index])
            distinct = {keys[index]: index for index in period if keys[index]}
            fresh = [key for key in distinct if key not in known]
            ranked = sorted(fresh, key=lambda key: -np.log([seen[code] for code in key]).mean())
            strength = float(np.median(draws.stats["strength"][chain, period]))
            budget = MOST_WORK
            for key in ranked[:each]:
                known.add(key)
                draw = chain, distinct[key]
                parents = draws.parents[draw][: len(key), :, 0]  # large clusters come first
                budget -= _add(modes, draws.labels[draw], parents, strength, budget)


def _add(
    modes: Modes, labels: np.ndarray, parents: np.ndarray, strength: float, budget: float
) -> float:
    """Add the mode of one draw if the budget allows, and return the work spent."""
    edges = parents[..., None] >> np.arange(len(modes.levels), dtype=np.uint32) & 1
    cells = (modes.levels * np.where(edges, modes.levels, 1).prod(-1)).sum()
    work = cells * len(parents) * modes.patterns.shape[1]
    if cells > MOST_CELLS or work > budget:
        return 0
    graphs = list(map(tuple, parents.tolist()))
    modes.add(graphs, modes.pattern_counts(labels, range(len(graphs))), strength)
    return work


def add_from_new_chains(modes: Modes, problem: Problem, seed: int, started: int) -> None:
    """Start more chains, only for their modes: the run's own can all miss the same mode."""
    sampler = padded(make_sampler(problem, SEARCH_WARMUP))
    chains = start_chains(problem, sampler, seed, CHAINS_AT_ONCE, first=2**16 + started)
    chains, _ = run_chains(sampler, chains, 1, SEARCH_WARMUP)
    count = min(SEARCH_DRAWS, draws_a_call(len(problem.table.codes)))
    _, records = run_chains(sampler, chains, count, SEARCH_DRAWS // count)
    _add_typical(modes, to_draws(records, problem.table), 1, FROM_A_CHAIN)
