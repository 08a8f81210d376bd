"""The checks that an exact engine must pass to be the referee, against which the others are graded."""

import math
from collections.abc import Mapping

from ssfilter import tolerances
from ssfilter.engines.protocol import Evaluation


def is_trusted(evaluation: Evaluation) -> bool:
    """Whether a log-likelihood is exact, up to a small error that the engine has measured."""
    if evaluation.quadrature_error is not None:
        return evaluation.quadrature_error < tolerances.LARGEST_REFEREE_ERROR
    return evaluation.monte_carlo is not None and not evaluation.monte_carlo.doubts


def why_untrusted(evaluation: Evaluation | None) -> str:
    """A clause for an exact engine's log-likelihood that is missing, or is not `is_trusted`."""
    if evaluation is None:
        return "it could not run"
    if evaluation.monte_carlo:
        return "; ".join(evaluation.monte_carlo.doubts)
    return "its error is too large or unknown"


def joint_se(*errors: float | None) -> float:
    """The Monte Carlo error of a sum or a difference of independent values. None is a value without one."""
    return math.hypot(*(error or 0.0 for error in errors))


def exceeds(exact: Evaluation, other: Evaluation) -> bool:
    """Whether an exact engine's log-likelihood is above another by more than chance allows."""
    if is_trusted(exact):
        allowed = tolerances.TRUSTED_EXCESS + 4 * joint_se(exact.se, other.se)
    else:
        allowed = tolerances.IMPOSSIBLE_EXCESS
    return exact.loglik - other.loglik > allowed


def is_far_above(exact: Evaluation, loglik: float) -> bool:
    """Whether even a sampler's doubtful value shows this log-likelihood to be too low to agree."""
    allowed = tolerances.LARGEST_LOGLIK_ERROR + tolerances.IMPOSSIBLE_EXCESS + 4 * joint_se(exact.se)
    return exact.monte_carlo is not None and exact.without_prior - loglik > allowed


def refutation(evaluation: Evaluation, others: Mapping[str, Evaluation]) -> str | None:
    """A clause on why a log-likelihood that should be exact is wrong, if other engines show that it is.

    They are at the same parameter values. An engine can miss likely states but cannot invent them, so only a
    higher value refutes.
    """
    for name, other in others.items():
        if (other.monte_carlo or is_trusted(other)) and exceeds(other, evaluation):
            return (
                f"the engine {name} finds a log-likelihood {other.loglik - evaluation.loglik:.1f} higher "
                "at the same values, so it misses likely states; they may have several modes"
            )
    return None
