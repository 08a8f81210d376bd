"""Observations without error, singular noise and stationary first states."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from support import Walk, walk_data

import ssfilter as sf


class Ricker(sf.Model):
    """A population that is counted exactly, and driven by a hidden autoregression."""

    growth, persistence = sf.Real(0.8), sf.Between(-1, 1, 0.6)
    own_sd, climate_sd = sf.Positive(0.15), sf.Positive(0.2)

    def initial(self, row):
        return sf.Normal([1.0, 0.0], [0.3, 0.25])

    def transition(self, x, row):
        mean = [x[0] + self.growth * (1 - np.exp(x[0]) / 3) + np.tanh(x[1]), self.persistence * x[1]]
        return sf.Normal(mean, [self.own_sd, self.climate_sd])

    def observation(self, x, row):
        return {"y": sf.Exact(x[0])}


def ricker_by_integration(y):
    z = np.linspace(-2.5, 2.5, 600)
    move = stats.norm.pdf(z[:, None], 0.6 * z, 0.2) * (z[1] - z[0])
    mass = stats.norm.pdf(z, 0, 0.25) * (z[1] - z[0]) * stats.norm.pdf(y[0], 1, 0.3)
    for last, value in pairwise(y):
        mass = move @ (mass * stats.norm.pdf(value, last + 0.8 * (1 - np.exp(last) / 3) + np.tanh(z), 0.15))
    return np.log(mass.sum())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("engine", [None, "guided", "ekf", "ukf"])
def test_a_nonlinear_model_against_direct_integration(engine, seed):
    data = sf.simulate(Ricker(), 25, seed=seed).data
    found = sf.loglik(Ricker(), data, engine=engine, **{"precision": 0.01} if engine == "guided" else {})
    tolerance = 0.03 if engine == "guided" else 0.8
    assert found.loglik == pytest.approx(ricker_by_integration(data["y"].to_numpy()), abs=tolerance)


def test_it_is_fitted_and_compared_with_gaps():
    data = sf.simulate(Ricker(), 80, seed=0).data.mask(np.arange(80)[:, None] % 9 == 4)
    comparison = sf.compare(Ricker(), data, fix={"persistence": 0.6, "own_sd": 0.15})
    assert comparison.referee == "guided" and comparison.verdicts["laplace"].grade != "fails"
    states, is_seen = comparison.fits["laplace"].states["x[0]"], data["y"].notna()
    assert states["estimate"][is_seen].to_numpy() == pytest.approx(data["y"].dropna())
    assert states["se"][is_seen].max() < 1e-4 < 0.05 < states["se"][~is_seen].min()


@pytest.mark.parametrize("engine", ["particle", "grid"])
def test_an_engine_that_needs_a_density_says_so(engine):
    with pytest.raises(sf.EngineError, match="'y' is observed without error"):
        sf.loglik(Ricker(), pd.DataFrame({"y": [1.0, 1.1]}), engine=engine)


def test_an_error_fixed_at_zero_in_a_panel():
    data = pd.concat({k: walk_data(12, k).set_index("year") for k in range(3)}, names=["site"])
    fit = sf.fit(Walk(), data, fix={"error_sd": 0})
    assert fit.estimates["level_sd"] == pytest.approx(
        np.sqrt((data.groupby("site").diff() ** 2).mean().item())
    )


@pytest.mark.parametrize("engine", ["grid", "particle"])
def test_a_count_that_is_seen_exactly(engine):
    class Arrivals(sf.Model):
        def initial(self, row):
            return sf.Poisson(3.0)

        def transition(self, x, row):
            return sf.Poisson(1 + 0.5 * x)

        def observation(self, x, row):
            return {"y": sf.Exact(x)}

    y = np.array([2, 3, 1, 0, 2])
    found = sf.loglik(Arrivals(), pd.DataFrame({"y": y}), engine=engine)
    exact = stats.poisson.logpmf(y, [3, *(1 + 0.5 * y[:-1])]).sum()
    assert found.loglik == pytest.approx(exact, abs=1e-9 + 4 * (found.loglik_se or 0))


@pytest.mark.parametrize("engine", ["laplace", "guided", "particle", "ekf"])
def test_a_covariance_of_lower_rank_is_its_one_noise(engine):
    class Shared(sf.Model):
        sd = sf.Positive(0.2)

        def initial(self, row):
            return sf.Normal([1.0, 0.5], 0.3)

        def transition(self, x, row):
            return sf.MultivariateNormal(0.8 * x + 0.2, self.sd**2 * np.outer([1, -2], [1, -2]))

        def observation(self, x, row):
            return {("a", "b"): sf.Poisson(4 * np.exp(x))}

    class ByNoise(Shared):
        def transition(self, x, row):
            return sf.Transformed(sf.Normal(0, self.sd), lambda e: 0.8 * x + 0.2 + np.array([1, -2]) * e)

    data = sf.simulate(Shared(), 15, seed=0).data
    found, expected = (sf.loglik(model, data, engine=engine) for model in (Shared(), ByNoise()))
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-7 + 6 * (found.loglik_se or 0))


class Vector(sf.Model):
    def __init__(self, move, cov):
        self.move, self.cov = sf.Real(move), sf.Covariance(cov)

    def initial(self, row):
        return sf.Stationary()

    def transition(self, x, row):
        return sf.MultivariateNormal(np.array([1.0, -2, 0.5]) + self.move @ x, self.cov)

    def observation(self, x, row):
        return {("a", "b", "c"): sf.Exact(x)}


@pytest.mark.parametrize("seed", range(4))
def test_the_stationary_distribution_is_scipys(seed):
    rng = np.random.default_rng(seed)
    move, root = rng.normal(size=(2, 3, 3))
    move *= rng.uniform(0.3, 0.99) / abs(np.linalg.eigvals(move)).max()
    first = sf.Filter(Vector(move, root @ root.T))
    assert first.mean == pytest.approx(np.linalg.solve(np.eye(3) - move, [1, -2, 0.5]))
    assert first.cov == pytest.approx(linalg.solve_discrete_lyapunov(move, root @ root.T))


def test_a_transition_without_a_stationary_distribution():
    class Nonlinear(Walk):
        def initial(self, row):
            return sf.Stationary()

        def transition(self, x, row):
            return sf.Normal(np.sin(x), self.level_sd)

    with pytest.raises(sf.InputError, match="linear"):
        sf.loglik(Nonlinear(), walk_data())
    for move in (1.1 * np.eye(3), np.eye(3), [[0, 1.2, 0], [-1.2, 0, 0], [0, 0, 0.5]]):
        with pytest.raises(sf.InputError, match="stationary"):
            sf.loglik(Vector(move, np.eye(3)), pd.DataFrame({"a": [1.0, 2], "b": 0, "c": 0}))
