"""Levels, cuts and refusals, for tables in memory."""

import copy
import datetime
import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import numpyro_dagmix as dm
from numpyro_dagmix._table.encode import encode_rows
from numpyro_dagmix._table.read import read_quietly
from numpyro_dagmix._table.table import describe_coding, restore_table

pytestmark = pytest.mark.filterwarnings("error::numpyro_dagmix.DagmixWarning")


def decoded(table, place=0):
    levels = table.columns[place].levels
    return [None if code < 0 else levels[code] for code in table.codes[:, place]]


def typed(values):
    return [(type(value), value) for value in values]


@pytest.mark.parametrize(
    ("cells", "levels", "codes"),
    [
        ([5, -1, 5], (-1, 5), [1, 0, 1]),
        (np.array([2.0, np.nan, 1.0]), (1, 2), [1, -1, 0]),
        (np.array([2, 1, 2], dtype=">i4"), (1, 2), [1, 0, 1]),
        (np.float32([0.1, 1, 0.1]), (0.1, 1.0), [0, 1, 0]),
        (np.float16([0.5, 1, 0.5]), (0.5, 1.0), [0, 1, 0]),
        (np.ma.array([3, 9, 4], mask=[0, 1, 0]), (3, 4), [0, -1, 1]),
        (np.array(["b", "?", "a"]), ("a", "b"), [1, -1, 0]),
        (np.array([b"b", b"a"]), ("a", "b"), [1, 0]),
        ([True, None, False], (False, True), [1, -1, 0]),
        (pd.array([True, None, False]), (False, True), [1, -1, 0]),
        (pd.array([7, None, 1]), (1, 7), [1, -1, 0]),
        (pd.array([7, None, 1], dtype="int64[pyarrow]"), (1, 7), [1, -1, 0]),
        (pd.array(["y", None, "n"], dtype="string"), ("n", "y"), [1, -1, 0]),
        (["None", " Mild\xa0", "NA", "", "Ｍｉｌｄ"], ("Mild", "None"), [1, 0, -1, -1, 0]),
        (["10", "2", "?"], ("2", "10"), [1, 0, -1]),
        ([1, "1", 2.0, "?"], (1, 2), [0, 0, 1, -1]),
        (pd.Categorical(["lo", None], ["lo", "mid", "hi"]), ("lo", "mid", "hi"), [0, -1]),
        (pd.Categorical([None, None], [3, 1]), (3, 1), [-1, -1]),
        (pd.cut([1, 5], [0, 2, 9]), ("(0, 2]", "(2, 9]"), [0, 1]),
    ],
)
def test_levels_are_plain_values(cells, levels, codes):
    table = dm.read_table({"x": cells})
    assert typed(table.columns[0].levels) == typed(levels)
    assert table.codes.dtype == np.int8
    assert table.codes[:, 0].tolist() == codes


def test_every_source_gives_the_same_codes():
    import jax.numpy as jnp

    array = np.array([[-1, 2], [5, 1], [5, 2]])
    columns = {"0": array[:, 0], "1": array[:, 1]}
    frames = pd.DataFrame(array), pl.DataFrame(columns), pl.LazyFrame(columns)
    for source in array, jnp.asarray(array), array.tolist(), columns, *frames:
        table = dm.read_table(source)
        assert table.names == ("0", "1")
        assert table.codes.tolist() == [[0, 1], [1, 0], [1, 1]]
    assert dm.read_table(table) is table


def test_polars_nulls_and_enums():
    grade = pl.Series(["hi", None, "lo"], dtype=pl.Enum(["lo", "mid", "hi"]))
    kind = pl.Series(["b", "a", None], dtype=pl.Categorical)
    table = dm.read_table(pl.DataFrame({"g": grade, "k": kind, "b": [None, True, False]}))
    assert [c.levels for c in table.columns] == [("lo", "mid", "hi"), ("a", "b"), (False, True)]
    assert table.codes.tolist() == [[2, 1, -1], [-1, 0, 1], [0, -1, 0]]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["a", "a", "b"]),
        pd.date_range("2020-01-01", periods=3),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
    ],
)
def test_the_index_is_kept_and_the_frame_untouched(index):
    frame = pd.DataFrame({"x": [" a", "?", "b"], "y": [1, 99, 2]}, index=index)
    before = frame.copy(deep=True)
    table = dm.read_table(frame, missing=99)
    pd.testing.assert_index_equal(table.to_frame().index, index)
    pd.testing.assert_frame_equal(frame, before)
    assert table.codes.tolist() == [[0, 0], [-1, -1], [1, 1]]


def test_spellings_of_one_answer_merge_aloud_and_match_in_new_rows():
    data = {"x": ["Y", "yes", "yes", "Yes.", "N", "N", "no"]}
    with pytest.warns(dm.DagmixWarning, match="'Y' as 'yes', 'Yes.' as 'yes', 'no' as 'N'"):
        table = dm.read_table(data)
    assert decoded(table) == ["yes"] * 4 + ["N"] * 3
    assert (encode_rows(table, data)[0] == table.codes).all()
    with pytest.warns(dm.DagmixWarning, match="kept apart"):
        assert decoded(dm.read_table({"x": pd.Categorical(data["x"])})) == data["x"]


def test_case_variants_merge_aloud_unless_categorical():
    data = {"x": ["yes", "Yes", "yes", "no"]}
    with pytest.warns(dm.DagmixWarning, match="'Yes' as 'yes'"):
        assert decoded(dm.read_table(data)) == ["yes", "yes", "yes", "no"]
    assert decoded(dm.read_table(data, categorical="x")) == data["x"]


@pytest.mark.parametrize(
    ("cells", "notice"),
    [
        (["y", "n", "N/A"], "missing="),
        (pd.Categorical(["y", "Y"]), "kept apart"),
        ([1, 2, "about 2"], "also 'about 2'"),
        ([4, 4, None], "Constant"),
        ([4], "single row"),
        (list("abcdef"), "identifier"),
    ],
)
def test_doubtful_columns_are_kept_with_a_notice(cells, notice):
    with pytest.warns(dm.DagmixWarning, match=notice) as caught:
        table = dm.read_table({"x": cells})
    assert table.notices == tuple(str(warning.message) for warning in caught)
    assert len(table.codes) == len(cells)


def test_markers_by_column_and_declared_levels():
    data = {"a": [1, 99, 2], "b": [1, 99, 1], "region": ["NA", "EU", "?"]}
    table = dm.read_table(data, missing={"a": "99"}, categorical={"region": ["NA", "EU", "AS"]})
    assert table.codes.tolist() == [[0, 0, 0], [-1, 1, 1], [1, 0, -1]]
    assert table.describe()["missing"].to_dict() == {"a": 1, "b": 0, "region": 1}


def test_given_cuts_close_on_the_right():
    table = dm.read_table({"age": [40, 40.5, 65, 66, None]}, cuts={"age": [40, 65]})
    assert decoded(table) == ["<=40", "(40, 65]", "(40, 65]", ">65", None]
    narrow = dm.read_table({"x": np.float32([0.1, 0.2])}, cuts={"x": 0.1})
    assert decoded(narrow) == ["<=0.1", ">0.1"]


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(st.floats(-1e6, 1e6, allow_subnormal=False), min_size=25, max_size=40, unique=True),
    st.integers(0, 80),
)
def test_automatic_cuts_are_the_thirds(values, ties):
    values = np.array([0.5, *values, *[values[0]] * ties])
    table = read_quietly({"x": values})  # a value such as 999 may mark a gap
    codes, cuts = table.codes[:, 0].tolist(), table.columns[0].cuts
    assert codes == [sum(value > cut for cut in cuts) for value in values]
    ordered, highest = sorted(values), sorted(set(values))[-2]
    points = {min(ordered[-(-k * len(values) // 3) - 1], highest) for k in (1, 2)}
    assert codes == [sum(value > point for point in points) for value in values]


@pytest.mark.parametrize(("rows", "columns", "levels"), [(6, 3, 6), (20, 200, 2), (20, 6, 20)])
def test_small_integer_tables_read_as_they_are(rows, columns, levels):
    array = (np.arange(rows)[:, None] + np.arange(columns)) % levels
    assert np.array_equal(dm.read_table(array).codes, array)


def test_identifiers_text_and_dates_are_named_at_once():
    rng = np.random.default_rng(0)
    bad = {
        "serial": rng.permutation(40) + 1000,
        "patient_id": rng.integers(10**6, size=40),
        "code": [f"P{row}" for row in range(40)],
        "remarks": [f"seen on ward {row} by the nurse" for row in range(40)],
        "visit": pd.date_range("2020-01-01", periods=40),
        "born": [datetime.date(1980, 1, 1 + row % 2) for row in range(40)],
        "typed": ["01/02/2020", "3 Mar 2021"] * 20,
        "blank": [None] * 40,
        "weight": ["lots", *rng.normal(70, 9, 39)],
        "ratio": [np.inf, *rng.normal(size=39)],
    }
    frame = pd.DataFrame({**bad, "fine": [0, 1] * 20})
    with pytest.raises(ValueError, match="exclude=.*index=") as caught:
        dm.read_table(frame)
    assert f"exclude={list(bad)!r}" in str(caught.value)
    table = dm.read_table(frame, index="code", exclude=[name for name in bad if name != "code"])
    assert (table.names, table.index.name, table.index[3]) == (("fine",), "code", "P3")
    table = dm.read_table(frame, columns=["born", "serial"], categorical=["born", "serial"])
    assert table.num_levels == (2, 40)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (pd.DataFrame({"a": []}), {}, "empty"),
        ({}, {}, "empty"),
        (None, {}, "NoneType"),
        (np.zeros(3), {}, "two dimensions"),
        ({"a": [1, 2], "b": [1]}, {}, "'b' has 1 cells"),
        ({"a": [[1], [2]]}, {}, "'a' holds lists"),
        (pd.DataFrame([[1, 2]], columns=[1, "1"]), {}, "Duplicate column names: '1'"),
        ({"smoker": [0, 1]}, {"exclude": "smokr"}, "exclude=.*Did you mean 'smoker'"),
        ({"a": [0, 1]}, {"exclude": "a"}, "No column is left"),
        ({"a": [0, 1]}, {"cuts": {"a": [2, 1]}}, "increasing"),
        ({"a": [0, "x"]}, {"cuts": {"a": [1]}}, "'x' in row 1"),
        ({"a": [0, 1]}, {"categorical": {"a": [0, 2]}}, "has 1 in row 1"),
        ({"a": [0, 1]}, {"sheet": 0}, "files only"),
        ({"a": range(101)}, {"categorical": "a"}, "limit is 100"),
        (np.zeros((2, 257)), {}, "limit is 256"),
        (np.broadcast_to(np.int8(0), (10**9, 20)), {}, "2,000,000,000 cells"),
    ],
)
def test_bad_input_is_named(source, options, message):
    with pytest.raises(ValueError, match=message):
        dm.read_table(source, **options)


def test_coding_survives_json_and_pickle():
    data = {"i": [1, 2], "f": [1.0, 1.5], "b": [True, False], "s": ["1", "2"], "c": [3, 9]}
    with pytest.warns(dm.DagmixWarning):
        table = dm.read_table(
            data | {"id": ["p", "q"], "k": [1, 1]}, cuts={"c": 5}, index="id", missing=[-9]
        )
    description = json.loads(json.dumps(describe_coding(table), allow_nan=False))
    restored = restore_table(table.codes, table.index, description)
    assert repr(vars(restored)) == repr(vars(table) | {"numbers": {}})
    assert repr(vars(pickle.loads(pickle.dumps(table)))) == repr(vars(table))
    assert "'<=5', '>5'" in repr(table)
    with pytest.raises(ValueError, match="outside its levels"):
        restore_table(table.codes + 1, table.index, description)


def test_notices_and_given_cuts_are_known_in_copies_and_saved_files():
    data = {"given": np.arange(30) / 7, "free": np.arange(30) / 3, "same": [1] * 30}
    with pytest.warns(dm.DagmixWarning):
        table = dm.read_table(data, cuts={"given": 2})
    saved = json.loads(json.dumps(describe_coding(table)))
    restored = restore_table(table.codes, table.index, saved)
    for other in (table, copy.deepcopy(table), pickle.loads(pickle.dumps(table)), restored):
        assert [notice.kind for notice in other.notices] == ["constant"]
        assert [column.has_given_cuts for column in other.columns] == [True, False, False]
    del saved["notice_kinds"]
    assert saved["columns"][0]["note"] == "cut at the given points"
    older = restore_table(table.codes, table.index, saved)
    assert (older.columns, older.notices) == (table.columns, table.notices)


def test_reading_does_not_import_jax():
    code = "import sys, numpyro_dagmix._table.encode; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ([1, 2, 3, -9], r"has -9, far from.*missing={'x': \[-9\]}"),
        ([-99, 1, 2, 999], r"missing={'x': \[-99, 999\]}"),
        (["a", "b", *[None] * 19], "Over 90% of the cells are missing in 'x'"),
    ],
)
def test_likely_slips_are_kept_with_a_warning(cells, words):
    with pytest.warns(dm.DagmixWarning, match=words):
        assert decoded(dm.read_table({"x": cells})) == cells


@pytest.mark.parametrize("cells", [[-9, -3, 4], [40, 70, 99], [0, 99], ["Y", "N"]])
def test_ordinary_values_raise_no_doubt(cells):
    assert dm.read_table({"x": cells}).notices == ()


def test_a_repeated_identifier_is_kept_with_a_warning():
    with pytest.warns(dm.DagmixWarning, match="'id' has 2 values in 3 rows"):
        table = dm.read_table({"id": ["P1", "P2", "P2"], "x": [0, 1, 0]}, index="id")
    assert table.index.tolist() == ["P1", "P2", "P2"]


def test_a_bad_cell_is_found_by_its_line(tmp_path):
    (tmp_path / "t.csv").write_text("Clinic\n\nage,sex\n30,f\n\n41,m\nold,f\n52,m\n")
    with pytest.raises(ValueError, match=r"'old' in row 2 \(line 7 of the file\)"):
        dm.read_table(tmp_path / "t.csv", cuts={"age": [40]})
