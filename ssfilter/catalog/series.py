"""Models of one observed column. N(m, s) has standard deviation s."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf


class SeriesModel(sf.Model):
    def __init__(self, column: Hashable = "y") -> None:
        self.column = column


def _step_sd(values: pd.Series) -> float:
    """The size of a typical step, shared equally between the process and two observation errors."""
    numbers = values.to_numpy()
    steps = np.diff(numbers[~np.isnan(numbers)])
    return float(steps.std(ddof=1)) / np.sqrt(3) if steps.size > 1 else np.nan


class LocalLevel(SeriesModel):
    """A random walk seen with error: x' ~ N(x, level_sd) and y ~ N(x, observation_sd)."""

    name = "local-level"
    state_names = ("level",)
    level_sd = sf.Positive(1.0)
    observation_sd = sf.Positive(1.0)

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        return dict.fromkeys(["level_sd", "observation_sd"], _step_sd(data[self.column]))

    def initial(self, row: Any) -> Any:
        return sf.Diffuse(guess=row[self.column], spread=3 * np.hypot(self.level_sd, self.observation_sd))

    def transition(self, x: Any, row: Any) -> Any:
        return sf.Normal(x, self.level_sd)

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        return {self.column: sf.Normal(x, self.observation_sd)}

    def derived(self, x: Any, row: Any) -> Mapping[str, Any]:
        return {"level": x}


class _Population(SeriesModel):
    state_names = ("log_abundance",)

    def derived(self, x: Any, row: Any) -> Mapping[str, Any]:
        return {"abundance": sf.OnLogScale(np.exp(x))}


class RickerPoisson(_Population):
    """Counts of a population: x' ~ N(x + growth (1 - e^x / capacity), process_sd) and y ~ Poisson(e^x)."""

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
    """Logs: x' ~ N(x + growth (1 - (e^x / capacity)^theta), process_sd), y ~ N(x, observation_sd)."""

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
            "process_sd": _step_sd(logs),
            "observation_sd": _step_sd(logs),
        }

    def initial(self, row: Any) -> Any:
        return sf.Diffuse(guess=row[self.column])

    def transition(self, x: Any, row: Any) -> Any:
        crowding = np.exp(self.theta * (x - np.log(self.capacity)))
        return sf.Normal(x + self.growth * (1 - crowding), self.process_sd)

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        return {self.column: sf.Normal(x, self.observation_sd)}


class StochasticVolatility(SeriesModel):
    """Returns: x' ~ N(mean + persistence (x - mean), volatility_sd), stationary, and y ~ N(0, e^(x/2))."""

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
    """A test of filters, since y cannot tell x from -x.

    x' ~ N(x/2 + 25x/(1 + x²) + 8 cos(1.2 time), process_sd) from N(0, √5), and y ~ N(x²/20, observation_sd).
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


MODELS: dict[str, type[SeriesModel]] = {
    model.name: model
    for model in (LocalLevel, RickerPoisson, ThetaLogistic, StochasticVolatility, BimodalGrowth)
}
