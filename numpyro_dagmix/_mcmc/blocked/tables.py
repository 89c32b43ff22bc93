"""Reflecting one cluster's tables. They lie end to end, so that small ones fill a vector.

Only cells that hold a row are reflected: the others have no far side, and keep a fresh draw.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from numpyro_dagmix._mcmc.blocked.overrelaxation import overrelax_gamma
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._xla.loops import T, chunks, integer, loop, put, real, take, window
from numpyro_dagmix._xla.noise import Stream, log_gamma, substream

_LANES = np.arange(48, dtype=np.int32)  # cells drawn at once, of any families


class Cells(NamedTuple):
    shapes: Float[Array, " cell"]  # the prior's counts
    levels: Int[Array, " cell"]
    firsts: Int[Array, " cell"]  # the cell of the same configuration and the first level
    old: Float[Array, " cell"]  # last round's probabilities, or zero
    # Results and scratch space.
    fresh: Float[Array, " cell"]
    variates: Float[Array, " cell"]
    logs: Float[Array, " cell"]


def most_cells(width: int) -> int:
    """In all of a cluster's tables. A cluster with more sits the blocked step out."""
    return min(4096 + 64 * width, MAX_TABLE_CELLS - len(_LANES))


def empty_cells(width: int) -> Cells:
    floats = jnp.zeros(most_cells(width) + len(_LANES), jnp.float32)
    return Cells(floats, integer(floats), integer(floats), *[floats] * 4)


def move_tables(
    stream: Stream, cells: Cells, counts: Int[Array, " cell"], total: Array
) -> tuple[Cells, Int[Array, " cell"]]:
    """Leave the probabilities in `fresh`, their logs in `logs`, and the counts at zero."""
    pieces = chunks(total, len(_LANES))

    def part(array: Array, piece: Array) -> Array:
        return window(array, _LANES.shape, piece * len(_LANES))

    def inside(piece: Array) -> Array:
        return piece * len(_LANES) + _LANES < total

    def shapes(piece: Array) -> Array:
        # A large shape is seldom rejected, so spare lanes do not prolong the draw.
        return jnp.where(inside(piece), real(part(counts, piece)) + part(cells.shapes, piece), 1e3)

    def over_levels(piece: Array, body: Callable[[Array, T], T], start: T) -> T:
        """Fold over each cell's configuration. `body` gets -1 in a lane that has run out."""
        levels = jnp.where(inside(piece), part(cells.levels, piece), 0)
        firsts = part(cells.firsts, piece)
        return loop(
            levels.max(), lambda m, x: body(jnp.where(m < levels, firsts + m, -1), x), start
        )

    def read(array: Array, index: Array, otherwise: float) -> Array:
        return jnp.where(index < 0, otherwise, take(array, jnp.maximum(index, 0)))

    def draw(piece: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start, used = piece * len(_LANES), part(counts, piece) > 0
        variates = put(state[0], log_gamma(substream(stream, 2 * piece), shapes(piece)), start)
        fresh = jnp.where(used, jnp.exp(part(variates, piece)), 0)
        old = jnp.where(used, part(state[2], piece), 0)
        return variates, put(state[1], fresh, start), put(state[2], old, start)

    variates, fresh, old = loop(pieces, draw, (cells.variates, cells.fresh, cells.old))
    zeros = jnp.zeros(_LANES.shape, jnp.float32)

    def reflect(piece: Array, variates: Array) -> Array:
        def add(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            return sums[0] + read(fresh, index, 0), sums[1] + read(old, index, 0)

        fresh_sum, old_sum = over_levels(piece, add, (zeros, zeros))
        own, noise = part(old, piece), substream(stream, 2 * piece + 1)
        mirrored = jnp.log(overrelax_gamma(noise, own * (fresh_sum / old_sum), shapes(piece)))
        result = jnp.where(own > 0, mirrored, part(variates, piece))
        return put(variates, result, piece * len(_LANES))

    variates = loop(pieces, reflect, variates)

    def normalise(piece: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start, own = piece * len(_LANES), part(variates, piece)
        top = over_levels(piece, lambda i, top: jnp.maximum(top, read(variates, i, -np.inf)), own)
        total = over_levels(
            piece, lambda i, total: total + jnp.exp(read(variates, i, -np.inf) - top), zeros
        )
        logs = put(state[0], own - top - jnp.log(total), start)
        # Zeroing the counts with something drawn from them keeps XLA from copying the table.
        zeroed = put(state[1], integer(own > jnp.finfo(jnp.float32).max), start)
        return logs, zeroed, put(state[2], jnp.exp(part(logs, piece)), start)

    logs, counts, fresh = loop(pieces, normalise, (cells.logs, counts, fresh))
    return cells._replace(old=old, fresh=fresh, variates=variates, logs=logs), counts
