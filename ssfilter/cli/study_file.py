"""A study from its name, or from a TOML file."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ssfilter import fisheries
from ssfilter.catalog.names import MODELS
from ssfilter.cli.flag_values import option_defaults
from ssfilter.cli.user_code import load_function, load_model, names_python_file
from ssfilter.errors import InputError, choices
from ssfilter.io.priors import with_section
from ssfilter.io.tables import read_table
from ssfilter.io.toml import Section
from ssfilter.studies.simulation_study import study
from ssfilter.studies.summaries import Study

#: The version of the study file's format.
FORMAT = 1
_READY_MADE: dict[str, Callable[..., Study]] = {
    "mortality-variation": fisheries.mortality_variation,
    "stock-engines": fisheries.stock_engines,
    "separable-selection": fisheries.separable_selection,
    "harvest-rules": fisheries.harvest_study,
}


def _text_setting(top: Section, name: str) -> str | None:
    value = top.take(name)
    if not isinstance(value, str | None):
        raise top.refuse(name, f"must be text in quotes, and is {value!r}")
    return value


def _optional_settings(top: Section, *names: str) -> dict[str, Any]:
    """Those of these settings that the file has."""
    return {name: top.values[name] for name in names if top.take(name) is not None}


def _study_function(top: Section, folder: Path) -> Callable[..., Study]:
    """The function that runs the study, by the file's setting `study`, `model` or `simulator`."""
    ready_made, model, simulator = (_text_setting(top, name) for name in ("study", "model", "simulator"))
    if sum(setting is not None for setting in (ready_made, model, simulator)) != 1:
        raise top.refuse("model", "is needed, or else a simulator or a study; and only one of the three")
    if ready_made is not None:
        return _READY_MADE[top.choice("study", _READY_MADE, "")]
    if names_python_file(model):
        return functools.partial(study, with_section(load_model(f"{folder}/{model}"), top.section("priors")))
    if names_python_file(simulator):
        return functools.partial(study, load_function(f"{folder}/{simulator}"))
    if model is None:
        top.choice("simulator", ["stock"], "")  # this refuses any other
        return fisheries.stock_study
    model_class = MODELS[top.choice("model", MODELS, "")]
    section = top.section("options")
    options = {name: section.take(name, default) for name, default in option_defaults(model_class).items()}
    section.finish()
    made = model_class(_text_setting(top, "column") or "y", **options)
    return functools.partial(study, with_section(made, top.section("priors")))


def _harvest_keywords(top: Section, folder: Path) -> dict[str, Any]:
    """The settings that only a study of harvest rules has. A rule is a table, or else file.py:function."""
    keywords = _optional_settings(top, "years", "implementation_sd", "limit")
    section = top.section("rules")
    rules = {}
    for name, rule in section.values.items():
        if isinstance(section.take(name), str):
            rules[name] = load_function(f"{folder}/{rule}")
        else:
            settings = section.section(name)
            rules[name] = fisheries.FRule(settings.take("f"), settings.take("trigger", 0.0))
    if rules:
        keywords["rules"] = rules
    return keywords


def _methods(setting: Any, folder: Path) -> dict[str, Any]:
    """The methods by label. One given as file.py:function takes the function's name, if that is unique."""
    texts = [str(item) for item in (setting if isinstance(setting, list) else [setting])]
    short_names = [text.rpartition(":")[2] for text in texts]
    methods = {}
    for text, short_name in zip(texts, short_names, strict=True):
        label = short_name if short_names.count(short_name) == 1 else text
        methods[label] = load_function(f"{folder}/{text}") if names_python_file(text) else text
    return methods


def _from_file(file: Path) -> Callable[..., Study]:
    """The study that a TOML file describes. Paths in the file are relative to its folder."""
    top = Section.read(file)
    top.check_format(FORMAT)
    function = _study_function(top, file.parent)
    keywords = {"name": file.stem} | _optional_settings(top, "replicates", "seed", "first_state")
    for name in ("settings", "fix", "engine_settings"):
        values = top.take(name, {})
        if not isinstance(values, dict):
            raise top.refuse(name, "must be a table")
        if values:
            keywords[name] = values
    if (methods := top.take("methods")) is not None:
        keywords["methods"] = _methods(methods, file.parent)
    if data := _text_setting(top, "data"):
        keywords["data"] = read_table(file.parent / data)
    if function is fisheries.harvest_study:
        keywords |= _harvest_keywords(top, file.parent)
    top.finish()
    return functools.partial(function, **keywords)


def study_named(name: str) -> Callable[..., Study]:
    """The function that runs a ready-made study or a TOML file's. It takes `jobs`, `out` and the like."""
    if name in _READY_MADE:
        return _READY_MADE[name]
    if not name.lower().endswith(".toml"):
        raise InputError(f"There is no study {name!r}. {choices(name, [*_READY_MADE, 'FILE.toml'])}")
    return _from_file(Path(name))
