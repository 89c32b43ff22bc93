"""The scores that the model sees of numeric columns."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr

import numpyro_dagmix as dm
from numpyro_dagmix._nodes.scales import (
    in_levels,
    model_cuts,
    model_values,
    numeric_columns,
    with_scales,
)
from numpyro_dagmix._table.read import read_quietly
from numpyro_dagmix._table.table import describe_coding, restore_table

SHAPES = {
    "normal": lambda z: 50 + 10 * z,
    "skewed": np.exp,
    "flat": ndtr,
    "long_tails": lambda z: stats.t.ppf(ndtr(z), 2),
    "rounded": lambda z: np.round(1.5 * z) + 10,
    "limit": lambda z: np.maximum(np.exp(z), 0.8),
    "outlier": lambda z: np.where(z == z.max(), 1e6, z),
}


def correlated(rows, columns, seed=0):
    random = np.random.default_rng(seed)
    return 0.8 * random.normal(size=rows) + 0.6 * random.normal(size=(columns, rows))


def shaped(rows):
    hidden = correlated(rows, len(SHAPES))
    return pd.DataFrame({name: SHAPES[name](z) for name, z in zip(SHAPES, hidden, strict=True)})


def test_any_shape_of_one_population_gives_jointly_normal_scores():
    table = with_scales(read_quietly(shaped(3000)))
    scores = model_values(table)
    assert list(table.scales) == list(SHAPES)
    np.testing.assert_allclose([scores.mean(0), scores.std(0) - 1], 0, atol=1e-3)
    assert max(stats.kstest(column, "norm").statistic for column in scores.T) < 0.02
    hidden = correlated(3000, len(SHAPES))
    np.testing.assert_allclose(np.corrcoef(scores.T), np.corrcoef(hidden), atol=0.03)
    # Spread at random, the rows at the limit would have no correlation.
    piled = table.numbers["limit"] == 0.8
    hidden = hidden[:, piled]
    found = np.corrcoef(scores[piled, 5], scores[piled, :5].sum(1))[0, 1]
    assert found == pytest.approx(np.corrcoef(hidden[5], hidden[:5].sum(0))[0, 1], abs=0.1)
    assert len(table.scales["normal"].values) == 2


def test_real_groups_stay_apart_and_normal_under_skew():
    random = np.random.default_rng(0)
    second = random.random(1500) < 0.35
    hidden = random.normal(size=(1500, 4)) + np.outer(second, [4, 4, 3, 0])
    scores = model_values(with_scales(read_quietly(np.exp(hidden / 2))))
    # Plain normal scores correlate by under 0.96 with the first two columns.
    assert np.diag(np.corrcoef(scores.T, hidden.T), 4).min() > 0.995


def test_scores_keep_their_codes_and_values_with_gaps():
    frame = shaped(300).round(2)
    frame = frame.mask(np.random.default_rng(1).random(frame.shape) < 0.2)
    table = with_scales(read_quietly(frame.assign(label=["a", "b", "c"] * 100)))
    scores = model_values(table)
    codes = (scores[..., None] > model_cuts(table)).sum(-1)
    np.testing.assert_array_equal(np.where(np.isnan(scores), -1, codes), table.codes)
    np.testing.assert_array_equal(scores, model_values(table))
    for (name, scale), column in zip(table.scales.items(), scores.T, strict=False):
        step = 0.5 if name == "rounded" else 0.1
        np.testing.assert_allclose(scale.to_value(column), frame[name], atol=step, rtol=1e-4)


def test_piles_few_values_and_chosen_levels_are_not_numbers():
    z = correlated(400, 1)[0]
    columns = {
        "amount": z,
        "score": np.round(2 * z),
        "cost": np.maximum(z, 1),
        "grade": np.digitize(z, [-1, 0, 1]),
        "given": z + 1,
        "dose": np.round(2 * z) / 4,
    }
    table = read_quietly(columns, cuts={"given": [0]}, categorical=["dose"])
    assert numeric_columns(table) == ["amount", "score"]
    assert "where a model needs levels" in table.describe()["note"]["amount"]
    with pytest.warns(dm.DagmixWarning, match="at one value were cut into thirds.*: 'cost' at"):
        scaled = with_scales(table)
    assert "amount" not in scaled.notices[-1] and "amount  numbers from" in repr(scaled)
    notes = scaled.describe()["note"]
    assert "cut" in notes["cost"] and "cut" not in notes["amount"]
    with pytest.warns(dm.DagmixWarning, match="'amount' at .*; 'cost' at"):
        cut = in_levels(scaled)
    assert cut.scales == {} and len(cut.notices) == len(scaled.notices)
    assert "numbers from" not in repr(cut)


@pytest.mark.parametrize("rows", [4, 25])
def test_scales_of_few_rows_are_saved_with_the_table(rows):
    table = with_scales(read_quietly(shaped(rows)[["skewed", "flat", "outlier"]]))
    saved = json.loads(json.dumps(describe_coding(table)))
    assert restore_table(table.codes, table.index, saved).scales == table.scales != {}
    assert np.isfinite(model_values(table)).all()
