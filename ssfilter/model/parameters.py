"""Parameters as a model declares them, with their constraints."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ssfilter.errors import InputError
from ssfilter.model.prior_terms import GivenPrior, plain_form, prior_terms

if TYPE_CHECKING:
    import pandas as pd

#: Values on the natural scale, by the name of a whole parameter ("sd") or of one element ("sd[level]").
Values: TypeAlias = "Mapping[str, Any] | pd.Series | None"


def _matrix_labels(shape: tuple[int, ...], labels: Sequence[Any] | None) -> list[str]:
    """From labels for the rows and for the columns, or from one list for both."""
    is_pair = labels is not None and len(labels) == 2 and all(np.ndim(one) == 1 for one in labels)
    rows, columns = map(range, shape) if labels is None else labels if is_pair else (labels, labels)
    if (len(rows), len(columns)) != shape:
        raise InputError(f"a matrix of shape {shape} needs a label for each row and column, not {labels}")
    return [f"{row},{column}" for row in rows for column in columns]


def _inside(low: float, high: float) -> float:
    """A start between these limits, of which at least one is finite."""
    if math.isfinite(high - low):
        return math.sqrt(low * high) if low > 0 else (low + high) / 2
    return low + 1.0 if math.isfinite(low) else high - 1.0


class Parameter:
    """A number, a vector or a matrix to estimate, strictly between two limits that may be infinite.

    `start` has the shape that the model sees. `labels` has an entry for each element, row by row.
    """

    #: For one whose elements are valid only together: what completes the sentence "It must be ...".
    requirement = ""
    #: As it was given. An instance has its own only if there is one, so that older checkpoints' hashes hold.
    prior: GivenPrior = None

    def __init__(
        self, low: float, high: float, start: ArrayLike, labels: Sequence[Any] | None, fixed: ArrayLike
    ) -> None:
        try:
            self.start = np.array(start, dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"a parameter's start must be a number, a vector or a matrix, not {start!r}"
            ) from None
        if self.start.ndim > 2:
            raise InputError("a parameter is a number, a vector or a matrix. For more axes, reshape a vector")
        if labels is not None and self.start.ndim == 0:
            self.start = np.full(len(labels), self.start)
        if self.start.ndim == 2:
            labels = _matrix_labels(self.start.shape, labels)
        self.labels = [str(label) for label in (range(self.start.size) if labels is None else labels)]
        if len(self.labels) != self.start.size or len(set(self.labels)) != self.start.size:
            raise InputError(f"{self.start.size} starting values need as many distinct labels, not {labels}")
        if np.shape(fixed) not in ((), self.start.shape):
            raise InputError(f"fixed has shape {np.shape(fixed)}, and the start has {self.start.shape}")
        self.low, self.high, self.fixed = low, high, fixed

    def _set_prior(self, prior: GivenPrior) -> None:
        """The last step of a declaration, since the prior is checked against the rest."""
        vars(self).pop("prior", None)
        if prior_terms(self, prior):
            self.prior = prior

    def _with_prior(self, prior: GivenPrior, label: str | None = None) -> Self:
        """A copy with this prior, or with it for one element. A start that it rules out is moved inside."""
        if label is not None:
            terms = prior_terms(self, self.prior)
            if any(term.is_joint or getattr(term.density, "size", 1) > 1 for term in terms):
                raise InputError("its parameter has one prior for all its elements together")
            by_label: dict[str, Any] = {self.labels[term.elements[0]]: term.density for term in terms}
            by_label[label] = prior
            prior = by_label
        changed = copy.copy(self)
        changed._set_prior(prior)
        changed.start = self.start.copy()
        for term in prior_terms(changed, prior):
            k, (first, last) = term.elements[0], term.limits
            low, high = max(first, self._limits()[0][k]), min(last, self._limits()[1][k])
            if low < high and not (first < self.start.flat[k] < last or self.is_fixed[k]):
                changed.start.flat[k] = _inside(low, high)
        return changed

    def _for_digest(self) -> dict[str, Any]:
        """The attributes that a study's checkpoint hashes."""
        return vars(self) | ({} if self.prior is None else {"prior": plain_form(self.prior)})

    @property
    def is_fixed(self) -> np.ndarray:
        """For each element."""
        return np.full(self.start.size, np.ravel(self.fixed), dtype=bool)

    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper limit of each element."""
        return np.full(self.start.size, self.low), np.full(self.start.size, self.high)

    def shaped(self, elements: Any) -> Any:
        """What the model sees, from a vector of the elements."""
        return elements.reshape(self.start.shape) if self.start.ndim else elements[0]

    def elements_of(self, value: np.ndarray) -> np.ndarray:
        """The reverse, for a value that a user gave. An error completes "The parameter ..."."""
        size = self.start.size
        if value.shape in ((), (size,), self.start.shape):
            return value.ravel()
        if self.start.ndim < 2 and value.shape == (math.isqrt(size),) * 2 and value.size == size:
            return value.ravel()
        if value.size == size:
            raise InputError(f"has shape {self.start.shape}, and got {value.shape}")
        raise InputError(f"has {size} value(s), and got {value.size}")

    @property
    def simplexes(self) -> list[np.ndarray]:
        """The positions of each set of its elements that must sum to 1."""
        return []

    if TYPE_CHECKING:  # inside a model's methods it is a traced number or vector

        def __get__(self, model: object, owner: object) -> Any: ...


class Real(Parameter):
    """A parameter that may take any real value.

    Declare it as an attribute of a `Model`. In the model's methods, the attribute has the shape of `start`.

    Parameters
    ----------
    start : float, vector or matrix, default 0.0
        The starting value.
    labels : sequence, optional
        Distinct labels for the elements of a vector, which results call `name[label]`. With labels, a single
        `start` is used for every element. By default the elements are numbered from 0. A matrix takes a pair
        of lists, for its rows and its columns, and its elements are `name[row,column]`.
    fixed : bool or array of bool, default False
        Whether to hold the parameter, or each element, at `start`.
    prior : distribution, list or dict, optional
        A density on the natural scale, such as ``sf.LogNormal(np.log(0.3), 0.5)``. One serves every element;
        a list, or a dict by label, gives each its own.

    See Also
    --------
    Positive, Between, Varying
    """

    def __init__(
        self,
        start: ArrayLike = 0.0,
        *,
        labels: Sequence[Any] | None = None,
        fixed: ArrayLike = False,
        prior: GivenPrior = None,
    ) -> None:
        super().__init__(-math.inf, math.inf, start, labels, fixed)
        self._set_prior(prior)


class Positive(Parameter):
    """A parameter above zero, such as a standard deviation or a rate.

    Declare it as an attribute of a `Model`. In the model's methods, the attribute has the shape of `start`.
    It is estimated on the log scale, but starting values and results are on the natural scale.

    Parameters
    ----------
    start : float, vector or matrix, default 1.0
        The starting value.
    labels : sequence, optional
        Distinct labels for the elements of a vector, which results call `name[label]`. With labels, a single
        `start` is used for every element. By default the elements are numbered from 0. A matrix takes a pair
        of lists, for its rows and its columns, and its elements are `name[row,column]`.
    fixed : bool or array of bool, default False
        Whether to hold the parameter, or each element, at `start`. A fixed value may be 0.
    prior : distribution, list or dict, optional
        A density on the natural scale, such as ``sf.LogNormal(np.log(0.3), 0.5)``. One serves every element;
        a list, or a dict by label, gives each its own.

    See Also
    --------
    Real, Between, Varying

    Examples
    --------
    A vector of two standard deviations, and one that is known:

    >>> import ssfilter as sf
    >>> class Trend(sf.Model):
    ...     step_sd = sf.Positive([20.0, 1.0], labels=["level", "slope"])
    ...     error_sd = sf.Positive(120.0, fixed=True)
    ...
    ...     def initial(self, row):
    ...         return sf.Normal([1000.0, 0.0], [300.0, 10.0])
    ...
    ...     def transition(self, x, row):
    ...         return sf.Normal([x[0] + x[1], x[1]], self.step_sd)
    ...
    ...     def observation(self, x, row):
    ...         return {"volume": sf.Normal(x[0], self.error_sd)}
    >>> result = sf.loglik(Trend(), sf.catalog.nile(), parameters={"step_sd[slope]": 2.0})
    >>> result.parameters.to_dict()
    {'step_sd[level]': 20.0, 'step_sd[slope]': 2.0, 'error_sd': 120.0}
    """

    def __init__(
        self,
        start: ArrayLike = 1.0,
        *,
        labels: Sequence[Any] | None = None,
        fixed: ArrayLike = False,
        prior: GivenPrior = None,
    ) -> None:
        super().__init__(0.0, math.inf, start, labels, fixed)
        self._set_prior(prior)


class Between(Parameter):
    """A parameter between two limits, such as a probability or a correlation.

    Declare it as an attribute of a `Model`. In the model's methods, the attribute has the shape of `start`.
    It is estimated on the logit scale, log((value - low) / (high - value)), or with one infinite limit on the
    log of its distance from the other. Starting values and results are on the natural scale.

    Parameters
    ----------
    low, high : float
        The limits, which all elements share. One may be infinite.
    start : float, vector or matrix
        The starting value, strictly between the limits.
    labels : sequence, optional
        Distinct labels for the elements of a vector, which results call `name[label]`. With labels, a single
        `start` is used for every element. By default the elements are numbered from 0. A matrix takes a pair
        of lists, for its rows and its columns, and its elements are `name[row,column]`.
    fixed : bool or array of bool, default False
        Whether to hold the parameter, or each element, at `start`. A fixed value may equal a limit.
    prior : distribution, list or dict, optional
        A density on the natural scale, such as ``sf.LogNormal(np.log(0.3), 0.5)``. One serves every element;
        a list, or a dict by label, gives each its own.

    Raises
    ------
    InputError
        Unless `low` is below `high`.

    See Also
    --------
    Real, Positive, Varying
    """

    def __init__(
        self,
        low: float,
        high: float,
        start: ArrayLike,
        *,
        labels: Sequence[Any] | None = None,
        fixed: ArrayLike = False,
        prior: GivenPrior = None,
    ) -> None:
        if not low < high:
            raise InputError(f"sf.Between(low, high, start) needs low < high, and got {low} and {high}")
        super().__init__(float(low), float(high), start, labels, fixed)
        self._set_prior(prior)


class Varying(Parameter):
    """A parameter that differs between the populations of a panel: a normal random effect.

    On the parameter's working scale (the log of a `Positive`, the logit of a `Between`), population i has the
    value m + s u[i], where the u[i] are independent standard normal effects. The parameter under its own name
    is the median. s is estimated beside it, as a parameter called `<name>_<across>_sd`.

    Parameters
    ----------
    parameter : Real, Positive or Between
        The median's declaration. The elements of a vector share one effect.
    across : str, default "population"
        The name of the first level of the panel's index, which tells the populations apart.
    sd : float or Positive, default 0.5
        The starting value of s; or its declaration, to give it a prior.

    Notes
    -----
    Only one parameter of a model may vary. The effects are integrated out by adaptive Gauss-Hermite
    quadrature, and `Fit.populations` has the estimate for each population.
    """

    def __init__(self, parameter: Parameter, across: str = "population", sd: float | Positive = 0.5) -> None:
        if not isinstance(parameter, Parameter) or isinstance(parameter, Varying):
            raise InputError(f"sf.Varying takes a parameter, such as sf.Positive(0.5), and got {parameter!r}")
        if parameter.simplexes:
            raise InputError("probabilities that sum to 1 cannot vary. Let their logits vary, as sf.Real")
        if parameter.requirement:
            raise InputError(
                f"sf.{type(parameter).__name__} cannot vary. Let a number vary that it is made of"
            )
        vars(self).update(vars(parameter))
        self.across = across
        self.sd = sd if isinstance(sd, Positive) else Positive(sd)

    def shifted(self, median: Any, shift: Any) -> Any:
        """The value that lies at a given distance from the median on the working scale.

        Parameters
        ----------
        median : number or vector
            The median, on the natural scale.
        shift : number
            What to add to it on the working scale.

        Returns
        -------
        number or vector
            The value on the natural scale.
        """
        if math.isfinite(self.low) and math.isfinite(self.high):
            above = (median - self.low) * np.exp(shift)
            return self.low + (self.high - self.low) * above / (above + self.high - median)
        if math.isfinite(self.low):
            return self.low + (median - self.low) * np.exp(shift)
        if math.isfinite(self.high):
            return self.high - (self.high - median) * np.exp(-shift)
        return median + shift
