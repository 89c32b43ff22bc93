"""Metropolis-Hastings moves of the shared graph, with the subgroups' parts of it summed out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from numpyro_dagmix._mcmc import dags
from numpyro_dagmix._mcmc.shared import families
from numpyro_dagmix._mcmc.shared.context import Context, Grouping, score_column
from numpyro_dagmix._mcmc.shared.families import Scratch
from numpyro_dagmix._mcmc.shared.memo import Memo
from numpyro_dagmix._mcmc.shared.scoring import Scored, no_scores
from numpyro_dagmix._nodes.node import MOST_PARENTS
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import at, fold, integer, loop, put, real, take, when
from numpyro_dagmix._xla.noise import Stream, below, substream

# The cap on configurations is said to bind where the refused family would have so many rows a cell.
ROWS_A_CELL = 5


class SharedGraph(NamedTuple):
    """The shared graph, and what happened to the proposals."""

    parents: dags.Parents
    edges: Int[Array, ""]
    accepted: Int[Array, ""]
    capped: Int[Array, ""]


def preference_ratio(
    context: Context, graph: dags.Parents, move: dags.Proposal, offered: Array
) -> Array:
    """The change in the log Hastings ratio from offering some parents more often than others."""
    (child, parent), after = move.columns, move.parents[0]
    before, preference = at(graph, child), context.plan.log_preference
    removed = bitsets.contains(before & ~after, parent)
    added = bitsets.contains(after & ~before, offered)
    change = jnp.where(removed, at(preference, child, parent), 0)
    change -= jnp.where(added, at(preference, child, offered), 0)
    return jnp.where(move.changed[1], 0, change)  # a reversal is offered no parent


def _propose(stream: Stream, context: Context, graph: SharedGraph) -> dags.Proposal:
    """A proposal whose families are within the model's caps."""
    target, plan = context.target, context.plan
    of_pair = substream(stream, "pair")
    of_move = substream(stream, "move")
    child = below(of_pair, 0, target.num_columns)
    offered = at(plan.partners, child, below(of_pair, 1, plan.partners.shape[1]))
    given = target.graphs, graph.parents, graph.edges, plan.mix
    move = dags.propose(of_move, *given, pair=(child, offered))
    most_configurations = jnp.array([node.most_configurations for node in plan.nodes], jnp.int32)

    def check(which: Array, fits: Array, binds: Array) -> tuple[Array, Array]:
        column, parents = at(move.columns, which), at(move.parents, which)
        size = real(families.family_of(target, plan, column, parents).radices).prod()
        too_many = bitsets.size(parents) > MOST_PARENTS
        too_large = size > at(most_configurations, at(plan.kinds, column))
        supported = ROWS_A_CELL * size * at(target.graphs.levels, column) < target.num_rows
        return fits & ~too_many & ~too_large, binds | ((too_many | too_large) & supported)

    fits, binds = fold(move.num_changed, check, jnp.bool_(True), jnp.bool_(False))
    log_ratio = move.log_ratio + preference_ratio(context, graph.parents, move, offered)
    return move.checked(move.valid, fits)._replace(log_ratio=log_ratio, capped=binds)


def move_graph(
    stream: Stream,
    context: Context,
    clusters: Grouping,
    parents: dags.Parents,
    proposals: Int[Array, ""],
    strengths: Float[Array, " 2"],
) -> tuple[SharedGraph, Scored]:
    """The graph after so many proposals, and its families' scores by strength and child.

    The first strength is the chain's. After the proposals, a turn scores all the families at each
    distinct strength. All turns share one loop because XLA compiles a score anew at each call.
    """
    slots, width = len(clusters.slots), len(parents)

    def turn(
        index: Array, graph: SharedGraph, scores: Scored, memo: Memo, scratch: Scratch
    ) -> tuple[SharedGraph, Scored, Memo, Scratch]:
        move = _propose(substream(stream, index), context, graph)
        closing, which_strength = index >= proposals, integer(index > proposals)
        now = context._replace(strength=at(strengths, which_strength))

        def visit(
            place: Array, scores: Scored, memo: Memo, scratch: Scratch, gain: Array
        ) -> tuple[Scored, Memo, Scratch, Array]:
            # A move visits each family that it changes twice: as it is, and as it is proposed.
            which, is_new = place >> 1, ~closing & (place & 1 == 1)
            child = jnp.where(closing, place, at(move.columns, which))
            own = jnp.where(is_new, at(move.parents, which), at(graph.parents, child))

            def score(scratch: Scratch) -> tuple[Scratch, Scored]:
                noise = substream(stream, "scores", index, place)
                return score_column(noise, now, scratch, clusters.groups, slots, child, own)

            memo, scratch, entry = memo.find(which_strength * width + child, own, score, scratch)

            def keep(scores: Scored) -> Scored:
                return jax.tree.map(
                    lambda all_, known: put(all_, at(known, entry), which_strength, child),
                    scores,
                    memo.scores,
                )

            found = at(memo.scores.log_evidence, entry)
            gain += jnp.where(is_new, found, -found)
            return when(closing, keep, scores), memo, scratch, gain

        def adopt(which: Array, parents: Array) -> Array:
            return put(parents, at(move.parents, which), at(move.columns, which))

        visits = jnp.where(closing, width, 2 * move.num_changed)
        scores, memo, scratch, gain = fold(visits, visit, scores, memo, scratch, jnp.float64(0))
        accept = ~closing & move.accepted(gain)
        moved = SharedGraph(
            parents=loop(move.num_changed * integer(accept), adopt, graph.parents),
            edges=jnp.where(accept, move.edges, graph.edges),
            accepted=graph.accepted + integer(accept),
            capped=graph.capped + integer(move.capped & ~closing),
        )
        return moved, scores, memo, scratch

    start = SharedGraph(parents, bitsets.size(parents).sum(dtype=jnp.int32), integer(0), integer(0))
    spaces = Memo.empty(slots, *parents.shape), families.empty_scratch(context.plan, slots)
    turns = proposals + 1 + integer(strengths[0] != strengths[1])
    return fold(turns, turn, start, no_scores(slots, 2, width), *spaces)[:2]


def slot_graphs(
    context: Context, clusters: Grouping, graph: dags.Parents, kept: Int[Array, "child group"]
) -> UInt32[Array, "slot child word"]:
    """Each slot's own DAG, from the subsets that its group keeps."""
    group_of_slot, words = clusters.group_of_slot, graph.shape[1]

    def add_child(child: Array, graphs: Array) -> Array:
        subsets = take(at(kept, child), group_of_slot)

        def add_parent(parent: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            sets, lane = state
            keeps = ((subsets >> lane) & 1 == 1)[:, None]
            return jnp.where(keeps, sets | bitsets.single(parent, words), sets), lane + 1

        none = jnp.zeros((len(subsets), words), jnp.uint32)
        sets, _ = bitsets.for_each(at(graph, child), add_parent, (none, integer(0)))
        return put(graphs, sets[:, None], 0, child)

    return loop(len(graph), add_child, jnp.zeros((len(group_of_slot), *graph.shape), jnp.uint32))
