"""Components of a series, which add up to a `ComponentModel`: level, trend, seasonal, cycle, regression."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.catalog.arguments import column_list, is_number, true_or_false, whole
from ssfilter.limits import STATES


class Component(sf.Model):
    """The base class of components. Adding them gives the list that `ComponentModel` takes.

    To write one of your own, declare its parameters and `state_names`, and define `initial` and `transition`
    as for a `Model`, and `effect`. Its state `x` is always a vector. Its estimates are those that `derived`
    names.

    Parameters
    ----------
    name : str, optional
        A prefix for the names of its parameters, states and estimates. Two of one kind need that.

    Attributes
    ----------
    signal, spread : number
        In `initial`: the row's observation on the scale of the sum, and a large change on that scale.
    """

    state_names: Sequence[str] = ()
    prefix = ""
    signal: Any = 0.0
    spread: Any = 1.0
    #: By name, the sds that start at this share of the series' typical change.
    _sd_shares: Mapping[str, float] = {}

    def __init__(self, *, name: str | None = None) -> None:
        self.prefix = f"{name}_" if name else ""

    def __add__(self, other: Any) -> list["Component"]:
        return [self, *other] if isinstance(other, list) else [self, other]

    def __radd__(self, other: list["Component"] | int) -> list["Component"]:
        return [*other, self] if isinstance(other, list) else [self]  # `sum` begins with 0

    def _sd(self, name: str, given: Any, share: float) -> Any:
        """A parameter, unless a known value or the user's own parameter is given."""
        if given is None:
            self._sd_shares = {**self._sd_shares, name: share}
            return sf.Positive(share)
        if isinstance(given, sf.Positive | sf.Between | sf.Varying):
            return given
        if not (is_number(given) and given >= 0):
            raise sf.InputError(f"{name} must be a number from 0 up, or a parameter, and is {given!r}.")
        return float(given)

    def _starts(self, signal: np.ndarray, change: float, data: pd.DataFrame) -> dict[str, Any]:
        """From the series on the scale of the sum, and the sd of its changes."""
        return {name: share * change for name, share in self._sd_shares.items()}

    def effect(self, x: Any, row: Any) -> Any:
        """What the component adds to the sum.

        Parameters
        ----------
        x : vector
            Its own part of the state.
        row : Row
            This row of the data.

        Returns
        -------
        number
            By default, the first element of its state.
        """
        return x[0]

    def derived(self, x: Any, row: Any) -> Mapping[str, Any]:
        return {type(self).__name__.lower(): self.effect(x, row)}

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        raise sf.InputError(
            "a component is only a part of a model. Fit sf.catalog.ComponentModel(column, it)"
        )


class Level(Component):
    """A level that is a random walk, from a diffuse start. Its estimate is `level`.

    Parameters
    ----------
    sd : float or Positive, optional
        That of its steps. By default it is the parameter `level_sd`. 0 makes the level constant.
    name : str, optional
        A prefix for its names.
    """

    state_names = ("level",)

    def __init__(self, *, sd: Any = None, name: str | None = None) -> None:
        super().__init__(name=name)
        self.level_sd = self._sd("level_sd", sd, 0.3)

    def initial(self, row: Any) -> Any:
        return sf.Diffuse(self.signal, self.spread)

    def transition(self, x: Any, row: Any) -> Any:
        return sf.Normal(x, self.level_sd)


class Trend(Component):
    """A local linear trend: a level whose slope is a random walk too. Its estimates are `level` and `slope`.

        level[t] ~ Normal(level[t - 1] + slope[t - 1], level_sd)
        slope[t] ~ Normal(slope[t - 1], slope_sd)

    Both start diffuse.

    Parameters
    ----------
    level_sd, slope_sd : float or Positive, optional
        By default each is a parameter. A `level_sd` of 0 gives a smooth trend, and a `slope_sd` of 0 a drift.
    name : str, optional
        A prefix for its names.
    """

    state_names = ("level", "slope")

    def __init__(self, *, level_sd: Any = None, slope_sd: Any = None, name: str | None = None) -> None:
        super().__init__(name=name)
        self.level_sd = self._sd("level_sd", level_sd, 0.3)
        self.slope_sd = self._sd("slope_sd", slope_sd, 0.02)

    def initial(self, row: Any) -> Any:
        return sf.Diffuse([self.signal, 0.0], self.spread * np.array([1.0, 0.1]))

    def transition(self, x: Any, row: Any) -> Any:
        return sf.Normal([x[0] + x[1], x[1]], [self.level_sd, self.slope_sd])

    def derived(self, x: Any, row: Any) -> Mapping[str, Any]:
        return {"level": x[0], "slope": x[1]}


def _rotated(pair: Any, angle: Any) -> list[Any]:
    cos, sin = np.cos(angle), np.sin(angle)
    return [cos * pair[0] + sin * pair[1], cos * pair[1] - sin * pair[0]]


class Seasonal(Component):
    """A pattern that repeats, and may slowly change. It starts diffuse, and its estimate is `seasonal`.

    In the dummy form, the effects of one whole period sum to a normal noise. In the harmonic form it is a sum
    of waves, each of which is a pair of states that turn by a fixed angle and get independent noises.

    Parameters
    ----------
    period : float
        In rows, such as 12 for months. For the dummy form it is a whole number.
    harmonics : int, optional
        The number of waves, up to half the period. Without it, the form is the dummy one.
    sd : float or Positive, optional
        That of each noise. By default it is the parameter `seasonal_sd`. 0 makes the pattern constant.
    name : str, optional
        A prefix for its names.
    """

    def __init__(
        self, period: float, *, harmonics: int | None = None, sd: Any = None, name: str | None = None
    ) -> None:
        super().__init__(name=name)
        if harmonics is None:
            lags = range(1, whole("A seasonal period without harmonics", period, 2, STATES) - 1)
            self.state_names = ("seasonal", *(f"seasonal_lag[{lag}]" for lag in lags))
        elif is_number(period) and period >= 2:
            harmonics = whole("harmonics", harmonics, 1, min(period, STATES) // 2)
            names = [f"{wave}[{k}]" for k in range(1, harmonics + 1) for wave in ("cosine", "sine")]
            # A wave of two rows has no sine.
            self.state_names = tuple(names[:-1] if 2 * harmonics == period else names)
        else:
            raise sf.InputError(f"A seasonal period must be a number from 2 up, and is {period!r}.")
        self.period, self.harmonics = period, harmonics
        self.seasonal_sd = self._sd("seasonal_sd", sd, 0.03 if harmonics else 0.1)

    def initial(self, row: Any) -> Any:
        return sf.Diffuse(np.zeros(len(self.state_names)), self.spread)

    def transition(self, x: Any, row: Any) -> Any:
        if self.harmonics is None:
            return sf.Normal(np.hstack([-x.sum(), x[:-1]]), np.eye(len(x))[0] * self.seasonal_sd)
        means: list[Any] = []
        for k in range(self.harmonics):
            wave = x[2 * k : 2 * k + 2]
            means += _rotated(wave, 2 * math.pi * (k + 1) / self.period) if len(wave) == 2 else [-wave[0]]
        return sf.Normal(means, self.seasonal_sd)

    def effect(self, x: Any, row: Any) -> Any:
        return x[::2].sum() if self.harmonics else x[0]


class Cycle(Component):
    """A stochastic cycle: a pair of states that turn by 2π / period, shrink, and get independent noises.

    Its estimate is `cycle`. A damped cycle starts from its stationary distribution, and any other is diffuse.

    Parameters
    ----------
    period : float, optional
        Where the parameter `cycle_period` starts, in rows. By default that is the peak of the periodogram.
    damped : bool, default True
        Whether it shrinks in each row, by the parameter `cycle_damping`.
    sd : float or Positive, optional
        That of each noise. By default it is the parameter `cycle_sd`.
    name : str, optional
        A prefix for its names.
    """

    state_names = ("cycle", "cycle_sine")

    def __init__(
        self, period: float | None = None, *, damped: bool = True, sd: Any = None, name: str | None = None
    ) -> None:
        super().__init__(name=name)
        if period is not None and not (is_number(period) and period > 2):
            raise sf.InputError(f"A cycle's period must be a number above 2, and is {period!r}.")
        self.damped, self.has_start = true_or_false("damped", damped), period is not None
        self.cycle_period: Any = sf.Between(2.0, math.inf, period or 10.0)
        self.cycle_damping: Any = sf.Between(0.0, 1.0, 0.9) if damped else 1.0
        self.cycle_sd = self._sd("cycle_sd", sd, 0.3)

    def _starts(self, signal: np.ndarray, change: float, data: pd.DataFrame) -> dict[str, Any]:
        starts = super()._starts(signal, change, data)
        # The changes are free of a trend. Summing them with a leak brings back a cycle's share of the power.
        changes = np.diff(signal)
        if not self.has_start and np.isfinite(changes).sum() > 8:
            frequencies = np.fft.rfftfreq(4 * changes.size)
            power = abs(np.fft.rfft(np.nan_to_num(changes - np.nanmean(changes)), 4 * changes.size)) ** 2
            power /= abs(1 - 0.8 * np.exp(2j * math.pi * frequencies)) ** 2
            is_seen = (frequencies > 3 / changes.size) & (frequencies < 0.45)
            starts["cycle_period"] = 1 / frequencies[is_seen][power[is_seen].argmax()]
        return starts

    def initial(self, row: Any) -> Any:
        if self.damped:
            return sf.Normal(np.zeros(2), self.cycle_sd / np.sqrt(1 - self.cycle_damping**2))
        return sf.Diffuse(np.zeros(2), self.spread)

    def transition(self, x: Any, row: Any) -> Any:
        return sf.Normal(_rotated(self.cycle_damping * x, 2 * math.pi / self.cycle_period), self.cycle_sd)


class Regression(Component):
    """The effect of covariates. Its estimates are `regression`, and each `coefficient[column]`.

    Parameters
    ----------
    columns : hashable or list
        The covariates.
    diffuse : bool, default True
        Whether the coefficients are diffuse states, which are integrated out, as in KFAS. Otherwise they are
        parameters, as in statsmodels, and the likelihood can be compared with that of other covariates.
    varying : bool, default False
        Whether each coefficient is a random walk, with its own `coefficient_sd`. It is then a state.
    name : str, optional
        A prefix for its names.
    """

    def __init__(
        self,
        columns: Hashable | Sequence[Hashable],
        *,
        diffuse: bool = True,
        varying: bool = False,
        name: str | None = None,
    ) -> None:
        super().__init__(name=name)
        self.columns = column_list("A regression", columns)
        if not self.columns:
            raise sf.InputError("A regression needs at least one column.")
        self.varying = true_or_false("varying", varying)
        if true_or_false("diffuse", diffuse) or varying:
            self.state_names = tuple(f"coefficient[{column}]" for column in self.columns)
            self.coefficient_sd: Any = sf.Positive(0.1, labels=self.columns) if varying else 0.0
        else:
            self.coefficient: Any = sf.Real(0.0, labels=self.columns)

    def _starts(self, signal: np.ndarray, change: float, data: pd.DataFrame) -> dict[str, Any]:
        covariates = data[self.columns].to_numpy(dtype=float)
        if self.varying:
            return {"coefficient_sd": 0.1 * change / np.sqrt(np.nanmean(covariates**2, axis=0))}
        if self.state_names:
            return {}
        # Of changes on changes, which is right whether or not the series has a trend.
        changes = np.diff(np.column_stack([signal, covariates]), axis=0)
        changes = changes[np.isfinite(changes).all(axis=1)]
        return {"coefficient": np.linalg.lstsq(changes[:, 1:], changes[:, 0])[0]}

    def initial(self, row: Any) -> Any:
        sizes = 1 + abs(np.nan_to_num(row[self.columns]))
        return sf.Diffuse(np.zeros(len(self.columns)), self.spread / sizes)

    def transition(self, x: Any, row: Any) -> Any:
        return sf.Normal(x, self.coefficient_sd)

    def effect(self, x: Any, row: Any) -> Any:
        return row[self.columns] @ (x if self.state_names else self.coefficient)

    def derived(self, x: Any, row: Any) -> Mapping[str, Any]:
        return {"regression": self.effect(x, row), **dict(zip(self.state_names, x, strict=True))}
