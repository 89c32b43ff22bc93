"""A Gibbs draw of every row's label at once, with births and deaths of singletons.

The partition's prior has a factor Gamma(size) for each cluster, which is the integral of
g ** (size - 1) * exp(-g). Given each cluster's g and tables, the rows are independent, so long as
no cluster empties. So each cluster keeps its first row in a random rotation of the table, and
only later rows may join it: every state that the draw can reach has the same anchors.

With births, clusters keep their first two rows, and singletons get neither g nor tables. Any other
row may then stand alone, with weight alpha times its prior probability, whatever the slot's DAG.
Neither draw enters or leaves the partition in which every row is alone; splits and merges do.

A larger model's terms make the free slots differ. Each lone row then picks one by its own terms,
independently, and a Metropolis-Hastings step corrects for that: two rows cannot have one slot.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp, softmax
from jax.scipy.special import rel_entr
from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._mcmc.parallel.shards import (
    LAST,
    NOWHERE,
    Grouped,
    LocalRows,
    SlotTerms,
    chooses,
    exact_total,
    least,
    listed,
    total,
)
from numpyro_dagmix._mcmc.parallel.tables import Scratch, log_likelihoods
from numpyro_dagmix._mcmc.plan import ParallelPlan
from numpyro_dagmix._mcmc.scores import log_prob_alone
from numpyro_dagmix._model.target import Position, Target
from numpyro_dagmix._xla.loops import at, fold, integer, loop, real, take, when
from numpyro_dagmix._xla.noise import Stream, below, log_gamma, substream, uniform

ALONE = -2
_NEVER = -1e30  # a log weight; -inf would give NaN in differences
_ON_TRIAL = 3  # during growth, the smallest few clusters take turns to prove their worth


class _Urns(NamedTuple):
    """Each row's choice among the options so far, and the log of their total weight."""

    labels: Int[Array, " local"]
    varied: Bool[Array, " local"]  # whether it takes the other value of a missing cell
    total: Float[Array, " local"]


def log_weights(stream: Stream, sizes: Int[Array, " slot"]) -> Float[Array, " slot"]:
    return log_gamma(stream, real(jnp.maximum(sizes, 1)))


def log_weight_alone(target: Target, concentration: Array) -> Float[Array, ""]:
    return jnp.log(concentration) + log_prob_alone(target)


def may_join(rank: Array, anchor: Array) -> Array:
    return rank > anchor


def log_mean_in_free_slots(row_terms: Array, held: Array) -> Float[Array, " local"]:
    free = real(jnp.maximum((~held).sum(), 1))
    return logsumexp(jnp.where(held[:, None], _NEVER, row_terms), 0) - jnp.log(free)


def log_chance_apart(lone: Array, held: Array) -> Float[Array, ""]:
    """The log chance that so many rows, each choosing a free slot uniformly, all differ."""
    before = np.arange(len(held), dtype=np.float32)
    return jnp.where(before < lone, jnp.log1p(-before / real((~held).sum())), 0).sum()


def _variant(stream: Stream, target: Target, rows: LocalRows, missing: Array) -> Array:
    """The rows with one missing cell of each set to another level: a symmetric proposal."""
    seen = jnp.cumsum(missing, 0, dtype=jnp.int16)
    chosen = missing & (seen == 1 + below(substream(stream, "cell"), rows.index, seen[-1]))
    levels = target.graphs.levels[:, None]
    others = jnp.where(chosen, levels - 1, 0).max(0)
    moved = rows.codes + 1 + below(substream(stream, "level"), rows.index, others)
    return jnp.where(chosen, moved - levels * (moved >= levels), rows.codes).astype(jnp.int8)


def _anchors(plan: ParallelPlan, labels: Array, rank: Array, slots: int, two: Array) -> Array:
    """The rank of each cluster's first row, or of its second."""
    keys = jnp.where(labels == NOWHERE, slots, labels)

    def following(_: Array, anchors: Array) -> Array:
        later = jnp.where(rank > take(anchors, keys), rank, LAST)
        return least(plan, jnp.full(slots + 1, LAST).at[keys].min(later))

    return loop(1 + integer(two), following, jnp.full(slots + 1, -1, jnp.int32))


def _offer(
    stream: Stream, index: Array, urns: _Urns, label: Array, weights: Float[Array, "variant local"]
) -> _Urns:
    for variant, weight in enumerate(weights):
        taken = chooses(substream(stream, variant), index, weight - urns.total) & (weight > _NEVER)
        urns = _Urns(
            jnp.where(taken, label, urns.labels),
            jnp.where(taken, bool(variant), urns.varied),
            jnp.logaddexp(urns.total, weight),
        )
    return urns


def draw_labels(
    stream: Stream,
    plan: ParallelPlan,
    target: Target,
    position: Position,
    rows: LocalRows,
    grouped: Grouped,
    missing: Array,
    row_terms: SlotTerms,
    growing: Array,
    scratch: Scratch,
) -> tuple[Scratch, LocalRows, Int[Array, ""]]:
    """The scratch space, the rows with new labels and cells, and how many slots they asked for.

    While `growing`, nothing is anchored, and a small cluster that explains little is dropped.
    """
    slots, num_rows = len(grouped.sizes), len(target.pattern_of)
    choices = substream(stream, "choices")
    # A start from a subsample leaves rows with no label, which no anchor may shut out.
    placed = (grouped.sizes.sum(dtype=jnp.int32) == num_rows) & ~growing
    births = target.learn_labels & placed & (uniform(choices, 0) < plan.birth_chance)
    held = grouped.sizes > integer(births)
    rank = rows.index - below(choices, 1, num_rows)
    rank = jnp.where(rank < 0, rank + num_rows, rank)
    anchors = _anchors(plan, rows.labels, rank, slots, births)
    own = jnp.maximum(rows.labels, 0)
    stays = (placed & take(held, own) & (rank <= take(anchors, own))) | ~target.learn_labels

    versions = [rows.codes]
    if len(target.missing_cells):
        versions.append(_variant(substream(stream, "variant"), target, rows, missing))
    codes = jnp.concatenate(versions, 1)
    weights = log_weights(substream(stream, "weights"), grouped.sizes)
    shares = softmax(jnp.where(held, weights, _NEVER))
    count = held.sum(dtype=jnp.int32)
    on_trial = count - 1 - below(choices, 2, jnp.minimum(count - 1, _ON_TRIAL))
    order = integer(jnp.argsort(-grouped.sizes))
    order = order.at[on_trial].set(order[count - 1]).at[count - 1].set(order[on_trial])

    def offer(turn: Array, scratch: Scratch, urns: _Urns) -> tuple[Scratch, _Urns]:
        slot = at(order, turn)
        noise, parents = substream(stream, "cluster", slot), at(position.parents, slot)
        scratch, fits = log_likelihoods(
            substream(noise, "tables"),
            plan,
            target,
            parents,
            grouped.span(slot),
            position.strength,
            codes,
            scratch,
        )
        fits = fits.reshape(len(versions), -1) + at(weights, slot)
        if row_terms is not None:
            fits += at(row_terms, slot)
        tried = growing & (turn == count - 1) & (turn > 0)
        kept = when(
            tried, lambda _: _earns_its_place(plan, shares, slot, rows, urns, fits), jnp.bool_(True)
        )
        joins = may_join(rank, at(anchors, slot)) | ~placed
        allowed = kept & jnp.where(stays, rows.labels == slot, joins)
        fits = jnp.where(allowed, fits, _NEVER)
        return scratch, _offer(substream(noise, "offer"), rows.index, urns, slot, fits)

    alone = log_weight_alone(target, position.concentration) + real(np.log(len(versions)))
    if row_terms is not None:
        alone += log_mean_in_free_slots(row_terms, held)
    urns = _Urns(
        jnp.full_like(rank, ALONE),
        uniform(substream(stream, "alone"), rows.index) < 0.5,
        jnp.where(births & ~stays, alone, _NEVER),
    )
    scratch, urns = fold(count, offer, scratch, urns)
    labels = jnp.where(rows.index < 0, NOWHERE, urns.labels)
    labels, wanted = _house(
        substream(stream, "free slots"), plan, labels, rows.index, held, row_terms
    )
    # Refusing a draw that needs too many slots is a Metropolis step for the truncated prior.
    room = wanted <= slots
    if row_terms is not None:
        before = (grouped.sizes > 0).sum(dtype=jnp.int32)
        taken = (
            jnp.zeros(slots, bool).at[jnp.where(labels < 0, slots, labels)].set(True, mode="drop")
        )
        log_ratio = log_chance_apart(before - count, held) - log_chance_apart(wanted - count, held)
        room &= ((taken | held).sum() == wanted) & (jnp.log(uniform(choices, 3)) < log_ratio)
        wanted = jnp.where(room, wanted, before)
    codes = jnp.where(urns.varied & room, versions[-1], rows.codes)
    return scratch, LocalRows(codes, jnp.where(room, labels, rows.labels), rows.index), wanted


def _house(
    stream: Stream,
    plan: ParallelPlan,
    labels: Array,
    index: Array,
    held: Array,
    row_terms: SlotTerms,
) -> tuple[Array, Array]:
    """Give the rows that stand alone a free slot each: at random, or by their own terms."""
    slots = len(held)
    free = integer(jnp.argsort(jnp.where(held, 2, uniform(stream, np.arange(slots)))))
    alone = total(plan, (labels == ALONE).sum(dtype=jnp.int32))
    wanted = listed(held)[1] + alone

    def house(turn: Array, labels: Array) -> Array:
        first = least(plan, jnp.where(labels == ALONE, index, LAST).min())
        slot = at(free, turn)
        if row_terms is not None:
            gumbel = -jnp.log(-jnp.log(uniform(stream, (turn + 1) * slots + np.arange(slots))))
            slot = integer(jnp.where(held, -jnp.inf, row_terms[:, first] + gumbel).argmax())
        return jnp.where(index == first, slot, labels)

    return loop(alone * integer(wanted <= slots), house, labels), wanted


def _earns_its_place(
    plan: ParallelPlan,
    shares: Float[Array, " slot"],
    slot: Array,
    rows: LocalRows,
    others: _Urns,
    fits: Float[Array, "variant local"],
) -> Bool[Array, ""]:
    """For warm-up: whether a cluster raises the mixture's likelihood by a BIC penalty.

    Without it, the other clusters' shares would follow the rows that chose them.
    """
    present = rows.index >= 0
    gains = jnp.logaddexp(0, logsumexp(fits, 0) - others.total)
    gain = exact_total(plan, jnp.where(present, jnp.minimum(gains, 15), 0)).value()
    chose = jnp.zeros(len(shares), jnp.int32).at[others.labels].add(integer(present))
    sizes = real(total(plan, chose))
    recovered = rel_entr(sizes, shares * sizes.sum()).sum()
    return gain - recovered > len(rows.codes) * jnp.log(1 + at(shares, slot) * sizes.sum())
