"""Effort, biomass indices and lagged recruits: against TMB, and against the truth. Takes tmb or truth."""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tmb import fit_with_tmb

import ssfilter as sf

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from simulated_stocks import TRAWL_CATCHABILITY, TRUTH, simulated_stock

CASES = [(0, "ricker"), (1, "beverton-holt"), (2, "ricker"), (3, "beverton-holt")]
# For the catch, the survey, the fleet with effort, and the three indices of biomass.
CATCHABILITY_KEYS = [[-1] * 5, [0, 1, 2, 3, 3], [-1, 4, 4, 4, 4], [5] * 5, [6] * 5, [7] * 5]


def tmb_input(stock: sf.fisheries.Stock, lag: int, recruitment: str) -> dict[str, Any]:
    """From the stock's own tables, and with starts of its own."""
    trawl, years = stock.surveys[1], stock.catch.index
    tables = [stock.catch, *(survey.index for survey in stock.surveys)]
    tables[2] = trawl.index.mul(trawl.effort, axis=0)
    long = pd.concat(dict(enumerate(table.stack() for table in tables)), names=["fleet"]).reset_index(
        name="x"
    )
    data = {
        "log_observed": np.log(long.x.to_numpy()),
        "year": (long.year - years[0]).to_numpy(),
        "age": (long.age - lag).clip(lower=0).to_numpy(),
        "fleet": long.fleet.to_numpy(),
        "kind": list(range(6)),
        "timing": [0.5] * 6,
        "effort": np.tile(trawl.effort, (6, 1)),
        "catchability_key": CATCHABILITY_KEYS,
        "mortality": stock.natural_mortality.to_numpy(),
        **{name: getattr(stock, name).to_numpy() for name in ("maturity", "stock_weight", "catch_weight")},
        "before_spawning": 0.3,
        "lag": lag,
        "is_ricker": int(recruitment == "ricker"),
    }
    start = dict.fromkeys(("log_f_sd", "log_recruit_sd", "log_survival_sd"), -1.5) | {
        "log_catchability": np.log([0.02] * 4 + [0.001, 1, 1, 1]),
        "log_observation_sd": [-1.0] * 6,
        "atanh_correlation": 0.5,
        "log_per_spawner": 1.0,
        "log_density": -9.0,
        "log_n": np.log(6 * stock.catch.to_numpy()),
        "log_f": np.full((len(years), 4), -1.5),
    }
    return {"data": data, "start": start, "framework": "CppAD"}


def tmb() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for lag, recruitment in CASES:
            stock, config = simulated_stock(0, lag, recruitment)
            peer = fit_with_tmb(folder, "fleets.cpp", "stock.R", tmb_input(stock, lag, recruitment))
            model = sf.fisheries.StockModel(stock, config)
            fit = sf.fit(model, model.data)
            ssb = fit.derived["ssb"]
            print(
                f"First age {lag}, {recruitment}: {fit.loglik:.6f} against TMB's {peer['loglik']:.6f}; "
                f"log SSB off by {abs(np.log(ssb.estimate) - peer['log_ssb']).max():.0e}, "
                f"and its error by {abs(ssb.se / ssb.estimate - peer['log_ssb_se']).max():.0e}. "
                f"TMB's last log SSB is {peer['log_ssb'][-1]:.6f}, "
                f"with the error {peer['log_ssb_se'][-1]:.6f}",
                flush=True,
            )


def truth(seeds: int = 100) -> None:
    for lag, recruitment in CASES:
        true = pd.Series(TRUTH | {f"catchability[trawl,{lag + 1}]": TRAWL_CATCHABILITY})
        scores, covered, failed = [], [], 0
        for seed in range(seeds):
            stock, config = simulated_stock(seed, lag, recruitment)
            model = sf.fisheries.StockModel(stock, config)
            fit = sf.fit(model, model.data)
            table, failed = fit.parameters.loc[true.index], failed + (not fit.converged)
            scores.append(table.estimate / true)
            own = {name: stock.truth[name].between(t.low, t.high).mean() for name, t in fit.derived.items()}
            covered.append(dict(true.between(table.low, table.high)) | own)  # no interval counts as a miss
        found = {"median over truth": pd.DataFrame(scores).median(), "covered": pd.DataFrame(covered).mean()}
        print(f"First age {lag}, {recruitment}: {failed} of {seeds} failed\n{pd.DataFrame(found).round(3)}")


if __name__ == "__main__":
    for check in (tmb, truth):
        if check.__name__ in sys.argv[1:] or not sys.argv[1:]:
            check()
