"""The launch of a split: two parts that are fitted to some rows by stochastic EM.

The method is Celeux and Diebolt's (1985). It never sees how those rows are divided now, so a split
and the merge that undoes it can share one launch.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from numpyro_dagmix._mcmc import dags
from numpyro_dagmix._mcmc.shared import families
from numpyro_dagmix._mcmc.shared.context import Context
from numpyro_dagmix._mcmc.shared.families import Buffers, Family, Groups, Scratch
from numpyro_dagmix._mcmc.shared.parameters import add_log_densities, draw_parameters
from numpyro_dagmix._mcmc.shared.scoring import score
from numpyro_dagmix._nodes.node import Node
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import at, fold, integer, long_sum, loop, real
from numpyro_dagmix._xla.noise import Reservoir, Stream, below, empty_reservoir, substream, uniform

# The first steps fit latent classes, since a dense graph would explain the parts away. Only the
# last ones read the columns that are far from the anchor.
STEPS, CLASS_STEPS, NEAR_STEPS = 12, 4, 10
FIRST_ODDS = 2.0  # of the part that the anchor gives a row, as a log
LOG_CHANCES = np.log([0.8, 0.2], dtype=np.float32)  # that the parts share a column, and do not

Inside = Bool[Array, " row"]


def part_sizes(inside: Inside, second: Inside) -> Float[Array, " 2"]:
    return long_sum(jnp.stack([inside & ~second, inside & second], 1).astype(jnp.float64))


def launch(
    stream: Stream,
    context: Context,
    scratch: Scratch,
    graph: dags.Parents,
    slots: int,
    inside: Inside,
    terms: Float[Array, "2 row"],
) -> tuple[Scratch, Float[Array, " row"]]:
    """Each row's log odds of the second part. `terms` are added to its fit in each part."""
    target, plan, rows = context.target, context.plan, np.arange(len(inside), dtype=np.int32)
    parts, paired, near = _first_parts(substream(stream, "anchor"), context, graph)

    def step(index: Array, scratch: Scratch, odds: Array) -> tuple[Scratch, Array]:
        second = uniform(substream(stream, index, "rows"), rows) < lax.logistic(odds)
        groups = Groups(jnp.where(inside, integer(second), 2), integer(2))
        used = jnp.where((index < CLASS_STEPS) & ~paired, target.graphs.required, graph)

        def add_column(child: Array, scratch: Scratch, fits: Array) -> tuple[Scratch, Array]:
            family = families.family_of(target, plan, child, at(used, child))
            add = partial(
                _add_family, substream(stream, index, child), context, family, groups, slots
            )
            wanted = (index >= NEAR_STEPS) | bitsets.contains(near, child)
            return families.by_kind(plan, child, add, scratch, fits, wanted)

        scratch, fits = fold(len(graph), add_column, scratch, jnp.zeros_like(terms))
        weights = real(jnp.log(part_sizes(inside, second) + 1))
        fits = context.portion.total(fits) + terms + weights[:, None]
        return scratch, fits[1] - fits[0]

    return fold(STEPS, step, scratch, real(jnp.where(parts, FIRST_ODDS, -FIRST_ODDS)))


def _add_family(
    stream: Stream,
    context: Context,
    family: Family,
    groups: Groups,
    slots: int,
    node: Node,
    buffers: Buffers,
    fits: Float[Array, "2 row"],
) -> tuple[Buffers, Float[Array, "2 row"]]:
    """Draw whether a column differs between the parts and, if so, add its log densities."""
    target, _, portion, cells, _, strength, _ = context
    buffers = families.tally(node, buffers, portion, cells, family, groups)
    buffers, found = score(
        stream, node, buffers, target, family, groups.number, slots, strength, LOG_CHANCES
    )
    count = 2 * integer(found.differs)
    buffers = draw_parameters(None, node, buffers, target, family, count, found.kept, strength)
    return buffers, add_log_densities(node, buffers, portion, cells, family, count, fits)


def _first_parts(
    stream: Stream, context: Context, graph: dags.Parents
) -> tuple[Inside, Bool[Array, ""], bitsets.Set]:
    """A division of the rows by an anchor column, or by whether it agrees with a parent.

    Subgroups that the graph hides leave many edges, so columns with more parents anchor more often.
    Also returns whether a parent was used, and the columns within two edges of the anchor.
    """
    of_anchor = substream(stream, "anchor")
    choices = substream(stream, "choices")

    def offer(column: Array, picked: Reservoir) -> Reservoir:
        weight = real(bitsets.size(at(graph, column))) ** 3 + 0.25
        return picked.offer(column, weight, uniform(of_anchor, column), False)

    def upper(column: Array, counter: int) -> Inside:
        levels = at(context.target.graphs.levels, column)
        return at(context.cells.codes, column) > below(choices, counter, levels - 1)

    anchor = loop(len(graph), offer, empty_reservoir(0, False)).choice
    parents = at(graph, anchor)
    paired = (bitsets.size(parents) > 0) & (uniform(choices, 0) < 0.25)
    parent = bitsets.nth(parents, below(choices, 1, bitsets.size(parents)))
    near = loop(2, lambda _, near: _neighbours(graph, near), bitsets.single(anchor, len(parents)))
    return upper(anchor, 2) ^ (paired & upper(parent, 3)), paired, near


def _neighbours(graph: dags.Parents, columns: bitsets.Set) -> bitsets.Set:
    """These columns with their parents and children."""

    def add(child: Array, found: Array) -> Array:
        parents, itself = at(graph, child), bitsets.single(child, len(found))
        found |= jnp.where(bitsets.contains(columns, child), parents, 0)
        return found | jnp.where((parents & columns != 0).any(), itself, 0)

    return loop(len(graph), add, columns)
