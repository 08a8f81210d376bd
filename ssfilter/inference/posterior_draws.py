"""A posterior's draws in the place of a maximum, so that forecasts go on from either in the same way."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation, States
from ssfilter.errors import InputError
from ssfilter.inference.fit_result import Fit
from ssfilter.optimise.curvature import Curvature
from ssfilter.optimise.maximum import Maximum
from ssfilter.optimise.objective import Iterate


class PosteriorDraws(NamedTuple):
    #: From their centre on the working scales, with a row for each draw.
    deviations: np.ndarray
    #: Each group's last state, by group, element and draw.
    last: np.ndarray

    def chosen(self, count: int, rng: np.random.Generator) -> "PosteriorDraws":
        """This many, in a random order. Each is taken as often as any other, as nearly as can be."""
        chosen = np.resize(rng.permutation(len(self.deviations)), count)
        return PosteriorDraws(self.deviations[chosen], self.last[:, :, chosen])


def centre_of_draws(
    problem: Problem, points: np.ndarray, paths: np.ndarray
) -> tuple[Maximum, PosteriorDraws]:
    """The draws' means and covariances as a maximum. `paths` is by step, element and draw."""
    centre, mean, size = points.mean(axis=0), paths.mean(axis=2), points.shape[1]
    residuals = paths - mean[:, :, None]
    states = States(mean, residuals @ residuals.transpose(0, 2, 1) / paths.shape[2])
    root = np.transpose(np.linalg.qr(points - centre, mode="r")) / np.sqrt(len(points))
    # The states' covariance has the parameters' part already.
    curvature = Curvature(
        root, np.zeros((size, 0)), np.zeros(size, int), np.zeros((*mean.shape, size)), np.ones(size)
    )
    maximum = Maximum(Iterate(centre, Evaluation(np.nan, states=states), np.zeros(size)), curvature, ())
    return maximum, PosteriorDraws(points - centre, paths[[group.stop - 1 for group in problem.groups]])


def as_estimates(table: pd.DataFrame) -> pd.DataFrame:
    """A posterior's table, with the columns of a fit's."""
    return table[["median", "sd", "low", "high"]].rename(columns={"median": "estimate", "sd": "se"})


def fit_to_project(result: Any, purpose: str) -> Fit:
    """The fit that stands for a posterior; or anything else as it is, for `FittedModel.of` to judge."""
    if not hasattr(result, "last_draws"):
        return result
    if result._fit is None:
        raise InputError(f"For {purpose}, sample again: a loaded or copied posterior keeps only its results.")
    if not result.converged:
        raise InputError(f"A posterior that did not converge cannot give {purpose}.")
    return result._fit
