"""One stock's data, and the folder that holds them."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries import lowestoft
from ssfilter.fisheries.lowestoft import Survey

_TABLES = {
    "catch": "cn",
    "natural_mortality": "nm",
    "maturity": "mo",
    "stock_weight": "sw",
    "catch_weight": "cw",
    "f_before_spawning": "pf",
    "m_before_spawning": "pm",
}
_OPTIONAL = ("pf", "pm")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stock:
    """Each table has a row for each year and a column for each age."""

    name: str
    catch: pd.DataFrame
    surveys: list[Survey]
    natural_mortality: pd.DataFrame
    maturity: pd.DataFrame
    stock_weight: pd.DataFrame
    catch_weight: pd.DataFrame
    #: The shares of the year's fishing and natural mortality that come before spawning. None means 0.
    f_before_spawning: pd.DataFrame | None = None
    m_before_spawning: pd.DataFrame | None = None
    #: The folder's `model.cfg`, if it has one.
    config: Path | None = None
    #: For a simulated stock, the true ssb, fbar and recruits by year.
    truth: pd.DataFrame | None = None
    warnings: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        fleets = {"catch": self.catch} | {survey.name: survey.index for survey in self.surveys}
        spans = (
            f"  {name!r}: {table.index[0]}-{table.index[-1]}, ages {table.columns[0]}-{table.columns[-1]}"
            for name, table in fleets.items()
        )
        return "\n".join([f"Stock {self.name!r}", *spans])


def source_of(table: pd.DataFrame, kind: str) -> str:
    """What messages call a table: its file, if it came from one."""
    return table.attrs.get("file", f"The table {kind}")


def _find(folder: Path, name: str) -> Path | None:
    try:
        files = sorted(file for file in folder.iterdir() if not file.name.startswith("."))
    except OSError as error:
        raise InputError(f"{folder} cannot be read as a folder: {error.strerror}.") from None
    found = [file for file in files if file.name.lower() == name]
    if not found and name.endswith(".dat"):
        found = [file for file in files if re.fullmatch(rf".+_{re.escape(name)}", file.name.lower())]
    if len(found) > 1:
        raise InputError(f"{folder} has both {found[0].name} and {found[1].name}. Keep only one.")
    return found[0] if found else None


def _require(folder: Path, code: str, kind: str) -> Path:
    if file := _find(folder, f"{code}.dat"):
        return file
    raise InputError(f"{folder} has no {code}.dat or PREFIX_{code}.dat ({kind.replace('_', ' ')}).")


def read_stock(folder: str | os.PathLike[str]) -> Stock:
    """Read the Lowestoft files cn, survey, nm, mo, sw and cw, and pf and pm if they are there."""
    folder, tables = Path(folder), {}
    for kind, code in _TABLES.items():
        if file := _find(folder, f"{code}.dat") if code in _OPTIONAL else _require(folder, code, kind):
            tables[kind] = lowestoft.read_table(file)
    surveys, warnings = lowestoft.read_surveys(_require(folder, "survey", "surveys"))
    warnings += [warning for table in tables.values() for warning in table.attrs["warnings"]]
    if absent := [f"{code}.dat" for kind, code in _TABLES.items() if kind not in tables]:
        warnings.append(f"There is no {' or '.join(absent)}, so that mortality comes wholly after spawning.")
    config = _find(folder, "model.cfg")
    return Stock(name=folder.resolve().name, surveys=surveys, config=config, warnings=warnings, **tables)
