"""What a file's format hides is said aloud: formulas, missing codes, encodings and dates."""

import bz2
import io
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from sheets import write_sheet

import numpyro_dagmix as dm
from numpyro_dagmix._table import source
from numpyro_dagmix._table.read import read_quietly

pytestmark = pytest.mark.filterwarnings("error::numpyro_dagmix.DagmixWarning")

FORMULAS = [["a", "b"], [1, 2], [2, "=A3*2"], [1, 4], [2, 2]]


@pytest.mark.parametrize(("ending", "cell"), [("xlsx", "B3"), ("ods", "row 3 of column 2")])
def test_a_formula_with_no_saved_value_warns(tmp_path, ending, cell):
    path = write_sheet(tmp_path / f"t.{ending}", FORMULAS)
    with pytest.warns(dm.DagmixWarning, match=f"no saved value were read as missing: {cell}\\."):
        assert dm.read_table(path).codes[:, 1].tolist() == [0, -1, 1, 0]
    write_sheet(path, [["a", "b"], [1, "=A2"], [2, "=A3"]])
    with pytest.raises(ValueError, match="(?s)no saved value.*'b' has no values"):
        dm.read_table(path)


@pytest.mark.parametrize(
    ("cell", "warns"),
    [
        (b'<c r="B3"><f>A3*2</f><v>4</v></c>', False),
        (b'<c r="B3" t="str"><f>""</f><v></v></c>', False),
        (b'<c r="B3" t="str"><f>""</f></c>', True),
        (b'<c r="B3" s="0"><f t="shared" si="0"/></c>', True),
    ],
)
def test_only_unsaved_formulas_warn(tmp_path, cell, warns):
    with (
        zipfile.ZipFile(write_sheet(tmp_path / "t.xlsx", FORMULAS)) as written,
        zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as saved,
    ):
        for name in written.namelist():
            before, found, rest = written.read(name).partition(b'<c r="B3">')
            saved.writestr(name, before + cell + rest.partition(b"</c>")[2] if found else before)
    assert len(read_quietly(tmp_path / "saved.xlsx").notices) == warns


def test_user_missing_codes_warn(tmp_path):
    frame = pd.DataFrame({"x": [1, 8, 2, 9, None], "s": list("abzab"), "y": [1, 2, 1, 2, 1]})
    pyreadstat.write_sav(
        frame,
        str(tmp_path / "t.sav"),
        variable_value_labels={"x": {1: "no", 2: "yes", 8: "Does not apply"}},
        missing_ranges={"x": [{"lo": 8, "hi": 9}], "s": ["z"], "y": [9]},
    )
    table = read_quietly(tmp_path / "t.sav")
    assert table.codes.T.tolist() == [[0, -1, 1, -1, -1], [0, 1, -1, 0, 1], [0, 1, 0, 1, 0]]
    first, second = table.notices
    assert "'x' has '8 = Does not apply', 9 in 2 of its rows" in first
    assert "'s' has 'z' in 1 of" in second
    assert dm.read_table(tmp_path / "t.sav", columns="y").notices == ()


@pytest.mark.parametrize("version", [114, 117])
def test_an_old_stata_file_takes_an_encoding(tmp_path, version):
    yes, no = (word.encode("cp1251").decode("latin-1") for word in ("да", "нет"))
    path, frame = tmp_path / "t.dta", pd.DataFrame({"text": [yes, no], "coded": [1, 2]})
    labels = {"coded": {1: yes, 2: no}}
    frame.to_stata(path, write_index=False, version=version, value_labels=labels)
    table = dm.read_table(path, encoding="cp1251")
    assert [column.levels for column in table.columns] == [("да", "нет")] * 2
    assert "encoding=" in read_quietly(path).notices[0]
    with pytest.raises(ValueError, match="not utf-8. Check encoding="):
        dm.read_table(path, encoding="utf-8")
    with pytest.raises(ValueError, match="'cyr' is not known"):
        dm.read_table(path, encoding="cyr")


WRITERS = {"xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav, "dta": pyreadstat.write_dta}


def formatted(folder, ending, shown_as):
    path, frame = folder / f"t.{ending}", pd.DataFrame({"x": 600 + 31.0 * (np.arange(60) % 30)})
    WRITERS[ending](frame, str(path), variable_format={"x": shown_as})
    return path


@pytest.mark.parametrize(
    ("ending", "shown_as"),
    [("xpt", name) for name in ("MONYY7.", "YYQ6.", "WORDDATE18.", "DTMONYY7.", "DATE9.")]
    + [("sav", name) for name in ("MOYR8", "QYR8", "WKYR10", "DTIME11")]
    + [("dta", name) for name in ("%tm", "%-td", "%tbsimple", "%tdMon_YY")],
)
def test_dates_are_known_by_their_format(tmp_path, ending, shown_as):
    with pytest.raises(ValueError, match="'x' holds dates"):
        dm.read_table(formatted(tmp_path, ending, shown_as))


@pytest.mark.parametrize(
    ("ending", "shown_as"), [("xpt", "DOLLAR8."), ("sav", "F8.2"), ("dta", "%9.0g")]
)
def test_other_formats_are_numbers(tmp_path, ending, shown_as):
    assert read_quietly(formatted(tmp_path, ending, shown_as)).numbers["x"][1] == 631


def test_a_last_row_named_total_is_refused_unless_that_is_a_level():
    text = "operation,age\n" + "Partial,48\nWedge,61\nPartial,70\n" * 3
    table = dm.read_table(io.StringIO(text.replace("Wedge", "Total") + "Total,55\n"))
    assert table.to_frame().iloc[-1].tolist() == ["Total", 55]
    for total in text + "Total,537\n", text + "Total,55\n", "arm,n\na,50\nb,5\nTotal,55\n":
        with pytest.raises(ValueError, match="looks like a total"):
            dm.read_table(io.StringIO(total))


def test_an_oversized_bz2_file_is_refused_in_little_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 10**8)
    stream = bz2.compress(b"0" * 499 + b",1\n" + (b"1" * 499 + b",0\n") * 2000)
    (tmp_path / "t.csv.bz2").write_bytes(bz2.compress(b"a,b\n") + stream * 201)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="over the limit of 100,000,000 bytes"):
            dm.read_table(tmp_path / "t.csv.bz2")
        assert tracemalloc.get_traced_memory()[1] < 3 * 10**7
    finally:
        tracemalloc.stop()
