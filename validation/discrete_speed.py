"""Counts and regimes against a plain Numba loop and statsmodels. benchmark.py runs these."""

import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import statsmodels.api as sm
from timing import ROUNDS, report, require_agreement, seconds

import ssfilter as sf

TESTS = Path(__file__).parents[1] / "tests"
sys.path.append(str(TESTS))
from discrete_models import Flu  # noqa: E402

_PARTICLES, _RUNS = 10_000, 2


@numba.njit
def _plain_flu_filter(reports: np.ndarray, count: int, seed: int) -> float:
    """The same filter as one would write it by hand, with systematic resampling at every row."""
    np.random.seed(seed)
    susceptible, infected, log_weights = np.full(count, 762), np.full(count, 1), np.empty(count)
    loglik, recovers = 0.0, 1 - math.exp(-0.48 / 12)
    for y in reports[1:]:
        for j in range(count):
            s, i = susceptible[j], infected[j]
            for _ in range(12):
                new = np.random.binomial(s, 1 - math.exp(-1.9 * i / 763 / 12))
                s, i = s - new, i + new - np.random.binomial(i, recovers)
            susceptible[j], infected[j], mean = s, i, 0.95 * i + 1e-6
            log_weights[j] = y * math.log(mean) - mean
        largest = log_weights.max()
        cumulative = np.cumsum(np.exp(log_weights - largest))
        loglik += largest + math.log(cumulative[-1] / count) - math.lgamma(y + 1)
        chosen = np.searchsorted(cumulative, (np.arange(count) + np.random.random()) / count * cumulative[-1])
        susceptible, infected = susceptible[chosen], infected[chosen]
    return loglik


def flu_filter(shared: Path) -> None:
    data = pd.read_csv(shared / "series/school-flu.csv")

    def ours() -> float:
        return sf.loglik(
            Flu(), data, engine="particle", particles=_PARTICLES, replicates=_RUNS, threads=1
        ).loglik

    def theirs() -> float:
        return np.mean(
            [_plain_flu_filter(data["reports"].to_numpy(), _PARTICLES, seed) for seed in range(_RUNS)]
        )

    require_agreement("the log-likelihood", ours(), theirs(), 0.4)
    report(
        "Flu filter, against a plain Numba loop", [(seconds(ours), seconds(theirs)) for _ in range(ROUNDS)]
    )


def hidden_markov(shared: Path) -> None:
    data = pd.read_csv(shared / "series/fed-funds.csv", index_col="date", parse_dates=True).asfreq("QS-OCT")

    def ours() -> float:
        return sf.fit(sf.catalog.MarkovSwitching("rate"), data).loglik

    def theirs() -> float:
        return sm.tsa.MarkovRegression(data["rate"], k_regimes=2).fit().llf

    require_agreement("the maximum", ours(), theirs(), 1e-5)
    report(
        "Hidden Markov fit, against statsmodels", [(seconds(ours, 5), seconds(theirs)) for _ in range(ROUNDS)]
    )


def _seconds_to_compile(steps: int) -> float:
    """In a new process with no kernels: what the first likelihoods take beyond the same again."""
    script = f"""
import time, warnings, ssfilter as sf
from discrete_models import Flu
warnings.simplefilter("ignore")
def run(model):
    start = time.perf_counter()
    for engine in ("particle", "ekf", "laplace"):
        sf.loglik(model, {{"reports": [1, 3, 8]}}, engine=engine, particles=100, replicates=2)
    return time.perf_counter() - start
run(Flu(steps=1))  # this loads the engines
print(run(Flu({steps})) - run(Flu({steps})))
"""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"SSFILTER_CACHE_DIR": cache, "PYTHONPATH": str(TESTS)}
        return float(subprocess.check_output([sys.executable, "-c", script], env=environment))


def sub_steps() -> None:
    pairs = [(_seconds_to_compile(100), _seconds_to_compile(2)) for _ in range(ROUNDS)]
    report("Compiling 100 sub-steps, against 2", pairs)
