"""The outcome regression as a term beside the mixture, with its Gibbs sweep.

The sweep computes in float64, since steps at neighbouring quantiles are nearly collinear and the
slots' terms add up to the constant. Its arguments and results are float32, as JAX's default needs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._model.leaf import Leaf
from numpyro_dagmix._study.design.baseline import mixture_rows
from numpyro_dagmix._study.design.comparison import Comparison
from numpyro_dagmix._study.design.design import Design
from numpyro_dagmix._study.regression import horseshoe, products, random_effects
from numpyro_dagmix._study.regression.likelihoods import LIKELIHOODS, of_likelihood
from numpyro_dagmix._study.regression.outcome import (
    EFFECT,
    MAIN,
    PARTS,
    Parameters,
    Products,
    Regression,
    Units,
    by_arm,
    latent_sd,
    prior_sd,
    shared_means,
    thresholds_by_arm,
)
from numpyro_dagmix._study.regression.outcome_prior import (
    NUM_PRODUCTS,
    UNIT_WIDTHS,
    make_regression,
)
from numpyro_dagmix._study.regression.products import combinations, inner_products
from numpyro_dagmix._study.regression.random_effects import Conditional
from numpyro_dagmix._xla.loops import loop, real
from numpyro_dagmix._xla.noise import Stream, normal, substream
from numpyro_dagmix._xla.precision import in_double_precision

PASSES = 2
LEAST_SEARCHES, COLUMNS_A_SEARCH = 2, 8  # a wider table has more pairs of columns to try


class RegressionTerm(NamedTuple):
    """The `Term` of a study. Its state is the regression's `Parameters`."""

    regression: Regression
    passes: Int[Leaf, ""]  # through all the moves, in a sweep
    searches: Int[Leaf, ""]  # in a pass: Gibbs steps for a product
    feedback: Bool[Leaf, ""]  # whether the outcome enters the moves of the labels

    @jax.jit
    def init(self, stream: Stream, labels: Int[Array, " row"]) -> Parameters:
        """The outcome's margin, with the effect and the scales dispersed."""
        regression, response = self.regression, self.regression.response
        coefficients = 0.01 * regression.base_sd * _normals(stream, 0, regression.base_sd.shape)
        coefficients = coefficients.at[MAIN, 0].set(response.first_intercept)
        coefficients = coefficients.at[EFFECT, 0].set(0.5 * _normals(stream, 1, ()))
        widths, unused = regression.scales.width, jnp.zeros(NUM_PRODUCTS, jnp.int32)
        units, spread = regression.units, jnp.exp(_normals(stream, 3, (2,))) / 2
        return Parameters(
            coefficients=coefficients,
            scales=widths * jnp.exp(_normals(stream, 2, widths.shape)),
            products=Products(jnp.zeros((NUM_PRODUCTS, 3), jnp.int32), unused, real(unused)),
            noise=jnp.ones(2, jnp.float32),
            thresholds=response.first_thresholds,
            unit_effects=units and jnp.zeros_like(units.sizes),
            unit_sd=units and units.widths * spread,
        )

    @jax.jit
    def step(self, stream: Stream, state: Parameters, labels: Int[Array, " row"]) -> Parameters:
        """One sweep of the regression's parameters, given the labels."""
        return in_double_precision(_sweep)(self, stream, state, labels)

    def row_log_likelihood(self, state: Parameters, num_rows: int) -> Float[Array, "row slot"]:
        """The log likelihood of each row's outcome in each slot, up to a constant of the row's."""
        regression, arms = self.regression, self.regression.arms
        with jax.default_matmul_precision("highest"):
            shared, own = jnp.split(by_arm(state.coefficients), [len(regression.features)], 1)
            mean = (arms * combinations(shared, regression.features)).sum(0)
            mean += products.total(regression, state.products)
            mean += random_effects.row_means(regression, state.unit_effects)
            mean = mean[:, None] + jnp.where(arms[1, :, None] > 0, own[1], own[0])
            found = of_likelihood(regression, "log_likelihood")(regression, state, mean)
        found = jnp.where(self.feedback & arms.any(0)[:, None], found, 0)
        if regression.units is None:
            return _with_rows(found, num_rows)
        return jax.ops.segment_sum(found, regression.units.mixture_row, num_rows)

    def grow(self, stream: Stream, state: Parameters, added: int) -> Parameters:
        """The state with so many more slots, whose coefficients are drawn from their prior."""
        drawn = state.scales[0, 2:4, None] * _normals(stream, 0, (2, added))
        return state._replace(coefficients=jnp.hstack([state.coefficients, drawn]))

    def row_effects(
        self, state: Parameters, labels: Int[Array, " row"], comparison: Comparison
    ) -> Float[Array, " row"]:
        """The effect of treatment on each row's expected outcome, in the slot that it has."""
        features, labels = self.regression.features, _row_labels(self.regression, labels)
        with jax.default_matmul_precision("highest"):
            own = by_arm(state.coefficients)[:, len(features) :]
            latent = shared_means(features, state.coefficients, state.products) + own[:, labels]
        # Less the first, so that float32 keeps the effect on an outcome that is far from 0.
        scores = real(comparison.arm_scores - comparison.scores[0])
        count = len(comparison.latent.first_thresholds)
        thresholds = thresholds_by_arm(state.thresholds[:count], len(comparison.scores))
        expectation = LIKELIHOODS[comparison.likelihood].expectation
        means = expectation(latent[:, None], thresholds, scores, latent_sd(state.unit_sd))
        return (means[1] - means[0])[0, : len(comparison.arm)]


def _units(design: Design) -> Units | None:
    if (unit := design.comparison.unit) is None:
        return None
    sizes = np.array([np.bincount(unit, arm) for arm in design.comparison.used])
    widths = np.array(UNIT_WIDTHS) * [1, int(sizes.all(0).any())]
    return Units(unit, sizes, widths, mixture_rows(design.mixture, design.comparison))


def make_term(design: Design, slots: int) -> RegressionTerm:
    """The term of a study whose mixture has so many slots."""
    comparison, covariates = design.comparison, design.covariates
    features = covariates.features(covariates.values, covariates.unit_features)
    searches = max(covariates.values.shape[1] // COLUMNS_A_SEARCH, LEAST_SEARCHES)
    response, units = comparison.latent, _units(design)
    return RegressionTerm(
        make_regression(covariates.basis, features, comparison.used, response, slots, units),
        passes=np.int32(PASSES),
        searches=np.int32(searches if design.products else 0),
        feedback=np.bool_(design.feedback),
    )


def _normals(stream: Stream, name: int, shape: tuple[int, ...]) -> Array:
    return normal(substream(stream, name), np.arange(np.prod(shape, dtype=int))).reshape(shape)


def _with_rows(array: Array, count: int) -> Array:
    """The array cut or padded to so many rows. The mixture and the regression pad differently."""
    return jnp.pad(array[:count], [(0, max(count - len(array), 0))] + [(0, 0)] * (array.ndim - 1))


def _row_labels(regression: Regression, labels: Array) -> Int[Array, " row"]:
    """The slot of each of the regression's rows, from the mixture's labels."""
    if regression.units is None:
        return _with_rows(labels, len(regression.by_row))
    return labels[regression.units.mixture_row]


def _widened(array: Array) -> Array:
    return array.astype(jnp.float64) if jnp.issubdtype(array.dtype, jnp.floating) else array


def _in_float64(regression: Regression) -> Regression:
    """The regression in float64, but for its long matrices, whose products need no more digits."""
    wide = jax.tree.map(_widened, regression)
    return wide._replace(
        features=regression.features,
        squares=regression.squares,
        gram=wide.gram + wide.gram_remainder,
    )


class _Design(NamedTuple):
    """The design matrix under fixed labels: the features, then an indicator for each slot."""

    regression: Regression
    labels: Int[Array, " row"]

    @property
    def slots(self) -> int:
        return self.regression.base_sd.shape[1] - len(self.regression.features)

    def grams(self) -> Float[Array, "2 term term"]:
        """The Gram matrix of each arm's rows."""
        arms, slots = self.regression.arms, self.slots
        cell = jnp.where(arms.any(0), self.labels + slots * (arms[1] > 0), 2 * slots)
        sums = jax.ops.segment_sum(self.regression.by_row, cell, 2 * slots).reshape(2, slots, -1)
        sizes = sums[..., :1] * jnp.eye(slots)
        return jnp.block([[self.regression.gram, sums.mT], [sums, sizes]])

    def unit_sums(self, units: Units) -> Float[Array, "2 unit term"]:
        """The sum of each term over each unit's rows in each arm."""
        arms, count = self.regression.arms, units.sizes.shape[1]
        cell = jnp.where(arms.any(0), units.unit + count * (arms[1] > 0), 2 * count)
        terms = jnp.hstack([self.regression.by_row, jax.nn.one_hot(self.labels, self.slots)])
        return jax.ops.segment_sum(_widened(terms), cell, 2 * count).reshape(2, count, -1)

    def mean(self, coefficients: Float[Array, "2 term"]) -> Float[Array, " row"]:
        """Each row's latent mean in its own arm, without the products."""
        features = self.regression.features
        shared, own = jnp.split(by_arm(coefficients), [len(features)], 1)
        in_both_arms = combinations(shared, features) + own[:, self.labels]
        return (self.regression.arms * in_both_arms).sum(0)

    def inner_products(self, weighted: Float[Array, "2 row"]) -> Float[Array, " coefficient"]:
        """The terms' inner products with a vector that is given within each arm."""
        shared = inner_products(self.regression.features, weighted)
        own = jax.ops.segment_sum(weighted.T, self.labels, self.slots).T
        return (PARTS[:2] @ jnp.hstack([shared, own])).ravel()


class _Augmented(NamedTuple):
    """The result of a draw of the latent outcomes and then of the coefficients."""

    state: Parameters
    latent: Float[Array, " row"]
    linear: Float[Array, " coefficient"]  # the terms' inner products with what they explain


def _sweep(term: RegressionTerm, stream: Stream, state: Parameters, labels: Array) -> Parameters:
    """The term's passes in float64, with the result in the precision of `state`."""
    regression = _in_float64(term.regression)
    design = _Design(regression, _row_labels(regression, labels))
    grams, unit_sums = design.grams(), regression.units and design.unit_sums(regression.units)

    def one_pass(number: Array, state: Parameters) -> Parameters:
        return _one_pass(substream(stream, number), design, grams, unit_sums, term.searches, state)

    moved = loop(term.passes, one_pass, jax.tree.map(_widened, state))
    return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, state)


def _one_pass(
    stream: Stream,
    design: _Design,
    grams: Float[Array, "2 term term"],
    unit_sums: Float[Array, "2 unit term"] | None,
    searches: Array,
    state: Parameters,
) -> Parameters:
    """Draw the likelihood's parameters, the coefficients and scales, the units and the products."""
    regression = design.regression
    offset = products.total(regression, state.products)

    def mean(state: Parameters) -> Float[Array, " row"]:
        units = random_effects.row_means(regression, state.unit_effects)
        return offset + design.mean(state.coefficients) + units

    state = of_likelihood(regression, "update")(
        substream(stream, 0), regression, state, mean(state)
    )

    precision = state.noise**-2
    weights = precision[:, None] * regression.arms
    mixed = PARTS[:2, None] * PARTS[:2] * precision  # (part, part, arm)
    gram = sum(mixed[:, None, :, None, arm] * grams[arm][:, None] for arm in range(2))
    gram = jnp.reshape(gram, (state.coefficients.size, -1))  # (part, term) by (part, term)
    if unit_sums is not None:  # the units' effects are summed out
        law = Conditional.of(regression, precision, state.unit_sd)
        crossed = jnp.einsum("pqa,aut->puqt", mixed, unit_sums).reshape(2, -1, len(gram))
        shared = law.whitened(crossed).reshape(-1, len(gram))
        gram -= shared.T @ shared
    factorised = horseshoe.factorise(gram, prior_sd(regression, state.scales).ravel())

    def augment(turn: Array, last: _Augmented) -> _Augmented:
        noise, state = substream(substream(stream, 1), turn), last.state
        draw_latent = of_likelihood(regression, "draw_latent")
        latent = draw_latent(substream(noise, 0), regression, state, mean(state))
        linear = design.inner_products(weights * (latent - offset))
        if unit_sums is not None:
            totals = law.totals(latent - offset)
            linear -= law.whitened(totals).ravel() @ shared
        coefficients = horseshoe.draw(substream(noise, 1), factorised, linear)
        if unit_sums is not None:
            effects = law.draw(substream(noise, 2), totals - crossed @ coefficients)
            state = state._replace(unit_effects=effects)
        return _Augmented(state._replace(coefficients=coefficients.reshape(2, -1)), latent, linear)

    start = _Augmented(state, offset, jnp.zeros(len(gram)))
    state, latent, linear = loop(regression.response.augmentations, augment, start)
    state = _draw_scales(substream(stream, 2), regression, state, gram, linear)
    if state.unit_sd is not None:
        # The scales moved with the units summed out, so the units are drawn anew.
        totals = law.totals(latent - offset - design.mean(state.coefficients))
        sd = random_effects.draw_sd(
            substream(stream, 5), regression, precision, state.unit_sd, totals
        )
        effects = Conditional.of(regression, precision, sd).draw(substream(stream, 6), totals)
        state = state._replace(unit_effects=effects, unit_sd=sd)

    def search(turn: Array, so_far: tuple[Products, Array]) -> tuple[Products, Array]:
        noise = substream(substream(stream, 4), turn)
        return products.redraw_factor(noise, regression, weights, *so_far)

    residual = latent - mean(state)
    reweighted = products.redraw_weights(
        substream(stream, 3), regression, weights, state.products, residual
    )
    searched, _ = loop(searches, search, reweighted)
    return state._replace(products=searched)


def _draw_scales(
    stream: Stream, regression: Regression, state: Parameters, gram: Array, linear: Array
) -> Parameters:
    """Draw the global scales and then the local ones. The coefficients move with them."""

    def layer(number: Array, state: Parameters) -> Parameters:
        scales, coefficients = horseshoe.interweave(
            substream(stream, number),
            jax.tree.map(lambda leaf: leaf[number], regression.scales),
            state.scales[number],
            state.coefficients.ravel(),
            prior_sd(regression, state.scales).ravel(),
            gram,
            linear,
        )
        return state._replace(
            scales=state.scales.at[number].set(scales), coefficients=coefficients.reshape(2, -1)
        )

    return loop(len(state.scales), layer, state)
