"""The kept draws of a run, on the host."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int, Shaped, UInt32

# Label-invariant summaries of a draw.
TRACES = (
    "num_clusters",
    "largest_share",
    "entropy",  # of the cluster shares, in bits
    "num_edges",  # in a subject's graph, averaged over subjects
    "log_joint",
    "concentration",
    "strength",
)
# Shares of proposals, over the sweeps since the last kept draw; NaN where there was none.
RATES = (
    "accept_graph",
    "accept_split_merge",
    "accept_birth_death",
    "accept_strength",
    "table_cap_rate",
)
JUMP_RATE = "accept_jump"  # only in a run that has begun to jump


@dataclass(frozen=True, eq=False)
class Draws:
    """Within a draw, clusters are numbered from the largest down.

    Slots past `num_clusters` are empty and hold DAGs from the prior, such as a new cluster would
    get. At least one is kept, unless the clusters filled every slot of the sampler.
    """

    labels: Int[np.ndarray, "chain draw row"]  # int8, or int16 past 127 slots
    parents: UInt32[np.ndarray, "chain draw slot child word"]  # see graphs.unpack
    imputed: Int[np.ndarray, "chain draw hole"]  # int8, in the order of np.nonzero(codes < 0)
    stats: dict[str, Shaped[np.ndarray, "chain draw"]]  # TRACES, RATES and any JUMP_RATE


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
