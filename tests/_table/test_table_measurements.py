"""Cells that are more than they seem: 65.9%, <5, the region NA and the genotype Aa."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import numpyro_dagmix as dm
from numpyro_dagmix._table.encode import encode_rows, encode_with_numbers
from numpyro_dagmix._table.read import read_quietly
from numpyro_dagmix._table.table import describe_coding, restore_table

pytestmark = pytest.mark.filterwarnings("error::numpyro_dagmix.DagmixWarning")

RESULTS = [f"{6 + 1.7 * step:.1f}" for step in range(30)]


def as_file(cells):
    frame = pd.DataFrame({"arm": np.resize(["a", "b"], len(cells)), "x": cells})
    return io.StringIO(frame.to_csv(index=False))


def read(cells, **options):
    return read_quietly(as_file(cells), **options)


@settings(derandomize=True, deadline=None, max_examples=5)
@given(st.lists(st.integers(-90_000, 90_000), min_size=25, max_size=30, unique=True))
@pytest.mark.parametrize(
    ("write", "scale"),
    [
        (lambda n: f"{n / 100}%", 100),
        (lambda n: f"{n / 100} %".replace(".", ","), 100),
        (lambda n: f"${n:,}", 1),
        (lambda n: f"(£{-n:,}.00)" if n < 0 else f"£{n:,}.00", 1),
        (lambda n: f"{n:,} €".replace(",", "."), 1),
        (lambda n: f"{n / 100} mg/dL", 100),
    ],
)
def test_numbers_with_one_unit_are_numbers(write, scale, values):
    cells = list(map(write, values))
    table = read(cells)
    assert table.numbers["x"].tolist() == [value / scale for value in values]
    assert table.describe().note["x"].startswith("numbers in")
    restored = restore_table(table.codes, table.index, describe_coding(table))
    codes, _, numbers = encode_with_numbers(restored, as_file(cells))
    assert np.array_equal(codes, table.codes)
    assert np.array_equal(numbers["x"], table.numbers["x"])


def test_new_rows_have_the_fitted_unit_or_none():
    table = read(["10%", "45%", "80%"], cuts={"x": [40, 65]})
    assert table.columns[1].levels == ("<=40%", "(40%, 65%]", ">65%")
    codes, _, numbers = encode_with_numbers(table, {"x": ["41%", 70, "<=40%", None]})
    assert codes[:, 1].tolist() == [1, 2, 0, -1]
    assert np.array_equal(numbers["x"], [41, 70, np.nan, np.nan], equal_nan=True)
    for fitted, cell in (table, "$41"), (read([0.1, 0.8], cuts={"x": 0.5}), "41%"):
        with pytest.raises(ValueError, match="not one of its levels"):
            encode_rows(fitted, {"x": cell})


@pytest.mark.parametrize(("unit", "stray"), [("%", "0.65"), (" kg", "150 lb"), ("", "5 k")])
def test_a_second_unit_is_refused(unit, stray):
    with pytest.raises(ValueError, match=f"'{stray}' in row 0.*the same unit"):
        read_quietly({"x": [stray, *(result + unit for result in RESULTS)]})


def test_limits_are_numbers_by_a_stated_rule():
    cells = ["<5", *RESULTS, "< 5", ">200", "≥300", "<5"]
    table = read(cells, cuts={"x": [5, 200]})
    assert table.numbers["x"] == pytest.approx([2.5, *map(float, RESULTS), 2.5, 200, 300, 2.5])
    assert table.codes[:, 1].tolist() == [0, *[1] * 30, 0, 2, 2, 0]
    assert [notice.kind for notice in table.notices] == ["limits"]
    assert "in 5 of its rows" in table.notices[0] and "'<5' as 2.5" in table.notices[0]
    table = read(cells)
    with pytest.warns(dm.DagmixWarning, match="'<5' as 2.5"):
        codes, _, numbers = encode_with_numbers(table, as_file(cells))
    assert np.array_equal(codes, table.codes)
    assert np.array_equal(numbers["x"], table.numbers["x"])


def test_a_limit_with_no_number_is_not_called_a_gap():
    with pytest.raises(ValueError, match="'<LOD' in row 15.*write the limit") as caught:
        read([*RESULTS[:15], "<LOD", *RESULTS[15:]])
    assert "missing=" not in str(caught.value)


@pytest.mark.parametrize("cells", [["<1", "1", "2", "3+"], ["5%", "10%", "20%"]])
def test_a_few_such_labels_stay_levels(cells):
    table = read(cells * 5)
    assert (table.columns[1].levels, table.ordered) == (tuple(cells), ("x",))


@pytest.mark.parametrize("others", [["EU", "APAC"], ["EMEA", "LATAM"], ["ZA", "BW", "Other"]])
def test_na_among_such_codes_warns(others):
    cells = ["NA", *others] * 3
    (notice,) = read(cells).notices
    assert "'NA' in 3 of its rows" in notice and "categorical=" in notice
    assert read(cells, missing="NA").notices == ()
    assert read(cells, categorical={"x": ["NA", *others]}).codes.min() == 0


@pytest.mark.parametrize("others", [["YES", "NO"], ["M", "F"], ["LOW", "HIGH"], ["East", "West"]])
def test_na_among_words_is_a_plain_gap(others):
    assert read(["NA", *others] * 3).notices == ()


@pytest.mark.parametrize(
    "levels", [["AA", "Aa", "aa"], ["TT", "tt"], ["B/B", "B/b", "unknown"], ["AABb", "AaBb"]]
)
def test_genotypes_keep_their_case(levels):
    table = read(levels * 3)
    assert (table.columns[1].levels, table.notices) == (tuple(levels), ())
    assert encode_rows(table, {"x": levels})[0][:, 1].tolist() == list(range(len(levels)))


@pytest.mark.parametrize("cells", [["I", "II", "II", "ii"], ["AA", "AG", "AA", "aa", "ag"]])
def test_other_capitals_are_still_merged(cells):
    assert len(read(cells * 3).columns[1].levels) == 2


def test_slips_among_genotypes_still_warn():
    assert "'aa', 'aa.'" in read(["AA", "Aa", "aa", "aa."] * 3).notices[0]


def test_a_unit_may_be_singular_and_recurring_labels_may_mix_units():
    days = ["1 day", *(f"{count} days" for count in range(2, 30))]
    assert read(days).numbers["x"].tolist() == list(range(1, 30))
    assert read([*days, "1 year"] * 2).columns[1].levels == (*days, "1 year")
