"""The structural time series model, as one class whose options choose its components."""

from collections.abc import Hashable, Sequence

import ssfilter as sf
from ssfilter.catalog.arguments import column_list, true_or_false
from ssfilter.catalog.arma import ARMA
from ssfilter.catalog.component_model import ComponentModel
from ssfilter.catalog.components import Component, Cycle, Level, Regression, Seasonal, Trend


class Structural(ComponentModel):
    """A structural time series model (Harvey 1989): a level, with any of a slope, seasons, a cycle and more.

    It is a `ComponentModel`, which can also hold several components of one kind.

    Parameters
    ----------
    column : hashable, default "y"
        The name of the observed column.
    slope : bool, default True
        Whether it has a `Trend`, and not only a `Level`.
    seasonal : float, optional
        The period of a `Seasonal`, in rows.
    harmonics : int, optional
        Its number of waves. Without it, the seasonal is a dummy one.
    cycle : bool or float, optional
        Whether it has a damped `Cycle`; or the period from which that starts.
    ar, ma : int, default 0
        The orders of an `ARMA` component.
    covariates : list, optional
        The columns of a `Regression`, whose coefficients are diffuse.
    level_sd, slope_sd, seasonal_sd : float, optional
        Known values, such as 0 for no noise. By default each is a parameter.
    family, trials, exposure
        The observation's distribution, as for `ComponentModel`. By default it is normal.

    Examples
    --------
    >>> import ssfilter as sf
    >>> fit = sf.fit(sf.catalog.Structural("volume", slope=False), sf.catalog.nile())
    >>> fit.estimates.round().to_dict(), list(fit.derived)
    ({'level_sd': 38.0, 'observation_sd': 123.0}, ['level'])
    """

    name = "structural"

    def __init__(
        self,
        column: Hashable = "y",
        *,
        slope: bool = True,
        seasonal: float | None = None,
        harmonics: int | None = None,
        cycle: bool | float | None = None,
        ar: int = 0,
        ma: int = 0,
        covariates: Sequence[Hashable] | None = None,
        level_sd: float | None = None,
        slope_sd: float | None = None,
        seasonal_sd: float | None = None,
        family: str = "normal",
        trials: Hashable | None = None,
        exposure: Hashable | None = None,
    ) -> None:
        if slope_sd is not None and not slope:
            raise sf.InputError("slope_sd has no effect without a slope.")
        if seasonal is None and (harmonics, seasonal_sd) != (None, None):
            raise sf.InputError("harmonics and seasonal_sd need a period, such as seasonal=12.")
        has_slope = true_or_false("slope", slope)
        components: list[Component] = [
            Trend(level_sd=level_sd, slope_sd=slope_sd) if has_slope else Level(sd=level_sd)
        ]
        if seasonal is not None:
            components.append(Seasonal(seasonal, harmonics=harmonics, sd=seasonal_sd))
        if cycle:
            components.append(Cycle(None if cycle is True else cycle))
        if ar or ma:
            components.append(ARMA(ar, ma))
        if columns := column_list("covariates", covariates):
            components.append(Regression(columns))
        super().__init__(column, components, family=family, trials=trials, exposure=exposure)
