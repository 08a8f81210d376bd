"""The files of tags and of several catch fleets."""

import pandas as pd
import pytest
from simulated_parts import simulated

import ssfilter as sf
from ssfilter.fisheries import StockModel, demo_stock, read_stock, stock_table, write_stock

HEADER = "ReleaseY RecaptureY Yearclass Nscan R r Type\n1990 1992 1986 1000 100 2 1\n"


@pytest.fixture
def folder(tmp_path):
    write_stock(demo_stock(), tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1995 1994 1990 1000 100 2 1", "the recapture in 1994 is before the release in 1995"),
        ("1995 1996 1997 1000 100 2 1", "the year class 1997 cannot have been released in 1995"),
        ("1895 1896 1890 1000 100 2 1", "the release in 1895 is outside the stock's years"),
        ("1995 1996 1990 -5 100 0 1", r"the number scanned is negative \(-5\)"),
        ("1995 1996 1990 1000 100 2.5 1", "2.5 recaptured is not a whole number"),
        ("1995 1996 1990 1000 100 101 1", r"more were recaptured \(101\) than released \(100\)"),
        ("1995 1996 1990 0 100 1 1", r"more were recaptured \(1\) than scanned"),
        ("1995 1996 1990 1000 NA 1 1", "released is missing"),
        ("1995 1996 1990 1000 many 1 1", "many"),
        ("1990 1992 1986 1000 100 2 1", "an earlier row is the same"),
    ],
)
def test_a_tag_row_that_cannot_be_is_refused_at_its_line(folder, row, message):
    (folder / "tag.dat").write_text(f"{HEADER}{row}\n")
    with pytest.raises(sf.InputError, match=f"tag.dat, line 3.*{message}"):
        read_stock(folder)


def test_tag_rows_that_the_model_cannot_use_are_named(folder):
    (folder / "tag.dat").write_text(f"{HEADER}1995 1996 1995 1000 100 2 1\n1995 1996 1990 0 100 0 1\n")
    said = " ".join(StockModel(read_stock(folder)).data.attrs["warnings"])
    assert "1 row(s) of tags are of fish younger than the model's first age" in said and "line 3" in said
    assert "1 row(s) of tags have no fish released or scanned" in said and "line 4" in said


def test_two_releases_of_one_year_class_both_count(folder):
    (folder / "tag.dat").write_text(f"{HEADER}1990 1992 1986 900 50 3 1\n")
    model = StockModel(read_stock(folder))
    assert model.data.filter(like="recaptured").sum().tolist() == [2, 3]
    assert any("taken as other fish" in x and "line 3" in x for x in model.data.attrs["warnings"])


def with_everything():
    return simulated(0, ["two_fleets"], ["sum_of_fleets", "cvs", "tags", "components", "indices"]).stock()


def test_a_stock_with_fleets_weights_and_tags_survives_as_a_folder_and_as_a_table(tmp_path):
    stock = with_everything()
    write_stock(stock, tmp_path / "folder")
    stock_table(stock).to_csv(tmp_path / "table.csv", index=False)
    for again in (
        StockModel(read_stock(tmp_path / "folder")),
        StockModel(read_stock(tmp_path / "table.csv"), stock.config),
    ):
        assert [fleet.name for fleet in again.stock.fleets] == ["trawl", "nets"]
        pd.testing.assert_frame_equal(again.data, StockModel(stock).data, rtol=1e-8)


def test_a_fleets_weights_without_its_catch_are_refused(tmp_path):
    write_stock(with_everything(), tmp_path)
    (tmp_path / "cw_00002.dat").rename(tmp_path / "cw_00003.dat")
    with pytest.raises(sf.InputError, match=r"cw_00003.dat is of a fleet that has no file of its catch"):
        read_stock(tmp_path)
