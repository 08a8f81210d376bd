import numpy as np
import pandas as pd
import pytest
from exact_cohorts import exact_maximum
from support import Walk, engine_for, walk_data

import ssfilter as sf
from ssfilter.fisheries import CohortMortality, Stock, Survey
from ssfilter.fisheries.mortality.variation_study import cohort_indices, fit_cohort_indices

SMALL = pd.DataFrame(
    {
        "year": [1, 2, 3, 2, 3, 4],
        "cohort": list("aaabbb"),
        "catch": [5, None, 9, 1, 2, 3],
        "trawl": [50, 30, 20, None, 9, 0],
    }
)


@pytest.fixture(scope="module")
def reference(series):
    frame, expected = series("cohort-mortality.csv")
    return CohortMortality(frame), expected["laplace_maximum"]


@pytest.mark.parametrize(
    "options", [{}, {"first_phase": {}}, {"optimiser": "pattern"}, {"optimiser": "pattern", "inexact": False}]
)
def test_every_search_reaches_tmbs_maximum(reference, options):
    model, expected = reference
    fit = sf.fit(model, model.data, **options)
    assert fit.converged and fit.loglik == pytest.approx(expected["loglik"], abs=1e-6)
    np.testing.assert_allclose(fit.estimates, np.hstack(list(expected["parameters"].values())), rtol=1e-4)


@pytest.mark.parametrize(("engine", "error"), [("ekf", 1.5), ("guided", 0.05), ("particle", 0.2)])
def test_the_other_engines_find_that_likelihood(reference, engine, error):
    model, expected = reference
    found = sf.loglik(model, model.data, engine=engine, parameters=expected["parameters"])
    assert found.loglik == pytest.approx(expected["loglik"], abs=error)


def test_values_at_which_the_mean_path_is_impossible_have_a_likelihood(reference):
    model, expected = reference
    values = expected["parameters"] | {"mortality": 0.2}
    with pytest.raises(sf.EngineError):
        sf.loglik(model, model.data, parameters=values | {"mortality_sd": 0})
    laplace, guided = (
        sf.loglik(model, model.data, engine=x, parameters=values) for x in ("laplace", "guided")
    )
    assert laplace.loglik == pytest.approx(guided.loglik, abs=0.05)


def test_the_correction_shrinks_the_error_of_a_rough_inner_search(reference):
    model, expected = reference
    exact, values = engine_for("laplace", model, model.data, expected["parameters"])
    near, rng, errors = exact.evaluate(values), np.random.default_rng(0), []
    for _ in range(20):
        moved = values * rng.lognormal(0, 0.08, values.size)
        rough = (
            engine_for("laplace", model, model.data, inner_tolerance=100.0, inner_correction=x)[0]
            for x in (False, True)
        )
        found, truth = (
            [engine.evaluate(moved, near=near) for engine in rough],
            exact.evaluate(moved, near=near),
        )
        assert found[0].iterations < truth.iterations
        errors.append([abs(one.loglik - truth.loglik) for one in found])
    without, corrected = np.mean(errors, axis=0)
    assert corrected < without / 3


def test_fits_without_catches_reach_the_exact_global_maximum():
    at_bound = []
    for seed in range(24):
        logs, _ = cohort_indices(seed, 0.05, 0.5)
        fit, (sd, loglik) = fit_cohort_indices(logs), exact_maximum(logs)
        assert (fit.loglik, fit.estimates["mortality_sd"]) == pytest.approx((loglik, sd), abs=1e-3)
        at_bound.append(fit.parameters.at_limit["mortality_sd"])
        assert at_bound[-1] == (sd < 0.0012)
    assert 0 < sum(at_bound) < 24


def test_a_stock_gives_back_its_cohorts_and_each_years_mortality():
    rng = np.random.default_rng(0)
    numbers, shares, deviations = (
        rng.lognormal(7, 0.5, (25, 5)),
        rng.uniform(0.05, 0.6, (25, 5)),
        rng.normal(0, 0.1, 25),
    )
    for year in range(1, 25):
        numbers[year, 1:] = (numbers * (1 - shares))[year - 1, :-1] * np.exp(-0.25 - deviations[year])
    index = numbers * [0.1, 0.2, 0.3, 0.3, 9] * rng.lognormal(0, 0.002, numbers.shape)
    catch, index = (pd.DataFrame(x, range(2000, 2025), range(1, 6)) for x in (numbers * shares, index))
    biology = dict.fromkeys(("natural_mortality", "maturity", "stock_weight", "catch_weight"), 1)
    model = CohortMortality(Stock(catch=catch, surveys=[Survey("s", index, 0)], **biology))
    fit = sf.fit(model, model.data)
    yearly = fit.estimates["mortality"] + fit.states["last_years_deviation"].estimate[1:]
    np.testing.assert_allclose(yearly, 0.25 + deviations[1:], atol=0.02)
    found = fit.estimates[["initial_numbers[1997]", "initial_numbers[2010]", "catchability[s,2]"]]
    assert found.tolist() == pytest.approx([numbers[0, 2], numbers[11, 0], 0.2], rel=0.03)


def test_the_higher_of_the_herrings_two_peaks_is_found(shared):
    model = CohortMortality(sf.fisheries.read_stock(shared / "stocks/norwegian-herring"))
    fit, *held = (
        sf.fit(model, model.data, fix=x) for x in (None, {"mortality_sd": 0}, {"mortality_sd": 0.03})
    )
    assert fit.loglik > held[0].loglik + 2 > held[1].loglik + 5
    assert not fit.parameters.at_limit.any()


def test_a_cohort_may_enter_late_and_what_is_missing_is_said():
    model = CohortMortality(SMALL)
    values = {"initial_numbers": [55, 12], "mortality": 0.1, "mortality_sd": 0, "catchability": 1}
    numbers = np.exp(sf.simulate(model, model.data, parameters=values).states)
    assert numbers["log_numbers[a]"][3] == pytest.approx(50 * np.exp(-0.2))
    assert numbers["log_numbers[b]"][3] == pytest.approx(11 * np.exp(-0.1))
    said = " ".join(model.data.attrs["warnings"])
    assert "1 catch(es) are missing, in 2, and count as zero" in said and "1 value(s) are zero" in said


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (SMALL.drop(columns="catch"), "lacks 'catch'"),
        (SMALL.assign(year=[1, 1, 3, 2, 3, 4]), "row 1: cohort a has year 1 twice"),
        (SMALL.assign(note="x"), "row 0: note is 'x', which is not a number"),
        (SMALL.assign(trawl=0), "No cohort has a positive index"),
    ],
)
def test_a_bad_table_is_refused(table, message):
    with pytest.raises(sf.InputError, match=message):
        CohortMortality(table)


@pytest.mark.parametrize("engine", ["laplace", "ekf"])
@pytest.mark.parametrize("options", [{"optimiser": "pattern"}, {"first_phase": {"level_sd": 1e-3}}])
def test_the_options_of_the_search_suit_any_model(engine, options):
    plain, other = (sf.fit(Walk(), walk_data(), engine=engine, **x) for x in ({}, options))
    pd.testing.assert_frame_equal(plain.parameters, other.parameters, rtol=1e-3)
