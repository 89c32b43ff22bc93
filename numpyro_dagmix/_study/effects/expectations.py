"""Each subject's expected outcome in each arm and draw, computed a block at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.nn import softmax
from jaxtyping import Array, Float, Int, Int8
from scipy.special import log_softmax, logsumexp

from numpyro_dagmix._model.leaf import Leaf
from numpyro_dagmix._queries.counting import cluster_sizes
from numpyro_dagmix._queries.networks.marginals import Simulation
from numpyro_dagmix._queries.observed import observe
from numpyro_dagmix._queries.partition import pooled_labels
from numpyro_dagmix._queries.prediction import (
    DrawnMixture,
)
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._study.effects import population
from numpyro_dagmix._study.effects.robust import ridge_scores
from numpyro_dagmix._study.posterior import OutcomeDraws, StudyPosterior
from numpyro_dagmix._study.regression.basis import Values
from numpyro_dagmix._study.regression.likelihoods import LIKELIHOODS, Likelihood
from numpyro_dagmix._study.regression.outcome import (
    PARTS,
    Products,
    by_arm,
    latent_sd,
    shared_means,
    thresholds_by_arm,
)
from numpyro_dagmix._study.regression.outcome_prior import PADDING_STEP
from numpyro_dagmix._xla.arrays import chunks, distinct_rows, flat
from numpyro_dagmix._xla.devices import chosen_device, cores, map_on

# One compiled program serves blocks of so many draws and rows, with slots in multiples of the last.
DRAWS, ROWS, SLOTS = 50, 512, 32
ROWS_AT_ONCE = 2**14

T = TypeVar("T")
Codes = Int8[np.ndarray, "row column"]
Scores = Float[np.ndarray, " level"]  # the value of each level, in the quantity that is wanted


class Quantities(NamedTuple):
    """Scores of the levels, by where they change. A risk needs only one of the thresholds."""

    steps: Int[Leaf, "quantity step"]  # the thresholds at which they do
    # Less the first, so that float32 keeps the effect on an outcome that is far from 0.
    rises: Float[Leaf, "quantity 2 step+1"]

    @classmethod
    def of(
        cls, scores: Float[np.ndarray, "quantity 2 level"], has_thresholds: bool
    ) -> "Quantities":
        """Every quantity must have the same number of steps."""
        steps = np.array([np.flatnonzero(np.diff(each).any(0)) for each in scores])
        levels = np.pad(steps + 1, [(0, 0), (1, 0)])[:, None]
        rises = np.take_along_axis(scores - scores[..., :1], levels, 2)
        return cls(steps if has_thresholds else steps[:, :0], rises.astype(np.float32))


@partial(jax.jit, static_argnames="likelihood")
def arm_means(
    likelihood: Likelihood,
    draws: OutcomeDraws,
    log_weights: Float[Array, "draw slot row"],
    num_slots: Int[Array, ""],
    features: Float[Array, "row feature"],
    quantities: Quantities,
) -> Float[Array, "quantity draw 2 row"]:
    """The expected outcome in each arm, averaged over the slots and any units.

    The draws' thresholds are by arm, and only the first `num_slots` slots have any weight.
    """

    def one(draw: OutcomeDraws, log_weights: Array) -> Float[Array, "quantity 2 row"]:
        products = Products(draw.factors, draw.parts, draw.weights)
        shared = shared_means(features.T, draw.coefficients, products)
        chances, own, sd = softmax(log_weights, 0), by_arm(draw.clusters), latent_sd(draw.unit_sd)

        def mean(quantity: Quantities) -> Float[Array, "2 row"]:
            thresholds = draw.thresholds[:, quantity.steps]

            def add(slot: Array, total: Array) -> Array:
                latent = (shared + own[:, slot, None])[:, None]
                found = likelihood.expectation(latent, thresholds, quantity.rises, sd)
                return total + chances[slot] * found[:, 0]

            return jax.lax.fori_loop(0, num_slots, add, 0 * shared)

        return jax.lax.map(mean, quantities)

    with jax.default_matmul_precision("highest"):  # a GPU would keep three digits
        return jax.vmap(one, out_axes=1)(draws, log_weights)


class _Membership:
    """The weights of rows in the clusters of some draws, which do not depend on the other rows."""

    def __init__(self, posterior: Posterior, span: slice) -> None:
        self.table = posterior.table
        self.mixture = DrawnMixture(posterior, span, posterior.run.seed or 0)
        self.simulations = [self.mixture.simulation]

    def log_joint(self, codes: Codes) -> Float[np.ndarray, "draw slot row"]:
        return self.mixture.log_joint(observe(self.table, codes))


def _padded(array: np.ndarray, shape: tuple[int, ...], fill: float = 0) -> np.ndarray:
    widths = [(0, size - now) for size, now in zip(shape, array.shape, strict=False)]
    return np.pad(array, widths + [(0, 0)] * (array.ndim - len(shape)), constant_values=fill)


class _OwnCluster:
    """Weights that put each fitted row in the cluster that the draw gave it."""

    def __init__(self, posterior: Posterior, span: slice) -> None:
        self.labels, self.simulations = pooled_labels(posterior)[span], list[Simulation]()
        self.slots = np.arange(posterior.draws.parents.shape[2])

    def log_joint(self, positions: Int[np.ndarray, "row 1"]) -> Float[np.ndarray, "draw slot row"]:
        own = self.labels[:, None, positions[:, 0]] == self.slots[:, None]
        return np.where(own, np.float32(0), np.float32(-np.inf))


class Subjects(NamedTuple):
    """Rows to answer for. `weighing` gives their clusters' weights from their `keys`."""

    weighing: type[_Membership | _OwnCluster]
    keys: Int[np.ndarray, "row key"]
    values: Values
    are_fitted: bool = True  # whether they are the table's own rows, whose units are known

    @classmethod
    def given(cls, study: StudyPosterior, codes: Codes, values: Values) -> "Subjects":
        """Rows whose clusters are judged from their baseline columns alone."""
        places = [study.baseline.names.index(name) for name in study.table.names]
        return cls(_Membership, np.ascontiguousarray(codes[:, places]), values, are_fitted=False)

    @classmethod
    def fitted(cls, study: StudyPosterior) -> "Subjects":
        """The table's own rows, with their clusters judged as those of new rows are."""
        rows = cls.given(study, study.baseline.codes, study.covariates.values)
        return rows._replace(are_fitted=True)

    @classmethod
    def in_own_cluster(cls, study: StudyPosterior) -> "Subjects":
        """The table's own rows, each in the cluster that the draw gave it."""
        return cls(_OwnCluster, study.mixture_rows[:, None], study.covariates.values)


def num_draws(study: StudyPosterior) -> int:
    """The draws of all chains. A study with none has no answers."""
    if not (count := study.outcome_draws.noise.size // 2):
        raise ValueError("This study has no draws yet. Continue it with study.extend().")
    return count


class _Evaluation:
    """The expected outcomes of some subjects, under any block of a study's draws."""

    def __init__(
        self, study: StudyPosterior, subjects: Subjects, quantities: Sequence[Scores]
    ) -> None:
        comparison, covariates, self.keys = study.comparison, study.covariates, subjects.keys
        unit_features = covariates.unit_features
        if unit_features is not None and not subjects.are_fitted:
            unit_features = covariates.expected_unit_features(subjects.values)
        self.features = covariates.features(subjects.values, unit_features).astype(np.float32)
        spans = chunks(len(self.keys), ROWS_AT_ONCE)
        self.batches = [(span, *distinct_rows(self.keys[span])) for span in spans]
        self.likelihood = LIKELIHOODS[comparison.likelihood]
        # The outcome's own scores may differ between the arms, and no others do.
        self.scores = np.array(
            [
                comparison.arm_scores if tuple(each) == comparison.scores else (each, each)
                for each in quantities
            ]
        )
        self.wanted = Quantities.of(self.scores, bool(study.outcome_draws.thresholds.size))

    def log_joints(self, membership: _Membership | _OwnCluster) -> Iterator[np.ndarray]:
        """The weights of each batch's distinct rows."""
        return (membership.log_joint(self.keys[span][example]) for span, example, _ in self.batches)

    def means(
        self, draws: OutcomeDraws, log_joints: Iterable[np.ndarray]
    ) -> Iterator[tuple[slice, Float[np.ndarray, "quantity draw 2 row"]]]:
        """Some rows and their expected outcomes, until all are seen. `draws` are up to DRAWS."""
        size, slots = len(draws.noise), -(-draws.clusters.shape[-1] // SLOTS) * SLOTS
        width = -(-self.features.shape[1] // PADDING_STEP) * PADDING_STEP
        block = draws._replace(
            thresholds=thresholds_by_arm(draws.thresholds, self.scores.shape[-1])
        )
        block = jax.tree.map(lambda array: _padded(array, (DRAWS,)), block)
        block = block._replace(
            coefficients=_padded(block.coefficients, (DRAWS, 2, width)),
            clusters=_padded(block.clusters, (DRAWS, 2, slots)),
        )
        for (batch, _, kind), log_joint in zip(self.batches, log_joints, strict=True):
            joint = _padded(log_joint, (DRAWS, slots), -np.inf)
            in_use = np.flatnonzero((joint > -np.inf).any((0, 2)))[-1] + 1
            for part in chunks(len(kind), ROWS):
                rows = slice(batch.start + part.start, batch.start + part.stop)
                own = joint.take(np.resize(kind[part], ROWS), 2)
                padded = _padded(self.features[rows], (ROWS, width))
                means = arm_means(self.likelihood, block, own, in_use, padded, self.wanted)
                means = np.asarray(means, float)[:, :size, :, : part.stop - part.start]
                yield rows, means + self.scores[:, None, :, :1]


def _for_each_span(study: StudyPosterior, work: Callable[[slice], T]) -> list[T]:
    """The results of `work` on each block of the draws, from threads that share the cores."""
    first, *others = chunks(num_draws(study), DRAWS)
    cluster_sizes(study)  # cached before the threads ask
    found = work(first)  # compiles once
    return [found, *map_on(chosen_device(), lambda k: work(others[k]), range(len(others)), cores())]


def _part(draws: OutcomeDraws, span: slice) -> OutcomeDraws:
    return jax.tree.map(lambda array: array[span], draws)


def _population_draws(study: StudyPosterior) -> OutcomeDraws:
    """The draws of all chains, for the population that the rows and units stand for."""
    draws = jax.tree.map(flat, study.outcome_draws)
    if study.covariates.weights is not None:
        return draws._replace(coefficients=_calibrated(study, draws))
    if study.covariates.unit_features is not None:
        return draws._replace(coefficients=population.with_size_error(study, draws.coefficients))
    return draws


def _calibrated(study: StudyPosterior, draws: OutcomeDraws) -> population.Coefficients:
    evaluation = _Evaluation(study, Subjects.fitted(study), [np.array(study.comparison.scores)])
    calibration = population.Calibration(study, ridge_scores(study))

    def calibrate(span: slice) -> population.Coefficients:
        block, log_joints = (
            _part(draws, span),
            list(evaluation.log_joints(_Membership(study, span))),
        )

        def means_at(coefficients: population.Coefficients) -> population.Means:
            parts = evaluation.means(block._replace(coefficients=coefficients), log_joints)
            return np.concatenate([means[0] for _, means in parts], -1)

        rng = np.random.default_rng([study.run.seed or 0, span.start, 1])
        return calibration.apply(rng, block.coefficients, means_at)

    return np.concatenate(_for_each_span(study, calibrate))


def _for_unseen_units(study: StudyPosterior, draws: OutcomeDraws) -> OutcomeDraws:
    """The draws, with what the columns do not predict of units' features among their spread."""
    covariates = study.covariates
    if covariates.unit_features is None or draws.unit_sd is None:
        return draws
    unknown = covariates.unit_features - covariates.expected_unit_features(covariates.values)
    slopes = draws.coefficients[..., -covariates.num_unit_features :]
    variances = np.sum(slopes @ np.cov(unknown.T) * slopes, -1)
    return draws._replace(unit_sd=np.sqrt(draws.unit_sd**2 + variances, dtype=np.float32))


def for_each_block(
    study: StudyPosterior,
    subjects: Subjects,
    quantities: Sequence[Scores],
    use: Callable[[slice, slice, Float[np.ndarray, "quantity draw 2 row"]], None],
) -> None:
    """Call `use` with some rows, some draws and their expected outcomes, until all have been seen.

    Calls for different draws may come from different threads.
    """
    draws = study.remember("population draws", lambda: _population_draws(study))
    draws = draws if subjects.are_fitted else _for_unseen_units(study, draws)
    evaluation = _Evaluation(study, subjects, quantities)

    def fill(span: slice) -> list[Simulation]:
        membership = subjects.weighing(study, span)
        for rows, means in evaluation.means(_part(draws, span), evaluation.log_joints(membership)):
            use(rows, span, means)
        return membership.simulations

    # The blocks of draws are alike, so the one that simulated most speaks for all.
    if simulations := [each for found in _for_each_span(study, fill) for each in found]:
        max(simulations, key=lambda each: each.count).warn_if_used()


def log_likelihoods(
    study: StudyPosterior, rows: Int[np.ndarray, " taken"]
) -> Float[np.ndarray, "draw taken"]:
    """The log probability of some rows' outcomes, given their arms and baseline columns.

    A row's cluster is summed out, by its weights given those columns alone. Its own outcome helped
    to choose its label, so leaving it out would move the label too far for importance sampling.
    """
    comparison, subjects = study.comparison, Subjects.fitted(study)
    features = study.covariates.features(subjects.values).astype(np.float32)
    draws = jax.tree.map(flat, study.outcome_draws)

    def of_rows(block: OutcomeDraws, membership: _Membership, rows: np.ndarray) -> np.ndarray:
        products, arm = Products(block.factors, block.parts, block.weights), comparison.arm[rows]
        shared = np.asarray(_shared_means(features[rows].T, block.coefficients, products), float)
        shared = np.where(arm, shared[:, 1], shared[:, 0])
        own = (PARTS[:2].T @ block.clusters)[:, arm]
        terms = [
            comparison.log_likelihood(rows, shared + own[..., slot], block.noise, block.thresholds)
            for slot in range(own.shape[-1])
        ]
        weights = log_softmax(membership.log_joint(subjects.keys[rows]).astype(float), 1)
        return logsumexp(weights + np.stack(terms, 1), 1)

    def of_draws(span: slice) -> np.ndarray:
        block, membership = _part(draws, span), _Membership(study, span)
        parts = chunks(len(rows), ROWS_AT_ONCE)
        return np.hstack([of_rows(block, membership, rows[part]) for part in parts])

    return np.concatenate(_for_each_span(study, of_draws))


@jax.jit
def _shared_means(
    features: Float[Array, "feature row"], coefficients: Array, products: Products
) -> Float[Array, "draw 2 row"]:
    with jax.default_matmul_precision("highest"):
        return jax.vmap(shared_means, (None, 0, 0))(features, coefficients, products)
