"""From the sampler's records to `Draws`, and the caps that bound on the way."""

from collections.abc import Sequence

import numpy as np

from numpyro_dagmix._infer.transition import Record
from numpyro_dagmix._model.draws import JUMP_RATE, RATES, TRACES, Draws
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._moves.hyperparameters import TUNED_RANGE
from numpyro_dagmix._table.table import Table

NOTABLE_CAP_RATE = 1e-3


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


def join(parts: Sequence[Draws]) -> Draws:
    """One run of draws after another. Added slots repeat a draw's last, which is empty."""
    slots = max(part.parents.shape[2] for part in parts)

    def widen(parents: np.ndarray) -> np.ndarray:
        return parents[:, :, np.minimum(np.arange(slots), parents.shape[2] - 1)]

    def stat(part: Draws, name: str) -> np.ndarray:
        return part.stats.get(name, np.full(part.labels.shape[:2], np.nan, np.float32))

    names = dict.fromkeys(name for part in parts for name in part.stats)
    return Draws(
        np.concatenate([part.labels for part in parts], 1),
        np.concatenate([widen(part.parents) for part in parts], 1),
        np.concatenate([part.imputed for part in parts], 1),
        {name: np.concatenate([stat(part, name) for part in parts], 1) for name in names},
    )


def select(draws: Draws, kept: slice) -> Draws:
    stats = {name: values[:, kept] for name, values in draws.stats.items()}
    return Draws(draws.labels[:, kept], draws.parents[:, kept], draws.imputed[:, kept], stats)


def cap_warnings(draws: Draws, prior: Prior) -> list[str]:
    found = []
    rate = draws.stats["table_cap_rate"]
    rate = rate[~np.isnan(rate)]
    if rate.size and rate.mean() > NOTABLE_CAP_RATE:
        found.append(
            f"{rate.mean():.1%} of the proposed changes to graphs were refused because a column's "
            f"table would pass {MAX_TABLE_CELLS:,} cells, so the model leaves such graphs out. If "
            "they could matter, merge rare levels; if not, set max_parents."
        )
    tuned = draws.stats["strength"] if prior.strength == "tuned" else np.zeros(0)
    if ((tuned < 1.05 * TUNED_RANGE[0]) | (tuned > 0.95 * TUNED_RANGE[1])).any():
        found.append(
            f"The tuned strength stopped at {tuned.mean():.3g}, the edge of its range: the table "
            'does not determine it. Use Prior(strength="learned").'
        )
    return found
