"""A fit's other maxima, and what each would change."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ssfilter.engines.derived import linearise_derived
from ssfilter.engines.problem import Problem
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.optimise.maximum import Maximum
from ssfilter.results import text
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.encoding import saved_as
from ssfilter.tolerances import RIVAL_MAXIMUM, SAME_MAXIMUM

_MOST_NAMED = 3


@saved_as("OtherMaximum")
@dataclass(frozen=True, kw_only=True)
class OtherMaximum:
    """A lower maximum of the likelihood, in `Fit.other_maxima`.

    Attributes
    ----------
    loglik : float
        The log-likelihood there.
    parameters : dict of str to float
        Every parameter's value, as ``fit(start=...)`` takes them.
    derived : dict of str to float
        Each derived quantity in the last row.
    changes : str
        The parameters that differ most from the fit's, and the first few derived quantities, in words.
    log_prior : float or None
        With priors, the log of their density there. It is the sum of the two that is lower than the fit's.
    """

    loglik: float
    parameters: dict[str, float]
    derived: dict[str, float]
    changes: str
    log_prior: float | None = None


def _last_derived(problem: Problem, parameters: ParameterSet, maximum: Maximum) -> dict[str, float]:
    trace, states = problem.trace, maximum.evaluation.states
    if not trace.derived or states is None:
        return {}
    quantities = linearise_derived(problem, parameters.natural(maximum.point)[0], states.mean)
    return {
        name: float(np.exp(one.value[-1]) if is_log else one.value[-1])
        for (name, is_log), one in zip(trace.derived.items(), quantities, strict=True)
        if name not in trace.varying
    }


def _is_relabelled(maximum: Maximum, other: Maximum, values: np.ndarray, other_values: np.ndarray) -> bool:
    """Whether the other is the same fit with its categories numbered in another order."""
    is_level = abs(other.loglik - maximum.loglik) < SAME_MAXIMUM
    return is_level and np.allclose(np.sort(values), np.sort(other_values), rtol=1e-2, atol=1e-4)


def other_maxima(problem: Problem, parameters: ParameterSet, maximum: Maximum) -> list[OtherMaximum]:
    if not maximum.others or maximum.curvature is None:
        return []
    values, derived = parameters.natural(maximum.point)[0], _last_derived(problem, parameters, maximum)
    listed = []
    for other in maximum.others:
        assert other.curvature is not None
        own_values, own_derived = (
            parameters.natural(other.point)[0],
            _last_derived(problem, parameters, other),
        )
        if problem.trace.categories and _is_relabelled(maximum, other, values, own_values):
            continue
        errors = np.fmin(maximum.curvature.standard_errors(), other.curvature.standard_errors())
        shifts = np.nan_to_num(abs(other.point - maximum.point) / errors)
        moved = np.flatnonzero(parameters.free)[np.argsort(-shifts)[:_MOST_NAMED]]
        pairs = [(parameters.names[k], own_values[k], values[k]) for k in moved]
        pairs += [
            (f"the last {name}", own_derived[name], derived[name]) for name in list(derived)[:_MOST_NAMED]
        ]
        changes = [
            f"{name} is {text.number(own, 3)} and not {text.number(best, 3)}" for name, own, best in pairs
        ]
        listed.append(
            OtherMaximum(
                loglik=other.evaluation.without_prior,
                log_prior=other.evaluation.log_prior if parameters.prior else None,
                parameters=dict(zip(parameters.names, own_values.tolist(), strict=True)),
                derived=own_derived,
                changes="; ".join(changes),
            )
        )
    return listed


def other_maxima_warnings(maximised: float, others: Sequence[OtherMaximum]) -> list[CodedWarning]:
    """One if any is nearly as high as the fit's own."""
    heights = (other.loglik + (other.log_prior or 0.0) for other in others)
    rivals = [f"{height:.2f}" for height in heights if height > maximised - RIVAL_MAXIMUM]
    if not rivals:
        return []
    subject = "likelihood" if others[0].log_prior is None else "posterior"
    message = (
        f"The {subject} has other maxima that are nearly as high ({', '.join(rivals)}, against "
        f"{maximised:.2f}). The standard errors do not allow for them; other_maxima lists what they change."
    )
    return [CodedWarning(Code.OTHER_MAXIMA, message)]


def other_maxima_text(others: Sequence[OtherMaximum], heading: str = "Other maxima") -> str:
    lines = [text.paragraph(f"{other.changes}.", f"{other.loglik:.3f}   ") for other in others]
    return "\n".join([heading, *lines]) if lines else ""
