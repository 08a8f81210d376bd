"""The covariance between states, at the same or at different times, given all the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.diagnostics.smoothed_paths import approximation_warnings, draw_paths
from ssfilter.engines.derived import linearise_derived
from ssfilter.engines.factory import normal_covariance
from ssfilter.errors import InputError, choices
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.inference.uncertainty import taken_as_known_warnings
from ssfilter.limits import NUMBERS
from ssfilter.results import text
from ssfilter.results.coded_warnings import Code, CodedWarning

_DRAWS = 4000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StateCovariance:
    """Covariances between states and times, as `ssfilter.state_covariance` returns them.

    Attributes
    ----------
    covariance, correlation : DataFrame
        Its rows and its columns are both labelled by the name, and then the time.
    warnings : list of str
        Everything that limits the result, such as a Monte Carlo error.
    """

    covariance: pd.DataFrame
    correlation: pd.DataFrame
    warnings: list[CodedWarning]

    def __repr__(self) -> str:
        return text.report(
            "Covariance of the states", repr(self.covariance), text.warning_lines(self.warnings)
        )


def _steps(time: pd.Index, wanted: Any) -> np.ndarray:
    positions = pd.Series(np.arange(len(time)), time)
    if wanted is None:
        return positions.to_numpy()
    is_several = isinstance(wanted, list | range | np.ndarray | pd.Index | pd.Series)
    steps = []
    for label in wanted if is_several else [wanted]:
        try:
            steps.append(np.atleast_1d(positions.loc[label]))
        except (KeyError, TypeError, pd.errors.IndexingError):
            raise InputError(
                f"The fit has no time {label!r}. Its times run from {time[0]} to {time[-1]}."
            ) from None
    if not sum(map(len, steps)):
        raise InputError(f"No time of the fit is among {wanted!r}.")
    return pd.unique(np.hstack(steps))


def _as_normal(
    fitted: FittedModel, names: list[str], steps: np.ndarray, known_parameters: bool
) -> np.ndarray | None:
    """By the delta method, as the fit's standard errors are. None unless its engine takes paths as normal."""
    problem, curvature, mean = fitted.problem, fitted.curvature, fitted.smoothed.mean
    values, slopes = fitted.parameters.natural(fitted.point)
    quantities = (
        dict(zip(problem.trace.derived, linearise_derived(problem, values, mean), strict=True))
        if problem.trace.derived
        else {}
    )
    by_state, by_parameter = (
        np.zeros((len(names), steps.size, mean.shape[1])),
        np.zeros((len(names), steps.size, values.size)),
    )
    for k, name in enumerate(names):
        if name in problem.trace.state_names:
            by_state[k, :, problem.trace.state_names.index(name)] = 1.0
        else:
            value, *derivatives = (x[steps] for x in quantities[name])
            scale = np.exp(value)[:, None] if problem.trace.derived[name] else 1.0
            by_state[k], by_parameter[k] = (scale * x for x in derivatives)
    steps, weights = np.tile(steps, len(names)), by_state.reshape(-1, mean.shape[1])
    is_undefined = ~np.isfinite(weights.sum(axis=1))
    weights[is_undefined] = 0.0
    cov = normal_covariance(fitted.engine, problem, values, fitted.warm_start, steps, weights)
    if cov is None:
        return None
    if not known_parameters:
        gradients = np.einsum("qi,qik->qk", weights, curvature.state_sensitivity[steps])
        gradients += fitted.parameters.by_point(by_parameter.reshape(steps.size, -1), values, slopes)
        is_undefined |= np.isnan(curvature.variance(gradients, cov.diagonal()))
        cov += gradients @ curvature.covariance @ gradients.T
    return np.where(is_undefined[:, None] | is_undefined, np.nan, cov)


def state_covariance(
    fit: Fit,
    names: str | Sequence[str] | None = None,
    times: Any = None,
    *,
    known_parameters: bool = False,
    seed: int = 0,
) -> StateCovariance:
    """The covariance between states or derived quantities, at the same or at different times.

    For the Kalman engines and Laplace it is computed exactly. For the others it is that of 4,000 paths.

    Parameters
    ----------
    fit : Fit
        A converged fit.
    names : str or list of str, optional
        Elements of the state, or derived quantities. By default they are all the elements.
    times : label, list or slice, optional
        As the fit's tables label them. By default they are all the times.
    known_parameters : bool, default False
        Whether to take the estimates as the true values, as statsmodels does. Otherwise their uncertainty is
        included, and the diagonal holds the squares of the fit's standard errors.
    seed : int, default 0
        For the paths, if any are drawn.

    Returns
    -------
    StateCovariance
        The `covariance` and the `correlation` of each name at each time with every other.

    Examples
    --------
    >>> import ssfilter as sf
    >>> fit = sf.fit(sf.catalog.LocalLevel("volume"), sf.catalog.nile())
    >>> sf.state_covariance(fit, "level", [1950, 1951]).correlation.round(2).to_numpy()
    array([[1.  , 0.73],
           [0.73, 1.  ]])
    """
    fitted = FittedModel.of(fit, "the states' covariance")
    problem, trace = fitted.problem, fitted.trace
    chosen = list(
        dict.fromkeys(trace.state_names if names is None else [names] if isinstance(names, str) else names)
    )
    known = dict.fromkeys([*trace.state_names, *trace.derived])
    for name in chosen or [""]:
        if name not in known:
            raise InputError(
                f"The model has no state or derived quantity {name!r}. {choices(str(name), known)}"
            )
    steps = _steps(problem.time, times)
    size = len(chosen) * steps.size
    if size * max(size, problem.steps * problem.size) > NUMBERS // 4:
        raise InputError(
            f"{len(chosen)} name(s) at {steps.size:,} times are too many. Choose fewer, or use draw_paths."
        )
    cov = _as_normal(fitted, chosen, steps, known_parameters)
    if cov is None:
        paths = draw_paths(fit, _DRAWS, known_parameters=known_parameters, seed=seed)
        tables = paths.derived | paths.states
        cov = np.atleast_2d(np.cov(np.vstack([tables[name].to_numpy()[steps] for name in chosen])))
        note = (
            f"It is from {_DRAWS:,} drawn paths, so a correlation has a Monte Carlo error of about "
            f"{_DRAWS**-0.5:.2f} or more."
        )
        warnings = [CodedWarning(Code.MONTE_CARLO_ERROR, note), *paths.warnings]
    else:
        warnings = approximation_warnings(fitted, fitted.engine)
        warnings += [] if known_parameters else taken_as_known_warnings(fit.parameters, "covariances")
    if np.isnan(cov).any():
        note = "Some covariances are NaN, since a quantity is undefined or the data do not identify it."
        warnings.append(CodedWarning(Code.UNDEFINED_VALUES, note))
    labels = pd.concat({name: pd.Series(0, problem.time[steps]) for name in chosen}, names=["name"]).index
    with np.errstate(all="ignore"):  # a state may be known exactly
        sd = np.sqrt(cov.diagonal().clip(0))
        correlation = (cov / np.outer(sd, sd)).clip(-1, 1)
    return StateCovariance(
        covariance=pd.DataFrame(cov, labels, labels),
        correlation=pd.DataFrame(np.where(np.outer(sd, sd) > 0, correlation, np.nan), labels, labels),
        warnings=warnings,
    )
