"""Does natural mortality vary from year to year? The model of Frimannslund and Skaug (2006)."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.fisheries.cohort_data import from_stock, from_table
from ssfilter.fisheries.data.stock import Stock

_FIRST_MORTALITY = 0.2


class CohortMortality(sf.Model):
    """Cohorts' numbers N, with known catches C, and one random mortality that all share in a year.

        N next year    (N - C) exp(-mortality - ε), where ε is N(0, mortality_sd)
        log index      N(log(catchability N), observation_sd)

    Each cohort's `initial_numbers` is a parameter. `data` is a stock, or a table of year, cohort, catch and a
    column for each survey. Fit the model to its own table: `sf.fit(model, model.data)`.
    """

    name = "cohort-mortality"

    def __init__(
        self,
        data: pd.DataFrame | Stock,
        *,
        ages: tuple[int, int] | None = None,
        by_age: bool | None = None,
        lowest_sd: float = 0.0,
    ) -> None:
        if not (isinstance(lowest_sd, int | float) and 0 <= lowest_sd < math.inf):
            raise sf.InputError(f"lowest_sd must be a number, 0 or more, and is {lowest_sd!r}.")
        if not isinstance(data, Stock) and (ages is not None or by_age):
            raise sf.InputError("ages and by_age apply to a stock, and not to a table of cohorts.")
        if ages is not None and not (np.shape(ages) == (2,) and np.array(ages).dtype.kind == "i"):
            raise sf.InputError(f"ages takes the first and the last, such as (3, 12), and got {ages!r}.")
        self._cohorts = cohorts = from_stock(data, ages) if isinstance(data, Stock) else from_table(data)
        by_age = cohorts.ageing if by_age is None else by_age
        #: The survey and the slot of each observed column.
        self._seen = [
            (survey, slot)
            for survey, logs in cohorts.log_indices.items()
            for slot in range(len(cohorts.slots))
            if not (cohorts.ageing and np.isnan(logs[:, slot]).all())
        ]
        self._columns = [f"log_index[{survey},{cohorts.slots[slot]}]" for survey, slot in self._seen]
        self._catches = [f"previous_catch[{slot}]" for slot in cohorts.slots]
        owners = [f"{survey},{cohorts.slots[slot]}" if by_age else survey for survey, slot in self._seen]
        self._catchability_keys, labels = pd.factorize(np.array(owners, dtype=object))
        self.mortality: Any = sf.Real(_FIRST_MORTALITY)
        self.mortality_sd: Any = sf.Between(lowest_sd, math.inf, lowest_sd + 0.2)
        self.observation_sd: Any = sf.Positive(0.5)
        self.catchability: Any = sf.Positive(1.0, labels=list(labels))
        self.initial_numbers: Any = sf.Positive(1.0, labels=list(cohorts.entries))
        self.first_phase = {"mortality_sd": lowest_sd}
        self.state_names = [*(f"log_numbers[{slot}]" for slot in cohorts.slots), "last_years_deviation"]
        self.survey_columns = {
            name: [
                column
                for column, (survey, _) in zip(self._columns, self._seen, strict=True)
                if survey == name
            ]
            for name in cohorts.log_indices
        }
        logs = np.column_stack([cohorts.log_indices[survey][:, slot] for survey, slot in self._seen])
        before = np.vstack([0 * cohorts.catch[:1], cohorts.catch[:-1]])
        self.data = pd.DataFrame(np.hstack([logs, before]), cohorts.years, self._columns + self._catches)
        self.data.attrs["warnings"] = cohorts.warnings

    def _decline(self, logs: np.ndarray) -> tuple[float, float]:
        """A cohort's usual fall in log index over a year, and the error that the scatter of those implies."""
        later = [(survey, slot + self._cohorts.ageing) for survey, slot in self._seen]
        pairs = [(k, self._seen.index(key)) for k, key in enumerate(later) if key in self._seen]
        falls = logs[:-1, [k for k, _ in pairs]] - logs[1:, [k for _, k in pairs]]
        falls = falls[~np.isnan(falls)]
        return (falls.mean(), falls.std() / math.sqrt(2)) if falls.size > 1 else (math.nan, math.nan)

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        """Each cohort's catches traced back from some survivors, so that its numbers stay above them."""
        cohorts, rows = self._cohorts, self._cohorts.years.get_indexer(data.index)
        logs = np.full((len(cohorts.years), len(self._columns)), np.nan)
        logs[rows[rows >= 0]] = data[self._columns].to_numpy()[rows >= 0]
        slots, traced = [slot for _, slot in self._seen], np.full(cohorts.catch.shape, np.nan)
        has_catches = cohorts.catch.any()
        mortality, error_sd = self._decline(logs)
        mortality = _FIRST_MORTALITY if has_catches or math.isnan(mortality) else mortality
        for name in cohorts.entries:
            course = cohorts.course(name)
            growth = np.exp(mortality * np.arange(course[0].size))
            removed = cohorts.catch[course] * growth
            if has_catches:
                spare = 0.5 * removed.sum() or cohorts.catch[cohorts.catch > 0].mean()
            else:  # the indices alone give the scale
                own = (
                    np.where(np.equal.outer(course[1], slots), np.exp(logs[course[0]]), np.nan)
                    * growth[:, None]
                )
                spare = own[known].mean() if (known := ~np.isnan(own)).any() else 1.0
            traced[course] = (spare + removed[::-1].cumsum()[::-1]) / growth
        ratios = logs - np.log(traced[:, slots])
        keys, known = np.broadcast_to(self._catchability_keys, ratios.shape), ~np.isnan(ratios)
        totals, counts = (np.bincount(keys[known], x, keys.max() + 1) for x in (ratios[known], None))
        return {
            "mortality": mortality,
            "observation_sd": error_sd,
            "initial_numbers": [traced[entry] for entry in cohorts.entries.values()],
            "catchability": np.exp(totals / np.maximum(counts, 1)),
        }

    def _entering(self, first: bool) -> list[tuple[int, int, Any]]:
        """The year, the slot and the log numbers of the cohorts that enter in the first year, or after it."""
        entries = zip(self._cohorts.entries.values(), np.log(self.initial_numbers), strict=True)
        return [(self._cohorts.years[row], slot, x) for (row, slot), x in entries if (row == 0) == first]

    def initial(self, row: Any) -> Any:
        state = [0.0] * (len(self._cohorts.slots) + 1)
        for _, slot, log_numbers in self._entering(first=True):
            state[slot] = log_numbers
        return sf.Exact(state)

    def transition(self, x: Any, row: Any) -> Any:
        left = x[:-1] + np.log1p(-row[self._catches] * np.exp(-x[:-1])) - self.mortality
        left = np.hstack([0.0, left[:-1]]) if self._cohorts.ageing else left

        def state(noise: Any) -> Any:
            log_numbers = left - self.mortality_sd * noise
            for year, slot, entering in self._entering(first=False):
                log_numbers[slot] = sf.where(row.year == year, entering, log_numbers[slot])
            return np.hstack([log_numbers, self.mortality_sd * noise])

        return sf.Transformed(sf.Normal(0.0, 1.0), state)

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        mean = np.log(self.catchability)[self._catchability_keys] + x[[slot for _, slot in self._seen]]
        return {tuple(self._columns): sf.Normal(mean, self.observation_sd)}
