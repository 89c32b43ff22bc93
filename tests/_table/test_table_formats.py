"""Each format and compression gives the clean file's table, and a file too large is refused."""

import bz2
import datetime
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
from conftest import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from sheets import write_sheet
from test_table_files import CLEAN, FRAME, assert_clean

import numpyro_dagmix as dm
from numpyro_dagmix._table import content, decoding, source

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")

ROWS = [list(FRAME.columns), *FRAME.fillna("").values.tolist()]
# rdata cannot write Arrow strings, which pandas 3 uses for text, names and levels.
PAIN = pd.CategoricalDtype(pd.Index(sorted(FRAME.pain.dropna().unique()), dtype=object))
FOR_R = FRAME.astype({"city": "string[python]", "pain": PAIN})
FOR_R.columns = FOR_R.columns.astype(object)
ARFF = """% simulated
@RELATION 'a study'
@attribute city string
@attribute 'pain' {Mild, "None"}
@attribute dose real
@attribute n numeric

@data
'Zürich', None, 0.5, 1
Bern,"Mild",1.5,?
% a comment
Bern,?,0.5,2
Zürich,Mild,1.5,1
"""


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return buffer.getvalue()


PACKERS = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress}
PACKERS["zip"] = lambda data: zipped({"folder/table": data, "__MACOSX/._table": b"\0"})
WRITERS = {
    "csv": lambda path: path.write_text(CLEAN),
    "arff": lambda path: path.write_text(ARFF),
    "xpt": lambda path: pyreadstat.write_xport(FRAME.fillna({"pain": ""}), str(path)),
    "sav": lambda path: pyreadstat.write_sav(FRAME.fillna({"pain": ""}), str(path)),
    "dta": lambda path: FRAME.to_stata(path, write_index=False, version=118),
    "rds": lambda path: rdata.write_rds(path, FOR_R),
    "rda": lambda path: rdata.write_rda(path, {"k": 3, "d": FOR_R}, compression="xz"),
    **dict.fromkeys(["xlsx", "xls", "ods"], lambda path: write_sheet(path, ROWS)),
}


@pytest.fixture
def read(tmp_path):
    def read(data, name="table", **options):
        (tmp_path / name).write_bytes(data)
        return dm.read_table(tmp_path / name, **options)

    return read


@pytest.mark.parametrize("ending", WRITERS)
def test_formats_are_known_by_their_bytes_however_packed(tmp_path, read, ending):
    WRITERS[ending](path := tmp_path / f"t.{ending}")
    assert_clean(dm.read_table(path))
    assert_clean(dm.read_table(io.BytesIO(path.read_bytes())))
    for pack in PACKERS.values():
        assert_clean(read(pack(path.read_bytes())))


@pytest.mark.parametrize("ending", [*PACKERS, "xlsx", "xls", "ods", "rds", "sav", "dta"])
def test_files_cut_short_are_called_damaged(tmp_path, read, ending):
    WRITERS.get(ending, WRITERS["csv"])(path := tmp_path / f"t.{ending}")
    data = PACKERS.get(ending, bytes)(path.read_bytes())
    with pytest.raises(ValueError, match="damaged"):
        read(data[: len(data) // 2], f"cut.{ending}")


def test_archives_with_several_files(read):
    both = zipped({"README.txt": "About", "t.csv": CLEAN})
    assert_clean(read(both, sheet="t.csv"))
    with pytest.raises(ValueError, match="'README.txt', 't.csv'.*sheet="):
        read(both)


def test_r_files(tmp_path):
    grade = pd.Categorical(["lo", None, "hi"], pd.Index(["lo", "hi"], dtype=object))
    second = pd.DataFrame({"grade": grade}).set_axis(pd.Index(["grade"], dtype=object), axis=1)
    rdata.write_rda(tmp_path / "t.RData", {"a": FOR_R, "b": second})
    assert "sheet=" in dm.read_table(tmp_path / "t.RData").notices[0]
    table = dm.read_table(tmp_path / "t.RData", sheet="b")
    assert (table.columns[0].levels, table.codes.tolist()) == (("lo", "hi"), [[0], [-1], [1]])
    rdata.write_rds(tmp_path / "t.rds", np.arange(3.0))
    with pytest.raises(ValueError, match="no data frame"):
        dm.read_table(tmp_path / "t.rds")


def test_files_that_r_wrote():
    path = ROOT / "tests" / "exports" / "tibble.rds"
    with pytest.raises(ValueError, match="'seen' holds dates"):
        dm.read_table(path)
    table = dm.read_table(path, exclude="seen", missing=9)
    assert [c.levels for c in table.columns] == [("low", "high"), ("Yes", "No"), ("Bern", "Zürich")]
    assert table.codes.tolist() == [[0, 1, 1], [-1, 0, 0], [1, -1, -1], [0, -1, 0]]
    assert table.ordered == ("grade", "smokes")
    table = dm.read_table(path.with_name("table.sas7bdat.gz"))
    assert [c.levels for c in table.columns] == [("Bern", "Zürich"), (0, 1.5)]
    assert table.codes.tolist() == [[1, 0], [0, 1], [-1, -1], [0, 0]]


def test_a_sheet_keeps_its_errors_dates_and_whole_labels(tmp_path):
    day = datetime.datetime(2024, 3, 1)
    rows = [["id", "x", "day"], [1, "#DIV/0!", day], [2, "a", day], [3, "#N/A", day]]
    table = dm.read_table(write_sheet(tmp_path / "t.xlsx", rows), index="id", exclude="day")
    assert (table.index.dtype, table.codes.tolist()) == (np.int64, [[0], [1], [-1]])
    assert "#DIV/0!" in table.notices[0]
    with pytest.raises(ValueError, match="'day' holds dates"):
        dm.read_table(tmp_path / "t.xlsx")


def test_a_stray_cell_far_from_the_table(tmp_path):
    book = openpyxl.load_workbook(path := write_sheet(tmp_path / "t.xlsx", ROWS))
    book.active["XFD90000"].number_format = "0.0"
    book.save(path)
    assert_clean(dm.read_table(path))
    book.active["XFD90000"] = 1
    book.save(path)
    with pytest.raises(ValueError, match="row 90000 and column XFD"):
        dm.read_table(path)


@pytest.mark.parametrize(
    ("data", "name", "message"),
    [
        (bytes(range(256)), "t.bin", "format is unknown"),
        (b"ARROW1\0\0\xff\xff\xff\xff\x10\x01\0\0", "t.csv", "format is unknown"),
        (b'[{"a": 1, "b": 2}]', "t.txt", "format, JSON, is not supported"),
        (b"<html><table>", "t.xls", "format, HTML or XML, is not"),
        (b" " * 40 + b"ASCII SPSS PORT FILE\n", "t.por", "format, SPSS portable, is not"),
        (b"@relation r\n@attribute a {x,y}\n@data\nx, {2}\n", "t", "line 4 ends with an instance"),
        (b"@relation r\n@attribute a {x,y}\n@data\n{0 y}\n", "t", "line 4 is a sparse row"),
        (b"%PDF-1.4 \xe2\xe3", "t", "format, PDF, is not"),
        (bytes(12) + b"\xc2\xea\x81\x60", "t", "damaged, or is not a SAS file"),
        (ARFF.replace('"Mild"', "Bad").encode(), "t", "line 10 has 'Bad', which 'pain' does not"),
    ],
)
def test_other_formats_are_not_blamed_on_the_encoding(read, data, name, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(data, name)
    assert "encoding" not in str(caught.value).partition(": ")[2]


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("t.ods", "python_calamine", "excel"),
        ("t.xpt", "pyreadstat", "sas"),
        ("t.rds", "rdata", "r"),
    ],
)
def test_a_missing_extra_names_its_command(tmp_path, monkeypatch, name, module, extra):
    WRITERS[name[2:]](tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"pip install 'numpyro-dagmix\[{extra}\]'"):
        dm.read_table(tmp_path / name)


@pytest.mark.parametrize("ending", PACKERS)
def test_packed_text_over_the_limit(read, monkeypatch, ending):
    monkeypatch.setattr(source, "MAX_BYTES", 5000)
    monkeypatch.setattr(content, "CHUNK_BYTES", 1000)
    # The bad line shows if rows are parsed before the length is known.
    data = PACKERS[ending](b"a,b\n" + b"1,2\n2,1\n" * 200 + b"1,2,3\n" + b"1,2\n" * 1000)
    with pytest.raises(ValueError, match="over the limit of 5,000 bytes"):
        read(data)


@pytest.mark.parametrize("ending", ["gz", "bz2", "xz"])
def test_a_packed_file_is_judged_by_its_first_part(read, monkeypatch, ending):
    monkeypatch.setattr(content, "CHUNK_BYTES", 10_000)
    rows = np.random.default_rng(0).integers(10, 20, (40_000, 10))
    text = pd.DataFrame(rows).add_prefix("x").to_csv(index=False).encode()
    data = PACKERS[ending](text[:600_000]) + PACKERS[ending](text[600_000:])
    monkeypatch.setattr(source, "MAX_BYTES", int(1.5 * len(text)))
    assert np.array_equal(read(data).codes, rows - 10)
    # The damaged end shows if the file is unpacked as far as the limit.
    with pytest.raises(ValueError, match="judged by its first part"):
        read(data + data[:20] + bytes(2 * len(data)))


@pytest.mark.parametrize("pack", [bytes, *PACKERS.values()])
def test_a_wide_file_is_refused_from_its_head(read, monkeypatch, pack):
    monkeypatch.setattr(content, "CHUNK_BYTES", 2**16)
    header, row = ",".join(f"x{c}" for c in range(300)), ",".join("1" * 300)
    with pytest.raises(ValueError, match="300 columns"):
        read(pack("\n".join([header, *[row] * 3000, "\0"]).encode()))


def test_an_accent_far_into_a_legacy_file(read):
    rows = ("a" * 200 + ",x\n" + "b,y\n") * 6000
    table = read(f"p,q\n{rows}é,x\n".encode("cp1252"))
    assert table.columns[0].levels[-1] == "é" and "cp1252" in table.notices[0]


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.integers(1, 9),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8-sig", "utf-16"]),
)
def test_chunks_may_end_anywhere(size, end, encoding):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decoding, "CHUNK_BYTES", size)
        assert_clean(dm.read_table(io.BytesIO(CLEAN.replace("\n", end).encode(encoding))))
        with pytest.raises(ValueError, match="line 6 has 2 cells"):
            dm.read_table(io.BytesIO(f"{CLEAN}a,b\n".replace("\n", end).encode(encoding)))


def test_an_arff_comment_may_follow_a_row(tmp_path):
    (path := tmp_path / "t.arff").write_text(
        "@relation r\n@attribute a {x,'5 %',9%}\n@data\nx % it's a note\n'5 %'\n9% % too\n"
    )
    assert dm.read_table(path).codes.ravel().tolist() == [0, 1, 2]


def test_a_stray_control_character_is_named_by_its_line(tmp_path):
    (path := tmp_path / "t.csv").write_bytes(b"a,b\n" + b"x,y\n" * 9 + b"x\0,y\n")
    with pytest.raises(ValueError, match="line 11 holds control characters"):
        dm.read_table(path)


def test_the_first_chunk_that_is_not_ascii_decides_the_encoding(monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 64)
    body = b"x,y\nz,w\n" * 40 + "caf\u00e9,y\n".encode("cp1252")
    with pytest.warns(dm.DagmixWarning, match="read as cp1252"):
        assert "caf\u00e9" in dm.read_table(io.BytesIO(b"a,b\n" + body)).columns[0].levels
    with pytest.raises(ValueError, match="line 83 is not valid utf-8"):
        dm.read_table(io.BytesIO("a,b\ncaf\u00e9,w\n".encode() + body))
