"""Cohorts' indices at young ages: from a long table or a stock's surveys to a panel."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ssfilter.data.origin import row_place
from ssfilter.data.table import as_frame, match_column
from ssfilter.errors import InputError, choices
from ssfilter.fisheries.data.stock import Stock

_YOUNG_AGES, _OLDEST_AGE = 3, 200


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
    return first, first + _YOUNG_AGES - 1


class LongTable:
    """The user's rows, checked, under our own names for their columns."""

    def __init__(self, data: pd.DataFrame, extras: Sequence[Hashable]) -> None:
        self.source = as_frame(data)
        self.frame = self.source.reset_index(drop=self.source.index.names == [None])
        self.warnings = [*map(str, self.source.attrs.get("warnings", ()))]
        age, by_year = self._whole("age"), match_column(self.frame, "cohort") is None
        if by_year and match_column(self.frame, "year") is None:
            self._column("cohort")
        rows = {"cohort": self._whole("year") - age if by_year else self._labels("cohort"), "age": age}
        if age.min() < 0 or age.max() > _OLDEST_AGE:
            raise self._refuse((age < 0) | (age > _OLDEST_AGE), f"age must be from 0 to {_OLDEST_AGE}")
        has_surveys = match_column(self.frame, "survey") is not None
        rows["survey"] = self._labels("survey").astype(str) if has_surveys else pd.Series("survey", age.index)
        if match_column(self.frame, "population") is not None:
            rows = {"population": self._labels("population")} | rows
        self.keys = [name for name in rows if name not in ("age", "survey")]
        self.rows = pd.DataFrame({**rows, "index": self._numbers("index")})
        if (again := self.rows.duplicated([*self.keys, "age", "survey"])).any():
            raise self._refuse(again, "this cohort, age and survey already have a row")
        self.extras = pd.DataFrame({name: self._numbers(name) for name in extras}, index=self.rows.index)

    def _refuse(self, wrong: pd.Series, cause: str) -> InputError:
        return InputError(f"{row_place(self.source, wrong.index[wrong][0])}: {cause}.")

    def _column(self, name: Hashable) -> pd.Series:
        if (found := match_column(self.frame, name)) is None:
            raise InputError(
                f"The table of juveniles has no column {name!r}. {choices(str(name), self.frame.columns)}"
            )
        if fault := getattr(self.source.attrs.get("origin"), "faults", {}).get(found):
            raise fault
        return self.frame[found]

    def _labels(self, name: str) -> pd.Series:
        values = self._column(name)
        if values.isna().any():
            raise self._refuse(values.isna(), f"{name} is missing")
        if pd.api.types.is_numeric_dtype(values):
            return values.astype(int) if (values % 1 == 0).all() else values
        return values.map(lambda x: f"{x:g}" if isinstance(x, float) else str(x).strip()).astype(object)

    def _numbers(self, name: Hashable) -> pd.Series:
        values = self._column(name)
        numbers = pd.to_numeric(values, errors="coerce").astype(float)
        if (wrong := values.notna() & ~np.isfinite(numbers)).any():
            raise self._refuse(
                wrong, f"in column {name!r}, {values[wrong].tolist()[0]!r} is not a finite number"
            )
        return numbers

    def _whole(self, name: str) -> pd.Series:
        numbers = self._numbers(name)
        if (wrong := numbers % 1 != 0).any():
            raise self._refuse(wrong, f"{name} must be a whole number, and is {numbers[wrong].iloc[0]:g}")
        return numbers.astype(int)

    def keep_ages(self, first: int, last: int) -> None:
        self.rows = self.rows[self.rows.age.between(first, last)]

    def observations(self, counts: bool) -> pd.Series:
        """Counts, or the logs of indices."""
        values = self.rows["index"]
        if counts:
            if (wrong := values.notna() & ((values < 0) | (values % 1 != 0))).any():
                raise self._refuse(
                    wrong, f"{values[wrong].iloc[0]:g} is not a count (a whole number, zero or more)"
                )
            return values
        if dropped := int((values <= 0).sum()):
            self.warnings.append(f"{dropped} index value(s) are zero or negative, and count as missing.")
        return values.where(values > 0).apply(np.log)

    def extra(self, name: Hashable, steps: pd.MultiIndex) -> np.ndarray:
        """A column at each step. One that is constant within each cohort also fills ages without a row."""
        values = self.extras[name][self.rows.index]
        by_step = values.groupby([self.rows[key] for key in steps.names], sort=False)
        if (differs := (values != by_step.transform("first")) & values.notna()).any():
            raise self._refuse(differs, f"{name} differs between the surveys of one cohort and age")
        by_cohort = values.groupby([self.rows[key] for key in self.keys], sort=False)
        if (by_cohort.nunique() <= 1).all():
            return by_cohort.first().reindex(steps.droplevel(-1)).to_numpy()
        return by_step.first().reindex(steps).to_numpy()


def cohort_steps(rows: pd.DataFrame, keys: list[str], first_age: int) -> pd.MultiIndex:
    """Every cohort from the first age to the last at which it is seen."""
    last = rows.groupby(keys, sort=False).age.max()
    lengths = last.to_numpy() - first_age + 1
    labels = last.index.repeat(lengths).to_frame(index=False)
    labels["age"] = first_age + np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
    return pd.MultiIndex.from_frame(labels)


def earlier_index(logs: pd.DataFrame, lag: int) -> np.ndarray:
    """At each step, the mean log index of the cohort `lag` years earlier, less each survey's at that age."""
    within = [name for name in logs.index.names if name != "cohort"]
    strength = (logs - logs.groupby(level=within).transform("mean")).mean(axis=1)
    labels = logs.index.to_frame(index=False).drop(columns="age")
    if labels.cohort.dtype.kind != "i":
        raise InputError("Delayed density dependence needs cohorts that are years, such as 1984.")
    by_cohort = strength.groupby(level=list(labels.columns)).mean()
    labels["cohort"] -= lag
    return by_cohort.reindex(labels.set_index(list(labels.columns)).index).to_numpy()
