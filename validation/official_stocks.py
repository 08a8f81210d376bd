"""The assessments that ICES runs: `agreement` with SAM, `speed`, or the `verdicts` of a comparison.

Takes one of those words, and the folder of reference data or ../shared. Everything runs on one thread.
"""

import os

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

import multiprocessing
import resource
import statistics
import sys
import tempfile
import time
from pathlib import Path

from timing import ROUNDS, seconds

import ssfilter as sf
from ssfilter.results.coded_warnings import Code

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from official_references import OPTIONS, STOCKS, largest_difference, reference


def official_model(shared: Path, name: str) -> tuple[sf.fisheries.StockModel, dict, dict]:
    """With the parameters that SAM held, and SAM's fit."""
    stock, config, fix, expected = reference(shared, name)
    return sf.fisheries.StockModel(stock, config), fix, expected


def agreement(shared: Path, name: str) -> str:
    model, fix, expected = official_model(shared, name)
    fit = sf.fit(model, model.data, fix=fix)
    worst = {x: largest_difference(fit, expected, x) for x in ("ssb", "fbar", "recruits")}
    at_limits = [warning.parameter for warning in fit.warnings if warning.code is Code.AT_LIMIT]
    return (
        f"{fit.loglik:.6f}, less SAM's {fit.loglik - expected['loglik']:.2g}; off by "
        f"{', '.join(f'{size:.1e} in {x}' for x, size in worst.items())}; at a limit: {at_limits}"
    )


def speed(shared: Path, name: str) -> str:
    model, fix, _ = official_model(shared, name)
    with tempfile.TemporaryDirectory() as empty:
        os.environ["SSFILTER_CACHE_DIR"] = empty
        first, *later = (seconds(lambda: sf.fit(model, model.data, fix=fix)) for _ in range(1 + ROUNDS))
    usual, peak = statistics.median(later), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return (
        f"{len(model.state_names)} states; {usual:.2f} s ({min(later):.2f} to {max(later):.2f}), "
        f"after {first - usual:.1f} s to compile; {peak:.0f} MB"
    )


def verdicts(shared: Path, name: str) -> str:
    model, fix, _ = official_model(shared, name)
    for _ in range(2):  # the first compiles
        start = time.perf_counter()
        comparison = sf.compare(model, model.data, fix=fix, threads=1)
    grades = "".join(f"\n  {engine} {x.grade}. {x.reason}" for engine, x in comparison.verdicts.items())
    return f"{time.perf_counter() - start:.0f} s, with {comparison.referee} as the referee{grades}"


def run(part: str, shared: Path) -> None:
    measure = {"agreement": agreement, "speed": speed, "verdicts": verdicts}[part]
    # A new process for each, so that none has another's kernels or memory.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in [*STOCKS, *(OPTIONS if measure is agreement else ())]:
            print(f"{name}: {pool.apply(measure, (shared, name))}", flush=True)


if __name__ == "__main__":
    run(sys.argv[1], Path(sys.argv[2] if sys.argv[2:] else "../shared"))
