"""Models with counts and regimes, and plain recursions on dense matrices that give their true answers."""

import numpy as np
import pandas as pd
from scipy import stats

import ssfilter as sf


class Flu(sf.Model):
    contact, recovery = sf.Positive(1.9), sf.Positive(0.48)
    reporting = sf.Between(0, 1, 0.95)

    def __init__(self, steps=12):
        self.steps = steps

    def initial(self, row):
        return sf.Exact([762, 1])

    def transition(self, x, row):
        def step(x, dt, draw):
            infected = draw(sf.Binomial(x[0], 1 - np.exp(-self.contact * x[1] / 763 * dt)))
            recovered = draw(sf.Binomial(x[1], 1 - np.exp(-self.recovery * dt)))
            return [x[0] - infected, x[1] + infected - recovered]

        return sf.Simulated(step, x, duration=row.elapsed, steps=self.steps)

    def observation(self, x, row):
        return {"reports": sf.Poisson(self.reporting * x[1] + 1e-6)}


class Chain(sf.Model):
    """Every probability is a parameter, so chains of one size share their kernels."""

    def __init__(self, size, seed):
        rng = np.random.default_rng([size, seed])
        self.first = sf.Probabilities(rng.dirichlet(np.full(size, 3)))
        self.moves = sf.TransitionMatrix(rng.dirichlet(np.full(size, 1.5), size))
        self.rate = sf.Positive(rng.uniform(0.5, 9, size))

    def initial(self, row):
        return sf.Categorical(self.first)

    def transition(self, x, row):
        return sf.Categorical(self.moves[x])

    def observation(self, x, row):
        return {"y": sf.Poisson(self.rate[x])}


class Regimes(sf.Model):
    """Two regimes beside an autoregression."""

    stay = sf.Between(0, 1, 0.9)
    gap = sf.Real(3.0)
    persistence = sf.Between(-1, 1, 0.5)
    step_sd = sf.Positive(0.4)

    def initial(self, row):
        return [sf.Categorical([0.5, 0.5]), sf.Normal(0.0, 0.5)]

    def transition(self, x, row):
        moves = np.array([[self.stay, 1 - self.stay], [1 - self.stay, self.stay]])
        return [sf.Categorical(moves[x[0]]), sf.Normal(self.persistence * x[1], self.step_sd)]

    def observation(self, x, row):
        return {"y": sf.Normal(self.gap * x[0] + x[1], 0.4)}


class BirthDeath(sf.Model):
    birth, death, detection = sf.Positive(0.4), sf.Positive(0.3), sf.Between(0, 1, 0.6)
    immigration = sf.Positive(0.8)

    def initial(self, row):
        return sf.NegativeBinomial(4.0, 5.0)

    def transition(self, x, row):
        def step(x, dt, draw):
            births = draw(sf.Poisson((self.immigration + self.birth * x / (1 + x / 10)) * dt))
            return x + births - draw(sf.Binomial(x, -np.expm1(-self.death * dt)))

        return sf.Simulated(step, x, row.elapsed, steps=3)

    def observation(self, x, row):
        return {"y": sf.Binomial(x, self.detection)}


def birth_death_moves(values, elapsed, size):
    counts, dt, moves = np.arange(size), elapsed / 3, np.zeros((size, size))
    for x in counts:
        births = stats.poisson.pmf(counts, (values["immigration"] + values["birth"] * x / (1 + x / 10)) * dt)
        moves[x] = np.convolve(births, stats.binom.pmf(counts, x, np.exp(-values["death"] * dt)))[:size]
    return np.linalg.matrix_power(moves, 3)


def dense_forward_backward(first, moves, densities):
    """The log-likelihood, and the filtered and smoothed probabilities. `moves` has a matrix for each step."""
    filtered, loglik = [], 0.0
    for t, density in enumerate(np.where(np.isnan(densities), 1.0, densities)):
        joint = (filtered[-1] @ moves[t - 1] if t else first) * density
        loglik += np.log(joint.sum())
        filtered.append(joint / joint.sum())
    smoothed = [filtered[-1]]
    for t in range(len(filtered) - 2, -1, -1):
        predicted = filtered[t] @ moves[t]
        smoothed.insert(0, filtered[t] * (moves[t] @ (smoothed[0] / np.maximum(predicted, 1e-300))))
    return loglik, np.array(filtered), np.array(smoothed)


def at_start(model, data, **options):
    """A fit with every parameter held, for its smoothed states."""
    values = sf.loglik(model, data, engine="grid").parameters
    return sf.fit(model, data, fix=values, **options)


def sites(count, years):
    return pd.DataFrame(
        index=pd.MultiIndex.from_product([range(count), range(years)], names=["site", "year"])
    )
