"""A stock model's quantities at a fit's estimates, as plain numbers without errors."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.fisheries.columns import effort_column
from ssfilter.fisheries.config.settings import EFFORT
from ssfilter.fisheries.model import StockModel
from ssfilter.fisheries.parts.year import NUMBERS, for_older_ages
from ssfilter.inference.fit_result import Fit
from ssfilter.model.base import declared_parameters
from ssfilter.model.parameter_set import ParameterSet


def with_estimates(model: StockModel, fit: Fit) -> Any:
    """A copy of the model whose parameters are the fit's numbers."""
    declared, estimated = declared_parameters(model), copy.copy(model)
    positions, values = ParameterSet.of(declared).positions, fit.estimates.to_numpy()
    for name, parameter in declared.items():
        vars(estimated)[name] = values[positions[name]].reshape(parameter.start.shape)
    return estimated


def estimated_block(model: StockModel, fit: Fit, name: str) -> np.ndarray:
    """One block of the state, by year and element."""
    tables = list(fit.states.values())[model._parts.blocks[name]]
    return np.column_stack([table["estimate"] for table in tables])


def stock_recruit_pairs(derived: Mapping[str, pd.DataFrame], recruit_age: int) -> pd.DataFrame:
    """By year class, the estimated SSB that spawned it and its recruits. `derived` is as in a fit."""
    recruits = derived["recruits"]["estimate"]
    by_year_class = recruits.set_axis(recruits.index - recruit_age)
    pairs = pd.DataFrame({"ssb": derived["ssb"]["estimate"], "recruits": by_year_class})
    return pairs.dropna().rename_axis("year_class")


def f_by_fleet(model: StockModel, fit: Fit) -> dict[str, np.ndarray]:
    """The F of each fleet that fishes, by year and age."""
    parts, years = model._parts, fit.derived["recruits"].index
    by_year = list(map(parts.fishing.by_fleet, estimated_block(model, fit, parts.fishing.name)))
    f = {name: np.array([one[name] for one in by_year]) for name in by_year[0]}
    for fleet in model._settings.fleets_of(EFFORT):
        catchability = parts.shared.catchabilities.values(with_estimates(model, fit), fleet, 0.0)
        effort = model.data[effort_column(fleet)].reindex(years, method="nearest")
        f[fleet.name] = np.outer(effort, for_older_ages(catchability, fleet))
    return f


def at_age(model: StockModel, fit: Fit) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The numbers, and the F of all fleets, by year and age."""
    recruits = fit.derived["recruits"]["estimate"]
    years, ages = recruits.index, pd.Index(model._settings.ages, name="age")
    numbers = np.column_stack([recruits, np.exp(estimated_block(model, fit, NUMBERS)[:, 1:])])
    return pd.DataFrame(numbers, years, ages), pd.DataFrame(sum(f_by_fleet(model, fit).values()), years, ages)
