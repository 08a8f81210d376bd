"""What every classical method returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.classical.catch_at_age import CatchAtAge
from ssfilter.results import text
from ssfilter.results.base import Result
from ssfilter.results.json_values import to_json
from ssfilter.results.text import table_text

#: A summary shows only this many last years of a table.
YEARS_SHOWN = 10


class Refits(NamedTuple):
    """The ways to run a classical method again, with the same options."""

    #: Without this many last years of each fleet.
    peeled: Callable[[int], "ClassicalFit"]
    #: On data with resampled residuals.
    resampled: Callable[[np.random.Generator], "ClassicalFit"]

    @classmethod
    def of(cls, fit: "ClassicalFit", purpose: str) -> "Refits":
        """Those of a converged fit. `purpose`, such as "a bootstrap", goes into the errors."""
        if not fit.converged:
            raise InputError(f"A fit that did not converge cannot give {purpose}.")
        if fit._peeled is None or fit._resampled is None:
            raise InputError(f"For {purpose}, give what xsa, adapt or separable returned.")
        return cls(fit._peeled, fit._resampled)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ClassicalFit(Result):
    """The result of `cohort_analysis`, `xsa`, `adapt` or `separable`. Each adds tables of its own.

    Attributes
    ----------
    method : str
        The method's name.
    converged : bool
        If it is false, the tables are not estimates, and the first warning says why.
    numbers : DataFrame
        The numbers at the start of each year, by year and age.
    fishing_mortality : DataFrame
        F, by year and age.
    derived : dict of str to DataFrame
        For "ssb", "fbar" and "recruits", the `estimate`, `se`, `low` and `high` by year, as a stock model's
        fit has them. The last three are NaN for a method that gives no errors.
    warnings : list of str
        About the fit and the data.
    """

    method: str
    converged: bool
    numbers: pd.DataFrame
    fishing_mortality: pd.DataFrame
    derived: dict[str, pd.DataFrame]
    #: See `Refits`. A cohort analysis has neither, and nor does a loaded or copied fit.
    _peeled: Callable[[int], "ClassicalFit"] | None = field(default=None)
    _resampled: Callable[[np.random.Generator], "ClassicalFit"] | None = field(default=None)

    def _details(self) -> Iterator[str]:
        """The method's own paragraphs and tables, for the summary."""
        yield from ()

    def _failed(self) -> bool:
        return not self.converged

    def _extras(self) -> dict[str, Result]:
        """The retrospective and the bootstrap, if a command ran them after the fit."""
        return {
            name: self._evidence[name] for name in ("retrospective", "bootstrap") if name in self._evidence
        }

    def summary(self) -> str:
        return text.report(super().summary(), *(extra.summary() for extra in self._extras().values()))

    def _blocks(self) -> Iterator[str]:
        state = "Converged" if self.converged else "DID NOT CONVERGE: these are not estimates"
        years, ages = self.numbers.index, self.numbers.columns
        yield f"{self.method}, {years[0]}-{years[-1]}, ages {ages[0]}-{ages[-1]}\n{state}"
        yield from self._details()
        parts = (
            table[["estimate", "low", "high"]].dropna(axis=1, how="all").rename(columns={"estimate": name})
            for name, table in self.derived.items()
        )
        yield table_text(pd.concat(parts, axis=1).tail(YEARS_SHOWN), 3)

    def to_dict(self) -> dict[str, Any]:
        matrices = {
            name: {"years": table.index, "ages": table.columns, "values": table.to_numpy()}
            for name, table in (("numbers", self.numbers), ("fishing_mortality", self.fishing_mortality))
        }
        extras = {name: extra.to_dict() for name, extra in self._extras().items()}
        return super().to_dict() | extras | to_json(matrices | {"derived": series_json(self.derived)})

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_peeled": None, "_resampled": None}


def series_json(tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
    """Tables by year, each as a dict of its columns."""
    return {name: {"time": table.index, **dict(table.items())} for name, table in tables.items()}


def with_interval(estimate: Any, log_se: Any, labels: pd.Index) -> pd.DataFrame:
    """Positive estimates, with intervals of two standard errors each way on the log scale."""
    columns = {
        "estimate": estimate,
        "se": estimate * log_se,
        "low": estimate * np.exp(-2 * log_se),
        "high": estimate * np.exp(2 * log_se),
    }
    return pd.DataFrame(columns, labels)


def population_tables(
    data: CatchAtAge, numbers: np.ndarray, f: np.ndarray, log_ses: Any = (np.nan, np.nan, np.nan)
) -> dict[str, Any]:
    """The tables that every `ClassicalFit` has. `log_ses` are the errors of log ssb, fbar and recruits."""
    derived = {
        name: with_interval(estimate, log_se, data.years)
        for (name, estimate), log_se in zip(data.derived(numbers, f).items(), log_ses, strict=True)
    }
    return {
        "numbers": data.table(numbers[: len(data.years)]),
        "fishing_mortality": data.table(f[: len(data.years)]),
        "derived": derived,
    }
