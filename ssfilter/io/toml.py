"""A TOML file, whose settings are taken one by one and know their lines."""

from __future__ import annotations

import contextlib
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ssfilter.errors import InputError, choices
from ssfilter.io.text import Line, read_lines

Keys = tuple[str, ...]


def _keys_in(statement: str) -> Keys:
    keys, level = list[str](), tomllib.loads(statement)
    while isinstance(level, dict) and level:
        key, level = next(iter(level.items()))
        keys.append(key)
    return tuple(keys)


def _lines_by_keys(lines: list[Line]) -> dict[Keys, Line]:
    """The standard parser keeps no positions."""
    found, table = dict[Keys, Line](), Keys()
    for line in lines:
        with contextlib.suppress(tomllib.TOMLDecodeError):
            if line.text.lstrip().startswith("["):
                table = keys = _keys_in(line.text)
            else:
                keys = table + _keys_in(line.text.partition("=")[0] + "= 0")
            for length in range(1, len(keys) + 1):
                found.setdefault(keys[:length], line)
    return found


class Section:
    """One table. `finish` refuses whatever was not taken from it."""

    def __init__(self, values: Mapping[Any, Any], keys: Keys, lines: dict[Keys, Line], title: str) -> None:
        self.values, self.keys = {str(key): value for key, value in values.items()}, keys
        self._lines, self._title = lines, title
        self._asked: list[str] = []
        self._sections: list[Section] = []

    @classmethod
    def read(cls, file: Path) -> Section:
        lines = read_lines(file)
        try:
            values = tomllib.loads("\n".join(line.text for line in lines))
        except (ValueError, RecursionError) as error:
            at = re.fullmatch(r"(.*) \(at line (\d+), .*", str(error), re.DOTALL)
            line, cause = (lines[int(at[2]) - 1], at[1]) if at else (lines[-1], str(error))
            raise line.refuse(f"this is not TOML: {cause[:1].lower()}{cause[1:]}") from None
        return cls(values, (), _lines_by_keys(lines), str(file))

    def refuse(self, name: str, cause: str) -> InputError:
        keys = (*self.keys, name)
        cause = f"{'.'.join(keys)} {cause}"
        for length in range(len(keys), 0, -1):
            if line := self._lines.get(keys[:length]):
                return line.refuse(cause)
        return InputError(f"{self._title}: {cause}.")

    def take(self, name: str, default: Any = None) -> Any:
        self._asked.append(name)
        return self.values.get(name, default)

    def section(self, name: str) -> Section:
        if not isinstance(values := self.take(name, {}), Mapping):
            raise self.refuse(name, f"must be a table of settings, and is {values!r}")
        self._sections.append(Section(values, (*self.keys, name), self._lines, self._title))
        return self._sections[-1]

    def check_format(self, known: int) -> None:
        if (version := self.take("format", known)) != known:
            raise self.refuse("format", f"is {version!r}, and this version of ssfilter reads format {known}")

    def flag(self, name: str, default: bool) -> bool:
        if not isinstance(value := self.take(name, default), bool):
            raise self.refuse(name, f"must be true or false, and is {value!r}")
        return value

    def choice(self, name: str, options: Iterable[str], default: str) -> str:
        value = self.take(name, default)
        if (word := re.sub("[ _]", "-", str(value).strip().lower())) not in options:
            raise self.refuse(name, f"cannot be {value!r}. {choices(word, options)[:-1]}")
        return word

    def shares(self, name: str, count: int) -> list[float]:
        """One number for all, or one for each."""
        value = self.take(name, 0.0)
        values = list(value) if isinstance(value, list | tuple) else [value] * count
        if len(values) != count or not all(
            isinstance(x, int | float) and x is not True and 0 <= x <= 1 for x in values
        ):
            either = f", or a list of {count} such" * (count > 1)
            raise self.refuse(name, f"must be a number from 0 to 1{either}, and is {value!r}")
        return [float(x) for x in values]

    def finish(self) -> None:
        for name in (name for name in self.values if name not in self._asked):
            raise self.refuse(name, f"is not a setting here. {choices(name, self._asked)[:-1]}")
        for section in self._sections:
            section.finish()
