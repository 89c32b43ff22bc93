"""The probability of an outcome under interventions, in each cluster of each draw."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from numpyro_dagmix._effects.graphs.questions import Question
from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._networks import elimination
from numpyro_dagmix._networks.arithmetic import (
    NUM_PARTICLES,
    draw_log_tables,
    next_stream,
    run_circuit,
    simulate_network,
)
from numpyro_dagmix._networks.batches import Clusters, Networks, with_ancestors
from numpyro_dagmix._summaries.networks import network_blocks, parent_sets
from numpyro_dagmix._summaries.posterior import Posterior
from numpyro_dagmix._xla.ragged import flat


class Risks(NamedTuple):
    """P(outcome | do(treatments)) for each case."""

    drawn: Float[np.ndarray, "network case"]  # at one draw of the tables
    mean: Float[np.ndarray, "network case"]  # at the mean tables: the exact mean over tables
    prior_share: Float[np.ndarray, "network case"]  # the prior's part in the outcome's table
    variance: Float[np.ndarray, "network case"]  # of a simulated `mean`; else 0
    contrast_variance: Float[np.ndarray, " network"]  # of its first case less its last
    simulated: Bool[np.ndarray, " network"]

    @classmethod
    def zeros(cls, networks: int, cases: int) -> "Risks":
        drawn, mean, prior_share, variance = np.zeros((4, networks, cases))
        return cls(drawn, mean, prior_share, variance, np.zeros(networks), np.zeros(networks, bool))


def relevant_columns(
    posterior: Posterior, clusters: Clusters, question: Question
) -> Bool[np.ndarray, "network column"]:
    """The outcome and its ancestors, once the edges into the treatments are cut."""
    parents = parent_sets(posterior, clusters)
    parents[:, question.treatments] = 0
    return with_ancestors(parents, np.arange(len(question.treatments)) == question.outcome)


def interventional_risks(
    posterior: Posterior,
    clusters: Clusters,
    question: Question,
    rng: np.random.Generator,
    wanted: Bool[np.ndarray, " network"] | None = None,
) -> Risks:
    """The truncated factorisation in each `wanted` cluster; the others get zeros."""
    risks = Risks.zeros(len(clusters.draw), len(question.cases))
    which = np.arange(len(clusters.draw)) if wanted is None else np.flatnonzero(wanted)
    needed = relevant_columns(posterior, clusters.take(which), question) & ~question.treatments
    for place, networks in network_blocks(posterior, clusters.take(which), needed):
        strength = flat(posterior.draws.stats["strength"])[networks.clusters.draw]
        block = _block_risks(rng, networks, strength, question)
        for whole, part in zip(risks, block, strict=True):
            whole[which[place]] = part
    return risks


def _block_risks(
    rng: np.random.Generator,
    networks: Networks,
    strength: Float[np.ndarray, " network"],
    question: Question,
) -> Risks:
    log_tables = np.stack(
        [
            draw_log_tables(rng, networks),
            networks.log_means,
            _with_prior_shares(networks, strength, question.outcome),
        ]
    )
    risks, families = Risks.zeros(len(networks), len(question.cases)), networks.sizes > 0
    circuits, large = elimination.plan(networks, families, question.cases[0] < 0)
    tables, cells = np.exp(log_tables), networks.cells(question.cases)
    for circuit in circuits:
        # Every ancestor is linked to the outcome, so a network has exactly one final step.
        answers = run_circuit(circuit, tables, cells[circuit.network, circuit.child])
        which = circuit.network[circuit.final]
        risks.drawn[which], risks.mean[which], risks.prior_share[which] = answers.swapaxes(1, 2)
    for one in large:
        noise = next_stream(rng.spawn(1)[0])  # leaves the tables of later blocks as they are
        own = log_tables[:, networks.offsets[one, 0] :][:, : networks.sizes[one].sum()]
        particles = np.exp(
            [simulate_network(noise, networks, one, families[one], t, question.cases) for t in own]
        )
        risks.drawn[one], risks.mean[one], risks.prior_share[one] = particles.mean(-1)
        risks.variance[one] = particles[1].var(-1) / NUM_PARTICLES
        risks.contrast_variance[one] = (particles[1, 0] - particles[1, -1]).var() / NUM_PARTICLES
        risks.simulated[one] = True
    return risks


def _with_prior_shares(
    networks: Networks, strength: Float[np.ndarray, " network"], outcome: int
) -> Float[np.ndarray, " cell"]:
    """Log mean tables, with the outcome's cells replaced by the prior's part of their counts.

    Summed like a risk, this tells how far an intervention leads to parent levels with no data.
    """
    sizes = networks.sizes
    is_outcome = np.repeat(np.arange(sizes.size) % sizes.shape[1] == outcome, sizes.ravel())
    prior = np.repeat(
        prior_count(strength, sizes[:, outcome] // networks.levels[outcome]), sizes[:, outcome]
    )
    log_tables = networks.log_means.copy()
    log_tables[is_outcome] = np.log(prior / networks.run_totals()[is_outcome])
    return log_tables


def simulation_warning(risks: Risks, variance: Float[np.ndarray, "network *case"]) -> list[str]:
    if not risks.simulated.any():
        return []
    return [
        f"In {risks.simulated.sum():,} of the {len(risks.simulated):,} cluster graphs, the exact "
        f"sum needs more than {elimination.MAX_EXACT_TERMS:,} terms, so it was simulated with "
        f"{NUM_PARTICLES:,} samples. The Monte Carlo error in one graph is at most "
        f"{np.sqrt(variance.max()):.1g}; the column mc_error gives what remains after averaging."
    ]
