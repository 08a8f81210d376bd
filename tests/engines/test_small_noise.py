"""With almost no process noise a path follows from its first state, so its likelihood is one integral."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import ssfilter as sf
from ssfilter.compiler.noise_form import noise_form
from ssfilter.compiler.tracer import trace

COUNTS = pd.DataFrame({"count": [3, 4, 9, 10, 19, 22, 31, 30, 41, 36, 44, 39]})
SD = 1e-5
LAWS = {
    "normal": lambda mean: sf.Normal(mean, SD),
    "student": lambda mean: sf.StudentT(mean, SD, 30.0),
    "correlated": lambda mean: sf.MultivariateNormal([mean], [[SD**2]]),
}


class Ricker(sf.Model):
    growth = sf.Positive(0.5)

    def __init__(self, distribution="normal"):
        self.distribution = LAWS.get(distribution)

    def initial(self, row):
        return sf.Normal(1.0, 0.7)

    def transition(self, x, row):
        return self.distribution(x + self.growth * (1 - np.exp(x) / 40))

    def observation(self, x, row):
        return {"count": sf.Poisson(np.exp(x))}


class InNumbers(Ricker):
    def initial(self, row):
        return sf.LogNormal(1.0, 0.7)

    def transition(self, x, row):
        return sf.LogNormal(np.log(x) + self.growth * (1 - x / 40), SD)

    def observation(self, x, row):
        return {"count": sf.Poisson(x)}


def exact(growth):
    """The log-likelihood, and the mean of each row's state."""
    first, width = np.linspace(-3, 5, 8001, retstep=True)
    paths = [first]
    for _ in range(len(COUNTS) - 1):
        paths.append(paths[-1] + growth * (1 - np.exp(paths[-1]) / 40))
    fits = stats.poisson.logpmf(COUNTS.to_numpy(), np.exp(paths)).sum(axis=0)
    joint = stats.norm.logpdf(first, 1.0, 0.7) + fits
    return special.logsumexp(joint) + np.log(width), np.array(paths) @ special.softmax(joint)


@pytest.mark.parametrize(
    ("engine", "model"),
    [
        *(("guided", Ricker(distribution)) for distribution in LAWS),
        ("guided", InNumbers()),
        ("annealed", Ricker()),
    ],
    ids=[*LAWS, "lognormal", "annealed"],
)
def test_samplers_follow_a_curved_transition_without_noise(engine, model):
    found = sf.loglik(model, COUNTS, engine=engine)
    assert not found.warnings and found.loglik_se < 0.05
    assert found.loglik == pytest.approx(exact(0.5)[0], abs=4 * found.loglik_se + 1e-3)


def test_a_guided_fit_finds_the_exact_maximum_and_states():
    best = optimize.minimize_scalar(lambda growth: -exact(growth)[0], bounds=(0.2, 1.0)).x
    fit = sf.fit(Ricker(), COUNTS, engine="guided")
    assert fit.converged
    assert fit.estimates["growth"] == pytest.approx(best, abs=0.1 * fit.parameters.se["growth"])
    np.testing.assert_allclose(fit.states["x"].estimate, exact(fit.estimates["growth"])[1], atol=0.01)


def test_a_linear_transition_has_no_second_form():
    assert noise_form(trace(sf.catalog.LocalLevel("count"))) is None
    assert noise_form(trace(Ricker())).layout.mapped == 1
