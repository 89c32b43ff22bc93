"""Whether each arm has counterparts in the other, judged by the propensity score."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logit

from numpyro_dagmix._asking import Ambiguity, Answer
from numpyro_dagmix._study.design.comparison import POPULATIONS, Comparison
from numpyro_dagmix._study.design.covariates import Covariates

# A row lacks overlap where its odds of treatment are so many times the table's, or so few.
EXTREME_ODDS = 20
NOTABLE_EXTREME = 0.1  # of the rows

Propensity = Float[np.ndarray, " used"]
Treated = Bool[np.ndarray, " used"]


def extreme_rows(propensity: Propensity, treated: Treated) -> Bool[np.ndarray, " used"]:
    """The rows that were nearly sure of their treatment."""
    return np.abs(logit(propensity) - logit(treated.mean())) > math.log(EXTREME_ODDS)


def supported_average(propensity: Propensity, treated: Treated) -> str | None:
    """The arm, if either, whose rows lack counterparts far less often than the table's do."""
    odds, usual, bound = logit(propensity), logit(treated.mean()), math.log(EXTREME_ODDS)
    lacking = {
        "treated": np.mean(odds[treated] > max(usual, 0) + bound),
        "control": np.mean(odds[~treated] < min(usual, 0) - bound),
    }
    best = min(lacking, key=lacking.__getitem__)
    allowed = max(NOTABLE_EXTREME, extreme_rows(propensity, treated).mean() / 3)
    return best if lacking[best] <= allowed else None


def about_overlap(comparison: Comparison, covariates: Covariates) -> Iterator[Ambiguity]:
    """Whose average is wanted, if the average of everyone would be extrapolated."""
    treated = comparison.arm[comparison.used.any(0)] == 1
    # Boosted trees take seconds, so they are fitted only where the ridge gives cause.
    if extreme_rows(covariates.held_out, treated).mean() < NOTABLE_EXTREME / 4:
        return
    propensity = covariates.best_propensity(comparison)
    if (share := extreme_rows(propensity, treated).mean()) <= NOTABLE_EXTREME:
        return
    supported = supported_average(propensity, treated)
    answers = [
        Answer(
            f"{meaning}, "
            + ("who have counterparts" if among == supported else "by extrapolation"),
            {"among": among},
        )
        for among, meaning in sorted(POPULATIONS.items(), key=lambda item: item[0] != supported)
    ]
    question = (
        f"The arms overlap poorly: {share:.0%} of the rows were nearly sure of the treatment that "
        "they got, so the table cannot tell their effects. Whose average effect is wanted?"
    )
    if supported is None:
        question += " It is safest to keep only the subjects who could have had either treatment."
    yield Ambiguity(question, answers, comparison.treatment, "overlap")
