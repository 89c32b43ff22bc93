"""What the moves of one sweep with shared columns read, and the clusters as numbered groups."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from numpyro_dagmix._mcmc.labels import list_slots, slot_sizes
from numpyro_dagmix._mcmc.shared.families import (
    Buffers,
    Family,
    Groups,
    Scratch,
    by_kind,
    family_of,
    tally,
)
from numpyro_dagmix._mcmc.shared.plan import Entries, SharedPlan
from numpyro_dagmix._mcmc.shared.portions import Portion
from numpyro_dagmix._mcmc.shared.scoring import Scored, no_scores, score
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._nodes.node import Node
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import at, loop, put, take, window
from numpyro_dagmix._xla.noise import Stream

SlotTerms = Float[Array, "slot row"] | None  # each row's log likelihood in each slot


class Context(NamedTuple):
    """All that a move holds fixed."""

    target: Target
    plan: SharedPlan
    portion: Portion
    cells: Entries  # with the missing ones filled in
    row_terms: SlotTerms
    strength: Float[Array, ""]
    log_chances: Float[Array, " 2"]  # that a column is shared, and that it differs


def log_likelihood_of_terms(
    target: Target, terms: SlotTerms, labels: Int[Array, " row"]
) -> Float[Array, ""]:
    """What a `Term` adds to the table's, under these labels."""
    if terms is None:
        return jnp.float64(0)

    def add(row: Array, total: Array) -> Array:
        return total + at(terms, at(labels, row), row)

    return loop(target.num_rows, add, jnp.float64(0))


class Grouping(NamedTuple):
    """The slots in use as groups 0, 1, 2 and so on."""

    groups: Groups
    slots: Int[Array, " group"]  # and then the empty ones
    sizes: Int[Array, " group"]

    @classmethod
    def of(cls, context: Context, labels: Int[Array, " row"], num_slots: int) -> "Grouping":
        target = context.target
        sizes = context.portion.alone(lambda labels: slot_sizes(target, labels, num_slots), labels)
        slots, count = list_slots(sizes)
        own = take(_inverse(slots), jnp.maximum(labels, 0))
        own = jnp.where(target.num_rows > jnp.arange(len(labels), dtype=jnp.int32), own, count)
        return cls(Groups(own, count), slots, take(sizes, slots))

    @property
    def group_of_slot(self) -> Int[Array, " slot"]:
        return _inverse(self.slots)

    def kept(
        self, family: Family, graphs: UInt32[Array, "slot child word"]
    ) -> Int[Array, " group"]:
        """The subset of the family's parents that each group's own DAG has."""
        own = window(graphs, (len(graphs), 1, graphs.shape[2]), 0, family.child)[:, 0]
        return take(family.subset_of(own), self.slots)


def _inverse(order: Int[Array, " place"]) -> Int[Array, " place"]:
    return loop(len(order), lambda place, of: put(of, place, at(order, place)), order)


def score_column(
    stream: Stream,
    context: Context,
    scratch: Scratch,
    groups: Groups,
    slots: int,
    child: Array,
    parents: bitsets.Set,
) -> tuple[Scratch, Scored]:
    """The score of a column with these parents, given the groups."""
    target, plan, portion, cells, _, strength, log_chances = context
    family = family_of(target, plan, child, parents)

    def of_kind(node: Node, buffers: Buffers, _: Scored) -> tuple[Buffers, Scored]:
        buffers = tally(node, buffers, portion, cells, family, groups)
        given = target, family, groups.number, slots, strength, log_chances
        return score(stream, node, buffers, *given)

    return by_kind(plan, child, of_kind, scratch, no_scores(slots))
