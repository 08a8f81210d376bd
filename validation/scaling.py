"""Time and peak memory at ten times the particles, the steps and the cohorts, on one thread."""

import time
import tracemalloc
from collections.abc import Callable

import pandas as pd

import ssfilter as sf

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
    for name, case in CASES.items():
        (seconds, memory), (more_seconds, more_memory) = cost(case(1)), cost(case(10))
        print(
            f"{name}: {seconds:.3f} s and {memory:.1f} MB; "
            f"at ten times, {more_seconds / seconds:.1f} times the time and {more_memory / memory:.1f} "
            "the memory",
            flush=True,
        )
