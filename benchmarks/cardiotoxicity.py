"""The paper's analysis of the cardiotoxicity table: constraints and reference posterior."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import numpyro_dagmix as dm

_EARLIER = "heart_rate heart_rhythm HTA DL DM RTprev CIprev ICMprev ARRprev VALVprev cxvalv"
_BACKGROUND = ["age", "smoker", "exsmoker", "BMI"]
_AMONG = {("age", "smoker"), ("age", "exsmoker"), ("age", "BMI"), ("exsmoker", "smoker")}
_OTHERS = [*_EARLIER.split(), "LVEF", "AC", "antiHER2", "CTRCD"]
CONSTRAINTS = dm.Constraints(
    responses=["CTRCD"],
    tiers=[_EARLIER.split(), ["AC", "antiHER2"]],
    forbidden=[
        (u, v)
        for u, v in product([*_BACKGROUND, *_OTHERS], _BACKGROUND)
        if u != v and (u, v) not in _AMONG
    ],
)


def load(shared: Path) -> tuple[pd.DataFrame, Any]:
    table = pd.read_csv(shared / "data" / "cardiotoxicity.csv")
    return table, np.load(shared / "reference" / "cardiotoxicity.npz")


def gaps(fit: dm.Fit, reference: Any) -> dict[str, float]:
    """Root mean square in similarity, largest in averaged edges, mean absolute in AC's effect."""
    edges = fit.edge_probabilities(by="average").values - reference["edge_probabilities"].mean(0)
    effect = fit.causal_effect("AC", "CTRCD").by_subject()["mean"].to_numpy()
    return {
        "similarity": np.sqrt(np.mean((fit.similarity().values - reference["similarity"]) ** 2)),
        "edges": np.abs(edges).max(),
        "effect": np.abs(effect - reference["effect_AC"]).mean(),
    }
