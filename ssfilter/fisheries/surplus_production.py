"""Surplus-production models, which need only the catches and an index of biomass."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.catalog.arguments import column_list, is_number
from ssfilter.errors import choices
from ssfilter.fisheries.data.catch_and_indices import CATCH, PREVIOUS_CATCH, read_catch_and_indices

SCHAEFER, PELLA_TOMLINSON = "schaefer", "pella-tomlinson"
# However large the catch, the expected biomass stays above this share of the capacity.
_LEAST_DEPLETION = 0.001
# The starts: a growth rate, and the lowest depletion that the catches then bring about.
_GROWTH, _DEPLETION = 0.3, 0.3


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
    F is the year's catch over its first biomass. The reference points are those without noise.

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
        "cpue", "index" or "survey". With several, each has its own catchability and observation_sd.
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
        self.growth: Any = sf.Positive(_GROWTH)
        self.capacity: Any = sf.Positive(1.0)
        self.shape: Any = sf.Positive(2.0) if self.production == PELLA_TOMLINSON else 2.0
        self.initial_depletion: Any = sf.Positive(0.8) if is_estimated else float(initial_depletion)
        self.catchability: Any = sf.Positive(1.0, labels=labels)
        self.process_sd: Any = sf.Positive(0.1)
        self.observation_sd: Any = sf.Positive(0.2, labels=labels)

    def future(self, catches: Sequence[float] | pd.DataFrame) -> pd.DataFrame:
        """The rows that `ssfilter.forecast` needs for these catches.

        Parameters
        ----------
        catches : list of float, or DataFrame
            The catch of each year after the data; or a table of those years, with a column of the catches.

        Returns
        -------
        DataFrame
            With each year's catch, and that of the year before.
        """
        last, time = self.data[CATCH].iloc[-1], self.data.index
        if math.isnan(last):
            raise sf.InputError(f"A forecast needs the catch of {time[-1]}, which the data lack.")
        if not isinstance(catches, pd.DataFrame):
            if len(time) < 2 or not (time.dtype.kind in "iuf" or isinstance(time, pd.PeriodIndex)):
                raise sf.InputError("Give the future catches as a table, with their times.")
            later = [time[-1] + k * (time[-1] - time[-2]) for k in range(1, np.size(catches) + 1)]
            catches = pd.DataFrame({self._catch: np.ravel(catches)}, pd.Index(later, name=time.name))
        table, _ = read_catch_and_indices(catches, self._catch, None)
        table[PREVIOUS_CATCH] = table[CATCH].shift(fill_value=last)
        return table

    def _rough_depletion(self, catches: np.ndarray, capacity: float) -> np.ndarray:
        """By Schaefer's model without noise."""
        depletion = [self.initial_depletion if isinstance(self.initial_depletion, float) else 0.8]
        for catch in catches[1:]:
            last = min(depletion[-1], 2.0)
            depletion.append(max(last + _GROWTH * last * (1 - last) - catch / capacity, _LEAST_DEPLETION))
        return np.array(depletion)

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        """A capacity that the catches deplete, but do not exhaust; and catchabilities to match."""
        catches = np.nan_to_num(data[PREVIOUS_CATCH].to_numpy())
        for capacity in (catches.max() or 1.0) * np.geomspace(2, 200, 60):
            depletion = self._rough_depletion(catches, capacity)
            if depletion.min() > _DEPLETION * min(depletion[0], 1.0):
                break
        catchability = np.exp(data[self._columns].sub(np.log(capacity * depletion), axis=0).mean()).to_numpy()
        return {"capacity": capacity, "catchability": catchability.reshape(self.catchability.start.shape)}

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
