"""What one chain carries from sweep to sweep, and the label-invariant summaries of it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from numpyro_dagmix._mcmc.scores import Score, log_rising
from numpyro_dagmix._model.prior import log_strength_prior
from numpyro_dagmix._model.target import RATES, Position, Target, on_host
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import real, take


class Tally(NamedTuple):
    """What has happened since the last draw was kept."""

    events: Float[Array, "rate 2"]  # successes and trials, for each of RATES
    most_clusters: Int[Array, ""]  # at any moment

    def record(self, rate: str, successes: ArrayLike, trials: ArrayLike) -> "Tally":
        chosen = (np.array(RATES) == rate)[:, None].astype(np.float32)
        added = chosen * jnp.stack([real(successes), real(trials)])
        return self._replace(events=self.events + added)

    def saw_clusters(self, count: Array) -> "Tally":
        return self._replace(most_clusters=jnp.maximum(self.most_clusters, count))


def empty_tally() -> Tally:
    return Tally(on_host(np.zeros((len(RATES), 2)), np.float32), on_host(0))


class Sharing(NamedTuple):
    """What the model with shared columns adds to a chain. See `SharedDraws`."""

    graph: UInt32[Array, "child word"]
    differs: Bool[Array, " column"]
    hidden_entropy: Float[Array, ""]  # of the labels and the missing cells
    overlap: Float[Array, ""]  # the part of that entropy that corrects for overlapping clusters


class Chain(NamedTuple):
    """The state of one chain between sweeps."""

    position: Position
    step: Int[Array, ""]  # sweeps made
    ready: Bool[Array, ""]  # if not, the next sweep only settles every slot's DAG
    tuner: Float[Array, " 2"]  # Adam's two moments, for a tuned strength
    tally: Tally
    log_evidence: Float[Array, ""]  # of the table, given the labels and the DAGs
    sharing: Sharing | None = None

    def leniency(self, warmup: Int[Array, ""]) -> Float[Array, ""]:
        """From 1 at the start to 0 halfway through warm-up, after which every move is exact."""
        return real(jnp.maximum(warmup - 2 * self.step, 0)) / real(jnp.maximum(warmup, 1))

    def finished_sweep(self) -> "Chain":
        return self._replace(step=self.step + 1, ready=jnp.bool_(True))


def summarise(target: Target, chain: Chain, sizes: Int[Array, " slot"]) -> dict[str, Array]:
    """A draw's TRACES and RATES, and the "most_clusters" at any moment since the last draw."""
    _, parents, concentration, strength, _ = chain.position
    occupied, num_rows = sizes > 0, sizes.sum(dtype=jnp.int32)
    shares = real(sizes) / real(num_rows)
    edges = bitsets.size(parents).sum(-1)
    count = occupied.sum(dtype=jnp.int32)
    log_gammas = Score(*(take(part, sizes) for part in target.log_gamma))  # 0 for an empty slot
    of_count = real(count) * jnp.log(concentration)
    of_count -= log_rising(num_rows, concentration, target.log_gamma).value()
    partition = log_gammas.total().value() + jnp.where(target.learn_count, of_count, 0)
    shape, rate = target.gamma_prior
    hyperprior = (shape - 1) * jnp.log(concentration) - rate * concentration
    if chain.sharing is None:
        of_graphs = jnp.where(occupied, target.graphs.edge_weights[edges], 0).sum()
    else:  # the slots' own DAGs are summed out of the evidence
        of_graphs = target.graphs.edge_weights[bitsets.size(chain.sharing.graph).sum()]
    log_joint = (
        chain.log_evidence
        + of_graphs
        + jnp.where(target.learn_labels, partition, 0)
        + jnp.where(target.learn_count & target.learn_concentration, hyperprior, 0)
        + jnp.where(target.learn_strength, log_strength_prior(strength), 0)
    )
    successes, trials = chain.tally.events.T
    rates = jnp.where(trials > 0, successes / jnp.maximum(trials, 1e-6), jnp.nan)
    return {
        "num_clusters": count,
        "largest_share": shares.max(),
        # Sorted, so that rounding does not depend on which slots the clusters have.
        "entropy": jnp.abs(jnp.sort(xlogy(shares, shares)).sum()) / real(np.log(2)),
        "num_edges": real((sizes * edges).sum()) / real(num_rows),
        "log_joint": log_joint,
        # Given the number of clusters, no new one has any weight.
        "concentration": jnp.where(target.given_count, 0, concentration),
        "strength": strength,
        **dict(zip(RATES, rates, strict=True)),
        "most_clusters": jnp.maximum(chain.tally.most_clusters, count),
    }
