"""The ready-made time series models, and their forecasts, from the command line."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import ssfilter as sf
from ssfilter.cli.main import app

STRUCTURAL = "sales.csv --model structural --option slope=false --option seasonal=4 --option covariates=price"


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    price = rng.normal(size=48)
    sales = rng.normal(size=48).cumsum() + np.tile([2, 0, -1, -1], 12) - 2 * price + rng.normal(size=48)
    frame = pd.DataFrame(
        {"date": pd.date_range("2010-01-01", periods=48, freq="QS"), "=sales": sales, "price": price}
    )
    frame.to_csv("sales.csv", index=False)
    (tmp_path / "future.csv").write_text("Date;Price\r\n01.01.2022;0,5\r\n01.04.2022;-1\r\n")
    sites = pd.concat({site: frame.drop(columns="price") for site in "ab"}, names=["site"])
    sites.reset_index("site").to_csv("sites.csv", index=False)
    return frame


def run(command, status=0):
    result = CliRunner().invoke(app, command.split())
    assert result.exit_code == status, result.output
    return result


def test_a_forecast_is_that_of_python_and_is_saved_with_its_figure(data, tmp_path):
    printed = json.loads(
        run(f"forecast {STRUCTURAL} --future future.csv --level 0.8 --json --out out").stdout
    )
    fit = sf.fit(sf.catalog.Structural("=sales", slope=False, seasonal=4, covariates=["price"]), data)
    expected = sf.forecast(fit, pd.DataFrame({"price": [0.5, -1]}), level=0.8)
    assert printed["observations"]["=sales"]["date"] == ["2022-01-01", "2022-04-01"]
    assert printed["observations"]["=sales"]["high"] == pytest.approx(
        expected.observations["=sales"]["high"].tolist()
    )
    assert set(fit.warnings) <= set(printed["warnings"])
    loaded = sf.load("out")
    assert loaded.to_dict() == printed and loaded.plot.forecast().collections
    assert 'id="forecast"' in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "'=sales,2022-01-01" in (tmp_path / "out/forecast_observations.csv").read_text(
        encoding="utf-8-sig"
    )


def test_known_parameters():
    printed = json.loads(run("forecast nile --steps 1 --known-parameters --json").stdout)
    assert printed["observations"]["volume"]["se"] == pytest.approx(
        [143.53], abs=0.01
    )  # as an ARIMA(0, 1, 1)


def test_other_models_and_data():
    assert "1973" in run("forecast nile --steps 3").stdout
    assert (
        "2022-10-01" in run("forecast sites.csv --model local-level --group site --steps 4 --out out").stdout
    )
    arima = run("fit sales.csv --model arima --option order=(1,1,0) --option covariates=price --json").stdout
    assert list(json.loads(arima)["parameters"]) == ["ar[1]", "arma_sd", "coefficient[price]"]
    factor = json.loads(run("loglik sales.csv --model dynamic-factor --json").stdout)
    assert {"loadings[=sales,1]", "loadings[price,1]"} <= set(factor["parameters"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (STRUCTURAL, "on the command line, by --future"),
        (f"{STRUCTURAL} --future future.csv --steps 2", "and not both"),
        ("nile --steps 0", "--steps must be a whole number"),
        ("nile --level 95", "level must be between 0 and 1"),
        ("nile --catch 100", "--catch applies only to a stock"),
        ("demo-stock --steps 3", "--steps applies only to a series"),
    ],
)
def test_mistakes(arguments, message):
    assert message in " ".join(run(f"forecast {arguments}", 2).stderr.split())
