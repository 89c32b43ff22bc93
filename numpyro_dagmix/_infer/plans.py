"""What each named sampler does in a sweep."""

from typing import Any

import numpy as np

from numpyro_dagmix._model.constraints import EdgeRules
from numpyro_dagmix._moves.edges import KINDS
from numpyro_dagmix._moves.plan import LargeMoves, Plan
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


def make_plan(
    sampler: str,
    rules: EdgeRules,
    dag_proposals: int | None,
    warmup: int,
    tunes_strength: bool,
    repeats: float = 1.0,
) -> Plan:
    """`repeats` is the mean number of copies of a distinct row. Blocked rounds gain from them."""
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
    fields["rounds"] = None if paper else np.int32(min(2.5 + repeats, 25))
    # Splits and merges are mostly taken early, on the way from a poor start.
    large = None if paper else large_moves({(1, 2): 4, (2, 2): 1}, (0.1, 0.01))
    return Plan(**fields, large=large)
