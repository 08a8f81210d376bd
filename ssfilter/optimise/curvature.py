"""The estimates' covariance at a maximum, allowing for parameters at a limit and for unidentified ones."""

import contextlib
from dataclasses import dataclass

import numpy as np

from ssfilter import tolerances
from ssfilter.errors import EngineError
from ssfilter.optimise.flat_directions import BetterPointFound, LevelSides, check_direction, level_sides
from ssfilter.optimise.hessian import Eigenaxes, by_coordinate, eigenaxes, in_coordinate, joined, refined
from ssfilter.optimise.objective import Iterate, Objective

# A coordinate with less curvature than this, on its own scale, is checked by stepping along it.
_LOW_CURVATURE = 25.0
# With more curvature than this and less slope, a point is a peak of its own, and no flat stretch before one.
_CURVATURE_OF_A_PEAK, _SLOPE_OF_A_PEAK = 0.1, 0.01
# This far from its start, on a log or logit scale, a parameter may be all but at its limit.
_FAR_FROM_START = 6.0
#: The length given to a flat direction, in units of the errors that its coordinates have one at a time.
FLAT_LENGTH = 3e3


@dataclass(frozen=True)
class Curvature:
    """What the log-likelihood's shape at its maximum says of the estimates, on their working scales."""

    #: The estimates' covariance is root @ root.T. It leaves out flat directions and coordinates at a limit.
    root: np.ndarray
    #: A long column for each direction in which the log-likelihood is flat.
    flat: np.ndarray
    #: For each coordinate, -1 or 1 if it has run to its lower or upper limit, and else 0.
    limits: np.ndarray
    #: The derivatives of the smoothed states, by step, element and coordinate.
    state_sensitivity: np.ndarray
    #: The diagonal of the negative Hessian.
    diagonal: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        return self.root @ self.root.T

    @property
    def is_full_rank(self) -> bool:
        """Whether no coordinate is at a limit, and no direction is flat."""
        return self.root.shape[1] == self.root.shape[0]

    def variance(self, gradients: np.ndarray, conditional: np.ndarray | float = 0.0) -> np.ndarray:
        """The variances of quantities, by the delta method. NaN for one that a flat direction changes.

        `gradients` has their derivatives by the coordinates, on its last axis. `conditional` is the variance
        that they would have if the parameters were known.
        """
        variance = conditional + ((gradients @ self.root) ** 2).sum(axis=-1)
        from_flat = ((gradients @ self.flat) ** 2).sum(axis=-1)
        return np.where(from_flat > variance + tolerances.NEGLIGIBLE_VARIANCE, np.nan, variance)

    def standard_errors(self) -> np.ndarray:
        """NaN for a coordinate that is at a limit or not identified."""
        return np.where(self.limits, np.nan, np.sqrt(self.variance(np.eye(len(self.root)))))


def _onto_ridge(objective: Objective, here: Iterate, axes: np.ndarray) -> Iterate:
    """Take Newton's steps along the axes that are not flat: a curved ridge is flat only on its crest."""
    for _ in range(3):
        there = objective.try_evaluate(here.point + axes @ (here.gradient @ axes), here, states=True)
        decrement = ((here.gradient @ axes) ** 2).sum()
        if there and ((there.gradient @ axes) ** 2).sum() < decrement < tolerances.NEWTON_REACH:
            here = there
    return here


def _short_of_limits(
    objective: Objective, here: Iterate, limits: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    """Of the coordinates that are level towards a limit, those that are not at it, but are unidentified.

    Such is one that is far from that limit, or on a plateau; or that has no effect only because another is
    at its limit, as a correlation has none when a variance is 0.
    """
    parameters, start = objective.parameters, objective.parameters.point()
    travelled = limits * (here.point - start)
    is_on_plateau = (diagonal == 0) & (here.gradient == 0) & (travelled < _FAR_FROM_START)
    is_far = parameters.is_logit & (limits * here.point < tolerances.NEAREST_LOGIT)
    is_short = (limits != 0) & (is_far | is_on_plateau)
    # The one that has come furthest is at its limit, whatever the others do.
    order = [k for k in np.argsort(-travelled) if limits[k] and not is_short[k]]
    for rank, k in enumerate(order[1:], 1):
        point = here.point.copy()
        point[order[:rank]] = start[order[:rank]]
        before = objective.try_evaluate(point, here)
        point = point + _FAR_FROM_START * limits[k] * (np.arange(point.size) == k)
        after = before and objective.try_evaluate(point, before)
        is_short[k] = bool(before and after and abs(after.loglik - before.loglik) > tolerances.MASKED_EFFECT)
    return is_short


def _least_sure_curvature(objective: Objective, here: Iterate, inside: np.ndarray, unit: np.ndarray) -> float:
    """The least eigenvalue that one-sided differences can tell from 0, in these coordinates and units.

    Just off the crest of a curved ridge, what is left of the gradient shows as curvature along it.
    """
    slope = abs(here.gradient[inside] * unit).max(initial=0.0)
    bend = (unit / objective.scale(here.point)[inside]).max(initial=0.0)
    return tolerances.ILL_CONDITIONED + min(10 * slope * bend, tolerances.FLAT_CURVATURE)


def _checked_sides(objective: Objective, here: Iterate, k: int, curvature: float) -> LevelSides:
    """For a coordinate with this curvature on its own scale. Raises `BetterPointFound` if a side rises."""
    try:
        return level_sides(objective, here, k)
    except BetterPointFound as better:
        is_stationary = abs(here.gradient * objective.scale(here.point)).max() < _SLOPE_OF_A_PEAK
        if is_stationary and curvature > _CURVATURE_OF_A_PEAK:
            better.beyond_dip_in = k
        raise


def _without_weak_axes(root: np.ndarray, is_bounded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split a covariance's root into the rest, and the axes that are absurdly long on a log or logit scale.

    It is first turned, so that one poorly known coordinate lengthens only one axis.
    """
    if np.linalg.norm(root[is_bounded], axis=1).max(initial=0.0) <= tolerances.UNIDENTIFIED_SE:
        return root, root[:, :0]
    turned = root @ np.linalg.svd(root[is_bounded])[2].T
    is_weak = abs(turned[is_bounded]).max(axis=0) > tolerances.UNIDENTIFIED_SE
    return turned[:, ~is_weak], turned[:, is_weak]


def measure_curvature(
    objective: Objective, here: Iterate, inverse: np.ndarray | None = None
) -> tuple[Iterate, Curvature]:
    """The curvature at a supposed maximum, which must have its states; and the point that it belongs to.

    That point is `here`, or the crest of a ridge beside it. Raises `BetterPointFound` if a check finds one.
    `inverse` is a guess at the covariance. The weakest coordinates are the likeliest to lead to such a point,
    so they go first, which then saves measuring the others.
    """
    count, scale = here.point.size, objective.scale(here.point)
    order = np.arange(count) if inverse is None else np.argsort(-inverse.diagonal() / scale**2)
    limits, has_no_effect, each = np.zeros(count, dtype=int), np.zeros(count, dtype=bool), {}
    for k in order.tolist():
        each[k] = in_coordinate(objective, here, k)
        if (own := each[k].hessian[k] * scale[k] ** 2) < _LOW_CURVATURE:
            # Level on one side is a limit, and level on both has no effect at all.
            level = _checked_sides(objective, here, k, own)
            if level.below != level.above:
                limits[k] = 1 if level.above else -1
            else:
                has_no_effect[k] = level.below or own == 0
    hessian, sensitivity = joined(here, each)
    diagonal, (curvatures, axes) = hessian.diagonal(), eigenaxes(hessian, scale)
    if curvatures.min(initial=0.0) < tolerances.SADDLE_CURVATURE:
        check_direction(objective, here, axes[:, 0])  # if it leads no higher, it will count as flat
    is_stranded = _short_of_limits(objective, here, limits, diagonal)
    limits[is_stranded], has_no_effect[is_stranded] = 0, True
    sensitivity[..., is_stranded] = 0.0

    # Combinations of the others may still be flat.
    inside = np.flatnonzero((limits == 0) & ~has_no_effect)
    unit = 1 / np.sqrt(abs(diagonal[inside]))
    curvatures, vectors = np.linalg.eigh(hessian[np.ix_(inside, inside)] * np.outer(unit, unit))
    axes = np.eye(count)[:, inside] @ (unit[:, None] * vectors)
    flat = curvatures < _least_sure_curvature(objective, here, inside, unit)
    if flat.any():
        here = _onto_ridge(objective, here, axes[:, ~flat] / np.sqrt(curvatures[~flat]))
        (curvatures, axes), by_axis = refined(objective, here, Eigenaxes(curvatures, axes))
        sensitivity[..., inside] = by_axis @ np.linalg.inv(axes[inside] / unit[:, None]) / unit
        flat = curvatures < tolerances.FLAT_CURVATURE
    axes /= np.sqrt(np.where(flat, 1.0, curvatures))
    ridges = axes[:, flat] * FLAT_LENGTH / np.linalg.norm(axes[inside][:, flat] / unit[:, None], axis=0)
    root, weak = _without_weak_axes(axes[:, ~flat], objective.parameters.bounded)
    for ridge in np.hstack([ridges, weak]).T:
        check_direction(objective, here, ridge)
    unidentified = np.hstack([ridges, weak, np.diag(FLAT_LENGTH * scale)[:, has_no_effect]])
    return here, Curvature(root, unidentified, limits, sensitivity, diagonal)


def remeasure_away_from_limits(objective: Objective, here: Iterate, curvature: Curvature) -> Curvature:
    """Where some parameters seem unidentified, find out whether rounding error is the cause.

    Parameters far out towards their limits can drown the others' curvature in it. So take those back as far
    as costs no likelihood, measure again, and keep the result if all the others are then identified.
    """
    if np.isnan(curvature.standard_errors()).sum() == np.count_nonzero(curvature.limits):
        return curvature
    travelled, count = here.point - objective.parameters.point(), here.point.size
    there, limits = here, curvature.limits.copy()
    for k in np.flatnonzero(objective.parameters.bounded & (abs(travelled) > _FAR_FROM_START)):
        side = np.sign(travelled[k])
        for _ in range(int(abs(travelled[k]))):
            back = objective.try_evaluate(there.point - side * np.eye(count)[k], there, states=True)
            if not back or back.loglik < here.loglik - tolerances.SAME_MAXIMUM:
                break
            there, limits[k] = back, side
    if there is here:
        return curvature
    inside = np.flatnonzero(limits == 0)
    with contextlib.suppress(EngineError, np.linalg.LinAlgError):
        hessian, sensitivity = by_coordinate(objective, there)
        unit = 1 / np.sqrt(np.maximum(hessian.diagonal()[inside], 1e-300))
        curvatures, vectors = np.linalg.eigh(hessian[np.ix_(inside, inside)] * np.outer(unit, unit))
        axes = np.eye(count)[:, inside] @ (unit[:, None] * vectors)
        root = axes / np.sqrt(curvatures.clip(tolerances.ILL_CONDITIONED))
        is_well_conditioned = curvatures.min(initial=1.0) > _least_sure_curvature(
            objective, there, inside, unit
        )
        if is_well_conditioned and abs(root).max(initial=0.0) < tolerances.UNIDENTIFIED_SE:
            return Curvature(root, np.zeros((count, 0)), limits, sensitivity, hessian.diagonal())
    return curvature
