"""Which observations have a one-step residual after a diffuse start, against statsmodels' exact filter."""

import re

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from support import OwnNormal

import ssfilter as sf
from ssfilter.results.coded_warnings import Code

STEPS = 24
NOISE, ERROR = 0.3, 0.5


class Structural(sf.Model):
    """A diffuse state that moves by a matrix, with noise in its first element. The data hold the design."""

    scale = sf.Positive(1.0)

    def __init__(self, move, columns, normal):
        self.move, self.columns, self.normal = np.array(move, dtype=float), columns, normal

    def initial(self, row):
        return sf.Diffuse(np.zeros(len(self.move)))

    def transition(self, x, row):
        mean = self.move @ x
        return [sf.Normal(mean[0], NOISE), *[sf.Exact(mean[1:])] * (len(mean) > 1)]

    def observation(self, x, row):
        return {
            f"y{m}": self.normal(row[[f"z{m}{k}" for k in range(len(x))]] @ x, ERROR * self.scale)
            for m in range(self.columns)
        }


ONES, LATE = np.ones(STEPS), 1.0 * (np.arange(STEPS) >= 15)
WAVE = np.arange(STEPS) * np.pi
SEASONS = [[1, 0, 0, 0], [0, -1, -1, -1], [0, 1, 0, 0], [0, 0, 1, 0]]
#: The transition, and the design by column, element and step.
CASES = {
    "trend": ([[1, 1], [0, 1]], [[ONES, 0 * ONES]]),
    "seasons": (SEASONS, [[ONES, ONES, 0 * ONES, 0 * ONES]]),
    "late dummy": (np.eye(2), [[ONES, LATE]]),
    "dummy that ends": (np.eye(2), [[ONES, 1 - LATE]]),
    "precise, and a dummy that ends": (np.eye(2), [[30 * ONES, 30 * (1 - LATE)]]),
    "rounded zeros": (np.eye(2), [[ONES, np.sin(WAVE) + LATE]]),
    "unlike scales": (np.eye(3), [[ONES, 1e5 * np.cos(np.arange(STEPS)), 1e-4 * LATE]]),
    "two gauges": ([[1]], [[ONES], [2 * ONES]]),
    "one gauge twice": ([[1, 1], [0, 1]], [[ONES, 0 * ONES], [ONES, 0 * ONES]]),
    "late start": ([[1]], [[LATE]]),
}


def data_and_residuals(name, seed):
    move, design = (np.array(x, dtype=float) for x in CASES[name])
    rng = np.random.default_rng(seed)
    (columns, size), y = design.shape[:2], rng.normal(0, 0.6, (STEPS, len(design)))
    y[[1, 7], 0] = np.nan
    frame = pd.DataFrame({f"z{m}{k}": design[m, k] for m in range(columns) for k in range(size)})
    frame[[f"y{m}" for m in range(columns)]] = y
    peer = KalmanFilter(columns, size, tolerance=0)
    peer.filter_univariate = True
    peer.bind(y.copy())
    # Its test for a diffuse observation is absolute, so it is given a design of ordinary size.
    peer["design"] = (
        (design / np.maximum(abs(design).max(axis=(0, 2), keepdims=True), 1e-300))
        if name == "unlike scales"
        else design
    )
    peer["transition"], peer["selection"] = move, np.eye(size)
    peer["state_cov"], peer["obs_cov"] = np.diag([NOISE**2] + [0] * (size - 1)), ERROR**2 * np.eye(columns)
    peer.initialize(Initialization(size, "diffuse"))
    result = peer.filter()
    variances = np.diagonal(result.forecasts_error_cov)
    is_diffuse = np.diagonal(result.forecasts_error_diffuse_cov) > 1e-10
    with np.errstate(all="ignore"):
        residuals = np.where(is_diffuse | np.isnan(y), np.nan, result.forecasts_error.T / np.sqrt(variances))
    return move, frame, residuals


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("engine", "normal"),
    [*((x, sf.Normal) for x in ("ekf", "ukf", "laplace", "iekf", "particle")), ("laplace", OwnNormal)],
    ids=lambda x: getattr(x, "__name__", x),
)
def test_an_observation_has_a_residual_unless_its_variance_is_infinite(name, engine, normal):
    if engine == "particle" and name.startswith("precise"):
        pytest.skip("the particles collapse on such precise observations, and the fit says so")
    for seed in range(2):
        move, frame, expected = data_and_residuals(name, seed)
        fit = sf.fit(Structural(move, expected.shape[1], normal), frame, engine=engine, fix={"scale": 1})
        found = sf.residuals(fit)
        assert np.isnan(expected).sum() == 2 + len(move)
        np.testing.assert_allclose(found.table, expected, atol=0.25 if engine == "particle" else 1e-5)
        is_late = "dummy" in name or name in ("seasons", "rounded zeros", "unlike scales", "late start")
        said = [x for x in found.warnings if x.code is Code.INCOMPLETE]
        assert len(said) == is_late and all("are the first to depend on" in x for x in said)


@pytest.mark.slow
def test_the_grid_predicts_the_second_column_of_the_first_row():
    class Gauges(sf.Model):
        scale = sf.Positive(1.0)

        def initial(self, row):
            return sf.Diffuse(row.y0)

        def transition(self, x, row):
            return sf.Normal(x, NOISE)

        def observation(self, x, row):
            return {"y0": sf.Normal(x, ERROR * self.scale), "y1": sf.Normal(2 * x, ERROR)}

    _, frame, expected = data_and_residuals("two gauges", 0)
    found = sf.residuals(sf.fit(Gauges(), frame, engine="grid", fix={"scale": 1}))
    np.testing.assert_allclose(found.table, expected, atol=1e-4)


@pytest.mark.parametrize("engine", ["laplace", "particle"])
def test_counts_of_zero_do_not_determine_a_log_rate(engine):
    class Counts(sf.Model):
        sd = sf.Positive(0.5)

        def initial(self, row):
            return sf.Diffuse(np.log(row.y + 0.5))

        def transition(self, x, row):
            return sf.Normal(x, self.sd)

        def observation(self, x, row):
            return {"y": sf.Poisson(np.exp(x))}

    frame = pd.DataFrame({"y": [0, 0, 0, 2, 1, 3, 5, 4, 6, 3]})
    found = sf.residuals(sf.fit(Counts(), frame, engine=engine, fix={"sd": 0.5}))
    assert found.table.y.isna().tolist() == [True] * 4 + [False] * 6
    assert re.search("3 observation.*4 have none", " ".join(found.warnings))


def test_the_residuals_that_laplace_loses_on_cod_are_counted(shared):
    model = sf.fisheries.StockModel(sf.fisheries.read_stock(shared / "stocks/north-sea-cod"))
    ekf, laplace = (
        sf.residuals(sf.fit(model, model.data, engine=engine, fix={"survival_sd": 0.3}))
        for engine in ("ekf", "laplace")
    )
    lost = ekf.tests["count"].sum() - laplace.tests["count"].sum()
    assert not ekf.warnings and lost > 0
    assert laplace.warnings[0].startswith(f"{lost:.0f} observation(s), first at year 1965")
