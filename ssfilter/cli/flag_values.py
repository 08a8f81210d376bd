"""From the text of a flag, such as `--fix sd=0.2` or `--years 1990-2020`, to its value."""

import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any

from ssfilter.errors import InputError, check_count, choices
from ssfilter.limits import THREADS


def assignments(flag: str, texts: list[str] | None) -> dict[str, float]:
    """The numbers by name, from each NAME=VALUE of a repeatable flag."""
    values = {}
    for text in texts or []:
        name, _, value = text.rpartition("=")
        error = InputError(f"{flag} takes NAME=VALUE, with a number as the value, and got {text!r}.")
        if not name:
            raise error
        try:
            values[name.strip()] = float(value)
        except ValueError:
            raise error from None
    return values


def without_none(keywords: dict[str, Any]) -> dict[str, Any]:
    """The keywords whose flags were given, so that the others keep the defaults of the function called."""
    return {name: value for name, value in keywords.items() if value is not None}


def processes(jobs: int | None, threads: int | None, scheduler: str | None) -> int | None:
    """The local processes for refits. Each has one thread, so `--threads` sets their number by default."""
    if threads is not None:
        check_count("threads", threads, 1, THREADS)
    return threads if jobs is None and scheduler is None else jobs


def comma_separated(text: str) -> list[str]:
    return [part.strip() for part in text.split(",") if part.strip()]


def integer_range(flag: str, text: str | None) -> tuple[int, int] | None:
    """The first and the last of a range of years or ages, written as A-B, A:B, A,B or just A."""
    if text is None:
        return None
    match = re.fullmatch(r" *([0-9]{1,4}) *(?:[-:,] *([0-9]{1,4}) *)?", text)
    if not match:
        raise InputError(f"{flag} takes a first and a last, as in A-B, and got {text!r}.")
    return int(match[1]), int(match[2] or match[1])


def chosen_years(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those among a command's arguments that choose years: a range, a year, or a number of last years."""
    chosen: dict[str, Any] = {}
    for name in ("recruit_years", "average_years", "selection_years"):
        if years := integer_range(f"--{name.replace('_', '-')}", text := arguments.get(name)):
            chosen[name] = years[0] if str(text).strip().isdecimal() else years
    return chosen


def _option_value(name: str, text: str, default: Any) -> object:
    """The value of one `--option`: a range, a truth value, a list of names, numbers, or else the text."""
    if name == "ages":
        return integer_range("--option ages", text)
    if name in ("initial", "exposure", "catch"):  # it names a column, which may look like a number
        return text
    if text.lower() in ("true", "yes", "false", "no") or (isinstance(default, bool) and text in "01"):
        return text.lower() in ("true", "yes", "1")
    if isinstance(default, bool):
        raise InputError(f"--option {name} takes true or false, and got {text!r}.")
    parts = comma_separated(text)
    if name in ("covariates", "by_age", "indices"):
        return parts
    try:
        numbers = [
            int(part) if part.isdecimal() else float(part) for part in comma_separated(text.strip("()[]"))
        ]
    except ValueError:
        return text
    return numbers[0] if len(numbers) == 1 else numbers


def option_defaults(function: Callable[..., Any]) -> dict[str, Any]:
    """The keyword-only arguments of a function or a class, with their defaults."""
    return {
        name: parameter.default
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }


def option_keywords(function: Callable[..., Any], texts: list[str] | None) -> dict[str, Any]:
    """Values for those arguments, from each NAME=VALUE of `--option`."""
    defaults, keywords = option_defaults(function), {}
    for text in texts or []:
        name, equals, value = (part.strip() for part in text.partition("="))
        name = name.replace("-", "_")
        if not equals or name not in defaults:
            raise InputError(f"--option takes NAME=VALUE, and got {text!r}. {choices(name, defaults)}")
        keywords[name] = _option_value(name, value, defaults[name])
    return keywords
