"""Effects for subjects who were not in the fitted table, given their baseline covariates."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from numpyro_dagmix._effects.graphs.questions import Question
from numpyro_dagmix._effects.graphs.summaries import (
    Contrasts,
    Summary,
    contrast,
    summarise,
    summarise_mixture,
)
from numpyro_dagmix._networks.arithmetic import draw_log_tables
from numpyro_dagmix._networks.batches import Networks
from numpyro_dagmix._networks.evidence import Evidence, warn_of_simulation
from numpyro_dagmix._summaries.networks import cluster_sizes
from numpyro_dagmix._summaries.prediction import (
    Predictive,
    log_prob_in_new_cluster,
    new_cluster_weights,
)
from numpyro_dagmix._xla.ragged import chunks, distinct_rows

BLOCK_WEIGHTS = 2**24
# Drawn probabilities stay above e^-80, so that eight in a product do not underflow in float64.
LOG_FLOOR = -80.0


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
        return summarise_mixture(contrasts, weights, ratio)

    return _in_blocks(predictive, codes, BLOCK_WEIGHTS / len(contrasts.value), summarise_rows)


def conditional_effects(
    predictive: Predictive,
    codes: Int[np.ndarray, "row column"],
    question: Question,
    path: Bool[np.ndarray, " network"],
    fresh: tuple[Float[np.ndarray, "fresh 2"], Bool[np.ndarray, " fresh"]],
    ratio: bool,
) -> Summary:
    """P(outcome | do(treatment), covariates) compared between arms, at drawn tables and weights.

    `fresh` has risks, and whether there is a path, in clusters drawn from the prior.
    """
    posterior = predictive.posterior
    draws, draw = np.unique(predictive.clusters.draw, return_inverse=True)
    alpha, linked = new_cluster_weights(posterior)[draws], np.bincount(draw, path) > 0
    if len(fresh[1]):
        turn = np.arange(len(draws)) % len(fresh[1])
        fresh_risks, linked = fresh[0][turn].T[:, None], linked | fresh[1][turn]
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
        return summarise(Contrasts(value, mean, reached, np.zeros(value.shape)), ratio)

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
    example, kind = distinct_rows(codes)
    parts = [summarise_rows(codes[example[span]]) for span in chunks(max(1, len(example)), size)]
    warn_of_simulation(predictive.errors)
    return {name: np.concatenate([part[name] for part in parts])[kind] for name in parts[0]}
