"""States that are functions of their noise, against the same models in other forms and dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from support import Walk, differences, engine_for, grid_loglik, walk_data

import ssfilter as sf
from ssfilter.engines.registry import ENGINES


class Lagged(sf.Model):
    """A second-order autoregression: two states and one noise."""

    weights = sf.Real([0.9, -0.4])
    sd = sf.Positive([0.7, 0.5])

    def initial(self, row):
        return sf.Normal([0.0, 0.0], 1.0)

    def transition(self, x, row):
        return [sf.Normal(self.weights @ x, self.sd[0]), sf.Exact(x[0])]

    def observation(self, x, row):
        return {"y": sf.Normal(x[0] + 0.5 * x[1], self.sd[1])}


class LaggedByZero(Lagged):
    def transition(self, x, row):
        return sf.Normal([self.weights @ x, x[0]], [self.sd[0], 0])


class LaggedByFunction(Lagged):
    def transition(self, x, row):
        return sf.Transformed(sf.Normal(0, 1), lambda e: [self.weights @ x + self.sd[0] * e, x[0]])


class Shared(sf.Model):
    """Two stocks that are harvested, and share one random survival that is not additive."""

    mortality = sf.Real(0.1)
    mortality_sd = sf.Positive(0.3)
    first = sf.Positive([50.0, 80.0])
    error_sd = sf.Positive(0.25)

    def initial(self, row):
        return sf.Exact(self.first)

    def transition(self, x, row):
        noise = sf.Normal(self.mortality, self.mortality_sd)
        return sf.Transformed(noise, lambda m: (x + 8) * np.exp(-m * np.array([1.0, 0.5]) * (1 + x / 200)))

    def observation(self, x, row):
        return {("a", "b"): sf.LogNormal(np.log(x), self.error_sd)}


def shared_data(steps):
    frame = sf.simulate(Shared(), steps, seed=3).data
    frame.iloc[2, 0] = np.nan
    return frame


def shared_density(noise, frame, values):
    """The joint log density, for noises on the last axis."""
    mortality, mortality_sd, *first, error_sd = values
    x, total = np.array(first), stats.norm.logpdf(noise, mortality, mortality_sd).sum(axis=-1)
    for t, y in enumerate(frame.to_numpy()):
        x = (x + 8) * np.exp(-noise[..., t - 1, None] * np.array([1.0, 0.5]) * (1 + x / 200)) if t else x
        total = total + np.where(np.isnan(y), 0, stats.lognorm.logpdf(y, error_sd, scale=x)).sum(axis=-1)
    return total


@pytest.mark.parametrize("name", ["ekf", "iekf", "ukf", "laplace", "guided", "annealed", "particle"])
@pytest.mark.parametrize("kind", [Lagged, LaggedByZero, LaggedByFunction])
def test_a_lagged_state_gives_the_kalman_likelihood_and_smoother(name, kind):
    frame = walk_data(25).set_index("year")
    frame.iloc[[5, 6]] = np.nan
    peer = KalmanSmoother(1, 2, 1, tolerance=0)
    peer.bind(frame.to_numpy().copy())
    peer["transition"], peer["selection"], peer["state_cov"] = [[0.9, -0.4], [1, 0]], [[1], [0]], [[0.49]]
    peer["design"], peer["obs_cov"] = [[1, 0.5]], [[0.25]]
    peer.initialize_known(np.zeros(2), np.eye(2))
    exact = peer.smooth()
    engine, values = engine_for(name, kind(), frame)
    found, loose = engine.evaluate(values, states=True), 0.06 if ENGINES[name].samples else 1e-8
    assert found.loglik == pytest.approx(exact.llf_obs.sum(), abs=1e-8 + 3.5 * (found.se or 0))
    np.testing.assert_allclose(found.states.mean, exact.smoothed_state.T, atol=loose)
    np.testing.assert_allclose(found.states.cov, exact.smoothed_state_cov.transpose(2, 0, 1), atol=loose)


def test_laplace_works_on_the_noises():
    frame = shared_data(9)
    engine, values = engine_for("laplace", Shared(), frame)

    def slope(noise):
        return differences(lambda at: shared_density(at, frame, values), noise, 1e-4)

    mode = optimize.root(slope, np.zeros(8)).x
    half_log_determinant = np.linalg.slogdet(-differences(slope, mode, 1e-4) / (2 * np.pi))[1] / 2
    expected = shared_density(mode, frame, values) - half_log_determinant
    assert engine.evaluate(values).loglik == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", ["ekf", "iekf", "laplace"])
@pytest.mark.parametrize("kind", [Shared, Lagged])
def test_gradients_are_exact(name, kind):
    engine, values = engine_for(name, kind(), sf.simulate(kind(), 30, seed=1).data)
    expected = differences(lambda at: engine.evaluate(at).loglik, values)
    np.testing.assert_allclose(
        engine.evaluate(values, gradient=True).gradient, expected, rtol=1e-5, atol=1e-5
    )


@pytest.mark.parametrize("name", ["particle", "guided", "annealed"])
def test_samplers_give_the_integral_over_the_noises_and_its_gradient(name):
    frame, line = shared_data(4), np.linspace(-1.6, 1.8, 60)
    noise = np.stack(np.meshgrid(line, line, line), axis=-1)

    def exact(at):
        return np.log(np.exp(shared_density(noise, frame, at)).sum() * (line[1] - line[0]) ** 3)

    engine, values = engine_for(name, Shared(), frame, replicates=200)
    found = engine.evaluate(values, gradient=engine.has_gradient)
    assert abs(found.loglik - exact(values)) < 3.5 * found.se < 0.1
    if engine.has_gradient:
        error = np.linalg.norm(found.monte_carlo.gradient_errors, axis=0)
        assert (abs(found.gradient - differences(exact, values)) < 4 * error + 1e-6).all()


class Multiplied(sf.Model):
    sd = sf.Positive(0.3)
    cv = sf.Positive(0.2)

    def initial(self, row):
        return sf.LogNormal(1.0, 0.5)

    def transition(self, x, row):
        return sf.Transformed(sf.Normal(0, self.sd), lambda e: np.sqrt(3 * x) * np.exp(e))

    def observation(self, x, row):
        return {"y": sf.Transformed(sf.Normal(0, self.cv), lambda e: x * (1 + e))}


class ByLogNormal(Multiplied):
    def transition(self, x, row):
        return sf.LogNormal(np.log(3 * x) / 2, self.sd)

    def observation(self, x, row):
        return {"y": sf.Normal(x, self.cv * x)}


class ByGivenInverse(ByLogNormal):
    def observation(self, x, row):
        return {
            "y": sf.Transformed(
                sf.Normal(0, self.cv), lambda e: x + x * e + 0 * e, inverse=lambda y: y / x - 1
            )
        }


@pytest.mark.parametrize("kind", [Multiplied, ByLogNormal, ByGivenInverse])
def test_noise_that_is_not_additive(kind):
    frame = pd.DataFrame({"y": [2.1, 3.3, np.nan, 1.7, 4.0, 2.9]})
    expected = grid_loglik(
        frame.y,
        lambda u: stats.norm.pdf(u, 1, 0.5),
        lambda new, old: stats.norm.pdf(new, (np.log(3) + old) / 2, 0.3),
        lambda y, u: stats.norm.pdf(y, np.exp(u), 0.2 * np.exp(u)),
        np.linspace(-3, 5, 400),
    )
    assert sf.loglik(kind(), frame, engine="grid").loglik == pytest.approx(expected, abs=1e-6)
    for name in ("particle", "guided", "annealed"):
        found = sf.loglik(kind(), frame, engine=name)
        assert abs(found.loglik - expected) < 3.5 * found.loglik_se
    for name, most in (("laplace", 0.1), ("iekf", 0.7), ("ekf", 0.7), ("ukf", 0.7)):
        assert sf.loglik(kind(), frame, engine=name).loglik == pytest.approx(expected, abs=most)


class Jumping(Walk):
    def initial(self, row):
        return sf.Normal(0.0, 1.0)

    def transition(self, x, row):
        return sf.Transformed(sf.Normal([0, 0], 1), lambda e: x + self.level_sd * e[0] + 3 * (e[1] > 1.5))


@pytest.mark.parametrize(
    ("name", "model", "message"),
    [
        ("laplace", Jumping(), "compares or rounds its noise. Use the engine particle"),
        ("guided", Jumping(), "compares or rounds its noise"),
        (
            "grid",
            Jumping(),
            "must know the density of each state, and the function in Transformed cannot be inverted",
        ),
        ("grid", Lagged(), "integrates over one state, and this model has 2"),
    ],
)
def test_an_engine_that_cannot_take_a_model_says_why(name, model, message):
    with pytest.raises(sf.EngineError, match=message):
        sf.loglik(model, walk_data(), engine=name)


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (
            lambda x: sf.Transformed(sf.Normal(0, 1), lambda e: x + e + e**3),
            "cannot be inverted.*give inverse=",
        ),
        (
            lambda x: sf.Transformed(sf.Normal(0, 1), lambda e: x + e, lambda y: y + x),
            "does not undo the function",
        ),
        (
            lambda x: sf.Transformed(sf.Normal(0, 1), lambda e: x + e * e, lambda y: np.sqrt(y - x)),
            "does not undo",
        ),
        (lambda x: sf.Transformed(sf.Poisson(1), lambda e: x + e), "continuous noise"),
        (lambda x: sf.Diffuse(x), "needs a proper distribution"),
    ],
)
def test_observation_noise_must_be_invertible(distribution, message):
    model = type("Odd", (Walk,), {"observation": lambda self, x, row: {"y": distribution(x)}})()
    with pytest.raises(sf.InputError, match=message):
        sf.loglik(model, walk_data())


@pytest.mark.slow
def test_a_model_with_only_a_simulator_is_fitted_by_particles():
    class ByMixture(Jumping):
        def transition(self, x, row):
            chance = stats.norm.sf(1.5)
            return sf.Mixture(
                [sf.Normal(x, self.level_sd), sf.Normal(x + 3, self.level_sd)], [1 - chance, chance]
            )

    frame = sf.simulate(Jumping(), 80, seed=2).data
    exact = sf.fit(ByMixture(), frame, engine="grid")
    found = sf.fit(
        Jumping(), frame, engine="particle", start={"level_sd": 1.5, "error_sd": 0.2}, precision=0.1
    )
    assert found.converged
    assert (abs(found.estimates - exact.estimates) < 0.3 * exact.parameters.se).all()
    np.testing.assert_allclose(found.parameters.se, exact.parameters.se, rtol=0.35)
