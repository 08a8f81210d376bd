"""Folders as FLR and SAM's users leave them: the right files are read, and none is passed over."""

import re

import numpy as np
import pandas as pd
import pytest

import ssfilter as sf
from ssfilter.fisheries import StockModel, demo_stock, read_stock, write_stock
from ssfilter.results.coded_warnings import Code

DEMO = demo_stock()
SHARE = np.array([0.2, 0.6, 0.9, 1, 1, 1])
LANDED_WEIGHT = 1.1 * DEMO.catch_weight
DISCARD_WEIGHT = DEMO.catch_weight * np.where(SHARE < 1, (1 - 1.1 * SHARE) / np.maximum(1 - SHARE, 0.1), 0)
CATCH_WEIGHT = SHARE * LANDED_WEIGHT + (1 - SHARE) * DISCARD_WEIGHT
# In the order in which FLR lists them, with their types.
FLR_FILES = {
    "LATON": (1, DEMO.catch[[1]]),
    "LANUM": (2, DEMO.catch * SHARE),
    "WELAND": (3, LANDED_WEIGHT),
    "WEST": (4, DEMO.stock_weight),
    "NATMOR": (5, DEMO.natural_mortality),
    "MATPROP": (6, DEMO.maturity),
    "FPROP": (7, 0 * DEMO.maturity + 0.1),
    "MPROP": (8, 0 * DEMO.maturity + 0.2),
    "DISNUM": (22, DEMO.catch * (1 - SHARE)),
    "WEDIS": (23, DISCARD_WEIGHT),
    "CANUM": (25, DEMO.catch),
    "WECA": (26, CATCH_WEIGHT),
}


@pytest.fixture
def folder(tmp_path):
    write_stock(DEMO, tmp_path / "stock")
    return tmp_path / "stock"


def as_flr(folder, files, anonymous=False):
    surveys = next(file for file in folder.iterdir() if file.stem in ("survey", "fleet")).read_text()
    for file in folder.iterdir():
        file.unlink()
    (folder / "fleet.txt").write_text(surveys)
    names = [f"file{k}.txt" if anonymous else f"HAD-{name}.txt" for k, name in enumerate(files)]
    for name, (file_type, table) in zip(names, files.values(), strict=True):
        layout = 5 if table.shape[1] == 1 else 1
        head = f"Haddock\n1\t{file_type}\n{table.index[0]} {table.index[-1]}\n1 6\n{layout}\n"
        (folder / name).write_text(head + table.to_csv(sep=" ", header=False, index=False, na_rep="NA"))
    (folder / "HAD-INDEX.txt").write_text("\n".join(["Haddock", "1", *names]))
    return read_stock(folder)


def without(*names):
    return {name: file for name, file in FLR_FILES.items() if name not in names}


@pytest.mark.parametrize(
    ("files", "anonymous"),
    [
        (FLR_FILES, False),
        (FLR_FILES, True),
        (dict(reversed(FLR_FILES.items())), True),
        ({name: (2, table) for name, (_, table) in FLR_FILES.items()}, False),
        (FLR_FILES | {"CANUM": (2, DEMO.catch), "WECA": (3, CATCH_WEIGHT)}, False),
        (without("CANUM", "WECA"), True),
        (FLR_FILES | {"CANUM": (25, DEMO.catch * np.nan), "WECA": (26, CATCH_WEIGHT * np.nan)}, False),
    ],
    ids=[
        "as written",
        "by type alone",
        "in any order",
        "by name alone",
        "names before types",
        "no catch",
        "catch not computed",
    ],
)
def test_an_index_of_flrs_gives_the_whole_catch(folder, files, anonymous):
    stock = as_flr(folder, files, anonymous)
    np.testing.assert_allclose(stock.catch, DEMO.catch)
    np.testing.assert_allclose(stock.catch_weight, CATCH_WEIGHT)
    np.testing.assert_allclose(stock.landed_share, np.broadcast_to(SHARE, DEMO.catch.shape))
    np.testing.assert_allclose(stock.landed_weight, LANDED_WEIGHT)
    np.testing.assert_allclose(stock.maturity, DEMO.maturity)
    assert (stock.f_before_spawning.iloc[0, 0], stock.m_before_spawning.iloc[0, 0]) == (0.1, 0.2)
    assert {warning.code for warning in stock.warnings} == {Code.READING_ASSUMED}


def test_landings_alone_are_the_catch_as_in_a_classic_index(folder):
    stock = as_flr(folder, without("CANUM", "WECA", "DISNUM", "WEDIS"))
    np.testing.assert_allclose(stock.catch, DEMO.catch * SHARE)
    assert not stock.warnings


def test_a_catch_that_the_index_lists_and_the_folder_lacks_or_the_reverse_is_said(folder):
    as_flr(folder, without("DISNUM", "WEDIS"))
    catch = (folder / "HAD-CANUM.txt").rename(folder / "total.txt")
    said = " ".join(read_stock(folder).warnings)
    assert "there is no 'HAD-CANUM.txt' (catch)" in said and f"{catch}: the whole catch" in said


def test_cod_from_flr_fits_as_cod_does(shared):
    ours, theirs = (
        sf.fit(model := StockModel(read_stock(shared / name)), model.data)
        for name in ("ordinary-files/cod-from-flr", "stocks/north-sea-cod")
    )
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-4)
    pd.testing.assert_frame_equal(ours.derived["fbar"], theirs.derived["fbar"], rtol=1e-4)


def edit(file, old, new):
    file.write_text(file.read_text().replace(old, new, 1))


def test_types_that_conflict_with_names_or_with_the_order_are_said(folder):
    edit(folder / "nm.dat", "\n1 5\n", "\n1 6\n")
    edit(folder / "mo.dat", "\n1 6\n", "\n1 5\n")
    stock = read_stock(folder)
    np.testing.assert_allclose(stock.maturity, DEMO.maturity)
    assert re.search("nm.dat is used for the natural mortality, but its type, 6,", " ".join(stock.warnings))
    names = ["LANUM", "WELAND", "WEST", "MATPROP", "NATMOR"]
    stock = as_flr(folder, {name: FLR_FILES[name] for name in names})
    np.testing.assert_allclose(stock.maturity, DEMO.maturity)
    assert "HAD-MATPROP.txt for the maturity, not HAD-NATMOR.txt" in stock.warnings[0]
    stock = as_flr(folder, {name: FLR_FILES[name] for name in names}, anonymous=True)
    np.testing.assert_allclose(stock.natural_mortality, DEMO.maturity)  # types alone do not undo the order
    assert "file3.txt is used for the natural mortality, but its type, 6," in stock.warnings[0]


def test_a_catch_that_is_not_its_parts_is_said_and_its_gaps_are_filled(folder):
    stale = as_flr(folder, FLR_FILES | {"CANUM": (25, DEMO.catch * SHARE)})
    assert "is not the landings plus the discards in 1985-2024" in " ".join(stale.warnings)
    partial = as_flr(folder, FLR_FILES | {"CANUM": (25, DEMO.catch.mask(DEMO.catch > 1000))})
    np.testing.assert_allclose(partial.catch, DEMO.catch)


def test_discards_are_not_added_to_a_file_named_as_the_catch(folder):
    (folder / "dn.dat").write_text((folder / "cn.dat").read_text().replace("\n1 2\n", "\n1 22\n", 1))
    (folder / "index.low").write_text((folder / "index.low").read_text() + "dn.dat\n")
    stock = read_stock(folder)
    np.testing.assert_allclose(stock.catch, DEMO.catch)
    assert "Its type, 2, may mean the landings" in " ".join(stock.warnings)


@pytest.mark.parametrize(
    ("code", "row"), [(2, "0 0.1 {} 1 1 1"), (3, "0 0.1 {} 1 1 1"), (3, "{}")], ids=["2", "3 by age", "3"]
)
def test_a_row_for_each_year_counts_whatever_the_layout_code(folder, code, row):
    def maturity(values):
        rows = "\n".join(map(row.format, values))
        (folder / "mo.dat").write_text(f"Maturity\n1 6\n2001 2003\n1 6\n{code}\n{rows}\n")
        stock = read_stock(folder)
        assert stock.maturity[3].tolist() == values
        return " ".join(stock.warnings)

    assert f"the layout code {code} means one row" in maturity([0.5, 0.6, 0.7])
    assert "layout" not in maturity([0.5, 0.5, 0.5])
    with pytest.raises(sf.InputError, match="more rows than the header declares"):
        maturity([0.5, 0.6])


def test_a_share_may_pass_its_limit_by_rounding_and_no_more(folder):
    def loglik(last):
        (folder / "mo.dat").write_text(f"Maturity\n1 6\n1985 2024\n1 6\n2\n-1e-17 0.1 0.5 1 1 {last}\n")
        model = StockModel(read_stock(folder))
        assert model.data["maturity[6]"].max() == 1 and model.data["maturity[1]"].min() == 0
        return sf.loglik(model, model.data).loglik

    assert loglik("1.0000000000000002") == loglik("1.0000001") == loglik("1")
    with pytest.raises(sf.InputError, match=r"between 0 and 1, and is 1\.00001\."):
        loglik("1.00001")


def test_thousands_points_in_the_catch_are_noticed(folder):
    (folder / "cn.dat").write_text("Catch\n1 2\n2001 2002\n1 2\n1\n1.032 987\n1.540 612\n")
    assert "cn.dat: in numbers such as 1.032" in " ".join(read_stock(folder).warnings)


def test_a_code_in_a_survey_is_noticed(folder):
    rows = "".join(f"1 {value}\n" for value in (12, 15, 9999, 11, 20))
    (folder / "survey.dat").write_text(f"Surveys\n101\nspring\n2001 2005\n1 1 0 0.1\n1 1\n{rows}")
    assert "line 9, year 2003, age 1: 9999 is far above" in " ".join(read_stock(folder).warnings)


EXTRAS = {
    "tagging.rds": "binary",
    "marks.txt": "ReleaseY RecaptureY Yearclass Nscan R r Type\n1990 1992 1986 1000 100 2 1\n",
    "cn_sum.dat": "Catch\n1 2\n2001 2001\n1 1\n1\n5\n",
    "cn_00002.dat": "Catch\n1 2\n2001 2001\n1 1\n1\n5\n",
    "survey2.dat": "Surveys\n101\nwinter\n2001 2001\n1 1 0 0.1\n1 1\n1 5\n",
    "model.R": 'attr(cn, "weight") <- w\n',
}


def test_all_that_is_unsupported_is_named_in_one_message(folder):
    for name, text in (EXTRAS | {"notes.txt": "Checked in May", "plots.R": "plot(fit)"}).items():
        (folder / name).write_text(text)
    proof = folder / "was-run"
    blocks = {"cn.dat": ["weight", "cov"], "survey.dat": ["cor"], "sw.dat": ["author"]}
    for name, kinds in blocks.items():
        with (folder / name).open("a") as file:
            file.writelines(f"#' @{kind}\n#' file.create(\"{proof}\")\n" for kind in kinds)
    expected = [*EXTRAS, "@weight", "@cov", "@cor"]
    model = StockModel(read_stock(folder))
    (warning,) = [x for x in sf.loglik(model, model.data).warnings if x.code is Code.UNSUPPORTED]
    assert all(name in warning for name in expected)
    assert not re.search("notes|plots|author", warning) and not proof.exists()

    settings = {
        "stockRecruitmentModelCode": 63,
        "corFlag": 5,
        "matureModel": 3,
        "obsCorStruct": "ID CS ID",
        "seasonTimes": "0 0.5 1",
    }
    (folder / "sam.cfg").write_text("".join(f"${name}\n{value}\n" for name, value in settings.items()))
    with pytest.raises(sf.InputError) as refused:
        StockModel(read_stock(folder), folder / "sam.cfg")
    assert all(name in str(refused.value) for name in [*expected, *settings])


def test_a_table_of_cvs_is_named_until_the_configuration_uses_it(folder):
    (0 * DEMO.surveys[0].index + 0.3).to_csv(folder / "spring_cv.csv")
    for config, count in (({}, 1), ({"surveys": {"spring": {"cvs": folder / "spring_cv.csv"}}}, 0)):
        model = StockModel(read_stock(folder), config)
        said = [x for x in model.data.attrs["warnings"] if "spring_cv.csv may hold weights" in x]
        assert len(said) == count
