"""A model of one series whose mean is a sum of components."""

import copy
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.catalog.arguments import is_number, whole
from ssfilter.catalog.components import Component
from ssfilter.catalog.series import SeriesModel
from ssfilter.errors import choices
from ssfilter.model.base import declared_parameters

FAMILIES = ("normal", "student", "poisson", "negative-binomial", "binomial", "exact")
_OF_RATES = ("poisson", "negative-binomial")


def _as_list(distributions: Any) -> list[Any]:
    return list(distributions) if isinstance(distributions, list | tuple) else [distributions]


def typical_change(series: np.ndarray) -> float:
    """The sd of the changes from one value that is present to the next, or NaN if there are too few."""
    changes = np.diff(series[np.isfinite(series)])
    return float(changes.std()) if changes.size > 1 else np.nan


class ComponentModel(SeriesModel):
    """A series that is observed around a sum of components.

    The sum is the mean; or for Poisson and negative binomial counts its log, and for binomial ones the logit
    of the probability. A fit reports each component by its name, as a derived quantity on that scale.

    Parameters
    ----------
    column : hashable
        The name of the observed column.
    components : Component or list of Component
        Such as `Trend() + Seasonal(12) + Regression("price")`.
    family : {"normal", "student", "poisson", "negative-binomial", "binomial", "exact"}, default "normal"
        The distribution of an observation. "exact" is the sum itself, without error.
    trials : int or hashable, optional
        For "binomial", their number or the column that holds it.
    exposure : hashable, optional
        For the other counts, a column by which the mean is multiplied, such as the effort.

    Attributes
    ----------
    observation_sd : Positive
        For "normal".
    observation_scale, df : Positive, Between
        For "student". The degrees of freedom are above 2.
    dispersion : Positive
        For "negative-binomial".

    Examples
    --------
    The Nile fell when a dam was built in 1899:

    >>> import ssfilter as sf
    >>> from ssfilter.catalog import ComponentModel, Level, Regression
    >>> nile = sf.catalog.nile().eval("dam = year >= 1899")
    >>> fit = sf.fit(ComponentModel("volume", Level(sd=0) + Regression("dam")), nile)
    >>> fit.derived["coefficient[dam]"].loc[1970, ["estimate", "se"]].round().tolist()
    [-248.0, 28.0]
    """

    def __init__(
        self,
        column: Hashable,
        components: Component | Sequence[Component],
        *,
        family: str = "normal",
        trials: Hashable | None = None,
        exposure: Hashable | None = None,
    ) -> None:
        super().__init__(column)
        self.components = tuple(_as_list(components))
        self._check_family(family, trials, exposure)
        self.family, self.exposure = family, exposure
        self.trials = float(whole("trials", trials, 1, 1e15)) if is_number(trials) else trials
        for one in self.components:
            if not isinstance(one, Component):
                raise sf.InputError(f"A component must be one such as sf.catalog.Level(), and is {one!r}.")
        self.state_names = tuple(one.prefix + name for one in self.components for name in one.state_names)
        if not self.state_names:
            raise sf.InputError("The components have no state. Add one that has, such as a Level.")
        parameters = [
            (x.prefix + name, own) for x in self.components for name, own in self._declared(x).items()
        ]
        for names in (self.state_names, [name for name, _ in parameters]):
            if twice := [name for name in names if names.count(name) > 1]:
                raise sf.InputError(
                    f'Two components have {twice[0]}. Give one a prefix, as in name="weekly".'
                )
        vars(self).update(parameters)
        if family == "normal":
            self.observation_sd: Any = sf.Positive(0.5)
        if family == "student":
            self.observation_scale: Any = sf.Positive(0.5)
            self.df: Any = sf.Between(2.0, np.inf, 6.0)
        if family == "negative-binomial":
            self.dispersion: Any = sf.Positive(10.0)

    @staticmethod
    def _check_family(family: str, trials: Any, exposure: Any) -> None:
        if family not in FAMILIES:
            raise sf.InputError(f"There is no family {family!r}. {choices(str(family), FAMILIES)}")
        if (family == "binomial") != (trials is not None):
            raise sf.InputError(
                "The family binomial needs trials, as a number or a column, and no other does."
            )
        if exposure is not None and family not in _OF_RATES:
            raise sf.InputError(f"exposure applies only to the families {' and '.join(_OF_RATES)}.")

    @staticmethod
    def _declared(component: Component) -> dict[str, Any]:
        """Without the sd of a varying parameter, which the whole model declares."""
        return {name: x for name, x in declared_parameters(component).items() if hasattr(component, name)}

    def _parts(self, x: Any = None) -> Iterator[tuple[Component, Any]]:
        """Each component with this model's values of its parameters, and its part of the state."""
        start = 0
        for component in self.components:
            part, size = copy.copy(component), len(component.state_names)
            vars(part).update({name: getattr(self, part.prefix + name) for name in self._declared(component)})
            yield part, None if x is None else x[start : start + size]
            start += size

    def _trials(self, row: Any) -> Any:
        return self.trials if isinstance(self.trials, float) else row[self.trials]

    def _signal(self, row: Any) -> Any:
        """An observation on the scale of the sum. The row may be a whole frame."""
        value = row[self.column]
        if self.family == "binomial":
            return np.log((value + 0.5) / (self._trials(row) - value + 0.5))
        if self.family in _OF_RATES:
            return np.log((value + 0.5) / (1.0 if self.exposure is None else row[self.exposure]))
        return value

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        signal = self._signal(data).to_numpy()
        signal = np.where(np.isfinite(signal), signal, np.nan)
        change = typical_change(signal)
        starts = {x: 0.5 * change for x in ("observation_sd", "observation_scale") if hasattr(self, x)}
        for one in self.components:
            own = one._starts(signal, change, data) | dict(one.starting_values(data))
            starts |= {one.prefix + name: value for name, value in own.items()}
        return starts

    def _spread(self) -> Any:
        """A large change in the sum. Only the rounding of a diffuse state's results depends on it."""
        if self.family in (*_OF_RATES, "binomial"):
            return 1.0
        sds = [x for part, _ in self._parts() for name, x in vars(part).items() if name.endswith("_sd")]
        sds += [getattr(self, name, 0.0) for name in ("observation_sd", "observation_scale")]
        variance = sum(sd * sd for sd in sds if np.ndim(sd) == 0)
        return sf.where(variance > 0, 3 * np.sqrt(variance), 1.0)

    def initial(self, row: Any) -> Any:
        distributions, signal, spread = [], self._signal(row), self._spread()
        for part, _ in self._parts():
            part.signal, part.spread = signal, spread
            distributions += _as_list(part.initial(row)) if part.state_names else []
        return distributions

    def transition(self, x: Any, row: Any) -> Any:
        parts = self._parts(np.atleast_1d(x))
        return [one for part, own in parts if len(own) for one in _as_list(part.transition(own, row))]

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        total = sum(part.effect(own, row) for part, own in self._parts(np.atleast_1d(x)))
        if self.family == "normal":
            return {self.column: sf.Normal(total, self.observation_sd)}
        if self.family == "student":
            return {self.column: sf.StudentT(total, self.observation_scale, self.df)}
        if self.family == "binomial":
            return {self.column: sf.Binomial(self._trials(row), np.exp(-np.logaddexp(0.0, -total)))}
        if self.family == "exact":
            return {self.column: sf.Exact(total)}
        mean = np.exp(total) * (1.0 if self.exposure is None else row[self.exposure])
        is_poisson = self.family == "poisson"
        return {self.column: sf.Poisson(mean) if is_poisson else sf.NegativeBinomial(mean, self.dispersion)}

    def derived(self, x: Any, row: Any) -> Mapping[str, Any]:
        estimates: dict[str, Any] = {}
        for part, own in self._parts(np.atleast_1d(x)):
            for name, value in part.derived(own, row).items():
                if part.prefix + name in estimates:
                    raise sf.InputError(f'two components have {name}. Give one a prefix, as in name="weekly"')
                estimates[part.prefix + name] = value
        return estimates
