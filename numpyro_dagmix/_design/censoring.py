"""Times to an event without the model: the Kaplan-Meier curve, and pseudo-outcomes.

A pseudo-outcome stands in for a censored outcome, and has the same mean given the arm and the
baseline columns. So the estimators for complete outcomes apply to it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Vector = Float[np.ndarray, " row"]
STEPS = 100  # at most, in the hazards behind the pseudo-outcomes
LEAST_CHANCE = 0.02  # of being still followed, below which a weight does not grow


class Times(NamedTuple):
    follow_up: Vector
    event: Bool[np.ndarray, " row"]  # false where the follow-up was censored
    treated: Bool[np.ndarray, " row"]


class Curve(NamedTuple):
    """A survival function, by its value from each time on."""

    times: Float[np.ndarray, " time"]
    survival: Float[np.ndarray, " time"]

    def at(self, times: Float[np.ndarray, " asked"]) -> Float[np.ndarray, " asked"]:
        return np.append(1, self.survival)[np.searchsorted(self.times, times, "right")]

    def drops(self, horizon: float) -> tuple[np.ndarray, np.ndarray]:
        """The times of events up to the horizon, and the probability of each."""
        masses = -np.diff(self.survival, prepend=1)
        kept = (masses > 0) & (self.times <= horizon)
        return self.times[kept], masses[kept]


def kaplan_meier(
    follow_up: Vector, event: Bool[np.ndarray, " row"], weights: Vector | None = None
) -> Curve:
    """The product-limit estimate (Kaplan and Meier 1958). At a tie, events come first."""
    weights = np.ones(len(event)) if weights is None else weights
    times, place = np.unique(follow_up, return_inverse=True)
    at_risk = np.cumsum(np.bincount(place, weights)[::-1])[::-1]
    hazard = np.bincount(place, weights * event) / np.maximum(at_risk, 1e-300)
    return Curve(times, np.cumprod(1 - hazard))


def mean_times(times: Times, cuts: Float[np.ndarray, " cut"]) -> Float[np.ndarray, " level"]:
    """The mean time of the events up to each cut from the one before, and then the last cut."""
    when, masses = kaplan_meier(times.follow_up, times.event).drops(cuts[-1])
    level = np.searchsorted(cuts, when)
    totals, sums = (np.bincount(level, values, len(cuts)) for values in (masses, masses * when))
    return np.append(np.divide(sums, totals, out=np.array(cuts, float), where=totals > 0), cuts[-1])


class PseudoOutcomes(NamedTuple):
    risk: Vector  # for whether the event came by the horizon
    restricted_mean: Vector  # for the time free of it, up to the horizon
    bounded: Bool[np.ndarray, " row"]  # whether LEAST_CHANCE held the row's weight down


def pseudo_outcomes(
    times: Times, horizon: float, relative_hazards: Float[np.ndarray, "2 row"] | None = None
) -> PseudoOutcomes:
    """The doubly robust censoring unbiased transformation (Rubin and van der Laan 2007).

    `relative_hazards` are each row's for the event and for censoring, beside its arm's. If either
    is right, so are the means. Without them, an arm's mean is its Kaplan-Meier estimate.
    """
    early = np.unique(np.append(times.follow_up[times.follow_up < horizon], horizon))
    cuts = np.unique(np.quantile(early, np.linspace(0, 1, STEPS + 1), method="inverted_cdf"))
    step, values = np.searchsorted(cuts, times.follow_up), mean_times(times, cuts)
    relative = np.ones((2, len(step))) if relative_hazards is None else relative_hazards

    def hazard(happened: np.ndarray, at_risk: np.ndarray, relative: Vector) -> Vector:
        """Breslow's estimate within each arm, for every row."""
        arm = times.treated.astype(int)
        rates = np.bincount(arm, happened, 2) / np.bincount(arm, at_risk * relative, 2).clip(1e-9)
        return np.minimum(rates[arm] * relative, 1 - 1e-9)

    # `found` is the pseudo-outcome for being free of the event after each step.
    found, followed, free_time = np.ones(len(step)), np.ones(len(step)), values[0]
    bounded = np.zeros(len(step), bool)
    for number, width in enumerate(np.diff(values)):
        at_risk, failed = step >= number, (step == number) & times.event
        failing = hazard(failed, at_risk, relative[0])
        surprise = (failed - at_risk * failing) / np.maximum(followed, LEAST_CHANCE)
        bounded |= at_risk & (followed < LEAST_CHANCE)
        found = found * (1 - failing) - surprise
        followed *= 1 - hazard((step == number) & ~failed, at_risk & ~failed, relative[1])
        free_time = free_time + width * found
    return PseudoOutcomes(1 - found, free_time, bounded)
