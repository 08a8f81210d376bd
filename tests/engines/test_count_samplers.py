"""Each sampler against SciPy, as the particle filter uses it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import engine_for

import ssfilter as sf

DRAWS = 200_000
# There are about 150 tests here, and none should fail by chance.
LEVEL = 1e-5


class Drawn(sf.Model):
    a, b, c = sf.Real(1.0), sf.Real(1.0), sf.Real(1.0)

    def __init__(self, family):
        self.family = family

    def initial(self, row):
        return sf.Simulated(lambda x, dt, draw: draw(self.family(self.a, self.b, self.c)), self.zero)

    @property
    def zero(self):
        distribution = self.family(1.0, 0.5, 0.5)
        return 0.0 if distribution.scalar else np.zeros(distribution.size)

    def transition(self, x, row):
        return sf.Exact(x)

    def observation(self, x, row):
        return {"y": sf.Normal(0.0, 1.0)}


def sample(family, *arguments, seed=0, count=DRAWS):
    values = dict(zip("abc", arguments, strict=False))
    engine, values = engine_for(
        "particle", Drawn(family), pd.DataFrame({"y": [0.0]}), values, particles=count, seed=seed
    )
    return np.squeeze(next(engine.forward(values)).filtered.points)


def p_value(draws, law):
    """Of a chi-squared test on cells of about equal probability, and narrower ones in the tails."""
    shares = np.hstack([1e-4, 1e-3, np.linspace(0.01, 0.99, 99), 1 - 1e-3, 1 - 1e-4])
    edges = np.unique(law.ppf(shares))
    edges = edges[law.sf(edges) > 5 / draws.size]
    expected = np.diff(law.cdf(edges), prepend=0, append=1) * draws.size
    return stats.chisquare(
        np.bincount(np.searchsorted(edges, draws), minlength=expected.size), expected
    ).pvalue


def poisson(a, b, c):
    return sf.Poisson(a)


def binomial(a, b, c):
    return sf.Binomial(a, b)


@pytest.mark.parametrize("rate", [1e-4, 0.02, 0.7, 3, 11.5, 29.99, 30, 30.5, 47, 200, 1e4, 3.3e6, 1e9, 1e12])
def test_poisson(rate):
    draws = sample(poisson, rate)
    assert (draws == np.round(draws)).all()
    # SciPy's quantiles fail at the last rate, where the normal law is right to 1e-6.
    assert p_value(draws, stats.poisson(rate) if rate < 1e10 else stats.norm(rate, rate**0.5)) > LEVEL


@pytest.mark.parametrize("trials", [1, 2, 7, 59, 60, 61, 150, 763, 1e5, 1e9])
@pytest.mark.parametrize("probability", [1e-9, 1e-4, 0.04, 0.31, 0.5, 0.500001, 0.93, 1 - 1e-8])
def test_binomial(trials, probability):
    draws = sample(binomial, trials, probability, seed=int(trials))
    assert (draws == np.round(draws)).all() and draws.min() >= 0 and draws.max() <= trials
    rarer, counted = min(probability, 1 - probability), draws if probability <= 0.5 else trials - draws
    if trials * rarer * DRAWS < 20:
        assert stats.poisson.sf(counted.sum() - 1, trials * rarer * DRAWS) > LEVEL
    else:
        assert p_value(counted, stats.binom(int(trials), rarer)) > LEVEL


@pytest.mark.parametrize(
    ("family", "arguments", "value"),
    [
        (poisson, [0], 0),
        (poisson, [1e-300], 0),
        (binomial, [0, 0.3], 0),
        (binomial, [1e9, 0], 0),
        (binomial, [1e9, 1], 1e9),
    ],
)
def test_a_certain_count(family, arguments, value):
    assert (sample(family, *arguments, count=1000) == value).all()


@pytest.mark.parametrize(
    ("mean", "size"),
    [(1e-3, 1), (0.5, 0.01), (6, 1.5), (6, 1e8), (40, 0.3), (2e4, 12), (1e9, 0.7), (1e9, 1e6)],
)
def test_negative_binomial(mean, size):
    draws = sample(lambda a, b, c: sf.NegativeBinomial(a, b), mean, size)
    assert p_value(draws, stats.nbinom(size, size / (size + mean))) > LEVEL


@pytest.mark.parametrize("shape", [0.02, 0.5, 0.999, 1, 2.5, 300, 1e9])
def test_gamma(shape):
    draws = sample(lambda a, b, c: sf.Gamma(a, b), 2 * shape, 2 * shape**0.5)
    assert p_value(draws, stats.gamma(shape, scale=2)) > LEVEL


@pytest.mark.parametrize(("trials", "mean", "precision"), [(10, 0.3, 4), (200, 0.9, 0.05), (40, 0.5, 1e6)])
def test_beta_binomial(trials, mean, precision):
    draws = sample(sf.BetaBinomial, trials, mean, precision)
    assert p_value(draws, stats.betabinom(trials, mean * precision, (1 - mean) * precision)) > LEVEL


@pytest.mark.parametrize(
    ("family", "probabilities"),
    [
        (lambda a, b, c: sf.Categorical([0.2, 0.0, 0.7 * b, 0.8 - 0.7 * b, 0.0]), [0.2, 0, 0.7, 0.1, 0]),
        (lambda a, b, c: sf.ZeroInflated(sf.Binomial(2, 0.5), 0.2 * b), [0.4, 0.4, 0.2]),
        (lambda a, b, c: sf.Mixture([sf.Binomial(1, 0.5), sf.Binomial(2, b)], [0.4, 0.6]), [0.2, 0.2, 0.6]),
    ],
)
def test_a_choice_among_a_few_values(family, probabilities):
    counts, expected = (
        np.bincount(sample(family).astype(int), minlength=len(probabilities)),
        np.array(probabilities),
    )
    assert not counts[expected == 0].any()
    assert stats.chisquare(counts[expected > 0], DRAWS * expected[expected > 0]).pvalue > LEVEL


@pytest.mark.parametrize("trials", [3, 500, 1e9])
def test_multinomial(trials):
    shares = np.array([0.1, 0.6, 0.05, 0.25])
    draws = sample(lambda a, b, c: sf.Multinomial(a, shares), trials)
    assert (draws.sum(axis=0) == trials).all()
    # Every sum of its counts is binomial, which pins down their dependence.
    for chosen in ([0], [1], [2], [3], [0, 2], [1, 2]):
        assert p_value(draws[chosen].sum(axis=0), stats.binom(int(trials), shares[chosen].sum())) > LEVEL


@pytest.mark.parametrize(("count", "dt"), [(12, 0.4), (1e9, 1e-9), (1e6, 3.0)])
def test_competing_exits(count, dt):
    rates = np.array([0.5, 0.0, 2.0])
    draws = sample(lambda a, b, c: sf.CompetingExits(a, rates, b), count, dt)
    leaves = -np.expm1(-rates.sum() * dt)
    assert not draws[1].any()
    for chosen in ([0], [2], [0, 2]):
        assert (
            p_value(draws[chosen].sum(axis=0), stats.binom(int(count), leaves * rates[chosen].sum() / 2.5))
            > LEVEL
        )


def test_lanes_with_small_and_large_counts_side_by_side():
    class Mixed(Drawn):
        def initial(self, row):
            def step(x, dt, draw):
                trials = np.floor(np.exp(draw(sf.Normal(4.0, 3.0))))
                return [trials, draw(sf.Binomial(trials, 0.3)), draw(sf.Poisson(trials / 2))]

            return sf.Simulated(step, [0, 0, 0])

    engine, values = engine_for("particle", Mixed(None), pd.DataFrame({"y": [0.0]}), particles=DRAWS)
    trials, *counts = next(engine.forward(values)).filtered.points
    spread, uniforms = np.random.default_rng(0).random((2, DRAWS)), []
    for count, law, share in zip(
        counts, (stats.binom(trials.astype(int), 0.3), stats.poisson(trials / 2)), spread, strict=True
    ):
        uniforms.append(law.cdf(count) - share * law.pmf(count))
        assert stats.kstest(uniforms[-1], "uniform").pvalue > LEVEL
        for lag in (1, 64, 256, 512):
            assert stats.pearsonr(uniforms[-1][lag:], uniforms[-1][:-lag]).pvalue > LEVEL
    assert stats.pearsonr(*uniforms).pvalue > LEVEL


def test_the_test_would_notice_a_small_error():
    assert p_value(sample(poisson, 200), stats.poisson(200.3)) < LEVEL
