"""A field that is given by its precision, against the dense normal distribution of the whole of it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssfilter as sf

STEPS, BEYOND = 12, 4
TRUTH = {"mean": 0.4, "sd": 1.3, "along": 2.0, "across": 0.7, "error_sd": 0.5}


def link_matrix(size, along, across):
    """Each element is tied to itself and to the next one, a step later."""
    differences = np.hstack([np.eye(size), -np.eye(size)]), np.hstack([np.eye(size), -np.eye(size, k=1)])[:-1]
    return along * (differences[0].T @ differences[0]) + across * (differences[1].T @ differences[1])


class Field(sf.Model):
    mean, sd, error_sd = sf.Real(0.0), sf.Positive(1.0), sf.Positive(0.4)
    along, across = sf.Positive(1.0), sf.Positive(1.0)

    def __init__(self, size, is_counted=False):
        self.size, self.is_counted = size, is_counted
        self.columns = tuple(f"y{k}" for k in range(size))

    def _field(self, row, previous=None):
        link = link_matrix(self.size, self.along, self.across)
        return sf.MarkovField(self.mean + np.zeros(self.size), 1 / self.sd**2, link, row.left, previous)

    def initial(self, row):
        return self._field(row)

    def transition(self, x, row):
        return self._field(row, x)

    def observation(self, x, row):
        return {self.columns: sf.Poisson(np.exp(x)) if self.is_counted else sf.Normal(x, self.error_sd)}


def dense_covariance(size, at):
    precision = np.eye((STEPS + BEYOND) * size) / at["sd"] ** 2
    for t in range(STEPS + BEYOND - 1):
        pair = slice(t * size, (t + 2) * size)
        precision[pair, pair] += link_matrix(size, at["along"], at["across"])
    return np.linalg.inv(precision)


def dense_loglik(data, at):
    values = data.filter(like="y").drop(columns="year").to_numpy()
    seen = np.flatnonzero(~np.isnan(values.ravel()))
    cov = dense_covariance(values.shape[1], at)[np.ix_(seen, seen)] + at["error_sd"] ** 2 * np.eye(seen.size)
    return stats.multivariate_normal(np.full(seen.size, at["mean"]), cov).logpdf(values.ravel()[seen])


def simulated(model, seed=0):
    design = pd.DataFrame({"year": range(2000, 2000 + STEPS), "left": np.arange(STEPS)[::-1] + BEYOND})
    data = sf.simulate(model, design, parameters=TRUTH, seed=seed).data.reset_index()
    data.loc[[0, 5], "y0"] = np.nan
    return data


@pytest.mark.parametrize("engine", ["laplace", "ekf", "iekf", "ukf", "guided"])
def test_the_likelihood_is_that_of_the_dense_precision(engine):
    data = simulated(Field(3))
    for at in (TRUTH, TRUTH | {"along": 300.0, "sd": 9.0}):
        found = sf.loglik(Field(3), data, parameters=at, engine=engine).loglik
        assert found == pytest.approx(dense_loglik(data, at), abs=1e-7)


def test_the_grid_and_the_particles_take_it():
    data = simulated(Field(1))
    grid, particle = (sf.loglik(Field(1), data, parameters=TRUTH, engine=x) for x in ("grid", "particle"))
    assert grid.loglik == pytest.approx(dense_loglik(data, TRUTH), abs=1e-5)
    assert particle.loglik == pytest.approx(grid.loglik, abs=4 * particle.loglik_se)


@pytest.mark.parametrize("engine", ["laplace", "iekf"])
def test_a_fit_is_at_the_maximum_of_the_dense_likelihood(engine):
    data = simulated(Field(3), seed=3)
    fit = sf.fit(Field(3), data, engine=engine, fix={"across": 0.7, "error_sd": 0.5})
    at = fit.estimates.to_dict()
    assert fit.converged and not fit.parameters["at_limit"].any()
    for name in ("mean", "sd", "along"):
        above, below = (dense_loglik(data, at | {name: at[name] + step}) for step in (1e-5, -1e-5))
        assert (above - below) / 2e-5 == pytest.approx(0, abs=1e-3)


def test_a_forecast_is_the_fields_own_continuation():
    data = simulated(Field(3))
    fit = sf.fit(Field(3), data, fix=TRUTH)
    future = pd.DataFrame({"year": [2012, 2013], "left": [BEYOND - 1, BEYOND - 2]})
    forecast = sf.forecast(fit, future).states["x[1]"]
    values = data[["y0", "y1", "y2"]].to_numpy().ravel()
    seen, wanted, cov = np.flatnonzero(~np.isnan(values)), [37, 40], dense_covariance(3, TRUTH)
    gain = cov[np.ix_(wanted, seen)] @ np.linalg.inv(cov[np.ix_(seen, seen)] + 0.25 * np.eye(seen.size))
    sds = np.sqrt(np.diag(cov[np.ix_(wanted, wanted)] - gain @ cov[np.ix_(seen, wanted)]))
    np.testing.assert_allclose(forecast["estimate"], 0.4 + gain @ (values[seen] - 0.4), atol=0.02)
    np.testing.assert_allclose((forecast["high"] - forecast["low"]) / 3.92, sds, rtol=0.03)


@pytest.mark.slow
def test_the_samplers_agree_with_the_grid_on_counts():
    model = Field(1, is_counted=True)
    data = simulated(model)
    exact = sf.loglik(model, data, parameters=TRUTH, engine="grid").loglik
    for engine in ("guided", "bridge", "annealed", "particle"):
        found = sf.loglik(model, data, parameters=TRUTH, engine=engine)
        assert found.loglik == pytest.approx(exact, abs=4 * found.loglik_se + 1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda x, row: (0.0, 1.0, np.eye(3), 0), "a link of twice its size"),
        (lambda x, row: (0.0, 1.0, np.eye(2) * row.left, 0), "parameters alone"),
        (lambda x, row: (row.left, 1.0, np.eye(2), 0, x), "the mean of a MarkovField may depend"),
        (lambda x, row: (0.0, 1.0, np.eye(2), x), "from the data alone"),
        (lambda x, row: (0.0, 1.0, [[1, -1], [0, 1]], 0, x), "not symmetric"),
        (lambda x, row: (0.0, 1.0, [[1, 4], [4, 1]], row.left, x), "not positive definite"),
        (lambda x, row: (0.0, 1.0, np.eye(2), row.left / 2, x), "not a whole number"),
    ],
)
def test_a_field_that_cannot_be_is_refused(arguments, message):
    class Wrong(Field):
        def transition(self, x, row):
            return sf.MarkovField(*arguments(x[0], row))

    with pytest.raises(sf.InputError, match=message):
        sf.loglik(Wrong(1), simulated(Field(1)))
