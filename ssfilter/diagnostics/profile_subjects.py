"""What a profile follows: a parameter's element or a derived quantity, on a working scale of its own."""

import math
from typing import NamedTuple

import numpy as np

from ssfilter import tolerances
from ssfilter.engines.derived import linearise_derived
from ssfilter.errors import InputError, choices
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.model.parameters import Parameter
from ssfilter.optimise.penalty import Quantity


class Subject(NamedTuple):
    #: It alone, which gives its working scale. The next two are on that scale.
    alone: ParameterSet
    estimate: float
    se: float
    #: -1 or 1 if the estimate is at its lower or upper limit, and else 0.
    side: int
    #: The function that a penalty is to hold, unless it can be fixed.
    penalised: Quantity | None


def _alone(name: str, low: float, high: float, value: float) -> ParameterSet:
    return ParameterSet.of({name: Parameter(low, high, value, None, False)})


def _se(fitted: FittedModel, by_values: np.ndarray) -> float:
    slopes = fitted.parameters.by_point(by_values, *fitted.parameters.natural(fitted.point))
    return math.sqrt(fitted.curvature.variance(slopes))


def _element(fitted: FittedModel, name: str) -> Subject:
    parameters, values = fitted.parameters, fitted.values
    at, *others = parameters.locate(name)
    if others:
        raise InputError(f"{name} is a vector. Profile one element, such as {parameters.names[at]}.")
    if not parameters.estimated[at]:
        raise InputError(f"{name} was fixed in this fit, so it has no profile.")
    # In a simplex its coordinate depends on the others, so it is given a logit of its own.
    stick = next((stick for stick in parameters.sticks if at in stick), None)
    high = parameters.high[at] if stick is None else parameters.values[stick].sum()
    alone, unit = _alone(name, parameters.low[at], high, values[at]), np.eye(values.size)[at]
    side = int(parameters.element_limits(fitted.curvature.limits)[at])
    if parameters.joint_of(at):
        with np.errstate(all="ignore"):
            estimate = float(alone.point()[0])
            # The limit may be that of the whole matrix or polynomial, and not this element's.
            is_short = alone.is_logit[0] and side * estimate < tolerances.NEAREST_LOGIT
            side *= int(alone.bounded[0] and not is_short)
            se = math.nan if side else _se(fitted, unit / alone.natural(alone.point())[1].own)
        quantity = (lambda values: (float(values[at]), unit)) if fitted.loglik_se is None else None
        return Subject(alone, estimate, se, side, quantity)
    if stick is None:
        k = parameters.coordinate(at)
        return Subject(
            alone, float(fitted.point[k]), float(fitted.curvature.standard_errors()[k]), side, None
        )
    rest, by_values = values[stick[stick != at]].sum(), np.zeros(values.size)
    by_values[stick], by_values[at] = -1 / rest, 1 / values[at]
    return Subject(
        alone, math.log(values[at] / rest), math.nan if side else _se(fitted, by_values), side, None
    )


def _derived(fitted: FittedModel, name: str) -> Subject:
    trace, k = fitted.trace, list(fitted.trace.derived).index(name)
    root, first = trace.base.outputs["derived"][k], fitted.problem.part(slice(0, 1))
    if any(trace.base.tape.inputs_read([root], kind) for kind in ("state", "column", "observed")):
        raise InputError(
            f"{name} depends on the state or the row, so it has no profile likelihood. The fit's interval "
            "for it, or a posterior, allows for the states' uncertainty."
        )
    if fitted.loglik_se is not None:
        raise InputError(
            f"The profile of a derived quantity needs a fit that does not sample, unlike {fitted.engine}."
        )
    is_log, state = trace.derived[name], fitted.smoothed.mean[:1]

    def quantity(values: np.ndarray) -> tuple[float, np.ndarray]:
        found = list(linearise_derived(first, values, state))[k]
        with np.errstate(over="ignore", invalid="ignore"):
            value = float(np.exp(found.value[0]) if is_log else found.value[0])
            return value, found.by_parameter[0] * (value if is_log else 1.0)

    value, by_values = quantity(fitted.values)
    if not (math.isfinite(value) and by_values[fitted.parameters.estimated].any()):
        raise InputError(f"{name} does not change with the estimated parameters, so it has no profile.")
    alone = _alone(name, 0.0 if is_log else -math.inf, math.inf, value)
    se = _se(fitted, by_values / (value if is_log else 1.0))
    return Subject(alone, float(alone.point()[0]), se, 0, quantity)


def subject_named(fitted: FittedModel, name: str) -> Subject:
    """A parameter wins over a derived quantity of its name."""
    parameters, derived = fitted.parameters.positions, fitted.trace.derived
    if parameters.get(name):
        return _element(fitted, name)
    if name in derived:
        return _derived(fitted, name)
    known = [*(one for one, positions in parameters.items() if positions), *derived]
    raise InputError(
        f"The model has no parameter {name!r}, and derives nothing of that name. {choices(str(name), known)}"
    )
