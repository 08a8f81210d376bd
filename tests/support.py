"""Models and independent referees that several tests use."""

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import ssfilter as sf
from ssfilter.engines.factory import engine_of
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.registry import engine_entry
from ssfilter.inference.setup import prepare


def engine_for(name, model, data, parameters=None, **options):
    """An engine itself, and never a stand-in for it; and the parameter values to give it."""
    setup = prepare(model, data, parameters, None, to_estimate=False)
    return engine_of(engine_entry(name), setup.problem, EngineOptions(**options)), setup.parameters.values


def differences(function, point, step=1e-5):
    """Central differences, with the direction on the last axis."""
    moves = step * np.eye(len(point))
    return np.stack([(function(point + move) - function(point - move)) / (2 * step) for move in moves], -1)


class Walk(sf.Model):
    level_sd = sf.Positive(0.5)
    error_sd = sf.Positive(0.5)

    def initial(self, row):
        return sf.Diffuse(guess=row.y)

    def transition(self, x, row):
        return sf.Normal(x, self.level_sd)

    def observation(self, x, row):
        return {"y": sf.Normal(x, self.error_sd)}


class OwnNormal(sf.Normal):
    """A subclass may have any density, so a model with one is not recognised as linear Gaussian."""


class DisguisedWalk(Walk):
    def observation(self, x, row):
        return {"y": OwnNormal(x, self.error_sd)}


def walk_data(steps=40, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.normal(0, 0.5, steps).cumsum() + rng.normal(0, 0.5, steps)
    return pd.DataFrame({"year": 1980 + np.arange(steps), "y": values})


class LinearGaussian(sf.Model):
    """Every matrix is a parameter, so models of one shape share their kernels."""

    def __init__(self, states, outputs, diffuse, seed):
        rng = np.random.default_rng([states, outputs, diffuse, seed])
        self.states, self.diffuse = states, diffuse
        self.columns = tuple(f"y{i}" for i in range(outputs))

        def root(size):
            return np.tril(rng.normal(0, 0.2, (size, size)), -1) + np.diag(rng.uniform(0.5, 1, size))

        self.truth = {
            "move": 0.9 * np.linalg.qr(rng.normal(size=(states, states)))[0],
            "design": rng.normal(0, 0.7, (outputs, states)),
            "noise_root": root(states),
            "error_root": root(outputs),
            "effect": rng.normal(size=states),
            "first_mean": rng.normal(size=states),
        }
        for name, value in self.truth.items():
            setattr(self, name, sf.Real(value.ravel()))
        self.data = self._draw(rng)

    def _draw(self, rng, steps=25):
        true, push = self.truth, rng.normal(size=steps)
        state, rows = true["first_mean"], []
        for t in range(steps):
            state = true["move"] @ state + true["effect"] * push[t] if t else state
            state = state + true["noise_root"] @ rng.normal(size=self.states)
            rows.append(true["design"] @ state + true["error_root"] @ rng.normal(size=len(self.columns)))
        gaps = (rng.random(np.shape(rows)) < 0.2) | (rng.random((steps, 1)) < 0.1)
        return pd.DataFrame(np.where(gaps, np.nan, rows), columns=self.columns).assign(push=push)

    def _cov(self, root):
        root = root.reshape(round(root.size**0.5), -1)
        return root @ root.T

    def initial(self, row):
        flat, known = np.zeros(self.diffuse), self.first_mean[self.diffuse :]
        return [sf.Diffuse(flat)] * bool(flat.size) + [sf.Normal(known, 1.5)] * bool(known.size)

    def transition(self, x, row):
        mean = self.move.reshape(self.states, -1) @ x + self.effect * row.push
        return sf.MultivariateNormal(mean, self._cov(self.noise_root))

    def observation(self, x, row):
        mean = self.design.reshape(-1, self.states) @ x
        return {self.columns: sf.MultivariateNormal(mean, self._cov(self.error_root))}

    def exact(self):
        """By statsmodels: the log-likelihood, and the smoothed means and covariances."""
        true, known = self.truth, self.states - self.diffuse
        smoother = KalmanSmoother(len(self.columns), self.states, tolerance=0)
        smoother.bind(self.data[list(self.columns)].to_numpy().copy())
        smoother["transition"], smoother["design"] = true["move"], true["design"]
        smoother["selection"], smoother["state_cov"] = np.eye(self.states), self._cov(true["noise_root"])
        smoother["obs_cov"] = self._cov(true["error_root"])
        smoother["state_intercept"] = np.outer(true["effect"], np.roll(self.data.push, -1))
        first = Initialization(self.states)
        if self.diffuse:
            first.set((0, self.diffuse), "diffuse")
        if known:
            moments = {
                "constant": true["first_mean"][self.diffuse :],
                "stationary_cov": 1.5**2 * np.eye(known),
            }
            first.set((self.diffuse, self.states), "known", **moments)
        smoother.initialize(first)
        result = smoother.smooth()
        loglik = result.llf_obs.sum() + self.diffuse * np.log(2 * np.pi) / 2
        return loglik, result.smoothed_state.T, result.smoothed_state_cov.transpose(2, 0, 1)


def grid_loglik(observations, first, transition, likelihood, grid):
    """A scalar model's log-likelihood by direct integration. The three laws are densities."""
    width, density, total = grid[1] - grid[0], first(grid), 0.0
    moves = transition(grid[:, None], grid[None, :]) * width
    for step, y in enumerate(observations):
        density = (moves @ density if step else density) * (1.0 if np.isnan(y) else likelihood(y, grid))
        mass = density.sum() * width
        density, total = density / mass, total + np.log(mass)
    return total


def holds_all(new, old):
    """Whether some JSON has everything that an older one had. Keys may have been added at any depth."""
    if isinstance(old, dict):
        return isinstance(new, dict) and all(key in new and holds_all(new[key], old[key]) for key in old)
    if isinstance(old, list):
        return isinstance(new, list) and len(new) == len(old) and all(map(holds_all, new, old))
    return new == old
