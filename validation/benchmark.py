"""Speed against peers, on one thread and in the same run. docs/validation.md says how to install them."""

import os

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

import argparse
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tmb import PEERS, fit_with_tmb

import ssfilter as sf
from ssfilter.fisheries.config.files import settings_for
from ssfilter.fisheries.frame import columns

ROUNDS = 7


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def report(title: str, pairs: list[tuple[float, float]]) -> None:
    """Each pair is our time and the peer's, one straight after the other."""
    ratios = sorted(theirs / ours for ours, theirs in pairs)
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    print(
        f"{title}: {ours:.3f} s against {theirs:.3f} s; {statistics.median(ratios):.1f} times as fast", end=""
    )
    print(f" (range {ratios[0]:.1f} to {ratios[-1]:.1f})")


def require_agreement(what: str, ours: Any, theirs: Any, tolerance: float) -> None:
    if not np.allclose(ours, theirs, rtol=0, atol=tolerance):
        sys.exit(f"The answers differ in {what}: {ours} against {theirs}.")


def against_particles(shared: Path, python: str) -> None:
    frame, model = pd.read_csv(shared / "series/gbp-usd.csv"), sf.catalog.StochasticVolatility("return")
    point = {"mean": -1.02, "persistence": 0.9702, "volatility_sd": 0.178}
    size = {"particles": 10_000, "replicates": 4}

    def ours() -> sf.Likelihood:
        return sf.loglik(model, frame, engine="particle", parameters=point, threads=1, **size)

    loglik, pairs = ours().loglik, []
    for seed in range(ROUNDS):
        job = json.dumps(point | size | {"returns": frame["return"].tolist(), "seed": seed})
        peer = json.loads(subprocess.check_output([python, PEERS / "volatility.py"], input=job, text=True))
        require_agreement("the log-likelihood", loglik, peer["loglik"], 0.5)
        pairs.append((seconds(ours), peer["seconds"]))
    report("Bootstrap filter, GBP/USD, 4 runs of 10,000 particles, against particles", pairs)


def tmb_input(stock: sf.fisheries.Stock, model: sf.fisheries.StockModel) -> dict[str, Any]:
    """The same data and the same starts, for a stock with one F state for each age."""
    settings, frame = settings_for(stock, stock.config), model.data
    start = sf.loglik(model, frame).parameters

    def by_age(kind: str) -> np.ndarray:
        return frame[columns(kind, settings.ages)].to_numpy().T

    def logs(*names: str) -> np.ndarray:
        return np.log(start[start.index.str.startswith(names)].to_numpy())

    names = [f"log_observed[{fleet},{age}]" for fleet in settings.fleets for age in settings.ages]
    observed = frame.reindex(columns=names).to_numpy().reshape(len(frame), -1, settings.ages.size)
    year, fleet, age = np.nonzero(~np.isnan(observed))
    scales = np.full(observed.shape, -1)
    scales[frame.index.get_indexer(settings.scaled_years), 0] = settings.catch_scales
    data = {
        "log_observed": observed[year, fleet, age],
        "year": year,
        "age": age,
        "fleet": fleet,
        "catchability_key": settings.catchabilities[fleet, age],
        "observation_sd_key": settings.observation_sds[fleet, age],
        "scale_key": scales[year, fleet, age],
        "timing": [0, *(sum(survey.period) / 2 for survey in stock.surveys)],
        "f_sd_key": settings.f_sds,
        "number_sd_key": settings.number_sds,
        "fbar_weight": settings.fbar_ages / settings.fbar_ages.sum(),
        "mortality": by_age("natural_mortality"),
        "spawning_weight": by_age("maturity") * by_age("stock_weight"),
    }
    parameters = {
        "log_catchability": logs("catchability"),
        "log_f_sd": logs("f_sd"),
        "log_number_sd": logs("recruit_sd", "survival_sd"),
        "log_observation_sd": logs("observation_sd"),
        "atanh_correlation": np.arctanh(start["f_correlation"]),
        "log_scale": logs("catch_scale"),
        "log_n": by_age("rough_log_numbers"),
        "log_f": by_age("rough_log_f"),
    }
    return {"data": data, "start": parameters}


def against_tmb(shared: Path, framework: str) -> None:
    stock = sf.fisheries.read_stock(shared / "stocks/north-sea-cod")
    model = sf.fisheries.StockModel(stock)
    fit, pairs = sf.fit(model, model.data), []
    with tempfile.TemporaryDirectory() as folder:
        job, ssb = tmb_input(stock, model) | {"framework": framework}, fit.derived["ssb"]
        for turn in range(ROUNDS):
            peer = fit_with_tmb(folder, "stock.cpp", "stock.R", job)
            require_agreement("the log-likelihood", fit.loglik, peer["loglik"], 1e-4)
            require_agreement("the errors of log SSB", ssb["se"] / ssb["estimate"], peer["log_ssb_se"], 1e-4)
            ours = statistics.median(seconds(lambda: sf.fit(model, model.data)) for _ in range(5))
            pairs.append((ours, peer["seconds"]))
            if turn == 0:
                print(f"TMB ({framework}) compiled its template in {peer['compiling']:.0f} s")
    report(f"Cod fit with standard errors, against TMB ({framework})", pairs)


def whole_commands(shared: Path) -> None:
    """The cod comparison as a process: with nothing compiled, with a new model, and with all compiled."""
    command = [sys.executable, "-m", "ssfilter", "compare", str(shared / "stocks/north-sea-cod"), "--json"]
    with tempfile.TemporaryDirectory() as folder:
        for title, kernels in (
            ("first ever", "first"),
            ("a new model", "second"),
            ("all compiled", "second"),
        ):
            caches = {"NUMBA_CACHE_DIR": f"{folder}/numba", "SSFILTER_CACHE_DIR": f"{folder}/{kernels}"}
            start = time.perf_counter()
            with subprocess.Popen(
                command, env=os.environ | caches, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
            ) as run:
                fits = json.load(run.stdout)["fits"].values()
                megabytes = os.wait4(run.pid, 0)[2].ru_maxrss / 1024
            total, compiling = time.perf_counter() - start, sum(fit["seconds"]["compile"] for fit in fits)
            print(f"Cod comparison, {title}: {total:.1f} s, {compiling:.1f} s compiling; {megabytes:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, default=Path("../shared"), help="the reference data")
    parser.add_argument("--particles-python", help="a Python that has the particles package")
    options = parser.parse_args()
    if not (options.shared / "stocks").is_dir():
        sys.exit(f"The reference data are not in {options.shared}.")
    whole_commands(options.shared)
    if options.particles_python:
        against_particles(options.shared, options.particles_python)
    else:
        print("particles: missing (give --particles-python)")
    for framework in ("CppAD", "TMBad") if shutil.which("Rscript") else ():
        against_tmb(options.shared, framework)
    if not shutil.which("Rscript"):
        print("TMB: missing (there is no Rscript)")


if __name__ == "__main__":
    main()
