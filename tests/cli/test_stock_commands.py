import json

import pytest
import released
from typer.testing import CliRunner

from ssfilter.cli.main import app
from ssfilter.fisheries import demo_stock, stock_table, write_stock


def run(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.mark.parametrize(
    ("command", "heading", "key", "length"),
    [
        ("tables", "Fishing mortality at age", "numbers", 240),
        ("residuals", "Process residuals", "process", 39 * 11),
        ("retro --peels 2", "Mohn's rho", "differences", 2),
        ("leave-out", "autumn", "differences", 2),
        ("jitter --runs 3 --sd 0.2", "3 of 3 runs", "runs", 3),
        ("self-test --runs 2", "2 simulations", "derived", 120),
        ("per-recruit --spr 0.2 --spr 0.4", "F40%SPR", "points", 4),
        ("forecast --draws 500", "F x 1.5", "options", 6),
        ("forecast --f 0.8,0.6,0,0.2 --catch [5000,6000] --year 2025 --no-noise", "0.8, 0.6", "by_year", 8),
        ("reference-points --runs 100 --curves ricker,hockey-stick --blim 1e5", "Fp.05", "recruitment", 2),
        (
            "forecast --f 0 --catch 1e9 --interim none --years 3 --recruit-years 2000-2010",
            "not feasible",
            "by_year",
            8,
        ),
    ],
)
def test_each_command_prints_a_report_or_strict_json(command, heading, key, length):
    assert heading in run(*command.split(), "demo-stock").stdout
    result = run(*command.split(), "demo-stock", "--json")
    found = json.loads(result.stdout, parse_constant=pytest.fail)
    assert (result.exit_code, found["format"]) == (0, 1)
    assert {len(column) for column in found[key].values()} == {length}


def test_init_writes_a_file_that_changes_nothing_until_it_is_edited(tmp_path):
    def loglik():
        return json.loads(run("loglik", tmp_path, "--json").stdout)["loglik"]

    write_stock(demo_stock(), tmp_path)
    (tmp_path / "model.toml").unlink()
    (tmp_path / "model.cfg").write_text("$corFlag\n1")
    before, printed, file = loglik(), run("init", tmp_path, "--out", "-").stdout, tmp_path / "model.toml"
    assert run("init", tmp_path).exit_code == 0
    assert (file.read_text(), loglik()) == (printed, before)
    file.write_text(edited := printed.replace('correlation = "equal"', 'correlation = "ar1"'))
    assert loglik() != before
    again = run("init", tmp_path)
    assert (again.exit_code, "exists already" in again.stderr, file.read_text()) == (2, True, edited)


def test_init_drafts_the_file_that_advice_then_reads(tmp_path):
    write_stock(demo_stock(), tmp_path)
    assert run("init", tmp_path, "--advice").exit_code == 0
    file = tmp_path / "advice.toml"
    file.write_text(file.read_text().replace("year = 2026", "year = 2025") + "Mine = { catch = 5000 }")
    found = json.loads(run("advice", tmp_path, "--draws", 200, "--json").stdout, parse_constant=pytest.fail)
    assert (found["year"], found["options"]["Mine"]["catch"]) == (2025, pytest.approx(5000))
    assert found["catch"] == found["options"]["MSY approach"]["catch"]
    assert run("init", tmp_path, "--advice").exit_code == 2 and "Mine" in file.read_text()


def test_a_simulated_folder_is_fitted_by_each_model(tmp_path):
    assert run("simulate", tmp_path, "--option", "years=15", "--option", "f=0.2,0.5").exit_code == 0
    cohorts = ["--model", "cohort-mortality", "--option", "ages=1-4", "--first-phase", "none"]
    fits = [json.loads(run("fit", tmp_path, "--json", *words).stdout) for words in ([], cohorts)]
    assert [(fit["converged"], len(fit["states"])) for fit in fits] == [(True, 11), (True, 5)]


def test_a_folder_an_index_and_a_workbook_give_one_likelihood(tmp_path):
    write_stock(demo_stock(), tmp_path)
    stock_table(demo_stock()).to_excel(tmp_path / "stock.xlsx", index=False)
    sources = [
        ["demo-stock"],
        [tmp_path],
        [tmp_path / "index.low"],
        [tmp_path / "stock.xlsx", "--model", "stock"],
    ]
    first, *others = (json.loads(run("loglik", *words, "--json").stdout)["loglik"] for words in sources)
    assert others == pytest.approx([first] * 3, abs=1e-9)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("retro nile", "nile is a series"),
        ("forecast series.csv", "series is no stock"),
        ("tables nowhere", "no file or folder"),
        ("forecast demo-stock --interim 5000", "--interim takes"),
        ("forecast demo-stock --recruit-years recent", "--recruit-years takes"),
        ("forecast demo-stock --f 0,3", "could be one number or several"),
        ("forecast demo-stock --catch 50,000", "could be one number or several"),
        ("forecast demo-stock --catch 60,000,50,000", "without commas between their thousands"),
        ("assess demo-stock --year 2040", "year must be from 2025 to 2027"),
        ("advice demo-stock --advice nowhere.toml", "nowhere.toml"),
        ("retro demo-stock --peels 0", "peels must be"),
    ],
)
def test_bad_input_has_status_2(words, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "series.csv").write_text("year,count\n2001,4\n2002,6\n")
    result = run(*words.split())
    assert (result.exit_code, result.stdout, message in result.stderr) == (2, "", True)


def test_every_command_that_samples_or_refits_takes_threads():
    for name, flags in released.command_flags().items():
        if name not in ("", "init", "report", "screen", "simulate"):
            assert "--threads" in flags, name


@pytest.mark.parametrize(
    "command",
    ["assess demo-stock", "retro demo-stock", "xsa demo-stock", "bootstrap nile", "study stock-engines"],
)
def test_threads_reach_the_work(command):
    result = CliRunner().invoke(app, [*command.split(), "--threads", "0"])
    assert result.exit_code == 2 and "threads must be a whole number" in result.stderr
