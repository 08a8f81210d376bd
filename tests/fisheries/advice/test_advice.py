import json
import tomllib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from official_references import BLUE_WHITING_OPTIONS, reference
from simulated_parts import simulated
from simulated_stocks import fit_of, simulated_stock

import ssfilter as sf
from ssfilter.fisheries import (
    StockModel,
    advice,
    assess,
    demo_stock,
    forecast,
    read_stock,
    tables,
    write_stock,
)
from ssfilter.fisheries.catch_advice.draft import draft_advice
from ssfilter.fisheries.catch_advice.rounding import amount_text, change_text, rate_text
from ssfilter.results.coded_warnings import Code

POINTS = {"fmsy": 0.3, "fmsy_lower": 0.2, "fmsy_upper": 0.4, "fpa": 0.5}
HEADLINE = "MSY approach"


def with_points(fit, trigger, blim, **settings):
    """The biomass points are shares of the last SSB."""
    ssb = fit.derived["ssb"].estimate.iloc[-1]
    points = POINTS | {"msy_btrigger": trigger * ssb, "bpa": trigger * ssb, "blim": blim * ssb}
    return {"reference_points": points, **settings}


def advised(fit, trigger, blim, **settings):
    return advice(fit, with_points(fit, trigger, blim, **settings), draws=2000)


def said(result):
    return " ".join(result.warnings)


@pytest.fixture(scope="module")
def blue_whiting(shared):
    return fit_of(reference(shared, "blue-whiting")[0])


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 6))])
def test_blue_whitings_options_are_sams(blue_whiting, seed):
    options = advice(blue_whiting, seed=seed).to_dict()["options"]
    for name, row in BLUE_WHITING_OPTIONS.items():
        for column, value in row.items():
            assert options[name][column] == pytest.approx(value, rel=0.05 if "_" in column else 0.02)
    assert options[HEADLINE] == options["F of 0.32"]


def test_above_the_trigger_the_advice_is_fmsy_and_every_standard_option_meets_its_target(demo):
    own = {"In steps": {"f": [0.5, 0.4]}, "Mixed": [{"landings": 9e3}, {"multiple": 0.5}]}
    result = advised(demo, 0.5, 0.4, previous_advice=5e4, previous_tac=4e4, options=own)
    options, points, last_f = result.options, result.reference_points, demo.derived["fbar"].estimate[2024]
    at_f = {HEADLINE: 0.3, "F = 0": 0, "F = Fmsy": 0.3, "F = Fmsy lower": 0.2, "F = Fmsy upper": 0.4}
    at_f |= {"F = Fpa": 0.5, "F = F2025": last_f}
    at_ssb = {"SSB = Blim": "blim", "SSB = Bpa": "bpa", "SSB = MSY Btrigger": "msy_btrigger"}
    assert options.index.tolist() == [*at_f, *at_ssb, *own]
    assert options["fbar"][list(at_f)].to_dict() == pytest.approx(at_f)
    assert options["ssb"][list(at_ssb)].tolist() == pytest.approx([points[x] for x in at_ssb.values()])
    assert options["risk"]["SSB = Blim"] == pytest.approx(0.5, abs=0.001)
    assert result.catch == options["catch"][HEADLINE] and not result.warnings
    np.testing.assert_allclose(
        options[["advice_change", "tac_change"]], np.c_[options["catch"]] / [5e4, 4e4] - 1
    )
    assert result.by_year["fbar"]["In steps"].loc[2026:2027].tolist() == pytest.approx([0.5, 0.4])
    assert result.by_year.loc[("Mixed", 2027), "fbar"] == pytest.approx(last_f / 2)
    assert options["landings"]["Mixed"] == pytest.approx(9e3)
    same = forecast(demo, f=0.3, met_by="median", recruitment="resample", draws=2000).options
    assert same[["catch", "ssb"]].iloc[0].tolist() == pytest.approx(
        options.loc[HEADLINE, ["catch", "ssb"]].tolist()
    )


@pytest.mark.parametrize(("trigger_ssb", "year"), [("advice-year", 1996), ("year-before", 1995)])
def test_below_the_trigger_f_falls_with_the_ssb_that_it_leaves_at_spawning(trigger_ssb, year):
    fit = fit_of(*simulated_stock(0, extras=False))
    result = advised(fit, 3, 0.1, assumptions={"trigger_ssb": trigger_ssb})
    for name, fbar in ((HEADLINE, 0.3), ("F = Fmsy lower x SSB / MSY Btrigger", 0.2)):
        share = result.by_year["ssb"][name, year] / result.reference_points["msy_btrigger"]
        assert result.options["fbar"][name] == pytest.approx(fbar * share) and share < 0.6
    assert f"The SSB of {year}" in result.basis


def test_the_rule_and_the_status_read_one_ssb_where_a_survey_runs_past_the_catch():
    stock, config = simulated_stock(1, extras=False)
    assumptions = {"interim": {"f": 0.9}, "trigger_ssb": "year-before"}
    for before_spawning in (0.3, 0.0):
        fit = fit_of(replace(stock, catch=stock.catch.loc[:1993], f_before_spawning=before_spawning), config)
        result, estimate = advised(fit, 2, 0.1, assumptions=assumptions), fit.derived["ssb"].estimate[1994]
        ssb, trigger = result.status.loc[("MSY Btrigger", 1994), ["estimate", "value"]]
        assert result.options["fbar"][HEADLINE] == pytest.approx(0.3 * ssb / trigger)
        assert result.stock_summary["ssb"][1994] == estimate
        assert (ssb < estimate) == bool(before_spawning) == ("The summary has it" in " ".join(result.notes))


def test_the_advice_takes_the_forecasts_assumptions(demo):
    assumptions = {
        "recruitment": "geometric-mean",
        "recruit_years": "2015-2020",
        "selection_years": "2000-2005",
    }
    assumptions |= {"f_noise": True, "biology": {"natural_mortality": {2026: 0.5}}}
    ours = advised(demo, 0.2, 0.1, assumptions=assumptions).options.loc[HEADLINE]
    same = forecast(demo, f=0.3, met_by="median", draws=2000, **assumptions).options.iloc[0]
    usual = advised(demo, 0.2, 0.1).options.loc[HEADLINE]
    for name in ("catch", "catch_high", "ssb"):
        assert ours[name] == pytest.approx(same[name]) != usual[name]


def test_an_ssb_target_that_the_next_years_fishing_spoils_is_said():
    fit = fit_of(*simulated_stock(0, extras=False))
    target = 0.9 * fit.derived["ssb"].estimate.iloc[-1]
    options = {"Once": {"next_ssb": target}, "Then stop": [{"next_ssb": target}, {"f": 0}]}
    result = advised(fit, 0.5, 0.4, options=options)
    assert (
        result.options["ssb"]["Once"] == pytest.approx(target) and result.options["ssb"]["Then stop"] > target
    )
    assert "With Then stop, the SSB of 1997" in said(result) and "With Once" not in said(result)


def test_a_scaled_or_a_partial_catch_is_said():
    stock, config = simulated_stock(1, extras=False)
    stock.catch.loc[1988:] /= 2
    stock.catch.loc[1980, :2] = np.nan
    result = advised(fit_of(stock, config | {"catch": {"scaling": {"1988-1994": "all"}}}), 0.5, 0.4)
    assert "catch of 1988-1994 as misreported" in said(result) and "catch of 1980 lacks some ages" in said(
        result
    )


def test_the_advice_keeps_ssb_above_blim_or_is_zero(demo):
    usual = advised(demo, 3, 0.1).options
    last, between = demo.derived["ssb"].estimate[2024], usual["ssb"][[HEADLINE, "F = 0"]].mean()
    cut = advised(demo, 3, between / last)
    assert cut.options["ssb"][HEADLINE] == pytest.approx(between) and 0 < cut.catch < usual["catch"][HEADLINE]
    assert cut.options["catch"]["F = Fmsy x SSB / MSY Btrigger"] == usual["catch"][HEADLINE]
    closed = advised(demo, 3, 2.9)
    assert closed.catch == 0 and "there should be zero catch in 2026" in closed.summary()


def test_an_option_out_of_reach_has_a_statement_and_no_numbers(demo):
    own = {"Huge": {"catch": 1e9}, "Nothing left": {"next_ssb": 1}, "Later": {"catch": [1e3, 1e9]}}
    result = advised(demo, 5, 0.5, options=own)
    absent = ["SSB = Bpa", "SSB = MSY Btrigger", "Huge", "Nothing left"]
    assert result.options.index[~result.options["feasible"]].tolist() == absent
    assert result.options.loc[absent].drop(columns="feasible").isna().all(axis=None)
    assert result.by_year["catch"]["Later"].isna().tolist() == [False, False, True, True]
    for words in (
        "'SSB = Bpa' is out of reach in 2026",
        "even with no fishing",
        "'Later' is out of reach in 2027",
    ):
        assert words in said(result)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["options"]["Huge"]["catch"] is None


def test_a_point_that_is_not_given_is_not_made_up(demo):
    result = advice(demo, {"reference_points": {"fmsy": 0.3}}, draws=200)
    assert np.isnan(result.catch) and result.options.index.tolist() == ["F = 0", "F = Fmsy", "F = F2025"]
    assert result.options["risk"].isna().all() and "There is no MSY Btrigger" in result.summary()


def test_doubtful_settings_are_said(demo):
    points = {"fmsy": 0.3, "fpa": 0.25, "msy_btrigger": 50, "bpa": 60}
    result = advice(demo, {"reference_points": points, "options": {"F = 0": {"f": 0.1}}}, draws=200)
    doubts = " ".join(warning for warning in result.warnings if warning.code is Code.DOUBTFUL_SETTING)
    for words in ("Fmsy, 0.3, is above Fpa", "Bpa, 60, is above MSY Btrigger", "same unit", "'F = 0' takes"):
        assert words in doubts


def test_discards_and_their_f_are_those_of_the_landed_share():
    stock, share = demo_stock(), np.array([0, 0.3, 0.8, 1, 1, 1])
    weights = stock.catch_weight * np.where(share < 1, 1.1, 1)
    fit = fit_of(replace(stock, landed_share=share, landed_weight=weights), {"fbar_ages": [2, 4]})
    result = advice(fit, with_points(fit, 0.5, 0.4, year=2025, assumptions={"noise": False}))
    found, row = tables(fit), result.options.loc[HEADLINE]
    last_f, mortality = found.fishing_mortality.estimate[2024].to_numpy(), stock.natural_mortality.loc[2024]
    survivors = (found.numbers.estimate[2024] * np.exp(-last_f - mortality)).to_numpy()
    numbers = np.array([result.assumptions["value"]["recruits", 2025], *survivors[:-2], survivors[-2:].sum()])
    f = 0.3 * last_f / last_f[1:4].mean()
    caught = numbers * f / (f + mortality) * (1 - np.exp(-f - mortality))
    landings, catch = caught @ (share * weights.loc[2024]), caught @ stock.catch_weight.loc[2024]
    expected = [landings, catch - landings, (f * share)[1:4].mean(), (f * (1 - share))[1:4].mean()]
    assert row[["landings", "discards", "fbar_landings", "fbar_discards"]].tolist() == pytest.approx(expected)
    history = result.stock_summary.loc[:2024]
    np.testing.assert_allclose(history["landings"], (stock.catch * share * weights).sum(axis=1))
    np.testing.assert_allclose(history["landings"] + history["discards"], found.catch["reported"])


def test_the_fleets_add_up_and_keep_their_shares():
    fit = fit_of(simulated(3, ["levels", "two_fleets"], ["sum_of_fleets"]).stock())
    result = advised(fit, 0.5, 0.4)
    options, last = result.options, tables(fit).fbar_by_fleet.estimate.unstack().iloc[-1]
    for name in ("catch", "landings", "fbar"):
        np.testing.assert_allclose(options[f"{name}[trawl]"] + options[f"{name}[nets]"], options[name])
    assert options["fbar[nets]"][HEADLINE] == pytest.approx(0.3 * last["nets"] / last.sum(), rel=0.03)
    assert "nets" in result.summary() and not options["discards[nets]"].any()


def test_the_status_and_the_summary_are_the_fits(demo):
    result, found = advised(demo, 1.05, 0.2), tables(demo)
    summary, status = result.stock_summary, result.status
    assert summary.index[summary["is_forecast"]].tolist() == [2025, 2026]
    for name in ("ssb", "fbar", "recruits"):
        np.testing.assert_array_equal(summary[f"{name}_high"].loc[:2024], getattr(found, name)["high"])
    assert status.loc["Fmsy"].index.tolist() == [2022, 2023, 2024]
    assert status.loc["Blim"].index.tolist() == [2023, 2024, 2025]
    assert status.loc[("Bpa", 2024), ["status", "is_within_limit"]].tolist() == ["below", False]
    assert (status.loc["Fmsy", "is_within_limit"] == (found.fbar.estimate.loc[2022:] <= 0.3)).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format = 2", "line 1: format is 2"),
        ("year = 2024", "line 1: year must be from 2025 to 2027"),
        ('\nyear = "next"', "line 2: year must be from"),
        (
            "[reference_points]\nbpa = 5\nblim = 6",
            "line 3: reference_points.blim is 6, and cannot be above bpa",
        ),
        ("[reference_points]\nfmsy = 0.3\nfmsy_upper = 0.2", "line 2: .* cannot be above fmsy_upper"),
        ("[reference_points]\nfmsy = 32", "line 2: .* below 5"),
        ("[reference_points]\nblim = nan", "line 2: .* must be a number"),
        ("[reference_points]\nFmsy = 0.3", "line 2: .* Did you mean 'fmsy'"),
        ('[assumptions]\nrecruit_years = "1970-2000"', "line 2: .* within 1985-2024"),
        ("[assumptions]\nyear = 2026", "line 2: assumptions.year is not a setting here"),
        ('[options]\na = { f = 1 }\n"F = 2" = { f = 2, catch = 3 }', "line 3: options.F = 2 must be one of"),
        ("[options]\na = { catch = -1 }", "line 2: options.a has a wrong target: catch must be a number"),
        ('[options]\n"MSY approach" = { f = 1 }', "line 2: .* needs a name of its own"),
    ],
)
def test_a_fault_in_the_file_is_named_with_its_line(demo, text, message, tmp_path):
    (tmp_path / "advice.toml").write_text(text)
    with pytest.raises(sf.InputError, match=f"advice.toml, {message}"):
        advice(demo, tmp_path / "advice.toml")


@pytest.mark.slow
def test_the_draft_gives_the_default_advice_and_each_of_its_comments_is_a_setting(demo):
    text = draft_advice(demo)
    drafted, usual = advice(demo, tomllib.loads(text), draws=500), advice(demo, draws=500)
    assert drafted.reference_points == pytest.approx(usual.reference_points, rel=0.025)
    assert drafted.options.loc["F = 0"].drop("risk").equals(usual.options.loc["F = 0"].drop("risk"))
    assert "not agreed points" in said(usual)
    lines = [x.removeprefix("# ") if " = " in x and "Warning" not in x else x for x in text.splitlines()]
    whole = advice(demo, tomllib.loads("\n".join(lines)), draws=500)
    assert whole.unit == "tonnes" and whole.options.index[-1] == "Catch, then F"


@pytest.mark.slow
def test_a_folder_keeps_its_advice_and_assess_follows_it(demo, tmp_path):
    (file := tmp_path / "mine.toml").write_text(
        "year = 2025\n[reference_points]\nfmsy = 0.3\nmsy_btrigger = 2e5\nblim = 1e5\n"
        '[assumptions]\nrecruit_years = "2000-2010"'
    )
    write_stock(replace(demo_stock(), advice=file), tmp_path / "cod")
    quick = {"engines": ["ekf", "laplace"], "methods": [], "peels": 1}
    result = assess(read_stock(tmp_path / "cod"), forecast={"f": 0.3, "draws": 20_000}, **quick)
    assert (result.advice.year, result.forecast.advice_year, result.forecast.limit) == (2025, 2025, 1e5)
    assert result.forecast.options["catch"].item() == pytest.approx(
        result.advice.options["catch"]["F = Fmsy"]
    )
    assert "No fit could be confirmed" in result.advice.verdict and "only the forecast" not in said(result)
    saved = result.save(tmp_path / "out")
    assert {"advice_summary.csv", "advice_options.csv", "flstock.csv"} <= {x.name for x in saved.iterdir()}
    assert sf.load(saved).advice.summary() == result.advice.summary()
    changed = assess(
        read_stock(tmp_path / "cod"), forecast={"year": 2026, "recruitment": "model", "draws": 200}, **quick
    )
    assert (changed.advice.year, changed.forecast.advice_year) == (2025, 2026)
    assert "only the forecast" in said(changed)
    with pytest.raises(sf.InputError, match="year must be from"):
        assess(demo_stock(), forecast={"year": 2040})


@pytest.mark.slow
def test_each_engines_advice_is_that_of_its_own_fit_and_the_verdict_chooses():
    model = StockModel(demo_stock())
    comparison = sf.compare(model, model.data, engines=["ekf", "laplace", "bridge"], threads=1)
    settings = with_points(comparison.fits["laplace"], 0.5, 0.4)
    result = advice(comparison, settings, draws=2000)
    assert (result.engine, "does not change the advice" in result.verdict) == ("laplace", True)
    for name, fit in comparison.fits.items():
        assert result.engines["catch"][name] == advice(fit, settings, draws=2000).catch
    verdicts = {
        name: replace(x, grade="agrees" if name == "bridge" else "differs")
        for name, x in comparison.verdicts.items()
    }
    changed = advice(replace(comparison, verdicts=verdicts), settings, draws=2000)
    assert changed.catch == result.engines["catch"]["bridge"]
    assert "verdict changes the advice" in changed.verdict and amount_text(result.catch) in changed.verdict


def test_numbers_are_rounded_as_in_the_example_of_icess_guidelines():
    actual = [0.35776, 0.34665, 0.202, 0.12665, 0.001567, 0.002567, 0.013415, 0.02315, 1.168, 2.15678]
    actual += [9.546, 10.546, 23.445, -1.482, -9.09, 0.51, 130.11, 584]
    rounded = "0.36 0.35 0.20 0.127 0.00157 0.0026 0.0134 0.023 1.17 2.2 9.5 10.5 23 -1.48 -9.1 0.51 130 580"
    assert [rate_text(value) for value in actual] == rounded.split()
    assert [rate_text(value) for value in (0.2 - 1e-12, 0.996, 1, 0, np.nan)] == [
        "0.20",
        "1.00",
        "1.00",
        "0",
        "-",
    ]
    assert [change_text(share) for share in (0.1234, -1, 1e-11)] == ["+12.3%", "-100%", "0%"]
    assert [amount_text(value) for value in (1234567.6, 12.345)] == ["1,234,568", "12.3"]


def test_the_files_keep_full_precision_and_users_text_stays_text(demo, tmp_path):
    name = "=<b>$x$</b>\x1b[31m"
    result = advised(demo, 0.5, 0.4, unit="<i>$t$", options={name: {"f": [0.1, 0.2]}})
    folder = result.save(tmp_path)
    options = pd.read_csv(folder / "options.csv", index_col="option")
    assert options["catch"].tolist() == pytest.approx(result.options["catch"].tolist(), rel=1e-13)
    assert options.index[-1] == f"'{name}"
    assert pd.read_csv(folder / "summary.csv")["year"].tolist() == list(range(1985, 2027))
    page = (folder / "report.html").read_text("utf-8")
    assert not any(markup in page for markup in ("<b>", "<i>", "\x1b")) and "\x1b" not in result.summary()
    assert sf.load(folder).to_dict() == result.to_dict()
