"""The dynamic factor model: many series that share a few autoregressive factors."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.catalog.arguments import column_list, true_or_false, whole
from ssfilter.catalog.series import SeriesModel

_MOST_LAGS = 12
# No start gives a series' own error less than this share of its variance, or a factor more persistence.
_LEAST_ERROR_SHARE, _MOST_PERSISTENCE = 0.1, 0.9


class DynamicFactor(SeriesModel):
    """Several series that depend on a few common factors, which follow a stationary vector autoregression.

        f[t] = ar[1] f[t - 1] + ... + standard normal noise
        y[t] = mean + loadings f[t] + errors

    The loadings above the diagonal are 0, which identifies the factors up to their signs. So list first the
    series that depend on them most clearly. A fit reports each factor as a derived quantity.

    Parameters
    ----------
    column : list
        The names of the observed columns. Any value may be missing.
    factors : int, default 1
        Their number, which is below that of the series.
    order : int, default 1
        The order of their autoregression.
    error_order : int, default 0
        Above 0, each series' error is an autoregression of this order, with the coefficients `error_ar_1`
        for the first series, and so on.
    mean : bool, default True
        Whether each series has a mean. Without one, centre the data.

    Attributes
    ----------
    loadings : Real
        By series and factor.
    ar : Autoregressive
        The factors' coefficients.
    error_sd : Positive
        For each series, the standard deviation of its error, or of that error's innovations.

    Examples
    --------
    >>> import ssfilter as sf
    >>> model = sf.catalog.DynamicFactor(["north", "south", "east"])
    >>> fit = sf.fit(model, sf.simulate(model, 3000, parameters={"ar": 0.7}, seed=1).data)
    >>> round(float(fit.estimates["ar[1]"]), 1), list(fit.derived)
    (0.7, ['factor[1]'])
    """

    name = "dynamic-factor"
    takes_several_columns = True
    takes_every_column = True

    def __init__(
        self,
        column: Sequence[Hashable],
        *,
        factors: int = 1,
        order: int = 1,
        error_order: int = 0,
        mean: bool = True,
    ) -> None:
        self.columns = columns = column_list("The model dynamic-factor", column)
        if len(columns) < 2:
            raise sf.InputError(f"The model dynamic-factor needs two or more columns, and has {columns}.")
        super().__init__(columns[0])
        self.factors = count = whole("factors", factors, 1, len(columns) - 1)
        self.order = whole("order", order, 1, _MOST_LAGS)
        self.error_order = whole("error_order", error_order, 0, _MOST_LAGS)
        numbers, free = range(1, count + 1), np.tri(len(columns), count)
        self.loadings: Any = sf.Real(free, labels=(columns, numbers), fixed=free == 0)
        self.ar: Any = sf.Autoregressive(np.zeros(self.order if count == 1 else (self.order, count, count)))
        self.error_sd: Any = sf.Positive(1.0, labels=columns)
        self.mean: Any = sf.Real(0.0, labels=columns) if true_or_false("mean", mean) else 0.0
        for k in range(len(columns) if self.error_order else 0):
            setattr(self, f"error_ar_{k + 1}", sf.Autoregressive(np.zeros(self.error_order)))
        self.state_names = (
            *(f"factor[{k}]" for k in numbers),
            *(f"factor_lag[{k},{lag}]" for lag in range(1, self.order) for k in numbers),
            *(f"error[{name},{lag}]" for name in columns for lag in range(self.error_order)),
        )

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        # From the principal components, turned so that the loadings above the diagonal are 0.
        table, count = data[self.columns].to_numpy(), self.factors
        seen = np.isfinite(table)
        if len(table) <= len(self.columns) or seen.sum(axis=0).min() < 2:
            return {}
        means = np.nanmean(table, axis=0) if isinstance(self.mean, sf.Real) else 0.0
        sds = np.sqrt(np.nanmean((table - means) ** 2, axis=0))
        standardised = np.nan_to_num((table - means) / sds)
        scores, sizes, axes = np.linalg.svd(standardised, full_matrices=False)
        loadings = axes[:count].T * sizes[:count] / np.sqrt(len(table))
        turn, triangle = np.linalg.qr(loadings[:count].T)
        turn *= np.where(triangle.diagonal() < 0, -1, 1)
        scores, loadings = scores[:, :count] @ turn, loadings @ turn
        persistence = (scores[1:] * scores[:-1]).sum(axis=0).clip(-_MOST_PERSISTENCE, _MOST_PERSISTENCE)
        ar = np.zeros((self.order, count, count))
        ar[0] = np.diag(persistence)
        starts = {
            "loadings": sds[:, None] * loadings * np.sqrt(1 - persistence**2),
            "ar": ar.ravel(),
            "error_sd": sds * np.sqrt(np.maximum(1 - (loadings**2).sum(axis=1), _LEAST_ERROR_SHARE)),
        }
        return starts | ({"mean": means} if isinstance(self.mean, sf.Real) else {})

    def _errors(self, x: Any) -> Any:
        """By series and lag."""
        return x[self.factors * self.order :].reshape(len(self.columns), self.error_order)

    def initial(self, row: Any) -> Any:
        of_errors = [self.error_order] * len(self.columns) if self.error_order else []
        return [sf.Stationary(size) for size in (self.factors * self.order, *of_errors)]

    def transition(self, x: Any, row: Any) -> Any:
        count = self.factors
        lags, matrices = x[: count * self.order].reshape(-1, count), self.ar.reshape(-1, count, count)
        means = [*np.hstack(list(matrices)) @ lags.ravel(), *lags[:-1].ravel()]
        sds = [1.0] * count + [0.0] * lags[:-1].size
        for k, errors in enumerate(self._errors(x) if self.error_order else ()):
            means += [getattr(self, f"error_ar_{k + 1}") @ errors, *errors[:-1]]
            sds += [self.error_sd[k]] + [0.0] * (self.error_order - 1)
        return sf.Normal(means, sds)

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        common = self.mean + self.loadings @ x[: self.factors]
        if self.error_order:
            return {tuple(self.columns): sf.Exact(common + self._errors(x)[:, 0])}
        return {tuple(self.columns): sf.Normal(common, self.error_sd)}

    def derived(self, x: Any, row: Any) -> Mapping[str, Any]:
        return {f"factor[{k + 1}]": x[k] for k in range(self.factors)}
