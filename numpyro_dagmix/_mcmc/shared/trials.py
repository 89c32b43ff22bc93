"""Iterated local search over the clusters, for warm-up (Lourenço, Martin and Stützle 2003).

A graph that has settled around some clusters makes any others look poor, so a split or merge that
would pay is refused. A trial forces one and lets the graph and labels follow, as split-and-merge EM
does (Ueda et al. 2000). The chain goes back unless its evidence has risen.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._xla.loops import fold, when

T = TypeVar("T")
# A trial scores so many passes, forces its move and lets it settle, and then scores as many again.
SCORED, SETTLING = 3, 4


def pass_or_trial(
    is_trial: Bool[Array, ""],
    one_pass: Callable[[Int[Array, ""], Bool[Array, ""], T], T],
    log_evidence: Callable[[T], Float[Array, ""]],
    state: T,
) -> T:
    """The state after one pass, or after a trial. XLA compiles the pass once for both.

    Args:
        is_trial: Whether to make one.
        one_pass: The next state, from the pass's number, whether to force its move, and a state.
        log_evidence: An estimate of that of a state's mode.
        state: The one to start from.
    """

    def turn(index: Array, state: T, saved: T, gain: Array) -> tuple[T, T, Array]:
        forced = index == SCORED
        saved = when(forced, lambda _: state, saved)
        state = one_pass(index, forced, state)
        sign = jnp.where(index < SCORED, -1, 1)
        is_scored = is_trial & ((index < SCORED) | (index >= SCORED + SETTLING))
        return state, saved, when(is_scored, lambda gain: gain + sign * log_evidence(state), gain)

    passes = jnp.where(is_trial, 2 * SCORED + SETTLING, 1)
    state, saved, gain = fold(passes, turn, state, state, jnp.float64(0))
    return when(is_trial & ~(gain > 0), lambda _: saved, state)
