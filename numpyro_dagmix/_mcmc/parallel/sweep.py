"""One sweep of the parallel sampler: labels, a split or merge, DAGs, alpha and the strength."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._mcmc.hyperparameters import (
    propose_strength,
    update_concentration,
    update_strength,
)
from numpyro_dagmix._mcmc.labels import RowTerms
from numpyro_dagmix._mcmc.parallel.graphs import update_graphs, update_spare_graphs
from numpyro_dagmix._mcmc.parallel.labels import draw_labels
from numpyro_dagmix._mcmc.parallel.shards import (
    NOWHERE,
    Grouped,
    LocalRows,
    SlotTerms,
    group,
    total,
)
from numpyro_dagmix._mcmc.parallel.split_merge import split_merge
from numpyro_dagmix._mcmc.parallel.tables import Scratch, new_scratch
from numpyro_dagmix._mcmc.plan import ParallelPlan
from numpyro_dagmix._mcmc.state import Chain
from numpyro_dagmix._model.target import Position, Target
from numpyro_dagmix._xla.loops import integer, loop, real, when, window
from numpyro_dagmix._xla.noise import Stream, substream, uniform

MOST_EFFORT = 8  # times the usual DAG proposals, while few rows count and they are cheap
GROWING_SPLIT_CHANCE = 0.75
_LEAST_TERM = -1e20  # above the weight that marks a slot as closed to a row


class _State(NamedTuple):
    chain: Chain  # `rows` stands in for its labels and missing cells
    rows: LocalRows
    grouped: Grouped  # the rows that count
    scratch: Scratch


class _Given(NamedTuple):
    """What the updates read and do not change."""

    target: Target
    plan: ParallelPlan
    missing: Bool[Array, "column local"]
    luck: Float[Array, " local"]  # during growth, a row counts once `_share` passes this
    row_terms: SlotTerms


def advance(
    stream: Stream,
    target: Target,
    plan: ParallelPlan,
    chain: Chain,
    sweeps: Array,
    row_terms: RowTerms = None,
) -> tuple[Chain, Int[Array, " slot"]]:
    """The chain after one sweep or more, and the sizes of its slots.

    If sharded, `target.codes` holds this device's rows alone.
    """
    rows, missing = _local_rows(plan, target, chain.position)
    if row_terms is not None:
        assert plan.axis is None
        padding = [(0, 0), (0, len(rows.index) - len(row_terms))]
        row_terms = jnp.pad(jnp.maximum(row_terms.T, _LEAST_TERM), padding)
    given = _Given(target, plan, missing, uniform(substream(stream, "luck"), rows.index), row_terms)

    def sweep(_: Array, state: _State) -> _State:
        noise = substream(stream, state.chain.step)
        state = update_spare_slots(substream(noise, "spare"), given, state)
        state = update_partition(substream(noise, "partition"), given, state)
        return update_graphs_and_hyperparameters(substream(noise, "graphs"), given, state)

    grouped = _regroup(given, rows, chain.step - 1, len(chain.position.parents))
    end = loop(sweeps, sweep, _State(chain, rows, grouped, new_scratch()))
    position = _whole_position(plan, target, end.chain.position, end.rows)
    return end.chain._replace(position=position), end.grouped.sizes


def update_spare_slots(stream: Stream, given: _Given, state: _State) -> _State:
    parents, ready, sizes = state.chain.position.parents, state.chain.ready, state.grouped.sizes
    moved = update_spare_graphs(stream, given.plan, given.target, parents, sizes, ready)
    return _with_parents(state, moved)


def update_partition(stream: Stream, given: _Given, state: _State) -> _State:
    """Draw the labels and missing cells and then, now and again, attempt a split or merge."""
    target, plan, step = given.target, given.plan, state.chain.step
    if given.row_terms is not None:
        # In the first half of growth the table alone places the rows, and the larger model's
        # parameters catch up with them.
        given = given._replace(row_terms=given.row_terms * real(step >= plan.growth // 2))
    draws = plan.row_sweeps * integer(target.learn_labels | (len(target.missing_cells) > 0))
    chance = jnp.where(step < plan.growth, GROWING_SPLIT_CHANCE, plan.split_chance)
    splits = target.learn_labels & (uniform(substream(stream, "attempt"), 0) < chance)

    # Each turn moves the rows one way, and all share one copy of the code that groups them.
    def move(turn: Array, state: _State) -> _State:
        noise = substream(stream, "turn", turn)
        state = when(turn < draws, partial(_move_rows, noise, given), state)
        state = when(turn == draws, partial(_split_or_merge, noise, given), state)
        return state._replace(grouped=_regroup(given, state.rows, step, len(state.grouped.sizes)))

    return loop(draws + integer(splits), move, state)


def update_graphs_and_hyperparameters(stream: Stream, given: _Given, state: _State) -> _State:
    """Move the DAGs, and then the hyperparameters, which need the DAGs' scores."""
    target, plan, (chain, rows, grouped, scratch) = given.target, given.plan, state
    position, walk = chain.position, substream(stream, "strength")
    other = propose_strength(walk, target, plan, chain)
    effort = integer(jnp.minimum(1 / _share(plan, chain.step), MOST_EFFORT))
    done = update_graphs(
        substream(stream, "proposals"),
        plan,
        target,
        grouped,
        strengths=jnp.stack([position.strength, other]),
        proposals=plan.proposals * effort,
        parents=position.parents,
        tally=chain.tally,
        counts=scratch.counts,
    )
    count = (grouped.sizes > 0).sum(dtype=jnp.int32)
    chain = chain._replace(
        position=position._replace(parents=done.parents),
        tally=done.tally.saw_clusters(count),
        log_evidence=done.evidence,
    )
    chain = update_strength(walk, target, plan, chain, other, done.gain)
    chain = update_concentration(substream(stream, "concentration"), target, chain, count)
    return _State(chain.finished_sweep(), rows, grouped, scratch._replace(counts=done.counts))


def _regroup(given: _Given, rows: LocalRows, step: Array, slots: int) -> Grouped:
    """The rows that count at the end of sweep `step`, in the order of their labels."""
    counts = (given.luck < _share(given.plan, step)) | (step < 0)
    return group(given.plan, rows.codes, jnp.where(counts, rows.labels, NOWHERE), slots)


def _share(plan: ParallelPlan, step: Array) -> Array:
    """The share of rows that count. Graphs settle as it rises, before the posterior is sharp."""
    left = real(plan.growth - 1 - step) / real(jnp.maximum(plan.growth, 1))
    return jnp.where(left > 0, plan.first_share**left, 1)


def _first_row(plan: ParallelPlan, target: Target) -> Array:
    return integer(0 if plan.axis is None else lax.axis_index(plan.axis) * target.codes.shape[1])


def _local_missing(plan: ParallelPlan, target: Target) -> tuple[Array, Array]:
    """The (column, row) of each missing cell. Another device's cell is out of bounds."""
    rows = target.missing_cells[:, 0] - _first_row(plan, target)
    here = (rows >= 0) & (rows < target.codes.shape[1])
    return jnp.where(here, target.missing_cells[:, 1], len(target.codes)), jnp.where(here, rows, 0)


def _local_rows(
    plan: ParallelPlan, target: Target, position: Position
) -> tuple[LocalRows, Bool[Array, "column local"]]:
    length, first = target.codes.shape[1], _first_row(plan, target)
    given = jnp.pad(target.codes, [(0, 0), (0, -length % plan.block)])
    local = lax.iota(jnp.int32, given.shape[1])
    index = jnp.where(
        (local < length) & (first + local < len(target.pattern_of)), first + local, -1
    )
    labels = jnp.where(index < 0, NOWHERE, integer(position.labels)[index])
    # The list of missing cells repeats itself, and `set` would not say which entry wins.
    values = position.imputed.astype(jnp.int8)
    codes = given.at[_local_missing(plan, target)].max(values, mode="drop")
    return LocalRows(codes, labels, index), given < 0


def _whole_position(
    plan: ParallelPlan, target: Target, position: Position, rows: LocalRows
) -> Position:
    labels = window(rows.labels, (target.codes.shape[1],), 0)
    imputed = rows.codes.at[_local_missing(plan, target)].get(mode="fill", fill_value=0)
    if plan.axis is not None:
        labels = lax.all_gather(labels.astype(jnp.int16), plan.axis, tiled=True)
        imputed = total(plan, imputed) if len(imputed) else imputed
    return position._replace(
        labels=integer(labels[: len(target.pattern_of)]), imputed=integer(imputed)
    )


def _with_parents(state: _State, parents: Array) -> _State:
    position = state.chain.position._replace(parents=parents)
    return state._replace(chain=state.chain._replace(position=position))


def _move_rows(stream: Stream, given: _Given, state: _State) -> _State:
    target, plan, missing, _, row_terms = given
    chain, rows, grouped, scratch = state
    growing = chain.step < plan.growth
    scratch, rows, wanted = draw_labels(
        stream, plan, target, chain.position, rows, grouped, missing, row_terms, growing, scratch
    )
    slots = len(grouped.sizes)
    changed = (wanted != (grouped.sizes > 0).sum()) & (wanted <= slots)
    tally = chain.tally.saw_clusters(jnp.minimum(wanted, slots))
    tally = tally.record("accept_birth_death", changed, target.learn_labels)
    return _State(chain._replace(tally=tally), rows, grouped, scratch)


def _split_or_merge(stream: Stream, given: _Given, state: _State) -> _State:
    target, plan, _, _, row_terms = given
    chain, rows, grouped, scratch = state
    growing = chain.step < plan.growth
    # During growth, `grouped` can miss a cluster whose rows do not count yet.
    sizes = jnp.zeros_like(grouped.sizes).at[rows.labels].add(integer(rows.index >= 0))
    scratch, rows, parents, accepted = split_merge(
        stream, plan, target, chain.position, rows, total(plan, sizes), row_terms, growing, scratch
    )
    chain = chain._replace(tally=chain.tally.record("accept_split_merge", accepted, 1))
    return _with_parents(_State(chain, rows, grouped, scratch), parents)
