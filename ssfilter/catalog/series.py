"""Ready-made models of one observed column. They are written as a user would write them."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf


class SeriesModel(sf.Model):
    """A model that observes one column, whose name it is given."""

    #: Whether it may be given a list of columns instead.
    takes_several_columns = False
    #: Whether the command line gives it all the table's value columns, if none is named.
    takes_every_column = False

    def __init__(self, column: Hashable = "y") -> None:
        self.column = column


def _starting_sd(values: pd.Series) -> float:
    """A start for both the process sd and the observation sd, from the series' first differences.

    A difference holds one process error and two observation errors, so each is given a third of its variance.
    """
    numbers = values.to_numpy()
    steps = np.diff(numbers[~np.isnan(numbers)])
    return float(steps.std(ddof=1)) / np.sqrt(3) if steps.size > 1 else np.nan


class LocalLevel(SeriesModel):
    """The local level model: a random walk that is observed with error.

        x[t] ~ Normal(x[t - 1], level_sd)
        y[t] ~ Normal(x[t], observation_sd)

    The first state is diffuse. The model is linear and Gaussian, so the Kalman filters and the Laplace
    approximation are exact. A fit reports x as the derived quantity `level`.

    Parameters
    ----------
    column : hashable, default "y"
        The name of the observed column.

    Attributes
    ----------
    level_sd, observation_sd : Positive
        The standard deviations of a step and of an observation's error.

    Examples
    --------
    >>> import ssfilter as sf
    >>> fit = sf.fit(sf.catalog.LocalLevel("volume"), sf.catalog.nile())
    >>> fit.estimates.round().to_dict()
    {'level_sd': 38.0, 'observation_sd': 123.0}
    """

    name = "local-level"
    state_names = ("level",)
    level_sd = sf.Positive(1.0)
    observation_sd = sf.Positive(1.0)

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        return dict.fromkeys(["level_sd", "observation_sd"], _starting_sd(data[self.column]))

    def initial(self, row: Any) -> Any:
        return sf.Diffuse(guess=row[self.column], spread=3 * np.hypot(self.level_sd, self.observation_sd))

    def transition(self, x: Any, row: Any) -> Any:
        return sf.Normal(x, self.level_sd)

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        return {self.column: sf.Normal(x, self.observation_sd)}

    def derived(self, x: Any, row: Any) -> Mapping[str, Any]:
        return {"level": x}


class _Population(SeriesModel):
    """A model whose state is the log of a population's abundance."""

    state_names = ("log_abundance",)

    def derived(self, x: Any, row: Any) -> Mapping[str, Any]:
        return {"abundance": sf.OnLogScale(np.exp(x))}


class RickerPoisson(_Population):
    """The Ricker model of a population, observed as Poisson counts. The state x is the log abundance.

        x[t] ~ Normal(x[t - 1] + growth (1 - exp(x[t - 1]) / capacity), process_sd)
        y[t] ~ Poisson(exp(x[t]))

    The first state is diffuse. A fit reports exp(x) as the derived quantity `abundance`.

    Parameters
    ----------
    column : hashable, default "y"
        The name of the column of counts.

    Attributes
    ----------
    growth : Positive
        The intrinsic growth rate: the mean change in log abundance when the population is small.
    capacity : Positive
        The carrying capacity: the abundance at which that mean change is zero.
    process_sd : Positive
        The standard deviation of the change.
    """

    name = "ricker-poisson"
    growth = sf.Positive(0.5)
    capacity = sf.Positive(100.0)
    process_sd = sf.Positive(0.3)

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        return {"capacity": data[self.column].mean()}

    def initial(self, row: Any) -> Any:
        return sf.Diffuse(guess=np.log(row[self.column] + 0.5))

    def transition(self, x: Any, row: Any) -> Any:
        return sf.Normal(x + self.growth * (1 - np.exp(x) / self.capacity), self.process_sd)

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        return {self.column: sf.Poisson(np.exp(x))}


class ThetaLogistic(_Population):
    """The theta-logistic model of a population. The state x and the observations are log abundances.

        x[t] ~ Normal(x[t - 1] + growth (1 - (exp(x[t - 1]) / capacity)^theta), process_sd)
        y[t] ~ Normal(x[t], observation_sd)

    The first state is diffuse. A fit reports exp(x) as the derived quantity `abundance`.

    Parameters
    ----------
    column : hashable, default "y"
        The name of the observed column, which must already hold logarithms.

    Attributes
    ----------
    growth : Positive
        The intrinsic growth rate: the mean change in log abundance when the population is small.
    theta : Positive
        The shape of the density dependence. 1 gives the Ricker model.
    capacity : Positive
        The carrying capacity, as an abundance and not as its log.
    process_sd, observation_sd : Positive
        The standard deviations of the change in log abundance, and of an observation's error.
    """

    name = "theta-logistic"
    growth = sf.Positive(0.1)
    theta = sf.Positive(1.0)
    capacity = sf.Positive(100.0)
    process_sd = sf.Positive(0.1)
    observation_sd = sf.Positive(0.1)

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        logs = data[self.column]
        return {
            "capacity": np.exp(logs.median()),
            "process_sd": _starting_sd(logs),
            "observation_sd": _starting_sd(logs),
        }

    def initial(self, row: Any) -> Any:
        return sf.Diffuse(guess=row[self.column])

    def transition(self, x: Any, row: Any) -> Any:
        density_dependence = np.exp(self.theta * (x - np.log(self.capacity)))
        return sf.Normal(x + self.growth * (1 - density_dependence), self.process_sd)

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        return {self.column: sf.Normal(x, self.observation_sd)}


class StochasticVolatility(SeriesModel):
    """The stochastic volatility model of returns, whose log variance x is a first-order autoregression.

        x[t] ~ Normal(mean + persistence (x[t - 1] - mean), volatility_sd)
        y[t] ~ Normal(0, exp(x[t] / 2))

    The first state has the stationary distribution. A fit reports exp(x / 2), the standard deviation of a
    return, as the derived quantity `volatility`.

    Parameters
    ----------
    column : hashable, default "y"
        The name of the column of returns.

    Attributes
    ----------
    mean : Real
        The mean of the log variance.
    persistence : Between
        Its autocorrelation at lag 1, between -1 and 1.
    volatility_sd : Positive
        The standard deviation of its innovations.
    """

    name = "stochastic-volatility"
    state_names = ("log_variance",)
    mean = sf.Real(0.0)
    persistence = sf.Between(-1.0, 1.0, 0.5)
    volatility_sd = sf.Positive(0.5)

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        return {"mean": np.log((data[self.column] ** 2).mean())}

    def initial(self, row: Any) -> Any:
        return sf.Normal(self.mean, self.volatility_sd / np.sqrt(1 - self.persistence**2))

    def transition(self, x: Any, row: Any) -> Any:
        return sf.Normal(self.mean + self.persistence * (x - self.mean), self.volatility_sd)

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        return {self.column: sf.Normal(0.0, np.exp(x / 2))}

    def derived(self, x: Any, row: Any) -> Mapping[str, Any]:
        return {"volatility": sf.OnLogScale(np.exp(x / 2))}


class BimodalGrowth(SeriesModel):
    """A nonlinear growth model that is a hard test of filters, since y cannot tell x from -x.

        x[0] ~ Normal(0, √5)
        x[t] ~ Normal(x[t - 1] / 2 + 25 x[t - 1] / (1 + x[t - 1]²) + 8 cos(1.2 time[t]), process_sd)
        y[t] ~ Normal(x[t]² / 20, observation_sd)

    Given the data, the state often has two modes, which no Gaussian approximation can follow. `time` is the
    data's numeric time, or without one the row's number from 0.

    Parameters
    ----------
    column : hashable, default "y"
        The name of the observed column.

    Attributes
    ----------
    process_sd, observation_sd : Positive
        The standard deviations of the state's noise and of an observation's error.
    """

    name = "bimodal-growth"
    process_sd = sf.Positive(3.0)
    observation_sd = sf.Positive(1.0)

    def initial(self, row: Any) -> Any:
        return sf.Normal(0.0, np.sqrt(5))

    def transition(self, x: Any, row: Any) -> Any:
        return sf.Normal(x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * row.time), self.process_sd)

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        return {self.column: sf.Normal(x**2 / 20, self.observation_sd)}
