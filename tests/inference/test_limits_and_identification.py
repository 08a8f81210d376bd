"""A parameter is said to be at a limit only if it is there."""

import numpy as np
import pandas as pd
import pytest
from support import Walk, walk_data

import ssfilter as sf
from ssfilter.results.coded_warnings import Code


class Autoregression(sf.Model):
    persistence = sf.Between(0, 1, 0.95)
    process_sd = sf.Positive(0.1)
    error_sd = sf.Positive(1.0)

    def initial(self, row):
        return sf.Normal(0.0, self.process_sd / np.sqrt(1 - self.persistence**2))

    def transition(self, x, row):
        return sf.Normal(self.persistence * x, self.process_sd)

    def observation(self, x, row):
        return {"y": sf.Normal(x, self.error_sd)}


class Threshold(Walk):
    def __init__(self, share):
        self.share = share

    def transition(self, x, row):
        return sf.Normal(x + 100 * np.maximum(self.share - 0.97, 0), self.level_sd)


class PowerOfEffort(Walk):
    size = sf.Positive(0.1)
    power = sf.Positive(0.95)

    def observation(self, x, row):
        return {"y": sf.Normal(x + self.size * row.effort**self.power, self.error_sd)}


def check_limits_are_reached(fit):
    assert fit.converged
    for name, row in fit.parameters[fit.parameters["at_limit"]].iterrows():
        assert min(row["estimate"], abs(1 - row["estimate"])) < 0.04 or name == "size", fit
    return " ".join(x for x in fit.warnings if x.code is Code.NOT_IDENTIFIED)


def test_a_correlation_is_unidentified_when_its_variance_is_zero():
    named = 0
    for seed in range(10):
        y = np.diff(np.random.default_rng(seed).normal(size=61))  # no positive correlation fits these
        fit = sf.fit(Autoregression(), pd.DataFrame({"y": y}))
        named += "persistence" in check_limits_are_reached(fit)
        assert np.isfinite(fit.parameters.loc["error_sd", "se"])
    assert named


@pytest.mark.parametrize("share", [sf.Between(0, 1, 0.95), sf.Positive(0.95)])
def test_a_parameter_on_a_plateau_is_unidentified(share):
    fit = sf.fit(Threshold(share), walk_data().assign(y=lambda data: data.y - 0.1 * np.arange(40)))
    assert "share" in check_limits_are_reached(fit)
    assert fit.estimates["share"] == pytest.approx(0.95) and not fit.parameters.loc["share", "at_limit"]
    assert fit.states["x"]["se"].notna().all()


@pytest.mark.parametrize("seed", range(5))
def test_a_power_is_unidentified_when_its_factor_is_zero(seed):
    effort = np.random.default_rng(seed).uniform(1, 3, 40)
    data = walk_data(seed=seed).assign(effort=effort, y=lambda data: data.y - 0.5 * effort)
    fit = sf.fit(PowerOfEffort(), data)
    unidentified = check_limits_are_reached(fit)
    assert fit.parameters.loc["power", "at_limit"] or "power" in unidentified
