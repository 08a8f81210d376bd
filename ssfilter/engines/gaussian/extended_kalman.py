"""The extended Kalman filter, with its likelihood in innovation form.

The transition is made linear around the filtered state, and the observation around the predicted one. Any
distribution counts as a normal one with the same mean and variance there. For innovations e with variances s,
the log-likelihood is -Σ (log(2π s) + e²/s) / 2. With a diffuse first state each e is linear in a shift δ (see
`kalman_filter`), which is integrated out exactly.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from enum import IntEnum, auto
from functools import cached_property

import numpy as np

from ssfilter.compiler.definitions.kalman import linearisation
from ssfilter.compiler.linearity import is_linear_gaussian
from ssfilter.engines.forward import FilterStep
from ssfilter.engines.gaussian import kalman_filter, kalman_groups
from ssfilter.engines.gaussian.collapsed_shift import (
    collapse_step,
    collapsed,
    through_collapse,
)
from ssfilter.engines.gaussian.diffuse_shift import (
    determined_shift,
    undetermined_error,
)
from ssfilter.engines.gaussian.kalman_arrays import (
    LINEAR_MODEL_PARTS,
    FilterInputs,
    History,
    LinearLayout,
    kernel_layout,
    widening,
)
from ssfilter.engines.gaussian.kalman_gradient import AdjointKernel, bind_adjoint, loglik_gradient
from ssfilter.engines.gaussian.kalman_pass import ForwardPass
from ssfilter.engines.gaussian.kalman_scalar import forward_scalar, scalar_gradient
from ssfilter.engines.gaussian.unscented_transform import UnscentedTransform
from ssfilter.engines.gaussian.wide_prior import FirstState
from ssfilter.engines.options import EngineOptions, Stream
from ssfilter.engines.panels import group_name, product
from ssfilter.engines.problem import LocatedError, Problem
from ssfilter.engines.protocol import Evaluation, States
from ssfilter.errors import EngineError
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.tolerances import TOO_WIDE_PRIOR, WIDE_PRIOR

_CALL_WORK = 5e4
_NOT_FOUND = "The Kalman filter cannot find the diffuse first state from its guess."
_NOTHING = np.zeros((0, 0))


class Kept(IntEnum):
    """How much of its `History` a pass keeps."""

    LAST_STEP = auto()
    INNOVATIONS = auto()
    MOMENTS = auto()


def rounding_warnings(ratio: float) -> tuple[CodedWarning, ...]:
    """For this `widening`."""
    if ratio < TOO_WIDE_PRIOR:
        return ()
    text = (
        f"The state's uncertainty is up to {ratio:.0e} times an observation's least variance, so "
        "the Kalman filter has lost digits. If a first state is that wide, make it Diffuse."
    )
    return (CodedWarning(Code.DIGITS_LOST, text),)


class ExtendedKalmanFilter:
    has_gradient = True

    def __init__(self, problem: Problem, options: EngineOptions) -> None:
        self.problem, self.options = problem, options
        self.unscented: UnscentedTransform | None = None
        self.layout = self._bind_kernels()
        self._first = FirstState.plain(problem.guess[0], problem.trace.diffuse)
        self.is_linear = is_linear_gaussian(problem.trace)
        # One number loses no digits in an update, but may in the smoother while it has not been observed.
        is_seen_at_once = bool(problem.seen[problem.first_rows].any(axis=1).all())
        self._is_scalar = problem.size == 1 and is_seen_at_once and self.unscented is None
        #: If each of several groups has its own diffuse shift.
        self._groups = None
        if problem.group_count > 1 and problem.trace.diffuse.any():
            starts = np.append(problem.first_rows, problem.steps)
            self._groups = kalman_groups.Groups(starts, problem.guess, self._is_scalar)
        entries, observed = (
            problem.size * (problem.size + len(self._first.shift_means)),
            problem.seen.shape[1],
        )
        self._work = _CALL_WORK + problem.steps * (50 + 0.4 * entries) * (1 + 0.5 * observed)
        self._collapse_step = collapse_step(problem) if self.is_linear and not self._is_scalar else None
        self._needs_only_last = options.needs_only_last and problem.group_count == 1 and not self._is_scalar

    def _bind_kernels(self) -> LinearLayout:
        """Set `kernel` or `unscented`, and return the layout of the linear models that it makes."""
        kernel = self.problem.bind(linearisation, {"previous": self.problem.size}, reads=LINEAR_MODEL_PARTS)
        self.kernel = kernel.address
        return kernel_layout(kernel, self.problem.size, self.problem.seen.shape[1])

    @cached_property
    def _adjoint(self) -> AdjointKernel:
        return bind_adjoint(self.problem, self.layout)

    @cached_property
    def _for_each_group(self) -> list["ExtendedKalmanFilter"]:
        return [
            type(self)(self.problem.part(rows), replace(self.options, key=(*self.options.key, k)))
            for k, rows in enumerate(self.problem.groups)
        ]

    def pass_from(
        self,
        values: np.ndarray,
        kept: Kept,
        first: FirstState | None = None,
        linear_models: np.ndarray | None = None,
        steps: int | None = None,
    ) -> ForwardPass:
        """By default it is from the model's guess, and of all steps. Each one's linear model may be given."""
        problem, first, at = self.problem, first or self._first, self.layout
        (terms, n), rows = first.shift_means.shape, problem.rows_at(values)[:steps]
        history = History.empty(
            at, n, terms, 1 if kept is Kept.LAST_STEP else len(rows), kept is Kept.MOMENTS
        )
        inputs = FilterInputs(values, rows, problem.seen[:steps], first.shift_means, first.cov)
        running = first.running(problem.seen.shape[1])
        if linear_models is not None:
            history = history._replace(linearisation=linear_models)
            failed_at = kalman_filter.forward(0, None, inputs, at, history, running)
        elif self._is_scalar:
            failed_at = forward_scalar(self.kernel, inputs, at, history, running)
        else:
            failed_at = kalman_filter.forward(self.kernel, self.unscented, inputs, at, history, running)
        if failed_at < 0:
            shift = determined_shift(running.squares, terms)
            return ForwardPass(
                first, inputs, at, history, running, failed_at, shift, widening(running.variance_range)
            )
        # Rounding can make a variance negative before any narrow one has been seen.
        ratio = max(widening(running.variance_range), 1e20) if running.variance_range[:, 0].any() else 0.0
        return ForwardPass(first, inputs, at, history, running, failed_at, None, ratio)

    def _pass_of_groups(self, values: np.ndarray, kept: Kept, groups: kalman_groups.Groups) -> ForwardPass:
        """Each group's guess is `settled` already. Raises `EngineError` unless the pass has a likelihood."""
        problem, first, at = self.problem, self._first, self.layout
        history = History.empty(at, problem.size, len(first.shift_means), problem.steps, kept is Kept.MOMENTS)
        inputs = FilterInputs(values, problem.rows_at(values), problem.seen, first.shift_means, first.cov)
        running = first.running(problem.seen.shape[1])
        ending, row, shift = kalman_groups.forward_groups(
            self.kernel, self.unscented, inputs, at, history, running, groups
        )
        if ending == kalman_groups.FINISHED:
            return ForwardPass(
                first, inputs, at, history, running, -1, shift, widening(running.variance_range)
            )
        if ending == kalman_groups.BROKE_DOWN:
            if running.variance_range[:, 0].any():  # a split prior may mend it; see `pass_from`
                return ForwardPass(first, inputs, at, history, running, row, None, math.inf)
            raise self.breakdown(problem.place(row))
        cause = undetermined_error() if ending == kalman_groups.UNDETERMINED else _NOT_FOUND
        raise LocatedError(f"In {group_name(problem, row)}: {cause}")

    def _group_by_group(self, values: np.ndarray, gradient: bool, states: bool) -> Evaluation:
        each = []
        for engine in self._for_each_group:
            try:
                each.append(engine.evaluate(values, gradient=gradient, states=states))
            except LocatedError:
                raise
            except EngineError as error:
                raise LocatedError(f"In {group_name(engine.problem, 0)}: {error}") from None
        return product(each, [""] * len(each))

    def breakdown(self, place: str) -> LocatedError:
        message = (
            f"The Kalman filter broke down at {place}: "
            "a prediction is not finite, or its variance is not positive and finite."
        )
        if self.problem.trace.positive(first=False).any():
            message += " A Kalman filter can take a positive state below zero; laplace cannot."
        return LocatedError(message)

    def _recentred(self, done: ForwardPass, kept: Kept) -> ForwardPass:
        """This pass, or another from a guess of the first state that is near enough to what the data say."""
        for _ in range(kalman_groups.MOST_GUESSES):
            if done.failed_at >= 0:
                raise self.breakdown(self.problem.place(done.failed_at))
            if done.shift is None or done.has_near_guess():
                return done
            done = self.pass_from(done.inputs.values, kept, done.first.moved(done.shift.coefficients[1:]))
        raise EngineError(_NOT_FOUND)

    def settled(self, done: ForwardPass, kept: Kept) -> ForwardPass:
        """From a first pass, the one to use. For a linear model, it has a wide prior split."""
        if self.is_linear and done.widening > WIDE_PRIOR and self.problem.group_count == 1:
            with contextlib.suppress(EngineError):
                split = self._recentred(self.pass_from(done.inputs.values, kept, done.split()), kept)
                if split.shift or not (done.shift or done.failed_at >= 0):
                    return split
        return self._recentred(done, kept)

    def _for_covariances(self, done: ForwardPass) -> ForwardPass:
        """A nonlinear model keeps its wide prior, on which its linear models depend, until they are known."""
        if done.widening > WIDE_PRIOR and not done.first.centre.size:
            again = self.pass_from(done.inputs.values, Kept.MOMENTS, done.split(), done.history.linearisation)
            if again.shift:
                return again
        return done

    def _states(self, done: ForwardPass) -> States:
        states, again = done.smoothed(), self._for_covariances(done)
        if again is not done:
            states = States(states.mean, again.smoothed().cov)
        if count := self.problem.path_count:
            deviations = again.paths().draws(self.options.generator(Stream.PATHS), count)
            states = states.with_deviations(deviations, self.problem)
        return states

    def covariance(
        self, values: np.ndarray, near: Evaluation | None, steps: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        return self._for_covariances(self._determined(values)).paths().covariance(steps, weights)

    def _determined(self, values: np.ndarray) -> ForwardPass:
        done = self.settled(self.pass_from(values, Kept.MOMENTS), Kept.MOMENTS)
        if done.shift is None:
            raise undetermined_error()
        return done

    def forward(self, values: np.ndarray) -> Iterator[FilterStep]:
        yield from self._determined(values).steps()

    def _gradient(self, done: ForwardPass) -> np.ndarray:
        assert done.shift
        coefficients, cov, _ = done.shift.by_row()
        arguments = self._adjoint, done.inputs, self.layout, done.history, coefficients, cov
        if self._is_scalar:
            return scalar_gradient(*arguments)
        return loglik_gradient(*arguments, self.problem.trace.diffuse & bool(done.first.cov.size), _NOTHING)

    def _collapsed_evaluation(self, values: np.ndarray, kept: Kept) -> Evaluation | None:
        """The log-likelihood and its gradient, by `collapsed_shift`. None if that does not suit the model."""
        problem, step, n = self.problem, self._collapse_step, self.problem.size
        # The derivative by F at the collapse would need the moments before it.
        if step is None or self._adjoint.transition_varies:
            return None
        early = self.pass_from(values, kept, steps=step)
        if early.shift is None or early.widening > WIDE_PRIOR or not early.has_near_guess():
            return None
        inputs = FilterInputs(values, problem.rows_at(values)[step:], problem.seen[step:], _NOTHING, _NOTHING)
        history = History.empty(self.layout, n, 1, problem.steps - step, kept is Kept.MOMENTS)
        running = collapsed(early.running, early.shift)
        failed_at = kalman_filter.forward(self.kernel, None, inputs, self.layout, history, running)
        if failed_at >= 0 or widening(running.variance_range) > WIDE_PRIOR:
            return None
        sums = early.running.log_variances.item() + running.log_variances.item() + running.squares.item(0)
        d_ends, unchanged, at = np.zeros((n, n + 1)), np.zeros(n, dtype=bool), self.layout
        no_shift = np.ones((1, 1)), np.zeros((1, 0, 0))
        score = loglik_gradient(self._adjoint, inputs, at, history, *no_shift, unchanged, d_ends)
        d_ends, shift = through_collapse(early.running, early.shift, d_ends)
        coefficients, cov, _ = shift.by_row()
        score += loglik_gradient(
            self._adjoint, early.inputs, at, early.history, coefficients, cov, unchanged, d_ends
        )
        loglik = early.shift.partial_loglik - 0.5 * sums
        return Evaluation(loglik, score, work=3 * self._work) if math.isfinite(loglik) else None

    @np.errstate(all="ignore")  # what overflows is refused below
    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        gradient, kept = gradient and self.has_gradient, Kept.MOMENTS if states else Kept.LAST_STEP
        smoothed: Callable[[ForwardPass], States] = ForwardPass.smoothed_means if gradient else self._states
        if self._needs_only_last and not gradient:
            kept, smoothed = Kept.LAST_STEP, ForwardPass.last_state
        if gradient and not states:
            kept = (
                Kept.MOMENTS
                if self._adjoint.transition_varies or self._adjoint.design_varies
                else Kept.INNOVATIONS
            )
            if evaluation := self._collapsed_evaluation(values, kept):
                return evaluation
        if self._groups and states and self.problem.path_count:
            return self._group_by_group(values, gradient, states)
        done = (
            self._pass_of_groups(values, kept, self._groups) if self._groups else self.pass_from(values, kept)
        )
        if done.widening > WIDE_PRIOR and (states or self.is_linear) and self.problem.group_count > 1:
            return self._group_by_group(values, gradient, states)  # a pass can split only one group's prior
        if done.failed_at >= 0 or not self._groups:
            done = self.settled(done, kept)
        if (shift := done.shift) is None:
            raise undetermined_error()
        loglik = shift.partial_loglik - 0.5 * done.running.log_variances.item()
        if not math.isfinite(loglik):
            raise EngineError("The Kalman filter's likelihood is too small to represent.")
        return Evaluation(
            loglik,
            self._gradient(done) if gradient else None,
            states=smoothed(done) if states else None,
            warnings=rounding_warnings(done.widening),
            work=self._work * (1 + 2 * gradient + 2 * states),
        )
