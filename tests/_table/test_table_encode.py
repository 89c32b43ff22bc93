"""New rows take the fitted table's coding."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import numpyro_dagmix as dm
from numpyro_dagmix._table.encode import encode_rows, encode_with_numbers
from numpyro_dagmix._table.levels import level_position

FITTED = {
    "id": ["p", "q", "r"],
    "notes": ["a", "b", "c"],
    "age": [30, 50, 70],
    "smoker": ["no", "yes", "no"],
    "stage": [1, 2, 3],
}
NEW = {"stage": [3.0, None], "age": [65, 80.5], "smoker": ["yes", "?"]}
CODES = [[1, 1, 2], [2, -1, -1]]


@pytest.fixture
def table():
    with pytest.warns(dm.DagmixWarning, match="names '-9', but no cell"):
        return dm.read_table(
            FITTED, index="id", exclude="notes", cuts={"age": [40, 65]}, missing=-9
        )


@pytest.mark.parametrize(
    "rows",
    [
        NEW,
        pd.DataFrame(NEW),
        pl.DataFrame(NEW, strict=False),
        pd.DataFrame(NEW).astype("category"),
        [{"age": "(40,65]", "smoker": " YES", "stage": "3"}, {"age": ">65", "stage": -9}],
        [{"age": "65", "smoker": "yes", "stage": "3.0", "notes": "x"}, {"age": 99}],
        [[65, "yes", 3], [80, None, np.nan]],
    ],
)
def test_rows_in_any_form(table, rows):
    codes, index = encode_rows(table, rows)
    assert (codes.dtype, codes.tolist(), index.tolist()) == (np.int8, CODES, [0, 1])


def test_single_rows_and_absent_columns(table):
    assert encode_rows(table, {"stage": 2})[0].tolist() == [[-1, -1, 1]]
    assert encode_rows(table, {})[0].tolist() == [[-1, -1, -1]]
    assert encode_rows(table, {"age": -9})[0].tolist() == [[-1, -1, -1]]
    assert encode_rows(table, {"stage": [1, 2], "age": 3})[0].tolist() == [[0, -1, 0], [0, -1, 1]]
    codes, index = encode_rows(table, pd.Series({"age": 41, "smoker": "no"}, name="Ann"))
    assert (codes.tolist(), index.tolist()) == ([[1, 0, -1]], ["Ann"])


def test_files_tables_and_arrays(table, tmp_path):
    (tmp_path / "new.csv").write_text("id;smoker;age;stage\nx;yes;40,5;3\ny;;65,5;-9\n")
    codes, index = encode_rows(table, tmp_path / "new.csv")
    assert (codes.tolist(), index.tolist()) == (CODES, ["x", "y"])
    for rows in table, FITTED:
        assert np.array_equal(encode_rows(table, rows)[0], table.codes)
    signed = dm.read_table(np.array([[-1, 0], [5, 1]]))
    assert encode_rows(signed, np.array([-1, 1]))[0].tolist() == [[0, 1]]


def test_unused_categories_are_not_unseen_levels(table):
    rows = {"smoker": pd.Categorical(["yes"], ["ex", "yes", "no"])}
    assert encode_rows(table, rows)[0].tolist() == [[-1, 1, -1]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"smokr": "no"}, "no column 'smokr'. Did you mean 'smoker'"),
        (pd.DataFrame({"smoker": ["no", "ex"]}, ["a", "b"]), "'smoker' has 'ex' in row 'b'"),
        ({"stage": [1, 4]}, "'stage' has 4 in row 1"),
        ({"age": "old"}, "finite number"),
        ({"age": np.array([np.inf])}, "finite number"),
        (np.zeros((2, 2)), "2 unnamed columns"),
        (pd.DataFrame([[1, 2]], columns=["age", "age"]), "Duplicate"),
        (dm.read_table({"age": [1, 9]}, cuts={"age": 5}), "was cut at"),
    ],
)
def test_bad_rows_are_named(table, rows, message):
    with pytest.raises(ValueError, match=message):
        encode_rows(table, rows)


@pytest.mark.parametrize("levels", [[0, 1], ["0", "1"], [False, True], ["00", "01"]])
@pytest.mark.parametrize("value", [1, 1.0, "1", "1.0", True, np.int8(1), np.float32(1)])
def test_spellings_of_a_number_match_alike(levels, value):
    assert level_position(dm.read_table({"x": levels}).columns[0], value, "level") == 1


def test_level_position(table):
    age, smoker, _ = table.columns
    assert [level_position(age, value, "at") for value in (40, "41", ">65")] == [0, 1, 2]
    for value in "yess", None, "NA":
        with pytest.raises(ValueError, match="treated: column 'smoker' has no level.*'no', 'yes'"):
            level_position(smoker, value, "treated")
    genes = dm.read_table({"g": ["AA", "Aa", "aa"]}, categorical="g").columns[0]
    assert level_position(genes, "Aa", "level") == 1
    with pytest.raises(ValueError, match="no level 'aA'"):
        level_position(genes, "aA", "level")


def test_a_study_reads_a_number_between_the_levels(table):
    for stage in [2, 2.6, 0, None], ["2", "2.6", "0", ""]:
        codes, _, numbers = encode_with_numbers(table, {"stage": stage})
        assert codes[:, 2].tolist() == [1, 2, 0, -1]
        np.testing.assert_array_equal(numbers["stage"], [2, 2.6, 0, np.nan])
    with pytest.raises(ValueError, match="not one of its levels"):
        encode_rows(table, {"stage": 2.6})
    with pytest.raises(ValueError, match="'late'.*not one of its levels"):
        encode_with_numbers(table, {"stage": "late"})
