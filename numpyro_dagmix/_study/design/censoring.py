"""Times to an event without the model: the raw curves, and pseudo-outcomes.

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
    event: Bool[np.ndarray, " row"]
    treated: Bool[np.ndarray, " row"]
    competing: Bool[np.ndarray, " row"]  # whether another event came first, and ruled this one out

    @property
    def censored(self) -> Bool[np.ndarray, " row"]:
        return ~self.event & ~self.competing

    def endings(self, horizon: float) -> Bool[np.ndarray, "3 row"]:
        """Whether the event, censoring or a competing event ended each row within the horizon."""
        by_then, before = self.follow_up <= horizon, self.follow_up < horizon
        return np.array([by_then & self.event, before & self.censored, by_then & self.competing])


class Curve(NamedTuple):
    """The chance of not having had an event, by its value from each time on."""

    times: Float[np.ndarray, " time"]
    survival: Float[np.ndarray, " time"]

    def at(self, times: Float[np.ndarray, " asked"]) -> Float[np.ndarray, " asked"]:
        return np.append(1, self.survival)[np.searchsorted(self.times, times, "right")]

    def drops(self, horizon: float) -> tuple[np.ndarray, np.ndarray]:
        """The times of events up to the horizon, and the probability of each."""
        masses = -np.diff(self.survival, prepend=1)
        kept = (masses > 0) & (self.times <= horizon)
        return self.times[kept], masses[kept]


def _hazards(
    follow_up: Vector, endings: Bool[np.ndarray, "kind row"], weights: Vector | None
) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, "kind time"]]:
    """The distinct times, and the share of those then at risk who met each kind of ending."""
    weights = np.ones(len(follow_up)) if weights is None else weights
    times, place = np.unique(follow_up, return_inverse=True)
    at_risk = np.cumsum(np.bincount(place, weights)[::-1])[::-1]
    ended = np.array([np.bincount(place, weights * ending) for ending in endings])
    return times, ended / np.maximum(at_risk, 1e-300)


def kaplan_meier(
    follow_up: Vector, event: Bool[np.ndarray, " row"], weights: Vector | None = None
) -> Curve:
    """The product-limit estimate (Kaplan and Meier 1958). At a tie, events come first."""
    times, (hazard,) = _hazards(follow_up, event[None], weights)
    return Curve(times, np.cumprod(1 - hazard))


def aalen_johansen(times: Times, weights: Vector | None = None) -> Curve:
    """One less the event's cumulative incidence (Aalen and Johansen 1978).

    Where nothing competes, it is Kaplan and Meier's curve.
    """
    endings = np.array([times.event, times.competing])
    when, (own, other) = _hazards(times.follow_up, endings, weights)
    at_risk = np.cumprod(np.append(1, 1 - own - other))[:-1]
    return Curve(when, 1 - np.cumsum(at_risk * own))


GOLDEN_RATIO = (5**0.5 - 1) / 2  # whose multiples fill the unit interval evenly


def censoring_complete(times: Times, horizon: float, relative_hazard: Vector) -> Vector:
    """The follow-up, with each row that met a competing event followed on until it is censored.

    Such a row can never have the event, so it stays at risk for as long as it would have been
    followed (Fine and Gray 1999). That time is imputed from its arm's censoring (Ruan and Gray
    2008), at evenly spread quantiles. A model of one event then gives the cumulative incidence.

    Args:
        times: The rows as they were seen.
        horizon: The time past which follow-up does not matter.
        relative_hazard: Each row's hazard of censoring, beside its arm's.
    """
    found = times.follow_up.astype(float)
    for arm in times.treated, ~times.treated:
        followed = kaplan_meier(times.follow_up[arm], times.censored[arm])
        rows = np.flatnonzero(arm & times.competing & (times.follow_up < horizon))
        rows = rows[np.argsort(times.follow_up[rows], kind="stable")]
        quantiles = (0.5 + GOLDEN_RATIO * np.arange(len(rows))) % 1
        # At a tie, censoring comes after the competing event.
        start = followed.at(np.nextafter(times.follow_up[rows], -np.inf))
        chances = start * quantiles ** (1 / relative_hazard[rows])
        ends = np.append(followed.times, horizon)[np.searchsorted(-followed.survival, -chances)]
        found[rows] = np.minimum(ends, horizon)
    return found


def mean_times(times: Times, cuts: Float[np.ndarray, " cut"]) -> Float[np.ndarray, " level"]:
    """The mean time of the events up to each cut from the one before, and then the last cut."""
    when, masses = aalen_johansen(times).drops(cuts[-1])
    level = np.searchsorted(cuts, when)
    totals, sums = (np.bincount(level, values, len(cuts)) for values in (masses, masses * when))
    return np.append(np.divide(sums, totals, out=np.array(cuts, float), where=totals > 0), cuts[-1])


class PseudoOutcomes(NamedTuple):
    risk: Vector  # for whether the event came by the horizon
    restricted_mean: Vector  # for the time free of it, up to the horizon
    bounded: Bool[np.ndarray, " row"]  # whether LEAST_CHANCE held the row's weight down


def pseudo_outcomes(
    times: Times, horizon: float, relative_hazards: Float[np.ndarray, "3 row"] | None = None
) -> PseudoOutcomes:
    """The doubly robust censoring unbiased transformation (Rubin and van der Laan 2007).

    `relative_hazards` are each row's for the three `Times.endings`, beside its arm's. If that of
    censoring is right, or the other two are, so are the means. Without them, an arm's mean is its
    Aalen-Johansen estimate.
    """
    early = np.unique(np.append(times.follow_up[times.follow_up < horizon], horizon))
    cuts = np.unique(np.quantile(early, np.linspace(0, 1, STEPS + 1), method="inverted_cdf"))
    step, values = np.searchsorted(cuts, times.follow_up), mean_times(times, cuts)
    relative = np.ones((3, len(step))) if relative_hazards is None else relative_hazards
    arm, last_exposure = times.treated.astype(int), _last_exposure(times, cuts)

    def hazard(happened: np.ndarray, at_risk: np.ndarray, relative: Vector) -> Vector:
        """Breslow's estimate within each arm, for every row."""
        rates = np.bincount(arm, happened, 2) / np.bincount(arm, at_risk * relative, 2).clip(1e-9)
        return np.minimum(rates[arm] * relative, 1 - 1e-9)

    # After each step, these are the pseudo-outcomes of having had the event, and of having had none
    # of either kind.
    risk, free = np.zeros(len(step)), np.ones(len(step))
    followed, free_time, bounded = np.ones(len(step)), values[0], np.zeros(len(step), bool)
    for number, width in enumerate(np.diff(values)):
        reached, ends = step >= number, step == number
        at_risk, weight = np.where(ends, last_exposure, reached), 1 / followed.clip(LEAST_CHANCE)
        bounded |= reached & (followed < LEAST_CHANCE)
        own, other = (
            (free - weight * at_risk) * hazard(ends & ending, at_risk, ratio)
            + weight * ends * ending
            for ending, ratio in ((times.event, relative[0]), (times.competing, relative[2]))
        )
        risk, free = risk + own, free - own - other
        lost = ends & times.censored
        followed *= 1 - hazard(lost, lost | (step > number), relative[1])
        free_time = free_time + width * (1 - risk)
    return PseudoOutcomes(risk, free_time, bounded)


def _last_exposure(times: Times, cuts: Float[np.ndarray, " cut"]) -> Vector:
    """The part of its last step for which each row was at risk.

    A censored row was at risk for that share of its arm's events in the step which came by then.
    """
    found, edges = np.ones(len(times.event)), np.concatenate([[-np.inf], cuts, [np.inf]])
    for arm in times.treated, ~times.treated:
        ended = np.sort(times.follow_up[arm & ~times.censored])
        own = times.follow_up[rows := arm & times.censored]
        step = np.searchsorted(cuts, own)
        before, by_then, through = np.searchsorted(
            ended, [edges[step], own, edges[step + 1]], "right"
        )
        found[rows] = (by_then - before) / np.maximum(through - before, 1)
    return found
