"""A fit of the stock model, with the stock behind it: what each tool of an assessment starts from."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ssfilter.compiler.tracer import trace
from ssfilter.errors import InputError, check_count
from ssfilter.fisheries.biology import biology
from ssfilter.fisheries.columns import columns, owned
from ssfilter.fisheries.config.settings import COMPONENT
from ssfilter.fisheries.data.stock import fleet_tables, table_of
from ssfilter.fisheries.estimates import estimated_block
from ssfilter.fisheries.model import StockModel
from ssfilter.fisheries.parts.base import Observation
from ssfilter.fisheries.years import CATCHES, LISTED_TO_THE_END
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.inference.setup import prepare
from ssfilter.results.coded_warnings import Code, CodedWarning

_AVERAGED = (
    "natural_mortality",
    "maturity",
    "stock_weight",
    "catch_weight",
    "f_before_spawning",
    "m_before_spawning",
)


class FittedStock:
    """A converged fit of the stock model. `purpose`, such as "a forecast", goes into the errors.

    `warnings` begins with the fit's own, and gains those about any biology that is looked up.
    """

    def __init__(self, fit: Fit, purpose: str) -> None:
        self.fit = fit
        self.fitted = FittedModel.of(fit, purpose)
        model, data = self.fitted.model, self.fitted.data
        if not isinstance(model, StockModel):
            raise InputError(f"For {purpose}, fit a StockModel. This fit is of {fit.model}.")
        self.model, self.stock, self.settings = model, model.stock, model._settings
        self.parts = model._parts
        self.years = self.fitted.problem.time
        #: The fitted frame, with a row for each of the `years`.
        self.data = (data.set_index("year") if "year" in data else data).reindex(self.years)
        self.warnings = list(fit.warnings)

    def _observed_years(self, parts: list[Observation], data: pd.DataFrame) -> pd.Index:
        return data.index[data[[name for part in parts for name in part.series]].notna().any(axis=1)]

    def _listed_last_year(self, part: Observation) -> int | None:
        """For a survey, the last fitted year that its table lists."""
        if any(fleet.name == part.name for fleet in self.settings.fleets_of(*LISTED_TO_THE_END)):
            return min(fleet_tables(self.stock)[part.name].index[-1], self.years[-1])
        return None

    def last_year(self, part: Observation) -> int | None:
        """A fleet's own last year. None if it has no observations."""
        observed = self._observed_years([part], self.data)
        return (self._listed_last_year(part) or observed[-1]) if observed.size else None

    @property
    def catch_years(self) -> pd.Index:
        """The years with catch data."""
        return self._observed_years(
            [self.parts.fleets[x.name] for x in self.settings.fleets_of(*CATCHES)], self.data
        )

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
        fished = self.settings.fished_by_owner()[owner] if owner else self.settings.fished
        needed_ages = fished if kind.startswith(("catch", "landed")) else None
        table = biology(self.stock, kind, years, self.settings.ages, warnings, needed_ages, owner)
        self.warnings += [warning for warning in warnings if warning not in self.warnings]
        return table

    def _recent_mean(self, kind: str, count: int, owner: str | None = None) -> np.ndarray:
        """By age, over the last `count` fitted years that the table itself has."""
        table = table_of(self.stock, kind, owner)
        known = self.years if table is None else table.dropna(how="all").index.intersection(self.years)
        years = known if known.size else self.years
        if not kind.endswith("weight"):
            return self.biology(kind, years[-count:], owner).mean(axis=0)
        # A weight of zero means that no fish was weighed, so each age has its own last years.
        weighed = [weights[weights > 0][-count:] for weights in self.biology(kind, years, owner).T]
        return np.array([weights.mean() if weights.size else 0.0 for weights in weighed])

    def _recent_landed_weight(self, count: int, owner: str | None) -> np.ndarray:
        if table_of(self.stock, "landed_share", owner) is not None:
            kind = "catch_weight" if table_of(self.stock, "landed_weight", owner) is None else "landed_weight"
            try:
                weight = self._recent_mean(kind, count, owner)
                if kind == "landed_weight" and self.settings.process_of("catch_weight", owner):
                    weight = weight * self._smoothing_of_catch_weight(count, owner)
                return self._recent_mean("landed_share", count, owner) * weight
            except InputError as error:
                text = f"{error} All of the catch is taken as landed."
                self.warnings.append(CodedWarning(Code.DATA_MISSING, text))
        return self._recent_mean("catch_weight", count, owner)

    def _smoothing_of_catch_weight(self, count: int, owner: str | None) -> np.ndarray:
        """The estimated catch weights over the table's. Landed weights follow, or they might exceed them."""
        table = table_of(self.stock, "catch_weight", owner)
        assert table is not None
        given = table.where(table > 0).reindex(index=self.years, columns=self.settings.ages)
        means = np.array([weights.dropna().tail(count).mean() for _, weights in given.items()])
        return np.nan_to_num(self._recent_mean("catch_weight", count, owner) / means, nan=1.0)

    def average_biology(self, count: int) -> dict[str, np.ndarray]:
        """Each table's mean by age over its last `count` years. "landed_weight" is per fish caught."""
        check_count("average_years", count, 1, 2000)
        means = {kind: self._recent_mean(kind, count) for kind in _AVERAGED}
        return means | {"landed_weight": self._recent_landed_weight(count, None)}

    def average_fleet_weights(self, count: int) -> dict[str, np.ndarray]:
        """Likewise the weights caught and landed by each of several catch fleets, by table."""
        means = {}
        for owner in filter(None, self.settings.fished_by_owner()):
            means[owned("catch_weight", owner)] = self._recent_mean("catch_weight", count, owner)
            means[owned("landed_weight", owner)] = self._recent_landed_weight(count, owner)
        return means
