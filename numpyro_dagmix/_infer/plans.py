"""What each named sampler does in a sweep."""

from typing import Any

import numpy as np

from numpyro_dagmix._model.constraints import EdgeRules
from numpyro_dagmix._moves.edges import KINDS
from numpyro_dagmix._moves.plan import LargeMoves, Plan, Steering
from numpyro_dagmix._moves.split_merge import PARTS

PAPER_MIX = {"insert": 1, "delete": 1, "reverse": 1}
FULL_MIX = {"insert": 7, "delete": 7, "reverse": 2, "replace": 2, "trade": 1, "rewire": 1}


def cumulative_mix(shares: dict[str, int]) -> np.ndarray:
    totals = np.cumsum([shares.get(kind, 0) for kind in KINDS])
    return (totals / totals[-1]).astype(np.float32)


def cumulative_shapes(shares: dict[tuple[int, int], float]) -> np.ndarray:
    """A shape's share is split evenly between it and its reverse."""
    table = np.zeros((PARTS, PARTS))
    for (before, after), share in shares.items():
        table[before - 1, after - 1] += share
    totals = np.cumsum(table + table.T)
    return (totals / totals[-1]).astype(np.float32)


def large_moves(shapes: dict[tuple[int, int], float], chances: tuple[float, float]) -> LargeMoves:
    fields: dict[str, Any] = {
        "chances": np.array(chances, np.float32),
        "shapes": cumulative_shapes(shapes),
        "pace": np.float32(2),
        "passes": np.int32(1),
        "proposals": np.int32(60),
    }
    return LargeMoves(**fields)


def steered_moves(chances: tuple[float, float], least: int) -> Steering:
    return Steering._make([np.array(chances, np.float32), np.float32(0.5), np.int32(least)])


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
    proposals = dag_proposals or (1 if paper else min(width**2 // 3 + 15, 8 * width))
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
        return Plan(**fields, rounds=None, large=None, steering=None)
    # A blocked round costs by the distinct rows, and a collapsed sweep by all of them.
    rounds = int(min(2.5 + num_rows / num_patterns, 25))
    # Large moves are mostly taken early, on the way from a poor start. Trips get about two thirds
    # of the time in warm-up and a fifth after it.
    trips_a_sweep = min(1.4 * rounds / (0.46 * num_rows + 34), 0.025)
    fields["rounds"] = np.int32(rounds)
    fields["large"] = large_moves({(1, 2): 4, (2, 2): 1}, (0.05, 0.005))
    fields["steering"] = steered_moves((2 * trips_a_sweep, trips_a_sweep / 4), least=10)
    return Plan(**fields)
