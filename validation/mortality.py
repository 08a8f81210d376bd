"""The model cohort-mortality. Takes any of: exact, tmb, inexact, herring."""

import os

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from timing import report, seconds
from tmb import fit_with_tmb

import ssfilter as sf
from ssfilter.engines.gaussian.laplace import Laplace
from ssfilter.fisheries.mortality.variation_study import cohort_indices, fit_cohort_indices

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from exact_cohorts import exact_maximum

ROOT = Path(__file__).resolve().parents[1]
CELLS = [(sd, fraction) for sd in (0.05, 0.1, 0.2) for fraction in (0.5, 0.75, 1.0)]


def tables(count: int) -> list[np.ndarray]:
    return [cohort_indices(seed, *CELLS[seed % len(CELLS)])[0] for seed in range(count)]


def exact() -> None:
    gaps = np.array([exact_maximum(logs)[1] - fit_cohort_indices(logs).loglik for logs in tables(900)])
    print(
        f"Of {gaps.size} fits, {(gaps > 1e-3).sum()} lie over 0.001 below the exact maximum; at "
        f"most {gaps.max():.2g}"
    )


def tmb() -> None:
    data, pairs = tables(18), []
    ours = [fit_cohort_indices(logs).loglik for logs in data]
    places = ("year", "survey", "cohort")
    start = {"mortality": 0.15, "log_mortality_sd": -1.6, "log_observation_sd": -1.5, "noise": [0.0] * 20}
    job = {
        "tables": [dict(zip(places, np.nonzero(x == x), strict=True), log_index=x[x == x]) for x in data],
        "start": start | {"log_catchability": [0.0] * 4, "log_initial_numbers": [4.6] * 4},
    }
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(5):
            peer = fit_with_tmb(folder, "cohorts.cpp", "cohorts.R", job)
            pairs.append(
                (
                    seconds(lambda: list(map(fit_cohort_indices, data))) / len(data),
                    peer["seconds"] / len(data),
                )
            )
    gaps = np.subtract(ours, peer["logliks"])
    if gaps.min() < -1e-3:
        sys.exit(f"TMB found a higher maximum: {gaps}")
    print(
        f"TMB reaches our maximum in {(gaps < 1e-3).sum()} of {len(data)} fits, and stops lower in the rest"
    )
    report("One fit of the study, with standard errors, against TMB", pairs)


def inexact() -> None:
    model = sf.fisheries.CohortMortality(pd.read_csv(ROOT.parent / "shared/series/cohort-mortality.csv"))
    evaluate, counts = Laplace.evaluate, []

    def counted(*arguments: object, **options: object) -> object:
        counts.append((found := evaluate(*arguments, **options)).iterations)
        return found

    for options in (
        {},
        *({"optimiser": "pattern"} | x for x in ({"inexact": False}, {}, {"correction": False})),
    ):
        counts.clear()
        with mock.patch.object(Laplace, "evaluate", counted):
            fit = sf.fit(model, model.data, **options)
        print(
            f"{options}: {fit.loglik:.6f} after {len(counts)} evaluations and {sum(counts)} inner iterations"
        )


def herring() -> None:
    model = sf.fisheries.CohortMortality(
        sf.fisheries.read_stock(ROOT.parent / "shared/stocks/norwegian-herring")
    )
    comparison = sf.compare(model, model.data)
    print(comparison, sf.profile(comparison.fits["laplace"], "mortality_sd"), sep="\n\n")
    held = {sd: sf.fit(model, model.data, fix={"mortality_sd": sd}) for sd in (0, 0.03, 0.1, 0.2, 0.4)}
    for sd, fit in held.items():
        guided = sf.loglik(model, model.data, engine="guided", parameters=fit.estimates)
        print(f"At {sd}: laplace {fit.loglik:.3f}; guided {guided.loglik:.3f} +/- {guided.loglik_se:.3f}")


if __name__ == "__main__":
    for check in (exact, tmb, inexact, herring):
        if check.__name__ in sys.argv[1:] or not sys.argv[1:]:
            check()
