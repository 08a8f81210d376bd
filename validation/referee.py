"""How often the verdict is right, where a referee is easily wrong. Everything runs on one thread.

python validation/referee.py traps [FIRST END]     seeded traps with exact likelihoods; by default 200
python validation/referee.py cases [SEEDS]         ../shared/hard-cases, and cod with heavy tails
python validation/referee.py errors [SEEDS]        how often stated errors cover the truth
python validation/referee.py speed                 compare against one Laplace fit, on each stock
"""

import os

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

import json
import runpy
import statistics
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import ssfilter as sf

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
sys.path.append(str(ROOT / "tests"))
from traps import judge, trap  # noqa: E402


def timed_comparison(model, data, seed=0):
    start = time.process_time()
    comparison = sf.compare(model, data, seed=seed, threads=1)
    return comparison, time.process_time() - start


def traps(first=0, end=200):
    outcomes, seconds = Counter(), []
    for seed in range(first, end):
        case = trap(seed)
        comparison, spent = timed_comparison(case.model, case.data, seed)
        outcome, evidence = judge(case, comparison)
        outcomes[outcome] += 1
        seconds.append(spent)
        kinds = " ".join(scalar.kind for scalar in case.scalars)
        print(f"{seed}: {outcome}; {evidence}; {kinds}; {len(case.data)} rows; {spent:.0f} s", flush=True)
    print(f"{dict(outcomes)}; median {statistics.median(seconds):.0f} s, longest {max(seconds):.0f} s")


def hard_cases():
    """Each one's name, model, data and truth."""
    folder = SHARED / "hard-cases"
    models = runpy.run_path(str(folder / "models.py"))
    for file, truth in json.loads((folder / "expected.json").read_text()).items():
        yield file.removesuffix(".csv"), models[truth["model"]](), pd.read_csv(folder / file), truth


def stock(folder, config=None):
    config = config or (folder / "model.cfg" if (folder / "model.cfg").exists() else None)
    model = sf.fisheries.StockModel(sf.fisheries.read_stock(folder), config)
    return model, model.data


def over_seeds(name, model, data, seeds, value):
    """`value` takes a comparison, and gives the log-likelihood to report."""
    timed_comparison(model, data)  # to compile
    runs = [timed_comparison(model, data, seed) for seed in range(seeds)]
    values = [value(one) for one, _ in runs if one.referee]
    seconds = [spent for _, spent in runs]
    grades = Counter((engine, x.grade) for one, _ in runs for engine, x in one.verdicts.items())
    print(
        f"{name}: {min(values):.3f} to {max(values):.3f}; {dict(Counter(one.referee for one, _ in runs))}; "
        f"{dict(grades)}; {statistics.median(seconds):.1f} s, at most {max(seconds):.1f}",
        flush=True,
    )


def cases(seeds=20):
    for name, model, data, truth in hard_cases():
        if "maximum" in truth or "loglik_se" in truth:
            label = f"{name} ({truth.get('maximum', {}).get('loglik', 'no known maximum')})"
            over_seeds(label, model, data, seeds, lambda one: one.fits[one.referee].loglik)
    cod = SHARED / "stocks" / "north-sea-cod"
    heavy = stock(cod, cod / "expected" / "heavy-tails.cfg")
    over_seeds("heavy-tailed cod (-137.3)", *heavy, seeds, lambda one: one.cross.loc["laplace", one.referee])


def errors(seeds=200):
    known = [
        (name, model, data, truth["loglik_at_starts"])
        for name, model, data, truth in hard_cases()
        if name in ("mirrored", "outlier-pair", "regime", "mostly-zeros")
    ]
    known += [(f"trap {k}", (case := trap(k)).model, case.data, case.loglik()) for k in (5, 15)]
    for name, model, data, truth in known:
        runs = [sf.loglik(model, data, engine="bridge", seed=seed, threads=1) for seed in range(seeds)]
        z = np.array([(run.loglik - truth) / run.loglik_se for run in runs])
        print(
            f"{name}: {np.mean(abs(z) < 1.96):.1%} within 1.96 errors, {np.mean(abs(z) < 3):.1%} within 3; "
            f"mean error {np.mean([run.loglik - truth for run in runs]):+.3f}; "
            f"{sum(bool(run.warnings) for run in runs)} warned",
            flush=True,
        )


def speed():
    for folder in sorted((SHARED / "stocks").iterdir()):
        model, data = stock(folder)
        timed_comparison(model, data)
        fits, comparisons = [], []
        for seed in range(5):
            start = time.process_time()
            sf.fit(model, data, threads=1)
            fits.append(time.process_time() - start)
            comparisons.append(timed_comparison(model, data, seed))
        ratios = [spent / fit for (_, spent), fit in zip(comparisons, fits, strict=True)]
        grades = Counter((one.referee, one.verdicts["laplace"].grade) for one, _ in comparisons)
        print(
            f"{folder.name}: {statistics.median(x for _, x in comparisons):.1f} s, "
            f"{statistics.median(ratios):.0f} times the fit (at most {max(ratios):.0f}); {dict(grades)}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    {"traps": traps, "cases": cases, "errors": errors, "speed": speed}[sys.argv[1]](*map(int, sys.argv[2:]))
