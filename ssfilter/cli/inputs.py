"""From the words of a command to a model, its data and parameter values."""

import importlib.util
import inspect
import os
import re
import sys
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

from ssfilter import catalog, fisheries
from ssfilter.catalog.series import MODELS
from ssfilter.compiler import source
from ssfilter.errors import InputError, choices
from ssfilter.fisheries.data.folder import is_index
from ssfilter.inference.data import match_column
from ssfilter.inference.times import PART_NAMES, TIME_NAMES, plain, time_columns
from ssfilter.io.tables import read_table
from ssfilter.model.base import Model

_JUVENILES = fisheries.JuvenileMortality.name
_NAMES = [*MODELS, "stock", _JUVENILES]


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


def _run_file(file: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"ssfilter_model_{file.stem}", file.resolve())
    if not file.is_file() or spec is None or spec.loader is None:
        raise InputError(f"--model: there is no Python file {file}.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(file.resolve().parent))  # so that it can import its neighbours, as a script can
    try:
        spec.loader.exec_module(module)
    except SyntaxError as error:
        raise InputError(
            f"{source.place(error.filename or str(file), error.lineno or 0)}: {error.msg}."
        ) from None
    except (Exception, SystemExit) as error:
        raise source.explain(error, str(file.resolve()), str(file)) from None
    return module


def _users_model(reference: str) -> Model:
    file, _, name = (reference, "", "") if reference.endswith(".py") else reference.rpartition(":")
    module = _run_file(Path(file))
    found = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, Model)
        or (inspect.isclass(value) and issubclass(value, Model) and value is not Model)
    }
    if not name and len(found) == 1:
        name = next(iter(found))
    if name not in found:
        wanted = f"has no model {name!r}" if name else "needs a class name, as in file.py:Class"
        raise InputError(f"--model: {file} {wanted}. {choices(name, found)}")
    if isinstance(model := found[name], Model):
        return model
    try:
        return model()
    except Exception as error:
        raise source.explain(error, str(Path(file).resolve()), f"{file}, calling {name}()") from None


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
            f"{data} has {len(candidates)} value columns. Name one with --column. {choices('', others)}"
        )
    return candidates[0]


def _option_value(name: str, word: str) -> object:
    if name == "ages" and (span := re.fullmatch(r"(\d+) *[-:,] *(\d+)", word)):
        return int(span[1]), int(span[2])
    if name in ("covariates", "by_age"):
        return [part.strip() for part in word.split(",") if part.strip()]
    if name == "correlated":
        if word.lower() not in ("true", "yes", "1", "false", "no", "0"):
            raise InputError(f"--option correlated takes true or false, and got {word!r}.")
        return word.lower() in ("true", "yes", "1")
    return int(word) if name == "delay" and word.isdecimal() else word


def _juveniles(data: pd.DataFrame | fisheries.Stock, words: list[str] | None) -> tuple[Model, pd.DataFrame]:
    known, options = list(inspect.signature(fisheries.JuvenileMortality).parameters)[1:], dict[str, Any]()
    for word in words or []:
        name, equals, value = (part.strip() for part in word.partition("="))
        name = name.replace("-", "_")
        if not equals or name not in known:
            raise InputError(f"--option takes NAME=VALUE, and got {word!r}. {choices(name, known)}")
        options[name] = _option_value(name, value)
    model = fisheries.JuvenileMortality(data, **options)
    return model, model.data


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

    @property
    def _is_from_file(self) -> bool:
        return self.model is not None and (self.model.endswith(".py") or ".py:" in self.model)

    def _check(self, is_stock: bool) -> None:
        model, is_juveniles = self.model, self.model == _JUVENILES
        if model is not None and not self._is_from_file and model not in _NAMES:
            raise InputError(
                f"--model: there is no model {model!r}. {choices(model, [*_NAMES, 'file.py:Class'])}"
            )
        _check_exists(self.data)
        if is_stock and model not in (None, "stock", _JUVENILES):
            raise InputError(
                f"--model: {self.data} is a stock, and its model is stock. For {model}, give a table."
            )
        for flag, value, applies, subject in (
            (
                "--column",
                self.column,
                not (self._is_from_file or is_stock or is_juveniles),
                "the ready-made models of one series",
            ),
            ("--sheet", self.sheet, os.path.isfile(self.data), "an xlsx workbook"),
            ("--group", self.groups, not (is_stock or is_juveniles), "a table of series"),
            ("--config", self.config, is_stock and not is_juveniles, "a stock, with the model stock"),
            ("--option", self.options, is_juveniles, _JUVENILES),
        ):
            if value and not applies:
                raise InputError(f"{flag} applies only to {subject}.")

    def load(self) -> tuple[Model, pd.DataFrame]:
        data, model, path = self.data, self.model, Path(self.data)
        is_stock = (os.path.isdir(data) or is_index(path)) if os.path.exists(data) else data == "demo-stock"
        self._check(is_stock := is_stock or model == "stock")
        if is_stock:
            stock = stock_from(data, self.sheet)
            if model == _JUVENILES:
                return _juveniles(stock, self.options)
            stock_model = fisheries.StockModel(stock, self.config)
            return stock_model, stock_model.data
        if model is None and path.suffix.lower() == ".dat":
            raise InputError(f"For a stock, give the folder that holds {data}. For a table, give --model.")
        frame = read_table(path, sheet=self.sheet) if path.exists() else catalog.nile()
        frame.attrs.setdefault("warnings", [])
        model = model or (None if path.exists() else "local-level")
        if model is None:
            raise InputError(f"A table needs --model: one of {', '.join(_NAMES)}, or file.py:Class.")
        if model == _JUVENILES:
            return _juveniles(frame, self.options)
        if self.groups:
            frame = _as_panel(frame, self.groups, data)
        elif not time_columns(frame):
            frame.attrs["warnings"].append(
                f"No column is named {', '.join(TIME_NAMES)}, so each row in turn is one step."
            )
        return _users_model(model) if self._is_from_file else MODELS[model](
            _value_column(frame, self.column, data)
        ), frame
