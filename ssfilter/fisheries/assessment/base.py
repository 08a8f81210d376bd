"""What the tools that follow a stock's fit share: the fit as they see it, and the form of their results."""

import numbers
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.biology import biology
from ssfilter.fisheries.frame import observed_columns
from ssfilter.fisheries.model import StockModel
from ssfilter.inference import text
from ssfilter.inference.fitting import fitted
from ssfilter.inference.results import FORMAT, Fit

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


def check_count(name: str, value: Any, least: int, most: int) -> None:
    if isinstance(value, bool) or not (isinstance(value, numbers.Integral) and least <= int(value) <= most):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, and is {value!r}.")


def table_text(frame: pd.DataFrame, digits: int = 4) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        return (
            text.number(value, digits) if isinstance(value, float) else "-" if value is None else str(value)
        )

    flat = frame.reset_index(allow_duplicates=True)
    return text.table([list(flat.columns), *([*map(cell, row)] for row in flat.itertuples(index=False))])


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return dict(value.reset_index().items())
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return value.to_dict() if isinstance(value, pd.Series | Fit) else value


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    warnings: list[str]

    def _blocks(self) -> Iterator[str]:
        raise NotImplementedError

    def summary(self) -> str:
        return text.report(*self._blocks(), text.warning_lines(self.warnings))

    def __repr__(self) -> str:
        return self.summary()

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with --json. A table is a list for each of its columns."""
        own = {field.name: _plain(getattr(self, field.name)) for field in fields(self)}
        return text.strict({"format": FORMAT} | own)
