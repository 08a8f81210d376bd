"""Starting values from an earlier result."""

from dataclasses import dataclass
from typing import TypeAlias

from ssfilter.errors import InputError
from ssfilter.model.parameters import ParameterSet, Values
from ssfilter.results.base import Reportable


@dataclass(frozen=True)
class Restart:
    """An earlier result, and values that take precedence over its estimates."""

    earlier: Reportable
    overrides: Values = None


Start: TypeAlias = "Values | Reportable | Restart"


def started(parameters: ParameterSet, start: Start, warnings: list[str]) -> ParameterSet:
    """An earlier result may be of another configuration, so only the estimates that fit this one are used."""
    if not isinstance(start, Reportable | Restart):
        return parameters.updated(start)
    start = start if isinstance(start, Restart) else Restart(start)
    fit = start.earlier._starting_fit()
    if fit is None or not fit.converged:
        raise InputError("The result to start from has no converged fit of a state-space model.")
    table = fit.parameters.reindex(parameters.names)
    if not (shared := table["estimate"].notna().to_numpy()).any():
        raise InputError(f"The result to start from is of {fit.model}, and has none of these parameters.")
    if lacking := [name for name in parameters.free_names if name not in fit.parameters.index]:
        warnings.append(f"The earlier result has no {', '.join(lacking)}, so the model's own start is used.")
    # At a limit the gradient vanishes, and a search could never leave.
    values, at_limit = table["estimate"].to_numpy(), table["at_limit"].to_numpy(dtype=bool)
    usable = shared & parameters.free & ~at_limit & (parameters.low < values) & (values < parameters.high)
    return parameters.updated(table["estimate"][usable]).updated(start.overrides)
