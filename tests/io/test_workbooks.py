import datetime
import re
import zipfile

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


@pytest.mark.parametrize(
    ("cell", "cause"),
    [("=B2*2", "no saved value"), ("1,234", "may have a decimal mark"), ("#DIV/0!", "is not a number")],
)
def test_a_cell_without_one_clear_value_is_refused_at_its_row(tmp_path, cell, cause):
    frame = sf.read_table(workbook(tmp_path, Data=[["year", "y"], [2001, 1.5], [2002, cell], [2003, 2]]))
    with pytest.raises(sf.InputError, match=f"sheet 'Data', line 3.*{cause}"):
        sf.loglik(sf.catalog.LocalLevel("y"), frame)


def test_a_damaged_workbook_is_refused(tmp_path):
    file = workbook(tmp_path, Data=[["y"], [1]])
    file.write_bytes(file.read_bytes()[:2000])
    with pytest.raises(sf.InputError, match="cannot be read as an xlsx workbook"):
        sf.read_table(file)


def test_a_sheet_of_notes_with_dates_in_it_is_passed_over(tmp_path):
    notes = [["Exported from the database"], ["on 2024-01-31 by hand"], ["checked 2 times over"]]
    assert sf.read_table(workbook(tmp_path, Notes=notes, Data=[["y"], [1], [2]])).y.tolist() == [1, 2]


def with_saved_values(file, values, awaits_calculation):
    """The workbook as a program leaves it that saves these values for its formulas."""
    with zipfile.ZipFile(file) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    saved, sheet = iter(values), "xl/worksheets/sheet1.xml"
    parts[sheet] = re.sub(r"</f><v ?/>|</f><v></v>", lambda _: f"</f><v>{next(saved)}</v>", parts[sheet])
    if not awaits_calculation:
        parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace('fullCalcOnLoad="1"', "")
    with zipfile.ZipFile(file, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return file


FORMULAS = [["year", "y", "z"], [2001, 5, 1], [2002, "=B2+1", 2], [2003, "=B2-5", 4]]


def test_zeros_that_stand_for_formulas_are_refused_where_they_are_needed(tmp_path):
    frame = sf.read_table(with_saved_values(workbook(tmp_path, Data=FORMULAS), [0, 0], True))
    assert sf.loglik(sf.catalog.LocalLevel("z"), frame).loglik < 0
    with pytest.raises(sf.InputError, match=r"line 3: in column 'y'.*never calculated"):
        sf.loglik(sf.catalog.LocalLevel("y"), frame)


@pytest.mark.parametrize("awaits_calculation", [True, False])
def test_a_calculated_formula_may_give_zero(tmp_path, awaits_calculation):
    frame = sf.read_table(with_saved_values(workbook(tmp_path, Data=FORMULAS), [6, 0], awaits_calculation))
    assert frame.y.tolist() == [5, 6, 0]
    assert not frame.attrs["warnings"]


def test_formulas_that_all_give_zero_are_doubted_even_without_the_flag(tmp_path):
    frame = sf.read_table(with_saved_values(workbook(tmp_path, Data=FORMULAS), [0, 0], False))
    assert "never calculated" in frame.attrs["warnings"][0]


def test_a_merged_label_holds_for_its_rows_and_a_merged_number_is_named(tmp_path):
    rows = [
        ["Counts"],
        ["site", "year", "y"],
        ["a", 1, 5],
        [None, 2, 6],
        [None, 3],
        ["b", 1, 7],
        [None, 2, 8],
    ]
    book = openpyxl.load_workbook(file := workbook(tmp_path, Data=rows))
    for cells in ("A1:C1", "A3:A5", "A6:A7", "C4:C5"):
        book.active.merge_cells(cells)
    book.save(file)
    frame = sf.read_table(file)
    assert frame.site.tolist() == list("aaabb")
    np.testing.assert_array_equal(frame.y, [5, 6, np.nan, 7, 8])
    assert re.search("'y' has 1 range.* merged cells, first C4:C5.*missing", frame.attrs["warnings"][-1])


def test_labels_typed_as_text_stay_text(tmp_path):
    rows = [[site, year, 1.234, year > 1] for site in ("1.1", "1.10", "01", 1) for year in (1, 2)]
    frame = sf.read_table(workbook(tmp_path, Data=[["site", "year", "y", "wet"], *rows]))
    assert frame.site.unique().tolist() == ["1.1", "1.10", "01", "1"]
    assert frame.y.eq(1.234).all() and frame.wet.tolist() == [0, 1] * 4
    assert not frame.attrs["warnings"]
