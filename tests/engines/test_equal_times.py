"""Rows at one time, between which a state in continuous time has no noise."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import ssfilter as sf

TIMES = np.repeat(np.cumsum(np.random.default_rng(0).exponential(1, 12)), [1, 2, 3] * 4)


class Reverting(sf.Model):
    """An Ornstein-Uhlenbeck process. Its variance is 0 at equal times, whatever the parameters."""

    rate, sd = sf.Positive(0.4), sf.Positive(1.0)

    def initial(self, row):
        return sf.Normal(0.0, self.sd)

    def moments(self, x, elapsed):
        return x * np.exp(-self.rate * elapsed), self.sd * np.sqrt(-np.expm1(-2 * self.rate * elapsed))

    def transition(self, x, row):
        return sf.Normal(*self.moments(x, row.elapsed))

    def observation(self, x, row):
        return {"y": sf.Normal(x, 0.5)}


class InSubSteps(Reverting):
    def transition(self, x, row):
        return sf.Simulated(lambda x, dt, draw: draw(sf.Normal(*self.moments(x, dt))), x, row.elapsed, 2)


class ByItsNoise(Reverting):
    def transition(self, x, row):
        mean, sd = self.moments(x, row.elapsed)
        return sf.Transformed(sf.Normal(0.0, sd), lambda noise: mean + noise)


class OfLogs(Reverting):
    def initial(self, row):
        return sf.LogNormal(0.0, self.sd)

    def transition(self, x, row):
        return sf.LogNormal(*self.moments(np.log(x), row.elapsed))

    def observation(self, x, row):
        return {"y": sf.Normal(np.log(x), 0.5)}


class WithCorrelatedTwin(Reverting):
    def initial(self, row):
        return sf.MultivariateNormal([0.0, 0.0], sd=self.sd, correlation=0.6)

    def transition(self, x, row):
        mean, sd = self.moments(x, row.elapsed)
        return sf.MultivariateNormal(mean, sd * sd * np.array([[1, 0.6], [0.6, 1]]))

    def observation(self, x, row):
        return {"y": sf.Normal(x[1], 0.5)}


@pytest.fixture(scope="module")
def data():
    return sf.simulate(Reverting(), pd.DataFrame({"time": TIMES}), seed=1).data


def state_cov(rate, sd):
    return sd**2 * np.exp(-rate * abs(TIMES - TIMES[:, None]))


def true_loglik(data, rate=0.4, sd=1.0):
    return stats.multivariate_normal.logpdf(data["y"], cov=state_cov(rate, sd) + 0.25 * np.eye(len(data)))


@pytest.mark.parametrize(
    ("model", "engine"),
    [
        *((Reverting(), engine) for engine in (None, "ekf", "iekf", "ukf")),
        *((model, None) for model in (InSubSteps(), ByItsNoise(), OfLogs(), WithCorrelatedTwin())),
    ],
)
def test_the_maximum_is_that_of_the_joint_normal_distribution(model, engine, data):
    truth = optimize.minimize(lambda logs: -true_loglik(data, *np.exp(logs)), [-1.0, 0.0])
    fit = sf.fit(model, data, engine=engine)
    assert fit.converged and fit.loglik == pytest.approx(-truth.fun, abs=1e-6)
    np.testing.assert_allclose(fit.estimates, np.exp(truth.x), rtol=1e-3)


@pytest.mark.parametrize("engine", ["laplace", "guided", "particle"])
def test_the_states_given_the_data(engine, data):
    fit, cov = sf.fit(Reverting(), data, engine=engine, fix={"rate": 0.4, "sd": 1.0}), state_cov(0.4, 1.0)
    assert fit.loglik == pytest.approx(true_loglik(data), abs=0.1)
    means = cov @ np.linalg.solve(cov + 0.25 * np.eye(len(data)), data["y"])
    np.testing.assert_allclose(fit.states["x"]["estimate"], means, atol=0.06)


@pytest.mark.parametrize("model", [Reverting(), InSubSteps()])
def test_the_grid_says_why_it_cannot_take_them(model, data):
    with pytest.raises(sf.EngineError, match="none between the rows at time"):
        sf.loglik(model, data, engine="grid")


def test_beside_a_count_particles_are_the_default(data):
    class BesideCount(Reverting):
        def initial(self, row):
            return [super().initial(row), sf.Poisson(2.0)]

        def transition(self, x, row):
            return [super().transition(x[0], row), sf.Poisson(2.0)]

        def observation(self, x, row):
            return super().observation(x[0], row)

    found = sf.loglik(BesideCount(), data)
    assert found.engine == "particle" and found.loglik == pytest.approx(true_loglik(data), abs=0.15)
    with pytest.warns(UserWarning, match="diffusion"):
        assert sf.loglik(BesideCount(), data, engine="laplace").loglik == pytest.approx(true_loglik(data))


def test_gamma_white_noise_is_zero_over_no_time():
    class Clock(Reverting):
        def initial(self, row):
            return sf.Exact(0.0)

        def transition(self, x, row):
            return sf.Simulated(
                lambda x, dt, draw: x + draw(sf.Gamma(dt, np.sqrt(dt / 1e3))), x, row.elapsed, 4
            )

    steps = np.diff(sf.simulate(Clock(), pd.DataFrame({"time": TIMES}), seed=0).states["x"])
    assert ((steps > 0) == (np.diff(TIMES) > 0)).all() and steps.min() == 0
