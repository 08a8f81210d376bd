"""On one thread: how time and peak memory grow with the work, and how soon Ctrl-C stops it."""

import signal
import time
import tracemalloc
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.inference.setup import prepare

VOLATILITY = sf.catalog.StochasticVolatility()


def cost(work: Callable[[], object]) -> tuple[float, float]:
    """The best of three in seconds, after a warm-up; and the megabytes that NumPy and Numba allocate."""
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds[1:]), peak / 1e6


def series(engine: str, steps: int = 1000, **settings: int) -> Callable[[], object]:
    frame = sf.simulate(VOLATILITY, steps, seed=0).data
    return lambda: sf.loglik(VOLATILITY, frame, engine=engine, threads=1, **settings)


def smoother(steps: int, particles: int) -> Callable[[], object]:
    truth = sf.simulate(VOLATILITY, steps, seed=0)
    settings = {"particles": particles, "replicates": 4, "threads": 1}
    return lambda: sf.fit(VOLATILITY, truth.data, engine="particle", fix=truth.parameters, **settings)


def cohorts(engine: str, count: int, **settings: int) -> Callable[[], object]:
    levels = [range(count), range(4), ["spring", "autumn"]]
    design = pd.MultiIndex.from_product(levels, names=["cohort", "age", "survey"]).to_frame(index=False)
    model = sf.fisheries.JuvenileMortality(design.assign(index=1.0))
    truth = {"initial_mean": 5, "initial_sd": 1, "mortality": 0.3, "density": 0.004, "process_sd": 0.2}
    frame = sf.simulate(model, model.data, parameters=truth, seed=0).data
    if settings:
        return lambda: sf.loglik(model, frame, engine=engine, parameters=truth, threads=1, **settings)
    return lambda: sf.fit(model, frame, engine=engine, threads=1)


class Ring(sf.Model):
    """Each state is pulled by its neighbour, and is counted."""

    pull, process_sd = sf.Real(0.1), sf.Positive(0.1)

    def __init__(self, states: int) -> None:
        self.columns = tuple(f"y{i}" for i in range(states))

    def initial(self, row):
        return sf.Normal(np.zeros(len(self.columns)), 0.1)

    def transition(self, x, row):
        return sf.Normal(0.7 * x + self.pull * np.tanh(np.hstack([x[1:], x[:1]])), self.process_sd)

    def observation(self, x, row):
        return {self.columns: sf.Poisson(10 * np.exp(x))}


def evaluation(engine: str, states: int, steps: int, **settings: int) -> Callable[[], object]:
    """The engine alone, without recording the model."""
    setup = prepare(Ring(states), sf.simulate(Ring(states), steps, seed=0).data, None, None, False)
    made = make_engine(engine, setup.problem, EngineOptions(threads=1, **settings))
    return lambda: made.evaluate(setup.parameters.values)


def seconds_to_stop(work: Callable[[], object]) -> float:
    """The longest of three waits after an interrupt."""
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    waits = []
    for delay in (0.2, 0.5, 1.0):
        due = time.perf_counter() + delay
        try:
            signal.setitimer(signal.ITIMER_REAL, delay)
            while True:
                work()
        except KeyboardInterrupt:
            waits.append(time.perf_counter() - due)
    return max(waits)


CASES: dict[str, Callable[[int], Callable[[], object]]] = {
    "particle, 10,000 particles": lambda k: series("particle", 200, particles=10_000 * k, replicates=4),
    "guided, 10,000 particles": lambda k: series("guided", 200, particles=10_000 * k, replicates=4),
    "smoother, 2,000 particles": lambda k: smoother(100, 2000 * k),
    "particle, 1,000 steps": lambda k: series("particle", 1000 * k, particles=2000, replicates=4),
    "guided, 1,000 steps": lambda k: series("guided", 1000 * k, particles=2000, replicates=4),
    "smoother, 100 steps": lambda k: smoother(100 * k, 2000),
    "grid, 1,000 steps": lambda k: series("grid", 1000 * k),
    "laplace, 20,000 steps": lambda k: series("laplace", 20_000 * k),
    "laplace fit, 400 cohorts": lambda k: cohorts("laplace", 400 * k),
    "grid fit, 40 cohorts": lambda k: cohorts("grid", 40 * k),
    "particle, 40 cohorts": lambda k: cohorts("particle", 40 * k, particles=2000, replicates=10),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # short runs doubt their own errors
    for name, case in CASES.items():
        (seconds, memory), (more_seconds, more_memory) = cost(case(1)), cost(case(10))
        print(
            f"{name}: {seconds:.3f} s and {memory:.1f} MB; "
            f"at ten times, {more_seconds / seconds:.1f} times the time and {more_memory / memory:.1f} "
            "the memory",
            flush=True,
        )
    samples = {"particles": 1000, "replicates": 2}
    for engine, settings in {"ekf": {}, "laplace": {}, "guided": samples, "particle": samples}.items():
        costs = {n: cost(evaluation(engine, n, 200, **settings)) for n in (1, 4, 16, 64)}
        each = "; ".join(f"{n}: {1e3 * s:.2f} ms, {memory:.1f} MB" for n, (s, memory) in costs.items())
        print(f"{engine} on 200 steps, by the number of states. {each}", flush=True)
    many = {"particles": 1_000_000, "replicates": 2}
    for engine, states, steps, settings in (
        ("ekf", 64, 20_000, {}), ("ukf", 16, 200_000, {}), ("iekf", 64, 10_000, {}),
        ("laplace", 64, 10_000, {}), ("grid", 1, 100_000, {}), ("particle", 4, 1000, many),
        ("guided", 4, 1000, many), ("annealed", 16, 1000, {}),
    ):  # fmt: skip
        evaluation(engine, states, 5, **samples)()
        wait = seconds_to_stop(evaluation(engine, states, steps, **settings))
        print(f"{engine}, {states} state(s) and {steps:,} steps, stops within {wait:.2f} s", flush=True)
