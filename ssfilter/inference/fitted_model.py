"""A model with its estimates: the one way into everything that follows a fit."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.compiler.trace import Trace
from ssfilter.compiler.tracer import Derived, trace
from ssfilter.data.table import read
from ssfilter.data.timeline import Timeline
from ssfilter.engines.derived import linearise_derived
from ssfilter.engines.factory import forward_steps, make_engine
from ssfilter.engines.forward import FilterStep
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Engine, Evaluation, MonteCarloError, States
from ssfilter.engines.registry import engine_entry
from ssfilter.engines.sampling.simulation_smoother import SmoothedDraw, draw_smoothed
from ssfilter.errors import InputError
from ssfilter.inference import discrete_states, uncertainty
from ssfilter.inference.batched_projection import BatchedProjection
from ssfilter.inference.derived_averages import normal_draws
from ssfilter.inference.engine_warnings import engine_warnings, posterior_mode_warnings
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.maximiser import Maximiser
from ssfilter.inference.other_maxima import other_maxima, other_maxima_warnings
from ssfilter.inference.parameter_draws import (
    ParameterDraws,
    QuickLikelihood,
    draw_parameters,
    engine_at_draws,
)
from ssfilter.inference.paths import Pools, SimulatedPath, draw_observations, draw_states
from ssfilter.inference.posterior_draws import PosteriorDraws, as_estimates, centre_of_draws
from ssfilter.inference.projection import Projection, standard_normal
from ssfilter.inference.setup import Setup, fix_uninformed_parameters, problem_for
from ssfilter.inference.simulator_projection import SimulatorProjection
from ssfilter.model.base import Model, model_name
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.model.parameters import Values
from ssfilter.optimise.curvature import Curvature
from ssfilter.optimise.dispersed_starts import restart_point
from ssfilter.optimise.maximum import Maximum
from ssfilter.optimise.objective import Objective
from ssfilter.optimise.penalty import Quantity, maximise_near
from ssfilter.results.coded_warnings import CodedWarning, as_warning
from ssfilter.results.timing import timed

# The sets of parameters in a forecast.
_LEAST_BATCHES, _MOST_BATCHES = 100, 1000


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel:
    """A model, its data and one engine's estimates.

    A `Fit` is only the tables that users read. Whatever goes on from one gets this by `FittedModel.of`, and
    then can `refit`, `derive`, `simulate`, `project`, `filter` or take the `smoothed` states. It can be sent
    to another process, where it traces its model again.
    """

    _setup: Setup
    engine: str
    options: EngineOptions
    _maximum: Maximum
    _seconds: dict[str, float] = field(default_factory=dict)
    #: If it stands for a posterior, the draws that its projections take.
    _draws: PosteriorDraws | None = None

    @classmethod
    def of(cls, fit: Fit, purpose: str) -> FittedModel:
        """The one behind a converged fit. `purpose`, such as "a forecast", goes into the errors."""
        if not isinstance(fit, Fit):
            raise InputError(f"For {purpose}, give what sf.fit returned, and not a {type(fit).__name__}.")
        fitted = cls.kept_by(fit)
        if fitted is None:
            raise InputError(
                f"For {purpose}, fit again: a loaded or copied fit keeps only its results. "
                "It can be the start."
            )
        if not fit.converged:
            raise InputError(f"A fit that did not converge cannot give {purpose}.")
        return fitted

    @classmethod
    def kept_by(cls, fit: object) -> FittedModel | None:
        """The one behind any fit, converged or not. None for a loaded or copied fit, or anything else."""
        return fit._fitted if isinstance(fit, Fit) and isinstance(fit._fitted, cls) else None

    @classmethod
    def estimate(cls, setup: Setup, engine: str, options: EngineOptions) -> FittedModel:
        """Fit a setup. An engine that cannot even start gives a fit that did not converge, and no error."""
        with timed() as seconds:
            maximiser = Maximiser(setup, options).or_fallback(engine)
            return cls(maximiser.setup, engine, maximiser.options, maximiser.try_maximum(engine), seconds)

    @classmethod
    def of_posterior(
        cls, setup: Setup, engine: str, options: EngineOptions, points: np.ndarray, paths: np.ndarray
    ) -> FittedModel:
        """From a posterior's draws of the parameters and the states, at which its forecasts then begin."""
        maximum, draws = centre_of_draws(setup.problem, points, paths)
        return cls(setup, engine, options, maximum, _draws=draws)

    def __reduce__(self) -> tuple[Any, ...]:
        # A trace cannot be pickled, and is quick to make again.
        setup, problem = self._setup, self.problem
        arrays = problem.time, problem.rows, problem.guess, problem.spread
        return _unpickle, (
            {x.name: getattr(setup, x.name) for x in fields(setup)} | {"problem": arrays},
            self.engine,
            self.options,
            self._maximum,
        )

    # What was fitted.

    @property
    def model(self) -> Model:
        return self._setup.model

    @property
    def data(self) -> pd.DataFrame:
        """The frame as it was given. `problem` has it as arrays, with a row for each step."""
        return self._setup.data

    @property
    def timeline(self) -> Timeline:
        """How the times of `data` were read: their format, and their step."""
        return self._setup.timeline

    @property
    def data_warnings(self) -> tuple[CodedWarning, ...]:
        """The warnings about the data and the start. A refit does not repeat them."""
        return self._setup.warnings

    @property
    def problem(self) -> Problem:
        return self._setup.problem

    @property
    def observed_values(self) -> np.ndarray:
        """All that the likelihood is the probability of, with the counts of 0 that were certain."""
        problem = self.problem
        return np.append(
            problem.rows[:, problem.observed][problem.seen], np.zeros(self._setup.certain_counts)
        )

    @property
    def trace(self) -> Trace:
        return self._setup.problem.trace

    @property
    def default_engine(self) -> str:
        """The engine that `fit` would choose for this model."""
        return self._setup.default_engine

    @property
    def parameters(self) -> ParameterSet:
        """Their names and limits, which are free, and the values that the search started from."""
        return self._setup.parameters

    # The estimates.

    @property
    def converged(self) -> bool:
        return self._maximum.converged

    @property
    def failure(self) -> CodedWarning | None:
        """Why the fit did not converge. If the engine could not even start, `loglik` is NaN."""
        return None if self.converged else self._maximum.warnings[0]

    @property
    def loglik(self) -> float:
        return self._maximum.evaluation.without_prior

    @property
    def maximised(self) -> float:
        """What the estimates maximise: the log-likelihood, plus the log of any prior's density."""
        return self._maximum.loglik

    @property
    def loglik_se(self) -> float | None:
        return self._maximum.evaluation.se

    @property
    def monte_carlo(self) -> MonteCarloError | None:
        """What a sampler measured of its own error at the estimates."""
        return self._maximum.evaluation.monte_carlo

    @property
    def engine_warnings(self) -> list[CodedWarning]:
        """The warnings about the engine's own error at the estimates."""
        return engine_warnings(self.engine, self.problem, self._maximum.evaluation, self.options)

    @property
    def point(self) -> np.ndarray:
        """The estimates of the free parameters, on their working scales."""
        return self._maximum.point

    @property
    def values(self) -> np.ndarray:
        """Every parameter's value, on its natural scale."""
        return self.parameters.natural(self.point)[0]

    @property
    def curvature(self) -> Curvature:
        """The uncertainty of `point`. Only a converged fit has it."""
        assert self._maximum.curvature is not None
        return self._maximum.curvature

    @property
    def smoothed(self) -> States:
        """The states given all the data, at the estimates. Every converged fit has them."""
        assert self._maximum.evaluation.states is not None
        return self._maximum.evaluation.states

    @property
    def warm_start(self) -> Evaluation:
        """What to give an engine as `near`, for it to start from this fit's most probable states."""
        evaluation = self._maximum.evaluation
        return Evaluation(evaluation.loglik, mode=evaluation.mode, nodes=evaluation.nodes)

    def result(self) -> Fit:
        """The tables that users read."""
        problem, parameters, maximum = self.problem, self.parameters, self._maximum
        derived = uncertainty.derived_tables(problem, parameters, maximum)
        varying = (name for name in self.trace.varying if name in derived)
        populations = {name: uncertainty.by_population(derived.pop(name)) for name in varying}
        others = other_maxima(problem, parameters, maximum)
        result = Fit(
            model=model_name(self.model),
            engine=self.engine,
            loglik=self.loglik,
            loglik_se=self.loglik_se,
            converged=self.converged,
            max_gradient=float(abs(maximum.iterate.gradient).max(initial=0.0)),
            observations=int(problem.seen.sum()),
            parameters=uncertainty.parameter_table(parameters, maximum),
            covariance=uncertainty.covariance_table(parameters, maximum),
            states=uncertainty.state_tables(problem, maximum),
            derived=derived,
            populations=populations,
            warnings=[
                *maximum.warnings,
                *other_maxima_warnings(self.maximised, others),
                *posterior_mode_warnings(parameters),
                *self.engine_warnings,
                *uncertainty.undefined_warnings(problem, derived),
                *uncertainty.jump_warnings(problem, maximum, derived),
                *self.data_warnings,
            ],
            seconds=self._seconds,
            other_maxima=others,
            probabilities=discrete_states.probability_tables(problem, maximum),
            likeliest_path=discrete_states.likeliest_path(problem, maximum),
            priors=dict(parameters.prior.descriptions) if parameters.prior else {},
            log_prior=maximum.evaluation.log_prior if parameters.prior else None,
            _fitted=self,
        )
        if self.converged:
            result.warnings.extend(map(as_warning, self.model.result_warnings(result)))
        return result

    def result_at_medians(
        self,
        parameters: pd.DataFrame,
        states: dict[str, pd.DataFrame],
        derived: dict[str, pd.DataFrame],
        warnings: list[CodedWarning],
        converged: bool,
    ) -> Fit:
        """After `of_posterior`: the `Fit` that a forecast takes, with these tables' medians as estimates."""
        table = uncertainty.parameter_table(self.parameters, self._maximum)
        table.update(as_estimates(parameters))
        return Fit(
            model=model_name(self.model),
            engine=self.engine,
            loglik=np.nan,
            loglik_se=None,
            converged=converged,
            max_gradient=np.nan,
            observations=int(self.problem.seen.sum()),
            parameters=table,
            covariance=uncertainty.covariance_table(self.parameters, self._maximum),
            states={name: as_estimates(own) for name, own in states.items()},
            derived={name: as_estimates(own) for name, own in derived.items()},
            populations={},
            warnings=warnings,
            seconds={"compile": 0.0, "run": 0.0},
            priors=dict(self.parameters.prior.descriptions),
            _fitted=self,
        )

    # What follows a fit.

    def with_options(self, **changes: Any) -> FittedModel:
        """The same estimates, with other `EngineOptions` for whatever is computed next."""
        return replace(self, options=replace(self.options, **changes))

    def with_known_parameters(self) -> FittedModel:
        """The same estimates, without any uncertainty."""
        curvature = replace(self.curvature, root=self.curvature.root[:, :0])
        return replace(self, _maximum=replace(self._maximum, curvature=curvature))

    def first_rows(self, count: int) -> FittedModel:
        """The same estimates with only the first rows of the data, to `filter` less of a long series."""
        return replace(self, _setup=replace(self._setup, problem=self.problem.part(slice(0, count))))

    def refit(
        self,
        data: Problem | pd.DataFrame | None = None,
        *,
        start: np.ndarray | None = None,
        fix: Values = None,
        fix_uninformed: bool = False,
        fall_back: bool = False,
    ) -> FittedModel:
        """Fit the same model again, with the same engine and options. Nothing is traced or compiled.

        Parameters
        ----------
        data : Problem or DataFrame, optional
            Other data. By default they are the same.
        start : ndarray, optional
            Every parameter's value. By default it is `restart_values`.
        fix : dict, optional
            More parameters to hold, with their values.
        fix_uninformed : bool
            Whether to hold the parameters that these data say nothing about.
        fall_back : bool
            Whether to try the model's own starting values, if the start leads to no maximum.

        Returns
        -------
        FittedModel
            It may not have converged; see `failure`.
        """
        parameters = replace(self.parameters, values=self.restart_values if start is None else start)
        if fix is not None:
            parameters = parameters.updated(fix, fix=True)
            parameters.check(to_estimate=True)
        setup = replace(self._setup, parameters=parameters, warnings=(), may_fall_back=fall_back)
        if data is None:  # likelihoods of the same data are compared, so they must be of the same model
            setup = replace(setup, fallback_fix={})
        if isinstance(data, pd.DataFrame):
            table, _ = read(self.trace, data)
            problem = problem_for(table, parameters.values)
            setup = replace(setup, data=data, timeline=table.timeline, problem=problem)
        elif data is not None:
            setup = replace(setup, problem=data)
        if fix is not None or isinstance(data, pd.DataFrame):
            setup = replace(
                setup, problem=setup.problem.suited_to_values(parameters.values, ~parameters.estimated)
            )
        if fix_uninformed:
            setup = fix_uninformed_parameters(setup)
        return self.estimate(setup, self.engine, self.options)

    def maximum_near(self, quantity: Quantity, value: float) -> tuple[float, float]:
        """One point of a quantity's profile: a value near this one, and what is `maximised` there.

        It is for a quantity that cannot well be fixed, and an engine that does not sample.
        """
        objective = Objective(self.likelihood(self.engine), self.parameters)
        reach = abs(value - quantity(self.values)[0])
        # A coordinate at a limit may stay there, or leave it.
        starts = [self.point]
        if self._maximum.is_at_limit:
            starts.append(restart_point(self.parameters, self._maximum))
        best = maximise_near(objective, starts, quantity, value, reach)
        return quantity(self.parameters.natural(best.point)[0])[0], best.loglik

    @property
    def restart_values(self) -> np.ndarray:
        """The estimates, except that one at a limit is back at its start, since no search could move it."""
        return self.parameters.natural(restart_point(self.parameters, self._maximum))[0]

    def derive(self, derived: Derived, data: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """Estimate other derived quantities than the model's own, in tables like those of `Fit.derived`.

        `derived` takes the place of the model's method. `data` is the fitted frame, with any more columns
        that it reads.
        """
        return uncertainty.derived_tables(
            self._problem_deriving(derived, data), self.parameters, self._maximum
        )

    def derived_over_normal_states(self) -> dict[str, pd.DataFrame]:
        """As `Fit.derived`, but averaged over the normal distribution of the smoothed states."""
        states = replace(self.smoothed, draws=normal_draws(self.smoothed, self.problem.draw_count))
        iterate = replace(self._maximum.iterate, evaluation=replace(self._maximum.evaluation, states=states))
        return uncertainty.derived_tables(
            self.problem, self.parameters, replace(self._maximum, iterate=iterate)
        )

    def derived_at_mean_states(self) -> dict[str, np.ndarray]:
        """Each derived quantity by row, at the smoothed states' means and not averaged over their draws."""
        if not self.trace.derived:
            return {}
        quantities = linearise_derived(self.problem, self.values, self.smoothed.mean)
        return {
            name: np.exp(one.value) if is_log else one.value
            for (name, is_log), one in zip(self.trace.derived.items(), quantities, strict=True)
        }

    def _problem_deriving(self, derived: Derived, data: pd.DataFrame) -> Problem:
        table, _ = read(trace(self.model, derived), data)
        if not table.timeline.time.equals(self.problem.time):
            raise ValueError("New quantities can be derived only for the rows that were fitted.")
        return Problem(table.trace, self.problem.time, table.rows, self.problem.guess, self.problem.spread)

    def draw_smoothed(self, rng: np.random.Generator) -> SmoothedDraw:
        """One path of the states given the data, at the estimates, from Laplace's normal approximation."""
        return draw_smoothed(self.problem, self.values, self.warm_start, rng)

    def simulate(
        self,
        rng: np.random.Generator,
        *,
        states: np.ndarray | None = None,
        process_pools: Pools = (),
        observation_pools: Pools = (),
    ) -> SimulatedPath:
        """Draw new data at the estimates, with the same gaps and covariates.

        The `states` are drawn too, unless they are given; a diffuse first state is then at its estimate. The
        pools hold residuals to resample in place of normal noise. Raises `InputError` if a draw breaks down.
        """
        problem, values = self.problem, self.values
        if states is None:
            diffuse_values = self.smoothed.mean[problem.is_first, : problem.size][:, self.trace.diffuse]
            problem, states = draw_states(problem, values, diffuse_values, rng, process_pools)
        return draw_observations(problem, values, states, rng, observation_pools)

    def project(
        self,
        count: int,
        rng: np.random.Generator | None,
        *,
        deriving: tuple[Derived, pd.DataFrame] | None = None,
        first_order: Collection[str] = (),
        standard_deviations: Collection[str] = (),
    ) -> Projection:
        """Draw `count` sets of parameters, with which to run the model on beyond its data.

        `deriving` holds the arguments of `derive`, if other quantities than the model's own are wanted.
        `Projection` describes the last two, and what it does without an `rng`.
        """
        problem = self._problem_deriving(*deriving) if deriving else self.problem
        if self._draws and rng:
            deviations, last = self._draws.chosen(count, rng)
            return Projection(problem, self.parameters, self._maximum, deviations, last=last)
        deviations = standard_normal(rng, count, self.curvature.root.shape[1]) @ self.curvature.root.T
        return Projection(
            problem, self.parameters, self._maximum, deviations, first_order, standard_deviations
        )

    def draw_parameters(self, least: int, most: int, rng: np.random.Generator) -> ParameterDraws:
        """Draw from `least` to `most` sets of parameter values: the more, the quicker the likelihood is."""
        if not self.curvature.root.size:
            return ParameterDraws(np.zeros((1, self.point.size)), [])
        names = (self.engine, self.default_engine)
        likelihood = QuickLikelihood.first_of(
            names, self.problem, self.options, self.parameters, self.values, self.warm_start
        )
        count = int(np.clip(likelihood.affordable, least, most)) if likelihood else least
        return draw_parameters(self.parameters, self._maximum, count, rng, likelihood)

    def project_series(self, count: int, rng: np.random.Generator) -> BatchedProjection:
        """As `project`, but with draws that the likelihood has checked, and the last states found at each."""
        if self.trace.processes is None:
            kind, most, engine = BatchedProjection, _MOST_BATCHES, engine_at_draws(self.trace, self.engine)
        else:
            kind, most, engine = SimulatorProjection, _LEAST_BATCHES, self.default_engine
            if not engine_entry(self.default_engine).is_exact:
                engine = engine_at_draws(self.trace, self.default_engine)
        if self._draws:
            deviations, last = self._draws.chosen(min(count, len(self._draws.deviations)), rng)
            draws = ParameterDraws(deviations, [])
            return kind(self.problem, self.parameters, self._maximum, count, rng, draws, None, last)
        draws = self.draw_parameters(_LEAST_BATCHES, most, rng)
        return kind(self.problem, self.parameters, self._maximum, count, rng, draws, engine)

    def filter(self, engine: str, problem: Problem | None = None) -> Iterator[FilterStep]:
        """One forward pass of an engine at the estimates, through the fitted data or through other data."""
        return forward_steps(engine, problem or self.problem, self.options, self.values)

    def likelihood(self, engine: str) -> Engine:
        """An engine for the fitted data, to evaluate at any parameter values."""
        return make_engine(engine, self.problem, self.options)


def _unpickle(setup: dict[str, Any], engine: str, options: EngineOptions, maximum: Maximum) -> FittedModel:
    problem, parameters = Problem(trace(setup["model"]), *setup["problem"]), setup["parameters"]
    setup["problem"] = problem.suited_to_times().suited_to_values(parameters.values, ~parameters.estimated)
    return FittedModel(Setup(**setup), engine, options, maximum)
