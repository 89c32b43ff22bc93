"""What the model does about a numeric outcome whose noise is far from Gaussian.

The question is about means, so the likelihood stays Gaussian. But clusters would then form around
a skewed outcome's tail or a spike at 0, and products of columns would chase single outliers.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.stats import kurtosis, skew

from numpyro_dagmix._effects.study.comparison import Comparison

MOST_SKEW, KURTOSIS_RANGE, MOST_TIES = 1.0, (2.0, 12.0), 0.2
# What a skew is worth to a mixture, in nats, is about rows * skew ** 2 / 12.
MOST_SKEW_NATS = 50
# Where the columns explain more of the variance, long tails are more likely products than noise.
WELL_EXPLAINED = 2 / 3


class Handling(NamedTuple):
    feedback: bool  # whether the outcome enters the moves of the labels
    products: bool
    notices: list[str]


def judge_noise(comparison: Comparison, means: Float[np.ndarray, "2 used"]) -> Handling:
    """From the residuals of cross-fitted `means`, so before any sampling."""
    if comparison.outcome_type != "numeric":
        return Handling(True, True, [])
    used = comparison.used.any(0)
    outcome, arms = comparison.response[used], comparison.used[:, used]
    residuals = [(outcome - mean)[arm] for mean, arm in zip(means, arms, strict=True)]
    standard = np.concatenate([(r - r.mean()) / (r.std() or 1) for r in residuals])
    if not standard.any():
        return Handling(True, True, [])
    lean, tails = abs(skew(standard)), kurtosis(standard, fisher=False)
    faults = {
        "skewed": lean > MOST_SKEW or len(outcome) * lean**2 / 12 > MOST_SKEW_NATS,
        "long-tailed": tails > KURTOSIS_RANGE[1],
        "flat or two-peaked": tails < KURTOSIS_RANGE[0],
        "piled up at one value": np.unique(outcome, return_counts=True)[1].max()
        > MOST_TIES * len(outcome),
    }
    if not any(faults.values()):
        return Handling(True, True, [])
    explained = 1 - np.mean(np.concatenate(residuals) ** 2) / outcome.var()
    products = not faults["long-tailed"] or explained > WELL_EXPLAINED
    notice = (
        f"The outcome {comparison.outcome!r} is {' and '.join(k for k, v in faults.items() if v)}, "
        "given the baseline columns. So it has no say in who belongs to which subgroup"
        f"{'' if products else ', and no products of columns are fitted'}. The effect is still on "
        "its mean, but single subjects' intervals are rough."
    )
    return Handling(False, bool(products), [notice])
