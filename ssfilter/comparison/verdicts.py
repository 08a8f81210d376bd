"""Grading one engine's fit against the referee's."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ssfilter.comparison.referee import joint_se
from ssfilter.engines.protocol import Evaluation
from ssfilter.inference.fit_result import Fit
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import place_in
from ssfilter.tolerances import (
    LARGEST_CURVATURE_SHIFT,
    LARGEST_LOGLIK_ERROR,
    LARGEST_SHIFT,
    LEAST_PATH_NOISE,
    NEGLIGIBLE_GRADE_ERROR,
    NEGLIGIBLE_PATH_ERROR,
)

#: From the best to the worst.
GRADES = ("agrees", "ungraded", "differs", "fails")
#: How the reason in the referee's own verdict begins.
REFEREE_REASON = "It is the referee: "
_MOST_PERCENTAGES = 4


@saved_as("Verdict")
@dataclass(frozen=True, kw_only=True)
class Verdict:
    """How one engine's fit stands against the referee's, in `Comparison.verdicts`.

    Attributes
    ----------
    grade : {"agrees", "differs", "fails", "ungraded"}
        It agrees if its log-likelihood is within 1 of the referee's, and every estimate within half a
        standard error. It differs if either is beyond that by more than Monte Carlo error. It fails if it
        did not converge, or if it should be exact and was shown to be wrong. Otherwise it is ungraded.
    loglik_error : float or None
        Its log-likelihood less the referee's, at its own estimates.
    largest_shift : float or None
        The furthest that a parameter or a derived quantity lies from the referee's estimate, in standard
        errors.
    reason : str
        The evidence, in sentences.
    last_row_shifts : dict of str to float
        For each derived quantity on the log scale, how far its estimate in the last row lies above the
        referee's, in per cent. For a stock they are the last year's ssb, fbar and recruits.
    """

    grade: str
    loglik_error: float | None = None
    largest_shift: float | None = None
    reason: str
    last_row_shifts: dict[str, float] = field(default_factory=dict)


class Grading(NamedTuple):
    verdict: Verdict
    #: False if less Monte Carlo error might well change the grade.
    is_clear: bool = True
    #: The same, for the error of the log-likelihoods alone.
    is_loglik_clear: bool = True


class Reference(NamedTuple):
    """The referee's side of a comparison."""

    fit: Fit
    #: Whether each derived quantity is estimated on the log scale.
    on_log_scale: Mapping[str, bool]
    #: Each derived quantity at the referee's mean states, by row. Its estimate may be a mean over the states.
    at_mean_states: Mapping[str, np.ndarray]


class _Distance(NamedTuple):
    """How far one of an engine's results lies from the referee's."""

    size: float
    limit: float
    monte_carlo_se: float
    #: The Monte Carlo error below which a distance that is within two of them of its limit is let pass.
    negligible_se: float
    quantity: str = ""

    @property
    def grade(self) -> str:
        if self.size > self.limit + 2 * self.monte_carlo_se:
            return "differs"
        return (
            "agrees" if self.size <= self.limit or self.monte_carlo_se <= self.negligible_se else "ungraded"
        )

    @property
    def is_clear(self) -> bool:
        """Whether less Monte Carlo error would be unlikely to change an "agrees"."""
        return self.size <= self.limit - self.monte_carlo_se or self.monte_carlo_se <= self.negligible_se


def _shifts(fit: Fit, reference: Reference) -> Iterator[_Distance]:
    """In standard errors: one for each parameter, and for each derived quantity at its worst row."""
    referee = reference.fit
    errors = referee.parameters["se"].fillna(fit.parameters["se"])
    own_noise, referee_noise = (
        one.parameters.get("monte_carlo_se", errors * 0).fillna(0.0) for one in (fit, referee)
    )
    noise = ((own_noise**2 + referee_noise**2) ** 0.5 / errors).fillna(0.0)
    for name, size in (abs(fit.estimates - referee.estimates) / errors).dropna().items():
        yield _Distance(size, LARGEST_SHIFT, noise[str(name)], NEGLIGIBLE_GRADE_ERROR, str(name))
    is_sampled = fit.loglik_se is not None or referee.loglik_se is not None
    path_noise = max(np.nan_to_num(noise.max()), LEAST_PATH_NOISE if is_sampled else 0.0)
    for name, table in referee.derived.items():
        exact, se = table["estimate"].to_numpy(), table["se"].to_numpy()
        values = np.array([fit.derived[name]["estimate"], reference.at_mean_states[name]])
        with np.errstate(all="ignore"):
            sizes, gaps = (
                exact * np.log(values / exact) if reference.on_log_scale[name] else values - exact
            ) / se
            # A value at one path lies a little off any mean, on a known side, even where the engine is right.
            limits = LARGEST_SHIFT + np.nan_to_num(np.sign(sizes) * gaps).clip(0, LARGEST_CURVATURE_SHIFT)
        is_measured = np.isfinite(sizes) & (se > 1e-12 * abs(exact))
        for excess in (abs(sizes), abs(sizes) - limits) if is_measured.any() else ():
            step = int(np.where(is_measured, excess, -np.inf).argmax())
            quantity = f"{name} at {place_in(table.index, step)}"
            yield _Distance(abs(sizes[step]), limits[step], path_noise, NEGLIGIBLE_PATH_ERROR, quantity)


class _Finding(NamedTuple):
    """One of a verdict's two measurements. Its `value` is None if it could not be made."""

    value: float | None
    #: "agrees", "differs" or "ungraded".
    grade: str
    text: str
    is_clear: bool = True


def _compare_loglik(fit: Fit, by_referee: Evaluation | None) -> _Finding:
    if by_referee is None:
        return _Finding(None, "ungraded", "The referee cannot measure the likelihood at its estimates.")
    error, se = float(fit.loglik - by_referee.without_prior), joint_se(by_referee.se, fit.loglik_se)
    distance = _Distance(abs(error), LARGEST_LOGLIK_ERROR, se, NEGLIGIBLE_GRADE_ERROR)
    relation = "equals"
    if abs(error) > 0.005:  # it shows in two decimals
        relation = f"is {abs(error):.2f} {'above' if error > 0 else 'below'}"
    text = f"Its log-likelihood {relation} the referee's at the same values."
    if distance.grade != "differs" and (distance.size > distance.limit or not distance.is_clear):
        text += f" That is within Monte Carlo error of the limit, {LARGEST_LOGLIK_ERROR:g}."
    return _Finding(error, distance.grade, text, distance.is_clear)


def _compare_estimates(fit: Fit, reference: Reference) -> _Finding:
    if not reference.fit.converged:
        return _Finding(None, "ungraded", "The referee has no estimates to compare with.")
    shifts = list(dict.fromkeys(_shifts(fit, reference)))
    if not shifts:
        return _Finding(0.0, "agrees", "")
    size, quantity = float(max(shifts).size), max(shifts).quantity
    outcome = max((shift.grade for shift in shifts), key=GRADES.index)
    if outcome == "differs":
        more = sum(shift.grade == "differs" and shift.quantity != quantity for shift in shifts)
        others = f", and {more} more by over {LARGEST_SHIFT}" if more else ""
        return _Finding(size, outcome, f"It moves {quantity} by {size:.2f} standard errors{others}.")
    text = f"No estimate moves by more than {size:.2f} standard errors ({quantity})."
    if size > LARGEST_SHIFT:
        text += (
            f" That is over the limit of {LARGEST_SHIFT:g}, but by no more than Monte Carlo error and a "
            "quantity's curvature can explain."
        )
    return _Finding(size, outcome, text, all(shift.is_clear for shift in shifts))


def _last_row_shifts(fit: Fit, referee: Fit, on_log_scale: Mapping[str, bool]) -> dict[str, float]:
    if not referee.converged:
        return {}
    with np.errstate(all="ignore"):
        return {
            name: float(100 * (fit.derived[name].estimate.iloc[-1] / table.estimate.iloc[-1] - 1))
            for name, table in referee.derived.items()
            if on_log_scale[name]
        }


def _percentages_text(shifts: Mapping[str, float], referee: Fit) -> str:
    if not 0 < len(shifts) <= _MOST_PERCENTAGES:
        return ""
    place = place_in(next(iter(referee.derived.values())).index, -1)
    listed = ", ".join(f"{name} {shift:+z.1f}%" for name, shift in shifts.items())
    return f"Against the referee's, at {place}: {listed}."


def grade(fit: Fit, by_referee: Evaluation | None, reference: Reference, notes: Sequence[str]) -> Grading:
    """Grade a converged fit.

    `by_referee` is the referee's log-likelihood at that fit's estimates, if it has one that can be trusted.
    The `notes` are sentences to end the reason with.
    """
    loglik, estimates = _compare_loglik(fit, by_referee), _compare_estimates(fit, reference)
    outcome = max(loglik.grade, estimates.grade, key=GRADES.index)
    shifts = _last_row_shifts(fit, reference.fit, reference.on_log_scale)
    sentences = [loglik.text, estimates.text, _percentages_text(shifts, reference.fit), *notes]
    verdict = Verdict(
        grade=outcome,
        loglik_error=loglik.value,
        largest_shift=estimates.value,
        reason=" ".join(filter(None, sentences)),
        last_row_shifts=shifts,
    )
    return Grading(verdict, outcome == "differs" or (loglik.is_clear and estimates.is_clear), loglik.is_clear)
