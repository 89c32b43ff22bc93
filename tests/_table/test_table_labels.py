"""Codes of places and people are told from counts, scores and measurements."""

import numpy as np
import pandas as pd
import pytest

import numpyro_dagmix as dm
from numpyro_dagmix._table.encode import encode_with_numbers
from numpyro_dagmix._table.read import read_quietly

pytestmark = pytest.mark.filterwarnings("error::numpyro_dagmix.DagmixWarning")

RNG = np.random.default_rng(0)
SCATTERED = RNG.choice(RNG.choice(np.arange(100, 1000), 30, replace=False), 400)
NESTED = RNG.choice([100 * group + k for group in range(1, 6) for k in range(1, 6)], 400)
SERIAL = RNG.integers(1, 9, 400)


def kinds(table):
    return [notice.kind for notice in table.notices]


@pytest.mark.parametrize("cells", [SCATTERED, NESTED, SERIAL, SERIAL.astype(float)])
@pytest.mark.parametrize(
    "name",
    ["site", "Hospital No.", "studyCentre", "birthplace", "country_of_birth", "ZIP", "ward_id"]
    + ["job_code", "REGION", "siteid"],
)
def test_numbers_named_as_codes_are_labels(name, cells):
    table = read_quietly({name: cells})
    assert (table.ordered, table.numbers, kinds(table)) == ((), {}, ["codes"])
    assert np.array_equal(np.array(table.columns[0].levels)[table.codes[:, 0]], cells)
    assert f"categorical=[{name!r}]" in table.notices[0]
    assert "labels" in table.describe().note[name]
    assert dm.read_table({name: cells}, categorical=name).columns == table.columns


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("x", SCATTERED),
        ("x", NESTED),
        ("zip", RNG.integers(10_000, 99_999, 400)),
        ("state", RNG.integers(1, 51, 400)),
        ("school", SERIAL),
        ("city", RNG.normal(30, 5, 400).round()),
    ],
)
def test_doubtful_numbers_stay_quantities_with_a_notice(name, cells):
    table = read_quietly({name: cells})
    assert (table.ordered, kinds(table)) == ((name,), ["codes"])
    assert f"categorical=[{name!r}]" in table.notices[0]
    assert read_quietly({name: cells}, cuts={name: np.median(cells)}).notices == ()


QUANTITIES = {
    "age": RNG.integers(18, 90, 400),
    "sbp": RNG.normal(130, 15, 400).round(),
    "cd4": RNG.normal(500, 100, 400).round(),
    "grams": (RNG.normal(120, 6, 400).round() * 28.35).round(),
    "offer": RNG.choice([100, 120, 150, 200, 250, 300, 400, 500, 600, 750, 900], 400),
    "wave": RNG.choice([1950, 1951, 1960, 1972, 1973, 1974, 1988, 1991, 2002, 2018], 400),
    "hospital": RNG.poisson(0.8, 400),
    "days_in_hospital": SERIAL,
    "n_site": SERIAL,
    "site_size": SCATTERED,
    "school": RNG.binomial(18, 0.65, 400),
    "centre": SERIAL % 2,
    "child": RNG.poisson(1.5, 400),
    "household": 1 + RNG.poisson(2, 400),
    "pid": RNG.integers(1, 8, 400),
    "family": RNG.integers(20_000, 21_000, 400),
}


@pytest.mark.parametrize("name", QUANTITIES)
def test_counts_scores_and_measurements_get_nothing(name):
    table = read_quietly({name: QUANTITIES[name]})
    assert (table.ordered, table.notices) == ((name,), ())


def test_categorical_makes_labels_of_whole_numbers_unless_it_gives_their_order():
    assert dm.read_table({"x": SERIAL}, categorical="x").ordered == ()
    assert dm.read_table({"site": SERIAL}, categorical={"site": range(1, 9)}).ordered == ("site",)


@pytest.mark.parametrize("cells", [["S1", "S2", "S10"], ["02134", "10001", "94110"]])
def test_codes_written_as_text_have_no_order(cells):
    table = dm.read_table({"site": cells * 2})
    assert (table.columns[0].levels, table.ordered) == (tuple(cells), ())


def test_labelled_codes_of_places_have_no_order(tmp_path):
    labels = dict.fromkeys(["region", "x"], {1: "North", 2: "East", 3: "West"})
    frame = pd.DataFrame(dict.fromkeys(labels, [1, 2, 3]))
    frame.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    assert dm.read_table(tmp_path / "t.dta").ordered == ("x",)


def test_a_new_code_is_not_taken_for_its_neighbour():
    with pytest.raises(ValueError, match="'site' has 106 .*not one of its levels"):
        encode_with_numbers(read_quietly({"site": NESTED}), {"site": 106})


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("patient", np.arange(40)),
        ("clinic_id", np.arange(150)),
        ("village", [f"V{k}" for k in range(150)]),
    ],
)
def test_a_refused_column_whose_labels_repeat_names_units(name, labels):
    with pytest.raises(ValueError, match=rf"units='{name}'"):
        dm.read_table({name: np.repeat(labels, 3)})
    with pytest.raises(ValueError, match="looks like an identifier") as caught:
        dm.read_table({name: labels})
    assert "units=" not in str(caught.value)


@pytest.mark.parametrize(
    "cells",
    [np.repeat(np.arange(1, 9), 5), RNG.integers(1, 60, 200), ["M1", "M2", "M2", "M3"]],
)
@pytest.mark.parametrize(
    "name", ["pid", "PTID", "SUBJID", "sid", "child", "animal", "mouse", "household", "famid"]
)
def test_repeats_are_noticed_under_the_usual_names(name, cells):
    table = read_quietly({name: cells, "y": np.arange(len(cells)) % 2}, exclude=name)
    assert kinds(table) == ["repeats"] and table.notices[0].column == name


def test_a_subject_with_several_rows_warns():
    data = {"patient_id": [1, 1, 2, 2, 3, 3], "room": [1, 1, 2, 2, 3, 3], "y": [0, 1] * 3}
    for options in (
        {},
        {"exclude": "patient_id"},
        {"index": "patient_id"},
        {"index": ["patient_id", "y"]},
    ):
        assert "have several rows" in read_quietly(data, **options).notices[0]
        assert dm.read_table(data, **options, as_is="patient_id").notices == ()
    assert "have several rows" in read_quietly(pd.DataFrame(data).set_index("room")).notices[0]
    assert dm.read_table({"room": data["room"], "patient": data["y"]}).notices == ()
