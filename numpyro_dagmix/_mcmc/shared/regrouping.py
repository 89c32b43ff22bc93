"""Accepting a proposed partition of the rows, with all but the graph summed out."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._mcmc import dags
from numpyro_dagmix._mcmc.shared import families
from numpyro_dagmix._mcmc.shared.context import (
    Context,
    Grouping,
    log_likelihood_of_terms,
    score_column,
)
from numpyro_dagmix._mcmc.shared.families import Scratch
from numpyro_dagmix._xla.loops import at, fold, loop, real
from numpyro_dagmix._xla.noise import Stream, substream, uniform
from numpyro_dagmix._xla.special import log_gamma


class Regrouping(NamedTuple):
    """Proposed labels. A move that has none to propose is not `valid`."""

    labels: Int[Array, " row"]
    valid: Bool[Array, ""]
    log_ratio: Float[Array, ""]  # of the partition's prior and of the proposal
    entropy: Float[Array, ""]  # what the labels' entropy would gain

    @classmethod
    def none(cls, labels: Int[Array, " row"]) -> "Regrouping":
        return cls(labels, jnp.bool_(False), jnp.float64(0), real(0))


def log_split_ratio(concentration: Array, sizes: Float[Array, " 2"], choices: Array) -> Array:
    """The prior odds of a split into parts of these sizes, times those of choosing its merge.

    `choices` is the number of merges to choose among, over the number of splits.
    """
    of_sizes = log_gamma(sizes).sum() - log_gamma(sizes.sum())
    return jnp.log(concentration) + of_sizes - jnp.log(choices.astype(sizes.dtype))


def is_accepted(
    stream: Stream,
    context: Context,
    graph: dags.Parents,
    slots: int,
    labels: Int[Array, " row"],
    proposal: Regrouping,
) -> Bool[Array, ""]:
    """Whether a Metropolis-Hastings step goes from these labels to the proposal's."""

    def decide(*_: Array) -> Array:
        gain = _gain(substream(stream, "scores"), context, graph, slots, labels, proposal.labels)
        return jnp.log(uniform(substream(stream, "choices"), 7)) < gain + proposal.log_ratio

    return loop(proposal.valid, decide, jnp.bool_(False))


def _gain(
    stream: Stream,
    context: Context,
    graph: dags.Parents,
    slots: int,
    before: Int[Array, " row"],
    after: Int[Array, " row"],
) -> Float[Array, ""]:
    """The change in the log likelihood, of the table and of any term, with the labels."""

    def add_state(state: Array, scratch: Scratch, gain: Array) -> tuple[Scratch, Array]:
        labels, sign = jnp.where(state == 0, before, after), 2 * state - 1
        groups = Grouping.of(context, labels, slots).groups

        def add_column(child: Array, scratch: Scratch, gain: Array) -> tuple[Scratch, Array]:
            given = groups, slots, child, at(graph, child)
            scratch, found = score_column(stream, context, scratch, *given)
            return scratch, gain + sign * found.log_evidence

        gain += sign * log_likelihood_of_terms(context.target, context.row_terms, labels)
        return fold(len(graph), add_column, scratch, gain)

    return fold(2, add_state, families.empty_scratch(context.plan, slots), jnp.float64(0))[1]
