"""The surplus-production model against direct calculation, and the profile of a derived quantity."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from typer.testing import CliRunner

import ssfilter as sf
from ssfilter.cli.main import app
from ssfilter.fisheries import SurplusProduction

TRUTH = {"growth": 0.4, "capacity": 5000.0, "catchability": 0.002, "process_sd": 0.05, "observation_sd": 0.08}


def production(depletion, growth, shape):
    return (
        growth
        * depletion
        * (-np.log(depletion) if shape == 1 else (1 - depletion ** (shape - 1)) / (shape - 1))
    )


def simulated(seed=0, shape=2, process_sd=0.05):
    """Fishing rises far beyond Fmsy, and falls again."""
    rng, depletion, rows = np.random.default_rng(seed), 1.0, []
    for year, rate in enumerate(0.02 + 0.36 * np.sin(np.linspace(0, 3, 35)) ** 4, 1990):
        depletion *= np.exp(process_sd * rng.normal())
        rows.append((year, 5000 * depletion * rate, 10 * depletion * np.exp(0.08 * rng.normal())))
        depletion += production(depletion, 0.4, shape) - rate * depletion
    return pd.DataFrame(rows, columns=["year", "catch", "cpue"])


@pytest.mark.parametrize("shape", [1, 1 + 1e-7, 0.6, 2, 3.5])
def test_the_likelihood_and_the_reference_points_are_those_of_the_equations(shape):
    table, grid = simulated().head(8), np.linspace(-1, 0.6, 500)
    step, loglik = grid[1] - grid[0], 0.0
    mass = step * stats.norm.pdf(grid, 0, 0.05)
    for row in table.itertuples():
        mass = mass * stats.norm.pdf(np.log(row.cpue), np.log(10) + grid, 0.08)
        loglik += np.log(mass.sum())
        expected = np.exp(grid) + production(np.exp(grid), 0.4, shape) - row.catch / 5000
        mass = mass / mass.sum() @ (step * stats.norm.pdf(grid, np.log(expected.clip(1e-3))[:, None], 0.05))
    model = SurplusProduction(table, production="pella-tomlinson")
    fit = sf.fit(model, model.data, engine="grid", fix=TRUTH | {"shape": shape})
    assert fit.loglik == pytest.approx(loglik, abs=1e-5)
    best = optimize.minimize_scalar(
        lambda x: -production(x, 0.4, shape), bounds=(0.01, 1), options={"xatol": 1e-9}
    )
    last = {name: own["estimate"].iloc[-1] for name, own in fit.derived.items()}
    assert (last["msy"], last["bmsy"]) == pytest.approx((-5000 * best.fun, 5000 * best.x), rel=1e-3)
    assert last["b_over_bmsy"] * last["f_over_fmsy"] == pytest.approx(table["catch"].iloc[-1] / last["msy"])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("unit", [1e-3, 1e6])
def test_a_known_msy_is_recovered_in_any_unit(seed, unit):
    table = simulated(seed)
    model = SurplusProduction(table.assign(catch=table["catch"] * unit))
    msy = sf.fit(model, model.data).derived["msy"].iloc[0] / unit
    assert abs(msy["estimate"] - 500) < 3.5 * msy["se"] < 200


def test_the_profile_of_msy_is_that_of_a_model_with_msy_as_a_parameter():
    class ByMsy(SurplusProduction):
        def __init__(self, table):
            super().__init__(table)
            self.msy = sf.Positive(400.0)

        def starting_values(self, data):
            return {name: x for name, x in super().starting_values(data).items() if name != "growth"}

        growth = property(lambda self: 4 * self.msy / self.capacity, lambda self, _: None)

    plain, other = SurplusProduction(simulated()), ByMsy(simulated())
    fit = sf.fit(plain, plain.data)
    own, direct = sf.profile(fit, "msy"), sf.profile(sf.fit(other, other.data), "msy")
    assert (own.low, own.estimate, own.high) == pytest.approx(
        (direct.low, direct.estimate, direct.high), rel=1e-3
    )
    with pytest.raises(sf.InputError, match="depends on the state"):
        sf.profile(fit, "b_over_bmsy")


def test_a_forecast_begins_with_the_last_catch():
    table = simulated(process_sd=0.0)
    model = SurplusProduction(table)
    fit = sf.fit(model, model.data, fix=TRUTH | {"process_sd": 1e-4})
    depletion, expected = fit.derived["depletion"]["estimate"].iloc[-1], {}
    for year, catch in zip((2025, 2026, 2027), (table["catch"].iloc[-1], 900, 0), strict=True):
        expected[year] = depletion = depletion + production(depletion, 0.4, 2) - catch / 5000
    ahead = sf.forecast(fit, [900, 0, 300])
    assert ahead.derived["depletion"]["estimate"].to_dict() == pytest.approx(expected, rel=1e-3)
    assert not ahead.warnings
    assert "exhaust the stock by 2026" in sf.forecast(fit, pd.Series({2025: 9000, 2026: 0})).warnings[0]
    for future, message in ((3, "needs the future catches"), (pd.Series({2030: 1.0}), "must continue")):
        with pytest.raises(sf.InputError, match=message):
            sf.forecast(fit, future)
    with pytest.raises(sf.InputError, match="make a new model"):
        sf.fit(model, model.data.assign(catch=2 * model.data["catch"]))


def test_which_columns_are_indices():
    table = simulated().assign(
        effort=1.0, seine_survey=lambda x: 3 * x["cpue"].where(x["year"] > 2000), cpue_lower=0.2
    )
    model = SurplusProduction(table.iloc[::-1])
    assert model.catchability.labels == ["cpue", "seine_survey"]
    assert "does not use 'effort', 'cpue_lower'" in " ".join(sf.loglik(model, model.data).warnings)
    assert model.data["previous_catch"].iloc[1:].tolist() == table["catch"].iloc[:-1].tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.drop(index=4), "'catch' at year 1994: every year needs its catch"),
        (lambda x: x.iloc[::2], "from 1990 to 1992"),
        (lambda x: x.assign(catch=-x["catch"]), "cannot be negative"),
        (lambda x: x.assign(cpue=0.0), "'cpue' at year 1990.*positive"),
        (lambda x: x.rename(columns={"cpue": "effort"}), "Name the columns of the indices"),
        (lambda x: x.rename(columns={"catch": "landings"}), "no column 'catch'"),
    ],
)
def test_what_is_refused(change, message):
    with pytest.raises(sf.InputError, match=message):
        SurplusProduction(change(simulated()))


def test_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = simulated()
    table.rename(columns={"catch": "Tonnes"}).assign(price=2).to_csv(
        "stock.csv", sep=";", decimal=",", index=False
    )
    (tmp_path / "ahead.csv").write_text("year,tonnes\n2025,400\n2026,300\n")
    words = [
        "stock.csv",
        "--model",
        "surplus-production",
        "--option",
        "catch=tonnes",
        "--column",
        "cpue",
        "--json",
    ]
    model = SurplusProduction(table)
    fit = sf.fit(model, model.data)
    assert json.loads(CliRunner().invoke(app, ["fit", *words]).stdout)["loglik"] == pytest.approx(fit.loglik)
    ahead = json.loads(CliRunner().invoke(app, ["forecast", *words, "--future", "ahead.csv"]).stdout)
    expected = sf.forecast(fit, [400, 300]).derived["biomass"]["estimate"]
    assert ahead["derived"]["biomass"]["estimate"] == pytest.approx(expected.tolist())
