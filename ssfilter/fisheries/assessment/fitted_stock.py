"""A fit of the stock model, with the stock behind it: what each tool of an assessment starts from."""

import numpy as np
import pandas as pd

from ssfilter.errors import InputError, check_count
from ssfilter.fisheries.biology import biology
from ssfilter.fisheries.frame import columns, observed_columns
from ssfilter.fisheries.model import StockModel
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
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
        self.years = self.fitted.problem.time
        #: The fitted frame, with a row for each of the `years`.
        self.data = (data.set_index("year") if "year" in data else data).reindex(self.years)
        self.warnings = list(fit.warnings)

    def observed_years(self, fleet: int) -> pd.Index:
        """The years in which a fleet has any observation."""
        return self.years[self.data[observed_columns(self.settings, fleet)].notna().any(axis=1)]

    @property
    def catch_years(self) -> pd.Index:
        """The years with catch data. The catch is fleet 0."""
        return self.observed_years(0)

    def data_with(self, **tables: np.ndarray) -> pd.DataFrame:
        """The fitted frame with more columns by age. Each table is by year and age, or only by age."""
        shape = len(self.years), self.settings.ages.size
        added = [
            pd.DataFrame(np.broadcast_to(table, shape), self.years, columns(kind, self.settings.ages))
            for kind, table in tables.items()
        ]
        replaced = [name for frame in added for name in frame.columns]
        return pd.concat([self.data.drop(columns=replaced, errors="ignore"), *added], axis=1)

    def refit(self, data: pd.DataFrame) -> Fit:
        """Fit the same model to a changed copy of `data`.

        Years without observations are dropped from both ends, and a parameter without data is fixed.
        """
        observed = data.index[data[self.fitted.trace.observed].notna().any(axis=1)]
        return self.fitted.refit(data.loc[observed[0] : observed[-1]], fix_uninformed=True).result()

    def biology(self, kind: str, years: pd.Index) -> np.ndarray:
        """One of the stock's tables, such as "maturity", by year and age."""
        warnings: list[CodedWarning] = []
        needed_ages = self.settings.fished if kind.startswith(("catch", "landed")) else None
        table = biology(self.stock, kind, years, self.settings.ages, warnings, needed_ages)
        self.warnings += [warning for warning in warnings if warning not in self.warnings]
        return table

    def _recent_mean(self, kind: str, count: int) -> np.ndarray:
        """By age, over the last `count` fitted years that the table itself has."""
        table = getattr(self.stock, kind)
        known = self.years if table is None else table.dropna(how="all").index.intersection(self.years)
        years = known if known.size else self.years
        if not kind.endswith("weight"):
            return self.biology(kind, years[-count:]).mean(axis=0)
        # A weight of zero means that no fish was weighed, so each age has its own last years.
        weighed = [weights[weights > 0][-count:] for weights in self.biology(kind, years).T]
        return np.array([weights.mean() if weights.size else 0.0 for weights in weighed])

    def average_biology(self, count: int) -> dict[str, np.ndarray]:
        """Each table's mean by age over its last `count` years. "landed_weight" is per fish caught."""
        check_count("average_years", count, 1, 2000)
        means = {kind: self._recent_mean(kind, count) for kind in _AVERAGED}
        means["landed_weight"] = means["catch_weight"]
        if self.stock.landed_share is not None:
            kind = "catch_weight" if self.stock.landed_weight is None else "landed_weight"
            try:
                weight = self._recent_mean(kind, count)
                means["landed_weight"] = self._recent_mean("landed_share", count) * weight
            except InputError as error:
                text = f"{error} All of the catch is taken as landed."
                self.warnings.append(CodedWarning(Code.DATA_MISSING, text))
        return means
