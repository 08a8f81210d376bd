"""The stock forecast follows the fitted model's own transition, whatever that is."""

from dataclasses import replace

import numpy as np
import pytest
from simulated_stocks import simulated_stock

import ssfilter as sf
from ssfilter import fisheries
from ssfilter.fisheries import StockModel, demo_stock
from ssfilter.results.coded_warnings import Code


def fitted(model, data=None, **options):
    fit = sf.fit(model, model.data if data is None else data, **options)
    assert fit.converged
    return fit


def by_year(fit, **options):
    return fisheries.forecast(fit, **options).by_year.droplevel("scenario")


class Shifted(StockModel):
    """The stock model, with a shift in the mean of every log number."""

    def transition(self, x, row):
        numbers, f = super().transition(x, row)
        return [sf.Normal(numbers.arguments["mean"] + self.shift(row), numbers.arguments["sd"]), f]


class Poisoned(Shifted):
    def shift(self, row):
        return sf.where(row.year == 2027, np.log(0.5), 0.0)


class Warming(Shifted):
    def shift(self, row):
        return row.warmth


class Undefined(Shifted):
    def shift(self, row):
        return 0.0001 * np.log(2026.5 - row.year)


def test_a_subclasses_own_dynamics_are_forecast(demo):
    usual, poisoned = (by_year(fit, f=0.3, years=2) for fit in (demo, fitted(Poisoned(demo_stock()))))
    ratios = poisoned[["ssb", "recruits", "catch"]] / usual[["ssb", "recruits", "catch"]]
    np.testing.assert_allclose(ratios.loc[:2026], 1.0, rtol=1e-4)
    np.testing.assert_allclose(ratios.loc[2027:], 0.5, rtol=1e-4)


def test_a_covariate_that_the_forecast_cannot_know_is_held_and_said(demo):
    model = Warming(demo_stock())
    forecast = fisheries.forecast(fitted(model, model.data.assign(warmth=0.0)), f=0.3)
    (warning,) = forecast.warnings
    assert warning.code is Code.DATA_FILLED and "reads warmth" in warning and "of 2024" in warning
    np.testing.assert_allclose(forecast.by_year, fisheries.forecast(demo, f=0.3).by_year, rtol=1e-4)


def test_an_undefined_future_is_said_and_has_no_risk():
    forecast = fisheries.forecast(fitted(Undefined(demo_stock())), catch=5000, years=2)
    assert [warning.code for warning in forecast.warnings] == [Code.UNDEFINED_VALUES]
    assert "first with catch = 5000 in 2027" in forecast.warnings[0]
    assert np.isnan(forecast.options[["ssb", "risk"]]).all(axis=None)


@pytest.mark.parametrize("first_age", [0, 2])
def test_with_hardly_any_noise_it_equals_a_projection_by_hand(first_age):
    """With a fleet with effort, fishing before spawning, and recruits that follow the spawners."""
    stock, config = simulated_stock(0, first_age, "beverton-holt", years=25)
    model = StockModel(stock, config)
    estimates = fitted(model).estimates
    quiet = estimates.index.str.contains("_sd") & ~estimates.index.str.startswith("f_sd")
    fit = fitted(model, fix=estimates.mask(quiet, 0.004).to_dict())
    tables, last = fisheries.tables(fit), 1974
    mortality, weight = (
        x.loc[last - 4 :].mean().to_numpy() for x in (stock.natural_mortality, stock.stock_weight)
    )
    f = tables.fishing_mortality.estimate[last].to_numpy()
    z, ssb = f + stock.natural_mortality.loc[last].to_numpy(), tables.ssb.estimate.to_dict()
    numbers, f = tables.numbers.estimate[last].to_numpy(), 1.5 * f
    per_spawner, density = fit.estimates[["recruits_per_spawner", "density_dependence"]]
    ours = by_year(fit, multiple=1.5, interim=False, years=4)
    for year in range(last + 1, last + 5):
        survivors, z = numbers * np.exp(-z), f + mortality
        numbers = np.array([0.0, *survivors[:-2], survivors[-2:].sum()])
        ssb[year] = numbers @ (np.exp(-0.3 * z) * stock.maturity.loc[last].to_numpy() * weight)
        numbers[0] = per_spawner * ssb[year - first_age] / (1 + density * ssb[year - first_age])
        catch = numbers * f / z * (1 - np.exp(-z)) @ (1.1 * weight)
        expected = [numbers[0], ssb[year], catch]
        assert ours.loc[year, ["recruits", "ssb", "catch"]].tolist() == pytest.approx(expected, rel=1e-3)


def test_a_stock_with_no_mortality_at_all_keeps_its_fish():
    fit = fitted(StockModel(replace(demo_stock(), natural_mortality=0.0)))
    forecast = by_year(fit, f=0, interim=False, years=2)
    assert (forecast["catch"] == 0).all() and forecast["ssb"].is_monotonic_increasing


def test_a_tiny_catch_is_met_as_exactly_as_a_large_one(demo):
    options = fisheries.forecast(demo, catch=[1e-6, 5e3]).options
    for column in ("catch_low", "catch_high"):
        assert options[column].tolist() == pytest.approx([1e-6, 5e3], rel=1e-7)
