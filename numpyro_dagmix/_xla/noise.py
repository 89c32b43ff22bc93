"""Random numbers for scalar loops.

A call of `jax.random` costs as much as a whole row's update. A stream is keyed by `jax.random`
once, and hashes a counter from there on. `jax.jit` here saves tracing a function at every use.
"""

import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from numpyro_dagmix._xla.loops import integer, loop, real

Stream = UInt32[Array, " 2"]


def new_stream(key: Array) -> Stream:
    return jax.random.bits(key, (2,), jnp.uint32)


@jax.jit
def _hash(stream: Stream, counter: ArrayLike) -> UInt32[Array, "*batch"]:
    # Three rounds of xor-shift and multiply, with the constants of Wellons's "triple32".
    x = jnp.asarray(counter).astype(jnp.uint32) + stream[0]
    x = (x ^ (x >> 17)) * np.uint32(0xED5AD4BB)
    x = (x ^ (x >> 11) ^ stream[1]) * np.uint32(0xAC4C1B51)
    x = (x ^ (x >> 15)) * np.uint32(0x31848BAB)
    return x ^ (x >> 14)


def substream(stream: Stream, *path: str | ArrayLike) -> Stream:
    """A stream of its own for each path of names and numbers, such as `"graph", slot`.

    Draw numbers or substreams from a stream, not both. A name stands for its checksum.
    """
    for step in path:
        number = zlib.crc32(step.encode()) >> 1 if isinstance(step, str) else step
        stream = _child(stream, number)
    return stream


@jax.jit
def _child(stream: Stream, number: ArrayLike) -> Stream:
    return _hash(stream, 2 * integer(number) + np.arange(2, dtype=np.int32))


@jax.jit
def uniform(stream: Stream, counter: ArrayLike) -> Float[Array, "*batch"]:
    """Uniform on the open unit interval."""
    return (real(integer(_hash(stream, counter) >> 9)) + 0.5) * 2.0**-23


@jax.jit
def below(stream: Stream, counter: ArrayLike, count: ArrayLike) -> Int[Array, "*batch"]:
    """A uniform integer under `count`, or 0 if `count` is 0."""
    bound = jnp.maximum(integer(count), 1).astype(jnp.uint32)
    return integer(jax.lax.rem(_hash(stream, counter), bound))


def normal(stream: Stream, counter: ArrayLike) -> Float[Array, "*batch"]:
    return 2**0.5 * jax.lax.erf_inv(2 * uniform(stream, counter) - 1)


def binomial(
    stream: Stream, trials: Int[Array, " draw"], chance: Float[Array, " draw"]
) -> Int[Array, " draw"]:
    """A coin for each trial, so the cost follows the most trials in any draw."""
    lanes = np.arange(len(trials), dtype=np.int32)

    def toss(trial: Array, wins: Array) -> Array:
        won = uniform(stream, trial * len(lanes) + lanes) < chance
        return wins + integer(won & (trial < trials))

    return loop(trials.max(), toss, jnp.zeros_like(trials))


def gamma(stream: Stream, shape: Float[Array, " draw"]) -> Float[Array, " draw"]:
    return jnp.exp(log_gamma(stream, shape))


def log_gamma(stream: Stream, shape: Float[Array, " draw"]) -> Float[Array, " draw"]:
    """Logs of Gamma variates, by Marsaglia and Tsang's method. Tiny shapes do not underflow."""
    lanes = np.arange(len(shape), dtype=np.int32)
    boosted = shape < 1
    mode = shape + real(boosted) - 1 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        counter, draws = state
        x = normal(stream, counter + lanes)
        cube = jnp.maximum(1 + x / jnp.sqrt(9 * mode), 0) ** 3
        bound = x * x / 2 + mode * (1 - cube + jnp.log(cube))
        accept = jnp.log(uniform(stream, counter + len(lanes) + lanes)) < bound
        return counter + 2 * len(lanes), jnp.where(accept & (draws < 0), mode * cube, draws)

    start = (integer(len(lanes)), -jnp.ones_like(shape))
    draws = jax.lax.while_loop(lambda state: (state[1] < 0).any(), attempt, start)[1]
    return jnp.log(draws) + jnp.where(boosted, jnp.log(uniform(stream, lanes)) / shape, 0)


class Reservoir(NamedTuple):
    """Weighted reservoir sampling (Chao 1982): one of options that arrive one at a time."""

    choice: Int[Array, ""]
    weight: Float[Array, ""]  # of the choice
    total: Float[Array, ""]

    def offer(self, option: Array, weight: Array, noise: Array, logs: bool) -> "Reservoir":
        """With `logs`, weights and the total are logarithms."""
        if logs:
            total = jnp.logaddexp(self.total, weight)
            taken = noise < jnp.exp(weight - total)
        else:
            total = self.total + weight
            taken = noise * total < weight
        choice = jnp.where(taken, option, self.choice)
        return Reservoir(choice, jnp.where(taken, weight, self.weight), total)


def empty_reservoir(default: ArrayLike, logs: bool) -> Reservoir:
    nothing = real(-jnp.inf if logs else 0)
    return Reservoir(integer(default), nothing, nothing)
