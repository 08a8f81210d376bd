"""A study from its name, or from a TOML file."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ssfilter import fisheries
from ssfilter.catalog.series import MODELS
from ssfilter.cli.user_code import is_reference, users_function, users_model
from ssfilter.errors import InputError, choices
from ssfilter.io.tables import read_table
from ssfilter.io.toml import Section
from ssfilter.studies.simulation_study import study
from ssfilter.studies.summaries import Study

FORMAT = 1
_READY: dict[str, Callable[..., Study]] = {
    "mortality-variation": fisheries.mortality_variation,
    "stock-engines": fisheries.stock_engines,
    "separable-selection": fisheries.separable_selection,
    "harvest-rules": fisheries.harvest_study,
}


def _word(top: Section, name: str) -> str | None:
    if not isinstance(value := top.take(name), str | None):
        raise top.refuse(name, f"must be text in quotes, and is {value!r}")
    return value


def _taker(top: Section, folder: Path) -> Callable[..., Study]:
    ready, model, simulator = words = [_word(top, name) for name in ("study", "model", "simulator")]
    if sum(word is not None for word in words) != 1:
        raise top.refuse("model", "is needed, or else a simulator or a study; and only one of the three")
    if ready is not None:
        return _READY[top.choice("study", _READY, "")]
    if is_reference(model) or is_reference(simulator):
        source = users_model(f"{folder}/{model}") if model else users_function(f"{folder}/{simulator}")
    elif model is None:
        return {"stock": fisheries.stock_study}[top.choice("simulator", ["stock"], "")]
    else:
        source = MODELS[top.choice("model", MODELS, "")](_word(top, "column") or "y")
    return functools.partial(study, source)


def _harvesting(top: Section, folder: Path) -> dict[str, Any]:
    given = {
        name: top.values[name]
        for name in ("years", "implementation_sd", "limit")
        if top.take(name) is not None
    }
    rules, section = {}, top.section("rules")
    for name, rule in section.values.items():
        if isinstance(section.take(name), str):
            rules[name] = users_function(f"{folder}/{rule}")
        else:
            own = section.section(name)
            rules[name] = fisheries.FRule(own.take("f"), own.take("trigger", 0.0))
    return given | ({"rules": rules} if rules else {})


def _from_file(file: Path) -> Callable[..., Study]:
    top = Section.read(file)
    top.check_format(FORMAT)
    taker, given = _taker(top, file.parent), dict[str, Any](name=file.stem)
    for name in ("replicates", "seed", "first_state"):
        given |= {name: top.values[name]} if top.take(name) is not None else {}
    for name in ("settings", "fix", "engine_settings"):
        if not isinstance(values := top.take(name, {}), dict):
            raise top.refuse(name, "must be a table")
        given |= {name: values} if values else {}
    if (methods := top.take("methods")) is not None:
        words = [str(word) for word in (methods if isinstance(methods, list) else [methods])]
        short = [word.rpartition(":")[2] for word in words]
        given["methods"] = {
            name if short.count(name) == 1 else word: users_function(f"{file.parent}/{word}")
            if is_reference(word)
            else word
            for name, word in zip(short, words, strict=True)
        }
    if data := _word(top, "data"):
        given["data"] = read_table(file.parent / data)
    if taker is fisheries.harvest_study:
        given |= _harvesting(top, file.parent)
    top.finish()
    return functools.partial(taker, **given)


def study_named(word: str) -> Callable[..., Study]:
    if word in _READY:
        return _READY[word]
    if not word.lower().endswith(".toml"):
        raise InputError(f"There is no study {word!r}. {choices(word, [*_READY, 'FILE.toml'])}")
    return _from_file(Path(word))
