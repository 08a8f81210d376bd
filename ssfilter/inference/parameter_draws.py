"""Sets of parameter values that carry a fit's uncertainty into its forecasts and paths.

They are normal on the working scales. For a poorly known parameter on a log or logit scale, that gives values
which the data rule out, such as an sd that is a thousand times its estimate. So each such draw is checked by
the likelihood, and moved towards the estimates if that has fallen much further than a normal one would.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssfilter.model.parameter_set import ParameterSet
from ssfilter.optimise.maximum import Maximum
from ssfilter.results.coded_warnings import Code, CodedWarning

#: From every parameter's value to the log-likelihood, which is -inf where it cannot be computed.
Loglik = Callable[[np.ndarray], float]

# With a standard error above this on its log or logit scale, a parameter is poorly known.
_POORLY_KNOWN = 0.5
# The log-likelihood may fall by this factor times what a normal one would, and by this much more.
_FALL_FACTOR, _FURTHER_FALL = 1.25, 1.0
_HALVINGS, _NOTABLE_SHARE = 6, 0.05
# With a standard error above this, draws that could not be checked get a warning.
_VERY_POORLY_KNOWN = 1.0


class ParameterDraws(NamedTuple):
    #: From the estimates on their working scales, with a row for each draw.
    deviations: np.ndarray
    warnings: list[CodedWarning]


def balanced_normal(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Standard normal rows in opposite pairs, with exactly the right covariance if there are enough."""
    noise = rng.standard_normal((math.ceil(count / 2), size))
    if size and len(noise) > size:
        noise = np.linalg.solve(np.linalg.cholesky(noise.T @ noise / len(noise)), noise.T).T
    return np.vstack([noise, -noise])[:count]


def poorly_known(parameters: ParameterSet, maximum: Maximum, se: float = _POORLY_KNOWN) -> np.ndarray:
    """For each coordinate, whether its normal draws may be absurd."""
    assert maximum.curvature is not None
    return parameters.bounded & (np.linalg.norm(maximum.curvature.root, axis=1) > se)


def _allowed_share(is_allowed: Callable[[float], bool]) -> float:
    """Nearly the largest number up to 1 that is allowed, by bisection."""
    if is_allowed(1.0):
        return 1.0
    share = 0.0
    for step in 0.5 ** np.arange(1, _HALVINGS + 1):
        share += step * is_allowed(share + step)
    return share


def _names(parameters: ParameterSet, chosen: np.ndarray) -> str:
    return ", ".join(parameters.free_names[k] for k in np.flatnonzero(chosen))


def draw_parameters(
    parameters: ParameterSet, maximum: Maximum, count: int, rng: np.random.Generator, loglik: Loglik | None
) -> ParameterDraws:
    """Without a `loglik`, the draws are not checked."""
    assert maximum.curvature is not None
    root, is_poor = maximum.curvature.root, poorly_known(parameters, maximum)
    noise = balanced_normal(rng, count, root.shape[1])

    def at(own_noise: np.ndarray) -> float:
        assert loglik is not None
        return loglik(parameters.natural(maximum.point + root @ own_noise)[0])

    if not (is_poor.any() and loglik and math.isfinite(top := at(0 * noise[0]))):
        is_poor = poorly_known(parameters, maximum, _VERY_POORLY_KNOWN)
        note = (
            f"The data say little of {_names(parameters, is_poor)}, so some of the values that were drawn "
            "may be absurd, and the spread too wide. Compare with known_parameters=True."
        )
        return ParameterDraws(noise @ root.T, [CodedWarning(Code.APPROXIMATION, note)] * int(is_poor.any()))
    # Only the part that moves those parameters is shortened, so the others keep their spread given them.
    of_poor = noise @ np.linalg.pinv(root[is_poor]) @ root[is_poor]
    shares = np.ones(count)
    for k, (rest, part) in enumerate(zip(noise - of_poor, of_poor, strict=True)):
        least = top - _FALL_FACTOR * 0.5 * (noise[k] @ noise[k]) - _FURTHER_FALL
        shares[k] = _allowed_share(lambda share: at(rest + share * part) >= least)  # noqa: B023
    moved = np.mean(shares < 1)
    note = (
        f"The likelihood is far from normal in {_names(parameters, is_poor)}. So {moved:.0%} of the "
        "parameters' draws were moved in to values that the data allow, and their uncertainty is shown only "
        "roughly."
    )
    return ParameterDraws(
        (noise - (1 - shares[:, None]) * of_poor) @ root.T,
        [CodedWarning(Code.APPROXIMATION, note)] * int(moved > _NOTABLE_SHARE),
    )
