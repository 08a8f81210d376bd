"""Sets of parameter values that carry a fit's uncertainty into its forecasts and paths.

They are normal on the working scales. For a poorly known parameter on a log or logit scale, that gives values
which the data rule out, such as an sd that is a thousand times its estimate. So each such draw is checked by
the likelihood, and moved towards the estimates if that has fallen much further than a normal one would.
"""

import contextlib
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.trace import Trace
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation
from ssfilter.engines.registry import engine_entry
from ssfilter.errors import EngineError
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.optimise.maximum import Maximum
from ssfilter.optimise.objective import Objective
from ssfilter.results.coded_warnings import Code, CodedWarning

# The work, in nanoseconds, that a likelihood for every draw may take.
_WORK = 2e8
# With a standard error above this on its log or logit scale, a parameter is poorly known.
_POORLY_KNOWN = 0.5
# The log-likelihood may fall by this factor times what a normal one would, and by this much more.
_FALL_FACTOR, _FURTHER_FALL = 1.25, 1.0
_HALVINGS, _NOTABLE_SHARE = 6, 0.05
# With a standard error above this, draws that could not be checked get a warning.
_VERY_POORLY_KNOWN = 1.0


class ParameterDraws(NamedTuple):
    #: From the estimates on their working scales, with a row for each draw.
    deviations: np.ndarray
    warnings: list[CodedWarning]


class QuickLikelihood(NamedTuple):
    """A log-likelihood without Monte Carlo error, by which to check the draws."""

    objective: Objective
    near: Evaluation
    at_estimates: Evaluation

    @classmethod
    def first_of(
        cls,
        names: Iterable[str],
        problem: Problem,
        options: EngineOptions,
        parameters: ParameterSet,
        values: np.ndarray,
        near: Evaluation,
    ) -> "QuickLikelihood | None":
        """By the first of these engines that does not sample and works at the estimates, if any does."""
        for name in (x for x in names if not engine_entry(x).samples):
            with contextlib.suppress(EngineError):
                engine = make_engine(name, problem, replace(options, needs_only_last=True))
                objective = Objective(engine, parameters)
                return cls(objective, near, objective.at_values(values, near))
        return None

    @property
    def affordable(self) -> float:
        """How many evaluations fit in the work that is allowed."""
        return _WORK / max(self.at_estimates.work, 1.0)

    def fall(self, values: np.ndarray) -> float:
        """How far the log-likelihood at these values is below its maximum. Infinite if it has no value."""
        with contextlib.suppress(EngineError):
            if np.isfinite(values).all():
                return self.at_estimates.loglik - self.objective.at_values(values, self.near).loglik
        return math.inf


def engine_at_draws(trace: Trace, engine: str) -> str | None:
    """This engine, if it is to find the states again at each draw of the parameters; or else None.

    With None, the states at the estimates are shifted by the delta method. That spares a slow, exact engine
    many runs. But it would leave a count fractional, or a state at odds with its observation without error.
    """
    if trace.discrete.any():
        return engine if engine_entry(engine).is_exact else None
    if trace.across or trace.look_aheads:
        return None
    return engine if trace.without_density or not engine_entry(engine).is_exact else None


def balanced_normal(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Standard normal rows in opposite pairs, with exactly the right covariance if there are enough."""
    noise = rng.standard_normal((math.ceil(count / 2), size))
    if size and len(noise) > size:
        noise = np.linalg.solve(np.linalg.cholesky(noise.T @ noise / len(noise)), noise.T).T
    return np.vstack([noise, -noise])[:count]


def _poorly_known(parameters: ParameterSet, maximum: Maximum, se: float = _POORLY_KNOWN) -> np.ndarray:
    """For each coordinate, whether its normal draws may be absurd."""
    assert maximum.curvature is not None
    return parameters.bounded & (np.linalg.norm(maximum.curvature.root, axis=1) > se)


def _allowed_share(
    likelihood: QuickLikelihood,
    parameters: ParameterSet,
    point: np.ndarray,
    move: np.ndarray,
    most_fall: float,
) -> float:
    """Nearly the largest share of a move from this point that the likelihood allows, by bisection."""

    def is_allowed(share: float) -> bool:
        return likelihood.fall(parameters.natural(point + share * move)[0]) <= most_fall

    if is_allowed(1.0):
        return 1.0
    share = 0.0
    for step in 0.5 ** np.arange(1, _HALVINGS + 1):
        share += step * is_allowed(share + step)
    return share


def left_out_warnings(kept: int, drawn: int) -> list[CodedWarning]:
    """One if an engine could find no states at some of the draws."""
    share = 100 * (1 - kept / drawn)
    note = f"{share:.2g}% of the parameters' draws could not explain the data, and were left out."
    return [CodedWarning(Code.APPROXIMATION, note)] if kept < drawn else []


def _names(parameters: ParameterSet, chosen: np.ndarray) -> str:
    return ", ".join(parameters.free_names[k] for k in np.flatnonzero(chosen))


def draw_parameters(
    parameters: ParameterSet,
    maximum: Maximum,
    count: int,
    rng: np.random.Generator,
    likelihood: QuickLikelihood | None,
) -> ParameterDraws:
    """Draw `count` sets of parameters around the maximum. Without a `likelihood`, they are not checked."""
    assert maximum.curvature is not None
    root, is_poor = maximum.curvature.root, _poorly_known(parameters, maximum)
    noise = balanced_normal(rng, count, root.shape[1])
    if not (is_poor.any() and likelihood):
        is_poor = _poorly_known(parameters, maximum, _VERY_POORLY_KNOWN)
        note = (
            f"The data say little of {_names(parameters, is_poor)}, so some of the values that were drawn "
            "may be absurd, and the spread too wide. Compare with known_parameters=True."
        )
        return ParameterDraws(
            noise @ root.T, [CodedWarning(Code.APPROXIMATION, note)] if is_poor.any() else []
        )
    # Only the part that moves those parameters is shortened, so the others keep their spread given them.
    of_poor = noise @ np.linalg.pinv(root[is_poor]) @ root[is_poor]
    shares = np.ones(count)
    for k, (rest, part) in enumerate(zip(noise - of_poor, of_poor, strict=True)):
        most = _FALL_FACTOR * 0.5 * (noise[k] @ noise[k]) + _FURTHER_FALL
        shares[k] = _allowed_share(likelihood, parameters, maximum.point + root @ rest, root @ part, most)
    moved = np.mean(shares < 1)
    note = (
        f"The likelihood is far from normal in {_names(parameters, is_poor)}. So {moved:.0%} of the "
        "parameters' draws were moved in to values that the data allow, and their uncertainty is shown only "
        "roughly."
    )
    return ParameterDraws(
        (noise - (1 - shares[:, None]) * of_poor) @ root.T,
        [CodedWarning(Code.APPROXIMATION, note)] if moved > _NOTABLE_SHARE else [],
    )
