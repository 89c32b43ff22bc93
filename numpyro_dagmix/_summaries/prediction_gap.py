"""How far the chains differ in what they predict."""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from numpyro_dagmix._model.draws import Draws
from numpyro_dagmix._summaries.counting import completed_rows
from numpyro_dagmix._summaries.monte_carlo import chain_groups
from numpyro_dagmix._summaries.posterior import Posterior
from numpyro_dagmix._summaries.prediction import Predictive
from numpyro_dagmix._xla.ragged import ramp, starts

CELLS = 200
# Of each half of a chain. Every draw recounts the table, so a large one gets fewer; its draws
# also differ less.
LEAST_DRAWS, MOST_DRAWS, COUNTED_CELLS = 4, 125, 10**7


def compared_chains(posterior: Posterior) -> list[Int[np.ndarray, " chain"]]:
    """The sets of chains whose predictions are compared: single long ones, or groups of short."""
    chains = np.arange(len(posterior.draws.labels))
    sets = chain_groups(len(chains)) if posterior.settings.get("until") == "answers" else chains
    return [chains[sets == number] for number in np.unique(sets)]


def prediction_gap(posterior: Posterior) -> float:
    """For the half of a chain, or of a group of short ones, that is furthest from the mean of all.

    Fixed random cells of the table are each predicted from the rest of their row. The gap is the
    root mean square of the total variation distances.
    """
    table, num_draws = posterior.table, posterior.draws.labels.shape[1]
    rng, (num_rows, width) = np.random.default_rng(0), table.codes.shape
    rows, columns = rng.integers(num_rows, size=CELLS), rng.permutation(max(CELLS, width))[:CELLS]
    columns %= width
    levels = np.array(table.num_levels)[columns]
    # One draw's imputations stand for missing cells, so that no sum is needed.
    codes = completed_rows(posterior, np.zeros_like(rows), rows, np.arange(width))
    codes = np.repeat(codes, levels, axis=0)
    codes[np.arange(len(codes)), np.repeat(columns, levels)] = ramp(levels)
    most = int(np.clip(COUNTED_CELLS // table.codes.size, LEAST_DRAWS, MOST_DRAWS))

    def predict(chains: np.ndarray, half: np.ndarray) -> Float[np.ndarray, " level"]:
        chosen = np.ix_(chains, half[:: math.ceil(len(chains) * len(half) / most)])
        draws = posterior.draws
        stats = {name: values[chosen] for name, values in draws.stats.items()}
        part = Draws(draws.labels[chosen], draws.parents[chosen], draws.imputed[chosen], stats)
        joint = Predictive(replace(posterior, draws=part), None, 0).log_prob(codes)
        return np.exp(joint - np.repeat(np.logaddexp.reduceat(joint, starts(levels)), levels))

    halves = np.array_split(np.arange(num_draws), 2)
    found = np.array([predict(own, half) for own in compared_chains(posterior) for half in halves])
    distances = np.add.reduceat(np.abs(found - found.mean(0)), starts(levels), axis=1) / 2
    return float(np.sqrt((distances**2).mean(1).max()))
