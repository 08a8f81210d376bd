"""Real series whose likelihoods have several maxima, ridges or edges."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize

import ssfilter as sf
from ssfilter.catalog import ARIMA, ComponentModel, DynamicFactor, Level, LinearGaussian, Seasonal, Structural
from ssfilter.results.coded_warnings import Code

pytestmark = pytest.mark.filterwarnings("ignore")
MACRO = sm.datasets.macrodata.load_pandas().data
SERIES = ["realgdp", "realcons", "realinv", "realgovt", "realdpi", "cpi", "m1"]
GROWTH = 100 * np.log(MACRO[SERIES]).diff().dropna().reset_index(drop=True)
CENTRED = GROWTH - GROWTH.mean()


def codes(result):
    return {warning.code for warning in result.warnings}


def test_a_factor_that_is_not_the_first_principal_component():
    data = CENTRED.copy()
    data.iloc[:80, 0] = data.iloc[120:, 1] = data.loc[data.index % 3 != 0, "realinv"] = np.nan
    fit = sf.fit(DynamicFactor(SERIES, mean=False), data)
    assert fit.loglik == pytest.approx(
        sm.tsa.DynamicFactor(data, 1, 1).fit(disp=0, maxiter=250).llf, abs=1e-3
    )
    assert all(
        other.loglik < fit.loglik - 1 for other in fit.other_maxima
    )  # none only turns the factor round


def test_an_arma_with_several_maxima():
    peer = sm.tsa.ARIMA(np.diff(MACRO["cpi"]), order=(3, 0, 3), trend="n").fit(method_kwargs={"maxiter": 500})
    assert sf.fit(ARIMA("cpi", order=(3, 1, 3)), MACRO[["cpi"]]).loglik > peer.llf - 1e-3


def test_one_unidentified_parameter_leaves_the_others_their_errors():
    model = DynamicFactor(SERIES, order=2, error_order=1, mean=False)
    fit = sf.fit(model, CENTRED)
    held = sf.fit(model, CENTRED, start=fit, fix={"error_ar_1": 0.0})
    assert held.parameters["se"].count() == 21
    assert fit.parameters["se"].tolist() == pytest.approx(
        held.parameters["se"].tolist(), rel=0.01, nan_ok=True
    )


@pytest.mark.parametrize("unit", [1e6, 1e9])
def test_the_units_of_a_covariate_that_begins_at_zero(unit):
    x = np.append(np.zeros(10), np.random.default_rng(2).gamma(2, size=90))
    model = Structural("volume", slope=False, covariates=["x"])
    plain, scaled = (sf.fit(model, sf.catalog.nile().assign(x=x * scale)) for scale in (1, unit))
    assert scaled.loglik == pytest.approx(plain.loglik - np.log(unit), abs=1e-5)
    assert scaled.parameters["se"].tolist() == pytest.approx(plain.parameters["se"].tolist(), rel=1e-3)


def test_a_profile_along_the_edge_of_invertibility():
    model, data = ARIMA("tbilrate", order=(0, 2, 2)), MACRO[["tbilrate"]]
    fit = sf.fit(model, data)
    peer = sm.tsa.SARIMAX(np.diff(data["tbilrate"], 2), order=(0, 0, 2), concentrate_scale=True)
    found = sf.profile(fit, "ma[1]")
    for end in (found.low, found.high):
        highest = max(peer.loglike([end, -end - 1 + gap]) for gap in np.geomspace(1e-9, 0.3, 60))
        assert fit.loglik - highest == pytest.approx(1.92, abs=0.02)
    assert "cannot move along that limit" in sf.fit(model, data, fix={"ma[1]": -1.1}).warnings[0]


def test_a_profile_of_a_singular_covariance():
    data, same = GROWTH[["realgdp", "realcons"]], np.eye(2)
    covariances = {name: sf.Covariance(same) for name in ("process_cov", "observation_cov")}
    model = LinearGaussian(list(data), transition_matrix=same, observation_matrix=same, **covariances)
    fit = sf.fit(model, data)
    end = sf.profile(fit, "process_cov[1,0]").high

    def fall(x):
        root, variance = np.array([[x[1], 0], [x[2], x[3]]]), np.exp(x[0])
        process_cov = [[variance, end], [end, end**2 / variance * (1 + 1e-7)]]
        values = {"process_cov": process_cov, "observation_cov": root @ root.T}
        return fit.loglik - sf.loglik(model, data, parameters=values).loglik

    assert optimize.minimize(fall, [np.log(1.2 * end), 0.7, 0.25, 0.48]).fun == pytest.approx(1.92, abs=0.02)


@pytest.mark.slow
def test_a_profile_does_not_jump_to_another_maximum():
    co2 = sm.datasets.co2.load_pandas().data.resample("MS").mean()
    model = Structural("co2", seasonal=12, cycle=True)
    fit = sf.fit(model, co2)
    end = sf.profile(fit, "observation_sd").high
    there = sf.loglik(model, co2, parameters=fit.estimates.to_dict() | {"observation_sd": end})
    assert fit.loglik - there.loglik > 1.92  # the profile can only be higher than that


def test_a_seasonal_unit_root_that_rounding_hides():
    data = pd.DataFrame({"y": sm.datasets.elnino.load_pandas().data.iloc[:, 1:].to_numpy().ravel()})
    fit = sf.fit(ARIMA(seasonal_order=(1, 0, 1, 12)), data)
    assert codes(fit) & {Code.DIGITS_LOST, Code.AT_LIMIT, Code.NOT_IDENTIFIED, Code.NOT_CONVERGED}


def test_likelihoods_with_other_diffuse_states_are_not_compared_silently():
    data = sf.catalog.nile().assign(a=np.sin(np.arange(100)), b=1e-4 * np.cos(np.arange(100)))
    fits = {x: sf.fit(Structural("volume", slope=False, covariates=[x]), data) for x in "ab"}
    with pytest.warns(UserWarning, match="differ in their diffuse states"):
        sf.aic_table(fits)


def test_a_season_that_the_data_cannot_determine_is_named_as_the_cause():
    y = np.random.default_rng(0).poisson(2, 60).astype(float)
    y[::12] = np.nan
    with pytest.raises(sf.EngineError, match="none in one of the seasons"):
        sf.loglik(ARIMA(order=(0, 1, 1), seasonal_order=(0, 1, 1, 12)), pd.DataFrame({"y": y}))


def test_components_can_be_summed_and_one_variance_serves_several_series():
    assert len(ComponentModel("y", sum([Level(), Seasonal(4)])).state_names) == 4
    data, half = CENTRED[SERIES[:2]], 0.5 * np.eye(2)
    given = {"observation_matrix": np.eye(2), "stationary": True}
    short = LinearGaussian(
        list(data), transition_matrix=sf.Autoregressive([half]), process_cov=1, observation_cov=0.5, **given
    )
    full = LinearGaussian(
        list(data), transition_matrix=half, process_cov=2 * half, observation_cov=half, **given
    )
    assert sf.loglik(short, data).loglik == pytest.approx(sf.loglik(full, data).loglik)
