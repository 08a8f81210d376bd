"""What a forward filter knows at each step, from the data so far."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from ssfilter.engines.problem import EarlierStates

_PARTS_OF_A_CELL = 16


@dataclass(frozen=True)
class GaussianMoments:
    """A normal distribution of the state."""

    mean: np.ndarray
    cov: np.ndarray
    #: For which elements the moments are those of the logarithm.
    logged: np.ndarray | bool = False

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.diag(self.cov).clip(0))

    def of_first(self, count: int) -> "GaussianMoments":
        """The distribution of this many of the first elements."""
        logged = self.logged if isinstance(self.logged, bool) else self.logged[:count]
        return GaussianMoments(self.mean[:count], self.cov[:count, :count], logged)

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """The quantiles at these probabilities, with a row for each element of the state."""
        from scipy import special

        return self.mean[:, None] + self.sd[:, None] * special.ndtri(shares)


@dataclass(frozen=True)
class WeightedPoints:
    """Values of the state, one in each column, and weights that sum to 1."""

    points: np.ndarray
    weights: np.ndarray
    #: Whether the points are a grid, so that each weight is spread over a cell around its point.
    cells: bool = False
    #: Which elements are whole numbers, as their quantiles then are.
    discrete: np.ndarray | bool = False

    @property
    def mean(self) -> np.ndarray:
        alive = self.weights > 0
        return self.points[:, alive] @ self.weights[alive]

    @property
    def sd(self) -> np.ndarray:
        alive = self.weights > 0
        return np.sqrt((self.points[:, alive] - self.mean[:, None]) ** 2 @ self.weights[alive])

    @property
    def cov(self) -> np.ndarray:
        alive = self.weights > 0
        deviations = self.points[:, alive] - self.mean[:, None]
        return deviations * self.weights[alive] @ deviations.T

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """The quantiles at these probabilities, with a row for each element of the state."""
        alive = self.weights > 0
        rows = []
        for x, is_discrete in zip(
            self.points[:, alive], np.broadcast_to(self.discrete, len(self.points)), strict=True
        ):
            if is_discrete:
                rows.append(np.quantile(x, shares, weights=self.weights[alive], method="inverted_cdf"))
                continue
            order = np.argsort(x)
            x, weights = x[order], self.weights[alive][order]
            if self.cells:  # beside discrete elements, each point is there several times
                x, starts = np.unique(x, return_index=True)
                weights = np.add.reduceat(weights, starts)
            if self.cells and x.size > 2:
                x, weights = _subdivided(x, weights)
            rows.append(np.interp(shares, np.cumsum(weights) - weights / 2, x))
        return np.array(rows)


def _subdivided(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Finer points and their weights, from the log density interpolated by parabolas.

    A grid's cells are nearly a standard deviation wide, which is too coarse for quantiles.
    """
    logs = np.log(weights)
    curvatures = np.pad(np.diff(logs, 2).clip(-4, 4), 1, mode="edge")
    at = np.arange(0, x.size - 1, 1 / _PARTS_OF_A_CELL)
    steps = np.arange(x.size)
    fine = np.exp(
        np.interp(at, steps, logs) - 0.5 * (at % 1) * (1 - at % 1) * np.interp(at, steps, curvatures)
    )
    return np.interp(at, steps, x), fine / fine.sum()


@dataclass(frozen=True)
class FilterStep:
    """What a forward filter gives for one row."""

    #: The log density of this row's observations, given the earlier ones.
    loglik: float
    #: The state before this row's observations; or, from a Kalman filter, before each of them in turn.
    #: None where the prediction depends on a part of the state that is still diffuse.
    predicted: WeightedPoints | list[GaussianMoments | None] | None
    #: The state after this row's observations. None while it is still diffuse.
    filtered: WeightedPoints | GaussianMoments | None
    #: From a particle filter, the effective sample size of the filtered weights.
    effective_size: float | None = None


class GridPass(NamedTuple):
    """A forward pass of a grid through a few rows, from which a later one can continue."""

    filtered: list[EarlierStates]
    logliks: np.ndarray
    #: By row, two numbers for each point: whether the grid is cut off there; and 1 and -1 in turn along a
    #: lattice, which average to 0 if that is fine enough.
    marks: list[np.ndarray]
    #: The same pass, with numbers added to the log weights of `Problem.earlier` and to those of each row. It
    #: gives the log weights of `filtered`, and `logliks`.
    reweighted: Callable[[np.ndarray, list[np.ndarray]], tuple[list[np.ndarray], np.ndarray]]
    #: How far off the sum of `logliks` may be.
    error: float
    #: What the next pass may start its search for a grid from.
    extent: tuple[Any, ...] = ()


@runtime_checkable
class ForwardFilter(Protocol):
    """An engine that can also predict each row from the earlier ones."""

    def forward(self, values: np.ndarray) -> Iterator[FilterStep]: ...
