"""The Kalman filters over many diffuse groups at once, against each group alone."""

import numpy as np
import pandas as pd
import pytest
from support import differences, engine_for

import ssfilter as sf


class Curved(sf.Model):
    """One state, of which the transition, the observations and their variances are all nonlinear."""

    growth, process_sd, slope = sf.Positive(0.4), sf.Positive(0.2), sf.Real(0.7)
    offset = 0.0

    def initial(self, row):
        return sf.Diffuse(guess=row.a + self.offset)

    def transition(self, x, row):
        return sf.Normal(x + self.growth * np.sin(x), self.process_sd * np.sqrt(1 + 0.1 * x * x))

    def observation(self, x, row):
        return {"a": sf.Normal(x, 0.3), "b": sf.Normal(self.slope * np.tanh(x), 0.2 + 0.01 * x * x)}


class Proper(Curved):
    def initial(self, row):
        return sf.Normal(self.slope, 3 * self.process_sd)


class Trend(sf.Model):
    """Two diffuse elements and a proper one."""

    level_sd, damping, observation_sd = sf.Positive(0.2), sf.Real(0.8), sf.Positive(0.3)
    offset, spread = 0.0, 3.0

    def initial(self, row):
        return [sf.Diffuse([row.a + self.offset, 0.0], self.spread), sf.Normal(0.0, self.level_sd)]

    def transition(self, x, row):
        return sf.Normal([x[0] + x[1], self.damping * x[1], 0.5 * x[2]], self.level_sd)

    def observation(self, x, row):
        return {"a": sf.Normal(x[0] + x[2], self.observation_sd), "b": sf.Normal(x[0], 0.5)}


class FarTrend(Trend):
    offset = 1e5


class WideTrend(Trend):
    spread = 1e5


def panel(lengths=(4, 7, 3, 5, 6), seed=0):
    labels = [(f"s{k}", 2000 + t) for k, length in enumerate(lengths) for t in range(length)]
    index = pd.MultiIndex.from_tuples(labels, names=["site", "year"])
    frame = pd.DataFrame(np.random.default_rng(seed).normal(1, 0.5, (len(index), 2)), index, ["a", "b"])
    frame.iloc[[1, 6, 8], 0], frame.iloc[[4, 6, 12], 1] = np.nan, np.nan
    return frame


@pytest.mark.parametrize("name", ["ekf", "ukf"])
@pytest.mark.parametrize("kind", [Curved, Proper, Trend, FarTrend, WideTrend])
@pytest.mark.parametrize("begins_empty", [False, True])
def test_all_at_once_is_each_alone(name, kind, begins_empty):
    frame = panel()
    if begins_empty:
        frame.iloc[14] = np.nan
    engine, values = engine_for(name, kind(), frame)
    each = [engine_for(name, kind(), frame.loc[site])[0] for site in frame.index.unique(0)]
    found, alone = engine.evaluate(values, states=True), [one.evaluate(values, states=True) for one in each]
    assert found.loglik == pytest.approx(sum(one.loglik for one in alone), abs=1e-6)
    assert engine.evaluate(values).loglik == pytest.approx(found.loglik, abs=1e-6)
    np.testing.assert_allclose(found.states.mean, np.vstack([x.states.mean for x in alone]), atol=1e-6)
    np.testing.assert_allclose(found.states.cov, np.vstack([x.states.cov for x in alone]), atol=1e-6)
    if engine.has_gradient:
        by_differences = differences(lambda at: engine.evaluate(at).loglik, values)
        for states in (False, True):
            again = engine.evaluate(values, gradient=True, states=states)
            np.testing.assert_allclose(again.gradient, by_differences, rtol=1e-4, atol=1e-4)
        np.testing.assert_allclose(again.states.mean, found.states.mean, atol=1e-6)


def test_a_group_too_short_for_its_diffuse_state_is_named():
    with pytest.raises(sf.InputError, match="site s2"):
        sf.loglik(Trend(), panel((4, 7, 1, 5, 6)), engine="ekf")


def test_a_breakdown_names_its_row():
    class Exploding(Curved):
        def transition(self, x, row):
            return sf.Normal(x + np.exp(x), self.process_sd)

    frame = panel()
    frame.loc[("s3", 2000), "a"] = 800.0
    with pytest.raises(sf.InputError, match=r"site s3, year 200[01]"):
        sf.loglik(Exploding(), frame, engine="ekf")


@pytest.mark.parametrize("sd", [1e-120, 1e-30, 1e30, 1e120])
def test_a_scalar_filter_takes_variances_of_any_size(sd):
    frame = pd.DataFrame({"y": np.random.default_rng(0).normal(size=50)})
    unit, scaled = (
        sf.loglik(
            sf.catalog.LocalLevel(), frame * x, engine="ekf", parameters={"level_sd": x, "observation_sd": x}
        )
        for x in (1.0, sd)
    )
    assert scaled.loglik == pytest.approx(unit.loglik - 49 * np.log(sd))
