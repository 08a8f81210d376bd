"""Laplace fits against TMB, and whole commands. benchmark.py runs these."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timing import ROUNDS, report, require_agreement, seconds
from tmb import fit_with_tmb

import ssfilter as sf
from ssfilter.compiler.trace_cache import recent_traces
from ssfilter.fisheries.columns import columns
from ssfilter.fisheries.config.files import settings_for
from ssfilter.inference.setup import prepare


def tmb_input(stock: sf.fisheries.Stock, model: sf.fisheries.StockModel) -> dict[str, Any]:
    """The same data and the same starts, for a stock with one F state for each age."""
    settings, frame = settings_for(stock, stock.config), model.data
    start = sf.loglik(model, frame).parameters

    def by_age(kind: str) -> np.ndarray:
        return frame[columns(kind, settings.ages)].to_numpy().T

    def logs(*names: str) -> np.ndarray:
        return np.log(start[start.index.str.startswith(names)].to_numpy())

    names = [f"log_observed[{fleet.name},{age}]" for fleet in settings.fleets for age in settings.ages]
    observed = frame.reindex(columns=names).to_numpy().reshape(len(frame), -1, settings.ages.size)
    year, fleet, age = np.nonzero(~np.isnan(observed))
    scales = np.full(observed.shape, -1)
    scales[frame.index.get_indexer(settings.scaled_years), 0] = settings.catch_scales
    data = {
        "log_observed": observed[year, fleet, age],
        "year": year,
        "age": age,
        "fleet": fleet,
        "catchability_key": np.array([one.catchabilities for one in settings.fleets])[fleet, age],
        "observation_sd_key": np.array([one.sds for one in settings.fleets])[fleet, age],
        "scale_key": scales[year, fleet, age],
        "timing": [0, *(sum(survey.period) / 2 for survey in stock.surveys)],
        "f_sd_key": settings.fleets[0].fishing.sds,
        "number_sd_key": settings.number_sds,
        "fbar_weight": settings.fbar_ages / settings.fbar_ages.sum(),
        "mortality": by_age("natural_mortality"),
        "spawning_weight": by_age("maturity") * by_age("stock_weight"),
    }
    parameters = {
        "log_catchability": logs("catchability"),
        "log_f_sd": logs("f_sd"),
        "log_number_sd": logs("recruit_sd", "survival_sd"),
        "log_observation_sd": logs("observation_sd"),
        "atanh_correlation": np.arctanh(start["f_correlation"]),
        "log_scale": logs("catch_scale"),
        "log_n": by_age("rough_log_numbers"),
        "log_f": by_age("rough_log_f"),
    }
    return {"data": data, "start": parameters}


def _process(*words: object, **variables: str) -> tuple[float, str, float]:
    """The seconds, the output and the peak megabytes of a command of ours."""
    launcher = [sys.executable, Path(__file__).with_name("measured.py")]
    variables["PYTHONDONTWRITEBYTECODE"] = ""  # as after installing
    command = [*launcher, sys.executable, "-m", "ssfilter", *map(str, words)]
    return tuple(json.loads(subprocess.check_output(command, env=os.environ | variables)))


def _fit_times(model: sf.Model, data: pd.DataFrame, repeats: int) -> tuple[float, float]:
    """The seconds for a fit that records the model again, as TMB's does; and for one that need not."""

    def afresh() -> None:
        recent_traces.clear()
        sf.fit(model, data)

    return seconds(afresh, repeats), seconds(lambda: sf.fit(model, data), repeats)


def _report_fits(title: str, rounds: list[tuple[float, float, float]]) -> None:
    report(title, [(afresh, taken) for afresh, _, taken in rounds])
    report("  a second fit of the model", [(again, taken) for _, again, taken in rounds])


def cod(shared: Path, framework: str) -> None:
    stock = sf.fisheries.read_stock(files := shared / "stocks/north-sea-cod")
    model = sf.fisheries.StockModel(stock)
    fit, pairs, firsts = sf.fit(model, model.data), [], []
    job, ssb = tmb_input(stock, model) | {"framework": framework}, fit.derived["ssb"]
    with tempfile.TemporaryDirectory() as root:
        for turn in range(ROUNDS):
            # The first rounds each begin from the source, in a new folder.
            if is_new := turn < (3 if framework == "CppAD" else 1):
                folder = tempfile.mkdtemp(dir=root)
            peer = fit_with_tmb(folder, "stock.cpp", "stock.R", job)
            require_agreement("the log-likelihood", fit.loglik, peer["loglik"], 1e-4)
            require_agreement("the errors of log SSB", ssb["se"] / ssb["estimate"], peer["log_ssb_se"], 1e-4)
            pairs.append((*_fit_times(model, model.data, 5), peer["seconds"]))
            if is_new:
                own = json.loads(_process("fit", files, "--json", SSFILTER_CACHE_DIR=folder)[1])
                firsts.append((sum(own["seconds"].values()), peer["compiling"] + peer["seconds"]))
    _report_fits(f"Cod fit with standard errors, against TMB ({framework})", pairs)
    report(f"From the cod model's source to its first fit, against TMB ({framework})", firsts)


def series(shared: Path) -> None:
    def read(name: str) -> pd.DataFrame:
        return pd.read_csv(shared / f"series/{name}.csv")

    juveniles = sf.fisheries.JuvenileMortality(read("juvenile-panel"))
    cases = {  # in the order of the template's models
        "Nile": (sf.catalog.LocalLevel("volume"), sf.catalog.nile()),
        "Great tit": (sf.catalog.RickerPoisson("pop"), read("great-tit")),
        "Theta-logistic": (sf.catalog.ThetaLogistic("log_abundance"), read("theta-logistic")),
        "GBP/USD": (sf.catalog.StochasticVolatility("return"), read("gbp-usd")),
        "Juvenile panel": (juveniles, juveniles.data),
    }
    with tempfile.TemporaryDirectory() as folder:
        for number, (name, case) in enumerate(cases.items()):
            setup, fit, pairs = prepare(*case, None, None, to_estimate=True), sf.fit(*case), []
            problem, (step, column) = setup.problem, np.nonzero(setup.problem.seen)
            data = {"model": number, "first": problem.is_first.astype(float), "step": step, "column": column}
            data["y"] = problem.rows[:, problem.observed][step, column]
            job = {"data": data, "start": {"free": setup.parameters.point(), "x": problem.guess[:, 0]}}
            errors = next(iter(fit.states.values()))["se"]
            for _ in range(ROUNDS):
                peer = fit_with_tmb(folder, "series.cpp", "series.R", job)
                require_agreement("the log-likelihood", fit.loglik, peer["loglik"], 1e-4)
                require_agreement("the states' errors", errors / peer["state_se"], 1, 1e-2)
                pairs.append((*_fit_times(*case, 9), peer["seconds"]))
            _report_fits(f"{name} fit with standard errors, against TMB", pairs)


def commands(shared: Path) -> None:
    files = shared / "stocks/north-sea-cod"
    with tempfile.TemporaryDirectory() as folder:
        for turn in range(3):
            home = tempfile.mkdtemp(dir=folder)
            empty = {
                "HOME": home,
                "XDG_CACHE_HOME": home,
                "NUMBA_CACHE_DIR": home,
                "SSFILTER_CACHE_DIR": home,
            }
            taken, _, megabytes = _process("compare", "demo-stock", "--out", f"{folder}/first{turn}", **empty)
            print(
                f"The README's command, with nothing compiled: {taken:.1f} s, {megabytes:.0f} MB", flush=True
            )
        for title, words in {
            "--help": ["--help"],
            "compare demo-stock --out": ["compare", "demo-stock", "--out", f"{folder}/demo"],
            "fit on cod": ["fit", files],
            "compare on cod, with --out": ["compare", files, "--out", f"{folder}/out"],
            "report, of that": ["report", f"{folder}/out"],
        }.items():
            runs = sorted(_process(*words, **empty)[0] for _ in range(3 if "--out" in words else 5))
            print(
                f"ssfilter {title}: {runs[len(runs) // 2]:.2f} s ({runs[0]:.2f} to {runs[-1]:.2f})",
                flush=True,
            )
        print(f"The report has {Path(folder, 'out/report.html').stat().st_size / 1e6:.2f} MB")
