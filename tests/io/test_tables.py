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
        ("2001,1.5\n2002,2.5\n", "line 1: expected a header"),
        ("2001,15\n2002,25\n", "line 1: expected a header"),
        ("2001,NA\n2002,2.5\n2003,2.5\n", "line 1: expected a header"),
        ("2001-01-01,1.5\n2001-01-02,2.5\n", "line 1: expected a header"),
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
