"""The errors that users see."""

import difflib
import numbers
from collections.abc import Iterable


class InputError(ValueError):
    """A model, a file, a data value or an option is wrong. The message names the place and the cause."""


class EngineError(InputError):
    """One engine cannot work with this model at these parameters; another engine may."""


class TooLarge(EngineError):
    """An engine would need too much memory, whatever the parameters."""


def choices(wrong: str, known: Iterable[object]) -> str:
    """The end of a message about an unknown name: the nearest known name, and some of the others."""
    names = [str(name) for name in known]
    listed = ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
    by_lower_case = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(wrong.lower(), by_lower_case, n=1)
    suggestion = f"Did you mean {by_lower_case[nearest[0]]!r}? " if nearest else ""
    return f"{suggestion}Available: {listed or 'none'}."


def check_count(name: str, value: object, least: int, most: int) -> None:
    if isinstance(value, bool) or not (isinstance(value, numbers.Integral) and least <= int(value) <= most):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, and is {value!r}.")
