"""From the words of a command to a model, its data and parameter values."""

import inspect
import os
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ssfilter import catalog, fisheries
from ssfilter.catalog.series import MODELS
from ssfilter.cli.user_code import is_reference, users_model
from ssfilter.data.table import match_column
from ssfilter.data.times import PART_NAMES, TIME_NAMES, plain, time_columns
from ssfilter.errors import InputError, choices
from ssfilter.fisheries.data.folder import is_index
from ssfilter.inference.starts import Restart
from ssfilter.io.inputs import read_bytes
from ssfilter.io.tables import read_table
from ssfilter.model.base import Model

# These lay out their own table, from a long one or from a stock.
_OF_COHORTS: dict[str | None, Any] = {
    x.name: x for x in (fisheries.JuvenileMortality, fisheries.CohortMortality)
}
#: What the commands call the parts of a `Source`.
SOURCE_ARGUMENTS = ("data", "model", "config", "column", "sheet", "group", "model_options")
_NAMES = [*MODELS, "stock", *map(str, _OF_COHORTS)]


def assignments(flag: str, words: list[str] | None) -> dict[str, float]:
    values = {}
    for word in words or []:
        name, _, value = word.rpartition("=")
        try:
            values[name.strip()] = float(value)
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"{flag} takes NAME=VALUE, with a number as the value, and got {word!r}.")
    return values


def names(word: str) -> list[str]:
    return [name.strip() for name in word.split(",") if name.strip()]


def starts(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments `start` and `fix`, from those of a command."""
    start: Any = assignments("--set", given["start"])
    if given.get("start_from") is not None:
        from ssfilter.report.loading import load, result_file

        read_bytes(file := result_file(Path(given["start_from"])))  # it is an input, with a checksum
        start = Restart(load(file), start)
    return {"start": start, "fix": assignments("--fix", given["fix"])}


def span(flag: str, word: str | None) -> tuple[int, int] | None:
    if word is None:
        return None
    if not (found := re.fullmatch(r" *([0-9]{1,4}) *(?:[-:,] *([0-9]{1,4}) *)?", word)):
        raise InputError(f"{flag} takes a first and a last, as in A-B, and got {word!r}.")
    return int(found[1]), int(found[2] or found[1])


def _named_column(frame: pd.DataFrame, flag: str, name: str, data: str) -> Hashable:
    if (found := match_column(frame, name)) is None:
        raise InputError(f"{flag}: {data} has no column {name!r}. {choices(name, frame.columns)}")
    return found


def _value_column(frame: pd.DataFrame, column: str | None, data: str) -> Hashable:
    if column is not None:
        return _named_column(frame, "--column", column, data)
    others = [name for name in frame.columns if plain(name) not in (*TIME_NAMES, *PART_NAMES)]
    with_numbers = [name for name in others if pd.to_numeric(frame[name], errors="coerce").notna().any()]
    if len(candidates := with_numbers or others) != 1:
        raise InputError(
            f"{data} has {len(candidates)} value columns. Name one with --column. {choices('', candidates)}"
        )
    return candidates[0]


def _option_value(name: str, word: str, default: Any) -> object:
    if name == "ages":
        return span("--option ages", word)
    if name == "initial":
        return word
    if word.lower() in ("true", "yes", "false", "no") or (isinstance(default, bool) and word in "01"):
        return word.lower() in ("true", "yes", "1")
    if isinstance(default, bool):
        raise InputError(f"--option {name} takes true or false, and got {word!r}.")
    parts = [part.strip() for part in word.split(",") if part.strip()]
    if name in ("covariates", "by_age"):
        return parts
    try:
        numbers = [int(part) if part.isdecimal() else float(part) for part in parts]
    except ValueError:
        return word
    return numbers[0] if len(numbers) == 1 else numbers


def keywords(taker: Callable[..., Any], words: list[str] | None) -> dict[str, Any]:
    """The values of --option, for the keyword arguments of a class."""
    known = {k: x.default for k, x in inspect.signature(taker).parameters.items() if x.kind is x.KEYWORD_ONLY}
    options = {}
    for word in words or []:
        name, equals, value = (part.strip() for part in word.partition("="))
        name = name.replace("-", "_")
        if not equals or name not in known:
            raise InputError(f"--option takes NAME=VALUE, and got {word!r}. {choices(name, known)}")
        options[name] = _option_value(name, value, known[name])
    return options


def _as_panel(frame: pd.DataFrame, groups: list[str], data: str) -> pd.DataFrame:
    keys = [_named_column(frame, "--group", name, data) for name in groups]
    ages = [name for name in frame.columns if plain(name) == "age"]
    if times := [name for name in (*time_columns(frame), *ages) if name not in keys]:
        return frame.set_index([*keys, times[0]])
    frame.attrs["warnings"].append("No column is time, so each row of a group in turn is one step.")
    return frame.set_index([*keys, frame.groupby(keys, dropna=False).cumcount().rename("step")])


def _check_exists(data: str) -> None:
    if not os.path.exists(data) and data not in ("nile", "demo-stock"):
        raise InputError(f"There is no file or folder {data!r}. The built-in data are nile and demo-stock.")


def stock_from(data: str, sheet: str | None = None) -> fisheries.Stock:
    _check_exists(data)
    if not (path := Path(data)).exists():
        if data == "demo-stock":
            return fisheries.demo_stock()
        raise InputError(f"{data} is a series. Give a stock's folder, or demo-stock.")
    return fisheries.read_stock(path if sheet is None else read_table(path, sheet=sheet))


@dataclass(frozen=True)
class Source:
    """The words of a command that name its model and data."""

    data: str
    model: str | None
    config: str | None
    column: str | None
    sheet: str | None
    groups: list[str] | None
    options: list[str] | None

    def _of_cohorts(self, data: pd.DataFrame | fisheries.Stock) -> tuple[Model, pd.DataFrame]:
        model = _OF_COHORTS[self.model](data, **keywords(_OF_COHORTS[self.model], self.options))
        return model, model.data

    def _check(self, is_stock: bool) -> None:
        model, is_cohorts = self.model, self.model in _OF_COHORTS
        if model is not None and not is_reference(model) and model not in _NAMES:
            raise InputError(
                f"--model: there is no model {model!r}. {choices(model, [*_NAMES, 'file.py:Class'])}"
            )
        _check_exists(self.data)
        if is_stock and model not in (None, "stock", *_OF_COHORTS):
            raise InputError(
                f"--model: {self.data} is a stock, and its model is stock. For {model}, give a table."
            )
        for flag, value, applies, subject in (
            (
                "--column",
                self.column,
                not (is_reference(model) or is_stock or is_cohorts),
                "the ready-made models of one series",
            ),
            ("--sheet", self.sheet, os.path.isfile(self.data), "an xlsx workbook"),
            ("--group", self.groups, not (is_stock or is_cohorts), "a table of series"),
            ("--config", self.config, is_stock and not is_cohorts, "a stock, with the model stock"),
            ("--option", self.options, is_cohorts, " and ".join(map(str, _OF_COHORTS))),
        ):
            if value and not applies:
                raise InputError(f"{flag} applies only to {subject}.")

    def load(self) -> tuple[Model, pd.DataFrame]:
        data, model, path = self.data, self.model, Path(self.data)
        is_stock = (os.path.isdir(data) or is_index(path)) if os.path.exists(data) else data == "demo-stock"
        self._check(is_stock := is_stock or model == "stock")
        if is_stock:
            stock = stock_from(data, self.sheet)
            if model in _OF_COHORTS:
                return self._of_cohorts(stock)
            stock_model = fisheries.StockModel(stock, self.config)
            return stock_model, stock_model.data
        if model is None and path.suffix.lower() == ".dat":
            raise InputError(f"For a stock, give the folder that holds {data}. For a table, give --model.")
        frame = read_table(path, sheet=self.sheet) if path.exists() else catalog.nile()
        frame.attrs.setdefault("warnings", [])
        model = model or (None if path.exists() else "local-level")
        if model is None:
            raise InputError(f"A table needs --model: one of {', '.join(_NAMES)}, or file.py:Class.")
        if model in _OF_COHORTS:
            return self._of_cohorts(frame)
        if self.groups:
            frame = _as_panel(frame, self.groups, data)
        elif not time_columns(frame):
            frame.attrs["warnings"].append(
                f"No column is named {', '.join(TIME_NAMES)}, so each row in turn is one step."
            )
        if is_reference(model):
            return users_model(model), frame
        return MODELS[model](_value_column(frame, self.column, data)), frame
