"""Split-merge from a launch state (Jain and Neal 2004)."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._mcmc import dags
from numpyro_dagmix._mcmc.shared import families
from numpyro_dagmix._mcmc.shared.context import Context, Grouping
from numpyro_dagmix._mcmc.shared.launch import Inside, launch, part_sizes
from numpyro_dagmix._mcmc.shared.regrouping import Regrouping, log_split_ratio
from numpyro_dagmix._xla.loops import at, integer, long_sum, loop, real
from numpyro_dagmix._xla.noise import Stream, below, substream, uniform
from numpyro_dagmix._xla.special import log_gamma

# So often a split ignores the data. That lets two clusters merge that no launch would find.
BLIND_CHANCE = 0.1


def share_of_splits(clusters: Int[Array, ""]) -> Float[Array, ""]:
    """How often a split is proposed, and not a merge."""
    return real(jnp.where(clusters == 1, 1, 0.5))


def log_proposal(odds: Float[Array, " row"], inside: Inside, second: Inside) -> Array:
    """The log chance that a split gives these parts. Either part is as likely to come second."""
    signed = jnp.where(second, odds, -odds)
    each_way = -jnp.logaddexp(0, jnp.stack([-signed, signed], 1)).astype(jnp.float64)
    guided = jnp.logaddexp(*long_sum(jnp.where(inside[:, None], each_way, 0)))
    sizes = part_sizes(inside, second)
    blind = log_gamma(sizes + 1).sum() - log_gamma(sizes.sum() + 2)
    return jnp.logaddexp(np.log((1 - BLIND_CHANCE) / 2) + guided, np.log(BLIND_CHANCE) + blind)


def propose_split_or_merge(
    stream: Stream,
    context: Context,
    labels: Int[Array, " row"],
    graph: dags.Parents,
    slots: int,
    concentration: Array,
    due: Bool[Array, ""],
) -> Regrouping:
    """A split of one cluster or a merge of two, if one is `due`."""
    target, clusters = context.target, Grouping.of(context, labels, slots)
    choices = substream(stream, "choices")
    of_launch = substream(stream, "launch")
    of_rows = substream(stream, "rows")
    count, rows = clusters.groups.number, np.arange(len(labels), dtype=np.int32)
    splits, first = uniform(choices, 0) < share_of_splits(count), below(choices, 1, count)
    partner = lax.rem(first + 1 + below(choices, 2, count - 1), count)
    spare = count + below(choices, 3, slots - count)
    keeper, other = at(clusters.slots, first), at(clusters.slots, jnp.where(splits, spare, partner))
    inside = (target.num_rows > rows) & ((labels == keeper) | (labels == other))

    def propose(*unused: object) -> Regrouping:
        scratch = families.empty_scratch(context.plan, slots)
        terms = jnp.zeros((2, len(rows)), jnp.float32)
        if context.row_terms is not None:
            terms = jnp.stack([at(context.row_terms, slot) for slot in (keeper, other)])
        _, odds = launch(of_launch, context, scratch, graph, slots, inside, terms)
        chances = lax.logistic(jnp.where(uniform(choices, 4) < 0.5, odds, -odds))
        chances = jnp.where(uniform(choices, 5) < BLIND_CHANCE, uniform(choices, 6), chances)
        second = inside & jnp.where(splits, uniform(of_rows, rows) < chances, labels == other)
        proposed = jnp.where(inside, jnp.where(second & splits, other, keeper), labels)
        sizes = part_sizes(inside, second)
        apart = count + integer(splits)
        of_split = log_split_ratio(concentration, sizes, apart)
        of_split += jnp.log((1 - share_of_splits(apart)) / share_of_splits(apart - 1))
        entropy = -log_proposal(odds, inside, second)
        sign = jnp.where(splits, 1, -1)
        log_ratio = sign * (of_split + entropy)
        return Regrouping(proposed, (sizes > 0).all(), log_ratio, real(sign * entropy))

    return loop(due & (~splits | (count < slots)), propose, Regrouping.none(labels))
