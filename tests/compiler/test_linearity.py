import numpy as np
import pandas as pd
import pytest
from support import LinearGaussian, OwnNormal, engine_for

import ssfilter as sf
from ssfilter.compiler.linearity import is_linear_gaussian
from ssfilter.compiler.tracer import trace


def model_of(transition=None, observation=None):
    class Pair(sf.Model):
        a = sf.Positive(0.7)

        def initial(self, row):
            return [sf.Diffuse(row.y), sf.Normal(np.sin(self.a), self.a)]

        def transition(self, x, row):
            return transition(x, self.a, row) if transition else sf.Normal(x, 0.3)

        def observation(self, x, row):
            return {"y": observation(x, self.a, row) if observation else sf.Normal(x[0] + x[1], 0.5)}

    return Pair()


LINEAR = [
    model_of(lambda x, a, row: sf.Normal([np.exp(a) * x[1] / a, -x[0] + row.u**2], [a, np.exp(row.u)])),
    model_of(lambda x, a, row: sf.Normal(sf.where(row.u > 0, x, a * x), a)),
    model_of(lambda x, a, row: [sf.Exact(x[0] + x[1]), sf.Normal(x[1], a)]),
    model_of(
        lambda x, a, row: sf.Transformed(sf.Normal(0.1, a), lambda e: np.hstack([x[0] + e, x[1] - a * e]))
    ),
    model_of(lambda x, a, row: sf.MultivariateNormal(a * x, sd=a, correlation=0.4)),
    model_of(lambda x, a, row: sf.Scaled(sf.Normal(0.0, 1.0), a * x, sd=a, correlation=0.4)),
    model_of(observation=lambda x, a, row: sf.Transformed(sf.Normal(0.0, a), lambda e: x[0] + 2 * e)),
]
OTHERS = [
    model_of(lambda x, a, row: sf.Normal([x[0] * x[1], x[1]], a)),
    model_of(lambda x, a, row: sf.Normal([a / x[0], x[1]], a)),
    model_of(lambda x, a, row: sf.Normal(sf.where(x[0] > 0, x, a * x), a)),
    model_of(lambda x, a, row: sf.Normal(abs(x), a)),
    model_of(lambda x, a, row: sf.Normal(x, 1 + 0.01 * x[0])),
    model_of(lambda x, a, row: sf.StudentT(x, a, 30)),
    model_of(lambda x, a, row: sf.Transformed(sf.Normal(0.0, a), lambda e: x + x[0] * e)),
    model_of(lambda x, a, row: sf.Scaled(sf.StudentT(0.0, 1.0, 5), x, sd=a, correlation=0.4)),
    model_of(observation=lambda x, a, row: sf.LogNormal(x[0], a)),
    model_of(
        observation=lambda x, a, row: sf.Mixture([sf.Normal(x[0], a), sf.Normal(x[0], 1.0)], [0.5, 0.5])
    ),
    model_of(observation=lambda x, a, row: OwnNormal(x[0], a)),
]


@pytest.mark.parametrize("model", LINEAR)
def test_where_it_says_linear_the_kalman_filter_and_laplace_are_the_same(model):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 2)), columns=["y", "u"])
    assert is_linear_gaussian(trace(model))
    laplace, values = engine_for("laplace", model, data)
    assert sf.loglik(model, data).loglik == pytest.approx(laplace.evaluate(values).loglik, abs=1e-8)


@pytest.mark.parametrize("model", OTHERS)
def test_anything_else_is_not_linear_gaussian(model):
    assert not is_linear_gaussian(trace(model))


def test_the_default_engine_is_then_the_kalman_filter_to_the_last_digit():
    model = LinearGaussian(3, 2, 1, seed=0)
    default, kalman = sf.loglik(model, model.data), sf.loglik(model, model.data, engine="ekf")
    assert (default.engine, default.loglik) == ("laplace", kalman.loglik)
