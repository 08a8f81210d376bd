import dataclasses
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import holds_all
from typer.testing import CliRunner

import ssfilter as sf
from ssfilter.cli.main import app
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.report import saving
from ssfilter.results.encoding import decode, encode

SAMPLES = Path(__file__).parent / "format-1"


def run(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


def assert_same(found, expected):
    assert isinstance(expected, type(found))
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True, check_freq=False)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, check_exact=True, check_freq=False)
    elif dataclasses.is_dataclass(expected):
        assert_same(*({k: x for k, x in vars(one).items() if k[0] != "_"} for one in (found, expected)))
    elif isinstance(expected, dict):
        assert list(found) == list(expected)
        for key in expected:
            assert_same(found[key], expected[key])
    else:
        np.testing.assert_equal(found, expected)


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    folder = tmp_path_factory.mktemp("quick")
    assert run("fit", "nile", "--out", folder).exit_code == 0
    return folder


@pytest.fixture
def earlier(quick, tmp_path):
    return shutil.copytree(quick, tmp_path / "out")


@pytest.mark.parametrize("name", ["nile", "assessment", "study", "awkward"])
def test_a_loaded_result_is_the_saved_one_and_draws_the_same_report(name, request, tmp_path):
    result = request.getfixturevalue(name)
    before = contents(result.save(tmp_path))
    assert_same(sf.load(tmp_path), result)
    assert json.loads(before["result.json"]).items() >= result.to_dict().items()
    for file in before.keys() - {"result.json"}:
        (tmp_path / file).unlink()
    assert run("report", tmp_path).stdout.strip() == result.summary().strip()
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-28", periods=3, tz="Europe/Oslo", name="day"),
        pd.date_range("2020-01-01", periods=3, freq="h"),
        pd.period_range("2020Q1", periods=3, freq="Q"),
        pd.to_timedelta([1, 2, 3], unit="D"),
        pd.Index(["1", "nan", "é"]),
        pd.Index([0.1, 0.2, 1 / 3]),
        pd.MultiIndex.from_product([["a"], [1, 2, 3]], names=["site", None]),
    ],
)
def test_any_labels_and_numbers_survive_json(index):
    table = pd.DataFrame({"x": [np.nan, -np.inf, 5e-324], 2: [True, False, True], "o": [None, 1, "a"]}, index)
    assert_same(decode(json.loads(json.dumps(encode(table), allow_nan=False))), table)


@pytest.mark.parametrize("sample", sorted(SAMPLES.glob("*.json")), ids=lambda file: file.stem)
def test_format_1_still_opens_whole(sample, tmp_path):
    printed = json.loads(sample.read_text())
    del printed["saved"]
    result = sf.load(sample)
    assert holds_all(result.to_dict(), printed)
    assert "<figure" in (result.save(tmp_path) / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda text: text.replace('"format": 1', '"format": 2', 1), "format 2.*Upgrade"),
        (lambda text: text[:5000], "line 1, column .*not whole JSON"),
        (lambda text: "[1]", "not a result"),
        (lambda text: text.replace('"saved"', '"other"'), "comes from --out"),
        (lambda text: text.replace('"type": "Fit"', '"type": "os.system"'), "damaged"),
    ],
)
def test_a_file_that_cannot_be_loaded_is_refused_and_never_replaced(earlier, nile, change, message):
    file = earlier / "result.json"
    file.write_text(text := change(file.read_text()))
    with pytest.raises(sf.InputError, match=message):
        sf.load(earlier)
    if message != "damaged":
        with pytest.raises(sf.InputError, match="will not be replaced"):
            nile.save(earlier)
        assert file.read_text() == text


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(28, "No space left on device")])
@pytest.mark.parametrize("step, after", [("fsync", 2), ("replace", 0), ("replace", 3)])
def test_a_save_that_stops_midway_leaves_the_earlier_results(earlier, nile, monkeypatch, step, after, fault):
    before, real, calls = contents(earlier), getattr(os, step), []

    def failing(*arguments):
        calls.append(arguments)
        if len(calls) == after + 1:
            raise fault
        return real(*arguments)

    monkeypatch.setattr(saving, "page", lambda context: "new")
    saving.report_context(nile).gather_all()
    monkeypatch.setattr(os, step, failing)
    with pytest.raises((KeyboardInterrupt, sf.InputError)):
        nile.save(earlier)
    assert contents(earlier) == before and len(list(earlier.iterdir())) == len(before)


def test_a_fit_that_fails_goes_beside_the_earlier_results(earlier, tmp_path):
    (tmp_path / "flat.csv").write_text("year,y\n" + "".join(f"{year},2\n" for year in range(10)))
    before = contents(earlier)
    result = run("fit", tmp_path / "flat.csv", "--model", "local-level", "--out", earlier)
    assert result.exit_code == 1 and contents(earlier) == before
    assert "did not converge" in (earlier / "failed/report.html").read_text("utf-8")
    assert not sf.load(earlier / "failed").converged


def test_inputs_and_other_peoples_files_are_never_replaced(earlier, tmp_path):
    sf.catalog.nile().reset_index().to_csv(data := earlier / "states.csv", index=False)
    (earlier / "fits.csv").write_text("my notes")
    before = contents(earlier)
    assert run("fit", data, "--model", "local-level", "--column", "volume", "--out", earlier).exit_code == 0
    after = contents(earlier)
    assert (after["states.csv"], after["fits.csv"]) == (before["states.csv"], b"my notes")
    assert len(pd.read_csv(earlier / "states-2.csv")) == 100
    for words, message in (
        (["--start-from", earlier, "--out", earlier], "is an input"),
        (["--out", data], "is a file"),
    ):
        assert message in run("fit", "nile", *words).stderr
    with pytest.raises(sf.InputError, match="not a report"):
        sf.load(earlier).report(earlier / "fits.csv")
    assert contents(earlier) == after


def test_tables_of_an_earlier_result_do_not_linger(earlier, study):
    assert sorted(contents(study.save(earlier))) == [
        "cells.csv",
        "replicates.csv",
        "report.html",
        "result.json",
    ]


def test_tables_are_tidy_and_hold_no_formulas(awkward, tmp_path):
    states = pd.read_csv(awkward.save(tmp_path) / "states.csv")
    assert list(states) == ["engine", "state", "site", "year", "estimate", "se", "low", "high"]
    expected = next(iter(awkward.fits["laplace"].states.values()))["estimate"]
    np.testing.assert_allclose(states.query("engine == 'laplace'")["estimate"], expected, rtol=1e-12)
    cells = {
        cell for file in tmp_path.glob("*.csv") for cell in pd.read_csv(file, header=None, dtype=str).stack()
    }
    assert "'=<b>$a_1$</b>[red]" in cells and not any(str(cell).startswith("=") for cell in cells)


def test_a_fit_starts_from_a_saved_one(quick):
    saved, model, data = sf.load(quick), sf.catalog.LocalLevel("volume"), sf.catalog.nile()
    again = sf.fit(model, data, start=saved)
    np.testing.assert_array_equal(FittedModel.kept_by(again).parameters.values, saved.estimates)
    assert again.loglik == pytest.approx(saved.loglik)
    printed = json.loads(run("fit", "nile", "--start-from", quick, "--fix", "level_sd=30", "--json").stdout)
    assert printed["converged"] and printed["parameters"]["level_sd"]["estimate"] == 30
    assert "none of these parameters" in run("fit", "demo-stock", "--start-from", quick).stderr


@pytest.mark.parametrize(
    "command, figure",
    [
        ("tables demo-stock", "selection"),
        ("residuals demo-stock", "process_residuals"),
        ("retro demo-stock --peels 1", "retrospective"),
        ("leave-out demo-stock", "leave_out"),
        ("jitter demo-stock --runs 2", "jitter"),
        ("self-test demo-stock --runs 2", "self_test"),
        ("per-recruit demo-stock", "per_recruit"),
        ("forecast demo-stock --draws 200 --catch 1e9", "forecast"),
        ("adapt demo-stock --retro 1 --bootstrap 3 --jobs 1", "bootstrap"),
        ("separable demo-stock", "residuals"),
        ("bootstrap nile --replicates 5 --jobs 1", "bootstrap"),
        ("influence demo-stock --drop survey --jobs 1", "influence"),
    ],
)
@pytest.mark.slow
def test_every_command_saves_what_it_prints(command, figure, tmp_path):
    printed = json.loads(run(*command.split(), "--json", "--out", tmp_path).stdout)
    assert sf.load(tmp_path).to_dict() == printed and list(tmp_path.glob("*.csv"))
    assert f'<figure id="{figure}"' in (tmp_path / "report.html").read_text("utf-8")
