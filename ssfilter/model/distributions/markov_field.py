"""A Gaussian Markov random field over time, written by its precision."""

from typing import Any

import numpy as np

from ssfilter.errors import InputError
from ssfilter.model.calculus import kinds_read
from ssfilter.model.distributions.base import Distribution
from ssfilter.model.distributions.continuous import LOG_ROOT_TWO_PI
from ssfilter.model.look_ahead import precision_from_later_steps
from ssfilter.model.matrix import backward_solve, decompose, forward_solve
from ssfilter.model.traced import as_array, normal_cdf
from ssfilter.tolerances import ARGUMENT_ROUNDING


class MarkovField(Distribution):
    """One step of a Gaussian Markov random field whose precision links only neighbouring steps. For states.

    With d[t] for the field at step t less its mean, the density of the whole field is proportional to::

        exp(-(Σ d[t]' precision d[t] + Σ pair[t]' link pair[t]) / 2),  where pair[t] = (d[t - 1], d[t])

    This is the exact distribution of one step given the step before, with all later ones integrated out.
    Return it from `initial` without `previous`, and from `transition` with it.

    Parameters
    ----------
    mean : number or vector
        The mean, which is the same at every step.
    precision : number or matrix
        What each step adds alone, of shape (size, size). A number stands for that times the identity.
    link : matrix
        What each pair of neighbouring steps adds, of shape (2 size, 2 size). These three may depend on
        parameters, and on nothing else.
    steps_left : number
        How many steps of the field come after this one, from a column of the data. The field may outlast the
        data. Below 0 it counts as 0, so that a forecast can pass the field's end.
    previous : number or vector, optional
        The field at the step before.

    Notes
    -----
    The likelihood includes the field's normalising constant, and every engine takes it. The time to compile
    does not grow with the number of steps.

    Examples
    --------
    A level that is drawn towards its mean, and towards its neighbours on both sides:

    >>> import numpy as np
    >>> import ssfilter as sf
    >>> class Smooth(sf.Model):
    ...     mean = sf.Real(900.0)
    ...     sd, step_sd, error_sd = sf.Positive(500.0), sf.Positive(50.0), sf.Positive(100.0)
    ...
    ...     def _field(self, row, previous=None):
    ...         link = np.array([[1, -1], [-1, 1]]) / self.step_sd**2
    ...         return sf.MarkovField(self.mean, 1 / self.sd**2, link, 1970 - row.year, previous)
    ...
    ...     def initial(self, row):
    ...         return self._field(row)
    ...
    ...     def transition(self, x, row):
    ...         return self._field(row, x)
    ...
    ...     def observation(self, x, row):
    ...         return {"volume": sf.Normal(x, self.error_sd)}
    >>> sf.fit(Smooth(), sf.catalog.nile()).converged
    True
    """

    def __init__(self, mean: Any, precision: Any, link: Any, steps_left: Any, previous: Any = None) -> None:
        link, precision, steps_left = as_array(link), as_array(precision), as_array(steps_left)
        size = len(link) // 2 if link.ndim else 0
        if precision.ndim == 0:
            precision = precision * np.eye(size)
        if not size or link.shape != (2 * size, 2 * size) or precision.shape != (size, size):
            raise InputError(
                "MarkovField needs a square precision, and a link of twice its size, and got the shapes "
                f"{precision.shape} and {link.shape}"
            )
        if kinds_read(*precision.flat, *link.flat) - {"parameter"}:
            raise InputError("the precision and the link of a MarkovField may depend on parameters alone")
        if kinds_read(*as_array(mean).flat) - {"parameter"}:
            raise InputError(
                "the mean of a MarkovField may depend on parameters alone. Add one that varies to the state, "
                "in the method observation"
            )
        if steps_left.size != 1 or kinds_read(steps_left.item()) - {"column"}:
            raise InputError("steps_left of a MarkovField must be one number, from the data alone")
        given = {"mean": mean} if previous is None else {"mean": mean, "previous": previous}
        if any(as_array(value).size not in (1, size) for value in given.values()):
            raise InputError(f"this MarkovField has {size} element(s), and so must its {' and '.join(given)}")
        super().__init__(**given, steps_left=steps_left if size == 1 else steps_left.repeat(size))

        self._is_asymmetric = np.hstack(
            [(abs(x - x.T) > ARGUMENT_ROUNDING * abs(np.diag(x))).ravel() for x in (precision, link)]
        )
        total = precision + precision_from_later_steps(precision, link, steps_left.item())
        pull = as_array(np.zeros(size))
        if previous is not None:
            total = total + link[size:, size:]
            pull = link[size:, :size] @ (self.previous - self.mean)
        # With the precision as L D L', the elements of L' d + shift are independent, with precisions D.
        self._lower, self._precisions = decompose(total)
        self._shift: Any = forward_solve(self._lower, pull) / self._precisions

    def _residual(self, value: Any) -> Any:
        return self._lower.T @ (value - self.mean) + self._shift

    def log_density(self, value: Any) -> Any:
        residual = self._residual(value)
        return 0.5 * (np.log(self._precisions) - self._precisions * residual * residual) - LOG_ROOT_TWO_PI

    def observed_log_density(self, value: Any, seen: Any) -> Any:
        raise InputError("a MarkovField is for states only")

    def moments(self) -> tuple[Any, Any]:
        inverse = as_array([backward_solve(self._lower, as_array(unit)) for unit in np.eye(self.size)]).T
        return self.mean - backward_solve(self._lower, self._shift), inverse / self._precisions @ inverse.T

    def from_noise(self, noise: Any) -> Any:
        return self.mean + backward_solve(self._lower, noise / np.sqrt(self._precisions) - self._shift)

    def cdf(self, value: Any) -> Any:
        return normal_cdf(self._residual(value) * np.sqrt(self._precisions))

    def faults(self) -> dict[str, Any]:
        return {
            "its precision or its link is not symmetric": self._is_asymmetric,
            "its steps_left is not a whole number": self.steps_left > np.floor(self.steps_left),
            "the field's precision is not positive definite": ~(self._precisions > 0),
        }
