"""The year, the targets, the recruits, the selection and the biology that a forecast is told to assume."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from simulated_parts import simulated
from simulated_stocks import fit_of, simulated_stock

import ssfilter as sf
from ssfilter.fisheries import demo_stock, forecast, per_recruit, tables
from ssfilter.results.coded_warnings import Code


def by_year(fit, **options):
    return forecast(fit, **options).by_year.droplevel("scenario")


def test_a_list_within_the_list_is_one_scenario_by_year(demo):
    found = forecast(demo, f=[[0.8, 0.6, 0, 0.2], 0.3], years=2, draws=200).by_year["fbar"]
    assert found.index.unique("scenario").tolist() == ["F = 0.8, 0.6, 0, 0.2", "F = 0.3"]
    assert found["F = 0.8, 0.6, 0, 0.2"].loc[2026:].tolist() == pytest.approx([0.8, 0.6, 0, 0.2, 0.2])
    assert found["F = 0.3"].index.tolist() == [2025, 2026, 2027, 2028]
    rows = forecast(demo, catch=np.array([[9e3, 8e3], [7e3, 6e3]]), years=3, draws=200).by_year["catch"]
    assert rows.unstack().loc[:, 2026:2028].to_numpy().ravel() == pytest.approx(
        [7e3, 6e3, 6e3, 9e3, 8e3, 8e3]
    )


def test_the_year_sets_how_many_interim_years_there_are(demo):
    catches = by_year(demo, f=0.3, year=2027, interim={"catch": [8e3, 7e3]}, draws=200)["catch"]
    assert catches.loc[:2026].to_dict() == pytest.approx({2025: 8e3, 2026: 7e3})
    at_once = forecast(demo, f=0.3, year=2025, interim={"catch": 8e3}, draws=200)
    assert at_once.options.equals(forecast(demo, f=0.3, interim=False, draws=200).options)
    assert [warning.code for warning in at_once.warnings] == [Code.UNUSED_SETTING]


def test_the_median_meets_a_target_and_the_futures_keep_their_spread_in_f(demo):
    options = forecast(demo, f=0.3, catch=[6e3, 1e9], met_by="median", draws=4000)
    found, last = options.by_year.xs(2026, level="year"), demo.derived["fbar"].iloc[-1]
    assert (found["fbar"].iloc[0], found["catch"].iloc[1]) == pytest.approx((0.3, 6e3))
    spread = np.log(found["fbar_high"] / found["fbar_low"]).iloc[:2] / (2 * 1.96)
    assert spread.tolist() == pytest.approx([last.se / last.estimate] * 2, rel=0.06)
    assert options.options["feasible"].tolist() == [True, True, False]
    assert options.options.iloc[2][["fbar", "catch", "ssb", "risk"]].isna().all()
    assert [warning.code for warning in options.warnings] == [Code.INFEASIBLE_TARGET]


def test_noise_in_f_adds_the_fitted_steps_variance_each_year():
    fit = fit_of(demo_stock(), {"fbar_ages": [3, 3]})
    found = by_year(fit, multiple=1, years=6, interim=False, f_noise=True, draws=20_000)
    variances = (np.log(found["fbar_high"] / found["fbar_low"]) / (2 * 1.96)) ** 2
    assert np.diff(variances).mean() == pytest.approx(fit.estimates.filter(like="f_sd").item() ** 2, rel=0.08)
    held = by_year(fit, f=[[0, 0.3]], f_noise=True, draws=200)
    assert held.loc[2027, ["fbar_low", "fbar_high"]].tolist() == pytest.approx([0.3, 0.3])


@pytest.mark.parametrize("first_age", [0, 2])
def test_a_run_without_noise_equals_a_projection_by_hand(first_age):
    """With a fleet with effort, mean selection, supplied biology, and a table with a later year."""
    stock, config = simulated_stock(0, first_age, "beverton-holt", years=25)
    later_weight = stock.stock_weight.loc[[1974]].set_axis([1975]) * 1.2
    stock = replace(stock, stock_weight=pd.concat([stock.stock_weight, later_weight]))
    fit, supplied = fit_of(stock, config), [0.5, 0.4, 0.3, 0.2, 0.1]
    result = forecast(
        fit,
        f=[[0.6, 0.1, 0.3]],
        year=1975,
        noise=False,
        recruitment="geometric-mean",
        recruit_years="1960-1969",
        average_years=(1955, 1959),
        selection_years="1962-1966",
        biology={"natural_mortality": {1976: supplied}, "catch_weight": 2.0},
    )
    ours, estimates = result.by_year.droplevel("scenario"), tables(fit)
    f = estimates.fishing_mortality.estimate.unstack()
    selection = f.loc[1962:1966].mean().to_numpy() / f.loc[1962:1966].iloc[:, 1:4].to_numpy().mean()
    recruits = np.exp(np.log(estimates.recruits.estimate.loc[1960:1969]).mean())
    numbers, z = (
        estimates.numbers.estimate[1974].to_numpy(),
        (f + stock.natural_mortality).loc[1974].to_numpy(),
    )
    for year, fbar in zip(range(1975, 1979), [0.6, 0.1, 0.3, 0.3], strict=True):
        mortality = supplied if year == 1976 else stock.natural_mortality.loc[1955:1959].mean().to_numpy()
        weight = (later_weight if year == 1975 else stock.stock_weight.loc[1955:1959]).mean().to_numpy()
        survivors, z = numbers * np.exp(-z), fbar * selection + mortality
        numbers = np.array([recruits, *survivors[:-2], survivors[-2:].sum()])
        ssb = numbers @ (np.exp(-0.3 * z) * stock.maturity.loc[1974].to_numpy() * weight)
        catch = 2.0 * (numbers * fbar * selection / z * (1 - np.exp(-z))).sum()
        assert ours.loc[year, ["recruits", "ssb", "catch"]].tolist() == pytest.approx([recruits, ssb, catch])
    assert ours[["ssb_low", "ssb_high", "risk"]].isna().all(axis=None)
    assert "stock weight in 1975" in " ".join(result.assumptions)


def test_zeros_that_pad_a_file_are_not_taken_as_future_biology(demo):
    stock = demo_stock()
    padded = {
        x: getattr(stock, x).reindex(range(1985, 2028), fill_value=0.0) for x in ("maturity", "stock_weight")
    }
    ours, usual = (by_year(fit, f=0.3, noise=False) for fit in (fit_of(replace(stock, **padded)), demo))
    pd.testing.assert_frame_equal(ours, usual)


def test_a_fit_to_fewer_years_does_not_know_the_later_biology():
    stock, config = simulated_stock(0, extras=False)
    cut = replace(
        stock,
        **{x: getattr(stock, x).loc[:1985] for x in ("stock_weight", "natural_mortality", "catch_weight")},
    )
    whole, alone = (
        by_year(fit_of(x, config | {"years": [1950, 1985]}), f=0.3, noise=False) for x in (stock, cut)
    )
    pd.testing.assert_frame_equal(whole, alone)


def test_years_that_a_table_or_the_fit_lacks_are_said():
    stock = demo_stock()
    fit = fit_of(replace(stock, catch_weight=stock.catch_weight.loc[:2010] * 2))
    found = forecast(
        fit, f=0.3, average_years="2020-2024", recruit_years=94, biology={"stock_weight": 900}, draws=200
    )
    for words in ("lacks 2020-2024, so its mean is of 2010", "All 40 are used", "Is it in the same unit"):
        assert words in " ".join(found.warnings)


def test_arrays_and_frames_give_their_values(demo):
    for given, names in (
        (pd.DataFrame({"F": [0.1, 0.2]}), ["F = 0.1", "F = 0.2"]),
        (np.array(0.2), ["F = 0.2"]),
    ):
        assert forecast(demo, f=given, noise=False).options.index.tolist() == names


def test_supplied_values_replace_a_process_in_their_year_alone():
    one = simulated(3, ["levels", ("process", "stock_weight")])
    fit = fit_of(one.stock())
    options = {"f": 0.3, "interim": False, "years": 2, "noise": False}
    usual = by_year(fit, **options)["ssb"]
    once, twice = (
        by_year(fit, biology={"stock_weight": {usual.index[1]: weight}}, **options)["ssb"]
        for weight in (1, 2)
    )
    assert (twice / once).tolist() == pytest.approx([1, 2, 1])
    assert once.iloc[[0, 2]].tolist() == pytest.approx(usual.iloc[[0, 2]].tolist())


@pytest.mark.slow
def test_the_mean_selection_of_a_separable_model_is_that_of_its_f():
    fit = fit_of(simulated(1, ["levels", "separable_f"]).stock())
    years = fit.derived["ssb"].index
    inputs = per_recruit(fit, average_years=5, selection_years=(years[3], years[9])).inputs
    found = by_year(fit, f=0.4, interim=False, years=100, noise=False, selection_years=(years[3], years[9]))
    f, z = 0.4 * inputs.selection, 0.4 * inputs.selection + inputs.natural_mortality
    alive = np.exp(z - z.cumsum())
    alive.iloc[-1] /= 1 - np.exp(-z.iloc[-1])
    per_fish = (alive * f / z * (1 - np.exp(-z)) * inputs.catch_weight).sum()
    assert found["catch"].iloc[-1] == pytest.approx(found["recruits"].iloc[-1] * per_fish)


@pytest.mark.slow
def test_heavy_tails_have_a_centre_to_run_without_noise():
    fit = fit_of(demo_stock(), {"numbers": {"heavy_tails": 0.05}})
    assert by_year(fit, f=0.3, noise=False)["recruits"].tolist() == pytest.approx(
        [fit.derived["recruits"].estimate[2024]] * 3
    )


def test_landings_never_exceed_the_catch():
    stock = demo_stock()
    fit = fit_of(replace(stock, landed_share=[0.2, 0.9, 1, 1, 1, 1], landed_weight=1.5 * stock.catch_weight))
    for result, table in (
        (x := forecast(fit, f=0.3, draws=200), x.options),
        (x := per_recruit(fit), x.curve),
    ):
        assert (table["landings"] <= table["catch"]).all() and table["landings"].sum() < table["catch"].sum()
        assert [warning.code for warning in result.warnings] == [Code.DATA_DOUBTFUL]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"year": 2024}, "year must be from 2025 to 2027, since the catch data end in 2024"),
        ({"year": 2035}, "year must be from 2025 to 2027"),
        ({"year": 2026, "interim": False}, "must say how 2025 is fished"),
        ({"f": [[0.2, [0.3]]]}, "f must be a number"),
        ({"f": [[]]}, "from 1 to 100 years"),
        ({"selection_years": 2030}, "within 1985-2024"),
        ({"average_years": "2024-2020"}, "within 1985-2024"),
        ({"average_years": [2010, 2012, 2020]}, "a first and a last year"),
        ({"recruitment": "model", "recruit_years": 5}, "recruit_years has no use"),
        ({"recruitment": "mean"}, "Available: model, resample, geometric-mean"),
        ({"noise": False, "f_noise": True}, "without noise"),
        ({"biology": {"maturity": [0, 1]}}, "each of ages 1-6, and has 2"),
        ({"biology": {"maturity": 50}}, "from 0 to 1, and at age 1 is 50"),
        ({"biology": {"maturity": {2024: 1}}}, "from 2025 on"),
        ({"biology": {"stock_weights": 1}}, "Did you mean 'stock_weight'"),
        ({"interim": {"catch": 1e9}, "met_by": "median"}, "interim target is out of reach in 2025"),
    ],
)
def test_what_cannot_be_assumed_is_refused(demo, options, message):
    with pytest.raises(sf.InputError, match=message):
        forecast(demo, draws=100, **options)
