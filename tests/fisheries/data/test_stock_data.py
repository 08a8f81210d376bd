import random
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from simulated_stocks import simulated_stock

import ssfilter as sf
from ssfilter.fisheries import (
    Stock,
    StockModel,
    Survey,
    demo_stock,
    read_stock,
    stock_table,
    write_config,
    write_stock,
)
from ssfilter.fisheries.data.stock import TABLES

NAMES = ["1st quarter", "Tromsø, vår", "2004", "IBTS #3", "sw"]
USUAL = ["cn", "cw", "sw", "nm", "mo", "pf", "pm"]


def random_stock(seed):
    rng = np.random.default_rng(seed)

    def table(first_age=None, gaps=0.1):
        years, ages = rng.integers(1, 9), 1 if first_age == -1 else rng.integers(1, 6)
        values = (10 ** rng.uniform(-6, 9, (years, ages))).round(rng.integers(12))
        first_age = rng.integers(3) if first_age is None else first_age
        frame = pd.DataFrame(values, rng.integers(1980, 1990) + np.arange(years), first_age + np.arange(ages))
        return frame.mask(rng.random(values.shape) < gaps)

    surveys = []
    for name in rng.permutation(NAMES)[: rng.integers(4)]:
        index = table(rng.choice([-1, 0, 2]))
        effort = pd.Series(rng.uniform(1, 99, len(index)), index.index)
        surveys.append(Survey(name, index, np.sort(rng.random(2)), effort))
    tables = {kind: table() for kind, about in TABLES.items() if about.required or rng.random() < 0.5}
    return Stock(surveys=surveys, **tables)


def assert_same(stock, other):
    for kind in TABLES:
        if getattr(stock, kind) is None:
            assert getattr(other, kind) is None
        else:
            pd.testing.assert_frame_equal(getattr(stock, kind), getattr(other, kind), rtol=1e-14, atol=0)
    for ours, theirs in zip(stock.surveys, other.surveys, strict=True):
        assert (ours.name, ours.period) == (theirs.name, pytest.approx(theirs.period, rel=1e-14))
        pd.testing.assert_frame_equal(ours.index, theirs.index, rtol=1e-14, atol=0)
        if ours.effort is not None:
            pd.testing.assert_series_equal(ours.effort, theirs.effort, rtol=1e-14)


@pytest.mark.parametrize("seed", range(25))
def test_a_stock_is_read_back_from_lowestoft_files_and_from_a_table(tmp_path, seed):
    stock, table = random_stock(seed), stock_table(random_stock(seed))
    write_stock(stock, tmp_path / "stock")
    assert_same(stock, read_stock(tmp_path / "stock"))
    if seed % 5 == 0:
        table.to_excel(file := tmp_path / "stock.xlsx", index=False)
    else:
        style = [{}, {"sep": ";", "decimal": ",", "encoding": "cp1252"}, {"sep": "\t", "encoding": "utf-16"}]
        table.to_csv(file := tmp_path / "stock.csv", index=False, **style[seed % 3])
    assert_same(stock, read_stock(file))
    assert_same(stock, read_stock(table))


def damaged(text, rng):
    junk = [
        "",
        "-1",
        "1e999",
        "9" * 30,
        "NA",
        "x",
        '"',
        "#",
        "\n",
        "\t\t",
        ",",
        ";",
        "0",
        "1.5",
        "\x00",
        "$",
        "[",
        "²",
        "=",
    ]
    for _ in range(rng.randint(1, 3)):
        words = text.replace("\n", " \n ").replace(",", " , ").split(" ")
        at = rng.randrange(min(len(words), 60) if rng.random() < 0.6 else len(words))
        words[at : at + rng.choice([0, 1, 1, 1, 9, 10**6])] = [rng.choice([*junk, rng.choice(words)])]
        text = " ".join(words).replace(" \n ", "\n").replace(" , ", ",")
    return text


@pytest.mark.parametrize(
    "name", ["cn.dat", "mo.dat", "survey.dat", "index.low", "model.toml", "model.cfg", "long.csv"]
)
@pytest.mark.slow
def test_damaged_text_is_read_or_refused_with_our_own_error(tmp_path, name):
    stock, config = simulated_stock(0, years=13, ages=4)
    write_stock(stock, tmp_path)
    stock_table(stock).to_csv(tmp_path / "long.csv", index=False)
    write_config(stock, tmp_path / "model.toml", config)
    (tmp_path / "model.cfg").write_text(
        "$minAge\n1\n$maxAge\n4\n$corFlag\n1\n$keyVarLogN\n0 1 1 1\n$fbarRange\n2 3\n$noScaledYears\n1\n"
        "$keyScaledYears\n1955\n$keyParScaledYA\n0 0 0 0\n$keyBiomassTreat\n-1 -1 -1 0 1 5\n$fracMixN\n0.1"
    )
    file, rng, refused = tmp_path / name, random.Random(name), 0
    text = file.read_text()
    for _ in range(60):
        file.write_text(damaged(text, rng))
        try:
            StockModel(
                read_stock(file if name == "long.csv" else tmp_path),
                file if name == "model.cfg" else config if name == "long.csv" else None,
            )
        except sf.InputError:
            refused += 1
    assert 0 < refused < 60


@pytest.fixture
def folder(tmp_path):
    write_stock(replace(demo_stock(), f_before_spawning=0.1, m_before_spawning=0.2), tmp_path / "stock")
    return tmp_path / "stock"


@pytest.mark.parametrize(
    ("index", "before", "after"),
    [
        ("index.low", [], ["******", "******"]),
        ("CODIND.DAT", ["landings.txt"], ["fo.dat", "fn.dat", "TUNING.TXT"]),
        ("files", ["******"], ["******", "******", r"C:\old\tuning.txt"]),
    ],
)
def test_an_index_names_the_files(folder, index, before, after):
    stock = read_stock(folder)
    (folder / "index.low").unlink()
    (folder / "survey.dat").rename(folder / "tuning.txt")
    (folder / "landings.txt").write_text("Landings\n1 1\n1985 1986\n1 6\n5\n100\n200\n")
    names = [
        (folder / f"{code}.dat").rename(folder / f"file {k}.txt").name.upper() for k, code in enumerate(USUAL)
    ]
    (folder / index).write_text("\r\n".join(["2024 cod", "1", *before, *names, *after]))
    assert_same(stock, read_stock(folder))
    assert_same(stock, read_stock(folder / index))


def test_an_index_that_names_a_missing_file_is_refused_at_its_line(folder):
    (folder / "nm.dat").unlink()
    with pytest.raises(sf.InputError, match=r"index.low, line 6: expected the file of natural mortality"):
        read_stock(folder)


def test_files_take_the_catchs_prefix_before_any_other(folder):
    stock = read_stock(folder)
    (folder / "index.low").unlink()
    for file in list(folder.iterdir()):
        file.rename(folder / f"SOL7E{file.name.upper()}")
    shutil.copy(folder / "SOL7EMO.DAT", folder / "old_nm.dat")
    assert_same(stock, read_stock(folder))


def test_impossible_biology_is_refused_with_its_file_and_line(folder):
    lines = (folder / "mo.dat").read_text().splitlines()
    lines[7] = lines[7].replace("0.5", "50")
    (folder / "mo.dat").write_text("\n".join(lines))
    with pytest.raises(sf.InputError, match=r"mo.dat, line 8, year 1987, age 3: maturity must be between"):
        StockModel(read_stock(folder))


def test_a_broken_file_that_no_fit_needs_is_only_said(folder):
    (folder / "lf.dat").write_text("Landed\n1 2\n")
    assert "lf.dat, line 2" in read_stock(folder).warnings[0]


def test_writing_never_overwrites_and_leaves_nothing_half_done(tmp_path):
    (tmp_path / "survey.dat").write_text("mine")
    with pytest.raises(sf.InputError, match=r"survey\.dat exists already"):
        write_stock(demo_stock(), tmp_path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_frames_may_be_wide_long_unsorted_or_one_row_for_all_years():
    stock = demo_stock()
    labelled = stock.catch.rename(columns=lambda age: f"Age {age}" + "+" * (age == 6)).reset_index()[::-1]
    surveys = [replace(one, index=one.index.stack().rename("count").reset_index()) for one in stock.surveys]
    built = Stock(
        catch=labelled,
        surveys=surveys,
        natural_mortality=stock.natural_mortality.iloc[0],
        maturity=stock.maturity.iloc[0].tolist(),
        stock_weight=stock.stock_weight.T,
        catch_weight=stock.catch_weight.stack(),
        f_before_spawning=0,
        m_before_spawning=0,
    )
    assert_same(stock, built)
    assert replace(stock, catch=stock.catch.drop(1999)).catch.loc[1999].isna().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: {"catch": x.catch.rename({1986: 1985})}, "catch has year 1985 twice"),
        (lambda x: {"catch": x.catch.reset_index(drop=True)}, "catch has no years"),
        (lambda x: {"catch": x.catch.assign(total=1)}, "'total' is no age"),
        (
            lambda x: {"catch": x.catch.astype(object).replace(x.catch[2][1990], "many")},
            "1990, age 2: 'many'",
        ),
        (lambda x: {"maturity": [0, 1]}, "maturity must be .* 6 numbers by age"),
        (lambda x: {"surveys": x.surveys[:1] * 2}, "Two fleets are named 'spring'"),
        (lambda x: {"surveys": [Survey("s", x.catch, (3, 4))]}, "fractions of the year"),
        (
            lambda x: {"surveys": [Survey("s", x.catch.rename(lambda y: y - 1900), 0.5)]},
            "far from the catch's",
        ),
    ],
)
def test_frames_that_make_no_stock_are_refused(change, message):
    with pytest.raises(sf.InputError, match=message):
        replace(demo_stock(), **change(demo_stock()))


def test_a_long_table_may_give_biology_once_and_is_refused_at_its_line(tmp_path):
    rows = [
        "Table;Year;Age;Value;Start",
        "cn;2001;1;5;",
        "cn;2002;2+;6,5;",
        "NM;;;0,2;",
        "mo;;1;0;",
        "mo;;2;1;",
    ]
    rows += ["sw;;;1;", "Catch weight;;;1;", "eggs;2003;;7;0,25"]
    (file := tmp_path / "cod.csv").write_text("\n".join(rows))
    stock = read_stock(file)
    assert stock.maturity.to_numpy().tolist() == [[0, 1]] * 3
    assert (stock.surveys[0].is_biomass, stock.surveys[0].period) == (True, (0.25, 0.25))
    for row, message in [
        ("cn;2001;1;9;", "line 10: cn has year 2001, age 1 twice"),
        ("maturty;2001;1;1;", "line 10: as a survey, .* Did you mean 'maturity'"),
        ("eggs;2004;;7;0,5", "line 10: start must be the same throughout the survey 'eggs'"),
        ("cn;2003;1;lots;", "line 10: value is 'lots'"),
    ]:
        file.write_text("\n".join([*rows, row]))
        with pytest.raises(sf.InputError, match=message):
            read_stock(file)


def test_an_index_may_list_several_survey_files_and_may_not_swap_the_usual_names(folder):
    stock, lines = read_stock(folder), (folder / "survey.dat").read_text().splitlines()
    (folder / "survey.dat").write_text("\n".join(["T", "101", *lines[2 : (at := lines.index("autumn"))]]))
    (folder / "more.dat").write_text("\n".join(["T", "101", *lines[at:], "Checked in May"]))
    (folder / "index.low").write_text(index := (folder / "index.low").read_text() + "more.dat")
    assert_same(stock, read_stock(folder))
    (folder / "index.low").write_text(index.replace("nm.dat\nmo.dat", "mo.dat\nnm.dat"))
    with pytest.raises(sf.InputError, match=r"line 6: mo\.dat stands where nm belongs"):
        read_stock(folder)


@pytest.mark.parametrize(
    "text",
    [
        '"","1","2+"\n"2001",5,6\n"2002",7,8',
        '"1" "2"\n"2001" 5 6\n"2002" 7 8',
        "Year/Age,X1,X2.\n2001,5,6\n2002,7,8",
    ],
)
def test_a_matrix_as_r_writes_it_is_a_table_by_year_and_age(tmp_path, text):
    (tmp_path / "cn.csv").write_text(text)
    catch = replace(demo_stock(), catch=sf.read_table(tmp_path / "cn.csv")).catch
    assert catch.to_dict("index") == {2001: {1: 5, 2: 6}, 2002: {1: 7, 2: 8}}
