"""A simulation study of how well `CohortMortality` estimates the yearly variation in mortality."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.compiler.trace import Trace
from ssfilter.compiler.tracer import trace
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.registry import engine_entry
from ssfilter.errors import InputError
from ssfilter.fisheries.mortality.cohorts import CohortMortality
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.inference.setup import prepare
from ssfilter.studies.methods import by_name
from ssfilter.studies.simulation_study import study
from ssfilter.studies.summaries import Study

# The design, and the truth apart from the settings. There are no catches.
_YEARS = 20
_COHORTS = 4
_SURVEYS = 4
_INITIAL_NUMBERS = 200.0
_CATCHABILITY = 0.5
_MORTALITY = 0.15
_OBSERVATION_SD = 0.2
# The lower limit of the estimates of mortality_sd.
_LOWEST_SD = 0.001


@functools.cache
def _cohort_model() -> tuple[CohortMortality, Trace]:
    """Every replicate has the same model, so each process traces it once."""
    rows = pd.MultiIndex.from_product([range(_YEARS + 1), range(1, _COHORTS + 1)], names=["year", "cohort"])
    columns = {"catch": 0.0} | {f"survey_{k + 1}": 1.0 for k in range(_SURVEYS)}
    model = CohortMortality(pd.DataFrame(columns, rows), lowest_sd=_LOWEST_SD)
    return model, trace(model)


# Checkpoints hash the names and the defaults of this function and the next.
def cohort_indices(seed: int, mortality_sd: float, fraction: float) -> tuple[np.ndarray, dict[str, float]]:
    """Simulated log indices by year, survey and cohort, of which only a random `fraction` is observed.

    The cohorts enter a year before the first survey, so the first year is all NaN. Also returns the truth.
    """
    if not (0 <= mortality_sd <= 5 and 0.1 <= fraction <= 1):
        raise InputError("mortality_sd must be from 0 to 5, and fraction from 0.1 to 1.")
    rng = np.random.default_rng(seed)
    cumulative_mortality = np.cumsum(_MORTALITY + mortality_sd * rng.standard_normal(_YEARS))
    errors = _OBSERVATION_SD * rng.standard_normal((_YEARS, _SURVEYS, _COHORTS))
    logs = np.log(_CATCHABILITY * _INITIAL_NUMBERS) - cumulative_mortality[:, None, None] + errors
    unobserved = rng.permutation(logs.size)[round(fraction * logs.size) :]
    logs.flat[unobserved] = np.nan
    first_year = np.full((1, _SURVEYS, _COHORTS), np.nan)
    return np.concatenate([first_year, logs]), {"mortality_sd": mortality_sd}


def fit_cohort_indices(logs: np.ndarray, engine: str = "laplace") -> Fit:
    """Fit what `cohort_indices` drew. With no catch the scale is arbitrary, so a catchability is fixed."""
    model, traced = _cohort_model()
    indices, catches = logs.reshape(len(logs), -1), np.zeros((len(logs), _COHORTS))
    data = pd.DataFrame(np.hstack([indices, catches]), model.data.index, model.data.columns)
    setup = prepare(model, data, None, {"catchability[survey_1]": 1.0}, to_estimate=True, traced=traced)
    return FittedModel.estimate(setup, engine, EngineOptions(threads=1)).result()


def mortality_variation(**options: Any) -> Study:
    """A study of how well the yearly variation in natural mortality can be estimated.

    Four surveys see four cohorts for 20 years, and `CohortMortality` is fitted to their indices.

    Parameters
    ----------
    **options
        As for `sf.study`, with 1000 `replicates` by default. The `settings` are the true `mortality_sd`, by
        default 0.05, 0.1 and 0.2; and the `fraction` of the indices that is observed, by default 0.5, 0.75
        and 1. Each of the `methods` is an engine, or a function of log indices by year, survey and cohort.

    Returns
    -------
    Study
        Of the estimates of `mortality_sd`.
    """
    settings = {"mortality_sd": [0.05, 0.1, 0.2], "fraction": [0.5, 0.75, 1.0]} | options.pop("settings", {})
    for name in settings:
        if name not in ("mortality_sd", "fraction"):
            raise InputError(f"The study has no setting {name!r}. Available: mortality_sd, fraction.")
    methods = by_name(options.pop("methods", "laplace"))
    for name, method in methods.items():
        if not callable(method):
            engine_entry(method)  # refuses an unknown name
            methods[name] = functools.partial(fit_cohort_indices, engine=method)
    defaults: dict[str, Any] = {"methods": methods, "replicates": 1000, "name": "mortality-variation"}
    return study(cohort_indices, settings, **(defaults | options))
