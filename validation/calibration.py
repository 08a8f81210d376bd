"""Do stated errors cover the truth as they claim? Takes any of: samplers, fits, panel, populations."""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.catalog.names import MODELS

SERIES = Path(__file__).resolve().parents[2] / "shared/series"
SEEDS = 200
TRUTH = {
    "initial_mean": 5, "initial_sd": 1, "mortality": 0.3, "density": 0.004,
    "process_sd": 0.2, "observation_sd": 0.3, "log_catchability[autumn]": -0.7,
}  # fmt: skip


def reference(name: str) -> tuple[sf.Model, pd.DataFrame, dict]:
    expected, frame = json.loads((SERIES / "expected.json").read_text())[name], pd.read_csv(SERIES / name)
    return MODELS[expected["model"]](frame.columns[-1]), frame, expected


def samplers() -> None:
    print(f"Share of {SEEDS} seeds within two standard errors of the exact log-likelihood (default settings)")
    for name in ("great-tit.csv", "theta-logistic.csv", "gbp-usd.csv"):
        model, frame, expected = reference(name)
        point, cells = expected["laplace_maximum"], []
        for engine in ("particle", "guided", "annealed"):
            runs = [
                sf.loglik(model, frame, engine=engine, parameters=point["parameters"], seed=s)
                for s in range(SEEDS)
            ]
            errors = np.array([(run.loglik - point["exact_loglik_here"]) / run.loglik_se for run in runs])
            cells.append(
                f"{engine} {(abs(errors) < 2).mean():.3f} (se "
                f"{np.median([run.loglik_se for run in runs]):.4f})"
            )
        print(f"  {name}: {'; '.join(cells)}", flush=True)


def fits(seeds: int = 40) -> None:
    model, frame, _ = reference("great-tit.csv")
    exact = sf.fit(model, frame, engine="grid").parameters
    for engine in ("particle", "guided", "annealed"):
        tables = [sf.fit(model, frame, engine=engine, seed=seed).parameters for seed in range(seeds)]
        errors, stated = (np.array([t[key] for t in tables]) for key in ("estimate", "monte_carlo_se"))
        errors = abs(errors - exact.estimate.to_numpy())
        print(
            f"{engine}, {seeds} fits of the great tit counts: {(errors < 2 * stated).mean():.2f} of "
            "estimates within "
            "two Monte Carlo errors of the exact; the worst is "
            f"{(errors / exact.se.to_numpy()).max():.3f} se off",
            flush=True,
        )


def recover(populations: int, cohorts: int, seeds: int, **options: str) -> None:
    levels = [range(populations), range(cohorts), range(4), ["spring", "autumn"]]
    design = pd.MultiIndex.from_product(levels, names=["population", "cohort", "age", "survey"]).to_frame(
        index=False
    )
    model = sf.fisheries.JuvenileMortality(design.assign(index=1.0), **options)
    truth, covered, own, failed = (
        pd.Series(TRUTH | ({"density_population_sd": 0.5} if options else {})),
        [],
        [],
        0,
    )
    for seed in range(seeds):
        drawn = sf.simulate(model, model.data, parameters=truth, seed=seed)
        fit = sf.fit(model, drawn.data)
        table, failed = fit.parameters.loc[truth.index], failed + (not fit.converged)
        covered.append(truth.between(table.low, table.high))  # a missing interval counts as a miss
        for table in fit.populations.values():
            own.append(drawn.derived.density.groupby(level=0).first().between(table.low, table.high).mean())
    print(f"{populations} population(s) of {cohorts} cohorts, {seeds} simulations, {failed} not converged")
    print(
        pd.DataFrame(covered).mean().round(3).to_string(),
        *[f"\neach population's own {np.mean(own or 0):.3f}"] * bool(own),
    )


def panel() -> None:
    recover(1, 40, 1000)


def populations() -> None:
    recover(12, 20, SEEDS, varying="density")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for check in (samplers, fits, panel, populations):
        if check.__name__ in sys.argv[1:] or not sys.argv[1:]:
            check()
