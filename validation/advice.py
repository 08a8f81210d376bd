"""Reference points and advice: beside `sam`, their `risk`, the intervals' `coverage`, or their `speed`.

Takes one of those words, and the folder of reference data or ../shared. Everything runs on one thread.
"""

import os

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import ROUNDS, report, seconds

from ssfilter import fisheries
from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.msy.long_run import LongRun
from ssfilter.fisheries.msy.recruitment_curves import Curves
from ssfilter.fisheries.msy.settings import read_settings
from ssfilter.fisheries.simulation.scenario import Scenario

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from closed_loop import ClosedLoop
from official_references import BLUE_WHITING_OPTIONS, HERRING_EQUILIBRIUM, STOCKS, reference
from simulated_stocks import fit_of

# Their tables are whole in the last ten years, which the separate closed loop needs.
BLIMS = {
    **dict.fromkeys(
        ("blue-whiting", "saithe", "arctic-haddock", "north-sea-herring-components"), "breakpoint"
    ),
    "baltic-herring": "lowest",
}


def fitted(shared: Path, name: str) -> tuple:
    stock, config, fix, _ = reference(shared, name)
    return stock, fit_of(stock, config, fix=fix)


def sam(shared: Path) -> None:
    _, fit = fitted(shared, "blue-whiting")
    runs = [fisheries.advice(fit, seed=seed) for seed in range(20)]
    for is_end, title in ((False, "medians"), (True, "ends of intervals")):
        differences = [
            abs(run.options[column][name] / value - 1)
            for run in runs
            for name, row in BLUE_WHITING_OPTIONS.items()
            for column, value in row.items()
            if value and ("_" in column) == is_end
        ]
        print(f"Blue whiting, 20 seeds: {title} differ from SAM's by at most {max(differences):.2%}")
    catches = np.array([run.catch for run in runs])
    print(f"The advice is {catches.mean():,.0f}, with an sd of {catches.std(ddof=1) / catches.mean():.2%}.")
    _, fit = fitted(shared, "herring-ricker")
    found = fisheries.reference_points(fit, average_years="2010-2014", selection_years=2014, noise=False)
    worst = max(abs(found.equilibrium[name] / value - 1) for name, value in HERRING_EQUILIBRIUM.items())
    print(f"Herring: off by at most {worst:.1e}; simulated without noise, {found.simulated['fmsy']:.5f}")


def risk(shared: Path) -> None:
    for k, (name, blim) in enumerate(BLIMS.items()):
        stock, fit = fitted(shared, name)
        loop, rows = ClosedLoop(stock, fit, runs=10_000, seed=k), []
        for seed in range(10 * k, 10 * k + 10):
            points = fisheries.reference_points(fit, blim=blim, seed=seed).simulated
            found = (loop.run(points["fp05"], points["msy_btrigger"])[0] < points["blim"]).mean()
            ratio = np.median(loop.run(points["fmsy"])[1]) / points["msy"]
            rows.append({"fp05": points["fp05"], "risk": found, "ratio of MSY": ratio})
        print(name, pd.DataFrame(rows).agg(["mean", "min", "max"]).round(4), sep="\n", flush=True)


def true_points(selection: np.ndarray, form: str) -> dict[str, float]:
    """Of the simulator's default stock, by its closed form on a fine grid."""
    scenario, fbars = Scenario(), np.linspace(0, 2, 4001)[:, None]
    weight, maturity, mortality = map(scenario.by_age, ("weight", "maturity", "natural_mortality"))
    z = fbars * selection + mortality
    alive = np.exp(z - z.cumsum(axis=1))
    alive[:, -1] /= 1 - np.exp(-z[:, -1])
    ssb, catch = alive @ (weight * maturity), (alive * (1 - mortality / z) * (1 - np.exp(-z))) @ weight
    spr, h = ssb / ssb[0], scenario.steepness
    depletion = (4 * h * spr - (1 - h)) / (5 * h - 1)
    if form == "ricker":
        depletion = 1 + np.log(spr) / (1.25 * np.log(5 * h))
    recruits = scenario.recruits * depletion.clip(0) / spr
    top, b0 = (recruits * catch).argmax(), scenario.recruits * ssb[0]
    points = {"fmsy": fbars[top, 0], "msy": (recruits * catch)[top], "bmsy": b0 * depletion[top], "b0": b0}
    return points | {"fcrash": fbars[(recruits == 0).argmax(), 0]}


def coverage(shared: Path) -> None:
    for form in ("beverton-holt", "ricker"):
        rows = []
        for seed in range(100):
            stock = fisheries.simulate_stock(seed=seed, recruitment=form, f_sd=0.05)
            fit = fit_of(stock, {"numbers": {"recruitment": form}, "fbar_ages": [3, 5]})
            f = stock.truth.filter(like="f[").tail(10).sum().to_numpy()
            found = fisheries.reference_points(fit, recruit_years=1).equilibrium
            rows.append(
                {
                    name: np.nan
                    if np.isnan(low)
                    else float(low <= value and not found[f"{name}_high"] < value)
                    for name, value in true_points(f / f[2:5].mean(), form).items()
                    for low in [found[f"{name}_low"]]
                }
            )
        table = pd.DataFrame(rows)
        print(form, table.mean().round(2).to_dict(), "without an interval:", table.isna().sum().to_dict())


def speed(shared: Path) -> None:
    folder = shared / "official-stocks/blue-whiting"
    with tempfile.TemporaryDirectory() as out:
        for words in (["advice"], ["advice", "--out", out], ["advice", "--compare"], ["reference-points"]):
            command = [sys.executable, "-m", "ssfilter", *words, str(folder), "--threads", "1"]
            subprocess.run(command, capture_output=True, check=True)
            taken = seconds(lambda x=command: subprocess.run(x, capture_output=True, check=True), ROUNDS)
            print(f"ssfilter {' '.join(words[:2])}: {taken:.1f} s")
    for name in STOCKS:
        _, fit = fitted(shared, name)
        print(f"{name}: reference points in {seconds(lambda x=fit: fisheries.reference_points(x), 3):.1f} s")

    stock, fit = fitted(shared, "blue-whiting")
    loop, fitted_stock = ClosedLoop(stock, fit, runs=2000, seed=0), FittedStock(fit, "a benchmark")
    settings = read_settings(fitted_stock, {})
    form, slope, *others = np.ascontiguousarray(loop.curves)
    runs = LongRun(fitted_stock, Curves(form.astype(int), slope, *others), settings, np.random.default_rng(0))
    fbars = np.linspace(0.02, 0.5, 24)
    pairs = [
        (seconds(lambda: runs.at(fbars, 2e6)), seconds(lambda: [loop.run(fbar, 2e6) for fbar in fbars]))
        for _ in range(ROUNDS)
    ]
    report("24 values of F, beside NumPy", pairs)


if __name__ == "__main__":
    parts = {"sam": sam, "risk": risk, "coverage": coverage, "speed": speed}
    parts[sys.argv[1]](Path(sys.argv[2] if sys.argv[2:] else "../shared"))
