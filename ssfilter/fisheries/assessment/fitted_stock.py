"""A stock's fit, as the tools that follow it see it."""

import numpy as np
import pandas as pd

from ssfilter.errors import InputError, check_count
from ssfilter.fisheries.biology import biology
from ssfilter.fisheries.frame import observed_columns
from ssfilter.fisheries.model import StockModel
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitting import fitted

QUANTITIES = ["ssb", "fbar", "recruits"]


class Assessment:
    """A converged fit of the stock model."""

    def __init__(self, fit: Fit, purpose: str) -> None:
        self.fit, self.origin = fit, fitted(fit, purpose)
        model, data = self.origin.setup.given
        if not isinstance(model, StockModel):
            raise InputError(f"For {purpose}, fit a StockModel. This fit is of {fit.model}.")
        self.model, self.stock, self.settings = model, model.stock, model._settings
        self.years = self.origin.setup.problem.time
        self.data = data.set_index("year") if "year" in data else data
        self.data = self.data.reindex(self.years)
        self.warnings = list(fit.warnings)

    def observed_years(self, fleet: int) -> pd.Index:
        return self.years[self.data[observed_columns(self.settings, fleet)].notna().any(axis=1)]

    def biology(self, kind: str, years: pd.Index) -> np.ndarray:
        notes: list[str] = []
        needed = self.settings.fished if kind.startswith(("catch", "landed")) else None
        matrix = biology(self.stock, kind, years, self.settings.ages, notes, needed)
        self.warnings += [note for note in notes if note not in self.warnings]
        return matrix

    def average_biology(self, count: int) -> dict[str, np.ndarray]:
        """By age, over each table's own last years. `landed_weight` is that of each fish caught."""
        check_count("average_years", count, 1, 2000)

        def mean(kind: str) -> np.ndarray:
            table = getattr(self.stock, kind)
            known = self.years if table is None else table.dropna(how="all").index.intersection(self.years)
            years = known if known.size else self.years
            if not kind.endswith("weight"):
                return self.biology(kind, years[-count:]).mean(axis=0)
            # A weight of zero means that no fish was weighed, so each age has its own last years.
            weighed = [column[column > 0][-count:] for column in self.biology(kind, years).T]
            return np.array([column.mean() if column.size else 0.0 for column in weighed])

        kinds = ["natural_mortality", "maturity", "stock_weight", "catch_weight"]
        found = {kind: mean(kind) for kind in (*kinds, "f_before_spawning", "m_before_spawning")}
        found["landed_weight"] = found["catch_weight"]
        try:
            if self.stock.landed_share is not None:
                weight = mean("landed_weight" if self.stock.landed_weight is not None else "catch_weight")
                found["landed_weight"] = mean("landed_share") * weight
        except InputError as error:
            self.warnings.append(f"{error} All of the catch is taken as landed.")
        return found
