import json
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import differences
from typer.testing import CliRunner

import ssfilter as sf
from ssfilter import fisheries
from ssfilter.cli.main import app
from ssfilter.fisheries import IndexBlock, adapt, cohort_analysis, read_stock, separable, simulate_stock, xsa
from ssfilter.fisheries.classical.catch_at_age import catch_at_age
from ssfilter.fisheries.classical.vpa import oldest_f_weights, survivors_at, vpa
from ssfilter.results.coded_warnings import Code

EXAMPLES = Path(__file__).parents[3] / "examples"
# F is steady at the end, and the same from age 3 on, as XSA's shrinkage and ADAPT's oldest F assume.
EXACT = {"catch_sd": 0, "survey_sd": 0, "f": (0.1, 0.6, 0.3, 0.3), "selection": (0.2, 0.6, 1, 1, 1, 1)}


def true(stock, kind):
    return stock.truth.filter(like=f"{kind}[").to_numpy()


def command(*words):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout, parse_constant=pytest.fail) if "--json" in words else result.stdout


@pytest.mark.parametrize(
    ("method", "error"),
    [
        (lambda x: cohort_analysis(x, true(x, "f")[-1, :4]), 1e-10),
        (lambda x: cohort_analysis(x, true(x, "f")[-1, :4], equation="pope"), 0.04),
        (adapt, 1e-7),
        (lambda x: xsa(x, shrinkage_ages=2), 0.04),
        (separable, 1e-4),
    ],
)
def test_each_method_recovers_a_noise_free_truth(method, error):
    fit = method(stock := simulate_stock(**EXACT))
    assert fit.converged
    np.testing.assert_allclose(fit.numbers, true(stock, "numbers"), rtol=error)
    np.testing.assert_allclose(fit.fishing_mortality, true(stock, "f"), rtol=error)
    for name, table in fit.derived.items():
        np.testing.assert_allclose(table.estimate, stock.truth[name], rtol=error)


def test_popes_form_splits_a_year_class_and_a_zero_catch_is_no_fishing():
    stock = simulate_stock()
    stock.catch.loc[2001, 2] = 0
    fit = cohort_analysis(stock, 0.3, equation="pope")
    caught, m = np.diag(stock.catch.loc[2000:2004]), stock.natural_mortality.iloc[0].to_numpy()[:5]
    row = fit.year_classes.loc[1999]
    assert row.from_catches == pytest.approx(caught @ np.exp(m.cumsum() - m / 2))
    assert (row.numbers, fit.fishing_mortality[2][2001]) == (fit.numbers[1][2000], 0)
    assert fit.fishing_mortality.iloc[-1].tolist() == pytest.approx([0.3] * 6)


@pytest.mark.parametrize("pope", [False, True])
def test_the_backward_derivatives_equal_differences(pope):
    data = catch_at_age(simulate_stock(years=9), None, None, "")
    weights, point = oldest_f_weights(data, None), np.log(survivors_at(data, 0.5)[:-1])

    def logs_and_f(x):
        found = vpa(data, np.exp(x), f_weights=weights, pope=pope)
        return np.append(np.log(found.numbers[:, 1:]), found.f)

    found = vpa(data, np.exp(point), f_weights=weights, pope=pope, jacobians=True)
    slopes = np.vstack([found.log_numbers_jacobian[:, 1:].reshape(-1, 4), found.f_jacobian.reshape(-1, 4)])
    np.testing.assert_allclose(slopes, differences(logs_and_f, point), atol=1e-8)


def test_adapt_equals_noaas_run(shared):
    folder = shared / "stocks/icelandic-herring"
    expected = json.loads((folder / "expected/adapt.json").read_text())
    found = command(
        "adapt", folder, "--survey", folder / "expected/adapt-survey.csv", "--oldest-f-ages", "8-11", "--json"
    )
    survivors = pd.DataFrame(found["survivors"]).T
    assert (found["rss"], found["degrees_of_freedom"]) == (pytest.approx(expected["rss"], abs=1e-4), 223)
    np.testing.assert_allclose(survivors.estimate, expected["survivors"], rtol=1e-3)
    np.testing.assert_allclose(survivors.se / survivors.estimate, expected["survivor_cv"], rtol=1e-3)
    np.testing.assert_allclose(found["catchability"]["catchability"], expected["catchability"], rtol=1e-3)


def test_xsa_is_within_two_percent_of_flxsa(shared):
    folder = shared / "stocks/north-sea-plaice"
    found = command("xsa", folder, "--json")
    for name in ("numbers", "fishing_mortality"):
        expected = pd.read_csv(folder / f"expected/xsa-{name.replace('_', '-')}.csv", index_col=0)
        assert found[name]["years"] == expected.index.tolist()
        np.testing.assert_allclose(found[name]["values"], expected, rtol=0.02)


def test_xsas_settings_act_as_they_say():
    stock = simulate_stock(f=(0.2, 0.2, 0.2, 0.9))
    tight, loose = (xsa(stock, shrinkage_se=se, constant_from=3) for se in (1e-3, 1e3))
    f = tight.fishing_mortality[3]
    assert f[2024] == pytest.approx(f.loc[2019:2023].mean(), rel=0.02)
    assert (tight.weights.shrinkage > 0.99).all() and (loose.weights.shrinkage < 0.01).all()
    assert loose.catchability.catchability["spring"].loc[3:].nunique() == 1
    assert xsa(stock, taper_years=None).residuals.time_weight.eq(1).all()


@pytest.mark.parametrize("formulation", "ab")
@pytest.mark.slow
def test_the_formulations_recover_the_truth_and_cover_it(formulation):
    assess = runpy.run_path(str(EXAMPLES / f"adapt_{formulation}.py"))["assess"]
    fit, truth = assess(noise=0)
    np.testing.assert_allclose(fit.derived["ssb"].estimate, truth.ssb[fit.numbers.index], rtol=1e-6)
    covered = [
        table.low.iloc[-1] < truth[name][table.index[-1]] < table.high.iloc[-1]
        for fit, truth in map(assess, range(15))
        for name, table in fit.derived.items()
    ]
    assert np.mean(covered) > 0.84


def test_a_block_of_ones_own_may_have_a_bounded_parameter():
    stock = simulate_stock(**EXACT)

    def eggs(population, most=5.0):
        seen = population.observed(0.5 * stock.truth.recruits**0.8)
        scale = population.parameter("scale", sf.Positive(1.0))
        power = population.parameter("power", sf.Between(0.1, most, 0.5))
        return np.log(seen.values / scale) - power * np.log(population.numbers[seen.at]), seen

    fit = adapt(stock, [IndexBlock("spring"), eggs])
    assert fit.parameters.estimate[["scale", "power"]].tolist() == pytest.approx([0.5, 0.8], rel=1e-5)
    assert fit.residuals.loc["eggs"].size == 40
    bounded = adapt(stock, [IndexBlock("spring"), lambda x: eggs(x, 0.7)])
    assert bounded.converged and bounded.warnings[0].startswith("power: at a bound")
    assert bounded.parameters.se.isna().tolist() == [False] * 5 + [True]


def test_a_cohort_that_no_index_sees_takes_a_recent_f_and_says_so():
    fit = adapt(stock := simulate_stock(**EXACT), [IndexBlock("spring", ages=(3, 5))])
    assert "No index sees the cohorts of age 1-2 in 2024" in fit.warnings[0]
    np.testing.assert_allclose(fit.numbers, true(stock, "numbers"), rtol=1e-6)


def test_the_separable_options_recover_what_they_model():
    stock = simulate_stock("changing-selection", catch_sd=0.01, survey_sd=0.01, catchability_drift=0.02)
    spring, autumn = stock.surveys
    index = spring.index.copy()
    index[1] = index[1] / stock.truth.recruits**0.3
    fit = separable(
        replace(stock, surveys=[replace(spring, index=index), autumn]),
        random_walk=True,
        power=["spring"],
        drift=True,
    )
    found = fit.parameters.estimate[["catchability_power[spring,1]", "catchability_drift[autumn]"]]
    assert found.tolist() == pytest.approx([0.7, 0.02], rel=0.1)
    np.testing.assert_allclose(fit.derived["ssb"].estimate, stock.truth.ssb, rtol=0.08)
    assert fit.selection[1].iloc[-1] > 3 * fit.selection[1].iloc[0]


@pytest.mark.parametrize("method", [adapt, xsa, separable])
@pytest.mark.slow
def test_a_peel_is_the_shorter_stock_and_the_bootstrap_has_the_spread_of_new_data(method):
    stock = simulate_stock(**EXACT | {"catch_sd": 0.02, "survey_sd": 0.3})
    fit, surveys = method(stock), [replace(x, index=x.index[:-2]) for x in stock.surveys]
    shorter = method(replace(stock, catch=stock.catch[:-2], surveys=surveys))
    pd.testing.assert_frame_equal(
        fisheries.retrospective(fit, peels=2).fits[2].numbers, shorter.numbers, rtol=1e-4
    )
    exact, rng, logs = simulate_stock(**EXACT), np.random.default_rng(0), []
    for _ in range(40):
        surveys = [replace(x, index=x.index * rng.lognormal(0, 0.3, x.index.shape)) for x in exact.surveys]
        other = replace(exact, catch=exact.catch * rng.lognormal(0, 0.02, exact.catch.shape), surveys=surveys)
        logs.append(np.log(method(other).derived["ssb"].estimate[2024]))
    ssb = fisheries.bootstrap(fit, replicates=40, jobs=2).derived["ssb"].loc[2024]
    assert ssb.se / ssb.estimate == pytest.approx(np.std(logs), rel=0.4)


@pytest.mark.parametrize("method", [adapt, xsa])
def test_what_a_cohort_analysis_cannot_take_is_said(method):
    stock = simulate_stock()
    with pytest.raises(sf.InputError, match=r"no catch in 1990, .* Give the years 1991-2024"):
        method(replace(stock, catch=stock.catch.drop(1990)))
    with pytest.raises(sf.InputError, match=r"needs a survey by age in|0 observations that overlap"):
        method(stock, years=(1985, 1988))


def test_screening_reads_a_separable_fishery():
    stock = simulate_stock(**EXACT | {"f": 0.4})
    found = fisheries.screen(stock, ages=(2, 4))
    assert found.log_catch_ratios[4].to_numpy() == pytest.approx(0.6)
    assert found.year_classes.z.loc[1985:2019].to_numpy() == pytest.approx(0.6)
    ratios = found.year_classes.strength.loc[1985:2015] / stock.truth.recruits.loc[1986:2016].to_numpy()
    assert np.ptp(np.log(ratios)) < 1e-9
    np.testing.assert_allclose(found.survey_consistency[["correlation", "slope"]], 1)


def test_the_commands_print_and_write(tmp_path):
    assert "Mohn's rho" in command("separable", "demo-stock", "--retro", "1")
    assert (
        command("xsa", "demo-stock", "--bootstrap", "3", "--retro", "1", "--json")["bootstrap"]["failed"] == 0
    )
    assert "Log catch ratios" in command("screen", "demo-stock", "--out", tmp_path)
    assert (
        "Catch curves" in (tmp_path / "report.html").read_text("utf-8")
        and len(list(tmp_path.glob("*.csv"))) == 4
    )
    found = command(
        "compare", "demo-stock", "--engines", "laplace", "--with", "adapt,xsa,separable", "--json"
    )
    assert list(found["trajectories"]) == ["laplace", "adapt", "xsa", "separable", "truth"]
    assert list(found["verdicts"]) == ["laplace"]


@pytest.mark.slow
def test_one_methods_refusal_does_not_stop_the_others(shared):
    model = fisheries.StockModel(read_stock(shared / "stocks/north-sea-herring"))
    found = fisheries.second_opinions(sf.fit(model, model.data))
    assert "no catch in 1978-1979" in found.failures["xsa"]
    assert list(found.table("ssb")) == ["laplace", "separable"]


@pytest.mark.parametrize("method", [xsa, adapt, separable])
def test_peels_shorten_a_configurations_years(method):
    found = fisheries.retrospective(method(simulate_stock(), config={"years": "1985-2000"}), peels=2)
    assert found.differences.year.tolist() == [1999, 1998]


def test_a_peel_keeps_the_whole_stocks_ages_of_fbar():
    stock = replace(simulate_stock(), config=None)
    stock.catch.loc[2024, 6] *= 1000
    full, peel = (catch_at_age(stock, None, None, "xsa", count).fbar_ages for count in (0, 1))
    alone = catch_at_age(replace(stock, catch=stock.catch[:-1]), None, None, "xsa").fbar_ages
    assert full.tolist() == peel.tolist() != alone.tolist()


def test_what_spoils_a_cohort_analysis_is_said():
    stock = simulate_stock()
    early = [replace(x, index=x.index.loc[:2018]) for x in stock.surveys]
    assert any("surveys end in 2018" in note for note in xsa(replace(stock, surveys=early)).warnings)
    stock.catch.loc[2001, 6] = 0
    fit = adapt(stock)
    assert fit.numbers[6][2001] > 0 and any("zero in 2001" in note for note in fit.warnings)
    stock.catch[1] = 0
    assert any("Age 1 has an F state, and no catches" in note for note in separable(stock).warnings)


def test_warnings_are_chosen_by_their_kind_and_not_by_their_words():
    own = ["In 1990 the fleet changed, and no catches were sampled."]
    stock = replace(simulate_stock(years=20), config=None, warnings=own)
    codes = [warning.code for warning in xsa(stock).warnings]
    assert Code.DEFAULT_FBAR_AGES in codes and Code.DEFAULT_STRUCTURE not in codes
    stock.surveys[1].index.loc[2000, 1] = 0
    with_own_survey = adapt(stock, [IndexBlock(stock.surveys[0])]).warnings
    assert own[0] in with_own_survey and not any("autumn" in warning for warning in with_own_survey)
    assert any("In autumn, 1 value" in warning for warning in adapt(stock).warnings)
    stock.catch[1] = 0
    with pytest.raises(sf.InputError, match=r"cannot be fitted\. Age 1 has an F state, and no catches"):
        separable(stock)
