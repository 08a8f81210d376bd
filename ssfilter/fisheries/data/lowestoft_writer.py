"""A stock as the lines of Lowestoft files. `lowestoft` describes the format."""

import math
import re
from collections.abc import Iterable

import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.data.catch_fleets import FLEET_TABLES
from ssfilter.fisheries.data.extra_files import NAME_COMMENT
from ssfilter.fisheries.data.folder import INDEXED_TABLES
from ssfilter.fisheries.data.lowestoft import SURVEY_COUNT_OFFSET, Layout
from ssfilter.fisheries.data.stock import TABLES, Stock, Survey
from ssfilter.io.numbers import is_number

_SURVEY_FILE = "survey.dat"
_UNUSED_SLOT = "******"


def _row(values: Iterable[float]) -> str:
    return " ".join("NA" if math.isnan(x) else repr(float(x)).removesuffix(".0") for x in values)


def _first_and_last(labels: pd.Index) -> str:
    return f"{labels[0]} {labels[-1]}"


def _check_name(name: str) -> None:
    """Refuse a survey's name that would be read back as another, or as a row of numbers."""
    words = name.replace(",", " ").replace(";", " ").split()
    has_comment = re.search(r"^#|\s#\s", name)
    is_numbers = len(words) > 1 and all(map(is_number, words))
    if has_comment or is_numbers or name != name.strip(',;"'):
        raise InputError(f"A survey file cannot hold the name {name!r}. Rename that survey.")


def _survey_lines(survey: Survey) -> list[str]:
    _check_name(survey.name)
    index = survey.index
    efforts = pd.Series(1.0, index.index) if survey.effort is None else survey.effort
    # The file holds catch and effort, and not their ratio.
    lacks_effort = ~(efforts > 0) & (index > 0).any(axis=1)
    if lacks_effort.any():
        raise InputError(f"{survey.name!r} has an index and no effort in {lacks_effort.idxmax()}.")
    return [
        survey.name,
        _first_and_last(index.index),
        f"1 1 {_row(survey.period)}",
        _first_and_last(index.columns),
        *(_row([effort, *(row * effort)]) for effort, row in zip(efforts, index.to_numpy(), strict=True)),
    ]


def _table_lines(title: str, kind: str, table: pd.DataFrame) -> list[str]:
    return [
        f"{title}: {kind.replace('_', ' ')}",
        f"1 {TABLES[kind].file_type}",
        _first_and_last(table.index),
        _first_and_last(table.columns),
        str(Layout.BY_YEAR_AND_AGE.value),
        *map(_row, table.to_numpy()),
    ]


def _catch_fleet_files(title: str, stock: Stock) -> dict[str, list[str]]:
    files = {}
    for number, fleet in enumerate(stock.fleets, 1):
        for kind in ("catch", *FLEET_TABLES):
            if (table := getattr(fleet, kind)) is not None:
                first, *rest = _table_lines(title, kind, table)
                files[f"{TABLES[kind].code}_{number:05d}.dat"] = [
                    first,
                    f"{NAME_COMMENT} {fleet.name}",
                    *rest,
                ]
    if stock.catch_sum is not None:
        files["cn_sum.dat"] = _table_lines(title, "catch", stock.catch_sum)
    return files


def lowestoft_files(stock: Stock) -> dict[str, list[str]]:
    """The lines of each file, by its name: the tables, the surveys, and with one catch fleet an index."""
    title = f"Stock {' '.join(str(stock.name).split())}"
    names = {kind: f"{table.code}.dat" for kind, table in TABLES.items() if getattr(stock, kind) is not None}
    if stock.fleets:
        names = {kind: name for kind, name in names.items() if kind not in ("catch", *FLEET_TABLES)}
    files = {name: _table_lines(title, kind, getattr(stock, kind)) for kind, name in names.items()}
    files[_SURVEY_FILE] = [f"{title}: surveys", str(SURVEY_COUNT_OFFSET + len(stock.surveys))]
    for survey in stock.surveys:
        files[_SURVEY_FILE] += _survey_lines(survey)
    if stock.fleets:
        return files | _catch_fleet_files(title, stock)
    slots = [names.get(kind, _UNUSED_SLOT) for kind in INDEXED_TABLES]
    # The format has two more slots before the survey file, which no method here reads.
    files["index.low"] = [title, "1", *slots, _UNUSED_SLOT, _UNUSED_SLOT, _SURVEY_FILE]
    return files
