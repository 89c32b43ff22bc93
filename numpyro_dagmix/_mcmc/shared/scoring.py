"""A family's marginal likelihood, summed over whether it differs and over each group's parents."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._mcmc.shared.families import (
    Buffers,
    Family,
    Subset,
    cells_at_once,
    coarsening,
    family_prior,
    zeroed,
)
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._nodes.node import FamilyPrior, Node
from numpyro_dagmix._xla.loops import (
    at,
    bump,
    chunks,
    fold,
    integer,
    loop,
    put,
    real,
    window,
)
from numpyro_dagmix._xla.noise import Stream, below, substream, uniform


class Scored(NamedTuple):
    """A family's marginal likelihood, and a draw of what was summed out of it."""

    log_evidence: Float[Array, "*batch"]
    differs: Bool[Array, "*batch"]
    kept: Int[Array, "*batch group"]  # each group's subset; from the prior past the last group


def no_scores(slots: int, *batch: int) -> Scored:
    zeros = jnp.zeros(batch, jnp.float64), jnp.zeros(batch, bool)
    return Scored(*zeros, jnp.zeros((*batch, slots), jnp.int32))


def log_subset_prior(optional: Int[Array, ""]) -> Float[Array, ""]:
    """A group keeps each of so many optional parents with a chance of a half."""
    return -np.log(2) * optional


@partial(jax.jit, static_argnames=("node", "slots"))
def score(
    stream: Stream,
    node: Node,
    buffers: Buffers,
    target: Target,
    family: Family,
    count: Int[Array, ""],
    slots: int,
    strength: Array,
    log_chances: Float[Array, " 2"],
) -> tuple[Buffers, Scored]:
    """Score a family, and draw whether it differs and which parents each group keeps.

    Args:
        stream: The noise for those draws. The score does not depend on it.
        buffers: The node's, with the family tallied in them.
        count: The groups that were tallied.
        slots: The most that there can be, which sets the length of `Scored.kept`.
        strength: That of the Dirichlet tables.
        log_chances: The prior's, that a column is shared and that it differs.
    """
    size = family.strides(family.whole)[1]
    required = family.subset_of(at(target.graphs.required, family.child))
    of_subsets = substream(stream, "subsets")
    of_empty_groups = substream(stream, "empty groups")
    of_sharing = substream(stream, "sharing")

    def offer_subset(
        subset: Subset, buffers: Buffers, sums: Array, kept: Array
    ) -> tuple[Buffers, Array, Array]:
        prior = family_prior(target, family, subset, strength)
        scored = count + integer(subset == family.whole)  # the group past the last has all rows
        buffers = _score_cells(node, buffers, family, subset, prior, scored)

        def offer(group: Array, sums: Array, kept: Array) -> tuple[Array, Array]:
            def add(configuration: Array, found: Array) -> Array:
                cell = 1 + group * prior.configurations + configuration
                return found + (at(buffers.normalisers, cell) - at(buffers.normalisers, 0))

            found = loop(prior.configurations, add, jnp.float64(0))
            total = _log_add(at(sums, group), found)
            taken = uniform(of_subsets, subset * len(sums) + group) < jnp.exp(real(found - total))
            return put(sums, total, group), put(
                kept, jnp.where(taken, subset, at(kept, group)), group
            )

        return buffers, *fold(scored, offer, sums, kept)

    def visit(subset: Subset, *state: Any) -> tuple[Buffers, Array, Array]:
        return fold(required & ~subset == 0, lambda _, *own: offer_subset(subset, *own), *state)

    def pool(cell: Array, totals: Array) -> Array:
        return bump(totals, at(totals, cell), count * size + lax.rem(cell, size))

    buffers = buffers._replace(
        totals=loop(count * size, pool, zeroed(buffers.totals, count * size, size))
    )
    places = np.arange(slots + 1, dtype=np.int32)
    drawn = below(of_empty_groups, places, family.whole + 1) | required
    sums = jnp.full(slots + 1, -jnp.inf, jnp.float64)
    buffers, sums, kept = fold(family.whole + 1, visit, buffers, sums, drawn)
    each = sums + log_subset_prior(family.size - lax.population_count(required))
    apart = log_chances[1] + loop(count, lambda group, sum_: sum_ + at(each, group), jnp.float64(0))
    total = _log_add(log_chances[0] + at(sums, count), apart)
    differs = uniform(of_sharing, 0) < jnp.exp(real(apart - total))
    kept = jnp.where(count > places, kept, drawn)[:-1]
    return buffers, Scored(total, differs, jnp.where(differs, kept, family.whole))


def _log_add(first: Float[Array, ""], second: Float[Array, ""]) -> Float[Array, ""]:
    """`jnp.logaddexp`, with its small part in float32, which is quicker. `second` is finite."""
    return jnp.maximum(first, second) + jnp.log(1 + jnp.exp(-real(jnp.abs(first - second))))


def _score_cells(
    node: Node, buffers: Buffers, family: Family, subset: Subset, prior: FamilyPrior, count: Array
) -> Buffers:
    """The log normalisers of an empty cell, and then of each group's cells under a subset."""
    size, small = family.strides(family.whole)[1], prior.configurations
    coarsen, at_once = coarsening(buffers, family, subset), cells_at_once(node)

    def project(configuration: Array, projected: Array) -> Array:
        place = 1 + coarsen(configuration)

        def add(group: Array, projected: Array) -> Array:
            total = at(buffers.totals, group * size + configuration)
            return bump(projected, total, group * small + place)

        return loop(count, add, projected)

    def normalise(chunk: Array, normalisers: Array) -> Array:
        totals = window(projected, (at_once, node.statistic_size), chunk * at_once)
        return put(normalisers, node.log_normaliser(totals, prior), chunk * at_once)

    cells = 1 + count * small
    projected = loop(size, project, zeroed(buffers.projected, 0, cells))
    normalisers = loop(chunks(cells, at_once), normalise, buffers.normalisers)
    return buffers._replace(projected=projected, normalisers=normalisers)
