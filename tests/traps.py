"""Seeded models on which a referee is easily wrong, each with its exact likelihood.

A trap stacks a few scalar models, most of them with several modes, and mixes their states by a random matrix.
The engines then see states that are all coupled. But the likelihood is still the product of the scalar ones,
and `Trap.loglik` computes each of those on a fixed grid, without ssfilter.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import optimize, stats

import ssfilter as sf

GRID = np.linspace(-9, 9, 1201)


@dataclass
class Scalar:
    """x[0] ~ N(first_mean, first_sd); x[t] = step(x[t - 1]) + noise; y[t] = signal(x[t]) + error.

    The parameter `scale` multiplies the error. Where z is present, it is x with a standard normal error.
    """

    kind: str
    first_mean: float
    first_sd: float
    #: The state from which the data are simulated.
    start: float
    step_sd: float
    error_sd: float
    step: object = field(default=lambda x: x)
    signal: object = field(default=lambda x: x)
    #: "normal", "student" or "mixture".
    step_law: str = "normal"
    error_law: str = "normal"
    late_rows: int = 0


def density(law, value, sd):
    if law == "student":
        return stats.t.pdf(value, 3, scale=sd)
    normal = stats.norm.pdf(value, scale=sd)
    return 0.95 * normal + 0.05 * stats.norm.pdf(value, scale=10 * sd) if law == "mixture" else normal


def distribution(law, mean, sd):
    if law == "student":
        return sf.StudentT(mean, sd, 3)
    if law == "mixture":
        return sf.Mixture([sf.Normal(mean, sd), sf.Normal(mean, 10 * sd)], [0.95, 0.05])
    return sf.Normal(mean, sd)


def new_scalar(kind, rng):
    sign, u = rng.choice([-1.0, 1.0]), rng.uniform
    if kind == "drift":  # only the direction of the drift shows the sign, and the prior leans the other way
        drift = sign * u(0.01, 0.08)
        return Scalar(
            kind, -sign * 0.5, 2.0, sign * u(1.5, 2.5), 0.1, u(0.25, 0.5), lambda x: x + drift, np.square
        )
    if kind == "mirrored":
        return Scalar(kind, u(-0.5, 0.5), 2.0, sign * u(2, 4), u(0.05, 0.12), u(0.5, 1.5), signal=np.square)
    if kind == "lopsided":  # two modes of different widths
        tilt = sign * u(0.1, 0.4)
        return Scalar(
            kind, 0.1, 2.0, u(2, 3), 0.1, u(0.1, 0.3), signal=lambda x: np.sqrt(x * x + 0.2) + tilt * x
        )
    if kind == "crossing":  # the sign is lost whenever the state nears zero
        return Scalar(kind, 0.2, 1.0, sign, u(0.25, 0.4), u(0.15, 0.3), lambda x: 0.9 * x + 0.03, np.square)
    if kind == "late":  # the first rows all but rule out the mode that the last ones prove
        size = u(2, 3)
        rows = int(rng.integers(3, 8))
        return Scalar(
            kind, -sign * size, u(0.45, 0.9), sign * size, 0.1, 0.4, signal=np.square, late_rows=rows
        )
    if kind == "periodic":
        return Scalar(kind, u(-1, 1), 1.5, u(-1, 1), 0.06, u(0.08, 0.2), signal=lambda x: np.sin(1.5 * x))
    if kind == "wells":
        tilt = u(-0.02, 0.02)
        return Scalar(
            kind,
            0.3,
            1.0,
            sign,
            u(0.1, 0.2),
            u(0.2, 0.4),
            lambda x: 0.7 * x + 0.4 * np.tanh(2 * x) + tilt,
            np.square,
        )
    if kind == "outliers":
        return Scalar(kind, 0.0, 1.0, 0.0, 0.1, 0.1, step_law="student", error_law="student")
    if kind == "contaminated":
        return Scalar(kind, 0.0, 1.0, 0.0, 0.1, 0.1, step_law="mixture", error_law="mixture")
    if kind == "constant":  # a state without noise
        return Scalar(kind, sign * 0.7, 1.5, u(1, 2), 0.0, u(0.8, 1.5), signal=np.square)
    assert kind == "plain"
    return Scalar(kind, 0.0, 1.0, 0.0, u(0.1, 0.3), 0.3, lambda x: 0.8 * x, lambda x: np.exp(0.5 * x))


KINDS = (
    *("drift", "mirrored", "lopsided", "crossing", "late", "periodic", "wells"),
    *("outliers", "contaminated", "constant", "plain", "plain"),
)


def simulate(scalar, steps, rng):
    x = np.full(steps, scalar.start)
    for t in range(1, steps):
        x[t] = scalar.step(x[t - 1]) + scalar.step_sd * rng.normal()
    y = scalar.signal(x) + scalar.error_sd * rng.normal(size=steps)
    if scalar.error_law != "normal":  # outliers, or a jump and its return
        at = rng.integers(1, steps - 3)
        y[at : at + rng.integers(1, 4)] += rng.choice([-1, 1]) * rng.uniform(0.8, 2.5)
    z = np.where(np.arange(steps) >= steps - scalar.late_rows, x + rng.normal(size=steps), np.nan)
    return y, z


class Stack(sf.Model):
    """Its state is `mixing` times the scalar models' states."""

    scale = sf.Positive(1.0)

    def __init__(self, scalars, mixing):
        self.scalars, self.mixing, self.unmixing = scalars, mixing, np.linalg.inv(mixing)

    def _normal(self, means, sds):
        return sf.MultivariateNormal(
            self.mixing @ np.hstack(means), (self.mixing * np.square(sds)) @ self.mixing.T
        )

    def initial(self, row):
        return self._normal([one.first_mean for one in self.scalars], [one.first_sd for one in self.scalars])

    def transition(self, x, row):
        means = [one.step(own) for one, own in zip(self.scalars, self.unmixing @ x, strict=True)]
        sds = np.array([one.step_sd for one in self.scalars])
        if sds.all() and all(one.step_law == "normal" for one in self.scalars):
            return self._normal(means, sds)
        noises = [distribution(one.step_law, 0.0, one.step_sd) for one in self.scalars if one.step_sd]
        if not noises:
            return sf.Exact(self.mixing @ np.hstack(means))
        return sf.Transformed(
            noises, lambda noise: self.mixing @ np.hstack(means) + self.mixing[:, sds > 0] @ noise
        )

    def observation(self, x, row):
        observed = {}
        for k, (one, own) in enumerate(zip(self.scalars, self.unmixing @ x, strict=True)):
            observed[f"y{k}"] = distribution(one.error_law, one.signal(own), self.scale * one.error_sd)
            if one.late_rows:
                observed[f"z{k}"] = sf.Normal(own, 1.0)
        return observed


class Trap:
    def __init__(self, kinds, steps, rng, groups=1):
        self.scalars = [new_scalar(kind, rng) for kind in kinds]
        size = len(kinds)
        mixing = np.linalg.qr(rng.normal(size=(size, size)))[0]
        if rng.random() < 0.3:  # not a mere rotation
            mixing = (
                mixing
                @ np.diag(np.exp(rng.normal(size=size)))
                @ np.linalg.qr(rng.normal(size=(size, size)))[0]
            )
        self.model = Stack(self.scalars, mixing)
        self._frames = []
        for _ in range(groups):
            columns = {}
            for k, scalar in enumerate(self.scalars):
                columns[f"y{k}"], columns[f"z{k}"] = simulate(scalar, steps, rng)
            self._frames.append(pd.DataFrame(columns))
        self.data = pd.concat(self._frames, keys=range(groups), names=["site", "time"])
        if groups == 1:
            self.data = self._frames[0]
        spacing = GRID[1] - GRID[0]
        self._transitions = [
            spacing * density(one.step_law, GRID[:, None] - one.step(GRID), one.step_sd)
            if one.step_sd
            else None
            for one in self.scalars
        ]

    def loglik(self, scale=1.0):
        total = 0.0
        for frame in self._frames:
            for k, (one, transition) in enumerate(zip(self.scalars, self._transitions, strict=True)):
                y, z = (frame[f"{name}{k}"].to_numpy()[:, None] for name in "yz")
                weights = density(one.error_law, y - one.signal(GRID), scale * one.error_sd)
                weights *= np.nan_to_num(stats.norm.pdf(z - GRID), nan=1.0)
                mass = (GRID[1] - GRID[0]) * stats.norm.pdf(GRID, one.first_mean, one.first_sd)
                for t, weight in enumerate(weights):
                    mass = weight * (transition @ mass if t and one.step_sd else mass)
                    total += np.log(mass.sum())
                    mass /= mass.sum()
        return total

    def maximum(self):
        """The estimate of `scale`, its standard error, and the log-likelihood there."""
        best = optimize.minimize_scalar(
            lambda x: -self.loglik(np.exp(x)), bounds=(-1.2, 1.5), options={"xatol": 1e-4}
        )
        scale = np.exp(best.x)
        curvature = (
            -(self.loglik(scale * np.exp(0.02)) + self.loglik(scale * np.exp(-0.02)) + 2 * best.fun) / 0.02**2
        )
        return scale, scale / np.sqrt(curvature), -best.fun


def trap(seed, plain=0):
    """Two to six states and this many more `plain` ones, in 15 to 60 rows. One in eight is a panel."""
    rng = np.random.default_rng([2026, seed])
    kinds = rng.choice(KINDS, rng.integers(2, 7)).tolist() + ["plain"] * plain
    groups = 3 if rng.random() < 0.125 else 1
    return Trap(kinds, int(rng.integers(15, 25 if groups > 1 else 61)), rng, groups)


def judge(case, comparison):
    """Whether a comparison is "right", "ungraded" or "WRONG", and the evidence.

    It is wrong if the referee misses the true maximum, or if an engine agrees that should differ, or the
    reverse. Within a quarter of a limit, either grade is right.
    """
    scale, se, maximum = case.maximum()
    if comparison.referee is None:
        return "ungraded", comparison.verdicts["laplace"].reason
    referee, faults = comparison.fits[comparison.referee], []
    if referee.converged and abs(referee.loglik - maximum) > 0.15 + 3 * (referee.loglik_se or 0):
        faults.append("the referee")
    for name, verdict in comparison.verdicts.items():
        fit = comparison.fits[name]
        if verdict.grade in ("agrees", "differs"):
            with np.errstate(all="ignore"):
                error = fit.loglik - case.loglik(fit.estimates["scale"])
            in_limits = np.nanmax([abs(error), abs(fit.estimates["scale"] - scale) / (0.5 * se)])
            if in_limits > 1.25 if verdict.grade == "agrees" else in_limits < 0.75:
                faults.append(name)
    grade = comparison.verdicts["laplace"].grade
    evidence = f"{comparison.referee} is {referee.loglik - maximum:+.2f} off, and laplace {grade}"
    if faults:
        return "WRONG", f"{evidence}; wrong: {', '.join(faults)}"
    is_graded = referee.converged and grade != "ungraded"
    return ("right", evidence) if is_graded else ("ungraded", f"{evidence}; {referee.warnings[:1]}")
