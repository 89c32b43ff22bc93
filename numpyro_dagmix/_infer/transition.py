"""Starting a chain and moving it on. The kernels and `dm.fit` all come through here."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, UInt32

from numpyro_dagmix._infer.problem import Problem
from numpyro_dagmix._model.scalar import integer, real
from numpyro_dagmix._model.target import Position, Target
from numpyro_dagmix._moves import noise
from numpyro_dagmix._moves.chain import Chain, empty_tally, summarise
from numpyro_dagmix._moves.noise import Stream, substream
from numpyro_dagmix._moves.plan import Plan
from numpyro_dagmix._moves.rows import Extra
from numpyro_dagmix._moves.sweep import advance

# Chains start far apart: from random partitions into these numbers of clusters.
STARTING_CLUSTERS = (1, 8, 2, 4)


class Record(NamedTuple):
    """One draw, with the slots as the sampler numbers them."""

    labels: Int[Array, " row"]
    parents: UInt32[Array, "slot child word"]
    imputed: Int[Array, " hole"]
    stats: dict[str, Array]


def start_chain(problem: Problem, stream: Stream, turn: ArrayLike) -> Chain:
    """A dispersed first state. `turn` picks from STARTING_CLUSTERS."""
    prior = problem.choices.prior
    fixed = [prior.concentration, prior.strength]
    given = np.float32([value if isinstance(value, float) else np.nan for value in fixed])
    return _start(stream, problem.target, turn, given, problem.groups, problem.num_slots)


@partial(jax.jit, static_argnums=5)
def _start(
    stream: Stream, target: Target, turn: Array, given: Array, groups: Array | None, slots: int
) -> Chain:
    stream = substream(stream, -1)  # sweeps use the names from 0 up
    count = jnp.array(STARTING_CLUSTERS, jnp.int32)[turn % len(STARTING_CLUSTERS)]
    rows, holes = jnp.arange(len(target.twin)), jnp.arange(len(target.holes))
    labels = noise.below(substream(stream, 0), rows, jnp.minimum(count, max(slots // 2, 1)))
    levels = target.graphs.levels[target.holes[:, 1]]
    imputed = noise.below(substream(stream, 1), holes, levels)
    drawn = jnp.exp(np.float32([0, 1]) + 0.5 * noise.normal(substream(stream, 2), np.arange(2)))
    concentration, strength = jnp.where(jnp.isnan(given), drawn, given)
    required = target.graphs.required
    parents = jnp.broadcast_to(required, (slots, *required.shape))
    return Chain(
        Position(labels if groups is None else groups, parents, concentration, strength, imputed),
        step=integer(0),
        ready=jnp.bool_(False),
        tuner=jnp.zeros(2, jnp.float32),
        tally=empty_tally(),
        log_evidence=real(0),
    )


@jax.jit
def transition(
    stream: Stream, target: Target, plan: Plan, chain: Chain, sweeps: Array, extra: Extra = None
) -> tuple[Chain, Record]:
    """The state so many sweeps on, and its draw."""
    chain = chain._replace(tally=empty_tally())
    chain, sizes = advance(stream, target, plan, chain, sweeps, extra)
    return chain, record(target, chain, sizes)


def record(target: Target, chain: Chain, sizes: Int[Array, " slot"]) -> Record:
    labels, parents, _, _, imputed = chain.position
    stats = summarise(target, chain, sizes)
    # Every slot in use bars a new cluster, unless there is no row left to open one.
    limited = target.learn_labels & (len(parents) < len(labels))
    stats["slots_full"] = integer(limited & (stats.pop("most_clusters") == len(parents)))
    compact = jnp.int8 if len(parents) <= 128 else jnp.int16
    return Record(labels.astype(compact), parents, imputed.astype(jnp.int8), stats)
