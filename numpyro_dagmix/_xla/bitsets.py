"""Sets of columns as bit masks, in JAX. The layout is that of `graphs.pack`."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, UInt32

from numpyro_dagmix._xla.loops import T, at, integer, loop

Set = UInt32[Array, " word"]


def single(column: ArrayLike, words: int) -> Set:
    index = integer(column)
    bit = jnp.uint32(1) << (index & 31).astype(jnp.uint32)
    return jnp.where(np.arange(words, dtype=np.int32) == index >> 5, bit, jnp.uint32(0))


def contains(columns: Set, column: Int[Array, ""]) -> Bool[Array, ""]:
    return (at(columns, column >> 5) >> (column & 31).astype(jnp.uint32)) & 1 == 1


def size(columns: UInt32[Array, "*batch word"]) -> Int[Array, "*batch"]:
    return integer(lax.population_count(columns)).sum(-1, dtype=jnp.int32)


def first(columns: Set) -> Int[Array, ""]:
    """The lowest member of a set that has one."""
    below = integer(lax.population_count(~columns & (columns - 1)))
    if len(columns) == 1:
        return below[0]
    starts = 32 * np.arange(len(columns), dtype=np.int32)
    return jnp.where(columns != 0, starts + below, 32 * len(columns)).min()


def without_first(columns: Set) -> Set:
    if len(columns) == 1:
        return columns & (columns - 1)
    return columns & ~single(first(columns), len(columns))


def nth(columns: Set, rank: Int[Array, ""]) -> Int[Array, ""]:
    return first(loop(rank, lambda _, rest: without_first(rest), columns))


def for_each(columns: Set, body: Callable[[Array, T], T], carry: T) -> T:
    """`carry = body(column, carry)` over the members, lowest first."""
    return lax.while_loop(
        lambda state: (state[0] != 0).any(),
        lambda state: (without_first(state[0]), body(first(state[0]), state[1])),
        (columns, carry),
    )[1]
