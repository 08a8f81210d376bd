"""What stock fits cost, on one thread. Takes the folder of reference data, or ../shared."""

import os

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

import resource
import statistics
import sys
import tempfile
import time
from pathlib import Path

import ssfilter as sf

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from simulated_stocks import simulated_stock


def shared_stocks(shared: Path, cache: Path) -> None:
    for folder in sorted((shared / "stocks").iterdir()):
        for config in (None, *sorted(folder.glob("expected/*.cfg"))):
            model = sf.fisheries.StockModel(sf.fisheries.read_stock(folder), config)
            first, *later = (sf.fit(model, model.data, threads=1) for _ in range(6))
            kernels, start = len(list(cache.iterdir())), time.perf_counter()
            sf.fisheries.retrospective(first, peels=5)
            print(
                f"{folder.name}{f', {config.stem}' if config else ''}: "
                f"{statistics.median(sum(fit.seconds.values()) for fit in later):.2f} s, "
                f"after {first.seconds['compile']:.1f} s to compile; five peels "
                f"{time.perf_counter() - start:.1f} s and {len(list(cache.iterdir())) - kernels} new kernels",
                flush=True,
            )


def large_stock() -> None:
    model = sf.fisheries.StockModel(*simulated_stock(0, ages=25, years=100, surveys=8, extras=False))
    fit = sf.fit(model, model.data, threads=1)
    print(
        f"25 ages, 100 years and 8 surveys, {len(fit.parameters)} parameters: converged {fit.converged}; "
        f"{fit.seconds['run']:.1f} s, after {fit.seconds['compile']:.0f} s to compile; "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB at most in the process"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as empty:
        os.environ["SSFILTER_CACHE_DIR"] = empty
        large_stock()
        shared_stocks(Path(sys.argv[1] if sys.argv[1:] else "../shared"), Path(empty))
