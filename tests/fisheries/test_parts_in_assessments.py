"""The tables, the forecast, the diagnostics and the report, on stocks with the optional parts."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from simulated_parts import YEARS, simulated
from simulated_stocks import fit_of

import ssfilter as sf
from ssfilter.fisheries import StockModel, forecast, leave_out, residuals, retrospective, tables
from ssfilter.fisheries.estimates import with_estimates

LAST = 1950 + YEARS - 1


@pytest.fixture(scope="module")
def simulation():
    return simulated(
        3, ["levels", "two_fleets", ("process", "stock_weight")], ["sum_of_fleets", "tags", "components"]
    )


@pytest.fixture(scope="module")
def fit(simulation):
    return fit_of(simulation.stock())


def covered(table, truth):
    return ((table["low"] <= truth) & (truth <= table["high"])).mean()


def test_the_tables_cover_the_truth_and_add_up(simulation, fit):
    found = tables(fit)
    for name, factor in (("trawl", 1.0), ("nets", 1.3)):
        weight = factor * (simulation.caught[name] * simulation.biology["catch_weight"]).sum(axis=1)
        assert covered(found.catch_by_fleet.xs(name, level="fleet"), weight) > 0.8
    assert covered(found.biology, simulation.biology["stock_weight"].ravel()) > 0.88
    for parts, whole in (("catch_by_fleet", "catch"), ("fbar_by_fleet", "fbar"), ("components", "ssb")):
        total = getattr(found, parts)["estimate"].groupby("year").sum()
        np.testing.assert_allclose(total, getattr(found, whole)["estimate"], rtol=1e-9)


def test_a_forecast_splits_the_catch_by_fleet_and_keeps_the_last_level_of_recruits(fit):
    result = forecast(fit, f=[0.3], years=3, draws=4000)
    (options,) = result.options.to_dict("records")
    assert options["catch[trawl]"] + options["catch[nets]"] == pytest.approx(options["catch"], rel=0.03)
    level = fit.estimates["recruit_level[from 1985]"]
    assert result.by_year["recruits"].iloc[-1] == pytest.approx(level, rel=0.04)


def test_weights_that_are_a_process_return_to_their_level_in_a_forecast():
    """The last years' are doubled, and a mean of those carries that on."""
    one = simulated(3, ["levels", ("process", "stock_weight")])
    one.tables["stock_weight"].iloc[-5:] *= 2
    ssbs = []
    for is_process, fix in ((True, {"stock_weight_link": 5.0}), (False, None)):
        one.config["biology"]["stock_weight"]["process"] = is_process
        stock = replace(one.stock(), stock_weight=one.tables["stock_weight"].interpolate())
        ssbs.append(forecast(fit_of(stock, fix=fix), f=[0.3], years=30, draws=2000).by_year["ssb"].iloc[-1])
    level = one.tables["stock_weight"].mean() / one.tables["stock_weight"].iloc[-5:].mean()
    assert ssbs[0] / ssbs[1] == pytest.approx(level.iloc[2:].mean(), rel=0.15)


def test_every_kind_of_observation_has_standard_residuals(fit):
    found = residuals(fit)
    by_fleet = found.observations["residual"].groupby("fleet")
    assert {"trawl", "nets", "spring", "north", "stock_weight"} <= set(by_fleet.groups)
    for values in (
        *(x.dropna() for name, x in by_fleet if name != "catch_sum"),
        found.tags["residual"].dropna(),
    ):
        assert stats.kstest(values, "norm").pvalue > 0.001


def test_a_peel_drops_each_fleets_last_years_and_the_later_recaptures(simulation, fit):
    stock, last = simulation.stock(), LAST - 4
    then = replace(
        stock,
        catch=None,
        catch_sum=stock.catch_sum.iloc[:-4],
        fleets=[replace(fleet, catch=fleet.catch.loc[:last]) for fleet in stock.fleets],
        surveys=[replace(survey, index=survey.index.loc[:last]) for survey in stock.surveys],
        stock_weight=stock.stock_weight.loc[:last],
        tags=stock.tags.query(
            f"recapture_year <= {last} and release_year <= {stock.tags['release_year'].max() - 4}"
        ),
    )
    assert len(then.tags) < len(stock.tags)
    assert retrospective(fit, peels=4).fits[4].loglik == pytest.approx(fit_of(then).loglik, abs=1e-3)


def test_components_are_left_out_together(simulation, fit):
    found, stock = leave_out(fit), simulation.stock()
    assert list(found.fits) == ["spring", "north + bank + south", "tags"]
    config = stock.config | {"surveys": {"spring": {}}}
    without = fit_of(replace(stock, surveys=stock.surveys[:1], config=config))
    assert found.fits["north + bank + south"].loglik == pytest.approx(without.loglik, abs=1e-3)


@pytest.mark.slow
def test_the_report_shows_each_part_and_survives_saving(fit, tmp_path):
    fit.save(tmp_path / "fit")
    sf.load(tmp_path / "fit").report(tmp_path / "again.html")
    for page in (tmp_path / "fit/report.html", tmp_path / "again.html"):
        text = page.read_text("utf-8")
        assert all(f'<figure id="{name}"' in text for name in ("by_fleet", "components", "biology"))


class Row(dict):
    def __getitem__(self, names):
        return np.array([*map(self.get, names)]) if isinstance(names, list) else self.get(names)


def test_a_reported_weight_has_the_variance_of_its_ages():
    one = simulated(1, [], ["years_without_ages"])
    one.config["catch"] = {"sd": ["1", "2-5"]}
    fit = fit_of(one.stock())
    model, found = with_estimates(fit._fitted.model, fit), tables(fit)
    numbers, f = (x["estimate"][1970].to_numpy() for x in (found.numbers, found.fishing_mortality))
    z = f + one.biology["natural_mortality"][0]
    caught = numbers * f / z * (1 - np.exp(-z)) * one.biology["catch_weight"][0]
    sds = fit.estimates[["observation_sd[catch,1]", *["observation_sd[catch,2]"] * 4]].to_numpy()
    state = np.array([table["estimate"][1970] for table in fit.states.values()])
    total = model.observation(state, Row(model.data.loc[1970]))["log_observed[total]",]
    assert float(total.mean[0]) == pytest.approx(np.log(caught.sum()))
    assert float(total.sd[0]) == pytest.approx(np.linalg.norm(sds * caught / caught.sum()))


def said(stock, words):
    return any(words in warning for warning in StockModel(stock).data.attrs["warnings"])


def test_a_fleet_that_stops_reporting_is_said_to_go_on_fishing():
    one = simulated(0, ["two_fleets"])
    assert not said(one.stock(), "has no catch in")
    one.catches["nets"] = one.catches["nets"].loc[:1989]
    assert said(one.stock(), "nets has no catch in 1990-1999, when other fleets do")


def test_a_process_whose_table_has_other_years_says_so():
    stock = simulated(0, [("process", "stock_weight")]).stock()
    longer = stock.stock_weight.reindex(range(1950, LAST + 3)).ffill()
    assert said(replace(stock, stock_weight=longer), "its values for 2000-2001, after the model's years")
    assert said(replace(stock, stock_weight=longer.loc[:1980]), "ends in 1980")


def test_components_without_data_in_the_configured_years_are_left_out():
    one = simulated(0, [], ["components"])
    one.surveys["north"] = one.surveys["north"].loc[1985:]
    one.config["years"] = "1950-1984"
    fit = fit_of(one.stock())
    assert "The model does not use north." in fit.warnings
    assert list(fit.estimates.filter(like="component_sd").index) == ["component_sd[south]"]


def test_the_reported_catch_has_the_reported_weights_even_if_those_are_a_process():
    stock = simulated(0, [("process", "catch_weight")]).stock()
    expected = (stock.catch * stock.catch_weight).sum(axis=1, skipna=False).dropna()
    np.testing.assert_allclose(tables(fit_of(stock)).catch["reported"][expected.index], expected)


@pytest.mark.parametrize("key", [-1, 2])
def test_with_proportions_the_last_age_needs_no_sd_and_gets_none(key, tmp_path):
    stock = simulated(0, [], ["proportions"]).stock()
    settings = f"$obsLikelihoodFlag\nLN ALN\n$keyVarObs\n0 0 0 0 0\n1 1 1 1 {key}\n"
    (tmp_path / "model.cfg").write_text(
        f"{settings}$obsCorStruct\nID AR\n$keyCorObs\n-1 -1 -1 -1\n0 0 0 {key}"
    )
    names = (
        fit_of(replace(stock, config=tmp_path / "model.cfg"))
        .estimates.filter(regex="^(obs|err).*spring")
        .index
    )
    assert list(names) == ["observation_sd[spring,1]", "error_correlation[spring,1-2]"]


def test_the_separable_model_takes_heavy_tails_and_says_where_its_f_has_no_catch():
    stock = sf.fisheries.demo_stock()
    stock = replace(stock, catch=stock.catch.iloc[:-1])
    plain, heavy = (sf.fisheries.separable(stock, config={"catch": {"heavy_tails": x}}) for x in (0, 1e-6))
    np.testing.assert_allclose(heavy.residuals, plain.residuals, atol=1e-3)
    assert any("There is no catch in 2024" in warning for warning in plain.warnings)
