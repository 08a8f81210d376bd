"""Forecasts, by simulating onwards from the last state. They carry the parameters' uncertainty too."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.bayes.result import Posterior
from ssfilter.diagnostics.exact_forecasts import exact_moments
from ssfilter.diagnostics.future_rows import future_rows
from ssfilter.diagnostics.unwrapping import Unwrapper
from ssfilter.engines.options import random_generator
from ssfilter.errors import InputError, MissingCovariate, check_level
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.inference.paths import check_no_feedback
from ssfilter.inference.posterior_draws import fit_to_project
from ssfilter.inference.projection import Projection
from ssfilter.inference.uncertainty import taken_as_known_warnings
from ssfilter.results import text
from ssfilter.results.base import Result
from ssfilter.results.coded_warnings import Code, CodedWarning, as_warning
from ssfilter.results.encoding import saved_as

_DRAWS = 20_000
_SIDE_BY_SIDE, _MOST_PRINTED_ROWS = 3, 120
_COLUMNS = ["estimate", "se", "low", "high", "mean"]


@saved_as("SeriesForecast")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast(Result):
    """A forecast, as `ssfilter.forecast` returns it.

    Attributes
    ----------
    level : float
        The probability that each interval covers.
    states, derived, observations : dict of str to DataFrame
        For each name, a table by time of the predictive distribution: its median as `estimate`, its sd as
        `se`, the interval from `low` to `high`, and its `mean`. A count has a whole median and interval.
        An angle's interval may reach beyond ±π, so that it stays in one piece.
    warnings : list of str
        Everything that limits the result, in sentences.
    probabilities : dict of str to DataFrame
        For each element of the state that is a category, its probabilities by time and value.
    source : str
        Whether it goes on from a "fit" or a "posterior".
    """

    level: float
    states: dict[str, pd.DataFrame]
    derived: dict[str, pd.DataFrame]
    observations: dict[Hashable, pd.DataFrame]
    probabilities: dict[str, pd.DataFrame] = field(default_factory=dict)
    source: str = "fit"

    def _blocks(self) -> Iterator[str]:
        shown: dict[Any, pd.DataFrame] = {**self.observations, **(self.derived or self.states)}
        intervals = {
            text.printable(name): table[["estimate", "low", "high"]] for name, table in shown.items()
        }
        intervals |= {f"P({text.printable(name)})": table for name, table in self.probabilities.items()}
        table = pd.concat(intervals, axis=1).map(text.number)
        origin = "" if self.source == "fit" else f" from the {self.source}"
        yield f"Forecast{origin}, with {100 * self.level:g}% intervals"
        names = list(intervals)
        for first in range(0, len(names), _SIDE_BY_SIDE):
            yield table[names[first : first + _SIDE_BY_SIDE]].to_string(max_rows=_MOST_PRINTED_ROWS)


def _draws(
    projection: Projection, values: np.ndarray, groups: list[np.ndarray], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """For each group's each new row: its states, derived quantities and observations, by name and draw."""
    trace = projection.trace
    unwrapper = Unwrapper(trace, values) if trace.has_own_innovations else None
    for group, rows in enumerate(groups):
        states = projection.last_states(group, rng)
        for row in rows:
            states = projection.advance(states, row, rng)
            observed = projection.observe(states, row, rng)
            derived = projection.derived(states, observed, list(trace.derived))
            observations = np.array([observed[at] for at in projection.problem.observed])
            if unwrapper:
                observations = unwrapper.together(observations, row)
            yield np.vstack([states[: trace.size], *derived.values(), *observations])


def _summary(draws: np.ndarray, level: float) -> list[float]:
    """The `_COLUMNS`, from the draws that are not NaN."""
    known = draws[~np.isnan(draws)]
    if known.size == 0:
        return [np.nan] * len(_COLUMNS)
    median, low, high = np.quantile(known, [0.5, 0.5 - level / 2, 0.5 + level / 2], method="inverted_cdf")
    return [median, known.std(), low, high, known.mean()]


def _exact(fitted: FittedModel, groups: list[np.ndarray], level: float) -> np.ndarray | None:
    """The `_COLUMNS` by row and quantity, as far as they have a closed form."""
    if (moments := exact_moments(fitted, groups)) is None:
        return None
    (mean, sd), reach = moments, NormalDist().inv_cdf(0.5 + level / 2)
    return np.dstack([mean, sd, mean - reach * sd, mean + reach * sd, mean])


def _simulated(
    fitted: FittedModel, groups: list[np.ndarray], level: float, rng: np.random.Generator
) -> tuple[np.ndarray, dict[int, list[list[float]]], list[CodedWarning]]:
    """The `_COLUMNS` by row and quantity; each category's probabilities by row; and warnings."""
    categories, projection = fitted.trace.categories, fitted.project_series(_DRAWS, rng)
    summaries, undefined, warnings = [], 0.0, projection.warnings
    shares: dict[int, list[list[float]]] = {element: [] for element in categories}
    for draws in _draws(projection, fitted.values, groups, rng):
        for element, count in categories.items():
            shares[element].append([np.mean(draws[element] == value) for value in range(count)])
        summaries.append([_summary(quantity, level) for quantity in draws])
        undefined = max(undefined, np.isnan(draws).mean(axis=1).max())
    if undefined:
        note = (
            f"Up to {100 * undefined:.2g}% of the simulated futures were undefined (NaN), and were left out."
        )
        warnings.append(CodedWarning(Code.UNDEFINED_VALUES, note))
    return np.array(summaries), shares, warnings


def forecast(
    fit: Fit | Posterior,
    future: pd.DataFrame | int,
    *,
    level: float = 0.95,
    known_parameters: bool = False,
    seed: int = 0,
) -> Forecast:
    """Forecast the states, the derived quantities and the observations.

    It simulates 20,000 futures, from up to 1,000 draws of the parameters and the last state given each.
    For a linear Gaussian model whose parameters are known or fixed, the forecast is exact instead.

    Parameters
    ----------
    fit : Fit or Posterior
        A converged fit; or a posterior, each of whose draws then goes on from its own last state.
    future : int or DataFrame
        A number of steps; or a frame with the times, and the covariates that the model reads.
    level : float, default 0.95
        The probability that each interval covers.
    known_parameters : bool, default False
        Whether to take the estimates as the true values, as statsmodels does. The intervals are then
        narrower.
    seed : int, default 0
        For the simulation.

    Returns
    -------
    Forecast
        A table by time for each of the `states`, `derived` quantities and `observations`. Its
        ``plot.forecast()`` draws it after the data.

    Examples
    --------
    >>> import ssfilter as sf
    >>> fit = sf.fit(sf.catalog.LocalLevel("volume"), sf.catalog.nile())
    >>> sf.forecast(fit, 2).observations["volume"]["estimate"].round(-2).to_dict()
    {1971: 800.0, 1972: 800.0}
    """
    check_level(level)
    source = "posterior" if isinstance(fit, Posterior) else "fit"
    if known_parameters and isinstance(fit, Posterior):
        raise InputError("known_parameters applies to a fit. A posterior's forecast carries all its draws.")
    fit = fit_to_project(fit, "a forecast")
    fitted = FittedModel.of(fit, "a forecast")
    trace, rng = fitted.trace, random_generator(seed)
    check_no_feedback(trace, "forecast")
    try:
        future = fitted.model.forecast_rows(future)
        time, groups, warnings = future_rows(fitted.problem, fitted.timeline, future)
    except InputError as error:
        needs_table = isinstance(error, MissingCovariate) and not isinstance(future, pd.DataFrame)
        advice = " Give the future as a table with that column; on the command line, by --future."
        raise InputError(f"In the forecast: {error}{advice if needs_table else ''}") from None
    fitted = fitted.with_known_parameters() if known_parameters else fitted
    probabilities: dict[int, list[list[float]]] = {}
    with np.errstate(all="ignore"):
        summaries = _exact(fitted, groups, level)
        if summaries is None or np.isnan(summaries).any():
            simulated, probabilities, notes = _simulated(fitted, groups, level, rng)
            summaries = (
                simulated
                if summaries is None
                else np.where(np.isnan(summaries[..., :1]), simulated, summaries)
            )
            warnings += notes
    warnings += [] if known_parameters else taken_as_known_warnings(fit.parameters, "intervals")
    tables = (pd.DataFrame(table, time, _COLUMNS) for table in summaries.transpose(1, 0, 2))
    states = {name: next(tables) for name in trace.state_names}
    derived = {name: next(tables) for name in trace.derived}
    result = Forecast(
        level=level,
        states=states,
        derived={name: table for name, table in derived.items() if name not in trace.varying},
        observations={name: next(tables) for name in trace.observed},
        warnings=warnings,
        probabilities={
            trace.state_names[element]: pd.DataFrame(rows, time) for element, rows in probabilities.items()
        },
        source=source,
        _evidence={"fit": fit},
    )
    result.warnings.extend(map(as_warning, fitted.model.result_warnings(result)))
    return result
