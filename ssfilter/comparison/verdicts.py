"""Choosing a referee, and grading each engine against it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ssfilter.engines.protocol import Evaluation
from ssfilter.inference.fit_result import Fit
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import place_in

LARGEST_ERROR, LARGEST_SHIFT = 1.0, 0.5
# An unbiased estimate exceeds the truth by this much with a probability under e^-5 (Markov's inequality).
_IMPOSSIBLE_EXCESS = 5.0
_LARGEST_TOLERANCE = 0.05


@saved_as("Verdict")
@dataclass(frozen=True, kw_only=True)
class Verdict:
    """How one engine's fit stands against the referee's.

    `grade` is "agrees", "differs", "fails" or "ungraded". `loglik_error` is its log-likelihood less the
    referee's, at its own optimum. `largest_shift` is the furthest that a parameter or a derived quantity
    lies from the referee's estimate, in standard errors.
    """

    grade: str
    loglik_error: float | None = None
    largest_shift: float | None = None
    reason: str


def is_trusted(found: Evaluation | None) -> bool:
    """Whether an evaluation is exact, up to a small error that it has measured."""
    if found is not None and found.quadrature_error is not None:
        return found.quadrature_error < _LARGEST_TOLERANCE
    return found is not None and found.monte_carlo is not None and not found.monte_carlo.doubts


def _noise(*errors: float | None) -> float:
    return math.hypot(*(error or 0.0 for error in errors))


def exceeds(sampled: Evaluation, other: Evaluation) -> bool:
    """Whether a sampler's value is above the other by more than chance allows."""
    allowed = 0.3 + 4 * _noise(sampled.se, other.se) if is_trusted(sampled) else _IMPOSSIBLE_EXCESS
    return sampled.loglik - other.loglik > allowed


def refutation(found: Evaluation, others: Mapping[str, Evaluation]) -> str | None:
    """Why an engine that should be exact is wrong, if another finds more likelihood than chance allows."""
    for name, other in others.items():
        if (other.monte_carlo or is_trusted(other)) and exceeds(other, found):
            return (
                f"the engine {name} finds a log-likelihood {other.loglik - found.loglik:.1f} higher "
                "at the same values, so it misses likely states; they may have several modes"
            )
    return None


def _shifts(fit: Fit, referee: Fit, on_log_scale: Mapping[str, bool]) -> Iterator[tuple[float, float, str]]:
    """Each shift, its Monte Carlo error, and what shifted."""
    reference = referee.parameters
    errors = reference["se"].fillna(fit.parameters["se"])
    own, theirs = (
        table.get("monte_carlo_se", errors * 0).fillna(0.0) for table in (fit.parameters, reference)
    )
    noise = ((own**2 + theirs**2) ** 0.5 / errors).fillna(0.0)
    for name, shift in (abs(fit.estimates - referee.estimates) / errors).dropna().items():
        yield shift, noise[str(name)], str(name)
    for name, table in referee.derived.items():
        ours, exact, se = (x.to_numpy() for x in (fit.derived[name].estimate, table.estimate, table.se))
        with np.errstate(all="ignore"):
            shifts = abs(exact * np.log(ours / exact) if on_log_scale[name] else ours - exact) / se
        step = int(np.where(np.isfinite(shifts), shifts, -1).argmax())
        if np.isfinite(shifts[step]):
            place = f"{name} at {place_in(table.index, step)}"
            yield shifts[step], np.nan_to_num(noise.max()), place


def grade(fit: Fit, check: Evaluation | None, referee: Fit, on_log_scale: Mapping[str, bool]) -> Verdict:
    """Grade a converged fit. `check` is the referee's evaluation at that fit's optimum."""
    error = shift = None
    findings, differs = [], False
    if check is not None and is_trusted(check):
        error = fit.loglik - check.loglik
        differs = abs(error) > LARGEST_ERROR + 2 * _noise(check.se, fit.loglik_se)
        gap = f"is {abs(error):.2f} {'above' if error > 0 else 'below'}" if abs(error) > 0.005 else "equals"
        findings.append(f"Its log-likelihood {gap} the referee's at the same values.")
    else:
        findings.append("The referee cannot measure the likelihood at its estimates.")
    if referee.converged:
        shifts = list(_shifts(fit, referee, on_log_scale))
        shift, _, what = max(shifts, default=(0.0, 0.0, ""))
        beyond = len([size for size, noise, _ in shifts if size > LARGEST_SHIFT + 2 * noise])
        if beyond:
            others = f", and {beyond - 1} more by over {LARGEST_SHIFT}" * (beyond > 1)
            findings.append(f"It moves {what} by {shift:.2f} standard errors{others}.")
        elif what:
            findings.append(f"No estimate moves by more than {shift:.2f} standard errors ({what}).")
        differs |= bool(beyond)
    else:
        findings.append("The referee has no estimates to compare with.")
    measured = error is not None and shift is not None
    return Verdict(
        grade="differs" if differs else "agrees" if measured else "ungraded",
        loglik_error=error,
        largest_shift=None if shift is None else float(shift),
        reason=" ".join(findings),
    )
