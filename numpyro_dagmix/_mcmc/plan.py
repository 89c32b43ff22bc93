"""How much of each move a sweep makes. A plan is traced, so changing it compiles nothing."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._mcmc.dags import KINDS
from numpyro_dagmix._model.graphs import EdgeRules
from numpyro_dagmix._xla import devices


class SplitMerge(NamedTuple):
    """How split-merge is attempted."""

    chances: Float[Array, " 2"]  # of an attempt in a sweep, in the first half of warm-up and later
    least: Int[Array, ""]  # rows in each part
    steps: Int[Array, ""]  # of the annealing of each DAG
    # Added to the log ratios of a split and of a merge, fading to 0 halfway through warm-up.
    leniency: Float[Array, " 2"]


class Blocks(NamedTuple):
    """The blocked draws of the labels. Each follows a round of DAG moves."""

    rounds: Int[Array, ""]  # in a sweep
    graph_chance: Float[Array, ""]  # that a large cluster's DAG is moved in a round
    sizes: Float[Array, " 2"]  # in rows: clusters take part never below one, always above the other


class Plan(NamedTuple):
    row_sweeps: Int[Array, ""]
    mix: Float[Array, " kind"]  # cumulative over edges.KINDS
    proposals: Int[Array, ""]  # for a cluster's DAG
    proposals_a_row: Int[Array, ""]  # limits that for small clusters, whose DAGs matter little
    spare_proposals: Int[Array, ""]  # for one empty slot's DAG
    first_proposals: Int[Array, ""]  # for every slot's DAG, in a chain's first sweep
    warmup: Int[Array, ""]  # sweeps
    tunes_strength: Bool[Array, ""]
    blocks: Blocks | None
    split_merge: SplitMerge | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ParallelPlan:
    mix: Float[Array, " kind"]  # cumulative over edges.KINDS
    proposals: Int[Array, ""]  # for a cluster's DAG
    proposals_a_row: Int[Array, ""]  # limits that for small clusters
    spare_proposals: Int[Array, ""]  # for the DAG of a slot with one row or none
    first_proposals: Int[Array, ""]  # for such a DAG that has not been drawn yet
    row_sweeps: Int[Array, ""]
    birth_chance: Float[Array, ""]  # that a draw of the labels also makes and removes singletons
    split_chance: Float[Array, ""]  # of an attempt to split or merge, in a sweep
    guided_chance: Float[Array, ""]  # that an attempt allocates by the data, not at random
    passes: Int[Array, ""]  # over the rows, to launch a guided allocation
    warmup: Int[Array, ""]  # sweeps
    growth: Int[Array, ""]  # the first sweeps of warm-up, in which only some rows count
    first_share: Float[Array, ""]  # of the rows, where growth starts
    tunes_strength: Bool[Array, ""]
    most_levels: int = field(metadata={"static": True})
    block: int = field(metadata={"static": True})  # rows handled at once
    axis: str | None = field(default=None, metadata={"static": True})  # of the mesh, if sharded


PAPER_MIX = {"insert": 1, "delete": 1, "reverse": 1}
FULL_MIX = {"insert": 7, "delete": 7, "reverse": 2, "replace": 2, "trade": 1, "rewire": 1}
SHORT_TABLE = 1000  # rows, among which a needless cluster dies within a short warm-up


def cumulative_mix(shares: dict[str, int]) -> np.ndarray:
    totals = np.cumsum([shares.get(kind, 0) for kind in KINDS])
    return (totals / totals[-1]).astype(np.float32)


def blocked_draws(rounds: int, graph_chance: float, sizes: tuple[float, float]) -> Blocks:
    return Blocks._make([np.int32(rounds), np.float32(graph_chance), np.array(sizes, np.float32)])


def split_merge_moves(chances: tuple[float, float], least: int, steps: int = 150) -> SplitMerge:
    # Annealing and the proposal lose tens of nats, which would keep a chain in the mode where it
    # began. Early in warm-up, splits and merges alike are forgiven that much.
    leniency = np.full(2, 40, np.float32)
    return SplitMerge._make(
        [np.array(chances, np.float32), np.int32(least), np.int32(steps), leniency]
    )


def make_plan(
    sampler: str,
    rules: EdgeRules,
    dag_proposals: int | None,
    warmup: int,
    tunes_strength: bool,
    num_rows: int,
    num_patterns: int,
) -> Plan:
    movable = bool((rules.allowed & ~rules.required).any())
    width = len(rules.allowed)
    paper = sampler == "paper"
    proposals = dag_proposals or (1 if paper else min(width**2 // 8 + 30, 8 * width))
    counts = {
        "row_sweeps": 1,
        "proposals": proposals * movable,
        "proposals_a_row": dag_proposals or 4,
        "spare_proposals": width * movable,
        "first_proposals": min(10 * width**2 + 100, 200 * width) * movable,
        "warmup": warmup,
    }
    fields: dict[str, Any] = {name: np.int32(count) for name, count in counts.items()}
    fields["mix"] = cumulative_mix(PAPER_MIX if paper else FULL_MIX)
    fields["tunes_strength"] = np.bool_(tunes_strength)
    if paper:
        return Plan(**fields, blocks=None, split_merge=None)
    # A blocked round costs by the distinct rows, and a collapsed sweep by all of them. Large
    # clusters drift slowly, so rounds get more of the time on a longer table: up to three quarters.
    rounds = round(np.clip(num_rows / 100, 1, 14) * (num_rows + 400) / (num_patterns + 400))
    rounds = min(rounds, 300)
    graph_chance = min((width + 4) / proposals, 1)
    fields["blocks"] = blocked_draws(rounds, graph_chance, (3, np.clip(num_rows / 6, 3, 40)))
    # An attempt costs 10 to 30 sweeps, and most of those that succeed come early.
    fields["split_merge"] = split_merge_moves((0.05, 0.005), min(num_rows // 8 + 1, 10))
    return Plan(**fields)


def for_short_chains(plan: Plan, num_rows: int) -> Plan:
    """The plan with more splits early in warm-up, and readier ones, if the table is short.

    One dense graph hides the subgroups from up to a tenth of the chains. A long chain gets out by
    itself, but a short one would stay there.
    """
    if plan.split_merge is None or num_rows > SHORT_TABLE:
        return plan
    changes: dict[str, Any] = {
        "chances": np.array([0.12, plan.split_merge.chances[1]], np.float32),
        "leniency": np.array([120, plan.split_merge.leniency[1]], np.float32),
    }
    return plan._replace(split_merge=plan.split_merge._replace(**changes))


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
