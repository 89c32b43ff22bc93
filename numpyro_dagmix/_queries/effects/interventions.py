"""The probability of an outcome under interventions, in each cluster of each draw."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._queries.counting import cluster_sizes, network_blocks, parent_sets
from numpyro_dagmix._queries.effects import summaries
from numpyro_dagmix._queries.effects.questions import Question
from numpyro_dagmix._queries.effects.summaries import Contrasts, Summary, contrast, on_grid, pool
from numpyro_dagmix._queries.matching import NO_SUBGROUP
from numpyro_dagmix._queries.monte_carlo import Averages
from numpyro_dagmix._queries.networks import elimination
from numpyro_dagmix._queries.networks.batches import (
    NUM_PARTICLES,
    Clusters,
    Networks,
    draw_log_tables,
    next_stream,
    simulate_network,
    with_ancestors,
)
from numpyro_dagmix._queries.networks.elimination import run_circuit
from numpyro_dagmix._queries.networks.evidence import Evidence, warn_of_simulation
from numpyro_dagmix._queries.prediction import (
    Predictive,
    log_prob_in_new_cluster,
    new_cluster_weights,
)
from numpyro_dagmix._queries.subgroups import SubgroupDraws
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import blocks, chunks, distinct_rows, flat

BLOCK_WEIGHTS = 2**24
# Drawn probabilities stay above e^-80, so that eight in a product do not underflow in float64.
LOG_FLOOR = -80.0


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
        """Arrays of zeros, to be filled in."""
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
    """The risks in one block of networks: by variable elimination, or simulated if too large."""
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
    """A sentence on the error that simulated sums add, if there were any."""
    if not risks.simulated.any():
        return []
    return [
        f"In {risks.simulated.sum():,} of the {len(risks.simulated):,} cluster graphs, the exact "
        f"sum needs more than {elimination.MAX_EXACT_TERMS:,} terms, so it was simulated with "
        f"{NUM_PARTICLES:,} samples. The Monte Carlo error in one graph is at most "
        f"{np.sqrt(variance.max()):.1g}; the column mc_error gives what remains after averaging."
    ]


def cluster_contrasts(
    posterior: Posterior,
    clusters: Clusters,
    question: Question,
    ratio: bool,
    rng: np.random.Generator,
) -> tuple[Risks, Contrasts]:
    """Both arms' risks in each cluster, and their difference or ratio."""
    path = relevant_columns(posterior, clusters, question) @ question.contrasted
    # With no path a difference is 0, but the risk still enters a ratio of averages.
    risks = interventional_risks(posterior, clusters, question, rng, None if ratio else path)
    risks.drawn[~path, 0] = risks.drawn[~path, 1]
    value, mean = contrast(risks.drawn, ratio), contrast(risks.mean, False)
    return risks, Contrasts(value, np.where(path, mean, 0), path, risks.contrast_variance)


class EffectDraws:
    """One question's effect in some `clusters` of the draws, and in groups of their subjects.

    The `subgroups` may be those of another run on the same table.
    """

    def __init__(
        self,
        posterior: Posterior,
        clusters: Clusters,
        subgroups: SubgroupDraws,
        question: Question,
        ratio: bool,
        seed: int,
    ) -> None:
        self.posterior, self.question, self.ratio, self.seed = posterior, question, ratio, seed
        self.subgroups = subgroups
        rng = np.random.default_rng(seed)
        self.risks, contrasts = cluster_contrasts(posterior, clusters, question, ratio, rng)
        # These two are by draw and slot.
        self.grid = Contrasts(*(on_grid(posterior, clusters, part) for part in contrasts))
        self._drawn_risks = on_grid(posterior, clusters, self.risks.drawn)

    def pooled(self, shares: Float[np.ndarray, "draw slot group"]) -> Contrasts:
        """The effect by (group, draw), from how each group is spread over the clusters."""
        path = pool(shares != 0, self.grid.path) > 0
        value = np.where(path, contrast(pool(shares, self._drawn_risks), self.ratio), self.ratio)
        mean, variance = pool(shares, self.grid.mean), pool(shares**2, self.grid.variance)
        return Contrasts(value, mean, path, variance)

    def traces(
        self, shares: Float[np.ndarray, "draw slot group"]
    ) -> Float[np.ndarray, "chain draw group"]:
        """The drawn effect in each group, from how it is spread over the clusters."""
        return self.pooled(shares).value.T.reshape(*self.posterior.draws.labels.shape[:2], -1)

    @cached_property
    def parts(self) -> Float[np.ndarray, "draw slot subgroup"]:
        """How each subgroup is divided among each draw's clusters."""
        return self.parts_of(self.subgroups)

    def parts_of(self, subgroups: SubgroupDraws) -> Float[np.ndarray, "draw slot subgroup"]:
        """`parts` for the subgroups of any division."""
        own = subgroups.posterior.draws is self.posterior.draws
        return subgroups.parts() if own else subgroups.parts_in(self.posterior)

    @property
    def held(self) -> Bool[np.ndarray, "draw subgroup"]:
        """The draws that have an effect for each subgroup."""
        return self.parts.sum(1) > 0

    def averages(self, shares: Float[np.ndarray, "draw slot group"]) -> Averages:
        """Each group's mean difference in risk, with its Monte Carlo error."""
        pooled, shape = self.pooled(shares), (*self.posterior.draws.labels.shape[:2], -1)
        means, values, total = (
            x.reshape(shape) for x in (pooled.mean.T, pooled.value.T, shares.sum(1))
        )
        return Averages.of_draws(means, (values - means) ** 2, total > 0)

    def of_rows(self, rows: np.ndarray | slice) -> pd.DataFrame:
        """The summary of the effect for some rows of the fitted table."""
        labels, parts = flat(self.posterior.draws.labels)[:, rows], []
        first = np.arange(len(labels)) * self.grid.value.shape[1]
        for span in blocks(labels.shape[1], 8 * len(labels)):
            own = np.ascontiguousarray(labels[:, span].T) + first
            contrasts = Contrasts(*(part.take(own) for part in self.grid))
            parts.append(summaries.summarise(contrasts, self.ratio))
        return self.frame(_joined(parts), self.posterior.table.index[rows])

    def summary(self, contrasts: Contrasts, index: pd.Index) -> pd.DataFrame:
        """A row of the summaries that `Effect` describes, for each item of (item, draw)."""
        return self.frame(summaries.summarise(contrasts, self.ratio), index)

    def frame(self, summary: Summary, index: pd.Index) -> pd.DataFrame:
        """Those of the summaries that suit this effect's scale, as a data frame."""
        names = ["median"] if self.ratio else ["mean", "sd"]
        names += ["lower", "upper", "p_positive", "p_zero"]
        names += ["mc_error"] if self.risks.simulated.any() else []
        return pd.DataFrame({name: summary[name] for name in names}, index.copy())


def subgroup_effects(subgroups: SubgroupDraws, question: Question) -> Averages:
    """The difference in risk in each subgroup, with no work on the clusters that are in none."""
    clusters = Clusters(*np.nonzero(subgroups.subgroup_of != NO_SUBGROUP))
    draws = EffectDraws(subgroups.posterior, clusters, subgroups, question, ratio=False, seed=0)
    return draws.averages(draws.parts)


def cluster_effects(
    predictive: Predictive,
    codes: Int[np.ndarray, "row column"],
    existing: Contrasts,
    fresh: Contrasts,
    ratio: bool,
) -> Summary:
    """The effect in each row's cluster: one of the `existing`, or a `fresh` one from the prior."""
    contrasts = Contrasts(*map(np.concatenate, zip(existing, fresh, strict=True)))

    def summarise_rows(rows: np.ndarray) -> Summary:
        weights = np.empty((len(rows), len(contrasts.value)))
        new = predictive.log_joint_new(rows) - np.log(max(1, len(fresh.value)))
        weights[:, len(existing.value) :] = new[:, None]
        for place, which, joint in predictive.log_joints(rows):
            weights[which, place] = joint.T
        weights -= weights.max(1, keepdims=True)
        np.exp(weights, out=weights)
        weights /= weights.sum(1, keepdims=True)
        return summaries.summarise_mixture(contrasts, weights, ratio)

    return _in_blocks(predictive, codes, BLOCK_WEIGHTS / len(contrasts.value), summarise_rows)


def conditional_effects(
    predictive: Predictive,
    codes: Int[np.ndarray, "row column"],
    question: Question,
    path: Bool[np.ndarray, " network"],
    prior_risks: Float[np.ndarray, "fresh 2"],
    prior_path: Bool[np.ndarray, " fresh"],
    ratio: bool,
) -> Summary:
    """P(outcome | do(treatment), covariates) compared between arms, at drawn tables and weights.

    `path` marks the clusters whose graph has a path from treatment to outcome. `prior_path` and
    `prior_risks` are of clusters drawn from the prior, which stand for a new one.
    """
    posterior = predictive.posterior
    draws, draw = np.unique(predictive.clusters.draw, return_inverse=True)
    alpha, linked = new_cluster_weights(posterior)[draws], np.bincount(draw, path) > 0
    if len(prior_path):
        turn = np.arange(len(draws)) % len(prior_path)
        fresh_risks, linked = prior_risks[turn].T[:, None], linked | prior_path[turn]
    else:
        fresh_risks, alpha = np.zeros((2, 1, len(draws))), np.zeros(len(draws))

    def summarise_rows(rows: np.ndarray) -> Summary:
        rng = np.random.default_rng([predictive.seed, 2])  # every block sees the same draws
        log_weights = np.log(rng.gamma(cluster_sizes(posterior)[predictive.clusters]))
        with np.errstate(divide="ignore"):
            new = np.log(rng.gamma(alpha)) + log_prob_in_new_cluster(posterior, rows)[:, None]
        old = np.full((3, len(rows), len(draws)), -np.inf)  # both arms' risks, then the total
        for place, networks in predictive.blocks():
            mass, risks = _conditional_risks(predictive, rng, networks, question, rows)
            risks[0, ~path[place]] = risks[1, ~path[place]]
            terms = np.stack([*(mass + risks), mass]) + log_weights[place, None]
            which, first = np.unique(draw[place], return_index=True)
            sums = np.logaddexp.reduceat(terms, first, axis=1).swapaxes(1, 2)
            old[..., which] = np.logaddexp(old[..., which], sums)
        total = np.logaddexp(old[2], new)
        known = np.exp(old[:2] - total)
        value = contrast(np.moveaxis(known + np.exp(new - total) * fresh_risks, 0, -1), ratio)
        # A new cluster's mean effect is 0, by the symmetry of the prior.
        mean, reached = known[0] - known[1], np.broadcast_to(linked, value.shape)
        return summaries.summarise(Contrasts(value, mean, reached, np.zeros(value.shape)), ratio)

    return _in_blocks(predictive, codes, BLOCK_WEIGHTS / 8 / max(len(draws), 2048), summarise_rows)


def _conditional_risks(
    predictive: Predictive,
    rng: np.random.Generator,
    networks: Networks,
    question: Question,
    rows: Int[np.ndarray, "row column"],
) -> tuple[Float[np.ndarray, "network row"], Float[np.ndarray, "2 network row"]]:
    """log p(covariates), and each arm's log risk given them, at one draw of the tables."""
    drawn = np.maximum(draw_log_tables(rng, networks), LOG_FLOOR, dtype=float)
    is_treatment = np.repeat(np.tile(question.treatments, len(networks)), networks.sizes.ravel())

    def score(codes: np.ndarray, log_tables: np.ndarray) -> np.ndarray:
        evidence = Evidence(networks, codes, predictive.seed, log_tables)
        scores = evidence.log_prob()
        predictive.errors += evidence.errors
        return scores

    with_outcome = np.maximum(rows, question.cases[:, None]).reshape(-1, rows.shape[1])
    without = np.where(np.arange(rows.shape[1]) == question.outcome, -1, with_outcome)
    truncated = np.where(is_treatment, 0, drawn)
    risks = np.minimum(score(with_outcome, truncated) - score(without, truncated), 0)
    return score(rows, drawn), risks.reshape(len(networks), 2, len(rows)).swapaxes(0, 1)


def _in_blocks(
    predictive: Predictive,
    codes: Int[np.ndarray, "row column"],
    size: float,
    summarise_rows: Callable[[np.ndarray], Summary],
) -> Summary:
    """The summaries of all rows, from those of the distinct ones, `size` at a time."""
    example, kind = distinct_rows(codes)
    parts = [summarise_rows(codes[example[span]]) for span in chunks(max(1, len(example)), size)]
    warn_of_simulation(predictive.errors)
    return {name: values[kind] for name, values in _joined(parts).items()}


def _joined(parts: list[Summary]) -> Summary:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
