"""Choosing among modes in warm-up, as a latent class program chooses among its starts.

The chains form groups that never exchange anything. Each chain of a group has another start, and
one that falls far behind is replaced by a copy of its group's best. Copies agree because they are
copies, so only agreement between groups shows that a mode was found again.

Nothing here knows the model. It sees only each chain's `Evidence`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

NUM_GROUPS = 4
# One mode is far behind another if their gap passes so many nats, which are odds of 150 to 1, by
# so many standard errors, even after allowing for bias.
DECISIVE, STANDARD_ERRORS = 5.0, 2.0


class Evidence(NamedTuple):
    """What some chains' draws say of the log evidence of their modes."""

    estimates: Float[np.ndarray, "chain draw"]
    # How far too low a chain's estimates may be. Only the differences between chains count.
    shortfall: Float[np.ndarray, " chain"]

    @property
    def mean(self) -> float:
        return float(self.estimates.mean())

    @property
    def slow_error(self) -> float:
        """The error of the mean, if a chain were one draw."""
        return float(self.estimates.std() / np.sqrt(len(self.estimates)))

    @property
    def cautious(self) -> float:
        """The mean less that error, lest a few chains lead by luck."""
        return self.mean - self.slow_error

    def of_chains(self, chains: Int[np.ndarray, " chosen"] | list[int]) -> "Evidence":
        return Evidence(self.estimates[chains], self.shortfall[chains])

    def far_behind(self, rival: "Evidence") -> bool:
        """Whether these chains' mode has less evidence than the rival's, beyond bias and chance."""
        samples = self.estimates, rival.estimates
        error = np.sqrt(sum(each.var(ddof=each.size > 1) / each.size for each in samples))
        bias = max(self.shortfall.mean() - rival.shortfall.mean(), 0)
        return bool(rival.mean - self.mean > DECISIVE + bias + STANDARD_ERRORS * error)


def chain_groups(num_chains: int) -> Int[np.ndarray, " chain"]:
    """The group of each chain."""
    return np.arange(num_chains) % NUM_GROUPS


def start_number(chain: int) -> int:
    """Which start a chain takes in turn. A group's chains differ, and so do the groups' first."""
    return chain % NUM_GROUPS + chain // NUM_GROUPS


def ancestors(evidence: Evidence) -> Int[np.ndarray, " chain"]:
    """The chain from which each goes on: itself or, if it is far behind, the best of its group."""
    scores = evidence.estimates.mean(1)
    groups, chosen = chain_groups(len(scores)), np.arange(len(scores))
    for chain, group in enumerate(groups):
        best = int(np.where(groups == group, scores, -np.inf).argmax())
        if evidence.of_chains([chain]).far_behind(evidence.of_chains([best])):
            chosen[chain] = best
    return chosen
