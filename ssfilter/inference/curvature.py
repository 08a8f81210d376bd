"""The shape of the log-likelihood around a point: its Hessian, and the directions in which it is flat."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ssfilter.errors import EngineError
from ssfilter.inference.surface import Surface, Visit

# A coordinate with less curvature than this, on its own scale, is examined by walking along it.
_SUSPICIOUS = 0.05
# A change in the log-likelihood that is too small to matter.
NEGLIGIBLE = 1e-3
# Eigenvalues of the Hessian, scaled to a unit diagonal: where differences must be central, and what is zero.
_ILL_CONDITIONED, _FLAT = 3e-3, 1e-7
# A standard error this large, on a log or logit scale, says that the data know nothing.
_HOPELESS = 30.0


@dataclass(frozen=True)
class Curvature:
    #: The estimates' covariance is root @ root.T, leaving out flat directions and coordinates at a limit.
    root: np.ndarray
    #: A column for each flat direction, as long as the least that its standard error could be.
    flat: np.ndarray
    #: For each coordinate, -1 or 1 if it has run to its lower or upper limit, and else 0.
    limits: np.ndarray
    #: The derivative of each step's state by each coordinate.
    path_slopes: np.ndarray
    #: The negative Hessian's diagonal.
    diagonal: np.ndarray

    def variance(self, slopes: np.ndarray, own: np.ndarray | float = 0.0) -> np.ndarray:
        """Of quantities with these derivatives, on the last axis. NaN if a flat direction moves them."""
        variance = own + ((slopes @ self.root) ** 2).sum(axis=-1)
        return np.where(((slopes @ self.flat) ** 2).sum(axis=-1) > variance + 1e-20, np.nan, variance)

    def standard_errors(self) -> np.ndarray:
        return np.where(self.limits, np.nan, np.sqrt(self.variance(np.eye(len(self.root)))))


class HigherGround(Exception):
    """Looking around found a higher point, so this one is no maximum."""

    def __init__(self, visit: Visit) -> None:
        self.visit = visit


class _Differences:
    """The negative Hessian and the path's derivatives, from differences of the exact gradient."""

    def __init__(self, surface: Surface, here: Visit) -> None:
        self.surface, self.here = surface, here
        count = here.point.size
        self.steps = np.where(surface.parameters.bounded, 1e-4, 1e-5) * surface.scale(here.point)
        self.matrix, self.path_slopes = np.zeros((count, count)), np.zeros((*here.path.shape, count))
        for k in range(count):
            self._measure(k, central=False)
            # An unbounded coordinate has no natural scale, so its step follows its standard error.
            for _ in range(0 if surface.parameters.bounded[k] else 3):
                in_errors = self.steps[k] * math.sqrt(abs(self.matrix[k, k]))
                if in_errors < 1e-3:
                    break
                self.steps[k] *= 1e-4 / in_errors
                self._measure(k, central=False)

    def _measure(self, k: int, central: bool) -> None:
        here, step = self.here, np.zeros(self.here.point.size)
        step[k] = self.steps[k]
        above = self.surface.attempt(here.point + step, here, states=True)
        below = self.surface.attempt(here.point - step, here, states=True) if central or not above else None
        if not (above or below):
            name = self.surface.parameters.free_names[k]
            raise EngineError(f"the likelihood cannot be computed on either side of the last value of {name}")
        above, below = above or here, below or here
        width = above.point[k] - below.point[k]
        self.matrix[k] = (below.gradient - above.gradient) / width
        self.path_slopes[..., k] = (above.path - below.path) / width

    def refine(self, coordinates: np.ndarray) -> None:
        for k in coordinates:
            self.steps[k] = min(1e-3 / math.sqrt(abs(self.matrix[k, k])), 10 * self.steps[k])
            self._measure(k, central=True)

    def axes(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues of the scaled Hessian, and for each a direction with that curvature."""
        block = self.matrix[np.ix_(coordinates, coordinates)]
        unit = 1 / np.sqrt(abs(block.diagonal()))
        sizes, vectors = np.linalg.eigh(0.5 * (block + block.T) * np.outer(unit, unit))
        directions = np.zeros((len(self.matrix), len(coordinates)))
        directions[coordinates] = vectors * unit[:, None]
        return sizes, directions


def _stays_level(surface: Surface, here: Visit, step: np.ndarray, growth: float, turns: int) -> bool:
    """Walk away in growing steps until the log-likelihood falls, or settles where it is."""
    near, last_change = here, 0.0
    for turn in range(turns):
        there = surface.attempt(here.point + step * growth**turn, near)
        if there is None:
            return turn > 0 or bool(here.gradient @ step > 0)
        if there.loglik > here.loglik + NEGLIGIBLE:
            raise HigherGround(there)
        if there.loglik < here.loglik - 5 * NEGLIGIBLE:
            return False
        if growth**turn > 1000 and abs(there.loglik - here.loglik) < 1e-7:
            break  # further out, only rounding would change it
        change = abs(there.loglik - near.loglik)
        if last_change > 1e-9 and change < 0.5 * last_change and there.loglik >= near.loglik - 1e-9:
            break
        near, last_change = there, change
    return True


def _leave_saddle(surface: Surface, here: Visit, matrix: np.ndarray, scale: np.ndarray) -> None:
    """Walk along the direction that bends upward most, if any. One that leads no higher counts as flat."""
    unit = 1 / np.sqrt(np.maximum(abs(matrix.diagonal()), _SUSPICIOUS / scale**2))
    sizes, vectors = np.linalg.eigh(0.5 * (matrix + matrix.T) * np.outer(unit, unit))
    if sizes.min(initial=0.0) < -1e-4:
        for sign in (-1, 1):
            _stays_level(surface, here, sign * 0.02 * unit * vectors[:, 0], 2.0, 9)


def examine(surface: Surface, here: Visit) -> Curvature:
    """The curvature at a visit that has states. Raises `HigherGround` if it finds any."""
    differences, count = _Differences(surface, here), here.point.size
    scale, bounded = surface.scale(here.point), surface.parameters.bounded
    _leave_saddle(surface, here, differences.matrix, scale)
    limits, idle = np.zeros(count, dtype=int), np.zeros(count, dtype=bool)
    for k in np.flatnonzero(differences.matrix.diagonal() * scale**2 < _SUSPICIOUS):
        step, reach = np.eye(count)[k] * scale[k], (2.0, 6) if bounded[k] else (4.0, 14)
        down, up = (_stays_level(surface, here, sign * step, *reach) for sign in (-1, 1))
        idle[k] = (down and up) or (down == up and differences.matrix[k, k] == 0)
        limits[k] = int(up) - int(down)
    inside = np.flatnonzero((limits == 0) & ~idle)
    sizes, directions = differences.axes(inside)
    if sizes.min(initial=1.0) < _ILL_CONDITIONED:
        differences.refine(inside)
        sizes, directions = differences.axes(inside)
    errors = directions / np.sqrt(np.maximum(abs(sizes), _FLAT))
    flat = (sizes < _FLAT) | (abs(errors[bounded]).max(axis=0, initial=0.0) > _HOPELESS)
    unknown = np.hstack([errors[:, flat], np.diag(1e3 * scale)[:, idle]])
    diagonal = differences.matrix.diagonal().copy()
    return Curvature(errors[:, ~flat], unknown, limits, differences.path_slopes, diagonal)
