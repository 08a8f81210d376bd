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


def names_python_file(text: str | None) -> bool:
    """Whether the text is of the form file.py or file.py:name."""
    return text is not None and (text.endswith(".py") or ".py:" in text)


def _run_file(file: Path) -> ModuleType:
    """Import a Python file. Whatever goes wrong in it becomes an `InputError` that names the line."""
    spec = importlib.util.spec_from_file_location(f"ssfilter_model_{file.stem}", file.resolve())
    if not file.is_file() or spec is None or spec.loader is None:
        raise InputError(f"There is no Python file {file}.")
    read_bytes(file)  # this records it as an input, with its checksum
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


def load_model(reference: str) -> Model:
    """The model, a class or an instance, named as file.py:name. A file's only model needs no name."""
    if reference.endswith(".py"):
        file, name = reference, ""
    else:
        file, _, name = reference.rpartition(":")
    module = _run_file(Path(file))
    candidates = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, Model)
        or (inspect.isclass(value) and issubclass(value, Model) and value is not Model)
    }
    if not name and len(candidates) == 1:
        name = next(iter(candidates))
    if name not in candidates:
        wanted = f"has no model {name!r}" if name else "needs a class name, as in file.py:Class"
        raise InputError(f"{file} {wanted}. {choices(name, candidates)}")
    model = candidates[name]
    if isinstance(model, Model):
        return model
    try:
        return model()
    except Exception as error:
        raise source.explain(error, str(Path(file).resolve()), f"{file}, calling {name}()") from None


def load_function(reference: str) -> Callable[..., Any]:
    """The function named as file.py:function."""
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(f"{reference} needs a function's name, as in file.py:function.")
    candidates = {key: value for key, value in vars(_run_file(Path(file))).items() if callable(value)}
    if name not in candidates:
        raise InputError(f"{file} has no function {name!r}. {choices(name, candidates)}")
    return candidates[name]
