import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from simulated_stocks import simulated_stock
from support import Walk, walk_data

import ssfilter as sf
from ssfilter import fisheries
from ssfilter.compiler import kernels
from ssfilter.fisheries import StockModel, demo_stock, read_stock


def fitted(stock, config=None, **options):
    model = StockModel(stock, config)
    return sf.fit(model, model.data, **options)


@pytest.fixture(scope="module")
def fit():
    return fitted(demo_stock())


def test_tables_agree_with_the_states_and_with_baranov(fit):
    found, stock = fisheries.tables(fit), demo_stock()
    np.testing.assert_allclose(found.numbers.xs(3, level="age").low, np.exp(fit.states["log_numbers[3]"].low))
    np.testing.assert_allclose(
        found.fishing_mortality.xs(6, level="age").high, np.exp(fit.states["log_f[5]"].high)
    )
    n, f = found.numbers.estimate.unstack(), found.fishing_mortality.estimate.unstack()
    z = f + stock.natural_mortality
    np.testing.assert_allclose(
        found.catch.estimate, (n * f / z * (1 - np.exp(-z)) * stock.catch_weight).sum(axis=1)
    )
    np.testing.assert_allclose(found.catch.reported, (stock.catch * stock.catch_weight).sum(axis=1))
    np.testing.assert_allclose(found.total_biomass.estimate, (n * stock.stock_weight).sum(axis=1))


def test_an_age_without_fishing_has_an_f_of_zero_in_tables_and_forecasts():
    fit = fitted(demo_stock(), {"fishing": {"states": ["2", "3", "4-6"]}})
    assert (fisheries.tables(fit).fishing_mortality.xs(1, level="age") == 0).all(axis=None)
    assert fisheries.forecast(fit, catch=5e3).options.catch.item() == pytest.approx(5e3)


@pytest.mark.parametrize("first_age", [0, 2])
@pytest.mark.slow
def test_residuals_of_the_true_model_are_standard_normal(first_age):
    found = fisheries.residuals(fitted(*simulated_stock(1, first_age)))
    for residuals in (found.observations.residual, *(x for _, x in found.process.residual.groupby("state"))):
        assert stats.kstest(residuals, "norm").pvalue > 0.001
        assert residuals.std() == pytest.approx(1, abs=0.15)
    assert found.observation_tests.loc[("eggs", -1), "count"] == 35


def test_process_residuals_show_a_year_of_hidden_deaths():
    stock, survivors = demo_stock(), np.ones((40, 6))
    for later in range(20):  # of the cohorts that were there in 2005
        survivors[20 + later, 1 + later :] = 0.3
    factor = pd.DataFrame(survivors, stock.catch.index, stock.catch.columns)
    surveys = [replace(one, index=one.index * factor.reindex_like(one.index)) for one in stock.surveys]
    found = fisheries.residuals(fitted(replace(stock, catch=stock.catch * factor, surveys=surveys)))
    assert found.process.residual.xs("numbers", level="state").groupby("year").mean().idxmin() == 2005


def test_mohns_rho_is_sams_and_peels_compile_nothing(shared):
    folder = shared / "stocks/north-sea-cod"
    fit = fitted(read_stock(folder))
    loaded, found = len(kernels._loaded), fisheries.retrospective(fit)
    expected = json.loads((folder / "expected/model.json").read_text())["mohn_rho_5_peels"]
    assert found.mohns_rho.to_dict() == pytest.approx(expected, abs=1e-4)
    assert len(kernels._loaded) == loaded


def test_a_peel_equals_a_fit_to_the_shorter_stock_and_fixes_what_it_loses():
    stock = demo_stock()
    stock = replace(
        stock, surveys=[stock.surveys[0], replace(stock.surveys[1], index=stock.surveys[1].index.loc[:2020])]
    )
    peel = fisheries.retrospective(fitted(stock, {"catch": {"scaling": {2024: "all"}}}), peels=2).fits[2]
    short = [replace(survey, index=survey.index.iloc[:-2]) for survey in stock.surveys]
    assert peel.loglik == pytest.approx(
        fitted(replace(stock, catch=stock.catch[:-2], surveys=short)).loglik, abs=1e-6
    )
    assert peel.parameters.index[peel.parameters.fixed].tolist() == ["catch_scale[2024]"]


def test_leaving_a_survey_out_equals_a_stock_without_it(fit):
    found, stock = fisheries.leave_out(fit), demo_stock()
    without = fitted(replace(stock, surveys=stock.surveys[1:]))
    assert found.fits["spring"].loglik == pytest.approx(without.loglik, abs=1e-6)
    pd.testing.assert_frame_equal(found.fits["spring"].derived["ssb"], without.derived["ssb"], rtol=1e-3)
    change = without.derived["ssb"].estimate[2024] / fit.derived["ssb"].estimate[2024] - 1
    assert found.differences.ssb["spring"] == pytest.approx(change, abs=1e-4)


def test_restarts_reach_the_maximum_and_expose_a_fit_that_is_below_it(fit):
    found = fisheries.jitter(fit, runs=4, sd=1.5)
    assert found.runs.same.all() and found.best is fit and found.runs.ssb_change.max() < 1e-5
    found = fisheries.jitter(replace(fit, loglik=fit.loglik - 1), runs=1)
    assert "local maximum" in found.warnings[0] and found.best.loglik == pytest.approx(fit.loglik)


def test_a_true_model_passes_its_self_test(fit):
    found = fisheries.self_test(fit, runs=20)
    assert found.failed == 0
    assert found.derived.coverage.mean() == pytest.approx(0.95, abs=0.04)
    assert found.parameters.coverage.mean() > 0.88
    assert abs(found.derived.bias.loc["ssb"].mean()) < 0.03


def test_per_recruit_equals_a_cohort_followed_year_by_year():
    stock = replace(
        demo_stock(), f_before_spawning=0.2, m_before_spawning=0.4, landed_share=[0, 0.5, 1, 1, 1, 1]
    )
    found = fisheries.per_recruit(fitted(stock), spr=[0.3, 0.4], average_years=3)

    def cohort(fbar):
        alive, landed, spawned = 1.0, 0.0, 0.0
        for age in np.minimum(np.arange(1, 300), 6):
            f, m = fbar * found.inputs.selection[age], stock.natural_mortality[age][2024]
            weight = stock.stock_weight[age][2024]
            spawned += alive * np.exp(-0.2 * f - 0.4 * m) * stock.maturity[age][2024] * weight
            landed += alive * f / (f + m) * (1 - np.exp(-f - m)) * weight * stock.landed_share[age][2024]
            alive *= np.exp(-f - m)
        return landed, spawned

    def slope(fbar):
        return (cohort(fbar + 1e-6)[0] - cohort(fbar)[0]) / 1e-6

    points = found.points.fbar
    assert found.curve.loc[0.37, ["landings", "ssb"]].tolist() == pytest.approx(cohort(0.37))
    assert [slope(points[name]) / slope(0) for name in ("F0.1", "Fmax")] == pytest.approx([0.1, 0], abs=1e-5)
    assert cohort(points["F40%SPR"])[1] / cohort(0)[1] == pytest.approx(0.4)


def test_a_yield_that_never_turns_down_has_no_fmax():
    found = fisheries.per_recruit(fitted(replace(demo_stock(), catch_weight=1.0)))
    assert np.isnan(found.points.fbar["Fmax"]) and "There is no Fmax" in found.warnings[0]


@pytest.mark.parametrize(
    ("first_age", "recruitment"), [(0, "ricker"), (1, "beverton-holt"), (3, "beverton-holt")]
)
@pytest.mark.slow
def test_a_forecast_at_the_last_f_equals_the_models_own_future(first_age, recruitment):
    stock, config = simulated_stock(0, first_age, recruitment, extras=False)
    stock = replace(
        stock, **{kind: getattr(stock, kind).iloc[-1] for kind in ("natural_mortality", "stock_weight")}
    )
    model = StockModel(stock, config)
    fit = sf.fit(model, model.data, fix={"f_sd": 1e-3})
    theirs = sf.forecast(
        fit, model.data.iloc[[-1] * 5].set_axis(pd.Index(range(1995, 2000), name="year"))
    ).derived
    ours = fisheries.forecast(fit, multiple=1, years=3, draws=20_000).by_year.droplevel("scenario")
    for name in ("ssb", "recruits"):
        np.testing.assert_allclose(
            ours[[name, f"{name}_low", f"{name}_high"]], theirs[name][["estimate", "low", "high"]], rtol=0.05
        )


def test_a_forecast_starts_from_the_fits_own_interval_where_a_survey_runs_past_the_catch():
    stock = demo_stock()
    fit = fitted(replace(stock, catch=stock.catch.loc[:2023]))
    found = fisheries.forecast(fit, f=0.3, limit=fit.derived["ssb"].estimate[2024])
    first, ssb = found.by_year.loc[("F = 0.3", 2024)], fit.derived["ssb"].loc[2024]
    assert found.advice_year == 2025
    assert np.log(first.ssb_high / first.ssb_low) == pytest.approx(1.96 * 2 * ssb.se / ssb.estimate, rel=0.04)
    assert first.risk == pytest.approx(0.5, abs=0.07)


def test_scenarios_meet_their_targets_and_an_impossible_catch_is_said(fit):
    found = fisheries.forecast(
        fit, f=[0, 0.2], multiple=2, catch=[0, 9e3, 1e9], interim={"catch": 8e3}, limit=2e4
    )
    options, last_f = found.options, fit.derived["fbar"].estimate[2024]
    assert found.by_year.catch.xs(2025, level="year").to_numpy() == pytest.approx(8e3)
    assert options.loc["F = 0"].tolist() == options.loc["catch = 0"].tolist()
    assert (options.catch["F = 0"], options.ssb.idxmax()) == (0, "F = 0")
    assert options.fbar[["F = 0.2", "F x 2"]].tolist() == pytest.approx([0.2, 2 * last_f], rel=0.02)
    assert options.loc["catch = 9000", ["catch_low", "catch_high"]].tolist() == pytest.approx([9e3] * 2)
    assert options.feasible.tolist() == [True] * 5 + [False]
    assert options.sort_values("fbar").risk.is_monotonic_increasing and options.risk.iloc[-1] > 0.9
    assert "cannot supply catch = 1000000000 in 2026 in 100%" in found.warnings[0]


def test_recruits_may_be_resampled(fit):
    found = fisheries.forecast(fit, f=0.3, recruit_years=(2000, 2002), interim=False).by_year.iloc[0]
    drawn = found[["recruits_low", "recruits", "recruits_high"]].tolist()
    assert drawn == pytest.approx(sorted(fit.derived["recruits"].estimate.loc[2000:2002]))


@pytest.mark.parametrize(
    ("tool", "options", "message"),
    [
        ("forecast", {"f": -0.1}, "f must be a number, from 0 to 5"),
        ("forecast", {"catch": [np.nan]}, "catch must be a number, 0 or more"),
        ("forecast", {"interim": {"tac": 1}}, "interim must be"),
        ("forecast", {"recruit_years": (1900, 2000)}, "within 1985-2024"),
        ("forecast", {"limit": "Blim"}, "limit must be an SSB"),
        ("retrospective", {"peels": 40}, "peels must be a whole number from 1 to 37"),
        ("per_recruit", {"spr": 35}, "such as 0.35"),
        ("jitter", {"sd": 0}, "sd must be above 0"),
    ],
)
def test_bad_options_are_refused(fit, tool, options, message):
    with pytest.raises(sf.InputError, match=message):
        getattr(fisheries, tool)(fit, **options)


def test_another_models_fit_is_refused():
    with pytest.raises(sf.InputError, match="fit a StockModel"):
        fisheries.tables(sf.fit(Walk(), walk_data()))


def test_weights_of_zero_are_said_and_do_not_shrink_the_advice(fit):
    stock = demo_stock()
    stock.catch_weight.loc[2019:, 5:] = stock.stock_weight.loc[1990, 4] = 0.0
    spoilt = fitted(stock)
    assert "1 weight(s) of mature fish are zero" in " ".join(spoilt.warnings)
    assert "12 catch weight(s) are zero" in " ".join(fisheries.tables(spoilt).warnings)
    ours, clean = (fisheries.forecast(one, f=0.3, draws=500).options.catch.item() for one in (spoilt, fit))
    assert ours == pytest.approx(clean)


def test_an_age_that_is_not_fished_needs_no_catch_weight():
    stock = demo_stock()
    fit = fitted(replace(stock, catch=stock.catch.loc[:, 2:], catch_weight=stock.catch_weight.loc[:, 2:]))
    assert fisheries.per_recruit(fit).inputs.selection[1] == 0 < fisheries.tables(fit).catch.estimate.min()
