"""A new engine takes its own file and one entry in the registry, and nothing else."""

import json

import numpy as np
import pandas as pd
import pytest
from support import OwnNormal
from typer.testing import CliRunner

import ssfilter as sf
from ssfilter.cli.main import app
from ssfilter.engines.registry import ENGINES, Accuracy, EngineEntry, InComparison, Maximisation


class Autoregression(sf.Model):
    memory = sf.Between(-1.0, 1.0, 0.6)
    process_sd = sf.Positive(0.8)

    def initial(self, row):
        return sf.Normal(0.0, 1.0)

    def transition(self, x, row):
        return sf.Normal(self.memory * x, self.process_sd)

    def observation(self, x, row):
        return {"y": OwnNormal(x, 0.5)}


@pytest.fixture
def data():
    return sf.simulate(Autoregression(), 30, seed=4).data


@pytest.fixture(autouse=True)
def toy_engines(monkeypatch):
    exact = EngineEntry(
        factory="toy_engine:RectangleRule",
        title="The rectangle rule",
        accuracy=Accuracy.QUADRATURE,
        in_comparison=InComparison.ALWAYS,
        most_states=1,
    )
    monkeypatch.setitem(ENGINES, "rectangle", exact)
    monkeypatch.setitem(
        ENGINES, "narrow", EngineEntry(factory="toy_engine:NarrowRule", title="The narrow rule")
    )


def test_it_fits_as_the_kalman_filter_does_on_a_linear_model(data):
    ours, exact = (sf.fit(Autoregression(), data, engine=name) for name in ("rectangle", "ekf"))
    assert ours.converged and ours.engine == "rectangle" and not ours.warnings
    assert ours.loglik == pytest.approx(exact.loglik, abs=1e-5)
    columns = ["estimate", "se"]
    np.testing.assert_allclose(ours.parameters[columns], exact.parameters[columns], atol=2e-3)
    np.testing.assert_allclose(ours.states["x"][columns], exact.states["x"][columns], atol=2e-3)


def test_an_exact_one_referees_and_a_poor_one_is_found_out(data):
    comparison = sf.compare(Autoregression(), data, engines=["laplace", "narrow", "rectangle"])
    assert comparison.referee == "rectangle"
    grades = {name: verdict.grade for name, verdict in comparison.verdicts.items()}
    assert grades == {"laplace": "agrees", "narrow": "differs", "rectangle": "agrees"}


def test_it_is_compared_unasked_if_its_entry_says_so(data):
    comparison = sf.compare(Autoregression(), data, seed=0)
    assert comparison.verdicts["rectangle"].grade == "agrees" and "narrow" not in comparison.fits


def test_it_is_in_the_report_even_where_it_is_no_longer_registered(data, tmp_path):
    comparison = sf.compare(Autoregression(), data, engines=["laplace", "narrow", "rectangle"])
    page = (comparison.save(tmp_path / "result") / "report.html").read_text(encoding="utf-8")
    assert "rectangle" in page and comparison.verdicts["narrow"].reason[:40] in page
    slices = pd.read_csv(tmp_path / "result/slices.csv")
    assert set(slices["engine"]) == {"laplace", "narrow", "rectangle"}
    del ENGINES["rectangle"], ENGINES["narrow"]
    assert "rectangle" in sf.load(tmp_path / "result").report(tmp_path / "again.html").read_text(
        encoding="utf-8"
    )


def test_what_follows_a_fit_takes_it(data):
    ours, exact = (sf.fit(Autoregression(), data, engine=name) for name in ("rectangle", "ekf"))
    np.testing.assert_allclose(sf.residuals(ours).table, sf.residuals(exact).table, atol=5e-3)
    np.testing.assert_allclose(sf.forecast(ours, 2).states["x"], sf.forecast(exact, 2).states["x"], atol=0.02)


def test_it_takes_a_panel(data):
    panel = pd.concat({"a": data[:12], "b": data[12:]}, names=["site", "time"])
    ours, exact = (sf.loglik(Autoregression(), panel, engine=name) for name in ("rectangle", "ekf"))
    assert ours.loglik == pytest.approx(exact.loglik, abs=1e-5)


def test_the_command_line_takes_it(data, tmp_path):
    data.to_csv(tmp_path / "data.csv")
    command = ["loglik", str(tmp_path / "data.csv"), "--model", "local-level", "--json", "--engine"]
    ours, exact = (
        json.loads(CliRunner().invoke(app, [*command, name]).stdout) for name in ("rectangle", "ekf")
    )
    assert ours["loglik"] == pytest.approx(exact["loglik"], abs=1e-4)


def test_an_entry_that_contradicts_itself_is_refused():
    with pytest.raises(ValueError, match="for samplers"):
        EngineEntry(factory="a:B", title="A sampler", accuracy=Accuracy.MONTE_CARLO)
    with pytest.raises(ValueError, match="needs a guide"):
        EngineEntry(
            factory="a:B",
            title="A sampler",
            accuracy=Accuracy.MONTE_CARLO,
            maximisation=Maximisation.STOCHASTIC_NEWTON,
        )
