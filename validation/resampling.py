"""What each way of resampling costs in variance. Takes the folder of reference data, or ../shared."""

import json
import math
import sys
from pathlib import Path

import pandas as pd

import ssfilter as sf
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import RESAMPLING, EngineOptions
from ssfilter.inference.setup import prepare

PARTICLES, RUNS = 1000, 2000


def measure(model: sf.Model, frame: pd.DataFrame, parameters: dict[str, float], exact: float) -> None:
    setup = prepare(model, frame, parameters, None, to_estimate=False)
    print(
        f"{model.name}: variance of one run's log-likelihood (and the log of the mean likelihood, less "
        "the exact)"
    )
    for scheme in RESAMPLING[::-1]:
        cells = []
        for options in ({"redraw": True}, {}, {"resample_below": 0.5}):
            own = EngineOptions(PARTICLES, RUNS, resampling=scheme, **options)
            found = make_engine("particle", setup.problem, own).evaluate(setup.parameters.values)
            cells.append(f"{found.monte_carlo.sd**2:.3f} ({(found.loglik - exact) / found.se:+.1f} se)")
        print(f"  {scheme:12} redrawn {cells[0]}   own ancestor {cells[1]}   at half {cells[2]}", flush=True)


if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else "../shared") / "series"
    expected = json.loads((folder / "expected.json").read_text())
    print(
        f"{RUNS} runs of {PARTICLES} particles; a variance is good to about {100 * math.sqrt(2 / RUNS):.0f}%"
    )
    for name, model, key in [
        ("gbp-usd.csv", sf.catalog.StochasticVolatility("return"), "benchmark_point"),
        ("great-tit.csv", sf.catalog.RickerPoisson("pop"), "laplace_maximum"),
    ]:
        point = expected[name][key]
        measure(model, pd.read_csv(folder / name), point["parameters"], point["exact_loglik_here"])
