"""Labels as counts of distinct rows, with more patterns and twins than can be enumerated."""

import jax
import numpy as np
from enumeration import LIMIT
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import softmax

import numpyro_dagmix as dm
from numpyro_dagmix._infer.problem import Problem, choose
from numpyro_dagmix._model.target import MOST_TWINS
from numpyro_dagmix._moves.blocked import redraw_holdings
from numpyro_dagmix._moves.holdings import count_holdings, deal_labels
from numpyro_dagmix._moves.parameters import nothing_drawn

ROWS, SLOTS = 3000, 5
STREAMS = np.random.default_rng(0).integers(2**32, size=(300, 2), dtype=np.uint32)
CODES = np.int8(np.random.default_rng(1).random((ROWS, 8)) < 0.2)
TARGET = jax.device_put(Problem(dm.read_table(CODES), choose(None, None)).target)
TWIN = np.asarray(TARGET.twin)


def plain_counts(labels):
    counts = np.zeros((SLOTS, TWIN.max() + 1), int)
    np.add.at(counts, (labels, TWIN), 1)
    return counts


@jax.jit
def dealt_again(stream, labels, order):
    return deal_labels(stream, TARGET, count_holdings(TARGET, labels, SLOTS), order)[0]


def test_twins_are_the_equal_rows():
    np.testing.assert_array_equal(CODES[np.asarray(TARGET.examples)[TWIN]], CODES)
    equal = np.unique(CODES, axis=0, return_counts=True)[1]
    assert equal.max() > MOST_TWINS == np.bincount(TWIN).max()
    assert TARGET.num_patterns == np.ceil(equal / MOST_TWINS).sum() == TWIN.max() + 1


@settings(derandomize=True, deadline=None, max_examples=30)
@given(arrays(np.int32, ROWS, elements=st.integers(0, SLOTS - 1)), st.permutations(range(SLOTS)))
def test_dealing_keeps_the_counts(labels, order):
    dealt = np.asarray(dealt_again(STREAMS[0], labels, np.int32(order)))
    np.testing.assert_array_equal(plain_counts(dealt), plain_counts(labels))


def test_blocked_steps_keep_each_patterns_chances():
    rng, entered, patterns = np.random.default_rng(2), [3, 0, 4], TWIN.max() + 1
    drawn = nothing_drawn(TARGET, SLOTS)
    fits, weights = rng.normal(size=drawn.fits.shape) / 2, rng.normal(size=SLOTS) / 2
    drawn = drawn._replace(
        slots=np.int32([*entered, 0, 0]),
        entered=np.int32(3),
        fits=np.float32(fits),
        log_weights=np.float32(weights),
    )
    chances = softmax(fits[:3, :patterns] + weights[entered, None], 0)
    # A reflection keeps the law that it starts in. Slots 1 and 2 take no part.
    picks = (rng.random((len(STREAMS), 1, ROWS)) > chances.cumsum(0)[:2, TWIN]).sum(1)
    others = rng.integers(SLOTS, size=ROWS)
    labels = np.int32(np.where(np.isin(others, entered), np.take(entered, picks), others))
    before = np.array([plain_counts(own) for own in labels])

    def redraw(given):
        stream, labels, sizes = given
        state = count_holdings(TARGET, labels, SLOTS), sizes, np.int32(-1), None
        return redraw_holdings(stream, jax.device_put(drawn), TARGET, *state)[1:]

    after, sizes = map(np.asarray, jax.lax.map(redraw, (STREAMS, labels, np.int32(before.sum(2)))))
    np.testing.assert_array_equal(after.sum(2), sizes)
    after = after[..., :patterns]
    assert (after.sum(1) == before.sum(1)).all() and (after[:, 1:3] == before[:, 1:3]).all()
    expected = chances * before[0, entered].sum(0)
    error = np.sqrt(expected * (1 - chances) / len(STREAMS))
    assert (np.abs(after[:, entered].mean(0) - expected) <= LIMIT * error).all()
    assert np.corrcoef(before[:, 4, 0], after[:, 4, 0])[0, 1] < -0.8
