"""Speed against peers, in the same run. docs/benchmarks.md says how to install them."""

import os

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

import argparse
import sys
import warnings
from functools import partial
from pathlib import Path

import discrete_speed
import filter_speed
import fit_speed
import posterior_speed
import series_speed
import size_speed
from timing import Missing

#: All else runs on one core, and so do the peers.
_ON_ALL_CORES = ("threads", "commands")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        help="bootstrap, threads, precision, kalman, cod, series, sparse, groups, compiling, discrete, "
        "online, components, nuts, pmmh, stock-posterior, commands",
    )
    parser.add_argument("--shared", type=Path, default=Path("../shared"), help="the reference data")
    options, cores = parser.parse_args(), os.sched_getaffinity(0)
    if not ((shared := options.shared) / "stocks").is_dir():
        sys.exit(f"The reference data are not in {shared}.")
    bootstraps = [("particles", 10_000, 4), ("jax", 10_000, 4), ("particles", 1000, 10)]
    parts = {
        "bootstrap": [partial(filter_speed.bootstrap, shared, *case) for case in bootstraps],
        "threads": [
            partial(filter_speed.threads, shared, *size)
            for size in ((10_000, 20), (100_000, 2), (100_000, 1))
        ],
        "precision": [partial(filter_speed.time_to_precision, shared)],
        "kalman": [
            *(partial(filter_speed.extended_kalman, name) for name in ("dynamax", "filterpy")),
            filter_speed.kalman,
        ],
        "cod": [partial(fit_speed.cod, shared, framework) for framework in ("CppAD", "TMBad")],
        "sparse": [size_speed.sparse],
        "groups": [size_speed.groups],
        "compiling": [size_speed.compiling],
        "series": [partial(fit_speed.series, shared)],
        "discrete": [
            partial(discrete_speed.flu_filter, shared),
            partial(discrete_speed.hidden_markov, shared),
            discrete_speed.sub_steps,
        ],
        "online": [partial(series_speed.radar, shared), series_speed.memory],
        "components": [partial(series_speed.structural, shared), series_speed.factors],
        "nuts": [
            partial(posterior_speed.nuts, shared, name, is_centred)
            for name in ("albacore", "volatility")
            for is_centred in (True, False)
        ],
        "pmmh": [
            partial(posterior_speed.pmmh, shared, name, engine)
            for name in ("albacore", "volatility")
            for engine in (None, "particle")
        ],
        "stock-posterior": [partial(posterior_speed.stock, shared)],
        "commands": [partial(fit_speed.commands, shared)],
    }
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    warnings.simplefilter("ignore", UserWarning)  # short runs doubt their own errors
    for name in options.parts or parts:
        os.sched_setaffinity(0, cores if name in _ON_ALL_CORES else {max(cores)})
        for measure in parts[name]:
            try:
                measure()
            except Missing as missing:
                print(f"{name}: a peer is missing, since {missing}.", flush=True)


if __name__ == "__main__":
    main()
