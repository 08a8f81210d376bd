"""`Simulated` in every engine, and the diffusion approximation of counts."""

import numpy as np
import pandas as pd
import pytest
from discrete_models import Chain, Flu
from scipy import integrate, stats

import ssfilter as sf
from ssfilter.compiler.continuous_form import continuous_form
from ssfilter.compiler.tracer import trace
from ssfilter.compiler.views import view
from ssfilter.engines.registry import ENGINES

TIMES = np.array([0, 0.4, 1.5, 1.9, 4.0, 4.3, 5.0, 7.5, 8.0, 9.1])


class Reverting(sf.Model):
    """An Ornstein-Uhlenbeck process by Euler's method."""

    rate, sd = sf.Positive(0.7), sf.Positive(1.2)

    def initial(self, row):
        return sf.Normal(0.0, 1.0)

    def transition(self, x, row):
        def step(x, dt, draw):
            return x - self.rate * x * dt + draw(sf.Normal(0.0, self.sd * np.sqrt(dt)))

        return sf.Simulated(step, x, row.elapsed, steps=5)

    def observation(self, x, row):
        return {"y": sf.Normal(x, 0.5)}


class RevertingInOneStep(Reverting):
    def transition(self, x, row):
        factor = 1 - self.rate * row.elapsed / 5
        return sf.Normal(
            factor**5 * x, self.sd * np.sqrt(row.elapsed / 5 * sum(factor ** (2 * k) for k in range(5)))
        )


@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_takes_normal_draws(engine):
    data = sf.simulate(Reverting(), pd.DataFrame({"time": TIMES}), seed=2).data
    found, truth = sf.loglik(Reverting(), data, engine=engine), sf.loglik(RevertingInOneStep(), data).loglik
    assert (
        found.loglik == pytest.approx(truth, abs=max(4 * (found.loglik_se or 0), 1e-6)) and not found.warnings
    )


@pytest.mark.parametrize("engine", ["laplace", "ukf", "iekf"])
def test_what_follows_a_fit_is_that_of_the_rows(engine):
    design = pd.DataFrame({"site": np.repeat(["a", "b", "c"], 10), "time": np.tile(TIMES, 3)})
    data = sf.simulate(Reverting(), design.set_index(["site", "time"]), seed=3).data
    fit, plain = (sf.fit(model, data, engine=engine) for model in (Reverting(), RevertingInOneStep()))
    np.testing.assert_allclose(fit.states["x"], plain.states["x"], atol=1e-3)
    np.testing.assert_allclose(sf.residuals(fit).table, sf.residuals(plain).table, atol=1e-3)
    future = pd.DataFrame({"site": ["a", "a", "c"], "time": [9.1, 10.0, 9.5]})
    ahead, plain_ahead = (sf.forecast(one, future).states["x"] for one in (fit, plain))
    np.testing.assert_allclose(ahead, plain_ahead, atol=0.15)


def test_a_linear_simulator_has_the_kalman_filter_as_referee():
    comparison = sf.compare(Reverting(), sf.simulate(Reverting(), 40, seed=1).data)
    assert comparison.referee == "ekf" and {x.grade for x in comparison.verdicts.values()} == {"agrees"}


@pytest.mark.parametrize("engine", ["ekf", "ukf", "laplace", "particle"])
def test_a_step_and_its_neighbours_read_the_state_at_the_row_before(engine):
    class Coupled(sf.Model):
        def initial(self, row):
            return sf.Normal([0.0, 1.0, 0.0], 1.0)

        def transition(self, x, row):
            def step(own, dt, draw):
                return [
                    own[0] + (0.3 * x[0] - 0.5 * x[1]) * dt + draw(sf.Normal(0, np.sqrt(dt))),
                    own[1] + x[0] * dt,
                ]

            return [
                sf.Normal(0.5 * x[0] + 0.2 * x[1], 0.3),
                sf.Simulated(step, x[1:], steps=4, accumulators=[1]),
            ]

        def observation(self, x, row):
            return {"y": sf.Normal(x[0] + x[1] - x[2], 1.0)}

    class InOneStep(Coupled):
        def transition(self, x, row):
            return [sf.Normal([0.5 * x[0] + 0.2 * x[1], 0.5 * x[1] + 0.3 * x[0]], [0.3, 1.0]), sf.Exact(x[0])]

    data = sf.simulate(InOneStep(), 12, seed=1).data
    found, truth = sf.fit(Coupled(), data, engine=engine), sf.fit(InOneStep(), data, engine="ekf")
    assert found.loglik == pytest.approx(truth.loglik, abs=max(4 * (found.loglik_se or 0), 1e-7))
    assert list(found.states) == list(truth.states)
    np.testing.assert_allclose(
        found.states["x[2]"], truth.states["x[2]"], atol=0.3 if found.loglik_se else 1e-6
    )


class Logistic(sf.Model):
    growth, capacity, first = sf.Positive(0.6), sf.Positive(80.0), sf.Positive(4.0)

    def initial(self, row):
        return sf.Exact(self.first)

    def transition(self, x, row):
        def step(x, dt, draw):
            return sf.runge_kutta(lambda x: self.growth * x * (1 - x / self.capacity), x, dt)

        return sf.Simulated(step, x, row.elapsed, steps=np.ceil(row.elapsed / 0.05))

    def observation(self, x, row):
        return {"y": sf.LogNormal(np.log(x), 0.1)}


def test_a_differential_equation_is_fitted_as_by_least_squares():
    from scipy.optimize import curve_fit

    def log_curve(t, growth, capacity, first):
        return np.log(capacity / (1 + (capacity / first - 1) * np.exp(-growth * t)))

    simulation = sf.simulate(Logistic(), pd.DataFrame({"time": np.sort([*TIMES, 1.5])}), seed=0)
    data = simulation.data
    np.testing.assert_allclose(np.log(simulation.states["x"]), log_curve(data.index, 0.6, 80, 4), atol=1e-7)
    fit = sf.fit(Logistic(), data)
    assert fit.engine == "laplace" and fit.converged and not fit.warnings
    np.testing.assert_allclose(
        fit.estimates, curve_fit(log_curve, data.index, np.log(data["y"]), [0.6, 80, 4])[0], rtol=1e-4
    )


def test_a_step_may_ask_for_the_time():
    class Forced(sf.Model):
        def initial(self, row):
            return sf.Exact(1.0)

        def transition(self, x, row):
            def step(x, dt, draw, since, unused=7):
                return x + np.sin(row.time - row.elapsed + since + dt / 2) * dt

            return sf.Simulated(step, x, row.elapsed, steps=400)

        def observation(self, x, row):
            return {"y": sf.Normal(x, 1.0)}

    simulation = sf.simulate(Forced(), pd.DataFrame({"time": TIMES}), seed=0)
    truth = [1 + integrate.quad(np.sin, 0, time)[0] for time in TIMES]
    np.testing.assert_allclose(simulation.states["x"], truth, atol=1e-5)
    np.testing.assert_allclose(sf.fit(Forced(), simulation.data).states["x"]["estimate"], truth, atol=1e-5)


def test_the_code_does_not_grow_with_the_sub_steps():
    def lengths(model):
        traced = trace(model)
        return [
            len(x.tape.instructions) for x in (view(traced, "simulator"), continuous_form(traced).trace.base)
        ]

    np.testing.assert_allclose(lengths(Flu(steps=100)), lengths(Flu(steps=2)), atol=2)


def test_the_influenza_likelihood(shared):
    found = sf.loglik(Flu(), pd.read_csv(shared / "series/school-flu.csv"), precision=0.02)
    assert found.engine == "particle" and not found.warnings
    assert found.loglik == pytest.approx(-61.424, abs=3 * np.hypot(found.loglik_se, 0.01))


def test_threads_do_not_change_a_simulators_likelihood():
    data = sf.simulate(Flu(), 8, seed=3).data
    assert (
        len({sf.loglik(Flu(), data, particles=12_000, replicates=2, threads=n).loglik for n in (1, 2, 4)})
        == 1
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_influenza_comparison(shared, seed):
    comparison = sf.compare(Flu(), pd.read_csv(shared / "series/school-flu.csv"), seed=seed)
    fit = comparison.fits["particle"]
    assert comparison.referee == "particle" and comparison.verdicts["laplace"].grade == "agrees"
    assert fit.parameters["at_limit"].tolist() == [False, False, True]
    np.testing.assert_allclose(
        fit.parameters["se"][:2], comparison.fits["laplace"].parameters["se"][:2], rtol=0.2
    )


class Branching(sf.Model):
    survival = sf.Between(0, 1, 0.6)

    def __init__(self, scale):
        self.scale = scale

    def initial(self, row):
        return sf.Poisson(self.scale)

    def transition(self, x, row):
        def step(x, dt, draw):
            stays, _ = draw(sf.Multinomial(x, [self.survival, 1 - self.survival]))
            return stays + draw(sf.NegativeBinomial(0.4 * self.scale, self.scale))

        return sf.Simulated(step, x)

    def observation(self, x, row):
        return {"y": sf.Normal(x, np.sqrt(self.scale))}


@pytest.mark.parametrize("engine", ["ekf", "iekf", "ukf", "laplace"])
def test_a_gaussian_engine_takes_counts_by_their_moments_and_says_so(engine):
    scale = 1e6
    data = sf.simulate(Branching(scale), 10, seed=0).data
    mean, variance, truth = scale, scale, 0.0
    for y in data["y"]:
        truth += stats.norm.logpdf(y, mean, np.sqrt(variance + scale))
        mean, variance = (
            mean + variance / (variance + scale) * (y - mean),
            variance * scale / (variance + scale),
        )
        mean, variance = 0.6 * mean + 0.4 * scale, 0.36 * variance + 0.24 * mean + 0.56 * scale
    with pytest.warns(UserWarning, match="Poisson and Multinomial and NegativeBinomial draws as normal"):
        assert sf.loglik(Branching(scale), data, engine=engine).loglik == pytest.approx(truth, abs=0.01)
    assert sf.loglik(Branching(scale), data, engine="particle").loglik == pytest.approx(truth, abs=0.2)


@pytest.mark.slow
def test_compare_tells_large_counts_from_small_ones():
    class Counted(Branching):
        def observation(self, x, row):
            return {"y": sf.Binomial(x, 0.5)}

    for scale, grade in ((0.7, "differs"), (60, "agrees")):
        comparison = sf.compare(Counted(scale), sf.simulate(Counted(scale), 40, seed=1).data)
        assert comparison.referee == "grid" and comparison.verdicts["ekf"].grade in (
            grade,
            grade == "differs" and "fails",
        )


@pytest.mark.parametrize("engine", ["guided", "bridge", "annealed"])
def test_a_sampler_of_normal_noise_does_not_pass_for_exact_on_counts(engine):
    with pytest.raises(sf.EngineError, match=r"drawn from Binomial\. Use the engine particle"):
        sf.loglik(Flu(), {"reports": [1, 2, 5]}, engine=engine)


@pytest.mark.parametrize("engine", ["ekf", "laplace", "guided"])
def test_an_engine_that_cannot_take_categories_says_why(engine):
    with pytest.raises(sf.EngineError, match="a category has no mean or variance"):
        sf.fit(Chain(2, 0), {"y": [1, 2, 5]}, engine=engine)


def test_a_subclass_of_a_count_is_not_drawn_as_its_parent():
    class AtLeastOne(sf.Poisson):
        def log_density(self, value):
            return sf.where(value >= 1, super().log_density(np.maximum(value - 1, 0)), -np.inf)

    class Shifted(sf.Model):
        def initial(self, row):
            return AtLeastOne(0.5)

        def transition(self, x, row):
            return AtLeastOne(0.5)

        def observation(self, x, row):
            return {"y": sf.Poisson(x)}

    data, counts = pd.DataFrame({"y": [1, 3, 0]}), np.arange(1, 40)
    truth = np.log(stats.poisson.pmf(data, counts) @ stats.poisson.pmf(counts - 1, 0.5)).sum()
    assert sf.loglik(Shifted(), data, engine="grid").loglik == pytest.approx(truth)
    with pytest.raises(sf.EngineError, match="AtLeastOne has its own log_density, but no quantile"):
        sf.loglik(Shifted(), data, engine="particle")
