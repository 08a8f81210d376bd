import json
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from ssfilter.cli.main import app

MODEL = """import ssfilter as sf

class Mine(sf.Model):
    sd = sf.Positive([1.0, 1.0], labels=["level", "error"])

    def initial(self, row):
        print("tracing")
        return sf.Diffuse(row.count)

    def transition(self, x, row):
        return sf.Normal(x, self.sd[0])

    def observation(self, x, row):
        return {"count": sf.Normal(x, self.sd[1])}
"""
COUNTS = "year,count\n2001,5\n2002,9\n2003,7\n2004,12\n2005,11\n2006,19\n"
FILES = {
    "counts.csv": COUNTS,
    "text.csv": COUNTS.replace(",7", ",seven"),
    "negative.csv": COUNTS.replace(",7", ",-7"),
    "two.csv": "year,a,b\n2001,1,2\n2002,3,5\n2003,2,4\n",
    "sites.csv": "site,year,n\n" + "".join(f"{site},{row}\n" for site in "ab" for row in COUNTS.split()[1:]),
    "constant.csv": "y\n" + "2\n" * 10,
    "escape.csv": "year,\x1b[31mred\n2001,1\n2002,x\n2003,2\n",
    "mine.py": MODEL,
    "branch.py": MODEL.replace("sf.Normal(x, self.sd[0])", "sf.Normal(x if x > 0 else 0, self.sd[0])"),
    "shape.py": MODEL.replace("sf.Normal(x, self.sd[0])", "sf.Normal(x, self.sd)"),
    "impossible.py": MODEL.replace("self.sd[1]", "self.sd[1] - 2"),
    "syntax.py": MODEL.replace("(sf.Model):", "(sf.Model)"),
    "crash.py": "import not_installed\n",
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)
    return lambda command: CliRunner().invoke(app, command.split(), catch_exceptions=False)


def parsed(result, status=0):
    assert result.exit_code == status
    return json.loads(result.stdout, parse_constant=pytest.fail)


def test_fit_keeps_its_contract(run):
    fit = parsed(run("fit nile --json"))
    assert (fit["format"], fit["model"], fit["engine"], fit["converged"]) == (
        1,
        "local-level",
        "laplace",
        True,
    )
    assert (fit["loglik"], fit["loglik_se"], fit["warnings"]) == (pytest.approx(-632.545625), None, [])
    assert fit["max_gradient"] < 1e-5
    assert fit["parameters"]["level_sd"]["estimate"] == pytest.approx(38.32984, rel=1e-5)
    assert fit["parameters"]["level_sd"]["se"] > 0
    assert fit["derived"]["level"]["time"] == list(range(1871, 1971))
    assert fit["derived"]["level"].keys() >= {"estimate", "low", "high"}
    assert fit["seconds"].keys() == {"compile", "run"}


def test_loglik_keeps_its_contract(run):
    found = parsed(
        run("loglik nile --engine particle --set level_sd=38.33 --set observation_sd=122.88 --json")
    )
    assert abs(found["loglik"] + 632.545625) < 3 * found["loglik_se"] < 0.15
    assert found["seconds"]["run"] > 0


def test_compare_keeps_its_contract(run):
    result = parsed(run("compare demo-stock --particles 1000 --threads 1 --seed 5 --json"))
    assert (result["format"], result["referee"]) == (1, "guided")
    assert (
        list(result["fits"])
        == list(result["cross"])
        == list(result["verdicts"])
        == ["ekf", "laplace", "guided"]
    )
    assert list(result["fits"]["ekf"]["derived"]) == ["ssb", "fbar", "recruits"]
    assert result["cross"]["ekf"]["ekf"] == {"loglik": result["fits"]["ekf"]["loglik"], "loglik_se": None}
    assert result["verdicts"]["laplace"].keys() == {
        "grade",
        "loglik_error",
        "largest_shift",
        "reason",
        "last_row_shifts",
    }
    assert result["verdicts"]["laplace"]["grade"] == "agrees"


def test_reports_are_readable(run):
    report = run("compare nile").stdout
    assert all(
        part in report for part in ("38.33 (16.7)", "at the ekf optimum", "-632.546", "laplace   agrees")
    )
    assert "Log-likelihood -632.545625" in run("fit nile --engine ekf").stdout
    assert "level_sd 40" in " ".join(run("loglik nile --set level_sd=40").stdout.split())


def test_a_users_model_may_print_and_have_an_element_fixed(run):
    fit = parsed(run("fit counts.csv --model mine.py:Mine --fix sd[error]=1.5 --json"))
    assert (fit["parameters"]["sd[error]"]["estimate"], fit["parameters"]["sd[error]"]["se"]) == (1.5, None)


def test_a_group_column_makes_a_panel(run):
    one = parsed(run("fit counts.csv --model local-level --fix observation_sd=2 --json"))
    both = parsed(run("fit sites.csv --model local-level --fix observation_sd=2 --group site --json"))
    assert both["loglik"] == pytest.approx(2 * one["loglik"])
    assert (both["states"]["level"]["group"][5:7], both["states"]["level"]["time"][5:7]) == (
        ["a", "b"],
        [2006, 2001],
    )


def test_juvenile_options(run):
    options = "--option form=gompertz --option ages=1-2 --option by-age=mortality --option correlated=yes"
    found = parsed(run(f"loglik demo-stock --model juvenile-mortality {options} --json"))
    assert {"mortality[1]", "log_catchability[autumn]", "error_correlation"} <= found["parameters"].keys()


def test_the_filters_settings_reach_it(run):
    flags = ["", "--redraw", "--resampling residual", "--resample-below 0.5"]
    found = [parsed(run(f"loglik nile --engine particle --particles 500 {flag} --json")) for flag in flags]
    assert len({one["loglik"] for one in found}) == 4
    assert parsed(run("loglik nile --engine particle --precision 0.02 --json"))["loglik_se"] <= 0.02


@pytest.mark.parametrize("command", ["fit", "compare"])
def test_no_convergence_is_status_1(run, command):
    result = parsed(run(f"{command} constant.csv --model local-level --json"), status=1)
    assert not any(fit["converged"] for fit in result.get("fits", {"": result}).values())


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent.csv", "no file or folder 'absent.csv'"),
        ("fit counts.csv", "needs --model"),
        ("fit counts.csv --model ricker", "Did you mean 'ricker-poisson'"),
        ("fit counts.csv --model local-level --column cuont", "no column 'cuont'. Did you mean 'count'"),
        ("fit two.csv --model local-level", "Name one with --column"),
        ("fit two.csv --model mine.py:Mine", "no column 'count', which the model reads at"),
        ("fit text.csv --model local-level", "text.csv, line 4, year 2003: 'seven' is not a number"),
        ("compare negative.csv --model ricker-poisson", "line 4, year 2003: -7 is not a count"),
        ("fit escape.csv --model local-level --column blue", r"\x1b[31mred"),
        ("fit counts.csv --model branch.py:Mine", "branch.py, line 11"),
        ("fit counts.csv --model shape.py:Mine", "shapes do not match"),
        ("compare counts.csv --model impossible.py:Mine", "its sd is negative"),
        ("fit counts.csv --model syntax.py:Mine", "syntax.py, line 3"),
        ("fit counts.csv --model crash.py:Mine", "crash.py, line 1"),
        ("fit counts.csv --model mine.py:Yours", "has no model 'Yours'"),
        ("fit nile --set level=1", "no parameter 'level'"),
        ("fit nile --set level_sd", "--set takes NAME=VALUE"),
        ("fit nile --fix level_sd=abc", "--fix takes NAME=VALUE"),
        ("fit nile --set level_sd=-1", "level_sd must be above 0"),
        ("fit demo-stock --engine grid", "integrates over one state"),
        ("loglik nile --engine particle --resampling sytematic", "Did you mean 'systematic'"),
        (
            "loglik nile --engine particle --resample-below 2",
            "resample_below must be a number above 0, up to 1",
        ),
        ("fit nile --option form=ricker", "--option applies only to surplus-production, juv"),
        ("fit demo-stock --model juvenile-mortality --option from=ricker", "Did you mean 'form'"),
        ("fit demo-stock --model juvenile-mortality --option ages=1", "ages takes the first and the last"),
        ("fit counts.csv --model juvenile-mortality", "no column 'age'"),
        ("fit sites.csv --model local-level", "year 2001 appears twice"),
        ("fit sites.csv --model local-level --group stie", "Did you mean 'site'"),
        ("fit nile --config model.cfg", "--config applies only to a stock"),
        ("fit demo-stock --config absent.cfg", "absent.cfg cannot be read"),
        ("fit demo-stock --fix catchability_power=0.5", "no parameter 'catchability_power'"),
        ("fit .", "has no cn.dat"),
        ("loglik nile --engine kalman", "no engine 'kalman'"),
        ("loglik nile --engine guided --particles 0", "particles must be a whole number"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(run, command, message):
    result = run(f"{command} --json")
    assert (result.exit_code, result.stdout) == (2, "")
    assert [line[:6] for line in result.stderr.splitlines()].count("Error:") == 1
    assert message in result.stderr.splitlines()[-1]


def test_help_loads_no_heavy_library():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ssfilter", "fit", "--help"],
        capture_output=True,
        text=True,
    )
    assert "--fix NAME=VALUE" in run.stdout
    assert "numpy" not in run.stderr
    assert "numba" not in run.stderr
    assert "pandas" not in run.stderr


def test_the_help_lists_an_engine_that_is_only_in_the_registry():
    script = """
from ssfilter.engines.registry import ENGINES, EngineEntry, InComparison
ENGINES["toy"] = EngineEntry(factory="toy:Toy", title="The toy", in_comparison=InComparison.ALWAYS)
from ssfilter.cli.main import app
for command in ("fit", "compare"):
    app([command, "--help"], standalone_mode=False)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    text = " ".join(run.stdout.split())
    assert "laplace (the default), ekf," in text
    assert " or toy." in text
    assert "guided, toy and, for one state, grid;" in text
