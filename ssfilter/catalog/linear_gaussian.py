"""A linear Gaussian model from its matrices."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

import ssfilter as sf
from ssfilter.catalog.arguments import column_list
from ssfilter.model.parameters import Parameter


def _checked(name: str, value: Any, *shape: int) -> Any:
    """A parameter as it is, and anything else as an array. With one row or one column, it may be flat."""
    try:
        array = (
            value.shaped(value.start.ravel())
            if isinstance(value, Parameter)
            else np.array(value, dtype=float)
        )
    except (TypeError, ValueError):
        raise sf.InputError(
            f"{name} must be numbers, or a parameter such as sf.Real, and is {value!r}."
        ) from None
    if np.squeeze(array).shape != np.empty(shape).squeeze().shape:
        raise sf.InputError(f"{name} must have the shape {shape}, and has {np.shape(array)}.")
    if not np.isfinite(array).all():
        raise sf.InputError(f"{name} has a value that is not finite.")
    return value if isinstance(value, Parameter) else array


def _covariance(name: str, value: Any, size: int) -> Any:
    """Likewise for a matrix, a vector of variances, or one variance for all."""
    if np.shape(getattr(value, "start", value)) == ():
        return _checked(name, value)
    is_matrix = (
        isinstance(value, sf.Covariance | sf.Correlation) or np.ndim(getattr(value, "start", value)) == 2
    )
    return _checked(name, value, *([size, size] if is_matrix else [size]))


def _normal(mean: Any, cov: Any) -> Any:
    return sf.MultivariateNormal(mean, cov) if np.ndim(cov) == 2 else sf.Normal(mean, np.sqrt(cov))


class LinearGaussian(sf.Model):
    """A linear Gaussian model, from matrices that are known or are parameters.

        x[t] ~ Normal(transition_matrix x[t - 1] + control_matrix u[t], process_cov)
        y[t] ~ Normal(observation_matrix x[t] + observation_mean, observation_cov)

    Each argument with numbers may be a parameter of the same shape, such as `sf.Real(matrix, fixed=mask)` or
    `sf.Covariance(matrix)`. Results call it by the argument's name. A covariance may be singular, and a
    vector or a number stands for a diagonal one.

    Parameters
    ----------
    columns : hashable or list
        The names of the observed columns, y.
    transition_matrix, process_cov : matrix
        F and Q.
    observation_matrix, observation_cov : matrix
        H and R.
    first_mean, first_cov : vector and matrix, optional
        The distribution of the state at the first row, before that row's observations. Without them it is
        diffuse.
    stationary : bool, default False
        Whether the first state has the stationary distribution instead.
    controls : list, optional
        The names of the columns u.
    control_matrix : matrix, optional
        B, with a column for each of those.
    observation_mean : vector, optional
        By default it is 0.
    state_names : list of str, optional
        A label for each element of the state.

    Examples
    --------
    >>> import ssfilter as sf
    >>> model = sf.catalog.LinearGaussian(
    ...     "volume",
    ...     transition_matrix=[[1, 1], [0, 1]],
    ...     process_cov=[1500, 0],
    ...     observation_matrix=[[1, 0]],
    ...     observation_cov=sf.Positive(10_000),
    ... )
    >>> sf.fit(model, sf.catalog.nile()).estimates.round(-3).to_dict()
    {'observation_cov': 15000.0}
    """

    name = "linear-gaussian"

    def __init__(
        self,
        columns: Hashable | Sequence[Hashable],
        *,
        transition_matrix: Any,
        process_cov: Any,
        observation_matrix: Any,
        observation_cov: Any,
        first_mean: Any = None,
        first_cov: Any = None,
        stationary: bool = False,
        controls: Sequence[Hashable] | None = None,
        control_matrix: Any = None,
        observation_mean: Any = None,
        state_names: Sequence[str] | None = None,
    ) -> None:
        self.columns, self.controls = column_list("columns", columns), column_list("controls", controls)
        if (first_mean is None) != (first_cov is None) or (stationary and first_mean is not None):
            raise sf.InputError("Give both first_mean and first_cov, or stationary=True, or none of them.")
        if (control_matrix is None) == bool(self.controls):
            raise sf.InputError("Give both controls and control_matrix, or neither.")
        self.size = n = len(np.atleast_1d(np.squeeze(getattr(transition_matrix, "start", transition_matrix))))
        m, self.stationary, self.state_names = len(self.columns), stationary, state_names
        self.transition_matrix = _checked("transition_matrix", transition_matrix, n, n)
        self.process_cov = _covariance("process_cov", process_cov, n)
        self.observation_matrix = _checked("observation_matrix", observation_matrix, m, n)
        self.observation_cov = _covariance("observation_cov", observation_cov, m)
        self.observation_mean = (
            0.0 if observation_mean is None else _checked("observation_mean", observation_mean, m)
        )
        self.first_mean = None if first_mean is None else _checked("first_mean", first_mean, n)
        self.first_cov = None if first_cov is None else _covariance("first_cov", first_cov, n)
        if self.controls:
            self.control_matrix = _checked("control_matrix", control_matrix, n, len(self.controls))

    def initial(self, row: Any) -> Any:
        if self.stationary:
            return sf.Stationary(self.size)
        if self.first_mean is not None:
            return _normal(np.ravel(self.first_mean), self.first_cov)
        # The spread changes no result, and loses the fewest digits if it is like the model's own errors.
        variance = sum(
            np.sum(np.diag(x) if np.ndim(x) == 2 else x) for x in (self.process_cov, self.observation_cov)
        )
        return sf.Diffuse(np.zeros(self.size), sf.where(variance > 0, np.sqrt(variance), 1.0))

    def transition(self, x: Any, row: Any) -> Any:
        mean = np.reshape(self.transition_matrix, (self.size, -1)) @ x
        if self.controls:
            mean = mean + np.reshape(self.control_matrix, (self.size, -1)) @ row[self.controls]
        return _normal(mean, self.process_cov)

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        mean = np.reshape(self.observation_matrix, (-1, self.size)) @ x + np.ravel(self.observation_mean)
        return {tuple(self.columns): _normal(mean, self.observation_cov)}
