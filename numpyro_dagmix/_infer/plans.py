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


def _large_moves() -> LargeMoves:
    fields: dict[str, Any] = {
        "tries": np.int32(1),
        "chances": np.float32([0.05]),
        "shapes": np.stack([cumulative_shapes({(1, 2): 2, (2, 2): 1})]),
        "pace": np.float32([0.5]),
        "passes": np.int32([1]),
        "proposals": np.int32([10]),
    }
    return LargeMoves(**fields)


def make_plan(
    sampler: str, rules: EdgeRules, dag_proposals: int | None, warmup: int, tunes_strength: bool
) -> Plan:
    free = int((rules.allowed & ~rules.required).sum())
    width = len(rules.allowed)
    paper = sampler == "paper"
    proposals = dag_proposals or (1 if paper else min(width**2 // 2 + 10, 12 * width))
    counts = {
        "row_sweeps": 1,
        "proposals": proposals if free else 0,
        "proposals_a_row": proposals if dag_proposals else 4,
        "spare_proposals": width if free else 0,
        "first_proposals": min(10 * width**2 + 100, 200 * width) if free else 0,
        "warmup": warmup,
    }
    fields: dict[str, Any] = {name: np.int32(count) for name, count in counts.items()}
    fields["mix"] = cumulative_mix(PAPER_MIX if paper else FULL_MIX)
    fields["tunes_strength"] = np.bool_(tunes_strength)
    return Plan(**fields, large=None if paper else _large_moves())
