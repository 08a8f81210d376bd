"""A fit of the stock model, with the stock behind it: what each tool of an assessment starts from."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from ssfilter.compiler.tracer import trace
from ssfilter.errors import InputError
from ssfilter.fisheries.biology import biology
from ssfilter.fisheries.columns import columns, owned
from ssfilter.fisheries.config.settings import COMPONENT
from ssfilter.fisheries.data.catch_fleets import FLEET_TABLES
from ssfilter.fisheries.data.stock import fleet_tables
from ssfilter.fisheries.estimates import estimated_block, f_by_fleet
from ssfilter.fisheries.model import StockModel
from ssfilter.fisheries.parts.base import Observation
from ssfilter.fisheries.years import CATCHES, LISTED_TO_THE_END
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.inference.setup import prepare
from ssfilter.results.coded_warnings import CodedWarning


class ModelledStock:
    """A stock with its model's settings and years. A tool's options are checked against it, before a fit."""

    def __init__(self, model: StockModel, data: pd.DataFrame, years: pd.Index) -> None:
        self.model, self.stock, self.settings = model, model.stock, model._settings
        self.parts = model._parts
        self.years = years
        #: The model's frame, with a row for each of the `years`.
        self.data = (data.set_index("year") if "year" in data else data).reindex(self.years)
        self.warnings: list[CodedWarning] = []

    def warn(self, *warnings: CodedWarning) -> None:
        """Add those that are new."""
        self.warnings += [warning for warning in dict.fromkeys(warnings) if warning not in self.warnings]

    @staticmethod
    def of(model: StockModel) -> "ModelledStock":
        """With the model's own frame."""
        return ModelledStock(model, model.data, model.data.index)

    def _observed_years(self, parts: list[Observation], data: pd.DataFrame) -> pd.Index:
        return data.index[data[[name for part in parts for name in part.series]].notna().any(axis=1)]

    @cached_property
    def catch_years(self) -> pd.Index:
        """The years with catch data."""
        return self._observed_years(
            [self.parts.fleets[x.name] for x in self.settings.fleets_of(*CATCHES)], self.data
        )

    @property
    def separate_fleets(self) -> list[str]:
        """The names of the fleets that fish, for results by fleet. Empty if there is only one."""
        fleets = self.settings.fishing_fleets
        return [fleet.name for fleet in fleets] if len(fleets) > 1 else []

    def needed_ages(self, kind: str, owner: str | None = None) -> np.ndarray:
        """By age, whether a table is needed. Those of the catch are needed only where fish are caught."""
        if kind not in FLEET_TABLES:
            return np.full(self.settings.ages.size, True)
        return self.settings.fished_by_owner()[owner] if owner else self.settings.fished


class FittedStock(ModelledStock):
    """A converged fit of the stock model. `purpose`, such as "a forecast", goes into the errors.

    `warnings` begins with the fit's own, and gains those about any years that are chosen, and any biology
    that is looked up.
    """

    def __init__(self, fit: Fit, purpose: str) -> None:
        self.fit = fit
        self.fitted = FittedModel.of(fit, purpose)
        if not isinstance(self.fitted.model, StockModel):
            raise InputError(f"For {purpose}, fit a StockModel. This fit is of {fit.model}.")
        super().__init__(self.fitted.model, self.fitted.data, self.fitted.problem.time)
        self.warn(*fit.warnings)

    def _listed_last_year(self, part: Observation) -> int | None:
        """For a survey, the last fitted year that its table lists."""
        if any(fleet.name == part.name for fleet in self.settings.fleets_of(*LISTED_TO_THE_END)):
            return min(fleet_tables(self.stock)[part.name].index[-1], self.years[-1])
        return None

    def last_year(self, part: Observation) -> int | None:
        """A fleet's own last year. None if it has no observations."""
        observed = self._observed_years([part], self.data)
        return (self._listed_last_year(part) or observed[-1]) if observed.size else None

    @cached_property
    def f_by_fleet(self) -> dict[str, np.ndarray]:
        """The estimated F of each fleet that fishes, by year and age."""
        return f_by_fleet(self.model, self.fit)

    def data_with(self, **tables: np.ndarray) -> pd.DataFrame:
        """The fitted frame with more columns by age. Each table is by year and age, or only by age."""
        shape = len(self.years), self.settings.ages.size
        added = [
            pd.DataFrame(np.broadcast_to(table, shape), self.years, columns(kind, self.settings.ages))
            for kind, table in tables.items()
        ]
        replaced = [name for frame in added for name in frame.columns]
        return pd.concat([self.data.drop(columns=replaced, errors="ignore"), *added], axis=1)

    def refit(self, data: pd.DataFrame, peeled_years: int = 0) -> Fit:
        """Fit the same model to a changed copy of `data`, in which each fleet may have lost its last years.

        The years that no fleet has are dropped from both ends, and a parameter without data is fixed.
        """
        observed = self._observed_years(self.parts.of_fish, data)
        with_data = [part for part in self.parts.of_fish if self._observed_years([part], data).size]
        listed = [year - peeled_years for part in with_data if (year := self._listed_last_year(part))]
        data = data.loc[observed[0] : max([observed[-1], *listed])]
        for part in self.parts.all:
            data = data.assign(**part.shortened(data, self.years[-1] - data.index[-1]))
        components = [self.parts.fleets[fleet.name] for fleet in self.settings.fleets_of(COMPONENT)]
        if len(components) > 1 and not self._observed_years([*components], data).size:
            return self._fit_without_components(data)
        return self.fitted.refit(data, fix_uninformed=True).result()

    def _fit_without_components(self, data: pd.DataFrame) -> Fit:
        """Their shares are diffuse, so without their data the state must lose them."""
        model, fitted = self.model._without_components(), self.fitted
        traced, table = trace(model), self.fit.parameters
        fix = table.loc[table["fixed"] & table.index.isin(traced.parameters.names), "estimate"]
        setup = prepare(model, data, self.fit, fix, to_estimate=True, traced=traced)
        return FittedModel.estimate(replace(setup, warnings=()), fitted.engine, fitted.options).result()

    def biology(self, kind: str, years: pd.Index, owner: str | None = None) -> np.ndarray:
        """A table such as "maturity" by year and age, or its estimates if it is a process."""
        if field := self.parts.fields.get(owned(kind, owner)):
            return field.natural(estimated_block(self.model, self.fit, field.name))[
                self.years.get_indexer(years)
            ]
        warnings: list[CodedWarning] = []
        needed_ages = self.needed_ages(kind, owner)
        table = biology(self.stock, kind, years, self.settings.ages, warnings, needed_ages, owner)
        self.warn(*warnings)
        return table
