"""From the words of a command to a model, its data and parameter values."""

import importlib.util
import inspect
import sys
from collections.abc import Hashable
from pathlib import Path
from types import ModuleType

import pandas as pd

from ssfilter import catalog, fisheries
from ssfilter.catalog.series import MODELS
from ssfilter.compiler import source
from ssfilter.errors import InputError, choices
from ssfilter.inference.data import match_column
from ssfilter.inference.times import PART_NAMES, TIME_NAMES, plain, time_columns
from ssfilter.io.tables import read_table
from ssfilter.model.base import Model

_NAMES = [*MODELS, "stock"]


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


def _value_column(frame: pd.DataFrame, column: str | None, data: str) -> Hashable:
    if column is not None:
        if (found := match_column(frame, column)) is None:
            raise InputError(f"--column: {data} has no column {column!r}. {choices(column, frame.columns)}")
        return found
    others = [name for name in frame.columns if plain(name) not in (*TIME_NAMES, *PART_NAMES)]
    with_numbers = [name for name in others if pd.to_numeric(frame[name], errors="coerce").notna().any()]
    if len(candidates := with_numbers or others) != 1:
        raise InputError(
            f"{data} has {len(candidates)} value columns. Name one with --column. {choices('', others)}"
        )
    return candidates[0]


def _refuse_unused(flag: str, value: object, subject: str) -> None:
    if value is not None:
        raise InputError(f"{flag} applies only to {subject}.")


def model_and_data(
    data: str, model: str | None, config: str | None, column: str | None
) -> tuple[Model, pd.DataFrame]:
    path, from_file = Path(data), model is not None and (model.endswith(".py") or ".py:" in model)
    if model is not None and not from_file and model not in _NAMES:
        raise InputError(
            f"--model: there is no model {model!r}. {choices(model, [*_NAMES, 'file.py:Class'])}"
        )
    if not path.exists() and data not in ("nile", "demo-stock"):
        raise InputError(f"There is no file or folder {data!r}. The built-in data are nile and demo-stock.")
    if from_file or path.is_dir() or data == "demo-stock":
        _refuse_unused("--column", column, "the ready-made models of one series")
    if path.is_dir() or (data == "demo-stock" and not path.exists()):
        if model not in (None, "stock"):
            raise InputError(
                f"--model: {data} is a stock, and its model is stock. For {model}, give a table."
            )
        stock = fisheries.read_stock(path) if path.is_dir() else fisheries.demo_stock()
        stock_model = fisheries.StockModel(stock, config)
        return stock_model, stock_model.data
    _refuse_unused("--config", config, "a stock")
    if model is None and path.suffix.lower() == ".dat":
        raise InputError(f"For a stock, give the folder that holds {data}. For a table, give --model.")
    frame = read_table(path) if path.exists() else catalog.nile()
    if not time_columns(frame):
        frame.attrs["warnings"].append(
            f"No column is named {', '.join(TIME_NAMES)}, so each row in turn is one step."
        )
    model = model or (None if path.exists() else "local-level")
    if model is None or model == "stock":
        raise InputError(f"A table needs --model: one of {', '.join(MODELS)}, or file.py:Class.")
    return _users_model(model) if from_file else MODELS[model](_value_column(frame, column, data)), frame
