"""Effective draws a second, against NumPyro's NUTS and the PMMH of `particles`.

Every figure is for the parameter with the fewest effective draws, and includes the warm-up.
"""

import statistics
import time
from pathlib import Path
from typing import Any

import numpy as np
from posteriors import ALBACORE_PRIORS, albacore, cod, volatility
from timing import peer, require_agreement

import ssfilter as sf
from ssfilter.bayes.convergence import ranked_mixing

_ROUNDS = 5


def _case(shared: Path, name: str) -> tuple[sf.Model, Any, dict[str, Any]]:
    """The model, its data, and the peers' job. They start at our posterior mode."""
    model, data = albacore(shared) if name == "albacore" else volatility(shared)
    fit = sf.fit(model, data)
    (path,) = (table["estimate"] for table in fit.states.values())
    start = {**fit.estimates, "x": path.tolist(), "noise": [0.0] * len(path)}
    job = {"model": name, "names": list(fit.estimates.index), "start": start}
    if name == "albacore":
        job |= {"data": [list(data["catch"]), list(np.exp(data["log_cpue"]))], "priors": ALBACORE_PRIORS}
    else:
        job["data"] = list(data[model.column])
    return model, data, job


def _against(
    title: str, model: sf.Model, data: Any, engine: str | None, other: str, job: dict[str, Any], rounds: int
) -> None:
    sf.posterior(model, data, engine=engine, threads=1)
    rates = []
    with peer(other, job) as run:
        for seed in range(1, rounds + 1):
            taken, flat = run(seed)
            theirs = np.reshape(flat, (job["chains"], -1, len(job["names"]))).transpose(2, 0, 1)
            begun = time.perf_counter()
            ours = sf.posterior(model, data, engine=engine, seed=seed, threads=1).parameters
            rate, effective = ours["ess"].min() / (time.perf_counter() - begun), ranked_mixing(theirs).ess
            errors = ours["sd"] * np.sqrt(1 / effective + 1 / ours["ess"])
            require_agreement(f"{title}, in errors", (theirs.mean(axis=(1, 2)) - ours["mean"]) / errors, 0, 5)
            rates.append((rate, effective.min() / taken))
    ratios = sorted(ours / theirs for ours, theirs in rates)
    our_rate, their_rate = map(statistics.median, zip(*rates, strict=True))
    print(
        f"{title}: {our_rate:.3g} effective draws a second against {their_rate:.3g}; "
        f"{statistics.median(ratios):.1f} times as many ({ratios[0]:.1f} to {ratios[-1]:.1f})",
        flush=True,
    )


def nuts(shared: Path, name: str, is_centred: bool) -> None:
    model, data, job = _case(shared, name)
    job |= {"centred": is_centred, "chains": 4, "warm_up": 500, "draws": 2000}
    title = f"{name}, NumPyro in the {'states' if is_centred else 'noises'}"
    _against(title, model, data, None, "numpyro", job, _ROUNDS)


def pmmh(shared: Path, name: str, engine: str | None) -> None:
    """The peer gets our tuned number of particles, and the posterior's covariance for its random walk."""
    model, data, job = _case(shared, name)
    known = sf.posterior(model, data, engine="particle")
    job |= {"particles": known.sampler["particles"], "cov": known.draws.cov().to_numpy().tolist()}
    job |= {"chains": 1, "draws": 10_000 if name == "albacore" else 2000}
    _against(
        f"{name}, {engine or 'default'} against particles' PMMH", model, data, engine, "particles", job, 3
    )


def stock(shared: Path) -> None:
    model, data = cod(shared)
    sf.posterior(model, data, draws=100, threads=1)
    for seed in range(10):
        begun = time.perf_counter()
        result = sf.posterior(model, data, seed=seed, threads=1)
        effective, taken = result.derived["ssb"]["ess"].iloc[-1], time.perf_counter() - begun
        print(f"North Sea cod: {effective:.0f} effective draws of the last SSB in {taken:.1f} s", flush=True)
