"""Whether subgroups are distinct kinds, or only steps of one continuous scale.

A mixture cuts a continuous trait into classes, and they can be perfectly stable (Bauer and Curran
2003). So two models of the columns that mark the subgroups are compared by Akaike's criterion:
latent classes, and one normal trait under the nominal response model (Bock 1972).
"""

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int
from scipy.special import logsumexp, softmax

from numpyro_dagmix._xla.arrays import starts

MOST_ROWS, MOST_COLUMNS, QUADRATURE_POINTS = 4000, 30, 21
LEAST_COLUMNS = 4  # with fewer, a trait fits nearly any table
LEAST_DISTANCE = 0.1  # in total variation between two subgroups, for a column to mark them
LEAST_GAIN = 5.0  # nats by which the trait must win, so that chance seldom decides
# In the trait's standard deviations. Two subgroups that lie closer differ in something else,
# unless this share of the smaller one could as well be in the other. Binary items give such pairs:
# what is left of the trait within a slice passes for a few edges, and then for another graph.
LEAST_STEP, BLURRED = 0.3, 0.3
# Slices of a continuum meet. At least this share of two neighbours' members has a fair chance of
# lying in either, while distinct kinds can have a gap between them.
LEAST_BORDER, FAIR_CHANCE = 0.05, 0.1
RIDGE = 0.01  # keeps the logit of a level finite where a class never has it


def steps_of_one_scale(
    codes: Int[np.ndarray, "row column"],
    levels: Int[np.ndarray, " column"],
    membership: Float[np.ndarray, "row subgroup"],
    profiles: Float[np.ndarray, "subgroup level"],
    linked: Bool[np.ndarray, "column column"],
) -> list[int]:
    """The subgroups in their order along a scale, or none if they are not steps of one.

    Both models take the columns to be independent given the class or the trait, so of two columns
    that are `linked` in a subgroup's graph only one is used.
    """
    columns = _marking_columns(levels, profiles, linked)
    if len(columns) < LEAST_COLUMNS:
        return []
    rows = np.random.default_rng(0).permutation(len(codes))[:MOST_ROWS]
    answers = np.hstack([codes[rows, c, None] == np.arange(levels[c]) for c in columns]) * 1.0
    logits = np.log(np.hstack([np.split(profiles, starts(levels)[1:], 1)[c] for c in columns]))
    levels, membership = levels[columns], membership[rows]
    count, shares = len(profiles), (membership.sum(0) + 1) / (membership.sum() + len(profiles))
    of_classes, _ = _fit(answers, levels, np.eye(count), shares, logits)

    trait, weights = np.polynomial.hermite_e.hermegauss(QUADRATURE_POINTS)
    # The slopes start along the direction in which the subgroups differ most.
    centre = shares @ logits
    _, lengths, directions = np.linalg.svd(np.sqrt(shares)[:, None] * (logits - centre), False)
    design, start = np.vander(trait, 2), np.array([lengths[0] * directions[0], centre])
    of_trait, chances = _fit(answers, levels, design, weights / weights.sum(), start)

    further_parameters = (count - 2) * (levels - 1).sum() + count - 1  # that the classes have
    places = (chances @ trait) @ membership / (membership.sum(0) + 1e-9)
    order, gain = np.argsort(places).tolist(), of_trait - (of_classes - further_parameters)
    in_a_row = _are_steps(np.diff(places[order]), membership[:, order])
    # A scale has no direction of its own.
    return min(order, order[::-1]) if in_a_row and gain >= LEAST_GAIN else []


def _are_steps(
    distances: Float[np.ndarray, " subgroup-1"], membership: Float[np.ndarray, "row subgroup"]
) -> bool:
    """Whether each subgroup borders on the next, and is a step away or hardly distinct from it."""
    first, second = membership[:, :-1], membership[:, 1:]
    either, apart = np.minimum(first, second), distances >= LEAST_STEP
    meet = (either >= FAIR_CHANCE).sum(0) >= LEAST_BORDER * (first + second).sum(0)
    blurred = either.sum(0) >= BLURRED * np.minimum(first.sum(0), second.sum(0))
    return bool(apart.any() and (meet & (apart | blurred)).all())


def _marking_columns(
    levels: Int[np.ndarray, " column"],
    profiles: Float[np.ndarray, "subgroup level"],
    linked: Bool[np.ndarray, "column column"],
) -> list[int]:
    """The columns on which subgroups differ, from the most telling, and no two of them linked."""
    gaps = np.add.reduceat(np.abs(profiles[:, None] - profiles), starts(levels), 2) / 2
    distances, chosen = gaps.max((0, 1)), list[int]()
    for column in np.argsort(-distances, kind="stable").tolist():
        if distances[column] >= LEAST_DISTANCE and not linked[column, chosen].any():
            chosen.append(column)
    return chosen[:MOST_COLUMNS]


def _fit(
    answers: Float[np.ndarray, "row level"],
    levels: Int[np.ndarray, " column"],
    design: Float[np.ndarray, "state term"],
    weights: Float[np.ndarray, " state"],
    start: Float[np.ndarray, "term level"],
) -> tuple[float, Float[np.ndarray, "row state"]]:
    """The greatest log likelihood of a mixture whose logits are linear in `design`.

    `answers` marks each row's observed levels. Each row's chances of the states come second.
    """

    def column_sums(values: np.ndarray) -> np.ndarray:
        return np.repeat(np.add.reduceat(values, starts(levels), 1), levels, 1)

    def evaluate(flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logits = design @ flat.reshape(start.shape)
        logits -= np.repeat(np.logaddexp.reduceat(logits, starts(levels), 1), levels, 1)
        return logits, answers @ logits.T + np.log(weights)

    def loss_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        log_chances, joint = evaluate(flat)
        counts = softmax(joint, 1).T @ answers
        gradient = design.T @ (counts - column_sums(counts) * np.exp(log_chances))
        loss = RIDGE * flat @ flat / 2 - logsumexp(joint, 1).sum()
        return loss, RIDGE * flat - gradient.ravel()

    best = scipy.optimize.minimize(
        loss_and_gradient, start.ravel(), jac=True, method="L-BFGS-B", tol=1e-7
    )
    joint = evaluate(best.x)[1]
    return float(logsumexp(joint, 1).sum()), softmax(joint, 1)
