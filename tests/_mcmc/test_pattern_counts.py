"""Labels as counts of distinct rows, with more patterns and twins than can be enumerated."""

from functools import partial

import jax
import numpy as np
from enumeration import LIMIT, standard_errors_off
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import digamma, polygamma, softmax

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc.blocked_gibbs import Allocation, redraw_counts
from numpyro_dagmix._mcmc.overrelaxation import enter_cluster, no_parameters
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.scores import count_patterns, deal_labels, empty_members
from numpyro_dagmix._model.target import MOST_EQUAL_ROWS
from numpyro_dagmix._xla.loops import fused

ROWS, SLOTS = 3000, 5
STREAMS = np.random.default_rng(0).integers(2**32, size=(300, 2), dtype=np.uint32)
CODES = np.int8(np.random.default_rng(1).random((ROWS, 8)) < 0.2)
TARGET = jax.device_put(Problem(dm.read_table(CODES), choose(None, None)).target)
PATTERN_OF = np.asarray(TARGET.pattern_of)


def plain_counts(labels):
    counts = np.zeros((SLOTS, PATTERN_OF.max() + 1), int)
    np.add.at(counts, (labels, PATTERN_OF), 1)
    return counts


@jax.jit
def dealt_again(stream, labels, order):
    return deal_labels(stream, TARGET, count_patterns(TARGET, labels, SLOTS), order)[0]


def test_twins_are_the_equal_rows():
    np.testing.assert_array_equal(CODES[np.asarray(TARGET.examples)[PATTERN_OF]], CODES)
    equal = np.unique(CODES, axis=0, return_counts=True)[1]
    assert equal.max() > MOST_EQUAL_ROWS == np.bincount(PATTERN_OF).max()
    assert TARGET.num_patterns == np.ceil(equal / MOST_EQUAL_ROWS).sum() == PATTERN_OF.max() + 1


@settings(derandomize=True, deadline=None, max_examples=30)
@given(arrays(np.int32, ROWS, elements=st.integers(0, SLOTS - 1)), st.permutations(range(SLOTS)))
def test_dealing_keeps_the_counts(labels, order):
    dealt = np.asarray(dealt_again(STREAMS[0], labels, np.int32(order)))
    np.testing.assert_array_equal(plain_counts(dealt), plain_counts(labels))


def test_blocked_steps_keep_each_patterns_chances():
    rng, entered, patterns = np.random.default_rng(2), [3, 0, 4], PATTERN_OF.max() + 1
    drawn = no_parameters(TARGET, SLOTS)
    fits, weights = rng.normal(size=drawn.fits.shape) / 2, rng.normal(size=SLOTS) / 2
    drawn = drawn._replace(
        slots=np.int32([*entered, 0, 0]),
        entered=np.int32(3),
        fits=np.float32(fits),
        log_weights=np.float32(weights),
    )
    chances = softmax(fits[:3, :patterns] + weights[entered, None], 0)
    # A reflection keeps the law that it starts in. Slots 1 and 2 take no part.
    picks = (rng.random((len(STREAMS), 1, ROWS)) > chances.cumsum(0)[:2, PATTERN_OF]).sum(1)
    others = rng.integers(SLOTS, size=ROWS)
    labels = np.int32(np.where(np.isin(others, entered), np.take(entered, picks), others))
    before = np.array([plain_counts(own) for own in labels])

    def redraw(given):
        stream, labels, sizes = given
        rows = Allocation(count_patterns(TARGET, labels, SLOTS), sizes, jax.device_put(drawn), None)
        return redraw_counts(stream, TARGET, None, rows)[:2]

    after, sizes = map(np.asarray, jax.lax.map(redraw, (STREAMS, labels, np.int32(before.sum(2)))))
    np.testing.assert_array_equal(after.sum(2), sizes)
    after = after[..., :patterns]
    assert (after.sum(1) == before.sum(1)).all() and (after[:, 1:3] == before[:, 1:3]).all()
    expected = chances * before[0, entered].sum(0)
    error = np.sqrt(expected * (1 - chances) / len(STREAMS))
    assert (np.abs(after[:, entered].mean(0) - expected) <= LIMIT * error).all()
    assert np.corrcoef(before[:, 4, 0], after[:, 4, 0])[0, 1] < -0.8


def test_a_clusters_tables_keep_their_dirichlet_laws():
    """They fill several vectors, and the last is too large to keep between rounds."""
    rng, levels, families = (
        np.random.default_rng(3),
        (3, 7, 2, 5, 4),
        [[], [0], [1], [0, 1], [0, 1, 3]],
    )
    codes, inside = rng.integers(levels, size=(700, 5)), rng.random(700) < 0.6
    target = Problem(dm.read_table(codes), choose(None, None)).target
    parents = np.uint32([[sum(1 << p for p in family)] for family in families])

    def draw(stream, drawn, members, target, pattern_counts, parents, slot):
        drawn = drawn._replace(entered=0 * slot)
        return enter_cluster(
            stream, drawn, members, target, pattern_counts, slot, parents, np.float32(40)
        )[0]

    @jax.jit
    def run(streams, target):
        given = (
            empty_members(target, target.codes),
            target,
            count_patterns(target, np.int32(inside), 2),
        )

        def step(drawn, stream):
            drawn = fused(draw, stream, drawn, *given, parents, np.int32(1))
            return drawn, drawn.fits[0, target.pattern_of]

        # Reflections keep their distance from the mode, so each run starts from a fresh draw.
        return jax.lax.map(partial(jax.lax.scan, step, no_parameters(target, 2)), streams)[1][:, -1]

    fits = np.float64(run(rng.integers(2**32, size=(2000, 4, 2), dtype=np.uint32), target))
    mean, variance = 0, 0
    for child, family in enumerate(families):
        for sign, columns in (1, [child, *family]), (-1, family):
            alike = (codes[:, None, columns] == codes[inside][:, columns]).all(2).sum(1)
            shape = alike + 40 / np.prod(np.take(levels, columns))
            mean, variance = mean + sign * digamma(shape), variance + sign * polygamma(1, shape)
    assert standard_errors_off(fits[None], mean, batches=100) < LIMIT
    assert standard_errors_off(((fits - mean) ** 2 / variance).mean(1)[None], 1) < LIMIT
