"""What `fit` and `loglik` return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ssfilter.results import text
from ssfilter.results.base import Reportable
from ssfilter.results.encoding import saved_as
from ssfilter.results.json_values import FORMAT, index_labels, to_json
from ssfilter.results.text import place_in

if TYPE_CHECKING:
    from ssfilter.inference.fitting import Fitted


def _seconds(seconds: dict[str, float]) -> str:
    return f"{seconds['run']:.2f} s, after {seconds['compile']:.2f} s to compile or load"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Likelihood:
    """A log-likelihood at given parameter values. `loglik_se` is a sampler's Monte Carlo error."""

    model: str
    engine: str
    loglik: float
    loglik_se: float | None
    parameters: pd.Series
    warnings: list[str]
    seconds: dict[str, float]

    def __float__(self) -> float:
        return self.loglik

    def summary(self) -> str:
        value = text.loglik_text(self.loglik, self.loglik_se, decimals=6 if self.loglik_se is None else 3)
        head = f"{text.printable(self.model)}, by {self.engine}\nLog-likelihood {value}"
        rows = [("parameter", "value"), *((name, f"{x:.8g}") for name, x in self.parameters.items())]
        return text.report(head, text.table(rows), text.warning_lines(self.warnings), _seconds(self.seconds))

    def __repr__(self) -> str:
        return self.summary()

    def to_dict(self) -> dict[str, Any]:
        """What `ssfilter loglik --json` prints."""
        return to_json({"format": FORMAT} | vars(self) | {"parameters": self.parameters.to_dict()})


@saved_as("Fit")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Reportable):
    """A maximum-likelihood fit. One that did not converge has no standard errors or intervals.

    `parameters` has a row for each parameter. `states` and `derived` hold a table for each name, with a
    row for each step. All have the columns estimate, se, low and high.
    """

    model: str
    engine: str
    loglik: float
    loglik_se: float | None
    converged: bool
    max_gradient: float
    observations: int
    parameters: pd.DataFrame
    covariance: pd.DataFrame
    states: dict[str, pd.DataFrame]
    derived: dict[str, pd.DataFrame]
    #: For a parameter that varies between populations, a table of each one's own, shrunken, value.
    populations: dict[str, pd.DataFrame]
    warnings: list[str]
    seconds: dict[str, float]
    _fitted: Fitted | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fitted": None}  # it holds machine code

    @property
    def estimates(self) -> pd.Series:
        """The values by name, as `loglik`, `simulate` and `fit(start=...)` take them."""
        return self.parameters["estimate"]

    def _failed(self) -> bool:
        return not self.converged

    def _starting_fit(self) -> Fit:
        return self

    def _parameter_rows(self) -> list[list[str]]:
        columns = ["estimate", "se", "low", "high"] + ["monte_carlo_se"] * (
            "monte_carlo_se" in self.parameters
        )
        if not self.converged:
            return [
                ["parameter", "last value"],
                *([str(k), text.number(x, 5)] for k, x in self.estimates.items()),
            ]
        rows = [["parameter", *columns]]
        for name, row in self.parameters.iterrows():
            cells = [text.number(row[column], 3 if "se" in column else 5) for column in columns]
            rows.append([str(name), cells[0], "fixed" if row["fixed"] else cells[1], *cells[2:]])
        return rows

    def _last_rows(self) -> str:
        tables = self.derived or self.states
        if not (tables and self.converged):
            return ""
        time = next(iter(tables.values())).index
        head = [place_in(time, -1), "estimate", "se", "low", "high"]
        return text.table([head, *([name, *map(text.number, t.iloc[-1])] for name, t in tables.items())])

    def _population_tables(self) -> list[str]:
        return [
            text.table(
                [
                    [f"{name}, by {t.index.name}", *t],
                    *([k, *map(text.number, row)] for k, row in t.iterrows()),
                ]
            )
            for name, t in self.populations.items()
            if self.converged
        ]

    def summary(self) -> str:
        value = text.loglik_text(self.loglik, self.loglik_se, decimals=6 if self.loglik_se is None else 3)
        state = "Converged" if self.converged else "DID NOT CONVERGE: these are not estimates"
        head = (
            f"{text.printable(self.model)}, fitted by {self.engine} to {self.observations} observations\n"
            f"{state} (largest gradient {self.max_gradient:.1e})\nLog-likelihood {value}"
        )
        return text.report(
            head,
            text.table(self._parameter_rows()),
            *self._population_tables(),
            self._last_rows(),
            text.warning_lines(self.warnings),
            _seconds(self.seconds),
        )

    def to_dict(self) -> dict[str, Any]:
        """What `ssfilter fit --json` prints."""

        def series(tables: dict[str, pd.DataFrame], key: str = "time") -> dict[str, Any]:
            return {
                name: {**index_labels(table.index, key), **dict(table.items())}
                for name, table in tables.items()
            }

        fields = {
            name: value for name, value in vars(self).items() if name != "covariance" and name[0] != "_"
        }
        fields |= {
            "parameters": self.parameters.to_dict("index"),
            "populations": series(self.populations, "population"),
        }
        fields |= {"states": series(self.states), "derived": series(self.derived)}
        return to_json({"format": FORMAT} | fields)
