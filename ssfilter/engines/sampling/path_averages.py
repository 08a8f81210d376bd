"""Weighted averages over sampled paths: the moments of the states, and the score.

By Fisher's identity, the score (the gradient of the log-likelihood) is the mean, given the data, of the
gradient of the joint log density of the path and the data.
"""

from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions.path_sampling import path_score
from ssfilter.engines.gaussian.path_search import GaussianPath
from ssfilter.engines.kernel_calls import kernel_caller
from ssfilter.engines.native import jit
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import States

call_score = kernel_caller(path_score)


class ScoreKernel(NamedTuple):
    """The kernel `path_score`, with the offsets of its outputs."""

    address: int
    output_size: int
    by_parameters: int
    by_previous: int
    by_free: int


#: Stands for the kernel where no score is wanted, so that it need not be compiled.
NO_SCORE = ScoreKernel(0, 0, 0, 0, 0)


def bind_score(problem: Problem) -> ScoreKernel:
    n = problem.trace.layout.variables
    reads = ("by_parameters", "by_previous", "by_free")
    kernel = problem.bind(path_score, {"previous": n, "state": n}, reads)
    return ScoreKernel(kernel.address, kernel.output_size, **kernel.offsets)


def has_path_score(problem: Problem) -> bool:
    """False if a mapped element jumps with the previous state: a path's gradient then misses the jump."""
    return not (problem.trace.layout.mapped and problem.trace.jumps_with("previous"))


class PathAverages(NamedTuple):
    score: np.ndarray
    #: By step, the first and second moments of the leading variables' deviations from the mode.
    mean: np.ndarray
    squares: np.ndarray


#: Stands for the averages where none are wanted.
NO_AVERAGES = PathAverages(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0, 0)))


def new_averages(problem: Problem, elements: int) -> PathAverages:
    """Zeros, with moments for this many variables. Those of the state come first."""
    return PathAverages(
        score=np.zeros(len(problem.trace.parameters.names)),
        mean=np.zeros((problem.steps, elements)),
        squares=np.zeros((problem.steps, elements, elements)),
    )


@jit
def add_moments(deviations: np.ndarray, weights: np.ndarray, mean: np.ndarray, squares: np.ndarray) -> None:
    """Add one step's weighted first and second moments. `deviations` has a column for each path."""
    for i in range(mean.size):
        for j in range(weights.size):
            mean[i] += weights[j] * deviations[i, j]
        for c in range(i + 1):
            total = 0.0
            for j in range(weights.size):
                total += weights[j] * deviations[i, j] * deviations[c, j]
            squares[i, c] += total
            squares[c, i] = squares[i, c]


@jit
def add_weighted(rows: np.ndarray, weights: np.ndarray, totals: np.ndarray) -> None:
    """totals += rows @ weights, for the leading rows. A column without weight may hold anything, even NaN."""
    for i in range(totals.size):
        total = 0.0
        for j in range(weights.size):
            total += weights[j] * rows[i, j] if weights[j] > 0 else 0.0
        totals[i] += total


def smoothed_states(
    guide: GaussianPath, averages: PathAverages, last: np.ndarray, draws: np.ndarray
) -> States:
    """`last` has a row for each of some equally likely deviations of the last step from the mode.

    `draws` has such deviations for every step, by step, variable and draw.
    """
    places, mean = guide.layout.places, averages.mean
    cov = averages.squares - mean[:, :, None] * mean[:, None, :]
    mode = guide.mode[:, places]
    return States(
        mode + mean[:, places],
        cov[:, places[:, None], places],
        last=[mode[-1] + last[:, places]],
        draws=mode[:, :, None] + draws[:, places] if draws.size else None,
    )
