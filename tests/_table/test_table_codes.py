"""Value labels, missing codes, and numbers that are text."""

import io

import pandas as pd
import pyreadstat
import pytest

import numpyro_dagmix as dm
from numpyro_dagmix._table.encode import encode_rows
from numpyro_dagmix._table.read import read_quietly

pytestmark = pytest.mark.filterwarnings("error::numpyro_dagmix.DagmixWarning")


@pytest.fixture(params=["sav", "dta"])
def labelled(request, tmp_path):
    def write(codes, labels):
        frame, path = pd.DataFrame({"x": codes}), tmp_path / f"t.{request.param}"
        if request.param == "sav":
            pyreadstat.write_sav(frame, str(path), variable_value_labels={"x": labels})
        else:
            frame.to_stata(path, write_index=False, value_labels={"x": labels})
        return path

    return write


@pytest.mark.parametrize("missing", [8, "8", "refused", {"x": [8]}])
def test_a_marker_is_a_code_or_its_label(labelled, missing):
    path = labelled([2, 8, 1], {1: "Often", 2: "Never", 8: "Refused"})
    table = dm.read_table(path, missing=missing)
    assert (table.columns[0].levels, table.ordered) == (("Often", "Never"), ("x",))
    assert table.codes.tolist() == encode_rows(table, path)[0].tolist() == [[1], [-1], [0]]
    assert encode_rows(table, {"x": "Refused"})[0].tolist() == [[-1]]
    assert "missing={'x': [8]}" in read_quietly(path).notices[0]


def test_a_marker_settles_a_partly_labelled_column(labelled):
    table = dm.read_table(labelled([1, 2, 9], {1: "no", 2: "yes"}), missing=9)
    assert table.columns[0].levels == ("no", "yes")
    table = dm.read_table(
        labelled([30, 50, 999], {999: "Refused"}), missing="Refused", cuts={"x": 40}
    )
    assert table.codes.tolist() == [[0], [1], [-1]]


@pytest.mark.parametrize("levels", [["SA", "NA", "EU"], [3, 2, 1]])
def test_declared_levels_are_labels_or_codes(labelled, levels):
    path = labelled([1, 2, 2], {1: "EU", 2: "NA"})
    table = dm.read_table(path, categorical={"x": levels})
    assert table.codes.tolist() == encode_rows(table, path)[0].tolist() == [[2], [1], [1]]
    assert "'2 = NA', which was read as missing" in read_quietly(path).notices[0]


def test_lettered_missing_values(tmp_path):
    frame, path = pd.DataFrame({"x": [1, "a", 2, None, "c"]}), str(tmp_path / "t.dta")
    pyreadstat.write_dta(frame, path, missing_user_values={"x": ["a", "c"]})
    with pytest.warns(dm.DagmixWarning, match=r"lettered missing values '\.a', '\.c'"):
        assert dm.read_table(path).codes[:, 0].tolist() == [0, -1, 1, -1, -1]
    assert "missing={'x': ['.a']}" in read_quietly({"x": ["1", "2", ".a"]}).notices[0]


def test_a_marker_that_matches_nothing_warns():
    data = {"a": [1, 2, 3], "b": ["x", "y", "skip"]}
    assert dm.read_table(data, missing=["skip", 3]).notices == ()
    assert "names 'skp', but" in read_quietly(data, missing=["skp", 3]).notices[0]
    assert "no cell of 'a'" in read_quietly(data, missing={"a": "skip"}).notices[0]


@pytest.mark.parametrize(
    ("answers", "codes"),
    [
        ([0, 1], [9]),
        ([1, 2], [8, 9]),
        (range(1, 6), [7, 9]),
        (range(1, 8), [9]),
        (range(11), [77, 88, 99]),
        (range(9), [98]),
        (range(18, 90), [997, 998]),
        (range(60), [98, 99]),
        ([1.5, 200.5], [7777, 9999]),
        ([1, 2], [-9, -8, -1]),
        ([1, 2, 3], [-1]),
        ([-1.5, 0.2, 2], [-999]),
        (range(1, 10), []),
        ([0, 1, 2, 3, 4, 5, 7, 9], []),
        ([-2, -1, 1, 2], []),
        ([-1, 0, 1], []),
        ([3, 6, 9], []),
        (range(60, 100), []),
    ],
)
def test_usual_missing_codes_warn(answers, codes):
    notices = read_quietly({"x": [*answers, *codes] * 2}).notices
    assert [f"missing={{'x': {codes}}}" in notice for notice in notices] == [True] * bool(codes)


def test_advice_on_a_gap_leaves_other_columns_alone():
    data = {"smoked": [1, 2, 7, 9, 1, 2, 1], "household": range(1, 8), "pet": ["-", *"aabbcc"]}
    advice = "missing={'smoked': [7, 9]}"
    assert advice in read_quietly(data).notices[0]
    table = dm.read_table(data, missing={"smoked": [7, 9], ...: "-"})
    assert (table.codes < 0).sum(0).tolist() == [2, 0, 1]
    assert dm.read_table(data, missing="-", as_is="smoked").columns[0].levels == (1, 2, 7, 9)


def read(cells, separator=",", **options):
    text = pd.DataFrame({"x": cells * 4, "y": ["a", "b"] * 2 * len(cells)}).to_csv(sep=separator)
    return read_quietly(io.StringIO(text), **options)


def test_codes_that_spell_one_number_are_not_merged_in_silence():
    cells = ["428.1", "428.10", "401.9"]
    assert "'428.1' and '428.10'" in read(cells).notices[0]
    assert read(cells, categorical="x").num_levels[0] == 3


@pytest.mark.parametrize("separator", ",;")
def test_several_choices_are_not_a_decimal(separator):
    cells = ["1", "1,3", "2", "2,3", "3"]
    table = read(cells, separator)
    assert (table.columns[0].levels, table.ordered) == (tuple(cells), ())
    assert "decimal=" in table.notices[0]
    assert read(cells, separator, decimal=".").columns == table.columns
    assert read(cells, separator, decimal=",").columns[0].levels == (1, 1.3, 2, 2.3, 3)
    assert read(["1", "1,5", "2,5", "5"], separator).columns[0].levels == (1, 1.5, 2.5, 5)
