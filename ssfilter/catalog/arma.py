"""ARMA processes, with seasons and differences: as a component, and as the model ARIMA."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.catalog.arguments import column_list, true_or_false, whole
from ssfilter.catalog.component_model import ComponentModel
from ssfilter.catalog.components import Component, Regression
from ssfilter.limits import STATES

_MOST_LAGS, _MOST_DIFFERENCES = 50, 3


def _times(polynomial: list[Any], coefficients: Any, step: int) -> list[Any]:
    """A polynomial in the lag L, times 1 + c[0] L^step + c[1] L^(2 step) + ..."""
    product = [*polynomial, *[0.0] * (step * len(coefficients))]
    for k, coefficient in enumerate(coefficients, 1):
        for power, own in enumerate(polynomial):
            product[power + k * step] += coefficient * own
    return product


def _orders(name: str, given: Any, parts: str) -> list[Any]:
    if np.ndim(given) != 1 or len(given) != len(parts.split(",")):
        raise sf.InputError(f"{name} must be the numbers {parts}, and is {given!r}.")
    return list(given)


class ARMA(Component):
    """An autoregressive moving average, which may be seasonal and integrated. Its estimate is `arma`.

        u[t] = ar[1] u[t - 1] + ... + e[t] + ma[1] e[t - 1] + ...,   e[t] ~ Normal(0, arma_sd)

    It starts from its stationary distribution, and its coefficients stay stationary and invertible. Seasonal
    polynomials, with the coefficients `seasonal_ar` and `seasonal_ma`, multiply the ordinary ones.

    Parameters
    ----------
    ar, ma : int, default 1 and 0
        The orders p and q.
    differences : int, default 0
        How often the component is differenced to give u. Its values before the first row are diffuse.
    seasonal_order : (int, int, int, int), optional
        The seasonal orders P, D and Q, and the period in rows.
    mean : bool, default False
        Whether the parameter `mean` is added to u. With differences, it is a drift.
    sd : float or Positive, optional
        By default it is the parameter `arma_sd`.
    name : str, optional
        A prefix for its names.

    Notes
    -----
    The state holds an autoregression w and its lags, and u is their moving average. Before those it holds the
    component's own earlier values, if it is differenced.
    """

    def __init__(
        self,
        ar: int = 1,
        ma: int = 0,
        *,
        differences: int = 0,
        seasonal_order: Sequence[int] | None = None,
        mean: bool = False,
        sd: Any = None,
        name: str | None = None,
    ) -> None:
        super().__init__(name=name)
        seasonal = (
            [0, 0, 0, 2]
            if seasonal_order is None
            else _orders("seasonal_order", seasonal_order, "P,D,Q,period")
        )
        self.period = whole("The seasonal period", seasonal[3], 2 if any(seasonal[:3]) else 0, STATES)
        orders = {"ar": ar, "ma": ma, "seasonal_ar": seasonal[0], "seasonal_ma": seasonal[2]}
        self.orders = {key: whole(f"The order of {key}", x, 0, _MOST_LAGS) for key, x in orders.items()}
        for key, order in self.orders.items():
            kind = sf.Autoregressive if key.endswith("ar") else sf.MovingAverage
            # Beside an observation's own error, white noise would not be identified.
            start = np.eye(order or 1)[0] * (0.3 if key in ("ar", "ma") else 0.0)
            setattr(self, key, kind(start) if order else np.zeros(0))
        #: The polynomial in the lag that gives the differences.
        self.differencing = [1.0]
        for count, step in ((differences, 1), (seasonal[1], self.period)):
            for _ in range(whole("The number of differences", count, 0, _MOST_DIFFERENCES)):
                self.differencing = _times(self.differencing, [-1.0], step)
        self.mean: Any = sf.Real(0.0) if true_or_false("mean", mean) else 0.0
        self.arma_sd = self._sd("arma_sd", sd, 0.5)
        p, q = (self.orders[key] + self.period * self.orders[f"seasonal_{key}"] for key in ("ar", "ma"))
        self.earlier = len(self.differencing) - 1
        self.state_names = (
            *(f"arma_lag[{lag}]" for lag in range(1, self.earlier + 1)),
            *(f"autoregression[{lag}]" for lag in range(max(p, q + 1))),
        )

    def _starts(self, signal: np.ndarray, change: float, data: pd.DataFrame) -> dict[str, Any]:
        starts = super()._starts(signal, change, data)
        differenced = np.convolve(signal, self.differencing, "valid")
        if isinstance(self.mean, sf.Real) and np.isfinite(differenced).any():
            starts["mean"] = np.nanmean(differenced)
        return starts

    def _polynomial(self, key: str, sign: float) -> list[Any]:
        ordinary, seasonal = sign * getattr(self, key), sign * getattr(self, f"seasonal_{key}")
        return _times(_times([1.0], ordinary, 1), seasonal, self.period)

    def initial(self, row: Any) -> Any:
        stationary = sf.Stationary(len(self.state_names) - self.earlier)
        return (
            [sf.Diffuse([self.signal] * self.earlier, self.spread), stationary]
            if self.earlier
            else stationary
        )

    def transition(self, x: Any, row: Any) -> Any:
        w, coefficients = x[self.earlier :], self._polynomial("ar", -1.0)[1:]
        earlier = [self.effect(x, row), *x][: self.earlier]
        newest = -sum(coefficient * lagged for coefficient, lagged in zip(coefficients, w, strict=False))
        return sf.Normal([*earlier, newest, *w[:-1]], np.eye(len(x))[self.earlier] * self.arma_sd)

    def effect(self, x: Any, row: Any) -> Any:
        terms = zip([-x for x in self.differencing[1:]] + self._polynomial("ma", 1.0), x, strict=False)
        return self.mean + sum(coefficient * element for coefficient, element in terms)


def _regress(series: np.ndarray, predictors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and the residuals, by least squares on the complete rows. NaN if those are too few."""
    is_complete = np.isfinite(series) & np.isfinite(predictors).all(axis=1)
    coefficients = np.full(predictors.shape[1], np.nan)
    if is_complete.sum() > 2 * predictors.shape[1]:
        coefficients = np.linalg.lstsq(predictors[is_complete], series[is_complete])[0]
    return coefficients, series - predictors @ coefficients


def _lagged(series: np.ndarray, lags: Sequence[int]) -> np.ndarray:
    padded = np.append(series, np.nan)
    return padded[np.maximum(np.arange(series.size)[:, None] - np.array(lags, dtype=int), -1)]


def _hannan_rissanen(series: np.ndarray, arma: ARMA) -> dict[str, Any]:
    """Starts from a regression on the series' lags, and on those of a long autoregression's residuals."""
    lags = {
        key: [k * (arma.period if key.startswith("seasonal") else 1) for k in range(1, order + 1)]
        for key, order in arma.orders.items()
        if order
    }
    longest = min(2 * max(map(max, lags.values()), default=0) + 4, series.size // 4)
    filled = np.nan_to_num(series)
    noise = _regress(series, _lagged(filled, range(1, longest + 1)))[1]
    predictors = [_lagged(series if key.endswith("ar") else noise, own) for key, own in lags.items()]
    coefficients, residuals = _regress(series, np.hstack([np.zeros((series.size, 0)), *predictors]))
    ends = np.cumsum([len(own) for own in lags.values()], dtype=int)
    starts: dict[str, Any] = dict(zip(lags, np.split(coefficients, ends), strict=False))
    known = residuals[np.isfinite(residuals)]
    return starts | {"arma_sd": np.sqrt(np.mean(known**2 if known.size else filled**2))}


class ARIMA(ComponentModel):
    """A seasonal ARIMA model, or a regression with such errors. It is an `ARMA` observed without error.

    With differences, the likelihood of a series without gaps is that of the differenced series.

    Parameters
    ----------
    column : hashable, default "y"
        The name of the observed column.
    order : (int, int, int), default (1, 0, 0)
        p, d and q: the autoregressive order, the number of differences, and the moving average's order.
    seasonal_order : (int, int, int, int), optional
        P, D and Q, and the period in rows.
    mean : bool, optional
        Whether it has the parameter `mean`, which with differences is a drift. By default it has, unless
        there are differences.
    covariates : list, optional
        Columns, each with a parameter `coefficient[column]`.

    Attributes
    ----------
    ar, seasonal_ar : Autoregressive
        The coefficients, for an order above 0.
    ma, seasonal_ma : MovingAverage
        Likewise.
    arma_sd : Positive
        The standard deviation of the innovations.

    Examples
    --------
    >>> import ssfilter as sf
    >>> fit = sf.fit(sf.catalog.ARIMA("volume", order=(0, 1, 1)), sf.catalog.nile())
    >>> round(fit.loglik, 2), fit.estimates.round(2).to_dict()
    (-632.55, {'ma[1]': -0.73, 'arma_sd': 143.53})
    """

    name = "arima"

    def __init__(
        self,
        column: Hashable = "y",
        *,
        order: Sequence[int] = (1, 0, 0),
        seasonal_order: Sequence[int] | None = None,
        mean: bool | None = None,
        covariates: Sequence[Hashable] | None = None,
    ) -> None:
        p, d, q = _orders("order", order, "p,d,q")
        if mean is None:
            mean = not ARMA(p, q, differences=d, seasonal_order=seasonal_order).earlier
        self.covariates = column_list("covariates", covariates)
        components: list[Component] = [ARMA(p, q, differences=d, seasonal_order=seasonal_order, mean=mean)]
        if self.covariates:
            components.append(Regression(self.covariates, diffuse=False))
        super().__init__(column, components, family="exact")

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        arma, table = self.components[0], data[[self.column, *self.covariates]].to_numpy(dtype=float)
        assert isinstance(arma, ARMA)
        if len(table) <= arma.earlier:
            return {}
        terms = [(lag, x) for lag, x in enumerate(arma.differencing) if x]
        differenced = sum(x * table[arma.earlier - lag : len(table) - lag] for lag, x in terms)
        assert isinstance(differenced, np.ndarray)
        has_mean = isinstance(arma.mean, sf.Real)
        predictors = np.hstack([differenced[:, 1:], np.ones((len(differenced), int(has_mean)))])
        coefficients, residuals = _regress(differenced[:, 0], predictors)
        starts = dict(super().starting_values(data))
        if np.isfinite(residuals).any():
            starts |= _hannan_rissanen(residuals, arma)
            if self.covariates:
                starts["coefficient"] = coefficients[: len(self.covariates)]
            if has_mean:
                starts["mean"] = coefficients[-1]
        return starts
