"""Scalar loops that XLA compiles to one CPU function.

XLA's CPU runtime dispatches each operation of a loop body on its own, which costs far more than
the few loads of a Gibbs step. `fused` asks it to emit a whole call as one function. Inside, use
these helpers in place of indexing and `lax.cond`: scatter and sort cannot be emitted, and a
`cond` copies the arrays that it may update.

The request is the undocumented attribute `xla_cpu_small_call`, with which a row's update costs
about what it does in C++. The XLA of jax 0.12 silently refuses it where two independent steps each
touch 256 kB, as the sweeps' tables of counts do, and a sweep then takes twice as long. So that
version is excluded, and `test_loops.py` fails on any that does the same.

To keep a fused call quick:

- Use `at`, `put`, `loop`, `fold`, `when` and `long_sum`. Matrix products and collectives cannot be
  emitted either.
- XLA copies an array unless the data flow puts every read of it before the update. If a change is
  slow, look for `copy` of large arrays in `jax.jit(f).lower(...).compile().as_text()`.
- Indexing checks its bounds. In a hot loop, read a window and mask the index, as `tabulate` does.
- LLVM unrolls a short elementwise loop before it can vectorise it. Write 48 lanes or more at once.
- XLA compiles a helper anew at each call site, so call a large one from a loop, and only once.
- Use `noise`. A call of `jax.random` costs as much as a row's update.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar, TypeVarTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, ArrayLike

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


def fused(function: Callable[..., T], *args: object) -> T:
    """`function(*args)` as one CPU kernel. This is a hint: the result does not depend on it."""
    leaves, tree = jax.tree.flatten(args)

    # XLA aborts if the kernel has a parameter that it never reads. So empty arrays stay outside,
    # a barrier keeps constants from being folded in, and every result waits for every parameter.
    @jax.jit
    def call(arrays: list[Array | None]) -> T:
        given = [
            np.zeros(leaf.shape, leaf.dtype) if array is None else array
            for leaf, array in zip(leaves, arrays, strict=True)
        ]
        witness = real(sum(real(_corner(array)) for array in arrays if array is not None))
        impossible = (witness < -jnp.finfo(jnp.float32).max / 2) & (witness > 0)
        # Through a loop, or XLA would work the witness out again for each result.
        never = when(impossible, lambda zero: 2 * zero + 1, integer(0))

        def wait(result: Array) -> Array:
            if not result.size:
                return result
            return put(result, _corner(result) + never.astype(result.dtype), *[0] * result.ndim)

        return jax.tree.map(wait, function(*jax.tree.unflatten(tree, given)))

    def hinted(arrays: list[Array | None]) -> T:
        return set_xla_metadata(call(arrays), xla_cpu_small_call="true", inlineable="false")

    arrays = lax.optimization_barrier([leaf if np.size(leaf) else None for leaf in leaves])
    return lax.platform_dependent(arrays, cpu=hinted, default=call)


def fused_closure(function: Callable[..., T], *args: object) -> T:
    """`fused`, for a function that also reads traced arrays from its surroundings."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    run = partial(jax.core.eval_jaxpr, traced.jaxpr)
    results = fused(run, traced.consts, *jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _corner(array: Array) -> Array:
    return at(array, *[0] * array.ndim)


def integer(value: ArrayLike) -> Array:
    return lax.convert_element_type(value, jnp.int32)


def real(value: ArrayLike) -> Array:
    return lax.convert_element_type(value, jnp.float32)


def _starts(array: Array, index: tuple[ArrayLike, ...]) -> list[Array]:
    return [integer(start) for start in (*index, *[0] * (array.ndim - len(index)))]


def window(array: Array, shape: tuple[int, ...], *index: ArrayLike) -> Array:
    """The block of this shape that starts at `index`."""
    return lax.dynamic_slice(array, _starts(array, index), shape, allow_negative_indices=False)


def at(array: Array, *index: ArrayLike) -> Array:
    """`array[index]`, for an index in bounds."""
    rest = array.shape[len(index) :]
    return lax.reshape(window(array, (1,) * len(index) + rest, *index), rest)


def put(array: Array, value: ArrayLike, *index: ArrayLike) -> Array:
    """`array` with the block `value` written from `index` on."""
    block = lax.convert_element_type(value, array.dtype)
    block = lax.reshape(block, (1,) * (array.ndim - block.ndim) + block.shape)
    starts = _starts(array, index)
    return lax.dynamic_update_slice(array, block, starts, allow_negative_indices=False)


def bump(array: Array, amount: ArrayLike, *index: ArrayLike) -> Array:
    """`array` with `amount` added at `index`."""
    return put(array, at(array, *index) + amount, *index)


def take(array: Array, index: Array) -> Array:
    """`array[index]`, for an array of indices in bounds."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def loop(count: ArrayLike, body: Callable[[Array, T], T], carry: T) -> T:
    """`carry = body(i, carry)` for i below `count`. A boolean counts as 0 or 1."""
    stop = integer(count)
    return lax.while_loop(
        lambda state: state[0] < stop,
        lambda state: (state[0] + 1, body(*state)),
        (integer(0), carry),
    )[1]


def fold(count: ArrayLike, body: Callable[[Array, *Ts], tuple[*Ts]], *carries: *Ts) -> tuple[*Ts]:
    """`loop` with several carries, which `body` takes as separate arguments."""
    return loop(count, lambda index, state: body(index, *state), carries)


def when(condition: ArrayLike, body: Callable[[T], T], carry: T) -> T:
    """`body(carry)` if the condition holds, in place."""
    return loop(condition, lambda _, state: body(state), carry)


def chunks(count: ArrayLike, size: int) -> Array:
    """How many chunks of this size hold `count` items."""
    return lax.div(integer(count) + (size - 1), integer(size))


def long_sum(values: Array) -> Array:
    """`values.sum(0)` as a loop. XLA may hand a long sum to a library, which cannot be fused."""
    lanes = jnp.zeros((32, *values.shape[1:]), values.dtype)
    padded = jnp.pad(values, [(0, -len(values) % 32)] + [(0, 0)] * (values.ndim - 1))
    groups = padded.reshape(-1, *lanes.shape)
    return loop(len(groups), lambda index, sums: sums + at(groups, index), lanes).sum(0)
