"""The shape of the log-likelihood around a point: its Hessian, and the directions in which it is flat.

Hessians here are negative ones, from differences of the exact gradient. An *axis* is a direction whose
length is about one standard error.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from ssfilter.errors import EngineError
from ssfilter.optimise.flat_directions import level_sides, look_along
from ssfilter.optimise.objective import Iterate, Objective

# A coordinate with less curvature than this, on its own scale, is checked by walking along it.
_SUSPICIOUS = 25.0
# An eigenvalue this small, in a Hessian with a unit diagonal, is beyond one-sided differences.
_ILL_CONDITIONED = 3e-3
# A standard error this large, on a log or logit scale, says that the data know nothing.
_HOPELESS = 30.0
# This far from its start, on a log or logit scale, a parameter may be all but at its limit.
_FAR_OUT = 6.0
#: The length given to a flat direction, in units of the errors that its coordinates have one at a time.
FLAT_LENGTH = 3e3


@dataclass(frozen=True)
class Curvature:
    #: The estimates' covariance is root @ root.T, leaving out flat directions and coordinates at a limit.
    root: np.ndarray
    #: A long column for each flat direction.
    flat: np.ndarray
    #: For each coordinate, -1 or 1 if it has run to its lower or upper limit, and else 0.
    limits: np.ndarray
    #: The derivative of each step's state by each coordinate.
    path_slopes: np.ndarray
    diagonal: np.ndarray

    def variance(self, slopes: np.ndarray, own: np.ndarray | float = 0.0) -> np.ndarray:
        """Of quantities with these derivatives, on the last axis. NaN if a flat direction moves them."""
        variance = own + ((slopes @ self.root) ** 2).sum(axis=-1)
        return np.where(((slopes @ self.flat) ** 2).sum(axis=-1) > variance + 1e-20, np.nan, variance)

    def standard_errors(self) -> np.ndarray:
        return np.where(self.limits, np.nan, np.sqrt(self.variance(np.eye(len(self.root)))))


def _difference(
    objective: Objective, here: Iterate, direction: np.ndarray, step: float, central: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian times a direction, and the path's derivative along it."""
    for _ in range(4):
        above = objective.attempt(here.point + step * direction, here, states=True)
        below = (
            None if above and not central else objective.attempt(here.point - step * direction, here, True)
        )
        if above or below:
            width = step * (bool(above) + bool(below))
            above, below = above or here, below or here
            return (below.gradient - above.gradient) / width, (above.path - below.path) / width
        step /= 10
    name = objective.parameters.free_names[int(abs(direction / objective.scale(here.point)).argmax())]
    raise EngineError(f"the likelihood cannot be computed on either side of the last value of {name}")


def _by_coordinate(objective: Objective, here: Iterate) -> tuple[np.ndarray, np.ndarray]:
    count = here.point.size
    matrix, path_slopes = np.zeros((count, count)), np.zeros((*here.path.shape, count))
    steps = np.where(objective.parameters.bounded, 1e-4, 1e-5) * objective.scale(here.point)
    for k, (direction, step) in enumerate(zip(np.eye(count), steps, strict=True)):
        for _ in range(4):
            matrix[k], path_slopes[..., k] = _difference(objective, here, direction, step, central=False)
            if (in_errors := step * math.sqrt(abs(matrix[k, k]))) < 3e-3:
                break
            step *= 3e-4 / in_errors
    return 0.5 * (matrix + matrix.T), path_slopes


def _by_axis(
    objective: Objective, here: Iterate, axes: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same in the basis of these axes, by central differences."""
    steps = steps / abs(axes[objective.parameters.bounded]).max(axis=0, initial=1.0)
    pairs = (_difference(objective, here, axis, step, True) for axis, step in zip(axes.T, steps, strict=True))
    products, slopes = zip(*pairs, strict=True)
    matrix = np.array(products) @ axes
    return 0.5 * (matrix + matrix.T), np.stack(slopes, axis=-1)


def _onto_ridge(objective: Objective, here: Iterate, firm: np.ndarray) -> Iterate:
    """Newton's steps along the firm axes, since a curved ridge is flat only on its crest."""
    for _ in range(3):
        there = objective.attempt(here.point + firm @ (here.gradient @ firm), here, states=True)
        if there and ((there.gradient @ firm) ** 2).sum() < ((here.gradient @ firm) ** 2).sum() < 1e-3:
            here = there
    return here


def _resolve(
    objective: Objective, here: Iterate, sizes: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Measure again along the eigenvectors, lengthening the weak ones until each has curvature 1, if it can.

    A step that leaves a curved ridge shows false curvature. So the last steps are ten times shorter.
    """
    for _ in range(3):
        axes = axes / np.sqrt(np.maximum(abs(sizes), 1e-4))
        sizes, vectors = np.linalg.eigh(_by_axis(objective, here, axes, np.full(sizes.size, 1e-2))[0])
        axes = axes @ vectors
        if sizes.min() > 0.1:
            break
    roots = np.sqrt(np.maximum(abs(sizes), 1.0))
    matrix, slopes = _by_axis(objective, here, axes / roots, 1e-3 * roots)
    sizes, vectors = np.linalg.eigh(matrix)
    return sizes, axes / roots @ vectors, slopes @ vectors


def _eigenaxes(matrix: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues of the Hessian, scaled to a unit diagonal where it has one; and their directions."""
    unit = 1 / np.sqrt(np.maximum(abs(matrix.diagonal()), 0.05 / scale**2))
    sizes, vectors = np.linalg.eigh(matrix * np.outer(unit, unit))
    return sizes, unit[:, None] * vectors


def first_inverse(objective: Objective, here: Iterate) -> np.ndarray | None:
    """A cheap stand-in for the Hessian's inverse, which saves a search from learning every scale itself."""
    scale = objective.scale(here.point)
    beside = [objective.attempt(here.point + step, here) for step in np.diag(1e-4 * scale)]
    if not beside or None in beside:
        return None
    matrix = np.array([here.gradient - there.gradient for there in beside if there]) / (1e-4 * scale[:, None])
    sizes, axes = _eigenaxes(0.5 * (matrix + matrix.T), scale)
    return axes / np.maximum(abs(sizes), 1e-3) @ axes.T


def rough_inverse(objective: Objective, here: Iterate) -> np.ndarray:
    """A positive definite stand-in for the Hessian's inverse, to steer a search from anywhere."""
    here = objective.visit(here.point, here, states=True)
    sizes, axes = _eigenaxes(_by_coordinate(objective, here)[0], objective.scale(here.point))
    sizes, axes, _ = _resolve(objective, here, sizes, axes)
    real = abs(sizes) > 0.05
    axes = np.where(real, axes / np.sqrt(np.maximum(abs(sizes), 0.05)), 1e-3 * axes)
    return axes @ axes.T


def without_rounding(objective: Objective, here: Iterate, curvature: Curvature) -> Curvature:
    """Parameters far out towards their limits can drown the others' curvature in rounding error.

    So where some seem unidentified, measure again with those taken back as far as costs nothing.
    """

    def unknown(found: Curvature) -> int:
        return int(np.isnan(found.standard_errors()).sum())

    gone, there, limits = here.point - objective.parameters.point(), here, curvature.limits.copy()
    if unknown(curvature) == np.count_nonzero(limits):
        return curvature
    for k in np.flatnonzero(objective.parameters.bounded & (abs(gone) > _FAR_OUT)):
        for _ in range(int(abs(gone[k]))):
            back = objective.attempt(
                there.point - np.sign(gone[k]) * np.eye(gone.size)[k], there, states=True
            )
            if not back or back.loglik < here.loglik - 0.01:
                break
            there, limits[k] = back, np.sign(gone[k])
    if there is here:
        return curvature
    kept = np.flatnonzero(limits == 0)
    with contextlib.suppress(EngineError, np.linalg.LinAlgError):
        matrix, path_slopes = _by_coordinate(objective, there)
        unit = 1 / np.sqrt(np.maximum(matrix.diagonal()[kept], 1e-300))
        sizes, vectors = np.linalg.eigh(matrix[np.ix_(kept, kept)] * np.outer(unit, unit))
        root = np.eye(gone.size)[:, kept] @ (unit[:, None] * vectors) / np.sqrt(sizes.clip(_ILL_CONDITIONED))
        if sizes.min(initial=1.0) > _ILL_CONDITIONED and abs(root).max(initial=0.0) < _HOPELESS:
            return Curvature(root, np.zeros((gone.size, 0)), limits, path_slopes, matrix.diagonal())
    return curvature


def examine(objective: Objective, here: Iterate) -> tuple[Iterate, Curvature]:
    """The curvature at or very near a visit that has states. Raises `HigherGround` if it finds any."""
    (matrix, path_slopes), count = _by_coordinate(objective, here), here.point.size
    scale, diagonal = objective.scale(here.point), matrix.diagonal()
    sizes, axes = _eigenaxes(matrix, scale)
    if sizes.min(initial=0.0) < -1e-4:  # a saddle; if it leads no higher, it will count as flat
        look_along(objective, here, axes[:, 0])
    limits, idle = np.zeros(count, dtype=int), np.zeros(count, dtype=bool)
    for k in np.flatnonzero(diagonal * scale**2 < _SUSPICIOUS):
        down, up = level_sides(objective, here, int(k))
        limits[k], idle[k] = int(up) - int(down), (down and up) or (down == up and diagonal[k] == 0)
    inside = np.flatnonzero((limits == 0) & ~idle)
    unit = 1 / np.sqrt(abs(diagonal[inside]))
    sizes, vectors = np.linalg.eigh(matrix[np.ix_(inside, inside)] * np.outer(unit, unit))
    axes, flat = np.eye(count)[:, inside] @ (unit[:, None] * vectors), sizes < _ILL_CONDITIONED
    if flat.any():
        here = _onto_ridge(objective, here, axes[:, ~flat] / np.sqrt(sizes[~flat]))
        sizes, axes, slopes = _resolve(objective, here, sizes, axes)
        path_slopes[..., inside] = slopes @ np.linalg.inv(axes[inside] / unit[:, None]) / unit
        flat = sizes < 0.05
    axes /= np.sqrt(np.where(flat, 1.0, sizes))
    flat |= abs(axes[objective.parameters.bounded]).max(axis=0, initial=0.0) > _HOPELESS
    ridges = axes[:, flat] * FLAT_LENGTH / np.linalg.norm(axes[inside][:, flat] / unit[:, None], axis=0)
    for ridge in ridges.T:
        look_along(objective, here, ridge)
    unknown = np.hstack([ridges, np.diag(FLAT_LENGTH * scale)[:, idle]])
    return here, Curvature(axes[:, ~flat], unknown, limits, path_slopes, diagonal)
