"""The work of a comparison: fit with each engine within the budget, and evaluate each at every optimum."""

import contextlib
import itertools
import math
from dataclasses import replace
from typing import Any

import pandas as pd

from ssfilter import progress
from ssfilter.comparison.referee import exceeds, is_trusted, refutation, why_untrusted
from ssfilter.compiler.linearity import is_linear_gaussian
from ssfilter.engines.protocol import Evaluation
from ssfilter.engines.registry import DEFAULT_ENGINE, Accuracy, Maximisation, engine_entry
from ssfilter.engines.sampling.replicates import DEFAULT_WORK
from ssfilter.errors import EngineError
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.inference.maximiser import Maximiser, with_confinement
from ssfilter.optimise.budget import SECOND
from ssfilter.optimise.maximum import Maximum, not_converged
from ssfilter.results import text
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.timing import timed
from ssfilter.tolerances import DEFAULT_PRECISION, ROUGH_PRECISION

# Shares of the whole budget for one evaluation: by a sampler of all modes, by another, and as a mere check.
_THOROUGH_SHARE, _USUAL_SHARE, _CHECK_SHARE = 1 / 6, 1 / 20, 1 / 60
# The share of what is left that a sampler's fit may use. Quadrature gets half, since samplers follow it.
_FIT_SHARE = 0.6
# Where a grade is not yet clear, a sampler's error is divided by this.
_REFINEMENT = 2.5
_MOST_ANNOUNCED = 5


class CrossEvaluation:
    """The fits and the evaluations of the engines that have been added.

    Attributes
    ----------
    engines : list of str
        Those that are compared.
    fits : dict of str to Fit
        Each one's fit.
    maxima : dict of str to Maximum
        Where each one's search ended.
    cross : dict
        ``cross[at][by]`` is the log-likelihood at the estimates of engine `at`, computed by engine `by`. It
        lacks those that failed, and may have some by an engine that was run only as a check.
    """

    def __init__(self, maximiser: Maximiser) -> None:
        self.maximiser, self.budget, self.setup = maximiser, maximiser.budget, maximiser.setup
        self.engines: list[str] = []
        self.fits: dict[str, Fit] = {}
        self.maxima: dict[str, Maximum] = {}
        self.cross: dict[str, dict[str, Evaluation]] = {}
        self._tried: set[tuple[str, str]] = set()
        self._untouched: dict[str, Maximum] = {}  # as the maximiser gave them

    def accuracy(self, name: str) -> Accuracy:
        return engine_entry(name).accuracy_for(is_linear_gaussian(self.setup.problem.trace))

    def fitted(self, name: str, seconds: dict[str, float] | None = None) -> FittedModel:
        return FittedModel(
            self.setup, name, self.maximiser.objectives.options_of(name), self.maxima[name], seconds or {}
        )

    # Fitting.

    def _set_precision(self, name: str, precision: float, rough: float, share: float, **changes: Any) -> None:
        """For a sampler, of which one evaluation may use this share of the whole budget."""
        effort = share * self.budget.total / DEFAULT_WORK
        options = replace(self.maximiser.options, is_budgeted=True, effort=effort, **changes)
        self.maximiser.objectives.set_options(
            name, replace(options, precision=precision), replace(options, precision=rough)
        )

    def _prepare_sampler(self, name: str) -> None:
        """One around a single mode mostly confirms the default fit. The others give a fit to be used."""
        entry, asked = engine_entry(name), self.maximiser.options.precision
        usual = ROUGH_PRECISION if entry.guide and not entry.particles_are_chains else DEFAULT_PRECISION
        share = _THOROUGH_SHARE if entry.particles_are_chains else _USUAL_SHARE
        self._set_precision(name, asked or usual, asked or ROUGH_PRECISION, share)

    def _record(self, name: str, maximum: Maximum, seconds: dict[str, float]) -> None:
        """If the estimates have moved, every value at the old ones is dropped."""
        if name in self.maxima and maximum.point is not self.maxima[name].point:
            self.cross.pop(name, None)
            self._tried = {cell for cell in self._tried if cell[0] != name}
        self.maxima[name] = with_confinement(self.setup, maximum)
        self.fits[name] = self.fitted(name, seconds).result()

    def _fit(self, name: str, seconds: dict[str, float] | None = None) -> None:
        """`seconds` is the time that it has had already."""
        share = _FIT_SHARE if engine_entry(name).samples else _FIT_SHARE / 2
        with timed() as more, self.budget.at_most(share * self.budget.left):
            maximum = self.maximiser.try_maximum(name)
            if maximum is not self._untouched.get(name):
                self._untouched[name] = maximum
                self._record(name, maximum, more)
        for key, before in (seconds or {}).items():
            more[key] += before

    def _announce(self, name: str) -> None:
        fit = self.fits[name]
        if not fit.converged:
            progress.note(f"{name} did not converge.")
            return
        shown = [f"{key} {text.number(x)}" for key, x in fit.estimates[~fit.parameters["fixed"]].items()]
        if fit.derived and len(shown) > _MOST_ANNOUNCED:
            shown = [
                f"last {key} {text.number(table['estimate'].iloc[-1])}" for key, table in fit.derived.items()
            ]
        results = [f"log-likelihood {text.loglik_text(fit.loglik, fit.loglik_se)}", *shown[:_MOST_ANNOUNCED]]
        progress.note(f"{name}, not yet graded: {', '.join(results)}")

    def _fit_quick(self, names: list[str], needs_pilot: bool) -> None:
        """Fit the approximations, and let each start again from wherever another's search has found more."""
        maximiser = self.maximiser
        for name in names:
            self._fit(name)
            self._announce(name)
        for name in [DEFAULT_ENGINE] if DEFAULT_ENGINE in names or needs_pilot else names[:1]:
            maximiser.try_maximum(name)
            maximiser.disperse(name)
        if needs_pilot:
            maximiser.learn_from_best_mode()
        for name, other in itertools.permutations(names, 2):
            maximiser.improve(name, maximiser.try_maximum(other), f"the {other} estimates")
        for name in names:
            self._fit(name, self.fits[name].seconds)

    def add(self, names: list[str]) -> None:
        """Fit with these engines: first the approximations and last the samplers, which may need pilots."""
        self.engines += names
        self._tried = {
            cell for cell in self._tried if cell[1] not in names
        }  # as checks, they were only rough
        slow = sorted((name for name in names if engine_entry(name).is_exact), key=self.accuracy)
        if quick := [name for name in names if name not in slow]:
            self._fit_quick(quick, needs_pilot=bool(slow))
        for name in slow:
            entry = engine_entry(name)
            if entry.samples:
                self._prepare_sampler(name)
            self._fit(name)
            if self.maximiser.entry(name).maximisation is Maximisation.DIRECT:  # no pilot has looked around
                self.maximiser.disperse(name)
                self._fit(name, self.fits[name].seconds)
            for other in [] if entry.samples else quick:
                if self.maximiser.improve(name, self.maxima[other], f"the {other} estimates"):
                    self._fit(name, self.fits[name].seconds)
            self._announce(name)
        self._evaluate_all()

    def _search_again(self, name: str, pilot: Maximum) -> None:
        with timed() as seconds, self.budget.at_most(_FIT_SHARE * self.budget.left):
            self.maximiser.search_again(name, pilot)
        self._fit(name, {key: seconds[key] + before for key, before in self.fits[name].seconds.items()})

    def refine(self, names: list[str]) -> None:
        """Fit and evaluate again with these samplers, more precisely."""
        for name in names:
            precision, rough = (
                self.maximiser.objectives.options_of(name, x).precision or 0.0 for x in (False, True)
            )
            finer = min(precision, rough / _REFINEMENT)
            self._set_precision(name, finer, finer, _THOROUGH_SHARE)
            self._tried = {cell for cell in self._tried if cell[1] != name}
            self._search_again(name, self.maxima[name])
        self._evaluate_all()

    # Evaluating.

    def evaluate(self, at: str, by: str) -> Evaluation | None:
        """The cell of `cross`, which is computed if it has not been tried."""
        row, entry = self.cross[at], engine_entry(by)
        if (at, by) in self._tried or at == by:
            return row.get(by)
        self._tried.add((at, by))
        if by not in self.engines:  # it is only a check, so the user's settings were not meant for it
            share = _THOROUGH_SHARE if entry.particles_are_chains else _CHECK_SHARE
            self._set_precision(by, ROUGH_PRECISION, ROUGH_PRECISION, share, particles=None, replicates=None)
        # An approximation must give what it would on its own, and not borrow another engine's mode.
        near = row[at] if entry.is_exact else None
        with (
            contextlib.suppress(EngineError),
            contextlib.nullcontext() if entry.is_exact else self.budget.overdrawn(),
        ):
            row[by] = self.maximiser.objectives.value(
                by, self.maxima[at].point, near, is_rough=at != DEFAULT_ENGINE
            )
        return row.get(by)

    def _is_worth_evaluating(self, at: str, by: str) -> bool:
        """False where a sampler would only be slow to fail again."""
        own, there = self.maxima[by], self.maxima[at]
        is_at_limit = there.is_at_limit and not there.has_warning(Code.HELD_OFF_LIMIT)
        error = own.evaluation.monte_carlo
        if (
            engine_entry(by).is_exact
            and not self.maxima[at].converged
            and self.maxima[at].evaluation.monte_carlo
        ):
            return False
        if error is None:
            return True
        return not (
            (error.doubts and not own.converged) or (is_at_limit and own.has_warning(Code.HELD_OFF_LIMIT))
        )

    def _fill_rows(self) -> None:
        with progress.task("Evaluating each engine at each optimum"):
            # The default engine's grade matters most, should the budget run out.
            for at in sorted(self.engines, key=lambda name: name != DEFAULT_ENGINE):
                if math.isfinite(self.fits[at].loglik):
                    self.cross.setdefault(at, {})[at] = self.maxima[at].evaluation
                    for by in self.engines:
                        if self._is_worth_evaluating(at, by):
                            self.evaluate(at, by)

    def _evaluate_all(self) -> None:
        self._fill_rows()
        for name in self.engines:
            if at := self._beaten_at(name):
                self._search_again(name, self.maxima[at])
                self._fill_rows()
            if at := self._beaten_at(name):
                cause = f"the likelihood is higher at the {at} estimates"
                self._record(name, not_converged(self.maxima[name].iterate, cause), self.fits[name].seconds)

    def _beaten_at(self, name: str) -> str | None:
        """An exact engine's estimates are no maximum if there is more likelihood at another engine's.

        Where it has no value that can be trusted, another exact engine's counts, unless that one also finds
        more at its own estimates. It is then wrong, and no search would mend it.
        """
        if not (engine_entry(name).is_exact and self.fits[name].converged):
            return None
        own = self.maxima[name].evaluation
        for at, row in self.cross.items():
            values = [row[name]] if name in row else []
            if not (any(map(is_trusted, values)) or refutation(own, self.cross.get(name, {}))):
                values += filter(is_trusted, row.values())
            if any(exceeds(value, own) for value in values):
                return at
        return None

    # Results.

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """`Comparison.cross` and `Comparison.cross_se`."""
        at_names, by_names = pd.Index(self.engines, name="at"), pd.Index(self.engines, name="by")
        values, errors = (pd.DataFrame(math.nan, index=at_names, columns=by_names) for _ in range(2))
        for at, row in self.cross.items():
            for by in row.keys() & self.engines:
                se = row[by].se
                values.loc[at, by] = row[by].without_prior
                errors.loc[at, by] = math.nan if se is None else se
        return values, errors

    def warnings(self) -> list[CodedWarning]:
        """One for each value that a sampler doubts, except at its own estimates; and one for the budget."""
        warnings = [
            CodedWarning(
                Code.SAMPLER_UNRELIABLE,
                f"The value by {by} at the {at} estimates is unreliable: {why_untrusted(evaluation)}.",
            )
            for at, row in self.cross.items()
            for by, evaluation in row.items()
            if by != at and by in self.engines and evaluation.monte_carlo and not is_trusted(evaluation)
        ]
        if self.budget.ran_out:
            message = (
                f"Some work was cut short by the budget of {self.budget.total / SECOND:g} s. "
                "Raise budget, and it will go on."
            )
            warnings.append(CodedWarning(Code.BUDGET_SPENT, message))
        return warnings
