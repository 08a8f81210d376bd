"""Profile likelihoods, and the intervals that they give."""

import math
from dataclasses import dataclass

import pandas as pd
from scipy import special

from ssfilter import progress
from ssfilter.diagnostics.refit import check_level, searcher_near
from ssfilter.errors import EngineError, InputError
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitting import fitted
from ssfilter.results import text

_MOST_POINTS = 30
# How far the root of the deviance should move from one point to the next.
_STRIDE = 0.6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile:
    """`table` has the highest log-likelihood at each value of one parameter.

    An end of the interval is the parameter's limit where the profile never falls far enough, and NaN where
    it could not be found.
    """

    parameter: str
    estimate: float
    low: float
    high: float
    level: float
    table: pd.DataFrame
    warnings: list[str]

    def __repr__(self) -> str:
        estimate, low, high = (text.number(x, 5) for x in (self.estimate, self.low, self.high))
        head = f"{text.printable(self.parameter)} {estimate}, {100 * self.level:g}% interval {low} to {high}"
        pairs = zip(self.table.index, self.table.loglik, strict=True)
        rows = [[text.number(value, 5), text.loglik_text(loglik, None)] for value, loglik in pairs]
        return text.report(head, text.table([["value", "loglik"], *rows]), text.warning_lines(self.warnings))


class _Profiler:
    """Positions are on the parameter's working scale, and depths are roots of the deviance."""

    def __init__(self, fit: Fit, name: str) -> None:
        self.fit, self.name, self.origin = fit, name, fitted(fit, "a profile")
        self.parameters = self.origin.setup.parameters
        if len(located := self.parameters.locate(name)) > 1:
            raise InputError(
                f"{name} is a vector. Profile one element, such as {self.parameters.names[located[0]]}."
            )
        self.position = located[0]
        if not self.parameters.free[self.position]:
            raise InputError(f"{name} was fixed in this fit, so it has no profile.")
        self.k = int(self.parameters.free[: self.position].sum())
        self.centre = float(self.origin.maximum.visit.point[self.k])
        self.points = {self.centre: (fit.loglik, fit.loglik_se)}
        self.warnings: list[str] = []

    def value(self, at: float) -> float:
        point = self.origin.maximum.visit.point.copy()
        point[self.k] = at
        return float(self.parameters.natural(point)[0][self.position])

    def depth(self, at: float) -> float | None:
        try:
            found = searcher_near(self.origin, {self.name: self.value(at)}).maximum(self.fit.engine)
        except EngineError:
            return None
        if found.curvature is None:
            return None
        self.points[at] = found.visit.loglik, found.visit.evaluation.se
        return math.sqrt(2 * max(self.fit.loglik - found.visit.loglik, 0.0))

    def _crossing(self, inside: tuple[float, float], outside: tuple[float, float], aim: float) -> float:
        """The depth is nearly linear, so false position is quick. A sampler's noise would only mislead it."""
        for turn in range(8):
            at = inside[0] + (aim - inside[1]) * (outside[0] - inside[0]) / (outside[1] - inside[1])
            depth = None if self.fit.loglik_se is not None or turn == 7 else self.depth(at)
            if depth is None or abs(depth - aim) < 3e-4:
                break
            inside, outside = ((at, depth), outside) if depth < aim else (inside, (at, depth))
        return self.value(at)

    def end(self, sign: int, aim: float) -> float:
        curvature, is_bounded = self.origin.maximum.curvature, self.parameters.bounded[self.k]
        assert curvature is not None
        limit = float((self.parameters.low, self.parameters.high)[sign > 0][self.position])
        if curvature.limits[self.k] == sign:
            return limit
        longest = 2.0 if is_bounded else math.inf
        error = float(curvature.standard_errors()[self.k])
        step, last = min(_STRIDE * error if error > 0 else 1.0, longest), (self.centre, 0.0)
        failures, level, noise = 0, 0, 0.002 + 3 * (self.fit.loglik_se or 0.0)
        for _ in range(_MOST_POINTS):
            at = last[0] + sign * step
            depth = self.depth(at)
            if depth is None or (depth > last[1] + 2.5 * _STRIDE and failures < 4):
                failures, step = failures + 1, step / 3
                if failures > 5:
                    break
                continue
            if depth >= aim:
                return self._crossing(last, (at, depth), aim)
            is_level = (
                step >= min(longest, 1e3 * max(abs(self.centre), 1))
                and abs(depth**2 - last[1] ** 2) < 2 * noise
            )
            level = level + 1 if is_level and curvature.limits[self.k] == 0 else 0
            if level == 2:
                return limit
            step, last = min(step * min(_STRIDE / max(depth - last[1], 1e-9), 4), longest), (at, depth)
        self.warnings.append(
            f"The {'upper' if sign > 0 else 'lower'} end was not found: the profile could not be followed "
            f"beyond {self.value(last[0]):.4g}."
        )
        return math.nan


def profile(fit: Fit, parameter: str, *, level: float = 0.95) -> Profile:
    """Fit again, with the fit's own engine, at values of one parameter until both ends of its interval."""
    check_level(level)
    profiler, aim = _Profiler(fit, parameter), float(special.ndtri(0.5 + level / 2))
    with progress.task(f"Profiling {parameter}"):
        low, high = profiler.end(-1, aim), profiler.end(1, aim)
    values = pd.Index([profiler.value(at) for at in profiler.points], name=parameter)
    table = pd.DataFrame(
        list(profiler.points.values()), values, ["loglik", "loglik_se"], dtype=float
    ).sort_index()
    if (excess := table.loglik.max() - fit.loglik) > 0.01 + 5 * (fit.loglik_se or 0.0):
        profiler.warnings.append(
            f"The log-likelihood is {excess:.2f} higher at {table.loglik.idxmax():.4g}, so the fit is "
            "only a local "
            "maximum and this interval is too wide. Fit again from there."
        )
    estimate = profiler.value(profiler.centre)
    return Profile(
        parameter=parameter,
        estimate=estimate,
        low=low,
        high=high,
        level=level,
        table=table,
        warnings=profiler.warnings,
    )
