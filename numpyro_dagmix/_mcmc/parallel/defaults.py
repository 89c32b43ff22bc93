"""When the parallel sampler is chosen, and what it does in a sweep."""

from typing import Any

import numpy as np

from numpyro_dagmix._mcmc.parallel.plan import ParallelPlan
from numpyro_dagmix._mcmc.plan import Plan
from numpyro_dagmix._xla import devices

# "auto" is parallel from so many rows. On a CPU that lies between the two sizes that
# benchmarks/scaling.py races; the figure for accelerators is a guess.
CPU_CROSSOVER, ACCELERATOR_CROSSOVER = 50_000, 5_000
# A longer table's chains start from the collapsed sampler on so many rows.
SUBSAMPLE, SUBSAMPLE_SWEEPS = 3000, 300
MOST_GROWTH = 200  # sweeps
MOST_ROWS = 10**8  # log Gamma(rows) must fit int32
BLOCK = 4096  # rows that a CPU handles at once; an accelerator takes them all


def automatic_sampler(num_rows: int) -> str:
    crossover = ACCELERATOR_CROSSOVER if devices.on_accelerator() else CPU_CROSSOVER
    return "parallel" if num_rows >= crossover else "collapsed"


def parallel_plan(
    base: Plan, num_rows: int, levels: tuple[int, ...], proposals: int | None, grows: bool
) -> ParallelPlan:
    """`base` is the collapsed sampler's plan for the same table."""
    if num_rows > MOST_ROWS:
        raise ValueError(
            f"The table has {num_rows:,} rows, and {MOST_ROWS:,} is the most that can be fitted. "
            "Fit a random sample of them."
        )
    counts: dict[str, Any] = {
        # A proposal costs a pass over the cluster's rows. These take about a third of a sweep.
        "proposals": (proposals or 3 * len(levels)) * (base.proposals > 0),
        "row_sweeps": 1,
        "passes": 3,
        "growth": min(2 * int(base.warmup) // 3, MOST_GROWTH) * grows,
    }
    shares = {
        "birth_chance": 0.5,
        "split_chance": 0.1,
        "guided_chance": 0.5,
        "first_share": min(SUBSAMPLE / num_rows, 1),
    }
    shared = ("mix", "proposals_a_row", "spare_proposals", "first_proposals", "warmup")
    fields: dict[str, Any] = {name: getattr(base, name) for name in (*shared, "tunes_strength")}
    fields |= {name: np.int32(count) for name, count in counts.items()}
    fields |= {name: np.float32(share) for name, share in shares.items()}
    block = min(BLOCK, -(-num_rows // 8) * 8)
    return ParallelPlan(**fields, most_levels=max(levels), block=block)
