from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from closed_loop import SHAPES, ClosedLoop
from official_references import HERRING_EQUILIBRIUM, reference
from scipy import optimize
from simulated_parts import simulated
from simulated_stocks import fit_of, simulated_stock

import ssfilter as sf
from ssfilter.fisheries import StockModel, demo_stock, forecast, per_recruit, reference_points
from ssfilter.fisheries.msy.recruitment_curves import fit_curve, has_no_plateau


def simulated_fit(first_age=1, recruitment="ricker", seed=0, extras=False, **options):
    stock, config = simulated_stock(seed, first_age, recruitment, extras=extras)
    return stock, fit_of(stock, config, **options)


def said(result):
    return " ".join(result.warnings)


def test_herrings_equilibrium_is_sams(shared):
    stock, config, *_ = reference(shared, "herring-ricker")
    found = reference_points(
        fit_of(stock, config), average_years="2010-2014", selection_years=2014, noise=False
    )
    sams = HERRING_EQUILIBRIUM
    assert {name: found.equilibrium[name] for name in sams} == pytest.approx(sams, rel=1e-4)
    assert found.simulated["fmsy"] == pytest.approx(sams["fmsy"], rel=1e-3)


@pytest.mark.parametrize(("first_age", "recruitment"), [(0, "ricker"), (2, "beverton-holt")])
def test_the_equilibrium_has_its_closed_form_and_is_where_the_model_settles(first_age, recruitment):
    _, fit = simulated_fit(first_age, recruitment, extras=True, fix={"density_dependence": 2e-4})
    found, years = reference_points(fit, noise=False), {"average_years": 10, "selection_years": 10}
    points, (a, b) = found.equilibrium, fit.estimates[["recruits_per_spawner", "density_dependence"]]
    curve = per_recruit(fit, **years).curve
    ssb = ((np.log(a * curve.ssb) if recruitment == "ricker" else a * curve.ssb - 1) / b).clip(lower=0)
    catch = ssb / curve.ssb * curve.catch
    np.testing.assert_allclose(found.equilibrium_curve[["ssb", "catch"]], np.c_[ssb, catch], rtol=1e-7)
    assert (points["b0"], points["msy"]) == pytest.approx((ssb[0], catch.max()), rel=1e-3)
    assert (points["fmsy"], points["fcrash"]) == pytest.approx((catch.idxmax(), ssb.idxmin()), abs=0.01)
    settled = forecast(fit, f=points["fmsy"], years=100, noise=False, **years).by_year.iloc[-1]
    assert (settled["catch"], settled["ssb"]) == pytest.approx((points["msy"], points["bmsy"]), rel=1e-5)
    for name in ("fmsy", "msy", "bmsy"):
        assert found.simulated[name] == pytest.approx(points[name], rel=1e-3)
        assert points[f"{name}_low"] < points[name] < points[f"{name}_high"]
    ends = np.interp([found.simulated["fmsy_lower"], found.simulated["fmsy_upper"]], catch.index, catch)
    assert ends == pytest.approx([0.95 * points["msy"]] * 2, rel=1e-3)
    assert "take the fixed density_dependence as known" in said(found)


class Depensatory(StockModel):
    """It has two equilibria at each F, and the lower is unstable."""

    plateau = sf.Positive(4e3)

    def recruitment_curve(self, ssb):
        return self.plateau * ssb**2 / (1500**2 + ssb**2)


def test_a_curve_of_ones_own_has_its_upper_equilibrium():
    stock, _ = simulated_stock(0, extras=False)
    fit = fit_of(stock, kind=Depensatory)
    found, plateau = reference_points(fit, noise=False), fit.estimates["plateau"]
    half = plateau * per_recruit(fit, average_years=10).curve.ssb / 2
    upper = (half + np.sqrt((half**2 - 1500**2).clip(0))).where(half > 1500, 0.0)
    np.testing.assert_allclose(found.equilibrium_curve["ssb"], upper, rtol=1e-6)
    assert found.equilibrium["fcrash"] == pytest.approx(upper.idxmin(), abs=0.01)
    assert found.simulated["fmsy"] == pytest.approx(found.equilibrium["fmsy"], rel=1e-3)


def test_a_hockey_stick_whose_yield_rises_to_the_collapse_says_so():
    """With fish of one weight, the yield per recruit always rises."""
    stock = replace(simulated(0, ["hockey_stick"]).stock(), catch_weight=1.0)
    found = reference_points(fit_of(stock, fix={"recruit_breakpoint": 600}), noise=False)
    assert found.equilibrium["bmsy"] == pytest.approx(600, rel=1e-3)
    assert "Fmsy is Fcrash" in said(found)


@pytest.mark.parametrize(
    ("changes", "recruitment", "fix", "absent", "statement"),
    [
        ({}, "random-walk", None, "fmsy msy bmsy b0 fcrash", "random walk, which has no equilibrium"),
        ({"catch_weight": 1.0}, "constant", None, "fmsy msy bmsy fcrash", "still rises at an fbar of 5"),
        ({}, "ricker", {"density_dependence": 1e-30}, "fmsy msy bmsy b0", "show no limit"),
        ({}, "ricker", {"recruits_per_spawner": 0.02}, "fmsy msy bmsy b0 fcrash", "cannot replace itself"),
    ],
)
def test_a_curve_without_an_msy_gets_a_statement_and_no_number(changes, recruitment, fix, absent, statement):
    fit = fit_of(replace(demo_stock(), **changes), {"numbers": {"recruitment": recruitment}}, fix=fix)
    found = reference_points(fit, noise=False)
    points = {
        name: value for name, value in found.equilibrium.items() if name.partition("_")[0] in absent.split()
    }
    assert np.isnan(list(points.values())).all() and statement in said(found)
    assert sum(map(np.isnan, found.equilibrium.values())) - np.isnan(found.equilibrium["fmax"]) == len(points)
    if recruitment != "random-walk":
        assert np.isnan(found.simulated["fmsy"])


@pytest.mark.parametrize("form", SHAPES)
@pytest.mark.parametrize("seed", range(4))
def test_each_curve_is_fitted_by_least_squares(form, seed):
    rng, shape = np.random.default_rng(seed), SHAPES[form]
    ssb = rng.lognormal(10, 0.8, 40)
    recruits = 3 * shape(ssb, 2.5e4) * rng.lognormal(0, 0.3, ssb.size)
    ours = fit_curve(form, pd.DataFrame({"ssb": ssb, "recruits": recruits}), np.nan)
    starts = ([0, np.log(b)] for b in np.quantile(ssb, np.linspace(0.1, 0.9, 9)))
    fits = (
        optimize.least_squares(lambda x: np.log(recruits / shape(ssb, np.exp(x[1]))) - x[0], x)
        for x in starts
    )
    theirs = min(fits, key=lambda one: one.cost)
    assert np.log([ours.slope[0], ours.scale[0]]) == pytest.approx(theirs.x, abs=1e-3)
    assert ours.sd[0] == pytest.approx(np.sqrt(2 * theirs.cost / ssb.size), rel=1e-5)
    proportional = pd.DataFrame({"ssb": ssb, "recruits": ssb**1.1})
    assert has_no_plateau(fit_curve(form, proportional, np.nan), ssb) and not has_no_plateau(ours, ssb)


@pytest.mark.slow
@pytest.mark.parametrize("first_age", [0, 2])
def test_a_separate_closed_loop_has_the_same_risks_and_yields(first_age):
    stock, fit = simulated_fit(first_age, "beverton-holt")
    blim = 0.6 * fit.derived["ssb"].estimate.median()
    points, loop = reference_points(fit, blim=blim).simulated, ClosedLoop(stock, fit, runs=2000, seed=1)
    for name, trigger in (("fp05", points["msy_btrigger"]), ("fp05_without_rule", 0)):
        assert (loop.run(points[name], trigger)[0] < blim).mean() == pytest.approx(0.05, abs=0.012)
    medians = [np.median(loop.run(points[name])[1]) for name in ("fmsy_lower", "fmsy", "fmsy_upper")]
    assert medians == pytest.approx(points["msy"] * np.array([0.95, 1, 0.95]), rel=0.025)


def test_blim_bpa_and_the_points_for_advice(demo):
    ssb = demo.derived["ssb"].estimate
    found = reference_points(demo, blim="lowest", ssb_sd=0.3, runs=200)
    assert found.simulated["blim"] == ssb.iloc[:-1].min()
    assert found.simulated["bpa"] == pytest.approx(found.simulated["blim"] * np.exp(1.645 * 0.3))
    assert found.for_advice["msy_btrigger"] >= found.for_advice["bpa"]
    strict = reference_points(demo, blim=1.2 * found.simulated["bmsy"], runs=200)
    capped, curve = strict.for_advice, strict.simulated_curve["catch"]
    assert capped["fmsy"] == capped["fmsy_upper"] == capped["fpa"] < strict.simulated["fmsy"]
    at_lower, at_fmsy = np.interp([capped["fmsy_lower"], capped["fmsy"]], curve.index, curve)
    assert at_lower / at_fmsy == pytest.approx(0.95, abs=0.003) and "is above Fp.05" in said(strict)
    hopeless = reference_points(demo, blim=100 * ssb.max(), runs=100)
    assert "fmsy" not in hopeless.for_advice and "Even without fishing" in said(hopeless)


def test_discards_lower_the_fmsy_of_landings():
    fit = fit_of(replace(demo_stock(), landed_share=[0, 0.2, 0.7, 1, 1, 1]))
    of_catch, of_landings = (reference_points(fit, yield_as=x, runs=200) for x in ("catch", "landings"))
    assert of_landings.simulated["fmsy"] < 0.95 * of_catch.simulated["fmsy"]
    assert f"the simulated Fmsy is {of_landings.simulated['fmsy']:.2f}"[:-1] in said(of_catch)


@pytest.mark.slow
def test_several_fleets_settle_where_their_forecast_does():
    fit, years = (
        fit_of(simulated(3, ["levels", "two_fleets"]).stock()),
        {"average_years": 4, "selection_years": 7},
    )
    found = reference_points(fit, noise=False, **years)
    settled = forecast(fit, f=0.3, years=100, noise=False, **years).by_year.iloc[-1]
    assert found.equilibrium_curve.loc[0.3, ["catch", "ssb"]].tolist() == pytest.approx(
        settled[["catch", "ssb"]].tolist()
    )


@pytest.mark.slow
def test_each_curve_alone_gives_the_fmsy_of_a_stock_that_follows_it():
    """The estimates' scatter and the advice error move it a little from the equilibrium's."""
    for form in ("ricker", "beverton-holt"):
        _, fit = simulated_fit(recruitment=form, fix={"density_dependence": 2e-4})
        for curves in (form, "model"):
            found = reference_points(fit, curves=curves, blim="lowest", runs=400)
            assert found.recruitment["share"].to_dict() == {curves: 1.0}
            assert found.simulated["fmsy_lower"] < found.equilibrium["fmsy"] < found.simulated["fmsy_upper"]


def test_a_breakpoint_can_be_held_at_blim_and_autocorrelation_lowers_fp05(demo):
    options = {"curves": "hockey-stick-at-blim", "blim": 2e5, "runs": 200}
    usual, independent = (reference_points(demo, recruit_autocorrelation=x, **options) for x in (True, False))
    assert usual.recruitment["scale"].item() == 2e5 and usual.recruitment["autocorrelation"].item() > 0.5
    assert usual.simulated["fp05"] < 0.9 * independent.simulated["fp05"]


def test_the_lowest_ssb_is_that_of_the_whole_series(demo):
    found = reference_points(demo, blim="lowest", recruit_years=(1986, 2005), noise=False)
    assert found.simulated["blim"] == demo.derived["ssb"].estimate.iloc[:-1].min() < found.pairs["ssb"].min()
    assert not found.for_advice


def test_too_few_year_classes_are_said(demo):
    found = reference_points(demo, recruit_years=5)
    assert not found.for_advice and "5 year class(es)" in said(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"selection_years": (2020, 2030)}, "within 1985-2024"),
        ({"curves": "segreg"}, "Available: hockey-stick"),
        ({"curves": ["model"]}, "no random walk"),
        ({"blim": -1}, "blim must be a number, above 0"),
        ({"advice_autocorrelation": 1}, "below 1"),
        ({"yield_as": "profit"}, "Available: catch, landings"),
    ],
)
def test_bad_options_are_refused(demo, options, message):
    with pytest.raises(sf.InputError, match=message):
        reference_points(demo, **options)


@pytest.mark.slow
def test_the_monte_carlo_errors_are_those_between_seeds(demo):
    found = pd.DataFrame(
        [reference_points(demo, blim="lowest", runs=400, seed=k).simulated for k in range(20)]
    )
    for name in ("fmsy", "fp05"):
        assert 0.6 < found[name].std() / found[f"{name}_monte_carlo_se"].mean() < 1.6
