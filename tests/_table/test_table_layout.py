"""Where a table starts and ends. Every table here is simulated."""

import csv
import io
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sheets import write_sheet

import numpyro_dagmix as dm

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")

HEADER = "sex,age,dose,cured\n"
BODY = "".join(
    f"{'FM'[n % 2]},{30 + 10 * (n % 3)},{5 + 5 * (n % 4)},{['no', 'yes'][n % 5 > 1]}\n"
    for n in range(24)
)


def read(text, **options):
    return dm.read_table(io.StringIO(text), **options)


def assert_same(table, clean):
    assert table.columns == clean.columns
    np.testing.assert_array_equal(table.codes, clean.codes)


@pytest.mark.parametrize(
    "extra",
    [
        ",years,mg,\n",
        ",years,,\n",
        "-,(years),[mg/day],-\n",
        "NA,yrs,mg/kg,NA\n",
        ",Jahre,Tabletten,\n",
        "Sex of patient,Age at entry,Daily dose,Was cured\n",
        "Gender,How old are you?,Amount,Outcome\n",
        "text,integer,integer,text\n,years,mg,\n",
        "-,years,mg,\ntext,int,int,text\n",
        "factor,integer,integer,factor\n",
        "---,---,----,-----\n",
        ",-,-,\n",
        '"You are:","Years\nof life",Pills,I feel well\n' + '"{""Id"":""q""}",' * 3 + "{}\n",
    ],
)
@pytest.mark.parametrize("header", ["auto", 1])
def test_further_header_lines_are_not_subjects(extra, header):
    table = read(HEADER + extra + BODY, header=header)
    assert_same(table, read(HEADER + BODY))
    assert len(table.notices) == 1 and "line 2" in table.notices[0]


@pytest.mark.parametrize(
    ("header", "line", "body"),
    [
        ("a,b\n", "Gender,Outcome\n", "F,no\nM,yes\n" * 5),
        (HEADER, "F=Frau M=Mann,Alter,Dosis,Geheilt\n", BODY),
        (HEADER, "Płeć,Wiek,Dawka,Ból\n", BODY),
        (HEADER, "X,ninety,,maybe\n", BODY),
        (HEADER, ",x,x,\n", BODY),
    ],
)
def test_a_second_line_in_doubt_is_refused_and_an_option_settles_it(header, line, body):
    with pytest.raises(ValueError, match=r"line 2 .* unlike.*=\[1, 2\].*header=2 .*=\[1, 1\]"):
        read(header + line + body)
    assert_same(read(header + line + body, header=[1, 2]), read(header + body))
    assert len(read(header + line + body, header=[1, 1]).codes) == body.count("\n") + 1


def test_the_user_may_keep_a_line_of_units():
    assert len(read(HEADER + ",years,mg,\n" + BODY, header=[1]).codes) == 25


def test_a_line_of_single_dashes_belongs_to_the_header():
    head, _, body = SCORES.partition("\n")
    assert_same(read(f"{head}\n,-,-\n{body}", index="id"), read(SCORES, index="id"))


@pytest.mark.parametrize(
    "notes",
    [
        "Audit,,,\nTyped,by,day,staff\nnot final,,,\n",
        "Trial,Leeds,Ward,North\n",
    ],
)
def test_a_note_that_spans_the_table_is_not_taken_for_the_names(notes):
    line = notes.count("\n") + 1
    with pytest.raises(ValueError, match=f"line {line} .* unlike.*header={line} if it holds"):
        read(notes + HEADER + BODY)
    assert_same(read(notes + HEADER + BODY, header=line), read(HEADER + BODY))


def test_two_levels_of_names_from_pandas():
    names = pd.MultiIndex.from_product([["before", "after"], ["pain", "mood"]])
    frame = pd.DataFrame(np.eye(4, dtype=int).repeat(3, 0), columns=names).rename_axis("id")
    table = read(frame.to_csv(), index="id")
    assert table.names[-1] == "after: mood" and table.codes.tolist() == frame.values.tolist()


RARE = [
    "Other,,,unknown\n",
    "Other sex,unknown,refused,not cured\n",
    ",>90,<1,\n",
    "X,40,13.5,\n",
    ",.a,.b,\n",
    ",#NULL!,#NULL!,\n",
    ",weiß nicht,keine,\n",
]
# No cell of these is like any other in its column, so in the last place they could be notes.
ALONE = ["X,97,80,partly\n", "Intersex,,,\n", ",,200,\n", "X,ninety,,maybe\n", ",x,x,\n"]


@pytest.mark.parametrize(
    ("subject", "place"),
    [*product(RARE, [0, 1, 24]), *product(ALONE, [1, 23]), *product(ALONE[:3], [0])],
)
def test_a_subject_with_rare_values_is_kept(subject, place):
    lines = BODY.splitlines(True)
    table = read(HEADER + "".join([*lines[:place], subject, *lines[place:]]))
    assert (table.names, len(table.codes)) == (("sex", "age", "dose", "cured"), 25)


@pytest.mark.parametrize("subject", ALONE)
def test_a_last_row_like_no_other_is_refused_with_a_way_to_keep_it(subject):
    with pytest.raises(ValueError, match=r"line 26 looks like a total or a note.*=\[1, 1\]"):
        read(HEADER + BODY + subject)
    assert len(read(HEADER + subject + BODY, header=[1, 1]).codes) == 25


LEVELS = [
    ["F", "M", "X"],
    ["Total", "Mean", "Partial"],
    [0, 1, 2, 7],
    [0.5, 1.5, 40],
    ["1-4", "5+"],
]


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 2**32), st.integers(2, 40), st.integers(2, 5))
def test_no_subject_of_a_clean_table_is_lost(seed, rows, width):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"arm": rng.choice(["drug", "placebo"], rows)})
    for place in range(width):
        levels = [*LEVELS[rng.integers(len(LEVELS))], None]
        shares = rng.dirichlet(np.full(len(levels), 0.4))
        frame[f"item_{'abcde'[place]}"] = [levels[0], *rng.choice(levels, rows - 1, p=shares)]
    table = read(frame.sample(frac=1, random_state=rng).to_csv(index=False))
    assert (table.names, len(table.codes)) == (tuple(frame.columns), rows)


@pytest.mark.parametrize(
    "notes",
    [
        "Site:,Leeds,Ward:,North\n",
        "Exported,2024-03-01,by,Ann\n",
        "Kept,by,the,clinic\nTyped,by,day,staff\n\n",
        "Kept,by,the,clinic\n\n",
        "Wards A, B, C, D, E\n",
        "# one, two, three, four\n# five\n",
        "Subjects,24,,\nSites,2,,\n,,,\n",
    ],
)
def test_notes_above_the_header(notes):
    table, line = read(notes + HEADER + BODY), notes.count("\n") + 1
    assert_same(table, read(HEADER + BODY))
    assert f"Line {line} was read as the header" in table.notices[0]
    given = read(notes + HEADER + BODY, header=line)
    assert (given.columns, given.notices) == (table.columns, ())


@pytest.mark.parametrize(
    "notes", ["Audit, 2020\n", "Audit, Leeds\nDraft\n\n", "Site:,Leeds\nExported:,2024-03-01\n"]
)
@pytest.mark.parametrize(
    "text", ["age,days\n" + "30,1\n41,2\n" * 9, "sex,arm\n" + "F,a\nM,b\nF,b\nM,a\nF,a\n"]
)
def test_notes_above_a_table_of_two_columns(notes, text):
    assert_same(read(notes + text), read(text))


def test_a_header_counted_from_zero_is_refused():
    with pytest.raises(ValueError, match="counts lines from 1.*Give header=2"):
        read("Audit,,,\n" + HEADER + BODY, header=1)
    assert_same(read(HEADER + BODY, header=0), read(HEADER + BODY))


@pytest.mark.parametrize("header", [-1, 1.5, "first", True, [], [3, 2], [0, 1], 99])
def test_a_bad_header_is_named(header):
    with pytest.raises(ValueError, match="header="):
        read(HEADER + BODY, header=header)


@pytest.mark.parametrize(
    "text",
    [
        BODY,
        "1,2,3\n" + "2,1,1\n1,2,3\n" * 4,
        "oak,tall,x\n" + "elm,tall,x\noak,low,y\n" * 4,
        "oak,y,y\n" + "elm,n,y\noak,y,?\n" * 4,
        "".join(f"{100 + n},{50 + 7 * n % 23},{'FM'[n % 2]}\n" for n in range(15)),
    ],
)
def test_a_file_with_no_header(text):
    with pytest.raises(ValueError, match="seems to be no header.*header=None"):
        read(text)
    table = read(text, header=None)
    assert (len(table.codes), table.names[:3]) == (text.count("\n"), ("0", "1", "2"))


def test_names_that_are_numbers_or_levels():
    assert read("site,2019,2020\n" + "a,1,2\nb,2,1\n" * 4).notices == ()
    assert read("1,2,3\n" + "0,1,0\n1,0,1\n" * 4).notices == ()
    assert "header=None" in read("0,1\n" + "1,1\n0,0\n" * 4).notices[0]
    with pytest.raises(ValueError, match="no header"):
        read("".join(f"P{n},{'FM'[n % 2]},{'ab'[n % 3 > 0]}\n" for n in range(30)))


@pytest.mark.parametrize("last", [True, False])
@pytest.mark.parametrize("marks", [["Tea", "Milk", "Soda"], [1, 2, 3]])
def test_tick_boxes_under_one_question(last, marks):
    lines = [["ID", "Age group", "You drink", "", ""], ["", "Response", "Tea", "Milk", "Soda"]]
    ticks = [[n % 2 == 0, n % 3 == 0, False] for n in range(12)]
    for n, row in enumerate(ticks):
        boxes = [mark if on else "" for mark, on in zip(marks, row, strict=True)]
        lines.append([700 + n, ["old", "young"][n % 2], *boxes])
    order = [0, 1, 2, 3, 4] if last else [0, 2, 3, 4, 1]
    text = "".join(",".join(str(line[c]) for c in order) + "\n" for line in lines)
    frame = read(text, index="ID").to_frame()
    assert frame["Age group"].cat.categories.tolist() == ["old", "young"]
    boxes = frame[["You drink: Tea", "You drink: Milk", "You drink: Soda"]]
    assert boxes.values.tolist() == np.where(ticks, "yes", "no").tolist()


@pytest.mark.parametrize("upper", [",Before,,After,", "arm,Before,Before,After,After"])
def test_group_names_tell_repeated_names_apart(upper):
    table = read(upper + "\narm,pain,mood,pain,mood\n" + "a,1,2,2,1\nb,2,1,1,2\n" * 6)
    assert table.names == ("arm", "Before: pain", "Before: mood", "After: pain", "After: mood")
    assert len(table.codes) == 12


def test_repeated_names_are_numbered():
    text = "done,x,done,done (1)\n" + "y,1,n,a\nn,2,y,b\n" * 3
    table = read(text)
    assert table.names == ("done (2)", "x", "done (3)", "done (1)")
    assert len(table.notices) == 1 and "numbered" in table.notices[0]
    without = read(text, exclude="done")
    assert (without.names, without.notices) == (("x", "done (1)"), ())


SCORES = pd.DataFrame(
    {"id": [f"S{n}" for n in range(20)], "arm": [0, 1] * 10, "score": [3, 5, 9, 4, 6] * 4}
).to_csv(index=False)


@pytest.mark.parametrize(
    "summary",
    [
        ",10,108\n",
        "Gesamt,10,108\n",
        "Summe,9,111\n",
        "合計,10,108\n",
        "Moyenne,0.5,5.4\n",
        "N,20,20\n",
        "Source:,registry,\n",
        "\nScores are,provisional,\n",
        ",50%,\n",
        "Treated,10 (50%),\n",
        "\nMean,0.50,5.40\nSD,0.51,2.11\nMedian,0,5\n",
    ],
)
def test_summary_rows_are_refused_whatever_their_label(summary):
    with pytest.raises(ValueError, match=f"line {22 + summary.startswith(chr(10))} looks like a"):
        read(SCORES + summary, index="id")


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (SCORES.replace("\n", "\nInsgesamt,10,108\n", 1), 2),
        ("id,a,b\n" + "".join(f"S{n},{n},{n % 3}\n" for n in range(11)) + "Mediana,5,1\n", 13),
        ("a,b\n" + "F,no\nM,yes\n" * 8 + "8,8\n", 18),
        (SCORES + "Median,1,5\n", 22),
        ("arm,kg\n" + "a,60.5\nb,71\na,80.3\n" * 4 + "Mittel,70.6\n", 14),
        ("item,cost\n" + "tea,$12\nmilk,$7\n" * 4 + "Total,$76\n", 10),
    ],
)
def test_a_likely_summary_is_refused(text, line):
    with pytest.raises(ValueError, match=f"line {line} looks like a total"):
        read(text)


def test_summaries_with_no_label_or_no_proof():
    with pytest.raises(ValueError, match="line 22 looks like a total"):
        read("a,b\n" + "0,1\n1,1\n" * 10 + "10,20\n")
    with pytest.raises(ValueError, match="line 4 looks like a total"):
        read("a,n\n" + "x,1\ny,2\nSubtotal,3\n" * 2)
    assert "sum up others" in read("a,n\n" + "x,1\ny,2\nSubtotal,3\n" * 6).notices[0]
    assert read(SCORES + "S20,1,6\n", index="id").notices == ()


@pytest.mark.parametrize(
    "text",
    [
        '"a" "b c"\n"1" "x, y" 1\n"2" "say \\"z\\"" 2\n"3" "x, y" NA\n',
        '"a" "b c"\n"x, y" 1\n"say \\"z\\"" 2\n"x, y" NA\n',
        '"a"\t"b c"\n"Ann"\t"x, y"\t1\n"Bo"\t"say ""z"""\t2\n"Cy"\t"x, y"\tNA\n',
    ],
)
def test_r_write_table(text):
    table = read(text)
    assert (table.names, table.columns[0].levels) == (("a", "b c"), ('say "z"', "x, y"))
    assert table.codes.tolist() == [[1, 0], [0, 1], [1, -1]]


def test_r_write_table_without_quotes_or_with_one_column():
    assert read("a b\n1 x 1\n2 y 2\n3 x 2\n").codes.tolist() == [[0, 0], [1, 1], [0, 1]]
    assert read('"a"\n"1" "x"\n"2" "y"\n"3" "x"\n').codes.tolist() == [[0], [1], [0]]


@pytest.mark.parametrize("ending", ["xlsx", "xls", "ods"])
def test_merged_cells_take_their_value(tmp_path, ending):
    rows = list(csv.reader(["Trial,,", "arm,a,b", "drug,y,n", ",n,y", ",skip,", "none,y,n", ",,y"]))
    merged = [(0, 0, 0, 2), (2, 4, 0, 0), (4, 4, 1, 2), (5, 6, 0, 0)]
    frame = dm.read_table(write_sheet(tmp_path / f"t.{ending}", rows, merged)).to_frame()
    assert frame["arm"].tolist() == ["drug"] * 3 + ["none"] * 2
    assert frame["b"].tolist() == ["n", "y", "skip", "n", "y"]
    assert frame["a"].isna().tolist() == [False] * 4 + [True]


@pytest.mark.parametrize("ending", ["csv", "xlsx", "xls", "ods"])
@pytest.mark.parametrize("title", [0, 2])
def test_rows_keep_their_numbers_when_an_empty_one_is_left_out(tmp_path, ending, title):
    rows = list(csv.reader((HEADER + BODY).splitlines()))
    rows[9][0] = "two\nlines"
    for place in 1, 5, 6, 20:
        rows.insert(place, [""] * 4)
    rows[:0] = [["Audit", "", "", ""], [""] * 4][:title]
    path = tmp_path / f"t.{ending}"
    if ending == "csv":
        text = pd.DataFrame(rows).to_csv(header=False, index=False)
        path.write_text(text.replace("\nM,50", "\n\nM,50"))  # a bare line end is no row
        frame = pd.read_csv(path, skiprows=title)
    else:
        frame = pd.read_excel(write_sheet(path, rows), engine="calamine", skiprows=title)
    table = dm.read_table(path)
    assert table.index.tolist() == [n for n in range(28) if n not in (0, 4, 5, 19)]
    joined = table.to_frame().join(frame, rsuffix=" in the file")
    assert joined["dose"].tolist() == joined["dose in the file"].tolist()


SURVEYS = {
    "names, questions and identifiers": [
        ["StartDate", "Progress", "ResponseId", "Q1", "Q2", "Q3"],
        ["Start Date", "Progress", "Response ID", "Not working", "I feel well", "Comments"],
        [f'{{"ImportId":"{name}"}}' for name in "abcdef"],
    ],
    "names and questions": [
        ["V1", "V2", "V3", "Q1", "Q2", "Q3"],
        ["StartDate", "Progress", "ResponseID", "Do you work?", "I feel well", "Comments"],
    ],
    "a question over its items": [
        ["Start Date", "Progress", "Respondent ID", "Say whether", "", "Comments"],
        ["", "", "", "you work", "you feel well", "Open-Ended Response"],
    ],
}


@pytest.mark.parametrize("num_rows", [6, 60])
@pytest.mark.parametrize("answers", [["Agree", "Disagree"], [1, 2]])
@pytest.mark.parametrize("name", SURVEYS)
def test_survey_exports(name, answers, num_rows):
    rows = [
        [f"2024-03-{1 + n % 28:02} 10:00", 100, f"R_{7919 * (n + 1):x}"]
        + [answers[n % 2], answers[n % 3 > 0], "Thank you" * (n == 4)]
        for n in range(num_rows)
    ]
    text = pd.DataFrame([*SURVEYS[name], *rows]).to_csv(header=False, index=False)
    spanned = ["Say whether: you work", "Say whether: you feel well"]
    table = read(text, columns=["Q1", "Q2"] if "Q1" in text else spanned)
    assert table.to_frame().values.tolist() == [row[3:5] for row in rows]
