"""ADAPT's residual blocks: each sets one kind of data against the population."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.errors import InputError, choices
from ssfilter.fisheries.classical.data import CatchData, Span, checked_span
from ssfilter.fisheries.data.by_age import by_year_and_age
from ssfilter.fisheries.data.stock import Survey
from ssfilter.fisheries.dynamics import mean_survival
from ssfilter.model.parameters import Parameter, Positive, Real
from ssfilter.model.traced import Traced, as_array


@dataclass(frozen=True)
class Observed:
    """A table's positive values, and their positions in the population's arrays."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    labels: pd.MultiIndex

    @property
    def at(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rows, self.columns

    def each(self, given: Any, name: str) -> np.ndarray:
        """One number for each value, from one for all or from a table by year and age."""
        if isinstance(given, pd.DataFrame):
            given = by_year_and_age(given, name).stack().reindex(self.labels).to_numpy()
        elif isinstance(given, pd.Series):
            given = given.reindex(self.labels.get_level_values(0)).to_numpy()
        numbers = np.array(given)
        if (
            numbers.dtype.kind not in "fi"
            or numbers.shape not in ((), self.values.shape)
            or not (numbers > 0).all()
        ):
            raise InputError(f"{name} must be a positive number, or a table with one for each observation.")
        return np.broadcast_to(numbers, self.values.shape)


@dataclass
class Population:
    """What a block is given. `numbers`, `f` and `z` are by year and age, and run a year past the catch.

    Those three are traced, as in a model: use NumPy's functions on them, and `sf.where` in place of `if`.
    """

    numbers: Any
    f: Any
    z: Any
    _data: CatchData
    _start: np.ndarray
    _peel: int
    _inputs: int
    _declared: dict[str, Parameter] = field(default_factory=dict)

    @property
    def years(self) -> pd.Index:
        """Those with catches."""
        return self._data.years

    @property
    def ages(self) -> pd.Index:
        return self._data.ages

    @property
    def catch(self) -> np.ndarray:
        return self._data.catch

    @property
    def catch_weight(self) -> np.ndarray:
        return self._data.biology["catch_weight"]

    def parameter(self, name: str, kind: Parameter) -> Any:
        """One number to estimate, such as `sf.Positive(0.1)`. Blocks that give the same name share it."""
        if not isinstance(kind, Parameter) or kind.start.ndim or not kind.low < kind.start < kind.high:
            raise InputError(
                f"{name} must be one number that starts within its limits, as sf.Positive(1) is."
            )
        if self._declared.setdefault(name, kind).fixed:
            return float(self._declared[name].start)
        own = Traced("input", ("parameter", self._inputs + list(self._declared).index(name)))
        return np.exp(own) if isinstance(self._declared[name], Positive) else own

    def observed(self, table: pd.DataFrame | pd.Series, ahead: int = 0) -> Observed:
        """Those of the population's ages and years, and up to `ahead` years more; a Series has the first age.

        In a retrospective run, the table's own last years are left out.
        """
        table = by_year_and_age(
            table.to_frame(self.ages[0]) if isinstance(table, pd.Series) else table, "A block's table"
        )
        last = table.index[(table > 0).any(axis=1)].max() - self._peel
        years = pd.RangeIndex(self.years[0], self.years[-1] + 1 + min(ahead, 1), name="year")
        values = table.reindex(index=years, columns=self.ages).to_numpy()
        rows, columns = np.nonzero((values > 0) & (years <= last)[:, None])
        return Observed(
            rows, columns, values[rows, columns], pd.MultiIndex.from_arrays([years[rows], self.ages[columns]])
        )


@dataclass(frozen=True)
class IndexBlock:
    """(log index - log(intercept + catchability N e^(-Z t))) / se, with a catchability for each age.

    `survey` is a `Survey`, or the name of one of the stock's. Catchability is a parameter if `estimated` or
    if there is an `intercept`, and else the mean log ratio, which takes no degree of freedom.
    """

    survey: Survey | str
    se: Any = 1.0
    estimated: bool = False
    intercept: bool = False
    ages: Span | None = None

    @property
    def name(self) -> str:
        return self.survey if isinstance(self.survey, str) else self.survey.name

    def observed(self, population: Population) -> tuple[Survey, Observed]:
        own = {survey.name: survey for survey in population._data.surveys}
        if not isinstance(
            survey := own.get(self.survey) if isinstance(self.survey, str) else self.survey, Survey
        ):
            raise InputError(
                f"The stock has no survey by age {self.survey!r}. {choices(str(self.survey), own)}"
            )
        index = (
            survey.index
            if self.ages is None
            else survey.index.loc[:, checked_span("ages", self.ages, survey.index.columns)]
        )
        seen, notes = population.observed(index, ahead=1), population._data.warnings
        unused = int((index <= 0).to_numpy().sum()) + ((index > 0).to_numpy().sum() - seen.values.size) * (
            not population._peel
        )
        note = f"{unused} value(s) of {survey.name} are not positive or are out of range, and are not used."
        notes += [note] * bool(unused and note not in notes)
        return survey, seen

    def __call__(self, population: Population) -> tuple[Any, Observed]:
        survey, seen = self.observed(population)
        present = population.numbers[seen.at] * np.exp(-population.z[seen.at] * np.mean(survey.period))
        residuals = np.log(seen.values) - np.log(present)
        for column in np.unique(seen.columns):
            at, label = seen.columns == column, f"[{survey.name},{population.ages[column]}]"
            if not (self.estimated or self.intercept):
                residuals[at] = residuals[at] - residuals[at].sum() / at.sum()
                continue
            usual = np.exp(np.log(seen.values[at] / population._start[seen.at][at]).mean())
            expected = population.parameter(f"catchability{label}", Positive(usual)) * present[at]
            if self.intercept:
                expected = expected + population.parameter(f"intercept{label}", Real(0.0))
            residuals[at] = np.log(seen.values[at]) - np.log(expected)
        return residuals / seen.each(self.se, f"The se of {survey.name}"), seen


@dataclass(frozen=True)
class CatchBlock:
    """(log catch - log(F/Z (1 - e^-Z) N)) / se. With it, each year class and every F is a parameter."""

    se: Any
    name = "catch"

    def __call__(self, population: Population) -> tuple[Any, Observed]:
        rows, columns = at = np.nonzero(population.catch)
        labels = pd.MultiIndex.from_arrays([population.years[rows], population.ages[columns]])
        seen = Observed(rows, columns, population.catch[at], labels)
        expected = population.numbers[at] * population.f[at] * mean_survival(population.z[at])
        return (np.log(seen.values) - np.log(expected)) / seen.each(self.se, "The se of the catch"), seen


@dataclass(frozen=True)
class CatchRateBlock:
    """A fleet's catch `rate` by year, in proportion to its mean exploitable biomass.

    Its partial F is F times the share that its `catch` at age has of the whole. Over its mean at the fully
    `recruited` ages, weighted by numbers, that is how far each age is exploitable.
    """

    rate: pd.Series
    catch: pd.DataFrame
    recruited: Span
    se: Any = 1.0
    name: str = "catch rate"

    def __call__(self, population: Population) -> tuple[Any, Observed]:
        full, seen = (
            checked_span("recruited", self.recruited, population.ages),
            population.observed(self.rate),
        )
        table = by_year_and_age(self.catch, f"The catch of {self.name}")
        own = table.reindex(index=population.years[seen.rows], columns=population.ages).fillna(0.0).to_numpy()
        share = own / np.where(population.catch[seen.rows] > 0, population.catch[seen.rows], np.inf)
        if (idle := ~share[:, full].any(axis=1)).any():
            raise InputError(f"{self.name} has no fully recruited catch in {seen.labels[idle.argmax()][0]}.")
        numbers, partial = population.numbers[seen.rows], population.f[seen.rows] * share
        usual = (partial * numbers)[:, full].sum(axis=1) / numbers[:, full].sum(axis=1)
        weights = population.catch_weight[seen.rows]
        biomass = (weights * numbers * mean_survival(population.z[seen.rows]) * partial).sum(axis=1) / usual
        start = np.exp(np.log(seen.values / (weights * population._start[seen.rows]).sum(axis=1)).mean())
        expected = population.parameter(f"catchability[{self.name}]", Positive(2 * start)) * biomass
        return (np.log(seen.values) - np.log(expected)) / seen.each(self.se, f"The se of {self.name}"), seen


def evaluated(blocks: Sequence[Any], population: Population) -> tuple[Any, pd.DataFrame]:
    """All the residuals, and the block, year and age of each."""
    residuals, labels = [], []
    for block in blocks:
        name = str(getattr(block, "name", getattr(block, "__name__", type(block).__name__)))
        if not callable(block):
            raise InputError(f"A block is a function of the population, and {block!r} is not.")
        found = block(population)
        values, seen = (
            found if isinstance(found, tuple) and isinstance(found[-1], Observed) else (found, None)
        )
        residuals.append(as_array(values).ravel())
        where = (
            pd.DataFrame(index=range(residuals[-1].size))
            if seen is None
            else seen.labels.to_frame(index=False)
        )
        if len(where) != residuals[-1].size:
            raise InputError(f"{name} gives {residuals[-1].size} residuals for {len(where)} observations.")
        labels.append(where.assign(block=name).reindex(columns=["block", "year", "age"]))
    return np.hstack([[], *residuals]), pd.concat(labels, ignore_index=True)
