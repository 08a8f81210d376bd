import numpy as np
import pytest

import ssfilter as sf
from ssfilter.io.tables import read_table
from ssfilter.results.coded_warnings import Code

CLEAN = "year,flow\n2001,1.5\n2002,\n2003,-1200.25\n"


def read(tmp_path, content):
    (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / "data.csv")


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\r\r\n", "\n\n", ",,\n")),
        *(CLEAN.replace(",", separator) for separator in ("\t", ";", "|", " , ")),
        *(CLEAN.replace("2002,", f"2002,{word}") for word in ("NA", "n/a", "NaN", "#N/A", "-", '""')),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "   ").replace("2002", "2002 NA"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Flow at Ålesund, by year\n\n".encode("cp1252") + CLEAN.encode(),
        "# from the gauge\n" + CLEAN + "\x1a",
        "# " + CLEAN,
        CLEAN.replace("-1200.25", '"\N{MINUS SIGN}1,200.25"'),
        'year,flow\n2001,"1,5"\n2002,\n2003,"-1.200,25"\n',
        '"","year","flow"\n"1",2001,1.5\n"2",2002,NA\n"3",2003,-1200.25\n',
        '"year" "flow"\n"1" 2001 1.5\n"2" 2002 NA\n"3" 2003 -1200.25\n',
        'year,flow,note\n2001,1.5,"a gauge,\n5 m up"\n2002,,\n2003,-1200.25,\n',
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    frame = read(tmp_path, content)
    assert frame.columns[:2].tolist() == ["year", "flow"]
    np.testing.assert_array_equal(frame[["year", "flow"]], [[2001, 1.5], [2002, np.nan], [2003, -1200.25]])


def test_one_column_may_have_decimal_commas_and_empty_rows(tmp_path):
    frame = read(tmp_path, "flow\n1,5\n\n2,25\n3\n\n")
    np.testing.assert_array_equal(frame.flow, [1.5, np.nan, 2.25, 3])
    assert "first at line 3, are missing" in frame.attrs["warnings"][0]


def test_a_last_column_that_is_mostly_empty_is_kept(tmp_path):
    assert read(tmp_path, "A title\nyear,a,b\n1,2,\n2,3,\n3,4,\n4,5,6\n").columns.tolist() == [
        "year",
        "a",
        "b",
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,flow\n2001,1\n2002,2,5\n2003,3\n", "line 3: the row has 3 values"),
        ("year,flow\n2001,1,5\n2002,2,5\n2003,3,5\n", "line [12]"),
        ("year,flow,flow\n2001,1,2\n", "line 1: two columns are named 'flow'"),
        ("1032,5\n987,25\n", "line 1: the table has no header, so its commas may"),
        ("Flow of the river\n2001,1.5\n2002,2.5\n", "line 1: expected a header"),
        ('year,flow\n2001,"1\n2002,2\n', "line 2: a quotation mark is never closed"),
        (" \n", "is empty"),
        (b"PK\x03\x04", "Save it as xlsx or as CSV"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused(tmp_path, content, message):
    with pytest.raises(sf.InputError, match=f"data.csv.*{message}"):
        read(tmp_path, content)


def test_a_number_with_two_readings_is_refused_only_if_it_is_needed(tmp_path):
    frame = read(tmp_path, 'year,a,b\n2001,"1,234",1\n2002,987,3\n')
    assert sf.loglik(sf.catalog.LocalLevel("b"), frame).loglik < 0
    with pytest.raises(sf.InputError, match="line 2: in column 'a', '1,234' may have a decimal mark"):
        sf.loglik(sf.catalog.LocalLevel("a"), frame)


def test_a_point_among_semicolons_is_queried_unless_another_number_settles_it(tmp_path):
    assert "such as 1.290" in read(tmp_path, "year;n\n1960;740\n1961;1.290\n").attrs["warnings"][0]
    assert read(tmp_path, "year;n\n1960;740,5\n1961;1.290\n").n.tolist() == [740.5, 1290]


def test_a_spreadsheets_error_is_no_comment(tmp_path):
    assert read(tmp_path, "n\n1\n#DIV/0!\n# checked\n3\n").n.tolist() == [1, "#DIV/0!", 3]


@pytest.mark.parametrize(
    ("content", "code"),
    [
        ("A title\n" + CLEAN, Code.READING_ASSUMED),
        ("year;n\n1960;740\n1961;1.290\n", Code.READING_ASSUMED),
        ("n\n1\n\n3\n", Code.DATA_MISSING),
        ("year,n\n1,2\n2\n3,4\n", Code.DATA_MISSING),
        ("site,n\nNorth,1\nnorth,2\n", Code.DATA_DOUBTFUL),
    ],
)
def test_a_warning_about_the_file_has_its_code(tmp_path, content, code):
    assert [warning.code for warning in read(tmp_path, content).attrs["warnings"]] == [code]


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("1032\n987.5\n-7\n", ["y"]),
        ("1032\n987,5\n-7\n", ["y"]),
        ("# from the gauge\n2001,1032\n2002,987.5\n2003,-7\n", ["year", "y"]),
        ("2001 1032\n2002 987,5\n2003 -7\n", ["year", "y"]),
        ("1;1032\n2;987,5\n3;-7\n", ["time", "y"]),
        ("Jan-01\t1032\nFeb-01\t987.5\nMar-01\t-7\n", ["time", "y"]),
        ("Q1 2001,1032\nQ2 2001,987.5\nQ3 2001,-7\n", ["time", "y"]),
        ("north,2001,1032\nnorth,2002,987.5\nsouth,2001,-7\n", ["column1", "year", "y"]),
        ("2001-01-01,1032,A\n2001-01-02,987.5,B\n2001-01-03,-7,C\n", ["time", "y", "column3"]),
        ("2001,1032,A\n2002,987.5,B\n2003,-7,C\n", ["year", "y", "column3"]),
    ],
)
def test_a_table_without_a_header_loses_no_row(tmp_path, content, names):
    frame = read(tmp_path, content)
    assert frame.columns.tolist() == names
    assert frame.y.tolist() == [1032, 987.5, -7]
    assert "has no header" in frame.attrs["warnings"][0]


@pytest.mark.parametrize("words", [("TRUE", "FALSE"), ("True", "False"), ("T", "F")])
def test_logical_values_are_numbers(tmp_path, words):
    frame = read(tmp_path, "wet,sex,n\n{},F,1\n{},F,2\nNA,F,3\n".format(*words))
    np.testing.assert_array_equal(frame.wet, [1, 0, np.nan])
    assert frame.sex.tolist() == ["F"] * 3


LABELS = [
    ["1.1", "1.10"],
    ["01", "1"],
    ["007", "012"],
    ["12345678901234567890", "12345678901234567891"],
    ["none", "NA"],
    ["NA", "ZA"],
]


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("by_year", [False, True])
def test_the_labels_of_groups_stay_text(tmp_path, labels, by_year):
    rows = sorted((year * by_year, at, year) for at in range(2) for year in (2001, 2002, 2003))
    frame = read(tmp_path, "site,year,y\n" + "".join(f"{labels[at]},{year},1.5\n" for _, at, year in rows))
    assert frame.site.unique().tolist() == labels


def test_measurements_stay_numbers_however_they_are_typed(tmp_path):
    frame = read(tmp_path, "year,a,b,c\n1,2,1.5,NA\n2,2,1.50,NA\n3,2.0,0032,08\n4,2.0,7,08\n")
    assert set(frame.dtypes) == {np.dtype(float)}


def test_labels_that_were_merged_as_numbers_are_refused_with_advice_that_works(tmp_path):
    frame = read(tmp_path, "site,year,y\n1.1,1,5\n1.1,2,6\n1.10,3,7\n")
    with pytest.raises(sf.InputError, match=r"line 4.*1.10 was read as .* 1.1.*labels=\['site'\]"):
        sf.loglik(sf.catalog.LocalLevel(), frame.set_index(["site", "year"]))
    assert read_table(tmp_path / "data.csv", labels=["site"]).site.tolist() == ["1.1", "1.1", "1.10"]


@pytest.mark.parametrize("separator", [",", "\t", " ", "|", ";"])
def test_thousands_points_are_noticed_whatever_the_separator(tmp_path, separator):
    content = "year,n,effort\n1,1.032,0.5\n2,987,1\n3,1.007,1\n".replace(",", separator)
    assert "column 'n', in numbers such as 1.032" in read(tmp_path, content).attrs["warnings"][0]
    decimals = "year,n\n1,1.032\n2,0.987\n3,1\n".replace(",", separator)
    assert not read(tmp_path, decimals).attrs["warnings"]


def test_codes_are_read_as_missing_if_asked(tmp_path):
    (file := tmp_path / "data.csv").write_text("time;y\n-9;-999,0\n1;n.d.\n2;-9\n3;-9,5\n")
    frame = read_table(file, missing=[-999, "N.D.", "-9", 77])
    np.testing.assert_array_equal(frame, [[-9, np.nan], [1, np.nan], [2, np.nan], [3, -9.5]])
    assert ["no value is 77" in warning for warning in frame.attrs["warnings"]] == [True]


def test_a_coded_time_does_not_choose_the_decimal_mark(tmp_path):
    frame = read(tmp_path, "date;y\n2001.11;1,5\n2001.12;2\n2002.01;3\n")
    assert frame.y.tolist() == [1.5, 2, 3]
    assert len(sf.fit(sf.catalog.LocalLevel(), frame, fix={"level_sd": 1}).states["level"]) == 3


def test_rs_row_numbers_are_not_the_time_beside_months(tmp_path):
    frame = read(tmp_path, '"","month","y"\n"1","Jan 2001",5\n"2","Feb 2001",6\n"3","Apr 2001",8\n')
    assert "skip 1 step" in sf.loglik(sf.catalog.LocalLevel(), frame).warnings[0]
    frame = read(tmp_path, '"","week","y"\n"1",1,5\n"2",2,6\n"3",4,8\n')
    assert "skip 1 step" in sf.loglik(sf.catalog.LocalLevel(), frame).warnings[0]
    frame = read(tmp_path, '"","Jahr","y"\n"1",2001,5\n"2",2002,6\n"3",2004,8\n')
    assert "'Jahr' looks like time" in sf.loglik(sf.catalog.LocalLevel(), frame).warnings[0]


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("notes", ["Source: the weir\n", "\nQuelle: Amt 3,\n* 2003 is provisional,\n"])
def test_notes_below_a_table_are_left_out_and_said(tmp_path, separator, notes):
    frame = read(tmp_path, (CLEAN + notes).replace(",", separator))
    np.testing.assert_array_equal(frame, [[2001, 1.5], [2002, np.nan], [2003, -1200.25]])
    (warning,) = frame.attrs["warnings"]
    assert "below the table were taken as notes" in warning


@pytest.mark.parametrize(
    "content",
    [
        "site,y\nnorth bank,1\nsouth bank,2\neast bank,\n",
        "month,y\nJan 2001,1\nFeb 2001,2\nMar 2001,\n",
        "year,y\n2001,1\n2002,2\nall years,3\n",
        "y\n1\n2\nnot taken\n",
    ],
)
def test_a_last_row_that_may_be_data_is_no_note(tmp_path, content):
    assert len(read(tmp_path, content)) == 3
