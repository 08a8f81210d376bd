"""Does natural mortality vary from year to year? The model of Frimannslund and Skaug (2006).

`cohort_data` says what the state's *slots* are.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.fisheries.data.stock import Stock
from ssfilter.fisheries.mortality.cohort_data import from_stock, from_table

_STARTING_MORTALITY = 0.2


class _Entry(NamedTuple):
    """Where a cohort enters the state, and with what numbers."""

    year: int
    slot: int
    log_numbers: Any


class CohortMortality(sf.Model):
    """Cohorts' numbers N, with known catches C, and one random mortality that all share in a year.

        N next year    (N - C) exp(-mortality - ε), where ε is N(0, mortality_sd)
        log index      N(log(catchability N), observation_sd)

    N(m, s) has sd s. Each cohort's `initial_numbers` is a parameter. Without any catches the scale is
    arbitrary, so fix one catchability. Fit the model to its own table: `sf.fit(model, model.data)`.

    The states are `log_numbers`, and `last_years_deviation`, which is ε. They outnumber the noises, so the
    Laplace approximation is taken over ε. The numbers must stay above the catches, so they start from the
    catches traced backwards.

    Parameters
    ----------
    data : Stock or DataFrame
        A stock, or a table with the columns year, cohort and catch, and one for each survey.
    ages : (int, int), optional
        For a stock, the first and last age. By default they are all but the catch's oldest.
    by_age : bool, optional
        For a stock, whether catchability differs by age. By default it does.
    lowest_sd : float, default 0.0
        The lower limit of `mortality_sd`.

    Examples
    --------
    >>> import ssfilter as sf
    >>> model = sf.fisheries.CohortMortality(sf.fisheries.demo_stock(), ages=(2, 4))
    >>> model.state_names
    ['log_numbers[2]', 'log_numbers[3]', 'log_numbers[4]', 'last_years_deviation']
    """

    name = "cohort-mortality"

    # A checkpoint of a user's subclass hashes the names of all the attributes, private ones too.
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
        self._cohorts = from_stock(data, ages) if isinstance(data, Stock) else from_table(data)
        self._build_table()
        self._declare_parameters(self._cohorts.ageing if by_age is None else by_age, lowest_sd)
        self.state_names = [*(f"log_numbers[{slot}]" for slot in self._cohorts.slots), "last_years_deviation"]

    def _build_table(self) -> None:
        cohorts = self._cohorts
        #: The survey and the slot of each observed column.
        self._seen = [
            (survey, slot)
            for survey, logs in cohorts.log_indices.items()
            for slot in range(len(cohorts.slots))
            if not (cohorts.ageing and np.isnan(logs[:, slot]).all())
        ]
        #: The names of the observed columns, and of those with each slot's catch of the year before.
        self._columns = [f"log_index[{survey},{cohorts.slots[slot]}]" for survey, slot in self._seen]
        self._catches = [f"previous_catch[{slot}]" for slot in cohorts.slots]
        self.survey_columns = {survey: [] for survey in cohorts.log_indices}
        for column, (survey, _) in zip(self._columns, self._seen, strict=True):
            self.survey_columns[survey].append(column)
        logs = np.column_stack([cohorts.log_indices[survey][:, slot] for survey, slot in self._seen])
        previous_catch = np.vstack([np.zeros(len(cohorts.slots)), cohorts.catch[:-1]])
        self.data = pd.DataFrame(
            np.hstack([logs, previous_catch]), cohorts.years, self._columns + self._catches
        )
        self.data.attrs["warnings"] = cohorts.warnings

    def _declare_parameters(self, by_age: bool, lowest_sd: float) -> None:
        slots = self._cohorts.slots
        by_column = [f"{survey},{slots[slot]}" if by_age else survey for survey, slot in self._seen]
        #: For each observed column, the position of its catchability.
        self._catchability_keys, labels = pd.factorize(np.array(by_column, dtype=object))
        self.mortality: Any = sf.Real(_STARTING_MORTALITY)
        self.mortality_sd: Any = sf.Between(lowest_sd, math.inf, lowest_sd + 0.2)
        self.observation_sd: Any = sf.Positive(0.5)
        self.catchability: Any = sf.Positive(1.0, labels=list(labels))
        self.initial_numbers: Any = sf.Positive(1.0, labels=list(self._cohorts.entries))
        # The likelihood often has one peak at the limit of mortality_sd and one inside.
        self.first_phase = {"mortality_sd": lowest_sd}

    def _observed_slots(self) -> list[int]:
        return [slot for _, slot in self._seen]

    def _rough_mortality_and_sd(self, logs: np.ndarray) -> tuple[float, float]:
        """The mean yearly fall in a cohort's log index, and the observation sd that its scatter implies."""
        earlier, later = [], []
        for column, (survey, slot) in enumerate(self._seen):
            next_year = (survey, slot + 1 if self._cohorts.ageing else slot)
            if next_year in self._seen:
                earlier.append(column)
                later.append(self._seen.index(next_year))
        falls = logs[:-1, earlier] - logs[1:, later]
        falls = falls[~np.isnan(falls)]
        return (falls.mean(), falls.std() / math.sqrt(2)) if falls.size > 1 else (math.nan, math.nan)

    def _rough_numbers(self, logs: np.ndarray, mortality: float) -> np.ndarray:
        """By year and slot, from a cohort analysis, so that each cohort's numbers stay above its catches."""
        cohorts = self._cohorts
        numbers = np.full(cohorts.catch.shape, np.nan)
        for name in cohorts.entries:
            rows, slots = cohorts.cells(name)
            # A fish in a later year stands for this many at the cohort's entry. Sums are in those.
            at_entry = np.exp(mortality * np.arange(rows.size))
            catches = cohorts.catch[rows, slots] * at_entry
            if cohorts.catch.any():
                survivors = 0.5 * catches.sum() or cohorts.catch[cohorts.catch > 0].mean()
            else:  # the indices alone give the scale
                is_own = np.equal.outer(slots, self._observed_slots())
                indices = np.where(is_own, np.exp(logs[rows]), np.nan) * at_entry[:, None]
                indices = indices[~np.isnan(indices)]
                survivors = indices.mean() if indices.size else 1.0
            numbers[rows, slots] = (survivors + catches[::-1].cumsum()[::-1]) / at_entry
        return numbers

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        cohorts = self._cohorts
        rows = cohorts.years.get_indexer(data.index)
        logs = np.full((len(cohorts.years), len(self._columns)), np.nan)
        logs[rows[rows >= 0]] = data[self._columns].to_numpy()[rows >= 0]
        mortality, observation_sd = self._rough_mortality_and_sd(logs)
        if cohorts.catch.any() or math.isnan(mortality):  # with catches, the fall includes fishing
            mortality = _STARTING_MORTALITY
        numbers = self._rough_numbers(logs, mortality)
        log_ratios = logs - np.log(numbers[:, self._observed_slots()])
        is_known, key_count = ~np.isnan(log_ratios), self._catchability_keys.max() + 1
        keys = np.broadcast_to(self._catchability_keys, log_ratios.shape)[is_known]
        totals = np.bincount(keys, log_ratios[is_known], minlength=key_count)
        counts = np.bincount(keys, minlength=key_count)
        return {
            "mortality": mortality,
            "observation_sd": observation_sd,
            "initial_numbers": [numbers[entry] for entry in cohorts.entries.values()],
            "catchability": np.exp(totals / np.maximum(counts, 1)),
        }

    def _entries(self) -> list[_Entry]:
        places, years = self._cohorts.entries.values(), self._cohorts.years
        return [
            _Entry(years[row], slot, log_numbers)
            for (row, slot), log_numbers in zip(places, np.log(self.initial_numbers), strict=True)
        ]

    def initial(self, row: Any) -> Any:
        state = [0.0] * (len(self._cohorts.slots) + 1)
        for entry in self._entries():
            if entry.year == self._cohorts.years[0]:
                state[entry.slot] = entry.log_numbers
        return sf.Exact(state)

    def transition(self, x: Any, row: Any) -> Any:
        log_survivors = x[:-1] + np.log1p(-row[self._catches] * np.exp(-x[:-1])) - self.mortality
        if self._cohorts.ageing:
            log_survivors = np.hstack([0.0, log_survivors[:-1]])

        def next_state(noise: Any) -> Any:
            log_numbers = log_survivors - self.mortality_sd * noise
            for year, slot, entering in self._entries():
                if year > self._cohorts.years[0]:
                    log_numbers[slot] = sf.where(row.year == year, entering, log_numbers[slot])
            return np.hstack([log_numbers, self.mortality_sd * noise])

        return sf.Transformed(sf.Normal(0.0, 1.0), next_state)

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        mean = np.log(self.catchability)[self._catchability_keys] + x[self._observed_slots()]
        return {tuple(self._columns): sf.Normal(mean, self.observation_sd)}
