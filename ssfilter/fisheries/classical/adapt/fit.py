"""Fitting ADAPT: weighted least squares over blocks of residuals that the user combines or writes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssfilter import tolerances
from ssfilter.errors import InputError
from ssfilter.fisheries.classical.adapt.blocks import IndexBlock
from ssfilter.fisheries.classical.adapt.least_squares import Solution, WithJacobian, least_squares
from ssfilter.fisheries.classical.adapt.objective import Objective
from ssfilter.fisheries.classical.adapt.population import Population
from ssfilter.fisheries.classical.catch_at_age import catch_at_age
from ssfilter.fisheries.classical.resampling import bootstrap_shifts
from ssfilter.fisheries.classical.results import ClassicalFit, population_tables, with_interval
from ssfilter.fisheries.config.files import Config
from ssfilter.fisheries.data.by_age import Span
from ssfilter.fisheries.data.stock import Stock
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.encoding import saved_as
from ssfilter.results.json_values import to_json
from ssfilter.results.text import table_text

_MOST_NAMES_LISTED = 6
# The upper bound must exceed the lower by this factor, to leave room for a start between them.
_LEAST_BOUNDS_RATIO = 1.01


@saved_as("Adapt")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Adapt(ClassicalFit):
    """What `adapt` returns.

    Attributes
    ----------
    rss : float
        The sum of squares of the weighted residuals.
    degrees_of_freedom : int
        The number of residuals less that of the parameters that the data determine.
    mean_square_residual : float
        `rss` over that.
    relative_offset : float
        Bates and Watts's measure of the distance to the minimum. Under 0.001, the fit has converged.
    survivors : DataFrame
        The numbers at the start of the year after the catch, by age, with `se`, `low`, `high` and `cv`.
    parameters : DataFrame
        Each one's `estimate`, `se` and `cv`.
    correlation : DataFrame
        Between the parameters' estimates.
    catchability : DataFrame
        By survey and age, for the index blocks in which it is no parameter.
    residuals : DataFrame
        The weighted residuals, by block, year and age.
    """

    rss: float
    degrees_of_freedom: int
    mean_square_residual: float
    relative_offset: float
    survivors: pd.DataFrame
    parameters: pd.DataFrame
    correlation: pd.DataFrame
    catchability: pd.DataFrame
    residuals: pd.DataFrame

    def _details(self) -> Iterator[str]:
        yield (
            f"Sum of squares {self.rss:.6g} on {self.degrees_of_freedom} degrees of freedom; mean square "
            f"{self.mean_square_residual:.6g}; relative offset {self.relative_offset:.1e}"
        )
        yield f"Survivors in {self.numbers.index[-1] + 1}\n{table_text(self.survivors)}"
        of_blocks = self.parameters[~self.parameters.index.str.startswith(("survivors[", "numbers[", "f["))]
        for table in (self.catchability, of_blocks):
            if len(table):
                yield table_text(table)

    def to_dict(self) -> dict[str, Any]:
        tables = {
            "survivors": self.survivors.to_dict("index"),
            "parameters": self.parameters.to_dict("index"),
            "correlation": {"names": self.correlation.index, "values": self.correlation.to_numpy()},
        }
        return super().to_dict() | to_json(tables)


def _mean_catchability(objective: Objective, numbers: np.ndarray, f: np.ndarray) -> pd.DataFrame:
    """`Adapt.catchability`: the geometric mean ratio of each index to the numbers at its time."""
    z = np.pad(f + objective.data.mortality, [(0, 1), (0, 0)], mode="edge")
    catchability: dict[Any, float] = {}
    for block in objective.blocks:
        if isinstance(block, IndexBlock) and not (block.estimated or block.intercept):
            survey, observed = block.observed(objective.traced.population)
            log_ratios = np.log(observed.values / numbers[observed.at]) + z[observed.at] * np.mean(
                survey.period
            )
            for age, mean in pd.Series(log_ratios, observed.labels).groupby(level="age").mean().items():
                catchability[survey.name, age] = math.exp(mean)
    labels = pd.MultiIndex.from_tuples(list(catchability), names=["survey", "age"])
    return pd.DataFrame({"catchability": list(catchability.values())}, labels)


def _first_few(names: pd.Index) -> str:
    text = ", ".join(names[:_MOST_NAMES_LISTED])
    if len(names) > _MOST_NAMES_LISTED:
        text += f" and {len(names) - _MOST_NAMES_LISTED} more"
    return text


def _coordinate_errors(solution: Solution) -> np.ndarray:
    """Their standard errors. NaN at a bound, where they are not determined, and without convergence."""
    errors = solution.standard_errors(np.eye(solution.point.size))
    return np.where(solution.converged & ~solution.at_bound, errors, np.nan)


def _parameter_warnings(solution: Solution, names: pd.Index, is_logged: np.ndarray) -> Iterator[CodedWarning]:
    errors = _coordinate_errors(solution)
    is_vague = is_logged & (errors > tolerances.ADAPT_UNIDENTIFIED_SE)
    is_unidentified = ~solution.at_bound & (np.isnan(errors) | is_vague)
    if not solution.converged:
        text = f"ADAPT did not converge: its relative offset is still {solution.relative_offset:.2g}."
        yield CodedWarning(Code.NOT_CONVERGED, text)
    elif is_unidentified.any():
        text = (
            f"The data do not identify {_first_few(names[is_unidentified])}, so those values are arbitrary."
        )
        yield CodedWarning(Code.NOT_IDENTIFIED, text)
    if solution.at_bound.any():
        text = f"{_first_few(names[solution.at_bound])}: at a bound, with no standard error."
        yield CodedWarning(Code.AT_LIMIT, text)


def _parameter_tables(solution: Solution, names: pd.Index, is_logged: np.ndarray) -> dict[str, Any]:
    errors, root = _coordinate_errors(solution), solution.covariance_root
    with np.errstate(all="ignore"):
        estimate = np.where(is_logged, np.exp(solution.point), solution.point)
        se = np.where(is_logged, estimate, 1.0) * errors
        return {
            "parameters": pd.DataFrame({"estimate": estimate, "se": se, "cv": se / abs(estimate)}, names),
            "correlation": pd.DataFrame(root @ root.T / np.outer(errors, errors), names, list(names)),
        }


def _stock_tables(
    objective: Objective, point: np.ndarray, is_free: np.ndarray, solution: Solution
) -> dict[str, Any]:
    """The tables of numbers and F, and of what follows from them."""
    data, formulation = objective.data, objective.formulation
    numbers, f = formulation.population_at(point[: formulation.start.size])
    with np.errstate(all="ignore"):
        logs, gradients = objective.evaluate(objective.log_outputs, point)
        # What depends on a coordinate that the data never reach is not estimated.
        is_estimated = solution.converged & ~gradients[:, ~is_free].any(axis=1)
        errors = np.where(is_estimated, solution.standard_errors(gradients[:, is_free]), np.nan)
        derived_errors, survivor_errors = np.split(errors, [-len(data.ages)])
        survivors = with_interval(np.exp(logs[-len(data.ages) :]), survivor_errors, data.ages)
        tables = population_tables(data, numbers, f, derived_errors.reshape(-1, len(data.years)))
    first_age = 0 if is_free[formulation.next_recruits] else 1
    return tables | {
        "survivors": survivors.assign(cv=survivor_errors).iloc[first_age : formulation.surviving_ages],
        "catchability": _mean_catchability(objective, numbers, f),
    }


def _refit_resampled(
    objective: Objective, point: np.ndarray, solution: Solution, rng: np.random.Generator
) -> Adapt:
    """One bootstrap replicate. Each block is a series, and a residual that only sets an F stays as it is."""
    blocks, names = pd.factorize(objective.traced.labels["block"])
    residuals = solution.residuals[: blocks.size]
    by_block = np.where(blocks[:, None] == np.arange(len(names)), residuals[:, None], np.nan)
    inflation = math.sqrt(residuals.size / solution.degrees_of_freedom)
    shifts = bootstrap_shifts(by_block, rng, inflation).sum(axis=1)
    return _fit(objective, point, np.pad(shifts, (0, solution.residuals.size - residuals.size)))


def _fit(objective: Objective, start: np.ndarray | None = None, shifts: Any = 0.0) -> Adapt:
    """A bootstrap gives the `start`, and `shifts` to add to the residuals."""
    coordinates, labels = objective.coordinates(), objective.traced.labels
    is_free = objective.free_coordinates(coordinates.start)
    point = coordinates.start if start is None else start.clip(*coordinates.bounds)

    def residuals_at(free: np.ndarray) -> WithJacobian:
        point[is_free] = free
        residuals, jacobian = objective.evaluate(objective.residuals, point)
        return WithJacobian(residuals + shifts, jacobian[:, is_free])

    solution = least_squares(residuals_at, point[is_free], coordinates.bounds[:, is_free])
    point[is_free] = solution.point
    names = pd.Index(np.array(coordinates.names)[is_free], name="parameter")
    is_logged = coordinates.is_logged[is_free]
    tables = _parameter_tables(solution, names, is_logged) | _stock_tables(
        objective, point, is_free, solution
    )
    warnings = [
        *_parameter_warnings(solution, names, is_logged),
        *objective.warnings,
        *objective.data.warnings,
    ]
    has_diverged = bool(np.median(tables["fishing_mortality"].max(axis=1)) < tolerances.NEGLIGIBLE_F)
    if has_diverged:
        text = "ADAPT did not converge: the stock grew until the catch was nothing to it."
        warnings.insert(0, CodedWarning(Code.NOT_CONVERGED, text))
    return Adapt(
        method="ADAPT",
        converged=solution.converged and not has_diverged,
        rss=solution.sum_of_squares,
        degrees_of_freedom=solution.degrees_of_freedom,
        mean_square_residual=solution.sum_of_squares / solution.degrees_of_freedom,
        relative_offset=solution.relative_offset,
        **tables,
        residuals=labels.assign(residual=solution.residuals[: len(labels)]).set_index(
            ["block", "year", "age"]
        ),
        warnings=warnings,
        _resampled=partial(_refit_resampled, objective, point, solution),
    )


def _fit_peel(
    peel: int,
    *,
    stock: Stock,
    blocks: Sequence[Any] | None,
    oldest_f_ages: Span | None,
    bounds: np.ndarray,
    years: Span | None,
    config: Config,
) -> Adapt:
    uses_stock_surveys = blocks is None or any(
        isinstance(block, IndexBlock) and isinstance(block.survey, str) for block in blocks
    )
    # Each block's table is peeled where it is read, by `Population.observed`.
    data = catch_at_age(
        stock, config, years, "adapt", peel, peel_surveys=False, warn_of_surveys=uses_stock_surveys
    )
    if blocks is None:
        blocks = [IndexBlock(survey.name) for survey in data.surveys]
    if not blocks:
        raise InputError("ADAPT needs a survey by age, or a block of residuals.")
    return _fit(Objective(data, blocks, oldest_f_ages, bounds, peel))


def adapt(
    stock: Stock,
    blocks: Sequence[Callable[[Population], Any]] | None = None,
    *,
    oldest_f_ages: Span | None = None,
    bounds: tuple[float, float] = (0.0, math.inf),
    years: Span | None = None,
    config: Config = None,
) -> Adapt:
    """ADAPT (Gavaris 1988): a VPA that is tuned by weighted least squares, to any blocks of residuals.

    Parameters
    ----------
    stock : Stock
        It needs a catch in every year.
    blocks : list, optional
        Each is an `IndexBlock`, a `CatchBlock`, a `CatchRateBlock`, or a function from the population to
        weighted residuals. By default there is an `IndexBlock` for each survey, and the catch is exact.
    oldest_f_ages : (int, int), optional
        The first and last of the ages whose mean F is that of the oldest true age, and of the plus group. By
        default they are as for `cohort_analysis`, except that with a `CatchBlock` those F are estimated.
    bounds : (float, float), default (0, inf)
        The least and the most that any estimated number of fish can be.
    years : (int, int), optional
        The first and last year of catches to use.
    config : str, path or dict, optional
        As for `StockModel`. It gives the ages, the plus groups and the ages of fbar.

    Returns
    -------
    ClassicalFit
        It also has the `survivors` and the `parameters` with their errors, their `correlation`, the
        `catchability`, the `residuals`, `rss`, `degrees_of_freedom`, `mean_square_residual` and
        `relative_offset`.

    Examples
    --------
    >>> import ssfilter as sf
    >>> blocks = [sf.fisheries.IndexBlock("spring", se=0.25), sf.fisheries.IndexBlock("autumn", se=0.3)]
    >>> fit = sf.fisheries.adapt(sf.fisheries.demo_stock(), blocks, oldest_f_ages=(3, 4))
    >>> fit.converged, fit.survivors.index.tolist()
    (True, [2, 3, 4, 5])
    """
    limits = np.array(bounds)
    is_pair = limits.shape == (2,) and limits.dtype.kind in "fi"
    if not (is_pair and 0 <= limits[0] * _LEAST_BOUNDS_RATIO < limits[1]):
        raise InputError(f"bounds must be a least and a most number of fish, and is {bounds!r}.")
    if blocks is not None and not isinstance(blocks, list | tuple):
        raise InputError(f"blocks must be a list, and is {blocks!r}.")
    fit_peel = partial(
        _fit_peel,
        stock=stock,
        blocks=blocks,
        oldest_f_ages=oldest_f_ages,
        bounds=limits,
        years=years,
        config=config,
    )
    return replace(fit_peel(0), _peeled=fit_peel)
