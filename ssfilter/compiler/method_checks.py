"""Two mistakes that tracing would hide: random numbers in a method, and a method that nothing calls.

A method runs only once, so a random number in it would become a constant of the compiled code.
"""

import difflib
import dis
import functools
import inspect
import re
import sys
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from ssfilter.compiler.source import place, place_of
from ssfilter.errors import InputError
from ssfilter.model.base import Model
from ssfilter.model.distributions import Distribution
from ssfilter.model.parameters import Parameter

_TRACED_METHODS = ("initial", "transition", "observation", "derived", "state_guess")
_OPTIONAL_METHODS = ("derived", "state_guess", "starting_values")
_LIBRARIES = ("ssfilter", "numpy", "scipy", "pandas", *sys.stdlib_module_names)
_RANDOM_MODULES = ("numpy.random", "random", "_random", "secrets")
#: What to do in place of drawing a random number.
RANDOM_ADVICE = (
    "A method runs only once, so the number would be frozen into the model. Return a distribution, as in "
    "sf.Normal(mean, sd) for mean + sd * noise, and the engines draw from it. If you want a fixed random "
    "value, draw it in __init__ or put it in the data"
)
_PRIOR_ADVICE = (
    "For a prior, declare the parameter with prior=, or use with_priors. For a penalty on several, observe a "
    'column that is empty below its first row, as in {"centre": sf.Normal(self.a - self.b, 0.5)}'
)
# Names under which other programs look for a part of a model, with what to do here.
_NAMES_ELSEWHERE = {
    r"(log_?|ln_?)prior.*|[dr]?priors?(_?(log_?)?(density|pdf|prob))?|param(eter)?_priors?": _PRIOR_ADVICE,
    r"(log_?)?penalt(y|ies)|regulari[sz](ation|er)|log_?posterior": _PRIOR_ADVICE,
    r"constraints?|(un)?transform_params": "Declare limits with sf.Positive or sf.Between",
    r"start_params|(initial|start)_(values|parameters|params)": "Call it starting_values(self, data)",
    r"initial_guess": "Call it state_guess(self, row), or starting_values(self, data)",
    r"derived_(quantities|values)": "Call it derived(self, x, row)",
    r"[dr](init|process|measure)|nll|(neg(ative)?_?)?log_?(lik(e|elihood)?|density|pdf|prob)": (
        "The likelihood comes from the distributions that initial, transition and observation return"
    ),
}


class _Lookup(NamedTuple):
    """A variable that some code reads, and the attributes that it then takes in turn."""

    line: int
    #: "self" for the first argument, "outer" for a global or enclosing variable, or "import".
    scope: str
    names: tuple[str, ...]


@functools.lru_cache(maxsize=1024)
def _lookups(code: CodeType) -> tuple[_Lookup, ...]:
    found: list[_Lookup] = []
    continues = False
    for step in dis.get_instructions(code):
        line = (step.positions.lineno if step.positions else None) or code.co_firstlineno
        name = step.argval[-1] if isinstance(step.argval, tuple) and step.argval else step.argval
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"):
            if continues:
                found[-1] = found[-1]._replace(names=(*found[-1].names, name))
            else:
                found.append(_Lookup(line, "unknown", ("", name)))
        elif step.opname.startswith(("LOAD_FAST", "LOAD_DEREF")) and name == "self":
            found.append(_Lookup(line, "self", (name,)))
        elif step.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "IMPORT_NAME"):
            found.append(_Lookup(line, "import" if step.opname == "IMPORT_NAME" else "outer", (name,)))
        else:
            continues = False
            continue
        continues = True
    inner = (one for constant in code.co_consts if inspect.iscode(constant) for one in _lookups(constant))
    return (*found, *inner)


def _is_users(subject: Any) -> bool:
    return str(getattr(subject, "__module__", "")).partition(".")[0] not in _LIBRARIES


def _is_random(value: Any) -> bool:
    """Whether it is a module, a generator or a function for drawing random numbers."""
    if isinstance(value, ModuleType):
        module = value.__name__
    else:
        value = value.__self__ if inspect.ismethod(value) or inspect.isbuiltin(value) else value
        module = str(getattr(value if callable(value) else type(value), "__module__", ""))
    return any(module == name or module.startswith(f"{name}.") for name in _RANDOM_MODULES)


def _objects(lookup: _Lookup, function: FunctionType, owner: Any) -> Iterator[tuple[Any, Any]]:
    """Each object that a lookup passes through, after the one that it is an attribute of. No code is run."""
    first, *attributes = lookup.names
    if lookup.scope == "self":
        value = owner
    elif lookup.scope == "import":
        value = sys.modules.get(first)
    elif first in function.__code__.co_freevars:
        try:
            value = (function.__closure__ or ())[function.__code__.co_freevars.index(first)].cell_contents
        except ValueError:  # it has not been assigned yet
            return
    else:
        value = function.__globals__.get(first)
    yield None, value
    for name in attributes:
        holder = value
        is_module = isinstance(holder, ModuleType)
        value = vars(holder).get(name) if is_module else inspect.getattr_static(holder, name, None)
        yield holder, value


def _function_in(value: Any) -> Any:
    """The plain function behind a method, a property or a partial call."""
    if isinstance(value, property):
        return value.fget
    if isinstance(value, functools.partial):
        return value.func
    return (
        value.__func__ if isinstance(value, staticmethod | classmethod) or inspect.ismethod(value) else value
    )


def _own_functions(kind: type) -> Iterator[tuple[str, FunctionType]]:
    """The functions that a user wrote in a class and its bases, by name."""
    for base in filter(_is_users, kind.__mro__):
        for name, value in vars(base).items():
            if isinstance(function := _function_in(value), FunctionType):
                yield name, function


def _reached(methods: Iterable[Any], model: Model) -> Iterator[tuple[FunctionType, _Lookup, list[Any]]]:
    """Each lookup in these methods and in the user's code that they name, with the objects that it finds."""
    waiting: list[tuple[Any, Any]] = [(method, model) for method in methods]
    seen = set()
    while waiting:
        function, owner = waiting.pop()
        function = _function_in(function)
        if not isinstance(function, FunctionType) or function in seen or not _is_users(function):
            continue
        seen.add(function)
        for lookup in _lookups(function.__code__):
            objects = list(_objects(lookup, function, owner))
            yield function, lookup, [value for _, value in objects]
            holder, last = objects[-1] if objects else (None, None)
            # A class may be a distribution of the user's, whose methods are traced too.
            if isinstance(last, type) and issubclass(last, Distribution):
                waiting += [(own, last) for name, own in _own_functions(last) if hasattr(Distribution, name)]
            else:
                waiting.append((last, holder))


def _check_not_random(model: Model) -> set[str]:
    """Refuse random numbers in the methods that are traced. Returns all the names that those use."""
    methods = [function for name, function in _own_functions(type(model)) if name in _TRACED_METHODS]
    names: set[str] = set()
    for function, lookup, objects in _reached(methods, model):
        names.update(lookup.names)
        if any(map(_is_random, objects)):
            line = place(function.__code__.co_filename, lookup.line)
            raise InputError(f"{line}: a model's method cannot draw random numbers. {RANDOM_ADVICE}.")
    return names


def _names_in(function: FunctionType) -> set[str]:
    """The variables and attributes that it uses, and its strings, which may be given to `getattr`."""
    strings = {constant for constant in function.__code__.co_consts if isinstance(constant, str)}
    return strings.union(*(lookup.names for lookup in _lookups(function.__code__)))


def _advice_about(name: str, value: Any, model: Model) -> str | None:
    """What to do about a method or an attribute whose name suggests that it is meant to count."""
    if not isinstance(value, FunctionType):
        return _PRIOR_ADVICE if name in ("priors", "log_prior") and not isinstance(value, Parameter) else None
    if _names_in(value) & {"loglik", "fit"}:  # it goes on from the model, and is no part of it
        return None
    for pattern, advice in _NAMES_ELSEWHERE.items():
        if re.fullmatch(pattern, name.lower()):
            return advice
    absent = [x for x in _OPTIONAL_METHODS if getattr(type(model), x) is getattr(Model, x)]
    close = difflib.get_close_matches(name.lower(), absent, n=1, cutoff=0.9)
    return f"The method that is called is {close[0]}" if close else None


def check_methods(model: Model) -> None:
    """Raise an `InputError` if a method draws random numbers, or would be ignored against its name."""
    used = _check_not_random(model) | {*_TRACED_METHODS, *_OPTIONAL_METHODS, "__init__"}
    waiting = list(_own_functions(type(model)))
    while reached := [(name, function) for name, function in waiting if name in used]:
        used = used.union(*(_names_in(function) for _, function in reached))
        waiting = [pair for pair in waiting if pair not in reached]
    for base in filter(_is_users, type(model).__mro__):
        for name, value in vars(base).items():
            if name not in used and name[0] != "_" and (advice := _advice_about(name, value, model)):
                where = place_of(value) if isinstance(value, FunctionType) else base.__name__
                raise InputError(
                    f"{where}: nothing in the model uses {name}, so it would be ignored. {advice}. "
                    f"If it is only for your own use, call it _{name}."
                )


def is_users_model(model: Model) -> bool:
    """Whether a user wrote any of its code, or of the components that it holds."""
    parts = [x for own in vars(model).values() if type(own) is tuple for x in own if isinstance(x, Model)]
    has_own_method = any(name in vars(model) for name in _TRACED_METHODS)
    return _is_users(type(model)) or has_own_method or any(map(is_users_model, parts))
