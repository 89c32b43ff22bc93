"""How much of each move a sweep makes. A plan is traced, so changing it compiles nothing."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._mcmc.dags import KINDS
from numpyro_dagmix._model.graphs import EdgeRules
from numpyro_dagmix._model.target import on_host
from numpyro_dagmix._xla import devices

PAPER_MIX = {"insert": 1, "delete": 1, "reverse": 1}
FULL_MIX = {"insert": 7, "delete": 7, "reverse": 2, "replace": 2, "trade": 1, "rewire": 1}
SHORT_TABLE = 1000  # rows, among which a needless cluster dies within a short warm-up
# "auto" is parallel from so many rows. On a CPU that lies between the two sizes that
# benchmarks/scaling.py races; the figure for accelerators is a guess.
CPU_CROSSOVER, ACCELERATOR_CROSSOVER = 50_000, 5_000
# A longer table's chains start from the collapsed sampler on so many rows.
SUBSAMPLE, SUBSAMPLE_SWEEPS = 3000, 300
MOST_GROWTH = 200  # sweeps
MOST_ROWS = 10**8  # log Gamma(rows) must fit int32
BLOCK = 4096  # rows that a CPU handles at once; an accelerator takes them all


class SplitMerge(NamedTuple):
    """How split-merge is attempted."""

    chances: Float[Array, " 2"]  # of an attempt in a sweep, in the first half of warm-up and later
    least: Int[Array, ""]  # rows in each part
    steps: Int[Array, ""]  # of the annealing of each DAG
    # Added to the log ratios of a split and of a merge, fading to 0 halfway through warm-up.
    warmup_bonus: Float[Array, " 2"]


class BlockedRounds(NamedTuple):
    """How the blocked steps for the labels are made. Each follows a round of DAG moves."""

    rounds: Int[Array, ""]  # in a sweep
    graph_chance: Float[Array, ""]  # that a large cluster's DAG is moved in a round
    least_size: Float[Array, ""]  # a cluster whose weight is worth fewer rows never takes part
    sure_size: Float[Array, ""]  # and one worth more than these always does


class Plan(NamedTuple):
    """A sweep of the collapsed sampler. A move that is None is not compiled."""

    row_sweeps: Int[Array, ""]
    metropolised: Bool[Array, ""]  # the step for a row's label; if not, it is a plain Gibbs draw
    mix: Float[Array, " kind"]  # cumulative over dags.KINDS
    proposals: Int[Array, ""]  # for a cluster's DAG
    proposals_a_row: Int[Array, ""]  # limits that for small clusters, whose DAGs matter little
    spare_proposals: Int[Array, ""]  # for one empty slot's DAG
    first_proposals: Int[Array, ""]  # for every slot's DAG, in a chain's first sweep
    warmup: Int[Array, ""]  # sweeps
    tunes_strength: Bool[Array, ""] | None
    blocks: BlockedRounds | None
    split_merge: SplitMerge | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ParallelPlan:
    """A sweep of the parallel sampler."""

    mix: Float[Array, " kind"]  # cumulative over dags.KINDS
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
    tunes_strength: Bool[Array, ""] | None
    most_levels: int = field(metadata={"static": True})
    block: int = field(metadata={"static": True})  # rows handled at once
    axis: str | None = field(default=None, metadata={"static": True})  # of the mesh, if sharded


def cumulative_mix(shares: dict[str, int]) -> Float[Array, " kind"]:
    """Cumulative chances over dags.KINDS, from each kind's share."""
    totals = np.cumsum([shares.get(kind, 0) for kind in KINDS])
    return on_host(totals / totals[-1], np.float32)


def blocked_draws(rounds: int, graph_chance: float, sizes: tuple[float, float]) -> BlockedRounds:
    return BlockedRounds(on_host(rounds), *on_host([graph_chance, *sizes], np.float32))


def split_merge_moves(chances: tuple[float, float], least: int, steps: int = 150) -> SplitMerge:
    # Annealing and the proposal lose tens of nats, which would keep a chain in the mode where it
    # began. Early in warm-up, splits and merges alike get that much back.
    bonus = on_host([40, 40], np.float32)
    return SplitMerge(on_host(chances, np.float32), on_host(least), on_host(steps), bonus)


def make_plan(
    sampler: str,
    rules: EdgeRules,
    dag_proposals: int | None,
    warmup: int,
    tunes_strength: bool,
    num_rows: int,
    num_patterns: int,
) -> Plan:
    """The default plan for a table of this size. The paper's has no rounds or split-merge."""
    movable = bool((rules.allowed & ~rules.required).any())
    width, paper = len(rules.allowed), sampler == "paper"
    proposals = dag_proposals or (1 if paper else min(width**2 // 8 + 30, 8 * width))
    # A blocked round costs by the distinct rows, and a collapsed sweep by all of them. Large
    # clusters drift slowly, so rounds get more of the time on a longer table: up to three quarters.
    rounds = round(np.clip(num_rows / 100, 1, 14) * (num_rows + 400) / (num_patterns + 400))
    graph_chance = min((width + 4) / proposals, 1)
    blocks = blocked_draws(min(rounds, 300), graph_chance, (3, np.clip(num_rows / 6, 3, 40)))
    # An attempt costs 10 to 30 sweeps, and most of those that succeed come early.
    split_merge = split_merge_moves((0.05, 0.005), min(num_rows // 8 + 1, 10))
    return Plan(
        row_sweeps=on_host(1),
        metropolised=on_host(not paper, bool),
        mix=cumulative_mix(PAPER_MIX if paper else FULL_MIX),
        proposals=on_host(proposals * movable),
        proposals_a_row=on_host(dag_proposals or 4),
        spare_proposals=on_host(width * movable),
        first_proposals=on_host(min(10 * width**2 + 100, 200 * width) * movable),
        warmup=on_host(warmup),
        tunes_strength=on_host(True, bool) if tunes_strength else None,
        blocks=None if paper else blocks,
        split_merge=None if paper else split_merge,
    )


def for_short_chains(plan: Plan, num_rows: int) -> Plan:
    """The plan with more splits early in warm-up, and readier ones, if the table is short.

    One dense graph hides the subgroups from up to a tenth of the chains. A long chain gets out by
    itself, but a short one would stay there.
    """
    if plan.split_merge is None or num_rows > SHORT_TABLE:
        return plan
    chances = on_host([0.12, float(plan.split_merge.chances[1])], np.float32)
    bonus = on_host([120, float(plan.split_merge.warmup_bonus[1])], np.float32)
    return plan._replace(split_merge=plan.split_merge._replace(chances=chances, warmup_bonus=bonus))


def automatic_sampler(num_rows: int) -> str:
    crossover = ACCELERATOR_CROSSOVER if devices.on_accelerator() else CPU_CROSSOVER
    return "parallel" if num_rows >= crossover else "collapsed"


def parallel_plan(
    base: Plan, num_rows: int, levels: tuple[int, ...], proposals: int | None, grows: bool
) -> ParallelPlan:
    """The parallel sampler's plan, from the collapsed sampler's for the same table."""
    if num_rows > MOST_ROWS:
        raise ValueError(
            f"The table has {num_rows:,} rows, and {MOST_ROWS:,} is the most that can be fitted. "
            "Fit a random sample of them."
        )
    return ParallelPlan(
        mix=base.mix,
        # A proposal costs a pass over the cluster's rows. These take about a third of a sweep.
        proposals=on_host((proposals or 3 * len(levels)) * (base.proposals > 0)),
        proposals_a_row=base.proposals_a_row,
        spare_proposals=base.spare_proposals,
        first_proposals=base.first_proposals,
        row_sweeps=on_host(1),
        birth_chance=on_host(0.5, np.float32),
        split_chance=on_host(0.1, np.float32),
        guided_chance=on_host(0.5, np.float32),
        passes=on_host(3),
        warmup=base.warmup,
        growth=on_host(min(2 * int(base.warmup) // 3, MOST_GROWTH) * grows),
        first_share=on_host(min(SUBSAMPLE / num_rows, 1), np.float32),
        tunes_strength=base.tunes_strength,
        most_levels=max(levels),
        block=min(BLOCK, -(-num_rows // 8) * 8),
    )
