"""Profile likelihoods, and the intervals that they give.

The deviance is twice the fall of the profile log-likelihood from its maximum. An interval ends where the root
of the deviance reaches a normal quantile.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ssfilter import progress, tolerances
from ssfilter.diagnostics.profile_subjects import subject_named
from ssfilter.errors import InputError, check_level
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.optimise.penalty import Quantity
from ssfilter.results import text
from ssfilter.results.coded_warnings import Code, CodedWarning

_MOST_POINTS, _MOST_FAILURES, _MOST_REFINEMENTS = 30, 5, 7
# How far the root of the deviance should move from one point to the next, and what is too far.
_STRIDE, _LONG_STRIDE = 0.6, 1.5
# A penalty must bring the parameter within this share of its distance from the estimate.
_NEAR = 0.01


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile:
    """A profile likelihood and its interval, as `ssfilter.profile` returns them.

    Attributes
    ----------
    parameter : str
        Its name.
    estimate : float
        Its maximum-likelihood estimate.
    low, high : float
        The ends of the interval. An end is the parameter's limit where the profile never falls far enough,
        and NaN where it could not be found.
    level : float
        The interval's confidence level.
    table : DataFrame
        For each value that was tried, the highest `loglik` over the other parameters, and its `loglik_se`.
    warnings : list of str
        Everything that limits the result, in sentences.
    """

    parameter: str
    estimate: float
    low: float
    high: float
    level: float
    table: pd.DataFrame
    warnings: list[CodedWarning]

    def __repr__(self) -> str:
        estimate, low, high = (text.number(x, 5) for x in (self.estimate, self.low, self.high))
        head = f"{text.printable(self.parameter)} {estimate}, {100 * self.level:g}% interval {low} to {high}"
        pairs = zip(self.table.index, self.table.loglik, strict=True)
        rows = [[text.number(value, 5), text.loglik_text(loglik, None)] for value, loglik in pairs]
        return text.report(head, text.table([["value", "loglik"], *rows]), text.warning_lines(self.warnings))


class _Point(NamedTuple):
    #: The parameter, on its working scale.
    at: float
    root_deviance: float


class _Profiler:
    """Follows one parameter's profile outwards from the estimate, and keeps each point that it computes."""

    def __init__(self, fitted: FittedModel, name: str) -> None:
        self.fitted, self.name = fitted, name
        self.alone, self.estimate, self.se, self.side, self.penalised = subject_named(fitted, name)
        self.logliks = {self.estimate: (fitted.maximised, fitted.loglik_se)}
        #: Every parameter's value at each point that a refit has reached.
        self.reached = {self.estimate: fitted.values}
        self.warnings: list[CodedWarning] = []

    def natural(self, at: float) -> float:
        return float(self.alone.natural(np.array([at]))[0][0])

    def _point(self, at: float, loglik: float, loglik_se: float | None) -> _Point:
        self.logliks[at] = loglik, loglik_se
        return _Point(at, self._root_deviance(loglik))

    def _root_deviance(self, loglik: float) -> float:
        return math.sqrt(2 * max(self.fitted.maximised - loglik, 0.0))

    def _with_penalty(self, at: float, quantity: Quantity) -> _Point | None:
        try:
            value, loglik = self.fitted.maximum_near(quantity, self.natural(at))
        except InputError:
            return None
        with np.errstate(all="ignore"):
            reached = float(replace(self.alone, values=np.array([value])).point()[0])
        is_near = abs(reached - at) < _NEAR * abs(at - self.estimate)
        return self._point(reached, loglik, None) if is_near else None

    def _converged(self, at: float, start: np.ndarray | None) -> FittedModel | None:
        try:
            refit = self.fitted.refit(start=start, fix={self.name: self.natural(at)})
        except InputError:  # no values of the others are valid beside it
            return None
        return refit if refit.converged else None

    def _refit(self, at: float) -> _Point | None:
        if self.penalised is not None:
            return self._with_penalty(at, self.penalised)
        refit, nearest = self._converged(at, None), min(self.reached, key=lambda x: abs(x - at))
        most = self._root_deviance(self.logliks[nearest][0]) + _LONG_STRIDE
        # After a sudden fall, the search may have gone to another maximum; or inside, from one at a limit.
        is_smooth = refit and self._root_deviance(refit.maximised) < most
        if self.fitted.loglik_se is None and (self.fitted.curvature.limits.any() or not is_smooth):
            both = filter(None, [refit, self._converged(at, self.reached[nearest])])
            refit = max(both, key=lambda one: one.maximised, default=None)
        if refit is None:
            return None
        self.reached[at] = refit.values
        return self._point(at, refit.maximised, refit.loglik_se)

    def _crossing(self, inside: _Point, outside: _Point, target: float) -> float:
        """Where the root of the deviance meets its target, by false position: it is nearly linear."""

        def interpolated() -> float:
            rise = outside.root_deviance - inside.root_deviance
            return inside.at + (target - inside.root_deviance) * (outside.at - inside.at) / rise

        if self.fitted.loglik_se is None:  # a sampler's noise would only mislead further steps
            for _ in range(_MOST_REFINEMENTS):
                point = self._refit(interpolated())
                if point is None or abs(point.root_deviance - target) < tolerances.PROFILE_END:
                    break
                if point.root_deviance < target:
                    inside = point
                else:
                    outside = point
            else:
                if outside.root_deviance > inside.root_deviance + _LONG_STRIDE:
                    note = (
                        f"The profile falls suddenly beyond {self.natural(inside.at):.4g}, where the search "
                        "may have lost the maximum. So the interval may be too short."
                    )
                    self.warnings.append(CodedWarning(Code.LOCAL_MAXIMUM, note, self.name))
        return self.natural(interpolated())

    def end(self, sign: int, target: float) -> float:
        """Where the root of the deviance is `target`: below the estimate for a `sign` of -1, or above."""
        limit = float((self.alone.high if sign > 0 else self.alone.low)[0])
        if self.side == sign:
            return limit
        longest = 2.0 if self.alone.bounded[0] else math.inf
        step = min(_STRIDE * self.se if self.se > 0 else 1.0, longest)
        noise = tolerances.PROFILE_LEVEL + 3 * (self.fitted.loglik_se or 0.0)
        last, failures, level_steps = _Point(self.estimate, 0.0), 0, 0
        for _ in range(_MOST_POINTS):
            point = self._refit(last.at + sign * step)
            if point is None or (point.root_deviance > last.root_deviance + _LONG_STRIDE and failures < 4):
                failures, step = failures + 1, step / 3
                if failures > _MOST_FAILURES:
                    break
                continue
            if point.root_deviance >= target:
                return self._crossing(last, point, target)
            is_long = step >= min(longest, 1e3 * max(abs(self.estimate), 1))
            is_level = is_long and abs(point.root_deviance**2 - last.root_deviance**2) < 2 * noise
            # A profile that starts at the other limit is level at first, and still has an end to find.
            level_steps = level_steps + 1 if is_level and self.side == 0 else 0
            if level_steps == 2:
                return limit
            growth = min(_STRIDE / max(point.root_deviance - last.root_deviance, 1e-9), 4)
            step, last = min(step * growth, longest), point
        note = (
            f"The {'upper' if sign > 0 else 'lower'} end was not found: the profile could not be followed "
            f"beyond {self.natural(last.at):.4g}."
        )
        self.warnings.append(CodedWarning(Code.INCOMPLETE, note, self.name))
        return math.nan


def profile(fit: Fit, parameter: str, *, level: float = 0.95) -> Profile:
    """Compute the profile likelihood of a parameter or a derived quantity, and its confidence interval.

    The model is fitted again, with the fit's own engine, at values that step outwards until they pass both
    ends of the interval.

    Parameters
    ----------
    fit : Fit
        A converged fit.
    parameter : str
        A free parameter, or one element of a vector, such as "sd[catch]". Or a derived quantity that
        depends on the parameters alone, such as "msy".
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    Profile
        The interval from `low` to `high`, and the `table` of log-likelihoods.

    Examples
    --------
    >>> import ssfilter as sf
    >>> fit = sf.fit(sf.catalog.LocalLevel("volume"), sf.catalog.nile())
    >>> result = sf.profile(fit, "level_sd")
    >>> round(result.low), round(result.high)
    (16, 77)
    """
    check_level(level)
    profiler = _Profiler(FittedModel.of(fit, "a profile"), parameter)
    target = float(special.ndtri(0.5 + level / 2))
    with progress.task(f"Profiling {parameter}"):
        low, high = profiler.end(-1, target), profiler.end(1, target)
    values = pd.Index([profiler.natural(at) for at in profiler.logliks], name=parameter)
    table = pd.DataFrame(list(profiler.logliks.values()), values, ["loglik", "loglik_se"], dtype=float)
    table, warnings = table.sort_index(), profiler.warnings
    excess = table.loglik.max() - profiler.fitted.maximised
    if excess > tolerances.SAME_MAXIMUM + 5 * (fit.loglik_se or 0.0):
        note = (
            f"The log-likelihood is {excess:.2f} higher at {table.loglik.idxmax():.4g}, so the fit is "
            "only a local maximum and this interval is too wide. Fit again from there."
        )
        warnings.append(CodedWarning(Code.LOCAL_MAXIMUM, note))
    if fit.priors:
        note = (
            "The model has priors, so this is the profile of the posterior density, and loglik includes them."
        )
        warnings.append(CodedWarning(Code.POSTERIOR_MODE, note))
    return Profile(
        parameter=parameter,
        estimate=profiler.natural(profiler.estimate),
        low=low,
        high=high,
        level=level,
        table=table,
        warnings=warnings,
    )
