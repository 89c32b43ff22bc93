"""What each named sampler does in a sweep."""

from typing import Any

import numpy as np

from numpyro_dagmix._mcmc.edges import KINDS
from numpyro_dagmix._mcmc.plan import Blocks, Plan, SplitMerge
from numpyro_dagmix._model.constraints import EdgeRules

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
