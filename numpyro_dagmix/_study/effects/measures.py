"""The measures of an effect: what is compared between the arms, and how."""

from typing import Literal, get_args

import numpy as np
from scipy.special import logit

from numpyro_dagmix._errors import suggestion
from numpyro_dagmix._study.design.comparison import RATIOS, Comparison
from numpyro_dagmix._words import keyword

Measure = Literal["difference", "ratio", "odds_ratio", "restricted_mean"]
LEAST_PROBABILITY = 1e-7  # float32 cannot tell a smaller risk from 0


def check_measure(comparison: Comparison, measure: str) -> None:
    """Refuse a measure that is unknown, or that means nothing for this outcome."""
    if not isinstance(measure, str) or measure not in get_args(Measure):
        raise ValueError(
            f"measure={measure!r} is unknown. {suggestion(measure, get_args(Measure))}"
        )
    if measure in comparison.measures:
        return
    needs = {
        "restricted_mean": f"a time to an event. Give {keyword('time')} to estimate_effect",
        "odds_ratio": f"a probability. Give {keyword('outcome_level')} to estimate_effect",
        "ratio": 'a probability, a count or a positive amount. Use "difference"',
    }
    raise ValueError(f"measure={measure!r} needs an outcome that is {needs[measure]}.")


def effect_of(
    comparison: Comparison, measure: str, control: np.ndarray, treated: np.ndarray
) -> np.ndarray:
    """The measure, from the arms' means. A ratio to a mean that is not positive is NaN."""
    if measure not in RATIOS:
        return treated - control
    if comparison.outcome_level is not None:
        control, treated = np.clip([control, treated], LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
    if measure == "odds_ratio":
        return np.exp(logit(treated) - logit(control))
    return treated / np.where(control > 0, control, np.nan)
