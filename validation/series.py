"""The time series models: their references, their other maxima, and the coverage of their forecasts.

Name the parts to run: references, maxima, forecasts. By default it runs them all.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.catalog import ARIMA, Structural
from ssfilter.inference.fitted_model import FittedModel

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from tracking import Radar

SHARED, AHEAD = Path("../shared/series"), 8


def references() -> None:
    tracker = sf.Filter(Radar())
    for row in pd.read_csv(SHARED / "radar.csv").to_dict("records"):
        tracker.update(row)
    print(f"Radar: {tracker.loglik:.6f}, and the last mean {tracker.mean.round(6)}")
    counts = {"slope": False, "seasonal": 12, "seasonal_sd": 0, "covariates": ["law"], "family": "poisson"}
    for file, model in (
        ("seatbelts", Structural("log_drivers", seasonal=12)),
        ("seatbelts", Structural("van_killed", **counts)),
        ("sunspots", ARIMA("sunspots", order=(2, 0, 1))),
    ):
        fit = sf.fit(model, pd.read_csv(SHARED / f"{file}.csv"))
        print(f"{model.column}: {fit.loglik:.6f}, {fit.estimates.round(5).to_dict()}")


def _awkward_series(seed: int) -> tuple[Structural, pd.DataFrame]:
    """A structural model, and a series that may also have outliers, a wave and a jump."""
    rng = np.random.default_rng(seed)
    rows, period = int(rng.choice([25, 40, 80, 150])), [None, 4, 12, 7][seed % 4]
    level, slope, seasonal, error = 10 ** rng.uniform(-2, 0.5, 4) * (rng.random(4) < 0.7)
    time = np.arange(rows)
    y = rng.normal(0, level, rows).cumsum() + rng.normal(0, 0.1 * slope, rows).cumsum().cumsum()
    y += (error + 0.02) * rng.standard_t(rng.choice([2, 5, 100]), rows)
    y += (rng.random() < 0.5) * rng.uniform(0, 4) * np.sin(rng.uniform(0.05, 1) * time)
    y += (rng.random() < 0.2) * rng.normal(0, 2) * (time > rng.integers(rows))
    if period:
        y += np.ravel(rng.normal(size=period) + rng.normal(0, seasonal, (rows, period)).cumsum(axis=0))[:rows]
    return Structural(seasonal=period), pd.DataFrame({"y": y})


def maxima(count: int = 1000) -> None:
    """Against the first search alone, and against the best of 20 more from random starts."""
    gains, misses, rng = [], [], np.random.default_rng(0)
    for seed in range(count):
        fit = sf.fit(*_awkward_series(seed))
        fitted = FittedModel.of(fit, "other starts")
        start = fitted.parameters.values
        others = [fitted.refit(start=start * np.exp(rng.uniform(-3, 3, start.size))) for _ in range(20)]
        gains.append(fit.loglik - fitted.refit(start=start).loglik)
        misses.append(np.nanmax([one.loglik for one in others]) - fit.loglik)
    for title, found in (("gained on the first search", gains), ("lie below the best random start", misses)):
        print(f"Of {count} fits, {np.sum(np.array(found) > 0.1)} {title}, by up to {max(found):.1f}")


def forecasts(count: int = 200) -> None:
    cases = {
        "A trend": (Structural(), {"level_sd": 0.5, "slope_sd": 0.05, "observation_sd": 0.5}, 40, [2.0, 0.0]),
        "A cycle": (
            Structural(slope=False, cycle=12),
            {"level_sd": 0.2, "cycle_sd": 0.4, "observation_sd": 0.4},
            60,
            2.0,
        ),
        "An ARMA": (ARIMA(order=(2, 0, 1)), {"ar": [1.3, -0.35], "ma": [0.4], "arma_sd": 1}, 80, None),
        "Counts": (Structural(slope=False, family="poisson"), {"level_sd": 0.08}, 30, 2.0),
    }
    for title, (model, truth, rows, first) in cases.items():
        covered = []
        for seed in range(count):
            data = sf.simulate(model, rows + AHEAD, parameters=truth, first_state=first, seed=seed).data
            if (fit := sf.fit(model, data[:rows])).converged:
                both = (sf.forecast(fit, AHEAD, known_parameters=x).observations["y"] for x in (False, True))
                covered.append([data["y"][rows:].between(x["low"], x["high"]).mean() for x in both])
        drawn, known = np.mean(covered, axis=0)
        print(f"{title}, {len(covered)} fits: 95% intervals cover {drawn:.3f}; as if known, {known:.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for part in (references, maxima, forecasts):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
