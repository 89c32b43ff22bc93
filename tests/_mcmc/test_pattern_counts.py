"""Labels as counts of distinct rows, with more patterns and twins than can be enumerated."""

import jax
import numpy as np
from enumeration import LIMIT, standard_errors_off
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import digamma, polygamma, softmax

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc.blocked_gibbs import Allocation, no_entrants, redraw_counts
from numpyro_dagmix._mcmc.dirichlet import draw_tables, score_patterns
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


def test_a_blocked_step_shares_out_each_pattern_by_its_chances():
    rng, entered, patterns = np.random.default_rng(2), [3, 0, 4], PATTERN_OF.max() + 1
    entrants = no_entrants(TARGET, SLOTS)
    fits, weights = rng.normal(size=entrants.fits.shape) / 2, rng.normal(size=SLOTS) / 2
    entrants = entrants._replace(
        number=np.int32(3), slots=np.int32([*entered, 0, 0]), fits=np.float32(fits)
    )
    chances = softmax(fits[:3, :patterns] + weights[entered, None], 0)
    labels = rng.integers(SLOTS, size=ROWS, dtype=np.int32)  # slots 1 and 2 take no part
    before = plain_counts(labels)[None]

    def redraw(stream):
        rows = Allocation(count_patterns(TARGET, labels, SLOTS), np.int32(before[0].sum(1)))
        return redraw_counts(stream, TARGET, rows, entrants, np.float32(weights), None)[0]

    after, sizes = map(np.asarray, jax.lax.map(redraw, STREAMS))
    np.testing.assert_array_equal(after.sum(2), sizes)
    after = after[..., :patterns]
    assert (after.sum(1) == before.sum(1)).all() and (after[:, 1:3] == before[:, 1:3]).all()
    expected = chances * before[0, entered].sum(0)
    error = np.sqrt(expected * (1 - chances) / len(STREAMS))
    assert (np.abs(after[:, entered].mean(0) - expected) <= LIMIT * error).all()
    spread = after[:, entered].var(0).sum() / (expected * (1 - chances)).sum()
    assert 0.95 < spread < 1.05


def test_a_clusters_tables_keep_their_dirichlet_laws():
    """They fill several vectors."""
    rng, levels, families = (
        np.random.default_rng(3),
        (3, 7, 2, 5, 4),
        [[], [0], [1], [0, 1], [0, 1, 3]],
    )
    codes, inside = rng.integers(levels, size=(700, 5)), rng.random(700) < 0.6
    target = Problem(dm.read_table(codes), choose(None, None)).target
    parents = np.uint32([[sum(1 << p for p in family)] for family in families])

    def draw(stream, entrants, target, patterns, held, parents):
        strength = np.float32(40)
        tables = draw_tables(stream, entrants.tables, target, patterns, held, parents, strength)
        fits = score_patterns(entrants.fits, entrants.number, tables, target)
        return entrants._replace(fits=fits, tables=tables)

    @jax.jit
    def run(streams, target):
        patterns = empty_members(target, target.codes).patterns
        held = count_patterns(target, np.int32(inside), 2)[1]

        def step(entrants, stream):
            entrants = fused(draw, stream, entrants, target, patterns, held, parents)
            return entrants, entrants.fits[0, target.pattern_of]

        return jax.lax.scan(step, no_entrants(target, 2), streams)[1]

    fits = np.float64(run(rng.integers(2**32, size=(2000, 2), dtype=np.uint32), target))
    mean, variance = 0, 0
    for child, family in enumerate(families):
        for sign, columns in (1, [child, *family]), (-1, family):
            alike = (codes[:, None, columns] == codes[inside][:, columns]).all(2).sum(1)
            shape = alike + 40 / np.prod(np.take(levels, columns))
            mean, variance = mean + sign * digamma(shape), variance + sign * polygamma(1, shape)
    assert standard_errors_off(fits[None], mean, batches=100) < LIMIT
    assert standard_errors_off(((fits - mean) ** 2 / variance).mean(1)[None], 1) < LIMIT
