"""Posteriors against independent answers. docs/validation.md has the results."""

import argparse
import itertools
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import ssfilter as sf

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from posterior_truths import calibration_p_values, calibration_ranks, integrated, midpoints

#: The median, and the sd of the log.
ALBACORE_PRIORS = {
    "growth": (0.25, 0.5),
    "capacity": (155, 0.5),
    "catchability": (0.25, 1.0),
    "process_sd": (0.05, 0.5),
    "observation_sd": (0.1, 0.5),
}


def albacore(shared: Path) -> tuple[sf.Model, pd.DataFrame]:
    model = sf.fisheries.SurplusProduction(sf.read_table(shared / "series/albacore.csv"))
    priors = {name: sf.LogNormal(np.log(median), sd) for name, (median, sd) in ALBACORE_PRIORS.items()}
    return model.with_priors(priors), model.data


def volatility(shared: Path) -> tuple[Any, pd.DataFrame]:
    data = sf.read_table(shared / "series/gbp-usd.csv")
    priors = {"mean": sf.Normal(0, 2), "persistence": sf.Uniform(-1, 1), "volatility_sd": sf.HalfNormal(1)}
    return sf.catalog.StochasticVolatility(data.columns[-1]).with_priors(priors), data


def cod(shared: Path) -> tuple[sf.Model, pd.DataFrame]:
    model = sf.fisheries.StockModel(sf.fisheries.read_stock(shared / "stocks/north-sea-cod"))
    priors = {
        **dict.fromkeys(["f_sd", "recruit_sd", "survival_sd", "observation_sd"], sf.HalfNormal(1)),
        "catchability": sf.LogNormal(-5, 5),
        "catch_scale": sf.LogNormal(0, 1),
        "f_correlation": sf.Uniform(-1, 1),
    }
    return model.with_priors(priors), model.data


def _albacore(shared: Path, seeds: int) -> None:
    model, data = albacore(shared)
    mean = np.array([0.3020, 270.0, 0.2464, 0.0445, 0.1151, 19.33])
    sd = np.array([0.0822, 56.7, 0.0549, 0.0204, 0.0200, 2.14])
    for engine in (None, "particle"):
        rows = []
        for seed in range(seeds):
            result = sf.posterior(model, data, engine=engine, seed=seed)
            table = pd.concat([result.parameters, result.derived["msy"].tail(1)])
            rows.append(
                {
                    "mean, in sds": (abs(table["mean"] - mean) / sd).max(),
                    "sd, as a share": abs(table["sd"] / sd - 1).max(),
                    "chance": abs(result.chance("depletion < 0.3") - 0.267),
                    "log evidence": abs(result.log_evidence - 7.52),
                    "warnings": len(result.warnings),
                }
            )
        print(f"Albacore by {engine or 'default'}: the largest errors in {seeds} seeds")
        print(pd.DataFrame(rows).max().round(3).to_string(), flush=True)


def _volatility_by_grid(model: Any, data: pd.DataFrame) -> tuple[float, np.ndarray, np.ndarray]:
    """The midpoint rule, on a box that holds all but a trace of the posterior."""
    axes = midpoints(-2.15, -1.3, 13), midpoints(-0.75, 0.99, 24), midpoints(0.05, 1.15, 20)
    points = np.array(list(itertools.product(*(axis for axis, _ in axes))))
    names = ["mean", "persistence", "volatility_sd"]

    def logliks(points: np.ndarray, engine: str) -> np.ndarray:
        values = (dict(zip(names, point, strict=True)) for point in points)
        return np.array([sf.loglik(model, data, engine=engine, parameters=own).loglik for own in values])

    # The grid is slow, and Laplace is close enough to show the points that count for nothing.
    rough = logliks(points, "laplace")
    points = points[rough > rough.max() - 15]
    priors = stats.norm.logpdf(points[:, 0], 0, 2) - np.log(2) + stats.halfnorm.logpdf(points[:, 2])
    terms = logliks(points, "grid") + priors + sum(width for _, width in axes)
    log_evidence, _, mean, sd = integrated(points, terms)
    return log_evidence, mean, sd


def _volatility(shared: Path, seeds: int) -> None:
    model, data = volatility(shared)
    log_evidence, mean, sd = _volatility_by_grid(model, data)
    print(f"GBP/USD by the grid: means {mean.round(4)}, sds {sd.round(4)}, log evidence {log_evidence:.3f}")
    for engine in (None, "laplace"):
        results = [sf.posterior(model, data, engine=engine, seed=seed) for seed in range(seeds)]
        shifts = np.array([(x.parameters["mean"] - mean) / sd for x in results])
        ratios = np.array([x.parameters["sd"] / sd for x in results])
        errors = np.array([x.log_evidence - log_evidence for x in results])
        print(
            f"By {engine or 'default'}, over {seeds} seeds: means off by {shifts.mean(axis=0).round(2)} sd, "
            f"at most {abs(shifts).max():.2f}; sd ratios {ratios.min():.2f} to {ratios.max():.2f}; "
            f"log evidence off by {errors.mean():.3f}, at most {abs(errors).max():.3f}",
            flush=True,
        )


def _calibration(runs: int) -> None:
    for engine in (None, "particle"):
        p_values = calibration_p_values(calibration_ranks(runs, seed=0, engine=engine))
        print(
            f"Calibration by {engine or 'default'}, {runs} runs: p-values {p_values.round(2).to_dict()}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["albacore", "volatility", "calibration"])
    parser.add_argument("--shared", type=Path, default=Path("../shared"), help="the reference data")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--runs", type=int, default=1000, help="of the calibration")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    parts = {
        "albacore": lambda: _albacore(options.shared, options.seeds),
        "volatility": lambda: _volatility(options.shared, options.seeds),
        "calibration": lambda: _calibration(options.runs),
    }
    for name in options.parts:
        parts[name]()


if __name__ == "__main__":
    main()
