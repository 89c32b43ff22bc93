"""The outcome regression in plain NumPy: its prior, its likelihood, and importance sampling.

It reads the prior's numbers from a `Regression`, and shares no code with the package.
"""

from types import SimpleNamespace

import numpy as np
from scipy.special import ndtr

MULTIPLIERS = np.array([[1, 1], [-0.5, 0.5], [1, 0], [0, 1]])


def draw_thresholds(rng, size, count, sets):
    """By (draw, set, threshold). There are none, one at 0, or one on each side of that too."""
    if count < 3:
        return np.zeros((size, sets, count))
    if sets == 1:
        gaps = np.abs(rng.normal(0, 3, (size, 1, 2)))
    else:
        differences = rng.multivariate_normal([0, 0], [[1, 0.85], [0.85, 1]], (size, 1))
        gaps = np.exp(rng.normal(-1.5, 2, (size, 1, 2)) + differences * [[-0.5], [0.5]])
    return np.stack([-gaps[..., 0], 0 * gaps[..., 0], gaps[..., 1]], -1)


def draw_prior(rng, size, regression, num_products, thresholds=(1, 1)):
    """`thresholds` says how many there are in a set, and how many sets."""
    owner, width, degrees = map(np.asarray, regression.scales)
    scales = width * np.abs(rng.standard_t(degrees, (size, *width.shape)))
    sd = np.tile(regression.base_sd.astype(float), (size, 1, 1))
    for layer, part, term in np.argwhere(owner < width.shape[1]):
        sd[:, part, term] *= scales[:, layer, owner[layer, part, term]]
    prior, shape = regression.products, (size, num_products)
    in_use = rng.random(shape) < rng.beta(1, prior.odds, (size, 1))
    unit_sd = unit_effects = None
    if regression.units is not None:
        unit_sd = regression.units.widths * np.abs(rng.standard_t(3, (size, 2)))
        unit_effects = unit_sd[..., None] * rng.normal(size=(size, *regression.units.sizes.shape))
    return SimpleNamespace(
        scales=scales,
        coefficients=sd * rng.normal(size=sd.shape),
        factors=np.stack([rng.choice(len(p), shape, p=p) for p in prior.factors], -1),
        part=rng.choice(4, shape, p=prior.parts),
        weight=in_use * rng.normal(0, prior.sd, shape),
        noise=np.ones((size, 2))
        if thresholds[0]
        else np.sqrt(0.05 / rng.gamma(0.5, size=(size, 2))),
        thresholds=draw_thresholds(rng, size, *thresholds),
        unit_sd=unit_sd,
        unit_effects=unit_effects,
    )


def latent_mean(draws, features, treated, labels):
    """(draw, row), for features by (feature, row)."""
    main, effect = draws.coefficients[:, 0], draws.coefficients[:, 1]
    design = np.vstack([features, np.arange(main.shape[1] - len(features))[:, None] == labels])
    mean = main @ design + (treated - 0.5) * (effect @ design)
    draw, product = np.nonzero(draws.weight)
    terms = features[draws.factors[draw, product]].prod(1) * draws.weight[draw, product, None]
    np.add.at(mean, draw, terms * MULTIPLIERS[draws.part[draw, product]][:, treated])
    return mean


def edges(draws, treated):
    """By (draw, row, edge), the row's own thresholds between two infinities."""
    own = draws.thresholds[:, treated % draws.thresholds.shape[1]]
    return np.pad(own, [(0, 0), (0, 0), (1, 1)], constant_values=(-np.inf, np.inf))


def likelihoods(draws, mean, treated, outcome, last_seen=np.inf):
    """(draw, row). A row whose outcome is the level at which it was `last_seen` is censored."""
    if draws.thresholds.size:
        level = np.broadcast_to(outcome.astype(int), (len(draws.thresholds), len(treated)))
        low, high = (
            np.take_along_axis(edges(draws, treated), level[..., None] + k, 2)[..., 0]
            for k in (0, 1)
        )
        return ndtr(np.where(level >= last_seen, np.inf, high) - mean) - ndtr(low - mean)
    sd = draws.noise[:, treated]
    return np.exp(-(((outcome - mean) / sd) ** 2) / 2) / sd


def simulate(rng, draws, mean, treated, last_seen):
    latent = mean + draws.noise[:, treated] * rng.normal(size=mean.shape)
    if draws.thresholds.size:
        level = (latent[..., None] > edges(draws, treated)).sum(-1) - 1
        return np.minimum(level, last_seen).astype(np.int32)
    return latent


def weighted_mean(weights, values):
    """The self-normalised estimate, and its standard error."""
    shares = weights / weights.sum()
    mean = shares @ values
    return mean, np.sqrt(shares**2 @ (values - mean) ** 2)


def errors_off(samples, truth, truth_error, batches=40):
    """The worst gap of the mean of (draw, value) samples from an estimate with its own error."""
    means = (
        samples[: len(samples) // batches * batches].reshape(batches, -1, samples.shape[1]).mean(1)
    )
    error = np.sqrt(means.var(0, ddof=1) / batches + truth_error**2) + 1e-9
    return float(np.max(np.abs(means.mean(0) - truth) / error))
