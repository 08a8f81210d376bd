"""Large models: many states, many groups, and the time to compile them. benchmark.py runs these."""

import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scaling import Ring
from timing import ROUNDS, report, require_agreement, seconds
from tmb import fit_with_tmb

import ssfilter as sf
from ssfilter.compiler.trace_cache import recent_traces
from ssfilter.engines.factory import make_engine
from ssfilter.engines.gaussian import sparse_laplace
from ssfilter.engines.options import EngineOptions
from ssfilter.inference.setup import prepare

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from simulated_stocks import simulated_stock


def _ring_times(folder: str, states: int, steps: int) -> list[tuple[float, float]]:
    model, frame = Ring(states), sf.simulate(Ring(states), steps, seed=0).data
    setup = prepare(model, frame, None, None, to_estimate=False)
    engine = make_engine("laplace", setup.problem, EngineOptions(threads=1))
    start = {"pull": 0.1, "log_sd": math.log(0.1), "x": np.zeros((steps, states))}
    job = {"data": {"counts": frame[list(model.columns)].to_numpy()}, "start": start}

    def afresh() -> sf.Likelihood:
        recent_traces.clear()
        sparse_laplace._analysis.cache_clear()
        return sf.loglik(model, frame, threads=1)

    later, first = [], []
    for _ in range(3):
        peer = fit_with_tmb(folder, "ring.cpp", "ring.R", job)
        require_agreement("the log-likelihood", afresh().loglik, peer["loglik"], 1e-4)
        later.append((seconds(lambda: engine.evaluate(setup.parameters.values), 5), peer["seconds"]))
        first.append((seconds(afresh, 3), peer["first"]))
    report(f"Laplace likelihood, a ring of {states} states over {steps} steps, against TMB", later)
    report("  the first, with recording the model and ordering the variables", first)
    return later


def sparse() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for steps in (50, 200):
            few, many = (np.median(_ring_times(folder, states, steps), axis=0) for states in (50, 500))
            print("  from 50 states to 500, ours grows {:.0f} times and TMB's {:.0f}".format(*many / few))


class Growth(sf.Model):
    """Each group's first state is diffuse, unless `is_diffuse` is false."""

    growth, capacity = sf.Positive(0.4), sf.Positive(50.0)
    process_sd, observation_sd = sf.Positive(0.2), sf.Positive(0.15)

    def __init__(self, is_diffuse: bool) -> None:
        self.is_diffuse = is_diffuse

    def initial(self, row: Any) -> Any:
        return sf.Diffuse(guess=row.y) if self.is_diffuse else sf.Normal(3.0, 1.0)

    def transition(self, x: Any, row: Any) -> Any:
        return sf.Normal(x + self.growth * (1 - np.exp(x) / self.capacity), self.process_sd)

    def observation(self, x: Any, row: Any) -> Any:
        return {"y": sf.Normal(x, self.observation_sd)}


def groups() -> None:
    design = pd.DataFrame(index=pd.MultiIndex.from_product([range(3000), range(5)], names=["site", "year"]))
    frame = sf.simulate(Growth(False), design, seed=0).data
    for is_diffuse in (True, False):

        def fit(engine: str, model: Growth = Growth(is_diffuse)) -> float:  # noqa: B008
            return seconds(lambda: sf.fit(model, frame, engine=engine, threads=1), 3)

        fit("ekf"), fit("laplace")
        pairs = [(fit("ekf"), fit("laplace")) for _ in range(ROUNDS)]
        first = "diffuse" if is_diffuse else "normal"
        report(f"ekf fit of 3,000 groups of 5 rows with {first} first states, against our laplace", pairs)


def _compile_for_fit(kind: str, size: int) -> None:
    if kind == "ring":
        model = Ring(size)
        frame = sf.simulate(model, 50, seed=0).data
    else:
        model = sf.fisheries.StockModel(*simulated_stock(0, ages=size, years=100, surveys=8, extras=False))
        frame = model.data
    fit = sf.fit(model, frame, threads=1)
    formulas = len(prepare(model, frame, None, None, False).problem.trace.base.tape.instructions)
    print(json.dumps(fit.seconds | {"formulas": formulas, "converged": fit.converged}))


def compiling() -> None:
    """Each in a new process without kernels. The engines are compiled already."""
    for kind, sizes in (("ring", (25, 50, 100, 200, 500)), ("stock", (6, 12, 25, 35))):
        for size in sizes:
            runs = []
            for _ in range(3):
                with tempfile.TemporaryDirectory() as empty:
                    command = [sys.executable, __file__, kind, str(size)]
                    output = subprocess.check_output(command, env=os.environ | {"SSFILTER_CACHE_DIR": empty})
                runs.append(json.loads(output))
            taken, run = (statistics.median(one[key] for one in runs) for key in ("compile", "run"))
            formulas, converged = runs[0]["formulas"], runs[0]["converged"]
            print(
                f"A {kind} of {size}, with {formulas:,} operations: {taken:.1f} s to compile, which is "
                f"{1e3 * taken / formulas:.2f} ms for each; {run:.2f} s to fit; converged {converged}",
                flush=True,
            )


if __name__ == "__main__":
    _compile_for_fit(sys.argv[1], int(sys.argv[2]))
