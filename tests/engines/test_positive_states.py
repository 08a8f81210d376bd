"""A log-normal state, whose logarithm makes a linear Gaussian model."""

import numpy as np
import pytest

import ssfilter as sf


class Positive(sf.Model):
    sd = sf.Positive(0.6)

    def __init__(self, known=False):
        self.known = known

    def initial(self, row):
        return sf.Exact(1.0) if self.known else sf.LogNormal(1.0, 0.5)

    def transition(self, x, row):
        return sf.LogNormal(0.7 + 0.8 * np.log(x), self.sd)

    def observation(self, x, row):
        return {"y": sf.LogNormal(np.log(x), 0.8)}


class InLogs(Positive):
    def initial(self, row):
        return sf.Exact(0.0) if self.known else sf.Normal(1.0, 0.5)

    def transition(self, x, row):
        return sf.Normal(0.7 + 0.8 * x, self.sd)

    def observation(self, x, row):
        return {"y": sf.LogNormal(x, 0.8)}


@pytest.fixture(scope="module")
def data():
    return sf.simulate(Positive(), 60, seed=1).data


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("engine", ["laplace", "guided", "annealed"])
def test_the_likelihood_is_exact(data, engine, known):
    exact = sf.loglik(InLogs(known), data).loglik
    found = sf.loglik(Positive(known), data, engine=engine)
    assert found.loglik == pytest.approx(exact, abs=1e-6) and not found.warnings


def test_laplaces_residuals_and_intervals_are_those_of_the_logarithm(data):
    ours, exact = sf.fit(Positive(), data), sf.fit(InLogs(), data)
    np.testing.assert_allclose(sf.residuals(ours).table, sf.residuals(exact).table, atol=1e-5)
    ends = ["estimate", "low", "high"]
    np.testing.assert_allclose(np.log(ours.states["x"][ends]), exact.states["x"][ends], atol=1e-4)


@pytest.mark.parametrize("engine", ["grid", "guided"])
def test_exact_engines_give_the_same_intervals(data, engine):
    ours, exact = sf.fit(Positive(), data, engine=engine), sf.fit(InLogs(), data)
    assert ours.estimates["sd"] == pytest.approx(exact.estimates["sd"], abs=0.01)
    ends = ["low", "high"]
    np.testing.assert_allclose(np.log(ours.states["x"][ends]), exact.states["x"][ends], atol=0.1)


def test_an_inverse_that_fails_only_in_a_tail_is_refused(data):
    class Squared(InLogs):
        def observation(self, x, row):
            return {
                "y": sf.Transformed(
                    sf.Normal(1.0, 1.0), lambda e: np.exp(x) * e**2, lambda y: np.sqrt(y / np.exp(x))
                )
            }

    with pytest.raises(sf.InputError, match="inverse does not undo the function"):
        sf.loglik(Squared(), data)
