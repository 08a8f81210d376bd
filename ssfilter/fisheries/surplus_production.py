"""Surplus-production models, which need only the catches and an index of biomass."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.catalog.arguments import column_list, is_number
from ssfilter.errors import choices
from ssfilter.fisheries.data.catch_and_indices import CATCH, PREVIOUS_CATCH, follows, read_catch_and_indices

SCHAEFER, PELLA_TOMLINSON = "schaefer", "pella-tomlinson"
# However large the catch, the expected biomass stays above this share of the capacity.
_LEAST_DEPLETION = 0.001
# The starts that are tried, of which the capacities are multiples of the largest catch; and the lowest
# depletion that they may bring about.
_GROWTHS, _CAPACITIES, _LEAST_START = np.geomspace(0.08, 1.0, 15), np.geomspace(2, 100, 120), 0.03
_FIRST_DEPLETION = 0.8


def _over(function: Any, x: Any, slope: float) -> Any:
    """function(x) / x, which is 1 + slope x near 0."""
    is_small = abs(x) < 1e-6
    safe = sf.where(is_small, 1.0, x)
    return sf.where(is_small, 1 + slope * x, function(safe) / safe)


class SurplusProduction(sf.Model):
    """A stock's biomass, which grows by its surplus production and falls by its catch.

    The state is the log of the depletion P, which is the biomass at the start of a year over `capacity`::

        log P[first year] ~ Normal(log initial_depletion, process_sd)
        log P[t]          ~ Normal(log(P + production(P) - catch / capacity), process_sd), all of year t - 1
        log index[t]      ~ Normal(log(catchability capacity P[t]), observation_sd)

    Schaefer's production is growth P (1 - P). Pella and Tomlinson's is growth P (1 - P^(shape - 1)) /
    (shape - 1), which is Schaefer's at a shape of 2 and Fox's at 1. The expected P is never below 0.001. The
    log-likelihood is a density of the log indices.

    The derived quantities are "biomass", "depletion", "b_over_bmsy", "f_over_fmsy", "msy", "bmsy" and "fmsy".
    F is the year's catch over its first biomass. The reference points are those without noise: fmsy is
    growth / shape, bmsy is capacity shape^(1 / (1 - shape)), and msy is their product.

    Parameters
    ----------
    data : DataFrame
        A row for each year, with the catch and one or more indices. An index may have gaps.
    production : {"schaefer", "pella-tomlinson"}, default "schaefer"
        The second has the parameter `shape` too.
    catch : str, default "catch"
        The column of the catches.
    indices : str or list of str, optional
        The columns of the indices. By default it is the only other column, or else those whose names have
        "cpue", "index" or "survey", and no word such as "cv" or "lower". With several, each has its own
        catchability and observation_sd.
    initial_depletion : float or "estimated", default 1.0
        The median of the first year's P. By default the stock begins unfished.

    Attributes
    ----------
    data : DataFrame
        The frame to fit the model to.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import ssfilter as sf
    >>> table = pd.DataFrame({"year": [2020, 2021, 2022], "catch": [20, 26, 31], "cpue": [8.1, np.nan, 6.2]})
    >>> model = sf.fisheries.SurplusProduction(table)
    >>> list(model.data)
    ['catch', 'previous_catch', 'log_cpue']
    """

    name = "surplus-production"
    state_names = ("log_depletion",)

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        production: str = SCHAEFER,
        catch: Hashable = CATCH,
        indices: Hashable | Sequence[Hashable] | None = None,
        initial_depletion: float | str = 1.0,
    ) -> None:
        self.production = str(production).lower().replace("_", "-").replace(" ", "-")
        if self.production not in (SCHAEFER, PELLA_TOMLINSON):
            known = choices(self.production, (SCHAEFER, PELLA_TOMLINSON))
            raise sf.InputError(f"There is no production {production!r}. {known}")
        is_estimated = initial_depletion == "estimated"
        if not (is_estimated or (is_number(initial_depletion) and float(initial_depletion) > 0)):
            raise sf.InputError(
                f'initial_depletion must be a number above 0, or "estimated", and is {initial_depletion!r}.'
            )
        self.data, self.survey_columns = read_catch_and_indices(data, catch, column_list("indices", indices))
        self._catch, self._columns = catch, [own[0] for own in self.survey_columns.values()]
        self._is_always_fished = bool((self.data[CATCH] != 0).all())
        labels = list(self.survey_columns) if len(self._columns) > 1 else None
        self.growth: Any = sf.Positive(0.3)
        self.capacity: Any = sf.Positive(1.0)
        self.shape: Any = sf.Positive(2.0) if self.production == PELLA_TOMLINSON else 2.0
        self.initial_depletion: Any = (
            sf.Positive(_FIRST_DEPLETION) if is_estimated else float(initial_depletion)
        )
        self.catchability: Any = sf.Positive(1.0, labels=labels)
        self.process_sd: Any = sf.Positive(0.1)
        self.observation_sd: Any = sf.Positive(0.2, labels=labels)

    def forecast_rows(self, future: Any) -> pd.DataFrame:
        """The rows of a forecast, with each year's catch and that of the year before.

        Parameters
        ----------
        future : list of float, Series or DataFrame
            The catch of each year after the data; or a table of those years, with a column of the catches.

        Returns
        -------
        DataFrame
            As the model reads it.
        """
        last, time = self.data[CATCH].iloc[-1], self.data.index
        if math.isnan(last):
            raise sf.InputError(f"The catch of {time[-1]} is needed, and the data lack it.")
        if isinstance(future, pd.Series) and not future.index.equals(pd.RangeIndex(len(future))):
            future = future.to_frame(self._catch).rename_axis([time.name])
        if not isinstance(future, pd.DataFrame):
            if np.ndim(future) != 1 or not len(future):
                raise sf.InputError(
                    "This model needs the future catches, as a list or as a table of years and catches. On "
                    "the command line, give the table with --future."
                )
            if len(time) < 2 or not (time.dtype.kind in "iuf" or isinstance(time, pd.PeriodIndex)):
                raise sf.InputError("Give the future catches as a table, with their times.")
            later = [time[-1] + k * (time[-1] - time[-2]) for k in range(1, len(future) + 1)]
            future = pd.DataFrame({self._catch: list(future)}, pd.Index(later, name=time.name))
        table, _ = read_catch_and_indices(future, self._catch, None)
        if not follows(time, table.index):
            raise sf.InputError(f"The catches must continue from {time[-1]}, and begin in {table.index[0]}.")
        table[PREVIOUS_CATCH] = table[CATCH].shift(fill_value=last)
        return table

    def result_warnings(self, result: Any) -> Iterator[str]:
        if (is_exhausted := result.derived["depletion"]["low"] < 2 * _LEAST_DEPLETION).any():
            yield (
                f"The catches may exhaust the stock by {is_exhausted.idxmax()}. The model then holds it at "
                f"{_LEAST_DEPLETION:.1%} of its capacity, so those catches are not really taken, and any "
                "recovery means nothing."
            )

    def _log_depletions(self, catches: np.ndarray, growth: np.ndarray, capacity: np.ndarray) -> np.ndarray:
        """By Schaefer's model without noise, by year and pair of values."""
        first = self.initial_depletion if isinstance(self.initial_depletion, float) else _FIRST_DEPLETION
        depletions = [np.full(growth.size, first)]
        for catch in catches[1:]:
            last = depletions[-1]
            depletions.append((last + growth * last * (1 - last) - catch / capacity).clip(_LEAST_DEPLETION))
        return np.log(depletions)

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        if not np.array_equal(data[CATCH].iloc[:-1], data[PREVIOUS_CATCH].iloc[1:]):
            raise sf.InputError("previous_catch must follow catch. For other catches, make a new model")
        # Least squares on a grid, without process noise.
        catches, logs = data[PREVIOUS_CATCH].to_numpy(), data[self._columns].to_numpy()[:, :, None]
        growth, capacity = (x.ravel() for x in np.meshgrid(_GROWTHS, (catches.max() or 1.0) * _CAPACITIES))
        log_depletions = self._log_depletions(catches, growth, capacity)
        errors, is_seen = logs - log_depletions[:, None], ~np.isnan(logs)
        levels = np.nansum(errors, axis=0) / is_seen.sum(axis=0).clip(1)
        squares = np.nansum((errors - levels) ** 2, axis=(0, 1))
        # A search cannot leave a stock that is exhausted.
        best = np.where(log_depletions.min(axis=0) > np.log(_LEAST_START), squares, np.inf).argmin()
        catchability = (np.exp(levels[:, best]) / capacity[best]).reshape(self.catchability.start.shape)
        return {"growth": growth[best], "capacity": capacity[best], "catchability": catchability}

    def state_guess(self, row: Any) -> Any:
        each = row[self._columns] - np.log(self.catchability * self.capacity)
        is_seen = ~np.isnan(each)
        return sf.where(is_seen, each, 0.0).sum() / is_seen.sum()

    def initial(self, row: Any) -> Any:
        return sf.Normal(np.log(self.initial_depletion), self.process_sd)

    def transition(self, x: Any, row: Any) -> Any:
        room = (
            1 - np.exp(x) if self.production == SCHAEFER else -x * _over(np.expm1, (self.shape - 1) * x, 0.5)
        )
        expected = np.exp(x) * (1 + self.growth * room) - row[PREVIOUS_CATCH] / self.capacity
        return sf.Normal(np.log(np.maximum(expected, _LEAST_DEPLETION)), self.process_sd)

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        means = np.log(self.catchability * self.capacity) + x * np.ones(len(self._columns))
        return {tuple(self._columns): sf.Normal(means, self.observation_sd)}

    def derived(self, x: Any, row: Any) -> Mapping[str, Any]:
        biomass, fmsy = self.capacity * np.exp(x), self.growth / self.shape
        bmsy = self.capacity * np.exp(-_over(np.log1p, self.shape - 1, -0.5))
        f_over_fmsy = row[CATCH] / biomass / fmsy
        return {
            "biomass": sf.OnLogScale(biomass),
            "depletion": sf.OnLogScale(np.exp(x)),
            "b_over_bmsy": sf.OnLogScale(biomass / bmsy),
            "f_over_fmsy": sf.OnLogScale(f_over_fmsy) if self._is_always_fished else f_over_fmsy,
            "msy": sf.OnLogScale(fmsy * bmsy),
            "bmsy": sf.OnLogScale(bmsy),
            "fmsy": sf.OnLogScale(fmsy),
        }
