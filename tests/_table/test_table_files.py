"""Files as people save them give the clean file's result, or a message that names the cause."""

import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import numpyro_dagmix as dm

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")

CLEAN = "city,pain,dose,n\nZürich,None,0.5,1\nBern,Mild,1.5,\nBern,NA,0.5,2\nZürich,Mild,1.5,1\n"
LEVELS = [("Bern", "Zürich"), ("Mild", "None"), (0.5, 1.5), (1, 2)]
CODES = [[1, 1, 0, 0], [0, 0, 1, -1], [0, -1, 0, 1], [1, 0, 1, 0]]
FRAME = pd.read_csv(io.StringIO(CLEAN), keep_default_na=False, na_values=["", "NA"])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return dm.read_table(path, **options)

    return read


def assert_clean(table):
    assert table.names == ("city", "pain", "dose", "n")
    assert [column.levels for column in table.columns] == LEVELS
    assert table.codes.tolist() == CODES


ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
VARIANTS = {name: CLEAN.encode(name) for name in ENCODINGS} | {
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Pain study, 2020\n\n" + CLEAN,
    "padded title": "Pain study,,,\n,,,\n" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308"),
    "case": CLEAN.replace("Bern", "bern", 1),
    "floats": CLEAN.replace(",1\n", ",1.0\n", 1),
    "pandas index": FRAME.to_csv(),
    "R row names": FRAME.to_csv(index_label=False),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_match_the_clean_file(read, name):
    assert_clean(read(VARIANTS[name]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "empty"),
        (CLEAN + "Bern,Mild\n", "line 6 has 2 cells"),
        (CLEAN + "Bern,Mild,0.5,1,7\n", "line 6 has 5 cells"),
        (CLEAN + CLEAN, "line 6 repeats the header"),
        (CLEAN + "Total,,4,4\n", "line 6 looks like a total"),
        (CLEAN + "\nSource: a survey,,,\n", "line 7 looks like a total or a note"),
        (CLEAN.replace("None", '"None'), "line 2 opens a quote"),
        ("0,1,1\n1,0,1\n0,1,0\n", "line 1 looks like data"),
        ("a;b\n1,234;x\n2,500;y\n", "'1,234'.*decimal="),
        ("a;b\n1,234;0,5\n987;1,5\n", "'1,234'.*decimal="),
        ("a;b\n1.234;x\n987;y\n", "'1.234'.*decimal="),
        ((CLEAN + "Zürich,Mild,0.5,1\n" * 4).encode() + b"\xfc,,,\n", "line 10 is not valid"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text table"),
    ],
)
def test_ambiguous_or_broken_text_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_ambiguity(read):
    text = "a;b\n1,234;x\n2,500;y\n"
    assert read(text, decimal=",").columns[0].levels == (1.234, 2.5)
    assert read(text, decimal=".").columns[0].levels == (1234, 2500)
    assert read("a;b\n1.234;0,5\n987;1,5\n").columns[0].levels == (987, 1234)
    assert read("a\nда\nнет\n".encode("koi8-r"), encoding="koi8-r").columns[0].levels == (
        "да",
        "нет",
    )
    assert read("a:b\n1:2\n3:4\n", separator=":").names == ("a", "b")
    assert read("a\n1.1\n1.10\n", categorical="a").num_levels == (2,)


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", ["5 µg", "37 °C"]),
        ("cp1252", ["não", "São Paulo"]),
        ("cp1251", ["да", "нет"]),
        ("cp1251", ["мужской", "женский", "Москва"]),
        ("cp1253", ["ναι", "όχι", "Αθήνα"]),
        ("cp932", ["男性", "女性", "はい", "いいえ"]),
        ("gb18030", ["北京", "上海", "对照组", "治疗组"]),
        ("cp949", ["남자", "여자", "예", "아니오"]),
    ],
)
def test_legacy_encodings(read, encoding, words):
    text = "a,b\n" + "".join(f"{words[n % len(words)]},{n % 5}\n" for n in range(20))
    table = read(text.encode(encoding), categorical="a")
    assert set(table.columns[0].levels) == set(words) and encoding in table.notices[0]


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("names", [("а", "б"), ("性别", "一组")])
def test_wide_text_with_no_mark_and_no_latin_start(read, encoding, names):
    table = read((",".join(names) + "\nда,1\nнет,2\n").encode(encoding))
    assert (table.names, table.columns[0].levels) == (names, ("да", "нет"))


def test_commas_in_every_name_and_number_do_not_separate(read):
    table = read("Weight, kg;Height, m\n70,5;1,8\n60,5;1,7\n")
    assert [column.levels for column in table.columns] == [(60.5, 70.5), (1.7, 1.8)]


def test_a_notice_quotes_no_cell_that_may_be_a_subjects(read):
    text = "name,age\n(Jörg),[years]\n" + "".join(f"Müller{n},{n % 3}\n" for n in range(9))
    encoding, header = read(text.encode("cp1252"), index="name").notices
    assert "'ö', 'ü'" in encoding and "line 2" in header
    assert not any(word in encoding + header for word in ("ller", "Jörg"))


def test_guesses_and_omissions_are_noticed(read):
    assert read(CLEAN).notices == ()
    assert "cp1252" in read(VARIANTS["cp1252"]).notices[0]
    assert "Pain study" in read(VARIANTS["title"]).notices[0]
    assert "line 3" in read("a,b\n1,2\n,\n2,1\n").notices[0]
    assert read("a,b\n1,2\nNA,NA\n2,1\n").codes.tolist() == [[0, 1], [-1, -1], [1, 0]]


@pytest.mark.parametrize(
    "text",
    ["Study, 2020\n\na,b\n" + "y,n\nn,y\n" * 5, "Study,\na,b\n1,2\n2,1\n1,\n2,\n1,\n"],
)
def test_titles_as_wide_as_the_rows(read, text):
    table = read(text)
    assert (table.names, table.num_levels) == (("a", "b"), (2, 2))


def test_spaces_separate_only_where_they_must(read):
    assert read("a b\n1 2\n2 1\n").names == ("a", "b")
    assert read("pain score\nvery low\nvery high\n").names == ("pain score",)


def test_names_may_also_be_levels(read):
    text = "a,b\na,b\nb,b\na,a\n"
    with pytest.raises(ValueError, match="If line 1 holds the names, give header=1"):
        read(text)
    assert read(text, header=1).codes.tolist() == [[0, 1], [1, 1], [0, 0]]
    table = read("smoker,sex,arm\n" + "smoker,F,a\nnever,M,b\n" * 4)
    assert (table.names, table.notices) == (("smoker", "sex", "arm"), ())


def test_row_labels_keep_their_zeros(read):
    table = read("id,n,a\n007,1,TRUE\n12,2,false\n", index=["id", "n"])
    assert table.index.tolist() == [("007", 1), ("12", 2)]
    assert table.columns[0].levels == (False, True)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(st.tuples(*[st.sampled_from(["x", "y,z", 'q"', "u;v", "é", None])] * 3), min_size=1),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_written_frames_read_back(rows, separator, encoding):
    frame = pd.DataFrame([("x", "x", "x"), *rows[:15]], columns=["a", "b", "c"])
    data = frame.to_csv(sep=separator, index=False, na_rep="NA").encode(encoding)
    read_back = dm.read_table(io.BytesIO(data)).to_frame()
    assert read_back.astype(object).fillna("").values.tolist() == frame.fillna("").values.tolist()


def test_long_files_are_read_whole(read):
    array = np.random.default_rng(0).integers(3, size=(20_003, 2))
    assert np.array_equal(read(pd.DataFrame(array).to_csv(index=False)).codes, array)


def test_workbooks(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as writer:
        FRAME.to_excel(writer, sheet_name="data", index=False, startrow=2, startcol=1)
        writer.sheets["data"]["A1"] = "Pain study"
        FRAME[["pain", "n"]].to_excel(writer, sheet_name="other", index=False)
    table = dm.read_table(path)
    assert_clean(table)
    assert "sheet=" in table.notices[0]
    assert dm.read_table(path, sheet="other").names == dm.read_table(path, sheet=1).names
    with pytest.raises(ValueError, match="Did you mean 'other'"):
        dm.read_table(path, sheet="othr")


def test_parquet_stata_and_spss(tmp_path):
    import pyreadstat

    FRAME.to_parquet(tmp_path / "t.parquet")
    FRAME.to_stata(tmp_path / "t.dta", write_index=False, version=118)
    pyreadstat.write_sav(FRAME.fillna({"pain": ""}), str(tmp_path / "t.sav"))
    for name in "t.parquet", "t.dta", "t.sav":
        assert_clean(dm.read_table(tmp_path / name))


def test_value_labels_keep_the_order_of_their_codes(tmp_path):
    import pyreadstat

    frame = pd.DataFrame({"grade": [2, 1, 2], "scale": [1, 2, 9]})
    labels = {"grade": {1: "low", 2: "high"}, "scale": {9: "refused"}}
    frame.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    pyreadstat.write_sav(frame, str(tmp_path / "t.sav"), variable_value_labels=labels)
    for name in "t.dta", "t.sav":
        table = dm.read_table(tmp_path / name)
        assert [column.levels for column in table.columns] == [("low", "high"), (1, 2, 9)]
        assert table.codes[:, 0].tolist() == [1, 0, 1]
        assert "9 = refused" in table.notices[0]


@pytest.mark.parametrize("suffix", ["xls", "xlsx", "parquet", "dta", "sav"])
def test_text_is_read_whatever_its_name(tmp_path, suffix):
    (tmp_path / f"t.{suffix}").write_text(CLEAN)
    assert_clean(dm.read_table(tmp_path / f"t.{suffix}"))


def test_absent_files_and_extras(tmp_path, monkeypatch):
    FRAME.to_excel(tmp_path / "cohort.xlsx")
    with pytest.raises(ValueError, match="Did you mean 'cohort.xlsx'"):
        dm.read_table(tmp_path / "cohrt.xlsx")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ValueError, match=r"numpyro-dagmix\[excel\]"):
        dm.read_table(tmp_path / "cohort.xlsx")


@pytest.mark.parametrize(
    ("name", "num_cut"),
    [("cardiotoxicity", 0), ("cardiotoxicity_raw", 10), ("election", 1)]
    + [("legislators", 0), ("nhefs", 0), ("votes", 0)],
)
def test_real_tables_agree_with_pandas(shared, name, num_cut):
    path = shared / "data" / f"{name}.csv"
    dialect = {"sep": ";", "decimal": ","} if name.endswith("raw") else {}
    frame = pd.read_csv(path, na_values="?", **dialect)
    table = dm.read_table(path)
    assert table.names == tuple(frame.columns)
    assert sum(column.cuts is not None for column in table.columns) == num_cut
    for column, codes in zip(table.columns, table.codes.T, strict=True):
        cells = frame[column.name]
        expected = pd.cut(cells, [-np.inf, *column.cuts, np.inf]) if column.cuts else cells
        assert np.array_equal(codes, pd.Categorical(expected).codes)
