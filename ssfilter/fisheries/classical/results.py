"""What every classical method returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.classical.data import CatchData
from ssfilter.results import text
from ssfilter.results.base import Result
from ssfilter.results.json_values import to_json
from ssfilter.results.text import table_text

_YEARS_SHOWN = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ClassicalFit(Result):
    """`numbers` and `fishing_mortality` are by year and age. `derived` is as a stock model's fit has it."""

    method: str
    converged: bool
    numbers: pd.DataFrame
    fishing_mortality: pd.DataFrame
    derived: dict[str, pd.DataFrame]
    #: The same method without each fleet's last years, and on data with resampled residuals.
    _peeled: Callable[[int], "ClassicalFit"] | None = field(default=None)
    _resampled: Callable[[np.random.Generator], "ClassicalFit"] | None = field(default=None)

    def _details(self) -> Iterator[str]:
        yield from ()

    def _failed(self) -> bool:
        return not self.converged

    def _extras(self) -> dict[str, Result]:
        """What a command ran after the fit."""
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
        yield table_text(pd.concat(parts, axis=1).tail(_YEARS_SHOWN), 3)

    def to_dict(self) -> dict[str, Any]:
        """What the method's command prints with --json."""
        matrices = {
            name: {"years": table.index, "ages": table.columns, "values": table.to_numpy()}
            for name, table in (("numbers", self.numbers), ("fishing_mortality", self.fishing_mortality))
        }
        extras = {name: extra.to_dict() for name, extra in self._extras().items()}
        return super().to_dict() | extras | to_json(matrices | {"derived": series_json(self.derived)})

    def _repeated(self, purpose: str) -> tuple[Callable[[int], Any], Callable[[np.random.Generator], Any]]:
        if not self.converged:
            raise InputError(f"A fit that did not converge cannot give {purpose}.")
        if self._peeled is None or self._resampled is None:
            raise InputError(f"For {purpose}, give what xsa, adapt or separable returned.")
        return self._peeled, self._resampled

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_peeled": None, "_resampled": None}


def series_json(tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
    return {name: {"time": table.index, **dict(table.items())} for name, table in tables.items()}


def with_interval(estimate: Any, log_se: Any, years: pd.Index) -> pd.DataFrame:
    ends = {"low": estimate * np.exp(-2 * log_se), "high": estimate * np.exp(2 * log_se)}
    return pd.DataFrame({"estimate": estimate, "se": estimate * log_se} | ends, years)


def trajectories(data: CatchData, numbers: np.ndarray, f: np.ndarray, log_ses: Any = (np.nan,) * 3) -> Any:
    """The fields that every method has."""
    pairs = zip(data.summaries(numbers, f).items(), log_ses, strict=True)
    return {
        "numbers": data.table(numbers[: len(data.years)]),
        "fishing_mortality": data.table(f[: len(data.years)]),
        "derived": {name: with_interval(values, se, data.years) for (name, values), se in pairs},
    }


def resampled(residuals: np.ndarray, rng: np.random.Generator, inflation: float = 1.0) -> np.ndarray:
    """What to add to each log observation, so that it has another's residual from the same column."""
    changes = np.zeros(residuals.shape)
    for own, change in zip(residuals.T, changes.T, strict=True):
        if (pool := own[known := np.isfinite(own)]).size:
            change[known] = inflation * rng.choice(pool - pool.mean(), pool.size) - pool
    return changes
