"""What the report of a fit or a comparison computes from the fitted model."""

import contextlib

import numpy as np
import pandas as pd

from ssfilter.diagnostics.fitted_values import fitted_values
from ssfilter.diagnostics.residuals import Residuals, one_step_residuals
from ssfilter.diagnostics.slices import slices
from ssfilter.engines.registry import InComparison, best_deterministic_filter, engine_entry, forward_filters
from ssfilter.errors import EngineError
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.report.context import Evidence, ReportContext

#: Of a longer series, what is computed step by step covers only this many rows.
_MOST_ROWS = 2000
#: Of a wider model, only this many observed columns are shown.
_MOST_COLUMNS = 12
#: The limits on a particle filter's forward pass, unless the user chose a number of particles.
_MOST_PARTICLES, _MOST_PARTICLE_STEPS = 20_000, 10_000_000
#: Past this `_smoothing_cost`, residuals by smoothing take more than a few seconds.
_MOST_SMOOTHING_COST = 1e8


def _first_rows(context: ReportContext, fitted: FittedModel, subject: str) -> FittedModel:
    """A long series is cut, at the end of a group if one is near. The page then says so of the `subject`."""
    problem = fitted.problem
    if problem.steps <= _MOST_ROWS:
        return fitted
    ends = [group.stop for group in problem.groups if _MOST_ROWS // 2 < group.stop <= _MOST_ROWS]
    rows = ends[-1] if ends else _MOST_ROWS
    context.gaps.append(f"{subject} cover the first {rows:,} of {problem.steps:,} rows.")
    return fitted.first_rows(rows)


def observed_columns(fitted: FittedModel) -> pd.DataFrame:
    problem = fitted.problem
    names = pd.Index([str(name) for name in fitted.trace.observed])
    return pd.DataFrame(problem.rows[:, problem.observed], problem.time, names)


def _observed(context: ReportContext, fitted: FittedModel) -> pd.DataFrame:
    table = observed_columns(fitted)
    count = table.columns.size
    if count <= _MOST_COLUMNS:
        return table
    context.gaps.append(f"The figures show the first {_MOST_COLUMNS} of {count} observed columns.")
    return table.iloc[:, :_MOST_COLUMNS]


def _fitted_values(context: ReportContext, fitted: FittedModel) -> dict[str, dict[str, pd.DataFrame]]:
    """By engine and observed column."""
    found = {}
    for name, fit in context.converged.items():
        own = FittedModel.kept_by(fit)
        if own and fit.states:
            found[name] = fitted_values(own)
    return found


def _slices(context: ReportContext, fitted: FittedModel) -> pd.DataFrame | None:
    return slices(context.reference, context.fits, context.gaps) if context.reference else None


def _filters_to_show(context: ReportContext, state_size: int, has_counts: bool) -> list[str]:
    """For one fit, its engine if that is a particle filter.

    For a comparison, the forward filters that are in it or that `compare` might have run. If the state is too
    large for an exact filter, every approximate one is added, so that there is more to compare.
    """
    entries = {name: engine_entry(name) for name in forward_filters()}
    if not context.comparison:
        return [name for name, entry in entries.items() if name in context.fits and entry.samples]
    if has_counts:  # those that cannot take the model would only say so
        return [name for name, entry in entries.items() if name in context.fits or entry.samples]
    lacks_exact = any(entry.is_exact and not entry.suits(state_size) for entry in entries.values())
    names = []
    for name, entry in entries.items():
        is_usual = entry.in_comparison is not InComparison.NEVER
        stands_in = lacks_exact and not entry.is_exact
        if name in context.fits or (entry.suits(state_size) and (is_usual or stands_in)):
            names.append(name)
    return names


def _forward_steps(context: ReportContext, fitted: FittedModel) -> dict[str, pd.DataFrame] | None:
    """Each filter's log-likelihood and effective share of particles by step, at the reference fit."""
    reference = FittedModel.kept_by(context.reference)
    names = _filters_to_show(context, fitted.problem.size, fitted.trace.has_counts)
    if not reference or fitted.trace.across or not names:
        return None
    reference = _first_rows(context, reference, "The forward filters' steps")
    problem = reference.problem
    particles = reference.options.particles or min(_MOST_PARTICLES, _MOST_PARTICLE_STEPS // problem.steps)
    reference = reference.with_options(particles=particles)
    found = {}
    for name in names:
        rows = np.full((problem.steps, 2), np.nan)
        try:
            with np.errstate(all="ignore"):
                for t, step in enumerate(reference.filter(name)):
                    rows[t] = step.loglik, (step.effective_size or np.nan) / particles
        except EngineError as error:
            context.gaps.append(
                f"At the {reference.engine} estimates, the forward pass of {name} stops. {error}"
            )
        if np.isfinite(rows[:, 0]).any():
            found[name] = pd.DataFrame(rows, problem.time, ["loglik", "effective"])
    return found


def _effective_shares(context: ReportContext, fitted: FittedModel) -> dict[str, pd.Series]:
    """For the samplers that measured it at their own estimates, the effective share of particles by step."""
    found = {}
    for name, fit in context.fits.items():
        own = FittedModel.kept_by(fit)
        if own and own.monte_carlo and own.monte_carlo.effective is not None:
            found[name] = pd.Series(own.monte_carlo.effective, fitted.problem.time)
    return found


def _smoothing_cost(fitted: FittedModel) -> float:
    """A measure of the work of smoothing a group's states again for each observation."""
    problem = fitted.problem
    longest = max(group.stop - group.start for group in problem.groups)
    return problem.seen.sum() * longest * (problem.size**2 + 20)


def _residuals(context: ReportContext, fitted: FittedModel) -> Residuals | None:
    if context.main is None:
        return None
    seed = fitted.options.seed or 0
    if not fitted.trace.across:
        fitted = _first_rows(context, fitted, "The residuals")
    if not engine_entry(fitted.engine).runs_forward and _smoothing_cost(fitted) > _MOST_SMOOTHING_COST:
        with contextlib.suppress(EngineError):
            return one_step_residuals(fitted, best_deterministic_filter(fitted.problem.size), seed)
    return one_step_residuals(fitted, fitted.engine, seed)


OBSERVED = Evidence("observed", "the data", _observed)
FITTED_VALUES = Evidence("expected", "the fitted values", _fitted_values)
SLICES = Evidence("slices", "the likelihood slices", _slices)
FORWARD_STEPS = Evidence("forward", "the forward filters' steps", _forward_steps)
EFFECTIVE_SHARES = Evidence("effective", "the effective sample sizes", _effective_shares)
RESIDUALS = Evidence("residuals", "the residuals", _residuals)
