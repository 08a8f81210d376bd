"""Models and functions from a user's own Python file."""

import importlib.util
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from ssfilter.compiler import source
from ssfilter.errors import InputError, choices
from ssfilter.io.inputs import read_bytes
from ssfilter.model.base import Model


def is_reference(word: str | None) -> bool:
    return word is not None and (word.endswith(".py") or ".py:" in word)


def _run_file(file: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"ssfilter_model_{file.stem}", file.resolve())
    if not file.is_file() or spec is None or spec.loader is None:
        raise InputError(f"There is no Python file {file}.")
    read_bytes(file)  # for its checksum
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
    cloudpickle.register_pickle_by_value(module)  # other processes cannot import it
    return module


def users_model(reference: str) -> Model:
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
        raise InputError(f"{file} {wanted}. {choices(name, found)}")
    if isinstance(model := found[name], Model):
        return model
    try:
        return model()
    except Exception as error:
        raise source.explain(error, str(Path(file).resolve()), f"{file}, calling {name}()") from None


def users_function(reference: str) -> Callable[..., Any]:
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(f"{reference} needs a function's name, as in file.py:function.")
    found = {key: value for key, value in vars(_run_file(Path(file))).items() if callable(value)}
    if name not in found:
        raise InputError(f"{file} has no function {name!r}. {choices(name, found)}")
    return found[name]
