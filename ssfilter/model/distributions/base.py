"""The base class of distributions, and functions that work with any of them."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ssfilter.errors import EngineError, InputError, choices
from ssfilter.model.faults import models_line
from ssfilter.model.traced import Traced, as_array, elementwise, log_gamma, normal_cdf, stirling_error, where


class Support(NamedTuple):
    """The values that a distribution can take."""

    #: Completes the sentence "The value is not ...".
    description: str
    #: Whether each of an array of finite numbers is in the support.
    contains: Callable[[np.ndarray], np.ndarray]


SUPPORTS = {
    "real": Support("a finite number", np.isfinite),
    "positive": Support("a positive number", lambda y: y > 0),
    "count": Support("a count (a whole number, zero or more)", lambda y: (y >= 0) & (y == np.floor(y))),
    "proportion": Support("a proportion (above 0 and below 1)", lambda y: (y > 0) & (y < 1)),
    "angle": Support("a finite number", np.isfinite),
    "positive or 0": Support("a number from 0 up", lambda y: y >= 0),
    "proportion or 0": Support("a proportion (from 0 to below 1)", lambda y: (y >= 0) & (y < 1)),
}
#: The supports of the continuous distributions that a state can have.
CONTINUOUS_SUPPORTS = ("real", "positive")
_SUPPORTS_WITH_ZERO = ("positive or 0", "proportion or 0")
# The noise from which `centre` draws a value, if the distribution has no moments.
_CENTRAL_NOISE = 0.1


class Unavailable(EngineError):
    """A distribution lacks a method or an inverse that one engine or calculation needs."""


class Distribution:
    """The base class of distributions, for one number or a vector of independent ones.

    To write a distribution of your own, pass its arguments to `__init__` by name, and define `log_density`.
    The other methods are optional, and whatever needs a missing one says so:

    ========================== ==========================================================
    Method                     Needed by
    ========================== ==========================================================
    `log_density`              Everything
    `quantile` or `from_noise` `simulate` and `forecast`; for a state, the engine particle
    `moments`                  The engines ekf, iekf and ukf
    `cdf`                      `residuals`
    `innovation`               Those engines, if a difference is not taken by subtraction
    ========================== ==========================================================

    Methods take and give vectors with `size` elements, even when that is 1. They are traced, so they follow
    the same rules as the methods of a `Model`.

    Parameters
    ----------
    **arguments : number or vector
        The distribution's arguments. They broadcast against each other, and each becomes an attribute of
        its name that holds a vector of `size` elements.

    Attributes
    ----------
    support : {"real", "positive", "count", "proportion", "angle"}
        Set it in the class body. The default is "real". Observations are checked against it, and the Laplace
        approximation of a positive state is taken on its logarithm. A state is real, positive or a count.
        An angle is in radians, and its `cdf` counts from -π.
    noises : int
        How many standard normal numbers `from_noise` takes for each element. The default is 1.
    size : int
        The number of elements.
    scalar : bool
        Whether all the arguments were single numbers.
    arguments : dict
        The arguments by name, which error messages show.

    Raises
    ------
    InputError
        If the arguments do not broadcast to a number or a vector, or one has the name of another attribute.

    Examples
    --------
    The logistic distribution, which a model can then return as it would `Normal`:

    >>> import numpy as np
    >>> import ssfilter as sf
    >>> class Logistic(sf.Distribution):
    ...     def __init__(self, location, scale):
    ...         super().__init__(location=location, scale=scale)
    ...
    ...     def log_density(self, value):
    ...         z = (value - self.location) / self.scale
    ...         return -np.logaddexp(0, z) - np.logaddexp(0, -z) - np.log(self.scale)
    ...
    ...     def quantile(self, probability):
    ...         return self.location + self.scale * np.log(probability / (1 - probability))
    >>> pair = Logistic([0.0, 5.0], scale=1.0)
    >>> pair.quantile(0.5).tolist()
    [0.0, 5.0]
    >>> [round(term, 3) for term in pair.log_density(0.0)]
    [-1.386, -5.013]
    """

    support = "real"
    noises = 1

    def __init__(self, **arguments: Any) -> None:
        family = type(self).__name__
        arrays = {name: as_array(value) for name, value in arguments.items()}
        shapes = " and ".join(f"{name} of shape {array.shape}" for name, array in arrays.items())
        try:
            shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError:
            raise InputError(f"{family} got {shapes}, which do not match") from None
        if len(shape) > 1:
            raise InputError(f"{family} takes numbers or vectors, and got {shapes}")
        if self.support not in SUPPORTS:
            raise InputError(f"{family} has the support {self.support!r}. {choices(self.support, SUPPORTS)}")
        #: Where the model made it, for messages.
        self._line = models_line()
        self.scalar = shape == ()
        self.size = math.prod(shape)
        self.arguments = {
            name: x.reshape(-1).repeat(self.size if x.size == 1 else 1) for name, x in arrays.items()
        }
        for name, array in self.arguments.items():
            if name in ("scalar", "size", "arguments") or hasattr(Distribution, name):
                raise InputError(f"{family} cannot have an argument called {name}: that name is taken")
            setattr(self, name, as_array(array))

    if TYPE_CHECKING:

        def __getattr__(self, argument: str) -> Any: ...

    @property
    def noise_count(self) -> int:
        """How many standard normal numbers one draw of the whole vector takes."""
        return self.noises * self.size

    def _lacks(self, method: str) -> Unavailable:
        return Unavailable(f"{type(self).__name__} has no method {method}")

    def log_density(self, value: Any) -> Any:
        """The log density of each element, or for a count its log probability, with every constant included.

        Parameters
        ----------
        value : vector
            A value for each element.

        Returns
        -------
        vector
            A term for each element. Their sum is the joint log density.
        """
        raise InputError(f"{type(self).__name__} needs a method log_density(self, value)")

    def moments(self) -> tuple[Any, Any]:
        """The mean and the variance, which the Kalman engines need.

        Returns
        -------
        mean : vector
            The mean of each element.
        variance : vector or matrix
            The variance of each element, or their covariance matrix.
        """
        raise self._lacks("moments")

    def innovation(self, value: Any, mean: Any) -> Any:
        """How far a value lies from a mean. The Kalman engines take this as normal, and forecasts average it.

        Override it for a quantity that comes round again, such as a bearing in degrees or a time of day. It
        does not change `log_density`, which must allow for that itself.

        Parameters
        ----------
        value, mean : vector
            A value for each element, and a mean such as `moments` gives.

        Returns
        -------
        vector
            By default, value - mean. With the support "angle", it is taken the shorter way round.
        """
        return wrapped(value - mean) if self.support == "angle" else value - mean

    def quantile(self, probability: Any) -> Any:
        """The inverse of the distribution function, which `from_noise` uses by default to draw values.

        Of the built-in distributions, only `Beta` and the discrete ones define it. For an observation it is
        not compiled, and may use all of `scipy.special`.

        Parameters
        ----------
        probability : vector
            A number between 0 and 1 for each element.

        Returns
        -------
        vector
            For each element, the smallest value at which `cdf` reaches that probability.
        """
        raise self._lacks("quantile")

    def from_noise(self, noise: Any) -> Any:
        """Turn independent standard normal numbers into a draw from the distribution.

        Parameters
        ----------
        noise : array
            Of shape (size,) if `noises` is 1, and otherwise (noises, size).

        Returns
        -------
        vector
            The draw. Unless a subclass has its own method, it is `quantile(Φ(noise))`.
        """
        return self.quantile(normal_cdf(noise))

    def cdf(self, value: Any) -> Any:
        """The cumulative distribution function, for residuals. It may use all of `scipy.special`.

        Parameters
        ----------
        value : vector
            A value for each element.

        Returns
        -------
        vector
            For each element, the probability of that value or less.
        """
        raise self._lacks("cdf")

    def faults(self) -> dict[str, Any]:
        """The ways in which the arguments can be invalid, so that an error can name the cause.

        Returns
        -------
        dict
            From a description to the condition under which it applies, such as
            `{"its sd is negative": self.sd < 0}`.
        """
        return {}

    def observed_log_density(self, value: Any, seen: Any) -> Any:
        """The log density of an observation in which some elements may be missing.

        Only a distribution whose elements are dependent needs to override this.

        Parameters
        ----------
        value : vector
            The observation, with NaN for a missing element.
        seen : vector
            1 for each element that was observed, and 0 for each that is missing.

        Returns
        -------
        vector
            The log density of each observed element, given the observed ones before it; 0 if it is missing.
        """
        return where(seen, self.log_density(value), 0.0)

    def observed_cdf(self, value: Any, seen: Any) -> Any:
        """The distribution function of an observation in which some elements may be missing.

        Only a distribution whose elements are dependent needs to override this.

        Parameters
        ----------
        value : vector
            The observation, with NaN for a missing element.
        seen : vector
            1 for each element that was observed, and 0 for each that is missing.

        Returns
        -------
        vector
            For each observed element, the probability of its value or less, given the observed ones before.
        """
        return self.cdf(value)

    def observed_faults(self, value: Any) -> dict[str, Any]:
        """The entries of `faults`, and any ways in which an observation can conflict with the arguments.

        Parameters
        ----------
        value : vector
            The observation.

        Returns
        -------
        dict
            From a description to the condition under which it applies.
        """
        return self.faults()


def wrapped(angle: Any) -> Any:
    """The same direction, from -π to below π."""
    return angle - 2 * math.pi * np.floor(angle / (2 * math.pi) + 0.5)


def has_own_innovation(distribution: Distribution) -> bool:
    """Whether its innovation is anything but a plain difference."""
    value, mean = (as_array([Traced("input", (kind, k)) for k in range(distribution.size)]) for kind in "vm")
    innovations = as_array(distribution.innovation(value, mean)).ravel().tolist()
    if len(innovations) != distribution.size:
        raise InputError(f"{type(distribution).__name__}.innovation must give {distribution.size} value(s)")
    return not all(
        type(x) is Traced and x.op == "subtract" and x.args[0] is first and x.args[1] is second
        for x, first, second in zip(innovations, value, mean, strict=True)
    )


def cdf_from(distribution: Distribution, start: Any, value: Any, seen: Any) -> Any:
    """For an angle: the probability of the arc that runs anticlockwise from `start` to the value."""
    below_value, below_start = (distribution.observed_cdf(wrapped(x), seen) for x in (value, start))
    return below_value - below_start + (wrapped(value) < wrapped(start))


def mean_and_cov(distribution: Distribution) -> tuple[Any, Any]:
    """The distribution's moments, as a mean of shape (size,) and a covariance of shape (size, size)."""
    size = distribution.size
    mean, variance = map(as_array, distribution.moments())
    if mean.size not in (1, size) or variance.size not in (1, size, size**2):
        raise InputError(f"{type(distribution).__name__}.moments must give {size} mean(s) and variance(s)")
    cov = variance if variance.ndim == 2 else np.diag(as_array(np.broadcast_to(variance, size)))
    return as_array(np.broadcast_to(mean, size)), cov


def draw(distribution: Distribution, noise: Any) -> Any:
    """A draw of shape (size,), from a flat vector of `noise_count` standard normal numbers."""
    shaped = noise if distribution.noises == 1 else noise.reshape(distribution.noises, distribution.size)
    return as_array(distribution.from_noise(shaped)).reshape(distribution.size)


def probability_below(distribution: Distribution, value: Any, seen: Any) -> Any:
    """As `observed_cdf`, without the probability of the value itself."""
    at_most = as_array(distribution.observed_cdf(value, seen))
    if distribution.support == "count":
        if type(distribution).observed_cdf is Distribution.observed_cdf:
            return distribution.cdf(value - 1)
        # Its elements depend on those before them, which must keep their values.
        less_one = (value - step for step in np.eye(distribution.size))
        return as_array([distribution.observed_cdf(x, seen)[k] for k, x in enumerate(less_one)])
    return where(value == 0, 0.0, at_most) if distribution.support in _SUPPORTS_WITH_ZERO else at_most


def centre(distribution: Distribution) -> Any:
    """A typical value, from which a search can start.

    It is the mean; or without `moments`, a draw from small noises; or failing that, a point of the support.
    """
    with contextlib.suppress(InputError):
        mean, _ = mean_and_cov(distribution)
        return mean
    with contextlib.suppress(InputError):
        return draw(distribution, as_array([_CENTRAL_NOISE] * distribution.noise_count))
    return as_array(
        np.full(distribution.size, {"real": 0.0, "proportion": 0.5}.get(distribution.support, 1.0))
    )


def block_diagonal(blocks: Sequence[Any]) -> Any:
    """The traced matrix that has these square blocks along its diagonal, and zeros elsewhere."""
    size = sum(len(block) for block in blocks)
    matrix = as_array(np.zeros((size, size)))
    start = 0
    for block in blocks:
        matrix[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    return matrix


def split(vector: Any, sizes: Sequence[int]) -> list[Any]:
    """The vector cut into consecutive pieces of these sizes."""
    return [vector[end - size : end] for size, end in zip(sizes, np.cumsum(sizes), strict=True)]


def log_rising(x: Any, step: Any) -> Any:
    """log(Γ(x + step) / (Γ(x) x^step)): the log of the rising factorial, divided by x^step.

    It tends to 0 as x grows, where a difference of log gammas would lose all its digits. From x = 10 on, it
    is therefore taken from Stirling's series.
    """
    series = (x + step - 0.5) * np.log1p(step / x) - step + stirling_error(x + step) - stirling_error(x)
    return where(elementwise("seam", x, 10.0), log_gamma(x + step) - log_gamma(x) - step * np.log(x), series)
