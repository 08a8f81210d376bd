"""Filtering, residuals and forecasts, against statsmodels and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.statespace.structural import UnobservedComponents
from support import LinearGaussian, Walk, walk_data

import ssfilter as sf

ENGINES = ["ekf", "iekf", "ukf", "laplace", "grid", "particle", "guided", "annealed"]
VALUES = {"level_sd": 0.4, "error_sd": 0.6}


@pytest.fixture(scope="module")
def walk():
    frame = walk_data()
    frame.loc[[5, 6], "y"] = np.nan
    return frame, UnobservedComponents(frame.y, "local level", use_exact_diffuse=True).filter([0.36, 0.16])


@pytest.mark.parametrize(
    ("engine", "error"), [("ekf", 1e-8), ("ukf", 1e-8), ("grid", 2e-3), ("particle", 0.06)]
)
def test_the_forward_filter_gives_each_rows_factor_and_quantiles(walk, engine, error):
    frame, peer = walk
    found = sf.filtered(Walk(), frame, engine=engine, parameters=VALUES)
    np.testing.assert_allclose(found.steps.loglik[1:], peer.llf_obs[1:], atol=error)
    assert found.loglik == pytest.approx(sf.loglik(Walk(), frame, parameters=VALUES).loglik, abs=3 * error)
    expected = peer.filtered_state[0] + stats.norm.ppf(0.975) * np.sqrt(peer.filtered_state_cov[0, 0])
    np.testing.assert_allclose(found.states["x"][0.975], expected, atol=error)
    assert found.steps.effective_size.between(500, 20_001).all() == (engine == "particle")


def test_collapsed_particles_are_reported_by_the_forward_filter(walk):
    found = sf.filtered(Walk(), walk[0].assign(y=walk[0].y + 9 * (walk[0].year == 1990)), parameters=VALUES)
    assert "collapsed" in found.warnings[0]
    assert found.steps.effective_size[1990] < 5


@pytest.mark.parametrize("engine", ENGINES)
def test_normal_residuals_are_the_standardised_innovations(walk, engine):
    frame, peer = walk
    found = sf.residuals(sf.fit(Walk(), frame, engine=engine, fix=VALUES))
    expected = np.where(frame.y.isna(), np.nan, peer.standardized_forecasts_error[0])
    expected[0] = np.nan
    np.testing.assert_allclose(found.table.y, expected, atol=0.04 if engine == "particle" else 1e-4)
    assert not found.warnings


@pytest.mark.parametrize("engine", ["ekf", "laplace", "grid", "particle"])
def test_correlated_columns_are_taken_in_turn(engine):
    """Their squares then add up to the quadratic form of all the data, which scaling the data reveals."""
    model = LinearGaussian(1, 2, 0, seed=1)
    fit = sf.fit(
        model, model.data, engine=engine, fix=model.truth | {k: v.ravel() for k, v in model.truth.items()}
    )
    exact = sf.residuals(sf.fit(model, model.data, engine="ukf", fix=fit.estimates)).table
    np.testing.assert_allclose(sf.residuals(fit).table, exact, atol=0.06 if engine == "particle" else 1e-4)
    frame = model.data.copy()
    step = frame.y1.last_valid_index()
    frame.loc[step + 1 :, ["y0", "y1"]] = np.nan
    slope = [
        sf.loglik(model, frame.assign(y1=frame.y1 + d * (frame.index == step))).loglik for d in (-1, 0, 1)
    ]
    assert exact.y1[step] == pytest.approx(
        (slope[0] - slope[2]) / 2 / np.sqrt(2 * slope[1] - slope[0] - slope[2])
    )


class Counted(sf.Model):
    sd = sf.Positive(0.3)
    dispersion = sf.Positive(5.0)

    def initial(self, row):
        return sf.Normal(1.0, 0.5)

    def transition(self, x, row):
        return sf.Normal(1 + 0.8 * (x - 1), self.sd)

    def observation(self, x, row):
        return {
            "n": sf.NegativeBinomial(np.exp(x), self.dispersion),
            "size": sf.Gamma(np.exp(x), 0.5 * np.exp(x)),
        }


@pytest.mark.parametrize("engine", ["grid", "particle", "laplace"])
@pytest.mark.slow
def test_quantile_residuals_are_normal_under_the_true_model_and_not_under_a_wrong_one(engine):
    truth, options = (
        sf.simulate(Counted(), 400, seed=0),
        {"particles": 4000, "replicates": 4} if engine == "particle" else {},
    )
    found = sf.residuals(sf.fit(Counted(), truth.data, engine=engine, fix=truth.parameters, **options))
    assert stats.kstest(found.table.to_numpy().ravel(), "norm").pvalue > 0.01
    assert (found.tests.filter(like="p_") > 0.005).all(axis=None)
    assert found.tests.p_autocorrelation["n"] == pytest.approx(
        acorr_ljungbox(found.table.n, [10]).lb_pvalue[10]
    )
    wrong = sf.residuals(
        sf.fit(Counted(), truth.data, engine=engine, fix={"sd": 0.06, "dispersion": 5}, **options)
    )
    assert wrong.tests.p_autocorrelation["size"] < 1e-3


@pytest.mark.parametrize("engine", ENGINES)
def test_a_forecast_with_known_parameters_is_the_kalman_filters(walk, engine):
    frame, peer = walk
    found = sf.forecast(sf.fit(Walk(), frame, engine=engine, fix=VALUES), 4).observations["y"]
    assert list(found.index) == [2020, 2021, 2022, 2023]
    np.testing.assert_allclose(found[["low", "high"]], peer.get_forecast(4).conf_int(), atol=0.07)


class Driven(Walk):
    effect = sf.Real(1.0)

    def transition(self, x, row):
        return sf.Normal(x + self.effect * row.push, self.level_sd)


def test_a_forecast_reads_covariates_and_carries_the_parameters_uncertainty():
    fit = sf.fit(Driven(), walk_data().assign(push=np.sin(np.arange(40))), fix=VALUES)
    future = pd.DataFrame({"Year": [2021, 2020], "push": [100, 0.0]})
    level, effect = sf.forecast(fit, future).states["x"], fit.parameters.loc["effect"]
    assert level.estimate[2021] - level.estimate[2020] == pytest.approx(
        100 * effect.estimate, abs=3 * effect.se
    )
    assert level.se[2021] == pytest.approx(100 * effect.se, rel=0.03)
    for wrong, message in [
        (2, "'push' at year 2020: the value is missing"),
        (future - 1, "2019 appears twice"),
        (future.assign(Year=[1901, 1900]), "must continue the data in their own steps, after year 2019"),
    ]:
        with pytest.raises(sf.InputError, match=message):
            sf.forecast(fit, wrong)


def test_each_group_is_forecast_from_its_own_end():
    frame = pd.concat({"a": walk_data(9), "b": walk_data(20, seed=1)}, names=["site"]).set_index(
        "year", append=True
    )
    found = sf.forecast(sf.fit(Walk(), frame.droplevel(1), fix=VALUES), 2).states["x"]
    assert list(found.index) == [("a", 1989), ("a", 1990), ("b", 2000), ("b", 2001)]
    alone = sf.forecast(sf.fit(Walk(), walk_data(9), fix=VALUES), 2).states["x"]
    np.testing.assert_allclose(found.loc["a"], alone, atol=0.05)


def test_a_forecast_continues_dates():
    frame = walk_data().set_axis(pd.date_range("2020-01-31", periods=40, freq="ME")).drop(columns="year")
    assert [str(day.date()) for day in sf.forecast(sf.fit(Walk(), frame), 2).states["x"].index] == [
        "2023-05-31",
        "2023-06-30",
    ]
