"""`edges.propose` for every slot at once, with array operations in place of its scalar loops.

It makes the same proposals from the same noise, and the tests hold it to that.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from numpyro_dagmix._mcmc.edges import KINDS, Proposal, hastings_ratio
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._model.target import GraphPrior
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import integer, real
from numpyro_dagmix._xla.noise import Stream, below, uniform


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
    move = jax.vmap(_draft, (0, None, 0, None))(streams, prior, parents, mix)
    acyclic = move.valid & ~_closes_cycle(adopt(parents, move.parents, move, move.valid), move)
    factors = jnp.where(members(move.parents, len(prior.levels)), real(prior.levels), 1)
    fits = (factors.prod(-1) * prior.levels[move.columns] <= MAX_TABLE_CELLS).all(-1)
    valid = acyclic & fits
    return move._replace(changed=move.changed & valid[:, None], valid=valid, capped=acyclic & ~fits)


def _draft(stream: Stream, prior: GraphPrior, graph: Array, mix: Array) -> Proposal:
    """One slot's proposal, before the checks for cycles and for the size of tables."""
    width, words = graph.shape
    kind = dict(
        zip(KINDS, (uniform(stream, 0) > mix[:-1]).sum() == np.arange(len(KINDS)), strict=True)
    )
    turns = kind["reverse"] | kind["trade"] | kind["rewire"]
    v, other = below(stream, 1, width), below(stream, 2, width)
    of_v, degree = members(graph[v], width), bitsets.size(graph[v])
    chosen = integer((jnp.cumsum(of_v) > below(stream, 3, degree)).argmax())
    columns = jnp.stack([v, jnp.where(kind["insert"] | (degree == 0), other, chosen)])
    old, (bit_v, bit_u, bit_other) = (
        graph[columns],
        (bitsets.single(c, words) for c in (*columns, other)),
    )

    new = jnp.stack([old[0] ^ bit_u, old[1]])
    new = jnp.where(kind["trade"], new[::-1], new) | jnp.stack([0 * bit_v, turns * bit_v])
    flips = kind["rewire"] & (below(stream, 4, 3) + 1 & np.array([1, 2]) > 0)
    new ^= (flips | kind["replace"] & np.array([True, False]))[:, None] * bit_other

    breaches = (new & ~prior.allowed[columns]) | (prior.required[columns] & ~new)
    valid = (kind["insert"] | (degree > 0)) & (columns[0] != columns[1])
    valid &= ~((kind["insert"] | kind["replace"]) & of_v[other])
    valid &= ~(kind["rewire"] & (columns == other).any())
    valid &= ~breaches.any() & (bitsets.size(new) <= prior.max_parents).all()

    edges = bitsets.size(graph).sum(dtype=jnp.int32)
    after = edges + (bitsets.size(new) - bitsets.size(old)).sum(dtype=jnp.int32)
    forward = jnp.where(kind["insert"], width, degree)
    backward = jnp.where(kind["delete"], width, bitsets.size(new[integer(turns)]))
    log_prior = prior.edge_weights[after] - prior.edge_weights[edges]
    return Proposal(
        columns,
        new,
        changed=jnp.stack([valid, valid & turns]),
        edges=after,
        valid=valid,
        capped=jnp.bool_(False),
        log_ratio=log_prior + hastings_ratio(forward, backward),
        threshold=jnp.log(uniform(stream, 5)),
    )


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
