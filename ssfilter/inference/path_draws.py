"""Draws of the states' whole paths as labelled tables, with the quantities that are derived from them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssfilter.engines.derived import derived_draws
from ssfilter.engines.problem import Problem
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.results import text
from ssfilter.results.coded_warnings import Code, CodedWarning


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Paths:
    """Draws of whole paths, from `ssfilter.draw_paths` or `Posterior.paths`.

    Attributes
    ----------
    engine : str
        The engine that drew them.
    states, derived : dict of str to DataFrame
        For each name, a table with a row for each time and a column for each draw.
    parameters : DataFrame
        The values that go with each draw, in a row for each.
    warnings : list of str
        Everything that limits the result, in sentences.
    """

    engine: str
    states: dict[str, pd.DataFrame]
    derived: dict[str, pd.DataFrame]
    parameters: pd.DataFrame
    warnings: list[CodedWarning]

    def __repr__(self) -> str:
        names = ", ".join(map(text.printable, dict.fromkeys([*self.states, *self.derived])))
        head = f"{len(self.parameters):,} paths by {self.engine}, of {names}"
        return text.report(text.paragraph(head), text.warning_lines(self.warnings))


def paths_of(
    problem: Problem, parameters: ParameterSet, engine: str, values: np.ndarray, states: np.ndarray
) -> Paths:
    """`values` is by parameter and draw, and `states` by step, element and draw."""
    derived, warnings = {}, []
    with np.errstate(all="ignore"):
        draws = derived_draws(problem, values, states, slice(None)) if problem.trace.derived else states[:0]
        for (name, is_log), own in zip(problem.trace.derived.items(), draws, strict=True):
            derived[name] = pd.DataFrame(np.exp(own) if is_log else own, problem.time, copy=False)
    if undefined := [name for name, table in derived.items() if np.isnan(table.to_numpy()).any()]:
        note = f"Some draws of {', '.join(undefined)} are undefined (NaN)."
        warnings.append(CodedWarning(Code.UNDEFINED_VALUES, note))
    names = problem.trace.state_names
    return Paths(
        engine=engine,
        states={name: pd.DataFrame(states[:, i], problem.time, copy=False) for i, name in enumerate(names)},
        derived=derived,
        parameters=pd.DataFrame(np.transpose(values), columns=parameters.names),
        warnings=warnings,
    )
