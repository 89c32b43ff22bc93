"""Counts, weights, and what a table keeps beside its codes."""

import numpy as np
import pandas as pd
import pytest

import numpyro_dagmix as dm
from numpyro_dagmix._table.encode import encode_with_numbers
from numpyro_dagmix._table.read import read_quietly
from numpyro_dagmix._table.table import subtable

pytestmark = pytest.mark.filterwarnings("error::numpyro_dagmix.DagmixWarning")


def test_counts_give_the_expanded_table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.normal(50, 9, 40), "arm": ["gone", *"abc" * 13]})
    counts = np.array([0, *rng.integers(1, 30, 39)])
    table = read_quietly(frame.assign(n=counts), counts="n")
    expanded = read_quietly(frame.loc[frame.index.repeat(counts)].reset_index(drop=True))
    assert table.columns == expanded.columns and table.index.equals(expanded.index)
    np.testing.assert_array_equal(table.codes, expanded.codes)
    np.testing.assert_array_equal(table.numbers["age"], expanded.numbers["age"])


def test_margins_and_shares_beside_counts_are_noticed():
    cells = {"a": [*"xxyyzz"], "b": [*"uvuvuv"], "n": [1, 2, 3, 5, 4, 7]}
    assert "counts of 'z' are the sums" in read_quietly(cells, counts="n").notices[0]
    assert len(dm.read_table(cells, counts="n", rows={"a": ["x", "y"]}).codes) == 11
    cells["n"] = [1, 2, 3, 5, 5, 6]  # still half of the subjects
    assert read_quietly(cells, counts="n").notices == ()
    shares = read_quietly({**cells, "PERCENT": [5, 9, 14, 23, 23, 27]}, counts="n")
    assert "exclude=['PERCENT']" in shares.notices[0]


def test_counts_of_any_name_are_noticed_where_empty_cells_were_left_out():
    cells = np.indices((3, 3, 3)).reshape(3, -1).T[9:]
    cells[::4, 0] = 0
    frame = pd.DataFrame(cells).assign(liczba=np.arange(18) % 7 + 5)
    assert "counts='liczba'" in read_quietly(frame).notices[0]
    assert read_quietly(pd.concat([frame, frame[:1]])).notices == ()


def test_weights_are_kept_and_not_modelled():
    table = dm.read_table({"x": [0, 1], "w": ["0,5", "2"], "n": [2, 1]}, weights="w", counts="n")
    assert (table.names, table.weights.tolist()) == (("x",), [0.5, 0.5, 2])
    assert dm.read_table({"x": [0, 1]}).weights is None


@pytest.mark.parametrize("argument", ["counts", "weights"])
@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([1, None], "no value in row 1"),
        ([1, -2], "-2 in row 1"),
        ([np.inf, 1], "inf in row 0"),
        ([1, "few"], "'few' in row 1"),
        ([0, 0], "0 in every row"),
    ],
)
def test_bad_amounts_are_named(argument, cells, message):
    with pytest.raises(ValueError, match=f"{argument}=.*'n'.*{message}"):
        dm.read_table({"x": [0, 1], "n": cells}, **{argument: "n"})


@pytest.mark.parametrize(("cells", "message"), [([1.5, 1], "weights="), ([1e12, 1], "limit")])
def test_counts_are_whole_and_bounded(cells, message):
    with pytest.raises(ValueError, match=message):
        dm.read_table({"x": [0, 1], "n": cells}, counts="n")


def test_rows_are_chosen_by_their_values_or_one_for_each_label():
    data = {"who": [*"aabbc"], "visit": [1, 2, 1, 2, 1], "y": [0, 1, 1, 2, 0], "w": [1, 2, 3, 4, 5]}
    table = dm.read_table(data, rows={"visit": 2}, exclude="who", weights="w")
    assert (table.names, table.index.tolist(), table.weights.tolist()) == (("y",), [1, 3], [2, 4])
    assert table.columns[0].levels == (1, 2)
    last = dm.read_table(data, index="who", rows="last", columns="y").to_frame()
    assert last["y"].to_dict() == {"a": 1, "b": 2, "c": 0}
    for rows, words in ("first", "needs index="), ({"visit": 3}, "holds '3'"), (2, "must be"):
        with pytest.raises(ValueError, match=words):
            dm.read_table(data, rows=rows)


DATA = {
    "age": [30, None, 70.5],
    "grade": pd.Categorical(["lo", "hi", "lo"], ["lo", "hi"], ordered=True),
    "site": pd.Categorical(["b", "a", "b"]),
    "sex": ["f", "m", "f"],
    "stage": [1, 2, 3],
    "w": [1, 2, 3],
}


def test_numbers_and_order_follow_a_part_of_the_table():
    table = dm.read_table(DATA, cuts={"age": 40}, weights="w")
    assert table.ordered == ("age", "grade", "stage")
    part = subtable(table, np.array([2, 1]), ["sex", "age"])
    assert (part.codes.tolist(), part.index.tolist()) == ([[0, 1], [1, -1]], [2, 1])
    assert (part.weights.tolist(), part.ordered) == ([3, 2], ("age",))
    assert set(part.left_out) == {"w", "grade", "site", "stage"}
    np.testing.assert_array_equal(part.numbers["age"], [70.5, np.nan])


def test_new_rows_give_their_numbers():
    table = dm.read_table(DATA | {"age": [30, -9, 70.5]}, cuts={"age": 40}, missing=-9)
    codes, _, numbers = encode_with_numbers(table, {"age": ["41,5", ">40", -9, None, 3]})
    assert codes[:, 0].tolist() == [1, 1, -1, -1, 0]
    np.testing.assert_array_equal(numbers["age"], [41.5, np.nan, np.nan, np.nan, 3])
    assert np.isnan(encode_with_numbers(table, {"sex": "f"})[2]["age"]).all()
    np.testing.assert_array_equal(encode_with_numbers(table, table)[2]["age"], [30, np.nan, 70.5])


def test_columns_set_aside_are_not_coded():
    data = {"x": np.linspace(0, 1, 30), "k": [1] * 30, "seen": pd.date_range("2020", periods=30)}
    table = read_quietly(data, set_aside=["seen"])
    assert (table.names, table.left_out, len(table.notices)) == (("x", "k"), ("seen",), 1)
    assert read_quietly(table, set_aside=["k", "seen"]).names == ("x",)
    for source in data, table:
        with pytest.raises(ValueError, match="^after: there is no column 'sen'"):
            read_quietly(source, set_aside=["sen"])


CELLS = {"drug": ["no", "no", "yes", "yes"], "cured": [0, 1, 0, 1]}


@pytest.mark.parametrize("name", ["Freq", "cases", "Häufigkeit"])
def test_a_column_that_looks_like_counts_warns(name):
    with pytest.warns(dm.DagmixWarning, match="4 rows stand for 100 subjects.*counts="):
        dm.read_table(CELLS | {name: [40, 10, 15, 35]})
    twice = {key: cells * 2 for key, cells in (CELLS | {name: [40, 10, 15, 35]}).items()}
    assert dm.read_table(twice).notices == ()


def test_a_column_that_looks_like_weights_warns():
    assert "weights='weight'" in read_quietly(CELLS | {"weight": [0.4, 1.1, 2.5, 0.9]}).notices[0]
    assert "weights='pweight'" in read_quietly(CELLS | {"pweight": [4.5, 11, 25, 9]}).notices[0]
    assert read_quietly(CELLS | {"PWT": [0.8, 1.1, 1.2, 0.9]}).notices == ()  # a wall's thickness
    assert read_quietly(CELLS | {"weight": [70.4, 81.1, 62.5, 90.9]}).notices == ()
