"""From the sampler's records to `Draws`."""

import numpy as np

from numpyro_dagmix._mcmc.transition import Record
from numpyro_dagmix._model.draws import JUMP_RATE, RATES, TRACES, Draws
from numpyro_dagmix._table.table import Table


def to_draws(records: Record, table: Table) -> Draws:
    """Number each draw's clusters by size, and keep one empty slot past the most in use."""
    labels, parents = np.array(records.labels), np.asarray(records.parents)
    slots = parents.shape[2]
    kept = min(int(np.max(records.stats["num_clusters"], initial=0)) + 1, slots)
    order = np.empty((*labels.shape[:2], kept), np.intp)
    for index in np.ndindex(labels.shape[:2]):
        # Ties rotate by the draw's own digits, so that the kept empty slots vary.
        turn = (np.arange(slots) + int(1000 * records.stats["log_joint"][index]) % slots) % slots
        ranked = np.lexsort((turn, -np.bincount(labels[index], minlength=slots)))
        order[index] = ranked[:kept]
        labels[index] = np.argsort(ranked).astype(labels.dtype)[labels[index]]
    names = [*TRACES, *RATES, *{JUMP_RATE} & records.stats.keys()]
    return Draws(
        labels,
        np.take_along_axis(parents, order[..., None, None], 2),
        np.asarray(records.imputed)[..., : np.count_nonzero(table.codes < 0)],
        {name: np.asarray(records.stats[name]) for name in names},
    )


def no_draws(table: Table, num_chains: int) -> Draws:
    rows, width = table.codes.shape
    return Draws(
        np.zeros((num_chains, 0, rows), np.int8),
        np.zeros((num_chains, 0, 1, width, -(-width // 32)), np.uint32),
        np.zeros((num_chains, 0, np.count_nonzero(table.codes < 0)), np.int8),
        {
            name: np.zeros((num_chains, 0), np.int32 if name == "num_clusters" else np.float32)
            for name in (*TRACES, *RATES)
        },
    )
