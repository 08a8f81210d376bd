"""Counts and regimes over many seeds: the figures in docs/validation.md."""

import os

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

import argparse
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import ssfilter as sf

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from discrete_models import BirthDeath, Chain, Flu, Regimes


def flu(shared: Path) -> None:
    data = pd.read_csv(shared / "series/school-flu.csv")
    precise = sf.loglik(Flu(), data, particles=200_000, replicates=40)
    print(f"At the start: {precise.loglik:.3f} +/- {precise.loglik_se:.3f}")
    sf.compare(Flu(), data)
    rows, grades = [], Counter[str]()
    for seed in range(20):
        start = time.perf_counter()
        fit = sf.fit(Flu(), data, seed=seed, threads=1)
        between = time.perf_counter()
        comparison = sf.compare(Flu(), data, seed=seed, threads=1)
        ends = {"fit s": between - start, "compare s": time.perf_counter() - between}
        table = fit.parameters
        of_fit = {"loglik": fit.loglik, "at limit": table["at_limit"].sum(), **fit.estimates}
        errors = {
            f"{name} {kind}": table[kind][name]
            for kind in ("se", "monte_carlo_se")
            for name in table.index[:2]
        }
        rows.append(ends | {"both s": sum(ends.values())} | of_fit | errors)
        grades.update(f"{name} {verdict.grade}" for name, verdict in comparison.verdicts.items())
    print(pd.DataFrame(rows).describe().T.round(4).to_string(), dict(grades), sep="\n")


def unbiased(shared: Path) -> None:
    """With 30 particles the log of an estimate is too low, and only the likelihood itself is unbiased."""
    warnings.simplefilter("ignore", UserWarning)  # so few particles doubt themselves
    scores = []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        model = [Chain(4, seed), BirthDeath(), Regimes()][seed % 3]
        design = pd.DataFrame({"time": np.cumsum(rng.choice([0.5, 1, 2], 6))}) if seed % 3 == 1 else 6
        names = sf.simulate(model, design, seed=0).parameters.index
        values = dict(zip(names, rng.uniform(0.2, 0.9, 4), strict=True)) if seed % 3 else None
        data = sf.simulate(model, design, parameters=values, seed=seed).data
        exact = sf.loglik(model, data, engine="grid", parameters=values).loglik
        found = sf.loglik(
            model, data, engine="particle", parameters=values, particles=30, replicates=1000, seed=seed
        )
        scores.append((found.loglik - exact) / found.loglik_se)
    inside = np.mean(np.abs(scores) < 1.96)
    print(
        f"In standard errors: mean {np.mean(scores):.3f}, sd {np.std(scores):.3f}; {inside:.1%} within 1.96"
    )


def fits(shared: Path) -> None:
    """Particle fits against the grid's exact ones."""
    rows = []
    for seed in range(24):
        model, fix = [(Regimes(), None), (BirthDeath(), {"birth": 0.4, "death": 0.3})][seed % 2]
        data = sf.simulate(model, 80, seed=seed).data
        exact, sampled = (
            sf.fit(model, data, fix=fix, engine=name, seed=seed) for name in ("grid", "particle")
        )
        if not sampled.converged or (exact.parameters["at_limit"] != sampled.parameters["at_limit"]).any():
            print(f"Seed {seed}: {sampled.warnings}, against {exact.warnings}")
            continue
        shift = sampled.estimates - exact.estimates
        columns = {
            "shift in se": shift / exact.parameters["se"],
            "in own error": shift / sampled.parameters["monte_carlo_se"],
        }
        rows.append(
            pd.DataFrame(columns | {"se ratio": sampled.parameters["se"] / exact.parameters["se"]}).dropna()
        )
    table = pd.concat(rows)
    print(table.describe([0.05, 0.95]).round(3))
    print(f"Within two Monte Carlo errors: {(abs(table['in own error']) < 2).mean():.2f}")


def main() -> None:
    parts = {function.__name__: function for function in (flu, unbiased, fits)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--shared", type=Path, default=Path("../shared"), help="the reference data")
    options = parser.parse_args()
    parts[options.part](options.shared)


if __name__ == "__main__":
    main()
