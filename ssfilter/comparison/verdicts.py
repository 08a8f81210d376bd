"""Grading one engine's fit against the referee's."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssfilter.comparison.referee import is_trusted, joint_se
from ssfilter.engines.protocol import Evaluation
from ssfilter.inference.fit_result import Fit
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import place_in
from ssfilter.tolerances import LARGEST_LOGLIK_ERROR, LARGEST_SHIFT

#: From the best to the worst.
GRADES = ("agrees", "ungraded", "differs", "fails")
#: How the reason in the referee's own verdict begins.
REFEREE_REASON = "It is the referee: "


@saved_as("Verdict")
@dataclass(frozen=True, kw_only=True)
class Verdict:
    """How one engine's fit stands against the referee's, in `Comparison.verdicts`.

    Attributes
    ----------
    grade : {"agrees", "differs", "fails", "ungraded"}
        It differs if its log-likelihood is more than 1 from the referee's, or an estimate more than half a
        standard error, beyond Monte Carlo error. It fails if it did not converge, or if it should be exact
        and was shown to be wrong. It is ungraded if the referee could not measure both.
    loglik_error : float or None
        Its log-likelihood less the referee's, at its own estimates.
    largest_shift : float or None
        The furthest that a parameter or a derived quantity lies from the referee's estimate, in standard
        errors.
    reason : str
        The evidence, in sentences.
    """

    grade: str
    loglik_error: float | None = None
    largest_shift: float | None = None
    reason: str


class _Shift(NamedTuple):
    """The distance of one estimate from the referee's, in standard errors."""

    size: float
    monte_carlo_se: float
    quantity: str


def _shifts(fit: Fit, referee: Fit, on_log_scale: Mapping[str, bool]) -> Iterator[_Shift]:
    """One for each parameter, and one for each derived quantity at the time where it is largest."""
    errors = referee.parameters["se"].fillna(fit.parameters["se"])
    own_noise, referee_noise = (
        one.parameters.get("monte_carlo_se", errors * 0).fillna(0.0) for one in (fit, referee)
    )
    noise = ((own_noise**2 + referee_noise**2) ** 0.5 / errors).fillna(0.0)
    for name, size in (abs(fit.estimates - referee.estimates) / errors).dropna().items():
        yield _Shift(size, noise[str(name)], str(name))
    for name, table in referee.derived.items():
        own, exact, se = (x.to_numpy() for x in (fit.derived[name].estimate, table.estimate, table.se))
        with np.errstate(all="ignore"):
            sizes = abs(exact * np.log(own / exact) if on_log_scale[name] else own - exact) / se
        step = int(np.where(np.isfinite(sizes), sizes, -1).argmax())
        if np.isfinite(sizes[step]):
            yield _Shift(sizes[step], np.nan_to_num(noise.max()), f"{name} at {place_in(table.index, step)}")


class _Finding(NamedTuple):
    """One of a verdict's two measurements. Its `value` is None if it could not be made."""

    value: float | None
    differs: bool
    text: str


def _compare_loglik(fit: Fit, by_referee: Evaluation | None) -> _Finding:
    if by_referee is None or not is_trusted(by_referee):
        return _Finding(None, False, "The referee cannot measure the likelihood at its estimates.")
    error = fit.loglik - by_referee.loglik
    differs = abs(error) > LARGEST_LOGLIK_ERROR + 2 * joint_se(by_referee.se, fit.loglik_se)
    relation = "equals"
    if abs(error) > 0.005:  # it shows in two decimals
        relation = f"is {abs(error):.2f} {'above' if error > 0 else 'below'}"
    return _Finding(error, differs, f"Its log-likelihood {relation} the referee's at the same values.")


def _compare_estimates(fit: Fit, referee: Fit, on_log_scale: Mapping[str, bool]) -> _Finding:
    if not referee.converged:
        return _Finding(None, False, "The referee has no estimates to compare with.")
    shifts = list(_shifts(fit, referee, on_log_scale))
    if not shifts:
        return _Finding(0.0, False, "")
    size, _, quantity = max(shifts)
    too_far = [shift for shift in shifts if shift.size > LARGEST_SHIFT + 2 * shift.monte_carlo_se]
    if not too_far:
        text = f"No estimate moves by more than {size:.2f} standard errors ({quantity})."
        return _Finding(float(size), False, text)
    others = f", and {len(too_far) - 1} more by over {LARGEST_SHIFT}" if len(too_far) > 1 else ""
    return _Finding(float(size), True, f"It moves {quantity} by {size:.2f} standard errors{others}.")


def grade(fit: Fit, by_referee: Evaluation | None, referee: Fit, on_log_scale: Mapping[str, bool]) -> Verdict:
    """Grade a converged fit. `by_referee` is the referee's log-likelihood at that fit's estimates."""
    loglik, estimates = _compare_loglik(fit, by_referee), _compare_estimates(fit, referee, on_log_scale)
    if loglik.differs or estimates.differs:
        outcome = "differs"
    elif loglik.value is None or estimates.value is None:
        outcome = "ungraded"
    else:
        outcome = "agrees"
    reason = f"{loglik.text} {estimates.text}".rstrip()
    return Verdict(grade=outcome, loglik_error=loglik.value, largest_shift=estimates.value, reason=reason)
