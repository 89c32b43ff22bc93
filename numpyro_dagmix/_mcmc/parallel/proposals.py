"""`edges.propose` for every slot at once, with array operations in place of its scalar loops."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from numpyro_dagmix._mcmc.edges import Proposal, draft
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._model.target import GraphPrior
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import integer, real
from numpyro_dagmix._xla.noise import Stream


def members(sets: UInt32[Array, "*batch word"], width: int) -> Bool[Array, "*batch column"]:
    columns = np.arange(width, dtype=np.uint32)
    return sets[..., columns >> 5] >> (columns & 31) & 1 == 1


def adopt(by_child: Array, new: Array, move: Proposal, accept: Bool[Array, " slot"]) -> Array:
    """Write each accepted move's `new` entries, (slot, 2, ...), at the columns that it changes."""
    columns = jnp.where(move.changed & accept[:, None], move.columns, by_child.shape[1])
    return by_child.at[jnp.arange(len(new))[:, None], columns].set(new, mode="drop")


def propose_at_once(
    streams: UInt32[Array, "slot 2"],
    prior: GraphPrior,
    parents: UInt32[Array, "slot child word"],
    mix: Float[Array, " kind"],
) -> Proposal:
    def nth(columns: bitsets.Set, rank: Array) -> Array:
        return integer((jnp.cumsum(members(columns, len(prior.levels))) > rank).argmax())

    def one(stream: Stream, graph: Array) -> Proposal:
        return draft(stream, prior, graph, bitsets.size(graph).sum(dtype=jnp.int32), mix, nth)

    move = jax.vmap(one)(streams, parents)
    acyclic = move.valid & ~_closes_cycle(adopt(parents, move.parents, move, move.valid), move)
    factors = jnp.where(members(move.parents, len(prior.levels)), real(prior.levels), 1)
    cells = factors.prod(-1) * prior.levels[move.columns]
    return move.checked(acyclic, (cells <= MAX_TABLE_CELLS).all(-1))


def _closes_cycle(after: UInt32[Array, "slot child word"], move: Proposal) -> Bool[Array, " slot"]:
    """Whether a changed column is its own ancestor. Each step climbs one generation."""
    width = after.shape[1]
    is_parent = members(after, width)[:, None]

    def climb(state: tuple[Array, Array]) -> tuple[Array, Array]:
        seen, last = state
        found = (last[..., None] & is_parent).any(-2) & ~seen
        return seen | found, found

    nearest = members(move.parents, width) & move.changed[..., None]
    seen = lax.while_loop(lambda state: state[1].any(), climb, (nearest, nearest))[0]
    return jnp.take_along_axis(seen, move.columns[..., None], -1).any((1, 2))
