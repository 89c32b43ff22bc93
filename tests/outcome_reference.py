"""The outcome regression in plain NumPy: its prior, its likelihood, and importance sampling.

It reads the prior's numbers from a `Regression`, and shares no code with the package.
"""

from types import SimpleNamespace

import numpy as np
from scipy.special import ndtr

MULTIPLIERS = np.array([[1, 1], [-0.5, 0.5], [1, 0], [0, 1]])


def draw_prior(rng, size, regression, num_products):
    owner, width, degrees = map(np.asarray, regression.scales)
    scales = width * np.abs(rng.standard_t(degrees, (size, *width.shape)))
    sd = np.tile(regression.base_sd.astype(float), (size, 1, 1))
    for layer, part, term in np.argwhere(owner < width.shape[1]):
        sd[:, part, term] *= scales[:, layer, owner[layer, part, term]]
    prior, shape = regression.products, (size, num_products)
    in_use = rng.random(shape) < rng.beta(1, prior.odds, (size, 1))
    steps = regression.response.threshold_steps[np.isfinite(regression.response.first_thresholds)]
    thresholds, spread = np.zeros((size, len(steps))), np.abs(rng.normal(0, 3, (size, len(steps))))
    if len(steps):
        held = steps.argmin()
        thresholds[:, :held] = np.sort(-spread[:, :held])
        thresholds[:, held + 1 :] = np.sort(spread[:, held + 1 :])
    return SimpleNamespace(
        scales=scales,
        coefficients=sd * rng.normal(size=sd.shape),
        factors=np.stack([rng.choice(len(p), shape, p=p) for p in prior.factors], -1),
        part=rng.choice(4, shape, p=prior.parts),
        weight=in_use * rng.normal(0, prior.sd, shape),
        noise=np.ones((size, 2)) if len(steps) else np.sqrt(0.05 / rng.gamma(0.5, size=(size, 2))),
        thresholds=thresholds,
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


def edges(draws):
    return np.pad(draws.thresholds, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))


def likelihoods(draws, mean, treated, outcome):
    """(draw, row)."""
    if draws.thresholds.size:
        level = outcome.astype(int)
        return ndtr(edges(draws)[:, level + 1] - mean) - ndtr(edges(draws)[:, level] - mean)
    sd = draws.noise[:, treated]
    return np.exp(-(((outcome - mean) / sd) ** 2) / 2) / sd


def simulate(rng, draws, mean, treated):
    latent = mean + draws.noise[:, treated] * rng.normal(size=mean.shape)
    if draws.thresholds.size:
        return (latent[..., None] > draws.thresholds[:, None]).sum(-1).astype(np.int32)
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
