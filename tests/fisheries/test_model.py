import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ssfilter as sf
from ssfilter.compiler.tracer import trace
from ssfilter.fisheries import StockModel, demo_stock, read_stock

TRUE_PARAMETERS = {"recruit_sd": 0.35, "survival_sd[2]": 0.1, "f_sd[1]": 0.12, "f_correlation": 0.8}
TRUE_PARAMETERS |= {
    f"observation_sd[{k},1]": sd for k, sd in (("catch", 0.15), ("spring", 0.25), ("autumn", 0.3))
}
SAM_NAMES = {
    "logFpar": ("catchability[",),
    "logSdLogFsta": ("f_sd",),
    "logSdLogN": ("recruit_sd", "survival_sd"),
    "logSdLogObs": ("observation_sd",),
    "itrans_rho": ("f_correlation",),
    "logScale": ("catch_scale",),
}


def reference(shared, stock, name):
    folder = shared / "stocks" / stock
    config = {"model": None, "default": "none"}.get(name, folder / f"expected/{name}.cfg")
    return StockModel(read_stock(folder), config), json.loads((folder / f"expected/{name}.json").read_text())


def assert_series_match(fit, expected, names):
    for name in names:
        assert fit.derived[name].index.tolist() == expected["years"]
        for column in ("estimate", "low", "high"):
            np.testing.assert_allclose(fit.derived[name][column], expected[name][column], rtol=1e-3)


def test_cod_equals_sam(shared):
    model, expected = reference(shared, "north-sea-cod", "model")
    fit = sf.fit(model, model.data)
    assert fit.converged and not fit.warnings
    assert fit.loglik == pytest.approx(-145.516678, abs=1e-6)
    assert fit.observations == expected["observations"]
    assert_series_match(fit, expected, ["ssb", "fbar", "recruits"])
    for theirs, prefixes in SAM_NAMES.items():
        ours = fit.parameters[fit.parameters.index.str.startswith(prefixes)]
        is_rho = theirs == "itrans_rho"
        estimate = (np.tanh if is_rho else np.exp)(expected["parameters"][theirs])
        slope = 1 - estimate**2 if is_rho else estimate
        np.testing.assert_allclose(ours.estimate, estimate, rtol=1e-4)
        np.testing.assert_allclose(ours.se, slope * np.array(expected["standard_errors"][theirs]), rtol=2e-3)


@pytest.mark.slow
def test_the_guided_filter_finds_that_laplace_agrees_on_cod(shared):
    model, _ = reference(shared, "north-sea-cod", "model")
    comparison = sf.compare(model, model.data, precision=0.02)
    assert comparison.referee == "guided"
    assert comparison.verdicts["laplace"].grade == "agrees"
    loglik, se = (table.loc["laplace", "guided"] for table in (comparison.cross, comparison.cross_se))
    assert abs(loglik + 145.39) - 0.005 < 3 * se < 0.09


@pytest.mark.parametrize(
    ("stock", "name"),
    [
        ("north-sea-cod", "default"),
        ("north-sea-cod", "heavy-tails"),
        ("north-sea-cod", "power-catchability"),
        ("georges-bank-haddock", "model"),
        ("icelandic-herring", "model"),
        ("north-sea-herring", "model"),
        ("yellowtail-flounder", "model"),
    ],
)
def test_other_assessments_equal_sam(shared, stock, name):
    model, expected = reference(shared, stock, name)
    fit = sf.fit(model, model.data)
    assert fit.converged
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-5)
    assert_series_match(fit, expected, ["ssb", "recruits"] + ["fbar"] * (name != "default"))


def test_an_error_that_runs_to_zero_is_named_and_the_rest_keep_theirs(shared):
    model, expected = reference(shared, "norwegian-herring", "default")
    fit = sf.fit(model, model.data)
    assert fit.converged
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-3)
    assert fit.warnings[0].startswith("observation_sd[catch,2] is at its lower limit")
    assert fit.parameters.index[fit.parameters.se.isna()].tolist() == ["observation_sd[catch,2]"]


@pytest.mark.parametrize("name", ["beverton-holt", "independent-f-ricker"])
def test_density_dependence_that_runs_to_zero_is_named_and_the_rest_have_sams_errors(shared, name):
    model, expected = reference(shared, "north-sea-cod", name)
    fit = sf.fit(model, model.data)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-3)
    assert fit.warnings[0].startswith("density_dependence is at its lower limit")
    assert fit.parameters.index[fit.parameters.se.isna()].tolist() == ["density_dependence"]
    slope = fit.parameters.loc["recruits_per_spawner"]
    assert np.log(slope.estimate) == pytest.approx(expected["parameters"]["rec_pars"][0], abs=1e-3)
    assert slope.se / slope.estimate == pytest.approx(expected["standard_errors"]["rec_pars"][0], rel=5e-3)
    assert_series_match(fit, expected, ["ssb", "fbar", "recruits"])


@pytest.mark.parametrize(
    ("stock", "name"),
    [("north-sea-cod", "beverton-holt"), ("norwegian-herring", "default"), ("yellowtail-flounder", "model")],
)
def test_starts_that_know_nothing_of_the_data_reach_the_same_maximum(shared, stock, name):
    model, expected = reference(shared, stock, name)
    start = {
        "catchability": 1.0,
        "observation_sd": 2.0,
        "f_sd": 0.02,
        "survival_sd": 1.0,
        "f_correlation": 0.0,
    }
    start |= {"recruits_per_spawner": 2.7, "density_dependence": 2.7} if name == "beverton-holt" else {}
    fit = sf.fit(model, model.data, start=start)
    assert fit.converged and fit.loglik == pytest.approx(expected["loglik"], abs=1e-3)


def test_intervals_cover_the_truth_of_simulated_stocks():
    scores, covered = [], []
    for seed in range(30):
        stock = demo_stock(seed)
        model = StockModel(stock)
        fit = sf.fit(model, model.data)
        assert fit.converged
        scores.append(((fit.estimates - pd.Series(TRUE_PARAMETERS)) / fit.parameters.se).dropna())
        covered.append([stock.truth[name].between(t.low, t.high).mean() for name, t in fit.derived.items()])
    assert (abs(pd.concat(scores)) < 2).mean() == pytest.approx(0.95, abs=0.05)
    assert np.mean(covered, axis=0) == pytest.approx([0.95] * 3, abs=0.04)


def test_other_years_timings_and_names_need_no_new_kernel():
    stock = demo_stock()
    surveys = [replace(survey, name=survey.name.upper(), period=(0.4, 0.5)) for survey in stock.surveys]
    other = replace(demo_stock(1), catch=stock.catch.loc[1988:], surveys=surveys)
    assert trace(StockModel(other)).base.digest == trace(StockModel(stock)).base.digest


def test_a_surveys_plus_group_sums_the_older_survivors(tmp_path):
    (tmp_path / "model.cfg").write_text("$maxAgePlusGroup\n1 0 1\n")
    model = StockModel(demo_stock(), tmp_path / "model.cfg")
    values = {"observation_sd": 0.0, "catchability": 0.5}
    simulation = sf.simulate(model, model.data, parameters=values, seed=0)
    state = np.exp(simulation.states.loc[2000].to_numpy())
    survivors = state[3:6] * np.exp(-0.8 * (0.2 + state[[9, 10, 10]]))
    assert np.exp(simulation.data.loc[2000, "log_observed[autumn,4]"]) == pytest.approx(0.5 * survivors.sum())


def test_dropped_and_borrowed_values_are_said():
    stock = demo_stock()
    stock.catch.loc[1990, 2] = 0
    weights = stock.stock_weight.loc[:2022] * np.arange(1, 39)[:, None]
    model = StockModel(replace(stock, stock_weight=weights))
    warnings = " ".join(sf.loglik(model, model.data).warnings)
    assert "In catch, 1 value(s) are zero or negative" in warnings
    assert "stock_weight lacks values for 2023-2024" in warnings
    assert model.data.loc[2024, "stock_weight[1]"] == weights.loc[2022, 1]


def test_impossible_biology_is_refused_at_its_place():
    stock = demo_stock()
    stock.maturity.loc[1999, 3] = 50
    with pytest.raises(sf.InputError, match="year 1999, age 3: maturity must be between 0 and 1, and is 50"):
        StockModel(stock)


@pytest.mark.slow
def test_annealing_finds_the_likelihood_that_heavy_tails_hide_from_the_guided_filter(shared):
    folder = shared / "stocks/north-sea-cod"
    model = StockModel(sf.fisheries.read_stock(folder), folder / "expected/heavy-tails.cfg")
    estimates = sf.fit(model, model.data).estimates
    with pytest.warns(UserWarning, match="heavy-tailed"):
        sf.loglik(model, model.data, engine="guided", parameters=estimates)
    found = sf.loglik(model, model.data, engine="annealed", parameters=estimates, precision=0.1)
    assert found.loglik == pytest.approx(-137.3, abs=0.2)
    assert not any("trusted" in warning for warning in found.warnings)


def test_one_step_residuals_are_sams(shared):
    folder = shared / "stocks/north-sea-cod"
    model, expected = (
        StockModel(sf.fisheries.read_stock(folder)),
        pd.read_csv(folder / "expected/one-step-residuals.csv"),
    )
    ours = sf.fisheries.residuals(sf.fit(model, model.data)).observations.loc[1968:].reset_index()
    expected = expected[expected.year >= 1968]
    assert ours[["year", "age"]].to_numpy().tolist() == expected[["year", "age"]].to_numpy().tolist()
    assert np.corrcoef(ours.residual, expected.residual)[0, 1] > 0.998


def test_years_before_the_oldest_fish_are_observed_are_left_out():
    stock = demo_stock()
    late = replace(stock, catch=stock.catch.loc[2001:], surveys=stock.surveys[1:])
    model, same = StockModel(late), StockModel(late, {"years": "2001-2024"})
    fit = sf.fit(model, model.data)
    assert "The model begins in 2001" in " ".join(fit.warnings)
    assert fit.converged and fit.loglik == sf.fit(same, same.data).loglik


def test_a_stock_may_have_no_survey():
    model = StockModel(replace(demo_stock(), surveys=[]))
    assert sf.fit(model, model.data).converged


def test_several_parameters_at_their_limits_leave_the_rest_their_errors():
    stock = demo_stock()
    index = stock.catch.loc[2000:, 2:5] * 0.002 * np.random.default_rng(0).lognormal(0, 0.2, (25, 4))
    trawl = sf.fisheries.Survey("trawl", index, (0, 1), pd.Series(100.0, index.index))
    model = StockModel(replace(stock, surveys=[trawl]), {"surveys": {"trawl": {"kind": "effort"}}})
    table = sf.fit(model, model.data).parameters
    at_zero = ["f_sd[1]", "observation_sd[catch,1]"]
    assert table.at_limit[at_zero].all()
    assert list(table.index[table.se.isna()]) == [*at_zero, "f_correlation"]  # of steps that are all zero
    relative = table.se / table.estimate
    assert relative["recruit_sd"] == pytest.approx(1 / np.sqrt(2 * 39), rel=0.05)
