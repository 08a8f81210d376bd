"""The data of `JuvenileMortality`: cohorts' indices at young ages, from a long table or a stock's surveys."""

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from ssfilter.data.labels import label_text
from ssfilter.data.missing_codes import missing_code_warnings
from ssfilter.data.names import match_column
from ssfilter.data.origin import check_labels, column_faults, row_place
from ssfilter.data.table import as_frame
from ssfilter.errors import InputError, choices
from ssfilter.fisheries.data.by_age import OLDEST_AGE
from ssfilter.fisheries.data.stock import Stock
from ssfilter.results.coded_warnings import Code, CodedWarning, as_warning

# By default, this many of a stock's youngest ages count as juveniles.
_JUVENILE_AGES = 3


def surveyed_juveniles(stock: Stock) -> pd.DataFrame:
    """A long table of every survey's index at age."""
    tables = [
        survey.index.rename_axis(index="year", columns="age")
        .melt(ignore_index=False, value_name="index")
        .assign(survey=survey.name)
        for survey in stock.surveys
        if not survey.is_biomass
    ]
    if not tables:
        raise InputError(f"Stock {stock.name!r} has no survey by age.")
    table = pd.concat(tables).reset_index().astype({"age": int})
    table.attrs["warnings"] = list(stock.warnings)
    return table


def youngest_ages(table: pd.DataFrame) -> tuple[int, int]:
    first = int(table.age.min())
    return first, first + _JUVENILE_AGES - 1


class JuvenileTable:
    """A user's long table, read and checked.

    `rows` has the columns cohort, age, survey and index, after any population. `keys` names those that
    identify a cohort. `covariates` has the other columns that were asked for.
    """

    def __init__(self, data: pd.DataFrame, covariates: Sequence[Hashable]) -> None:
        self._source = as_frame(data)
        self._frame = self._source.reset_index(drop=self._source.index.names == [None])
        self.warnings = list(map(as_warning, self._source.attrs.get("warnings", ())))
        age = self._whole_numbers("age")
        if self._has("year") and not self._has("cohort"):
            cohort = self._whole_numbers("year") - age
        else:
            cohort = self._labels("cohort")
        self._check((age < 0) | (age > OLDEST_AGE), f"age must be from 0 to {OLDEST_AGE}")
        survey = self._labels("survey").astype(str) if self._has("survey") else pd.Series("survey", age.index)
        keys = {"cohort": cohort}
        if self._has("population"):
            keys = {"population": self._labels("population")} | keys
        self.keys = list(keys)
        self.rows = pd.DataFrame(keys | {"age": age, "survey": survey, "index": self._measured("index")})
        is_repeated = self.rows.duplicated([*self.keys, "age", "survey"])
        self._check(is_repeated, "this cohort, age and survey already have a row")
        self.covariates = pd.DataFrame({name: self._measured(name) for name in covariates}, self.rows.index)

    def _refuse(self, is_wrong: pd.Series, cause: str) -> InputError:
        """The error about the first of the rows that are wrong."""
        return InputError(f"{row_place(self._source, is_wrong.index[is_wrong][0])}: {cause}.")

    def _check(self, is_wrong: pd.Series, cause: str) -> None:
        if is_wrong.any():
            raise self._refuse(is_wrong, cause)

    def _has(self, name: str) -> bool:
        return match_column(self._frame, name) is not None

    def _column(self, name: Hashable) -> pd.Series:
        column = match_column(self._frame, name)
        if column is None:
            raise InputError(
                f"The table of juveniles has no column {name!r}. {choices(str(name), self._frame.columns)}"
            )
        if fault := column_faults(self._source).get(column):
            raise fault
        return self._frame[column]

    def _labels(self, name: str) -> pd.Series:
        values = self._column(name)
        check_labels(self._source, values.name)
        self._check(values.isna(), f"{name} is missing")
        if pd.api.types.is_numeric_dtype(values):
            return values.astype(int) if (values % 1 == 0).all() else values
        return values.map(label_text).astype(object)

    def _numbers(self, name: Hashable) -> pd.Series:
        values = self._column(name)
        numbers = pd.to_numeric(values, errors="coerce").astype(float)
        is_wrong = values.notna() & ~np.isfinite(numbers)
        if is_wrong.any():
            first = values[is_wrong].tolist()[0]
            raise self._refuse(is_wrong, f"in column {name!r}, {first!r} is not a finite number")
        return numbers

    def _measured(self, name: Hashable) -> pd.Series:
        numbers = self._numbers(name)
        self.warnings += missing_code_warnings(numbers.to_numpy(), name, partial(row_place, self._source))
        return numbers

    def _whole_numbers(self, name: str) -> pd.Series:
        numbers = self._numbers(name)
        is_wrong = numbers % 1 != 0
        if is_wrong.any():
            raise self._refuse(
                is_wrong, f"{name} must be a whole number, and is {numbers[is_wrong].iloc[0]:g}"
            )
        return numbers.astype(int)

    def keep_ages(self, first: int, last: int) -> None:
        self.rows = self.rows[self.rows.age.between(first, last)]

    def observations(self, counts: bool) -> pd.Series:
        """The column index: as counts, or as logs, which are NaN where it is not positive."""
        values = self.rows["index"]
        if counts:
            is_wrong = values.notna() & ((values < 0) | (values % 1 != 0))
            if is_wrong.any():
                first = values[is_wrong].iloc[0]
                raise self._refuse(is_wrong, f"{first:g} is not a count (a whole number, zero or more)")
            return values
        if not_positive := int((values <= 0).sum()):
            text = f"{not_positive} index value(s) are zero or negative, and count as missing."
            self.warnings.append(CodedWarning(Code.DATA_DROPPED, text))
        return values.where(values > 0).apply(np.log)

    def covariate(self, name: Hashable, steps: pd.MultiIndex) -> np.ndarray:
        """Its value at each step. One that is constant within each cohort also fills ages without a row."""
        values = self.covariates[name][self.rows.index]
        by_step = values.groupby([self.rows[key] for key in steps.names], sort=False)
        differs = (values != by_step.transform("first")) & values.notna()
        self._check(differs, f"{name} differs between the surveys of one cohort and age")
        by_cohort = values.groupby([self.rows[key] for key in self.keys], sort=False)
        if (by_cohort.nunique() <= 1).all():
            return by_cohort.first().reindex(steps.droplevel(-1)).to_numpy()
        return by_step.first().reindex(steps).to_numpy()


def cohort_steps(rows: pd.DataFrame, keys: list[str], first_age: int) -> pd.MultiIndex:
    """The panel's index: each cohort at every age from the first to the last at which it is seen."""
    last_ages = rows.groupby(keys, sort=False).age.max()
    lengths = last_ages.to_numpy() - first_age + 1
    labels = last_ages.index.repeat(lengths).to_frame(index=False)
    first_rows = np.repeat(lengths.cumsum() - lengths, lengths)
    labels["age"] = first_age + np.arange(lengths.sum()) - first_rows
    return pd.MultiIndex.from_frame(labels)


def earlier_cohort_strength(logs: pd.DataFrame, delay: int) -> np.ndarray:
    """For each row of the panel, the strength of the cohort `delay` years earlier, or NaN if there is none.

    A cohort's strength is the mean of its log indices, each less its survey's mean at that age.
    """
    population_and_age = [name for name in logs.index.names if name != "cohort"]
    deviations = (logs - logs.groupby(level=population_and_age).transform("mean")).mean(axis=1)
    cohorts = logs.index.to_frame(index=False).drop(columns="age")
    if cohorts.cohort.dtype.kind != "i":
        raise InputError("Delayed density dependence needs cohorts that are years, such as 1984.")
    keys = list(cohorts.columns)
    strengths = deviations.groupby(level=keys).mean()
    earlier = cohorts.assign(cohort=cohorts.cohort - delay).set_index(keys).index
    return strengths.reindex(earlier).to_numpy()
