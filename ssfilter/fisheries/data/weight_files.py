"""A file with one fleet's weights or CVs by year and age, in any of the shapes that working groups keep."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from ssfilter.data.names import plain
from ssfilter.errors import InputError, choices
from ssfilter.fisheries.data import lowestoft
from ssfilter.fisheries.data.by_age import BIOMASS, Source, as_year, by_year_and_age, listed
from ssfilter.io.numbers import is_missing, is_number
from ssfilter.io.tables import read_table
from ssfilter.io.text import read_lines
from ssfilter.io.workbooks import is_workbook
from ssfilter.results.coded_warnings import Code, CodedWarning


def _of_survey_file(file: Path, fleet: str, warnings: list[CodedWarning]) -> pd.DataFrame:
    surveys, said = lowestoft.read_surveys(file)
    named = [survey for survey in surveys if plain(survey.name) == plain(fleet)]
    if not named and len(surveys) != 1:
        raise InputError(f"{file} has no survey {fleet!r}. {choices(fleet, [x.name for x in surveys])}")
    survey = (named or surveys)[0]
    if survey.effort is not None and not survey.effort.dropna().isin([1, 0, -1]).all():
        raise InputError(f"{file} is laid out as a survey file, so the effort of {survey.name} must be 1.")
    warnings += said
    return survey.index


def _has_no_header(file: Path) -> bool:
    """Whether its first line is already a row of values. A header of numbers has consecutive ages."""
    lines = (line.text.partition("#")[0] for line in read_lines(file))
    words = next((found for line in lines if (found := re.findall(r"[^\s;,\"]+", line))), [])
    are_ages = (
        len(words) > 1
        and all(map(str.isdigit, words))
        and words == [str(int(words[0]) + k) for k in range(len(words))]
    )
    return all(is_number(word) or is_missing(word) for word in words) and not are_ages


def _are_years(values: Iterable[Any]) -> bool:
    return all((as_year(x) or 0) > 1000 for x in values)


def _of_bare_matrix(file: Path, fleet: str, observations: pd.DataFrame) -> tuple[pd.DataFrame, CodedWarning]:
    """Numbers alone, in the fleet's own shape. Each row may begin with its year, or with an effort of 1."""
    years, ages = observations.index, observations.columns
    values, lines = lowestoft.read_rows(file)
    has_years = _are_years(values[:, 0]) and values.shape[1] == len(ages) + 1
    if has_years:
        years = pd.Index(values[:, 0].astype(int))
    if has_years or (values.shape[1] == len(ages) + 1 and (values[:, 0] == 1).all()):
        values = values[:, 1:]
    at_ages = "" if ages[0] == BIOMASS else f", and a column for each of its ages {listed(ages)}"
    shape = f"a row for each of {fleet}'s years {listed(years)}{at_ages}"
    if values.shape != (len(years), len(ages)):
        raise InputError(
            f"{file} has no header, so it needs {shape}. It has {len(values)} rows of {values.shape[1]}."
        )
    table = pd.DataFrame(values, years, ages)
    table.attrs["source"] = Source(str(file), dict(zip(years, lines, strict=True)))
    return table, CodedWarning(Code.READING_ASSUMED, f"{file} has no header, and is taken to have {shape}.")


def _of_table(file: Path, observations: pd.DataFrame, warnings: list[CodedWarning]) -> pd.DataFrame:
    frame = read_table(file)
    origin = frame.attrs["origin"]
    for fault in origin.faults.values():
        raise fault
    warnings += frame.attrs["warnings"]
    if "age" not in map(plain, frame.columns) and _are_years(frame.iloc[:, 0]):  # in any language
        frame = frame.set_axis(["year", *frame.columns[1:]], axis=1)
    if observations.columns[0] == BIOMASS and frame.shape[1] == 2:
        frame = frame.set_axis([frame.columns[0], BIOMASS], axis=1)
    table = by_year_and_age(frame, str(file))
    years = map(as_year, frame.iloc[:, 0])
    is_wide = len(frame) <= len(table)
    table.attrs["source"] = Source(
        str(file), dict(zip(years, origin.lines.tolist(), strict=True)) if is_wide else {}
    )
    return table


def read_by_age(
    file: Path, fleet: str, observations: pd.DataFrame, warnings: list[CodedWarning]
) -> pd.DataFrame:
    """The table of the fleet that has these `observations`. What was assumed is added to `warnings`."""
    if is_workbook(file):
        return _of_table(file, observations, warnings)
    if lowestoft.is_survey_file(file):
        return _of_survey_file(file, fleet, warnings)
    if lowestoft.is_table_file(file):
        table, said = lowestoft.read_table(file)
        warnings += said
        return table
    if _has_no_header(file):
        table, assumed = _of_bare_matrix(file, fleet, observations)
        warnings.append(assumed)
        return table
    return _of_table(file, observations, warnings)
