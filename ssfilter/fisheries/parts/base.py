"""What every part of a stock model has.

A part holds only settings. The parameters that it declares become attributes of the model, so its methods
read them from the `model` that they are given, or from a `Year`'s.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.fisheries.columns import columns
from ssfilter.fisheries.config.settings import Settings
from ssfilter.results.coded_warnings import CodedWarning

if TYPE_CHECKING:
    from ssfilter.fisheries.parts.year import Year

#: What a series of residuals or observations is called: by a fleet or a process, and an age.
Series = tuple[str, int]


class Sources(NamedTuple):
    """What a part makes its columns from."""

    years: pd.Index
    #: Each fleet's log observations, by year and age, under its name.
    logs: Mapping[str, pd.DataFrame]
    warnings: list[CodedWarning]


class Rough:
    """The data that are to be fitted, with the rough cohort analysis in them, for starting values."""

    def __init__(self, data: pd.DataFrame, whole: pd.DataFrame, ages: np.ndarray) -> None:
        """`data` has only the columns that the model reads. The others come from its `whole` frame."""
        self._data, self._whole, self._ages = data, whole, ages
        self.years = data.index.get_level_values(-1)
        self.log_n = self.at_age("rough_log_numbers")

    def __getitem__(self, names: list[str]) -> np.ndarray:
        is_read = all(name in self._data.columns for name in names)
        return (self._data[names] if is_read else self._whole[names].reindex(self.years)).to_numpy()

    def at_age(self, kind: str) -> np.ndarray:
        return self[columns(kind, self._ages)]

    def log_biomass(self, weight: np.ndarray | float) -> np.ndarray:
        return np.log((np.exp(self.log_n) * weight).sum(axis=1))


class Part:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.ages = settings, settings.ages

    def parameters(self) -> dict[str, Any]:
        """Its parameters, by name."""
        return {}

    def starting_values(self, rough: Rough) -> dict[str, Any]:
        return {}

    def covariates(self, sources: Sources) -> Mapping[str, Any]:
        """The columns that it reads, beyond those of every stock's frame."""
        return {}

    def shortened(self, data: pd.DataFrame, dropped_years: int) -> Mapping[str, Any]:
        """Its columns that must change in a frame that has lost first years, or this many last ones."""
        return {}


class Process(Part):
    """A block of the state, which `Year.state` gives under its `name`."""

    name: str
    state_names: list[str]
    #: What each of its process residuals is called. An element without noise has none.
    noises: list[Series]
    #: Whether its first distribution is centred on `guess`, so that searches need not be told that.
    begins_at_guess = True
    #: The columns that its transition reads, and that keep their last values in a forecast.
    steady_columns: tuple[str, ...] = ()

    def guess(self, model: Any, row: Any) -> Any:
        """A rough value of the block in this row."""
        raise NotImplementedError

    def initial(self, model: Any, row: Any) -> list[Any]:
        return [sf.Diffuse(guess=self.guess(model, row))]

    def transition(self, last: Year) -> list[Any]:
        """The block's distributions, given the year before."""
        raise NotImplementedError


class Observation(Part):
    """Some observed columns: those of one fleet, or of one table of biology."""

    name: str
    #: What each column is called in tables and figures.
    series: dict[str, Series]
    #: What the columns hold, for the axis of a figure.
    unit: str

    def observed(self, sources: Sources) -> Mapping[str, Any]:
        """The columns of `series`."""
        raise NotImplementedError

    def distributions(self, year: Year) -> Mapping[Any, Any]:
        """Its share of what `Model.observation` returns."""
        raise NotImplementedError


def noise(mean: Any, sd: Any, tails: Any, correlation: Any = None) -> Any:
    """A normal distribution; or with heavy tails, a mixture with the share `tails` of Student's t.

    With a correlation too, the mixture is that of the decorrelated, standardised errors.
    """

    def mixture(centre: Any, scale: Any) -> Any:
        return sf.Mixture([sf.Normal(centre, scale), sf.StudentT(centre, scale, 3.0)], [1 - tails, tails])

    if correlation is None:
        return mixture(mean, sd) if np.any(tails) else sf.Normal(mean, sd)
    if np.any(tails):
        return sf.Scaled(mixture(0.0, 1.0), mean, sd=sd, correlation=correlation)
    return sf.MultivariateNormal(mean, sd=sd, correlation=correlation)
