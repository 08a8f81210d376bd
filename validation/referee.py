"""How often the verdict is right, where a referee is easily wrong. Everything runs on one thread.

python validation/referee.py traps [FIRST END [PLAIN]]   seeded traps, with PLAIN more states; by default 200
python validation/referee.py cases [SEEDS]               ../shared/hard-cases, and cod with heavy tails
python validation/referee.py real [SEEDS]                real data with boundaries, maxima or modes
python validation/referee.py alone [SEEDS]               whether guided and annealed are right, or warn
python validation/referee.py errors [SEEDS]              how often stated errors cover the truth
python validation/referee.py speed [RELEASE]             compare against a Laplace fit by that checkout
"""

import os

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

import json
import runpy
import statistics
import subprocess
import sys
import time
import timeit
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


def traps(first=0, end=200, plain=0):
    outcomes, seconds = Counter(), []
    for seed in range(first, end):
        case = trap(seed, plain)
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


class Seal(sf.Model):
    """An integrated random walk at irregular times, with Student errors by the fix's quality."""

    diffusion = sf.Positive(5.0)
    scale = sf.Positive([1.0, 3.0, 10.0], labels=["good", "fair", "poor"])

    def initial(self, row):
        return [sf.Diffuse(row.east), sf.Diffuse(row.north), sf.Normal([0.0, 0.0], 100.0)]

    def transition(self, x, row):
        position, both, velocity = (row.days**power / power for power in (3, 2, 1))
        cov = position * np.diag([1, 1, 0, 0]) + velocity * np.diag([0, 0, 1, 1])
        cov = cov + both * (np.eye(4, k=2) + np.eye(4, k=-2))
        return sf.MultivariateNormal(np.hstack([x[:2] + row.days * x[2:], x[2:]]), self.diffusion**2 * cov)

    def observation(self, x, row):
        return {("east", "north"): sf.StudentT(x[:2], self.scale @ row[["good", "fair", "poor"]], 4)}


def seal():
    track = pd.read_csv(SHARED / "series" / "elephant-seal.csv", dtype={"quality": str}, parse_dates=["date"])
    classes = {"good": ["3", "2", "1"], "fair": ["0", "A"], "poor": ["B"]}
    return Seal(), track[["east", "north"]].assign(
        days=(track.date.diff() / pd.Timedelta(days=1)).fillna(1.0),
        **{name: track.quality.isin(codes).astype(float) for name, codes in classes.items()},
    )


def real(seeds=10):
    for name, (model, data) in {
        "Norwegian herring": stock(SHARED / "stocks" / "norwegian-herring"),
        "Atlantic herring": stock(SHARED / "hard-cases" / "atlantic-herring"),
        "elephant seal": seal(),
    }.items():
        over_seeds(f"{name}, by laplace", model, data, seeds, lambda one: one.fits["laplace"].loglik)


def alone(seeds=3):
    cod = SHARED / "stocks" / "north-sea-cod"
    heavy = stock(cod, cod / "expected" / "heavy-tails.cfg")
    known = [
        (name, model, data, None, truth["loglik_at_starts"])
        for name, model, data, truth in hard_cases()
        if isinstance(truth.get("loglik_at_starts"), float)
    ]
    for name, model, data, values, truth in [*known, ("cod", *heavy, sf.fit(*heavy).estimates, -137.3)]:
        for engine in ("guided", "annealed"):
            runs = [
                sf.loglik(model, data, engine=engine, parameters=values, seed=k, threads=1)
                for k in range(seeds)
            ]
            off = [f"{run.loglik - truth:+.2f}{' warns' if run.warnings else ''}" for run in runs]
            print(f"{name}, {engine}: {', '.join(off)}", flush=True)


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


def fit_seconds(name):
    """Print the median time of a compiled Laplace fit. `speed` runs this with the release on the path."""
    model, data = stock(SHARED / "stocks" / name)
    times = timeit.repeat(lambda: sf.fit(model, data, threads=1), number=1, repeat=8, timer=time.process_time)
    print(statistics.median(times[1:]))


def speed(release=ROOT):
    for folder in sorted((SHARED / "stocks").iterdir()):
        model, data = stock(folder)
        timed_comparison(model, data)
        command = [sys.executable, __file__, "fit_seconds", folder.name]
        fit = float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(release)}))
        runs = [timed_comparison(model, data, seed) for seed in range(9)]
        ratios = [spent / fit for _, spent in runs]
        grades = Counter((one.referee, one.verdicts["laplace"].grade) for one, _ in runs)
        print(
            f"{folder.name}: {statistics.median(ratios):.0f} times the fit's {fit:.3f} s, "
            f"at most {max(ratios):.0f}; {dict(grades)}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    parts = {part.__name__: part for part in (traps, cases, real, alone, errors, speed, fit_seconds)}
    parts[sys.argv[1]](*(int(x) if x.isdigit() else x for x in sys.argv[2:]))
