"""A filter's updates against filterpy, and fits of time series models against statsmodels."""

import itertools
import math
import sys
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from timing import ROUNDS, Missing, report, require_agreement, seconds

import ssfilter as sf
from ssfilter.catalog import DynamicFactor, Structural

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from tracking import Radar, by_filterpy


def radar(shared: Path) -> None:
    """Each side takes the file's rows one at a time, with a filter that is ready."""
    rows = pd.read_csv(shared / "series/radar.csv").to_dict("records")

    def ours(reads_mean: bool) -> tuple[float, np.ndarray]:
        tracker = sf.Filter(Radar())

        def run() -> None:
            for row in rows:
                estimate = tracker.update(**row)
                _ = reads_mean and estimate.mean

        return seconds(run) / len(rows), tracker.mean

    def theirs() -> tuple[float, np.ndarray]:
        ekf = next(steps := by_filterpy(rows))  # the first row has no prediction
        return seconds(lambda: deque(steps, maxlen=0)) / (len(rows) - 1), ekf.x

    def median(work: Callable[[], tuple[float, np.ndarray]]) -> float:
        return float(np.median([work()[0] for _ in range(30)]))

    try:
        require_agreement("the last mean", ours(False)[1], theirs()[1], 1e-8)
    except ImportError:
        raise Missing("filterpy is not installed") from None
    for title, reads_mean in (("A radar update, against filterpy", False), ("  with its mean read", True)):
        report(title, [(median(partial(ours, reads_mean)), median(theirs)) for _ in range(ROUNDS)])


def memory() -> None:
    tracker, process, times = sf.Filter(Radar()), psutil.Process(), itertools.count(0.0)
    for total, count in ((1000, 1000), (1_000_000, 999_000)):

        def run(count: int = count) -> None:
            for time in itertools.islice(times, count):  # the target goes round the radar
                tracker.update(
                    time=time, distance=1000.0, bearing=(3 + 0.004 * time + math.pi) % math.tau - math.pi
                )

        each = 1e6 * seconds(run) / count
        print(
            f"After {total:,} updates: {process.memory_info().rss:,} bytes, and {each:.1f} µs each",
            flush=True,
        )


def _fits(
    title: str, model: sf.Model, data: pd.DataFrame, peer: Callable[[], Any], rounds: int = ROUNDS
) -> None:
    """Both sides make their model, fit it from their own starts, and give errors and smoothed states."""

    def theirs() -> Any:
        return peer().fit(disp=0, maxiter=1000)

    fit, result = sf.fit(model, data), theirs()
    # Its default start is only nearly diffuse, so our maximum is judged by our likelihood at its estimates.
    if isinstance(model, Structural):
        irregular, *others = np.sqrt(result.params.to_numpy())
        at_theirs = sf.loglik(
            model, data, parameters=dict(zip(fit.estimates.index, [*others, irregular], strict=True))
        ).loglik
    else:
        at_theirs = result.llf
    require_agreement("the maximum", fit.loglik, max(fit.loglik, at_theirs), 1e-3)
    report(title, [(seconds(lambda: sf.fit(model, data)), seconds(theirs)) for _ in range(rounds)])
    print(f"  its maximum is {fit.loglik - at_theirs:.4f} below ours", flush=True)


def structural(shared: Path) -> None:
    import statsmodels.api as sm

    peer = sm.tsa.UnobservedComponents
    drivers = pd.read_csv(shared / "series/seatbelts.csv", index_col="date", parse_dates=True).asfreq("MS")[
        "log_drivers"
    ]
    model = Structural("log_drivers", seasonal=12)
    _fits(
        "Seatbelts, against statsmodels",
        model,
        drivers.to_frame(),
        lambda: peer(drivers, "lltrend", seasonal=12),
    )
    co2 = sm.datasets.co2.load_pandas().data
    model, waves = Structural("co2", seasonal=52.18, harmonics=4), [{"period": 52.18, "harmonics": 4}]
    _fits("Weekly CO2, 4 harmonics", model, co2, lambda: peer(co2["co2"], "lltrend", freq_seasonal=waves))
    _fits(
        "Weekly CO2, 51 dummies",
        Structural("co2", seasonal=52),
        co2,
        lambda: peer(co2["co2"], "lltrend", seasonal=52),
        3,
    )


def factors() -> None:
    import statsmodels.api as sm

    rng, columns = np.random.default_rng(0), [f"series_{k}" for k in range(11)]
    for count in (1, 2):
        model = DynamicFactor(columns, factors=count, mean=False)
        truth = {"loadings": np.tril(rng.normal(1, 0.5, (11, count))), "ar": 0.7 * np.eye(count).ravel()}
        data = sf.simulate(model, 400, parameters=truth, seed=count).data
        _fits(
            f"11 series, {count} factor(s)",
            model,
            data,
            lambda data=data, count=count: sm.tsa.DynamicFactor(data, count, 1),
        )
