"""Fits of the official assessments, and of SAM's options, against SAM's own."""

from dataclasses import replace

import numpy as np
import pytest
from official_references import OPTIONS, STOCKS, largest_difference, reference
from same_settings import assert_same_structure

import ssfilter as sf
from ssfilter.fisheries import StockModel, read_stock, retrospective, write_config, write_stock
from ssfilter.fisheries.config.files import settings_for
from ssfilter.results.coded_warnings import Code

#: SAM's standard error for each of these is over 100.
AT_LIMITS = {
    "north-sea-cod-2021": ["error_correlation[IBTS_Q1_gam,1-2]"],
    "cod-extra-sd": ["extra_sd[IBTS_Q1_gam,2005,3]"],
    "cod-mortality-process": ["natural_mortality_error_sd[1]"],
    "cod-separable-f": ["f_level_persistence"],
}
EQUAL = [
    name if name == "saithe" else pytest.param(name, marks=pytest.mark.slow)
    for name in (*STOCKS, *OPTIONS)
    if name not in ("arctic-haddock", "baltic-herring-fleets")
]


def fit_of(stock, config, fix=None):
    model = StockModel(stock, config)
    fit = sf.fit(model, model.data, fix=fix)
    assert fit.converged
    return fit


def assert_series_match(fit, expected, columns=("estimate", "low", "high")):
    for name in ("ssb", "fbar", "recruits"):
        assert max(largest_difference(fit, expected, name, column) for column in columns) < 1e-3


def at_limits(fit):
    return [warning.parameter for warning in fit.warnings if warning.code is Code.AT_LIMIT]


@pytest.mark.parametrize("name", EQUAL)
def test_a_fit_from_the_default_start_equals_sams(shared, name):
    stock, config, fix, expected = reference(shared, name)
    fit = fit_of(stock, config, fix)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=0.01 if name in AT_LIMITS else 1e-4)
    assert at_limits(fit) == AT_LIMITS.get(name, [])
    assert_series_match(fit, expected)
    assert len(fit.parameters.query("not fixed")) == sum(np.size(x) for x in expected["parameters"].values())


@pytest.mark.slow
def test_haddock_differs_a_little_because_sam_integrates_over_its_missing_observations(shared):
    stock, config, fix, expected = reference(shared, "arctic-haddock")
    fit = fit_of(stock, config, fix)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=0.2)
    assert largest_difference(fit, expected, "ssb") < 0.01


@pytest.mark.slow
def test_with_four_fleets_sams_fit_is_a_local_maximum_and_a_higher_one_is_found(shared):
    stock, config, fix, expected = reference(shared, "baltic-herring-fleets")
    weak = "f_sd[catch_2,0]"
    best = fit_of(stock, config, fix)
    assert best.loglik > expected["loglik"] + 0.7
    assert at_limits(best) == [weak]
    assert any(f"lower maximum ({expected['loglik']:.2f}" in warning for warning in best.warnings)

    sams = fit_of(stock, config, fix | {weak: np.exp(expected["parameters"]["logSdLogFsta"][1])})
    assert sams.loglik == pytest.approx(expected["loglik"], abs=1e-4)
    assert_series_match(sams, expected, ["estimate"])


@pytest.mark.parametrize("name", [*STOCKS, *OPTIONS])
def test_the_files_and_the_configuration_survive_being_written(shared, name, tmp_path):
    stock, config, *_ = reference(shared, name)
    write_stock(replace(stock, config=None), tmp_path)
    write_config(stock, tmp_path / "model.toml", config)
    again = read_stock(tmp_path)
    assert_same_structure(settings_for(stock, config), settings_for(again, None))
    ours, theirs = StockModel(stock, config).data, StockModel(again).data
    assert ours.columns.tolist() == theirs.columns.tolist()
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)


@pytest.mark.slow
def test_heavy_tails_leave_an_index_without_ages_alone(shared):
    stock, config, fix, expected = reference(shared, "saithe-index-with-power")
    fit = fit_of(stock, config, fix)
    assert any("Heavy tails do not apply to Exploitablebiomassindex" in warning for warning in fit.warnings)
    assert fit.derived["ssb"]["estimate"].iloc[-1] == pytest.approx(expected["ssb"]["estimate"][-1], rel=1e-4)


@pytest.mark.parametrize(
    ("name", "rhos", "ssb"),
    [("IBTS_Q3_gam", [0.0417, -0.0300], None), ("IBTS_Q1_gam", [0.0411, -0.0293], 140_630)],
)
def test_a_surveys_last_listed_year_counts_even_without_values(shared, name, rhos, ssb):
    stock = read_stock(shared / "stocks/north-sea-cod")
    surveys = [replace(x, index=x.index.copy()) for x in stock.surveys]
    next(x for x in surveys if x.name == name).index.iloc[-1] = -1
    fit = fit_of(replace(stock, surveys=surveys), None)
    assert retrospective(fit, peels=3).mohns_rho[["ssb", "fbar"]].tolist() == pytest.approx(rhos, abs=6e-5)
    if ssb:
        assert fit.derived["ssb"]["estimate"][2015] == pytest.approx(ssb, abs=1)
