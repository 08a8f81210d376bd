"""What every engine does, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.results.coded_warnings import CodedWarning


@dataclass(frozen=True)
class MonteCarloError:
    """How far a sampler's estimate of the log-likelihood can be trusted."""

    particles: int
    replicates: int
    #: The standard error of the estimate. None with one replicate.
    se: float | None
    #: The standard deviation of one replicate's log-likelihood.
    sd: float | None
    #: Reasons to distrust the estimate and its standard error, each as a clause. With none, it may referee.
    doubts: tuple[CodedWarning, ...]
    #: Whether the doubts are so grave that the estimate says nothing.
    collapsed: bool
    #: Each replicate's contribution to the estimate's error. The standard error is their Euclidean norm.
    errors: np.ndarray
    #: The same for the gradient, with a column for each parameter.
    gradient_errors: np.ndarray | None = None
    #: The largest share of particles for which a step's density was NaN.
    undefined: float = 0.0
    #: The effective sample size at each step, as a share of the particles, if the sampler records it.
    effective: np.ndarray | None = None


@dataclass(frozen=True)
class ModeSummary:
    """What a search for the modes of the states' distribution did and found."""

    #: The starting paths that were tried.
    starts: int
    #: The distinct modes that were met; and those with a notable share of the best one's weight.
    found: int
    notable: int
    #: Roughly, the log-likelihood of all of them together, by a Laplace approximation around each.
    total: float
    #: Reasons to think that the search missed something, each as a clause.
    doubts: tuple[CodedWarning, ...]


def moved_states(states: np.ndarray, changes: np.ndarray, mean: np.ndarray, problem: Problem) -> np.ndarray:
    """States plus changes, by step, element and draw. A positive element's is a share of its mean."""
    moved = states + changes
    is_positive = np.where(problem.is_first[:, None], *(problem.trace.positive(x) for x in (True, False)))
    at = np.nonzero(is_positive & (mean[:, : problem.size, 0] > 0))
    moved[at] = states[at] * np.exp(changes[at] / mean[at])
    return moved


@dataclass(frozen=True)
class States:
    """The smoothed states: the mean and the covariance of each step's state, given all the data.

    If a parameter varies between populations, the population's effect is one more element at the end.
    """

    #: By step and element.
    mean: np.ndarray
    #: By step, element and element.
    cov: np.ndarray
    #: For each group, equally likely values of its last state. None if the engine takes them as normal.
    last: list[np.ndarray] | None = None
    #: By step, element and draw: equally likely values of each step's state, over which derived quantities
    #: are averaged. None if the engine takes the states as normal, or the model derives nothing. See also
    #: `Problem.path_count`.
    draws: np.ndarray | None = None
    #: From an engine that sums over discrete elements: for each, its probabilities by step and value.
    probabilities: dict[int, pd.DataFrame] | None = None
    #: From the same, the likeliest path, by step and element.
    likeliest: np.ndarray | None = None
    #: Whether it has only the means, to save time in a search, though the engine can give the rest.
    is_partial: bool = False

    @classmethod
    def partial(cls, mean: np.ndarray, cov: np.ndarray | float = np.nan) -> "States":
        """With these means, by step and element, and one covariance that stands in every row."""
        return cls(mean, np.broadcast_to(cov, (*mean.shape, mean.shape[1])), is_partial=True)

    def at_last_row(self, problem: Problem, group: int) -> "States":
        """Those of one step, which is this group's last."""
        rows = [problem.groups[group].stop - 1]
        return States(self.mean[rows], self.cov[rows], self.last and [self.last[group]])

    def with_deviations(self, deviations: np.ndarray, problem: Problem) -> "States":
        """With the draws that these normal deviations from the means give."""
        mean = self.mean[:, :, None]
        return replace(self, draws=moved_states(mean, deviations, mean, problem))


@dataclass(frozen=True)
class Evaluation:
    """A log-likelihood at one set of parameter values, and whatever else the engine found with it."""

    loglik: float
    #: By every parameter, fixed ones included, on the natural scale.
    gradient: np.ndarray | None = None
    #: The most probable path. A later search for the states, at nearby parameters, begins there.
    mode: np.ndarray | None = None
    states: States | None = None
    #: From a sampler.
    monte_carlo: MonteCarloError | None = None
    #: From an engine that integrates numerically and has checked itself: how far off `loglik` may be.
    quadrature_error: float | None = None
    #: For each population, the centre and the scale of the nodes by which its effect was integrated out.
    nodes: np.ndarray | None = None
    #: The Newton steps that the search for the most probable path took.
    iterations: int = 0
    warnings: tuple[CodedWarning, ...] = ()
    #: From an engine that has searched for other modes of the states.
    modes: ModeSummary | None = None
    #: Roughly the nanoseconds that it took on one thread. They are counted and not timed, so that the choices
    #: made by them repeat.
    work: float = 0.0
    #: No engine sets this. An `Objective` does, if the parameters have priors, and adds it to `loglik`.
    log_prior: float = 0.0

    @property
    def without_prior(self) -> float:
        """The log-likelihood itself."""
        return self.loglik - self.log_prior

    @property
    def se(self) -> float | None:
        """The Monte Carlo standard error of `loglik`, if it was sampled."""
        return self.monte_carlo.se if self.monte_carlo else None


class Engine(Protocol):
    """A way to compute the likelihood of one `Problem`. Its entry in `registry` says what else it can do."""

    #: Whether it gives gradients for this model. If not, a fit takes finite differences.
    has_gradient: bool

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        """Compute the log-likelihood. With both `gradient` and `states`, the states may be partial.

        Parameters
        ----------
        values : ndarray
            Every parameter's value, on its natural scale.
        gradient : bool
            Whether to give the gradient too. An optimiser always asks for it, even of an engine that has
            none, so an engine may take this as leave to skip its costlier checks.
        states : bool
            Whether to give the smoothed states too.
        near : Evaluation, optional
            An earlier evaluation at similar values, from which the engine may start.

        Returns
        -------
        Evaluation
            With a finite log-likelihood.

        Raises
        ------
        EngineError
            If there is none, with the reason.
        """
        ...


@runtime_checkable
class NormalSmoother(Protocol):
    """An engine that takes the whole path of one series as normal, given the data."""

    def covariance(
        self, values: np.ndarray, near: Evaluation | None, steps: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """That of the quantities weights[k] @ (the state at steps[k])."""
        ...


@runtime_checkable
class ManyAtOnce(Protocol):
    """An engine that can give many log-likelihoods in one compiled loop."""

    def logliks(self, values: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, float]:
        """For each row of values, from a start for its `Evaluation.mode` that it overwrites; and the work.

        Where one is NaN, `evaluate` must be asked.
        """
        ...


#: Makes an engine, or raises `EngineError` with the reason why it cannot take the model.
Factory = Callable[[Problem, EngineOptions], Engine]
