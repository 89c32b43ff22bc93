"""Effects for subjects who were not in the table, from their baseline covariates."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from numpyro_dagmix._nodes.scales import scales_by_place
from numpyro_dagmix._queries.effects import summaries
from numpyro_dagmix._queries.effects.questions import Question
from numpyro_dagmix._queries.effects.summaries import Changes, Summary, contrast
from numpyro_dagmix._queries.networks.conditionals import Conditionals
from numpyro_dagmix._queries.networks.marginals import Marginals, Simulation, log_sum_exp
from numpyro_dagmix._queries.observed import Observed
from numpyro_dagmix._queries.prediction import Predictive, Weights, log_uniform
from numpyro_dagmix._xla.arrays import chunks

BLOCK_WEIGHTS = 2**24


def cluster_effects(
    predictive: Predictive, rows: Observed, own: Changes, fresh: Changes, ratio: bool
) -> Summary:
    """The effect in each row's cluster.

    That is one of the predictive's `own` or, under the paper's model, a `fresh` one from the prior.
    """
    contrasts = Changes(*map(np.concatenate, zip(own, fresh, strict=True)))

    def summarise_rows(rows: Observed) -> Summary:
        weights = np.empty((len(rows.codes), len(contrasts.value)))
        new = predictive.log_joint_uniform(rows) - np.log(max(1, len(fresh.value)))
        weights[:, len(own.value) :] = new[:, None]
        for place, which, joint in predictive.log_joints(rows):
            weights[which, place] = joint.T
        weights -= weights.max(1, keepdims=True)
        np.exp(weights, out=weights)
        weights /= weights.sum(1, keepdims=True)
        return summaries.summarise_mixture(contrasts, weights, ratio)

    return _in_blocks(predictive, rows, BLOCK_WEIGHTS / len(contrasts.value), summarise_rows)


def conditional_effects(
    predictive: Predictive,
    rows: Observed,
    question: Question,
    path: Bool[np.ndarray, " network"],
    prior_risks: Float[np.ndarray, "fresh 2"],
    prior_path: Bool[np.ndarray, " fresh"],
    ratio: bool,
) -> Summary:
    """P(outcome | do(treatment), covariates) compared between arms, at drawn tables and weights.

    `path` marks the clusters whose graph has a path from treatment to outcome. `prior_path` and
    `prior_risks` are of clusters drawn from the paper's prior, which stand for a new one.
    """
    posterior, weights = predictive.posterior, Weights.of(predictive.posterior)
    draws, draw = np.unique(predictive.clusters.draw, return_inverse=True)
    predictive.simulation = Simulation(predictive.seed, len(draws))  # each draw has its own risks
    alpha, linked = weights.uniform[draws], np.bincount(draw, path) > 0
    if len(prior_path):
        turn = np.arange(len(draws)) % len(prior_path)
        fresh_risks, linked = prior_risks[turn], linked | prior_path[turn]
    else:
        fresh_risks, alpha = np.zeros((len(draws), 2)), np.zeros(len(draws))

    def summarise_rows(rows: Observed) -> Summary:
        rng = np.random.default_rng([predictive.seed, 2])  # every block sees the same draws
        with np.errstate(divide="ignore"):
            log_weights = np.log(rng.gamma(weights.of_slots[predictive.clusters]))
            new = np.log(rng.gamma(alpha))[:, None] + log_uniform(posterior, rows)
        # By (draw, row): the log of the total weight so far, and each arm's share of the risk.
        total, known = new.copy(), np.zeros((*new.shape, 2))
        for place, networks in predictive.blocks():
            drawn = Conditionals.drawn(rng, networks)
            mass = Marginals(drawn, rows, predictive.simulation).log_prob()
            mass += log_weights[place, None]
            risks = _conditional_risks(predictive, drawn, question, rows)
            risks[~path[place], :, 0] = risks[~path[place], :, 1]
            which, first = np.unique(draw[place], return_index=True)
            before = total[which]
            total[which] = np.logaddexp(before, np.logaddexp.reduceat(mass, first))
            known[which] *= np.exp(before - total[which])[..., None]
            shares = np.exp(mass - total[draw[place]])
            known[which] += np.add.reduceat(shares[..., None] * risks, first)
        value = contrast(known + np.exp(new - total)[..., None] * fresh_risks[:, None], ratio).T
        # A fresh cluster's mean effect is 0, by the symmetry of the paper's prior.
        mean, reached = contrast(known, False).T, np.broadcast_to(linked, value.shape)
        return summaries.summarise(Changes(value, mean, reached, np.zeros(value.shape)), ratio)

    return _in_blocks(predictive, rows, BLOCK_WEIGHTS / 8 / max(len(draws), 2048), summarise_rows)


def _conditional_risks(
    predictive: Predictive, drawn: Conditionals, question: Question, rows: Observed
) -> Float[np.ndarray, "network row 2"]:
    """Each arm's risk or mean, given each row's covariates."""
    table, outcome, networks = predictive.posterior.table, question.outcome, drawn.networks
    arms, num_rows = question.set_cells(table), len(rows.codes)
    both = Observed(
        np.maximum(rows.codes[:, None], arms.codes).reshape(2 * num_rows, len(table.columns)),
        (rows.scores[:, None] + arms.scores).reshape(2 * num_rows, rows.scores.shape[1]),
    )
    risks, level = np.empty((len(networks), 2 * num_rows)), question.cases[0, outcome]
    if networks.numeric[outcome]:
        marginals = Marginals(drawn, both, predictive.simulation, question.treatments)
        for place, log_weights, scores in marginals.weighted_scores(outcome):
            if question.of_mean:
                values = scales_by_place(table)[outcome].to_value(scores)
            else:
                values = np.searchsorted(networks.cuts[outcome], scores) == level
            weights = np.exp(log_weights - log_sum_exp(log_weights, 2)[..., None])
            risks[place] = (weights * values).sum(2)
    else:
        filled = both.with_each_level(outcome, table.num_levels[outcome])
        joint = Marginals(drawn, filled, predictive.simulation, question.treatments).log_prob()
        joint = joint.reshape(*risks.shape, table.num_levels[outcome])
        risks = np.exp(joint[..., level] - log_sum_exp(joint, 2))
    return risks.reshape(len(networks), num_rows, 2)


def _in_blocks(
    predictive: Predictive,
    rows: Observed,
    size: float,
    summarise_rows: Callable[[Observed], Summary],
) -> Summary:
    """The summaries of all rows, from those of the distinct ones, `size` at a time."""
    distinct, kind = rows.distinct()
    spans = chunks(max(1, len(distinct.codes)), size)
    parts = [summarise_rows(distinct.take(span)) for span in spans]
    predictive.simulation.warn_if_used()
    return {name: values[kind] for name, values in summaries.joined(parts).items()}
