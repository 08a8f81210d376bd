"""Files as people save them, and the flags that say how to read them."""

import csv
import json
import re
import shlex

import pytest
from typer.testing import CliRunner

from ssfilter.cli.main import app

VALUES = "--model local-level --set level_sd=20 --set observation_sd=10"
FLOWS = [1032, 987, 1007, 993, 979, 980, 905]


def run(command):
    return CliRunner().invoke(app, shlex.split(command))


def loglik(file, flags=""):
    result = run(f"loglik {shlex.quote(str(file))} {flags} {VALUES} --json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def test_the_reference_files_give_the_right_value_or_name_the_cause(shared):
    folder = shared / "ordinary-files"
    named = {
        "missing-codes.csv": "--missing -999",
        "thousands-points.tsv": "separates thousands",
        "uncalculated.xlsx": "never calculated",
    }
    for case in csv.DictReader((folder / "cases.csv").read_text().splitlines()):
        file = folder / case["file"]
        if file.name in named:
            assert named[file.name] in " ".join(run(f"loglik {file} {VALUES}").output.split())
        else:
            assert loglik(file, case["flags"])["loglik"] == pytest.approx(float(case["loglik"]), abs=1e-4), (
                file
            )
    assert loglik(folder / "missing-codes.csv", "--missing -999")["loglik"] == pytest.approx(
        -117.7068, abs=1e-4
    )


@pytest.fixture
def write(tmp_path):
    def write(header, *columns):
        rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
        (file := tmp_path / f"{len(list(tmp_path.iterdir()))}.csv").write_text("\n".join([header, *rows]))
        return file

    return write


YEARS = [2001, 2002, 2003, 2006, 2007, 2008, 2009]


@pytest.mark.parametrize(
    ("header", "times", "flags"),
    [
        ("Jahr", YEARS, "--time jahr"),
        ("Monat", [f"{year % 100}#2001" for year in YEARS], "--time Monat --time-format %m#%Y"),
        ("yearmonth", [f"2001{year % 100:02}" for year in YEARS], ""),
        ("week", [year % 100 for year in YEARS], ""),
        ("time", [0.0, 1.4, 2.5, 5.1, 6.9, 7.2, 8.6], "--time-step 1"),
    ],
)
def test_the_time_can_be_named_for_a_series_and_for_a_panel(write, header, times, flags):
    expected = loglik(write("year,flow", YEARS, FLOWS))["loglik"]
    assert loglik(write(f"{header},flow", times, FLOWS), flags)["loglik"] == pytest.approx(expected)
    panel = write(f"site,{header},flow", ["01"] * 7 + ["1"] * 7, times * 2, FLOWS * 2)
    assert loglik(panel, f"{flags} --group site")["loglik"] == pytest.approx(2 * expected)


def test_a_panel_may_have_years_and_months(write):
    months = [10, 11, 12, 3, 4, 5, 6]
    panel = write("site,year,month,n", "aaaaaaabbbbbbb", ([1999] * 3 + [2000] * 4) * 2, months * 2, FLOWS * 2)
    expected = loglik(write("year,flow", YEARS, FLOWS))["loglik"]
    assert loglik(panel, "--group site")["loglik"] == pytest.approx(2 * expected)


def test_the_labels_of_groups_are_printed_as_they_were_written(write):
    file = write("site,year,n", ["007"] * 7 + ["7.50"] * 7, YEARS * 2, FLOWS * 2)
    printed = json.loads(run(f"fit {file} --group site --model local-level --json").stdout)
    assert sorted({str(group) for group in printed["states"]["level"]["group"]}) == ["007", "7.50"]


def test_the_flag_that_a_warning_names_removes_the_cause(write):
    expected = loglik(write("year,flow", YEARS, FLOWS))["loglik"]
    coded = write("year,flow", range(2001, 2010), [*FLOWS[:3], -99, -99, *FLOWS[3:]])
    renamed = write("Jahr,flow", YEARS, FLOWS)
    for file, flag in ((coded, "missing"), (renamed, "time")):
        advice = re.search(rf"give (--{flag} \S+)", " ".join(loglik(file, "--column flow")["warnings"]))[1]
        assert loglik(file, f"--column flow {advice}")["loglik"] == pytest.approx(expected)


@pytest.mark.parametrize("flag", ["--time year", "--time-format %Y", "--time-step 1", "--missing -9"])
def test_a_flag_of_tables_is_refused_for_a_stock(flag):
    result = run(f"loglik demo-stock {flag}")
    assert result.exit_code == 2
    assert f"{flag.split()[0]} applies only to a table" in result.stderr
