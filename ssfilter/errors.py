"""The errors that users see."""

import difflib
import numbers
from collections.abc import Iterable

_MOST_NAMES_LISTED = 12


class InputError(ValueError):
    """A model, a file, a data value or an option is wrong.

    The message names the place and the cause. This is a `ValueError`, and the command line ends with status 2
    when it is raised.
    """


class MissingCovariate(InputError):
    """A row lacks a value that the model needs there."""


class EngineError(InputError):
    """One engine cannot work with this model at these parameter values, though another engine may.

    This is an `InputError`, so catching that catches both.
    """


class UndeterminedState(EngineError):
    """A Kalman filter's data leave a part of the diffuse first state unknown."""


class InfiniteLikelihood(EngineError):
    """The data do not confine a diffuse first state, so no engine can give a likelihood."""


class ModelFault(EngineError):
    """As the model ran, it did what it may not. The message names its line, and the row of the data."""


class TooLarge(EngineError):
    """An engine would need too much memory or work, whatever the parameters."""


class OverBudget(TooLarge):
    """A comparison's budget of work does not allow what was asked."""


def choices(wrong: str, known: Iterable[object], most: int = _MOST_NAMES_LISTED) -> str:
    """The end of a message about the unknown name `wrong`: "Did you mean 'b'? Available: a, b, c."."""
    names = [str(name) for name in known]
    listed = ", ".join(names[:most])
    if len(names) > most:
        listed += f" and {len(names) - most} more"
    by_lower_case = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(wrong.lower(), by_lower_case, n=1)
    suggestion = f"Did you mean {by_lower_case[nearest[0]]!r}? " if nearest else ""
    return f"{suggestion}Available: {listed or 'none'}."


def check_count(name: str, value: object, least: int, most: int) -> None:
    """Raise an `InputError` unless the argument `name` is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not (isinstance(value, numbers.Integral) and least <= int(value) <= most):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, and is {value!r}.")


def check_level(level: object) -> None:
    """Refuse a confidence level that is not a probability."""
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise InputError(f"level must be between 0 and 1, such as 0.95, and is {level!r}.")
