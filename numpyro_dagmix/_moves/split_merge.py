"""Splits, merges and reallocations, with the clusters' DAGs learned on the way.

The rows of a few clusters move to a few empty slots: one to two is a split, two to one a merge,
two to two a reallocation. The new clusters are grown by annealing and the old ones shrunk, and the
two estimates of the evidence give an exact ratio. The number of DAGs never changes, since empty
slots hold draws from the prior, so the prior's normaliser is never needed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._model.counts import Clusters, empty_counts
from numpyro_dagmix._model.members import empty_members
from numpyro_dagmix._model.scalar import at, bump, integer, loop, put, real, take, when, window
from numpyro_dagmix._model.scores import Score, zero_score
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._moves import noise
from numpyro_dagmix._moves.annealing import Path, Scratch, anneal
from numpyro_dagmix._moves.hyperparameters import log_strength_prior
from numpyro_dagmix._moves.noise import Stream, Urn, empty_urn, substream, uniform
from numpyro_dagmix._moves.rows import Extra, list_slots, slot_sizes

PARTS = 2  # the most clusters on either side of a move
Slots = Int[Array, " part"]


class Attempt(NamedTuple):
    """One move's design. Its chance must not change when `before` and `after` swap."""

    before: Int[Array, ""]  # clusters given up
    after: Int[Array, ""]  # clusters made
    by_size: Bool[Array, ""]  # pick clusters in proportion to size, or else uniformly
    pace: Float[Array, ""]
    passes: Int[Array, ""]
    proposals: Int[Array, ""]
    mix: Float[Array, " kind"]


def _pick(stream: Stream, weights: Float[Array, " slot"], count: Array) -> Slots:
    """Draw slots without replacement; -1 fills the rest."""

    def pick(part: Array, state: tuple[Slots, Array]) -> tuple[Slots, Array]:
        def offer(slot: Array, urn: Urn) -> Urn:
            draw = uniform(stream, slot * PARTS + part)
            return urn.offer(slot, at(state[1], slot), draw, False)

        choice = loop(len(weights), offer, empty_urn(0, False)).choice
        return put(state[0], choice, part), put(state[1], 0, choice)

    return loop(count, pick, (jnp.full(PARTS, -1, jnp.int32), weights))[0]


def _pick_weights(sizes: Int[Array, " slot"], by_size: Array) -> Float[Array, " slot"]:
    return real(jnp.where(by_size, sizes, jnp.minimum(sizes, 1)))


def log_side_weight(
    sizes: Int[Array, " slot"], slots: Slots, count: Array, by_size: Array, concentration: Array
) -> Array:
    """What turns the path's end into the posterior, times the chance of picking these clusters.

    The path gives the rows uniform Dirichlet shares, where the model has the Dirichlet process.
    The chance of picking the empty slots cancels against the number of ways to label a partition.
    """
    weights = _pick_weights(sizes, by_size)
    rows = real(jnp.where(slots >= 0, take(sizes, jnp.maximum(slots, 0)), 0).sum())

    def include(part: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        slot, rank = at(slots, part), real(part)
        prior = (rows + rank) / (real(at(sizes, slot)) * jnp.maximum(rank, 1))
        term = jnp.log(concentration) + jnp.log(prior * at(weights, slot) / state[1])
        return state[0] + term, state[1] - at(weights, slot)

    return loop(count, include, (real(0), weights.sum()))[0]


def _line_up(
    stream: Stream, target: Target, labels: Array, slots: Slots
) -> tuple[Int[Array, " row"], Array]:
    """The slots' rows, in an order whose every prefix is close to a stratified sample."""

    def select(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        row = at(target.by_pattern, index)
        return put(state[0], row, state[1]), state[1] + integer((at(labels, row) == slots).any())

    nothing = (jnp.zeros_like(labels), integer(0))
    in_lexical_order, count = loop(len(labels), select, nothing)
    # An odd step visits every place on a ring of 2 ** k, and the golden ratio spreads the visits.
    ring = 1 << (32 - lax.clz(count))
    step, start = integer(real(ring) * 0.618034) | 1, noise.below(stream, 0, ring)

    def visit(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        place = (start + index * step) & (ring - 1)
        rows = when(
            place < count, lambda r: put(r, at(in_lexical_order, place), state[1]), state[0]
        )
        return rows, state[1] + integer(place < count)

    return loop(ring, visit, nothing)


def split_merge(
    stream: Stream,
    target: Target,
    clusters: Clusters,
    concentration: Array,
    extra: Extra,
    attempt: Attempt,
) -> tuple[Clusters, Bool[Array, ""]]:
    """One Metropolis-Hastings move. There must be enough occupied slots and enough empty ones."""
    num_slots, width = clusters.parents.shape[:2]
    sizes = slot_sizes(clusters.labels, num_slots)
    old = _pick(substream(stream, 0), _pick_weights(sizes, attempt.by_size), attempt.before)
    new = _pick(substream(stream, 1), real(sizes == 0), attempt.after)
    rows, num_rows = _line_up(substream(stream, 2), target, clusters.labels, old)

    def copy_row(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        row = at(rows, index)
        part = jnp.where(at(clusters.labels, row) == old, np.arange(PARTS, dtype=np.int32), 0).max()
        codes = put(state[0], window(clusters.codes, (width, 1), 0, row), 0, index)
        return codes, put(state[1], part, index)

    codes, labels = loop(num_rows, copy_row, (jnp.zeros_like(clusters.codes), jnp.zeros_like(rows)))
    twin = take(target.twin, rows)

    # Fewer clusters go with a higher strength. It can jump too, if no other cluster shares it.
    choices = substream(stream, 3)
    jump = 0.4 * (noise.normal(choices, 0) + real(attempt.before - attempt.after))
    jumps = target.learn_strength & (num_rows == len(rows)) & (attempt.before != attempt.after)
    strength = clusters.strength * jnp.exp(jnp.where(jumps, jump, 0))

    def run_side(index: Array, state: tuple) -> tuple:
        labels, parents, scratch, gain, sound = state
        grows = index == 1
        count = jnp.where(grows, attempt.after, attempt.before)
        slots = jnp.maximum(jnp.where(grows, new, old), 0)
        draws = noise.gamma(substream(stream, 4 + index), real(take(sizes, slots)) + 1)
        shares = jnp.where(np.arange(PARTS) < count, draws, 0)
        path = Path(
            num_rows,
            twin,
            None if extra is None else take(take(extra, rows).T, slots).T,
            shares / shares.sum(),
            grows,
            # A lone cluster has no labels to move, and its DAG settles quickly.
            jnp.where(count > 1, attempt.pace, jnp.sqrt(attempt.pace) * 2),
            jnp.where(count > 1, attempt.passes, 1),
            attempt.proposals,
            attempt.mix,
        )
        side = Clusters(
            codes,
            labels,
            take(parents, slots),
            jnp.arange(PARTS, dtype=jnp.int32),
            count,
            jnp.where(grows, strength, clusters.strength),
        )
        side, scratch, evidence, fine = anneal(
            substream(stream, 6 + index), target, path, side, scratch
        )
        parents = loop(count, lambda k, p: put(p, at(side.parents, k), at(slots, k)), parents)
        # The old side comes first, so this leaves new minus old.
        return side.labels, parents, scratch, evidence.minus(gain), sound & fine

    scratch = Scratch(*empty_counts(target, PARTS, PARTS), empty_members(target, clusters.codes))
    gain: Score
    labels, parents, _, gain, sound = loop(
        2, run_side, (labels, clusters.parents, scratch, zero_score(), jnp.bool_(True))
    )
    emptied = jnp.where((np.arange(num_slots)[:, None] == old).any(1), 0, sizes)
    new_sizes = loop(num_rows, lambda i, s: bump(s, 1, at(new, at(labels, i))), emptied)
    log_ratio = (
        gain.value()
        + log_side_weight(new_sizes, new, attempt.after, attempt.by_size, concentration)
        - log_side_weight(sizes, old, attempt.before, attempt.by_size, concentration)
        + log_strength_prior(strength)
        - log_strength_prior(clusters.strength)
    )
    filled = ((new < 0) | (take(new_sizes, jnp.maximum(new, 0)) > 0)).all()
    accept = sound & filled & (jnp.log(uniform(choices, 1)) < log_ratio)

    def adopt(clusters: Clusters) -> Clusters:
        relabelled = loop(
            num_rows, lambda i, z: put(z, at(new, at(labels, i)), at(rows, i)), clusters.labels
        )
        return Clusters(clusters.codes, relabelled, parents, *list_slots(new_sizes), strength)

    return when(accept, adopt, clusters), accept
