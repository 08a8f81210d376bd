"""Posteriors by direct integration, and simulation-based calibration, which owe nothing to the samplers."""

import numpy as np
import pandas as pd
from scipy import special, stats

import ssfilter as sf


class Autoregression(sf.Model):
    """Seen through Poisson counts; or through a coin, for which Laplace's approximation is poor."""

    mean = sf.Real(0.0, prior=sf.Normal(0.5, 0.7))
    persistence = sf.Between(-1, 1, 0.3, prior=sf.Uniform(-0.5, 0.9))
    sd = sf.Positive(0.7, prior=sf.HalfNormal(1.0))

    def __init__(self, is_binary=False):
        self.is_binary = is_binary

    def initial(self, row):
        return sf.Normal(self.mean, self.sd / np.sqrt(1 - self.persistence**2))

    def transition(self, x, row):
        return sf.Normal(self.mean + self.persistence * (x - self.mean), self.sd)

    def observation(self, x, row):
        return {"y": sf.Binomial(1, special.expit(x)) if self.is_binary else sf.Poisson(np.exp(x))}

    def derived(self, x, row):
        return {"rate": sf.OnLogScale(np.exp(x))}


def autoregression(rng, steps, mean, persistence, sd):
    path = [rng.normal(mean, sd / np.sqrt(1 - persistence**2))]
    for _ in range(steps - 1):
        path.append(rng.normal(mean + persistence * (path[-1] - mean), sd))
    return np.array(path)


def filtered_on_grid(first, moves, densities):
    """The log-likelihood, and the last state's probabilities. `moves` is by the state before and the next."""
    mass, loglik = first, 0.0
    for t, density in enumerate(densities):
        mass = (mass @ moves if t else mass) * density
        loglik += np.log(mass.sum())
        mass = mass / mass.sum()
    return loglik, mass


def autoregression_on_grid(densities_at, mean, persistence, sd, points=161):
    """The log-likelihood, and the last state's mean and mean square."""
    spread = sd / np.sqrt(1 - persistence**2)
    grid = mean + spread * np.linspace(-7, 7, points)
    step = grid[1] - grid[0]
    moves = step * stats.norm.pdf(grid, mean + persistence * (grid[:, None] - mean), sd)
    loglik, mass = filtered_on_grid(step * stats.norm.pdf(grid, mean, spread), moves, densities_at(grid))
    return loglik, mass @ grid, mass @ grid**2


def integrated(points, log_terms):
    """From the logs of a quadrature's terms: the log evidence, the weights, and each column's mean and sd."""
    log_evidence = special.logsumexp(log_terms)
    weights = np.exp(log_terms - log_evidence)
    mean = weights @ points
    return log_evidence, weights, mean, np.sqrt(weights @ (points - mean) ** 2)


def midpoints(low, high, count):
    """With the log of each one's width."""
    return low + (high - low) * (np.arange(count) + 0.5) / count, np.log((high - low) / count)


def calibration_ranks(runs, seed, steps=30, **settings):
    """For each run, how many of 19 thinned draws lie below the truth that the prior gave."""
    rows = []
    for run in range(runs):
        rng = np.random.default_rng([seed, run])
        truth = {"mean": rng.normal(0.5, 0.7), "persistence": rng.uniform(-0.5, 0.9), "sd": abs(rng.normal())}
        path = autoregression(rng, steps, **truth)
        frame = pd.DataFrame({"y": rng.poisson(np.exp(path))})
        result = sf.posterior(Autoregression(), frame, seed=run, chains=2, draws=200, threads=1, **settings)
        first, last = (result.paths.states["x"].iloc[t].to_numpy() for t in (0, -1))
        draws = result.draws.assign(first=first, last=last).iloc[10::21]
        rows.append((draws < pd.Series(truth | {"first": path[0], "last": path[-1]})).sum())
    return pd.DataFrame(rows)


def calibration_p_values(ranks):
    """For each quantity, of a chi-squared test in ten bins."""
    return ranks.apply(lambda own: stats.chisquare(np.bincount(own // 2, minlength=10)).pvalue)
