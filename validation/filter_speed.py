"""The filters against their peers. benchmark.py runs these."""

import itertools
import math
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timing import ROUNDS, Missing, peer, report, require_agreement, seconds

import ssfilter as sf
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.inference.setup import prepare

VOLATILITY = {"mean": -1.02, "persistence": 0.9702, "volatility_sd": 0.178}
THETA = {
    "growth": 0.0740293,
    "theta": 2.143776,
    "capacity": 832.9782,
    "process_sd": 0.093033,
    "observation_sd": 0.2030177,
}
FIRST = {"first_mean": 3.0, "first_sd": 0.3}
#: The `particles` package's: each class of filter, and whether it is sequential quasi-Monte Carlo (SQMC).
PEERS_FILTERS = {
    "bootstrap filter": ("Bootstrap", False),
    "guided filter": ("GuidedPF", False),
    "fully adapted auxiliary filter": ("AuxiliaryPF", False),
    "SQMC": ("Bootstrap", True),
    "guided SQMC": ("GuidedPF", True),
    "fully adapted SQMC": ("AuxiliaryPF", True),
}


class ThetaLogistic(sf.catalog.ThetaLogistic):
    """With a proper first state, since the peers have no diffuse one."""

    def initial(self, row: Any) -> Any:
        return sf.Normal(*FIRST.values())


def _volatility(shared: Path, **settings: int) -> tuple[pd.Series, Callable[[], sf.Likelihood]]:
    frame, model = pd.read_csv(shared / "series/gbp-usd.csv"), sf.catalog.StochasticVolatility("return")
    return frame["return"], lambda: sf.loglik(
        model, frame, engine="particle", parameters=VOLATILITY, **settings
    )


def bootstrap(shared: Path, name: str, particles: int, replicates: int) -> None:
    size = {"particles": particles, "replicates": replicates}
    (returns, ours), pairs, theirs = _volatility(shared, threads=1, **size), [], []
    found = ours()
    with peer(name, {"point": VOLATILITY, "data": returns.tolist(), "resample_below": 1.0} | size) as run:
        for seed in range(ROUNDS):
            taken, logliks = run(seed)
            pairs.append((seconds(ours, 3), taken))
            theirs += logliks
    noise = np.std(theirs) * math.sqrt(1 / replicates + 1 / len(theirs))
    require_agreement(
        "the log-likelihood", found.loglik, np.logaddexp.reduce(theirs) - math.log(len(theirs)), 4 * noise
    )
    report(f"Bootstrap filter, GBP/USD, {replicates} runs of {particles:,} particles, against {name}", pairs)


def threads(shared: Path, particles: int, replicates: int) -> None:
    one, two = (_volatility(shared, threads=k, particles=particles, replicates=replicates)[1] for k in (1, 2))
    require_agreement("the log-likelihood", one().loglik, two().loglik, 0)
    pairs = [(seconds(two), seconds(one)) for _ in range(ROUNDS)]
    report(f"{replicates} run(s) of {particles:,} particles on two threads, against one", pairs)


def _quickest_size(job: dict[str, Any], exact: float) -> tuple[int, float]:
    """The peer's particles for an error of 0.05, and how many such runs it must average."""
    # SQMC's error falls faster than one over the root of the particles, so it is not extrapolated.
    for count in (64, 128, 256, 512, 1024, 2048) if job["qmc"] else (10_000,):
        with peer("particles", job | {"particles": count, "replicates": 10}) as run:
            errors = np.concatenate([run(seed)[1] for seed in range(ROUNDS)]) - exact
        if (runs := float(np.mean(errors**2)) / 0.05**2) <= 1:
            break
    require_agreement(
        "the log-likelihood", errors.mean(), 0, 4 * errors.std() / math.sqrt(errors.size) + 0.01
    )
    return count, max(runs, 1.0)


def time_to_precision(shared: Path) -> None:
    """Ours is timed as a whole call, and without the search for other modes, which the peer does not make."""
    frame, model = pd.read_csv(shared / "series/theta-logistic.csv"), ThetaLogistic("log_abundance")
    size = {"particles": 200, "replicates": 2, "threads": 1}

    def whole(seed: int = 0) -> float:
        return sf.loglik(model, frame, engine="guided", parameters=THETA, seed=seed, **size).loglik

    exact = sf.loglik(model, frame, engine="grid", parameters=THETA).loglik
    error = math.sqrt(statistics.fmean((whole(seed) - exact) ** 2 for seed in range(100)))
    require_agreement("our error over 100 seeds", error, 0, 0.05)
    setup = prepare(model, frame, THETA, None, to_estimate=False)
    engine, steps = make_engine("guided", setup.problem, EngineOptions(**size)), itertools.count()

    def later() -> None:  # at new values each time, as in a search
        engine.evaluate(setup.parameters.values * (1 + 1e-4 * next(steps)))

    later()
    print(f"Time to an error of 0.05, theta-logistic. That of our guided filter is {error:.3f}.")
    for title, (kind, is_qmc) in PEERS_FILTERS.items():
        job = {"point": THETA | FIRST, "data": frame["log_abundance"].tolist(), "resample_below": 0.5}
        count, runs = _quickest_size(job := job | {"filter": kind, "qmc": is_qmc}, exact)
        with peer("particles", job | {"particles": count, "replicates": 3}) as run:
            rounds = [
                (run(seed)[0] / 3 * runs, seconds(whole, 3), seconds(later, 9)) for seed in range(ROUNDS)
            ]
        pairs = [(own, taken) for taken, own, _ in rounds]
        report(f"  A whole call, against particles' {title} ({runs:.1f} runs of {count:,})", pairs)
        report("    a later likelihood", [(own, taken) for taken, _, own in rounds])


def _kalman(
    title: str,
    model: sf.Model,
    frame: pd.DataFrame,
    point: dict[str, float],
    theirs: Callable[[], tuple[float, float]],
) -> None:
    """The peers are timed with their data in place, as in a search. So is ours, and then as a whole call."""
    setup = prepare(model, frame, point, None, to_estimate=False)
    engine = make_engine("ekf", setup.problem, EngineOptions())
    works = [
        lambda: engine.evaluate(setup.parameters.values),
        lambda: sf.loglik(model, frame, engine="ekf", parameters=point),
    ]
    for work in works:
        require_agreement("the log-likelihood", work().loglik, theirs()[1], 1e-3)
    rounds = [(theirs()[0], *(seconds(work, 9) for work in works)) for _ in range(ROUNDS)]
    report(title, [(own, taken) for taken, own, _ in rounds])
    report("  as a whole call of sf.loglik", [(own, taken) for taken, _, own in rounds])


def _timed(work: Callable[[], float]) -> Callable[[], tuple[float, float]]:
    answer = work()
    return lambda: (seconds(work), answer)


def extended_kalman(name: str) -> None:
    model, title = ThetaLogistic(), f"EKF likelihood, theta-logistic, 10,000 steps, against {name}"
    frame = sf.simulate(model, 10_000, parameters=THETA, seed=0).data
    if name == "filterpy":
        return _kalman(title, model, frame, THETA, _timed(lambda: _by_filterpy(frame["y"].to_numpy())))
    with peer("jax", {"point": THETA | FIRST, "data": frame["y"].tolist()}) as run:
        return _kalman(title, model, frame, THETA, lambda: ((found := run(0))[0], found[1][0]))


def _by_filterpy(data: np.ndarray) -> float:
    try:
        from filterpy.kalman import ExtendedKalmanFilter
    except ImportError:
        raise Missing("filterpy is not installed") from None
    growth, theta, capacity, process_sd, observation_sd = THETA.values()

    class Filter(ExtendedKalmanFilter):
        def predict_x(self, u: Any = 0) -> None:
            crowding = math.exp(theta * (self.x[0, 0] - math.log(capacity)))
            self.F[0, 0], self.x = 1 - growth * theta * crowding, self.x + growth * (1 - crowding)

    ekf, design, total = Filter(1, 1), np.ones((1, 1)), 0.0
    ekf.x[:], ekf.P[:], ekf.Q[:], ekf.R[:] = (
        FIRST["first_mean"],
        FIRST["first_sd"] ** 2,
        process_sd**2,
        observation_sd**2,
    )
    for y in data:
        ekf.update(y, lambda x: design, lambda x: x)
        total += ekf.log_likelihood
        ekf.predict()
    return total


def kalman() -> None:
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    model, point = sf.catalog.LocalLevel(), {"level_sd": 0.3, "observation_sd": 1.0}
    steps, errors = np.random.default_rng(0).normal(size=(2, 100_000))
    frame = pd.DataFrame({"y": 0.3 * steps.cumsum() + errors})
    theirs = UnobservedComponents(frame["y"].to_numpy(), "local level")
    title = "Kalman likelihood, local level, 100,000 steps, against statsmodels"
    _kalman(title, model, frame, point, _timed(lambda: theirs.loglike([1.0, 0.3**2])))
