"""The classical methods. Takes any of: stocks, coverage."""

import runpy
import sys
import time
from pathlib import Path

import pandas as pd

import ssfilter as sf
from ssfilter.fisheries.classical.opinions import METHODS

ROOT = Path(__file__).resolve().parents[1]


def stocks() -> None:
    """Each with its defaults. The second run is timed, and its SSB is set against the stock model's."""
    for folder in sorted((ROOT.parent / "shared/stocks").iterdir()):
        model = sf.fisheries.StockModel(stock := sf.fisheries.read_stock(folder))
        ssb = sf.fit(model, model.data).derived["ssb"].estimate
        for name, method in METHODS.items():
            try:
                method(stock)
            except sf.InputError as refusal:
                print(f"{folder.name}, {name}: {refusal}")
                continue
            start, fit = time.perf_counter(), method(stock)
            ratio = (fit.derived["ssb"].estimate / ssb).dropna()
            print(
                f"{folder.name}, {name}: {'converged' if fit.converged else fit.warnings[0]} in "
                f"{time.perf_counter() - start:.2f} s; SSB {ratio.median():.2f} of the stock model's, and "
                f"{ratio.iloc[-1]:.2f} in the last year",
                flush=True,
            )


def coverage(seeds: int = 200) -> None:
    for formulation in "ab":
        assess, rows = runpy.run_path(str(ROOT / f"examples/adapt_{formulation}.py"))["assess"], []
        for fit, truth in map(assess, range(seeds)):
            last = {name: table.iloc[-1] for name, table in fit.derived.items()}
            covered = {name: x.low <= truth[name][x.name] <= x.high for name, x in last.items()}
            rows.append(covered | {"converged": fit.converged})
        print(
            f"Formulation {formulation.upper()}, last year, {seeds} seeds: "
            f"{pd.DataFrame(rows).mean().to_dict()}"
        )


if __name__ == "__main__":
    for check in (stocks, coverage):
        if check.__name__ in sys.argv[1:] or not sys.argv[1:]:
            check()
