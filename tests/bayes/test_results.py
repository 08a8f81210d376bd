"""A posterior's errors, events, files and commands."""

import copy
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from posterior_truths import Autoregression
from typer.testing import CliRunner

import ssfilter as sf
from ssfilter.cli.main import app
from ssfilter.results.coded_warnings import Code

COUNTS = pd.DataFrame({"year": range(2001, 2016), "y": [3, 1, 0, 2, 5, 4, None, 1, 0, 0, 2, 7, 3, 1, 2]})
PRIORS = ["--prior", "level_sd=half-normal(100)", "--prior", "observation_sd = half-normal(300)"]


def run(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.fixture(scope="module")
def result():
    return sf.posterior(Autoregression(), COUNTS, events=["rate[2012] > 2 * rate[2010]"], draws=300)


def test_the_tables_are_those_of_the_draws(result):
    assert list(result.parameters)[:6] == ["mean", "sd", "low", "high", "ess", "r_hat"]
    assert np.allclose(result.parameters[["mean", "sd"]].T, result.draws.agg(["mean", "std"]))
    assert np.allclose((result.draws < result.parameters["low"]).mean(), 0.025, atol=0.005)
    assert np.allclose(result.paths.derived["rate"], np.exp(result.paths.states["x"]))
    assert np.allclose(result.derived["rate"]["mean"], result.paths.derived["rate"].mean(axis=1))
    assert result.priors.loc["persistence"].tolist()[1:] == pytest.approx([0.2, -0.465, 0.865])


def test_events(result):
    rate, draws = result.paths.derived["rate"], result.draws
    assert result.chances["probability"].iloc[0] == (rate.loc[2012] > 2 * rate.loc[2010]).mean()
    expected = (draws["sd"] ** 2 < 0.3).to_numpy() | ~(np.log(rate.iloc[-1]) >= -0.1)
    assert result.chance("sd^2 < 3e-1 or not log(`rate`) >= -.1") == expected.mean()
    assert result.chance("0 < mean <= 1") == draws["mean"].between(0, 1).mean()


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("rat > 1", "Did you mean 'rate'"),
        ("rate[1990] > 1", "They run from 2001 to 2015"),
        ("rate", "must compare"),
        ("1 < 2", "must compare"),
        ("rate = 1", "must compare"),
        ("print(rate) > 1", "must compare"),
        ("rate.real > 1", "must compare"),
        (0.3, "must be text"),
    ],
)
def test_a_bad_event_is_refused_even_before_the_work(result, event, message, monkeypatch):
    monkeypatch.setattr("ssfilter.bayes.posterior.Sampler", None)
    for call in (lambda: result.chance(event), lambda: sf.posterior(Autoregression(), COUNTS, events=event)):
        with pytest.raises(sf.InputError, match=message):
            call()


def test_an_event_may_name_a_fixed_parameter():
    result = sf.posterior(Autoregression(), COUNTS, fix={"mean": 0.5}, draws=200)
    assert result.chance("x > mean") == (result.last_draws["x"] > 0.5).mean()
    with pytest.raises(sf.InputError, match="no quantity"):
        result.chance("mean[2003] > 0")


def test_an_event_in_a_panel_names_its_group():
    index = pd.MultiIndex.from_product([["1.0", "1"], [2001, 2002]], names=["site", "year"])
    result = sf.posterior(Autoregression(), pd.DataFrame({"y": [40, 50, 0, 1]}, index), draws=200)
    assert (result.chance("rate[1.0, 2002] > 15"), result.chance("rate[1,2002] > 15")) == (1, 0)
    with pytest.raises(sf.InputError, match="no one last row"):
        result.chance("rate > 1")


def test_an_undefined_event_is_not_counted_as_false(result):
    with pytest.raises(sf.InputError, match="undefined"):
        result.chance("log(mean) > 0")


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (Autoregression().with_priors({"sd": None, "mean": None}), {}, "none for mean, sd"),
        (sf.catalog.LocalLevel("y"), {"fix": {"level_sd": 1}}, "none for observation_sd"),
        (Autoregression(), {"fix": {"mean": 0, "persistence": 0, "sd": 1}}, "Every parameter is fixed"),
        (Autoregression(), {"start": {"persistence": 0.95}}, "persistence starts at 0.95, which is outside"),
        (Autoregression(), {"engine": "bridge"}, "too slow"),
        (Autoregression(), {"draws": 10}, "draws must be"),
        (Autoregression(), {"chains": 0}, "chains must be"),
    ],
)
def test_what_is_refused(model, arguments, message):
    with pytest.raises(sf.InputError, match=message):
        sf.posterior(model, COUNTS, **arguments)


def test_an_improper_prior_gives_no_evidence():
    result = sf.posterior(Autoregression().with_priors({"mean": sf.Flat()}), COUNTS, draws=300)
    assert result.log_evidence is None and Code.IMPROPER_PRIOR in {x.code for x in result.warnings}


@pytest.mark.slow
def test_an_improper_posterior_does_not_converge():
    class Unused(Autoregression):
        spare = sf.Real(0.0, prior=sf.Flat())

    with pytest.warns(UserWarning, match="spare"):
        result = sf.posterior(Unused(), COUNTS, draws=100, engine="laplace", chains=2)
    assert not result.converged and "DID NOT CONVERGE" in result.summary()
    with pytest.raises(sf.InputError, match="did not converge"):
        sf.forecast(result, 1)


def test_too_few_particles_are_said():
    frame = pd.DataFrame({"y": np.random.default_rng(0).negative_binomial(2, 0.1, 60)})
    with pytest.warns(UserWarning, match="cannot be trusted"):
        result = sf.posterior(Autoregression(), frame, engine="particle", particles=2, draws=100, chains=2)
    assert "Give more particles" in " ".join(result.warnings)


def test_it_is_saved_and_loaded(result, tmp_path):
    loaded = sf.load(result.save(tmp_path))
    assert loaded.summary() == result.summary() and loaded.to_dict() == result.to_dict()
    assert loaded.draws.equals(result.draws)
    assert loaded.chance("rate > exp(mean)") == result.chance("rate > exp(mean)")
    for call in (
        lambda: loaded.paths,
        lambda: loaded.chance("rate[2003] > 1"),
        lambda: sf.forecast(loaded, 1),
    ):
        with pytest.raises(sf.InputError, match="loaded or copied"):
            call()
    page = loaded.report(tmp_path / "again.html").read_text("utf-8")
    assert all(x in page for x in ("Priors and posteriors", "would have cost", "The chains", "HalfNormal"))
    assert np.allclose(pd.read_csv(tmp_path / "draws.csv", index_col=[0, 1]), result.draws)
    assert sf.fit(Autoregression(), COUNTS, start=loaded).converged
    assert copy.deepcopy(result).draws.equals(result.draws)


def test_the_first_saved_form_opens(tmp_path):
    loaded = sf.load(Path(__file__).parents[1] / "report/format-1/posterior.json")
    assert loaded.chance("level_sd > 0") == 1 and loaded.draws.shape == (100, 2)
    assert "Priors and posteriors" in loaded.report(tmp_path / "page.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_the_draws(result, monkeypatch):
    arviz = pytest.importorskip("arviz")
    exported = result.to_arviz()
    assert float(arviz.ess(exported)["sd"]) == pytest.approx(result.parameters["ess"]["sd"], rel=0.03)
    assert float(exported.posterior["rate"].sel(time=2012).mean()) == pytest.approx(
        result.derived["rate"]["mean"][2012]
    )
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(sf.InputError, match=r"ssfilter\[arviz\]"):
        result.to_arviz()


def test_the_command(tmp_path):
    printed = run("posterior", "nile", *PRIORS, "--chance", "level < 800", "--json", "--out", tmp_path)
    found = json.loads(printed.stdout)
    priors = {"level_sd": sf.HalfNormal(100), "observation_sd": sf.HalfNormal(300)}
    same = sf.posterior(sf.catalog.LocalLevel("volume").with_priors(priors), sf.catalog.nile())
    assert printed.exit_code == 0 and found["parameters"] == same.parameters.to_dict("index")
    assert found["chances"]["level < 800"]["probability"] == same.chance("level < 800")
    assert "Converged" in run("report", tmp_path).stdout
    ahead = json.loads(run("forecast", "nile", *PRIORS, "--posterior", "--steps", 1, "--json").stdout)
    assert ahead["observations"]["volume"]["se"] == sf.forecast(same, 1).observations["volume"]["se"].tolist()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (PRIORS[:2], "none for observation_sd"),
        (["--prior", "level_sd"], "takes NAME=PRIOR"),
        (["--prior", "level=flat"], "Did you mean 'level_sd'"),
        (["--prior", "level_sd=gamma(2, 3)"], "--prior level_sd: 'gamma(2, 3)' must have the form"),
        (["--prior", "level_sd=uniform(1, 5)", "--set", "level_sd=9"], "outside the support"),
        (["--priors", "absent.toml"], "absent.toml"),
    ],
)
def test_the_commands_errors(flags, message):
    printed = run("posterior", "nile", *flags)
    assert printed.exit_code == 2 and message in printed.stderr


@pytest.mark.slow
def test_a_stocks_posterior_and_its_forecast():
    sds = dict.fromkeys(["f_sd", "recruit_sd", "survival_sd", "observation_sd"], "lognormal(log(0.25), 0.7)")
    config = {"priors": sds | {"catchability": "lognormal(-5, 5)", "f_correlation": "uniform(-0.5, 0.95)"}}
    model = sf.fisheries.StockModel(sf.fisheries.demo_stock(), config)
    result, fit = sf.posterior(model, model.data, draws=300), sf.fit(model, model.data)
    last, mode = result.derived["ssb"].iloc[-1], fit.derived["ssb"].iloc[-1]
    assert abs(last["median"] - mode["estimate"]) < 0.4 * mode["se"] and 0.9 < last["sd"] / mode["se"] < 1.4
    own, plain = (sf.fisheries.forecast(x, f=0.3).options.iloc[0] for x in (result, fit))
    assert np.allclose(
        own[["catch", "ssb", "ssb_low"]].astype(float),
        plain[["catch", "ssb", "ssb_low"]].astype(float),
        rtol=0.1,
    )
