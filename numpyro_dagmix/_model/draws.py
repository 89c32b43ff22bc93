"""The kept draws of a run, on the host."""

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
