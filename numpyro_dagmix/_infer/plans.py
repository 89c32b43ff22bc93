"""What each named sampler does in a sweep."""

from typing import Any

import numpy as np

from numpyro_dagmix._model.constraints import EdgeRules
from numpyro_dagmix._moves.edges import KINDS
from numpyro_dagmix._moves.plan import Blocks, LargeMoves, Plan, Steering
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


def blocked_draws(rounds: int, graph_chance: float, sizes: tuple[float, float]) -> Blocks:
    return Blocks._make([np.int32(rounds), np.float32(graph_chance), np.array(sizes, np.float32)])


def steered_moves(chances: tuple[float, float], least: int) -> Steering:
    fields: dict[str, Any] = {
        "chances": np.array(chances, np.float32),
        "slowness": np.float32(0.5),
        "least": np.int32(least),
        "leniency": np.float32(20),
    }
    return Steering(**fields)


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
        return Plan(**fields, blocks=None, large=None, steering=None)
    # A blocked round costs by the distinct rows, and a collapsed sweep by all of them. Large
    # clusters drift slowly, so rounds get more of the time on a longer table: up to three quarters.
    rounds = round(np.clip(num_rows / 100, 1, 14) * (num_rows + 400) / (num_patterns + 400))
    rounds = min(rounds, 300)
    graph_chance = min((width + 4) / proposals, 1)
    fields["blocks"] = blocked_draws(rounds, graph_chance, (3, np.clip(num_rows / 6, 3, 40)))
    # Large moves are mostly taken early, on the way from a poor start. At the chance `trips`,
    # they would make about as many blocked draws as the sweeps do.
    trips = rounds / (0.46 * num_rows + 34)
    fields["large"] = large_moves({(1, 2): 4, (2, 2): 1}, (0.05, 0.005))
    fields["steering"] = steered_moves((1.5 * trips, trips / 10), least=10)
    return Plan(**fields)
