"""ADAPT's residual blocks. Each is a function from the population to the residuals of one kind of data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.errors import InputError, choices
from ssfilter.fisheries.classical.adapt.population import Observed, Population
from ssfilter.fisheries.data.by_age import Span, by_year_and_age, in_span
from ssfilter.fisheries.data.stock import Survey
from ssfilter.fisheries.dynamics import mean_survival
from ssfilter.model.parameters import Positive, Real
from ssfilter.model.traced import as_array
from ssfilter.results.coded_warnings import Code, CodedWarning


def _geometric_mean(values: np.ndarray) -> float:
    return np.exp(np.log(values).mean())


@dataclass(frozen=True)
class IndexBlock:
    """For `adapt`: an index of numbers at age, which may run a year past the catch.

    A residual is (log index - log(intercept + catchability N exp(-Z t))) / se, where t is the middle of the
    survey's period. Each age has its own catchability.

    Parameters
    ----------
    survey : Survey or str
        A survey, or the name of one of the stock's.
    se : float, Series or DataFrame, default 1.0
        The standard error of a log index: one for all, by year, or by year and age.
    estimated : bool, default False
        Whether catchability is a parameter. If not, it is the geometric mean ratio of the index to the
        numbers, which gives the same fit but is not counted in the degrees of freedom.
    intercept : bool, default False
        Whether each age has an intercept to estimate. Catchability is then a parameter too.
    ages : (int, int), optional
        The first and last age to use. By default all are used.
    """

    survey: Survey | str
    se: Any = 1.0
    estimated: bool = False
    intercept: bool = False
    ages: Span | None = None

    @property
    def name(self) -> str:
        """The survey's name."""
        return self.survey if isinstance(self.survey, str) else self.survey.name

    def observed(self, population: Population) -> tuple[Survey, Observed]:
        """The data that this block compares with a population.

        Parameters
        ----------
        population : Population
            What a block is given.

        Returns
        -------
        survey : Survey
            The survey itself, if the block has only its name.
        observed : Observed
            Its positive indices at the population's years and ages.
        """
        surveys = {survey.name: survey for survey in population._data.surveys}
        survey = surveys.get(self.survey) if isinstance(self.survey, str) else self.survey
        if not isinstance(survey, Survey):
            raise InputError(
                f"The stock has no survey by age {self.survey!r}. {choices(str(self.survey), surveys)}"
            )
        index = survey.index
        if self.ages is not None:
            index = index.loc[:, in_span("ages", self.ages, index.columns)]
        observed = population.observed(index, ahead=1)
        unused = int((index <= 0).to_numpy().sum())
        if not population._peel:  # a peel leaves values out on purpose
            unused += (index > 0).to_numpy().sum() - observed.values.size
        text = f"{unused} value(s) of {survey.name} are not positive or are out of range, and are not used."
        if unused and text not in population._data.warnings:
            population._data.warnings.append(CodedWarning(Code.DATA_DROPPED, text))
        return survey, observed

    def __call__(self, population: Population) -> tuple[Any, Observed]:
        survey, observed = self.observed(population)
        at, indices = observed.at, observed.values
        numbers = population.numbers[at] * np.exp(-population.z[at] * np.mean(survey.period))
        residuals = np.log(indices) - np.log(numbers)
        for column in np.unique(observed.columns):
            of_age = observed.columns == column
            if not (self.estimated or self.intercept):
                residuals[of_age] = residuals[of_age] - residuals[of_age].sum() / of_age.sum()
                continue
            label = f"[{survey.name},{population.ages[column]}]"
            start = _geometric_mean(indices[of_age] / population._starting_numbers[at][of_age])
            expected = population.parameter(f"catchability{label}", Positive(start)) * numbers[of_age]
            if self.intercept:
                expected = expected + population.parameter(f"intercept{label}", Real(0.0))
            residuals[of_age] = np.log(indices[of_age]) - np.log(expected)
        return residuals / observed.each(self.se, f"The se of {survey.name}"), observed


@dataclass(frozen=True)
class CatchBlock:
    """For `adapt`: the catch at age, taken to have errors.

    A residual is (log catch - log(N (1 - exp(-Z)) F / Z)) / se. With this block, the first numbers of each
    year class and every F are parameters. Without it the catch is exact, and the survivors are.

    Parameters
    ----------
    se : float, Series or DataFrame
        The standard error of a log catch: one for all, by year, or by year and age.
    """

    se: Any
    name = "catch"

    def __call__(self, population: Population) -> tuple[Any, Observed]:
        rows, columns = at = np.nonzero(population.catch)
        labels = pd.MultiIndex.from_arrays([population.years[rows], population.ages[columns]])
        observed = Observed(rows, columns, population.catch[at], labels)
        expected = population.numbers[at] * population.f[at] * mean_survival(population.z[at])
        residuals = np.log(observed.values) - np.log(expected)
        return residuals / observed.each(self.se, "The se of the catch"), observed


@dataclass(frozen=True)
class CatchRateBlock:
    """For `adapt`: a fleet's catch per unit of effort, in proportion to its mean exploitable biomass.

    The fleet's partial F is F times its share of the catch at age. Its selection is that partial F over its
    mean at the fully recruited ages, weighted by numbers. The exploitable biomass is the sum over ages of
    selection times weight times the year's mean numbers.

    Parameters
    ----------
    rate : Series
        The catch rate in weight, by year.
    catch : DataFrame
        The fleet's catch in numbers, by year and age.
    recruited : (int, int)
        The first and last of the fully recruited ages.
    se : float or Series, default 1.0
        The standard error of a log catch rate: one for all, or by year.
    name : str, default "catch rate"
        What the results call the block, and its catchability.
    """

    rate: pd.Series
    catch: pd.DataFrame
    recruited: Span
    se: Any = 1.0
    name: str = "catch rate"

    def __call__(self, population: Population) -> tuple[Any, Observed]:
        is_recruited = in_span("recruited", self.recruited, population.ages)
        observed = population.observed(self.rate)
        rows = observed.rows
        table = by_year_and_age(self.catch, f"The catch of {self.name}")
        catch = table.reindex(index=population.years[rows], columns=population.ages).fillna(0.0).to_numpy()
        share = catch / np.where(population.catch[rows] > 0, population.catch[rows], np.inf)
        is_idle = ~share[:, is_recruited].any(axis=1)
        if is_idle.any():
            year = observed.labels[is_idle.argmax()][0]
            raise InputError(f"{self.name} has no fully recruited catch in {year}.")
        numbers, weights = population.numbers[rows], population.catch_weight[rows]
        partial_f = population.f[rows] * share
        full_f = (partial_f * numbers)[:, is_recruited].sum(axis=1) / numbers[:, is_recruited].sum(axis=1)
        biomass = (weights * numbers * mean_survival(population.z[rows]) * partial_f).sum(axis=1) / full_f
        # The start takes half of the total biomass to be exploitable.
        start = 2 * _geometric_mean(
            observed.values / (weights * population._starting_numbers[rows]).sum(axis=1)
        )
        expected = population.parameter(f"catchability[{self.name}]", Positive(start)) * biomass
        residuals = np.log(observed.values) - np.log(expected)
        return residuals / observed.each(self.se, f"The se of {self.name}"), observed


def block_residuals(blocks: Sequence[Any], population: Population) -> tuple[Any, pd.DataFrame]:
    """All the blocks' residuals, and the block, year and age of each.

    A block returns its residuals, alone or with the `Observed` that gives their years and ages.
    """
    all_residuals, all_labels = [], []
    for block in blocks:
        name = str(getattr(block, "name", getattr(block, "__name__", type(block).__name__)))
        if not callable(block):
            raise InputError(f"A block is a function of the population, and {block!r} is not.")
        returned = block(population)
        if isinstance(returned, tuple) and isinstance(returned[-1], Observed):
            values, observed = returned
            residuals, labels = as_array(values).ravel(), observed.labels.to_frame(index=False)
        else:
            residuals = as_array(returned).ravel()
            labels = pd.DataFrame(index=range(residuals.size))
        if len(labels) != residuals.size:
            raise InputError(f"{name} gives {residuals.size} residuals for {len(labels)} observations.")
        all_residuals.append(residuals)
        all_labels.append(labels.assign(block=name).reindex(columns=["block", "year", "age"]))
    return np.hstack([[], *all_residuals]), pd.concat(all_labels, ignore_index=True)
