"""Forecasts, by simulating onwards from the last state. They carry the parameters' uncertainty too."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.compiler.trace import EFFECT_COLUMN
from ssfilter.compiler.views import view
from ssfilter.diagnostics.draws import last_states, parameter_shifts
from ssfilter.diagnostics.future_rows import future_rows
from ssfilter.diagnostics.refit import check_level
from ssfilter.engines.options import EngineOptions
from ssfilter.errors import InputError
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitting import Fitted, fitted
from ssfilter.inference.simulation import check_no_feedback, observation_sampler
from ssfilter.results import text

_DRAWS = 20_000
_COLUMNS = ["estimate", "se", "low", "high", "mean"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast:
    """For each name, a table by time: the median `estimate`, its sd `se`, the interval, and the `mean`."""

    level: float
    states: dict[str, pd.DataFrame]
    derived: dict[str, pd.DataFrame]
    observations: dict[Hashable, pd.DataFrame]
    warnings: list[str]

    def __repr__(self) -> str:
        shown: dict[Any, pd.DataFrame] = {**self.observations, **(self.derived or self.states)}
        both = pd.concat(
            {text.printable(name): table[["estimate", "low", "high"]] for name, table in shown.items()},
            axis=1,
        )
        head = f"Forecast, with {100 * self.level:g}% intervals"
        return text.report(head, repr(both.map(text.number)), text.warning_lines(self.warnings))


def _paths(origin: Fitted, rows: list[np.ndarray], rng: np.random.Generator) -> Iterator[np.ndarray]:
    """For each new row, draws of its states, derived quantities and observations."""
    trace, parameters = origin.setup.problem.trace, origin.setup.parameters
    shifts = parameter_shifts(origin, _DRAWS, rng)
    given: dict[str, Any] = {"parameter": parameters.many_natural(origin.maximum.visit.point + shifts)}
    moves, samplers = view(trace, "draws"), [observation_sampler(observed) for observed in trace.observations]
    logged = np.array(list(trace.derived.values()), dtype=bool)
    for group, own in enumerate(rows):
        first = last_states(origin, group, shifts, rng)
        given["state"] = first[: trace.size]
        for row in own:
            given["column"] = columns = list(row)
            if trace.across:
                columns[EFFECT_COLUMN] = first[-1]
            given |= {"previous": given["state"], "noise": rng.standard_normal((trace.noises, _DRAWS))}
            given["state"] = moves.evaluate("next", given, _DRAWS)
            for observed, sampler in zip(trace.observations, samplers, strict=True):
                given["noise"] = rng.standard_normal((observed.distribution.noise_count, _DRAWS))
                for name, drawn in zip(
                    observed.columns, sampler.evaluate("value", given, _DRAWS), strict=True
                ):
                    columns[trace.columns[name]] = drawn
            derived = trace.base.evaluate("derived", given, _DRAWS)
            derived[logged] = np.exp(derived[logged])
            yield np.vstack(
                [given["state"], derived, *(columns[trace.columns[name]] for name in trace.observed)]
            )


def _summary(draws: np.ndarray, level: float) -> list[float]:
    known = draws[~np.isnan(draws)]
    if known.size == 0:
        return [np.nan] * len(_COLUMNS)
    median, low, high = np.quantile(known, [0.5, 0.5 - level / 2, 0.5 + level / 2], method="inverted_cdf")
    return [median, known.std(), low, high, known.mean()]


def forecast(fit: Fit, future: pd.DataFrame | int, *, level: float = 0.95, seed: int = 0) -> Forecast:
    """`future` is a number of steps, or a frame with the times and the covariates that the model reads."""
    check_level(level)
    origin = fitted(fit, "a forecast")
    trace, rng = origin.setup.problem.trace, np.random.default_rng(EngineOptions(seed=seed).seed)
    check_no_feedback(trace, "forecast")
    try:
        time, rows, notes = future_rows(origin.setup.problem, future)
    except InputError as error:
        raise InputError(f"In the forecast: {error}") from None
    summaries, lost = [], 0.0
    with np.errstate(all="ignore"):
        for draws in _paths(origin, rows, rng):
            summaries.append([_summary(one, level) for one in draws])
            lost = max(lost, np.isnan(draws).mean(axis=1).max())
    if lost:
        notes.append(
            f"Up to {100 * lost:.2g}% of the simulated futures were undefined (NaN), and were left out."
        )
    if (unknown := fit.parameters["se"].isna() & ~fit.parameters["fixed"]).any():
        notes.append(
            f"The intervals take {', '.join(fit.parameters.index[unknown])} as known, for want of a "
            "standard error."
        )
    tables = iter(pd.DataFrame(table, time, _COLUMNS) for table in np.array(summaries).transpose(1, 0, 2))
    states, derived = ({name: next(tables) for name in names} for names in (trace.state_names, trace.derived))
    return Forecast(
        level=level,
        states=states,
        derived={name: table for name, table in derived.items() if name not in trace.varying},
        observations={name: next(tables) for name in trace.observed},
        warnings=notes,
    )
