"""The Kalman engines under a wide proper prior, against Laplace's precision form, which subtracts nothing."""

import numpy as np
import pandas as pd
import pytest
from support import engine_for, walk_data

import ssfilter as sf


class Trend(sf.Model):
    first_sd = sf.Positive(1.0)
    error_sd = sf.Positive(0.12)

    def initial(self, row):
        return sf.MultivariateNormal([0.0, 0.0], sd=self.first_sd, correlation=0.3)

    def transition(self, x, row):
        return sf.Normal([x[0] + x[1], x[1]], [0.04, 0.001])

    def observation(self, x, row):
        return {"y": sf.Normal(x[0], self.error_sd)}


class BentTrend(Trend):
    def observation(self, x, row):
        return {"y": sf.Normal(x[0] + 1e-14 * np.tanh(x[0]), self.error_sd)}


def gappy(offset=0.0):
    data = walk_data(30).set_index("year") + offset
    return data.mask(np.isin(np.arange(30), [0, 2, 3])[:, None])


@pytest.mark.parametrize("engine", ["ekf", "ukf"])
@pytest.mark.parametrize("first_sd", [10.0, 3e3, 1e6, 1e9])
@pytest.mark.parametrize(
    "data", [gappy(), gappy(1e3), pd.concat({"a": gappy(), "b": gappy(2)}, names=["site"])]
)
def test_a_linear_model_keeps_its_digits(engine, first_sd, data):
    made = [engine_for(name, Trend(), data, {"first_sd": first_sd}) for name in (engine, "laplace")]
    found, exact = (one[0].evaluate(one[1], gradient=True, states=True) for one in made)
    states = made[0][0].evaluate(made[0][1], states=True).states  # beside a gradient, they may be partial
    assert found.loglik == pytest.approx(exact.loglik, abs=1e-6) and not found.warnings
    np.testing.assert_allclose(found.states.mean, exact.states.mean, atol=1e-6)
    np.testing.assert_allclose(states.mean, exact.states.mean, atol=1e-6)
    np.testing.assert_allclose(states.cov, exact.states.cov, rtol=1e-4, atol=1e-10)
    if found.gradient is not None:
        assert found.gradient[1] == pytest.approx(exact.gradient[1], rel=1e-6)


def test_a_nonlinear_model_keeps_its_smoothed_variances_or_says_that_it_has_lost_digits():
    found, exact = (
        sf.fit(BentTrend(), gappy(), engine=name, fix={"first_sd": 3e3, "error_sd": 0.12})
        for name in ("ekf", "laplace")
    )
    np.testing.assert_allclose(found.states["x[1]"]["se"], exact.states["x[1]"]["se"], rtol=1e-5)
    with pytest.warns(UserWarning, match="has lost digits"):
        sf.loglik(BentTrend(), gappy(), engine="ekf", parameters={"first_sd": 1e6})


def test_one_state_that_is_unobserved_at_first():
    class Level(sf.Model):
        def initial(self, row):
            return sf.Normal(0.0, 1e7)

        def transition(self, x, row):
            return sf.Normal(x, 0.1)

        def observation(self, x, row):
            return {"y": sf.Normal(x, 0.1)}

    se = sf.fit(Level(), gappy(), engine="ekf").states["x"]["se"]
    assert se.iloc[0] ** 2 == pytest.approx(se.iloc[1] ** 2 + 0.1**2)
