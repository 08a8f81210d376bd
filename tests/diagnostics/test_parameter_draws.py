"""Forecasts and paths where the parameters are poorly known, or the states depend on them strongly."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import ssfilter as sf
from ssfilter.catalog import ARIMA, Structural
from ssfilter.results.coded_warnings import Code

MACRO = sm.datasets.macrodata.load_pandas().data


@pytest.mark.parametrize("order", [(1, 0, 1), (2, 0, 2)])
def test_an_arma_near_a_unit_root_is_filtered_again_at_each_draw(order):
    y = MACRO["realgdp"].to_numpy()
    fit = sf.fit(ARIMA(order=order), pd.DataFrame({"y": y}))
    paths = sf.draw_paths(fit, 100)
    assert paths.derived["arma"].sub(y, axis=0).abs().max().max() < 1e-4

    means, variances = [], []
    for _, drawn in paths.parameters.iterrows():
        peer = sm.tsa.SARIMAX(y - drawn["mean"], order=order)
        ahead = peer.filter(
            [*drawn.filter(regex=r"\["), drawn["arma_sd"] ** 2], cov_type="none"
        ).get_forecast()
        means.append(drawn["mean"] + ahead.predicted_mean[0])
        variances.append(ahead.var_pred_mean[0])
    found = sf.forecast(fit, 1).observations["y"].iloc[0]
    assert found["se"] == pytest.approx(np.sqrt(np.mean(variances) + np.var(means)), rel=0.04)
    assert found["mean"] == pytest.approx(np.mean(means), abs=0.1 * found["se"])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("model", "y", "settings"),
    [
        (Structural(cycle=True), sf.catalog.nile()["volume"], {}),
        (Structural(), np.log(MACRO["realinv"]), {"engine": "guided", "fix": {"observation_sd": 0.005}}),
    ],
    ids=["a cycle", "by a sampler"],
)
def test_a_poorly_known_sd_is_not_drawn_where_the_data_rule_it_out(model, y, settings, seed):
    fit = sf.fit(model, y.to_frame("y"), **settings)
    found, known = (sf.forecast(fit, 4, known_parameters=x, seed=seed) for x in (False, True))
    ratios = found.observations["y"]["se"] / known.observations["y"]["se"]
    assert ratios.between(1, 1.5).all()
    assert any(one.code is Code.APPROXIMATION and "far from normal" in one for one in found.warnings)


@pytest.mark.slow
def test_intervals_cover_the_future_of_short_series():
    truth, model, covered = {"level_sd": 0.5, "slope_sd": 0.05, "observation_sd": 0.5}, Structural(), []
    for seed in range(40):
        data = sf.simulate(model, 46, parameters=truth, first_state=[2.0, 0.0], seed=seed).data
        table = sf.forecast(sf.fit(model, data[:40]), 6, level=0.8).observations["y"]
        covered.append(data["y"][40:].between(table["low"], table["high"]).mean())
    assert np.mean(covered) == pytest.approx(0.8, abs=0.1)
