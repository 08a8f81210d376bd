"""What a forward filter knows at each step, from the data so far."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np


@dataclass(frozen=True)
class GaussianMoments:
    """A normal distribution of the state."""

    mean: np.ndarray
    cov: np.ndarray
    #: Which elements stand there as their logarithms.
    logged: np.ndarray | bool = False

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.diag(self.cov).clip(0))

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        from scipy import special

        return self.mean[:, None] + self.sd[:, None] * special.ndtri(shares)


@dataclass(frozen=True)
class WeightedPoints:
    """Values of the state, one in each column, and weights that sum to 1."""

    points: np.ndarray
    weights: np.ndarray
    #: Whether each weight belongs to a small cell around its point.
    cells: bool = False

    @property
    def mean(self) -> np.ndarray:
        alive = self.weights > 0
        return self.points[:, alive] @ self.weights[alive]

    @property
    def sd(self) -> np.ndarray:
        alive = self.weights > 0
        return np.sqrt((self.points[:, alive] - self.mean[:, None]) ** 2 @ self.weights[alive])

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """A row for each element of the state."""
        alive, rows = self.weights > 0, []
        for x in self.points[:, alive]:
            order = np.argsort(x)
            x, weights = x[order], self.weights[alive][order]
            if self.cells and x.size > 2:
                x, weights = _subdivided(x, weights)
            rows.append(np.interp(shares, np.cumsum(weights) - weights / 2, x))
        return np.array(rows)


def _subdivided(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A grid's cells are nearly a standard deviation wide, so the log density is filled in by parabolas."""
    logs = np.log(weights)
    curvatures = np.pad(np.diff(logs, 2).clip(-4, 4), 1, mode="edge")
    at, steps = np.arange(0, x.size - 1, 1 / 16), np.arange(x.size)
    fine = np.exp(
        np.interp(at, steps, logs) - 0.5 * (at % 1) * (1 - at % 1) * np.interp(at, steps, curvatures)
    )
    return np.interp(at, steps, x), fine / fine.sum()


@dataclass(frozen=True)
class FilterStep:
    #: The log density of this row's observations, given the earlier ones.
    loglik: float
    #: The state before this row's observations; or before each of them in turn. None while it is diffuse.
    predicted: WeightedPoints | list[GaussianMoments | None] | None
    filtered: WeightedPoints | GaussianMoments | None
    effective_size: float | None = None


@runtime_checkable
class ForwardFilter(Protocol):
    def forward(self, values: np.ndarray) -> Iterator[FilterStep]: ...
