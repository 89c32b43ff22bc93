"""An outcome's probability or mean under interventions, in each cluster of each draw."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._nodes.scales import scales_by_place
from numpyro_dagmix._queries.counting import network_blocks, parent_sets
from numpyro_dagmix._queries.effects.questions import Question
from numpyro_dagmix._queries.networks import elimination
from numpyro_dagmix._queries.networks.batches import (
    Clusters,
    Networks,
    draw_log_tables,
    with_ancestors,
)
from numpyro_dagmix._queries.networks.conditionals import Conditionals
from numpyro_dagmix._queries.networks.elimination import run_circuit
from numpyro_dagmix._queries.networks.particles import BLOCK_PARTICLES, MOST_PARTICLES, Particles
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._xla.arrays import batches, flat

# A network with numeric columns gets so many particles, or its share of those for all networks, or
# one for every few rows: the error must stay under the posterior's, which falls with the rows.
FEWEST_PARTICLES, PARTICLES_IN_ALL, ROWS_A_PARTICLE = 128, 2**18, 8


class Risks(NamedTuple):
    """P(outcome | do(treatments)) for each case, or the mean of a numeric outcome."""

    drawn: Float[np.ndarray, "network case"]  # at one draw of the parameters
    mean: Float[np.ndarray, "network case"]  # with the parameters integrated out
    prior_share: Float[np.ndarray, "network case"]  # the prior's part in the outcome's table
    variance: Float[np.ndarray, "network case"]  # of a simulated `mean`; else 0
    contrast_variance: Float[np.ndarray, " network"]  # of its first case less its last
    simulated: Bool[np.ndarray, " network"]
    too_large: Bool[np.ndarray, " network"]  # simulated for its size, and not for its numbers

    @classmethod
    def zeros(cls, networks: int, cases: int) -> "Risks":
        """Arrays of zeros, to be filled in."""
        drawn, mean, prior_share, variance = np.zeros((4, networks, cases))
        simulated, too_large = np.zeros((2, networks), bool)
        return cls(drawn, mean, prior_share, variance, np.zeros(networks), simulated, too_large)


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
    table, risks = posterior.table, Risks.zeros(len(clusters.draw), len(question.cases))
    which = np.arange(len(clusters.draw)) if wanted is None else np.flatnonzero(wanted)
    needed = relevant_columns(posterior, clusters.take(which), question) & ~question.treatments
    count = max(PARTICLES_IN_ALL // max(len(which), 1), len(table.codes) // ROWS_A_PARTICLE)
    count = int(np.clip(count, FEWEST_PARTICLES, MOST_PARTICLES))
    for place, networks in network_blocks(posterior, clusters.take(which), needed):
        strength = flat(posterior.draws.stats["strength"])[networks.clusters.draw]
        block = _block_risks(rng, table, networks, strength, question, count)
        for whole, part in zip(risks, block, strict=True):
            whole[which[place]] = part
    return risks


def _block_risks(
    rng: np.random.Generator,
    table: Table,
    networks: Networks,
    strength: Float[np.ndarray, " network"],
    question: Question,
    num_particles: int,
) -> Risks:
    """The risks in one block of networks: by variable elimination if it can, or else simulated."""
    drawn = Conditionals(networks, draw_log_tables(rng, networks), networks.regressions.draw(rng))
    prior_shares = _with_prior_shares(networks, strength, question.outcome)
    risks, families = Risks.zeros(len(networks), len(question.cases)), networks.sizes > 0
    has_numbers = families @ networks.numeric
    unknown = question.cases[0] < 0
    circuits, large = elimination.plan(networks, families & ~has_numbers[:, None], unknown)
    tables = np.exp([drawn.log_tables, networks.log_means, prior_shares])
    cells = networks.cells(question.cases)
    for circuit in circuits:
        # Every ancestor is linked to the outcome, so a network has exactly one final step.
        answers = run_circuit(circuit, tables, cells[circuit.network, circuit.child])
        which = circuit.network[circuit.final]
        risks.drawn[which], risks.mean[which], risks.prior_share[which] = answers.swapaxes(1, 2)
    risks.too_large[large] = True
    risks.simulated[:] = risks.too_large | has_numbers
    (noise,) = rng.spawn(1)  # leaves the parameters of later blocks as they are
    for chosen, count in (large, MOST_PARTICLES), (np.flatnonzero(has_numbers), num_particles):
        for span in batches(count * len(question.cases) * families[chosen].sum(1), BLOCK_PARTICLES):
            which = chosen[span]
            at_draw, _ = _simulated(noise, table, drawn, which, question, count)
            values, read = _simulated(noise, table, Conditionals(networks), which, question, count)
            risks.drawn[which], risks.mean[which] = at_draw.mean(-1), values.mean(-1)
            risks.prior_share[which] = np.exp(prior_shares[read]).mean(-1)
            risks.variance[which] = values.var(-1) / count
            risks.contrast_variance[which] = (values[:, 0] - values[:, -1]).var(-1) / count
    return risks


def _simulated(
    rng: np.random.Generator,
    table: Table,
    conditionals: Conditionals,
    which: Int[np.ndarray, " turn"],
    question: Question,
    count: int,
) -> tuple[Float[np.ndarray, "turn case particle"], Int[np.ndarray, "turn case particle"]]:
    """Each particle's outcome or chance of the event, and a cell of the outcome that it reads."""
    networks, outcome = conditionals.networks, question.outcome
    families = networks.sizes[which] > 0
    families[:, outcome] = question.of_mean  # a chance is known from the parents, with less noise
    cases = np.arange(len(question.cases))
    particles = Particles(
        rng, conditionals, which, families, question.set_cells(table), cases, count
    )
    own = np.arange(len(which)), np.full(len(which), outcome)
    cells, level = particles.cells(*own), question.cases[:, outcome, None]
    if not networks.numeric[outcome]:
        return np.exp(conditionals.log_tables[cells + level]), cells
    if question.of_mean:
        scores = particles.scores[particles.place[:, outcome]]
        return scales_by_place(table)[outcome].to_value(scores), cells
    law, edges = particles.law(*own), np.r_[-np.inf, networks.cuts[outcome], np.inf]
    return law.chance_below(edges[level + 1]) - law.chance_below(edges[level]), cells


def _with_prior_shares(
    networks: Networks, strength: Float[np.ndarray, " network"], outcome: int
) -> Float[np.ndarray, " cell"]:
    """Log mean tables, with the outcome's cells replaced by the prior's part of their counts.

    Summed like a risk, this tells how far an intervention leads to parent levels with no data.
    """
    sizes = networks.sizes
    is_outcome = np.repeat(np.arange(sizes.size) % sizes.shape[1] == outcome, sizes.ravel())
    configurations = sizes[:, outcome] // networks.own_levels[outcome]
    prior = np.repeat(prior_count(strength, configurations), sizes[:, outcome])
    log_tables = networks.log_means.copy()
    log_tables[is_outcome] = np.log(prior / networks.run_totals()[is_outcome])
    return log_tables


def simulation_warning(risks: Risks, variance: Float[np.ndarray, "network *case"]) -> list[str]:
    """A sentence on the error of the sums that were too large to be exact, if there were any."""
    if not risks.too_large.any():
        return []
    return [
        f"In {risks.too_large.sum():,} of the {len(risks.too_large):,} cluster graphs, the exact "
        f"sum needs more than {elimination.MAX_EXACT_TERMS:,} terms, so it was simulated with "
        f"{MOST_PARTICLES:,} samples. The Monte Carlo error in one graph is at most "
        f"{np.sqrt(variance.max()):.1g}; the column mc_error gives what remains after averaging."
    ]
