"""From a command's arguments to its model, its data and its starting values."""

import os
import re
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd

from ssfilter import catalog, fisheries
from ssfilter.catalog.names import MODELS
from ssfilter.catalog.series import SeriesModel
from ssfilter.cli.flag_values import assignments, comma_separated, option_defaults, option_keywords
from ssfilter.cli.user_code import load_model, names_python_file
from ssfilter.compiler.tracer import trace
from ssfilter.data.names import TIME_NAMES, WITHIN_YEAR_NAMES, match_column, may_name_time, plain
from ssfilter.data.panels import as_panel
from ssfilter.data.time.column import find_times, time_columns
from ssfilter.data.time.settings import TimeSettings
from ssfilter.errors import InputError, choices
from ssfilter.fisheries.data.folder import is_index
from ssfilter.inference.starts import Restart
from ssfilter.io.inputs import read_bytes
from ssfilter.io.priors import read_prior, with_file
from ssfilter.io.tables import read_table
from ssfilter.model.base import Model, with_priors
from ssfilter.results.coded_warnings import Code, CodedWarning

# These models build their own data, from a long table or from a stock.
_COHORT_MODELS: dict[str | None, Any] = {
    model.name: model for model in (fisheries.JuvenileMortality, fisheries.CohortMortality)
}
_PRODUCTION = fisheries.SurplusProduction.name
_MODEL_NAMES = [*MODELS, "stock", _PRODUCTION, *map(str, _COHORT_MODELS)]
_WITH_OPTIONS = [
    _PRODUCTION,
    *map(str, _COHORT_MODELS),
    *(name for name, model in MODELS.items() if option_defaults(model)),
]


def start_and_fix(
    start: list[str] | None, fix: list[str] | None, start_from: str | None = None
) -> dict[str, Any]:
    """The keywords `start` and `fix` of a fit, from the flags `--set`, `--fix` and `--start-from`."""
    starts: Any = assignments("--set", start)
    if start_from is not None:
        from ssfilter.report.loading import load, result_file

        file = result_file(Path(start_from))
        read_bytes(file)  # this records it as an input, with its checksum
        starts = Restart(load(file), starts)
    return {"start": starts, "fix": assignments("--fix", fix)}


def with_flags(model: Any, priors: list[str] | None, files: list[str] | None) -> Any:
    """The model with the priors of each `--priors`, and then with those of each `--prior`."""
    for file in files or ():
        model = with_file(model, Path(file))
    given = {}
    for text in priors or ():
        # A label may have an equals sign, and so may a prior's arguments.
        if not (match := re.fullmatch(r"\s*([^=~\[]+(?:\[.*?\])?)\s*[=~](.*)", text, re.DOTALL)):
            raise InputError(f"--prior takes NAME=PRIOR, such as 'sd=half-normal(1)', and got {text!r}.")
        try:
            given[match[1].strip()] = read_prior(match[2])
        except InputError as error:
            raise InputError(f"--prior {match[1].strip()}: {error}.") from None
    return with_priors(model, given) if given else model


def _named_column(frame: pd.DataFrame, flag: str, name: str, data: str) -> Hashable:
    column = match_column(frame, name)
    if column is None:
        raise InputError(f"{flag}: {data} has no column {name!r}. {choices(name, frame.columns)}")
    return column


def _named_columns(frame: pd.DataFrame, named: list[str], data: str) -> list[Hashable]:
    """Those of `--column`, in one flag with commas or in many."""
    names = (x for text in named for x in ([text] if match_column(frame, text) else comma_separated(text)))
    return [_named_column(frame, "--column", name, data) for name in dict.fromkeys(names)]


def _value_column(
    frame: pd.DataFrame,
    named: list[str] | None,
    keys: list[Hashable],
    data: str,
    model: type[SeriesModel],
    options: dict[str, Any],
) -> Any:
    """The column that a ready-made model observes: the one named, or the only numeric one besides time.

    If there may be several, it is a list of all that are named, in one flag with commas or in many. A column
    that the model's `options` name is none of them.
    """
    may_be_several = model.takes_several_columns
    if named and may_be_several:
        return _named_columns(frame, named, data)
    if named:
        return _named_column(frame, "--column", named[-1], data)
    times = [name for name in time_columns(frame) if name not in keys]
    time_names = [*TIME_NAMES, *WITHIN_YEAR_NAMES, *(["age"] if keys and not times else [])]
    taken = {
        *time_names,
        *map(plain, [*options.get("covariates", ()), options.get("trials"), options.get("exposure")]),
    }
    others = [name for name in frame.columns if name not in (*keys, *times) and plain(name) not in taken]
    with_numbers = [name for name in others if pd.to_numeric(frame[name], errors="coerce").notna().any()]
    candidates = with_numbers or others
    if len(candidates) > 1:
        candidates = [name for name in candidates if not may_name_time(name)] or candidates
    if not candidates:
        raise InputError(f"{data} has no column of values beside {', '.join(map(repr, frame.columns))}.")
    if model.takes_every_column:
        return candidates
    if len(candidates) > 1:
        raise InputError(
            f"{data} has {len(candidates)} value columns. Name one with --column"
            f"{', or several as --column A,B' if may_be_several else ''}"
            f"{'' if times else ', or the time with --time'}. {choices('', candidates)}"
        )
    return candidates[0]


def _check_exists(data: str) -> None:
    if not os.path.exists(data) and data not in ("nile", "demo-stock"):
        raise InputError(f"There is no file or folder {data!r}. The built-in data are nile and demo-stock.")


def load_stock(data: str, sheet: str | None = None, missing: list[str] | None = None) -> fisheries.Stock:
    """The stock in a folder, an index file or a long table; or the built-in demo-stock."""
    _check_exists(data)
    path = Path(data)
    if not path.exists():
        if data == "demo-stock":
            return fisheries.demo_stock()
        raise InputError(f"{data} is a series. Give a stock's folder, or demo-stock.")
    if sheet is None and not missing:
        return fisheries.read_stock(path)
    return fisheries.read_stock(read_table(path, sheet=sheet, missing=missing or ()))


@dataclass(frozen=True)
class DataSource:
    """The arguments of a command that name its model and its data."""

    data: str
    model: str | None
    config: str | None
    columns: list[str] | None
    sheet: str | None
    time_settings: TimeSettings
    missing: list[str] | None
    groups: list[str] | None
    options: list[str] | None
    priors: list[str] | None
    prior_files: list[str] | None

    @classmethod
    def of(cls, arguments: dict[str, Any]) -> Self:
        """From all the arguments of a command, by name."""
        return cls(
            data=arguments["data"],
            model=arguments["model"],
            config=arguments["config"],
            columns=arguments["column"],
            sheet=arguments["sheet"],
            time_settings=TimeSettings(*(arguments[name] for name in TimeSettings._fields)),
            missing=arguments["missing"],
            groups=arguments["group"],
            options=arguments["model_options"],
            priors=arguments.get("prior"),
            prior_files=arguments.get("priors"),
        )

    def _cohort_model(self, data: pd.DataFrame | fisheries.Stock) -> tuple[Model, pd.DataFrame]:
        model_class = _COHORT_MODELS[self.model]
        model = model_class(data, **option_keywords(model_class, self.options))
        return model, model.data

    def _is_stock(self) -> bool:
        """Whether the data are to be read as a stock. A file of the user's wins over a built-in name."""
        if os.path.exists(self.data):
            return os.path.isdir(self.data) or is_index(Path(self.data)) or self.model == "stock"
        return self.data == "demo-stock" or self.model == "stock"

    def _check_flags(self, is_stock: bool) -> None:
        """Refuse an unknown model, absent data, and any flag that would have no effect."""
        model = self.model
        is_cohort_model = model in _COHORT_MODELS
        if model is not None and not names_python_file(model) and model not in _MODEL_NAMES:
            raise InputError(
                f"--model: there is no model {model!r}. {choices(model, [*_MODEL_NAMES, 'file.py:Class'])}"
            )
        _check_exists(self.data)
        if is_stock and model not in (None, "stock", *_COHORT_MODELS):
            raise InputError(
                f"--model: {self.data} is a stock, and its model is stock. For {model}, give a table."
            )
        if self.columns and (names_python_file(model) or is_stock or is_cohort_model):
            raise InputError("--column applies only to the ready-made models of one series.")
        if self.sheet and not os.path.isfile(self.data):
            raise InputError("--sheet applies only to an xlsx workbook.")
        if self.missing and (not os.path.isfile(self.data) or is_index(Path(self.data))):
            raise InputError("--missing applies only to a table in a file.")
        for name, value in ({"group": self.groups} | self.time_settings.as_attrs()).items():
            if value and (is_stock or is_cohort_model):
                raise InputError(f"--{name.replace('_', '-')} applies only to a table of series.")
        if self.config and (not is_stock or is_cohort_model):
            raise InputError("--config applies only to a stock, with the model stock.")
        if self.options and model not in _WITH_OPTIONS:
            raise InputError(
                f"--option applies only to {', '.join(_WITH_OPTIONS[:-1])} and {_WITH_OPTIONS[-1]}."
            )

    def load(self) -> tuple[Model, pd.DataFrame]:
        """The model with its priors, and the frame to fit it to."""
        model, frame = self._without_priors()
        return with_flags(model, self.priors, self.prior_files), frame

    def _without_priors(self) -> tuple[Model, pd.DataFrame]:
        data, model = self.data, self.model
        path = Path(data)
        is_stock = self._is_stock()
        self._check_flags(is_stock)
        if is_stock:
            stock = load_stock(data, self.sheet, self.missing)
            if model in _COHORT_MODELS:
                return self._cohort_model(stock)
            stock_model = fisheries.StockModel(stock, self.config)
            return stock_model, stock_model.data
        if model is None and path.suffix.lower() == ".dat":
            raise InputError(f"For a stock, give the folder that holds {data}. For a table, give --model.")
        if path.exists():
            settings = self.time_settings.as_attrs()
            frame = read_table(
                path, sheet=self.sheet, labels=self.groups or (), missing=self.missing or (), **settings
            )
        else:
            frame = catalog.nile()
            frame.attrs = self.time_settings.as_attrs() | {"warnings": []}
            model = model or catalog.LocalLevel.name
        if model is None:
            raise InputError(f"A table needs --model: one of {', '.join(_MODEL_NAMES)}, or file.py:Class.")
        if model in _COHORT_MODELS:
            return self._cohort_model(frame)
        if model == _PRODUCTION:
            return self._production_model(frame)
        return self._series_model(model, frame)

    def _production_model(self, frame: pd.DataFrame) -> tuple[Model, pd.DataFrame]:
        if self.groups:
            raise InputError(f"--group does not apply to {_PRODUCTION}, which takes one stock.")
        options = option_keywords(fisheries.SurplusProduction, self.options)
        if self.columns:
            options["indices"] = _named_columns(frame, self.columns, self.data)
        model = fisheries.SurplusProduction(frame, **options)
        return model, model.data

    def _series_model(self, name: str, frame: pd.DataFrame) -> tuple[Model, pd.DataFrame]:
        """A ready-made model or the user's own, and the frame as one series or as a panel."""
        keys = [_named_column(frame, "--group", group, self.data) for group in self.groups or ()]
        if names_python_file(name):
            model = load_model(name)
        else:
            options = option_keywords(MODELS[name], self.options)
            model = MODELS[name](
                _value_column(frame, self.columns, keys, self.data, MODELS[name], options), **options
            )
        if keys:
            return model, as_panel(frame, keys, trace(model).columns)
        if not time_columns(frame) and find_times(frame, trace(model).columns) is None:
            text = (
                f"No column is named {', '.join(TIME_NAMES)}, so each row in turn is one step. "
                "If one is the time, name it with --time."
            )
            frame.attrs["warnings"].append(CodedWarning(Code.UNCLEAR_TIME, text))
        return model, frame
