"""ADAPT's residuals, and their Jacobian, as a function of one point.

The point's coordinates are the formulation's parameters, and then those that the blocks declare.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssfilter.compiler.tape import Tape, inputs
from ssfilter.errors import InputError
from ssfilter.fisheries.classical.adapt.blocks import CatchBlock, block_residuals
from ssfilter.fisheries.classical.adapt.formulations import CatchWithError, ExactCatch, Formulation
from ssfilter.fisheries.classical.adapt.least_squares import WithJacobian
from ssfilter.fisheries.classical.adapt.population import Population
from ssfilter.fisheries.classical.catch_at_age import CatchAtAge
from ssfilter.fisheries.data.by_age import Span, listed
from ssfilter.model.parameters import Positive
from ssfilter.results.coded_warnings import Code, CodedWarning

# A last cohort that no block sees takes its age's mean F over this many earlier years.
_EARLIER_YEARS = 3
# How far inside their bounds the log numbers start.
_START_MARGIN = 1e-3


class Expressions:
    """Traced expressions in inputs of the kind "parameter", which CasADi evaluates without compiling."""

    def __init__(self, expressions: Any, input_count: int) -> None:
        import casadi as ca

        from ssfilter.compiler.symbolic import UNIT, to_casadi

        tape, symbols = Tape(), ca.SX.sym("inputs", input_count)
        values = to_casadi(tape, tape.record(expressions), {"parameter": symbols})
        self._function = ca.Function("expressions", [symbols, UNIT], [values, ca.jacobian(values, symbols)])
        #: Whether any expression depends on each input.
        self.reads = np.diff(self._function.sparsity_out(1).colind()) > 0

    def __call__(self, inputs: np.ndarray) -> tuple[np.ndarray, Any]:
        """Their values, and their Jacobian as a sparse matrix."""
        values, jacobian = self._function(inputs, 1.0)
        return values.full().ravel(), jacobian.sparse()


class Coordinates(NamedTuple):
    names: list[str]
    #: Whether each is the logarithm of its parameter.
    is_logged: np.ndarray
    start: np.ndarray
    #: A row of lower bounds, and one of upper.
    bounds: np.ndarray


class _Traced(NamedTuple):
    population: Population
    residuals: Any
    #: The block, year and age of each residual.
    labels: pd.DataFrame


class Objective:
    """The blocks are traced when first needed, and again in each process that this is sent to.

    `bounds` limits the numbers that are estimated. `peel` last years of each block's table are left out.
    """

    def __init__(
        self,
        data: CatchAtAge,
        blocks: Sequence[Any],
        oldest_f_ages: Span | None,
        bounds: np.ndarray,
        peel: int,
    ) -> None:
        self.data, self.blocks = data, blocks
        self._bounds, self._peel = bounds, peel
        self.formulation: Formulation
        if any(isinstance(block, CatchBlock) for block in blocks):
            self.formulation = CatchWithError(data, oldest_f_ages)
        else:
            self.formulation = ExactCatch(data, oldest_f_ages)
        #: About cohorts that no block sees. They are known once `residuals` has been read.
        self.warnings: list[CodedWarning] = []

    def __getstate__(self) -> dict[str, Any]:
        cached = ("traced", "residuals", "log_outputs")
        return {name: value for name, value in vars(self).items() if name not in cached}

    @cached_property
    def traced(self) -> _Traced:
        formulation, m = self.formulation, self.data.mortality
        numbers, f = formulation.population(inputs("parameter", formulation.input_count))
        # The year after the catch, which a survey may see, has the last year's mortality.
        f = np.vstack([f, f[-1:]])
        z = f + np.vstack([m, m[-1:]])
        starting_numbers, _ = formulation.population_at(formulation.start)
        population = Population(
            numbers=numbers,
            f=f,
            z=z,
            _data=self.data,
            _starting_numbers=starting_numbers,
            _peel=self._peel,
            _input_count=formulation.input_count,
        )
        with np.errstate(all="ignore"):
            residuals, labels = block_residuals(self.blocks, population)
        return _Traced(population, residuals, labels)

    def _expressions(self, traced: Any) -> Expressions:
        return Expressions(traced, self.formulation.input_count + len(self.traced.population._declared))

    def _unseen_ages(self, formulation: ExactCatch, residuals: Expressions) -> list[int]:
        """The positions of the last year's ages on whose cohort no residual depends, in any year."""
        reads_numbers, reads_f = formulation.split(residuals.reads[: formulation.input_count])
        latest_first = np.vstack([reads_numbers[:-1] | reads_f, reads_numbers[-1:]])[::-1]
        # A cohort is a diagonal, which begins an age older in the year after the catch.
        return [age for age in range(self.data.oldest) if not latest_first[:, age + 1 :: -1].diagonal().any()]

    @cached_property
    def residuals(self) -> Expressions:
        """The blocks' residuals. With an exact catch, one more sets the F of each cohort that none sees."""
        data, residuals = self.data, self._expressions(self.traced.residuals)
        if not isinstance(self.formulation, ExactCatch):
            return residuals
        unseen = self._unseen_ages(self.formulation, residuals)
        if not unseen:
            return residuals
        f, catch = self.traced.population.f[:-1][-1 - _EARLIER_YEARS :], data.catch[-1 - _EARLIER_YEARS :]
        with_catches = [age for age in unseen if catch[-1, age] and catch[:-1, age].any()]
        log_ratios_to_mean_f = [np.log(f[-1, age] * (len(f) - 1) / f[:-1, age].sum()) for age in with_catches]
        text = (
            f"No index sees the cohorts of age {listed(data.ages[unseen])} in {data.years[-1]}. Their F is "
            f"taken as that age's mean over the {_EARLIER_YEARS} years before, and their errors mean little."
        )
        self.warnings = [CodedWarning(Code.APPROXIMATION, text)]
        if len(with_catches) < len(unseen):
            text = "Where such a cohort has no recent catch either, its numbers are arbitrary."
            self.warnings.append(CodedWarning(Code.NOT_IDENTIFIED, text))
        return self._expressions(np.hstack([self.traced.residuals, log_ratios_to_mean_f]))

    @cached_property
    def log_outputs(self) -> Expressions:
        """The logs of ssb, of fbar and of recruits by year, and then of the survivors by age."""
        population = self.traced.population
        derived = self.data.derived(population.numbers, population.f)
        return self._expressions(np.log(np.hstack([*derived.values(), population.numbers[-1]])))

    def evaluate(self, expressions: Expressions, point: np.ndarray) -> WithJacobian:
        """`residuals` or `log_outputs` at a point, with their derivatives by its coordinates."""
        of_population, of_blocks = np.split(point, [self.formulation.start.size])
        population_inputs, inputs_jacobian = self.formulation.inputs(of_population)
        values, jacobian = expressions(np.append(population_inputs, of_blocks))
        if inputs_jacobian is None:
            return WithJacobian(values, jacobian.toarray())
        count = population_inputs.size
        by_population, by_blocks = jacobian[:, :count] @ inputs_jacobian, jacobian[:, count:].toarray()
        return WithJacobian(values, np.hstack([by_population, by_blocks]))

    def coordinates(self) -> Coordinates:
        formulation, declared = self.formulation, self.traced.population._declared
        with np.errstate(divide="ignore"):
            least, most = np.log(self._bounds)
        starts, bounds = [], []
        for start, is_numbers in zip(formulation.start, formulation.is_numbers, strict=True):
            starts.append(
                min(max(start, least + _START_MARGIN), most - _START_MARGIN) if is_numbers else start
            )
            bounds.append((least, most) if is_numbers else (-np.inf, np.inf))
        is_logged = [True] * len(starts)
        for parameter in declared.values():
            is_positive = isinstance(parameter, Positive)
            is_logged.append(is_positive)
            starts.append(np.log(parameter.start) if is_positive else parameter.start)
            bounds.append((-np.inf, np.inf) if is_positive else (parameter.low, parameter.high))
        return Coordinates(
            names=[*formulation.names, *declared],
            is_logged=np.array(is_logged),
            start=np.array(starts, dtype=float),
            bounds=np.array(bounds, dtype=float).T,
        )

    def free_coordinates(self, start: np.ndarray) -> np.ndarray:
        """Whether the residuals depend on each coordinate. Raises `InputError` if no fit can start here."""
        residuals, jacobian = self.evaluate(self.residuals, start)
        labels = self.traced.labels
        is_finite = (np.isfinite(residuals) & np.isfinite(jacobian).all(axis=1))[: len(labels)]
        if not is_finite.all():
            label = labels.iloc[int(is_finite.argmin())].dropna()
            place = ", ".join(f"{key} {value}" for key, value in label.items())
            raise InputError(f"ADAPT cannot start: a residual is undefined, in {place}.")
        is_free = np.asarray(jacobian.any(axis=0))
        if len(labels) <= is_free.sum() or not is_free.any():
            raise InputError(
                f"ADAPT has {len(labels)} observations that overlap the catch, too few for its parameters."
            )
        return is_free
