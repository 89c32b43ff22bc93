"""Dividing the work on the rows among devices.

Every device holds the whole table and state, and makes the same moves with the same noise. Each
tallies, scores and labels only its own portion of the rows, and their results are added up.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import jax
from jax import lax
from jaxtyping import Array, Int

from numpyro_dagmix._xla.loops import chunks, fused, fused_closure, integer, loop, put, window

T = TypeVar("T")
CHUNK = 64  # rows in one vector operation; it divides every padded length


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Portion:
    """The chunks of rows that one device works on."""

    first: Int[Array, ""]
    count: Int[Array, ""]
    axis: str | None = field(metadata={"static": True})  # of the mesh; None for a lone device

    @classmethod
    def of(cls, num_rows: Int[Array, ""], axis: str | None) -> "Portion":
        """This device's even part of a table."""
        whole = chunks(num_rows, CHUNK)
        if axis is None:
            return cls(integer(0), whole, axis)
        place, devices = integer(lax.axis_index(axis)), lax.axis_size(axis)
        first, stop = whole * place // devices, whole * (place + 1) // devices
        return cls(first, stop - first, axis)

    def together(self, update: Callable[..., T], *arguments: object) -> T:
        """`update(*arguments)`, where the update calls `total`.

        A fused call can hold no exchange between devices, so it is fused only on a lone one.
        """
        return fused(update, *arguments) if self.axis is None else update(*arguments)

    def alone(self, part: Callable[..., T], *arguments: object) -> T:
        """`part(*arguments)`, for a long loop inside `together` that never calls `total`.

        It is fused if the update around it is not.
        """
        return part(*arguments) if self.axis is None else fused_closure(part, *arguments)

    def for_each(self, body: Callable[[Array, T], T], carry: T) -> T:
        """`carry = body(start, carry)`, where `start` is the first row of each chunk."""

        def in_turn(turn: Array, carry: T) -> T:
            return body((self.first + turn) * CHUNK, carry)

        return self.alone(lambda carry: loop(self.count, in_turn, carry), carry)

    def total(self, own: Array) -> Array:
        """The sum over the devices."""
        return own if self.axis is None else lax.psum(own, self.axis)

    def total_of_first(self, own: Array, count: Int[Array, ""], at_once: int) -> Array:
        """The array with at least its first `count` entries summed, in blocks of `at_once`."""

        def add_up(block: Array, own: Array) -> Array:
            entries = window(own, (at_once, *own.shape[1:]), block * at_once)
            return put(own, self.total(entries), block * at_once)

        return own if self.axis is None else loop(chunks(count, at_once), add_up, own)
