"""One device's rows, and everything that passes between devices.

Only integers are summed, and noise is keyed by a row's place in the whole table, so the draws do
not depend on how the rows are divided.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Int8

from numpyro_dagmix._mcmc.plan import ParallelPlan
from numpyro_dagmix._mcmc.scores import Score
from numpyro_dagmix._xla.loops import at, bump, fused, integer, loop, put, real, take
from numpyro_dagmix._xla.noise import Stream, substream, uniform

NOWHERE = -1  # the label of a row that is padding, or does not count yet
LAST = np.int32(2**31 - 1)
# From a larger model, which runs on one device: each row's log likelihood in each slot.
SlotTerms = Float[Array, "slot local"] | None


class LocalRows(NamedTuple):
    """A device's share of the table, padded to whole blocks."""

    codes: Int8[Array, "column local"]  # with missing cells filled in
    labels: Int[Array, " local"]
    index: Int[Array, " local"]  # type: ignore[assignment]  # in the whole table; -1 for padding


class Span(NamedTuple):
    """The rows of one cluster on this device."""

    codes: Int8[Array, "column padded"]
    start: Int[Array, ""]
    stop: Int[Array, ""]


class Grouped(NamedTuple):
    """A device's rows in the order of their labels."""

    codes: Int8[Array, "column padded"]
    starts: Int[Array, " edge"]  # label k has the rows from starts[k] to starts[k + 1]
    sizes: Int[Array, " slot"]  # over all devices

    def span(self, label: Array, count: Array | int = 1) -> Span:
        return Span(self.codes, at(self.starts, label), at(self.starts, label + count))


def total(plan: ParallelPlan, counts: Array) -> Array:
    return counts if plan.axis is None else lax.psum(counts, plan.axis)


def least(plan: ParallelPlan, values: Array) -> Array:
    return values if plan.axis is None else lax.pmin(values, plan.axis)


def exact_total(plan: ParallelPlan, terms: Float[Array, " local"]) -> Score:
    """The sum of terms in [0, 16), each rounded to 2 ** -20. No order of addition changes it."""
    fixed = jnp.clip(integer(jnp.round(terms * 2.0**20)), 0, 2**24 - 1)
    # Sums of four-bit digits fit int32 up to 10 ** 8 rows.
    places = np.arange(0, 24, 4, dtype=np.int32)
    digits = total(plan, jnp.stack([(fixed >> p & 15).sum(dtype=jnp.int32) for p in places]))
    units = 1 << (20 - places)
    return Score(digits // units, real(digits % units) / real(units)).total()


def chooses(stream: Stream, index: Array, log_odds: Float[Array, " local"]) -> Array:
    """A coin for each row. Chances far below one in the number of rows are still right."""
    coarse, fine = (uniform(substream(stream, part), index) for part in ("coarse", "fine"))
    odds = jnp.exp(-jnp.abs(log_odds))
    rare = ((coarse - 2.0**-24) + fine * 2.0**-23) * (1 + odds) < odds
    return (log_odds > 0) ^ rare


def counting_order(keys: Int[Array, " local"], starts: Int[Array, " edge"]) -> Array:
    """A stable argsort for the CPU, where XLA's own takes longer than the rest of a sweep."""

    def sort(keys: Array, starts: Array) -> Array:
        def place(row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            order, ends = state
            ends = bump(ends, 1, at(keys, row))
            return put(order, row, at(ends, at(keys, row)) - 1), ends

        return loop(len(keys), place, (jnp.zeros_like(keys), starts))[0]

    return fused(sort, keys, starts)


def group(plan: ParallelPlan, codes: Array, labels: Array, slots: int) -> Grouped:
    keys = jnp.where(labels == NOWHERE, slots, labels)
    sizes = jnp.zeros(slots + 1, jnp.int32).at[keys].add(1, mode="promise_in_bounds")
    starts = jnp.cumsum(sizes, dtype=jnp.int32) - sizes
    # A cluster's last block may run past the end.
    room = jnp.zeros((len(codes), len(labels) + plan.block), jnp.int8)

    def by_column() -> Array:
        order = counting_order(keys, starts)

        def arrange(column: Array, arranged: Array) -> Array:
            return put(arranged, take(at(codes, column), order), column)

        return loop(len(codes), arrange, room)

    arranged = lax.platform_dependent(
        cpu=by_column, default=lambda: put(room, codes[:, jnp.argsort(keys)])
    )
    return Grouped(arranged, starts, total(plan, sizes[:slots]))


def listed(chosen: Array) -> tuple[Int[Array, " slot"], Int[Array, ""]]:
    """The slots, with the chosen ones first, and the number of those."""
    return integer(jnp.argsort(~chosen)), chosen.sum(dtype=jnp.int32)
