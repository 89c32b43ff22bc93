"""A study's effects from the outcome regression, for subjects, groups, columns and new rows."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, Int8

from numpyro_dagmix._mcmc.families import FAMILIES, Family
from numpyro_dagmix._model.basis import Values
from numpyro_dagmix._model.outcome import Products, by_arm, shared_means
from numpyro_dagmix._model.outcome_prior import PADDING_STEP
from numpyro_dagmix._posterior.effects.interventions import LOG_FLOOR
from numpyro_dagmix._posterior.effects.summaries import interval
from numpyro_dagmix._posterior.networks.batches import Clusters, draw_log_tables
from numpyro_dagmix._posterior.networks.evidence import Evidence, warn_of_simulation
from numpyro_dagmix._posterior.summaries.counting import cluster_sizes, network_blocks
from numpyro_dagmix._posterior.summaries.partition import point_partition, pooled_labels
from numpyro_dagmix._posterior.summaries.prediction import (
    Predictive,
    log_prob_in_new_cluster,
    new_cluster_weights,
)
from numpyro_dagmix._posterior.summaries.subgroups import subgroup_draws
from numpyro_dagmix._run.posterior import OutcomeDraws, Posterior, StudyPosterior
from numpyro_dagmix._xla.arrays import (
    batches,
    blocks,
    chunks,
    distinct_rows,
    flat,
    require_memory,
    starts,
)
from numpyro_dagmix._xla.devices import chosen_device, cores, map_on

COLUMNS = ["mean", "sd", "lower", "upper", "p_positive"]
AMONG = {"all": "average", "treated": "average_treated", "control": "average_control"}


def summarise(draws: Float[np.ndarray, "item draw"], index: pd.Index) -> pd.DataFrame:
    """A row of COLUMNS for each item."""
    found = np.empty((len(draws), len(COLUMNS)))
    for span in blocks(*draws.shape):
        part = draws[span].astype(float)
        ends, positive = interval(part), np.heaviside(part, 0.5).mean(1)
        found[span] = np.column_stack(
            [part.mean(1), part.std(1), ends["lower"], ends["upper"], positive]
        )
    return pd.DataFrame(found, index, COLUMNS)


# One compiled program serves blocks of so many draws and rows, with slots in multiples of the last.
DRAWS, ROWS, SLOTS = 50, 512, 8
ROWS_AT_ONCE = 2**14

Codes = Int8[np.ndarray, "row column"]


class SubjectDraws(NamedTuple):
    effects: Float[np.ndarray, "row draw"]
    control: Float[np.ndarray, " draw"]  # the mean outcome under control, averaged over the rows


@partial(jax.jit, static_argnames="family")
def arm_means(
    family: Family,
    draws: OutcomeDraws,
    log_weights: Float[Array, "draw slot row"],
    features: Float[Array, "row feature"],
    scores: Float[Array, " level"],
) -> Float[Array, "draw 2 row"]:
    """The expected outcome under control and under treatment, averaged over the slots."""

    def one(draw: OutcomeDraws, log_weights: Array) -> Float[Array, "2 row"]:
        products = Products(draw.factors, draw.parts, draw.weights)
        shared = shared_means(features.T, draw.coefficients, products)
        latent = shared[:, None] + by_arm(draw.clusters)[..., None]
        means = family.expectation(latent, draw.thresholds, scores)
        return (jax.nn.softmax(log_weights, 0) * means).sum(1)

    with jax.default_matmul_precision("highest"):  # a GPU would keep three digits
        return jax.vmap(one)(draws, log_weights)


class _Membership:
    """The weights and tables of some draws. They depend on the draws' numbers, not on the query."""

    def __init__(self, posterior: Posterior, span: slice) -> None:
        self.posterior, self.errors = posterior, list[float]()
        rng = np.random.default_rng([posterior.run.seed or 0, span.start])
        sizes = cluster_sizes(posterior)[span]
        self.used = np.count_nonzero(sizes, axis=1)  # the slot after these is a new cluster
        shapes = np.where(np.arange(sizes.shape[1]) == self.used[:, None], -1.0, sizes)
        shapes = np.where(shapes < 0, new_cluster_weights(posterior)[span, None], shapes)
        with np.errstate(divide="ignore"):
            self.log_weights = np.log(rng.gamma(shapes)).astype(np.float32)
        self.draw, self.slot = np.nonzero(sizes)
        self.blocks = [
            (place, networks, np.maximum(draw_log_tables(rng, networks), LOG_FLOOR, dtype=float))
            for place, networks in network_blocks(
                posterior, Clusters(span.start + self.draw, self.slot)
            )
        ]

    def log_joint(self, codes: Codes) -> Float[np.ndarray, "draw slot row"]:
        fits = np.empty((*self.log_weights.shape, len(codes)), np.float32)
        fits[:] = log_prob_in_new_cluster(self.posterior, codes)
        for place, networks, tables in self.blocks:
            evidence = Evidence(networks, codes, self.posterior.run.seed or 0, tables)
            fits[self.draw[place], self.slot[place]] = evidence.log_prob()
            self.errors += evidence.errors
        return fits + self.log_weights[..., None]


def _padded(array: np.ndarray, shape: tuple[int, ...], fill: float = 0) -> np.ndarray:
    widths = [(0, size - now) for size, now in zip(shape, array.shape, strict=False)]
    return np.pad(array, widths + [(0, 0)] * (array.ndim - len(shape)), constant_values=fill)


class _OwnCluster:
    """Weights that put each fitted row in the cluster that the draw gave it."""

    def __init__(self, posterior: Posterior, span: slice) -> None:
        self.labels, self.errors = pooled_labels(posterior)[span], list[float]()
        self.slots = np.arange(posterior.draws.parents.shape[2])

    def log_joint(self, positions: Int[np.ndarray, "row 1"]) -> Float[np.ndarray, "draw slot row"]:
        own = self.labels[:, None, positions[:, 0]] == self.slots[:, None]
        return np.where(own, np.float32(0), np.float32(-np.inf))


def subject_draws(
    study: StudyPosterior, codes: Codes, values: Values, weights: np.ndarray | None = None
) -> SubjectDraws:
    """The effect of each row in each draw, averaged over its clusters given its `codes`."""
    return _effects(study, _Membership, codes, values, weights)


def effects_in_own_cluster(study: StudyPosterior) -> Float[np.ndarray, "row draw"]:
    """The effect of each fitted row in each draw, in the cluster that the draw gave it."""
    positions = np.arange(len(study.table.codes))[:, None]
    return _effects(study, _OwnCluster, positions, study.covariates.values, None).effects


def _effects(
    study: StudyPosterior,
    weighing: type[_Membership | _OwnCluster],
    keys: Int[np.ndarray, "row key"],
    values: Values,
    weights: np.ndarray | None,
) -> SubjectDraws:
    """The rows' effects, where `weighing` gives the clusters' weights from their `keys`."""
    draws = OutcomeDraws._make(map(flat, study.outcome_draws))
    count, rows = len(draws.noise), len(keys)
    if not count:
        raise ValueError("This study has no draws yet. Continue it with study.extend().")
    require_memory(4 * rows * count, "the draws of every subject's effect", "Raise thinning.")
    features = study.covariates.features(values).astype(np.float32)
    shares = np.full(rows, 1 / max(rows, 1)) if weights is None else weights / weights.sum()
    # Less the first, so that float32 keeps the effect on an outcome that is far from 0.
    origin = study.comparison.scores[0]
    scores = (np.array(study.comparison.scores) - origin).astype(np.float32)
    batches = [(part, *distinct_rows(keys[part])) for part in chunks(rows, ROWS_AT_ONCE)]
    found = SubjectDraws(np.empty((rows, count), np.float32), np.full(count, origin))
    slots = -(-draws.clusters.shape[-1] // SLOTS) * SLOTS
    width = -(-features.shape[1] // PADDING_STEP) * PADDING_STEP
    family = FAMILIES[study.comparison.outcome_type]

    def fill(span: slice) -> list[float]:
        membership, size = weighing(study, span), span.stop - span.start
        block = OutcomeDraws._make(_padded(array[span], (DRAWS,)) for array in draws)
        block = block._replace(
            coefficients=_padded(block.coefficients, (DRAWS, 2, width)),
            clusters=_padded(block.clusters, (DRAWS, 2, slots)),
        )
        for batch, example, kind in batches:
            joint = _padded(membership.log_joint(keys[batch][example]), (DRAWS, slots), -np.inf)
            for part in chunks(len(kind), ROWS):
                place = slice(batch.start + part.start, batch.start + part.stop)
                own = (
                    joint.take(np.resize(kind[part], ROWS), 2),
                    _padded(features[place], (ROWS, width)),
                )
                means = np.asarray(arm_means(family, block, *own, scores))[
                    :size, :, : len(kind[part])
                ]
                found.effects[place, span] = (means[:, 1] - means[:, 0]).T
                found.control[span] += means[:, 0] @ shares[place]
        return membership.errors

    cluster_sizes(study)  # cached before the threads ask
    first, *others = chunks(count, DRAWS)
    errors = fill(first)  # compiles once
    for more in map_on(chosen_device(), lambda k: fill(others[k]), range(len(others)), cores()):
        errors += more
    warn_of_simulation(errors)
    return found


def fitted_draws(study: StudyPosterior) -> SubjectDraws:
    """The effects of the table's own rows, given their baseline columns. Cached."""
    table = study.table
    return study.remember(
        "subject draws",
        lambda: subject_draws(study, table.codes, study.covariates.values, table.weights),
    )


def group_draws(study: StudyPosterior, members: np.ndarray) -> Float[np.ndarray, "group draw"]:
    """Average effects over the rows that `members` marks by (group, row), with survey weights."""
    weights = study.table.weights
    shares = members * (1.0 if weights is None else weights)
    with np.errstate(invalid="ignore"):  # a group with no weight has no average
        shares = shares / shares.sum(1, keepdims=True)
    return (shares.astype(np.float32) @ fitted_draws(study).effects).astype(float)


def average_traces(study: StudyPosterior) -> dict[str, Float[np.ndarray, "chain draw"]]:
    """The effect averaged over all subjects and over each arm, under the names of AMONG."""
    arm = study.comparison.arm
    draws = group_draws(study, np.array([np.ones(len(arm), bool), arm == 1, arm == 0]))
    return dict(zip(AMONG.values(), draws.reshape(3, *study.draws.labels.shape[:2]), strict=True))


def cluster_draws(study: StudyPosterior) -> Float[np.ndarray, "cluster draw"]:
    """Average effects over the clusters of the point estimate of the partition."""
    partition = point_partition(study)
    return group_draws(study, partition == np.arange(partition.max() + 1)[:, None])


def effect_draws(study: StudyPosterior) -> Float[np.ndarray, "draw subgroup"]:
    """The members' average effect, with any survey weights; 0 where a draw lacks the subgroup."""

    def compute() -> np.ndarray:
        subgroups, effects = subgroup_draws(study), effects_in_own_cluster(study)
        totals = np.zeros(subgroups.held.shape)
        for span in blocks(len(totals), len(effects)):
            labels, own = subgroups.labels(span), effects[:, span].T
            for number in range(subgroups.count):
                totals[span, number] = np.where(labels == number, own, 0) @ subgroups.row_weights
        return totals / np.maximum(subgroups.sizes, 1e-300)

    return study.remember("subgroup effects", compute)


MATERIAL = 0.05  # of the outcome's standard deviation
RIDGE = 1e-3  # of each feature's own variance: columns that copy each other share the credit


def spreads(study: StudyPosterior) -> Float[np.ndarray, "column draw"]:
    """How much each baseline column changes the effect: for two even levels, their difference.

    Each draw of the subjects' effects is projected on a sum of one term for each column (Woody,
    Carvalho and Murray 2021), and the spread is twice that term's standard deviation. So a column
    is credited with what the others do not explain, by whatever path it acts.
    """
    basis, table = study.covariates.basis, study.table
    shares = np.ones(len(table.codes)) if table.weights is None else table.weights
    shares = shares / shares.sum()
    features = basis.evaluate(study.covariates.values)
    features -= shares @ features
    gram = (features.T * shares) @ features
    inner = (features.T * shares).astype(np.float32) @ fitted_draws(study).effects
    slopes = np.linalg.solve(gram + np.diag(RIDGE * np.diag(gram) + 1e-12), inner)
    own = gram * (basis.column[:, None] == basis.column)
    variances = (basis.column == np.arange(len(table.names))[:, None]) @ (slopes * (own @ slopes))
    return 2 * np.sqrt(np.maximum(variances, 0))


COMPLETIONS, PREDICTIVE_DRAWS = 64, 100
BATCH_VALUES = 2**25


def _complete(
    study: StudyPosterior, codes: Codes, values: Values, unknown: Bool[np.ndarray, "row column"]
) -> tuple[Codes, Values]:
    """Each row COMPLETIONS times, with levels from the mixture and numbers from fitted rows."""
    rng = np.random.default_rng(study.run.seed or 0)
    predictive = Predictive(study, PREDICTIVE_DRAWS, 0)
    codes, values, unknown = (np.repeat(x, COMPLETIONS, 0) for x in (codes, values, unknown))
    # A Latin hypercube, the same for every row, so that no answer depends on the others asked.
    strata = rng.permuted(np.tile(np.arange(COMPLETIONS), (2, codes.shape[1], 1)), axis=2)
    noise = (strata[..., np.arange(len(codes)) % COMPLETIONS] + 0.5) / COMPLETIONS
    for column in map(int, np.flatnonzero(unknown.any(0))):
        fitted = study.table.codes[:, column]
        counts = np.bincount(fitted[fitted >= 0], minlength=study.table.num_levels[column])
        if len(rows := np.flatnonzero(unknown[:, column] & (codes[:, column] < 0))):
            below = np.cumsum(predictive.conditional(codes[rows], column) * (counts > 0), 1)
            codes[rows, column] = (below < noise[0, column, rows, None] * below[:, -1:]).sum(1)
        # Sorted by level and then by value.
        donors = study.covariates.values[fitted >= 0, column]
        donors = donors[np.lexsort((donors, fitted[fitted >= 0]))]
        rows = np.flatnonzero(unknown[:, column])
        level = codes[rows, column]
        place = starts(counts)[level] + noise[1, column, rows] * counts[level]
        values[rows, column] = donors.take(place.astype(int), mode="clip")
    return codes, values


def _unknown(study: StudyPosterior, codes: Codes, values: Values) -> Bool[np.ndarray, "row column"]:
    """The cells to average over. An empty one is a gap like the fitted table's, if it had any."""
    had_gaps = np.isnan(study.covariates.values).any(0)
    return np.isnan(values) & ((codes >= 0) | ~had_gaps)


def _draws(study: StudyPosterior, codes: Codes, values: Values) -> Float[np.ndarray, "row draw"]:
    unknown = _unknown(study, codes, values)
    partly = unknown.any(1)
    filled = _complete(study, codes[partly], values[partly], unknown[partly])
    both = (
        np.concatenate([own[~partly], more])
        for own, more in zip((codes, values), filled, strict=True)
    )
    effects, whole = subject_draws(study, *both).effects, int((~partly).sum())
    found = np.empty((len(codes), effects.shape[1]), np.float32)
    found[~partly] = effects[:whole]
    found[partly] = effects[whole:].reshape(-1, COMPLETIONS, effects.shape[1]).mean(1)
    return found


def new_summaries(
    study: StudyPosterior, codes: Codes, values: Values, index: pd.Index
) -> pd.DataFrame:
    """The summary of each new row's effect. Batches let any number of rows fit in memory."""
    costs = np.where(_unknown(study, codes, values).any(1), COMPLETIONS, 1)
    budget = BATCH_VALUES / max(
        study.outcome_draws.noise.size // 2, len(study.covariates.basis.column)
    )
    parts = [
        summarise(_draws(study, codes[span], values[span]), index[span])
        for span in batches(costs, budget)
    ]
    return pd.concat(parts) if parts else summarise(np.zeros((0, 1)), index)
