"""Starting values from an earlier result."""

from dataclasses import dataclass
from typing import TypeAlias

from ssfilter.errors import InputError
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.model.parameters import Values
from ssfilter.results.base import Reportable
from ssfilter.results.coded_warnings import Code, CodedWarning


@dataclass(frozen=True)
class Restart:
    """An earlier result, and values that take precedence over its estimates."""

    earlier: Reportable
    overrides: Values = None


Start: TypeAlias = "Values | Reportable | Restart"


def with_start(
    parameters: ParameterSet, start: Start, to_estimate: bool
) -> tuple[ParameterSet, list[CodedWarning]]:
    """The parameters at these starting values, and warnings about any that an earlier result lacks.

    An earlier result may be of another configuration, so only the estimates that suit this one are used.
    Unless `to_estimate`, those include any that it fixed or found at a limit.
    """
    if isinstance(start, Reportable):
        start = Restart(start)
    if not isinstance(start, Restart):
        return parameters.updated(start), []
    fit = start.earlier._starting_fit()
    if fit is None or not fit.converged:
        raise InputError("The result to start from has no converged fit of a state-space model.")
    table = fit.parameters.reindex(parameters.names)
    is_shared = table["estimate"].notna().to_numpy()
    if not is_shared.any():
        raise InputError(f"The result to start from is of {fit.model}, and has none of these parameters.")
    warnings = []
    if lacking := [name for name in parameters.free_names if name not in fit.parameters.index]:
        text = f"The earlier result has no {', '.join(lacking)}, so the model's own start is used."
        warnings.append(CodedWarning(Code.START_REPLACED, text))
    values, at_limit = table["estimate"].to_numpy(), table["at_limit"].to_numpy(dtype=bool)
    usable = is_shared & (parameters.low <= values) & (values <= parameters.high)
    if to_estimate:  # at a limit the gradient vanishes, and a search could never leave
        usable &= parameters.estimated & ~at_limit & (parameters.low < values) & (values < parameters.high)
    usable = parameters.usable(values, usable)
    return parameters.updated(table["estimate"][usable]).updated(start.overrides), warnings
