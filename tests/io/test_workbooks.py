import datetime

import numpy as np
import openpyxl
import pytest

import ssfilter as sf
from ssfilter.results.coded_warnings import Code


def workbook(tmp_path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "data.xlsx")
    return tmp_path / "data.xlsx"


def test_a_sheet_with_a_title_a_margin_and_numbers_as_text_reads_as_a_clean_one(tmp_path):
    rows = [
        ["Counts, 2001 on"],
        [],
        [" Year ", "count"],
        [2001, 1.234],
        [],
        [2002, "2,5"],
        ["2003", "n/a"],
        [2004],
    ]
    frame = sf.read_table(workbook(tmp_path, Data=[[None, *row] for row in rows]))
    assert frame.columns.tolist() == ["Year", "count"]
    np.testing.assert_array_equal(frame, [[2001, 1.234], [2002, 2.5], [2003, np.nan], [2004, np.nan]])


def test_dates_are_times(tmp_path):
    rows = [["date", "y"], *([datetime.date(2024, month, 1), month**2] for month in (1, 2, 4, 5))]
    fit = sf.loglik(sf.catalog.LocalLevel("y"), sf.read_table(workbook(tmp_path, Data=rows)))
    assert "skip 1 step(s), first at date 2024-03-01" in fit.warnings[0]


def test_the_first_sheet_with_a_table_is_read_unless_one_is_named(tmp_path):
    file = workbook(tmp_path, Notes=[["About these data"]], A=[["y"], [1], [2]], B=[["y"], [3], [4]])
    assert sf.read_table(file).y.tolist() == [1, 2]
    assert "sheet 'A' was read, and not 'Notes' or 'B'" in sf.read_table(file).attrs["warnings"][0]
    assert sf.read_table(file).attrs["warnings"][0].code is Code.READING_ASSUMED
    assert sf.read_table(file, sheet="b").y.tolist() == [3, 4]
    with pytest.raises(sf.InputError, match="no sheet 'C'"):
        sf.read_table(file, sheet="C")


@pytest.mark.parametrize("cell", ["=B2*2", "1,234", "#DIV/0!"])
def test_a_cell_without_one_clear_value_is_refused_at_its_row(tmp_path, cell):
    frame = sf.read_table(workbook(tmp_path, Data=[["year", "y"], [2001, 1.5], [2002, cell], [2003, 2]]))
    with pytest.raises(sf.InputError, match=r"sheet 'Data', line 3, year 2002: .* is not a number"):
        sf.loglik(sf.catalog.LocalLevel("y"), frame)


def test_a_damaged_workbook_is_refused(tmp_path):
    file = workbook(tmp_path, Data=[["y"], [1]])
    file.write_bytes(file.read_bytes()[:2000])
    with pytest.raises(sf.InputError, match="cannot be read as an xlsx workbook"):
        sf.read_table(file)
