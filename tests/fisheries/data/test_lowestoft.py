import numpy as np
import pytest

import ssfilter as sf
from ssfilter.fisheries import read_stock
from ssfilter.fisheries.data import lowestoft
from ssfilter.fisheries.data.lowestoft import read_surveys

TABLE = "Catch in numbers\n1 2\n2001 2003\n1 2\n1\n10.5 20\n11.25 NA\n12 1500\n"
VALUES = [[10.5, 20], [11.25, np.nan], [12, 1500]]
SURVEYS = "Surveys\n102\n1st quarter\n2001 2002\n1 1 0 0.25\n1 2\n2 10 20\n4 10 -1\n"
SURVEYS += "Autumn\n2003 2003\n1 1 0.5 1\n2 2\n1 7\n"


def read_table(file):
    return lowestoft.read_table(file)[0]


def written(tmp_path, content, name="cn.dat"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.replace("\n", "\t\t\r\n").replace(" ", "\t") + "\x1a",
        TABLE.encode("utf-16"),
        TABLE.replace("Catch", "Fångst").encode("cp1252"),
        TABLE.replace(".", ","),
        TABLE.replace(" ", ",").replace("\n", ",,\n"),
        TABLE.replace(" ", ";").replace(".", ","),
        TABLE.replace("\n", "   # a comment\n\n"),
        TABLE.replace("Catch in numbers", ""),
        TABLE.replace("Catch in numbers", "2004"),
        TABLE.replace("Catch in numbers", "# exported\n2004 assessment"),
        TABLE.replace("1500", "1\xa0500"),
        TABLE.replace("12 1500", "12\t1 500"),
        TABLE.replace("10.5 20", "10.5,20"),
        TABLE.replace("Catch in numbers", "2004 assessment"),
        TABLE.replace("2003\n", "2003  first and last year\n").replace("20\n", "20 99\n"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    table = read_table(written(tmp_path, content))
    assert (table.index.tolist(), table.columns.tolist()) == ([2001, 2002, 2003], [1, 2])
    np.testing.assert_array_equal(table, VALUES)


@pytest.mark.parametrize(
    ("body", "expected"),
    [("2\n1 2", [[1, 2]] * 3), ("3\n0.2", [[0.2, 0.2]] * 3), ("5\n1\n2\n3", [[1, 1], [2, 2], [3, 3]])],
)
def test_short_layouts(tmp_path, body, expected):
    assert read_table(written(tmp_path, f"M\n1 5\n2001 2003\n1 2\n{body}")).to_numpy().tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            TABLE.replace("11.25", "11.2S"),
            "line 7: expected the values for 2002, and '11.2S' is not a number",
        ),
        (TABLE.replace(" NA", ""), "line 7: expected 2 numbers"),
        (TABLE.replace("2003", "2004"), "the file ends before the values for 2004"),
        (TABLE.replace("2003", "2002"), "line 8: there are more rows"),
        (TABLE.replace("2001 2003", "2003 2001"), "line 3: expected the first and last year"),
        (TABLE.replace("2003\n1 2\n1", "90002003\n1 2\n3"), "line 3: expected the first and last year"),
        (TABLE.replace("2001 2003", "5000001 5000003"), "line 3: expected the first and last year"),
        (TABLE.replace("\n1\n", "\n4\n"), "line 5: the layout code must be"),
        ("T\n1 2\n2001 2002\n1 2\n1\n1\t2\t3\n4\t\t6\n", "line 7: a cell is empty"),
    ],
)
def test_a_bad_table_is_refused_at_its_line(tmp_path, content, message):
    with pytest.raises(sf.InputError, match=f"cn.dat.*{message}"):
        read_table(written(tmp_path, content))


def test_an_index_is_catch_over_effort(tmp_path):
    (first, second), warnings = read_surveys(written(tmp_path, SURVEYS))
    assert (first.name, first.period, first.index.to_numpy().tolist()) == (
        "1st quarter",
        (0, 0.25),
        [[5, 10], [2.5, -0.25]],
    )
    assert (second.index.loc[2003, 2], warnings) == (7, [])


def test_surveys_keep_distinct_names(tmp_path):
    block = "catch\n2003 2003\n1 1 0.5 1\n2 2\n1 7\n"
    surveys, _ = read_surveys(written(tmp_path, "Surveys\n666\n" + block * 2))
    assert [survey.name for survey in surveys] == ["catch (2)", "catch (3)"]


def test_a_survey_file_cut_short_is_said(tmp_path):
    assert (
        "declares 3 surveys, and holds 2"
        in read_surveys(written(tmp_path, SURVEYS.replace("102", "103")))[1][0]
    )


def test_a_survey_with_a_row_too_many_is_refused(tmp_path):
    with pytest.raises(sf.InputError, match="line 8: expected a survey's name"):
        read_surveys(written(tmp_path, SURVEYS.replace("2001 2002", "2001 2001")))


def test_a_folder_may_use_prefixes_and_capitals_and_a_missing_file_is_named(tmp_path):
    for name in ("COD_cn.dat", "NM.DAT", "mo.dat", "sw.dat", "cw.dat"):
        written(tmp_path, TABLE, name)
    with pytest.raises(sf.InputError, match=r"has no survey\.dat"):
        read_stock(tmp_path)
    written(tmp_path, SURVEYS, "cod_Survey.dat")
    stock = read_stock(tmp_path)
    np.testing.assert_array_equal(stock.natural_mortality, VALUES)
    assert [survey.name for survey in stock.surveys] == ["1st quarter", "Autumn"]


def test_numbers_past_the_last_age_are_said_and_a_column_of_years_is_refused(tmp_path):
    _, warnings = lowestoft.read_table(written(tmp_path, TABLE.replace("1500", "1 500")))
    assert "1 row(s), first at line 8, have more numbers" in warnings[0]
    with pytest.raises(sf.InputError, match="line 6: the rows begin with their years"):
        read_table(written(tmp_path, "T\n1 2\n2001 2002\n1 2\n1\n2001 5 6\n2002 7 8\n"))


def test_row_numbers_are_refused(tmp_path):
    with pytest.raises(sf.InputError, match="line 6: the rows begin with their numbers"):
        read_table(written(tmp_path, "T\n1 2\n2001 2003\n1 2\n1\n1 5 6\n2 7 8\n3 9 9\n"))


def test_a_survey_may_be_named_like_a_comment_and_biomass_needs_one_age_and_no_period(tmp_path):
    text = (
        SURVEYS.replace("Autumn", "#2 eggs")
        .replace("0.5 1\n2 2", "NA NA\n-1")
        .replace("ter\n", "ter # new\n")
    )
    surveys, _ = read_surveys(written(tmp_path, text))
    assert [(survey.name, survey.is_biomass) for survey in surveys] == [
        ("1st quarter", False),
        ("#2 eggs", True),
    ]
