"""Ready-made simulation studies."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.compiler.trace import Trace, trace
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.registry import engine_entry
from ssfilter.errors import InputError
from ssfilter.fisheries.classical.opinions import METHODS
from ssfilter.fisheries.cohorts import CohortMortality
from ssfilter.fisheries.model import StockModel
from ssfilter.fisheries.scenario import PRESETS
from ssfilter.fisheries.simulator import simulate_stock
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.inference.setup import prepare
from ssfilter.studies.methods import by_name
from ssfilter.studies.simulation_study import study
from ssfilter.studies.summaries import Study

_YEARS, _COHORTS, _SURVEYS = 20, 4, 4
_NUMBERS, _CATCHABILITY, _MORTALITY, _OBSERVATION_SD, _LOWEST_SD = 200.0, 0.5, 0.15, 0.2, 0.001


@functools.cache
def _cohort_model() -> tuple[CohortMortality, Trace]:
    rows = pd.MultiIndex.from_product([range(_YEARS + 1), range(1, _COHORTS + 1)], names=["year", "cohort"])
    columns = {"catch": 0.0} | {f"survey_{k + 1}": 1.0 for k in range(_SURVEYS)}
    model = CohortMortality(pd.DataFrame(columns, rows), lowest_sd=_LOWEST_SD)
    return model, trace(model)


def cohort_indices(seed: int, mortality_sd: float, fraction: float) -> tuple[np.ndarray, dict[str, float]]:
    """Log indices by year, survey and cohort. The cohorts enter a year before the first survey."""
    if not (0 <= mortality_sd <= 5 and 0.1 <= fraction <= 1):
        raise InputError("mortality_sd must be from 0 to 5, and fraction from 0.1 to 1.")
    rng, shape = np.random.default_rng(seed), (_YEARS, _SURVEYS, _COHORTS)
    lost = np.cumsum(_MORTALITY + mortality_sd * rng.standard_normal(_YEARS))
    logs = (
        np.log(_CATCHABILITY * _NUMBERS) - lost[:, None, None] + _OBSERVATION_SD * rng.standard_normal(shape)
    )
    logs.flat[rng.permutation(logs.size)[round(fraction * logs.size) :]] = np.nan
    return np.concatenate([np.full((1, *shape[1:]), np.nan), logs]), {"mortality_sd": mortality_sd}


def fit_cohort_indices(logs: np.ndarray, engine: str = "laplace") -> Fit:
    """Without catches the scale is arbitrary, so one catchability is fixed."""
    model, traced = _cohort_model()
    values = np.hstack([logs.reshape(len(logs), -1), np.zeros((len(logs), _COHORTS))])
    data, fix = (
        pd.DataFrame(values, model.data.index, model.data.columns),
        {"catchability[survey_1]": 1.0},
    )
    setup = prepare(model, data, None, fix, to_estimate=True, traced=traced)
    return FittedModel.estimate(setup, engine, EngineOptions(threads=1)).result()


def mortality_variation(**options: Any) -> Study:
    """How well can yearly variation in mortality be estimated? The options are those of `sf.study`."""
    settings = {"mortality_sd": [0.05, 0.1, 0.2], "fraction": [0.5, 0.75, 1.0]} | options.pop("settings", {})
    for name in settings.keys() - {"mortality_sd", "fraction"}:
        raise InputError(f"The study has no setting {name!r}. Available: mortality_sd, fraction.")
    methods = {
        name: x if callable(x) else engine_entry(x) and functools.partial(fit_cohort_indices, engine=x)
        for name, x in by_name(options.pop("methods", "laplace")).items()
    }
    usual: dict[str, Any] = {"methods": methods, "replicates": 1000, "name": "mortality-variation"}
    return study(cohort_indices, settings, **usual | options)


def _simulated_stock(seed: int, **options: Any) -> tuple[StockModel, dict[str, float]]:
    stock = simulate_stock(seed=seed, **options)
    assert stock.truth is not None
    return StockModel(stock), {name: stock.truth[name].iloc[-1] for name in ("ssb", "fbar", "recruits")}


def _of_stock(method: Any, model: StockModel) -> Any:
    return (METHODS[method] if isinstance(method, str) else method)(model.stock)


def stock_study(
    settings: Mapping[str, Any] | None = None, *, methods: Any = "laplace", **options: Any
) -> Study:
    """A study of the last year's ssb, fbar and recruits, whose settings are options of `simulate_stock`.

    A method is an engine, a classical method's name, or a function of the stock. The rest is as for
    `sf.study`.
    """
    named = {
        name: functools.partial(_of_stock, x) if callable(x) or x in METHODS else x
        for name, x in by_name(methods).items()
    }
    options.setdefault("name", "stock")
    return study(_simulated_stock, settings, methods=named, **options)


def separable_selection(**options: Any) -> Study:
    """What changing selection does to the separable model, and how much a random walk in it repairs."""
    settings = {"preset": list(PRESETS)} | options.pop("settings", {})
    methods = ["separable", "separable-walk", "adapt", "xsa", "laplace"]
    usual: dict[str, Any] = {"methods": methods, "replicates": 100, "name": "separable-selection"}
    return stock_study(settings=settings, **usual | options)


def stock_engines(**options: Any) -> Study:
    """The engines on each preset, with all of the catch reported and with a rising share of it not."""
    settings = {"preset": list(PRESETS), "unreported": [0, [0, 0, 0, 0.4]]} | options.pop("settings", {})
    usual: dict[str, Any] = {
        "methods": ["ekf", "iekf", "laplace", "guided"],
        "engine_settings": {"particles": 500, "replicates": 8},
        "replicates": 100,
        "name": "stock-engines",
    }
    return stock_study(settings, **usual | options)
