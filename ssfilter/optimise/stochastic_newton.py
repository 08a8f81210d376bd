"""The maximum of a likelihood that is sampled: Newton's steps on its noisy score, and then their average.

The search starts from a pilot, an approximation's maximum, and borrows its curvature.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from ssfilter.engines.protocol import Evaluation, States
from ssfilter.errors import EngineError
from ssfilter.optimise.curvature import Curvature
from ssfilter.optimise.maximum import Maximum, unfinished
from ssfilter.optimise.objective import Iterate, Objective
from ssfilter.tolerances import DEFAULT_PRECISION

_MOST_STEPS, _MOST_AVERAGED = 20, 6
#: The most Monte Carlo error that an estimate of a converged fit may have, in standard errors.
LARGEST_NOISE = 0.25
# Measuring the curvature costs two evaluations for each parameter, and its noise grows with their number.
_MOST_MEASURED = 10


def _reach(objective: Objective, here: Iterate, axis: np.ndarray) -> float:
    """Half a standard error, or less if that is far on the working scale."""
    return 0.5 / max(1.0, abs(axis / objective.scale(here.point)).max())


def _slopes_by_difference(
    objective: Objective, guide: Objective, here: Iterate, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Along each axis: the guide's exact slope plus that of the sampler's correction; and its error."""
    slopes, errors = guide.visit(here.point, here).gradient @ root, np.zeros(root.shape[1])
    for k, axis in enumerate(root.T):
        reach = _reach(objective, here, axis) / 2
        for sign in (1, -1):
            values = objective.parameters.natural(here.point + sign * reach * axis)[0]
            sampled, guided = (
                one.engine.evaluate(values, near=here.evaluation) for one in (objective, guide)
            )
            slopes[k] += sign * (sampled.loglik - guided.loglik) / (2 * reach)
            errors[k] = math.hypot(errors[k], (sampled.se or 0.0) / (2 * reach))
    return slopes, errors


def _with_best_gradient(
    objective: Objective, guide: Objective, here: Iterate, root: np.ndarray
) -> tuple[Iterate, np.ndarray]:
    """The visit, and the Monte Carlo error of Newton's step from it.

    Near a process sd of zero the score is all noise while the likelihood is precise, so differences serve.
    """
    monte_carlo, parameters = here.evaluation.monte_carlo, objective.parameters
    assert monte_carlo is not None and monte_carlo.gradient_errors is not None
    errors = monte_carlo.gradient_errors[:, parameters.free] * parameters.natural(here.point)[1] @ root
    noisiest = np.linalg.norm(errors, axis=0).max(initial=0.0)
    if noisiest > max(0.15, 8 * (monte_carlo.se or 0.0)) and root.shape[1] <= _MOST_MEASURED:
        with contextlib.suppress(EngineError):
            slopes, noise = _slopes_by_difference(objective, guide, here, root)
            here, errors = replace(here, gradient=slopes @ np.linalg.pinv(root)), np.diag(noise)
    return here, np.linalg.norm(errors @ root.T, axis=0)


def _measured(objective: Objective, here: Iterate, curvature: Curvature) -> Curvature | None:
    """The sampled likelihood's own curvature, from scores a little to each side along each axis."""
    root, rows = curvature.root, []
    if not 0 < root.shape[1] <= _MOST_MEASURED:
        return None
    for axis in root.T:
        reach = _reach(objective, here, axis)
        above, below = (objective.attempt(here.point + sign * reach * axis, here) for sign in (1, -1))
        if not (above and below):
            return None
        rows.append((below.gradient - above.gradient) @ root / (2 * reach))
    matrix = np.array(rows)
    sizes, axes = np.linalg.eigh(0.5 * (matrix + matrix.T))
    # The asymmetry is all noise, and so measures it.
    if sizes.min() < 2 * abs(matrix - matrix.T).max():
        return None
    return replace(curvature, root=root @ axes / np.sqrt(sizes))


def collapse(found: Evaluation) -> str | None:
    monte_carlo = found.monte_carlo
    assert monte_carlo is not None
    if monte_carlo.replicates < 4:
        return "a fit by particles needs at least 4 replicates to judge its own error"
    return "; ".join(monte_carlo.doubts) if monte_carlo.collapsed else None


def _pooled(visits: list[Iterate], curvature: Curvature) -> Iterate:
    """The last visit, with states that are the average of all, each moved to its point."""
    last = visits[-1]
    mean = np.mean([one.path + curvature.path_slopes @ (last.point - one.point) for one in visits], axis=0)
    cov = np.mean([one.evaluation.states.cov for one in visits if one.evaluation.states], axis=0)
    return replace(
        last,
        evaluation=replace(
            last.evaluation, states=States(mean, cov, getattr(last.evaluation.states, "last", None))
        ),
    )


def _settle(
    objective: Objective, guide: Objective, here: Iterate, curvature: Curvature, aim: float
) -> tuple[Iterate, np.ndarray, str | None]:
    """The last visit, the Monte Carlo error of its point, and the reason if that is no maximum."""
    root, settled = curvature.root, []
    errors = np.maximum(np.sqrt((root**2).sum(axis=1)), 1e-300)
    targets: list[np.ndarray] = []
    variance, noise = np.zeros(errors.size), np.zeros(errors.size)
    gain, last = 1.0, np.zeros(errors.size)
    most_averaged = round(_MOST_AVERAGED * min(max(DEFAULT_PRECISION / aim, 1) ** 2, 30))
    for _ in range(_MOST_STEPS + most_averaged):
        if cause := collapse(here.evaluation):
            return here, noise, cause
        here, step_noise = _with_best_gradient(objective, guide, here, root)
        step = root @ (here.gradient @ root)
        within_noise = (abs(step) <= 0.05 * errors + 3 * np.hypot(step_noise, noise)).all()
        precise = (noise < aim * errors).all() or len(targets) >= most_averaged
        settled.append(here)
        if targets and within_noise and precise:
            if (noise < LARGEST_NOISE * errors).all():
                return _pooled(settled, curvature), noise, None
            return (
                here,
                noise,
                "its gradient is too noisy. More particles may help, unless a process sd is near 0",
            )
        if not within_noise:
            targets, settled, variance = [], [], np.zeros(errors.size)
            gain *= 0.5 if (step / errors) @ (last / errors) < -0.5 * ((last / errors) ** 2).sum() else 1.0
        last = step
        longest = max(
            abs(step / errors).max(initial=0.0), 2 * abs(step / objective.scale(here.point)).max(initial=0.0)
        )
        targets.append(here.point + gain * step / max(1.0, longest))
        variance += step_noise**2
        noise = np.sqrt(variance) / len(targets)
        try:
            here = objective.visit(np.mean(targets, axis=0), here, states=True)
        except EngineError as error:
            return here, noise, str(error).rstrip(".")
    return here, noise, f"its score was still beyond its noise after {_MOST_STEPS + most_averaged} steps"


def _revalued(objective: Objective, here: Iterate) -> Iterate:
    """With a likelihood of full precision, since the search's own were sized for their scores."""
    final = objective.value(here.point, here.evaluation)
    return replace(here, evaluation=replace(final, states=here.evaluation.states))


def maximise_by_score(objective: Objective, guide: Objective, pilot: Maximum, aim: float) -> Maximum:
    """`guide` is the surface of the approximation that the sampler corrects.

    `aim` is the Monte Carlo error that each estimate should have, in standard errors.
    """
    here, curvature = objective.visit(pilot.visit.point, pilot.visit, states=True), pilot.curvature
    if curvature is None:
        return unfinished(here, "it starts from the laplace or the ekf fit, and neither converged")
    warnings = list(pilot.warnings)
    here, noise, cause = _settle(objective, guide, here, curvature, aim)
    if cause:
        return unfinished(_revalued(objective, here), cause)
    shifts = abs(here.point - pilot.visit.point) / np.maximum(curvature.standard_errors(), 1e-300)
    if np.nan_to_num(shifts).max(initial=0.0) > 0.3 or not math.isclose(
        here.loglik, pilot.visit.loglik, abs_tol=1
    ):
        measured = _measured(objective, here, curvature)
        if measured is None and curvature.root.size:
            warnings.append("The standard errors are those of the approximation that this fit began from.")
        elif measured:
            curvature = measured
            here, noise, cause = _settle(objective, guide, here, curvature, aim)
    here = _revalued(objective, here)
    cause = cause or collapse(here.evaluation)
    return unfinished(here, cause) if cause else Maximum(here, curvature, tuple(warnings), noise)
