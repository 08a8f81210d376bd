"""General noise: a value that is any function of a noise, and one that has no noise at all."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ssfilter.errors import InputError
from ssfilter.model import calculus
from ssfilter.model.distributions.base import (
    CONTINUOUS_SUPPORTS,
    Distribution,
    Unavailable,
    block_diagonal,
    centre,
    draw,
    mean_and_cov,
    split,
)
from ssfilter.model.distributions.continuous import Diffuse
from ssfilter.model.matrix import decompose
from ssfilter.model.traced import as_array, where

# Where a user's inverse is checked, in standard deviations of the noise, and the relative error allowed.
# Far out, a function such as expit is nearly flat, and even a correct inverse loses digits.
_INVERSE_CHECKS = ((-0.7, 1e-6), (0.4, 1e-6), (-3.0, 1e-2), (3.0, 1e-2))


class Transformed(Distribution):
    """The distribution of `function(noise)`, for noise that is not simply added.

    For example, `sf.Transformed(sf.Normal(0.2, sd), lambda m: x * np.exp(-m))` applies one random mortality
    to every element of a state x. A state may have any function, and fewer noises than elements. An
    observation needs a density, so each element must be an invertible function of one noise of its own.

    Parameters
    ----------
    noise : Distribution or list of Distribution
        A continuous distribution, or several independent ones. It cannot be `Diffuse` or `Transformed`.
    function : callable
        From the noise to the value. It gets a number if `noise` is one scalar distribution, and otherwise a
        vector of all the noises. It is traced, like the methods of a `Model`.
    inverse : callable, optional
        From the value back to the noise. By default it is derived, which works where each noise enters once,
        through arithmetic, exp, log, sqrt, sinh, tanh and the like. Give it for other functions, such as
        expit or a whole power. It is checked at the starting values.

    Notes
    -----
    For a state, the engines laplace, iekf, guided and annealed work on the noises, and refuse a function that
    compares or rounds its noise. The engine ekf linearises in the noise, ukf puts sigma points on it, grid
    needs an inverse, and particle takes any function.
    """

    def __init__(
        self,
        noise: Distribution | Sequence[Distribution],
        function: Callable[[Any], Any],
        inverse: Callable[[Any], Any] | None = None,
    ) -> None:
        self.sources: list[Any] = list(noise) if isinstance(noise, list | tuple) else [noise]
        for distribution in self.sources:
            if not isinstance(distribution, Distribution) or isinstance(distribution, Diffuse | Transformed):
                raise InputError(
                    f"Transformed needs a proper distribution as its noise, and got {distribution!r}"
                )
            if distribution.support not in CONTINUOUS_SUPPORTS:
                raise InputError(
                    "Transformed needs a continuous noise that is real or positive, and "
                    f"{type(distribution).__name__} is not. For a function of other draws, use sf.Simulated"
                )
        if not callable(function):
            raise InputError(
                "Transformed takes a noise and a function of it, such as lambda e: x * np.exp(e)"
            )
        # Both functions are traced at once, on placeholders. If they were kept and called later, a variable
        # that they read from an enclosing loop might have changed.
        self._sizes = [distribution.size for distribution in self.sources]
        self._noise = calculus.unknowns(sum(self._sizes))
        one_noise = isinstance(noise, Distribution) and noise.scalar
        super().__init__(result=function(self._noise[0] if one_noise else self._noise.copy()))
        self.arguments = {
            name: x for distribution in self.sources for name, x in distribution.arguments.items()
        }
        self._value = calculus.unknowns(self.size)
        self._given_inverse = None
        if inverse is not None:
            value = self._value[0] if self.scalar else self._value.copy()
            self._given_inverse = as_array(inverse(value)).ravel()
            if not self._given_inverse.size == self._noise.size == self.size:
                raise InputError("a function with an inverse needs as many noises as it has elements")

    def at(self, noise: Any) -> Any:
        """Apply the function.

        Parameters
        ----------
        noise : vector
            A value for each noise, on the scale of its own distribution.

        Returns
        -------
        vector
            The function's value.
        """
        return calculus.substitute(self.result, self._noise, noise)

    @cached_property
    def _inverse(self) -> tuple[Any, Any] | None:
        """Each noise as an expression in its element of the value, and the derivative of that expression.

        It is None unless noise k can be found from element k alone, for every k.
        """
        if self._noise.size != self.size:
            return None
        solved = self._given_inverse
        if solved is None:
            solutions = [
                calculus.solve(element, noise, value)
                for element, noise, value in zip(self.result, self._noise, self._value, strict=True)
            ]
            if any(solution is None for solution in solutions):
                return None
            solved = as_array(solutions)
        for k, noise in enumerate(solved):
            if calculus.depends(noise, [*self._noise, *self._value[:k], *self._value[k + 1 :]]):
                return None
        slopes = [calculus.derivative(solved[k : k + 1], value)[0] for k, value in enumerate(self._value)]
        return solved, as_array(slopes)

    @property
    def invertible(self) -> bool:
        """Whether each noise can be recovered from its element, so that the value has a density."""
        return self._inverse is not None

    def noise_for(self, value: Any) -> tuple[Any, Any]:
        """Apply the inverse of the function.

        Parameters
        ----------
        value : vector
            A value for each element.

        Returns
        -------
        noise : vector
            The noise that gives this value.
        slope : vector
            The derivative of each noise with respect to its element: the diagonal of the Jacobian.

        Raises
        ------
        EngineError
            If the function is not `invertible`.
        """
        if self._inverse is None:
            raise Unavailable(
                "the function in Transformed cannot be inverted, so the result has no density. Each element "
                "must depend on one noise of its own. If that enters more than once, or through a whole "
                "power or a function such as expit, give inverse="
            )
        noise, slope = (calculus.substitute(x, self._value, value) for x in self._inverse)
        return noise, slope

    def _by_source(self, noise: Any, seen: Any) -> Iterator[tuple[Distribution, Any, Any]]:
        """Each distribution of the noise, with its pieces of these two vectors."""
        return zip(self.sources, split(noise, self._sizes), split(seen, self._sizes), strict=True)

    def _central_noise(self) -> Any:
        return np.hstack([centre(source) for source in self.sources])

    def log_density(self, value: Any) -> Any:
        return self.observed_log_density(value, as_array(np.ones(self.size)))

    def observed_log_density(self, value: Any, seen: Any) -> Any:
        noise, slope = self.noise_for(value)
        pieces = self._by_source(noise, seen)
        terms = np.hstack(
            [source.observed_log_density(part, part_seen) for source, part, part_seen in pieces]
        )
        return terms + where(seen, np.log(abs(slope)), 0.0)

    def observed_cdf(self, value: Any, seen: Any) -> Any:
        noise, slope = self.noise_for(value)
        pieces = self._by_source(noise, seen)
        noise_cdf = np.hstack([source.observed_cdf(part, part_seen) for source, part, part_seen in pieces])
        # No noise gives a value outside the function's range. The result is 1 above the range and 0 below it.
        is_above = value > self.at(self._central_noise())
        return where(np.isnan(noise_cdf), is_above, where(slope > 0, noise_cdf, 1 - noise_cdf))

    def _noise_moments(self) -> tuple[Any, Any]:
        """The mean vector and the covariance matrix of all the noises."""
        moments = [mean_and_cov(source) for source in self.sources]
        return np.hstack([[], *(mean for mean, _ in moments)]), block_diagonal([cov for _, cov in moments])

    def moments(self) -> tuple[Any, Any]:
        """The moments by the delta method: those of the function linearised at the mean of the noise.

        Returns
        -------
        mean : vector
            The function's value at the mean of the noise.
        variance : matrix or vector
            J C J', where J is the Jacobian there and C is the noise's covariance; or zeros, with no noise.
        """
        mean, cov = self._noise_moments()
        columns = [calculus.derivative(self.result, noise) for noise in self._noise]
        slopes = calculus.substitute(as_array(columns).reshape(-1, self.size), self._noise, mean)
        variance = slopes.T @ cov @ slopes if columns else np.zeros(self.size)
        return self.at(mean), variance

    def unscented_moments(self) -> tuple[Any, Any]:
        """The moments by the unscented transform, as the unscented Kalman filter needs them.

        The sigma points are the noise's mean, and that plus and minus √3 times each column of the Cholesky
        factor of its covariance. The outer ones have weight 1/6 each, and the centre has the rest.

        Returns
        -------
        mean : vector
            The weighted mean of the function at the sigma points.
        cov : matrix
            Its weighted covariance. With more than three noises the centre's weight is negative, so
            squares are taken about the central value, which keeps the matrix positive semidefinite.
        """
        mean, cov = self._noise_moments()
        lower, variance = decompose(cov, singular=True)
        steps = (lower * np.sqrt(3 * variance)).T
        central = self.at(mean)
        deviations = [self.at(mean + sign * step) - central for step in steps for sign in (1, -1)]
        shift = sum(deviations, np.zeros(self.size)) / 6
        squares = sum((np.outer(x, x) for x in deviations), np.zeros((self.size, self.size))) / 6
        if len(steps) > 3:
            return central + shift, squares
        return central + shift, squares - np.outer(shift, shift)

    @property
    def noise_count(self) -> int:
        return sum(distribution.noise_count for distribution in self.sources)

    def from_noise(self, noise: Any) -> Any:
        """Draw the noises from standard normal numbers, and apply the function.

        Parameters
        ----------
        noise : vector
            `noise_count` independent standard normal numbers.

        Returns
        -------
        vector
            The draw.
        """
        parts = split(noise, [distribution.noise_count for distribution in self.sources])
        return self.at(np.hstack([[], *map(draw, self.sources, parts)]))

    def faults(self) -> dict[str, Any]:
        return {
            f"in its noise, {text}": x
            for distribution in self.sources
            for text, x in distribution.faults().items()
        }

    def wrong_inverse(self) -> Any:
        """Check the given `inverse` at four values of the noise, out to three standard deviations.

        Returns
        -------
        vector
            For each value and element, a condition that holds if the inverse fails to undo the function.
            It is empty if no inverse was given.
        """
        if self._given_inverse is None:
            return as_array([])
        conditions = []
        for z, tolerance in _INVERSE_CHECKS:
            try:
                noise = np.hstack(
                    [draw(source, as_array([z] * source.noise_count)) for source in self.sources]
                )
            except InputError:  # the noise cannot be drawn, so take values around a typical one
                noise = self._central_noise() * math.exp(z) + 0.01 * z
            recovered = calculus.substitute(self._given_inverse, self._value, self.at(noise))
            differs = abs(recovered - noise) > tolerance * (1 + abs(noise))
            # A correct inverse is infinite where the function's value has rounded to the end of its range.
            conditions.append(differs & np.isfinite(recovered))
        return np.hstack(conditions)


class Exact(Transformed):
    """A value without noise: a part of the state such as a lagged copy, or an observation without error.

    For example, the transition of a second-order autoregression is
    `[sf.Normal(a * x[0] + b * x[1], sd), sf.Exact(x[0])]`.

    Parameters
    ----------
    value : number or vector
        The value. It may depend on the state, on parameters and on columns.

    Notes
    -----
    As an observation, the engines ekf and ukf take any function of the state. Laplace and the samplers around
    it must be able to solve it for one noise of the same row. The engines particle, grid and iekf refuse it.
    """

    def __init__(self, value: Any) -> None:
        super().__init__([], lambda _: value)
        self.arguments = {"value": self.result}
