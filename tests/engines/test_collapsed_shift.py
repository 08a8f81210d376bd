"""A search's Kalman passes, which collapse the diffuse shift, against those that carry it to the end."""

import numpy as np
import pandas as pd
import pytest

from ssfilter.catalog import ARIMA, Structural
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.inference.setup import prepare


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("model", "is_collapsed"),
    [
        (Structural(seasonal=12), True),
        (Structural(seasonal=30.5, harmonics=5, covariates=["x"]), True),
        (Structural(seasonal=12, covariates=["late"]), False),
        (Structural(seasonal=12, ar=1), False),
        (ARIMA(order=(0, 0, 0), seasonal_order=(0, 1, 0, 12), covariates=["x"]), True),
    ],
)
def test_the_likelihood_and_its_gradient_are_the_same(model, is_collapsed, seed):
    rng = np.random.default_rng(seed)
    rows = 700 + 11 * seed
    data = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["y", "x"]).assign(late=np.arange(rows) > 400)
    data["y"] = (data["y"].cumsum() + rng.normal(size=rows)).mask(rng.random(rows) < 0.1)
    setup = prepare(model, data, None, None, to_estimate=False)
    engine, values = make_engine("ekf", setup.problem, EngineOptions()), setup.parameters.values
    values = values * rng.uniform(0.3, 2, values.size)
    quick, whole = (engine.evaluate(values, gradient=True, states=x) for x in (False, True))
    assert quick.loglik == pytest.approx(whole.loglik, abs=1e-8)
    assert quick.gradient == pytest.approx(whole.gradient, rel=1e-7, abs=1e-7)
    assert np.array_equal(quick.gradient, whole.gradient) != is_collapsed
    assert whole.states.mean == pytest.approx(engine.evaluate(values, states=True).states.mean, abs=1e-8)
