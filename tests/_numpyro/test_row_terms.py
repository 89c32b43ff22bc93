"""Each term of a user's model goes to its own row."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer.gibbs import conditioned
from scipy.stats import norm

import numpyro_dagmix as dm
from numpyro_dagmix._numpyro.row_terms import ComposedModel, ModelTerm
from numpyro_dagmix._numpyro.slots import _label_summed_out

ROWS, SLOTS = 300, 5
RNG = np.random.default_rng(0)
WHO = RNG.integers(ROWS, size=(40, 10))
LABELS = RNG.integers(SLOTS, size=ROWS)


def terms_of(term):
    def model():
        numpyro.factor("f", term(numpyro.sample("labels", dm.Partition(1.0, ROWS, SLOTS))))
        numpyro.sample("unrelated", dist.Normal(), obs=1.0)

    model = ModelTerm(model, "labels", (), {})
    assert model.dependents(LABELS) == ["f"]
    return jax.jit(lambda labels: model.terms(jax.random.key(0), labels, SLOTS, ["f"]))(LABELS)


@pytest.mark.parametrize(
    "values",
    [
        RNG.normal(size=(*WHO.shape, SLOTS)),
        # Most terms tell only one slot from the rest, and some none, so no one pair serves.
        np.eye(SLOTS + 1, SLOTS)[RNG.integers(SLOTS + 1, size=WHO.shape)],
        np.where(np.arange(SLOTS) == WHO[..., None] % SLOTS, np.nan, RNG.normal(size=SLOTS)),
    ],
    ids=["distinct", "tied", "impossible"],
)
def test_terms_add_up_by_row(values):
    terms = terms_of(lambda labels: jnp.take_along_axis(values, labels[WHO][..., None], -1))
    expected = np.zeros((ROWS, SLOTS))
    np.add.at(expected, WHO, np.nan_to_num(values, nan=-np.inf))
    expected = np.maximum(expected - expected.max(1, keepdims=True), -1e30)
    assert not terms.coupled.any()
    np.testing.assert_allclose(terms.by_row(ROWS), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "term",
    [
        lambda labels: 1.0 * (labels[0] == labels[1:]),
        lambda labels: jnp.log(jnp.bincount(labels, length=SLOTS))[labels],
        lambda labels: labels - 0.01 * labels[::-1],
    ],
    ids=["pairs", "sizes", "weak"],
)
def test_terms_of_several_rows_are_found_out(term):
    assert terms_of(term).coupled.all()


def test_each_axis_of_a_site_knows_its_plate():
    def model():
        labels = numpyro.sample("labels", dm.Partition(1.0, 2, SLOTS))
        with numpyro.plate("slots", SLOTS):
            numpyro.sample("pair", dist.Normal().expand([2]).to_event(1), obs=np.ones((SLOTS, 2)))
            numpyro.deterministic("rows", labels)
            with numpyro.plate("visits", 3):
                numpyro.deterministic("grid", np.ones((3, SLOTS)))

    term, samples = ModelTerm(conditioned(model), "labels", (), {}), np.zeros((1, 1, 2), int)
    assert ComposedModel(term, {"labels": samples}, ("labels",), SLOTS, ()).plates == {
        "labels": (None,),
        "pair": ("slots", None),
        "rows": (None,),
        "grid": ("visits", "slots"),
    }


def test_a_scale_shapes_the_labels_chances_and_is_left_out_of_the_score():
    who, y, scale = np.array([1, 0, 1, 1]), np.array([0.3, 1.2, 0.9, 2]), np.array([3, 2, 0.5, 0])

    def model():
        labels = numpyro.sample("labels", dm.Partition(1.0, 2, SLOTS))
        with handlers.scale(scale=scale + 1e-30):
            numpyro.sample("y", dist.Normal(labels[who]), obs=y)

    term, samples = ModelTerm(conditioned(model), "labels", (), {}), np.zeros((1, 1, 2), int)
    composed = ComposedModel(term, {"labels": samples}, ("labels",), SLOTS, ())
    from_cells = np.random.default_rng(0).dirichlet(np.ones(SLOTS), 2)
    found = _label_summed_out(np.log(from_cells), composed.terms(0, 0))
    densities = norm.pdf(y, np.arange(SLOTS)[:, None])
    for seen, row in enumerate(who):
        rest = (who == row) & (np.arange(4) != seen)
        chances = from_cells[row] * (densities**scale)[:, rest].prod(1)
        expected = np.log(chances @ densities[:, seen] / chances.sum())
        assert found[seen] == pytest.approx(expected, abs=1e-5)
