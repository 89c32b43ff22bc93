"""Steered births and deaths of large clusters.

A large cluster rarely forms or dissolves by itself, because the sizes in between are improbable.
Here its mixing weight is forced slowly up from zero, or down to it, while the labels, the DAGs and
the strength follow. The work done along the way gives an exact ratio, as in annealed importance
sampling. With the weight w held, the state has density w ** size * (1 - w) ** (rows - size), times
a Dirichlet process on the other rows; at w = 0 that is the posterior with the slot empty.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._model.counts import Clusters
from numpyro_dagmix._model.scalar import at, integer, put, real, when
from numpyro_dagmix._model.scores import Score
from numpyro_dagmix._moves.noise import Stream, below, gamma, substream, uniform
from numpyro_dagmix._moves.plan import Steering
from numpyro_dagmix._moves.rows import list_slots, slot_sizes

STEPS = 12  # draws of the labels in a leg; the strength moves between legs
# The weight is sin(angle) ** 2, which makes equal steps equally hard. This is 0.79.
WIDEST_ANGLE = 1.1
MOST_LEGS = 500


class Trip(NamedTuple):
    legs: Int[Array, ""]  # 0 if there is no attempt
    slot: Int[Array, ""]
    is_birth: Bool[Array, ""]
    angle: Float[Array, ""]  # at the end where the cluster exists
    least: Int[Array, ""]  # see `Steering`

    def log_odds(self, step: Array) -> Float[Array, ""]:
        """Of the weight at a step. A death takes a birth's steps backwards."""
        steps = self.legs * STEPS
        place = jnp.where(self.is_birth, step + 1, steps - step)
        return 2 * jnp.log(jnp.tan(self.angle * real(place) / real(steps + 1)))


def plan_trip(
    stream: Stream, steering: Steering, chance: Array, clusters: Clusters, concentration: Array
) -> Trip:
    """Choose a birth or a death. Given the angle, the two have the same chance and length."""
    slots, rows = len(clusters.order), real(len(clusters.labels))
    sizes, choices = slot_sizes(clusters.labels, slots), substream(stream, 0)
    large, num_large = list_slots(integer(sizes >= steering.least))
    is_birth = uniform(choices, 0) < 0.5
    empty = at(clusters.order, clusters.used + below(choices, 1, slots - clusters.used))
    slot = jnp.where(is_birth, empty, at(large, below(choices, 1, num_large)))
    size = real(jnp.maximum(at(sizes, slot), 1))
    own, rest = gamma(substream(stream, 1), jnp.stack([size, concentration + rows - size]))
    angle = jnp.where(
        is_birth, WIDEST_ANGLE * uniform(choices, 2), jnp.arctan2(jnp.sqrt(own), jnp.sqrt(rest))
    )
    # Slow trips are accepted more often, so effort is spread evenly over three speeds.
    draw = uniform(choices, 3)
    slowness = steering.slowness * real(
        jnp.where(draw < 16 / 21, 1, jnp.where(draw < 20 / 21, 4, 16))
    )
    legs = jnp.minimum(integer(jnp.ceil(slowness * (rows * angle**2 + 30) / STEPS)), MOST_LEGS)
    possible = jnp.where(is_birth, clusters.used < slots, (num_large > 0) & (clusters.used > 1))
    goes = possible & (angle < WIDEST_ANGLE) & (uniform(choices, 4) < chance)
    return Trip(jnp.where(goes, legs, 0), slot, is_birth, angle, steering.least)


def set_out(trip: Trip, clusters: Clusters) -> Clusters:
    """List the slot as in use for the whole trip."""
    sizes = slot_sizes(clusters.labels, len(clusters.order))
    order, count = when(
        trip.legs > 0,
        lambda _: list_slots(put(sizes, 1, trip.slot)),
        (clusters.order, clusters.used),
    )
    return clusters._replace(order=order, used=count)


def log_birth_ratio(
    angle: Array, size: Array, rows: int, num_large: Array, concentration: Array
) -> Float[Array, ""]:
    """The terms at the end where the cluster exists; `num_large` counts it."""
    log_weight, log_rest = 2 * jnp.log(jnp.sin(angle)), 2 * jnp.log(jnp.cos(angle))
    held = real(size) * log_weight + real(rows - size) * log_rest
    # The Dirichlet process's intensity of weights, against the density of the proposed one.
    intensity = jnp.log(concentration) - log_weight + (concentration - 1) * log_rest
    proposal = -jnp.log(2 * WIDEST_ANGLE) - (log_weight + log_rest) / 2
    return held + intensity - proposal - jnp.log(real(num_large))


def settle(
    stream: Stream,
    trip: Trip,
    start: Clusters,
    end: Clusters,
    heat: Score,
    concentration: Array,
    leniency: Array,
) -> tuple[Clusters, Bool[Array, ""]]:
    """Accept the trip's end or go back. `heat` sums the log odds times each change in size."""
    slots = len(start.order)
    sizes = slot_sizes(end.labels, slots)
    alive = jnp.where(trip.is_birth, sizes, slot_sizes(start.labels, slots))
    num_large = (alive >= trip.least).sum(dtype=jnp.int32)
    ratio = log_birth_ratio(
        trip.angle, at(alive, trip.slot), len(end.labels), num_large, concentration
    )
    log_ratio = jnp.where(trip.is_birth, ratio, -ratio) - heat.value()
    size = at(sizes, trip.slot)
    arrived = jnp.where(trip.is_birth, size >= trip.least, size == 0)
    accept = arrived & (jnp.log(uniform(stream, 0)) < log_ratio + leniency)
    order, count = list_slots(sizes)
    return when(~accept, lambda _: start, end._replace(order=order, used=count)), accept
