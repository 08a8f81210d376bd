"""A proper first state whose variance is so wide that a Kalman filter would lose its digits.

The first covariance P is split into a share of it, which the filter carries as usual, and the rest. That
rest is R'u for standard normal numbers u, which join the diffuse shift δ of `kalman_filter`, though with a
proper prior. The split is exact, and no large number is then subtracted from another.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.engines.gaussian.kalman_arrays import Running


class FirstState(NamedTuple):
    """How a pass begins."""

    guess: np.ndarray
    #: These two are as in `FilterInputs`.
    shift_means: np.ndarray
    cov: np.ndarray
    #: The value of u at δ = 0. It is empty unless the prior is split.
    centre: np.ndarray

    @classmethod
    def plain(cls, guess: np.ndarray, is_diffuse: np.ndarray) -> "FirstState":
        shift_means = np.vstack([np.zeros(guess.size), np.eye(guess.size)[is_diffuse]])
        return cls(guess.copy(), shift_means, np.zeros((0, 0)), np.zeros(0))

    def split(self, cov: np.ndarray, share: float) -> "FirstState":
        """With only this share of the first covariance `cov` left to the filter."""
        # The flat prior of a diffuse element takes up the rest of its variance.
        is_proper = ~self.shift_means[1:].any(axis=0)
        sd = np.sqrt(np.maximum(cov.diagonal(), 1e-300))
        variances, axes = np.linalg.eigh(cov * np.outer(is_proper, is_proper) / np.outer(sd, sd))
        is_kept = variances > 1e-13
        root = (axes[:, is_kept] * np.sqrt((1 - share) * variances[is_kept])).T * sd
        return FirstState(self.guess, np.vstack([self.shift_means, root]), share * cov, np.zeros(len(root)))

    def moved(self, shift: np.ndarray) -> "FirstState":
        """The same prior, with δ = 0 where δ was this shift."""
        diffuse = shift.size - self.centre.size
        shift_means = self.shift_means.copy()
        shift_means[0] += shift[diffuse:] @ shift_means[1 + diffuse :]
        guess = self.guess + shift[:diffuse] @ shift_means[1 : 1 + diffuse]
        return FirstState(guess, shift_means, self.cov, self.centre + shift[diffuse:])

    def running(self, observed: int) -> Running:
        """Before the first row. The prior of u is in its sums, as if each u had been observed to be 0."""
        (terms, n), count = self.shift_means.shape, self.centre.size
        running = Running.of(n, terms, observed)
        running.state[:] = self.guess
        if count:
            innovations = np.eye(terms)[terms - count :]
            innovations[:, 0] = self.centre
            running.squares[:terms, :terms] = innovations.T @ innovations
            running.log_variances[0] = count * math.log(2 * math.pi)
        return running
