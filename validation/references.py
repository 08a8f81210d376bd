"""How far our answers lie from the reference values. Takes the folder of reference data, or ../shared."""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.catalog.names import MODELS


def stocks(shared: Path) -> None:
    for file in sorted(shared.glob("stocks/*/expected/*.json")):
        folder, expected = file.parents[1], json.loads(file.read_text())
        if "ssb" not in expected:
            continue
        config = {"model": None, "default": "none"}.get(file.stem, file.with_suffix(".cfg"))
        try:
            model = sf.fisheries.StockModel(sf.fisheries.read_stock(folder), config)
        except sf.InputError as refusal:
            print(f"{folder.name}, {file.stem}: refused ({str(refusal).partition(': ')[2]})")
            continue
        fit = sf.fit(model, model.data)
        theirs = pd.DataFrame(expected["ssb"], index=expected["years"], dtype=float)
        worst = np.nanmax(abs(fit.derived["ssb"][theirs.columns] / theirs - 1))
        error = abs(fit.loglik - expected["loglik"])
        print(
            f"{folder.name}, {file.stem}: {fit.loglik:.6f}, off by {error:.0e}; "
            f"SSB and its interval off by {worst:.0e}"
        )


def series(shared: Path) -> None:
    for name, expected in json.loads((shared / "series/expected.json").read_text()).items():
        if expected["model"] not in MODELS or "laplace_maximum" not in expected:
            continue
        frame, point = pd.read_csv(shared / "series" / name), expected["laplace_maximum"]
        model = MODELS[expected["model"]](frame.columns[-1])
        fit = sf.fit(model, frame)
        guided = sf.loglik(model, frame, engine="guided", parameters=point["parameters"])
        print(
            f"{name}: laplace {fit.loglik:.6f} against {point['loglik']}; "
            f"guided {guided.loglik:.4f} +/- {guided.loglik_se:.4f} against {point['exact_loglik_here']}"
        )


def exact_values(shared: Path) -> None:
    """Each exact value in the reference file, by the grid and by each sampler."""
    for name, expected in json.loads((shared / "series/expected.json").read_text()).items():
        points = {key: x for key, x in expected.items() if isinstance(x, dict) and "parameters" in x}
        for key, point in points.items() if expected["model"] in MODELS else ():
            exact = point.get("exact_loglik_here", point.get("loglik"))
            frame = sf.catalog.nile() if name == "nile" else pd.read_csv(shared / "series" / name)
            model, cells = MODELS[expected["model"]](frame.columns[-1]), []
            for engine in ("grid", "particle", "guided", "bridge", "annealed"):
                try:
                    found = sf.loglik(model, frame, engine=engine, parameters=point["parameters"])
                except sf.EngineError:
                    cells.append(f"{engine} fails, and says why")
                    continue
                error = f" +/- {found.loglik_se:.3f}" if found.loglik_se else ""
                cells.append(
                    f"{engine} {found.loglik - exact:+.2g}{error}{' (warns)' * bool(found.warnings)}"
                )
            print(f"{name}, {key}, less the exact {exact}: {'; '.join(cells)}", flush=True)


def panel(shared: Path) -> None:
    model = sf.fisheries.JuvenileMortality(pd.read_csv(shared / "series/juvenile-panel.csv"))
    for engine in ("grid", "laplace"):
        print(
            f"The juvenile panel's maximum by {engine}: {sf.fit(model, model.data, engine=engine).loglik:.6f}"
        )


def cod_over_seeds(shared: Path, seeds: int = 20) -> None:
    model = sf.fisheries.StockModel(sf.fisheries.read_stock(shared / "stocks/north-sea-cod"))
    rows = []
    for seed in range(seeds):
        comparison = sf.compare(model, model.data, seed=seed)
        verdict = comparison.verdicts["laplace"]
        cells = (table.loc["laplace", "guided"] for table in (comparison.cross, comparison.cross_se))
        rows.append((*cells, verdict.largest_shift, verdict.grade == "agrees"))
    table = pd.DataFrame(rows, columns=["guided", "se", "largest_shift", "agrees"], dtype=float)
    print(f"Cod at the Laplace optimum, {seeds} seeds:\n{table.agg(['min', 'median', 'max']).round(3)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for check in (stocks, series, exact_values, panel, cod_over_seeds):
        check(Path(sys.argv[1] if sys.argv[1:] else "../shared"))
