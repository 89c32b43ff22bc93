"""The networks behind the simulated patient cohort. The figures are invented."""

import numpy as np
from numpy.typing import ArrayLike

from numpyro_dagmix._model.constraints import Constraints
from numpyro_dagmix._networks.network import Network

FRAIL_SHARE = 0.4
CONDITIONS = ("diabetes", "hypertension", "smoker", "kidney_disease", "exercise")
LEVELS = {
    "age_group": ("18-49", "50-69", "70+"),
    **dict.fromkeys((*CONDITIONS, "treated", "recovered"), ("no", "yes")),
}
COHORT_CONSTRAINTS = Constraints(
    responses=["recovered"],
    exogenous=["age_group"],
    tiers=[["age_group", *CONDITIONS], ["treated"], ["recovered"]],
)


def _network(ages: list[float], **families: tuple[list[str], ArrayLike]) -> Network:
    """Each family is a column's parents and its probabilities of "yes"."""
    chances = {name: np.asarray(yes) for name, (_, yes) in families.items()}
    tables = {name: np.stack([1 - yes, yes], -1) for name, yes in chances.items()}
    parents = {name: given for name, (given, _) in families.items()}
    return Network(LEVELS, parents, {"age_group": ages, **tables})


def cohort_networks() -> list[Network]:
    """Five columns each hint at the group, so one DAG would have to join them all.

    In each group the links among smoker, treated and recovered have signs whose product is
    negative. Otherwise two smaller groups with no edges could mimic them, and hide the effect.
    """
    active = _network(
        [0.62, 0.33, 0.05],
        diabetes=([], 0.06),
        hypertension=(["smoker"], [0.04, 0.28]),
        smoker=([], 0.35),
        kidney_disease=([], 0.04),
        exercise=([], 0.87),
        treated=(["smoker"], [0.32, 0.62]),
        recovered=(["smoker", "treated"], [[0.47, 0.92], [0.15, 0.6]]),
    )
    frail = _network(
        [0.05, 0.3, 0.65],
        diabetes=([], 0.8),
        hypertension=([], 0.9),
        smoker=([], 0.45),
        kidney_disease=(["diabetes"], [0.5, 0.85]),
        exercise=([], 0.1),
        treated=(["smoker"], [0.72, 0.4]),
        recovered=(["smoker", "treated"], [[0.8, 0.45], [0.43, 0.08]]),
    )
    return [active, frail]
